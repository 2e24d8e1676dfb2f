"""The `lfopt` command of any checkout, with every camera moved by a millionth of the distances between cameras.

python -m scripts.bench.scoreboard.launcher CHECKOUT SEED MODULE [ARGUMENTS]

MODULE acts as the command. Seed 0 moves nothing. A fit amplifies such a change until it is as large as the difference
between two machines, so several seeds show how much of a figure is luck.
"""

import os
import runpy
import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # lfopt is imported only once the checkout is chosen
    from lfopt import LightField

# Of the cameras' root mean square distance from their middle, along each axis. That is about a micrometre in a room,
# and well within what lfopt takes for a regular grid.
JITTER = 1e-6


def jittered(field: "LightField", seed: int) -> "LightField":
    """`field` with each camera shifted at random, and not turned."""
    import numpy as np

    centres = np.array([view.camera.centre for view in field.views])
    shifts = np.random.default_rng(seed).normal(0, JITTER * np.sqrt(centres.var(axis=0).sum()), centres.shape)
    views = [
        replace(view, camera=replace(view.camera, t=view.camera.t - view.camera.R @ shift))
        for view, shift in zip(field.views, shifts, strict=True)
    ]
    return replace(field, views=views)


def run_jittered(module: str, seed: int) -> None:
    """Wraps the reader of data sets before the rest of lfopt imports it."""
    import lfopt.formats

    read_field, was_read = lfopt.formats.read_field, False

    def read_jittered(*arguments: Any, **options: Any) -> "LightField":
        nonlocal was_read
        was_read = True
        return jittered(read_field(*arguments, **options), seed)

    lfopt.formats.read_field = read_jittered
    try:
        runpy.run_module(module, run_name="__main__")
    except SystemExit as ending:
        if ending.code:
            raise
    if not was_read:
        sys.exit("No camera was moved: this lfopt does not read its data set through lfopt.formats.read_field.")


def main() -> None:
    checkout, seed, module = sys.argv[1:4]
    del sys.argv[1:4]
    sys.path.insert(0, str(Path(checkout).resolve()))
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the command does, but here NumPy is loaded before it
    if int(seed):
        run_jittered(module, int(seed))
    else:
        runpy.run_module(module, run_name="__main__")


if __name__ == "__main__":
    main()
