"""What is fixed to the picture is found, and a scene that stands still is not taken for it."""

import numpy as np
import pytest
from PIL import Image, ImageDraw
from scipy.ndimage import gaussian_filter

from lfopt.formats.overlays import find_overlay, find_overlays_in_files

HEIGHT, WIDTH, VIEWS = 150, 240, 10
Y, X = np.mgrid[:HEIGHT, :WIDTH]
RADIUS = np.hypot(X - WIDTH / 2, Y - HEIGHT / 2)


def texture(seed):
    noise = gaussian_filter(np.random.default_rng(seed).normal(size=(HEIGHT, WIDTH)), 1.5)
    return np.repeat((120 + 35 * noise / noise.std()).clip(0, 255).astype(np.uint8)[..., None], 3, axis=2)


def walk(covered=None, cover=0):
    """Pictures that all differ, but for the `covered` part."""
    covered = np.zeros((HEIGHT, WIDTH), bool) if covered is None else covered
    return [np.where(covered[..., None], cover, texture(seed)).astype(np.uint8) for seed in range(VIEWS)]


def written(text, at=(12, 120)):
    ink = Image.new("L", (WIDTH, HEIGHT))
    ImageDraw.Draw(ink).text(at, text, fill=255, font_size=15)
    return np.asarray(ink)[..., None] / 255


MARGINS = {
    "letterbox": ((Y < 20) | (Y >= 130), 0),
    "pillarbox of video black": ((X < 78) | (X >= 162), 16),
    "white frame": ((Y < 9) | (Y >= 141) | (X < 9) | (X >= 231), 255),
    "one strip": (Y >= 140, 0),
    "undistorted": (RADIUS > 115, 0),
}


@pytest.mark.parametrize("kind", MARGINS)
def test_a_margin_is_found_in_compressed_files(tmp_path, kind):
    covered, shade = MARGINS[kind]
    paths = [tmp_path / f"{index}.jpg" for index in range(VIEWS)]
    for path, image in zip(paths, walk(covered, shade), strict=True):
        Image.fromarray(image).save(path, quality=90)
    Image.fromarray(texture(0)[:100]).save(tmp_path / "other size.jpg")
    found = find_overlays_in_files([*paths, tmp_path / "other size.jpg"])
    assert list(found) == paths and not found[paths[0]].marks
    shown = found[paths[0]].mask(WIDTH, HEIGHT)
    assert not shown[covered].any() and shown[~covered].mean() > 0.95
    assert not found[paths[0]].mask(3 * WIDTH, 3 * HEIGHT)[np.kron(covered, np.ones((3, 3), bool))].any()


@pytest.mark.parametrize("opacity", [1, 0.6])
@pytest.mark.parametrize("turns", [0, 1])
def test_a_timestamp_is_covered_with_the_digits_that_change(opacity, turns):
    inks = [opacity * written(f"2021-03-04 10:15:{17 * index % 60:02}") for index in range(VIEWS)]
    images = [np.rot90(image + ink * (255 - image), turns) for image, ink in zip(walk(), inks, strict=True)]
    overlay = find_overlay([image.astype(np.uint8) for image in images])
    shown = np.rot90(overlay.mask(*images[0].shape[1::-1]), -turns)
    assert not shown[np.max(inks, axis=0)[..., 0] > 0.1].any() and shown.mean() > 0.9
    assert overlay.describe() == "a timestamp or logo"


def test_a_clock_of_which_most_digits_change():
    inks = [written(f"10:{5 * index:02}:{17 * index % 60:02}") for index in range(VIEWS)]
    overlay = find_overlay(
        [(image + ink * (255 - image)).astype(np.uint8) for image, ink in zip(walk(), inks, strict=True)]
    )
    assert not overlay.mask(WIDTH, HEIGHT)[np.max(inks, axis=0)[..., 0] > 0.1].any()


def test_a_solid_logo_of_the_scenes_own_brightness():
    disc = np.hypot(X - 200, Y - 30) < 18
    shown = find_overlay(walk(disc, np.array([220, 70, 70]))).mask(WIDTH, HEIGHT)
    assert not shown[disc].any() and shown.mean() > 0.93


def swinging(backdrop):
    return [np.where((np.hypot(X - 80 - 8 * i, Y - 75) < 70)[..., None], texture(i), backdrop) for i in range(VIEWS)]


@pytest.mark.parametrize("backdrop", [0, 255])
def test_a_timestamp_on_a_blank_backdrop(backdrop):
    ink = written("2021-03-04", (4, 132))
    overlay = find_overlay([(image + ink * (128 - image.astype(int))).astype(np.uint8) for image in swinging(backdrop)])
    shown = overlay.mask(WIDTH, HEIGHT)
    assert not shown[ink[..., 0] > 0.1].any() and shown.mean() > 0.93


STILL_SCENES = {
    "nothing": walk,
    "black backdrop": lambda: swinging(0),
    "white backdrop": lambda: swinging(255),
    "vase on black": lambda: walk(RADIUS > 60),
    "plain sky over a level horizon": lambda: walk(Y < 50),
    "turntable": lambda: walk(RADIUS > 60, texture(99)),
    "turntable in changing light": lambda: [a * (0.7 + i / 30) for i, a in enumerate(walk(RADIUS > 60, texture(99)))],
    "turntable before a sign": lambda: walk(RADIUS > 40, 100 + 150 * written("Studio 12")),
    "far plane of a grid": lambda: [np.where(Y[..., None] < 45, texture(99), image) for image in walk()],
    "grid with one part in focus": lambda: [
        np.where(RADIUS[..., None] < 15, texture(0), np.roll(texture(0), index // 3, axis=1)) for index in range(VIEWS)
    ],
    "lines along the motion": lambda: walk(Y % 50 == 25, 255),
    "one picture many times": lambda: [texture(0)] * VIEWS,
}


@pytest.mark.parametrize("kind", STILL_SCENES)
def test_a_scene_that_stands_still_is_no_overlay(kind):
    assert find_overlay([image.astype(np.uint8) for image in STILL_SCENES[kind]()]) is None


def test_what_alpha_hides_is_not_reported():
    covered = MARGINS["letterbox"][0]
    assert find_overlay([np.dstack([image, 255 * ~covered]).astype(np.uint8) for image in walk(covered)]) is None
