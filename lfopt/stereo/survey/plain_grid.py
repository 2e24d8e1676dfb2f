"""Cameras for a grid with no calibration: which way its axes run, and how deep the scene is."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lfopt.errors import InputError
from lfopt.formats.cameras import grid_camera
from lfopt.scene import CameraGrid, LightField, View
from lfopt.stereo.survey.grid_matching import DisparityMap, Neighbour, X, Y, best_disparities, occlusion_votes
from lfopt.stereo.survey.rectification import Places, rectify
from lfopt.stereo.survey.thumbnails import Thumbnail, Thumbnails
from lfopt.threads import thread_map

NO_CALIBRATION = "The grid has no calibration"
NO_OCCLUSION = "No occlusion shows what is in front"
THUMBNAIL_SIDE, THUMBNAIL_BLUR = 288, 0.6  # pixels; larger than for other rigs, as a grid's disparities are small
FARTHEST_STEPS = 4  # between compared views; trades precision against occlusion
MOST_DISPARITY = 0.12  # of the image's longer side, for one step; the search ends there
UNEVEN_SPACING = 1.2  # rows and columns that differ less than this are taken as evenly spaced
FEWEST_PIXELS = 30  # percentiles of fewer mean nothing
MAJORITY, SIGNIFICANCE = 1.5, 3.0  # an occlusion vote must be won by this factor, and by so many standard deviations
LEAST_SURE_SHARE = 0.02  # of the pixels; with fewer sure ones the views are taken not to match
TRIMMED_PERCENT = 0.3  # of the disparities at either end, as outliers
MARGIN_OF_SPAN, LEAST_MARGIN = 0.1, 0.05  # a share of the range and pixels of a thumbnail, added for what was missed
# Disparity fixes depth only up to a projective map. This one puts zero disparity at the depth 1, and the largest at
# this much more or less in inverse depth.
RELIEF = 1 / 3
FEW_VIEWS = 4  # show occlusions so poorly that the user is told how to overrule them
LINE_PARALLAX = 6.0  # pixels of a thumbnail; along a dense line, views are compared that show up to so much
# Measured places are not believed if they typically miss the grid's by more steps, and more of its length, than this.
OFF_PLACE, OFF_LINE = 0.6, 0.03
DIRECTIONS = {"right": (X, 1), "left": (X, -1), "down": (Y, 1), "up": (Y, -1)}
_COARSE_DISPARITIES, _FINE_DISPARITIES = 45, 33  # tried to find the axes, and then the range; trade time for precision


@dataclass(frozen=True)
class _Orientation:
    """By column and by row of the files: the image axis along which the camera moves, and how far.

    If the views stand in one `line`, that is 0 where the files count them as columns, and 1 as rows.
    """

    axes: tuple[int, int]
    lengths: tuple[float, float]
    line: int | None = None

    def offset(self, steps: tuple[float, float]) -> tuple[float, float]:
        """(right, down) for so many columns and rows."""
        moves = {axis: step * length for axis, step, length in zip(self.axes, steps, self.lengths, strict=True)}
        return moves[X], moves[Y]

    def reversed(self) -> "_Orientation":
        """The same pictures then show the scene inside out."""
        return replace(self, lengths=(-self.lengths[0], -self.lengths[1]))

    def directions(self) -> list[str]:
        """From column to column and from row to row, or only along the line."""
        words = {direction: word for word, direction in DIRECTIONS.items()}
        both = [words[axis, 1 if length > 0 else -1] for axis, length in zip(self.axes, self.lengths, strict=True)]
        return both if self.line is None else [both[self.line]]

    def describe(self) -> str:
        if self.line is not None:
            return f"the camera moves {self.directions()[0]} from view to view"
        column, row = self.directions()
        spacing = abs(self.lengths[1])
        uneven = "" if spacing == 1 else f" ({spacing:.2f} times as far)"
        return f"the camera moves {column} from column to column and {row} from row to row{uneven}"


Line = list[tuple[Thumbnail, float]]  # views in the reference's row or column, and their steps from it


def calibrate_grid(field: LightField, used: Sequence[View]) -> LightField:
    """`field` with real cameras and a depth range, from the images of the `used` views alone."""
    places: Places = {}
    if not field.earlier_reading and field.format != "lenslet":  # one lens took all of those views
        field, places = rectify(field, used, _central_cross(field, used, 1)[0])
        used = [field.view(view.name) for view in used] if places else used
    thumbnails = Thumbnails(THUMBNAIL_SIDE, THUMBNAIL_BLUR, cutouts=False)

    def matched(stride: int) -> tuple[View, Thumbnail, list[Line], _Orientation, np.ndarray]:
        view, cross = _central_cross(field, used, stride)
        (reference,) = thumbnails.of([view])
        size = reference.camera.width, reference.camera.height
        thumbnails.of([other for line in cross for other, _ in line], size)
        lines = [[(_as_bright(thumbnails.of([other])[0], reference), n) for other, n in line] for line in cross]
        return view, reference, lines, *_orient(reference, lines, field.camera_moves)

    # The search for disparities is spaced for neighbours, and the nearest that are used may be many steps apart.
    stride = max(1, round(min((abs(n) for line in _central_cross(field, used, 1)[1] for _, n in line), default=1)))
    view, reference, lines, orientation, rough = matched(stride)
    if orientation.line is not None and (longer := _stride(rough / stride, len(field.views))) > stride:
        view, reference, lines, orientation, rough = matched(stride := longer)
    if len(rough) < LEAST_SURE_SHARE * reference.grey.size:
        least, most = -1.0, 1.0
        orientation = orientation.reversed() if _is_against(orientation, field.camera_moves) else orientation
        note = (
            f"{NO_CALIBRATION}, and no disparity makes its views agree: they may lack texture, or not be rectified. "
            f"Assumed that {orientation.describe()}."
        )
    else:
        (least, most), found, votes = _measure(reference, lines, orientation, rough, field.earlier_reading)
        reverse, basis = _is_reversed(orientation, found, votes, field.camera_moves)
        orientation, least, most = (orientation.reversed(), -most, -least) if reverse else (orientation, least, most)
        least, most, scale = least / stride, most / stride, view.camera.width / reference.camera.width
        note = (
            f"{NO_CALIBRATION}, so its depths have arbitrary units. {basis} that {orientation.describe()}. "
            f"Disparities run from {least * scale:.2f} to {most * scale:.2f} pixels."
        )
        if basis.startswith(NO_OCCLUSION) or (len(used) <= FEW_VIEWS and not field.camera_moves):
            other_way = orientation.reversed().directions()[0]
            note += f" If near and far come out swapped, pass `camera_moves={other_way!r}`."
    field = _with_cameras(field, orientation, _offsets(field, used, orientation, places), (least, most), reference)
    return replace(field, warnings=(*field.warnings, note))


def _central_cross(field: LightField, used: Sequence[View], stride: int) -> tuple[View, list[list[tuple[View, float]]]]:
    """A central view, with a near and a far view on either side in its row, and likewise in its column.

    Their distances count in units of `stride` steps. If all views stand in one line, the other list is empty.
    """
    steps = np.array([field.grid_steps[view.name] for view in used])
    extends = np.ptp(list(field.grid_steps.values()), axis=0) > 0
    for index in np.argsort(np.linalg.norm(steps, axis=1), kind="stable").tolist():
        offsets, lines = (steps - steps[index]) / stride, []
        for along in (0, 1):
            chosen = []
            for side in (-1, 1):
                distances = side * offsets[:, along] * (offsets[:, 1 - along] == 0)
                ranked = sorted(np.flatnonzero(distances > 0).tolist(), key=distances.__getitem__)
                ranked = [other for other in ranked if distances[other] >= 1] or ranked[-1:]
                chosen += ranked[:1] + [other for other in ranked[1:] if distances[other] <= FARTHEST_STEPS][-1:]
            lines.append([(used[other], float(offsets[other, along])) for other in chosen])
        if all(line or not needed for line, needed in zip(lines, extends, strict=True)):
            return used[index], lines
    raise InputError(
        f"{field.path or 'The light field'}: no view of this grid has another in both its row and its column, so the "
        "directions of the grid cannot be found. Add views, or hold out fewer."
    )


def _stride(disparities: np.ndarray, count: int) -> int:
    """How many steps along a line of `count` views to take as one. A quilt's neighbours hardly differ."""
    span = np.ptp(np.percentile(disparities, [2, 98])) if len(disparities) else 0
    return int(max(1, min(count / 2, LINE_PARALLAX / (span + 1e-6)) / FARTHEST_STEPS))


