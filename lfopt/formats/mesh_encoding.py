"""The bytes of PLY, OBJ and GLB files, plain or coloured.

Mesh libraries round to float32, which is too coarse for a scene in map coordinates.
"""

import hashlib
import json
import struct
from dataclasses import dataclass
from typing import Any

import numpy as np

from lfopt.formats.images import jpeg_bytes
from lfopt.scene import Camera, Mesh

HARMLESS_ROUNDING = 1e-5  # of the mesh's size: about a hundredth of a pixel where it fills a picture
TEXTURE_QUALITY = 93  # JPEG's, of 100; trades the model's size against artefacts
UNLIT = "KHR_materials_unlit"
MATERIAL = "photographs"
REST, LARGEST_REST = "_rest", 2**28  # a double has 29 bits more than a float
NEAR_PLANE, FAR_PLANE = 0.01, 1000  # in distances to the pivot; wide, so that a viewer clips nothing

_PLY_TYPES = {"|u1": "uchar", "<i4": "int", "<f4": "float", "<f8": "double"}
# glTF takes these numbers from OpenGL.
_COMPONENT_TYPES = {"<f4": 5126, "<u4": 5125, "<u2": 5123}
_LARGEST_SHORT = 2**16 - 1
_VERTEX_BUFFER, _INDEX_BUFFER = 34962, 34963
_TRILINEAR_CLAMPED = {"magFilter": 9729, "minFilter": 9987, "wrapS": 33071, "wrapT": 33071}


