"""Chooses the few views that a survey compares, and compares them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lfopt.scene import View
from lfopt.stereo.survey.matching import PatchMatches, match_patches
from lfopt.stereo.survey.thumbnails import Thumbnail, Thumbnails
from lfopt.stereo.view_selection import SourceChooser
from lfopt.threads import thread_map

SOURCES = 3  # two must agree, and a patch may be hidden from one
IDEAL_ANGLE = 0.12  # radians between the rays of two views: depth shows clearly, and patches still look alike
_ROUGH_PATCHES, _FEWEST_ROUGH_MATCHES = 80, 8  # tried and needed for a first depth, which only sets the baseline


@dataclass(frozen=True, eq=False)
class Probe:
    """A reference view, the sources that it was compared with, and the outcome."""

    reference: Thumbnail
    sources: list[Thumbnail]
    matches: PatchMatches


def cluster_centres(views: Sequence[View], count: int) -> list[int]:
    """The views that stand in the middle of `count` clusters of cameras, so that each has neighbours on every side."""
    centres = np.array([view.camera.centre for view in views])
    centres = centres - centres.mean(axis=0)
    centres = np.round(centres / (np.abs(centres).max() or 1), 6)  # ties on a grid fall the same way at any scale
    groups = [np.arange(len(views))]
    while len(groups) < min(count, len(views)):
        largest = groups.pop(int(np.argmax([len(group) for group in groups])))
        axis = np.argmax(np.ptp(centres[largest], axis=0))
        groups += np.array_split(largest[np.argsort(centres[largest, axis], kind="stable")], 2)
    distances = [np.linalg.norm(centres[group] - centres[group].mean(axis=0), axis=1) for group in groups]
    return [members.item(gaps.argmin()) for members, gaps in zip(groups, distances, strict=True)]


def _with_sources(views: Sequence[View], count: int, baseline: float | None) -> list[list[View]]:
    """`count` reference views, each followed by its sources."""
    chooser = SourceChooser([view.camera for view in views])
    groups = ([view, *chooser.by_baseline(view, baseline, SOURCES)] for view in cluster_centres(views, count))
    return [[views[index] for index in group] for group in groups]


def run_probes(
    views: Sequence[View], thumbnails: Thumbnails, count: int, patches: int, inverse_depth: float | None
) -> list[Probe]:
    """Matches `count` views with their sources. `inverse_depth` is typical of the scene, if that is known."""
    baseline = IDEAL_ANGLE / inverse_depth if inverse_depth else _rough_baseline(views, thumbnails)
    groups = _with_sources(views, count, baseline)
    thumbnails.of([view for group in groups for view in group])
    images = [thumbnails.of(group) for group in groups if len(group) > 1]
    return thread_map(lambda group: Probe(group[0], group[1:], match_patches(group[0], group[1:], patches)), images)


def _rough_baseline(views: Sequence[View], thumbnails: Thumbnails) -> float | None:
    """A good distance between compared views, from a rough depth that nearest neighbours give."""
    reference, *sources = thumbnails.of(_with_sources(views, 1, None)[0])
    if not sources:
        return None
    matches = match_patches(reference, sources, _ROUGH_PATCHES)
    if matches.sure.sum() < _FEWEST_ROUGH_MATCHES:
        return None
    # The nearer part of the scene decides, since a far background matches at any baseline.
    inverse_depth = np.percentile(np.maximum(matches.inverse_depth, matches.step / 8)[matches.sure], 75)
    return float(IDEAL_ANGLE / inverse_depth)
