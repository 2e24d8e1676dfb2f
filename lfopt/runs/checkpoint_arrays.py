"""The arrays of a checkpoint, of own depths and of a cut, each checked against its shape and range."""

import math
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lfopt.errors import InputError
from lfopt.formats.archives import check_expansion, opened_zip
from lfopt.formats.limits import LARGEST_NUMBER
from lfopt.formats.npy import read_array_header
from lfopt.timing import STAGES

LARGEST_COUNT = 2**31 - 1  # indices have 32 bits
LEAST_AMOUNT = -0.5  # of a cost or a time, which rounding may leave just below 0
LARGEST_COST = 1e150  # or damping; its square is still finite


class _Rule(NamedTuple):
    """`kinds` are NumPy's letters for types, and `None` in `shape` stands for any length."""

    kinds: str
    shape: tuple[int | None, ...]
    least: float = -LARGEST_NUMBER
    most: float = LARGEST_NUMBER


_COUNT = _Rule("iu", (), 0, LARGEST_COUNT)
_MESHES = ("initial", "level", "previous")
_RULES = {
    "format": _COUNT,
    **dict.fromkeys(("seconds", *(f"timing_{stage}" for stage in STAGES)), _Rule("fiu", (), LEAST_AMOUNT)),
    **dict.fromkeys(("fit_level", "fit_flipped_faces", "fit_solver_rejected"), _COUNT),
    **{f"fit_{mesh}_vertices": _Rule("f", (None, 3)) for mesh in _MESHES},
    **{f"fit_{mesh}_faces": _COUNT._replace(shape=(None, 3)) for mesh in _MESHES},
    "fit_schedule": _COUNT._replace(shape=(3,)),
    "fit_strays": _COUNT._replace(shape=(None,)),
    "fit_history": _Rule("f", (None, 5), LEAST_AMOUNT, LARGEST_COST),
    "fit_poses": _Rule("f", (None, 3, 4)),
    "fit_planes": _Rule("f", (None, 5)),
    "fit_bodies": _Rule("f", (None, 10)),
    "fit_sky_up": _Rule("f", (3,), -1.001, 1.001),
    "fit_sky_shapes": _Rule("iu", (None, 2), 1, LARGEST_COUNT),
    "fit_sky_bits": _Rule("u", (None,), 0, 255),
    "fit_passers_by_shapes": _COUNT._replace(shape=(None, 3)),
    "fit_passers_by_bits": _Rule("u", (None,), 0, 255),
    "fit_warnings": _Rule("U", (None,)),
    **dict.fromkeys(("fit_solver_x", "fit_solver_best_x"), _Rule("f", (None,))),
    "fit_solver_window": _Rule("f", (None,), LEAST_AMOUNT, LARGEST_COST),
    "fit_solver_best_cost": _Rule("f", (), LEAST_AMOUNT, LARGEST_COST),
    "fit_solver_history": _Rule("f", (None, 4), LEAST_AMOUNT, LARGEST_COST),
    "fit_solver_change": _Rule("f", (), 0, math.inf),
}
CUT_RULES = {
    "names": _Rule("U", (None,)),
    "windows": _COUNT._replace(shape=(None, 2, 2)),
    "shapes": _Rule("iu", (None, 2), 1, 2**15),
    "bits": _Rule("u", (None,), 0, 255),
}
OWN_DEPTH_RULES = {
    "names": _Rule("U", (None,)),
    "steps": _Rule("f", (None,), 0),
    "shapes": _Rule("iu", (None, 2), 1, 2**15),  # far more than any map has, and no sum of their areas overflows
    "levels": _Rule("i", (None,), -127, 127),  # of all views, one after another
}


def checked_arrays(archive: zipfile.ZipFile) -> dict[str, np.ndarray]:
    """Those that are there, by name."""
    return {name: checked_array(archive, name) for name in _RULES if f"{name}.npy" in archive.namelist()}


def read_archive(
    path: Path, rules: dict[str, _Rule], belong_together: Callable[..., bool], remedy: str
) -> list[np.ndarray]:
    """All the arrays that the `rules` name, in their order, which is also how `belong_together` takes them."""
    try:
        with opened_zip(path, "an archive of arrays") as archive:
            check_expansion(path, archive.infolist())
            arrays = [checked_array(archive, name, rules) for name in rules]
        if not belong_together(*arrays):
            raise InputError("its arrays do not belong together")
    except (InputError, KeyError) as error:
        cause = "it lacks an array" if isinstance(error, KeyError) else str(error).removeprefix(f"{path}: ")
        fault = f"damaged ({cause.partition('. ')[0]})" if path.exists() else "missing"
        raise InputError(f"{path} is {fault}. Copy it again, or {remedy}.") from None
    return arrays


def checked_array(archive: zipfile.ZipFile, name: str, rules: dict[str, _Rule] = _RULES) -> np.ndarray:
    rule, member = rules[name], archive.getinfo(f"{name}.npy")
    with archive.open(member) as file:
        try:
            shape, column_major, dtype = read_array_header(file)
        except InputError:
            raise InputError(f"{name} is no array") from None
        fits = len(shape) == len(rule.shape) and all(a in (None, b) for a, b in zip(rule.shape, shape, strict=True))
        if not fits or dtype.kind not in rule.kinds or min((dtype.itemsize - 1, *shape)) < 0:
            raise InputError(f"{name} has the wrong shape or type")
        if math.prod(shape) * dtype.itemsize != member.file_size - file.tell():
            raise InputError(f"{name} has not the length that it claims")
        array = np.frombuffer(file.read(member.file_size), dtype).reshape(shape, order="F" if column_major else "C")
    if dtype.kind == "U":
        is_sound = array.astype(dtype.newbyteorder("=")).view(np.uint32).max(initial=0) <= 0x10FFFF
    else:
        array = array.astype(np.float64) if dtype.kind == "f" else array
        is_sound = ((array >= rule.least) & (array <= rule.most)).all()
    if not is_sound:
        raise InputError(f"{name} holds a value that no fit gives")
    return array
