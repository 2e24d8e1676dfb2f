"""Sphere tracing (Hart 1996) with one warm soft light and a cool sky. Lengths are in the scene's units.

The rays through a tile of 32 pixels march together, one in each lane of a vector. Masks of 0 and 1 say which take part.
"""

from functools import partial

import numpy as np

from lfopt import simd
from lfopt.jit import inlined, kernel, subroutine
from lfopt.scene import Camera
from lfopt.simd import LANES, Lanes
from lfopt.synthetic.materials import reflectance
from lfopt.synthetic.solids import Solid, Vectors, distance, from_centre, ramp, turned
from lfopt.threads import thread_map
from lfopt.vectors import along, dot, scaled

f32 = np.float32

FAR = 1e3  # beyond every solid; a ray that gets this far has hit nothing
TOUCH = 2e-5  # a ray this near to a surface has hit it
MOST_STEPS = 200  # along a ray; ends the slow march of one that grazes a surface
NORMAL_STEP = 3e-4  # of the finite differences; well above TOUCH, and below any detail
TILE_HEIGHT, TILE_WIDTH = 4, 8
BAND_RAYS = 50_000  # that are coloured together; trades NumPy's cost for each call against the cache
NEAREST, REACH, FALLING = range(3)  # of a ray: the solid that it meets or -1, how far it runs, and the light there

TO_LIGHT = (-0.58, 0.62, 0.53)  # a unit vector: from the upper left, in front
LIGHT = (1.2, 1.05, 0.85)  # linear RGB, like the ambient light from SKY and GROUND; chosen for looks
SKY = (0.38, 0.44, 0.54)
GROUND = (0.34, 0.25, 0.18)
PENUMBRA = 0.2  # the light's angular radius
SHADOW_START = 0.03  # the first and least step towards the light, so that a surface does not shadow itself
SHADOW_MARGIN = 0.35  # how far from its box a solid can dim a ray
OCCLUSION_REACH = (0.06, 0.22)  # along the normal; ambient occlusion is sampled there, for creases and corners
GAMMA = 2.2  # close to sRGB's curve

# Small pictures get more rays a pixel, since each pixel covers more of the texture.
RAYS_BY_WIDTH = ((256, 4), (96, 8), (0, 13))
LATTICE_STRIDE = {4: 1, 8: 3, 13: 5}  # by the number of rays; coprime to it, so that each has its own row


@subroutine
def _any(mask: Lanes) -> bool:
    return bool(simd.reduce_sum(mask) > 0)


@inlined
def _is(nearest: Lanes, index: Lanes) -> Lanes:
    return simd.greater(0.5, simd.absolute(nearest - index))


@subroutine
def _passes_near(solid: Solid, origin: Vectors, direction: Vectors, margin: float) -> Lanes:
    """A quick test of rays against the solid's sphere, grown by `margin`."""
    offset, radius = from_centre(solid, origin), solid.radius + margin
    behind = simd.minimum(dot(offset, direction), 0.0)
    return simd.greater(radius * radius, dot(offset, offset) - behind * behind)


@subroutine
def _local(solid: Solid, point: Vectors) -> Vectors:
    """A point in the solid's own frame."""
    return turned(solid, from_centre(solid, point))


@subroutine
def _entering(
    solid: Solid, origin: Vectors, direction: Vectors, margin: float
) -> tuple[Vectors, Vectors, Lanes, Lanes]:
    """Rays in the solid's frame, and where they enter and leave its box, grown by `margin`."""
    origin, direction = _local(solid, origin), turned(solid, direction)
    enter, leave = simd.broadcast(0.0), simd.broadcast(FAR)
    for axis in range(3):
        inverse = 1.0 / (direction[axis] + 1e-20)
        middle, half = origin[axis] * inverse, (solid.size[axis] + margin) * simd.absolute(inverse)
        enter, leave = simd.maximum(enter, 0.0 - middle - half), simd.minimum(leave, half - middle)
    return origin, direction, simd.minimum(enter, FAR), leave


@subroutine
def _hit(solid: Solid, origin: Vectors, direction: Vectors, wanted: Lanes, limit: Lanes) -> Lanes:
    """How far the `wanted` rays run to the solid, or `limit` if they do not meet it sooner."""
    origin, direction, reach, leave = _entering(solid, origin, direction, 0.0)
    leave = simd.minimum(leave, limit) - (1.0 - wanted) * 2 * FAR
    marching = simd.greater(leave, reach)
    for _ in range(MOST_STEPS):
        if not _any(marching):
            break
        gap = distance(solid, along(origin, direction, reach))
        marching = marching * simd.greater(gap, TOUCH)
        reach = reach + marching * gap
        marching = marching * simd.greater(leave, reach)
    return simd.minimum(reach + FAR * simd.greater(reach, leave), limit)


