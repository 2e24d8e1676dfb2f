"""Finds a zoom among pictures that were given one lens. Only COLMAP's own process imports this.

A model with one focal length explains a zoom as a step forward, and its errors hardly show that. So each picture's
focal length is set free, and those that differ by more than their noise get lenses of their own.
"""

from collections.abc import Mapping
from contextlib import closing
from itertools import chain, pairwise
from pathlib import Path

import numpy as np
import pycolmap

LEAST_ZOOM = 1.05  # focusing and a rolling shutter change the apparent focal length by less
_SUDDEN = 4  # pictures; over a whole walk, free focal lengths drift by more than that, but not over so few
# A focal length's standard deviation is found with the points held fixed, which understates it.
_NOISE_FACTOR = 2.0
_LEAST_NOISE = 0.002  # of the focal length; finer steps of a zoom move no pixel that matters
_CHANGE_COST = 12.0  # in squared standard deviations, that a change of lens must explain
_LEAST_GAIN, _GAIN_NOISE = 0.1, 5.0  # of the median squared error; and, over √observations, what chance may add
_LEAST_ERROR = (
    0.05  # pixels; what a model gains below this is the pixel grid's doing, as in a pan across a flat picture
)
_FEWEST_OBSERVATIONS = 30  # fewer say nothing sure of a focal length
_ITERATIONS, _TOLERANCE = 50, 1e-5  # of bundle adjustment, and the share of the cost that ends it
_SAMPLED_OBSERVATIONS = 300  # of each picture, at least, in the first look for a zoom

Zoomed = tuple[pycolmap.Reconstruction, float]
"""A model with a lens for each setting of the zoom, and its longest focal length over its shortest."""


def with_zoom(model: pycolmap.Reconstruction, lenses: Mapping[int, int]) -> Zoomed | None:
    """The model with its zoom, or None if it has none.

    Args:
        lenses: By image id, the id of the camera that its size and EXIF data suggest.
    """
    # Most captures have no zoom, which a sample of the points shows in a fraction of the time.
    stride = model.compute_num_observations() // (_SAMPLED_OBSERVATIONS * model.num_reg_images())
    return None if stride > 1 and not _with_zoom(model, lenses, stride) else _with_zoom(model, lenses, 1)


def _with_zoom(model: pycolmap.Reconstruction, lenses: Mapping[int, int], stride: int) -> Zoomed | None:
    order = sorted(model.reg_image_ids(), key=lambda number: model.images[number].name)
    free = _adjusted(model, [[number] for number in order], stride)
    shared = [
        [number for number in order if lenses[number] == lens] for lens in sorted({lenses[number] for number in order})
    ]
    settings = []
    for members in shared:
        focals = np.array([_focal(free, number) for number in members])
        noise = np.array([_focal_noise(free, number) for number in members])
        settings.append([members[stretch] for stretch in settings_of_zoom(focals, noise)])
    if all(len(stretches) == 1 for stretches in settings):
        return None
    # Mismatches and drift move a free focal length too. Unlike a zoom, they leave the errors much as they were.
    before, mended = _adjusted(model, shared, stride), _adjusted(free, list(chain(*settings)))
    zoom = 1.0
    for members in shared:
        focals = np.array([_focal(mended, number) for number in members])
        # No picture is judged alone: before a flat wall, a free lens passes its errors on to the neighbours.
        near = np.lib.stride_tricks.sliding_window_view(focals, min(_SUDDEN, len(focals)))
        jumps = np.flatnonzero(near.max(axis=1) >= LEAST_ZOOM * near.min(axis=1))
        judged = [members, *(members[start : start + _SUDDEN] for start in jumps)]
        if any(_fits_better(mended, before, some) for some in judged):
            zoom = max(zoom, float(focals.max() / focals.min()))
    return (mended, zoom) if zoom >= LEAST_ZOOM else None


def settings_of_zoom(focals: np.ndarray, noise: np.ndarray) -> list[slice]:
    """The stretches of a sequence over which the focal length is constant, given its relative `noise` in each picture.

    They are the least-squares fit with a price on each change (optimal partitioning, Jackson et al. 2005).
    """
    logs, weights = np.log(np.abs(focals) / np.abs(focals[0])), np.hypot(noise, _LEAST_NOISE) ** -2.0
    mass, first, second = (np.concatenate([[0], np.cumsum(weights * logs**power)]) for power in range(3))
    best, starts = np.zeros(len(logs) + 1), np.zeros(len(logs) + 1, int)
    for stop in range(1, len(logs) + 1):
        misfit = second[stop] - second[:stop] - (first[stop] - first[:stop]) ** 2 / (mass[stop] - mass[:stop])
        starts[stop] = np.argmin(best[:stop] + misfit)
        best[stop] = best[starts[stop]] + misfit[starts[stop]] + _CHANGE_COST
    cuts = [len(logs)]
    while cuts[0]:
        cuts.insert(0, int(starts[cuts[0]]))
    # Only what is beyond doubt counts towards the range.
    means, doubt = np.diff(first[cuts]) / np.diff(mass[cuts]), np.sqrt(_CHANGE_COST / np.diff(mass[cuts]))
    if (means - doubt).max() - (means + doubt).min() < np.log(LEAST_ZOOM):
        return [slice(0, len(logs))]
    return [slice(*ends) for ends in pairwise(cuts)]


