"""Sphere tracing (Hart 1996) with one warm soft light and a cool sky. Lengths are in the scene's units."""

import math

import numpy as np

from lfopt.jit import inlined, kernel, subroutine
from lfopt.scene import Camera
from lfopt.synthetic.materials import reflectance
from lfopt.synthetic.solids import Solid, distance, from_centre, local, ramp, turned
from lfopt.threads import for_ranges
from lfopt.vectors import Vector, along, between, dot, scaled

FAR = 1e3  # beyond every solid; a ray that gets this far has hit nothing
TOUCH = 2e-5  # a ray this near to a surface has hit it
MOST_STEPS = 200  # along a ray; ends the slow march of one that grazes a surface
NORMAL_STEP = 1e-4  # of the finite differences; well above TOUCH, and below any detail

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


@inlined
def unit(vector: Vector) -> Vector:
    return scaled(vector, 1 / math.sqrt(dot(vector, vector) + 1e-30))


@subroutine
def _passes_near(solid: Solid, origin: Vector, direction: Vector, margin: float) -> bool:
    """A quick test of a ray against the solid's sphere, grown by `margin`."""
    offset = from_centre(solid, origin)
    return dot(offset, offset) - min(dot(offset, direction), 0.0) ** 2 < (solid.radius + margin) ** 2


@subroutine
def _span(solid: Solid, origin: Vector, direction: Vector, margin: float) -> tuple[float, float]:
    """Where a ray in the solid's frame enters and leaves its box, grown by `margin`."""
    enter, leave = 0.0, FAR
    for axis in range(3):
        inverse = 1 / (direction[axis] if abs(direction[axis]) > 1e-12 else 1e-12)
        middle, half = -origin[axis] * inverse, (solid.size[axis] + margin) * abs(inverse)
        enter, leave = max(enter, middle - half), min(leave, middle + half)
    return enter, leave


@subroutine
def _hit(solid: Solid, origin: Vector, direction: Vector, limit: float) -> float:
    """How far a ray runs to the solid, or `limit` if it does not meet it sooner."""
    origin, direction = local(solid, origin), turned(solid, direction)
    reach, leave = _span(solid, origin, direction, 0.0)
    for _ in range(MOST_STEPS):
        if reach > min(leave, limit):
            return limit
        gap = distance(solid, along(origin, direction, reach))
        if gap < TOUCH:
            break
        reach += gap
    return reach


@subroutine
def _normal(solid: Solid, point: Vector) -> Vector:
    here = distance(solid, local(solid, point))
    x, y, z = point
    return unit(
        (
            distance(solid, local(solid, (x + NORMAL_STEP, y, z))) - here,
            distance(solid, local(solid, (x, y + NORMAL_STEP, z))) - here,
            distance(solid, local(solid, (x, y, z + NORMAL_STEP))) - here,
        )
    )


@subroutine
def _unshadowed(solid: Solid, point: Vector) -> float:
    """The share of the light that passes the solid, from how narrowly the ray to the light misses it."""
    origin, direction = local(solid, point), turned(solid, TO_LIGHT)
    reach, leave = _span(solid, origin, direction, SHADOW_MARGIN)
    reach, clearance = max(reach, SHADOW_START), PENUMBRA
    while reach < leave and clearance > -PENUMBRA:
        gap = distance(solid, along(origin, direction, reach))
        clearance = min(clearance, gap / reach)
        reach += max(0.7 * gap, SHADOW_START)
    return ramp(-PENUMBRA, PENUMBRA, clearance)


@subroutine
def _illumination(solids: np.ndarray, index: np.int64, point: Vector) -> Vector:
    normal = _normal(solids[index], point)
    direct, ambient = max(dot(normal, TO_LIGHT), 0.0), 1.0
    for other in range(len(solids)):
        if other == index:
            continue
        if direct > 0 and _passes_near(solids[other], point, TO_LIGHT, SHADOW_MARGIN):
            direct *= _unshadowed(solids[other], point)
        if not _passes_near(solids[other], point, normal, 1.3 * OCCLUSION_REACH[-1]):
            continue
        for reach in OCCLUSION_REACH:
            gap = distance(solids[other], local(solids[other], along(point, normal, reach)))
            ambient *= 1 - 0.45 * ramp(1.3 * reach, -0.3 * reach, gap)
    return along(scaled(between(GROUND, SKY, 0.5 + 0.5 * normal[1]), ambient), LIGHT, direct)


@kernel
def _cast_rows(
    start: int, stop: int, solids: np.ndarray, rays: np.ndarray, offsets: np.ndarray, shade: bool, out: np.ndarray
) -> None:
    """Fills `out` with each pixel's mean linear colour, coverage and depth, over the rays through `offsets`.

    `rays` holds the camera's centre, then what x, y and 1 add to a direction of unit depth.
    """
    origin = (rays[0, 0], rays[0, 1], rays[0, 2])
    by_x, by_y = (rays[1, 0], rays[1, 1], rays[1, 2]), (rays[2, 0], rays[2, 1], rays[2, 2])
    corner = (rays[3, 0], rays[3, 1], rays[3, 2])
    share = 1 / len(offsets)
    for row in range(start, stop):
        for column in range(out.shape[1]):
            lit, light = len(solids), (0.0, 0.0, 0.0)
            for ray in range(len(offsets)):
                through = along(along(corner, by_x, column + offsets[ray, 0]), by_y, row + offsets[ray, 1])
                direction = unit(through)
                nearest, reach = 0, FAR
                for index in range(len(solids)):
                    if not _passes_near(solids[index], origin, direction, 0.0):
                        continue
                    sooner = _hit(solids[index], origin, direction, reach)
                    if sooner < reach:
                        nearest, reach = index, sooner
                if reach == FAR:
                    continue
                out[row, column, 3] += share
                out[row, column, 4] += share * reach / math.sqrt(dot(through, through))
                if not shade:
                    continue
                point = along(origin, direction, reach)
                if nearest != lit:  # light varies slowly, so a pixel's rays to one solid share it
                    lit, light = nearest, _illumination(solids, np.int64(nearest), point)
                colour = reflectance(solids[nearest], local(solids[nearest], point))
                for channel in range(3):
                    out[row, column, channel] += share * colour[channel] * light[channel]


def _cast(solids: np.ndarray, camera: Camera, offsets: np.ndarray, shade: bool) -> np.ndarray:
    rays = np.ascontiguousarray(np.vstack([camera.centre, np.linalg.inv(camera.K).T @ camera.R]))
    out = np.zeros((camera.height, camera.width, 5), np.float32)
    for_ranges(_cast_rows, camera.height, solids, rays, offsets, shade, out)
    return out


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
    cast = _cast(solids, camera, np.array([[0.5, 0.5]]), False)
    return np.where(cast[..., 3] > 0, cast[..., 4], np.float32(np.inf))
