"""Turns back the pictures that lie turned against their poses, and then stands every view upright.

An EXIF tag says how to show a picture, but not whether the program that found the poses applied it. A quarter turn
shows in the picture's shape. A half turn or a mirror shows only in whether the view agrees with its neighbours.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from lfopt.formats.images import ORIENTATIONS, oriented, undoing
from lfopt.formats.photo import PhotoReader, readers_of
from lfopt.formats.text import some_of
from lfopt.scene import LightField, View
from lfopt.scene.camera import turned_camera
from lfopt.scene.notes import Note
from lfopt.scene.sensor_depth import SensorDepth
from lfopt.scene.truth import turned_truth
from lfopt.stereo.survey.depth_range import guessed_range
from lfopt.stereo.survey.matching import match_patches
from lfopt.stereo.survey.thumbnails import Thumbnail, make_thumbnail
from lfopt.threads import thread_map

THUMBNAIL_SIDE, THUMBNAIL_BLUR = 96, 0.7  # pixels; small, since every view is looked at
SOURCES, PATCHES = 4, 60  # for each view; trade time against the noise of a share
FEWEST_PATCHES = 12  # a share is taken of at least so many, so that a few lucky ones prove nothing
GROUP_SAMPLE = 6  # views that are tried for all that have their tag
# Shares of the patches that match.
BEYOND_DOUBT = 0.7  # above it, no other orientation is tried
CLEARLY_BETTER, GROUP_BETTER = 0.25, 0.1  # the lead that another needs: by itself, and where a tag suggests it
# The quick comparison takes the NCC of whole pictures, warped through a few planes.
PLANES, SAMPLES_A_SIDE = 6, 16  # few, since it runs on every view
_COARSE_BLUR = 2.0  # pixels; hides the parallax that so few planes leave
SURE_LEAD = 0.1  # in NCC, over every turn, with which a view is spared the matching of patches
GRID_LEAD = 0.3  # in NCC, which a turn needs on a grid, where no patches are matched
_HALF_TURN = 3  # as an EXIF orientation

Orientations = dict[str, int]  # by view, where it is not its reader's


def upright(field: LightField, ignore: Collection[str] = ()) -> LightField:
    """`field` with each picture as its pose describes it, and then upright with its camera turned to match.

    The views in `ignore` are checked against the others, and have no say about them. The world frame stays, so the
    views of a grid, whose frame is a camera's, are not stood upright.
    """
    readers = readers_of(field)
    found: Orientations = {}
    notes: list[str] = []
    used = [name for name in readers if name not in ignore]
    if len(used) > 1 and field.format != "hci" and not all(reader.settled for reader in readers.values()):
        found, notes = _find_orientations(_Comparison(field, readers, used))
    if found:
        notes.append(
            f"Turned back each picture that lay turned against its pose: {some_of(list(found))}. "
            "To take all as they are, pass `orientation='stored'`, or `orientation='upright'` to apply their tags."
        )
    views, true_depth, stood = [], dict(field.true_depth), 0
    for view in field.views:
        if isinstance(view.read, PhotoReader):
            reader = replace(view.read, orientation=found.get(view.name, view.read.orientation), settled=True)
            turns = 0 if field.grid else (reader.upright_turns() - reader.turns) % 4
            reader, stood = replace(reader, turns=(reader.turns + turns) % 4), stood + bool(turns)
            view = replace(view, camera=turned_camera(view.camera, turns), read=reader)
            if turns and view.sensor_depth:
                view = replace(view, sensor_depth=partial(_turned_sensor, view.sensor_depth, turns))
            if turns and view.name in true_depth:
                true_depth[view.name] = turned_truth(true_depth[view.name], turns)
        views.append(view)
    if stood:
        notes.append(Note(f"Stood {stood} views upright, as their tags ask, and turned their cameras with them."))
    if field.grid_steps and any(not each.settled and each.upright_turns() for each in readers.values()):
        notes.append("The grid's pictures are used as stored. To apply their EXIF tags, pass `orientation='upright'`.")
    return replace(field, views=views, true_depth=true_depth, warnings=(*field.warnings, *notes))


def _turned_sensor(read: Callable[[], SensorDepth], turns: int) -> SensorDepth:
    return read().turned(turns)


class _Comparison:
    """Compares views with their nearest `used` ones, under any orientations."""

    def __init__(self, field: LightField, readers: Mapping[str, PhotoReader], used: Sequence[str]) -> None:
        from scipy.spatial import KDTree

        self.readers, self.used, self.is_grid, self._cutouts = readers, used, field.grid is not None, field.cutouts
        self._made: dict[tuple[str, int], Thumbnail] = {}
        cameras = {name: reader.camera for name, reader in readers.items()}
        near, far = field.depth_range or guessed_range([cameras[name] for name in used])
        self._depths = 1 / np.linspace(1 / far, 1 / near, 2 * PLANES + 1)[1::2]
        # A step sideways and a turn that move the picture equally far count equally.
        depth = np.median(self._depths)
        places = {name: np.append(each.centre / depth, each.forward) for name, each in cameras.items()}
        tree = KDTree([places[name] for name in used])
        self.sources: dict[str, list[str]] = {}
        for name, place in places.items():
            nearest = (used[index] for index in tree.query(place, min(len(used), 3 * SOURCES))[1])
            self.sources[name] = [each for each in nearest if (places[each] != place)[:3].any()][:SOURCES]

    def thumbnail(self, name: str, orientations: Orientations) -> Thumbnail:
        reader = self.readers[name]
        key = name, orientations.get(name, reader.orientation)
        if key not in self._made:
            small = replace(reader.small(THUMBNAIL_SIDE), orientation=key[1])
            view = View(name, small.camera, small)
            self._made[key] = make_thumbnail(view, THUMBNAIL_SIDE, THUMBNAIL_BLUR, self._cutouts)
        return self._made[key]

    def agreement(self, name: str, orientations: Orientations) -> float:
        """The share of the view's patches that two of its sources match at some depth. On a grid, its `likeness`."""
        if self.is_grid:
            return float(self.likeness(name, orientations, [1])[0])
        sources = [self.thumbnail(each, orientations) for each in self.sources[name]]
        if not sources:
            return 0.0
        matched = match_patches(self.thumbnail(name, orientations), sources, PATCHES).matched
        return float(matched.sum() / max(len(matched), FEWEST_PATCHES))

    def likeness(self, name: str, orientations: Orientations, changes: Sequence[int]) -> np.ndarray:
        """How well the whole picture, under each of some further `changes`, correlates with its sources."""
        from scipy.ndimage import gaussian_filter

        reference = self.thumbnail(name, orientations)
        camera, shares = reference.camera, (np.arange(SAMPLES_A_SIDE) + 0.5) / SAMPLES_A_SIDE
        pixels = np.stack(np.meshgrid(shares * camera.width, shares * camera.height), -1)
        samples = gaussian_filter(reference.grey, _COARSE_BLUR)[pixels[..., 1].astype(int), pixels[..., 0].astype(int)]
        ours = np.array([oriented(samples, change).ravel() for change in changes])[:, None]
        pixels = pixels.reshape(1, -1, 2)
        points = camera.unproject(pixels, self._depths[:, None])
        best = [np.zeros(len(changes))] if not self.sources[name] else []
        for source in (self.thumbnail(each, orientations) for each in self.sources[name]):
            size = np.array(source.grey.shape[::-1])
            at, depth = (pixels, np.ones(1)) if self.is_grid else source.camera.project(points)
            seen = (depth > 0) & (at >= 0).all(-1) & (at < size).all(-1)
            x, y = np.moveaxis(np.where(seen[..., None], at, 0).astype(int), -1, 0)
            theirs = gaussian_filter(source.grey, _COARSE_BLUR)[y, x]
            best.append(_correlation(ours, theirs, seen).max(axis=1))
        return np.mean(best, axis=0)