def _as_bright(image: Thumbnail, reference: Thumbnail) -> Thumbnail:
    """The outer views of a plenoptic camera are darker."""
    both = image.valid & reference.valid
    gain = (reference.grey[both].sum() + 1) / (image.grey[both].sum() + 1)
    return replace(image, grey=image.grey * gain)


def _orient(reference: Thumbnail, lines: Sequence[Line], told: str | None) -> tuple[_Orientation, np.ndarray]:
    """The grid's axes, up to a reversal of both, and a sample of the scene's disparities."""
    # Finely spaced near zero, where a plenoptic camera has all of its range.
    reach = np.arcsinh(MOST_DISPARITY * max(reference.grey.shape))
    disparities = np.sinh(np.linspace(-reach, reach, _COARSE_DISPARITIES))

    def match(trial: tuple[int, int]) -> DisparityMap:
        along, axis = trial
        return best_disparities(reference, [[Neighbour(image, axis, n) for image, n in lines[along]]], disparities, 7)

    trials = [(along, axis) for along in (0, 1) if lines[along] for axis in (X, Y)]
    maps = dict(zip(trials, thread_map(match, trials), strict=True))
    if not all(lines):
        line = trials[0][0]
        axis = DIRECTIONS[told][0] if told else min((X, Y), key=lambda axis: maps[line, axis].cost.mean())
        found, axes = maps[line, axis], (X, Y) if (axis == X) == (line == 0) else (Y, X)
        return _Orientation(axes, (1.0, 1.0), line), found.disparity[found.sure]
    usual, transposed = (maps[0, a].cost.mean() + maps[1, b].cost.mean() for a, b in ((X, Y), (Y, X)))
    axes = (Y, X) if transposed < 0.98 * usual else (X, Y)
    by_column, by_row = maps[0, axes[0]], maps[1, axes[1]]
    sure = by_column.sure & by_row.sure
    first, second = by_column.disparity[sure], by_row.disparity[sure]
    ratio = _ratio(first, second)
    consistent = np.abs(second / ratio - first) < 0.25 + 0.2 * np.abs(first)
    return _Orientation(axes, (1.0, ratio)), first[consistent]


