"""What `lfopt.optimize` returns."""

import logging
from dataclasses import asdict, dataclass
from dataclasses import field as attribute
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from lfopt.api.render import Colour, rendered
from lfopt.api.settings import Settings
from lfopt.errors import InputError
from lfopt.formats.archives import is_archive
from lfopt.formats.video.data_set import is_video
from lfopt.isolation.cut import Cut
from lfopt.lumigraph import Backend, Renderer
from lfopt.lumigraph.own_depths import OwnDepths
from lfopt.meshing.health import mesh_health
from lfopt.meshing.solid.closing import seen_faces
from lfopt.meshing.solid.standing import face_areas
from lfopt.metrics.depth import depths_through
from lfopt.metrics.scorecard import Scoring, unscored_warnings
from lfopt.metrics.views import ScoredView, fitted_blend, sampled_views, score_views, with_own_depths
from lfopt.proxy.options import effort_options
from lfopt.proxy.outcome import Fit
from lfopt.proxy.recipes.grid import is_grid
from lfopt.runs.contents import result_files
from lfopt.runs.files import REPORT
from lfopt.runs.folder import claim, named_folder
from lfopt.runs.metrics_file import RUN_FORMAT
from lfopt.runs.passers_by import passers_by_table
from lfopt.runs.subject import cut_files
from lfopt.runs.writer import RunWriter
from lfopt.scene import Camera, LightField, Mesh, View, nearest_cameras
from lfopt.scene.notes import notes_among
from lfopt.stereo.passers_by.masks import masked_views
from lfopt.threads import thread_map
from lfopt.timing import Stopwatch

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Result:
    """A finished optimisation. Pictures and scores are computed when first asked for, and only once.

    `save(folder)` writes a run folder, and `lfopt.open_run(folder)` opens it again as a `SavedRun`, which reads the
    data set only when its `field` is asked for. If the data set has changed, or moved without the run, that says so,
    and `open_run(folder, data=NEW_PLACE)` takes the new place.

    Attributes:
        field: The fitted and the held-out views, with the refined cameras if they were refined.
        fit: The meshes, the history and the reason for stopping.
        held_out: The names of the views that the fit never saw.
        settings: What was asked for. `settings.table()` is the same as a flat dict.
        backend: What rendered.
        seconds: How long reading and fitting took, without compiling.
        start: The mesh that the user gave to start from.
        timing: Those seconds by stage: `reading`, `survey`, `cameras`, `depth`, `surface` and `optimising`. Apart from
            them are `scoring`, once `metrics` has been asked for, and `compiling`, which includes loading kernels.
    """

    field: LightField
    fit: Fit
    held_out: tuple[str, ...]
    settings: Settings
    backend: Backend
    seconds: float
    start: Mesh | None = None
    timing: dict[str, float] = attribute(default_factory=dict)
    # Before the survey and the refinement of cameras. A run folder records its fingerprint.
    _as_read: LightField | None = attribute(default=None, repr=False, kw_only=True)
    _cut: Cut | None = attribute(default=None, repr=False, kw_only=True)

    @property
    def mesh(self) -> Mesh:
        """The best mesh found."""
        return self.fit.mesh

    @property
    def initial(self) -> Mesh:
        """The mesh that LM started from."""
        return self.fit.initial

    @property
    def fitted_views(self) -> tuple[View, ...]:
        """The views that were not held out, with their passers-by transparent. Only these are ever blended."""
        return tuple(view for view in self._masked_views if view.name not in self.held_out)

    @cached_property
    def _masked_views(self) -> tuple[View, ...]:
        return masked_views(self.field.views, self.fit.passers_by)

    @property
    def warnings(self) -> tuple[str, ...]:
        """What the user should know about the data, the fit and the split. `metrics` may add some on the scores."""
        return tuple(dict.fromkeys((*self.field.warnings, *self.fit.warnings, *self._scoring.warnings())))

    @cached_property
    def _scoring(self) -> Scoring:
        return Scoring(self.field, self.held_out, self.fit.reference, self.settings.table())

    @property
    def _shown_views(self) -> list[View]:
        return [self.field.view(name) for name in sampled_views(self.fit.reference, self.fit.targets)]

    @cached_property
    def renderers(self) -> dict[str, Renderer]:
        """A renderer of the fitted views for each of `flat`, `before` and `after`. They share their photos.

        A soft blend is fitted here, through the finished mesh, and serves all three. The views' own depths are offsets
        from that mesh, and serve it alone.
        """
        background = self.settings.background_level(self.field)
        after = Renderer(self.fitted_views, self.mesh, self.fit.blend, self.backend, background)
        if self.fit.soft:
            shrink = effort_options(self.settings.fit.effort).own_depth_shrink
            after = after if is_grid(self.field) else with_own_depths(after, self.field.cutouts, shrink)
            shown = masked_views(self._shown_views, self.fit.passers_by)
            after = after.with_blend(fitted_blend(after, shown, self.field.cutouts, self.fit.zenith))
        before = after.with_mesh(self.initial)
        flat = before if np.array_equal(self.fit.flat.vertices, self.initial.vertices) else None
        return {"flat": flat or after.with_mesh(self.fit.flat), "before": before, "after": after}

    @property
    def _own_depths(self) -> OwnDepths:
        return self.renderers["after"].soft.own

    @cached_property
    def scored_views(self) -> tuple[ScoredView, ...]:
        """Pictures and scores of every held-out view, then of a few fitted ones, the reference view first."""
        held_out = [self.field.view(name) for name in self.held_out]
        return score_views(held_out, self._shown_views, self.renderers, self.field.cutouts)

    @cached_property
    def depths(self) -> dict[str, np.ndarray]:
        """The reference view's depth [height, width] through `flat`, `before` and `after`; 0 where uncovered."""
        view = self.field.view(self.fit.reference)
        return dict(depths_through(self.renderers)(view, view.camera))

    @cached_property
    def true_depth(self) -> np.ndarray | None:
        """The reference view's true depth, where the data set has it."""
        read = self.field.true_depth.get(self.fit.reference)
        return None if read is None else read()

    @cached_property
    def metrics(self) -> dict[str, Any]:
        """The contents of metrics.json."""
        with (stopwatch := Stopwatch(self.timing)).stage("scoring"):
            metrics = self._measured()
        self.timing.update(stopwatch.read())
        return metrics

    def _measured(self) -> dict[str, Any]:
        fit = self.fit
        unscored = unscored_warnings(self.scored_views)
        for warning in (*self._scoring.warnings(), *unscored):
            log.warning("%s", warning)
        return {
            "format": RUN_FORMAT,
            "backend": self.backend.name,
            "stop": fit.stop,
            "seconds": self.seconds,
            "timing": self.timing,
            "vertices": len(fit.mesh.vertices),
            "faces": len(fit.mesh.faces),
            "flipped_faces": int(fit.flipped_faces),
            "reference": fit.reference,
            "blend": asdict(self.renderers["after"].blend),
            "cost": {"before": float(fit.cost_before), "after": float(fit.cost_after)},
            **self._scoring.scorecard(self.scored_views, depths_through(self.renderers), self.backend),
            "health": _health({"before": fit.initial, "after": fit.mesh}),
            "passers_by": passers_by_table(fit.passers_by),
            "subject": self._subject,
            "warnings": [*self.warnings, *unscored],
            "notes": notes_among(self.warnings),
            "history": [asdict(step) for step in fit.history],
        }

    @cached_property
    def _seen_faces(self) -> np.ndarray:
        return seen_faces(self.mesh, [view.camera for view in self.fitted_views])

    @property
    def _subject(self) -> dict[str, Any] | None:
        if (base := self.fit.subject) is None:
            return None
        areas = face_areas(self.mesh)
        unseen = 100 * float(areas[~self._seen_faces].sum() / areas.sum())
        return {"up": base.up.tolist(), "level": float(base.level), "unseen_percent": unseen}

    def render(
        self, camera: Camera, exclude: str | None = None, *, alpha: bool = False, background: Colour | None = None
    ) -> np.ndarray:
        """The view from `camera` through the mesh, blended from fitted views: float32 [height, width, 3] on 0..255.

        `exclude`, `alpha` and `background` are as in `lfopt.render`.
        """
        exclude = exclude and self.field.view(exclude).name
        return rendered(self.renderers["after"], self.field.cutouts, camera, exclude, alpha, background)

    def save(self, folder: str | PathLike[str], *, overwrite: bool = False, report: bool = True) -> Path:
        """Writes the run folder and returns its path. An earlier run there is replaced only with `overwrite`."""
        path = named_folder(folder)
        with claim(path) as claimed:
            writer = RunWriter(claimed, self.settings.table(), self._as_read or self.field, self.start)
            if claimed.identity is not None and not overwrite:
                raise InputError(
                    f"{path} already holds a run. Replace it with `overwrite=True`, or choose another folder."
                )
            writer.admit(resume=False, overwrite=overwrite)
            write_result(self, writer, report)
        return path


