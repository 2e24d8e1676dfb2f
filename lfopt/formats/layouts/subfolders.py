"""Photographs of one capture that lie in several folders, as on a camera's card."""

import re
from collections.abc import Callable, Iterator
from pathlib import Path

from lfopt.formats.colmap.recovery import FEWEST_PICTURES
from lfopt.formats.folders import image_folders, is_named_as_no_photo, photos_of, subfolders
from lfopt.formats.masks import is_mask_folder

DEEPEST = 3  # levels below the folder that is given, as in card/DCIM/100MEDIA
# A camera's own folders. The DCF standard allows any five characters, which would take in names such as 100_pots.
_OF_A_CARD = re.compile(r"(?i:DCIM)|[1-9]\d\d[A-Z_][A-Z\d_]{4}|DJI_\d+(_\d+)?")
_PREVIEWS = re.compile(r"thumb(nail)?s?|thmbnl|previews?|misc|@eaDir", re.IGNORECASE)
_MARK_OF_A_RUN = "settings.toml"


def is_one_capture(root: Path) -> bool:
    """Whether the names of its subfolders say that they belong together. Any others may each be a scene."""
    inner = [folder for folder in subfolders(root) if not _is_passed_over(folder)]
    is_card = any(folder.name.upper() == "DCIM" for folder in inner)
    return is_card or bool(image_folders(root, None)) or (bool(inner) and all(map(_is_of_a_card, inner)))


def photos_below(root: Path, images: str | None, stands_alone: Callable[[Path], bool]) -> list[Path]:
    """The photographs in the subfolders, folder by folder. None if they are too few, or if a folder `stands_alone`."""
    homes = image_folders(root, images) or [each for each in subfolders(root) if each.name.upper() == "DCIM"] or [root]
    found: list[Path] = []
    for folder, photos in _walk(homes[0], DEEPEST, {homes[0].resolve()}):
        if stands_alone(folder):
            return []
        found += photos
    return found if len(found) >= FEWEST_PICTURES else []


def _walk(home: Path, levels: int, visited: set[Path]) -> Iterator[tuple[Path, list[Path]]]:
    for folder in subfolders(home) if levels else ():
        if not _is_passed_over(folder) and folder.resolve() not in visited:
            visited.add(folder.resolve())
            yield folder, (photos := photos_of(folder, None))
            if not photos:
                yield from _walk(folder, levels - 1, visited)


def _is_of_a_card(folder: Path) -> bool:
    return bool(_OF_A_CARD.fullmatch(folder.name))


def _is_passed_over(folder: Path) -> bool:
    is_named = is_mask_folder(folder) or is_named_as_no_photo(folder) or _PREVIEWS.fullmatch(folder.name)
    return bool(is_named) or (folder / _MARK_OF_A_RUN).is_file()
