"""One scene in every layout, and what all layouts have in common."""

import pickle
import shutil

import numpy as np
import pytest
from PIL import Image
from scipy.spatial.transform import Rotation

from lfopt.errors import InputError
from lfopt.formats import field_from_arrays, is_data_set, read_field
from lfopt.lumigraph import Renderer
from lfopt.scene import Camera, Mesh
from tests.formats import capture as c
from tests.formats.capture import Capture, assert_same_cameras, warns

POSED = {
    "llff": (c.write_llff, "poses_bounds.npy"),
    "colmap text": (c.write_colmap_text, "sparse/0/cameras.txt"),
    "colmap binary": (c.write_colmap_binary, "sparse/0/images.bin"),
    "transforms": (c.write_transforms, "transforms.json"),
    "middlebury": (c.write_middlebury, "card_par.txt"),
    "idr": (c.write_idr, "cameras.npz"),
    "mvsnet": (c.write_mvsnet, "cams/input_Cam000_cam.txt"),
    "metashape": (c.write_metashape, "cameras.xml"),
}
EVERY = POSED | {"hci": (c.write_hci, "parameters.cfg")}


def as_arrays(capture):
    return field_from_arrays(capture.images, *([getattr(one, name) for one in capture.cameras] for name in "KRt"))


@pytest.mark.parametrize("layout", EVERY)
def test_every_layout_gives_the_same_cameras_and_rendering(layout, on_a_grid, hand_held, tmp_path):
    write, pose_file = EVERY[layout]
    wall = Mesh([[-9, -9, c.WALL], [9, -9, c.WALL], [0, 9, c.WALL]], [[0, 2, 1]])
    target = c.hand_held_cameras(seed=5)[0]
    for capture in [on_a_grid] if layout == "hci" else [on_a_grid, hand_held]:
        root = write(capture, tmp_path / f"scène {len(capture.images)}")
        field = read_field(root)
        assert (field.format, field.warnings) == (layout.split()[0], ())
        assert is_data_set(root) and is_data_set(root / pose_file)
        assert_same_cameras(field, capture.cameras)
        assert_same_cameras(read_field(root / pose_file), capture.cameras)
        assert all(np.array_equal(view.read(), image) for view, image in zip(field.views, capture.images, strict=True))
        rendered, expected = (Renderer(one.views, wall).render(target) for one in (field, as_arrays(capture)))
        assert expected.std() > 10
        np.testing.assert_allclose(rendered, expected, atol=0.01)


@pytest.mark.parametrize("layout", POSED)
@pytest.mark.parametrize("seed", range(4))
def test_any_pose_at_any_scale_survives(layout, seed, tmp_path):
    random = np.random.default_rng(seed)
    size = random.integers(4, 20, 2).tolist()
    scale = 10.0 ** (2 * seed - 2)
    cameras = [
        Camera(c.pinhole(*size), R, scale * random.normal(size=3), *size) for R in Rotation.random(3, seed).as_matrix()
    ]
    capture = Capture(cameras, [np.zeros((size[1], size[0], 3), np.uint8)] * 3)
    assert_same_cameras(read_field(POSED[layout][0](capture, tmp_path)), cameras)


