"""Everything that decides a run's result, as one flat set of names."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, fields
from difflib import get_close_matches
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from lfopt.errors import InputError
from lfopt.formats.folders import as_text, typed_path
from lfopt.formats.options import ReadOptions
from lfopt.isolation import hints
from lfopt.lumigraph import BACKENDS, BACKGROUNDS
from lfopt.proxy.options import effort_options
from lfopt.proxy.pins import spelled
from lfopt.proxy.settings import FitSettings
from lfopt.scalars import plain
from lfopt.scene import Holdout, LightField
from lfopt.scene.selection import Selection, checked_selection
from lfopt.synthetic.field import ARGUMENTS, checked_arguments

FIT_KEYS = tuple(item.name for item in fields(FitSettings))
READ_KEYS = tuple(item.name for item in fields(ReadOptions))
SOURCE_KEYS = ("data", "synthetic", *READ_KEYS)
PATH_KEYS = ("data", "mesh")
KEYS = (*SOURCE_KEYS, "holdout", "inputs", "isolate", "background", "mesh", "backend", "device", *FIT_KEYS, "terms")


@dataclass(frozen=True)
class Settings:
    """The keys of a scene file, which are also the flags of `lfopt optimize` and the keywords of `lfopt.optimize`.

    Attributes:
        data: The data set's folder or pose file.
        synthetic: In place of `data`, the arguments of a ray-cast scene. With neither, the views came from memory.
        images: The subfolder of images to read.
        downscale: What to divide the images' size by.
        holdout: Set aside every view whose index this divides, or with `split` the data set's own test views.
        inputs: The views to fit, by name or as a pattern for grids. The others are held out.
        isolate: Which object to fit alone: `auto`, a pixel, a rectangle, a box, or a folder of masks.
        mesh: The file of the starting mesh.
        background: The colour that cut-outs are rendered and scored on. Without it, alpha weighs the scores.
        layout: With the other attributes of `ReadOptions`, how the files are read.
        terms: The names and weights of a script's own terms, without which the run cannot be repeated.
    """

    data: Path | None = None
    synthetic: Mapping[str, Any] | None = None
    images: str | None = None
    downscale: int | None = None
    holdout: Holdout = None
    mesh: Path | None = None
    backend: str = "auto"
    device: str | None = None
    fit: FitSettings = field(default_factory=FitSettings)
    background: str | None = None
    layout: str | None = None
    masks: str | None = None
    orientation: str | None = None
    lenslet: int | None = None
    reading: int | None = None
    terms: str | None = None
    axes: str | None = None
    mosaic: str | None = None
    camera_moves: str | None = None
    inputs: Selection | None = None
    isolate: str | None = None

    def __post_init__(self) -> None:
        ReadOptions(**self.read_options())
        if self.holdout not in (None, "split") and not (type(self.holdout) is int and self.holdout >= 2):
            raise InputError(f"holdout must be a whole number from 2, or 'split', not {self.holdout!r}.")
        if self.background not in (None, *BACKGROUNDS):
            raise InputError(f"background must be {' or '.join(BACKGROUNDS)}, not {self.background!r}.")
        if self.isolate is not None:
            self._check_isolate()
        if not isinstance(self.device, str | None):
            raise InputError(f"device must be text, not {self.device!r}.")
        if not isinstance(self.terms, str | None):
            raise InputError("terms are functions, which only lfopt.optimize takes. Call that for each scene.")
        if self.backend not in BACKENDS:
            raise InputError(f"backend must be one of {', '.join(BACKENDS)}, not {self.backend!r}.")
        if not isinstance(self.synthetic, Mapping | None):
            raise InputError('synthetic must be a table, such as synthetic = {scene = "spheres"}.')
        if self.synthetic is not None and self.data is not None:
            raise InputError("data and synthetic both name the scene. Keep one.")
        if self.synthetic is not None and self.images is not None:
            raise InputError("images names a subfolder, and a synthetic scene has none. Leave it out.")
        if self.synthetic is not None:
            for name in (key for key in READ_KEYS if key != "downscale" and getattr(self, key) is not None):
                raise InputError(f"{name} says how to read files, and a synthetic scene has none. Leave it out.")
            for name in self.synthetic.keys() & KEYS:
                raise InputError(f"{name} is not a key of [synthetic]. Move it above the line [synthetic].")
            refuse_unknown(self.synthetic, ARGUMENTS, "key in [synthetic]")
            checked_arguments(self.synthetic)

    def _check_isolate(self) -> None:
        fit = self.fit
        others = {"preset='paper'": fit.preset == "paper", "keep_topology=True": fit.keep_topology}
        others |= {"grid=...": fit.grid is not None, "fixed=...": fit.fixed is not None}
        for other in filter(others.get, others):
            raise InputError(f"`isolate=...` makes a solid with new faces, which `{other}` cannot. Leave out one.")

    @classmethod
    def from_table(cls, table: Mapping[str, Any]) -> "Settings":
        """Settings from flat names and values. `None` leaves a setting alone, and an unknown name is refused."""
        refuse_unknown(table, KEYS, "setting")
        given = {key: plain(value) for key, value in table.items() if value is not None}
        if "fixed" in given:
            given["fixed"] = spelled(given["fixed"])
        if (isolate := given.pop("isolate", False)) is not False:
            given["isolate"] = hints.spelled(isolate)
        if "inputs" in given:
            names = given["inputs"].tolist() if isinstance(given["inputs"], np.ndarray) else given["inputs"]
            names = checked_selection(sorted(names, key=str) if isinstance(names, set | frozenset) else names)
            given["inputs"] = as_text(names) if isinstance(names, str) else tuple(map(as_text, names))
        for key, value in given.items():
            if isinstance(value, np.ndarray):
                raise InputError(f"{key} must be one value, not an array. To try several, use a loop or a sweep.")
        for key in given.keys() & PATH_KEYS:
            if not isinstance(given[key], str | PathLike):
                raise InputError(f"{key} must be a path, not {given[key]!r}.")
            given[key] = typed_path(given[key]).resolve()
        if isinstance(given.get("target"), str):
            given["target"] = as_text(given["target"])
        fit = FitSettings(**{key: given.pop(key) for key in FIT_KEYS if key in given})
        return cls(**given, fit=fit)

    def table(self) -> dict[str, Any]:
        """The settings that have a value, as plain data that `from_table` takes back."""
        values = asdict(self)
        values.update(values.pop("fit"))
        if isinstance(self.inputs, tuple):
            values["inputs"] = list(self.inputs)  # as it comes back from JSON
        return {key: str(values[key]) if key in PATH_KEYS else values[key] for key in KEYS if values[key] is not None}

    def read_options(self) -> dict[str, Any]:
        """The keywords of `read_field`. The effort may choose the size of the pictures."""
        downscale = effort_options(self.fit.effort).downscale if self.downscale is None else self.downscale
        return {key: getattr(self, key) for key in READ_KEYS} | {"downscale": downscale}

    def background_level(self, field: LightField) -> int | None:
        """The grey level behind `field`. Only cut-outs have one: other transparency hides the scene."""
        return BACKGROUNDS[self.background] if self.background and field.cutouts else None


def refuse_unknown(names: Iterable[str], known: Iterable[str], kind: str) -> None:
    """Raises for the first of `names` that is not `known`, with the likeliest correction."""
    known = list(known)
    for name in names:
        if name not in known:
            close = get_close_matches(name.lower(), known, 1)
            way_out = f"Did you mean {close[0]}?" if close else f"Choose from {', '.join(known)}."
            raise InputError(f"There is no {kind} named {name!r}. {way_out}")
