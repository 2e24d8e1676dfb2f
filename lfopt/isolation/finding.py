"""From a whole scene to its subject's masks: a quick surface of everything, the subject in that, and its outlines."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lfopt.errors import InputError
from lfopt.formats.close_ups import close_up
from lfopt.formats.photo import PhotoReader
from lfopt.formats.shown_pixels import named_view, view_pixel
from lfopt.formats.text import some_of
from lfopt.isolation import focus
from lfopt.isolation.cut import Cut, Mask, close_up_pixels
from lfopt.isolation.hints import Box, Pick
from lfopt.isolation.masking import MASK_PIXELS, SAMPLE_PIXELS, Masker
from lfopt.isolation.sightings import Sightings
from lfopt.isolation.subject import Subject
from lfopt.meshing.lines_of_sight import CutOptions
from lfopt.meshing.surface import SurfaceOptions
from lfopt.progress import FINDING, OUTLINING, Announce
from lfopt.proxy.inputs import CaptureImages, Inputs
from lfopt.proxy.options import StageOptions
from lfopt.proxy.start import CaptureStart
from lfopt.scene import LightField, Mesh, View, nearest_cameras
from lfopt.scene.plane import Plane
from lfopt.stereo.options import StereoOptions
from lfopt.stereo.posed_image import PosedImage
from lfopt.stereo.view_selection import farthest_views
from lfopt.threads import thread_map

log = logging.getLogger(__name__)

SCOUTING_VIEWS, SCOUTING_PIXELS = 36, 110_000  # the most views of the quick surface, and the pixels of each
SCOUTING_POINTS, SCOUTING_VERTICES = 30_000, 20_000
SCOUTING_CHECKS, SCOUTING_LINES = 8, 250_000  # maps that check each of its depth maps, and its lines of sight
NEAR_A_PICK = 12  # of those views, which stand nearest to the one that the user points in
# A fitted view is left out if so much more of the subject than usual is hidden, or looks wrong. A tighter bound drops
# the few views that see through a false web. A held-out view stays, or the score would be of the easy ones.
UNUSUAL_MISFIT = 0.2
FEWEST_VIEWS = 3  # that must show it


@dataclass(frozen=True, eq=False)
class Finding:
    """The `cut`; and where a quick surface was made, the subject's `rough` part of it and any `support`."""

    cut: Cut
    rough: Mesh | None = None
    support: Plane | None = None


def find_cut(
    scene: LightField, inputs: Inputs, hint: Pick | Box | Mapping[str, Mask] | None, finer: bool, announce: Announce
) -> Finding:
    """Masks all views of the `scene`. Only the fitted ones, which `inputs` has, decide what the subject is."""
    if hint is None and scene.cutouts:
        return Finding(_checked(Cut(scene, _own_masks(scene.views), finer), inputs))
    fitted = {view.name for view in inputs.field.views}
    if isinstance(hint, Mapping):
        given = _checked(Cut(scene, hint, finer, given=True), inputs)
        shown = given.cut_outs().views if scene.cutouts else [view for view in scene.views if view.name in hint]
        inputs = replace(inputs, field=replace(inputs.field, views=[view for view in shown if view.name in fitted]))
    picked = _picked_view(scene, hint) if isinstance(hint, Pick) else None
    views = _scouting_views(inputs.field.views, picked[0] if picked else None)
    seen = Sightings.of(inputs.given or _quick_surface(inputs, views, announce), [view.camera for view in views])
    if isinstance(hint, Mapping):
        subject = focus.in_masks(seen, [hint[view.name].whole(view.camera) > 0.5 for view in views])
        rough = seen.mesh.with_faces(subject.faces) if subject else None
        return Finding(given, rough, subject.support if subject else None)

    subject = _subject(seen, hint, picked, inputs.reference)
    rough, others = seen.mesh.with_faces(subject.faces), ~subject.faces
    announce(OUTLINING, 0, 0)
    masker = Masker(rough, seen.mesh.with_faces(others) if others.any() else None)
    windows = {view.name: window for view in scene.views if (window := masker.window(view.camera))}

    def picture(view: View, pixels: int) -> PosedImage:
        return PosedImage.of(close_up(view, windows[view.name], min(pixels, close_up_pixels(scene, finer))))

    sample = thread_map(lambda view: picture(view, SAMPLE_PIXELS), [view for view in views if view.name in windows])
    masker = masker.taught(sample, subject.support)
    in_sight = [view for view in scene.views if view.name in windows]
    found = dict(zip(windows, thread_map(lambda view: masker.mask(picture(view, MASK_PIXELS)), in_sight), strict=True))
    usual = np.median([found[view.name][1] for view in views if view.name in found])
    masks = {
        name: Mask(windows[name], mask)
        for name, (mask, misfit) in found.items()
        if mask.any() and (name not in fitted or misfit < usual + UNUSUAL_MISFIT)
    }
    if left_out := [view.name for view in scene.views if view.name not in masks]:
        log.info("Left out the views that do not show the object clearly where it stands: %s.", some_of(left_out))
    return Finding(_checked(Cut(scene, masks, finer), inputs), rough, subject.support)


