"""Still pictures of meshes, depths and errors, as uint8 [H, W, 3]."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from PIL import Image
from scipy import ndimage

from lfopt.formats.images import colours_of
from lfopt.lumigraph import Backend, barycentrics, rasterize, rasterize_all
from lfopt.lumigraph.renderer import SOLID, laid_on
from lfopt.report.colours import CHANGE_RAMP, EMPTY, Scale, error_scale, has_depth
from lfopt.scene import Camera, Mesh
from lfopt.scene.arrays import unit
from lfopt.stereo.passers_by.masks import coverage

# The live viewer takes these too, so that it looks like the stills.
CLAY = (226, 220, 208)
WIRE = (24, 58, 110)
LIGHT = (-0.36, -0.8, -0.48)  # a unit vector in the camera's frame: from above, to the left
AMBIENT, HEADLIGHT, KEY_LIGHT = 0.18, 0.32, 0.62  # shares of CLAY; the first two keep faces in shadow readable

MARK, MARK_TINT = (255, 214, 0), 0.3  # the colour of what is left out, and its share inside the outline
WIRE_SUPERSAMPLING = 2  # along each axis, which anti-aliases the lines
LEGIBLE_TRIANGLE_AREA = 110  # pixels; the edges of smaller triangles run together
LEAST_COLOUR_ERROR = 4  # on 0..255; a scale that ended sooner would show rounding
OUTLINE = 2  # pixels inside a cut-out that count as its outline
CHANGE_BLUR = 1.0  # pixels, as a standard deviation; gains and losses that alternate from pixel to pixel cancel


def depth_picture(depth: np.ndarray, scale: Scale) -> np.ndarray:
    return scale.paint(depth, has_depth(depth))


def colour_error(picture: np.ndarray, original: np.ndarray, cutout: bool = False) -> np.ndarray:
    """The mean absolute difference over the channels, float32 [H, W].

    The alpha of `original` weighs it, unless that is a `cutout`: round one, whatever is drawn is an error.
    """
    if cutout and original.shape[2] == 4:
        original = _as_rendered(original, picture)
    total = np.zeros(picture.shape[:2], np.int16)
    for channel in range(3):
        total += np.abs(np.subtract(picture[..., channel], original[..., channel], dtype=np.int16))
    return total * (original[..., 3] * np.float32(1 / (3 * 255)) if original.shape[2] == 4 else np.float32(1 / 3))


def _as_rendered(cutout: np.ndarray, picture: np.ndarray) -> np.ndarray:
    """What a faultless rendering would show, [H, W, 3]: on black, or on white if another method's `picture` is."""
    alpha = cutout[..., 3]
    around = picture[..., 1][alpha == 0]
    is_white = 2 * np.count_nonzero(around > 127) > around.size
    solid = np.minimum(alpha * np.float32(1 / SOLID), 255).astype(np.uint8)
    return laid_on(np.dstack([cutout[..., :3], solid]), 255 * is_white)[..., :3]


def interior(values: np.ndarray, original: np.ndarray) -> np.ndarray:
    """A map [h, w] of any size, set to 0 at and beyond the outline of a cut-out, unless that would leave nothing.

    There the object stands against the empty space, and a scale that held such errors would leave all the rest dark.
    """
    if original.shape[2] == 3 or original[..., 3].min() == 255:
        return values
    alpha = np.asarray(Image.fromarray(original[..., 3]).resize(values.shape[::-1], Image.Resampling.NEAREST))
    inside = values * ndimage.minimum_filter(alpha == 255, 2 * OUTLINE + 1)
    return inside if inside.any() else values


def colour_error_scale(errors: Sequence[np.ndarray], label: str = "mean colour error, of 255") -> Scale:
    """Pixels with no error have no say, or the empty space round a small object would set the scale."""
    return error_scale(label, [error[error > 0] for error in errors], LEAST_COLOUR_ERROR, percentile=98)


