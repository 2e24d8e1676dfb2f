"""HEIC, AVIF, EXR and 16 bits, written by other libraries than those that read them where there are any."""

import struct
import sys

import cv2
import numpy as np
import OpenEXR
import pillow_heif
import pytest
import tifffile
from PIL import ExifTags, Image, ImageOps

import lfopt
from lfopt.errors import InputError
from lfopt.formats import read_field
from lfopt.formats.images import read_header, read_image, tone_of
from tests.formats import capture as c
from tests.formats.capture import assert_same_cameras


def tagged(orientation):
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = orientation
    return exif.tobytes()


def save_lossy(path, image, **options):
    if path.suffix.lower() == ".heic":
        pillow_heif.from_pillow(Image.fromarray(image)).save(path, quality=95, chroma=444, **options)
    else:
        Image.fromarray(image).save(path, quality=95, subsampling="4:4:4", **options)


def save_exr(path, channels, **header):
    planes = {name: np.ascontiguousarray(plane, np.float32) for name, plane in channels.items()}
    OpenEXR.File({"type": OpenEXR.scanlineimage, **header}, planes).write(str(path))


def linear(image):
    level = image / 255
    return np.where(level <= 0.04045, level / 12.92, ((level + 0.055) / 1.055) ** 2.4)


def levels(image):
    return image * (255 / np.iinfo(image.dtype).max)


@pytest.mark.parametrize("suffix", [".HEIC", ".avif"])
def test_a_model_of_phone_pictures(suffix, hand_held, tmp_path):
    c.write_colmap_text(hand_held, tmp_path)
    for path, image in zip(sorted((tmp_path / "images").iterdir()), hand_held.images, strict=True):
        save_lossy(path.with_suffix(suffix), image)
        path.unlink()
    field = read_field(tmp_path)
    assert_same_cameras(field, hand_held.cameras)
    assert np.abs(field.views[3].read() - hand_held.images[3].astype(float)).mean() < 3


@pytest.mark.parametrize("suffix", [".heic", ".avif"])
def test_a_portrait_picture_is_turned_once(suffix, hand_held, tmp_path):
    path, image = tmp_path / f"a{suffix}", hand_held.images[0]
    save_lossy(path, image, exif=tagged(6))
    assert np.abs(read_image(path, upright=True) - np.rot90(image, -1).astype(float)).mean() < 3
    header = read_header(path)
    assert read_image(path).shape[:2] == (header.height, header.width)


@pytest.mark.parametrize("suffix", [".heic", ".avif"])
def test_poses_of_the_sensors_own_pixels(suffix, hand_held, tmp_path):
    for path, image in zip(
        sorted(c.write_colmap_text(hand_held, tmp_path).rglob("*.png")), hand_held.images, strict=True
    ):
        save_lossy(path.with_suffix(suffix), image, exif=tagged(6))
        path.unlink()
    view = lfopt.load(tmp_path).views[2]
    assert view.camera.height > view.camera.width
    assert np.abs(view.read() - c.cast(view.camera)[0].astype(float)).mean() < 3


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize(("suffix", "channels"), [(".png", 3), (".png", 4), (".tif", 3)])
def test_every_orientation_is_pillows(orientation, suffix, channels, tmp_path):
    path = tmp_path / f"a{suffix}"
    Image.fromarray(np.random.default_rng(0).integers(0, 256, (5, 7, channels), np.uint8)).save(
        path, exif=tagged(orientation)
    )
    with Image.open(path) as picture:
        assert np.array_equal(read_image(path, upright=True), ImageOps.exif_transpose(picture))


def test_originals_beside_their_copies_and_depth_passes_are_no_views(hand_held, tmp_path):
    c.write_llff(hand_held, tmp_path)
    save_lossy(tmp_path / "images/input_Cam000.heic", hand_held.images[0])
    save_exr(tmp_path / "images/z0001.exr", {"Z": np.ones((36, 48))})
    assert_same_cameras(read_field(tmp_path), hand_held.cameras)


