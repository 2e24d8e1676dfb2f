"""OpenEXR pictures: linear light, with no upper bound."""

import math
import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from lfopt.errors import InputError
from lfopt.formats import colour_spaces as spaces
from lfopt.formats.decoders import unreadable
from lfopt.formats.limits import MAX_PIXELS, check_limit

_FINISHED_LAYERS = ("combined", "beauty", "rgba", "image")  # what renderers call the picture among their passes
_DATA_LAYERS = re.compile(r"depth|normal|position|motion|vector|crypto|mask|(?<![a-z])(z|n|p|uv|id)(?![a-z])")
_KINDS = (("R", "G", "B"), ("Y", "RY", "BY"), ("Y", "Y", "Y"))  # the channels that make a picture, the best first
_BY_INTEROP_ID = {
    "lin_ap0_scene": spaces.ACES_AP0,
    "lin_ap1_scene": spaces.ACES_AP1,
    "lin_p3d65_scene": spaces.DISPLAY_P3,
    "lin_rec2020_scene": spaces.BT2020,
    "lin_adobergb_scene": spaces.ADOBE_RGB,
}
_LARGEST_HALF = 65504


def is_exr(path: Path) -> bool:
    return path.suffix.lower() == ".exr"


def exr_shape(path: Path) -> tuple[int, int, bool]:
    """The width, the height, and whether there is alpha."""
    _, names, (width, height) = _layout(path)
    return width, height, len(names) == 4


def read_exr(path: Path, as_stored: bool = False) -> np.ndarray:
    """The display window, as float32 [height, width, 3 or 4] with straight alpha, and sRGB's primaries."""
    part, names, (width, height) = _layout(path)
    with _opened(path, separate_channels=True) as file:
        channels, header = file.channels(part), file.header(part)
        low, high = header["dataWindow"]
        data = np.dstack([_plane(channels[name], *(high - low + 1).tolist()) for name in names])
        left, top = (low - header["displayWindow"][0]).tolist()
        primaries = _primaries(header) or _primaries(file.header(0))  # all parts share them
        if names[1].endswith("RY"):
            data[..., :3] = _from_chroma(data, spaces.to_xyz(primaries or spaces.SRGB)[1])
        if primaries and not as_stored and names[0] != names[1]:
            data[..., :3] = data[..., :3] @ spaces.to_linear_srgb(spaces.to_xyz(primaries)).T
    image = np.zeros((height, width, data.shape[2]), np.float32)
    shown = data[max(-top, 0) : max(height - top, 0), max(-left, 0) : max(width - left, 0)]
    image[max(top, 0) :, max(left, 0) :][: shown.shape[0], : shown.shape[1]] = shown
    if image.shape[2] == 4:
        np.divide(image[..., :3], image[..., 3:], out=image[..., :3], where=image[..., 3:] > 1e-4)
    return image


@contextmanager
def _opened(path: Path, **options: bool) -> Iterator[Any]:
    try:
        import OpenEXR
    except ImportError as error:
        raise InputError(f"{path}: EXR pictures need the exr extra: pip install 'lfopt[exr]'.") from error
    try:
        with path.open("rb") as stream:
            file = OpenEXR.File(stream, **options)
            if not file.parts:
                raise ValueError("its pixels end early")
            yield file
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError, TypeError, LookupError) as error:
        raise unreadable(path, error) from error


def _layout(path: Path) -> tuple[int, list[str], tuple[int, int]]:
    """The part that holds the picture, its channels, and its width and height."""
    with _opened(path, header_only=True) as file:
        headers, found = [part.header for part in file.parts], []
        check_limit(path, sum(math.prod(_size(header["dataWindow"])) for header in headers), MAX_PIXELS, "pixels")
        for part, header in enumerate(headers):
            if "deep" not in str(header.get("type")):
                label = header.get("name", "") if len(headers) > 1 else ""
                found += [(rank, part, names) for rank, names in _pictures(label, [c.name for c in header["channels"]])]
        if not found:
            listed = ", ".join(channel.name for header in headers for channel in header["channels"])
            raise InputError(f"{path}: none of its channels ({listed}) are flat R, G and B, or Y. Export it as RGB.")
        _, part, names = min(found)
        width, height = _size(headers[part]["displayWindow"])
    check_limit(path, width * height, MAX_PIXELS, "pixels")
    return part, names, (width, height)


def _size(window: tuple[np.ndarray, np.ndarray]) -> tuple[int, int]:
    width, height = (window[1].astype(np.int64) - window[0] + 1).tolist()
    return width, height


def _pictures(part: str, names: Collection[str]) -> Iterator[tuple[tuple, list[str]]]:
    """The sets of three channels, and alpha if there is any, that could be the picture. The least rank is best."""
    for layer in {name[: name.rfind(".") + 1] for name in names}:
        label = f"{part}.{layer}".lower()
        is_finished = any(word in label for word in _FINISHED_LAYERS)
        is_data = bool(_DATA_LAYERS.search(label)) and not is_finished
        for kind, letters in enumerate(_KINDS):
            # Y beside X is a coordinate.
            if all(layer + each in names for each in letters) and (kind == 0 or layer + "X" not in names):
                rank = is_data, kind, bool(part or layer) and not is_finished, bool(layer), layer
                yield rank, [layer + each for each in (*letters, "A") if layer + each in names]
    if len(names) == 1:
        yield (True, len(_KINDS)), 3 * list(names)


def _plane(channel: Any, width: int, height: int) -> np.ndarray:
    """float32 [height, width]. A subsampled channel has values at the pixels whose coordinates its steps divide."""
    from scipy.ndimage import map_coordinates

    plane = np.nan_to_num(channel.pixels.astype(np.float32), posinf=_LARGEST_HALF, neginf=0)
    if channel.xSampling == channel.ySampling == 1:
        return plane
    places = np.indices((height, width)) / np.reshape([channel.ySampling, channel.xSampling], (2, 1, 1))
    return map_coordinates(plane, places, order=1, mode="nearest")


def _primaries(header: Mapping[str, Any]) -> spaces.Chromaticities | None:
    given = header.get("chromaticities")
    return tuple(given) if given is not None else _BY_INTEROP_ID.get(str(header.get("colorInteropID")))


def _from_chroma(data: np.ndarray, luminances: np.ndarray) -> np.ndarray:
    """RGB of Y, (R - Y) / Y and (B - Y) / Y, where Y is the sum of R, G and B times their `luminances`."""
    grey = data[..., 0]
    red, blue = grey * (1 + data[..., 1]), grey * (1 + data[..., 2])
    return np.dstack([red, (grey - luminances[0] * red - luminances[2] * blue) / luminances[1], blue])
