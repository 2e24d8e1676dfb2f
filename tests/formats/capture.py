"""A small ray-cast scene, and writers that put it on disk in each layout without the help of lfopt.formats."""

import json
from dataclasses import dataclass

import numpy as np
from PIL import Image
from scipy.spatial.transform import Rotation

from lfopt.scene import Camera

WALL, CARD = 6.0, 3.5  # the z of the two planes
FOCAL_PER_WIDTH = 1.1


def texture(points, seed=0, pitch=1.0):
    random = np.random.default_rng(seed)
    waves = random.normal(size=(16, 3)) * np.geomspace(2, 14, 16)[:, None] * pitch
    phases = (points @ waves.T + random.uniform(0, 7, 16)).astype(np.float32)
    return (128 + np.sin(phases) @ random.normal(12, 8, (16, 3))).clip(0, 255)


def cast(camera, rays=None, card=True):
    """(image, depth) of a card before a wall. `rays` [H, W, 2] on z = 1 replace the pinhole's."""
    if rays is None:
        rays = (camera.pixel_centres() - camera.K[:2, 2]) / np.diag(camera.K)[:2]
    directions = np.dstack([rays, np.ones(rays.shape[:2])]) @ camera.R
    to_card, to_wall = ((z - camera.centre[2]) / directions[..., 2] for z in (CARD, WALL))
    on_card = (np.abs(camera.centre + to_card[..., None] * directions)[..., :2] < (0.7, 0.5)).all(-1) & card
    depth = np.where(on_card, to_card, to_wall)
    return np.rint(texture(camera.centre + depth[..., None] * directions)).astype(np.uint8), depth


def pinhole(width, height):
    focal = FOCAL_PER_WIDTH * width
    return np.array([[focal, 0, width / 2], [0, focal, height / 2], [0, 0, 1]])


def grid_cameras(rows=3, columns=3, baseline=0.1, focus=np.inf, size=(48, 36)):
    cameras = []
    for row, column in np.ndindex(rows, columns):
        offset = np.array([column - (columns - 1) / 2, row - (rows - 1) / 2, 0]) * baseline
        K = pinhole(*size)
        K[:2, 2] += K[0, 0] * offset[:2] / focus
        cameras.append(Camera(K, np.eye(3), -offset, *size))
    return cameras


def hand_held_cameras(count=6, size=(48, 36), seed=0):
    random = np.random.default_rng(seed)
    cameras = []
    for centre in random.uniform(-1, 1, (count, 3)) * (0.7, 0.5, 0.2):
        R = Rotation.from_rotvec(random.normal(0, 0.04, 3) + np.array([-centre[1], centre[0], 0]) / WALL).as_matrix()
        cameras.append(Camera(pinhole(*size), R, -R @ centre, *size))
    return cameras


@dataclass
class Capture:
    cameras: list
    images: list

    @classmethod
    def of(cls, cameras):
        return cls(cameras, [cast(camera)[0] for camera in cameras])

    @property
    def names(self):
        return [f"input_Cam{index:03}.png" for index in range(len(self.cameras))]

    def save_images(self, folder, names=None):
        folder.mkdir(parents=True, exist_ok=True)
        for name, image in zip(names or self.names, self.images, strict=True):
            (folder / name).parent.mkdir(exist_ok=True)
            Image.fromarray(image).save(folder / name)
        return folder


def spelled(*arrays):
    return " ".join(repr(float(value)) for array in arrays for value in np.ravel(array))


def write_hci(capture, root, rows=3, columns=3, baseline=0.1, focus=0):
    capture.save_images(root)
    camera = capture.cameras[0]
    (root / "parameters.cfg").write_text(
        f"[intrinsics]\nfocal_length_mm = {35 * FOCAL_PER_WIDTH}\nsensor_size_mm = 35.0\n"
        f"image_resolution_x_px = {camera.width}\nimage_resolution_y_px = {camera.height}\n\n"
        f"[extrinsics]\nnum_cams_x = {columns}\nnum_cams_y = {rows}\nbaseline_mm = {1000 * baseline}\n"
        f"focus_distance_m = {focus}\n\n[meta]\nscene = card\n"
    )
    return root


def write_llff(capture, root, folder="images"):
    capture.save_images(root / folder)
    rows = []
    for c in capture.cameras:
        block = np.column_stack([c.R[1], c.R[0], -c.R[2], c.centre, (c.height, c.width, c.focal)])
        rows.append([*block.ravel(), 3.0, 7.0])
    np.save(root / "poses_bounds.npy", np.array(rows))
    return root


