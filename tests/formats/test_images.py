import io
import pickle
import shutil
import struct
import zlib

import numpy as np
import pytest
from PIL import ExifTags, Image

from lfopt.errors import InputError
from lfopt.formats import pfm_bytes, png_bytes, read_field, read_pfm
from lfopt.formats.images import read_header, read_image
from lfopt.formats.lens import Lens, undistort
from lfopt.formats.photo import WORKING_PIXELS, working_factor
from lfopt.formats.text import read_text
from tests.formats import capture as c
from tests.formats.capture import Capture, assert_same_cameras, warns

RAMP = np.arange(256, dtype=np.uint8).reshape(16, 16)


@pytest.mark.parametrize("factor", [2, 5, 7])
def test_downscale_is_pillows_reduce_and_keeps_the_rays(factor, hand_held, tmp_path):
    view = read_field(c.write_llff(hand_held, tmp_path), downscale=factor).views[0]
    assert np.array_equal(view.read(), Image.fromarray(hand_held.images[0]).reduce(factor))
    assert view.read().shape[:2] == (view.camera.height, view.camera.width)
    point = np.array([0.5, 0.4, 3.0])
    np.testing.assert_allclose(view.camera.project(point)[0] * factor, hand_held.cameras[0].project(point)[0])


def test_the_working_size_takes_the_least_factor():
    assert [working_factor(*size) for size in ((1008, 756), (1280, 720), (1920, 1080), (4032, 3024))] == [1, 1, 2, 4]
    assert WORKING_PIXELS < 4032 * 3024 / 3**2


@pytest.mark.parametrize(
    ("name", "picture"),
    [
        ("grey.png", Image.fromarray(RAMP)),
        ("palette.png", Image.fromarray(RAMP).convert("P")),
        ("alpha.png", Image.fromarray(RAMP).convert("LA")),
        ("deep.png", Image.fromarray(RAMP.astype(np.uint16) * 257)),
        ("deep.pgm", Image.fromarray(RAMP.astype(np.uint16) * 257)),
        ("deep.tif", Image.fromarray(RAMP.astype(np.uint16) * 257)),
        ("float.tif", Image.fromarray(RAMP / np.float32(255))),
    ],
)
def test_every_kind_of_grey_scales_to_white(name, picture, tmp_path):
    picture.save(tmp_path / name)
    for factor, expected in ((1, RAMP), (2, RAMP.reshape(8, 2, 8, 2).mean(axis=(1, 3)))):
        image = read_image(tmp_path / name, factor)
        scaled = image[..., :3] * (255 / np.iinfo(image.dtype).max)
        np.testing.assert_allclose(scaled, np.dstack([expected] * 3), atol=0.51)


def test_16_bit_colour(tmp_path):
    pytest.importorskip("cv2").imwrite(str(tmp_path / "a.png"), np.full((4, 4, 3), [0, 100 * 257, 65535], np.uint16))
    image = read_image(tmp_path / "a.png")
    np.testing.assert_allclose(image[0, 0] * (255 / np.iinfo(image.dtype).max), [255, 100, 0])


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_transparent_pixels_leave_no_fringe(dtype, tmp_path):
    image = np.zeros((30, 30, 4), dtype)
    image[7:20, 8:23] = 200, 150, 100, np.iinfo(dtype).max
    results = [undistort(image, Lens((0.4,)), c.pinhole(30, 30))]
    if dtype == np.uint8:
        (tmp_path / "a.png").write_bytes(png_bytes(image))
        results.append(read_image(tmp_path / "a.png", 3))
    for result in results:
        assert len(np.unique(result[..., 3])) > 3
        assert (result[result[..., 3] > 0, :3] == (200, 150, 100)).all()


def test_a_wholly_masked_view_makes_no_cut_outs(hand_held, tmp_path):
    images = [
        np.dstack([image, np.full((36, 48), 255 * (n != 1), np.uint8)]) for n, image in enumerate(hand_held.images)
    ]
    assert not read_field(c.write_transforms(Capture(hand_held.cameras, images), tmp_path)).cutouts


def test_alpha_is_empty_space_only_round_a_subject(hand_held, tmp_path):
    inside = np.zeros((36, 48), np.uint8)
    inside[8:28, 10:38] = 255
    for alpha, cutouts in ((inside, True), (255 - inside, False), (inside | 255, False)):
        capture = Capture(hand_held.cameras, [np.dstack([image, alpha]) for image in hand_held.images])
        assert read_field(c.write_transforms(capture, tmp_path)).cutouts == cutouts


def test_colmap_masks(hand_held, tmp_path):
    (c.write_colmap_text(hand_held, tmp_path) / "masks").mkdir()
    Image.fromarray(np.eye(36, 48, dtype=np.uint8)).save(tmp_path / "masks/input_Cam002.png.png")
    views = read_field(tmp_path).views
    assert np.array_equal(views[2].read()[..., 3], 255 * np.eye(36, 48)) and views[1].read().shape[2] == 3


