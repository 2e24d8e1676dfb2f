"""Mends intrinsics that describe a cropped, padded or resized copy of the pictures.

The signs are a calibration of another shape, and a principal point far from the middle. Neither says what was done to
the copy, so each likely framing is tried, and the pictures decide.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from lfopt.formats.assembly import OFF_CENTRE, STRETCHED
from lfopt.formats.photo import PhotoReader, readers_of, reduced_camera, same_shape
from lfopt.scene import Camera, LightField, View
from lfopt.scene.camera import turned_camera
from lfopt.stereo.survey.misfit import misfit
from lfopt.stereo.survey.pose_check import HOPELESS, agreement
from lfopt.stereo.survey.probes import SOURCES, run_probes
from lfopt.stereo.survey.surveying import THUMBNAIL_BLUR, THUMBNAIL_SIDE
from lfopt.stereo.survey.thumbnails import Thumbnails

PROBES = 3, 100  # views, and patches of each, on which a framing is tried
CLEARLY_BETTER = 1.3  # the factor by which its quality must lead; the choice of patches alone moves it by a tenth
# As shares of the way from the middle to the rim. A lens puts the principal point within a few hundredths.
OFF_ON_BOTH_AXES, OFF_ON_ONE_AXIS = 0.12, 0.25
_SAME_FACTOR = 0.06  # relative; a factor that the principal point gives is this uncertain
_USUAL_FACTORS = np.array([4 / 3, 1.5, 2, 3, 4, 6, 8, 16])  # by which pictures are resized
_SQUARE = 0.03  # relative; the focal lengths of square pixels differ by less
_LEAST_ERROR = 0.05  # pixels; what matching can resolve

Framing = Callable[[Camera, Camera], np.ndarray]
"""From the calibration, and from that stretched over the file's pixels, to the matrix K of those pixels."""


def reframed(field: LightField, ignore: Collection[str] = ()) -> LightField:
    """`field` with the intrinsics that its pictures agree on. The views in `ignore` get them too, but have no say."""
    as_released = any(reader.as_released for reader in readers_of(field).values())
    if as_released or field.grid is not None or field.grid_steps or field.format == "synthetic":
        return field
    if reshaped := [view for view in field.views if not same_shape(_cameras(view)[0], *_size(view))]:
        return _with_shape_mended(field, reshaped, ignore)
    cameras = [_cameras(view)[1] for view in field.views if view.name not in ignore]
    factors = np.median([2 * camera.K[:2, 2] / (camera.width, camera.height) for camera in cameras], axis=0)
    is_scaled = (factors - 1).prod() > 0 and np.abs(factors - 1).min() > OFF_ON_BOTH_AXES
    if is_scaled or np.abs(factors - 1).max() > OFF_ON_ONE_AXIS:
        return _with_size_mended(field, factors, ignore)
    return field


def _with_shape_mended(field: LightField, views: Sequence[View], ignore: Collection[str]) -> LightField:
    framings: dict[str, Framing] = {
        "a copy that was cropped about its middle": partial(_about_the_middle, min),
        "a copy that was padded, or the whole of which they are the middle": partial(_about_the_middle, max),
        "a copy of another extent about the same middle": partial(_about_the_middle, lambda _: 1.0),
    }
    given, best, quality, mended = _best_framing(field, views, framings, ignore)
    # Pixels are nearly always square, which decides where the cameras' motion cannot.
    before, after = (abs(np.log(camera.K[0, 0] / camera.K[1, 1])) for camera in _cameras(views[0]))
    if quality <= given * (1 / CLEARLY_BETTER if before < _SQUARE < after else CLEARLY_BETTER):
        return field
    calibration, (width, height) = _cameras(views[0])[0], _size(views[0])
    note = (
        f"{len(views)} pictures have another shape than their calibration: {width} × {height} for "
        f"{calibration.width} × {calibration.height}. They agree best if it describes {best}, so it is taken so."
    )
    return replace(mended, warnings=(*(text for text in field.warnings if not text.startswith(STRETCHED)), note))


def _with_size_mended(field: LightField, factors: np.ndarray, ignore: Collection[str]) -> LightField:
    """`factors` [2] are the principal point over the middle of the picture."""
    framings: dict[str, Framing] = {}
    if factors.min() > 0:
        across, down = _usual(factors)
        size = f"{across:.3g}" if across == down else f"{across:.3g} × {down:.3g}"
        framings[f"pictures of {size} times their size"] = lambda _, c: np.diag([1 / across, 1 / down, 1]) @ c.K
        if np.abs(factors - 1).min() > OFF_ON_BOTH_AXES and across != down:
            framings["a resized copy that was cropped about its middle"] = partial(_of_implied_size, min, factors)
            framings["a resized copy that was padded"] = partial(_of_implied_size, max, factors)
    framings["a copy of another extent about the same middle"] = partial(_shifted, 1 - factors)
    given, best, quality, mended = _best_framing(field, field.views, framings, ignore)
    warnings = tuple(text for text in field.warnings if not text.startswith(OFF_CENTRE))
    if quality > CLEARLY_BETTER * given:
        note = f"{OFF_CENTRE}, and the views agree better if K describes {best}, so it is taken so."
        return replace(mended, warnings=(*warnings, note))
    if given > CLEARLY_BETTER * quality or np.ptp(factors) > _SAME_FACTOR * factors.max():
        return field
    note = f"{OFF_CENTRE}, as if K described {best}. The views do not tell, so it is kept. If so, scale K to match."
    return replace(field, warnings=(*warnings, note))


