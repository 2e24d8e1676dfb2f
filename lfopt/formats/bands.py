"""Tells a survey camera's single bands and thermal pictures from its photographs.

A surface that is dark in one band is bright in another, so they can be neither matched nor blended.
"""

import re
from collections.abc import Sequence
from pathlib import Path

from lfopt.formats.decoders import opened
from lfopt.formats.exr import is_exr
from lfopt.formats.text import some_of

# The last word of a file's name, as DJI's and Parrot's cameras write it. R and G alone may mean anything.
_HEAT = frozenset({"lwir", "thermal", "thrm"})  # often in false colours
_INVISIBLE = _HEAT | {"nir", "re", "reg", "rededge", "swir"}
_GREEN = frozenset({"g", "gre", "green"})
_BANDS = _INVISIBLE | _GREEN | {"r", "red", "b", "blu", "blue", "pan", "panchro"}
_LAST_WORD = re.compile(r"(?<![a-z])[a-z]+$")
_DJI_THERMAL = re.compile(r"dji_[\d_]+_t", re.IGNORECASE)
_BAND_NAME = re.compile(rb"BandName(?:=\"|>)([^\"<]{1,40})")  # in XMP, as MicaSense's and DJI's cameras write it
_TIFF = (".tif", ".tiff")
_FEWEST_PHOTOGRAPHS = 2  # a single colour picture among bands is a preview


def other_bands(paths: Sequence[Path]) -> list[Path]:
    """Those to leave out: all bands if there are photographs too, and otherwise all but the green."""
    words = {path: word[0] if (word := _LAST_WORD.search(path.stem.lower())) else "" for path in paths}
    named = _BANDS if _INVISIBLE & set(words.values()) else frozenset()
    bands = {path: "thermal" for path in paths if words[path] in _HEAT or _DJI_THERMAL.fullmatch(path.stem)}
    tiffs = [path for path in paths if path.suffix.lower() in _TIFF]
    suspects = [path for path in paths if words[path] in named or path.suffix.lower() in _TIFF]
    greys = {path: tag for path in suspects if (tag := _grey_tag(path)) is not None}
    bands |= {path: words[path] if words[path] in named else tag for path, tag in greys.items()}
    # Bands that nothing names still show as grey TIFFs, one or more for each colour JPEG.
    others = [path for path in paths if path not in bands and path.suffix.lower() not in _TIFF]
    if not (_FEWEST_PHOTOGRAPHS <= len(others) <= len(tiffs) and _grey_tag(others[0]) is None):
        bands = {path: band for path, band in bands.items() if band}
    if len(paths) - len(bands) >= _FEWEST_PHOTOGRAPHS:
        return [path for path in paths if path in bands]
    kept = min(bands.values(), key=lambda band: (band not in _GREEN, band in _INVISIBLE, band), default=None)
    return [path for path in paths if bands.get(path, kept) != kept]


def _grey_tag(path: Path) -> str | None:
    """None for a colour picture. For a grey one the band that its XMP names, which may be empty."""
    if is_exr(path):
        return None
    with opened(path) as picture:
        if len(picture.getbands()) > 1 or picture.mode == "P":
            return None
        xmp = picture.info.get("xmp")
    name = _BAND_NAME.search(xmp) if isinstance(xmp, bytes) else None
    return name[1].decode(errors="replace").lower().replace(" ", "") if name else ""


def bands_warnings(bands: Sequence[Path]) -> tuple[str, ...]:
    if not bands:
        return ()
    return (
        f"Left out {len(bands)} pictures of single bands or of heat, which cannot be blended with the rest: "
        f"{some_of([path.name for path in bands])}. To use one band, give it a folder of its own.",
    )
