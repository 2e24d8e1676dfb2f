"""A run folder, opened again."""

import logging
from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from lfopt.api.load import field_for_fit, read_source
from lfopt.api.render import Colour, rendered
from lfopt.api.scene_files import stored_settings
from lfopt.api.settings import Settings
from lfopt.errors import InputError
from lfopt.formats import read_mesh
from lfopt.formats.options import FIRST_READING, SECOND_READING
from lfopt.formats.text import located, some_of
from lfopt.isolation.cut import Cut
from lfopt.isolation.hints import names_a_folder
from lfopt.lumigraph import Blend, Renderer, open_backend
from lfopt.lumigraph.blends import stored_blend
from lfopt.lumigraph.own_depths import OwnDepths
from lfopt.runs import files
from lfopt.runs.contents import with_refined_cameras
from lfopt.runs.metrics_file import read_metrics
from lfopt.runs.own_depths_file import read_own_depths
from lfopt.runs.passers_by import read_passers_by
from lfopt.runs.provenance import changed_cameras, changed_pictures, read_known_views, scored_views_as_known
from lfopt.runs.subject import read_cut
from lfopt.scene import Camera, LightField, Mesh, View
from lfopt.stereo.passers_by.masks import LeftOut, masked_views

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class SavedRun:
    """A finished run. Its meshes and its data set are read when first asked for.

    Attributes:
        folder: Where it lies.
        settings: What settings.toml says.
        metrics: What metrics.json says; the same as `Result.metrics`.
        data: Where the data set is now, or the light field itself, if `open_run` was told.
    """

    folder: Path
    settings: Settings
    metrics: dict[str, Any]
    data: Path | LightField | None = None

    @cached_property
    def mesh(self) -> Mesh:
        """The best mesh found."""
        return read_mesh(self.folder / files.MESH)

    @cached_property
    def initial(self) -> Mesh:
        """The mesh that LM started from."""
        return read_mesh(self.folder / files.INITIAL)

    @property
    def reference(self) -> str:
        """The name of the reference view."""
        return self.metrics["reference"]

    @property
    def held_out(self) -> tuple[str, ...]:
        """The names of the views that the fit never saw."""
        return tuple(view["name"] for view in self.metrics["views"] if view["held_out"])

    @property
    def blend(self) -> Blend:
        """How the run's pictures were blended."""
        with located(self.folder / files.METRICS):
            return stored_blend(self.metrics["blend"])

    def render(
        self, camera: Camera, exclude: str | None = None, *, alpha: bool = False, background: Colour | None = None
    ) -> np.ndarray:
        """As `Result.render`, with the blend that the run saved."""
        exclude = exclude and self.field.view(exclude).name
        return rendered(self._renderer, self.field.cutouts, camera, exclude, alpha, background)

    @cached_property
    def _renderer(self) -> Renderer:
        background = self.settings.background_level(self.field)
        return Renderer(self.fitted_views, self.mesh, self.blend, open_backend(), background, self._own_depths)

    @cached_property
    def _own_depths(self) -> OwnDepths:
        return read_own_depths(self.folder / files.OWN_DEPTHS)

    def picture(self, view: str, kind: str) -> Path:
        """The PNG file of a view in `metrics["views"]`. `kind` is `original`, `flat`, `before` or `after`."""
        return self.folder / files.picture_file(view, kind)

    @cached_property
    def field(self) -> LightField:
        """The run's views, with the run's cameras. Raises `InputError` if they are gone or changed.

        If an object was isolated, they are its cut-outs.
        """
        return self._cut.cut_outs() if self._cut else self._scene

    @cached_property
    def _cut(self) -> Cut | None:
        if self.settings.isolate is None:
            return None
        masks = read_cut(self.folder / files.CUT, self._scene.views)
        return Cut(self._scene, masks, self.settings.downscale is None, names_a_folder(self.settings.isolate))

    @cached_property
    def _scene(self) -> LightField:
        field = self.data if isinstance(self.data, LightField) else self._read_data_set()
        names = {view.name for view in field.views}
        if missing := [view["name"] for view in self.metrics["views"] if view["name"] not in names]:
            raise InputError(
                f"{field.path or 'The light field'} is not the data set of {self.folder}: it lacks the views "
                f"{some_of(missing)}. Give the right one with `data=...`."
            )
        field = with_refined_cameras(field, self.folder) if self.settings.fit.refine_cameras else field
        return field if self.data is None and self.settings.synthetic is not None else self._as_fitted(field)

    def _as_fitted(self, field: LightField) -> LightField:
        """Says what has changed since the fit, and undoes what it can. A light field that was given stays as it is."""
        record = read_known_views(self.folder)
        known = record or scored_views_as_known(self.folder, (view["name"] for view in self.metrics["views"]))
        since = f"in {field.path or 'the light field'} since {self.folder} was fitted"
        if changed := changed_pictures(known, field):
            message = f"The photographs or masks of {some_of(changed)} have changed {since}."
            if record and self.data is None:
                raise InputError(
                    f"{message} Put them back, or fit again. To render from them as they are, name the data set with "
                    "`data=...`."
                )
            log.warning("%s The mesh may not fit them.", message)
        if record is None:
            return field
        names, is_given = [view.name for view in field.views], isinstance(self.data, LightField)
        if gone := sorted(record.keys() - {*names}):
            log.warning("The views %s have gone missing %s.", some_of(gone), since)
        if cameras := changed_cameras(record, field):
            outcome = "The mesh may not fit them" if is_given else "The run's own are used"
            log.warning("The cameras of %s have changed %s. %s.", some_of([*cameras]), since, outcome)
        if is_given:
            return field
        if new := [name for name in names if name not in record]:
            log.warning("The views %s have appeared %s, and are left out.", some_of(new), since)
        return replace(field, views=[view for view in field.views if view.name in record]).with_cameras(cameras)

    def _read_data_set(self) -> LightField:
        settings = (
            replace(self.settings, data=self.data, synthetic=None) if isinstance(self.data, Path) else self.settings
        )
        if settings.data is None and settings.synthetic is None:
            raise InputError(
                f"{self.folder} was made from views in memory. Give them again with `data=...`: the light field from "
                "Python, or a file or folder that holds the same views."
            )
        if self.data is None and settings.data is not None and not settings.data.exists():
            raise InputError(
                f"The data set of {self.folder} has moved: it is no longer at {settings.data}. "
                "Give its new place with `data=...`."
            )
        if settings.data is not None and settings.reading is None and not {"protocol", "health"} <= self.metrics.keys():
            # The second release recorded no protocol, and the first no health either.
            settings = replace(settings, reading=SECOND_READING if "health" in self.metrics else FIRST_READING)
        return field_for_fit(read_source(settings), settings.holdout, settings.inputs)

    @property
    def fitted_views(self) -> tuple[View, ...]:
        """The views that the fit saw, with their passers-by transparent."""
        return masked_views(self._unmasked_views(), self._passers_by)

    @cached_property
    def _passers_by(self) -> LeftOut:
        return read_passers_by(self.folder, self.metrics)

    def _unmasked_views(self) -> tuple[View, ...]:
        if isinstance(self.data, LightField) and self.settings.inputs is not None:  # it still has the spare views
            names = {view.name for view in self._scene.split(self.settings.holdout, self.settings.inputs)[0].views}
            return tuple(view for view in self.field.views if view.name in names)
        unseen = {
            *self.held_out,
            *(self.field.spare_views if self.settings.holdout == "split" and not self.settings.inputs else ()),
        }
        return tuple(view for view in self.field.views if view.name not in unseen)


def open_run(folder: str | PathLike[str], data: str | PathLike[str] | LightField | None = None) -> SavedRun:
    """Opens a finished run. `data` is the data set's new place if it has moved, or the light field itself."""
    path = Path(folder)
    metrics = read_metrics(path)
    place = data if data is None or isinstance(data, LightField) else Path(data)
    return SavedRun(path, stored_settings(path / files.SETTINGS), metrics, place)