def _health(meshes: dict[str, Mesh]) -> dict[str, float]:
    measured = zip(meshes, thread_map(mesh_health, meshes.values()), strict=True)
    return {f"{measure}_{stage}": value for stage, health in measured for measure, value in asdict(health).items()}


def write_result(result: Result, writer: RunWriter, report: bool) -> None:
    """The mesh comes first, so that nothing after it can lose it."""
    writer.write_mesh(result.mesh)
    metrics = result.metrics
    cut, depth = result._cut, result.depths["after"]
    contents = result_files(
        cut.scene if cut else result.field, result.fit, depth, result.scored_views, result._own_depths
    )
    writer.write_files(contents | (cut_files(cut) if cut else {}))
    if report:
        try:
            page = report_html(result)
        except Exception as error:  # a run is whole without it
            log.warning("There is no %s, since drawing it failed: %r. All else is saved.", REPORT, error)
        else:
            writer.folder.write(REPORT, page.encode(errors="replace"))
    writer.finish(metrics)


def report_html(result: Result) -> str:
    """The text of report.html. It reuses the pictures that the scores were measured on."""
    from lfopt.report.run_page import RunContent, TruthView, run_page
    from lfopt.report.subject_panels import SubjectContent
    from lfopt.report.viewer import ViewerScene

    fit, renderers, after = result.fit, result.renderers, result.renderers["after"]
    meshes = {stage: renderer.mesh for stage, renderer in renderers.items()}
    if renderers["flat"] is renderers["before"]:
        del meshes["flat"]
    truth = None
    if view := _view_with_truth(result):
        depths = result.depths if view.name == fit.reference else depths_through(renderers)(view, view.camera)
        depths = {stage: depths[stage] for stage in ("before", "after")}
        truth = TruthView(view.name, result.field.true_depth[view.name](), depths)
    content = RunContent(
        title=scene_title(result.field, result.settings),
        metrics=result.metrics,
        settings=result.settings.table(),
        scene=ViewerScene(
            result._masked_views, result.held_out, fit.reference, meshes, after.blend, after.background, after.soft.own
        ),
        scored=result.scored_views,
        depths=result.depths,
        truth=truth,
        grid=result.field.grid,
        passers_by=[(result.field.view(name), mask) for name, mask in fit.passers_by.items()],
        subject=SubjectContent(result._cut, fit.subject, result._seen_faces) if result._cut and fit.subject else None,
    )
    return run_page(content, result.backend)


def _view_with_truth(result: Result) -> View | None:
    """The view whose errors of depth the report draws: that of `ground_truth`, else the nearest to the reference."""
    if view := result._scoring.truth_view:
        return view
    views = [view for view in result.field.views if view.name in result.field.true_depth]
    reference = result.field.view(result.fit.reference)
    if not views:
        return None
    return views[nearest_cameras(reference.camera, [view.camera for view in views], 1)[0]]


def scene_title(field: LightField, settings: Settings) -> str:
    """What the scene is called: after the file that has all its views, or else its folder."""
    path = field.path
    if path is not None and (is_video(path) or is_archive(path) or (field.grid_steps and path.is_file())):
        return path.stem
    if path is not None:
        return (path.parent if path.is_file() else path).resolve().name
    if field.format == "synthetic":
        return str((settings.synthetic or {}).get("scene", "Synthetic scene"))
    return "Light field"
