"""Recovered poses against the cameras that took the pictures."""

import json
import shutil

import numpy as np
import pytest
from PIL import Image, ImageDraw
from scipy.spatial.transform import Rotation

import lfopt
from lfopt.formats import read_field
from lfopt.formats.colmap.pairing import choose_pairs
from lfopt.formats.colmap.reading import read_model
from lfopt.runs.files import KNOWN_VIEWS
from tests.formats.colmap.scenes import FOCAL, HEIGHT, WIDTH, arc, camera_at, centre_error, photograph, round_walk, save
from tests.formats.test_gps import tags_at
from tests.formats.video.films import film, pattern

pytest.importorskip("pycolmap")
slow = pytest.mark.slow
TO_MAP = Rotation.from_rotvec([-1.2, 0.3, 0.4])
EXACT = 0.012  # of the cameras' spread


def pictures_of(cameras):
    return [photograph(camera)[0] for camera in cameras]


def focals(field):
    return np.array([view.camera.focal for view in field.views])


def remarks(field):
    """What follows the count of the views."""
    return field.warnings[0].partition(". COLMAP recovered")[2].partition(". ")[2]


@slow
@pytest.mark.parametrize("zooms", [[1, 1, 1, 1.4, 1.4, 1.4], [1, 1, 1, 2.5, 1, 1]])
def test_a_zoom_without_exif_data_is_found(zooms, tmp_path):
    field = read_field(save(tmp_path, pictures_of(arc(zooms))))
    assert centre_error(field.views, arc(zooms)) < EXACT
    np.testing.assert_allclose(focals(field), FOCAL * np.array(zooms), rtol=0.04)
    assert focals(field)[0] == focals(field)[2] and "The lens zooms" in remarks(field)


@slow
def test_a_video_may_zoom_all_the_while_behind_bars_and_a_timestamp(tmp_path):
    zooms = np.geomspace(1, 1.4, 8)
    frames = [stamped(picture, index, "") for index, picture in enumerate(pictures_of(arc(zooms)))]
    field = read_field(film(tmp_path / "a.mp4", frames))
    assert centre_error(field.views, arc(zooms)) < EXACT
    np.testing.assert_allclose(focals(field) / focals(field)[0], zooms, rtol=0.01)
    assert "The lens zooms" in field.warnings[0] and "stays in place" not in field.warnings[0]


@slow
def test_a_flat_wall_which_leaves_the_focal_length_open_shows_no_zoom(tmp_path):
    cameras = [camera_at(np.array([0.6 * index, 0, -4.5]), (0, 0, 0)) for index in range(6)]
    noise = np.random.default_rng(0).normal(0, 2, (6, HEIGHT, WIDTH, 1))
    pictures = np.array([photograph(camera, balls=())[0] for camera in cameras]) + noise
    field = read_field(save(tmp_path, pictures.clip(0, 255).astype(np.uint8)))
    assert centre_error(field.views, cameras) < EXACT and not remarks(field)


def test_stretches_of_one_focal_length_allow_for_the_noise_of_each():
    from lfopt.formats.colmap.zoom import settings_of_zoom

    noise = np.full(30, 0.005)
    lengths = np.repeat([500, 700, 500], 10) * np.exp(np.random.default_rng(0).normal(0, noise))
    lengths[4], noise[4] = 600, 0.2
    assert settings_of_zoom(lengths, noise) == [slice(0, 10), slice(10, 20), slice(20, 30)]
    assert settings_of_zoom(np.repeat([500, 515], 15), noise) == [slice(0, 30)]  # as focusing does


def stamped(picture, index, caption):
    framed = Image.fromarray(np.pad(picture, ((20, 20), (0, 0), (0, 0))))
    for place, text in (((6, 125), f"2020-02-02 10:{index:02}"), ((6, 0), caption)):
        ImageDraw.Draw(framed).text(place, text, font_size=17, fill="white", stroke_width=1, stroke_fill="black")
    return np.asarray(framed)


@slow
def test_a_caption_does_not_outvote_the_scene(tmp_path):
    cameras = arc([1] * 8)
    pictures = [stamped(each, index, "CAM4 Qx&% #8@KZ?") for index, each in enumerate(pictures_of(cameras))]
    field = read_field(save(tmp_path, pictures), masks="none")
    assert centre_error(field.views, cameras) < EXACT and "stays in place" in remarks(field)