def write_colmap_text(capture, root, model="sparse/0", lens=None):
    capture.save_images(root / "images")
    folder = root / model
    folder.mkdir(parents=True, exist_ok=True)
    points = np.random.default_rng(0).uniform((-0.5, -0.5, CARD), (0.5, 0.5, WALL), (30, 3))
    cameras, images = ["# Camera list"], ["# Image list"]
    for number, (name, c) in enumerate(zip(capture.names, capture.cameras, strict=True), 1):
        kind, parameters = lens or ("PINHOLE", [c.K[0, 0], c.K[1, 1], c.K[0, 2], c.K[1, 2]])
        cameras.append(f"{number} {kind} {c.width} {c.height} {spelled(parameters)}")
        images.append(
            f"{number} {spelled(np.roll(Rotation.from_matrix(c.R.copy()).as_quat(), 1), c.t)} {number} {name}"
        )
        images.append(" ".join(f"{spelled(pixel)} {row + 1}" for row, pixel in enumerate(c.project(points)[0])))
    tracks = [" ".join(f"{n + 1} {row}" for n in range(len(capture.cameras))) for row in range(len(points))]
    lines = [f"{row + 1} {spelled(point)} 9 8 7 0.0 {tracks[row]}" for row, point in enumerate(points)]
    for stem, content in (("cameras", cameras), ("images", images), ("points3D", lines)):
        (folder / f"{stem}.txt").write_text("\n".join(content) + "\n")
    return root


def write_colmap_binary(capture, root, lens=None):
    import pycolmap

    folder = write_colmap_text(capture, root, lens=lens) / "sparse/0"
    pycolmap.Reconstruction(folder).write_binary(folder)
    for path in folder.glob("*.txt"):
        path.unlink()
    return root


def transforms_document(capture):
    frames = []
    for name, c in zip(capture.names, capture.cameras, strict=True):
        pose = np.linalg.inv(np.vstack([np.column_stack([c.R, c.t]), [0, 0, 0, 1]])) @ np.diag([1, -1, -1, 1])
        frames.append({"file_path": f"images/{name}", "transform_matrix": pose.tolist()})
    return {"fl_x": c.K[0, 0], "fl_y": c.K[1, 1], "w": c.width, "h": c.height, "frames": frames}


def write_transforms(capture, root, document=None):
    capture.save_images(root / "images")
    (root / "transforms.json").write_text(json.dumps(document or transforms_document(capture), indent=1))
    return root


def write_middlebury(capture, root):
    capture.save_images(root)
    half_pixel = np.array([[0, 0, 0.5], [0, 0, 0.5], [0, 0, 0]])
    pairs = zip(capture.names, capture.cameras, strict=True)
    lines = [f"{name} {spelled(c.K - half_pixel, c.R, c.t)}" for name, c in pairs]
    (root / "card_par.txt").write_text("\n".join([str(len(lines)), *lines]) + "\n")
    return root


def write_idr(capture, root, masks=None, **more):
    capture.save_images(root / "image")
    for index, mask in enumerate([] if masks is None else masks):
        (root / "mask").mkdir(exist_ok=True)
        Image.fromarray(mask).convert("RGB").save(root / "mask" / f"{index:02}.png")
    half_pixel = np.array([[0, 0, 0.5], [0, 0, 0.5], [0, 0, 0]])
    matrices = {
        f"world_mat_{index}": np.vstack([(c.K - half_pixel) @ np.column_stack([c.R, c.t]), [0, 0, 0, 1]])
        for index, c in enumerate(capture.cameras)
    }
    np.savez(root / "cameras.npz", **matrices | more)
    return root


def write_mvsnet(capture, root, depths="3 0.02", folder="images"):
    capture.save_images(root / folder)
    (root / "cams").mkdir(exist_ok=True)
    for name, c in zip(capture.names, capture.cameras, strict=True):
        pose, K = ("\n".join(map(spelled, rows)) for rows in (np.column_stack([c.R, c.t]), c.K))
        text = f"extrinsic\n{pose}\n0 0 0 1\n\nintrinsic\n{K}\n\n{depths}\n"
        (root / "cams" / name.replace(".png", "_cam.txt")).write_text(text)
    return root


