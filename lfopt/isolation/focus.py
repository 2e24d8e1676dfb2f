"""Turns where the cameras look, or what the user points at, into the subject in a rough mesh."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lfopt.isolation.sightings import Sightings
from lfopt.isolation.subject import Focus, Subject, find_subject
from lfopt.lumigraph import rasterize
from lfopt.scene import Camera
from lfopt.scene.camera import project_inside
from lfopt.stereo.posed_image import resampled

AIM = 0.2  # of a picture's sides; the standard deviation of the attention round its middle
IN_SIGHT = 0.3  # of the views, in whose pictures each part of a subject must lie
LEAST_ATTENTION = 0.05  # the share that a subject must get, if the cameras alone tell it; in a room nothing gets 0.03
MOST_ATTACHED = 0.25  # of its outline; a wall, or a thing in a heap, has more
MOST_SPANNED = 0.6  # of the pictures, which it may cross from side to side; a room's walls cross all
SEED, REACH = 0.01, 0.15  # of the distance: round a picked point, what is surely meant, and what probably is
IN_MASKS = 0.7  # of the views that have a face in sight, in whose masks it must lie


def aimed_at(seen: Sightings) -> Subject | None:
    """What the cameras go round or look at, if that is one thing that stands free."""
    offsets = (camera.pixel_centres() / (camera.width, camera.height) - 0.5 for camera in seen.cameras)
    weights = [np.exp(-(each**2).sum(-1) / (2 * AIM**2)) for each in offsets]
    attention = seen.summed(weights)
    subject = find_subject(seen, Focus(attention, _in_sight(seen)))
    if subject is None or subject.attention <= LEAST_ATTENTION or subject.attachment >= MOST_ATTACHED:
        return None
    # What lies further from the middle than the average pixel, such as an arch, only frames what is looked at.
    is_central = attention[subject.faces].sum() > weights[0].mean() * seen.pixels[subject.faces].sum()
    return subject if is_central and seen.spanned(subject.faces) < MOST_SPANNED else None


def at_pixel(seen: Sightings, camera: Camera, pixel: np.ndarray) -> Subject | None:
    """What `camera` shows at a `pixel` [2], if that stands free."""
    point = _point_in(seen, camera, np.array([pixel - 1, pixel + 1]))
    if point is None:
        return None
    seen, gaps = _showing(seen, point), np.linalg.norm(seen.middles - point, axis=1)
    distance = np.linalg.norm(point - camera.centre)
    attention = seen.pixels / (1 + (gaps / (REACH * distance)) ** 2)
    subject = find_subject(seen, Focus(attention, _in_sight(seen), seed=gaps <= gaps.min() + SEED * distance))
    return subject if subject and subject.attachment < MOST_ATTACHED else None


def in_rectangle(seen: Sightings, camera: Camera, corners: np.ndarray) -> Subject | None:
    """What fills the middle of a rectangle between two `corners` [2, 2], cut off at its sides and about as deep."""
    middle, sides = corners.mean(0), corners[1] - corners[0]
    point = _point_in(seen, camera, np.array([middle - sides / 4, middle + sides / 4]))
    if point is None:
        return None
    (pixels, depths), depth = camera.project(seen.middles), camera.project(point)[1]
    offsets, reach = np.abs(pixels - middle) / sides, sides.max() * depth / camera.focal
    allowed = (offsets < 0.5).all(1) & (np.abs(depths - depth) < reach) & (depths > 0)
    seen = _showing(seen, point)
    return find_subject(seen, Focus(seen.pixels * np.where(allowed, 1.05 - 2 * offsets.max(1), 0), allowed))


def in_box(seen: Sightings, corners: np.ndarray) -> Subject | None:
    """All that lies between two `corners` [2, 3], but for a floor."""
    allowed = ((seen.middles >= corners[0]) & (seen.middles <= corners[1])).all(1)
    return find_subject(seen, Focus(seen.pixels * allowed, allowed, takes_all=True))


def in_masks(seen: Sightings, masks: Sequence[np.ndarray]) -> Subject | None:
    """What the `masks` show, of which each spans a camera's picture."""
    masks = [_sampled(mask, camera) for mask, camera in zip(masks, seen.cameras, strict=True)]
    within, in_sight = np.zeros((2, len(seen.middles)))
    for camera, mask in zip(seen.cameras, masks, strict=True):
        inside, places, _ = project_inside(camera, seen.middles)
        in_sight[inside] += 1
        within[inside] += mask[places[:, 1], places[:, 0]]
    return find_subject(seen, Focus(seen.summed(masks), within > IN_MASKS * in_sight, takes_all=True))


def _sampled(mask: np.ndarray, camera: Camera) -> np.ndarray:
    return resampled(mask, camera.resized(*mask.shape[::-1]), camera)


def _in_sight(seen: Sightings) -> np.ndarray:
    return np.mean([camera.sees(seen.middles) for camera in seen.cameras], axis=0) > IN_SIGHT


def _point_in(seen: Sightings, camera: Camera, corners: np.ndarray) -> np.ndarray | None:
    """A point of the nearer surface that `camera` shows between two `corners` [2, 2]."""
    part = camera.cropped(camera.window_round(corners))
    inverse_depth = rasterize(seen.mesh, part).inverse_depth
    if not inverse_depth.any():
        return None
    typical = np.quantile(inverse_depth[inverse_depth > 0], 0.7, method="nearest")
    return part.unproject(part.pixel_centres()[inverse_depth == typical][0], 1 / float(typical))


def _showing(seen: Sightings, point: np.ndarray) -> Sightings:
    """Only the views that have the point in sight, and not far behind something else."""

    def shows(view: int) -> bool:
        _, places, depths = project_inside(seen.cameras[view], point[None])
        return bool(len(depths)) and seen.rasters[view].inverse_depth[*places[0, ::-1]] * depths[0] < 1 + 2 * REACH

    views = list(filter(shows, range(len(seen.cameras)))) or list(range(len(seen.cameras)))
    return replace(seen, cameras=[seen.cameras[view] for view in views], rasters=[seen.rasters[view] for view in views])
