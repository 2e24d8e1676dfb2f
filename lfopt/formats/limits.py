"""Sizes beyond which input is refused before anything is allocated for it."""

import os
from contextlib import suppress
from pathlib import Path

from lfopt.errors import InputError

MAX_PIXELS = 300_000_000  # phones take 200 million, and cameras that shift their sensor 240
MAX_FRAME_PIXELS = 50_000_000  # of a video; 8K has 35 million
MAX_FRAMES = 250_000  # over an hour at 60 a second
MAX_VIEWS = 20_000  # this and the counts below are far more than a run can use, and suggest a damaged file
MAX_VERTICES = 20_000_000  # 480 MB as doubles
MAX_FACES = 2 * MAX_VERTICES  # as in a closed mesh
MAX_CORNERS = 10_000  # of one polygon; the time to cut it into triangles can grow with the square
MAX_PARTS = 100_000  # nodes in a GLB's scene, and placed meshes
MAX_POINTS = 50_000_000  # 1.2 GB as doubles
MAX_FILE_BYTES = 4 << 30  # of a file that is read whole into memory
MAX_ARCHIVED_FILES = 1_000_000  # in a zip file; four for each of MAX_FRAMES
MAX_EXPANSION = 100  # of a zip file's size as it is unpacked; pictures hardly shrink, and text to a tenth
ALWAYS_UNPACKED = 64 << 20  # bytes; so few do no harm, however well they were compressed
MAX_XML_BYTES = 256 << 20  # 20,000 cameras with their covariances take 40 MB
MAX_XML_ELEMENTS = 2_000_000  # a hundred for each of MAX_VIEWS
MAX_JSON_BYTES = 256 << 20  # a transforms.json of 20,000 frames takes 20 MB
MAX_TOML_BYTES = 16 << 20  # settings that list a million fixed vertices take 8 MB
MAX_CFG_BYTES = 64 << 10  # a parameters.cfg has under 1,000, and configparser is slow on many faulty lines
MAX_NAME, MAX_PATH = 255, 4000  # characters of a file's name and of a whole path; file systems allow no more
MAX_NESTING = 100  # levels of XML, JSON, TOML or folders; far deeper than any export
LARGEST_NUMBER = 1e30  # in a file; room for any unit and any id, while products of several stay finite


def most_bytes_held() -> int:
    """The largest array that is read whole: a third of this computer's memory, since its views are then copied out."""
    with suppress(AttributeError, ValueError, OSError):  # Windows does not tell
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 3
    return MAX_FILE_BYTES


def check_limit(source: Path | str, count: int, limit: int, what: str) -> None:
    """Refuses a `source` that holds, or claims to hold, more than `limit` of `what`."""
    if count > limit:
        raise InputError(
            f"{source}: {count:,} {what} are more than the limit of {limit:,}. "
            "If the file is not damaged, use a smaller version of it."
        )
