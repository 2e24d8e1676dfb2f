"""Finds the planes of a scene in the measured pixels of all views together, by sequential RANSAC.

A plane along the scene's Manhattan frame has one unknown and not three, so a lone edge is enough to place it. Such an
edge bounds two planes, so each direction is searched on its own (Furukawa et al. 2009).
"""

import numpy as np
from scipy.spatial.transform import Rotation

from lfopt.jit import kernel
from lfopt.stereo.planes.samples import Samples, alignment, deviation, height_over
from lfopt.threads import thread_map

f32 = np.float32

SAMPLES = 16_000  # that a search looks at; its time and memory grow with these times the hypotheses
FREE_HYPOTHESES, AXIAL_HYPOTHESES = 500, 250  # with a sample's own normal, and with each direction of the frame
MOST_TRIALS = 30  # of one search
FEWEST_AXIAL, FEWEST_FREE = 10, 40  # inliers of a plane; a free one has two more unknowns
REFITS = 3  # of each plane to its inliers, since one noisy point gives a poor one
INLIER = 2.5  # standard deviations within which a sample lies on a plane
# The least share of the points in a slab three times as thick that are inliers. A plane that cuts through clutter has
# a third, and one that touches a sphere a half.
PEAK = 0.5
AXIAL_BONUS = 1.3  # the factor by which a free plane must fit better than the two axial ones that cover it best
NEAR_AXIS = np.cos(np.radians(3))  # a free plane within this of a direction of the frame helps to fix that direction
FRAME_ERROR = 0.003  # radians; how exact the frame from edges is taken to be
SETTLED = 0.7  # of its support, which an axial plane keeps when fitted to all samples, unless it is another's fringe
TILT = 0.005  # radians by which a true wall is expected to leave the frame
ROUGHEST = 0.1  # of the depth; a sample with a larger deviation lies on any plane
LEAST_SPREAD = 1e-4  # of the depth; keeps an exact plane from claiming infinite precision
PERFECT = 255  # the best fit of a sample to a plane, so that a fit takes one byte


@kernel
def _rate(planes: np.ndarray, samples: Samples, band: f32, fits: np.ndarray) -> None:
    eyes, points, normals = samples.eyes, samples.points, samples.normals
    for plane in range(len(planes)):
        for i in range(len(samples.sigmas)):
            facing = height_over(planes, plane, eyes, i) > 0
            allowed = band * deviation(planes, plane, samples, i) * facing + f32(1e-20)
            misfit = min(abs(height_over(planes, plane, points, i)), allowed) / allowed
            fits[plane, i] = np.uint8(f32(PERFECT) * (f32(1) - misfit * misfit) * alignment(planes, plane, normals, i))


def fits_to(planes: np.ndarray, samples: Samples, band: float = INLIER) -> np.ndarray:
    """How well each sample lies on the front of each plane, [..., N]: from `PERFECT` down to 0 at `band` deviations."""
    fits = np.empty((planes[..., 0].size, len(samples.sigmas)), np.uint8)
    _rate(np.ascontiguousarray(planes[..., :4], f32).reshape(-1, 4), samples, f32(band), fits)
    return fits.reshape(*planes.shape[:-1], len(samples.sigmas))


def owners_among(planes: np.ndarray, samples: Samples, band: float = INLIER) -> tuple[np.ndarray, np.ndarray]:
    """`fits_to` some planes, [P, N], and the index of the first plane that fits each sample best."""
    fits = np.array(thread_map(lambda plane: fits_to(plane, samples, band), planes))
    owners, best = np.zeros(fits.shape[1], np.uint16), fits.max(0)
    for plane, own in enumerate(fits):  # `argmax` along the first axis is much slower
        np.maximum(owners, (own == best) * np.uint16(len(planes) - plane), out=owners)
    return fits, len(planes) - owners.astype(np.intp)


def _support(plane: np.ndarray, samples: Samples, band: float = INLIER) -> float:
    return float(fits_to(plane, samples, band).sum(dtype=np.uint32)) / PERFECT


