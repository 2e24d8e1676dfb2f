"""A light field from images and cameras that are already in memory."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from lfopt.errors import InputError
from lfopt.formats.assembly import check_baseline
from lfopt.formats.cameras import depth_range_of, visible_depths, with_exact_rotations
from lfopt.formats.images import reduce_image
from lfopt.formats.limits import MAX_PIXELS, MAX_VIEWS, check_limit
from lfopt.formats.options import check_whole
from lfopt.formats.photo import WORKING_PIXELS, reduced_camera, working_factor
from lfopt.formats.text import located
from lfopt.formats.tone import common_tone
from lfopt.scalars import plain_arguments
from lfopt.scene import Camera, LightField, View
from lfopt.scene.arrays import frozen, frozen_array
from lfopt.scene.notes import Note

_FLOAT_SLACK = 0.5  # resampling overshoots 0..1 a little; more than this is another scale


@plain_arguments
def field_from_arrays(
    images: Sequence[ArrayLike] | np.ndarray,
    K: ArrayLike,
    R: ArrayLike,
    t: ArrayLike,
    *,
    names: Sequence[str] | None = None,
    depth_range: tuple[float, float] | None = None,
    points: ArrayLike | None = None,
    cutouts: bool = False,
    downscale: int | None = None,
) -> LightField:
    """A light field of N views, in the order given. The images are copied.

    Args:
        images: Each [height, width] or [height, width, 1 to 4]; uint8, uint16, or floats from 0 to 1.
        K: [3, 3] for all views or [N, 3, 3], in pixels, with the first pixel's centre at (0.5, 0.5).
        R: [N, 3, 3]. x_camera = R·x_world + t, with x right, y down and z forward.
        t: [N, 3].
        names: One for each view. By default they are numbered.
        depth_range: The nearest and farthest depth. By default it comes from `points`, or from the images.
        points: Sparse world points [P, 3].
        cutouts: Whether transparent pixels show empty space, rather than something to ignore.
        downscale: Divides the size of the images, in place of the automatic working size.
    """
    check_whole("downscale", downscale, 1)
    count = len(images)
    check_limit("images", count, MAX_VIEWS, "views")
    Ks, Rs, ts = _per_view("K", K, count, (3, 3)), _per_view("R", R, count, (3, 3)), _per_view("t", t, count, (3,))
    views, reduced = [], False
    with located("The arrays"):
        tone = common_tone((_stored(image) for image in images if _is_deep(image)), linear=False)
    for index, name in enumerate(_names(names, count)):
        with located(f"View {index}"):
            image = _stored(images[index])
            image = tone.apply(image) if tone and _is_deep(images[index]) else image
            height, width = image.shape[:2]
            factor = downscale or working_factor(width, height)
            camera = reduced_camera(Camera(Ks[index], Rs[index], ts[index], width, height), factor)
        views.append(View(name, camera, partial(np.asarray, frozen(reduce_image(image, factor)))))
        reduced |= factor > 1 and downscale is None
    with located("The arrays"):
        cameras = with_exact_rotations([view.camera for view in views])
        views = [replace(view, camera=camera) for view, camera in zip(views, cameras, strict=True)]
        check_baseline(views)

    cloud = None if points is None else frozen_array("points", points, (None, 3))
    if depth_range is not None:
        near, far = frozen_array("depth_range", depth_range, (2,)).tolist()
        if not 0 < near < far:
            raise InputError(f"depth_range must be (near, far) with 0 < near < far, not {depth_range}.")
        depth_range = near, far
    elif cloud is not None:
        depth_range = depth_range_of(visible_depths([view.camera for view in views], cloud))
    note = f"Reduced the images to at most {WORKING_PIXELS / 1e6:g} megapixels. `downscale=1` keeps the full size."
    warnings = ((Note(note),) if reduced else ()) + ((tone.describe(),) if tone else ())
    return LightField(views, depth_range=depth_range, points=cloud, cutouts=cutouts, warnings=warnings)


def _is_deep(image: ArrayLike) -> bool:
    return getattr(image, "dtype", None) == np.uint16


def _per_view(name: str, values: ArrayLike, count: int, shape: tuple[int, ...]) -> np.ndarray:
    try:
        array = np.asarray(values, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from error
    if name == "t" and array.shape == (count, 3, 1):  # OpenCV's column vectors
        array = array[..., 0]
    if array.shape not in (shape, (count, *shape)):
        raise InputError(
            f"For {count} images, {name} must have the shape {(count, *shape)} or {shape}, not {array.shape}."
        )
    return np.broadcast_to(array, (count, *shape))


def _names(names: Sequence[str] | None, count: int) -> list[str]:
    if names is None:
        return [f"view{index:0{max(3, len(str(count - 1)))}}" for index in range(count)]
    given = [str(name) for name in names]
    if len(given) != count or len(set(given)) != count:
        raise InputError(f"names must hold {count} different names, one for each image.")
    for name in given:  # a view's name becomes a folder of the run
        if any(part in ("", ".", "..") for part in name.replace("\\", "/").split("/")):
            raise InputError(f"The view name {name!r} cannot name a folder inside the run. Choose a plain name.")
    return given


def _stored(values: ArrayLike) -> np.ndarray:
    """A copy as uint8 or uint16 [height, width, 3 or 4]."""
    image = np.asarray(values)
    if image.ndim == 2:
        image = image[..., None]
    if image.ndim != 3 or not 1 <= image.shape[2] <= 4 or not image.size:
        raise InputError(f"an image must be height × width × channels, with 1 to 4 channels last, not {image.shape}.")
    check_limit("the image", image.shape[0] * image.shape[1], MAX_PIXELS, "pixels")
    if image.dtype.kind == "f":
        if not np.isfinite(image).all():
            raise InputError("the image holds NaN or infinity. Give such pixels an alpha of 0.")
        if image.min() < -_FLOAT_SLACK or image.max() > 1 + _FLOAT_SLACK:
            raise InputError(
                f"a float image must run from 0 to 1, but this runs from {image.min():g} to {image.max():g}. "
                "Scale it, or pass uint8."
            )
        image = np.rint(image.astype(np.float32).clip(0, 1) * 65535).astype(np.uint16)
    elif image.dtype not in (np.uint8, np.uint16):
        raise InputError(f"an image must be uint8, uint16 or float, not {image.dtype}, whose white is unknown.")
    channels = {1: [0, 0, 0], 2: [0, 0, 0, 1]}.get(image.shape[2])
    return np.array(image if channels is None else image[..., channels], order="C")
