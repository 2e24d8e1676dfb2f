"""Pictures in other colour spaces give the sRGB that they were made from. The matrices are the published ones."""

import struct

import cv2
import numpy as np
import OpenEXR
import pillow_heif
import pytest
import tifffile
from PIL import ExifTags, Image, ImageCms, PngImagePlugin

from lfopt.errors import InputError
from lfopt.formats import read_field
from lfopt.formats.hdr import standard_range
from lfopt.formats.images import read_header, read_image
from lfopt.formats.masks import read_mask
from tests.formats import capture as c
from tests.formats.test_decoders import levels, linear, save_exr

# To XYZ under D50, as in the ICC's and Adobe's profiles.
SRGB = [[0.43607, 0.38515, 0.14307], [0.22249, 0.71687, 0.06061], [0.01392, 0.09708, 0.71410]]
P3 = [[0.51512, 0.29198, 0.15710], [0.24120, 0.69225, 0.06657], [-0.00105, 0.04189, 0.78407]]
ADOBE = [[0.60974, 0.20528, 0.14919], [0.31111, 0.62567, 0.06322], [0.01947, 0.06087, 0.74457]]
PROPHOTO = [[0.79767, 0.13519, 0.03134], [0.28804, 0.71187, 0.00009], [0, 0, 0.82491]]
BT2020 = [[0.67348, 0.16566, 0.12505], [0.27904, 0.67534, 0.04561], [-0.00194, 0.02998, 0.79684]]
SRGB_TO_AP0 = [[0.4397, 0.3830, 0.1773], [0.0898, 0.8134, 0.0968], [0.0175, 0.1115, 0.8709]]

_rows, _columns = np.mgrid[:32, :48] / 48
PICTURE = np.rint(140 + 90 * np.sin(np.dstack([5 * _columns, 4 * _rows + 2, 3 * (_rows - _columns) + 4])))
RAMP = np.linspace(0, 1, 4096)


def fixed(*numbers):
    return np.rint(np.array(numbers) * 65536).astype(">i4").tobytes()


CURVES = {
    "srgb": (b"para\0\0\0\0\0\3\0\0" + fixed(2.4, 1 / 1.055, 0.055 / 1.055, 1 / 12.92, 0.04045), linear(255 * RAMP)),
    "2.2": (b"curv\0\0\0\0" + struct.pack(">IHH", 1, 563, 0), RAMP ** (563 / 256)),
    "1.8": (b"para\0\0\0\0\0\0\0\0" + fixed(1.8), RAMP**1.8),
    "table": (b"curv\0\0\0\0\0\0\x10\0" + np.rint(65535 * RAMP**1.5).astype(">u2").tobytes(), RAMP**1.5),
    "linear": (b"curv" + bytes(8), RAMP),
}


def profile(primaries, curve, more=()):
    tags = {b"wtpt": b"XYZ \0\0\0\0" + fixed(0.9642, 1, 0.8249), **dict(more)}
    for letter, column in zip((b"r", b"g", b"b"), np.transpose(primaries or []), strict=False):
        tags |= {letter + b"XYZ": b"XYZ \0\0\0\0" + fixed(*column), letter + b"TRC": CURVES[curve][0]}
    tags |= {} if primaries else {b"kTRC": CURVES[curve][0]}
    starts = 132 + 12 * len(tags) + np.cumsum([0, *map(len, tags.values())])
    header = bytearray(128)
    header[:24] = struct.pack(">I4xI", starts[-1], 0x04300000) + b"mntr" + (b"RGB " if primaries else b"GRAY") + b"XYZ "
    header[36:40], header[68:80] = b"acsp", fixed(0.9642, 1, 0.8249)
    table = [struct.pack(">4sII", name, at, len(tags[name])) for name, at in zip(tags, starts, strict=False)]
    return b"".join([header, struct.pack(">I", len(tags)), *table, *tags.values()])


def light_in(primaries):
    return linear(PICTURE) @ np.linalg.solve(primaries, SRGB).T


