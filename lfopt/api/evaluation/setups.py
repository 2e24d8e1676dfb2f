"""The data set, the split and the renderer that a method is scored with."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from lfopt.api.job import requested_job
from lfopt.api.load import field_for_fit
from lfopt.api.saved_run import SavedRun
from lfopt.api.settings import Settings
from lfopt.api.staging import Run
from lfopt.errors import InputError
from lfopt.formats.images import read_image
from lfopt.lumigraph import Backend, Blend, Renderer
from lfopt.lumigraph.blends import SoftBlend, stored_blend
from lfopt.lumigraph.own_depths import OwnDepths
from lfopt.lumigraph.renderer import photograph
from lfopt.metrics.image import SAME_PHOTOGRAPH, psnr
from lfopt.metrics.scorecard import Scoring
from lfopt.metrics.views import fitted_blend, sampled_views, with_own_depths
from lfopt.proxy.inputs import SAMPLED_PIXELS
from lfopt.proxy.options import BLENDED_VIEWS
from lfopt.proxy.recipes.grid import is_grid
from lfopt.scene import LightField, Mesh, View
from lfopt.stereo.passers_by.masks import LeftOut, masked_views
from lfopt.stereo.posed_image import PosedImage
from lfopt.stereo.surround import Surround


@dataclass(frozen=True, eq=False)
class Setup:
    """`field` has just the fitted and the held-out views.

    Attributes:
        sample: The fitted views that are scored too, the reference view first.
        blend: That of the run which this comes from, if any.
        passers_by: That run's, which are left out of the pictures of every mesh.
        own_depths: Those of that run, which belong to its mesh.
    """

    field: LightField
    settings: Settings
    held_out: tuple[str, ...]
    sample: tuple[str, ...]
    blend: Blend | None = None
    passers_by: LeftOut | None = None
    own_depths: OwnDepths | None = None

    @classmethod
    def of_run(cls, run: Run, background: str | None, *, refined: bool = True) -> "Setup":
        """The run's own, on another `background` if one is given. Other methods never had its `refined` cameras."""
        views = run.metrics["views"]
        field = run.field if refined or not run.settings.fit.refine_cameras else _unrefined(run)
        if run._cut and field is not run.field:
            field = replace(run._cut, scene=field).cut_outs()
        used = {*run.held_out, *(view.name for view in run.fitted_views)}
        field = replace(field, views=[view for view in field.views if view.name in used])
        if isinstance(run, SavedRun):
            _check_data_set(run)
        settings = replace(run.settings, background=background or run.settings.background)
        sample = tuple(view["name"] for view in views if not view["held_out"])
        passers_by = run._passers_by if isinstance(run, SavedRun) else run.fit.passers_by
        return cls(
            field, settings, run.held_out, sample, stored_blend(run.metrics["blend"]), passers_by, run._own_depths
        )

    @classmethod
    def of_data(cls, data: Path | LightField, flags: dict[str, Any]) -> "Setup":
        """What `optimize` would make of these arguments."""
        job = requested_job(data, None, flags)()
        settings = job.settings
        field = field_for_fit(job.field, settings.holdout, settings.inputs)
        held_out = tuple(view.name for view in job.field.split(settings.holdout, settings.inputs)[1])
        fitted = field.set_aside(set(held_out))[0]
        reference = fitted.view(settings.fit.target) if settings.fit.target else fitted.central_view()
        # The blend is fitted on the sample, so another sample than a run's would give the same mesh another score.
        targets = [reference] if is_grid(fitted) else fitted.views
        return cls(field, settings, held_out, tuple(sampled_views(reference.name, [view.name for view in targets])))

    @property
    def scoring(self) -> Scoring:
        return Scoring(self.field, self.held_out, self.sample[0], self.settings.table())

    @property
    def background(self) -> int | None:
        return self.settings.background_level(self.field)

    def views(self, names: tuple[str, ...]) -> list[View]:
        return [self.field.view(name) for name in names]

    def renderer(self, mesh: Mesh, backend: Backend, blend: Blend | None = None) -> Renderer:
        """A renderer of the fitted views. A `blend` means the run's own mesh; else all is fitted just as in a run."""
        left_out = self.passers_by or {}
        fitted = masked_views([view for view in self.field.views if view.name not in self.held_out], left_out)
        if blend is not None:
            return Renderer(fitted, mesh, blend, backend, self.background, self.own_depths)
        renderer = Renderer(fitted, mesh, self._plain_blend(), backend, self.background)
        if self.blend is not None and not isinstance(self.blend, SoftBlend):
            return renderer
        if self.own_depths or (self.blend is None and not is_grid(self.field)):
            renderer = with_own_depths(renderer, self.field.cutouts)
        zenith = self.blend.zenith if self.blend else None
        sample = masked_views(self.views(self.sample), left_out)
        return renderer.with_blend(fitted_blend(renderer, sample, self.field.cutouts, zenith))

    def _plain_blend(self) -> Blend:
        if self.blend is not None:
            return Blend(self.blend.sources, self.blend.occlusion, self.blend.fill)
        images = [PosedImage.of(view).within(SAMPLED_PIXELS) for view in self.views(self.sample)]
        return Blend(BLENDED_VIEWS, fill=not Surround.of(images, self.field.cutouts).is_empty)


def _unrefined(run: Run) -> LightField:
    settings = run.settings
    if isinstance(run, SavedRun):  # its `field` would put back the cameras that it recorded, which are the refined
        return run.data if isinstance(run.data, LightField) else run._read_data_set()
    return field_for_fit(run._as_read, settings.holdout, settings.inputs) if run._as_read else run.field


def _check_data_set(run: SavedRun) -> None:
    """The scenes of a benchmark all name their views alike, so only the pixels tell a wrong one."""
    path = run.picture(run.reference, "original")
    if not path.is_file():
        return
    saved = read_image(path)[..., :3]
    now = photograph(run.field.view(run.reference), run.settings.background_level(run.field))
    if saved.shape[:2] != now.shape[:2] or psnr(saved, now[..., :3], now[..., 3]) < SAME_PHOTOGRAPH:
        raise InputError(
            f"{run.field.path or 'The light field'} is not the data set of {run.folder}, or it has changed: its view "
            f"{run.reference} differs from {path}. Give the right one with `data=...`."
        )
