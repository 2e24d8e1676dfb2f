"""What a model is asked to be."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

from lfopt.errors import InputError
from lfopt.export.asset.sizes import byte_count
from lfopt.export.texturing.options import LARGEST_SIDE, SMALLEST_SIDE
from lfopt.formats.meshes import MESH_SUFFIXES
from lfopt.formats.print_files import PRINT_SUFFIXES

COORDINATES = ("upright", "dataset")
PAGE = ".html"
MODEL_SUFFIXES = (*MESH_SUFFIXES, *PRINT_SUFFIXES, PAGE)
SHORTEST, LONGEST = 0.001, 1e8  # millimetres; wide enough for any photograph, and far within single precision


class Distance(NamedTuple):
    """Two pixels of a view's photograph, and how far apart the points are that they show."""

    view: str
    x1: float
    y1: float
    x2: float
    y2: float
    millimetres: float


@dataclass(frozen=True)
class ModelOptions:
    """The arguments of `write_model` that say what is in the file."""

    coordinates: str = "upright"
    texture_size: int | None = None
    view: str | None = None
    before: bool = False
    closed: bool = False
    height: float | None = None
    distance: Sequence[Any] | None = None
    lumigraph: bool = False
    max_size: int | str | None = None
    web: bool = False

    def check(self, suffix: str) -> None:
        """Raises unless a file that ends in `suffix` can be so."""
        self.check_asset(suffix)
        if suffix not in MODEL_SUFFIXES:
            raise InputError(f"A model's name must end in {', '.join(MODEL_SUFFIXES[:-1])} or {PAGE}, not {suffix!r}.")
        if self.coordinates not in COORDINATES:
            raise InputError(f"`coordinates=...` must be {' or '.join(COORDINATES)}, not {self.coordinates!r}.")
        if self.texture_size is not None:
            _check_texture_size(self.texture_size, suffix)
        if self.height is not None and self.distance is not None:
            raise InputError("`height=...` and `distance=...` each give the model's size. Keep one.")
        if self.height is not None:
            _check_length("`height=...`", self.height)
        if self.distance is not None:
            _check_distance(self.distance)
        if self.coordinates == "dataset" and self.has_size:
            raise InputError(
                "`coordinates='dataset'` keeps the data set's frame and lengths, so it takes no size. Leave out one."
            )

    def check_asset(self, suffix: str) -> None:
        if self.is_asset and suffix != ".glb":
            asked = "`lumigraph=True`" if self.lumigraph else "`max_size=...`"
            raise InputError(f"{asked} is for a GLB. End the name in .glb, or add `web=True` for a site in a folder.")
        if self.max_size is not None:
            byte_count(self.max_size)

    @property
    def has_size(self) -> bool:
        return self.height is not None or self.distance is not None

    @property
    def has_lumigraph(self) -> bool:
        return self.lumigraph or self.web

    @property
    def is_asset(self) -> bool:
        return self.has_lumigraph or self.max_size is not None


def _check_texture_size(side: int, suffix: str) -> None:
    if not isinstance(side, int) or not SMALLEST_SIDE <= side <= LARGEST_SIDE:
        raise InputError(
            f"`texture_size=...` must be a whole number from {SMALLEST_SIDE} to {LARGEST_SIDE:,}, not {side!r}."
        )
    if suffix == ".ply":
        raise InputError("A PLY has colours at its vertices, not a texture. Leave out `texture_size=...`.")
    if suffix == ".stl":
        raise InputError("An STL has no colours. Leave out `texture_size=...`, or write a .3mf.")


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _check_length(name: str, length: Any) -> None:
    if not (_is_number(length) and SHORTEST <= length <= LONGEST):
        raise InputError(f"{name} must be a number of millimetres from {SHORTEST} to {LONGEST:,.0f}, not {length!r}.")


def _check_distance(given: Any) -> None:
    is_complete = isinstance(given, tuple | list) and len(given) == len(Distance._fields)
    if not (is_complete and isinstance(given[0], str) and all(map(_is_number, given[1:]))):
        raise InputError(
            "`distance=...` must be a view's name, x and y of two of its pixels, and the millimetres between them, "
            f"such as ('image008', 120, 410, 530, 415, 150), not {given!r}."
        )
    distance = Distance(*given)
    _check_length("The last number of `distance=...`", distance.millimetres)
    if (distance.x1, distance.y1) == (distance.x2, distance.y2):
        raise InputError("The two pixels of `distance=...` are the same. Pick two that lie far apart.")
