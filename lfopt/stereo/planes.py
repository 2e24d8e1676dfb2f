"""Finds the large planes of a scene in the measured pixels of all views together, by sequential RANSAC."""

import numpy as np
from scipy import ndimage

from lfopt.jit import kernel
from lfopt.stereo.packed_maps import MEASURED, DepthMap, DepthMaps
from lfopt.threads import thread_map

f32 = np.float32

SAMPLES, HYPOTHESES = 12_000, 1500  # pixels and trial planes; time and memory grow with their product
MOST_PLANES, FEWEST_INLIERS = 64, 16  # the search ends after so many, or when the best has fewer samples
REFITS = 4  # of each plane to its inliers, since three noisy points give a poor one
TRIPLE_SPREAD = 0.05, 0.3  # of a map's side, between the points of a hypothesis; near ones tend to share a plane
# The least share of the points in a slab three times as thick that are inliers. A plane that cuts through clutter has
# a third, and one that touches a sphere a half.
PEAK = 0.58
LEAST_SPREAD = 1e-4  # of the depth; keeps an exact plane from claiming infinite precision
PERFECT = 255  # the best fit of a sample to a plane, so that a fit takes one byte
# Rows of the samples: the camera's centre, the pixel's ray, its inverse depth and the tolerance of that.
CENTRE, RAY, INVERSE_DEPTH, TOLERANCE = 0, 3, 6, 7


def _draw(depth_map: DepthMap, count: int, seed: int, origin: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Samples [N, 8], and triples of points [N, 3, 3] near each.

    They are the measured pixels nearest to random places, so those at the rim of a large hole come up most often.
    """
    measured, camera, rng = depth_map.kind == MEASURED, depth_map.camera, np.random.default_rng(seed)
    if not measured.any():
        return np.zeros((0, 8)), np.zeros((0, 3, 3))
    nearest = ndimage.distance_transform_edt(~measured, return_distances=False, return_indices=True)
    shape = np.array(measured.shape)
    spread = shape.mean() * rng.uniform(*TRIPLE_SPREAD, (count, 1, 1)) * [[0], [1], [1]]
    places = rng.uniform(0, shape, (count, 1, 2)) + rng.normal(size=(count, 3, 2)) * spread
    rows, columns = nearest[:, *np.moveaxis(places.clip(0, shape - 1).astype(int), -1, 0)]
    rays = camera.unproject(np.stack([columns, rows], -1) + 0.5, 1.0) - camera.centre
    centre, inverse_depths = camera.centre - origin, depth_map.inverse_depth()[rows, columns].astype(float)
    samples = [np.tile(centre, (count, 1)), rays[:, 0], inverse_depths[:, 0], depth_map.tolerance[rows, columns][:, 0]]
    return np.column_stack(samples), centre + rays / inverse_depths[..., None]


@kernel
def _rate(planes: np.ndarray, samples: np.ndarray, inlier: f32, fits: np.ndarray) -> None:
    for index in range(len(planes)):
        x, y, z, offset = planes[index, 0], planes[index, 1], planes[index, 2], planes[index, 3]
        for i in range(samples.shape[1]):
            height = offset - x * samples[CENTRE, i] - y * samples[CENTRE + 1, i] - z * samples[CENTRE + 2, i]
            along = x * samples[RAY, i] + y * samples[RAY + 1, i] + z * samples[RAY + 2, i]
            gap, allowed = abs(along - samples[INVERSE_DEPTH, i] * height), abs(inlier * samples[TOLERANCE, i] * height)
            misfit = min(gap, allowed + f32(1e-20)) / (allowed + f32(1e-20))
            fits[index, i] = np.uint8(f32(PERFECT) * (f32(1) - misfit * misfit))


def _fits(planes: np.ndarray, samples: np.ndarray, inlier: float) -> np.ndarray:
    """How well each sample lies on each plane, [P, N]: from `PERFECT` down to 0 at `inlier` tolerances."""
    fits = np.empty((len(planes), samples.shape[1]), np.uint8)
    _rate(planes, samples, f32(inlier), fits)
    return fits


def _refitted(plane: np.ndarray, samples: np.ndarray, fits: np.ndarray) -> np.ndarray:
    """The plane of least squares, each point weighed by its fit and by its precision across the plane."""
    chosen = samples[:, fits > 0].astype(float)
    points = (chosen[CENTRE:RAY] + chosen[RAY:INVERSE_DEPTH] / chosen[INVERSE_DEPTH]).T
    heights = plane[3] - plane[:3] @ chosen[CENTRE:RAY]
    weights = fits[fits > 0] * chosen[INVERSE_DEPTH] ** 2 / ((chosen[TOLERANCE] * heights) ** 2 + 1e-100)
    centre = weights @ points / weights.sum()
    normal = np.linalg.eigh((points - centre).T * weights @ (points - centre))[1][:, 0]
    return np.append(normal, normal @ centre).astype(f32)


def _spread(plane: np.ndarray, inliers: np.ndarray) -> float:
    """How far a plane's inliers typically lie off it, as a share of their depth."""
    points = inliers[CENTRE:RAY] + inliers[RAY:INVERSE_DEPTH] / inliers[INVERSE_DEPTH]
    return max(float(np.median(np.abs(plane[:3] @ points - plane[3]) * inliers[INVERSE_DEPTH])) * 1.5, LEAST_SPREAD)


def find_planes(maps: DepthMaps, inlier: float) -> np.ndarray:
    """Planes n·x = d as rows (n, d, spread), the best supported first.

    An inlier lies within `inlier` tolerances, and the spread is their typical distance as a share of their depth.
    """
    origin = maps.images[0].camera.centre  # keeps the digits of single precision
    drawn = thread_map(lambda view: _draw(maps[view], SAMPLES // len(maps) + 1, view, origin), range(len(maps)))
    samples, triples = (np.concatenate(column) for column in zip(*drawn, strict=True))
    samples, triples = samples.T.astype(f32, order="C"), triples[:: len(triples) // HYPOTHESES + 1]
    normals = np.cross(triples[:, 1] - triples[:, 0], triples[:, 2] - triples[:, 0])
    lengths = np.linalg.norm(normals, axis=1)
    normals, triples = normals[lengths > 0] / lengths[lengths > 0, None], triples[lengths > 0]
    hypotheses = np.column_stack([normals, (normals * triples[:, 0]).sum(1)]).astype(f32)

    fits, free = _fits(hypotheses, samples, inlier), np.ones(samples.shape[1], bool)
    scores, planes = fits.sum(1, dtype=np.int64), np.zeros((0, 5))
    for _ in range(MOST_PLANES):
        if scores.max(initial=0) < PERFECT * FEWEST_INLIERS:
            break
        best = int(scores.argmax())
        plane, own = hypotheses[best], fits[best] * free
        for _ in range(REFITS):
            if np.count_nonzero(own) > 3:
                plane = _refitted(plane, samples, own)
                own = _fits(plane[None], samples, inlier)[0] * free
        if np.count_nonzero(own) > PEAK * np.count_nonzero(_fits(plane[None], samples, 3 * inlier)[0] * free):
            spread = _spread(plane, samples[:, own > 0])
            planes = np.vstack([planes, [*plane[:3], plane[3] + plane[:3] @ origin, spread]])
        taken = free & (_fits(plane[None], samples, 1.5 * inlier)[0] > 0)
        free &= ~taken
        scores -= fits[:, taken].sum(1, dtype=np.int64)
        scores[best] = 0
    return planes
