"""Seeded damage to files, and the rule for every parser: a file opens, or raises an `InputError` that names it.

`LFOPT_MUTATIONS=20` makes twenty times as many mutants, with the usual ones first.
"""

import io
import json
import os
import random
import re
import signal
import struct
import traceback
import tracemalloc
import warnings
import zipfile
from contextlib import contextmanager

import numpy as np

from lfopt.errors import InputError

TIMES = int(os.environ.get("LFOPT_MUTATIONS", 1))
MOST_BYTES = 100e6  # that a file of under a megabyte may take
STALLED = 10  # seconds of this process's own CPU time. Sound inputs take a hundredth, and stalls many minutes.
LONG = 100_000  # repeats, with which a search that starts again at each takes 10¹⁰ steps

NUMBERS = [
    "0", "-0", "-1", "1", "0.5", "1e308", "-1e308", "1e999", "1e-308", "1e-320", "1e29", "1e-29", "nan", "inf", "NaN",
    "Infinity", "2147483648", "4294967296", "18446744073709551616", "100000000", "9" * 400, "9" * 5000, "²", "٣", "",
]  # fmt: skip
JUNK = [
    b"\0",
    b"\\u0000",
    b"\\ud800",
    b"\xff\xfe",
    b"\n",
    b'"',
    b"\\",
    b"/",
    b"../",
    b"~",
    b"-",
    b" ",
    b"#",
    b"a" * 300,
]
REPEATED = [
    b"[",
    b'{"a":',
    b"<a>",
    b"(",
    b'\\"',
    b" ",
    b"\n",
    b"1",
    b"1 ",
    b",",
    b"/*",
    b"a/",
    b"#\n",
    b"\t",
    b"a.",
    b"a",
]
VALUES = [None, True, "", "x", "a\0b", "\ud800", "a" * 5000, [], {}, [[]], [None], {"a": 1}, -1, 0, 2.5, 1e308, 10**400]
WORDS = [
    b"\xff" * 4,
    b"\xff" * 8,
    bytes(8),
    b"\xff\xff\xff\x7f",
    *(struct.pack("<d", x) for x in (1e308, 1e-308, np.nan)),
]


def damaged_bytes(content, chance):
    """As by a bad copy, an editor, or a script with a bug."""
    at = chance.randrange(min(len(content), chance.choice([100, 1000, len(content)])) or 1)
    numbers = list(re.finditer(rb"-?\d+(\.\d+)?(e-?\d+)?", content))
    kind = chance.choice(["cut", "bit", "word", "gap", "junk", "long", "line", *["number"] * 5 * bool(numbers)])
    if kind == "number":
        number = chance.choice(numbers[: chance.choice([20, len(numbers)])])
        return content[: number.start()] + chance.choice(NUMBERS).encode() + content[number.end() :]
    if kind == "line":
        lines = content.splitlines(keepends=True) or [b""]
        index = chance.randrange(len(lines))
        return b"".join([*lines[:index], *[lines[index]] * chance.choice([0, 2]), *lines[index + 1 :]])
    word = chance.choice(WORDS)
    new, replaced = {
        "cut": (b"", len(content)),
        "bit": (bytes(byte ^ 1 << chance.randrange(8) for byte in content[at : at + 1]), 1),
        "word": (word, len(word)),
        "gap": (b"", chance.randrange(1, 30)),
        "junk": (chance.choice(JUNK), 0),
        "long": (chance.choice(REPEATED) * LONG, 0),
    }[kind]
    return content[:at] + new + content[at + replaced :]


def damaged_json(content, chance):
    """Half are still valid JSON, with one value of another kind or one key less."""
    if chance.random() < 0.5:
        return damaged_bytes(content, chance)
    holder = document = json.loads(content)
    while True:
        key = chance.choice(list(holder)) if isinstance(holder, dict) else chance.randrange(len(holder))
        if not isinstance(holder[key], dict | list) or not holder[key] or chance.random() < 0.25:
            break
        holder = holder[key]
    if chance.random() < 0.2:
        del holder[key]
    else:
        holder[key] = chance.choice([*VALUES, "DEEP"])
    depth = chance.choice([70, 500, LONG])
    return json.dumps(document).replace('"DEEP"', "[" * depth + "]" * depth).encode()


def damaged_glb(content, chance):
    """Most have a sound container, so that the damage reaches the document."""
    if chance.random() < 0.25:
        return damaged_bytes(content, chance)
    end = 20 + int.from_bytes(content[12:16], "little")
    text = damaged_json(content[20:end], chance)
    return (
        struct.pack("<4sIII4s", b"glTF", 2, 20 + len(text) + len(content) - end, len(text), b"JSON")
        + text
        + content[end:]
    )


