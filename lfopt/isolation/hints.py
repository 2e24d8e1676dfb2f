"""The setting `isolate`: how the user says which object is meant."""

import math
import re
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from lfopt.errors import InputError
from lfopt.formats.folders import as_text, typed_path
from lfopt.scalars import plain

AUTO = "auto"
FORMS = (
    "auto, a pixel VIEW:X,Y, a rectangle VIEW:X0,Y0,X1,Y1, a box X0,Y0,Z0,X1,Y1,Z1 in the data set's frame, "
    "or a folder of masks"
)
_NUMBER = r"\s*[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?\s*"
_NUMBERS = re.compile(rf"{_NUMBER}(?:,{_NUMBER}){{1,5}}")


@dataclass(frozen=True)
class Pick:
    """A pixel (x, y) of the object, or a rectangle (x0, y0, x1, y1) round it, in the file of a `view`'s photograph."""

    view: str
    numbers: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class Box:
    """The least and the greatest `corners` [2, 3] of a box in the world's frame."""

    corners: np.ndarray


Hint = Pick | Box | Path | None
"""A path is a folder of masks, and `None` leaves it to the cameras."""


def names_a_folder(isolate: Any) -> bool:
    if isinstance(isolate, str):
        return isolate.strip().lower() != AUTO and not _NUMBERS.fullmatch(isolate.rpartition(":")[2])
    return isinstance(isolate, PathLike)


def spelled(isolate: Any) -> str:
    """Any form of the argument as the text that settings keep."""
    if names_a_folder(isolate):
        if not str(isolate).strip():
            raise InputError(f"isolate must be {FORMS}, not empty.")
        return str(typed_path(isolate).resolve())
    if isolate is True:
        return AUTO
    if isinstance(isolate, tuple | list | np.ndarray) and len(isolate):
        view, numbers = (f"{isolate[0]}:", isolate[1:]) if isinstance(isolate[0], str) else ("", isolate)
        isolate = view + ",".join(str(plain(number)) for number in np.ravel(np.array(numbers, object)))
    if not isinstance(isolate, str) or names_a_folder(isolate):
        raise InputError(f"isolate must be {FORMS}, not {isolate!r}.")
    return AUTO if hint_of(isolate) is None else as_text(isolate.strip())


def hint_of(isolate: str) -> Hint:
    if isolate.strip().lower() == AUTO:
        return None
    if names_a_folder(isolate):
        return Path(isolate)
    view, _, listed = isolate.rpartition(":")
    numbers = tuple(map(float, listed.split(",")))
    if len(numbers) not in ((2, 4) if view else (6,)) or not all(map(math.isfinite, numbers)):
        raise InputError(f"isolate must be {FORMS}, not {isolate!r}.")
    corners = np.sort(np.reshape(numbers, (-1, 2 if view else 3)), axis=0)
    if len(corners) == 2 and not (corners[1] > corners[0]).all():
        raise InputError(f"isolate needs two opposite corners, but {listed} enclose nothing.")
    return Pick(view, tuple(corners.ravel().tolist())) if view else Box(corners)
