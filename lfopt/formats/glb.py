"""Reads the triangles of a GLB file's scene. All that it would place is counted before any array is made."""

import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from lfopt.errors import InputError
from lfopt.formats.cameras import rotation_of
from lfopt.formats.json_files import numbers_at, parse_json
from lfopt.formats.limits import MAX_FACES, MAX_PARTS, MAX_VERTICES, check_limit
from lfopt.formats.text import damaged_mesh, located, read_bytes

_HEADER = struct.Struct("<4sIII4s")  # magic, version and length, then the length and type of the JSON chunk
_CHUNK_HEADER_BYTES = 8
# glTF takes these numbers from OpenGL.
_COMPONENTS = {5120: "i1", 5121: "u1", 5122: "<i2", 5123: "<u2", 5125: "<u4", 5126: "<f4"}
_TRIANGLES, _STRIP, _FAN = 4, 5, 6
_MOVING_EXTENSIONS = ("compression", "instancing")  # words in the names of those without which a shape is wrong

Table = dict[str, Any]


class _DamageError(Exception):
    """The document breaks the format's rules."""


def read_glb(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """The vertices [V, 3] and triangles [F, 3] of all parts, each moved to where its nodes put it."""
    content = read_bytes(path)
    if len(content) < _HEADER.size or not content.startswith(b"glTF"):
        raise damaged_mesh(path, "there is no GLB header")
    _, version, length, json_length, _ = _HEADER.unpack_from(content)
    if version != 2:
        raise InputError(f"{path}: version {version} of glTF is not supported. Export the mesh as glTF 2.0.")
    json_end = _HEADER.size + json_length
    if max(length, json_end) > len(content):
        raise damaged_mesh(path, "its header claims more than it holds")
    text = content[_HEADER.size : json_end].decode("utf-8-sig", "replace").rstrip("\0")
    document = parse_json(text, path, "Export the mesh again.")
    try:
        with located(path):
            return _scene(document, memoryview(content)[json_end + _CHUNK_HEADER_BYTES :])
    except _DamageError as error:
        raise damaged_mesh(path, str(error)) from None


def _scene(document: Any, binary: memoryview) -> tuple[np.ndarray, np.ndarray]:
    if not isinstance(document, dict):
        raise _DamageError("its JSON is no object")
    for name in map(str, _list(document, "extensionsRequired")):
        if any(word in name for word in _MOVING_EXTENSIONS):
            raise InputError(f"{name[:40]} is not supported. Export the mesh without compression or instancing.")
    parts, vertex_count, face_count = [], 0, 0
    for mesh, transform in _placed_meshes(document):
        for primitive in _list(mesh, "primitives"):
            parts.append((primitive, transform))
            check_limit("its scene", len(parts), MAX_PARTS, "parts")
    parts = [(each, transform) for each, transform in parts if _whole(each, "mode", _TRIANGLES) >= _TRIANGLES]
    for primitive, _ in parts:
        positions, indices = _accessors(document, primitive)
        corners = _whole(indices or positions, "count")
        vertex_count += _whole(positions, "count")
        face_count += corners // 3 if primitive.get("mode", _TRIANGLES) == _TRIANGLES else corners
    check_limit("with all its instances", vertex_count, MAX_VERTICES, "vertices")
    check_limit("with all its instances", face_count, MAX_FACES, "faces")

    vertices, faces, first = np.empty((vertex_count, 3)), [np.empty((0, 3), np.int32)], 0
    for primitive, transform in parts:
        positions, indices = _accessors(document, primitive)
        points = _array(document, binary, positions, "VEC3")
        order = _array(document, binary, indices, "SCALAR")[:, 0] if indices else np.arange(len(points))
        if order.dtype.kind == "f" or (len(order) and not 0 <= order.min() <= order.max() < len(points)):
            raise _DamageError(f"faces must index the {len(points)} vertices of their part")
        triangles = _triangles(order.astype(np.int32), primitive.get("mode", _TRIANGLES)) + first
        with np.errstate(all="ignore"):  # the mesh refuses what is not finite
            vertices[first : first + len(points)] = points @ transform[:3, :3].T + transform[:3, 3]
            faces.append(triangles[:, ::-1] if np.linalg.det(transform) < 0 else triangles)
        first += len(points)
    return vertices, np.concatenate(faces)


def _placed_meshes(document: Table) -> Iterator[tuple[Table, np.ndarray]]:
    """Each instance of a mesh, with its transform [4, 4] to the world."""
    if not document.get("scenes"):
        yield from ((mesh, np.eye(4)) for mesh in _list(document, "meshes"))
        return
    check_limit("its scene", len(_list(document, "nodes")), MAX_PARTS, "nodes")
    scene = _entry(document, "scenes", document.get("scene", 0))
    waiting, visited = [(index, np.eye(4)) for index in _list(scene, "nodes")], set()
    while waiting:
        index, outer = waiting.pop()
        node = _entry(document, "nodes", index)
        if index in visited:
            raise _DamageError(f"node {index} has two parents, or is its own ancestor")
        visited.add(index)
        with np.errstate(all="ignore"):
            transform = outer @ _transform(node)
        waiting += [(child, transform) for child in _list(node, "children")]
        if "mesh" in node:
            yield _entry(document, "meshes", node["mesh"]), transform


def _transform(node: Table) -> np.ndarray:
    if "matrix" in node:
        return numbers_at(node, "matrix", (16,)).reshape(4, 4).T
    transform = np.eye(4)
    rotation = rotation_of(np.roll(numbers_at(node, "rotation", (4,), (0, 0, 0, 1)), 1), "a node's pose")
    transform[:3, :3] = rotation * numbers_at(node, "scale", (3,), (1, 1, 1))
    transform[:3, 3] = numbers_at(node, "translation", (3,), (0, 0, 0))
    return transform


def _accessors(document: Table, primitive: Table) -> tuple[Table, Table | None]:
    """Those of a part's positions, and of its indices if it has any."""
    positions = _entry(document, "accessors", _whole(primitive.get("attributes"), "POSITION"))
    return positions, _entry(document, "accessors", primitive["indices"]) if "indices" in primitive else None


def _array(document: Table, binary: memoryview, accessor: Table, shape: str) -> np.ndarray:
    """The rows [count, 1 or 3] that an accessor of this `shape` names."""
    if "sparse" in accessor or "bufferView" not in accessor:
        raise InputError("sparse and compressed accessors are not supported. Export the mesh without them.")
    view, component = _entry(document, "bufferViews", accessor["bufferView"]), _whole(accessor, "componentType")
    if "uri" in _entry(document, "buffers", view.get("buffer")):
        raise InputError("its geometry lies outside the file's binary part. Export the mesh as one GLB.")
    if accessor.get("type") != shape or component not in _COMPONENTS:
        raise _DamageError(f"an accessor holds no {shape} of numbers")
    kind, count, width = np.dtype(_COMPONENTS[component]), _whole(accessor, "count"), 3 if shape == "VEC3" else 1
    row, start = width * kind.itemsize, _whole(accessor, "byteOffset", 0)
    stride = _whole(view, "byteStride", 0) or row
    content = binary[_whole(view, "byteOffset", 0) :][: _whole(view, "byteLength")]
    if not count or stride < row or start + (count - 1) * stride + row > len(content):
        raise _DamageError("an accessor claims more than its buffer holds")
    rows = np.ndarray((count, width), kind, content, start, (stride, kind.itemsize))
    return np.maximum(rows / np.iinfo(kind).max, -1) if accessor.get("normalized") and kind.kind != "f" else rows


def _triangles(order: np.ndarray, mode: int) -> np.ndarray:
    if mode == _TRIANGLES and not len(order) % 3:
        return order.reshape(-1, 3)
    steps = np.arange(len(order) - 2)
    if mode == _STRIP:
        return order[np.column_stack([steps, steps + 1 + steps % 2, steps + 2 - steps % 2])]
    if mode == _FAN:
        return order[np.column_stack([steps + 1, steps + 2, 0 * steps])]
    raise _DamageError(f"{len(order)} corners make no triangles in the mode {mode}")


def _list(table: Any, key: str) -> list[Any]:
    found = table.get(key, []) if isinstance(table, dict) else None
    if not isinstance(found, list):
        raise _DamageError(f"{key} is not a list")
    return found


def _entry(document: Table, key: str, index: Any) -> Table:
    listed = _list(document, key)
    if type(index) is not int or not 0 <= index < len(listed) or not isinstance(listed[index], dict):
        raise _DamageError(f"its {key} have no entry {str(index)[:40]}")
    return listed[index]


def _whole(table: Any, key: str, default: int | None = None) -> int:
    found = table.get(key, default) if isinstance(table, dict) else None
    if type(found) is not int or not 0 <= found < 2**32:
        raise _DamageError(f"{key} is not a whole number of 32 bits")
    return found