def coded(primaries, curve, dtype=np.uint8):
    return np.rint(np.interp(light_in(primaries), CURVES[curve][1], RAMP) * np.iinfo(dtype).max).astype(dtype)


def save(path, image, **options):
    if path.suffix == ".heic":
        pillow_heif.from_pillow(Image.fromarray(image)).save(path, quality=100, chroma=444, **options)
    else:
        exact = {".jpg": {"subsampling": 0}, ".avif": {"subsampling": "4:4:4"}, ".webp": {"lossless": True}}
        quality = {"quality": 100} if path.suffix in exact else {}
        Image.fromarray(image).save(path, **quality, **exact.get(path.suffix, {}), **options)
    return path


def with_chunks(**chunks):
    info = PngImagePlugin.PngInfo()
    for name, body in chunks.items():
        info.add(name.encode(), body)
    return info


def error(path, expected=PICTURE, **options):
    return np.abs(levels(read_image(path, **options))[..., :3] - expected).mean()


@pytest.mark.parametrize("suffix", [".jpg", ".png", ".tif", ".webp", ".avif", ".heic"])
@pytest.mark.parametrize(("primaries", "curve"), [(P3, "srgb"), (PROPHOTO, "1.8")])
def test_a_profile_in_every_format(suffix, primaries, curve, tmp_path):
    path = save(tmp_path / f"a{suffix}", coded(primaries, curve), icc_profile=profile(primaries, curve))
    assert error(path) < 1.6 and error(path, as_stored=True) > 5


@pytest.mark.parametrize("curve", CURVES)
def test_16_bits_keep_their_precision(curve, tmp_path):
    image = np.dstack([coded(BT2020, curve, np.uint16), np.full((32, 48), 40000, np.uint16)])
    tifffile.imwrite(tmp_path / "a.tif", image, iccprofile=profile(BT2020, curve), extrasamples=["unassalpha"])
    assert error(tmp_path / "a.tif") < 0.06 and (read_image(tmp_path / "a.tif")[..., 3] == 40000).all()


def test_srgb_is_left_to_the_bit(tmp_path):
    own = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    tagged = [{"icc_profile": own}, {"icc_profile": profile(SRGB, "srgb")}]
    tagged += [{"pnginfo": with_chunks(cICP=bytes([1, 13, 0, 1]))}, {"pnginfo": with_chunks(gAMA=(45455).to_bytes(4))}]
    for options in tagged:
        assert error(save(tmp_path / "a.png", PICTURE.astype(np.uint8), **options)) == 0


def test_a_grey_profile_changes_a_picture_and_not_a_masks_labels(tmp_path):
    grey = np.rint(255 * linear(PICTURE[..., 0]) ** (1 / 1.8)).astype(np.uint8)
    assert error(save(tmp_path / "a.png", grey, icc_profile=profile(None, "1.8")), PICTURE[..., :1]) < 0.5
    labels = np.dstack([*[PICTURE[..., 0] > 140] * 3, np.full((32, 48), 255)]).astype(np.uint8)
    save(tmp_path / "mask.png", labels, icc_profile=profile(ADOBE, "2.2"))
    np.testing.assert_array_equal(read_mask(tmp_path / "mask.png", (48, 32)), labels[..., 0])


def test_a_cameras_adobe_rgb_has_only_exif(tmp_path):
    exif = Image.Exif()
    exif[ExifTags.IFD.Exif] = {ExifTags.Base.ColorSpace: 0xFFFF, ExifTags.IFD.Interop: {1: "R03"}}
    assert error(save(tmp_path / "a.jpg", coded(ADOBE, "2.2"), exif=exif)) < 1