def damaged_npy(content, chance):
    """Most are still valid arrays, of another shape or type or with an extreme value."""
    if chance.random() < 0.3:
        return damaged_bytes(content, chance)
    array, file = np.load(io.BytesIO(content)), io.BytesIO()
    if chance.random() < 0.15:
        shape = chance.choice([(10**9,), (10**6, 17), (10**30,), (-1,), (0, 10**12), (1,) * 70])
        np.lib.format.write_array_header_1_0(file, {"descr": array.dtype.str, "fortran_order": False, "shape": shape})
        return file.getvalue() + array.tobytes()
    if array.size and array.dtype.kind in "fi" and chance.random() < 0.6:
        extremes = [np.nan, np.inf, 1e308, -1e308, 1e-308, 1e29] if array.dtype.kind == "f" else [2**31 - 1, 1000]
        array = array.astype(f"{array.dtype.kind}8")
        array.flat[chance.randrange(array.size)] = chance.choice([0, -1, *extremes])
    else:
        flat = array.ravel()
        others = [np.array(each) for each in ("x", 1.5, np.nan, 1j, True, [], [[1]])]
        array = chance.choice([array[None], flat[:0], flat[1:], flat, array.T, array.astype(str), *others])
        array = array[1:] if array.ndim and chance.random() < 0.3 else array
    np.save(file, array)
    return file.getvalue()


def damaged_zip(content, chance):
    """Most have right checksums, with one member damaged or left out."""
    if chance.random() < 0.3:
        return damaged_bytes(content, chance)
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as archive, zipfile.ZipFile(file, "w") as copy:
        chosen = chance.choice([name for name in archive.namelist() if not name.endswith(("/", ".png"))])
        for name in archive.namelist():
            if name != chosen:
                copy.writestr(name, archive.read(name))
            elif chance.random() < 0.9:
                copy.writestr(name, _damage_for(name)(archive.read(name), chance))
    return file.getvalue()


def _damage_for(name):
    kinds = {"json": damaged_json, "metadata": damaged_json, "glb": damaged_glb, "npy": damaged_npy}
    return (kinds | {"npz": damaged_zip, "zip": damaged_zip}).get(name.rpartition(".")[2], damaged_bytes)


@contextmanager
def _bounded():
    """Fails on a stall, on too much memory, and on the warnings that NumPy would print."""

    def stop(*_):
        raise TimeoutError("stalled")

    if has_timer := hasattr(signal, "setitimer"):
        handler = signal.signal(signal.SIGVTALRM, stop)
        signal.setitimer(signal.ITIMER_VIRTUAL, STALLED)
    tracemalloc.start()
    try:
        with warnings.catch_warnings(action="error", category=RuntimeWarning):
            yield
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        if has_timer:
            signal.setitimer(signal.ITIMER_VIRTUAL, 0)
            signal.signal(signal.SIGVTALRM, handler)
        if peak > MOST_BYTES:
            raise MemoryError(f"took {peak:,} bytes")


def fault_of(read, names=()):
    """None if `read` returns, "" if it refuses with one of the `names`, and else what is wrong."""
    try:
        with _bounded():
            read()
    except InputError as error:
        if isinstance(error.__cause__, TimeoutError):
            return "stalled"
        return "" if any(name in str(error) for name in names) else f"unnamed: {str(error)[:200]!a}"
    except Exception as error:
        *_, place = [each for each in traceback.extract_tb(error.__traceback__) if "lfopt" in each.filename] or [None]
        return f"{type(error).__name__} at {place and (place.filename, place.lineno)}: {str(error)[:200]!a}"
    return None


def assert_robust(path, read, count=40, names=None, always_opens=False):
    """Damages the file at `path` in `count` ways. Each must `read`, or be refused with its name or one of `names`."""
    whole, faults, refused = path.read_bytes(), {}, 0
    read()  # also imports and compiles what it needs, outside the bounds
    for seed in range(count * TIMES):
        path.write_bytes(_damage_for(path.name)(whole, random.Random(f"{path.name} {seed}")))
        fault = fault_of(read, names or [path.name])
        refused += fault == ""
        if fault:
            faults.setdefault(re.sub(r"(?<=\)): .*|\d+(?!\d*\))", "", fault)[:150], f"mutant {seed}: {fault}")
    path.write_bytes(whole)
    assert not faults, "\n".join([path.name, *faults.values()])
    assert always_opens or refused > count / 10, "the damage does not reach the parser"
