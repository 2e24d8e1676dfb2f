import numpy as np
import pytest
from scipy.ndimage import shift, uniform_filter1d

from lfopt.formats.colmap.pairing import choose_pairs, is_tied_already
from lfopt.formats.video import selection
from lfopt.formats.video.decoding import probe
from lfopt.formats.video.motion import Odometer
from lfopt.formats.video.selection import bridges, choose, select_frames, sharpness
from tests.formats.video.films import film, pattern

WIDTH = 240
WALL, CARDS = pattern(160, 600), pattern(160, 600, 1)


def seen(x, near=None):
    """The wall moved by `x` pixels, behind bands that have moved by `near`."""
    wall = shift(WALL, (0, -x), order=1)[:, :WIDTH]
    if near is not None:
        bands = np.arange(160) // 40 % 2 == 0
        wall[bands] = shift(CARDS, (0, -near), order=1)[bands, :WIDTH]
    return wall


def travelled(frames):
    odometer = Odometer()
    return np.array([odometer.advance(frame) for frame in frames])


@pytest.mark.parametrize("speed", [0.5, 3, 12])
def test_a_pan_counts_as_far_as_the_picture_moves(speed):
    frames = [(seen(speed * step) * (1 - 0.02 * step)).astype(np.uint8) for step in range(9)]  # and it darkens
    assert travelled(frames)[-1] == pytest.approx(8 * speed / WIDTH, rel=0.25)


def test_parallax_counts_more_than_a_pan_and_trembling_adds_nothing():
    assert travelled(seen(step, 3 * step) for step in range(9))[-1] > 2 * travelled(map(seen, range(0, 18, 2)))[-1]
    assert travelled(map(seen, [0, 2] * 10))[-1] < 4 / WIDTH


def test_the_sharp_frames_of_a_moving_stretch_are_chosen(tmp_path):
    places = [0] * 8 + list(range(0, 96, 4))
    frames = [seen(x) if index % 3 == 0 else uniform_filter1d(seen(x), 7, index % 2) for index, x in enumerate(places)]
    frames = [np.zeros_like(frames[0])] * 3 + frames
    chosen, _ = select_frames(probe(film(tmp_path / "a.mp4", [np.dstack(3 * [each]) for each in frames])), lambda *_: 0)
    assert chosen[0] in (3, 6, 9) and chosen[1:] == list(range(12, 35, 3))


@pytest.mark.parametrize("seed", range(6))
def test_any_walk_gets_a_bounded_number_of_distinct_frames(seed):
    random = np.random.default_rng(seed)
    change = np.cumsum(random.exponential(10.0 ** (seed / 2 - 4), 2000) * (random.random(2000) < 0.8))
    sharp = random.uniform(0.8, 1, 2000)
    chosen = choose(change, sharp)
    steps = np.diff(change[chosen])
    assert steps.min() >= selection.LEAST_STEP and len(chosen) <= selection.MOST_FRAMES
    assert len(chosen) >= min(0.8 * selection.USUAL_FRAMES, change[-1] / (2 * selection.LEAST_STEP))
    assert len(chosen) <= selection.USUAL_FRAMES or steps.min() >= selection.SAFE_STEP
    assert sharp[chosen].mean() > sharp.mean() + 0.03


def test_a_blurred_frame_only_bridges_a_wide_gap():
    sharp = np.array([1, 1, 1, 0.2, 1, 1, 1])
    for step, expected in ((0.05, []), (0.15, [3])):
        chosen = choose(step * np.arange(7), sharp)
        assert chosen == [0, 1, 2, 4, 5, 6] and bridges(step * np.arange(7), chosen) == expected


def test_pairs_close_a_loop():
    features = np.random.default_rng(0).integers(256, size=(40 * 20, 128), dtype=np.uint8)
    pairs = choose_pairs(40, lambda index: np.roll(features, -20 * index, axis=0)[:100])
    assert {(0, 39), (1, 39), (0, 38), *((index, index + 1) for index in range(39))} <= set(pairs)
    assert len(pairs) <= 40 * 10


def test_lookalikes_are_matched_across_a_weak_link_and_from_afar():
    verified = {(first, first + 2): 20 if first == 10 else 300 for first in range(50)}
    wanted = [first for first in range(40) if not is_tied_already(first, first + 6, verified)]
    assert wanted == [6, 7, 8, 9, 10] and not is_tied_already(15, 45, verified)


@pytest.mark.parametrize("height", [3, 34, 35, 100])
def test_sharpness_is_that_of_the_whole_frame(height):
    grey = WALL[:height].astype(float)
    down, across = np.diff(grey[:, 1:-1], 2, axis=0), np.diff(grey[1:-1], 2, axis=1)
    expected = np.sqrt(min(np.mean(down**2), np.mean(across**2))) / (grey[::4, ::4].std() + 1)
    assert sharpness(WALL[:height]) == pytest.approx(expected, rel=1e-5)