def _ratio(first: np.ndarray, second: np.ndarray) -> float:
    """The disparity from row to row over that from column to column, where both are large enough to tell."""
    size = np.minimum(np.abs(first), np.abs(second))
    telling = size > max(LEAST_MARGIN, np.percentile(size, 70)) if len(size) else size > 0
    if telling.sum() < FEWEST_PIXELS:
        return 1.0
    ratios = second[telling] / first[telling]
    sign = 1.0 if np.median(ratios) >= 0 else -1.0
    lower, spacing, upper = np.percentile(sign * ratios, [25, 50, 75])
    is_uneven = not 1 / UNEVEN_SPACING < spacing < UNEVEN_SPACING and not lower <= 1 <= upper
    return sign * float(spacing) if is_uneven else sign


def _measure(
    reference: Thumbnail, lines: Sequence[Line], orientation: _Orientation, rough: np.ndarray, as_before: bool
) -> tuple[tuple[float, float], DisparityMap, tuple[int, int]]:
    """The range of disparities, their map, and how often the larger and the smaller of two is seen to be in front."""
    from scipy.ndimage import maximum_filter, minimum_filter

    sides = [
        [Neighbour(image, axis, n * length) for image, n in line if n * side > 0]
        for line, axis, length in zip(lines, orientation.axes, orientation.lengths, strict=True)
        for side in (-1, 1)
    ]
    # An edge hides a point from one side of the row and one side of the column at most.
    quadrants = [row + column for row in sides[:2] for column in sides[2:] if row and column]
    least, most = np.percentile(rough, [TRIMMED_PERCENT, 100 - TRIMMED_PERCENT])
    slack = (most - least) / 4 + 4 * LEAST_MARGIN
    disparities = np.linspace(least - slack, most + slack, _FINE_DISPARITIES)
    found = best_disparities(reference, quadrants or list(filter(None, sides)), disparities, 3)

    smooth = maximum_filter(found.disparity, 3) - minimum_filter(found.disparity, 3) < disparities[1] - disparities[0]
    solid = found.disparity[minimum_filter(found.sure, 3) & smooth]
    if len(solid) >= FEWEST_PIXELS:
        ends = np.percentile(solid, [TRIMMED_PERCENT, 100 - TRIMMED_PERCENT])
        least, most = min(ends[0], np.percentile(rough, 2)), max(ends[1], np.percentile(rough, 98))
    margin = MARGIN_OF_SPAN * (most - least) + LEAST_MARGIN
    least, most = float(least - margin), float(most + margin)

    voters, groups = found, list(filter(None, sides))
    if not as_before and not any(all(pair) for pair in (sides[:2], sides[2:])):
        # From a corner, what the row hides only the column sees. Matched on both at once, it votes the wrong way.
        voters = best_disparities(reference, groups, disparities, 5)
    votes = occlusion_votes(reference, [view for side in sides for view in side], voters)
    return (least, most), found, votes if len(groups) > 1 else (0, 0)


