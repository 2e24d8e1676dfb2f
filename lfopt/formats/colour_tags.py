"""The colour space that a picture's file names: by ITU-T H.273's codes, an ICC profile, PNG's chunks or EXIF."""

import struct
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image

from lfopt.formats import colour_spaces as spaces
from lfopt.formats.colour_spaces import Chromaticities, ColourSpace, HdrSpace, MatrixSpace
from lfopt.formats.icc import icc_space, tags_of

# By H.273's codes. 2 is unspecified.
_PRIMARIES = {
    1: spaces.SRGB,
    2: spaces.SRGB,
    4: (0.67, 0.33, 0.21, 0.71, 0.14, 0.08, 0.310, 0.316),
    5: (0.64, 0.33, 0.29, 0.60, *spaces.SRGB[4:]),
    6: (0.630, 0.340, 0.310, 0.595, 0.155, 0.070, *spaces.SRGB[6:]),
    7: (0.630, 0.340, 0.310, 0.595, 0.155, 0.070, *spaces.SRGB[6:]),
    9: spaces.BT2020,
    11: (*spaces.DISPLAY_P3[:6], 0.314, 0.351),
    12: spaces.DISPLAY_P3,
}
_HDR_TRANSFERS = {16: "PQ", 18: "HLG"}
# None is sRGB's curve, with which viewers show those of television too.
_GAMMAS: dict[int, float | None] = {**dict.fromkeys((1, 2, 6, 7, 13, 14, 15)), 4: 2.2, 5: 2.8, 8: 1.0, 17: 2.6}
_LOG_DECADES = {9: 2.0, 10: 2.5}  # of light, over which the logarithmic transfers reach
_ADOBE_GAMMA = 563 / 256
_USUAL_GAMMA = (2.1, 2.3)  # writers of PNG put 2.2 for sRGB
_SAME_CHROMATICITY = 2e-3  # the rounding of writers
_HEAD_BYTES = 1 << 18  # at the start of a file, in which its boxes or chunks are looked for

Codes = tuple[int, int, bool]  # the primaries, the transfer, and whether RGB has the full range


def colour_space(picture: Image.Image, path: Path) -> ColourSpace | None:
    """None for sRGB, or if the file names no space. A `ValueError` says why the one that it names cannot be used."""
    if picture.mode == "F" or picture.mode.startswith("I"):  # such greys are as often measurements, of depth or a band
        return None
    info, profile = picture.info, picture.info.get("icc_profile")
    profile = profile if isinstance(profile, bytes) else b""
    codes = _png_codes(path) if picture.format == "PNG" else None
    if picture.format in ("AVIF", "HEIF") and (nclx := _heif_codes(path)):
        codes = nclx if nclx[1] in _HDR_TRANSFERS or not profile else None
    # The tables of a profile can only approximate HDR, so it holds the codes too.
    if not codes and len(cicp := tags_of(profile).get(b"cicp", b"")) >= 12 and cicp[9] in _HDR_TRANSFERS:
        codes = cicp[8], cicp[9], True
    if codes:
        return coded_space(*codes)
    if profile:
        space = icc_space(profile)
        # A converter may leave the profile of the colours that it began with.
        own = {"CMYK": ("CMYK",), "L": ("L", "RGB"), "LA": ("L", "RGB"), "LAB": ()}.get(picture.mode, ("RGB",))
        return space if space and space.mode in own else None
    if picture.format == "PNG":
        return None if "srgb" in info else _png_space(info.get("chromaticity"), info.get("gamma"))
    return _plain_space(spaces.ADOBE_RGB, _ADOBE_GAMMA) if picture.mode == "RGB" and _is_adobe_rgb(picture) else None


@lru_cache(maxsize=8)
def coded_space(primaries: int, transfer: int, full_range: bool) -> ColourSpace | None:
    """By the codes of ITU-T H.273. None for sRGB."""
    if primaries in _PRIMARIES and transfer in _LOG_DECADES and full_range:
        curve = 10 ** (_LOG_DECADES[transfer] * (spaces.SIGNALS - 1)) * (spaces.SIGNALS > 0)
        return MatrixSpace(np.array([curve] * 3), spaces.to_linear_srgb(spaces.to_xyz(_PRIMARIES[primaries])))
    if primaries not in _PRIMARIES or (transfer not in _GAMMAS and transfer not in _HDR_TRANSFERS):
        raise ValueError(f"its primaries {primaries} or its transfer {transfer}, by ITU-T H.273, are not known")
    if transfer in _GAMMAS:
        return _plain_space(_PRIMARIES[primaries], _GAMMAS[transfer], full_range)
    if not full_range:
        raise ValueError("its HDR levels have video's narrow range")
    return HdrSpace(_HDR_TRANSFERS[transfer], spaces.to_linear_srgb(spaces.to_xyz(_PRIMARIES[primaries])))


