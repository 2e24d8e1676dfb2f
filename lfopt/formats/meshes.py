"""Meshes to and from PLY, OBJ and GLB files. Coordinates pass through unchanged."""

import io
import json
import re
import struct
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from lfopt.errors import InputError
from lfopt.formats.limits import MAX_FACES, MAX_VERTICES, check_limit
from lfopt.formats.output import check_writable, write_files
from lfopt.formats.text import located, numbered_lines, read_bytes, read_text
from lfopt.scene import Mesh

MESH_SUFFIXES = (".ply", ".obj", ".glb")
_PLY_ELEMENT = re.compile(rb"^element\s+(\S+)\s+(\d{1,30})", re.MULTILINE)
_GLB_HEADER = struct.Struct("<4sIII4s")  # magic, version and length, then the length and type of the JSON chunk


def read_mesh(path: Path | str) -> Mesh:
    """The triangles of a file, with its vertices in their order. Polygons are split, and parts are joined."""
    path = Path(path)
    if path.suffix.lower() == ".obj":
        return _read_obj(path)
    loaded = _load(path)
    return _mesh(path, loaded.vertices, getattr(loaded, "faces", ()), _depth_sigma(loaded))


def read_points(path: Path) -> np.ndarray:
    """The finite vertices [N, 3] of a point cloud or a mesh."""
    points = np.asarray(_load(path).vertices, np.float64).reshape(-1, 3)
    return points[np.isfinite(points).all(axis=1)]


def _load(path: Path) -> Any:
    import trimesh

    with located(path):
        suffix = _checked_suffix(path.suffix)
    content = read_bytes(path)
    claimed = _check_ply(path, content) if suffix == ".ply" else {}
    if suffix == ".glb":
        _check_glb(path, content)
    try:
        options: dict[str, Any] = {
            "process": False,
            "skip_materials": True,
            "fix_texture": False,
        }
        loaded: Any = trimesh.load(io.BytesIO(content), suffix[1:], **options)
        if isinstance(loaded, trimesh.Scene):
            loaded = loaded.to_mesh()
    except Exception as error:  # trimesh's parsers fail with whatever a damaged file happens to cause
        raise _damaged(path, str(error)) from error
    if len(loaded.vertices) < claimed.get(b"vertex", 0):
        raise _damaged(path, "vertices are missing")
    if len(getattr(loaded, "faces", ())) < claimed.get(b"face", 0):
        raise _damaged(path, "faces are missing")
    return loaded


def _checked_suffix(suffix: str) -> str:
    dotted = "." + suffix.lower().removeprefix(".")
    if dotted not in MESH_SUFFIXES:
        raise InputError(f"A mesh file must end in {', '.join(MESH_SUFFIXES)}, not {suffix!r}.")
    return dotted


def _damaged(path: Path, cause: str) -> InputError:
    return InputError(f"{path}: the mesh is truncated or damaged ({cause}). Export it again.")


def _read_obj(path: Path) -> Mesh:
    # Not by trimesh, which tears the surface apart along texture seams and between materials.
    vertices: list[list[float]] = []
    faces: list[tuple[int, int, int]] = []
    for number, line in numbered_lines(read_text(path, strict=False).replace("\\\n", " ")):
        kind, *words = line.partition("#")[0].split()
        try:
            if kind == "v":
                x, y, z = map(float, words[:3])
                vertices.append([x, y, z])
            elif kind == "f":
                # Indices count from 1, or if negative back from the vertices so far.
                indices = [int(word.partition("/")[0]) for word in words]
                first, second, third, *rest = (index + len(vertices) if index < 0 else index - 1 for index in indices)
                faces += [(first, *edge) for edge in pairwise((second, third, *rest))]
        except ValueError as error:
            raise _damaged(path, f"line {number} needs three or more numbers") from error
    check_limit(path, len(vertices), MAX_VERTICES, "vertices")
    check_limit(path, max((max(map(abs, face)) for face in faces), default=0), MAX_VERTICES, "vertices")
    return _mesh(path, vertices, faces, None)


def _mesh(path: Path, vertices: Any, faces: Any, depth_sigma: np.ndarray | None) -> Mesh:
    if not len(faces):
        raise InputError(f"{path}: it holds no triangles. A point cloud must be meshed first.")
    with located(path):
        return Mesh(vertices, faces, depth_sigma)