def error_drop(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """By how much the `second` map of errors is lower, averaged over a few pixels."""
    return ndimage.gaussian_filter(first - second, CHANGE_BLUR)


def error_drop_scale(drops: Sequence[np.ndarray], ends: tuple[str, str]) -> Scale:
    """One scale that reaches equally far to both sides. `ends` are the words for a rise and for a drop."""
    sizes = colour_error_scale([np.abs(drop) for drop in drops], "change in colour error, of 255")
    return replace(sizes, ramp=CHANGE_RAMP, first=-sizes.last, ends=ends)


def marked(rgba: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """A photograph with a `mask` of any size tinted and outlined, uint8 [H, W, 3]."""
    covered = coverage(mask, rgba.shape[1], rgba.shape[0]) > 0.5
    tint = np.where(covered, np.where(ndimage.minimum_filter(covered, 5), MARK_TINT, 1), 0)[..., None]
    return (on_black(rgba) * (1 - tint) + np.multiply(MARK, tint)).astype(np.uint8)


def on_black(image: np.ndarray) -> np.ndarray:
    """A photograph without its alpha, if it has one."""
    if image.shape[2] == 3 or image[..., 3].min() == 255:
        return colours_of(image)
    return colours_of(laid_on(image, 0))


def shaded_picture(mesh: Mesh, camera: Camera, backend: Backend | None = None) -> np.ndarray:
    """The mesh as clay with flat faces, so that nothing is smoothed over."""
    return next(shaded_pictures(mesh, [camera], backend))


def shaded_pictures(mesh: Mesh, cameras: Sequence[Camera], backend: Backend | None) -> Iterator[np.ndarray]:
    for camera, raster in zip(cameras, rasterize_all(mesh, cameras, backend), strict=True):
        yield _face_colours(mesh, camera).take(raster.triangle, axis=0)


def wireframe_picture(mesh: Mesh, camera: Camera, backend: Backend | None = None) -> np.ndarray:
    """The shaded mesh with its visible edges."""
    return next(wireframe_pictures(mesh, [camera], backend))


def wireframe_pictures(mesh: Mesh, cameras: Sequence[Camera], backend: Backend | None) -> Iterator[np.ndarray]:
    fine = [each.resized(WIRE_SUPERSAMPLING * each.width, WIRE_SUPERSAMPLING * each.height) for each in cameras]
    for camera, raster in zip(cameras, rasterize_all(mesh, fine, backend), strict=True):
        yield _wireframe(mesh, camera, raster.triangle)


def _wireframe(mesh: Mesh, camera: Camera, triangle: np.ndarray) -> np.ndarray:
    edge = np.zeros(triangle.shape, bool)
    edge[:, 1:] = triangle[:, 1:] != triangle[:, :-1]
    edge[1:] |= triangle[1:] != triangle[:-1]
    colours = np.vstack([np.array([WIRE], np.uint8), _face_colours(mesh, camera)])
    picture = colours.take(np.where(edge, 0, np.where(triangle < 0, -1, triangle + 1)), axis=0)
    return np.asarray(Image.fromarray(picture).reduce(WIRE_SUPERSAMPLING))


def legible_zoom(mesh: Mesh, camera: Camera, backend: Backend | None = None) -> int:
    """How much to magnify a view for its wireframe to show single triangles."""
    triangle = rasterize(mesh, camera, backend).triangle
    areas = np.bincount(triangle[triangle >= 0])
    return max(1, round(np.sqrt(LEGIBLE_TRIANGLE_AREA * np.count_nonzero(areas) / max(1, areas.sum()))))


def magnified(camera: Camera, zoom: float) -> Camera:
    """The middle of a camera's picture, on as many pixels."""
    shift = (1 - zoom) / 2
    enlarge = np.array([[zoom, 0, shift * camera.width], [0, zoom, shift * camera.height], [0, 0, 1]])
    return replace(camera, K=enlarge @ camera.K)


def vertex_map(mesh: Mesh, values: np.ndarray, camera: Camera, backend: Backend | None = None) -> np.ndarray:
    """`values` [V] interpolated over the picture, [H, W]; 0 where the mesh is missed."""
    fragments = rasterize(mesh, camera, backend)
    corners = values.astype(np.float32)[mesh.faces].take(fragments.triangle, axis=0)
    return np.einsum("ijk,ijk->ij", barycentrics(mesh, camera, fragments), corners)


def _face_colours(mesh: Mesh, camera: Camera) -> np.ndarray:
    """A colour for each face, then the background's, which the triangle index -1 picks."""
    normals = unit(mesh.area_normals() @ camera.R.T)
    corner = mesh.vertices.take(mesh.faces[:, 0], axis=0) @ camera.R.T + camera.t
    normals[np.einsum("fx,fx->f", normals, corner) > 0] *= -1  # both sides are lit
    light = AMBIENT + HEADLIGHT * np.abs(normals[:, 2]) + KEY_LIGHT * (normals @ LIGHT).clip(0)
    return np.vstack([np.outer(light, CLAY), EMPTY]).clip(0, 255).astype(np.uint8)
