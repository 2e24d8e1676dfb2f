"""The report of one run: a single HTML file that needs no network."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np

from lfopt.export.arrangement import front_view
from lfopt.export.stills import fitted_size, shrunk
from lfopt.formats.text import in_natural_order
from lfopt.lumigraph import Backend
from lfopt.lumigraph.renderer import side_by_side
from lfopt.report import pictures
from lfopt.report.charts import cost_chart, damping_chart
from lfopt.report.colours import ERROR_RAMP, Scale, depth_scale, error_scale, has_depth
from lfopt.report.embedding import PANEL_SIDE, SLIDER_SIDE, THUMBNAIL_SIDE, picture_uri, picture_uris
from lfopt.report.score_rows import protocol_phrase
from lfopt.report.shown_views import shown_views
from lfopt.report.subject_panels import SubjectContent, cut_panels, side_panels
from lfopt.report.templates import Panel, fill
from lfopt.report.viewer import ViewerScene, make_viewer
from lfopt.scene import Camera, CameraGrid, Mesh, View
from lfopt.threads import thread_map

# In characters. The rest of 25 MB is room for the text, the tables and the cameras.
PAGE_BUDGET = 23_000_000
SLIDER_BUDGET = 5_500_000
DIFFERENCE_BUDGET = 2_500_000
LEFT_OUT_BUDGET = 1_000_000

SHOWN_VIEWS = 6  # more would share the budget, and each be smaller
SHOWN_PASSERS_BY = 12  # views; the run folder has the masks of all
SIGMA_PERCENTILES = (1, 99)  # the ends of the uncertainty's scale, so that a few vertices do not set it


class Scored(Protocol):
    """A photograph [H, W, 4], and its renderings [H, W, 3] and scores at each stage."""

    @property
    def name(self) -> str: ...
    @property
    def held_out(self) -> bool: ...
    @property
    def cutout(self) -> bool: ...
    @property
    def original(self) -> np.ndarray: ...
    @property
    def pictures(self) -> Mapping[str, np.ndarray]: ...
    @property
    def scores(self) -> Mapping[str, float | None]: ...


@dataclass(frozen=True, eq=False)
class TruthView:
    """A view's true `depth`, and its `depths` through the meshes `before` and `after`."""

    name: str
    depth: np.ndarray
    depths: Mapping[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class RunContent:
    """What a report shows. The stages are `flat`, `before` and `after`.

    Attributes:
        metrics: The contents of metrics.json.
        scene: The views, and the mesh of each stage. `flat` is left out where LM started from it.
        depths: The reference view's depth at each stage.
        passers_by: Each view that shows any, as it was read, with their mask.
        subject: The isolated object, if there is one.
    """

    title: str
    metrics: Mapping[str, Any]
    settings: Mapping[str, Any]
    scene: ViewerScene
    scored: Sequence[Scored]
    depths: Mapping[str, np.ndarray]
    truth: TruthView | None = None
    grid: CameraGrid | None = None
    passers_by: Sequence[tuple[View, np.ndarray]] = ()
    subject: SubjectContent | None = None


def run_page(run: RunContent, backend: Backend | None = None) -> str:
    stages = _stage_names(run.scene.meshes)
    scored = {view.name: view for view in run.scored}
    shown = [scored[name] for name in shown_views([run.metrics], SHOWN_VIEWS)]
    camera = run.scene.camera(run.scene.reference)
    depths = depth_scale(
        run.depths["after"], *([run.truth.depth] if run.truth and run.truth.name == run.scene.reference else [])
    )
    views, errors, changes = _view_pictures(shown, list(stages))
    front = front_view(run.scene.views, run.scene.reference)
    parts: list[Callable[[], list[Panel]]] = [
        partial(_wireframe_panels, run.scene.meshes["after"], camera, backend),
        partial(_sigma_panels, run.scene.meshes["after"], camera, backend),
        partial(_shaded_panels, run.scene.meshes, front.camera, backend),
        partial(_truth_panels, run, depths, camera),
        lambda: [_depth_panel(f"Depth {stage}", run.depths[stage], depths) for stage in ("before", "after")],
    ]
    wireframe, sigma, shaded, truth, depth_panels = side_by_side(lambda part: part(), parts, backend)
    geometry = depth_panels + sigma + wireframe
    left_out = _left_out_panels(run.passers_by)

    cuts = cut_panels(run.subject.cut) if run.subject else []
    sides = side_panels(run.scene.meshes["after"], run.subject, front.camera, backend) if run.subject else []

    used = sum(len(panel.uri) for panel in shaded + geometry + truth + left_out + cuts + sides)
    used += sum(len(uri) for view in views for uri in view["uris"].values())
    used += sum(len(view["uris"]["thumbnail"]) for view in views)  # the differences have a picker too
    viewer = make_viewer(run.scene, shown[0].name, PAGE_BUDGET - used, backend)
    history = run.metrics["history"]
    return fill(
        "run.html",
        run=run,
        metrics=run.metrics,
        protocol=protocol_phrase(run.metrics),
        camera=camera,
        stages=stages,
        views=views,
        errors=errors,
        changes=changes,
        depths=depths,
        front=front.name,
        shaded=shaded,
        geometry=geometry,
        truth=truth,
        left_out=left_out,
        cuts=cuts,
        sides=sides,
        viewer=viewer,
        charts=[chart for chart in (cost_chart([history]), damping_chart([history])) if chart],
        levels=len({step["level"] for step in history}),
    )


def _stage_names(meshes: Mapping[str, Mesh]) -> dict[str, str]:
    if "flat" in meshes:
        return {"flat": "Flat plane", "before": "Before LM", "after": "After"}
    return {"before": "Before", "after": "After"}


def _error_maps(view: Scored, stages: Sequence[str]) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """A view's errors at each stage and their `change` by LM; and the same where they have a say in the scales."""
    maps = {
        stage: shrunk(pictures.colour_error(view.pictures[stage], view.original, view.cutout), PANEL_SIDE)
        for stage in stages
    }
    maps["change"] = pictures.error_drop(maps["before"], maps["after"])
    # On a scale that held the plane's errors, before and after would look alike.
    return maps, {key: pictures.interior(values, view.original) for key, values in maps.items() if key != "flat"}


def _view_pictures(shown: Sequence[Scored], stages: Sequence[str]) -> tuple[list[dict[str, Any]], Scale, Scale]:
    """Each view with its data URIs, the one scale of all difference pictures, and that of what LM changed."""
    pairs = [(view, stage) for view in shown for stage in stages]
    maps, inner = zip(*thread_map(partial(_error_maps, stages=stages), shown), strict=True)
    scale = pictures.colour_error_scale([each[stage] for each in inner for stage in ("before", "after")])
    drop_scale = pictures.error_drop_scale([each["change"] for each in inner], ("harmed", "helped"))
    originals = thread_map(lambda view: pictures.on_black(view.original), shown)
    renderings = [view.pictures[stage] for view, stage in pairs]
    painted = thread_map(scale.paint, [each[stage] for each in maps for stage in stages])
    painted += thread_map(drop_scale.paint, [each["change"] for each in maps])
    thumbnails = thread_map(partial(picture_uri, longest=THUMBNAIL_SIDE), originals)

    large = iter(picture_uris(renderings + originals, SLIDER_SIDE, SLIDER_BUDGET))
    small = iter(picture_uris(painted, PANEL_SIDE, DIFFERENCE_BUDGET))
    uris: dict[str, dict[str, str]] = {view.name: {} for view in shown}
    for view, stage in pairs:
        uris[view.name] |= {stage: next(large), f"error_{stage}": next(small)}
    for view, thumbnail in zip(shown, thumbnails, strict=True):
        uris[view.name] |= {"original": next(large), "change": next(small), "thumbnail": thumbnail}
    return [{"name": view.name, "scored": view, "uris": uris[view.name]} for view in shown], scale, drop_scale


def _left_out_panels(passers_by: Sequence[tuple[View, np.ndarray]]) -> list[Panel]:
    """The photographs of which most was left out, with that part marked."""
    shown = sorted(passers_by, key=lambda pair: -pair[1].mean())[:SHOWN_PASSERS_BY]
    order = in_natural_order(view.name for view, _ in shown)
    shown.sort(key=lambda pair: order.index(pair[0].name))
    marked = thread_map(lambda pair: pictures.marked(shrunk(pair[0].rgba(), PANEL_SIDE), pair[1]), shown)
    uris = picture_uris(marked, PANEL_SIDE, LEFT_OUT_BUDGET)
    return [Panel(view.name, uri, f"{100 * mask.mean():.1f} %") for (view, mask), uri in zip(shown, uris, strict=True)]


def _panel_camera(camera: Camera) -> Camera:
    """Meshes are drawn at the panels' size, even where the photographs are smaller."""
    return camera.resized(*fitted_size(PANEL_SIDE * camera.width, PANEL_SIDE * camera.height, PANEL_SIDE))


def _shaded_panels(meshes: Mapping[str, Mesh], front: Camera, backend: Backend | None) -> list[Panel]:
    def panel(stage: str) -> Panel:
        picture = pictures.shaded_picture(meshes[stage], _panel_camera(front), backend)
        return Panel(f"Mesh {stage}", picture_uri(picture), f"{len(meshes[stage].vertices):,} vertices")

    return [panel("before"), panel("after")]


def _wireframe_panels(mesh: Mesh, camera: Camera, backend: Backend | None) -> list[Panel]:
    camera = _panel_camera(camera)
    zoom = pictures.legible_zoom(mesh, camera, backend)
    picture = pictures.wireframe_picture(mesh, pictures.magnified(camera, zoom), backend)
    return [Panel("Wireframe", picture_uri(picture), f"the middle at {zoom}×" if zoom > 1 else "")]


def _depth_panel(caption: str, depth: np.ndarray, scale: Scale) -> Panel:
    return Panel(caption, picture_uri(pictures.depth_picture(depth, scale), PANEL_SIDE), scale=scale)


def _sigma_panels(mesh: Mesh, camera: Camera, backend: Backend | None) -> list[Panel]:
    if mesh.depth_sigma is None:
        return []
    sigma = pictures.vertex_map(
        mesh, mesh.depth_sigma, camera.resized(*fitted_size(camera.width, camera.height, PANEL_SIDE)), backend
    )
    known = sigma > 0
    if not known.any():
        return []
    low, high = np.percentile(sigma[known], SIGMA_PERCENTILES)
    sigmas = Scale("standard deviation of depth", ERROR_RAMP, low, max(high, 2 * low), "log")
    return [Panel("Uncertainty", picture_uri(sigmas.paint(sigma, known)), "bright is unsure", sigmas)]


def _truth_panels(run: RunContent, depths: Scale, camera: Camera) -> list[Panel]:
    """The true depth, and the errors in the unit that the scores use. An uncovered pixel lies at infinity."""
    if run.truth is None or not has_depth(run.truth.depth).any():
        return []
    if run.truth.name != run.scene.reference:
        depths = depth_scale(run.truth.depth)
    known = has_depth(run.truth.depth)
    truth = _inverse(run.truth.depth)
    unit: float | np.ndarray
    if run.grid:
        label, unit = "disparity error, pixels", camera.focal * run.grid.baseline
    else:
        label, unit = "error of inverse depth, %", 100 * np.where(known, run.truth.depth, 0)
    errors = {stage: np.abs(_inverse(depth) - truth) * unit for stage, depth in run.truth.depths.items()}
    scale = error_scale(label, [error[known] for error in errors.values()], least=0.01, percentile=95)
    return [
        Panel(f"Error {stage}", picture_uri(scale.paint(error, known), PANEL_SIDE), scale=scale)
        for stage, error in errors.items()
    ] + [_depth_panel("True depth", run.truth.depth, depths)]


def _inverse(depth: np.ndarray) -> np.ndarray:
    return np.divide(1, depth, out=np.zeros(depth.shape, np.float32), where=has_depth(depth))
