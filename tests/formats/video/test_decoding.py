import struct

import numpy as np
import pytest

from lfopt.errors import InputError
from lfopt.formats.video import decoding
from lfopt.formats.video.decoding import colour_frames, grey_frames, probe
from tests.formats.video.films import H264, HEVC, ffmpeg, film, pattern

COLOURS = np.array([[(40, 180, 40), (170, 50, 40)], [(40, 60, 170), (118, 118, 118)]], np.uint8)
CHART = COLOURS.repeat(32, axis=0).repeat(48, axis=1)
BT709 = "scale=out_color_matrix=bt709:out_range={},format={},setparams=colorspace=bt709"


def patches(frame):
    return frame[frame.shape[0] // 4 :: frame.shape[0] // 2, frame.shape[1] // 4 :: frame.shape[1] // 2].astype(int)


def first_frame(path):
    (frame,) = colour_frames(probe(path), [0])
    return frame


def read_through(path):
    return list(grey_frames(probe(path), 1, 64))


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    frames = [np.dstack(3 * [pattern(48, 64, seed)]) for seed in range(12)]
    return film(tmp_path_factory.mktemp("whole") / "whole.mp4", frames, *H264, "-movflags", "+faststart").read_bytes()


@pytest.mark.parametrize(
    ("name", "coding", "filters"),
    [
        ("untagged.mp4", H264, "format=yuv420p"),
        ("-a: é%d.MOV", H264, BT709.format("tv", "yuv420p")),
        ("full-range.mkv", H264, BT709.format("pc", "yuv420p")),
        ("ten-bits.mov", HEVC, BT709.format("tv", "yuv420p10le")),
        ("narrow-pixels.avi", H264, "scale=48:64,setsar=2,format=yuv420p"),
    ],
)
def test_every_coding_gives_the_same_picture(name, coding, filters, tmp_path):
    frame = first_frame(film(tmp_path / name, [CHART] * 2, *coding, filters=filters))
    assert frame.shape == CHART.shape and np.abs(patches(frame) - COLOURS).max() <= 3


@pytest.mark.parametrize(("transfer", "name"), [("arib-std-b67", "HLG"), ("smpte2084", "PQ")])
def test_hdr_gives_the_colours_that_zimg_encoded(transfer, name, tmp_path):
    # With white at 203 nits. zimg's sRGB curve is for scene light, so the test decodes that itself.
    light = ((CHART / 255 + 0.055) / 1.055) ** 2.4 * 0.5
    expected = 255 * (1.055 * patches(1e6 * light) ** (1 / 2.4) / 1e6 ** (1 / 2.4) - 0.055)
    planes = light.astype("<f4").transpose(2, 0, 1)[[1, 2, 0]].tobytes()
    to_hdr = f"zscale=tin=linear:pin=bt709:min=gbr:rin=pc:t={transfer}:p=bt2020:m=bt2020nc:r=tv:npl=203:agamma=0"
    raw = ["-f", "rawvideo", "-pix_fmt", "gbrpf32le", "-s", "96x64", "-i", "-"]
    ffmpeg(*raw, "-vf", f"{to_hdr},format=yuv420p10le", *HEVC, tmp_path / "hdr.mov", data=planes)
    assert probe(tmp_path / "hdr.mov").coding.hdr == name
    errors = np.abs(patches(first_frame(tmp_path / "hdr.mov")) - expected)
    # zimg applies HLG's gamma to each colour and not to the luminance, which is the same only for grey.
    assert errors[1, 1].max() <= 2 and errors.max() <= (3 if name == "PQ" else 12)


@pytest.mark.parametrize(
    ("size", "matrix", "tag"),
    [
        ("1280:720", "bt709", "unknown"),
        ("720:1280", "bt709", "unknown"),
        ("1280:544", "bt709", "unknown"),
        ("720:576", "bt601", "unknown"),
        ("1280:720", "bt601", "smpte170m"),
    ],
)
def test_without_a_tag_the_size_tells_the_matrix(size, matrix, tag, tmp_path):
    filters = f"scale={size}:out_color_matrix={matrix},setsar=1,format=yuv420p,setparams=colorspace={tag}"
    assert np.abs(patches(first_frame(film(tmp_path / "a.mp4", [CHART], filters=filters))) - COLOURS).max() <= 3


@pytest.mark.parametrize(
    ("transfer", "primaries"),
    [("log100", "bt709"), ("log316", "bt709"), ("linear", "bt709"), ("iec61966-2-1", "smpte432")],
)
def test_other_curves_and_primaries_give_the_colours_that_zimg_encoded(transfer, primaries, tmp_path):
    planes = (((CHART / 255 + 0.055) / 1.055) ** 2.4).astype("<f4").transpose(2, 0, 1)[[1, 2, 0]].tobytes()
    coding = f"zscale=tin=linear:pin=bt709:min=gbr:rin=pc:t={transfer}:p={primaries}:m=bt709:r=tv:agamma=0"
    raw = ["-f", "rawvideo", "-pix_fmt", "gbrpf32le", "-s", "96x64", "-i", "-"]
    ffmpeg(*raw, "-vf", f"{coding},format=yuv420p10le", *HEVC, tmp_path / "a.mov", data=planes)
    assert np.abs(patches(first_frame(tmp_path / "a.mov")) - COLOURS).max() <= 4
    assert len(read_through(tmp_path / "a.mov")) == 1


def test_a_video_of_rgb_needs_no_matrix(tmp_path):
    frame = first_frame(film(tmp_path / "a.mov", [CHART], "-c:v", "qtrle", filters="format=rgb24"))
    np.testing.assert_array_equal(frame, CHART)


@pytest.mark.parametrize("suffix", [".mkv", ".mp4"])
@pytest.mark.parametrize("codec", ["x264", "x265"])
def test_a_video_that_is_trimmed_at_an_open_gop_gives_its_frames(codec, suffix, tmp_path):
    frames = [np.dstack(3 * [pattern(48, 64) // 8 + 6 * index]) for index in range(36)]
    gop = "open-gop=1:keyint=12:min-keyint=12:bframes=4:b-adapt=0:scenecut=0" + ":log-level=none" * (codec == "x265")
    film(tmp_path / "a.mkv", frames, "-c:v", f"lib{codec}", f"-{codec}-params", gop)
    ffmpeg("-i", tmp_path / "a.mkv", "-ss", 0.3, "-c", "copy", cut := tmp_path / f"cut{suffix}")
    levels = [frame.mean() for frame in frames[12:]]
    np.testing.assert_allclose([frame.mean() for frame in read_through(cut)], levels, atol=2.5)
    np.testing.assert_allclose([frame.mean() for frame in colour_frames(probe(cut), [0, 23])], levels[::23], atol=2.5)


@pytest.mark.parametrize("turns", [1, 2, 3])
def test_a_rotation_tag_turns_the_frames(turns, tmp_path):
    ffmpeg(
        "-display_rotation", 90 * turns, "-i", film(tmp_path / "a.mp4", [CHART] * 2), "-c", "copy", tmp_path / "b.mp4"
    )
    frame = first_frame(tmp_path / "b.mp4")
    assert probe(tmp_path / "b.mp4").turn == 90 * turns and frame.shape == np.rot90(CHART, turns).shape
    assert np.abs(patches(frame) - np.rot90(COLOURS, turns)).max() <= 3


def test_a_variable_rate_neither_doubles_nor_drops_frames(tmp_path):
    levels = np.arange(320) * 37 % 240
    frames = [np.full((16, 16, 3), level, np.uint8) for level in levels]
    uneven = "settb=1/1000,setpts='N+400*floor(N/7)',format=yuv420p"
    timing = ["-fps_mode", "passthrough", "-enc_time_base", "1/1000"]
    video = probe(film(tmp_path / "a.mp4", frames, *H264, *timing, filters=uneven))
    numbers = np.sort(np.random.default_rng(0).choice(320, 300, replace=False)).tolist()
    assert video.frames == 320
    np.testing.assert_allclose([frame.mean() for frame in grey_frames(video, 3, 8)], levels[::3], atol=3)
    np.testing.assert_allclose([frame.mean() for frame in colour_frames(video, numbers)], levels[numbers], atol=3)


@pytest.mark.parametrize("suffix", [".mp4", ".mov", ".mkv"])
def test_a_video_that_is_cut_anywhere_is_refused(suffix, whole, tmp_path):
    (tmp_path / "whole.mp4").write_bytes(whole)
    if suffix != ".mp4":  # a MOV gets its index last, as from a camera
        ffmpeg("-i", tmp_path / "whole.mp4", "-c", "copy", tmp_path / f"whole{suffix}")
    data = (tmp_path / f"whole{suffix}").read_bytes()
    for share in [0, *np.random.default_rng(0).uniform(0, 0.95, 6)]:
        (tmp_path / f"cut{suffix}").write_bytes(data[: int(share * len(data))])
        with pytest.raises(InputError, match=r"cut off|damaged"):
            probe(tmp_path / f"cut{suffix}")


def test_damage_in_the_middle_is_refused(whole, tmp_path):
    middle = len(whole) // 2
    (tmp_path / "a.mp4").write_bytes(whole[:middle] + bytes(middle // 2) + whole[middle + middle // 2 :])
    with pytest.raises(InputError, match=r"is damaged \(.+ffmpeg -i"):
        read_through(tmp_path / "a.mp4")


def test_a_changed_header_is_read_or_refused(whole, tmp_path):
    random = np.random.default_rng(0)
    for _ in range(25):
        data = np.frombuffer(whole, np.uint8).copy()
        data[random.integers(whole.index(b"mdat"), size=4)] = random.integers(256, size=4)
        (tmp_path / "a.mp4").write_bytes(data.tobytes())
        try:
            assert all(max(frame.shape) <= 64 for frame in read_through(tmp_path / "a.mp4"))
        except InputError as error:
            assert str(error).startswith(str(tmp_path / "a.mp4"))


@pytest.mark.parametrize("side", [10_000, 65_000])
def test_a_huge_size_is_refused_with_the_limit(side, whole, tmp_path):
    at = whole.index(b"avc1", whole.index(b"stsd")) + 28
    (tmp_path / "a.mp4").write_bytes(whole[:at] + struct.pack(">HH", side, side) + whole[at + 4 :])
    with pytest.raises(InputError, match=f"{side:,} × {side:,}.* limit of 50,000,000"):
        probe(tmp_path / "a.mp4")


def test_too_many_frames_are_refused_with_the_limit(whole, tmp_path, monkeypatch):
    monkeypatch.setattr(decoding, "MAX_FRAMES", 11)
    (tmp_path / "a.mp4").write_bytes(whole)
    with pytest.raises(InputError, match="limit of 11 frames"):
        probe(tmp_path / "a.mp4")


def test_other_files_under_a_videos_name(whole, tmp_path):
    ffmpeg("-f", "lavfi", "-i", "sine=d=0.1", tmp_path / "sound.mp4")
    with pytest.raises(InputError, match="no video track"):
        probe(tmp_path / "sound.mp4")
    (tmp_path / "whole.mp4").write_bytes(whole)
    (tmp_path / "list.mp4").write_text("ffconcat version 1.0\nfile whole.mp4\n")
    with pytest.raises(InputError, match="no video"):
        probe(tmp_path / "list.mp4")
