"""Bakes photographs into a texture.

A texel is a blend of the few best views of its point, with weights that vary continuously over the surface. Charts
only say where texels lie, so their borders are no seams. As in Baumberg's two bands (2002), those few views give the
detail alone: each is first levelled to the colour on which many agree, and all views set the broad tone. The blend is
then corrected by drawing it.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
from scipy.ndimage import distance_transform_edt

from lfopt.export.texturing.atlas import face_map, pack_atlas
from lfopt.export.texturing.correction import corrected
from lfopt.export.texturing.options import SMALLEST_SIDE, TextureOptions
from lfopt.export.texturing.sites import Sites, place_sites
from lfopt.export.texturing.sources import Frame, TextureSource, batches, bilinear, look_up, mixed, stream_sources
from lfopt.export.texturing.tone import Tone
from lfopt.export.texturing.weighing import SHARPNESS_POWER, TINY, Weighing, weigh_views
from lfopt.formats.mesh_encoding import Texture
from lfopt.jit import kernel
from lfopt.lumigraph import Backend
from lfopt.scene import Mesh, View
from lfopt.threads import for_ranges, thread_map

UNSEEN_RESOLUTION = 0.15  # of what the nearest camera would give: such faces hold only a smooth colour
MOST_CORRECTED_DENSITY = 1.8  # texels to a pixel, along a line; at more, GPUs draw mostly from the next mip level
LARGEST_CORRECTED_SIDE = 4096  # texels; each takes about 55 bytes
FALLBACK_WEIGHT = 1e-8  # of the sites' own colours, which show where no view sees a texel


def bake_texture(
    mesh: Mesh,
    views: Sequence[View],
    options: TextureOptions,
    progress: Callable[[int, int], None] = lambda done, total: None,
    backend: Backend | None = None,
) -> Texture:
    """The texture of `mesh`. Each photograph is read three times at most, and none is kept.

    `backend` finds the faces that the photographs show; by default the CPU.
    """
    passes = 3 if options.correction else 2

    def sources(indices: Sequence[int], passes_done: int, sharpened: bool = True) -> Iterator[TextureSource]:
        def counted(count: int, source: TextureSource) -> TextureSource:
            progress(passes_done * len(views) + count * len(views) // len(indices), passes * len(views))
            return source

        stream = stream_sources([views[index] for index in indices], mesh, sharpened, backend)
        return map(counted, range(len(indices)), stream)

    sites = place_sites(mesh, [view.camera for view in views])
    weighing = weigh_views(sites, sources(range(len(views)), 0), len(views), options.even_exposure)
    least = UNSEEN_RESOLUTION * sites.resolution
    resolution = np.sqrt(_face_means(sites, np.maximum(weighing.resolution, least) ** 2))
    sights = np.column_stack([_face_means(sites, axis) for axis in _sights(sites, weighing, views).T])
    places, side, chart_of = pack_atlas(mesh, resolution, sights, _face_means(sites, weighing.colours.mean(1)), options)

    texels, tone = _Texels(sites, places, side), Tone(sites, weighing)
    texels.begin(weighing.colours)
    used = np.unique(weighing.views[weighing.weights > 0]).tolist()
    for view, source in zip(used, sources(used, 1), strict=True):
        texels.add(source, weighing.gains[view], *_weights_and_levels(view, sites, weighing, options.levelling))
        tone.add(source, weighing.gains[view])
    colours, indices, charts = texels.colours(tone.factors()), texels.indices, chart_of[sites.parents][texels.faces]
    charts = charts.astype(np.min_scalar_type(chart_of.max()))
    del texels  # the largest arrays of all
    nearest = _nearest_texels(indices, side)
    texture, charts = Texture((places / side).astype(np.float32), colours.take(nearest, 0)), charts.take(nearest)
    if not options.correction:
        return texture
    weights = (weighing.sharpness**SHARPNESS_POWER).tolist()
    del nearest, colours, indices, sites, weighing, tone  # the correction needs their memory
    untouched = zip(sources(range(len(views)), 2, sharpened=False), weights, strict=True)
    return corrected(texture, charts, mesh, _corrected_side(mesh, resolution, places, side), untouched, len(views))


def vertex_colours(mesh: Mesh, texture: Texture) -> np.ndarray:
    """The texture's mean around each vertex, uint8 [V, 3]. A single sample of it would alias."""
    side = len(texture.image)
    pixels, totals = texture.image.reshape(-1, 3).astype(np.float32), np.zeros((4, len(mesh.vertices)))
    for inwards in (0.2, 0.5):
        places = (1 - inwards) * texture.uv + inwards * texture.uv.mean(1, keepdims=True)
        x, y = (side * places.reshape(-1, 2) - 0.5).clip(0, side - 1).T
        samples = [*bilinear(pixels, side, x, y).T, None]
        totals += [np.bincount(mesh.faces.ravel(), channel, len(mesh.vertices)) for channel in samples]
    return np.rint(totals[:3] / totals[3].clip(1)).T.astype(np.uint8)


