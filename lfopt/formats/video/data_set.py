"""A video's chosen frames and their poses, kept as a COLMAP project that any tool opens."""

import hashlib
import json
import logging
import shutil
from contextlib import closing
from dataclasses import asdict, dataclass, replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path

from lfopt.errors import InputError
from lfopt.formats.cache import cache_entry, fill_entry
from lfopt.formats.colmap.copies import inner_part, write_mask
from lfopt.formats.colmap.reading import model_suffix, read_model
from lfopt.formats.colmap.recovery import (
    FEWEST_PICTURES,
    ColmapInput,
    Recovered,
    check_colmap,
    placing_message,
    recover_model,
)
from lfopt.formats.folders import check_exists
from lfopt.formats.images import jpeg_bytes
from lfopt.formats.overlays import find_overlays_in_files
from lfopt.formats.photo import PhotoReader
from lfopt.formats.video.decoding import Video, colour_frames, probe
from lfopt.formats.video.selection import select_frames
from lfopt.progress import Announce, stage_logger
from lfopt.scene import LightField

log = logging.getLogger(__name__)

VIDEO_SUFFIXES = (".mp4", ".mov", ".m4v", ".mkv", ".webm", ".avi")
IMAGES, MODEL, RECORD = "images", "sparse/0", "video.json"
_EDITION = "-2"  # ends the names in the cache; a run keeps its own copy, so better frames and poses may replace these
_SAMPLES, _SAMPLE_BYTES = 256, 1 << 18  # the pieces of a file that are hashed; 64 MB, however long it is


@dataclass(frozen=True)
class VideoRecord:
    """What video.json says. It is written last.

    Attributes:
        video: The file's name.
        frames: How many it has, of which the `chosen` were tried and the `placed` have poses. They count from 0.
        parts: How many frames each of COLMAP's models had, the largest first.
        zoom: The longest focal length over the shortest, if the lens zooms.
        has_fixed: Whether features that stay in place had to be left out.
    """

    video: str
    fingerprint: str
    codec: str
    turn: int
    hdr: str | None
    frames: int
    chosen: list[int]
    placed: list[int]
    parts: list[int]
    zoom: float | None = None
    has_fixed: bool = False


def is_video(path: Path) -> bool:
    return path.suffix.lower() in VIDEO_SUFFIXES and not path.is_dir()


def video_data_set(path: Path, announce: Announce | None = None, copy: Path | None = None) -> Path:
    """The folder of the video's data set: `copy` if it is that, or else one in the cache, which is made if need be."""
    check_exists(path)
    key = _fingerprint(path)
    entry, is_whole = cache_entry("videos", key + _EDITION), partial(_is_data_set_of, key)
    if found := next(filter(is_whole, [copy, entry] if copy else [entry]), None):
        return found
    if find_spec("imageio_ffmpeg") is None:
        raise InputError(f"{path}: a video needs imageio-ffmpeg. Install the phone extra: pip install 'lfopt[phone]'.")
    check_colmap(path, "phone")
    fill_entry(entry, is_whole, partial(_make, probe(path), key, announce or stage_logger(log)))
    return entry


def read_record(folder: Path) -> VideoRecord | None:
    """The record in a video's data set. None for any other folder."""
    try:
        record = VideoRecord(**json.loads((folder / RECORD).read_bytes()))
        numbers = [record.frames, record.parts[0], *record.chosen, *record.placed, *record.parts]
    except (OSError, ValueError, TypeError, LookupError, RecursionError):
        return None
    is_whole = all(isinstance(number, int) for number in numbers) and isinstance(record.zoom, float | None)
    return record if is_whole else None


def with_video_note(field: LightField, folder: Path) -> LightField:
    """The field that was read from `folder`, marked as a video's if that is one's data set."""
    record = read_record(folder)
    if record is None:
        return field
    remarks = Recovered(record.parts, record.zoom, record.has_fixed).remarks(len(record.chosen))
    note = (
        f"Chose {len(record.chosen)} of the video's {record.frames:,} frames, and COLMAP placed "
        f"{len(record.placed)} of them.{remarks}"
    )
    return replace(
        field, format="video", warnings=(placing_message(note, len(record.placed), len(record.chosen)), *field.warnings)
    )


