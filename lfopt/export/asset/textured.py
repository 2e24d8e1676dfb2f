"""A textured mesh that any viewer shows, within a number of bytes."""

import math
from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lfopt.export.asset.coverage import ranked_views
from lfopt.export.asset.simplifying import FEWEST_VERTICES, simplified
from lfopt.export.texturing.atlas import SMALLEST_CHOSEN_SIDE
from lfopt.export.texturing.baking import bake_texture
from lfopt.export.texturing.options import TextureOptions
from lfopt.formats.mesh_encoding import TEXTURE_QUALITY, Glb, Texture
from lfopt.lumigraph import Backend
from lfopt.scene import Mesh, View

MESH_SHARE = 0.45  # of the bytes, unless the whole mesh takes fewer
VERTEX_BYTES = 40  # its position and place in the texture, repeated at seams, and two faces of 16-bit indices
TEXEL_BYTES = 0.09  # the least that a side must leave each texel; with fewer, half the side looks better
QUALITIES = range(30, TEXTURE_QUALITY + 1)  # JPEG's; under the first, its blocks show
TEXELS_A_VIEW = 16  # along the side; more views than that add only time
RETRY_SHARE = 0.6  # of the bytes, for which mesh and texture are made again if they do not fit


@dataclass(frozen=True, eq=False)
class TexturedMesh:
    mesh: Mesh
    texture: Texture

    @property
    def size(self) -> int:
        """The bytes of a compact GLB that holds nothing else."""
        glb = Glb(np.zeros(3))
        glb.add_mesh(self.mesh, self.texture, compact=True)
        return len(glb.tobytes())


def textured_within(
    size: float,
    mesh: Mesh,
    views: Sequence[View],
    side: int | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
    backend: Backend | None = None,
) -> TexturedMesh:
    """The best that takes at most `size` bytes, or else the smallest. `side` is the texture's, if that is not free."""
    if math.isinf(size):
        return TexturedMesh(mesh, bake_texture(mesh, views, TextureOptions(side), progress, backend))
    order, planned = ranked_views([view.camera for view in views], mesh, False, backend=backend), size
    fewest = min(FEWEST_VERTICES, len(mesh.vertices))
    while True:
        vertices = min(max(int(MESH_SHARE * planned / VERTEX_BYTES), fewest), len(mesh.vertices))
        largest = side or _largest_side(planned - vertices * VERTEX_BYTES)
        chosen = [views[index] for index in sorted(order[: largest // TEXELS_A_VIEW])]
        simple = simplified(mesh, views, vertices, backend)
        texture = bake_texture(simple, chosen, TextureOptions(side, largest), progress, backend)
        model = _at_best_quality(TexturedMesh(simple, texture), size)
        if model.size <= size or (vertices == fewest and largest == (side or SMALLEST_CHOSEN_SIDE)):
            return model
        planned *= RETRY_SHARE


def _largest_side(size: float) -> int:
    side = SMALLEST_CHOSEN_SIDE
    while side < TextureOptions.largest_chosen_side and TEXEL_BYTES * (2 * side) ** 2 <= size:
        side *= 2
    return side


def _at_best_quality(model: TexturedMesh, size: float) -> TexturedMesh:
    """At the lowest, if none fits."""
    room = size - (model.size - len(model.texture.jpeg()))
    textures = [replace(model.texture, quality=quality) for quality in QUALITIES]
    fitting = bisect_right(textures, room - 16, key=lambda texture: len(texture.jpeg()))  # less padding and digits
    return replace(model, texture=textures[max(fitting - 1, 0)])