def _usual(factors: np.ndarray) -> np.ndarray:
    """One factor for both axes if they are alike, and a round one if that is near."""
    if np.ptp(factors) > 2 * _SAME_FACTOR * factors.max():
        return factors
    usual, mean = np.concatenate([_USUAL_FACTORS, 1 / _USUAL_FACTORS]), factors.mean()
    nearest = usual[np.abs(usual / mean - 1).argmin()]
    return np.full(2, nearest if abs(nearest / mean - 1) < _SAME_FACTOR else mean)


def _about_the_middle(choose: Callable[[np.ndarray], float], calibration: Camera, stretched: Camera) -> np.ndarray:
    """Scaled alike on both axes, by what `choose` makes of the two factors of the stretch."""
    theirs, ours = np.array([(each.width, each.height) for each in (calibration, stretched)])
    scale = choose(ours / theirs)
    x, y = (ours - scale * theirs) / 2
    return np.array([[scale, 0, x], [0, scale, y], [0, 0, 1]]) @ calibration.K


def _of_implied_size(
    choose: Callable[[np.ndarray], float], factors: np.ndarray, _: Camera, camera: Camera
) -> np.ndarray:
    """For a calibration whose size only its principal point tells."""
    width, height = np.ceil(factors * (camera.width, camera.height) - 0.5).clip(1).tolist()
    return _about_the_middle(choose, replace(camera, width=width, height=height), camera)


def _shifted(shares: np.ndarray, _: Camera, camera: Camera) -> np.ndarray:
    x, y = shares * (camera.width, camera.height) / 2
    return np.array([[1, 0, x], [0, 1, y], [0, 0, 1]]) @ camera.K


def _best_framing(
    field: LightField, views: Sequence[View], framings: Mapping[str, Framing], ignore: Collection[str]
) -> tuple[float, str, float, LightField]:
    """The quality of the field as it is; and the best framing of `views`, with its quality and its field."""
    judged = {view.name for view in views if view.name not in ignore}
    if len(judged) <= SOURCES:
        judged = {view.name for view in field.views if view.name not in ignore}
    changed = set(views)
    fields = {
        name: replace(field, views=[_framed(view, framing) if view in changed else view for view in field.views])
        for name, framing in framings.items()
    }
    qualities = {name: _quality(each, judged) for name, each in fields.items()}
    # An earlier framing is likelier, and gives way only to a clear lead.
    best = next(name for name, quality in qualities.items() if CLEARLY_BETTER * quality >= max(qualities.values()))
    return _quality(field, judged), best, qualities[best], fields[best]


def _quality(field: LightField, names: Collection[str]) -> float:
    """The share of patches that match, over their reprojection error. 0 if hardly any do."""
    inverse_depth = sum(1 / depth for depth in field.depth_range) / 2 if field.depth_range else None
    views = [view for view in field.views if view.name in names]
    probes = run_probes(views, Thumbnails(THUMBNAIL_SIDE, THUMBNAIL_BLUR, field.cutouts), *PROBES, inverse_depth)
    share, errors = agreement([probe.matches for probe in probes]), misfit(probes)
    return share / max(errors.given, _LEAST_ERROR) if errors and share > HOPELESS else 0.0


def _size(view: View) -> tuple[int, int]:
    return view.read.size if isinstance(view.read, PhotoReader) else (view.camera.width, view.camera.height)


def _cameras(view: View) -> tuple[Camera, Camera]:
    """The calibration, and that stretched over the file's pixels."""
    if not isinstance(view.read, PhotoReader):
        return view.camera, view.camera
    return view.read.photo.camera, view.read.photo.camera.resized(*view.read.size)


def _framed(view: View, framing: Framing) -> View:
    calibration, stretched = _cameras(view)
    camera, reader = replace(stretched, K=framing(calibration, stretched)), view.read
    if not isinstance(reader, PhotoReader):
        return replace(view, camera=camera)
    circle = reader.photo.image_circle and reader.photo.image_circle * camera.focal / calibration.focal
    photo = replace(reader.photo, camera=camera, image_circle=circle)
    reader = replace(reader, photo=photo, camera=reduced_camera(camera, reader.factor))
    return replace(view, camera=turned_camera(reader.camera, reader.turns), read=reader)
