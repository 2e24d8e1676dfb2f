import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from lfopt.errors import InputError
from lfopt.formats import read_field
from tests.formats import capture as c
from tests.formats.capture import assert_same_cameras, edit, spelled, warns

SPREADS = {"cx": 2, "cy": 2, "b1": 1, "b2": 1, "k1": 0.1, "k2": 0.1, "k3": 0.1, "k4": 0.1, "p1": 0.02, "p2": 0.02}
SPREADS |= {"p3": 0.5, "p4": 0.5}


def by_the_manual(x, y, t, fisheye):
    """Where Metashape's manual puts the ray (x, y, 1) in a picture of 48 × 36."""
    if fisheye:
        x, y = np.array([x, y]) * np.arctan(np.hypot(x, y)) / np.hypot(x, y)
    r2 = x * x + y * y
    radial, growth = np.polyval([t["k4"], t["k3"], t["k2"], t["k1"], 1], r2), 1 + t["p3"] * r2 + t["p4"] * r2**2
    across = x * radial + (t["p1"] * (r2 + 2 * x * x) + 2 * t["p2"] * x * y) * growth
    down = y * radial + (t["p2"] * (r2 + 2 * y * y) + 2 * t["p1"] * x * y) * growth
    return np.stack([24 + t["cx"] + across * (t["f"] + t["b1"]) + down * t["b2"], 18 + t["cy"] + down * t["f"]], -1)


@pytest.mark.parametrize("kind", ["frame", "fisheye"])
@pytest.mark.parametrize("seed", range(3))
def test_any_calibration_projects_as_the_manual_says(kind, seed, hand_held, tmp_path):
    random = np.random.default_rng(seed)
    terms = {"f": 50} | {key: random.normal(0, spread) for key, spread in SPREADS.items()}
    view = read_field(c.write_metashape(hand_held, tmp_path, terms, kind)).views[0]
    points = random.uniform((-1, -1, 3), (1, 1, 6), (20, 3))
    x, y, z = (points @ hand_held.cameras[0].R.T + hand_held.cameras[0].t).T
    ours = view.read.photo.lens.distort_pixels(view.camera.project(points)[0], view.camera.K)
    np.testing.assert_allclose(ours, by_the_manual(x / z, y / z, terms, kind == "fisheye"), atol=1e-8)


def test_photoscans_older_terms(hand_held, tmp_path):
    field = read_field(c.write_metashape(hand_held, tmp_path, {"fx": 52.8, "fy": 52.8, "cx": 24, "cy": 18}))
    assert_same_cameras(field, hand_held.cameras)


@pytest.mark.parametrize("holder", ["{}", '<components><component id="7">{}</component></components>'])
def test_the_world_is_that_of_the_chunks_transform(holder, hand_held, tmp_path):
    turn, shift = Rotation.random(None, 1).as_matrix(), np.array([-2.5e6, -4.2e6, 4e6])
    parts = f"<rotation>{spelled(turn)}</rotation><translation>{spelled(shift)}</translation><scale>12</scale>"
    path = c.write_metashape(hand_held, tmp_path, more=holder.format(f"<transform>{parts}</transform>")) / "cameras.xml"
    path.write_text(path.read_text().replace("sensor_id", 'component_id="7" sensor_id'))
    point = np.array([0.3, -0.2, 4])
    for view, camera in zip(read_field(tmp_path).views, hand_held.cameras, strict=True):
        np.testing.assert_allclose(
            view.camera.project(12 * turn @ point + shift)[0], camera.project(point)[0], atol=1e-5
        )


def test_groups_and_cameras_that_are_disabled_unaligned_or_apart(hand_held, tmp_path):
    path = c.write_metashape(hand_held, tmp_path) / "cameras.xml"
    edit(path, "<cameras>", '<cameras><camera id="9" label="lost"/><group>')
    edit(path, "</cameras>", "</group></cameras>")
    edit(path, 'id="4"', 'id="4" enabled="false"')
    edit(path, 'id="5"', 'id="5" component_id="1"')
    edit(path, "input_Cam000", "input_Cam000.JPG")
    (tmp_path / "images").rename(tmp_path / "DCIM")
    field = read_field(tmp_path)
    assert_same_cameras(field, hand_held.cameras[:4])
    assert warns(field, "input_Cam004, input_Cam005, lost")