def _is_against(orientation: _Orientation, told: str | None) -> bool:
    return told in orientation.reversed().directions()


def _is_reversed(
    orientation: _Orientation, found: DisparityMap, votes: tuple[int, int], told: str | None
) -> tuple[bool, str]:
    """Whether both axes run against `orientation`, and why. Reversing both only turns the scene inside out."""
    if told:
        return _is_against(orientation, told), "It is given"
    larger, smaller = votes
    fewer, more = sorted((larger, smaller))
    if more > MAJORITY * fewer and more - fewer > SIGNIFICANCE * np.sqrt(more + fewer):
        return smaller > larger, "Occlusions show"
    if orientation.lengths[1] > 0 or not found.sure.any():
        return False, f"{NO_OCCLUSION}; it is assumed, as usual,"
    # With one axis mirrored, neither choice is the usual one.
    rows = np.nonzero(found.sure)[0]
    rises_downwards = (rows - rows.mean()) @ found.disparity[found.sure] >= 0
    return not rises_downwards, f"{NO_OCCLUSION}; taking the bottom as nearer, it is assumed"


def _offsets(
    field: LightField, used: Sequence[View], orientation: _Orientation, places: Places
) -> dict[str, np.ndarray]:
    """Each camera's (right, down) in steps: its measured place, or else the grid's.

    The places are scaled and shifted so that those of the `used` views lie on the grid as nearly as they can.
    """
    offsets = {name: np.array(orientation.offset(steps)) for name, steps in field.grid_steps.items()}
    if not places:
        return offsets
    measured, regular = (np.array([each[view.name] for view in used]) for each in (places, offsets))
    origin, middle = measured.mean(axis=0), regular.mean(axis=0)
    scale = np.sum((regular - middle) ** 2) / (np.sum((measured - origin) * (regular - middle)) or 1)
    missed = np.sqrt(np.square(middle + scale * (measured - origin) - regular).sum(axis=1).mean())
    if missed > max(OFF_PLACE, OFF_LINE * np.ptp(regular, axis=0).max()):
        return offsets
    return {name: middle + scale * (place - origin) for name, place in places.items()}


def _with_cameras(
    field: LightField, orientation: _Orientation, offsets: dict[str, np.ndarray], disparities: tuple[float, float],
    reference: Thumbnail,
) -> LightField:  # fmt: skip
    assert field.grid is not None
    focal, (least, most) = reference.camera.K[0, 0], disparities
    counts = dict(zip(orientation.axes, np.ptp(list(field.grid_steps.values()), axis=0) + 1, strict=True))
    grid = CameraGrid(int(counts[Y]), int(counts[X]), float(max(-least, most) / (RELIEF * focal)), 1.0)
    views = []
    for view in field.views:
        K = view.camera.K.copy()
        # Takes out the present shift of the sensor; rounded, so that a second survey repeats the first exactly.
        K[:2, 2] = np.round(K[:2, 2] - np.diag(K)[:2] * view.camera.centre[:2] / field.grid.focus, 7)
        camera = grid_camera(replace(view.camera, K=K), grid, *offsets[view.name])
        views.append(replace(view, camera=camera))
    near, far = (float(1 / (disparity / (focal * grid.baseline) + 1 / grid.focus)) for disparity in (most, least))
    return replace(field, views=views, grid=grid, depth_range=(near, far), estimated_range=(near, far))