@pytest.mark.parametrize(("module", "name", "extra"), [("pillow_heif", "a.heic", "phone"), ("OpenEXR", "a.exr", "exr")])
def test_a_missing_extra_is_named(module, name, extra, tmp_path, monkeypatch):
    (tmp_path / name).write_bytes(b"\0\0\0\x18ftypheic\0\0\0\0mif1heic")
    monkeypatch.setitem(sys.modules, module, None)
    monkeypatch.setitem(sys.modules, "pi_heif", None)
    with pytest.raises(InputError, match=rf"lfopt\[{extra}\]"):
        read_header(tmp_path / name)


@pytest.mark.parametrize("suffix", [".heic", ".avif", ".exr"])
def test_damage_is_refused_by_name(suffix, hand_held, tmp_path):
    path, image = tmp_path / f"a{suffix}", hand_held.images[0]
    save_exr(path, {"RGB": linear(image)}) if suffix == ".exr" else save_lossy(path, image)
    whole, random, refused = path.read_bytes(), np.random.default_rng(0), 0
    for trial in range(30):
        at = int(random.integers(len(whole) if trial % 2 else 300))
        path.write_bytes(whole[:at] + (b"" if trial % 3 == 0 else random.bytes(1) + whole[at + 1 :]))
        try:
            assert read_image(path).ndim == 3
        except InputError as error:
            assert path.name in str(error)
            refused += 1
    assert refused >= 10