def test_a_legacy_code_page_that_is_declared(hand_held, tmp_path):
    path = c.write_metashape(hand_held, tmp_path) / "cameras.xml"
    (tmp_path / "images/input_Cam000.png").rename(tmp_path / "images/café.png")
    path.write_bytes(path.read_text().replace("UTF-8", "windows-1252").replace("input_Cam000", "café").encode("cp1252"))
    assert read_field(tmp_path).views[0].name == "café"


LAUGHS = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(12))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (
            '<document version="2.0.0">',
            f'<!DOCTYPE document [<!ENTITY e0 "ha">{LAUGHS}]><document>&e12;',
            "without end",
        ),
        ("<cameras>", "<a>" * 200, "limit of 100"),
        ("</document>", "", "line 16: not valid XML"),
        ('type="frame"', 'type="spherical"', "spherical is not supported"),
        ("<transform>", "<transform>1 ", "input_Cam000: transform: expected 16"),
        ('sensor_id="0"', 'sensor_id="3"', "no calibration"),
    ],
)
def test_refusals(old, new, words, hand_held, tmp_path):
    edit(c.write_metashape(hand_held, tmp_path) / "cameras.xml", old, new)
    with pytest.raises(InputError, match=rf"cameras\.xml.*{words}"):
        read_field(tmp_path)


def write_grouped(capture, root, folders, groups, repeat):
    """Two folders of three pictures each. A group may lie in another, as `a/b`, and None leaves its cameras loose."""
    path = c.write_metashape(capture, root) / "cameras.xml"
    for index, name in enumerate(capture.names):
        label, group = f"DJI_{index % 3 if repeat else index}", groups[index // 3]
        (root / folders[index // 3]).mkdir(parents=True, exist_ok=True)
        (root / "images" / name).rename(root / folders[index // 3] / f"{label}.png")
        edit(path, f'label="{name[:-4]}"', f'label="{label}"')
        if group and index % 3 == 0:
            opening = "".join(f'<group label="{each}" type="folder">' for each in group.split("/"))
            edit(path, f'<camera id="{index}"', f'{opening}<camera id="{index}"')
            end = f'<camera id="{index + 3}"' if index == 0 else "</cameras>"
            edit(path, end, "</group>" * len(group.split("/")) + end)
    return path


@pytest.mark.parametrize("repeat", [False, True])
@pytest.mark.parametrize(
    ("folders", "groups", "is_by_order"),
    [
        (("images/100MEDIA", "images/101MEDIA"), ("100MEDIA", "101MEDIA"), False),
        (("south", "north"), ("South", "North"), False),
        (("card/DCIM/101MEDIA", "card/DCIM/100MEDIA"), ("101MEDIA", "100MEDIA"), False),
        (("day2/100MEDIA", "day1/100MEDIA"), ("day2/100MEDIA", "day1/100MEDIA"), False),
        (("../south", "../north"), ("south", "north"), False),
        (("day1/100MEDIA", "day2/100MEDIA"), ("100MEDIA", "100MEDIA"), True),
        (("images/a", "images/b"), ("Group 1", "Group 2"), True),
        (("a", "b"), (None, None), True),
    ],
)
def test_each_camera_finds_its_picture_by_its_group(folders, groups, is_by_order, repeat, hand_held, tmp_path):
    root = tmp_path / "export"
    write_grouped(hand_held, root, folders, groups, repeat)
    hand_held.save_images(root / "depth", [f"DJI_{index}.png" for index in range(6)])
    field = read_field(root)
    assert len(field.views) == 6
    for view in field.views:
        (index,) = (index for index, image in enumerate(hand_held.images) if np.array_equal(image, view.read()))
        np.testing.assert_allclose(view.camera.matrix, hand_held.cameras[index].matrix, atol=1e-6)
    assert [("order of the folders" in text) for text in field.warnings] == [True] * (is_by_order and repeat)


def test_a_camera_does_not_borrow_the_namesake_of_its_missing_picture(hand_held, tmp_path):
    write_grouped(hand_held, tmp_path, ("a", "b"), ("a", "b"), repeat=True)
    (tmp_path / "a/DJI_1.png").unlink()
    field = read_field(tmp_path)
    assert c.warns(field, "Skipped 1 of the 6") and len(field.views) == 5
    assert np.allclose(field.view("DJI_1").camera.centre, hand_held.cameras[4].centre)
