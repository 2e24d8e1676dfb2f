"""Parses the text and binary files of a COLMAP sparse model.

Models from COLMAP 3.12 on add rigs and frames, but still store every image's own pose, so those files are not needed.
"""

import re
import struct
from pathlib import Path

import numpy as np

from lfopt.errors import InputError
from lfopt.formats.cameras import rotation_of
from lfopt.formats.colmap.model import PARAMETER_NAMES, Model, ModelCamera, ModelImage, ModelPoints, parameter_names
from lfopt.formats.folders import files_named
from lfopt.formats.limits import MAX_PIXELS, MAX_POINTS, MAX_VIEWS, check_limit
from lfopt.formats.text import located, numbered_lines, parse_numbers, read_bytes, read_text

_OBSERVATION = np.dtype([("pixel", "<f8", 2), ("point", "<i8")])
_POINT = np.dtype([("id", "<i8"), ("position", "<f8", 3), ("colour", "u1", 3), ("error", "<f8"), ("length", "<u8")])
_LARGEST_ID = 2**53  # text is parsed as doubles, which hold whole numbers exactly up to this
_POSE_WORDS = 10  # id, quaternion, translation, camera id, name
_POINT_WORDS = 8  # id, position, colour, error


def model_file(folder: Path, name: str) -> Path | None:
    """The file of a model called `name`, such as `points3D.bin`, in any letter case."""
    return next(iter(files_named(folder, re.escape(name))), None)


def model_suffix(folder: Path) -> str | None:
    """`.bin` or `.txt` if `folder` holds the cameras and images of a model in that form."""
    whole = (s for s in (".bin", ".txt") if model_file(folder, f"cameras{s}") and model_file(folder, f"images{s}"))
    return next(whole, None)


def read_model(folder: Path, suffix: str | None = None) -> Model:
    """The model in `folder`, binary if both forms are there. Points are sorted by id, and may be absent."""
    suffix = suffix or model_suffix(folder)
    if suffix is None:
        raise InputError(f"{folder}: a COLMAP model needs both cameras and images, as .bin or as .txt files.")
    read_cameras, read_images, read_points = (
        (_binary_cameras, _binary_images, _binary_points)
        if suffix == ".bin"
        else (_text_cameras, _text_images, _text_points)
    )
    cameras_file, images_file, points_file = (
        model_file(folder, stem + suffix) or folder / (stem + suffix) for stem in ("cameras", "images", "points3D")
    )
    cameras, images = read_cameras(cameras_file), read_images(images_file)
    for image in images.values():
        if image.camera_id not in cameras:
            raise InputError(
                f"{cameras_file}: {image.name} uses camera {image.camera_id}, which is not among the {len(cameras)} "
                f"here. This file must be whole, and from the same model as {images_file.name}."
            )
    records, tracks = read_points(points_file) if points_file.is_file() else (np.empty(0, _POINT), [])
    return Model(cameras, images, _points(points_file, records, tracks))


def image_count(folder: Path) -> int:
    """How many images the model in `folder` has posed, without reading its points. 0 if it is damaged."""
    suffix = model_suffix(folder)
    path = model_file(folder, f"images{suffix}")
    if path is None:
        return 0
    if suffix == ".bin":
        with path.open("rb") as file:
            count = int.from_bytes(file.read(8), "little")
        return count if count <= MAX_VIEWS else 0
    lines = numbered_lines(read_text(path, strict=False))
    return sum(_is_pose(line.split(maxsplit=_POSE_WORDS - 1)) for _, line in lines)


def _camera(model: str, width: float, height: float, parameters: np.ndarray) -> ModelCamera:
    names = parameter_names(model)
    if len(parameters) != len(names):
        raise InputError(f"{model} takes {len(names)} parameters after the size, but there are {len(parameters)}.")
    if min(width, height) < 1 or width % 1 or height % 1 or max(width, height) > MAX_PIXELS:
        raise InputError(f"{width:g} × {height:g} is not the size of an image.")
    camera = ModelCamera(model, int(width), int(height), parameters)
    if not np.isfinite(parameters).all() or np.diag(camera.K).min() <= 0:
        raise InputError("the parameters must be finite, and the focal length above 0.")
    return camera


def _image(name: str, camera_id: int, pose: np.ndarray, pixels: np.ndarray, point_ids: np.ndarray) -> ModelImage:
    if not np.isfinite(pose).all():
        raise InputError(f"the pose of {name} holds NaN or infinity. Correct or remove this image.")
    return ModelImage(name, camera_id, rotation_of(pose[:4], f"the pose of {name}"), pose[4:], pixels, point_ids)


def _points(path: Path, records: np.ndarray, tracks: list[np.ndarray]) -> ModelPoints:
    order = np.argsort(records["id"], kind="stable")
    records = records[order]
    finite = np.isfinite(records["position"]).all(axis=1)
    if not finite.all():
        raise InputError(f"{path}: the position of point {records['id'][~finite][0]} holds NaN or infinity.")
    joined = np.concatenate([np.empty(0), *(tracks[row] for row in order)]).astype(np.int64).reshape(-1, 2)
    ids, positions, colours, errors = (records[name].copy() for name in ("id", "position", "colour", "error"))
    return ModelPoints(ids, positions, colours, errors, records["length"].astype(np.int64), joined)


def _text_cameras(path: Path) -> dict[int, ModelCamera]:
    cameras = {}
    for number, line in numbered_lines(read_text(path, strict=False)):
        with located(f"{path}, line {number}"):
            words = line.partition("#")[0].split()
            if len(words) < 4:
                raise InputError("expected CAMERA_ID MODEL WIDTH HEIGHT and the parameters, separated by spaces.")
            numbers = parse_numbers([words[0], *words[2:]])
            if int(numbers[0]) in cameras:
                raise InputError(f"camera {words[0]} is defined twice. Remove one of its lines.")
            cameras[int(numbers[0])] = _camera(words[1].upper(), numbers[1], numbers[2], numbers[3:])
    return cameras


