"""Packs a light field into a GLB of a given size."""

import math
from dataclasses import dataclass

import numpy as np

from lfopt.export.asset.contents import Lumigraph, Similarity
from lfopt.export.asset.extension import PackedDepth, PackedView, add_extension
from lfopt.export.asset.photographs import encoded
from lfopt.export.asset.triples import PackedMesh
from lfopt.export.stills import fitted_size, shrunk
from lfopt.formats.mesh_encoding import Glb, Texture
from lfopt.scene import View, nearest_cameras
from lfopt.stereo.view_selection import farthest_views
from lfopt.threads import thread_map

POSITION_STEP = 2.0**-16  # of the scene's distance: a sixtieth of a pixel at a focal length of 1000


@dataclass(frozen=True)
class Limits:
    """What an asset may hold at most.

    Attributes:
        size: Bytes of the whole file.
        photographs: Their number.
        side: Pixels on a photograph's longer side.
        pixels: Of all photographs together.
        faces: Of each mesh.
        quick: Whether encoding must be fast, at some cost in bytes.
    """

    size: float = math.inf
    photographs: float = math.inf
    side: float = math.inf
    pixels: float = math.inf
    faces: float = math.inf
    quick: bool = False


@dataclass(frozen=True, eq=False)
class Asset:
    """A GLB's `content`, and a sentence on each thing that was reduced to fit."""

    content: bytes
    notes: list[str]


def pack(scene: Lumigraph, limits: Limits, texture: Texture | None = None, every_camera: bool = False) -> Asset:
    """With `every_camera`, views whose photographs are left out stay as places to stand at."""
    origin = scene.arrangement.pivot(scene.start)
    local = scene.moved(Similarity(shift=-origin))
    cameras = [view.camera for view in local.views]
    count = int(min(len(cameras), limits.photographs))
    chosen = {local.views[at].name for at in farthest_views(cameras, nearest_cameras(local.start, cameras, 1), count)}
    step = POSITION_STEP * scene.arrangement.distance
    proxy = PackedMesh.of(local.mesh, step)
    meshes = {name: PackedMesh.of(mesh, step) for name, mesh in local.meshes.items()}
    side, quality = min(limits.side, max(max(camera.width, camera.height) for camera in cameras)), 95

    def packed(view: View) -> PackedView:
        if view.name not in chosen:
            return PackedView(view.name, view.camera)
        camera = view.camera.resized(*fitted_size(view.camera.width, view.camera.height, side))
        own = PackedDepth.of(local.own[view.name]) if local.own else None
        return PackedView(view.name, camera, encoded(shrunk(view.rgba(), side), quality), own)

    while True:
        glb = Glb(origin)
        if texture is not None:
            glb.add_mesh(scene.mesh, texture, compact=True)
        glb.add_camera(scene.arrangement.viewpoint(scene.start))
        views = thread_map(packed, [view for view in local.views if every_camera or view.name in chosen])
        views += [PackedView(name, camera) for name, camera in local.cameras.items()]
        add_extension(glb, local, views, proxy, meshes)
        content = glb.tobytes()
        if len(content) <= limits.size or side < 16:
            notes = [f"It holds {count} of the {len(cameras)} fitted photographs."] * (count < len(cameras))
            return Asset(content, notes)
        side, quality = side * (1 if quality > 80 else 0.9 * np.sqrt(limits.size / len(content))), 80