def _moments(plane: np.ndarray, samples: Samples) -> tuple[np.ndarray, np.ndarray]:
    """The centre and the scatter matrix of a plane's inliers, each weighted by its fit and its precision."""
    fits = fits_to(plane, samples)
    inliers = np.flatnonzero(fits > 0)
    if len(inliers) <= 3:
        return plane[:3] * plane[3], np.zeros((3, 3))
    errors = (samples.sigmas * (plane[:3].astype(f32) @ samples.eyes - f32(plane[3])) + samples.blurs).take(inliers)
    typical = np.partition(errors, len(errors) // 2)[len(errors) // 2]
    weights = fits.take(inliers) / PERFECT / (np.square(errors, dtype=float) + float(typical) ** 2)
    points = samples.points.take(inliers, 1).astype(float)
    centre = points @ weights / weights.sum()
    points -= centre[:, None]
    return centre, points * weights @ points.T


def _refitted(plane: np.ndarray, samples: Samples, turns: bool) -> np.ndarray:
    """The plane of reweighted least squares, which keeps its normal unless it `turns`."""
    for _ in range(REFITS * (1 + turns)):
        (centre, scatter), normal = _moments(plane, samples), plane[:3]
        if turns and scatter.any():
            least = np.linalg.eigh(scatter)[1][:, 0]
            normal = least * np.sign(least @ normal)
        plane = np.append(normal, normal @ centre)
    return plane


def _fitted_frame(frame: np.ndarray, planes: np.ndarray, samples: Samples) -> np.ndarray:
    """Turned to suit the planes that nearly follow it, by one Gauss-Newton step. A floor is more exact than edges."""
    hessian, gradient = np.eye(3) / FRAME_ERROR**2, np.zeros(3)
    for plane in planes:
        axis = frame[np.abs(frame @ plane[:3]).argmax()]
        if abs(axis @ plane[:3]) > NEAR_AXIS:
            by_turn, scatter = np.cross(axis, np.eye(3)), _moments(plane, samples)[1]
            hessian, gradient = hessian + by_turn @ scatter @ by_turn.T, gradient + by_turn @ scatter @ axis
    return Rotation.from_rotvec(np.linalg.solve(hessian, gradient)).apply(frame)


def _stands_out(plane: np.ndarray, left: Samples, samples: Samples, is_free: bool) -> bool:
    """Whether a plane through the samples that are `left` is a peak among all. A beamed ceiling is only a broad one."""
    if is_free:
        return _support(plane, samples) > PEAK * _support(plane, samples, 3 * INLIER)
    settled = _refitted(plane, samples.take(fits_to(plane, samples, 3 * INLIER) > 0), turns=False)
    return _support(settled, left) > SETTLED * _support(plane, left)


def _search(samples: Samples, axis: np.ndarray | None) -> list[np.ndarray]:
    """Planes (n, d) with the normal `axis`, or with any, the best supported first."""
    if axis is None:
        normals, fewest = samples.normals.T[:FREE_HYPOTHESES], FEWEST_FREE
    else:
        samples = samples.take(axis @ (samples.eyes - samples.points) > 0)
        normals, fewest = np.tile(axis, (min(AXIAL_HYPOTHESES, len(samples.sigmas)), 1)), FEWEST_AXIAL
    seeds = np.arange(len(normals)) if axis is None else np.argsort(axis @ samples.normals < 0.5, kind="stable")
    hypotheses = np.column_stack([normals, np.einsum("hx,xh->h", normals, samples.points[:, seeds[: len(normals)]])])
    fits, free = fits_to(hypotheses, samples), np.ones(len(samples.sigmas), bool)
    scores, planes = fits.sum(1, dtype=np.int32), []
    for _ in range(MOST_TRIALS):
        if scores.max(initial=0) < PERFECT * fewest / 2:
            break
        best = int(scores.argmax())
        near = fits_to(hypotheses[best], samples, 8 * INLIER) > 0
        left = samples.take(free & near)
        plane = _refitted(hypotheses[best], left, turns=axis is None)
        if _support(plane, left) >= fewest and _stands_out(plane, left, samples, axis is None):
            planes.append(plane)
        # An axial search takes all that its plane touches; a free one leaves what only passes through it.
        taken = free & (fits_to(plane, samples, 1.3 * INLIER) > (PERFECT / 5 if axis is None else 0))
        free &= ~taken
        scores -= fits.compress(taken, 1).sum(1, dtype=np.int32)
        scores[best] = 0
    return planes


def _scatter(plane: np.ndarray, samples: Samples) -> tuple[float, float]:
    """How far a plane's samples typically lie off it, as a share of their depth; and the share of that scatter's
    variance that is relief, in that their witnesses find it too."""
    near = samples.take(fits_to(plane, samples, 2 * INLIER) > PERFECT / 2)
    if not len(near.sigmas):
        return LEAST_SPREAD, 1.0
    ours, theirs = (plane[:3] @ points - plane[3] for points in (near.points, near.witnesses))
    spread = 1.5 * np.median(np.abs(ours) / np.linalg.norm(near.points - near.eyes, axis=0))
    weights = (ours != theirs) / (near.sigmas * (plane[:3] @ near.eyes - plane[3])) ** 2
    variance = weights @ (ours**2 + theirs**2) / 2
    return max(float(spread), LEAST_SPREAD), float(weights @ (ours * theirs) / variance) if variance else 1.0


def find_planes(samples: Samples, frame: np.ndarray) -> np.ndarray:
    """Planes n·x = d, relative to the samples' origin, as rows (n, d, spread, relief).

    n faces the cameras that see the plane. For the last two, see `_scatter`.
    """
    samples = samples.take(samples.sigmas < ROUGHEST)
    searched = samples.take(np.s_[:SAMPLES])
    free = np.reshape(_search(searched, None), (-1, 4))
    frame = _fitted_frame(frame, free, searched) if len(frame) else frame
    found = thread_map(lambda axis: _search(searched, axis), [*frame, *-frame])
    axial = np.reshape([plane for planes in found for plane in planes], (-1, 4))
    axial_fits = fits_to(axial, searched)

    def is_new(plane: np.ndarray) -> bool:
        fits = fits_to(plane, searched)
        rivals = np.minimum(axial_fits.compress(fits > 0, 1), fits[fits > 0]).sum(1)
        return bool(fits.sum() > AXIAL_BONUS * np.sort(rivals)[-2:].sum())

    planes = np.reshape([*axial, *filter(is_new, free)], (-1, 4))
    if not len(planes):
        return np.zeros((0, 6))
    owners = owners_among(planes, samples, 2 * INLIER)[1]

    def polished(index: int) -> list[float]:
        own = samples.take(owners == index)
        plane = _refitted(planes[index], own, turns=index >= len(axial))
        centre, scatter = _moments(plane, own)
        normal = np.linalg.eigh(scatter - np.outer(plane[:3], plane[:3]) / TILT**2)[1][:, 0]
        plane = np.append(normal, normal @ centre) * np.sign(normal @ plane[:3])
        return [*plane, *_scatter(plane, own)]

    return np.array(thread_map(polished, range(len(planes))))
