"""Finds the passers-by in each view.

A region is suspect where the witnesses agree with each other and the view differs. So is a reflection, or a thing that
the surface lacks; but those stand still, and several witnesses show them at some other depth.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import ndimage

from lfopt.lumigraph import Backend, rasterize_all
from lfopt.scene import Mesh, View
from lfopt.stereo.filters import difference, window_maxima
from lfopt.stereo.passers_by.consensus import FAINT, QUORUM, Comparison, Witness, compare, exposed
from lfopt.stereo.posed_image import PosedImage
from lfopt.stereo.view_selection import SourceChooser
from lfopt.threads import thread_map

VIEW_PIXELS, ALL_PIXELS = 30_000, 1_500_000  # the most that are judged; small pictures forgive a rough surface
FEWEST_PIXELS = 8_000  # of a view, however many there are; in fewer, a person is a speck
WITNESSES = 10  # the neighbours that a view is compared with; one who lingers for three views is well outvoted

SMALLEST_SHARE, SMALLEST_PIXELS = 0.001, 16  # of a picture, for a region's distinct part; less is a glint or chance
LINGERING_SHARE = 0.0035  # of a picture; a smaller region that even one witness shows is a highlight or a flaw
REACH = 0.4  # of the root of a region's area, over which its faint rest is followed
MARGIN = 2  # pixels round a region, for its blurred rim
RING, FITTING = 3, 0.65  # pixels round a region, and the share that must agree; it is lower round most flaws
RIM, OUTLINED = 4, 0.6  # pixels of a region's rim, and the share of it on which the view must show the edge

PROBES, DEPTHS = 24, 96  # the patches of a region that are tried at other depths, and those depths
PATCH = np.stack(np.meshgrid([-2, 0, 2], [-2, 0, 2]), -1).reshape(-1, 2)  # pixels from a probe
NEAREST = 6.0  # a factor; how much nearer than the surface a thing may stand that the surface lacks
ALIKE = 20.0  # levels of 255, within which a witness shows the same thing
SAME_SHEEN = 0.4  # of the light that a reflection adds, within which a witness shows it too
STANDING = 0.6  # of a region's probes; if other depths explain so many, it belongs to the scene


def find_passers_by(
    views: Sequence[View], mesh: Mesh, backend: Backend, has_sky: bool = False
) -> dict[int, np.ndarray]:
    """By the index of each view that shows any, a small mask that is true on them.

    No region begins where the mesh is missed, but if it `has_sky`, one may reach there.
    """
    chooser = SourceChooser([view.camera for view in views])
    neighbours = [chooser.by_distance(view)[:WITNESSES].tolist() for view in range(len(views))]
    if min(map(len, neighbours)) < QUORUM:
        return {}
    pixels = min(max(ALL_PIXELS // len(views), FEWEST_PIXELS), VIEW_PIXELS)
    images = thread_map(lambda view: PosedImage.of(view).within(pixels), views)
    rasters = rasterize_all(mesh, [image.camera for image in images], backend)
    witnesses = thread_map(lambda pair: Witness(pair[0], pair[1].inverse_depth), zip(images, rasters, strict=True))

    def compared(view: int) -> Comparison:
        return compare(witnesses[view], [witnesses[other] for other in neighbours[view]], has_sky)

    def judged(view: int) -> np.ndarray:
        others = [(witnesses[other], comparisons[other].sheen) for other in neighbours[view]]
        return _passers_in(witnesses[view], comparisons[view], others)

    comparisons = thread_map(compared, range(len(views)))
    return {view: mask for view, mask in enumerate(thread_map(judged, range(len(views)))) if mask.any()}


def _passers_in(view: Witness, compared: Comparison, others: Sequence[tuple[Witness, np.ndarray]]) -> np.ndarray:
    """`others` are its witnesses, each with its own sheen."""
    found = np.zeros_like(compared.distinct)
    for region in _regions(compared.distinct):
        reach = math.ceil(REACH * math.sqrt(region.sum()))
        whole = ndimage.binary_dilation(region, np.ones((3, 3)), reach, compared.differing)
        if (window_maxima(region, 2 * MARGIN + 1) & found).any() or (
            _fits_elsewhere(compared, whole)
            and _has_outline(view, compared, region)
            and not _stands_still(view, compared, region, others)
        ):
            found |= whole
    return ndimage.binary_fill_holes(window_maxima(found, 2 * MARGIN + 1)) if found.any() else found


def _regions(distinct: np.ndarray) -> Iterator[np.ndarray]:
    """Its coherent parts that are neither thin nor tiny, from the largest on."""
    distinct = ndimage.binary_opening(distinct, np.ones((2, 2)))
    labels = ndimage.label(window_maxima(distinct, 3))[0]
    sizes = np.bincount(labels[distinct])
    large = np.flatnonzero(sizes >= max(SMALLEST_SHARE * distinct.size, SMALLEST_PIXELS))
    return (distinct & (labels == label) for label in large[np.argsort(-sizes[large], kind="stable")])


def _fits_elsewhere(compared: Comparison, region: np.ndarray) -> bool:
    """Whether the view agrees round the region, and in the rest of the picture. If not, its surface or pose is off."""
    outside = ~window_maxima(region, 3)
    ring = outside & window_maxima(region, 2 * RING + 1)
    judged = outside & (compared.agreeing | compared.differing)
    return np.mean([compared.agreeing[part].sum() / max(part.sum(), 1) for part in (ring, judged)]).item() > FITTING


def _has_outline(view: Witness, compared: Comparison, region: np.ndarray) -> bool:
    """Whether, from the region's rim to the agreeing pixels beside it, the view changes more than the consensus.

    If not, it is the witnesses that show something there, which the surface fails to hide.
    """
    distances, nearest = ndimage.distance_transform_edt(~compared.agreeing, return_indices=True)
    rim = region & (distances <= RIM) & compared.agreeing.any()
    ours, theirs = (
        np.abs(picture[rim].astype(int) - picture[tuple(nearest[:, rim])]).max(1)
        for picture in (view.image.rgba[..., :3], compared.consensus)
    )
    return int(np.count_nonzero(ours > theirs)) > OUTLINED * len(ours)


def _stands_still(
    view: Witness, compared: Comparison, region: np.ndarray, others: Sequence[tuple[Witness, np.ndarray]]
) -> bool:
    """Whether most of its patches are, at some depth, in enough witnesses too: the same colours, or the same sheen."""
    places = np.argwhere(region)
    places = places[np.linspace(0, len(places) - 1, PROBES).astype(int)]
    rows, columns = (places[:, None] + PATCH).clip(0, np.subtract(region.shape, 1)).transpose(2, 0, 1)
    surface = max(np.median(view.inverse_depth[part]) for part in (region, view.inverse_depth > 0))
    tried = NEAREST * surface * np.linspace(0, 1, DEPTHS) ** 2
    points = np.array(np.broadcast_arrays(columns + 0.5, rows + 0.5, tried[:, None, None]), np.float32, order="C")
    looks = [other.look(view.image.camera, points.reshape(3, -1)) for other, _ in others]
    shape, weights = (len(others), *points.shape[1:]), region[rows, columns] / region[rows, columns].sum(1)[:, None]

    def patch_means(values: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
        return (np.reshape(values, shape) * weights).sum(-1)

    own = np.tile(view.image.rgba[rows, columns, :3].reshape(-1, 3).T, DEPTHS)
    alike = patch_means(difference(exposed(looks, compared.gains, own), own).max(1)) < ALIKE
    ours = (compared.sheen[rows, columns] * weights).sum(1)
    theirs = patch_means([sheen.take(look.pixels) for (_, sheen), look in zip(others, looks, strict=True)])
    alike |= (ours > FAINT) & (np.abs(theirs - ours) < SAME_SHEEN * ours)
    alike &= np.reshape([look.inside for look in looks], shape)[..., len(PATCH) // 2]
    needed = QUORUM if region.mean() > LINGERING_SHARE else 1
    return bool((alike.sum(0) >= needed).any(0).mean() >= STANDING)