@slow
@pytest.mark.parametrize("kind", ["masks", "alpha", "shaken"])
def test_an_object_may_turn_before_its_backdrop(kind, tmp_path):
    cameras, backdrop = arc([1.3] * 6), np.dstack(3 * [pattern(HEIGHT, 2 * WIDTH, 5)])
    pictures, masks = zip(*map(photograph, cameras), strict=True)
    # A camera in the hand, which the object's other hand turns, lets the backdrop wander.
    starts = np.arange(6) * 9 * (kind == "shaken")
    backdrops = [backdrop[:, start : start + WIDTH] for start in starts]
    pictures = [np.where(mask[..., None], *both) for mask, *both in zip(masks, pictures, backdrops, strict=True)]
    if kind == "alpha":
        pictures = [np.dstack([each, np.uint8(255) * mask]) for each, mask in zip(pictures, masks, strict=True)]
    else:
        save(tmp_path / "mask", masks)
    field = read_field(save(tmp_path, pictures))
    assert field.cutouts and centre_error(field.views, cameras) < EXACT and not remarks(field)


@slow
def test_a_plain_object_is_posed_by_its_surroundings(tmp_path):
    cameras = arc([1] * 5, 30)
    pictures, masks = zip(*map(photograph, cameras), strict=True)
    middle = np.hypot(*(cameras[0].pixel_centres() - (WIDTH / 2, HEIGHT / 2)).transpose(2, 0, 1)) < 30
    masks = [mask & middle for mask in masks]
    save(tmp_path / "masks", masks)
    field = read_field(save(tmp_path, [each * ~mask[..., None] for each, mask in zip(pictures, masks, strict=True)]))
    assert field.cutouts and centre_error(field.views, cameras) < EXACT


@slow
def test_a_long_walk_closes_its_loop(tmp_path, monkeypatch):
    monkeypatch.setenv("LFOPT_CACHE", str(tmp_path / "cache"))
    cameras, pictures = round_walk(62)
    field = read_field(save(tmp_path / "walk", pictures))
    model = read_model(next(path for path in (tmp_path / "cache/poses").iterdir() if path.is_dir()))
    first, *_, last = sorted(model.images.values(), key=lambda image: image.name)
    assert len({*first.point_ids} & {*last.point_ids}) > 50
    assert centre_error(field.views, cameras) < EXACT and not remarks(field)


def test_a_return_is_matched_though_every_neighbour_looks_more_alike():
    features = np.random.default_rng(0).integers(0, 255, (1300, 128))
    # Each picture sees 300 features, 10 further along a ring that is a little longer than the walk.
    pairs = choose_pairs(115, lambda index: features.take(10 * index + np.arange(300), axis=0, mode="wrap"))
    assert any(first < 5 and second >= 110 for first, second in pairs)


@pytest.fixture
def flight(tmp_path):
    """Cameras 5 m to the unit, in two of a card's folders whose names repeat, and their places east, north and up."""
    cameras = arc([1] * 6)
    places = 5 * TO_MAP.apply([camera.centre for camera in cameras])
    for index, (picture, place) in enumerate(zip(pictures_of(cameras), places, strict=True)):
        (path := tmp_path / f"card/DCIM/{100 + index // 3}MEDIA/DJI_{index % 3}.JPG").parent.mkdir(0o777, True, True)
        Image.fromarray(picture).save(path, quality=95, exif=tags_at(place))
    return tmp_path / "card", places


@slow
def test_gps_tags_give_metres_and_up_but_not_to_an_earlier_run(flight, tmp_path, monkeypatch):
    card, places = flight
    field = read_field(card)
    views = [field.view(f"{100 + index // 3}MEDIA/DJI_{index % 3}") for index in range(6)]
    centres = np.array([view.camera.centre for view in views])
    np.testing.assert_allclose(centres - centres[0], places - places[0], atol=0.1)
    np.testing.assert_allclose(views[0].camera.R, arc([1] * 6)[0].R @ TO_MAP.as_matrix().T, atol=0.05)
    assert 15 < np.median((field.points - centres[0]) @ views[0].camera.forward) < 40
    assert remarks(field).endswith("in metres, with x east, y north and z up.")

    # The second release read one folder, and recorded neither its views, its reading nor a protocol.
    folder, run = card / "DCIM/100MEDIA", tmp_path / "run"
    for path in (card / "DCIM/101MEDIA").iterdir():
        shutil.copy(path, folder / f"later_{path.name}")
    quick = {"preset": "paper", "grid": 3, "iterations": 1, "downscale": 4, "report": False}
    fitted = lfopt.optimize(folder, out=run, reading=2, **quick).field.views[0].camera.centre
    (run / "settings.toml").write_text((run / "settings.toml").read_text().replace("reading = 2\n", ""))
    (run / KNOWN_VIEWS).unlink()
    metrics = json.loads((run / "metrics.json").read_text())
    (run / "metrics.json").write_text(json.dumps({key: metrics[key] for key in metrics.keys() - {"protocol"}}))
    monkeypatch.setenv("LFOPT_CACHE", str(tmp_path / "empty"))
    np.testing.assert_allclose(lfopt.open_run(run).field.views[0].camera.centre, fitted, atol=1e-6)
    assert np.linalg.norm(fitted - centres[0]) > 1