@subroutine
def _gradient(solid: Solid, point: Vectors) -> Vectors:
    """Of the distance, by differences along the solid's own axes, which makes a flat face's exact."""
    x, y, z = _local(solid, point)
    here, axes = distance(solid, (x, y, z)), solid.axes
    x, y, z = (
        distance(solid, (x + NORMAL_STEP, y, z)) - here,
        distance(solid, (x, y + NORMAL_STEP, z)) - here,
        distance(solid, (x, y, z + NORMAL_STEP)) - here,
    )
    return (
        axes[0, 0] * x + axes[1, 0] * y + axes[2, 0] * z,
        axes[0, 1] * x + axes[1, 1] * y + axes[2, 1] * z,
        axes[0, 2] * x + axes[1, 2] * y + axes[2, 2] * z,
    )


@subroutine
def _unshadowed(solid: Solid, point: Vectors, to_light: Vectors, marching: Lanes) -> Lanes:
    """The share of the light that passes the solid, from how narrowly the rays to the light miss it."""
    origin, direction, reach, leave = _entering(solid, point, to_light, SHADOW_MARGIN)
    reach, clearance = simd.maximum(reach, SHADOW_START), simd.broadcast(PENUMBRA)
    while True:
        marching = marching * simd.greater(leave, reach) * simd.greater(clearance, -PENUMBRA)
        if not _any(marching):
            return ramp(-PENUMBRA, PENUMBRA, clearance)
        gap = distance(solid, along(origin, direction, reach))
        clearance = clearance + marching * simd.minimum(gap / reach - clearance, 0.0)
        reach = reach + marching * simd.maximum(0.7 * gap, SHADOW_START)


@subroutine
def _illumination(solids: np.ndarray, nearest: Lanes, point: Vectors, wanted: Lanes) -> Vectors:
    """The light that falls on the `wanted` points, which lie on the solids `nearest`."""
    normal = simd.broadcast(0.0), simd.broadcast(0.0), simd.broadcast(0.0)
    for index in range(len(solids)):
        on_it = wanted * _is(nearest, simd.broadcast(index))
        if _any(on_it):
            normal = along(normal, _gradient(solids[index], point), on_it)
    normal = scaled(normal, 1.0 / simd.sqrt(dot(normal, normal) + 1e-30))
    to_light = (simd.broadcast(TO_LIGHT[0]), simd.broadcast(TO_LIGHT[1]), simd.broadcast(TO_LIGHT[2]))
    direct, ambient = simd.maximum(dot(normal, to_light), 0.0), simd.broadcast(1.0)
    for index in range(len(solids)):
        solid, off_it = solids[index], wanted - wanted * _is(nearest, simd.broadcast(index))
        shadowed = off_it * simd.greater(direct, 0.0) * _passes_near(solid, point, to_light, SHADOW_MARGIN)
        if _any(shadowed):
            direct = direct * _unshadowed(solid, point, to_light, shadowed)
        occluded = off_it * _passes_near(solid, point, normal, 1.3 * OCCLUSION_REACH[-1])
        if _any(occluded):
            for reach in OCCLUSION_REACH:
                gap = distance(solid, _local(solid, along(point, normal, simd.broadcast(reach))))
                ambient = ambient * (1.0 - 0.45 * occluded * ramp(1.3 * reach, -0.3 * reach, gap))
    from_sky = ambient * (0.5 + 0.5 * normal[1])
    return (
        GROUND[0] * (ambient - from_sky) + SKY[0] * from_sky + LIGHT[0] * direct,
        GROUND[1] * (ambient - from_sky) + SKY[1] * from_sky + LIGHT[1] * direct,
        GROUND[2] * (ambient - from_sky) + SKY[2] * from_sky + LIGHT[2] * direct,
    )


@kernel
def _trace(solids: np.ndarray, centre: np.ndarray, directions: np.ndarray, shade: bool, hits: np.ndarray) -> None:
    """Fills `hits` [FALLING + 3, rays a pixel, pixels] for the unit `directions` [3, rays a pixel, pixels]."""
    origin = simd.broadcast(centre[0]), simd.broadcast(centre[1]), simd.broadcast(centre[2])
    pixels, size = hits.shape[2], hits.shape[1] * hits.shape[2]
    for first in range(0, pixels, LANES):
        lit, light = simd.broadcast(-1.0), origin
        for at in range(first, size, pixels):
            direction = (
                simd.load(directions, at),
                simd.load(directions, size + at),
                simd.load(directions, 2 * size + at),
            )
            nearest, reach = simd.broadcast(-1.0), simd.broadcast(FAR)
            for index in range(len(solids)):
                near = _passes_near(solids[index], origin, direction, 0.0)
                if _any(near):
                    sooner = _hit(solids[index], origin, direction, near, reach)
                    nearest, reach = nearest + simd.greater(reach, sooner) * (index - nearest), sooner
            unlit = simd.greater(nearest, -1.0) * (1.0 - _is(nearest, lit))
            if shade and _any(unlit):  # light varies slowly, so a pixel's rays to one solid share it
                new = _illumination(solids, nearest, along(origin, direction, reach), unlit)
                lit, light = lit + unlit * (nearest - lit), along(scaled(light, 1.0 - unlit), new, unlit)
            simd.store(hits, NEAREST * size + at, nearest)
            simd.store(hits, REACH * size + at, reach)
            for channel in range(3):
                simd.store(hits, (FALLING + channel) * size + at, light[channel])


