"""What models and movies need to know of a run: its vertical, whether it is of one object, and its units."""

from dataclasses import replace

import numpy as np

from lfopt.api.result import Result
from lfopt.api.saved_run import SavedRun
from lfopt.export.arrangement import Arrangement, find_arrangement
from lfopt.export.framing import Motif
from lfopt.export.placement import Base
from lfopt.proxy.inputs import SAMPLED_PIXELS, SAMPLED_VIEWS
from lfopt.scene import LightField
from lfopt.stereo.posed_image import PosedImage
from lfopt.stereo.surround import Surround
from lfopt.threads import thread_map

LAYOUTS_IN_METRES = ("polycam", "record3d")

Run = Result | SavedRun


def reference_of(run: Run) -> str:
    return run.fit.reference if isinstance(run, Result) else run.reference


def base_of(run: Run) -> Base | None:
    """The plane that the subject of an isolated run stands on; `None` for any other run."""
    if isinstance(run, Result):
        subject = getattr(run.fit, "subject", None)
        return subject and Base(np.array(subject.up), subject.level)
    subject = run.metrics.get("subject")
    return subject and Base(np.array(subject["up"]), subject["level"])


def arrangement_of(run: Run) -> Arrangement:
    """That of the run's cameras. A base tells the vertical better than they do."""
    cameras = [view.camera for view in run.field.views]
    arrangement, base = find_arrangement(cameras, run.field.view(reference_of(run)).camera, run.mesh), base_of(run)
    return replace(arrangement, up=base.up) if base else arrangement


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