@lru_cache(maxsize=8)
def _plain_space(primaries: Chromaticities, gamma: float | None, full_range: bool = True) -> ColourSpace | None:
    matrix = spaces.to_linear_srgb(spaces.to_xyz(primaries))
    if gamma is None and full_range and np.allclose(primaries, spaces.SRGB, rtol=0, atol=_SAME_CHROMATICITY):
        return None
    curve = spaces.SIGNALS**gamma if gamma else spaces.srgb_curve()
    if not full_range:
        curve = np.interp((255 * spaces.SIGNALS - 16) / 219, spaces.SIGNALS, curve)
    return MatrixSpace(np.array([curve] * 3), matrix)


def _png_space(white_first: tuple[float, ...] | None, exponent: float | None) -> ColourSpace | None:
    gamma = 1 / exponent if exponent and not _USUAL_GAMMA[0] < 1 / exponent < _USUAL_GAMMA[1] else None
    return _plain_space((*white_first[2:], *white_first[:2]) if white_first else spaces.SRGB, gamma)


def _is_adobe_rgb(picture: Image.Image) -> bool:
    """Cameras embed no profile for it, but call the space uncalibrated and follow DCF's option R03."""
    exif = picture.getexif()
    tags = exif.get_ifd(ExifTags.IFD.Exif)
    if tags.get(ExifTags.Base.ColorSpace) != 0xFFFF or ExifTags.IFD.Interop not in tags:
        return False
    return exif.get_ifd(ExifTags.IFD.Interop).get(ExifTags.Interop.InteropIndex) == "R03"


def _png_codes(path: Path) -> Codes | None:
    """Those of the cICP chunk, which Pillow skips. It has checked that the chunks before the pixels are whole."""
    with path.open("rb") as file:
        file.seek(8)
        while len(head := file.read(8)) == 8 and head[4:] != b"IDAT":
            if head == b"\0\0\0\4cICP" and len(body := file.read(4)) == 4:
                return body[0], body[1], bool(body[3])
            file.seek(int.from_bytes(head[:4]) + 4, 1)
    return None


def _heif_codes(path: Path) -> Codes | None:
    """Those of the primary item's nclx box. Gain maps and thumbnails have their own. Decoders apply the range."""
    with path.open("rb") as file:
        head = memoryview(file.read(_HEAD_BYTES))
    try:
        meta = dict(_boxes(dict(_boxes(head))[b"meta"][4:]))
        properties = dict(_boxes(meta[b"iprp"]))
        listed = list(_boxes(properties[b"ipco"]))
        for index in _associated(properties[b"ipma"], int.from_bytes(meta[b"pitm"][4:])):
            kind, body = listed[index]
            if kind == b"colr" and body[:4] == b"nclx":
                primaries, transfer = struct.unpack_from(">HH", body, 4)
                return primaries, transfer, True
    except (LookupError, struct.error):
        pass  # a sequence, which has tracks and no items
    return None


def _boxes(data: memoryview) -> Iterator[tuple[bytes, memoryview]]:
    """The type and the contents of each box of ISO's base media format, up to one that needs a 64-bit size."""
    while len(data) >= 8 and (size := int.from_bytes(data[:4])) >= 8:
        yield bytes(data[4:8]), data[8:size]
        data = data[size:]


def _associated(ipma: memoryview, item: int) -> list[int]:
    """The indices, from 0, of an item's properties."""
    id_bytes, index_bytes, at = 4 if ipma[0] else 2, 1 + (ipma[3] & 1), 8
    while at < len(ipma):
        first = at + id_bytes + 1
        stop = first + ipma[first - 1] * index_bytes
        if int.from_bytes(ipma[at : first - 1]) == item:
            essential = 1 << 8 * index_bytes - 1
            numbers = (int.from_bytes(ipma[i : i + index_bytes]) % essential for i in range(first, stop, index_bytes))
            return [number - 1 for number in numbers if number]
        at = stop
    return []
