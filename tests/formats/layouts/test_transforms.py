import json
import math
import unicodedata

import numpy as np
import pytest
from PIL import Image

from lfopt.errors import InputError
from lfopt.formats import mesh_bytes, read_field, transforms_json
from lfopt.scene import Camera, Mesh
from tests.formats.capture import Capture, assert_same_cameras, transforms_document, warns, write_transforms


def test_nerf_split_files_with_equal_stems(hand_held, tmp_path):
    frames = transforms_document(hand_held)["frames"]
    names = [f"{split}/r_{index}" for index in range(3) for split in ("test", "train")]
    hand_held.save_images(tmp_path, [name + ".png" for name in names])
    for first, split in enumerate(("test", "train")):
        own = [frame | {"file_path": f"./{name}"} for frame, name in zip(frames, names, strict=True)][first::2]
        document = {"camera_angle_x": 2 * math.atan(24 / hand_held.cameras[0].focal), "frames": own}
        (tmp_path / f"transforms_{split}.json").write_text(json.dumps(document))
    field = read_field(tmp_path)
    assert [view.name for view in field.views] == names
    assert_same_cameras(field, hand_held.cameras)
    assert_same_cameras(read_field(tmp_path / "transforms_train.json"), hand_held.cameras[1::2])
    (tmp_path / "test/r_0.png").unlink()
    assert_same_cameras(read_field(tmp_path), hand_held.cameras[1:])


def test_a_frame_overrides_the_root(hand_held, tmp_path):
    document = transforms_document(hand_held)
    document["frames"][0] |= {"fl_x": 70, "fl_y": 71, "cx": 20}
    document["frames"][1] |= {"camera_angle_x": math.pi / 2}
    document["frames"][2] |= {"fl_x": 60}
    views = read_field(write_transforms(hand_held, tmp_path, document)).views
    np.testing.assert_allclose(views[0].camera.K, [[70, 0, 20], [0, 71, 18], [0, 0, 1]])
    np.testing.assert_allclose(np.diag(views[1].camera.K), [24, 24, 1])
    np.testing.assert_allclose(np.diag(views[2].camera.K), [60, document["fl_y"], 1])


@pytest.mark.parametrize("prefix", ["C:\\Users\\Zoë\\my scan\\images\\", "/home/other/scan/frames/", ".\\Images\\", ""])
def test_paths_from_another_machine(prefix, hand_held, tmp_path):
    names = [f"café {index}.png" for index in range(6)]
    hand_held.save_images(tmp_path / "images", [unicodedata.normalize("NFD", name) for name in names])
    document = transforms_document(hand_held)
    for frame, name in zip(document["frames"], names, strict=True):
        frame["file_path"] = prefix + name
    (tmp_path / "transforms.json").write_text(json.dumps(document, ensure_ascii=False), "utf-8")
    assert_same_cameras(read_field(tmp_path), hand_held.cameras)


def test_reduced_images_in_another_folder(hand_held, tmp_path):
    write_transforms(hand_held, tmp_path)
    Capture(hand_held.cameras, [image[::2, ::2] for image in hand_held.images]).save_images(tmp_path / "images_2")
    assert_same_cameras(read_field(tmp_path, images="images_2"), [one.resized(24, 18) for one in hand_held.cameras])


def test_masks_become_alpha(hand_held, tmp_path):
    document = transforms_document(hand_held)
    document["frames"][0]["mask_path"] = "masks/first.png"
    write_transforms(hand_held, tmp_path, document)
    with pytest.raises(InputError, match=r"frame 0.*masks/first.png is missing"):
        read_field(tmp_path)
    keep = np.broadcast_to(np.arange(48) >= 10, (36, 48))
    (tmp_path / "masks").mkdir()
    Image.fromarray(keep).save(tmp_path / "masks/first.png")
    Image.fromarray(~keep).save(tmp_path / "images/dynamic_mask_input_Cam001.png")
    field = read_field(tmp_path)
    for view, image in zip(field.views[:2], hand_held.images, strict=False):
        assert np.array_equal(view.read(), np.dstack([image, 255 * keep]))
    assert not field.cutouts and warns(field, "2 of the 6")


