"""Meshes to and from PLY, OBJ and GLB files. Coordinates pass through unchanged."""

from array import array
from collections.abc import Callable
from pathlib import Path

import numpy as np

from lfopt.errors import InputError
from lfopt.formats.glb import read_glb
from lfopt.formats.limits import LARGEST_NUMBER, MAX_VERTICES, check_limit
from lfopt.formats.mesh_encoding import REST, glb_bytes, obj_bytes, ply_bytes, restored
from lfopt.formats.output import check_writable, write_files
from lfopt.formats.ply import Element, read_ply
from lfopt.formats.polygons import triangulated
from lfopt.formats.text import damaged_mesh, located, numbered_lines, read_text
from lfopt.scene import Mesh

_ENCODERS: dict[str, Callable[[Mesh], bytes]] = {".ply": ply_bytes, ".obj": obj_bytes, ".glb": glb_bytes}
MESH_SUFFIXES = tuple(_ENCODERS)
_TEARING_PROPERTIES = {"nx", "s", "u", "texture_u"}  # a PLY's vertex holds one normal and one place in a texture
_CORNER_LISTS = ("vertex_indices", "vertex_index")  # what a PLY's faces call their corners


def read_mesh(path: Path | str) -> Mesh:
    """The triangles of a file, with its vertices in their order. Polygons are split, and parts are joined.

    Exporters repeat vertices along creases and the seams of a texture. So in a GLB, and in any file with normals or
    texture coordinates, vertices at the very same place become one.
    """
    path = Path(path)
    with located(path):
        suffix = _checked_suffix(path.suffix)
    return {".ply": _read_ply, ".obj": _read_obj, ".glb": _read_glb}[suffix](path)


def _welded(mesh: Mesh) -> Mesh:
    """Only the first of the vertices in each place, less the faces that this collapses."""
    _, firsts, places = np.unique(mesh.vertices + 0.0, axis=0, return_index=True, return_inverse=True)  # -0 + 0 is 0
    kept = np.sort(firsts)
    faces = np.searchsorted(kept, firsts)[places.ravel()][mesh.faces]
    whole = (faces != faces[:, [1, 2, 0]]).all(1)
    if len(kept) == len(mesh.vertices) or not whole.any():
        return mesh
    return Mesh(mesh.vertices[kept], faces[whole], None if mesh.depth_sigma is None else mesh.depth_sigma[kept])


def read_points(path: Path) -> np.ndarray:
    """The finite vertices [N, 3] of a point cloud or a mesh."""
    points = _ply_vertices(path, read_ply(path)) if path.suffix.lower() == ".ply" else read_mesh(path).vertices
    return points[(np.abs(points) <= LARGEST_NUMBER).all(axis=1)]


def _checked_suffix(suffix: str) -> str:
    dotted = "." + suffix.lower().removeprefix(".")
    if dotted not in MESH_SUFFIXES:
        raise InputError(f"A mesh file must end in {', '.join(MESH_SUFFIXES)}, not {suffix!r}.")
    return dotted


def _read_glb(path: Path) -> Mesh:
    vertices, faces = read_glb(path)
    return _welded(_mesh(path, vertices, faces.ravel(), np.broadcast_to(3, len(faces))))


def _read_ply(path: Path) -> Mesh:
    elements = read_ply(path)
    vertices, vertex, face = _ply_vertices(path, elements), elements["vertex"], elements.get("face", Element(0))
    name = next((name for name in (*_CORNER_LISTS, *face.lengths) if name in face.lengths), "")
    corners, sizes = face.values.get(name, np.zeros(0)), face.lengths.get(name, np.zeros(0, int))
    if not ((corners >= 0) & (corners <= MAX_VERTICES) & (corners == np.round(corners))).all():
        raise damaged_mesh(path, f"faces must index the {len(vertices)} vertices")
    sigma = _ply_column(path, vertex, "depth_sigma") if "depth_sigma" in vertex.values else None
    mesh = _mesh(path, vertices, corners.astype(np.int32), sizes, sigma)
    return _welded(mesh) if vertex.values.keys() & _TEARING_PROPERTIES else mesh


