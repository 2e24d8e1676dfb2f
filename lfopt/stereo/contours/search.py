"""Finds the round things of a scene: guesses each from spheres, fits it to the contours, and tests that it is round."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from lfopt.scene import Camera
from lfopt.scene.arrays import unit
from lfopt.stereo.contours.body import Body
from lfopt.stereo.contours.edges import Edgels, find_edgels
from lfopt.stereo.contours.fitting import BIN, WIDEST, Contacts, adjusted, axis_in_sight, traced
from lfopt.stereo.contours.lids import with_lids
from lfopt.stereo.contours.spheres import FEWEST_VIEWS, Spheres, agreed_spheres, inscribed_spheres
from lfopt.stereo.packed_maps import DepthMaps
from lfopt.stereo.posed_image import PosedImage
from lfopt.stereo.view_selection import farthest_views
from lfopt.threads import thread_map

VIEWS, PIXELS = 24, 250_000  # the most views whose edges are found, and the pixels of each; time grows with both
MOST_GUESSES = 8  # bounds the time in a scene full of parallel edges
# Lengths in radii.
STRETCH, ALIKE = 2.0, 0.15  # the spheres so near to a seed, and so like it in size, make the first guess
OFF_AXIS = 0.15  # how far stereo puts such a sphere from the axis
SHORTEST = 0.7  # a shorter body is a disc or a wire ring
OVAL = 0.06  # the most by which a section's radius may vary about its mean, with the error of that estimate
UNEVEN = 0.015  # the most by which the views' widths may scatter, beyond their error; an octagon's scatter by 0.025
BALL = 0.5  # how evenly the chords of a view must point all ways, from 0 for a cylinder to 2, to suggest a ball
WIDTH_ERROR = 0.15  # bins, to which a view measures a radius at best
NEAR = 6.0  # bins within which an edgel may be of a contour
NOISES = 3.0, 2.0, 1.5, 1.0  # bins by which one usually misses, in each pass of the fit
FOLLOWING = 0.6  # bins by which an edge may wander about a contour
SHOWN = 0.4  # of a body's rings, at which a view must have an edge for it to show that contour
AGREEING = 0.5  # of the views that have a body in sight, which must show both its contours
HOPE = 2.0  # the factor by which a body that is not yet fitted may fall short of a test, and still be fitted
SIDE_ON = 0.85  # the largest cosine between the axis and a line of sight that has the side in sight


def find_bodies(maps: DepthMaps, images: Sequence[PosedImage]) -> list[Body]:
    """The surfaces of revolution whose contours the `images` show. The `maps` are those of the same views."""
    if len(images) < FEWEST_VIEWS:
        return []
    views = farthest_views([image.camera for image in images], [0], VIEWS)
    reduced = thread_map(lambda view: images[view].within(PIXELS), views)
    cameras, indices = [image.camera for image in reduced], range(len(views))
    edgels = Edgels.joined(thread_map(lambda index: find_edgels(reduced[index], index), indices))
    spheres = Spheres.joined(thread_map(lambda index: inscribed_spheres(edgels, index, maps[views[index]]), indices))
    seeds, bodies = agreed_spheres(spheres, edgels), []
    for _ in range(MOST_GUESSES):
        if not len(seeds):
            break
        centre, radius = spheres.centres[seeds[0]], spheres.radii[seeds[0]]
        near = np.linalg.norm(spheres.centres - centre, axis=1) < STRETCH * radius
        near &= np.abs(spheres.radii / radius - 1) < ALIKE
        seeds = seeds[~near[seeds]]
        for guess, may_tilt in _guesses(spheres.take(near), edgels, centre, radius):
            if _is_hopeless(guess, cameras):
                continue
            around = _passing(edgels, guess, cameras)
            body = _fitted(guess, around, cameras, may_tilt)
            if body is None:
                continue
            is_round = _is_round(body, around, cameras)
            alike = np.abs(spheres.radii[seeds] / body.radius - 1) < ALIKE
            seeds = seeds[~(_encloses(body, spheres.centres[seeds]) & (alike | is_round))]
            if is_round:
                bodies.append(body)
                break
    sampled, given = [maps[view] for view in views], [image.camera for image in images]
    return [_with_fringe(with_lids(body, edgels, sampled, _bin_width(body, cameras)), given) for body in _apart(bodies)]


def _apart(bodies: Sequence[Body]) -> list[Body]:
    """Of those that overlap, as a bottle's neck and all of it do, the longest."""
    kept: list[Body] = []
    for body in sorted(bodies, key=lambda body: -np.ptp(body.heights)):
        if not any(_encloses(other, body.origin + body.heights[:, None] * body.axis).mean() > 0.5 for other in kept):
            kept.append(body)
    return kept


