"""Finds the pictures of Metashape's cameras. An export keeps only their labels, and the groups that they lie in."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from xml.etree.ElementTree import Element

from lfopt.formats.folders import (
    folded,
    image_files,
    image_folders,
    is_named_as_no_photo,
    listed_stems,
    locate_images,
    path_parts,
    subfolders,
)
from lfopt.formats.masks import is_mask_folder
from lfopt.formats.text import some_of

DEEPEST = 4  # levels of folders that are searched, as in flight/card/DCIM/100MEDIA


def locate_cameras(
    root: Path, images: str | None, chunk: Element, cameras: Sequence[Element]
) -> tuple[list[Path | None], tuple[str, ...]]:
    """The picture of each of a chunk's `cameras`, or None, and a warning if only the order could tell."""
    labels, homes = [camera.get("label", "") for camera in cameras], image_folders(root, images)
    others = [] if images else [root, *(each for each in subfolders(root) if not is_mask_folder(each))]
    plain = locate_images(labels, homes + others)
    groups = _groups(chunk)
    names = {folded(group.get("label", "")) for around in groups.values() for group in around}
    if not names and None not in plain and len(set(plain)) == len(plain):
        return plain, ()
    # An export may also lie in a folder of its own, beside those of the pictures.
    beside = [each for each in subfolders(root.parent) if folded(each.name) in names or each.name == "images"]
    for searched in [*([home] for home in homes), *([] if images else [[root], beside])]:
        pictures = [path for home in searched for path in _pictures_below(home, DEEPEST)]
        choices = _choices(pictures, groups)
        if any(choices[camera] for camera in cameras):
            paths, warnings = _assigned(choices)
            return [paths[camera] for camera in cameras], warnings
    return plain, ()


def _groups(chunk: Element) -> dict[Element, tuple[Element, ...]]:
    """Every camera, aligned or not, in the file's order, with the groups round it."""

    def walk(holder: Element, around: tuple[Element, ...]) -> Iterator[tuple[Element, tuple[Element, ...]]]:
        for each in holder:
            if each.tag == "camera":
                yield each, around
            yield from walk(each, (*around, each) if each.tag == "group" else around)

    return dict(item for holder in chunk.iterfind("cameras") for item in walk(holder, ()))


def _pictures_below(folder: Path, levels: int) -> Iterator[Path]:
    yield from image_files(folder)
    for inner in subfolders(folder) if levels else ():
        if not is_mask_folder(inner) and not is_named_as_no_photo(inner):
            yield from _pictures_below(inner, levels - 1)


def _choices(pictures: list[Path], groups: dict[Element, tuple[Element, ...]]) -> dict[Element, tuple[Path, ...]]:
    """The files that each camera may mean: in a folder named as its group, or else in one with most of its group."""
    by_stem: dict[str, dict[Path, Path]] = defaultdict(dict)
    for path in pictures:
        by_stem[folded(path.stem)].setdefault(path.parent, path)
    parts = {camera: path_parts(camera.get("label", "")) or ("",) for camera in groups}
    named = {
        camera: next((by_stem[stem] for stem in map(folded, listed_stems(name)) if stem in by_stem), {})
        for camera, (*_, name) in parts.items()
    }
    members = Counter((groups[camera], folder) for camera in groups for folder in named[camera])
    sizes = Counter(path.parent for path in pictures)
    ranks: dict[Element, dict[Path, tuple[int, ...]]] = {}
    claims: dict[Path, int] = defaultdict(int)  # a picture in its group's folder is no other camera's
    for camera, around in groups.items():
        hints = {folded(name) for name in (*parts[camera][:-1], *(group.get("label", "") for group in around))}
        ranks[camera] = {}
        for folder, path in named[camera].items():
            shared = len(hints.intersection(map(folded, folder.parts)))
            ranks[camera][path] = (shared, members[around, folder], -sizes[folder]) if around else (shared,)
            claims[path] = max(claims[path], shared)

    def best(ranked: dict[Path, tuple[int, ...]]) -> tuple[Path, ...]:
        highest = max(ranked.values(), default=None)
        return tuple(path for path, rank in ranked.items() if rank == highest and rank[0] == claims[path])

    return {camera: best(ranked) for camera, ranked in ranks.items()}


def _assigned(choices: dict[Element, tuple[Path, ...]]) -> tuple[dict[Element, Path | None], tuple[str, ...]]:
    """Cameras that share their choices take them in order, as Metashape lists the folders that are added to it."""
    rivals, taken = Counter(choices.values()), Counter[tuple[Path, ...]]()
    paths, by_order = {}, []
    for camera, files in choices.items():
        paths[camera] = files[min(taken[files], len(files) - 1)] if files else None
        taken[files] += 1
        if len(files) > 1 and rivals[files] > 1:
            by_order.append(camera.get("label", ""))
    warning = (
        f"Several cameras and pictures share the names {some_of(list(dict.fromkeys(by_order)))}, so they were paired "
        "in the order of the folders. To be sure, name each camera group as its folder."
    )
    return paths, (warning,) if by_order else ()