def test_a_tiff_of_float_colours_is_told_what_to_become(hand_held, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", hand_held.images[0] / np.float32(255), photometric="rgb")
    with pytest.raises(InputError, match=r"floats.*as EXR"):
        read_image(tmp_path / "a.tif")


WRITERS = {
    "grey.png": lambda path, image: cv2.imwrite(str(path), image[..., 0]),
    "colour.png": lambda path, image: cv2.imwrite(str(path), image[..., ::-1]),
    "alpha.png": lambda path, image: cv2.imwrite(str(path), np.dstack([image[..., ::-1], image[..., 0] | 65535])),
    "colour.ppm": lambda path, image: cv2.imwrite(str(path), image[..., ::-1]),
    "lzw.tif": lambda path, image: cv2.imwrite(str(path), image[..., ::-1]),
    "big-endian.tif": lambda path, image: tifffile.imwrite(path, image, byteorder=">"),
    "planes.tif": lambda path, image: tifffile.imwrite(
        path, image.transpose(2, 0, 1), planarconfig="separate", photometric="rgb"
    ),
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("bits", [8, 10, 12, 14, 16])
def test_a_sensors_bits_fill_the_range(name, bits, hand_held, tmp_path):
    image = hand_held.images[0][..., [0, 0, 0] if "grey" in name else [0, 1, 2]]
    WRITERS[name](tmp_path / name, np.rint(image * ((2**bits - 1) / 255)).astype(np.uint16))
    tone = tone_of([tmp_path / name])
    assert (tone is None) == (bits == 16)
    np.testing.assert_allclose(levels(read_image(tmp_path / name, tone=tone))[..., :3], image, atol=0.2)


def test_one_tone_serves_dark_and_bright_views_and_a_hot_pixel_has_no_say(tmp_path):
    ramp = np.tile(np.arange(100, dtype=np.uint16), (100, 1))
    ramp[0, 0], paths = 1600, [tmp_path / "dark.png", tmp_path / "bright.png"]
    for path, gain in zip(paths, (2, 40), strict=True):
        cv2.imwrite(str(path), ramp * gain)
    dark, bright = (read_image(path, tone=tone_of(paths))[1, 99, 0] for path in paths)
    assert (dark, bright) == (round(198 * 65535 / 4095), round(3960 * 65535 / 4095))


def test_a_narrow_band_of_levels_is_stretched(tmp_path):
    cv2.imwrite(str(tmp_path / "a.png"), np.tile(np.arange(30_000, 30_256, dtype=np.uint16), (4, 1)))
    assert np.array_equal(
        read_image(tmp_path / "a.png", tone=tone_of([tmp_path / "a.png"]))[0, :, 0] // 257, range(256)
    )


@pytest.mark.parametrize("exposure", [1, 2**-10, 2**12])
def test_linear_light_at_any_exposure(exposure, hand_held, tmp_path):
    image = hand_held.images[0]
    save_exr(tmp_path / "a.exr", {"RGB": linear(image) * exposure})
    read = read_image(tmp_path / "a.exr", tone=tone_of([tmp_path / "a.exr"]))
    np.testing.assert_allclose(levels(read), image, atol=0.1)


def test_highlights_keep_their_texture_and_leave_the_rest_alone(hand_held, tmp_path):
    light = linear(hand_held.images[0])
    light[:6] *= 40
    save_exr(tmp_path / "a.exr", {"RGB": light})
    read = levels(read_image(tmp_path / "a.exr", tone=tone_of([tmp_path / "a.exr"])))
    assert read[:6].std() > 5 and (np.diff(read.ravel()[np.argsort(light, axis=None)]) >= 0).all()
    below_knee = hand_held.images[0][6:] < 150
    np.testing.assert_allclose(read[6:][below_knee], hand_held.images[0][6:][below_knee], atol=0.1)


def test_a_renderers_layers_window_and_premultiplied_alpha(tmp_path):
    half = np.full((2, 3), 0.5)
    layers = {f"View.Combined.{letter}": half * linear(np.array(200)) for letter in "RGB"} | {"View.Combined.A": half}
    layers |= {f"View.Albedo.{letter}": half for letter in "RGB"}
    windows = {"dataWindow": ([1, 2], [3, 3]), "displayWindow": ([0, 0], [5, 4])}
    save_exr(tmp_path / "a.exr", layers, **{key: tuple(np.int32(corners)) for key, corners in windows.items()})
    expected = np.zeros((5, 6, 4))
    expected[2:4, 1:4] = 200, 200, 200, 127.5
    np.testing.assert_allclose(levels(read_image(tmp_path / "a.exr")), expected, atol=0.01)


@pytest.mark.filterwarnings("error")
def test_200_megapixels_open_and_pillows_limit_is_left_as_it_was(tmp_path):
    limit = Image.MAX_IMAGE_PIXELS
    Image.new("L", (8, 8)).save(tmp_path / "a.jpg")
    whole = (tmp_path / "a.jpg").read_bytes()
    at = whole.index(b"\xff\xc0") + 5
    forged = whole[:at] + struct.pack(">HH", 12240, 16320) + whole[at + 4 : -2]
    (tmp_path / "a.jpg").write_bytes(forged + bytes(1_000_000) + whole[-2:])
    assert read_header(tmp_path / "a.jpg").width == 16320 and limit == Image.MAX_IMAGE_PIXELS
    (tmp_path / "a.jpg").write_bytes(forged + whole[-2:])
    with pytest.raises(InputError, match="claims 16,320 × 12,240"):
        read_header(tmp_path / "a.jpg")


@pytest.mark.parametrize(("size", "orientation"), [((3403, 2405), 1), ((3400, 2404), 6)])
def test_a_large_jpeg_is_reduced_by_its_decoder_to_the_same_picture(size, orientation, hand_held, tmp_path):
    Image.fromarray(hand_held.images[0]).resize(size, Image.Resampling.BILINEAR).save(
        tmp_path / "a.jpg", exif=tagged(orientation)
    )
    with Image.open(tmp_path / "a.jpg") as picture:
        expected = np.asarray(ImageOps.exif_transpose(picture).reduce(4), float)
    assert np.abs(read_image(tmp_path / "a.jpg", 4, upright=True) - expected).mean() < 0.5