def _correlation(first: np.ndarray, second: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Along the last axis, over what is `seen`. 0 where that is less than a quarter."""
    count = seen.sum(axis=-1, keepdims=True)
    a, b = (seen * (each - (each * seen).sum(axis=-1, keepdims=True) / count.clip(1)) for each in (first, second))
    correlation = (a * b).sum(axis=-1) / np.sqrt((a * a).sum(axis=-1) * (b * b).sum(axis=-1) + 1e-6)
    return correlation * (4 * count[..., 0] >= seen.shape[-1])


def _find_orientations(comparison: _Comparison) -> tuple[Orientations, list[str]]:
    """First all views with a tag are tried together, since their neighbours may lie turned too. Then each alone."""
    readers = comparison.readers
    unsettled = [name for name, reader in readers.items() if not reader.settled]
    thread_map(lambda name: comparison.thumbnail(name, {}), readers)
    tagged = {name: other for name in unsettled if (other := _by_tag(readers[name]))}
    groups = [{name: tag for name, tag in tagged.items() if tag == each} for each in sorted(set(tagged.values()))]
    found: Orientations = {}
    notes = []
    for group in ([tagged] if len(groups) > 1 else []) + groups:
        gain = _group_gain(comparison, found, group)
        if gain > GROUP_BETTER:
            found |= group
        elif gain > -GROUP_BETTER and len(group) > len(readers) / 2 and not comparison.is_grid and not found:
            notes = [
                "The pictures do not show whether their poses were found before or after their EXIF tags were "
                "applied. They are taken as stored; if that is wrong, pass `orientation='upright'`."
            ]

    doubts = thread_map(lambda name: _is_doubtful(comparison, name, found), unsettled)
    doubtful = [name for name, doubt in zip(unsettled, doubts, strict=True) if doubt]
    for names in ([n for n in doubtful if n in comparison.used], [n for n in doubtful if n not in comparison.used]):
        gains = dict(zip(names, thread_map(lambda name: _best_turn(comparison, name, found)[0], names), strict=True))
        # The clearest first: a sound view between turned ones looks wrong only until they are mended.
        for name in sorted((name for name in names if gains[name] > 0), key=lambda name: -gains[name]):
            found[name] = _best_turn(comparison, name, found)[1]
    return {name: found[name] for name in readers if name in found and found[name] != readers[name].orientation}, notes


def _by_tag(reader: PhotoReader) -> int | None:
    """The other orientation that the file's tags suggest, if its shape allows it."""
    hints = reader.header.orientation, undoing(reader.header.applied)
    return next((hint for hint in hints if hint not in (1, reader.orientation) and reader.fits(hint)), None)


def _group_gain(comparison: _Comparison, found: Orientations, group: Orientations) -> float:
    members = [name for name in comparison.used if name in group]
    sample = members[:: len(members) // GROUP_SAMPLE + 1]
    gains = thread_map(
        lambda name: comparison.agreement(name, found | group) - comparison.agreement(name, found), sample
    )
    return float(np.mean(gains)) if gains else -1.0


def _is_doubtful(comparison: _Comparison, name: str, found: Orientations) -> bool:
    """Whether the quick comparison leaves open that the picture lies turned. Most views need no other."""
    reader = comparison.readers[name]
    changes = [1, _HALF_TURN, *((6, 8) if reader.size[0] == reader.size[1] else ())]
    as_it_is, *turned = comparison.likeness(name, found, changes)
    return bool(_by_tag(reader) or as_it_is < max(turned) + SURE_LEAD)


def _best_turn(comparison: _Comparison, name: str, found: Orientations) -> tuple[float, int]:
    """A margin and the orientation to keep. The margin is its lead over the present one, less the lead required."""
    reader = comparison.readers[name]
    present = found.get(name, reader.orientation)
    given = comparison.agreement(name, found)
    if given >= BEYOND_DOUBT and not comparison.is_grid:
        return 0.0, present
    turns = [each for each, (mirrored, _) in ORIENTATIONS.items() if not mirrored and reader.fits(each)]
    others = [each for each in dict.fromkeys([_by_tag(reader), *turns]) if each and each != present]
    score, best = max((comparison.agreement(name, found | {name: other}), other) for other in others)
    # A tag, or a shape that is wrong as it is, makes a turn likely. Without either, it must be beyond doubt.
    is_likely = best == _by_tag(reader) or (reader.orientation != 1 and not reader.header.turned)
    needed = GRID_LEAD if comparison.is_grid else GROUP_BETTER if is_likely else CLEARLY_BETTER
    return (score - given - needed, best) if score - given > needed else (0.0, present)