def _focal(model: pycolmap.Reconstruction, number: int) -> float:
    return model.cameras[model.images[number].camera_id].mean_focal_length()


def _observed(model: pycolmap.Reconstruction, number: int) -> tuple[np.ndarray, np.ndarray]:
    """The points [N, 3] that an image sees, in its own frame, and their squared errors [N] in pixels, from a floor."""
    image = model.images[number]
    seen = image.get_observation_points2D()
    if not seen:
        return np.empty((0, 3)), np.empty(0)
    points = image.cam_from_world() * np.array([model.points3D[each.point3D_id].xyz for each in seen])
    pixels = np.asarray(model.cameras[image.camera_id].img_from_cam(points))
    return points, np.sum((pixels - [each.xy for each in seen]) ** 2, axis=1) + _LEAST_ERROR**2


def _fits_better(model: pycolmap.Reconstruction, other: pycolmap.Reconstruction, numbers: list[int]) -> bool:
    """Whether these images have smaller errors in `model`, by more than chance."""
    ours, theirs = (np.concatenate([_observed(each, number)[1] for number in numbers]) for each in (model, other))
    if min(len(ours), len(theirs)) < _FEWEST_OBSERVATIONS:
        return False
    return bool(np.median(ours) < (1 - _LEAST_GAIN - _GAIN_NOISE / np.sqrt(len(ours))) * np.median(theirs))


def _focal_noise(model: pycolmap.Reconstruction, number: int) -> float:
    """The relative standard deviation of an image's focal length, with its pose free, and at most 1."""
    points, errors = _observed(model, number)
    if len(points) < _FEWEST_OBSERVATIONS or not np.isfinite(errors).all():
        return 1.0
    x, y, near = points[:, 0] / points[:, 2], points[:, 1] / points[:, 2], np.median(points[:, 2]) / points[:, 2]
    # How the projections move with the three translations and rotations, and what of a zoom those cannot mimic.
    along_x = np.column_stack([near, 0 * x, -x * near, -x * y, 1 + x * x, -y])
    along_y = np.column_stack([0 * x, near, -y * near, -1 - y * y, x * y, x])
    pose, zoom = np.concatenate([along_x, along_y]), np.concatenate([x, y])
    rest = zoom - pose @ np.linalg.lstsq(pose, zoom)[0]
    pixels = np.sqrt(errors.mean() / 2 / (rest @ rest))
    return float(np.fmin(1, _NOISE_FACTOR * pixels / abs(_focal(model, number))))


def _adjusted(model: pycolmap.Reconstruction, groups: list[list[int]], stride: int = 1) -> pycolmap.Reconstruction:
    """A copy with every `stride`th point, in which each group of images shares a camera, after bundle adjustment."""
    copy = pycolmap.Reconstruction()
    for lens, group in enumerate(groups, 1):
        images = [model.images[number] for number in group]
        cameras = [model.cameras[image.camera_id] for image in images]
        parameters = np.median([camera.params for camera in cameras], axis=0)
        copy.add_camera_with_trivial_rig(
            pycolmap.Camera(cameras[0].todict() | {"camera_id": lens, "params": parameters})
        )
        for image in images:
            features = np.array([point.xy for point in image.points2D]).reshape(-1, 2)
            twin = pycolmap.Image(name=image.name, keypoints=features, camera_id=lens, image_id=image.image_id)
            copy.add_image_with_trivial_frame(twin, image.cam_from_world())
    for key in sorted(model.point3D_ids())[::stride]:
        point = model.points3D[key]
        copy.add_point3D(point.xyz, point.track, point.color)
    options = pycolmap.BundleAdjustmentOptions(print_summary=False)
    options.ceres.loss_function_type = pycolmap.LossFunctionType.SOFT_L1
    solver = options.ceres.solver_options
    solver.num_threads, solver.max_num_iterations, solver.function_tolerance = 1, _ITERATIONS, _TOLERANCE
    pycolmap.bundle_adjustment(copy, options)
    copy.update_point_3d_errors()
    return copy


def copy_with_own_lenses(database: Path, target: Path) -> None:
    """Writes the features' places and their verified matches into a database in which no images share a camera."""
    with closing(pycolmap.Database.open(database)) as stored, closing(pycolmap.Database.open(target)) as copy:
        for image in stored.read_all_images():
            number = image.image_id
            camera = pycolmap.Camera(stored.read_camera(image.camera_id).todict() | {"camera_id": number})
            twin = pycolmap.Image(name=image.name, camera_id=number, image_id=number)
            rig, frame = pycolmap.Rig(rig_id=number), pycolmap.Frame(frame_id=number, rig_id=number)
            rig.add_ref_sensor(camera.sensor_id)
            frame.add_data_id(twin.data_id)
            copy.write_camera(camera, True)
            copy.write_rig(rig, True)
            copy.write_image(twin, True)
            copy.write_frame(frame, True)
            copy.write_keypoints(number, stored.read_keypoints(number))
        for pair, geometry in zip(*stored.read_two_view_geometries(), strict=True):
            copy.write_two_view_geometry(*pycolmap.pair_id_to_image_pair(pair), geometry)