def _own_masks(views: Sequence[View]) -> dict[str, Mask]:
    def mask_of(view: View) -> Mask | None:
        shown = view.rgba()[..., 3] > 0
        return Mask.of(shown, view.camera) if shown.any() else None

    return {view.name: mask for view, mask in zip(views, thread_map(mask_of, views), strict=True) if mask}


def _checked(cut: Cut, inputs: Inputs) -> Cut:
    count = sum(view.name in cut.masks for view in inputs.field.views)
    if count < FEWEST_VIEWS:
        raise InputError(
            f"Only {count} of the fitted views show the object, and a solid needs {FEWEST_VIEWS} or more. "
            "Photograph it from more sides, or leave out `isolate=...`."
        )
    return cut


def _picked_view(scene: LightField, pick: Pick) -> tuple[View, np.ndarray]:
    """The view, and the pixel [1, 2] or the corners [2, 2] on its camera."""
    view = named_view(scene, pick.view)
    return view, np.sort([view_pixel(view, x, y) for x, y in np.reshape(pick.numbers, (-1, 2))], axis=0)


def _scouting_views(views: Sequence[View], picked: View | None) -> list[View]:
    cameras = [view.camera for view in views]
    first = nearest_cameras(picked.camera, cameras, NEAR_A_PICK) if picked else [0]
    return [views[index] for index in sorted(farthest_views(cameras, first, SCOUTING_VIEWS))]


def _quick_surface(inputs: Inputs, views: Sequence[View], announce: Announce) -> Mesh:
    stereo = StereoOptions(image_pixels=SCOUTING_PIXELS * len(views), checks=SCOUTING_CHECKS)
    options = StageOptions(stereo=stereo, surface=SurfaceOptions(SCOUTING_POINTS, cut=CutOptions(SCOUTING_LINES)))
    settings = replace(inputs.settings, target=None, refine_cameras=False)
    scouting = Inputs.of(replace(inputs.field, views=views), settings, inputs.backend, None, options)
    scouting = replace(scouting, offer_preview=inputs.offer_preview)
    start = CaptureStart(scouting, CaptureImages(scouting), SCOUTING_VERTICES, None, np.zeros((0, 3)))
    depth_maps = start.depth_maps(lambda _, done, total: announce(FINDING, done, total))
    return start.surface(depth_maps, lambda *_: announce(FINDING, 100, 100)).mesh


def _subject(seen: Sightings, hint: Pick | Box | None, picked: tuple[View, np.ndarray] | None, shown: View) -> Subject:
    """Or an error that names the other ways, with the view `shown` as an example."""
    view = picked[0] if picked else shown
    pixel, rectangle = f"`isolate='{view.name}:X,Y'`", f"`isolate='{view.name}:X0,Y0,X1,Y1'`"
    file = f" in {view.read.photo.path}" if isinstance(view.read, PhotoReader) else ""
    if isinstance(hint, Box):
        subject = focus.in_box(seen, hint.corners)
        fault = "The box holds nothing of the scene but its floor, if that. Give it in the frame of a run's mesh.ply."
    elif picked is None:
        subject = focus.aimed_at(seen)
        fault = (
            "The cameras do not go round, or look at, one object that stands free. Say which is meant by a pixel of "
            f"it{file}, as {pixel}; by a rectangle round it, as {rectangle}; or by a box in the data set's frame, as "
            "`isolate='X0,Y0,Z0,X1,Y1,Z1'`. For the whole scene, leave out `isolate=...`."
        )
    elif len(picked[1]) == 1:
        subject = focus.at_pixel(seen, view.camera, picked[1][0])
        fault = (
            f"That pixel of {view.name} shows no object that stands free: it is of the floor, a wall or the sky, or of "
            f"something that touches others. Pick another{file}, or draw a rectangle round the object, as {rectangle}."
        )
    else:
        subject = focus.in_rectangle(seen, view.camera, picked[1])
        fault = f"The middle of that rectangle of {view.name} shows no object. Draw it closely round one{file}."
    if subject is None:
        raise InputError(fault)
    return subject
