"""A page with the model so far, for someone who waits for a run."""

import logging
import math
import time

from lfopt.lumigraph import Blend
from lfopt.proxy import Progress
from lfopt.runs.folder import PREVIEW, OutputFolder
from lfopt.scene import LightField, Mesh, View
from lfopt.stereo.posed_image import PosedImage
from lfopt.stereo.view_selection import farthest_views
from lfopt.threads import thread_map
from lfopt.timing import compiling_seconds, is_first_run

log = logging.getLogger(__name__)

PHOTOGRAPHS, PIXELS = 16, 100_000  # the most on the page, and the most pixels of each
PAGE_BYTES, BLENDED = 8_000_000, 4
SHORTEST_WAIT = 5.0  # seconds; a run that has less left would be over before anyone had opened the page
SHORTEST_QUICK_WAIT = 15.0  # the same for a quick run, whose result is a preview itself
SHORTEST_INTERVAL = 15.0  # seconds between pages
TIME_SHARE = 0.01  # the most of a run's time that the pages after the first may take


class Preview:
    """Keeps the page in the run's folder up to date."""

    def __init__(self, folder: OutputFolder, title: str, effort: str | None) -> None:
        self._folder, self._title, self._due = folder, title, 0.0
        self._shortest_wait = SHORTEST_QUICK_WAIT if effort == "quick" else SHORTEST_WAIT
        self._compiled_before = compiling_seconds()
        self._views: list[View] = []

    def note(self, progress: Progress) -> None:
        """Writes the page, if there is a model and it is time to."""
        began = time.monotonic()
        if progress.preview is None or progress.field is None or began < self._due:
            return
        is_short = progress.seconds_left is not None and progress.seconds_left < self._shortest_wait
        if is_short and not is_first_run(self._compiled_before):
            return
        try:
            if mesh := progress.preview():
                self._write(mesh, progress.field)
        except Exception as error:  # the run matters more
            log.warning("There is no preview, since making it failed: %r.", error)
            self._due = math.inf
            return
        self._due = time.monotonic() + max(SHORTEST_INTERVAL, (time.monotonic() - began) / TIME_SHARE)

    def _write(self, mesh: Mesh, field: LightField) -> None:
        from lfopt.report.templates import fill
        from lfopt.report.viewer import ViewerScene, make_viewer

        is_first, self._views = not self._views, self._views or _small_views(field)
        first = self._views[0]
        scene = ViewerScene(self._views, (), first.name, {"after": mesh}, Blend(BLENDED, fill=False))
        viewer = make_viewer(scene, first.name, PAGE_BYTES)
        page = fill("preview.html", title=self._title, viewer=viewer, camera=first.camera)
        self._folder.write_preview(page.encode())
        if is_first:
            log.info("A first rough model is ready: %s", (self._folder.path / PREVIEW).resolve().as_uri())


def _small_views(field: LightField) -> list[View]:
    """Small copies of views that lie far apart, the most central first."""

    def small(index: int) -> View:
        image = PosedImage.of(field.views[index]).within(PIXELS)
        return View(field.views[index].name, image.camera, lambda: image.rgba)

    central = field.views.index(field.central_view())
    return thread_map(small, farthest_views([view.camera for view in field.views], [central], PHOTOGRAPHS))
