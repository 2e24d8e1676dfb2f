"""What models and movies need to know of a run: its vertical, whether it is of one object, and its units."""

from collections.abc import Sequence

import numpy as np

from lfopt.api.result import Result
from lfopt.api.saved_run import SavedRun
from lfopt.export.arrangement import Arrangement, find_arrangement
from lfopt.export.framing import Motif
from lfopt.proxy.inputs import SAMPLED_PIXELS, SAMPLED_VIEWS
from lfopt.scene import LightField, View
from lfopt.scene.plane import Plane
from lfopt.stereo.posed_image import PosedImage
from lfopt.stereo.surround import Surround
from lfopt.threads import thread_map

LAYOUTS_IN_METRES = ("polycam", "record3d")

Run = Result | SavedRun


def reference_of(run: Run) -> str:
    return run.fit.reference if isinstance(run, Result) else run.reference


def base_of(run: Run) -> Plane | None:
    """The plane that the subject of an isolated run stands or hangs on; `None` for any other run."""
    if isinstance(run, Result):
        return run.fit.subject
    subject = run.metrics.get("subject")
    return Plane(np.array(subject["up"]), subject["level"]) if subject else None


def arrangement_of(run: Run) -> Arrangement:
    cameras = [view.camera for view in run.field.views]
    return find_arrangement(cameras, run.field.view(reference_of(run)).camera, run.mesh).levelled_by(base_of(run))


def photographs_of(run: Run) -> LightField:
    """The views as their files show them, also where the run's are cut out of those."""
    return run._cut.scene if run._cut else run.field


def texture_views(run: Run) -> Sequence[View]:
    """The fitted views. Those of an isolated object are its close-ups, which keep more of the files' pixels."""
    return [run._cut.close_up(view.name) for view in run.fitted_views] if run._cut else run.fitted_views


def motif_of(run: Run, arrangement: Arrangement) -> Motif | None:
    """What a movie is about. The finished mesh tells, so that movies of before and after have the same cameras."""
    if run.field.cutouts:
        return Motif.of_object(run.mesh)
    return Motif.of_scene(run.mesh, [view.camera for view in run.field.views], arrangement)


def is_of_one_object(run: Run) -> bool:
    """Whether the mesh is an object alone, since the photographs are cut-outs or have a black surround."""
    if run.field.cutouts:
        return True
    views = run.fitted_views
    sample = views[:: -(-len(views) // SAMPLED_VIEWS)]
    return Surround.of(thread_map(lambda view: PosedImage.of(view).within(SAMPLED_PIXELS), sample), False).is_empty


def is_in_metres(field: LightField) -> bool:
    """Whether that is certain, as it is for the poses that come with a depth sensor."""
    return field.format in LAYOUTS_IN_METRES or any(view.sensor_depth for view in field.views)
