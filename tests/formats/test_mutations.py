"""Every file of a data set, and every mesh, opens or is refused by name, however it is damaged."""

import shutil
from functools import partial
from itertools import product

import h5py
import numpy as np
import pytest
from scipy.io import savemat
from scipy.sparse import eye_array

from lfopt.formats import mesh_bytes, pfm_bytes, read_field, read_mesh, read_pfm
from lfopt.formats.meshes import read_points
from lfopt.formats.stored_arrays import stored_arrays
from lfopt.scene import Mesh
from tests.formats import capture as c
from tests.formats.layouts.test_view_array import WRITERS
from tests.formats.test_meshes import CONCAVE, edited_glb, polygon_file
from tests.mutation import assert_robust, fault_of

TINY = c.Capture.of(c.grid_cameras(1, 3, size=(16, 12)))
OPENCV = ("OPENCV", [17.6, 17.6, 8, 6, 0.01, 0.002, 0.001, 0.001])


def write_transforms(capture, root):
    (root / "points.ply").write_bytes(
        mesh_bytes(Mesh(np.random.default_rng(0).normal(4, 1, (30, 3)), [[0, 1, 2]]), ".ply")
    )
    more = {"k1": 0.01, "camera_model": "OPENCV", "test_filenames": [f"images/{capture.names[0]}"], "cx": 8}
    return c.write_transforms(capture, root, c.transforms_document(capture) | more | {"ply_file_path": "points.ply"})


def write_metashape(capture, root):
    transform = "<transform><rotation>1 0 0 0 1 0 0 0 1</rotation><scale>2</scale></transform>"
    path = (
        c.write_metashape(capture, root, {"f": 17.6, "cx": 0.1, "b2": 0.01, "k1": 0.01}, more=transform) / "cameras.xml"
    )
    c.edit(path, "<cameras>", '<cameras><group label="images">')
    c.edit(path, "</cameras>", "</group></cameras>")


POSE_FILES = {
    "parameters.cfg": partial(c.write_hci, rows=1),
    "poses_bounds.npy": c.write_llff,
    "transforms.json": write_transforms,
    "points.ply": write_transforms,
    "card_par.txt": c.write_middlebury,
    "cameras.npz": partial(c.write_idr, scale_mat_0=np.diag([2, 2, 2, 1.0])),
    "cams/input_Cam001_cam.txt": partial(c.write_mvsnet, depths="3 0.02 192"),
    "cameras.xml": write_metashape,
    "keyframes/corrected_cameras/81234567890.json": c.write_polycam,
    "metadata": partial(c.write_record3d, perFrameIntrinsicCoeffs=[[17.6, 17.6, 8, 6]] * 3),
    **{f"sparse/0/{stem}.txt": partial(c.write_colmap_text, lens=OPENCV) for stem in ("cameras", "images", "points3D")},
    **{
        f"sparse/0/{stem}.bin": partial(c.write_colmap_binary, lens=OPENCV)
        for stem in ("cameras", "images", "points3D")
    },
}


def read_whole(path, **options):
    for view in read_field(path, **options).views:
        view.read()


@pytest.mark.slow
@pytest.mark.parametrize("name", POSE_FILES)
def test_pose_files(name, tmp_path):
    """A fault may also be one of the data set, or show in a picture or in another file of its model."""
    POSE_FILES[name](TINY, tmp_path)
    assert_robust(tmp_path / name, partial(read_whole, tmp_path), 30, [str(tmp_path)])


@pytest.mark.parametrize("name", ["rgbd/1.depth", "rgbd/1.conf", "keyframes/depth/81234567890.png"])
def test_sensor_depth(name, tmp_path):
    (c.write_polycam if "keyframes" in name else c.write_record3d)(TINY, tmp_path)
    readers = [view.sensor_depth for view in read_field(tmp_path).views]
    assert_robust(tmp_path / name, lambda: [read() for read in readers])


