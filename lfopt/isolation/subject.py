"""Finds the subject in a rough mesh of the whole scene.

Each likely plane is cut away in turn, which breaks the mesh into pieces. The subject is the piece that gets the most
attention while it stands free: its outline is an occluding contour, or its foot.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space
from scipy.spatial import KDTree

from lfopt.isolation.sightings import Sightings
from lfopt.isolation.supports import FACING, THICKNESS, refitted, support_planes
from lfopt.meshing.topology import pieces
from lfopt.scene import Mesh
from lfopt.scene.plane import Plane
from lfopt.stereo.vertical import find_up

UP_SAMPLES = 2000  # faces from which the vertical is found
# Lengths are shares of the cameras' distance from the subject.
CLEARANCES = 0.008, 0.025  # over a plane, at which the mesh is cut; the greater frees what stands on a rough floor
FOOT_MARGIN = 0.005  # by which what lies under the cut may reach beyond what lies just over it
FREEDOM = 6  # the power of the free share of an outline, so that a piece gains nothing by taking a table along
SECOND_PLANE = 1.3  # the factor by which cutting a wall away too must raise the score
LEVEL = 0.8  # the least cosine between the vertical and the normal of a floor
NOT_LEVEL = 0.8  # the factor on the score of a piece that another plane, or none, sets free
# Shares of the subject's size.
LOOSE_PART = 0.08  # within which a piece that has no foot of its own is a part that the rough mesh broke off
FLOOR_ROUND = 0.5  # the width of the ring of floor to which the plane is fitted in the end


@dataclass(frozen=True, eq=False)
class Focus:
    """What tells the subject: the `attention` [F] that each face gets, and which are `allowed` [F] to be of it.

    It is a piece that holds some of the `seed` [F], if there is one; or all pieces together, if it `takes_all`.
    """

    attention: np.ndarray
    allowed: np.ndarray
    seed: np.ndarray | bool = True
    takes_all: bool = False


@dataclass(frozen=True, eq=False)
class Subject:
    """The `faces` [F] of the rough mesh that are the subject's, and the plane that it stands on, if any.

    `attachment` is as `Sightings` measures it, and `attention` is the subject's share of all.
    """

    faces: np.ndarray
    support: Plane | None
    attachment: float
    attention: float


@dataclass(frozen=True, eq=False)
class _Piece:
    faces: np.ndarray
    planes: tuple[Plane, ...]
    clearance: float
    attachment: float
    score: float


def find_subject(seen: Sightings, focus: Focus) -> Subject | None:
    """The likeliest subject, however unlikely; `None` if no allowed face gets attention."""
    attention = focus.attention * focus.allowed
    if not attention.any():
        return None
    centre = np.array([_weighted_median(axis, attention) for axis in seen.middles.T])
    distance = float(np.median([np.linalg.norm(camera.centre - centre) for camera in seen.cameras]))
    # What is near the subject counts most, so that a table is found before the walls of the room.
    nearness = 1 / (1 + (2 * np.linalg.norm(seen.middles - centre, axis=1) / distance) ** 4)
    planes = list(support_planes(seen, seen.pixels * nearness, distance))
    sample = seen.sample(seen.pixels, UP_SAMPLES)
    up = find_up(seen.cameras, seen.middles[sample], seen.normals[sample])

    def best_of(choices: Sequence[tuple[Plane, ...]]) -> _Piece:
        cuts = [(each, share * distance) for each in choices for share in CLEARANCES[: 2 if each else 1]]
        return max((_freed(seen, focus, *cut, up) for cut in cuts), key=lambda piece: piece.score)

    piece = best_of([(), *((plane,) for plane in planes)])
    if piece.planes and len(planes) > 1:
        twice = best_of([(*piece.planes, other) for other in planes if other is not piece.planes[0]])
        piece = twice if twice.score > SECOND_PLANE * piece.score else piece
    if not piece.faces.any():
        return None
    faces, support = _with_loose_parts(seen, focus, piece), None
    touched = [plane for plane in piece.planes if plane.heights(seen.middles[faces]).min() < 2 * piece.clearance]
    if touched:
        support = _under(seen, faces, max(touched, key=lambda plane: plane.up @ up), distance)
        faces = _with_foot(seen, faces, support, piece.clearance, distance)
    return Subject(faces, support, piece.attachment, focus.attention[faces].sum() / focus.attention.sum())


def _weighted_median(values: np.ndarray, weights: np.ndarray) -> float:
    return float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf"))


def _clear_of(seen: Sightings, planes: Sequence[Plane], clearance: float) -> np.ndarray:
    clear = np.ones(len(seen.middles), bool)
    for plane in planes:
        clear &= plane.heights(seen.middles) > clearance
    return clear


def _labelled(mesh: Mesh, chosen: np.ndarray) -> np.ndarray:
    """The piece [F] of each chosen face, from 1; 0 for the others."""
    labels = np.zeros(len(chosen), int)
    if chosen.any():
        labels[chosen] = pieces(mesh.faces[chosen]) + 1
    return labels


def _freed(seen: Sightings, focus: Focus, planes: tuple[Plane, ...], clearance: float, up: np.ndarray) -> _Piece:
    """The piece that gets most attention once the `planes` are cut away."""
    clear = _clear_of(seen, planes, clearance)
    labels = _labelled(seen.mesh, clear & focus.allowed)
    claims = np.bincount(labels, focus.attention * focus.seed * (labels > 0))
    faces = claims[labels] > 0 if focus.takes_all else (labels == claims.argmax()) & (claims.max() > 0)
    attachment = seen.attachment(faces, ~clear)
    prior = 1 if any(plane.up @ up > LEVEL for plane in planes) else NOT_LEVEL
    score = prior * focus.attention[faces].sum() * (1 - attachment) ** FREEDOM
    return _Piece(faces, planes, clearance, attachment, score)


def _with_loose_parts(seen: Sightings, focus: Focus, piece: _Piece) -> np.ndarray:
    labels = _labelled(seen.mesh, _clear_of(seen, piece.planes, piece.clearance) & focus.allowed)
    own = seen.middles[piece.faces]
    size = np.linalg.norm(np.ptp(own, axis=0))
    gaps = KDTree(own).query(seen.middles, distance_upper_bound=4 * LOOSE_PART * size)[0]
    low = ~_clear_of(seen, piece.planes, 2 * piece.clearance)
    near, far, standing = (np.bincount(labels, each) > 0 for each in (gaps < LOOSE_PART * size, np.isinf(gaps), low))
    return piece.faces | ((near & ~far & ~standing)[labels] & (labels > 0))


def _sideways_gaps(seen: Sightings, faces: np.ndarray, plane: Plane, most: float) -> np.ndarray:
    """How far each face lies from the chosen ones as seen from above, or infinity beyond `most`."""
    places = seen.middles @ null_space(plane.up[None])
    return KDTree(places[faces]).query(places, distance_upper_bound=most)[0]


def _under(seen: Sightings, faces: np.ndarray, plane: Plane, distance: float) -> Plane:
    """The plane as it lies right round the subject, where a mat or a slope may lift it."""
    reach = FLOOR_ROUND * np.linalg.norm(np.ptp(seen.middles[faces], axis=0))
    floor = np.isfinite(_sideways_gaps(seen, faces, plane, reach)) & ~faces & (seen.normals @ plane.up > FACING)
    points = np.repeat(seen.middles[floor], seen.pixels[floor].astype(int), axis=0)
    local = refitted(plane, points, THICKNESS * distance)
    return local if local.up @ plane.up > 0.99 else plane  # a strip of floor leaves its tilt open


def _with_foot(seen: Sightings, faces: np.ndarray, plane: Plane, clearance: float, distance: float) -> np.ndarray:
    """With what lies between the cut and the plane, under the subject."""
    heights = plane.heights(seen.middles)
    lowest = faces & (heights < heights[faces].min() + clearance)
    below = np.isfinite(_sideways_gaps(seen, lowest, plane, FOOT_MARGIN * distance))
    return faces | (below & (heights > THICKNESS * distance / 3) & (heights < 2 * clearance))