def _cast_band(solids: np.ndarray, camera: Camera, offsets: np.ndarray, shade: bool, rows: range) -> np.ndarray:
    """Each pixel's mean linear colour and coverage [rows, width, 4]; or unless `shade`, its depth [rows, width, 1]."""
    down, across = -(-len(rows) // TILE_HEIGHT), -(-camera.width // TILE_WIDTH)
    tile_row, tile_column, row, column = np.indices((down, across, TILE_HEIGHT, TILE_WIDTH), f32).reshape(4, -1)
    x = tile_column * TILE_WIDTH + column + offsets[:, :1].astype(f32)
    y = tile_row * TILE_HEIGHT + row + (rows.start + offsets[:, 1:]).astype(f32)
    by_x, by_y, corner = (np.linalg.inv(camera.K).T @ camera.R).astype(f32)[..., None, None]
    directions, centre = by_x * x + by_y * y + corner, camera.centre.astype(f32)
    lengths = np.sqrt(np.square(directions).sum(0))
    directions /= lengths
    hits = np.empty((FALLING + 3, *x.shape), f32)
    _trace(solids, centre, directions, shade, hits)
    if shade:
        points, colours = (centre[:, None, None] + hits[REACH] * directions).reshape(3, -1), np.zeros((3, x.size), f32)
        for index, solid in enumerate(solids):
            if len(on_it := np.flatnonzero(hits[NEAREST] == index)):
                for plane, values in zip(colours, reflectance(solid, points.take(on_it, 1)), strict=True):
                    plane[on_it] = values
        planes = np.vstack([colours.reshape(directions.shape) * hits[FALLING:], hits[None, NEAREST] >= 0]).mean(1)
    else:
        planes = np.where(hits[NEAREST] >= 0, hits[REACH] / lengths, f32(np.inf))
    tiles = planes.reshape(-1, down, across, TILE_HEIGHT, TILE_WIDTH).transpose(1, 3, 2, 4, 0)
    return tiles.reshape(down * TILE_HEIGHT, across * TILE_WIDTH, -1)[: len(rows), : camera.width]


def _cast(solids: np.ndarray, camera: Camera, offsets: np.ndarray, shade: bool) -> np.ndarray:
    step = TILE_HEIGHT * max(BAND_RAYS // (TILE_HEIGHT * camera.width * len(offsets)), 1)
    bands = [range(top, min(top + step, camera.height)) for top in range(0, camera.height, step)]
    return np.concatenate(thread_map(partial(_cast_band, solids, camera, offsets, shade), bands))


def _ray_offsets(count: int) -> np.ndarray:
    """A lattice in the pixel with no two points in one row or column, the most central first."""
    if count == 4:
        return np.array([[3, 1], [7, 3], [5, 7], [1, 5]]) / 8
    steps = np.arange(count)
    offsets = (np.column_stack([steps, (LATTICE_STRIDE[count] * steps + 2) % count]) + 0.5) / count
    return offsets[np.argsort(np.linalg.norm(offsets - 0.5, axis=1), kind="stable")]


def cast_image(solids: np.ndarray, camera: Camera, cutouts: bool) -> np.ndarray:
    """An anti-aliased uint8 picture. Empty space is black, or with `cutouts` transparent in a fourth channel."""
    count = next(count for width, count in RAYS_BY_WIDTH if camera.width >= width)
    cast = _cast(solids, camera, _ray_offsets(count), True)
    colour, coverage = cast[..., :3], cast[..., 3:4]
    if cutouts:
        colour = colour / np.maximum(coverage, 0.5 / count)
    image = colour.clip(0, 1) ** (1 / GAMMA)
    return np.rint(255 * (np.dstack([image, coverage]) if cutouts else image)).astype(np.uint8)


def cast_depth(solids: np.ndarray, camera: Camera) -> np.ndarray:
    """The depth along z at each pixel's centre, float32 [height, width]; infinite in empty space."""
    return _cast(solids, camera, np.array([[0.5, 0.5]]), False)[..., 0]