def _check_ply(path: Path, content: bytes) -> dict[bytes, int]:
    """The counts that the header claims, by element."""
    end = content.find(b"end_header")
    if not content.lower().startswith(b"ply") or end < 0:
        raise _damaged(path, "there is no PLY header")
    counts = {name: int(count) for name, count in _PLY_ELEMENT.findall(content[:end])}
    check_limit(path, counts.get(b"vertex", 0), MAX_VERTICES, "vertices")
    check_limit(path, counts.get(b"face", 0), MAX_FACES, "faces")
    if sum(counts.values()) > len(content):
        raise _damaged(path, "its header claims more than it holds")
    return counts


def _check_glb(path: Path, content: bytes) -> None:
    try:
        magic, _, length, json_length, _ = _GLB_HEADER.unpack_from(content)
        document = json.loads(content[_GLB_HEADER.size : _GLB_HEADER.size + json_length])
        largest = max((int(accessor["count"]) for accessor in document.get("accessors", [])), default=0)
        compressed = [name for name in document.get("extensionsRequired", []) if "compression" in name]
    except (struct.error, ValueError, TypeError, KeyError, AttributeError, OverflowError, RecursionError) as error:
        raise _damaged(path, "there is no GLB header") from error
    if compressed:
        raise InputError(f"{path}: {compressed[0]} is not supported. Export the mesh without compression.")
    check_limit(path, largest, 3 * MAX_FACES, "elements")
    if magic != b"glTF" or max(length, largest) > len(content):
        raise _damaged(path, "its header claims more than it holds")


def _depth_sigma(loaded: Any) -> np.ndarray | None:
    vertex = loaded.metadata.get("_ply_raw", {}).get("vertex", {})
    return np.ravel(vertex["data"]["depth_sigma"]) if "depth_sigma" in vertex.get("properties", ()) else None


def write_mesh(mesh: Mesh, path: Path | str, *, overwrite: bool = False) -> None:
    """Writes the PLY, OBJ or GLB file that the suffix of `path` asks for, whole or not at all.

    Coordinates stay as they are. Only PLY keeps `depth_sigma`, and GLB rounds to float32. An existing file is replaced
    only with `overwrite`.
    """
    if not isinstance(mesh, Mesh):
        raise InputError(f"mesh must be a Mesh, such as result.mesh, not {type(mesh).__name__}.")
    path = Path(path)
    check_writable([path], overwrite)
    with located(path):
        content = mesh_bytes(mesh, path.suffix)
    write_files({path: content})


def mesh_bytes(mesh: Mesh, suffix: str) -> bytes:
    """A `.ply`, `.obj` or `.glb` file of `mesh`. Only PLY keeps `depth_sigma`, and GLB rounds to float32."""
    suffix = _checked_suffix(suffix)
    if suffix == ".ply":
        return _ply_bytes(mesh)
    if suffix == ".obj":
        vertices = [f"v {x!r} {y!r} {z!r}\n" for x, y, z in mesh.vertices.tolist()]
        return "".join(vertices + [f"f {a} {b} {c}\n" for a, b, c in (mesh.faces + 1).tolist()]).encode()
    import trimesh

    return trimesh.exchange.gltf.export_glb(trimesh.Scene(trimesh.Trimesh(mesh.vertices, mesh.faces, process=False)))


def _ply_bytes(mesh: Mesh) -> bytes:
    # Not by trimesh, which rounds to float32: too coarse for a scene in map coordinates.
    columns = dict(zip("xyz", mesh.vertices.T, strict=True))
    if mesh.depth_sigma is not None:
        columns["depth_sigma"] = mesh.depth_sigma
    faces = np.empty(len(mesh.faces), [("count", "u1"), ("corners", "<i4", 3)])
    faces["count"], faces["corners"] = 3, mesh.faces
    header = [
        "ply",
        "format binary_little_endian 1.0",
        f"element vertex {len(mesh.vertices)}",
        *(f"property double {name}" for name in columns),
        f"element face {len(faces)}",
        "property list uchar int vertex_indices",
        "end_header\n",
    ]
    return (
        "\n".join(header).encode() + np.column_stack(list(columns.values())).astype("<f8").tobytes() + faces.tobytes()
    )