@dataclass(frozen=True, eq=False)
class Texture:
    """A square sRGB `image`, uint8 [side, side, 3], and each corner's `uv` [F, 3, 2] on 0..1 from its top left."""

    uv: np.ndarray
    image: np.ndarray
    quality: int = TEXTURE_QUALITY

    def jpeg(self) -> bytes:
        return jpeg_bytes(self.image, self.quality)

    def torn(self, faces: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The vertices repeated at seams, as GPUs need them: each one's original [N], its uv [N, 2], and the faces."""
        uv = np.ascontiguousarray(self.uv, np.float32).reshape(-1, 2)
        vertices, places = faces.ravel(), uv.view(np.int64)[:, 0]
        order = np.lexsort((places, vertices))
        first = np.append(True, (np.diff(vertices[order]) != 0) | (np.diff(places[order]) != 0))
        renumbered = np.empty(len(order), np.int32)
        renumbered[order] = np.cumsum(first) - 1
        return vertices[order[first]], uv[order[first]], renumbered.reshape(-1, 3)


@dataclass(frozen=True, eq=False)
class Viewpoint:
    """Where to first see a model from: a `camera` that turns about the vertical `up`, `distance` ahead of it."""

    camera: Camera
    up: np.ndarray
    distance: float


@dataclass(frozen=True, eq=False)
class SourceRun:
    """Where a model comes from: its run's `fingerprint`, and the matrix [4, 4] from the data set's frame to its own."""

    fingerprint: str
    from_data_set: np.ndarray

    def extras(self, origin: np.ndarray) -> dict[str, Any]:
        """For a GLB whose node stands at `origin`."""
        to_node = self.from_data_set - np.outer([*origin, 0], [0, 0, 0, 1])
        return {"run": self.fingerprint, "fromDataSet": to_node.T.ravel().tolist()}


def fits_single_precision(vertices: np.ndarray) -> bool:
    """Whether rounding to float32 is harmless. It is not for a mesh that lies far from the origin for its size."""
    radii = np.linalg.norm(vertices - np.median(vertices, axis=0), axis=1)
    with np.errstate(over="ignore"):
        errors = np.abs(vertices.astype(np.float32) - vertices).max(1)
    return bool((errors <= HARMLESS_ROUNDING * np.maximum(radii, np.median(radii))).all())


def ply_bytes(mesh: Mesh, colours: np.ndarray | None = None) -> bytes:
    """Binary PLY, with any sRGB `colours`, uint8 [V, 3].

    WebGL takes no doubles, so only map coordinates stay double. Else `x_rest` and its like keep what rounding took
    off, which other programs ignore and `restored` puts back.
    """
    exact = dict(zip("xyz", mesh.vertices.T, strict=True))
    if mesh.depth_sigma is not None:
        exact["depth_sigma"] = mesh.depth_sigma
    single = fits_single_precision(mesh.vertices)
    with np.errstate(over="ignore"):
        columns = {name: values.astype("<f4" if single else "<f8") for name, values in exact.items()}
    if colours is not None:
        columns |= dict(zip(("red", "green", "blue"), colours.T, strict=True))
    elif single:
        columns |= {name + REST: _rest(values, columns[name]) for name, values in exact.items()}
    faces = np.empty(len(mesh.faces), [("count", "u1"), ("corners", "<i4", 3)])
    faces["count"], faces["corners"] = 3, mesh.faces
    header = [
        "ply",
        "format binary_little_endian 1.0",
        f"element vertex {len(mesh.vertices)}",
        *(f"property {_PLY_TYPES[column.dtype.str]} {name}" for name, column in columns.items()),
        f"element face {len(faces)}",
        "property list uchar int vertex_indices",
        "end_header\n",
    ]
    return "\n".join(header).encode() + np.rec.fromarrays(list(columns.values())).tobytes() + faces.tobytes()


def _rest(exact: np.ndarray, rounded: np.ndarray) -> np.ndarray:
    """`exact` less `rounded`, in units of a double's last place; 0 beyond the range of float32."""
    steps = exact.astype(np.float64).view(np.int64) - rounded.astype(np.float64).view(np.int64)
    return np.where(np.abs(steps) <= LARGEST_REST, steps, 0).astype("<i4")


def restored(rounded: np.ndarray, rest: np.ndarray) -> np.ndarray:
    """The doubles of a PLY's column. A rest that another program left stale moves them by less than a float's step."""
    rounded = rounded.astype(np.float64)
    steps = rest.astype(np.int64).clip(-LARGEST_REST, LARGEST_REST) * (np.isfinite(rounded) & (rounded != 0))
    return (rounded.view(np.int64) + steps).view(np.float64)


def obj_bytes(mesh: Mesh) -> bytes:
    return (_obj_vertices(mesh) + _lines("f %d %d %d", mesh.faces + 1)).encode()


def textured_obj_bytes(mesh: Mesh, texture: Texture, material_file: str) -> bytes:
    """An OBJ whose vertices stay joined across the texture's seams. `mtl_bytes` gives its `material_file`."""
    _, uv, torn_faces = texture.torn(mesh.faces)
    corners = np.stack([mesh.faces, torn_faces, mesh.faces], 2).reshape(-1, 9) + 1
    parts = [
        f"mtllib {material_file}\n",
        _obj_vertices(mesh),
        _lines("vt %.7f %.7f", uv * (1, -1) + (0, 1)),  # OBJ counts from the bottom
        _lines("vn %.4f %.4f %.4f", _unit_normals(mesh)),
        f"usemtl {MATERIAL}\n",
        _lines("f" + " %d/%d/%d" * 3, corners),
    ]
    return "".join(parts).encode()


def mtl_bytes(texture_file: str) -> bytes:
    return f"newmtl {MATERIAL}\nKa 1 1 1\nKd 1 1 1\nKs 0 0 0\nillum 1\nmap_Kd {texture_file}\n".encode()


def _obj_vertices(mesh: Mesh) -> str:
    return _lines("v %r %r %r", mesh.vertices)


def _lines(pattern: str, rows: np.ndarray) -> str:
    return f"{pattern}\n" * len(rows) % tuple(rows.ravel().tolist())


def _unit_normals(mesh: Mesh) -> np.ndarray:
    normals = mesh.vertex_normals()
    return np.where(np.linalg.norm(normals, axis=1, keepdims=True) > 0.5, normals, (0, 1, 0))


def glb_bytes(
    mesh: Mesh,
    texture: Texture | None = None,
    viewpoint: Viewpoint | None = None,
    source: SourceRun | None = None,
    compact: bool = False,
) -> bytes:
    """glTF 2.0 in one file. `compact` is as in `Glb.add_mesh`."""
    glb = Glb(glb_origin(mesh), source)
    glb.add_mesh(mesh, texture, compact)
    if viewpoint is not None:
        glb.add_camera(viewpoint)
    return glb.tobytes()


def glb_origin(mesh: Mesh) -> np.ndarray:
    """Positions are float32, so a mesh in map coordinates is stored about its middle, which its node moves back."""
    return np.zeros(3) if fits_single_precision(mesh.vertices) else np.median(mesh.vertices, axis=0)


def fingerprint(mesh: Mesh) -> str:
    """Sixteen hexadecimal digits that tell a run by its finished mesh."""
    return hashlib.sha256(mesh.vertices.astype("<f4").tobytes() + mesh.faces.astype("<i4").tobytes()).hexdigest()[:16]


class Glb:
    """A GLB file in the making. Its first `node` stands at `origin`, and takes the mesh."""

    def __init__(self, origin: np.ndarray, source: SourceRun | None = None) -> None:
        self.origin = origin
        self.node: dict[str, Any] = {"name": "proxy"} | ({"translation": origin.tolist()} if origin.any() else {})
        self.document: dict[str, Any] = {
            "asset": {"version": "2.0", "generator": "lfopt"} | ({"extras": source.extras(origin)} if source else {}),
            "scene": 0,
            "scenes": [{"nodes": [0]}],
            "nodes": [self.node],
        }
        self._binary = bytearray()

    def append(self, kind: str, entry: Any) -> int:
        """Adds to one of the document's lists, and returns the index."""
        self.document.setdefault(kind, []).append(entry)
        return len(self.document[kind]) - 1

    def add_bytes(self, content: bytes, **properties: int) -> int:
        """Returns the index of their buffer view."""
        view = {"buffer": 0, "byteOffset": len(self._binary), "byteLength": len(content)}
        self._binary += content + bytes(-len(content) % 4)
        return self.append("bufferViews", view | properties)

    def add_mesh(self, mesh: Mesh, texture: Texture | None, compact: bool = False) -> None:
        """A `texture` is unlit, because photographs hold their light already.

        A `compact` mesh has no normals, and 16-bit indices if those are enough. Its uv stay floats, since some readers,
        trimesh among them, do not scale normalised integers.
        """
        attributes, faces = {"POSITION": (mesh.vertices - self.origin).astype("<f4")}, mesh.faces
        if not compact:
            attributes["NORMAL"] = _unit_normals(mesh).astype("<f4")
        material: dict[str, Any] = {"pbrMetallicRoughness": {"metallicFactor": 0}, "doubleSided": True}
        if texture is not None:
            originals, uv, faces = texture.torn(faces)
            attributes = {name: values[originals] for name, values in attributes.items()}
            attributes["TEXCOORD_0"] = uv.astype("<f4")
        short = compact and len(attributes["POSITION"]) <= _LARGEST_SHORT
        primitive = {
            "attributes": {name: self._add_accessor(values, name) for name, values in attributes.items()},
            "indices": self._add_accessor(faces.astype("<u2" if short else "<u4").reshape(-1, 1)),
            "material": self.append("materials", material),
        }
        self.node["mesh"] = self.append("meshes", {"name": "proxy", "primitives": [primitive]})
        if texture is not None:
            image = {"name": MATERIAL, "mimeType": "image/jpeg", "bufferView": self.add_bytes(texture.jpeg())}
            sampled = {"sampler": self.append("samplers", _TRILINEAR_CLAMPED), "source": self.append("images", image)}
            material["pbrMetallicRoughness"]["baseColorTexture"] = {"index": self.append("textures", sampled)}
            material |= {"name": MATERIAL, "extensions": {UNLIT: {}}}
            self.append("extensionsUsed", UNLIT)

    def _add_accessor(self, array: np.ndarray, attribute: str | None = None) -> int:
        accessor: dict[str, Any] = {
            "bufferView": self.add_bytes(array.tobytes(), target=_VERTEX_BUFFER if attribute else _INDEX_BUFFER),
            "componentType": _COMPONENT_TYPES[array.dtype.str],
            "count": len(array),
            "type": ("SCALAR", "VEC2", "VEC3")[array.shape[1] - 1],
        }
        if attribute == "POSITION":
            accessor |= {"min": array.min(0).tolist(), "max": array.max(0).tolist()}
        return self.append("accessors", accessor)

    def add_camera(self, viewpoint: Viewpoint) -> None:
        """glTF's camera looks down -z with y up, and has no principal point. The report's viewer reads the extras."""
        camera, distance = viewpoint.camera, viewpoint.distance
        lens = {
            "yfov": 2 * np.arctan(camera.height / 2 / camera.focal),
            "aspectRatio": camera.width / camera.height,
            "znear": NEAR_PLANE * distance,
            "zfar": FAR_PLANE * distance,
        }
        left, _, right = np.linalg.svd(camera.R)  # a pose file's rounding would count as shear
        columns = np.column_stack([[*(left @ right * [[1], [-1], [-1]]), camera.centre], [0, 0, 0, 1]])
        node = {
            "name": "front",
            "camera": self.append("cameras", {"type": "perspective", "perspective": lens}),
            "matrix": columns.ravel().tolist(),
            "extras": {"up": viewpoint.up.tolist(), "distance": distance},
        }
        self.document["scenes"][0]["nodes"].append(self.append("nodes", node))

    def tobytes(self) -> bytes:
        document = self.document | {"buffers": [{"byteLength": len(self._binary)}]}
        text = json.dumps(document, separators=(",", ":")).encode()
        text += b" " * (-len(text) % 4)
        chunks = struct.pack("<I4s", len(text), b"JSON") + text + struct.pack("<I4s", len(self._binary), b"BIN")
        return struct.pack("<4sII", b"glTF", 2, 12 + len(chunks) + len(self._binary)) + chunks + self._binary
