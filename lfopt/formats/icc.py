"""ICC profiles. Little CMS applies them, but Pillow gives it only 8 bits, so for 16 their curves are read here."""

import io
import struct
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from PIL import Image

from lfopt.formats.colour_spaces import SIGNALS, ColourSpace, MatrixSpace, narrowed, to_linear_srgb

_MODES = {b"RGB ": "RGB", b"GRAY": "L", b"CMYK": "CMYK"}  # Pillow's, by the header's name of the space
_HEADER_BYTES, _ENTRY_BYTES = 128, 12  # before the table of tags, and of each row in it
_MOST_TAGS = 200  # real profiles have a few dozen
_PARAMETERS = (1, 3, 4, 5, 7)  # of each type of parametric curve
_SAME_AS_SRGB = 2  # levels of 255; the many profiles of sRGB differ by their rounding


@dataclass(frozen=True, eq=False)
class IccSpace(ColourSpace):
    """A `profile` for pictures of Pillow's `mode`, and Little CMS's `transform` from it to sRGB."""

    profile: bytes
    mode: str
    transform: Any

    def converted(self, colours: np.ndarray) -> np.ndarray:
        if colours.itemsize == 2 and self._in_full_depth:
            return self._in_full_depth.converted(colours)
        levels = narrowed(colours[..., 0] if self.mode == "L" else colours)
        return np.asarray(self.transform.apply(Image.fromarray(levels)))

    @cached_property
    def _in_full_depth(self) -> MatrixSpace | None:
        """None for a profile that is made of tables."""
        tags = tags_of(self.profile)
        if self.mode != "RGB" or b"A2B0" in tags:
            return None
        try:
            corners = np.transpose([_fixed(tags[name], 8, 3) for name in (b"rXYZ", b"gXYZ", b"bXYZ")])
            curves = np.array([_curve(tags[name]) for name in (b"rTRC", b"gTRC", b"bTRC")])
            return MatrixSpace(curves, to_linear_srgb(corners))
        except (LookupError, ValueError, struct.error):
            return None


@lru_cache(maxsize=8)
def icc_space(profile: bytes) -> IccSpace | None:
    """None for a profile of sRGB. A `ValueError` if it cannot be used."""
    from PIL import ImageCms

    mode = _MODES.get(profile[16:20], "")
    try:
        transform = ImageCms.buildTransform(
            io.BytesIO(profile), ImageCms.createProfile("sRGB"), mode or "RGB", "RGB",
            ImageCms.Intent.RELATIVE_COLORIMETRIC, ImageCms.Flags.BLACKPOINTCOMPENSATION | ImageCms.Flags.NOCACHE,
        )  # fmt: skip
    except (ImageCms.PyCMSError, OSError) as error:
        raise ValueError("its ICC profile is damaged") from error
    space = IccSpace(profile, mode, transform)
    if mode == "CMYK":
        return space
    steps = np.arange(0, 256, 15, dtype=np.uint8)
    probe = np.stack([steps] * 3 if mode == "L" else np.meshgrid(steps, steps, steps), -1).reshape(1, -1, 3)
    return space if np.abs(space.converted(probe) - probe.astype(int)).max() > _SAME_AS_SRGB else None


def tags_of(profile: bytes) -> dict[bytes, memoryview]:
    """By signature, the contents of the tags, as far as the profile holds them."""
    count = min(int.from_bytes(profile[_HEADER_BYTES : _HEADER_BYTES + 4]), _MOST_TAGS)
    table = profile[_HEADER_BYTES + 4 :][: _ENTRY_BYTES * count]
    rows = struct.iter_unpack(">4sII", table[: len(table) - len(table) % _ENTRY_BYTES])
    return {name: memoryview(profile)[start : start + size] for name, start, size in rows}


def _fixed(tag: memoryview, offset: int, count: int) -> np.ndarray:
    return np.frombuffer(tag, ">i4", count, offset) / 65536


def _curve(tag: memoryview) -> np.ndarray:
    """The linear light of the `SIGNALS`, by a `curv` or `para` tag."""
    if tag[:4] == b"curv":
        table = np.frombuffer(tag, ">u2", struct.unpack_from(">I", tag, 8)[0], 12)
        if len(table) < 2:
            return SIGNALS ** (table[0] / 256 if len(table) else 1)
        return np.interp(SIGNALS, np.linspace(0, 1, len(table)), table / 65535)
    kind = struct.unpack_from(">H", tag, 8)[0]
    given = _fixed(tag, 12, _PARAMETERS[kind]).tolist()
    gamma, a, b, c, d, e, f = given + [1, 1, 0, 0, 0, 0, 0][len(given) :]
    with np.errstate(all="ignore"):
        power = (a * SIGNALS + b).clip(0) ** gamma
    light = power + c if kind < 3 else np.where(d <= SIGNALS, power + e, c * SIGNALS + f)
    return np.nan_to_num(light).clip(0, 1)
