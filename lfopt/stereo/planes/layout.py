"""Puts the pixels of all depth maps onto the planes that they show."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from lfopt.stereo.filters import window_maxima, window_means, window_minima
from lfopt.stereo.interpolation import interpolate
from lfopt.stereo.packed_maps import INTERPOLATED, MEASURED, PLANAR, DepthMap, DepthMaps
from lfopt.stereo.planes.detection import find_planes
from lfopt.stereo.planes.directions import manhattan_frame
from lfopt.stereo.planes.extents import find_extents
from lfopt.stereo.planes.ground import under, with_ground
from lfopt.stereo.planes.labelling import Labeller, Layout
from lfopt.stereo.planes.samples import draw_samples
from lfopt.stereo.posed_image import PosedImage
from lfopt.threads import thread_map

SAMPLES = 100_000  # of the measured pixels, which place the planes and outline them
NODES = 4000  # about so many of a view's pixels are labelled; the others follow the nearest
FEWEST_MEASURED = 20  # nodes, below which a view has no depth of its own
NARROWEST = 5  # nodes; a region that is nowhere this wide is a terrace on something curved
ON_PLANE = 5.0  # standard deviations within which a measured pixel belongs to the plane that it is labelled with
# The relief up to which a plane is flat, since views share some of their errors, and from which all of it is kept.
FLAT, CARVED = 0.2, 0.45
LEAST_RELIEF = 0.1  # of the variance of a plane's points; LM may move its vertices by at least that much
PLAIN_SHARE = 0.4  # of a plane's pixels; with more unmeasured it is a plain surface
LEAST_SHARE = 0.004  # of all pixels, which a plane must have to count as one of the scene's


def find_layout(maps: DepthMaps, neighbours: Sequence[Sequence[int]], detail: float = 1.0) -> Layout:
    samples = draw_samples(maps, neighbours, round(detail * SAMPLES))
    found = find_planes(samples, manhattan_frame(maps.images))
    planes, ground = with_ground(found, samples, [image.camera for image in maps.images])
    extents = find_extents(planes, samples.take(~under(planes[ground], samples)) if ground >= 0 else samples)
    extents.solidity[len(found) :] = 1  # a guessed ground has no points to outline it
    return Layout(
        samples.origin, planes, extents, ground, samples.noise, np.concatenate(thread_map(_greys, maps.images))
    )


def _greys(image: PosedImage) -> np.ndarray:
    red, green, blue, alpha = image.rgba.transpose(2, 0, 1)
    return (window_means((red.astype(np.float32) + green + blue) / 3, 3).clip(1) * (alpha > 127)).ravel()


def label_pixels(maps: DepthMaps, view: int, others: Sequence[int], layout: Layout, detail: float = 1.0) -> np.ndarray:
    """The index of the plane that each pixel of a view shows, or -1."""
    ours = maps[view]
    step = max(min(round((ours.kind.size / (detail * NODES)) ** 0.5), min(ours.kind.shape) // 2), 1)
    some, image = np.s_[step // 2 :: step, step // 2 :: step], maps.images[view].lattice(step, step // 2, step // 2)
    nodes = DepthMap(image.camera, image.rgba, ours.planes[some].copy(), ours.tolerance[some], ours.kind[some])
    if np.count_nonzero(nodes.kind == MEASURED) >= FEWEST_MEASURED:
        interpolate(nodes)
    else:
        nodes.planes[nodes.kind != MEASURED] = 0
    labels = _without_strips(Labeller(maps, others, nodes, maps.part(layout.greys, view)[some], layout).labels())
    rows, columns = (
        np.minimum(np.arange(size) // step, limit - 1)
        for size, limit in zip(ours.kind.shape, labels.shape, strict=True)
    )
    return labels.astype(np.int16).take(columns, 1).take(rows, 0)


def _without_strips(labels: np.ndarray) -> np.ndarray:
    inner = window_minima(labels, NARROWEST) == window_maxima(labels, NARROWEST)
    # On a lattice of twice the size, the cells between two nodes join them if they have one label.
    joined = np.zeros(2 * np.array(labels.shape) - 1, bool)
    joined[::2, ::2], joined[1::2, ::2], joined[::2, 1::2] = (
        True,
        labels[1:] == labels[:-1],
        labels[:, 1:] == labels[:, :-1],
    )
    regions = ndimage.label(joined)[0][::2, ::2]
    return np.where(np.bincount(regions.ravel(), inner.ravel())[regions] > 0, labels, -1)


def move_onto_planes(depth_map: DepthMap, labels: np.ndarray, layout: Layout, is_even: np.ndarray) -> None:
    """Unmeasured pixels take their plane, as do those matched behind it. A measured one keeps only its true relief.

    The picture's border takes only the planes that `is_even` [P] marks, since it is continued into a margin.
    """
    flat = replace(depth_map, planes=layout.in_view(depth_map).take(labels, 0))
    on_plane, measured = flat.inverse_depth(), depth_map.kind == MEASURED
    labelled, lead = (labels >= 0) & (on_plane > 0), depth_map.inverse_depth() - on_plane
    allowed = ON_PLANE * layout.noise * depth_map.tolerance
    near = labelled & measured & (np.abs(lead) <= allowed)
    reliefs = np.interp(layout.planes[:, 5], (FLAT, CARVED), (0, 1)).astype(np.float32)
    offsets = np.divide(np.abs(lead), allowed, out=np.zeros_like(lead), where=near)
    kept = np.maximum(reliefs.take(labels), 2 * offsets - 1)  # no step where the band ends
    planar = labelled & ((depth_map.kind == INTERPOLATED) | (measured & (lead < -allowed)))
    for side in np.s_[0], np.s_[-1], np.s_[:, 0], np.s_[:, -1]:
        planar[side] = (planar[side] | near[side]) & is_even[labels[side]]
    kept, moved = kept * ~planar, near | planar
    for part in range(3):
        own, theirs = depth_map.planes[..., part], flat.planes[..., part]
        np.copyto(own, theirs + kept * (own - theirs), where=moved)
    depth_map.kind[planar] = PLANAR


def take_planes(maps: DepthMaps, neighbours: Sequence[Sequence[int]], detail: float = 1.0) -> np.ndarray:
    """Changes the maps in place, and returns the large planes n·x = d as rows (n, d, spread).

    The spread is how far the true surface typically lies off the plane, as a share of its distance from the cameras.
    `detail` is the share of the usual samples and nodes, and so of the time.
    """
    if not (maps.kinds == MEASURED).any():
        return np.zeros((0, 5))
    layout, views = find_layout(maps, neighbours, detail), range(len(maps))
    if not len(layout.planes):
        return np.zeros((0, 5))

    def labelled(view: int) -> tuple[np.ndarray, ...]:
        """The labels; and of each plane, all the pixels and the unmeasured ones."""
        labels, kind = label_pixels(maps, view, neighbours[view], layout, detail), maps[view].kind
        masks = kind >= INTERPOLATED, kind == INTERPOLATED
        return labels, *(np.bincount(labels[mask] + 1, minlength=len(layout.planes) + 1)[1:] for mask in masks)

    labels, *counts = zip(*thread_map(labelled, views), strict=True)
    pixels, guessed = np.array(counts).sum(1)
    # The others only envelop something carved, such as an arch, and say nothing of what lies beyond it.
    is_even = (layout.planes[:, 5] < CARVED) | (guessed > PLAIN_SHARE * pixels)
    thread_map(lambda view: move_onto_planes(maps[view], labels[view], layout, is_even), views)
    planes: np.ndarray = layout.planes[pixels > LEAST_SHARE * np.count_nonzero(maps.kinds >= INTERPOLATED)]
    normals, offsets, spreads, reliefs = planes[:, :3], *planes[:, 3:].T
    return np.column_stack([normals, offsets + normals @ layout.origin, spreads * reliefs.clip(LEAST_RELIEF, 1) ** 0.5])