def test_pngs_own_chunks_and_their_precedence(tmp_path):
    wrong = profile(PROPHOTO, "1.8")
    path = save(
        tmp_path / "a.png", coded(P3, "srgb"), pnginfo=with_chunks(cICP=bytes([12, 13, 0, 1])), icc_profile=wrong
    )
    assert error(path) < 0.5
    corners = np.array([31270, 32900, 70800, 29200, 17000, 79700, 13100, 4600], ">u4").tobytes()
    assert error(save(path, coded(BT2020, "1.8"), pnginfo=with_chunks(cHRM=corners, gAMA=(55556).to_bytes(4)))) < 0.7


def with_nclx(path, image, primaries, transfer):
    if path.suffix == ".heic":
        return save(path, image, color_primaries=primaries, transfer_characteristics=transfer)
    content = bytearray(save(path, image).read_bytes())
    struct.pack_into(">HH", content, content.index(b"colrnclx") + 8, primaries, transfer)
    path.write_bytes(content)
    return path


@pytest.mark.parametrize("suffix", [".heic", ".avif"])
def test_nclx(suffix, tmp_path):
    assert error(with_nclx(tmp_path / f"a{suffix}", coded(P3, "srgb"), 12, 13)) < 1.3


def hdr_signal(light, transfer):
    """By ITU-R BT.2100, for light whose white is 203 nits."""
    if transfer == 16:
        power = (light * 203 / 10_000) ** 0.1593017578125
        return ((0.8359375 + 18.8515625 * power) / (1 + 18.6875 * power)) ** 78.84375
    scene = light * 0.203 * (light * 0.203 @ [0.2627, 0.6780, 0.0593])[..., None] ** (-1 / 6)
    return np.where(
        scene < 1 / 12, np.sqrt(3 * scene), 0.17883277 * np.log((12 * scene - 0.28466892).clip(1e-9)) + 0.55991073
    )


@pytest.mark.parametrize("transfer", [16, 18])
@pytest.mark.parametrize("name", ["a.heic", "a.avif", "16 bits.png", "profile.jpg"])
def test_hdr_stills_keep_their_middle_tones_and_match_a_videos_frames(name, transfer, tmp_path):
    signal, path, codes = hdr_signal(light_in(BT2020), transfer), tmp_path / name, bytes([9, transfer, 0, 1])
    coarse, fine = np.rint(255 * signal).astype(np.uint8), np.rint(65535 * signal).astype(np.uint16)
    if name == "16 bits.png":
        chunk = save(path, coarse, pnginfo=with_chunks(cICP=codes)).read_bytes()[33:49]
        plain = cv2.imencode(".png", fine[..., ::-1])[1].tobytes()
        path.write_bytes(plain[:33] + chunk + plain[33:])
        assert not read_header(path).deep  # its levels are absolute, and no tone may stretch them
    elif name == "profile.jpg":
        save(path, coarse, icc_profile=profile(BT2020, "2.2", {b"cicp": b"cicp\0\0\0\0" + codes}))
    else:
        with_nclx(path, coarse, 9, transfer)
    bound = 0.3 if "16" in name else 3.5  # 8 bits of PQ are coarse
    assert np.abs(levels(read_image(path)) - PICTURE)[PICTURE < 150].mean() < bound
    assert error(path, standard_range(fine, "PQ" if transfer == 16 else "HLG")) < bound


def test_a_data_set_is_converted_and_a_damaged_profile_is_named(hand_held, tmp_path):
    paths = sorted((c.write_colmap_text(hand_held, tmp_path) / "images").iterdir())
    save(paths[0], coded(P3, "srgb").repeat(2, 0)[:36], icc_profile=profile(P3, "srgb"))
    save(paths[1], hand_held.images[1], icc_profile=profile(P3, "srgb")[:200])
    field = read_field(tmp_path)
    assert np.abs(field.views[0].read() - PICTURE.repeat(2, 0)[:36]).mean() < 0.5
    np.testing.assert_array_equal(field.views[1].read(), hand_held.images[1])
    assert c.warns(field, "input_Cam001.png are taken as sRGB, since its ICC profile is damaged")
    np.testing.assert_array_equal(read_field(tmp_path, reading=2).views[0].read(), np.asarray(Image.open(paths[0])))