def _face_means(sites: Sites, values: np.ndarray) -> np.ndarray:
    """The mean of the sites' `values` over each face of the original mesh."""
    return np.bincount(sites.parents, values[sites.mesh.faces].mean(1)) / np.bincount(sites.parents)


def _sights(sites: Sites, weighing: Weighing, views: Sequence[View]) -> np.ndarray:
    """The mean of the unit vectors from each site to its blended views, [S, 3]."""
    centres, sights = np.array([view.camera.centre for view in views]), np.zeros_like(sites.mesh.vertices)
    for chosen, weights in zip(weighing.views.T, weighing.weights.T, strict=True):
        rays = centres.take(chosen, 0) - sites.mesh.vertices
        sights += rays * (weights / np.sqrt(np.einsum("sx,sx->s", rays, rays)).clip(TINY))[:, None]
    return sights


def _corrected_side(mesh: Mesh, resolution: np.ndarray, places: np.ndarray, side: int) -> int:
    """The side of the finest mip level that the photographs have detail for."""
    texels = np.abs(np.linalg.det(places[:, 1:] - places[:, :1])).sum()
    pixels = np.linalg.norm(mesh.area_normals(), axis=1) @ resolution**2
    while side > LARGEST_CORRECTED_SIDE or (texels > MOST_CORRECTED_DENSITY**2 * pixels and side >= 2 * SMALLEST_SIDE):
        side, texels = side // 2, texels / 4
    return side


def _weights_and_levels(view: int, sites: Sites, weighing: Weighing, levelling: int) -> tuple[np.ndarray, np.ndarray]:
    """One view's weight [S] at each site, and what must be added there to its colours, [S, 3]."""
    among, slots = np.nonzero((weighing.views == view) & (weighing.trust > 0))
    weights, levels = np.zeros(len(weighing.views), np.float32), np.zeros((len(weighing.views), 3), np.float32)
    agreement = np.ones_like(weights)
    agreement[among] = weighing.agreement[among, slots]
    # An outlier at one site may reach almost to the next, so each site takes the least agreement of its neighbours.
    weights[among] = weighing.weights[among, slots] * sites.eroded(agreement, among) / agreement[among]
    if levelling:
        residuals, trust = weighing.residuals[among, slots], weighing.trust[among, slots]
        levels[among] = sites.smoothed(residuals, among, trust, levelling)
    return weights, levels