@pytest.mark.parametrize("name", WRITERS)
def test_arrays_of_views(name, tmp_path):
    WRITERS[name](
        tmp_path / name, np.reshape(c.Capture.of(c.grid_cameras(2, 2, size=(8, 6))).images, (2, 2, 6, 8, 3)) / 255
    )
    assert_robust(tmp_path / name, partial(read_whole, tmp_path / name, axes="uvyxc"), 30)


def test_any_wrong_tag_in_a_matlab_file_is_refused_before_scipy_crashes_on_it(tmp_path):
    savemat(path := tmp_path / "a.mat", {"s": {"a": np.ones((2, 2), np.uint8), "b": "text", "c": np.ones(1)}})
    whole = path.read_bytes()
    for at, value in product(range(128, len(whole), 8), (0, 5, 8, 14, 0x806, 0xFFFF)):
        path.write_bytes(whole[:at] + value.to_bytes(2, "little") + whole[at + 2 :])
        assert not fault_of(partial(stored_arrays, path), ["a.mat"])


@pytest.mark.parametrize("compressed", [False, True])
def test_every_sound_class_of_matlab_passes_that_check(compressed, tmp_path):
    views = np.random.default_rng(0).random((2, 2, 60, 80, 3))
    others = {"z": 1j, "sparse": eye_array(900).tocsc(), "cell": np.array(["é", 1, []], object), "none": {}, "on": True}
    savemat(tmp_path / "a.mat", {"first": 1, "s": others | {"LF": views}}, do_compression=compressed)
    np.testing.assert_array_equal(stored_arrays(tmp_path / "a.mat")[-1].read(()), views)


def test_a_small_file_cannot_claim_huge_views(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("lf", (9, 9, 10_000, 10_000, 3), "f4", chunks=(1, 1, 100, 100, 3))
    assert fault_of(partial(read_field, tmp_path / "a.h5"), ["a.h5: it is too small"]) == ""


@pytest.mark.slow
def test_zip_files(tmp_path):
    shutil.make_archive(tmp_path / "a", "zip", c.write_transforms(TINY, tmp_path / "a"))
    assert_robust(tmp_path / "a.zip", partial(read_field, tmp_path / "a.zip"))


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("a.obj", ""), ("a.ply", "ascii"), ("b.ply", "binary_little_endian"), ("c.ply", "binary_big_endian")],
)
def test_polygon_meshes(name, encoding, tmp_path):
    vertices = [(x, y, 1.5) for x, y in CONCAVE["doorway"]]
    path = polygon_file(tmp_path / name, vertices, [range(8), [0, 1, 2], [0, 2, 5, 6]], encoding)
    assert_robust(path, partial(read_mesh, path), 80)


@pytest.mark.parametrize("read", [read_mesh, read_points])
def test_our_own_ply(read, tmp_path):
    mesh = Mesh(np.random.default_rng(0).normal(size=(4, 3)), [[0, 1, 2], [1, 2, 3]], np.ones(4))
    (tmp_path / "a.ply").write_bytes(mesh_bytes(mesh, ".ply"))
    assert_robust(tmp_path / "a.ply", partial(read, tmp_path / "a.ply"), 60)


def test_glb(tmp_path):
    def with_instances(document):
        moved = {"mesh": 0, "rotation": [0, 0, 0, 1], "scale": [1, 2, 3], "translation": [1, 2, 3]}
        document["nodes"] = [{"children": [1, 2]}, moved, {"mesh": 0, "matrix": np.eye(4).ravel().tolist()}]
        del document["materials"], document["asset"]

    (tmp_path / "a.glb").write_bytes(edited_glb(Mesh(np.eye(3), [[0, 1, 2]]), with_instances))
    assert_robust(tmp_path / "a.glb", partial(read_mesh, tmp_path / "a.glb"), 150)


def test_pfm(tmp_path):
    (tmp_path / "a.pfm").write_bytes(pfm_bytes(np.ones((3, 4))))
    assert_robust(tmp_path / "a.pfm", partial(read_pfm, tmp_path / "a.pfm"))