@pytest.mark.parametrize("suffix", [".tif", ".avif"])
def test_mutated_tags_are_read_or_refused(suffix, tmp_path):
    path, random = tmp_path / f"a{suffix}", np.random.default_rng(0)
    if suffix == ".tif":
        tifffile.imwrite(path, coded(P3, "srgb", np.uint16), iccprofile=profile(P3, "srgb"))
    content = (path if suffix == ".tif" else with_nclx(path, coded(P3, "srgb"), 12, 13)).read_bytes()
    first = content.index(b"mntr" if suffix == ".tif" else b"meta")
    for _ in range(60):
        changed = np.frombuffer(content, np.uint8).copy()
        changed[first + random.integers(0, 370 if suffix == ".tif" else 230, 2)] = random.integers(0, 256, 2)
        path.write_bytes(changed.tobytes())
        try:
            assert read_image(path).shape[2] == 3
        except InputError as refusal:
            assert path.name in str(refusal)


def planes(light, names="RGB"):
    return {name: np.ascontiguousarray(light[..., index], np.float32) for index, name in enumerate(names)}


@pytest.mark.parametrize("name", ["rgba", "left"])
def test_the_picture_among_an_exrs_parts(name, tmp_path):
    ones = np.ones((32, 48, 3))
    parts = {"depth": planes(ones, "Z"), "N": planes(ones), "P": planes(ones, "XYZ"), name: planes(linear(PICTURE))}
    OpenEXR.File([OpenEXR.Part({}, channels, part) for part, channels in parts.items()]).write(str(tmp_path / "a.exr"))
    assert error(tmp_path / "a.exr") < 0.01


@pytest.mark.parametrize(
    "header",
    [
        {"chromaticities": (0.7347, 0.2653, 0.0, 1.0, 0.0001, -0.077, 0.32168, 0.33767)},
        {"colorInteropID": "lin_ap0_scene"},
    ],
)
def test_an_exrs_primaries(header, tmp_path):
    save_exr(tmp_path / "a.exr", planes(linear(PICTURE) @ np.transpose(SRGB_TO_AP0)), **header)
    assert error(tmp_path / "a.exr") < 0.1


def test_an_exr_of_luminance_and_subsampled_chroma(tmp_path):
    """Written byte by byte, since OpenEXR's Python module cannot write it."""
    light = linear(PICTURE)
    grey = light @ [0.2126, 0.7152, 0.0722]
    channels = {"BY": (light[..., 2] / grey - 1, 2), "RY": (light[..., 0] / grey - 1, 2), "Y": (grey, 1)}
    listed = b"".join(name.encode() + struct.pack("<xi4xii", 1, step, step) for name, (_, step) in channels.items())
    window, one = struct.pack("<4i", 0, 0, 47, 31), struct.pack("<f", 1)
    attributes = {
        "channels\0chlist": listed + b"\0", "compression\0compression": b"\0", "lineOrder\0lineOrder": b"\0",
        "dataWindow\0box2i": window, "displayWindow\0box2i": window, "pixelAspectRatio\0float": one,
        "screenWindowCenter\0v2f": bytes(8), "screenWindowWidth\0float": one,
    }  # fmt: skip
    head = b"v/1\1\2\0\0\0" + b"".join(k.encode() + struct.pack("<xi", len(v)) + v for k, v in attributes.items())
    rows = [b"".join(v[y, ::n].astype("<f2").tobytes() for v, n in channels.values() if y % n == 0) for y in range(32)]
    rows = [struct.pack("<ii", y, len(row)) + row for y, row in enumerate(rows)]
    starts = len(head) + 1 + 8 * 32 + np.cumsum([0, *map(len, rows[:-1])])
    (tmp_path / "a.exr").write_bytes(head + b"\0" + starts.astype("<u8").tobytes() + b"".join(rows))
    assert error(tmp_path / "a.exr") < 0.5