class _Texels:
    """The texels that lie on the surface, face after face, and the weighted sums of their colours."""

    def __init__(self, sites: Sites, places: np.ndarray, side: int) -> None:
        self.mesh, self.side = sites.mesh, side
        places = sites.corners @ places[sites.parents]
        owners = face_map(places, side).ravel()
        # A face that holds no texel's centre takes the texel it lies in, if that is free. Tiny charts need this.
        column, row = places.mean(1).astype(np.int64).T
        free = np.flatnonzero(owners[row * side + column] < 0)
        owners[(row * side + column)[free]] = free
        covered = np.flatnonzero(owners >= 0)
        keys = np.sort(owners[covered].astype(np.int64) << 32 | covered)
        self.faces, self.indices = (keys >> 32).astype(np.int32), keys.astype(np.int32)
        self.starts = np.append(0, np.cumsum(np.bincount(self.faces, minlength=len(places))))
        self.barycentrics = np.empty((len(keys), 3), np.float32)
        self.sums = np.empty((len(keys), 4), np.float32)
        thread_map(partial(self._locate, _barycentric_maps(places)), batches(len(keys)))

    def _locate(self, maps: np.ndarray, batch: slice) -> None:
        first_x, first_y, *slopes = maps.take(self.faces[batch], 1)
        row, column = np.divmod(self.indices[batch], self.side)
        x, y = column + 0.5 - first_x, row + 0.5 - first_y
        second, third = slopes[0] * x + slopes[1] * y, slopes[2] * x + slopes[3] * y
        shares = np.array([1 - second - third, second, third]).clip(0)
        self.barycentrics[batch] = (shares / shares.sum(0)).T

    def _interpolated(self, values: np.ndarray, texels: np.ndarray) -> np.ndarray:
        corners = self.mesh.faces.take(self.faces.take(texels), 0)
        return mixed(values, corners, self.barycentrics.take(texels, 0))

    def begin(self, colours: np.ndarray) -> None:
        weighted = FALLBACK_WEIGHT * np.column_stack([colours, np.ones(len(colours))]).astype(np.float32)
        for batch in batches(len(self.faces)):
            self.sums[batch] = self._interpolated(weighted, np.arange(batch.start, batch.stop))

    def add(self, source: TextureSource, gains: np.ndarray, weights: np.ndarray, levels: np.ndarray) -> None:
        """Adds a view, given its `weights` [S] and `levels` [S, 3] at the sites."""
        faces = np.flatnonzero((weights > 0).take(self.mesh.faces.T).any(0))
        values = np.column_stack([source.homogeneous(self.mesh.vertices), levels * weights[:, None], weights])
        picture, texels = (source.pixels, source.inverse_depth, source.frame), (self.barycentrics, self.sums)
        for_ranges(_add, len(faces), faces, self.mesh.faces, self.starts, values, *picture, gains, *texels)

    def colours(self, exposure: np.ndarray) -> np.ndarray:
        """uint8 [T, 3]."""
        colours = np.empty((len(self.faces), 3), np.uint8)
        for batch in batches(len(self.faces)):
            factors = self._interpolated(exposure, np.arange(batch.start, batch.stop)) / self.sums[batch, 3:]
            colours[batch] = np.rint(self.sums[batch, :3] * factors).clip(0, 255)
        return colours


@kernel
def _add(
    start: int, stop: int, faces: np.ndarray, corners: np.ndarray, starts: np.ndarray, values: np.ndarray,
    pixels: np.ndarray, inverse_depth: np.ndarray, frame: Frame, gains: np.ndarray, barycentrics: np.ndarray,
    sums: np.ndarray,
) -> None:  # fmt: skip
    """Adds a view to the texels of `faces`. A site's `values`: its homogeneous place, weighted levels and weight."""
    here = np.empty(7, np.float32)
    for face in faces[start:stop]:
        one, two, three = corners[face, 0], corners[face, 1], corners[face, 2]
        for texel in range(starts[face], starts[face + 1]):
            a, b, c = barycentrics[texel, 0], barycentrics[texel, 1], barycentrics[texel, 2]
            for k in range(7):
                here[k] = a * values[one, k] + b * values[two, k] + c * values[three, k]
            colour = look_up(pixels, inverse_depth, frame, here[0], here[1], here[2])[1]
            trust, weight = colour[3], here[6]
            for k in range(3):
                sums[texel, k] += trust * (weight * gains[k] * colour[k] + here[3 + k])
            sums[texel, 3] += trust * weight


def _nearest_texels(indices: np.ndarray, side: int) -> np.ndarray:
    """Which of the texels at the flat `indices` is nearest to each, [side, side]. This fills the gutters."""
    numbers = np.full((side, side), -1, np.int32)
    numbers.ravel()[indices] = np.arange(len(indices), dtype=np.int32)
    rows, columns = distance_transform_edt(numbers < 0, return_distances=False, return_indices=True)
    return numbers[rows, columns]


def _barycentric_maps(places: np.ndarray) -> np.ndarray:
    """Each face's first corner, then the matrix that takes a step from there to two barycentrics, [6, F]."""
    (x, y), (ux, uy), (vx, vy) = places[:, 0].T, (places[:, 1] - places[:, 0]).T, (places[:, 2] - places[:, 0]).T
    determinant = ux * vy - uy * vx
    scale = np.divide(1, determinant, out=np.zeros_like(determinant), where=np.abs(determinant) > 1e-12)
    return np.array([x, y, vy * scale, -vx * scale, -uy * scale, ux * scale])
