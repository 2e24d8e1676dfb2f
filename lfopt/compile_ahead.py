"""Compiles kernels on the other cores before a first run needs them.

`kernel_routes.json` lists the kernels that each usual kind of run calls, in order and with their argument types.
`scripts/kernel_routes.py` writes it. When a run misses a kernel in the cache, child processes work backwards from the
end of its route, while the run goes on forwards. So neither waits for the other until they meet. An entry that is
missing or out of date costs only time.
"""

import ast
import atexit
import gc
import json
import os
import subprocess
import sys
from contextlib import suppress
from functools import cache
from importlib import import_module, resources
from typing import Any

import numba
import numpy as np
from numba import types
from numba.np.numpy_support import as_dtype

from lfopt.children import end_with_parent, give_order, start_child, take_pipes
from lfopt.threads import THREADS_VARIABLE, thread_count

Entry = list[Any]
"""A kernel's dotted name, and then the type of each argument, as from `written`."""

MOST_CHILDREN = 3  # each takes 300 to 500 MB, and with more the run's own share of the compiling would hardly shrink
LEAST_KERNELS = 5  # for each child, which takes as long to start as these take to compile

_children: list[subprocess.Popen[bytes]] = []
_ordered: list[Entry] = []


def written(kind: Any) -> Any:
    """A Numba type for JSON."""
    if isinstance(kind, types.Array):
        return f"{as_dtype(kind.dtype)} {kind.ndim} {kind.layout} {'writable' if kind.mutable else 'read-only'}"
    if hasattr(kind, "instance_class"):
        return {dotted_name(kind.instance_class): [written(each) for each in kind]}
    return [written(each) for each in kind] if hasattr(kind, "types") else str(kind)


def parsed(kind: Any) -> Any:
    """The opposite of `written`."""
    if isinstance(kind, dict):
        ((name, fields),) = kind.items()
        return types.BaseTuple.from_types([parsed(each) for each in fields], named(name))
    if isinstance(kind, list):
        return types.BaseTuple.from_types([parsed(each) for each in kind])
    if " " not in kind:
        return types.none if kind == "none" else numba.from_dtype(np.dtype(kind))
    element, axes, layout, access = kind.rsplit(" ", 3)
    dtype = np.dtype(element if element.isalnum() else ast.literal_eval(element))  # a record lists its fields
    return types.Array(numba.from_dtype(dtype), int(axes), layout, readonly=access == "read-only")


def dotted_name(value: Any) -> str:
    return f"{value.__module__}.{value.__name__}"


def named(name: str) -> Any:
    module, _, attribute = name.rpartition(".")
    return getattr(import_module(module), attribute)


@cache
def routes() -> dict[str, list[Entry]]:
    return dict(json.loads(resources.files("lfopt").joinpath("kernel_routes.json").read_bytes()))


def coming_after(kernel: str) -> list[Entry]:
    """What follows a kernel on every route that has it."""
    rests = []
    for route in routes().values():
        names = [entry[0] for entry in route]
        if kernel in names:
            rests.append(route[names.index(kernel) + 1 :])
    return [entry for entry in rests[0] if all(entry in rest for rest in rests)] if rests else []


def compile_ahead_of(kernel: Any) -> None:
    """Starts children on what follows a kernel that is about to be compiled, unless some are at work."""
    # A frozen program's executable is the program itself, and not Python.
    if getattr(sys, "frozen", False) or not sys.executable or any(child.poll() is None for child in _children):
        return
    entries = [entry for entry in coming_after(dotted_name(kernel)) if entry not in _ordered]
    folder = numba.config.CACHE_DIR  # type: ignore[attr-defined]
    settings = {THREADS_VARIABLE: "1", "OPENBLAS_NUM_THREADS": "1", "NUMBA_CACHE_DIR": folder}
    for _ in range(min(thread_count() - 1, MOST_CHILDREN, len(entries) // LEAST_KERNELS)):
        _ordered.extend(entries)
        with suppress(OSError), open(os.devnull, "wb") as nowhere:  # noqa: PTH123
            _children.append(start_child("lfopt.compile_ahead", nowhere, os.environ | settings))
            give_order(_children[-1], {"after": dotted_name(kernel)})


@atexit.register
def _end_children() -> None:
    for child in _children:
        with suppress(OSError), child:
            child.kill()


def _serve() -> None:
    gc.disable()  # the garbage of a whole route is about 200 MB
    orders, _ = take_pipes()
    entries = coming_after(json.loads(orders.readline())["after"])
    end_with_parent(orders)
    for name, *arguments in reversed(entries):
        with suppress(Exception):  # the entry is out of date, and the run will compile what it needs
            named(name)._cache.fill(tuple(map(parsed, arguments)))
    os._exit(0)


if __name__ == "__main__":
    _serve()