def _text_images(path: Path) -> dict[int, ModelImage]:
    # A line of features follows each pose, but it may be blank, and scripts that write models often leave it out.
    entries: list[tuple[int, list[str], np.ndarray]] = []
    expects_features = False
    for number, line in numbered_lines(read_text(path)):
        with located(f"{path}, line {number}"):
            words = line.split(maxsplit=_POSE_WORDS - 1)
            if expects_features and not _is_pose(words):
                features = parse_numbers(line.split())
                if len(features) % 3:
                    raise InputError("features must come as X Y POINT3D_ID. The file may be truncated.")
                entries[-1], expects_features = (*entries[-1][:2], features.reshape(-1, 3)), False
            elif len(words) == _POSE_WORDS:
                entries.append((number, words, np.empty((0, 3))))
                expects_features = True
            else:
                raise InputError("expected IMAGE_ID QW QX QY QZ TX TY TZ CAMERA_ID NAME. The file may be truncated.")
    check_limit(path, len(entries), MAX_VIEWS, "images")
    images = {}
    for number, words, features in entries:
        with located(f"{path}, line {number}"):
            numbers = parse_numbers(words[:-1])
            if int(numbers[0]) in images:
                raise InputError(f"image {words[0]} is defined twice. Give each image its own id.")
            point_ids = features[:, 2].clip(-1, _LARGEST_ID).astype(np.int64)
            images[int(numbers[0])] = _image(words[-1], int(numbers[8]), numbers[1:8], features[:, :2], point_ids)
    return images


def _is_pose(words: list[str]) -> bool:
    """A pose ends in a file name, and a line of features in a point's id."""
    return len(words) == _POSE_WORDS and any(letter.isalpha() for letter in words[-1].rsplit(maxsplit=1)[-1])


def _text_points(path: Path) -> tuple[np.ndarray, list[np.ndarray]]:
    rows = []
    for number, line in numbered_lines(read_text(path, strict=False)):
        try:  # cheaper than `located` on a million lines
            rows.append(parse_numbers(line.split()))
            if len(rows[-1]) < _POINT_WORDS or len(rows[-1]) % 2:
                raise InputError("expected POINT3D_ID X Y Z R G B ERROR and pairs for a track. It may be truncated.")
        except InputError as error:
            raise InputError(f"{path}, line {number}: {error}") from error
    check_limit(path, len(rows), MAX_POINTS, "points")
    heads = np.array([row[:_POINT_WORDS] for row in rows]).reshape(-1, _POINT_WORDS)
    records = np.empty(len(rows), _POINT)
    records["id"], records["position"] = heads[:, 0].clip(-1, _LARGEST_ID), heads[:, 1:4]
    records["colour"], records["error"] = heads[:, 4:7].clip(0, 255), heads[:, 7]
    records["length"] = [(len(row) - _POINT_WORDS) // 2 for row in rows]
    return records, [row[_POINT_WORDS:] for row in rows]


class _Stream:
    """Little-endian values from a file. Every count is checked against the bytes that are left."""

    def __init__(self, path: Path) -> None:
        self.path, self.content, self.offset = path, read_bytes(path), 0

    def take(self, size: int) -> bytes:
        if size > len(self.content) - self.offset:
            raise InputError(
                f"{self.path}, byte {self.offset}: the file is truncated or damaged; it ends inside a record. "
                "Copy or export the model again."
            )
        self.offset += size
        return self.content[self.offset - size : self.offset]

    def values(self, layout: str) -> tuple:
        return struct.unpack(layout, self.take(struct.calcsize(layout)))

    def count(self, limit: int, what: str) -> int:
        (count,) = self.values("<Q")
        check_limit(self.path, count, limit, what)
        return count

    def name(self) -> str:
        end = self.content.find(0, self.offset)
        return self.take((len(self.content) if end < 0 else end) + 1 - self.offset)[:-1].decode(
            errors="surrogateescape"
        )


def _binary_cameras(path: Path) -> dict[int, ModelCamera]:
    stream, cameras, models = _Stream(path), {}, dict(enumerate(PARAMETER_NAMES))
    for _ in range(stream.count(MAX_VIEWS, "cameras")):
        camera_id, model_id, width, height = stream.values("<IiQQ")
        model, place = models.get(model_id, f"number {model_id}"), f"{path}, camera {camera_id}"
        with located(place):
            count = len(parameter_names(model))
        parameters = np.array(stream.values(f"<{count}d"))
        with located(place):
            cameras[camera_id] = _camera(model, width, height, parameters)
    return cameras


def _binary_images(path: Path) -> dict[int, ModelImage]:
    stream, images = _Stream(path), {}
    for _ in range(stream.count(MAX_VIEWS, "images")):
        image_id, *pose, camera_id = stream.values("<I7dI")
        name = stream.name()
        features = np.frombuffer(stream.take(stream.values("<Q")[0] * _OBSERVATION.itemsize), _OBSERVATION)
        with located(f"{path}, image {image_id}"):
            images[image_id] = _image(name, camera_id, np.array(pose), features["pixel"], features["point"])
    return images


def _binary_points(path: Path) -> tuple[np.ndarray, list[np.ndarray]]:
    stream, heads, tracks = _Stream(path), [], []
    for _ in range(stream.count(MAX_POINTS, "points")):
        heads.append(stream.take(_POINT.itemsize))
        tracks.append(np.frombuffer(stream.take(8 * int.from_bytes(heads[-1][-8:], "little")), "<u4"))
    return np.frombuffer(b"".join(heads), _POINT), tracks
