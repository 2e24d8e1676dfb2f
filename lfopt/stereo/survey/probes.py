"""Chooses the few views that a survey compares, and compares them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lfopt.scene import View
from lfopt.stereo.survey.matching import PatchMatches, match_patches
from lfopt.stereo.survey.thumbnails import Thumbnail, Thumbnails
from lfopt.threads import thread_map

SOURCES = 3
IDEAL_ANGLE = 0.12  # radians between the rays of two views: depth shows clearly, and patches still look alike
COINCIDENT = 0.02  # of the distance to the third nearest view
_TURN_COST = 2.0  # per radian between the optical axes, against the logarithm of a baseline's misfit
_SAME_LINE_COST = 1.0
_ROUGH_PATCHES = 80
_FEWEST_ROUGH_MATCHES = 8


@dataclass(frozen=True, eq=False)
class Probe:
    """A reference view, the sources that it was compared with, and the outcome."""

    reference: Thumbnail
    sources: list[Thumbnail]
    matches: PatchMatches


def cluster_centres(views: Sequence[View], count: int) -> list[View]:
    """Views that stand in the middle of `count` clusters of cameras, so that each has neighbours on every side."""
    centres = np.array([view.camera.centre for view in views])
    centres = centres - centres.mean(axis=0)
    centres = np.round(centres / (np.abs(centres).max() or 1), 6)  # ties on a grid fall the same way at any scale
    groups = [np.arange(len(views))]
    while len(groups) < min(count, len(views)):
        largest = groups.pop(int(np.argmax([len(group) for group in groups])))
        axis = np.argmax(np.ptp(centres[largest], axis=0))
        groups += np.array_split(largest[np.argsort(centres[largest, axis], kind="stable")], 2)
    distances = [np.linalg.norm(centres[group] - centres[group].mean(axis=0), axis=1) for group in groups]
    return [views[members.item(gaps.argmin())] for members, gaps in zip(groups, distances, strict=True)]


def select_by_baseline(reference: View, views: Sequence[View], baseline: float | None) -> list[View]:
    """Views about `baseline` from `reference`, or the nearest, that face the same way and lie in several directions."""
    offsets = np.array([view.camera.centre for view in views]) - reference.camera.centre
    distances = np.linalg.norm(offsets, axis=1)
    apart = np.flatnonzero(distances > COINCIDENT * np.sort(distances)[min(SOURCES, len(views) - 1)])
    if not len(apart):
        return []
    directions, distances = offsets[apart] / distances[apart, None], distances[apart]
    turn = np.arccos(
        np.clip([views[index].camera.forward @ reference.camera.forward for index in apart.tolist()], -1, 1)
    )
    cost = np.abs(np.log(distances / (baseline or distances.min()))) + _TURN_COST * turn
    chosen = []
    for _ in range(min(SOURCES, len(apart))):
        best = int(np.argmin(np.round(cost, 5)))
        chosen.append(views[apart[best]])
        cost += _SAME_LINE_COST * np.abs(directions @ directions[best]) ** 2 / len(chosen) ** 2
        cost[best] = np.inf
    return chosen


def run_probes(
    views: Sequence[View], thumbnails: Thumbnails, count: int, patches: int, inverse_depth: float | None
) -> list[Probe]:
    """Matches `count` views with their sources. `inverse_depth` is typical of the scene, if that is known."""
    baseline = IDEAL_ANGLE / inverse_depth if inverse_depth else _rough_baseline(views, thumbnails)
    groups = [[view, *select_by_baseline(view, views, baseline)] for view in cluster_centres(views, count)]
    thumbnails.of([view for group in groups for view in group])
    images = [thumbnails.of(group) for group in groups if len(group) > 1]
    return thread_map(lambda group: Probe(group[0], group[1:], match_patches(group[0], group[1:], patches)), images)


def _rough_baseline(views: Sequence[View], thumbnails: Thumbnails) -> float | None:
    """A good distance between compared views, from a rough depth that nearest neighbours give."""
    (view,) = cluster_centres(views, 1)
    reference, *sources = thumbnails.of([view, *select_by_baseline(view, views, None)])
    if not sources:
        return None
    matches = match_patches(reference, sources, _ROUGH_PATCHES)
    if matches.sure.sum() < _FEWEST_ROUGH_MATCHES:
        return None
    # The nearer part of the scene decides, since a far background matches at any baseline.
    inverse_depth = np.percentile(np.maximum(matches.inverse_depth, matches.step / 8)[matches.sure], 75)
    return float(IDEAL_ANGLE / inverse_depth)