@pytest.mark.parametrize("layout", ["hci", "colmap text", "transforms", "middlebury", "mvsnet", "metashape"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_text_as_windows_saves_it(layout, encoding, on_a_grid, tmp_path):
    EVERY[layout][0](on_a_grid, tmp_path)
    for path in [path for path in tmp_path.rglob("*") if path.suffix in (".txt", ".cfg", ".json", ".xml")]:
        path.write_bytes(path.read_text().replace("\n", "\r\n").encode(encoding))
    assert_same_cameras(read_field(tmp_path), on_a_grid.cameras)


@pytest.mark.parametrize("layout", EVERY)
def test_litter_among_the_views_and_capital_extensions(layout, on_a_grid, tmp_path):
    EVERY[layout][0](on_a_grid, tmp_path)
    first = next(tmp_path.rglob("input_Cam000.png"))
    for name in (".DS_Store", "._input_Cam000.png", "Thumbs.db"):
        first.with_name(name).write_bytes(b"\0\5\26\7")
    for name in ("input_Cam001_mask.png", "depth_003.png", "objectids_lowres.png"):
        shutil.copy(first, first.with_name(name))
    first.rename(first.with_suffix(".PNG"))
    field = read_field(tmp_path)
    assert_same_cameras(field, on_a_grid.cameras)
    assert field.warnings == ()


@pytest.mark.parametrize("layout", ["hci", "llff", "colmap text", "transforms"])
def test_intrinsics_follow_the_real_size_of_each_image(layout, on_a_grid, tmp_path):
    EVERY[layout][0](on_a_grid, tmp_path)
    for name, size in (("input_Cam000.png", (17, 12)), ("input_Cam001.png", (96, 72))):
        path = next(tmp_path.rglob(name))
        Image.open(path).resize(size).save(path)
    field, point = read_field(tmp_path), np.array([0.3, -0.2, 4.0])
    for view, camera, scale in zip(field.views, on_a_grid.cameras, [(17 / 48, 1 / 3), 2, 1], strict=False):
        np.testing.assert_allclose(view.camera.project(point)[0], camera.project(point)[0] * scale)
    assert field.warnings == ()


@pytest.mark.parametrize("layout", POSED)
def test_cameras_in_one_place_are_refused(layout, hand_held, tmp_path):
    cameras = [Camera(one.K, one.R, -one.R @ [1, 2, 3], 48, 36) for one in hand_held.cameras]
    with pytest.raises(InputError, match="6 cameras stand in one place"):
        read_field(POSED[layout][0](Capture(cameras, hand_held.images), tmp_path))


def test_map_coordinates_are_not_one_place(hand_held, tmp_path):
    cameras = [Camera(one.K, one.R, one.t - one.R @ [4e5, 6e6, 0], 48, 36) for one in hand_held.cameras]
    assert_same_cameras(read_field(c.write_transforms(Capture(cameras, hand_held.images), tmp_path)), cameras)


@pytest.mark.parametrize("layout", EVERY)
def test_a_truncated_image_is_named_on_opening(layout, on_a_grid, tmp_path):
    EVERY[layout][0](on_a_grid, tmp_path)
    path = next(tmp_path.rglob("input_Cam005.png"))
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(InputError, match=r"input_Cam005\.png.*truncated"):
        read_field(tmp_path)


def test_the_richer_layout_wins_unless_its_images_are_missing(hand_held, tmp_path):
    c.write_colmap_text(hand_held, c.write_llff(hand_held, tmp_path))
    field = read_field(tmp_path)
    assert field.format == "colmap" and warns(field, "Used the COLMAP model, and not poses_bounds.npy")
    assert read_field(tmp_path / "poses_bounds.npy").format == "llff"
    shutil.rmtree(tmp_path / "images")
    hand_held.save_images(tmp_path / "images_4", [f"image{index}.png" for index in range(6)])
    field = read_field(tmp_path)
    assert field.format == "llff" and warns(field, "its images are missing")


def test_the_folder_of_images_finds_the_poses_beside_it(hand_held, tmp_path):
    assert_same_cameras(read_field(c.write_llff(hand_held, tmp_path) / "images"), hand_held.cameras)


def test_views_outlive_the_working_directory_and_pickling(hand_held, tmp_path, monkeypatch):
    monkeypatch.chdir(c.write_llff(hand_held, tmp_path))
    field = read_field(".")
    monkeypatch.chdir(tmp_path.parent)
    assert np.array_equal(pickle.loads(pickle.dumps(field)).views[2].read(), hand_held.images[2])


def test_what_is_no_data_set(hand_held, tmp_path):
    c.write_colmap_text(hand_held, tmp_path / "inner", model=".")
    (tmp_path / "notes.md").touch()
    (tmp_path / "00001.MTS").touch()
    refusals = {"absent": "no such file", "notes.md": "not a pose file", "00001.MTS": "ffmpeg", "": "subfolders: inner"}
    for name, words in refusals.items():
        assert not is_data_set(tmp_path / name)
        with pytest.raises(InputError, match=words):
            read_field(tmp_path / name)
    with pytest.raises(InputError, match="subfolders are: images"):
        read_field(tmp_path / "inner", images="images_8")
    for downscale in (0, 1.5, 100):
        with pytest.raises(InputError, match="downscale"):
            read_field(tmp_path / "inner", downscale=downscale)


def test_a_layout_can_be_named(hand_held, tmp_path):
    c.write_mvsnet(hand_held, c.write_llff(hand_held, tmp_path))
    assert [read_field(tmp_path, layout=layout).format for layout in (None, "mvsnet")] == ["llff", "mvsnet"]
    with pytest.raises(InputError, match="holds llff, mvsnet, and not the layout colmap"):
        read_field(tmp_path, layout="colmap")


@pytest.mark.parametrize("bits", [10, 12])
def test_a_sensors_bits_fill_the_range_of_files_and_arrays(bits, hand_held, tmp_path):
    greys = [image[..., 0] for image in hand_held.images]
    capture = Capture(hand_held.cameras, [np.rint(grey * ((2**bits - 1) / 255)).astype(np.uint16) for grey in greys])
    for field in (read_field(c.write_llff(capture, tmp_path)), as_arrays(capture)):
        assert np.array_equal([view.rgba()[..., 0] for view in field.views], greys)
        assert warns(field, f"0 to {2**bits - 1}")


def test_a_single_view_is_refused(hand_held, tmp_path):
    with pytest.raises(InputError, match="at least two views"):
        read_field(c.write_llff(Capture(hand_held.cameras[:1], hand_held.images[:1]), tmp_path))


@pytest.mark.parametrize(
    ("name", "layout", "count", "size"),
    [
        ("hci-cotton", "hci", 81, (512, 512)),
        ("hci-pens", "hci", 33, (512, 512)),
        ("hci-antinous", "hci", 33, (512, 512)),
        ("llff-fern", "llff", 20, (756, 1008)),
        ("colmap-lund-door", "colmap", 12, (968, 648)),
        ("colmap-video7", "colmap", 7, (720, 1280)),
        ("fox", "transforms", 50, (960, 540)),
        ("nerf-lego", "transforms", 25, (800, 800)),
        ("middlebury-templeRing", "middlebury", 47, (480, 640)),
        ("nerf-chair", "transforms", 113, (800, 800)),
        ("dtu-scan65", "idr", 49, (600, 800)),
        ("hololens-room", "colmap", 125, (360, 540)),
        ("middlebury-bowling", "colmap", 7, (555, 665)),
        ("stanford-lego", "grid", 81, (256, 256)),
        ("lytro-2067", "grid", 25, (383, 552)),
    ],
)
def test_public_sets_open_as_they_are(data, name, layout, count, size):
    field = read_field(data / name)
    assert (field.format, len(field.views), field.views[-1].read().shape[:2]) == (layout, count, size)
    assert field.cutouts == (name in ("nerf-lego", "nerf-chair", "dtu-scan65"))
    assert warns(field, "working size") == (name in ("fox", "colmap-lund-door", "dtu-scan65", "middlebury-bowling"))
    assert len(field.test_views) == (13 if name == "nerf-chair" else 0)
    truths = {"nerf-chair": 13, "hololens-room": 16, "middlebury-bowling": 2}
    assert len(field.true_depth) == truths.get(name, layout == "hci")