def test_distortion_is_opencvs(hand_held, tmp_path):
    cv2 = pytest.importorskip("cv2")
    K = hand_held.cameras[0].K - [[0, 0, 0.5], [0, 0, 0.5], [0, 0, 0]]
    plain = cv2.initUndistortRectifyMap(K, np.array([0.3, 0.1, 0.02, -0.01, 0.2]), None, K, (48, 36), cv2.CV_32F)
    fisheye = cv2.fisheye.initUndistortRectifyMap(K, np.array([0.1, 0.2, 0, 0.3]), np.eye(3), K, (48, 36), cv2.CV_32F)
    rational = {"k1": 2.0, "k2": 0.6, "p1": 0.01, "p2": 0.0, "k3": 0.02, "k4": 2.3, "k5": 1.1, "k6": 0.12}
    divided = cv2.initUndistortRectifyMap(K, np.array(list(rational.values())), None, K, (48, 36), cv2.CV_32F)
    for keys, (x, y) in (
        (rational | {"camera_model": " opencv "}, divided),
        (rational | {"camera_model": "FULL_OPENCV", "orthographic": "false", "s1": "0.0"}, divided),
        ({"k1": 0.3, "k2": 0.1, "p1": 0.02, "p2": -0.01, "k3": 0.2}, plain),
        ({"distortion_params": [0.3, 0.1, 0.2, 0, 0.02, -0.01]}, plain),
        ({"k1": 0.1, "k2": 0.2, "k4": 0.3, "camera_model": "OPENCV_FISHEYE"}, fisheye),
        ({"k1": 0.1, "k2": 0.2, "k4": 0.3, "is_fisheye": True}, fisheye),
    ):
        view = read_field(write_transforms(hand_held, tmp_path, transforms_document(hand_held) | keys)).views[0]
        expected = cv2.remap(hand_held.images[0], x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
        np.testing.assert_allclose(view.rgba()[..., :3].astype(int), expected, atol=3)
        assert np.array_equal(view.rgba()[..., 3] == 255, (np.abs(x - 23.5) <= 24) & (np.abs(y - 17.5) <= 18))


@pytest.mark.parametrize("scale", [0.01, (2, 3, 0.5)])
def test_a_scaled_camera_object_sees_the_same(scale, hand_held, tmp_path):
    document = transforms_document(hand_held)
    for frame in document["frames"]:
        frame["transform_matrix"] = (frame["transform_matrix"] * np.append(np.ones(3) * scale, 1)).tolist()
    assert_same_cameras(read_field(write_transforms(hand_held, tmp_path, document)), hand_held.cameras)


def test_other_names_for_the_intrinsics_and_the_pose(hand_held, tmp_path):
    frames, K = transforms_document(hand_held)["frames"], hand_held.cameras[0].K
    frames[0]["transform_matrix_start"] = frames[0].pop("transform_matrix")
    for keys in ({"fx": 2 * K[0, 0], "width": 96, "height": 72}, {"intrinsic_matrix": K.tolist()}):
        document = keys | {"camera_angle_x": 1, "rolling_shutter": [0, 0, 1], "frames": frames}
        field = read_field(write_transforms(hand_held, tmp_path, document))
        assert_same_cameras(field, hand_held.cameras)
        assert warns(field, "rolling_shutter")


def test_what_lies_beyond_a_fisheyes_circle_is_ignored(hand_held, tmp_path):
    document = transforms_document(hand_held) | {"camera_model": "OPENCV_FISHEYE", "fisheye_crop_radius": 15}
    field = read_field(write_transforms(hand_held, tmp_path, document))
    camera, alpha = field.views[0].camera, field.views[0].read()[..., 3]
    radius = camera.focal * np.arctan(np.linalg.norm(camera.pixel_centres() - (24, 18), axis=-1) / camera.focal)
    assert (alpha[radius < 13.5] == 255).all() and (alpha[radius > 16.5] == 0).all() and not field.cutouts


def test_nerfstudios_points_give_the_range(hand_held, tmp_path):
    points = np.random.default_rng(0).uniform((-1, -1, 4), (1, 1, 5), (50, 3))
    (tmp_path / "sparse_pc.ply").write_bytes(mesh_bytes(Mesh(points, [[0, 1, 2]]), ".ply"))
    document = transforms_document(hand_held) | {"ply_file_path": "sparse_pc.ply"}
    field = read_field(write_transforms(hand_held, tmp_path, document))
    assert np.array_equal(field.points, points)
    assert 3.2 < field.depth_range[0] < 4 and 5 < field.depth_range[1] < 6


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"transform_matrix": np.full((4, 4), np.nan).tolist()}, "NaN"),
        ({"transform_matrix": (np.eye(4) + np.diag([0.5, 0, 0], 1)).tolist()}, "not a rotation"),
        ({"transform_matrix": np.diag([1, 1, -1, 1]).tolist()}, "mirrors"),
        ({"transform_matrix": (np.eye(4) + np.eye(4, k=-3)).tolist()}, "transpose"),
        ({"transform_matrix": [[1, 2], [3]]}, "4 rows"),
        ({"camera_angle_x": 40}, "radians"),
        ({"fl_x": "long"}, "fl_x: 'long' is not a number"),
        ({"w": 0}, "size"),
        ({"camera_model": "EQUIRECTANGULAR"}, "EQUIRECTANGULAR is not supported"),
        ({"ftheta_p0": 0, "ftheta_p1": 0.002}, "ftheta_p1 describes an f-theta lens"),
        ({"orthographic": True}, "orthographic"),
        ({"s1": 0.01}, "s1 describes a thin prism"),
        ({"dist_coeffs": [0.1, 0, 0, 0]}, "dist_coeffs"),
        ({"shift_x": 0.1}, "shift_x is not supported"),
    ],
)
def test_faults_name_the_frame(keys, words, hand_held, tmp_path):
    document = transforms_document(hand_held)
    document["frames"][3] |= keys
    with pytest.raises(InputError, match=rf"transforms.json, frame 3 \(images/input_Cam003.png\): .*{words}"):
        read_field(write_transforms(hand_held, tmp_path, document))


def test_what_we_write_reads_back(hand_held, tmp_path):
    cameras = [
        Camera([[50 + i, 0, 20], [0, 60, 17], [0, 0, 1]], c.R, c.t, 48, 36) for i, c in enumerate(hand_held.cameras)
    ]
    hand_held.save_images(tmp_path)
    (tmp_path / "transforms.json").write_text(transforms_json(dict(zip(hand_held.names, cameras, strict=True))))
    assert_same_cameras(read_field(tmp_path), cameras)


def test_comments_and_trailing_commas_but_not_inside_strings(hand_held, tmp_path):
    path = write_transforms(hand_held, tmp_path) / "transforms.json"
    text = path.read_text().replace("images/", "images//").replace('"frames"', '/* a\n"b */ "frames"')
    path.write_text("// made by hand\n" + text[:-1] + ", }")
    assert_same_cameras(read_field(tmp_path), hand_held.cameras)
    path.write_text('/* a\nb */ {\n"frames" []}')
    with pytest.raises(InputError, match="line 3, column 10"):
        read_field(tmp_path)
