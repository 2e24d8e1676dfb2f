"""Drops the pixels that are never read where a scene is an object in empty space."""

from dataclasses import replace
from functools import partial

import numpy as np
from PIL import Image
from scipy import ndimage

from lfopt.export.asset.contents import Lumigraph
from lfopt.export.asset.photographs import flattened
from lfopt.lumigraph import Backend, rasterize_all
from lfopt.lumigraph.blends import LAYER_RADIUS
from lfopt.lumigraph.own_depths import OwnDepth
from lfopt.lumigraph.source_choice import PROBE_FEATHER
from lfopt.scene import Camera, View

MARGIN = 0.012  # share of a picture's side that is kept beyond the blend's rim, for thin parts and smaller screens


def trimmed(scene: Lumigraph, backend: Backend | None = None) -> Lumigraph:
    """The scene with each photograph cropped to the mesh, and made flat round it. One that is filled stays whole."""
    if scene.blend.fill:
        return scene
    # On the grid of any own depths, so that both are cropped alike.
    grids = [scene.own[view.name].camera(view.camera) if scene.own else _halved(view.camera) for view in scene.views]
    views, own = [], dict[str, OwnDepth]()
    for view, fragments in zip(scene.views, rasterize_all(scene.mesh, grids, backend), strict=True):
        covered, camera = fragments.inverse_depth > 0, view.camera
        scales = np.divide((camera.height, camera.width), covered.shape)
        reach = int(np.ceil(LAYER_RADIUS / scales.min() + MARGIN * np.sqrt(covered.size)))
        needed = ndimage.maximum_filter(covered, 2 * reach + 1)
        box = _box(needed)
        rows, columns = (slice(round(it.start * by), round(it.stop * by)) for it, by in zip(box, scales, strict=True))
        read = partial(_read, view, (rows, columns), Image.fromarray(needed[box]), scene.is_cut_out)
        views.append(View(view.name, camera.cropped((rows, columns)), read))
        if scene.own:
            own[view.name] = replace(scene.own[view.name], levels=scene.own[view.name].levels[box])
    return replace(scene, views=views, own=own)


def _halved(camera: Camera) -> Camera:
    return camera.resized(-(-camera.width // 2), -(-camera.height // 2))


def _box(needed: np.ndarray) -> tuple[slice, ...]:
    """The rows and columns round all that is needed, with room for a source to fade out at its border."""
    found = np.argwhere(needed if needed.any() else ~needed)
    first, stop = found.min(0), found.max(0) + 1
    room = int(PROBE_FEATHER * (stop - first).min())
    return tuple(map(slice, np.maximum(first - room, 0).tolist(), np.minimum(stop + room, needed.shape).tolist()))


def _read(view: View, box: tuple[slice, slice], mask: Image.Image, is_cut_out: bool) -> np.ndarray:
    rgba = view.rgba()[box]
    needed = np.asarray(mask.resize((rgba.shape[1], rgba.shape[0]), Image.Resampling.NEAREST))
    rgba = rgba.copy() if is_cut_out else flattened(rgba, needed)  # what is transparent is flattened when it is encoded
    rgba[~needed, 3] = 0 if is_cut_out else 255
    return rgba
