"""Writes and reads the glTF extension that docs/gltf-extension.md specifies."""

import json
import re
import struct
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np

from lfopt.export.arrangement import Arrangement
from lfopt.export.asset.contents import Lumigraph
from lfopt.export.asset.packed_mesh import PackedMesh, unpacked_triples
from lfopt.export.asset.photographs import Photograph, decoded
from lfopt.export.placement import Placement
from lfopt.formats.mesh_encoding import Glb
from lfopt.lumigraph import Blend, SoftBlend
from lfopt.lumigraph.blends import stored_blend
from lfopt.lumigraph.own_depths import OwnDepth
from lfopt.scene import Camera, Mesh, View

NAME, VERSION = "LFOPT_lumigraph", 1

Table = dict[str, Any]


@dataclass(frozen=True, eq=False)
class PackedDepth:
    """An `OwnDepth` with its levels deflated."""

    content: bytes
    width: int
    height: int
    step: float

    @classmethod
    def of(cls, own: OwnDepth, level: int = zlib.Z_DEFAULT_COMPRESSION) -> "PackedDepth":
        height, width = own.levels.shape
        return cls(zlib.compress(own.levels.astype(np.int8).tobytes(), level), width, height, own.step)


@dataclass(frozen=True, eq=False)
class PackedView:
    name: str
    camera: Camera
    photograph: Photograph | None = None
    own: PackedDepth | None = None


def add_extension(
    glb: Glb, scene: Lumigraph, views: Sequence[PackedView], proxy: PackedMesh, meshes: Mapping[str, PackedMesh]
) -> None:
    """The packed parts stand in for those of `scene`. All is in the frame of the file's node."""
    arrangement = scene.arrangement
    navigation = {"up": _short(arrangement.up), "distance": _short(arrangement.distance), "start": _camera(scene.start)}
    table = {
        "version": VERSION,
        "proxy": _mesh(glb, proxy),
        "views": [_view(glb, view) for view in views],
        "blend": _blend(scene.blend),
        "background": scene.background,
        "navigation": navigation | ({} if arrangement.hub is None else {"hub": _short(arrangement.hub)}),
        "meshes": {name: _mesh(glb, mesh) for name, mesh in meshes.items()} or None,
        "fromDataSet": scene.from_data_set.matrix.T.ravel().tolist(),
    }
    glb.node["extensions"] = {NAME: _given(table)}
    glb.append("extensionsUsed", NAME)


def _given(table: Table) -> Table:
    return {key: value for key, value in table.items() if value is not None}


def _short(numbers: Any) -> Any:
    """As nested lists, with the digits of float32 only."""
    return np.asarray(numbers, np.float32).astype(str).astype(float).tolist()


def _camera(camera: Camera) -> Table:
    centre = -np.linalg.solve(camera.R, camera.t)
    pose = {"K": _short(camera.K), "R": _short(camera.R), "centre": _short(centre)}
    return {"width": camera.width, "height": camera.height} | pose


def _view(glb: Glb, view: PackedView) -> Table:
    table = {"name": view.name} | _camera(view.camera)
    if photograph := view.photograph:
        table["photograph"] = {"bufferView": glb.add_bytes(photograph.content), "mimeType": photograph.mime_type}
    if own := view.own:
        size = {"width": own.width, "height": own.height}
        table["ownDepth"] = {"bufferView": glb.add_bytes(own.content), **size, "step": _short(own.step)}
    return table


def _mesh(glb: Glb, mesh: PackedMesh) -> Table:
    return {
        "vertices": glb.add_bytes(mesh.vertices),
        "faces": glb.add_bytes(mesh.faces),
        "vertexCount": mesh.vertex_count,
        "faceCount": mesh.face_count,
        "step": mesh.step,
    }


def _blend(blend: Blend) -> Table:
    table = {re.sub("_(.)", lambda match: match[1].upper(), name): value for name, value in asdict(blend).items()}
    return {"kind": "soft" if isinstance(blend, SoftBlend) else "plain"} | _given(table)


def read_lumigraph(glb: bytes) -> Lumigraph:
    """What lfopt itself has just written, in its node's frame. It checks nothing, so it is not for users' files."""
    (length,) = struct.unpack_from("<I", glb, 12)
    document, binary = json.loads(glb[20 : 20 + length]), memoryview(glb)[28 + length :]
    table = document["nodes"][0]["extensions"][NAME]
    parts = [binary[view["byteOffset"] :][: view["byteLength"]] for view in document["bufferViews"]]

    def mesh(packed: Table) -> Mesh:
        return Mesh(
            unpacked_triples(parts[packed["vertices"]]) * packed["step"], unpacked_triples(parts[packed["faces"]])
        )

    def own(packed: Table) -> OwnDepth:
        levels = np.frombuffer(zlib.decompress(parts[packed["bufferView"]]), np.int8)
        return OwnDepth(levels.reshape(packed["height"], packed["width"]), packed["step"])

    views, navigation = {view["name"]: view for view in table["views"]}, table["navigation"]
    hub = np.array(navigation["hub"]) if "hub" in navigation else None
    blend = {re.sub("([A-Z])", r"_\1", name).lower(): value for name, value in table["blend"].items() if name != "kind"}
    matrix = np.reshape(table["fromDataSet"], (4, 4)).T
    scale = float(np.linalg.norm(matrix[:, 0]))
    return Lumigraph(
        views=[
            View(name, _read_camera(view), partial(decoded, parts[view["photograph"]["bufferView"]]))
            for name, view in views.items()
            if "photograph" in view
        ],
        mesh=mesh(table["proxy"]),
        blend=stored_blend(blend),
        arrangement=Arrangement(np.array(navigation["up"]), navigation["distance"], hub),
        start=_read_camera(navigation["start"]),
        background=table.get("background"),
        own={name: own(view["ownDepth"]) for name, view in views.items() if "ownDepth" in view},
        cameras={name: _read_camera(view) for name, view in views.items() if "photograph" not in view},
        meshes={name: mesh(packed) for name, packed in table.get("meshes", {}).items()},
        from_data_set=Placement(matrix[:3, :3] / scale, -np.linalg.solve(matrix[:3, :3], matrix[:3, 3]), scale),
        run=document["asset"].get("extras", {}).get("run"),
    )


def _read_camera(table: Table) -> Camera:
    R = np.array(table["R"])
    return Camera(table["K"], R, -R @ table["centre"], table["width"], table["height"])
