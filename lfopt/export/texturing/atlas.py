"""Packs charts into a square texture, with gutters between them, and finds the face behind each texel."""

import numpy as np

from lfopt.errors import InputError
from lfopt.export.texturing.charts import ChartLayout, Charts
from lfopt.export.texturing.options import TextureOptions
from lfopt.lumigraph import rasterize
from lfopt.scene import Camera, Mesh

SMALLEST_CHOSEN_SIDE = 256  # texels; a smaller texture would save almost nothing
ENOUGH_TEXELS = 1.2  # to a pixel, along a line: resampling at just one would blur
# A chart's gutter is a share of its size, so that all that is large enough to notice outlasts several mip levels.
GUTTER_SHARE, NARROWEST_GUTTER, WIDEST_GUTTER = 1 / 8, 1.0, 1 / 256  # of the chart; in texels; of the texture
SCALE_STEPS = 12  # of bisection; each packs the charts once, and halves the error of the scale
REPACKS = 4  # times that the atlas may be packed again to part overlapping faces; each draws the atlas twice


def pack_atlas(
    mesh: Mesh, resolution: np.ndarray, sights: np.ndarray, brightness: np.ndarray, options: TextureOptions
) -> tuple[np.ndarray, int, np.ndarray]:
    """Each corner's place in texels, [F, 3, 2], the texture's side, and each face's chart [F].

    Texels are shared out by `resolution` [F], in pixels to a unit of length, and by `sights` as `Charts` takes
    them. Charts of like `brightness` [F] become neighbours, which hides what the coarsest mip levels mix.
    """
    charts = Charts(mesh, resolution, sights)
    side = options.side or _chosen_side(charts.layout, options.largest_chosen_side)
    places = _packed(charts.layout, brightness, side)
    for _ in range(REPACKS):
        # A chart can wind over itself like a ramp, though none of its faces is turned over.
        upper, lower = (face_map(places, side, sign * charts.heights) for sign in (1, -1))
        covered = np.zeros(len(places), bool)
        covered[lower[lower != upper]] = True
        if not covered.any():
            break
        charts.part(covered)
        places = _packed(charts.layout, brightness, side)
    return places, side, charts.layout.chart_of


def face_map(places: np.ndarray, side: int, heights: np.ndarray | None = None) -> np.ndarray:
    """The face at each texel's centre, or -1, [side, side]. Of several it is the one of greatest height."""
    depths = np.ones(len(places))
    if heights is not None:
        depths[np.argsort(-heights)] += np.arange(len(places)) / len(places)
    corners = np.concatenate([places, np.ones((len(places), 3, 1))], 2) * depths[:, None, None]
    flat = Mesh(corners.reshape(-1, 3), np.arange(3 * len(places)).reshape(-1, 3))
    return rasterize(flat, Camera(np.eye(3), np.eye(3), np.zeros(3), side, side)).triangle


def _chosen_side(layout: ChartLayout, largest: int) -> int:
    side = SMALLEST_CHOSEN_SIDE
    while side < largest and _shelved(_cells(layout, ENOUGH_TEXELS, side)[0], layout.areas, side) is None:
        side *= 2
    return side


def _packed(layout: ChartLayout, brightness: np.ndarray, side: int) -> np.ndarray:
    """The corners' places at the largest scale that fits, which is found by bisection."""
    tones = np.bincount(layout.chart_of, brightness) / np.bincount(layout.chart_of)
    scale, too_large = 0.0, side / np.sqrt(layout.boxes.prod(0).sum() or 1)
    for _ in range(SCALE_STEPS):
        middle = (scale + too_large) / 2
        fits = _shelved(_cells(layout, middle, side)[0], tones, side) is not None
        scale, too_large = (middle, too_large) if fits else (scale, middle)
    cells, gutters = _cells(layout, scale, side)
    corners = _shelved(cells, tones, side)
    if corners is None or not scale:
        raise InputError(
            f"A texture of {side} × {side} has no room for the {len(tones):,} charts of this mesh. "
            "Give a larger `texture_size=...`."
        )
    return (scale * layout.places + (corners + gutters)[:, None, layout.chart_of]).T


def _cells(layout: ChartLayout, scale: float, side: int) -> tuple[np.ndarray, np.ndarray]:
    """Each chart's width and height in whole texels with its gutter, [2, C], and that gutter [C]."""
    gutters = np.minimum(GUTTER_SHARE * scale * np.sqrt(layout.areas), WIDEST_GUTTER * side).clip(NARROWEST_GUTTER)
    return np.ceil(scale * layout.boxes + 2 * gutters).astype(int), gutters


def _shelved(cells: np.ndarray, tones: np.ndarray, side: int) -> np.ndarray | None:
    """The cells' corners [2, C] in rows of falling height, or `None` if they do not fit."""
    if cells.max() > side:
        return None
    order = np.lexsort((tones, -cells[1]))
    widths, heights = cells[:, order]
    starts = np.append(0, np.cumsum(widths))
    corners, first, top = np.empty_like(cells), 0, 0
    while first < len(order):
        if top + heights[first] > side:
            return None
        stop = int(np.searchsorted(starts, starts[first] + side, "right")) - 1
        corners[0, order[first:stop]], corners[1, order[first:stop]] = starts[first:stop] - starts[first], top
        first, top = stop, top + heights[first]
    return corners
