"""How a video codes its colours: what its tags say, and where they are silent, what players assume."""

import re
from dataclasses import dataclass

from lfopt.formats.colour_spaces import ColourSpace
from lfopt.formats.colour_tags import coded_space
from lfopt.formats.hdr import TRANSFERS

_HD_LONG_SIDE, _SD_SHORT_SIDE = 1280, 576  # pixels, from and beyond which a video is of high definition
# From ffmpeg's names to the codes of ITU-T H.273. The rest are television's, which phones write with little care and
# players show as sRGB.
_PRIMARIES = {"bt709": 1, "bt2020": 9, "smpte431": 11, "smpte432": 12}
_TRANSFERS = {"linear": 8, "log100": 9, "log316": 10, "smpte2084": 16, "smpte428": 17, "arib-std-b67": 18}
_UNTAGGED = ("unknown", "reserved")


@dataclass(frozen=True)
class Coding:
    """By ffmpeg's names: the `matrix` from Y′CbCr to R′G′B′, the `primaries` and the `transfer` curve."""

    matrix: str
    primaries: str
    transfer: str

    @classmethod
    def of(cls, stream: str, width: int, height: int) -> "Coding":
        """From ffmpeg's line on a stream, such as `yuv420p(tv, bt709/unknown/log100, progressive)`."""
        notes = re.search(r", \w+\(([^)]*)\)", stream)
        # One name stands for all three.
        tags = re.search(r"([\w-]+)/([\w-]+)/([\w-]+)|\b(bt\d\w+|smpte\w+)", notes[1] if notes else "")
        matrix, primaries, transfer = (tags[4] or tags[place] if tags else "unknown" for place in (1, 2, 3))
        is_hdr = transfer in TRANSFERS
        if primaries in _UNTAGGED and is_hdr:
            primaries = "bt2020"
        if matrix in _UNTAGGED and not re.search(r", \w?(rgb|bgr|gbr|pal)", stream):
            is_hd = max(width, height) >= _HD_LONG_SIDE or min(width, height) > _SD_SHORT_SIDE
            matrix = "bt2020nc" if primaries == "bt2020" else "bt709" if is_hd else "smpte170m"
        return cls(matrix, primaries, transfer)

    @property
    def hdr(self) -> str | None:
        """`HLG` or `PQ`, or None for the standard range."""
        return TRANSFERS.get(self.transfer)

    @property
    def space(self) -> ColourSpace | None:
        """What the R′G′B′ values mean, or None for sRGB."""
        return coded_space(_PRIMARIES.get(self.primaries, 1), _TRANSFERS.get(self.transfer, 1), True)

    @property
    def filter(self) -> str:
        """Has ffmpeg apply the matrix and nothing else. Its scaler refuses curves that it does not know."""
        matrix = f":colorspace={self.matrix}" if self.matrix in ("bt709", "bt2020nc", "smpte170m") else ""
        return f"setparams=color_primaries=unknown:color_trc=unknown{matrix}"