def test_exif_rotation_follows_the_poses(hand_held, tmp_path):
    path = c.write_colmap_text(hand_held, tmp_path) / "images/input_Cam000.png"
    image, exif = hand_held.images[0], Image.Exif()
    exif[ExifTags.Base.Orientation] = 6
    for stored in (image, np.rot90(image)):
        Image.fromarray(stored).save(path, exif=exif)
        field = read_field(tmp_path)
        assert_same_cameras(field, hand_held.cameras)
        assert np.array_equal(field.views[0].read(), image)
        assert warns(field, "EXIF") == (stored is not image)
    Image.fromarray(image[:, :40]).save(path)
    assert warns(read_field(tmp_path), "cropped")
    Capture([], [np.rot90(each) for each in hand_held.images]).save_images(path.parent, hand_held.names)
    with pytest.raises(InputError, match=r"input_Cam000.png.*36 × 48.*48 × 36.*swapped"):
        read_field(tmp_path)


def test_a_picture_is_decoded_once(hand_held, tmp_path, monkeypatch):
    monkeypatch.setattr("lfopt.formats.picture_cache.MOST_BYTES", 24 * 18 * 3)
    first, second = read_field(c.write_llff(hand_held, tmp_path), downscale=2).views[:2]
    first.read()[:] = second.read()[:] = 0
    copy = pickle.loads(pickle.dumps(first))
    shutil.rmtree(tmp_path / "images")
    assert np.array_equal(first.read(), Image.fromarray(hand_held.images[0]).reduce(2))
    for beyond_the_cache in (second, copy):
        with pytest.raises(InputError, match="cannot be read"):
            beyond_the_cache.read()


def test_a_kept_picture_follows_its_file(hand_held, tmp_path):
    view = read_field(c.write_llff(hand_held, tmp_path)).views[0]
    assert np.array_equal(view.read(), hand_held.images[0])
    Image.fromarray(hand_held.images[0] // 4).save(tmp_path / "images/input_Cam000.png")
    assert np.array_equal(view.read(), hand_held.images[0] // 4)


@pytest.mark.parametrize("shape", [(1, 1), (5, 7), (1, 6, 3), (5, 7, 3), (5, 1, 4)])
def test_pillow_reads_our_png_files(shape):
    image = np.random.default_rng(0).integers(0, 256, shape, np.uint8)
    for given in (image, image[::-1], image.astype(np.float32)):
        assert np.array_equal(Image.open(io.BytesIO(png_bytes(given))), given)


def test_images_that_break_after_opening(hand_held, tmp_path):
    view = read_field(c.write_llff(hand_held, tmp_path)).views[0]
    path = tmp_path / "images/input_Cam000.png"
    for content in (path.read_bytes()[:900], b"", png_bytes(RAMP)):
        path.write_bytes(content)
        with pytest.raises(InputError, match=r"input_Cam000\.png"):
            view.read()


def test_a_jpeg_may_have_a_trailer_but_not_end_early(hand_held, tmp_path):
    path = tmp_path / "a.jpg"
    Image.fromarray(hand_held.images[0]).save(path)
    whole = path.read_bytes()
    path.write_bytes(whole + b"a motion photo's video" * 9)
    assert read_header(path).width == 48
    path.write_bytes(whole[:-200])
    with pytest.raises(InputError, match="truncated"):
        read_header(path)


@pytest.mark.parametrize(("side", "words"), [(13_000, "cannot hold"), (1_000_000, "limit of 300,000,000")])
def test_a_huge_image_is_refused_by_its_header(side, words, tmp_path):
    whole = png_bytes(RAMP)
    chunk = b"IHDR" + struct.pack(">II", side, side) + whole[24:29]
    (tmp_path / "a.png").write_bytes(whole[:12] + chunk + struct.pack(">I", zlib.crc32(chunk)) + whole[33:])
    with pytest.raises(InputError, match=words):
        read_header(tmp_path / "a.png")


def test_png_rounds_and_clips_floats():
    assert np.asarray(Image.open(io.BytesIO(png_bytes(np.array([[-4, 0.6, 254.4, 300]]))))).tolist() == [
        [0, 1, 254, 255]
    ]


def test_pfm(tmp_path):
    path = tmp_path / "a.pfm"
    assert pfm_bytes(np.array([[1, 2], [3, 4]])) == b"Pf\n2 2\n-1.0\n" + struct.pack("<4f", 3, 4, 1, 2)
    path.write_bytes(b"PF\n1 2\n1\n" + struct.pack(">6f", 1, 2, 3, 4, 5, 6))
    assert read_pfm(path).tolist() == [[[4, 5, 6]], [[1, 2, 3]]]
    for content, words in (
        (b"Pf\n9 9\n-1\n1234", "ends before"),
        (b"Pf\n99999 99999\n-1\n", "limit"),
        (b"P6", "not a PFM"),
    ):
        path.write_bytes(content)
        with pytest.raises(InputError, match=words):
            read_pfm(path)


def test_a_legacy_code_page_is_not_guessed(tmp_path):
    (tmp_path / "a.txt").write_bytes("one\ncafé\n".encode("cp1252"))
    with pytest.raises(InputError, match=r"a.txt, line 2.*Save it as UTF-8"):
        read_text(tmp_path / "a.txt")