def _encloses(body: Body, points: np.ndarray) -> np.ndarray:
    return replace(body, lids=(True, True)).offsets(points)[0] < OFF_AXIS * body.radius


def _passing(edgels: Edgels, body: Body, cameras: Sequence[Camera]) -> Edgels:
    """Those whose rays pass near enough to the axis, on an edge that is long enough for a contour."""
    arms = np.array([body.origin - camera.centre for camera in cameras])
    lengths, moments = np.linalg.norm(arms, axis=1), np.cross(body.axis, arms)
    misses = np.einsum("nx,nx->n", moments.take(edgels.views, 0), edgels.rays)
    near = misses**2 < (WIDEST * body.radius) ** 2 * (1 - (edgels.rays @ body.axis) ** 2)
    return edgels.take(near & (edgels.lengths * lengths.take(edgels.views) > OFF_AXIS * body.radius))


def _guesses(spheres: Spheres, edgels: Edgels, centre: np.ndarray, radius: float) -> Iterator[tuple[Body, bool]]:
    """Short bodies round `centre`, each with whether its axis may tilt. A ball's would drift, so it is tried held too.

    The axis runs through the spheres, and across the chords between their contours.
    """
    touching, arms = edgels.take(spheres.pairs.ravel()), (spheres.centres - centre) / radius
    rays, weights = touching.rays[::2], np.ones(len(arms))
    chords = unit(rays - touching.rays[1::2])
    # A ball's chords point all ways within a view. Any axis suits it, but only one across the sight shows its sides.
    by_view = (chords[touching.views[::2] == view] for view in np.unique(touching.views))
    ball = 4 * sum(np.linalg.eigvalsh(each.T @ each)[1] for each in by_view) / len(chords)
    for _ in range(4):
        middle = np.average(arms, 0, weights)
        spread, crossing, sight = (each.T * weights @ each for each in (arms - middle, chords, rays))
        axis = np.linalg.eigh(spread - crossing - ball * sight)[1][:, 2]
        weights = 1 / (1 + np.square(np.cross(arms - middle, axis) / OFF_AXIS).sum(1)) ** 2
    origin = centre + radius * (middle - middle @ axis * axis)
    body = Body(origin, axis, radius * np.linspace(-STRETCH, STRETCH, 17), np.full(17, radius))
    for may_tilt in (True, False) if ball > BALL else (True,):
        rough = adjusted(body, touching, ALIKE * radius, may_tilt)
        yield adjusted(rough, touching, ALIKE * radius / 3, may_tilt), may_tilt


def _pixel_size(body: Body, cameras: Sequence[Camera]) -> float:
    return float(np.median([np.linalg.norm(camera.centre - body.origin) / camera.focal for camera in cameras]))


def _bin_width(body: Body, cameras: Sequence[Camera]) -> float:
    return max(BIN * body.radius, _pixel_size(body, cameras))


def _with_fringe(body: Body, cameras: Sequence[Camera]) -> Body:
    """Wider by the blur of its contours, which a renderer would otherwise paint on the background as a ghost."""
    fringe = min(_pixel_size(body, cameras), BIN * body.radius)
    heights = body.heights.copy()
    heights[[0, -1]] += fringe * np.array(body.lids) * [-1, 1]
    return replace(body, heights=heights, radii=body.radii + fringe)


def _fitted(body: Body, edgels: Edgels, cameras: Sequence[Camera], may_tilt: bool) -> Body | None:
    """Each pass reaches further, since the one before has set the axis right. One that few views show is left rough."""
    for done, noise in enumerate(NOISES):
        if done == len(NOISES) // 2 and not _widths(body, edgels, cameras, 1 / HOPE)[0].size:
            break
        width = _bin_width(body, cameras)
        if body.radius < NEAR * width:
            return None
        contacts = Contacts.of(edgels, body)
        longer = traced(body, edgels, contacts, cameras, width)
        if longer is None or np.ptp(longer.heights) < SHORTEST * longer.radius:
            return None
        near = edgels.take(contacts.indices[np.abs(contacts.offsets(longer)) < NEAR * width])
        body = adjusted(longer, near, noise * width, may_tilt)
    return body