def _ply_vertices(path: Path, elements: dict[str, Element]) -> np.ndarray:
    return np.column_stack([_ply_column(path, elements.get("vertex", Element(0)), axis) for axis in "xyz"])


def _ply_column(path: Path, vertex: Element, name: str) -> np.ndarray:
    """A property of the vertices as doubles, with what lfopt's own files keep of the rounding."""
    scalars = {key: values for key, values in vertex.values.items() if key not in vertex.lengths}
    if name not in scalars:
        raise damaged_mesh(path, f"its vertices have no {name}")
    with np.errstate(invalid="ignore"):
        values = scalars[name].astype(np.float64)
        return restored(values, scalars[name + REST]) if name + REST in scalars else values


def _read_obj(path: Path) -> Mesh:
    coordinates, corners, sizes = array("d"), array("i"), array("i")
    may_be_torn = False
    for number, line in numbered_lines(read_text(path, strict=False).replace("\\\n", " ")):
        kind, *words = line.partition("#")[0].split()
        may_be_torn |= kind in ("vt", "vn")
        if kind not in ("v", "f"):
            continue
        if len(words) < 3:
            raise damaged_mesh(path, f"line {number} needs three or more numbers")
        try:
            if kind == "v":
                coordinates.extend(map(float, words[:3]))
            else:
                # Indices count from 1, or if negative back from the vertices so far.
                indices = [int(word.partition("/")[0]) for word in words]
                corners.extend(index + len(coordinates) // 3 if index < 0 else index - 1 for index in indices)
                sizes.append(len(indices))
        except ValueError as error:
            hint = ", with decimal points" if "," in line else ""
            raise damaged_mesh(path, f"line {number} needs three or more numbers{hint}") from error
        except OverflowError as error:
            raise damaged_mesh(path, f"an index on line {number} is beyond the limit of {MAX_VERTICES:,}") from error
    mesh = _mesh(path, np.array(coordinates).reshape(-1, 3), np.array(corners), np.array(sizes))
    return _welded(mesh) if may_be_torn else mesh


def _mesh(
    path: Path, vertices: np.ndarray, corners: np.ndarray, sizes: np.ndarray, depth_sigma: np.ndarray | None = None
) -> Mesh:
    """The mesh of polygons, as `triangulated` takes them."""
    check_limit(path, len(vertices), MAX_VERTICES, "vertices")
    with located(path):
        if not (np.abs(vertices) <= LARGEST_NUMBER).all():
            raise InputError(f"its vertices hold NaN, infinity or numbers beyond {LARGEST_NUMBER:g}. Remove those.")
        faces = triangulated(vertices, corners, sizes)
        if not len(faces):
            raise InputError("it holds no triangles. A point cloud must be meshed first.")
        return Mesh(vertices, faces, depth_sigma)


def write_mesh(mesh: Mesh, path: Path | str, *, overwrite: bool = False) -> None:
    """Writes the PLY, OBJ or GLB file that the suffix of `path` asks for, whole or not at all.

    The frame stays as it is. `read_mesh` gives a PLY or an OBJ back exactly, and a GLB rounded to float32. Only PLY
    keeps `depth_sigma`. An existing file is replaced only with `overwrite`.
    """
    if not isinstance(mesh, Mesh):
        raise InputError(f"mesh must be a Mesh, such as result.mesh, not {type(mesh).__name__}.")
    path = Path(path)
    check_writable([path], overwrite)
    with located(path):
        content = mesh_bytes(mesh, path.suffix)
    write_files({path: content})


def mesh_bytes(mesh: Mesh, suffix: str) -> bytes:
    """A `.ply`, `.obj` or `.glb` file of `mesh`, as `write_mesh` describes it."""
    return _ENCODERS[_checked_suffix(suffix)](mesh)