def data_set_of(field: LightField) -> Path | None:
    """The folder from which a video's field reads its frames."""
    reader = field.views[0].read if field.format == "video" else None
    return reader.photo.path.parents[1] if isinstance(reader, PhotoReader) else None


def data_set_files(folder: Path) -> list[Path]:
    """The files of a video's data set, the record last."""
    return [*sorted((folder / IMAGES).iterdir()), *sorted((folder / MODEL).iterdir()), folder / RECORD]


def _frame_name(number: int) -> str:
    return f"frame_{number:06}.jpg"


def _is_data_set_of(key: str, folder: Path) -> bool:
    record = read_record(folder)
    if record is None or record.fingerprint != key or model_suffix(folder / MODEL) is None:
        return False
    return all((folder / IMAGES / _frame_name(number)).is_file() for number in record.placed)


def _fingerprint(path: Path) -> str:
    """Of the contents, so that a video may be moved or renamed. One of over 64 MB is sampled evenly."""
    try:
        length = path.stat().st_size
        digest, stride = hashlib.sha256(b"%d" % length), max(_SAMPLE_BYTES, length // _SAMPLES)
        with path.open("rb") as file:
            for start in [*range(0, length, stride), max(0, length - _SAMPLE_BYTES)]:
                file.seek(start)
                digest.update(file.read(_SAMPLE_BYTES))
    except OSError as error:
        raise InputError(f"{path}: it cannot be read ({error.strerror}). Check its access rights.") from None
    return digest.hexdigest()[:24]


def _make(video: Video, key: str, announce: Announce, folder: Path) -> None:
    log.info(
        "Finding the poses of the frames of %s. This may take minutes, once.",
        video.path.name,
        extra={"explains_pause": True},
    )
    chosen, bridges = select_frames(video, announce)
    if len(chosen) < FEWEST_PICTURES:
        cause = "the camera hardly moves" if chosen else "its frames are blank"
        cause = f"it has only {video.frames}" if video.frames < FEWEST_PICTURES else cause
        raise InputError(
            f"{video.path}: poses need {FEWEST_PICTURES} frames that show different views, but {cause}. "
            "Film while walking sideways, or round the subject."
        )
    paths = {number: folder / IMAGES / _frame_name(number) for number in sorted(chosen + bridges)}
    size = _save_frames(video, paths, announce)
    (folder / MODEL).mkdir(parents=True)
    overlays, masks = find_overlays_in_files(list(paths.values())), folder / "masks"
    for path, overlay in overlays.items():  # all frames have one size, so this is all or none
        write_mask(masks, path, inner_part(overlay.mask(*size)))
    names, spare = [path.name for path in paths.values()], [paths[number].name for number in bridges]
    pictures = ColmapInput(video.path, folder / IMAGES, names, max(size), one_lens=True, are_frames=True, bridges=spare)
    found = recover_model(replace(pictures, masks=masks if overlays else None), folder / MODEL, announce)
    shutil.rmtree(masks, ignore_errors=True)
    posed = {image.name for image in read_model(folder / MODEL).images.values()}
    placed = [number for number in chosen if paths[number].name in posed]
    for number in paths.keys() - placed:
        paths[number].unlink()
    facts = video.path.name, key, video.codec, video.turn, video.coding.hdr, video.frames
    record = VideoRecord(*facts, chosen, placed, found.parts, found.zoom, found.has_fixed)
    (folder / RECORD).write_text(json.dumps(asdict(record)) + "\n", encoding="ascii")


def _save_frames(video: Video, paths: dict[int, Path], announce: Announce) -> tuple[int, int]:
    """Writes the frames of these numbers at their full size, and returns its width and height."""
    next(iter(paths.values())).parent.mkdir()
    announce("Saving frames", 0, len(paths))
    sizes = []
    with closing(colour_frames(video, list(paths))) as frames:
        for frame, path in zip(frames, paths.values(), strict=False):
            path.write_bytes(jpeg_bytes(frame))
            sizes.append((frame.shape[1], frame.shape[0]))
            announce("Saving frames", len(sizes), len(paths))
    if len(sizes) < len(paths):
        raise InputError(f"{video.path}: it changed while it was read. Wait until it is copied, and start again.")
    return sizes[0]