def write_metashape(capture, root, terms=None, kind="frame", more=""):
    capture.save_images(root / "images")
    cameras = []
    for number, (name, c) in enumerate(zip(capture.names, capture.cameras, strict=True)):
        pose = spelled(np.column_stack([c.R.T, c.centre]), [0, 0, 0, 1])
        cameras.append(
            f'<camera id="{number}" sensor_id="0" label="{name[:-4]}"><transform>{pose}</transform></camera>'
        )
    size = f'<resolution width="{c.width}" height="{c.height}"/>'
    terms = "".join(f"<{key}>{value}</{key}>\n" for key, value in (terms or {"f": c.focal}).items())
    (root / "cameras.xml").write_text(
        '<?xml version="1.0" encoding="UTF-8"?>\n<document version="2.0.0">\n<chunk label="Chunk 1">\n'
        f'<sensors><sensor id="0" type="{kind}">{size}\n<calibration type="{kind}" class="adjusted">{size}\n{terms}'
        "</calibration></sensor></sensors>\n<cameras>\n"
        + "\n".join(cameras)
        + f"\n</cameras>{more}</chunk></document>\n"
    )
    return root


def lidar_maps(camera, size=(24, 18)):
    """Depth in metres at half the scene's size, so that all of it is in reach, and ARKit's confidence."""
    depth = cast(camera.resized(*size))[1].astype(np.float32) / 2
    confidence = np.full(depth.shape, 2, np.uint8)
    confidence[0], confidence[1] = 0, 1
    return depth, confidence


def arkit_pose(camera):
    """Camera to world [3, 4], with y up and z back."""
    return np.column_stack([camera.R[0], -camera.R[1], -camera.R[2], camera.centre])


def write_polycam(capture, root, kinds=("", "corrected_"), drift=0.0):
    """The poses that are not corrected have drifted by so much."""
    stamps = [str(81234567890 + 500017 * index) for index in range(len(capture.cameras))]
    for kind in kinds:
        capture.save_images(root / f"keyframes/{kind}images", [f"{stamp}.jpg" for stamp in stamps])
    for stamp, c in zip(stamps, capture.cameras, strict=True):
        keys = {
            "fx": c.K[0, 0],
            "fy": c.K[1, 1],
            "cx": c.K[0, 2],
            "cy": c.K[1, 2],
            "width": c.width,
            "height": c.height,
        }
        for kind in kinds:
            pose = arkit_pose(c) + (0 if kind else np.array([0, 0, 0, drift]))
            entries = {f"t_{row}{column}": value for (row, column), value in np.ndenumerate(pose)}
            (folder := root / f"keyframes/{kind}cameras").mkdir(exist_ok=True)
            (folder / f"{stamp}.json").write_text(json.dumps(keys | entries | {"blur_score": 150}))
        depth, confidence = lidar_maps(c)
        maps = {"depth": np.rint(1000 * depth).astype(np.uint16), "confidence": np.uint8([0, 127, 255])[confidence]}
        for name, values in maps.items():
            (root / "keyframes" / name).mkdir(exist_ok=True)
            Image.fromarray(values).save(root / f"keyframes/{name}/{stamp}.png")
    return root


def write_record3d(capture, root, packed=True, **more):
    """What an .r3d holds if `packed`, and else the export as EXR and JPG."""
    capture.save_images(root / ("rgbd" if packed else "rgb"), [f"{index}.jpg" for index in range(len(capture.cameras))])
    poses = []
    for index, c in enumerate(capture.cameras):
        poses.append([*Rotation.from_matrix(arkit_pose(c)[:, :3]).as_quat(), *c.centre])
        depth, confidence = lidar_maps(c)
        if packed:
            import lzfse

            (root / f"rgbd/{index}.depth").write_bytes(lzfse.compress(depth.tobytes()))
            (root / f"rgbd/{index}.conf").write_bytes(lzfse.compress(confidence.tobytes()))
        else:
            import OpenEXR

            (root / "depth").mkdir(exist_ok=True)
            OpenEXR.File({}, {"R": depth, "G": 0 * depth, "B": 0 * depth}).write(str(root / f"depth/{index}.exr"))
    keys = {"w": c.width, "h": c.height, "dw": 24, "dh": 18, "fps": 60, "K": c.K.T.ravel().tolist(), "poses": poses}
    (root / ("metadata" if packed else "metadata.json")).write_text(json.dumps(keys | more))
    return root


def assert_same_cameras(field, cameras):
    assert len(field.views) == len(cameras)
    for view, camera in zip(field.views, cameras, strict=True):
        assert (view.camera.width, view.camera.height) == (camera.width, camera.height)
        for name in "KRt":
            np.testing.assert_allclose(getattr(view.camera, name), getattr(camera, name), atol=1e-6, rtol=0)


def edit(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new, 1))


def warns(field, words):
    return sum(words in warning for warning in field.warnings) == 1
