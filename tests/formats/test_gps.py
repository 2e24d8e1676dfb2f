import numpy as np
import pytest
from PIL import Image
from PIL.TiffImagePlugin import IFDRational
from scipy.spatial.transform import Rotation

from lfopt.formats.gps import east_north_up, frame_from_gps, read_fix

METRES_PER_DEGREE = np.array([78_847, 111_132])  # of longitude and latitude at 45°, as tabulated for WGS 84
ANGLES = np.linspace(0, 5, 20)
ORBIT = np.column_stack([30 * np.cos(ANGLES), 30 * np.sin(ANGLES), 2 * ANGLES])
TURN = Rotation.from_rotvec([0.5, -2, 1])


def fix_at(place, origin=(-45, -70)):
    east, north = np.divide(place[:2], METRES_PER_DEGREE)
    return origin[0] + north, (origin[1] + east + 180) % 360 - 180, place[2] - 40


def tags_at(place):
    """South of the equator, west of Greenwich and below the sea."""
    latitude, longitude, altitude = np.negative(fix_at(place)).tolist()
    angles = [(int(angle), int(angle * 60 % 60), round(angle * 3600 % 60, 5)) for angle in (latitude, longitude)]
    tags = Image.Exif()
    tags[0x8825] = {1: "S", 2: angles[0], 3: "W", 4: angles[1], 5: b"\1", 6: round(altitude, 3)}
    return tags


def recovered(places):
    return TURN.apply(places) / 7 + (3, 1, 2)


@pytest.mark.parametrize("suffix", [".jpg", ".png", ".webp"])
def test_tags_are_read_with_their_signs(suffix, tmp_path):
    Image.new("RGB", (8, 8)).save(path := tmp_path / f"a{suffix}", exif=tags_at((10, 20, 5)))
    np.testing.assert_allclose(read_fix(path), fix_at((10, 20, 5)), rtol=0, atol=1e-7)


@pytest.mark.parametrize(
    "gps",
    [
        {},
        {2: (0, 0, 0), 4: (0, 0, 0)},
        {2: (IFDRational(0, 0),) * 3, 4: (1, 2, 3)},
        {2: (95, 0, 0), 4: (1, 2, 3)},
        {2: (1, 2, 3), 4: (1, 2, 3), 9: "V"},
    ],
)
def test_tags_without_reception_are_no_fix(gps, tmp_path):
    tags = Image.Exif()
    tags[0x8825] = gps
    Image.new("RGB", (8, 8)).save(tmp_path / "a.jpg", exif=tags)
    assert read_fix(tmp_path / "a.jpg") is None


@pytest.mark.parametrize("origin", [(45, 10), (-45, 180)])
def test_degrees_become_metres(origin):
    places = east_north_up(np.array([fix_at(place, origin) for place in ORBIT]))
    np.testing.assert_allclose(places - places[0], ORBIT - ORBIT[0], atol=0.005)


def test_noise_gaps_and_wild_fixes_do_not_tilt_the_result():
    noisy = ORBIT + np.random.default_rng(0).normal(0, 0.5, ORBIT.shape)
    noisy[:3] = 900, -400, 70  # where the receiver was last switched on
    fixes = [None if index == 9 else fix_at(place) for index, place in enumerate(noisy)]
    frame, said = frame_from_gps(recovered(ORBIT), fixes)
    assert abs(frame.scale / 7 - 1) < 0.02 and (Rotation.from_matrix(frame.R) * TURN).magnitude() < 0.03
    assert "z up" in said


@pytest.mark.parametrize("cause", ["in a line", "no altitude"])
def test_metres_may_be_known_where_up_is_not(cause):
    places = ORBIT * ((1, 0, 0) if cause == "in a line" else (1, 1, 0))
    noisy = places + np.random.default_rng(0).normal(0, 0.3, ORBIT.shape) * (1, 1, 1 if "line" in cause else np.nan)
    frame, said = frame_from_gps(recovered(places), list(map(fix_at, noisy)))
    assert abs(frame.scale / 7 - 1) < 0.02 and (np.eye(3) == frame.R).all() and cause in said


@pytest.mark.parametrize(("noise", "count", "cause"), [(3, 20, "coarse"), (0, 20, "coarse"), (3, 4, "Only 4")])
def test_a_table_top_gets_neither_metres_nor_up(noise, count, cause):
    noisy = np.random.default_rng(0).normal(0, noise, (count, 3))
    frame, said = frame_from_gps(recovered(ORBIT[:count] / 60), list(map(fix_at, noisy)))
    assert frame is None and cause in said and "not in metres" in said


def test_without_tags_nothing_is_said():
    assert frame_from_gps(ORBIT, [None] * 20) == (None, "")
