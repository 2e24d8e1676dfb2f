"""Chooses a video's frames: the sharpest of each stretch over which the view changes enough."""

import math
from contextlib import closing
from itertools import pairwise

import numpy as np

from lfopt.formats.video.decoding import Video, grey_frames
from lfopt.formats.video.motion import Odometer
from lfopt.progress import Announce
from lfopt.threads import single_threaded_blas

MOST_EXAMINED = 5000  # frames; a longer video is sampled evenly
EXAMINED_SIDE = 960  # pixels at which sharpness is judged; smaller is faster, but hides slight blur
USUAL_FRAMES = 100  # to choose, if they still overlap well; more take longer to pose and to fit
MOST_FRAMES = 300  # to choose, even if they then overlap less, which bounds that time
# Changes of view, as `Odometer` counts them.
LEAST_STEP = 0.01  # nearer frames add nothing
SAFE_STEP = 0.08  # frames farther apart overlap too little, so USUAL_FRAMES gives way to MOST_FRAMES
BLUR_REACH = 0.2  # how far past the last chosen frame to look for a sharp one, before taking a blurred one
BLURRED = 0.6  # of the sharpness of nearby frames; a frame below this counts as blurred
_NEIGHBOURS = 3  # frames on each side that sharpness is compared with; so near that they show the same view
_BAND = 32  # rows whose sharpness is summed at a time, so that they stay in the cache
_STEP_GROWTH = 1.05  # the factor between the steps tried; a finer one comes nearer to the wanted count


def select_frames(video: Video, announce: Announce) -> tuple[list[int], list[int]]:
    """The rising numbers of the frames to keep, and of blurred ones without which those might not join."""
    stride, odometer, measured = math.ceil(video.frames / MOST_EXAMINED), Odometer(), []
    with closing(grey_frames(video, stride, EXAMINED_SIDE)) as frames, single_threaded_blas:
        for index, frame in enumerate(frames):
            announce("Choosing frames", stride * index, video.frames)
            measured.append((odometer.advance(frame), sharpness(frame)))
    change, sharp = np.reshape(measured, (-1, 2)).T
    chosen = choose(change, sharp)
    return [stride * index for index in chosen], [stride * index for index in bridges(change, chosen)]


def sharpness(frame: np.ndarray) -> float:
    """The strength of the finest detail in the direction that has least of it, against the frame's contrast."""
    if min(frame.shape) < 3:
        return 0.0
    squares = np.zeros(2)
    for top in range(0, len(frame) - 2, _BAND):
        grey = frame[top : top + _BAND + 2].astype(np.float32)
        twice = 2 * grey[1:-1, 1:-1]
        bends = (grey[2:, 1:-1] + grey[:-2, 1:-1] - twice, grey[1:-1, 2:] + grey[1:-1, :-2] - twice)
        squares += [np.vdot(bend, bend) for bend in bends]
    return math.sqrt(squares.min() / frame[1:-1, 1:-1].size) / (float(frame[::4, ::4].std()) + 1)


def choose(change: np.ndarray, sharp: np.ndarray) -> list[int]:
    """Indices of frames, given the `change` of view up to each, which is NaN for blank ones, and how `sharp` it is."""
    usable = np.flatnonzero(np.isfinite(change))
    usable = usable[~_is_shaken(sharp[usable])]
    step = LEAST_STEP
    while len(chosen := _sharpest_apart(change[usable], sharp[usable], step)) > (
        USUAL_FRAMES if step < SAFE_STEP else MOST_FRAMES
    ):
        step *= _STEP_GROWTH
    return usable[chosen].tolist()


def bridges(change: np.ndarray, chosen: list[int]) -> list[int]:
    """Indices of frames that divide the wide gaps between the `chosen`."""
    found = []
    for first, last in pairwise(chosen):
        reached = change[first]
        for index in range(first + 1, last) if change[last] - reached > BLUR_REACH else ():
            if min(change[index] - reached, change[last] - change[index]) >= SAFE_STEP:
                found.append(index)
                reached = change[index]
    return found[:: len(found) // MOST_FRAMES + 1]


def _is_shaken(sharp: np.ndarray) -> np.ndarray:
    """Which frames have much sharper ones close by on both sides, so that the scene is not the cause."""
    if len(sharp) <= _NEIGHBOURS:
        return np.zeros(len(sharp), bool)
    best = np.lib.stride_tricks.sliding_window_view(np.pad(sharp, _NEIGHBOURS, "reflect"), _NEIGHBOURS).max(axis=1)
    return sharp < BLURRED * np.minimum(best[: len(sharp)], best[_NEIGHBOURS + 1 :])


def _sharpest_apart(change: np.ndarray, sharp: np.ndarray, step: float) -> list[int]:
    """Frames at least a `step` apart. A stretch that is all blurred is passed over if a sharp frame follows soon."""
    chosen: list[int] = []
    start = 0
    while start < len(change):
        stop, reach = np.searchsorted(change, [change[start] + step, change[chosen[-1] if chosen else 0] + BLUR_REACH])
        best = start + int(np.argmax(sharp[start:stop]))
        sharper = np.flatnonzero(BLURRED * sharp[stop:reach] > sharp[best])
        if len(sharper):
            start = int(stop + sharper[0])
        else:
            chosen.append(best)
            start = int(np.searchsorted(change, change[best] + step))
    return chosen
