"""The proxy as a textured glTF model that stands upright."""

import io
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from PIL import Image

from lfopt.export.arrangement import Arrangement
from lfopt.export.stills import fitted_size, jpeg_bytes, shrunk
from lfopt.lumigraph import rasterize
from lfopt.scene import Camera, Mesh, View
from lfopt.stereo.view_selection import farthest_views
from lfopt.threads import thread_map

ATLAS_SIDE = 4096
MOST_PHOTOS = 16
HIDDEN_BEYOND = 0.015  # of the depth, behind the nearest surface
UNLIT = "KHR_materials_unlit"

# A view's claim to a face: first that it shows the face, then that it holds it in its frame, then how squarely.
SHOWN, FRAMED = 4.0, 2.0


def glb_bytes(mesh: Mesh, views: Sequence[View], reference: Camera, arrangement: Arrangement) -> bytes:
    """A GLB file with y up, the reference view on the +z side and the middle of the scene at the origin.

    Lengths are unchanged. Each face takes its colours from one photograph, and the material is unlit because the
    photographs hold the light already.
    """
    import trimesh

    cameras = [view.camera for view in views]
    nearest = int(np.argmin([np.linalg.norm(camera.centre - reference.centre) for camera in cameras]))
    views = [views[index] for index in farthest_views(cameras, [nearest], MOST_PHOTOS)]
    used, owners = np.unique(_owners(mesh, [view.camera for view in views], arrangement), return_inverse=True)
    views = [views[index] for index in used]

    # A vertex is repeated for each photograph that its faces use.
    pairs, faces = np.unique(owners[:, None] * len(mesh.vertices) + mesh.faces, return_inverse=True)
    photo_of, vertex_of = np.divmod(pairs, len(mesh.vertices))
    atlas, tiles = _atlas(views)
    uv = np.empty((len(pairs), 2))
    for index, (view, (corner, size)) in enumerate(zip(views, tiles, strict=True)):
        pixels, _ = view.camera.resized(*size).project(mesh.vertices[vertex_of[photo_of == index]])
        uv[photo_of == index] = (np.nan_to_num(pixels).clip(0.5, np.subtract(size, 0.5)) + corner) / atlas.size
    uv[:, 1] = 1 - uv[:, 1]  # trimesh counts from the bottom

    material = trimesh.visual.material.PBRMaterial(
        name="photographs", baseColorTexture=atlas, metallicFactor=0, roughnessFactor=1, doubleSided=True
    )
    vertices = (mesh.vertices[vertex_of] - arrangement.pivot(reference)) @ upright_axes(reference, arrangement.up).T
    visual = trimesh.visual.TextureVisuals(uv=uv, material=material)
    model = trimesh.Trimesh(vertices, faces.reshape(-1, 3), visual=visual, process=False)
    return trimesh.exchange.gltf.export_glb(trimesh.Scene(model), tree_postprocessor=_make_unlit)


def upright_axes(reference: Camera, up: np.ndarray) -> np.ndarray:
    """The rotation from the world to glTF's axes."""
    # The picture's own down breaks the tie for a camera that looks along the vertical.
    right = np.cross(up, 1e-3 * reference.R[1] - reference.forward)
    right /= np.linalg.norm(right)
    return np.array([right, up, np.cross(right, up)])


def _owners(mesh: Mesh, cameras: Sequence[Camera], arrangement: Arrangement) -> np.ndarray:
    """The index of the camera that colours each face, [F]."""
    middles = mesh.vertices[mesh.faces].mean(1)
    normals = mesh.vertex_normals()[mesh.faces].mean(1)

    def claim(index: int) -> np.ndarray:
        camera = cameras[index]
        framed = camera.sees(mesh.vertices)[mesh.faces].all(1)
        pixels, depth = camera.project(middles)
        x, y = np.nan_to_num(pixels).clip(0, (camera.width - 1, camera.height - 1)).astype(int).T
        fragments = rasterize(mesh, camera)
        shown = depth * fragments.inverse_depth[y, x] < 1 + HIDDEN_BEYOND
        shown |= fragments.triangle[y, x] == np.arange(len(mesh.faces))
        if arrangement.hub is None:  # one photograph serves wherever it can, which leaves few seams
            return SHOWN * (shown & camera.sees(middles)) + FRAMED * framed - index / len(cameras)
        towards = camera.centre - middles
        squareness = np.einsum("fx,fx->f", normals, towards) / np.linalg.norm(towards, axis=1)
        return SHOWN * (shown & framed) + FRAMED * framed + squareness

    return np.argmax(thread_map(claim, range(len(cameras))), axis=0)


def _atlas(views: Sequence[View]) -> tuple[Image.Image, list[tuple[tuple[int, int], tuple[int, int]]]]:
    """The photographs in rows, as a JPEG, and the corner and size of each."""
    columns = math.ceil(math.sqrt(len(views)))
    longest = ATLAS_SIDE // columns
    sizes = [fitted_size(view.camera.width, view.camera.height, longest) for view in views]
    width, height = np.max(sizes, axis=0).tolist()
    corners = [(index % columns * width, index // columns * height) for index in range(len(views))]
    atlas = np.zeros((corners[-1][1] + height, columns * width, 3), np.uint8)
    for (x, y), photo in zip(corners, thread_map(lambda view: shrunk(view.rgba(), longest), views), strict=True):
        atlas[y : y + photo.shape[0], x : x + photo.shape[1]] = photo[..., :3]
    return Image.open(io.BytesIO(jpeg_bytes(atlas))), list(zip(corners, sizes, strict=True))


def _make_unlit(tree: dict[str, Any]) -> None:
    tree["extensionsUsed"] = [UNLIT]
    for material in tree["materials"]:
        material["extensions"] = {UNLIT: {}}
        material["pbrMetallicRoughness"].pop("baseColorFactor", None)
