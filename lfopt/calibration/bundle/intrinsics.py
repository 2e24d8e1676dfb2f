"""A camera's intrinsics in one of COLMAP's models, and the general model of which each is a special case."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lfopt.formats.colmap.model import parameter_names
from lfopt.scene.arrays import frozen_array

GENERAL = ("fx", "fy", "cx", "cy", "p1", "p2", "k1", "k2", "k3", "k4", "d1", "d2", "d3")


@dataclass(frozen=True, eq=False)
class Intrinsics:
    """One of COLMAP's camera models, such as "PINHOLE" or "OPENCV", with its parameters in COLMAP's order."""

    model: str
    parameters: np.ndarray

    def __post_init__(self) -> None:
        shape = (len(parameter_names(self.model)),)
        object.__setattr__(self, "parameters", frozen_array(f"The parameters of {self.model}", self.parameters, shape))


def general_places(name: str) -> list[int]:
    """Where one parameter of a model stands in the general lens."""
    return [GENERAL.index(each) for each in (("fx", "fy") if name == "f" else (name,))]


class IntrinsicsTable(NamedTuple):
    """Many intrinsics, each as a general lens."""

    values: np.ndarray  # [lenses, len(GENERAL)]
    fisheye: np.ndarray  # [lenses]

    @classmethod
    def of(cls, lenses: Sequence[Intrinsics]) -> "IntrinsicsTable":
        values = np.zeros((len(lenses), len(GENERAL)))
        for row, lens in zip(values, lenses, strict=True):
            for name, value in zip(parameter_names(lens.model), lens.parameters, strict=True):
                row[general_places(name)] = value
        return cls(values, np.array(["FISHEYE" in lens.model for lens in lenses], bool))