def _follows(misses: np.ndarray, width: float, rings: int) -> bool:
    """Whether an edge runs along a contour. It may keep a distance, since a pose may be a little off."""
    needed = SHOWN * rings
    return len(misses) >= needed and bool(np.sum(np.abs(misses - np.median(misses)) < FOLLOWING * width) >= needed)


def _sights(body: Body, heights: np.ndarray, cameras: Sequence[Camera]) -> tuple[np.ndarray, np.ndarray]:
    """The views [N] that have the body's side in sight at these heights, and their waves [N, 3].

    A view's waves are the cosine and the sine of twice its turn round the axis, and 1. An oval's width is their sum.
    """
    sights = unit(body.origin + heights.mean() * body.axis - np.array([camera.centre for camera in cameras]))
    seen = axis_in_sight(body, heights, cameras).mean(1)
    views = np.flatnonzero((seen >= 1 - SHOWN) & (np.abs(sights @ body.axis) <= SIDE_ON))
    turns = 2 * np.arctan2(*(body.across @ sights[views].T))
    return views, np.column_stack([np.cos(turns), np.sin(turns), np.ones(len(turns))])


def _covariance(waves: np.ndarray) -> np.ndarray:
    return np.linalg.inv(waves.T @ waves + 1e-9 * np.eye(3))


def _is_hopeless(guess: Body, cameras: Sequence[Camera]) -> bool:
    """Whether the views span so narrow an arc that even perfect contours could not tell it from an oval."""
    covariance = _covariance(_sights(guess, np.zeros(1), cameras)[1])
    least_error = WIDTH_ERROR * _bin_width(guess, cameras) / guess.radius
    return bool(least_error * np.sqrt(covariance[0, 0] + covariance[1, 1]) > HOPE * OVAL)


def _widths(
    body: Body, edgels: Edgels, cameras: Sequence[Camera], demand: float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """By how many radii each view that shows both contours finds the body wider [N], and those views' waves [N, 3].

    There are none if the views are fewer than the share `demand` of those that must agree.
    """
    contacts, width = Contacts.of(edgels, body), _bin_width(body, cameras)
    misses, rings = contacts.offsets(body), np.searchsorted(body.heights, contacts.heights)
    near = np.flatnonzero(np.abs(misses) < NEAR * width)
    near = near[np.argsort(-edgels.slopes[contacts.indices[near]] / (1 + (misses[near] / (NOISES[0] * width)) ** 2))]
    contours = contacts.contours
    near = near[np.unique(contours[near] * len(body.heights) + rings[near], return_index=True)[1]]
    near = near[np.abs(misses[near]) < NOISES[0] * width]

    (views, waves), misses, contours = _sights(body, body.heights, cameras), misses[near], contours[near]
    widths = np.full(len(views), np.nan)
    for index, view in enumerate(views):
        both = [misses[contours == 2 * view + side] for side in (0, 1)]
        if all(_follows(each, width, len(body.heights)) for each in both):
            widths[index] = (np.median(both[0]) + np.median(both[1])) / 2 / body.radius
    shown = np.isfinite(widths)
    shown &= shown.sum() >= demand * max(FEWEST_VIEWS, AGREEING * len(views))
    return widths[shown], waves[shown]


def _is_round(body: Body, edgels: Edgels, cameras: Sequence[Camera]) -> bool:
    """Whether the views prove it equally wide from all sides. From a narrow arc, a box has a cylinder's contours."""
    widths, waves = _widths(body, edgels, cameras)
    if not len(widths):
        return False
    covariance, least_error = _covariance(waves), WIDTH_ERROR * _bin_width(body, cameras) / body.radius
    oval = covariance @ waves.T @ widths
    error = max(np.linalg.norm(widths - waves @ oval) / np.sqrt(len(widths) - 3), least_error)
    ovalness = np.hypot(*oval[:2]) + error * np.sqrt(covariance[0, 0] + covariance[1, 1])
    return bool(ovalness < OVAL and np.std(widths) < np.hypot(UNEVEN, 2 * least_error))
