"""Reads videos through the ffmpeg program, and refuses those that are damaged or claim too much.

ffmpeg runs as a process of its own, so neither its licence nor a crash of a decoder reaches lfopt.
"""

import math
import re
import subprocess
import tempfile
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from lfopt.errors import InputError, LfoptError
from lfopt.formats.colour_spaces import narrowed
from lfopt.formats.limits import MAX_FRAME_PIXELS, MAX_FRAMES, check_limit
from lfopt.formats.video.coding import Coding
from lfopt.threads import thread_count

_MOST_BYTES_AT_ONCE = 1 << 29  # that ffmpeg may allocate, whatever a header claims
_CONTAINERS = "mov,matroska,avi"  # no playlists, which would make ffmpeg open other files
_LOG_BYTES = 1 << 16  # read from each end of ffmpeg's log, which a damaged file can make very long
_CUT_OFF = re.compile(r"moov atom not found|partial file|ended prematurely|Packet corrupt|corrupt input packet")
_COMPLAINT = re.compile(r"\[(?:error|fatal)\] (.+)")
_SALVAGE = "Copy it again from the camera, or keep what can be read with: ffmpeg -i VIDEO mended.mp4"

Frames = Generator[np.ndarray, None, None]
"""Closing it stops ffmpeg."""


@dataclass(frozen=True)
class Video:
    """A file that is whole. `frames` counts what it stores, of which an edit may hide a few.

    Attributes:
        turn: The degrees to the left by which its rotation tag turns the frames.
    """

    path: Path
    frames: int
    codec: str
    turn: int
    coding: Coding


def probe(path: Path) -> Video:
    """Goes through the file without decoding it, which takes about as long as copying it."""
    frames = width = height = 0
    # The packets get new times, since those of a video that was trimmed at an open GOP run backwards at its start.
    with _ffmpeg(path, [], ["-c", "copy", "-bsf:v", "setts=ts=N", "-f", "framecrc"]) as (output, log):
        for line in output:
            if size := re.match(rb"#dimensions 0: (\d+)x(\d+)", line):
                _check_size(path, width := int(size[1]), height := int(size[2]))
            frames += not line.startswith(b"#")
            if frames > MAX_FRAMES:
                raise InputError(f"{path}: it has more than the limit of {MAX_FRAMES:,} frames. Cut out a part of it.")
        said = _text(log)
    stream = re.search(r"(?s)Output #0.*?Video: (\w+)(.*)", said)
    if not frames or stream is None:
        raise InputError(f"{path}: this video is damaged: it holds no frames. Copy it again from the camera.")
    rotation = re.search(r"rotation of (-?[\d.]+) degrees", stream[2])
    coding = Coding.of(stream[2].partition("\n")[0], width, height)
    return Video(path, frames, stream[1], round(float(rotation[1])) % 360 if rotation else 0, coding)


def grey_frames(video: Video, stride: int, side: int) -> Frames:
    """Every `stride`th frame as uint8 [height, width], not turned upright, and at most `side` pixels long."""
    shrink = f"min(1,{side}/max(iw,ih))"
    filters = f"select='not(mod(n,{stride}))',scale='max(2,iw*{shrink})':'max(2,ih*{shrink})':flags=area,format=gray"
    return _frames(video, ["-noautorotate"], filters, ["-c:v", "pgm"])


def colour_frames(video: Video, numbers: Sequence[int]) -> Frames:
    """The frames of these rising `numbers`, from 0, as sRGB uint8 [height, width, 3]: upright, with square pixels."""
    square = "scale='iw*max(sar,1)':'ih/min(sar,1)':flags=bicubic+accurate_rnd+full_chroma_int"
    space = video.coding.space
    filters = f"select='{_is_among(numbers)}',{square},format={'rgb48be' if space else 'rgb24'}"
    for frame in _frames(video, [], filters, ["-c:v", "ppm", "-frames:v", str(len(numbers))]):
        yield narrowed(space.converted(frame.astype(np.uint16))) if space else frame


def _is_among(numbers: Sequence[int]) -> str:
    """A binary search in ffmpeg's expressions, since it refuses a long sum."""
    if len(numbers) == 1:
        return f"eq(n,{numbers[0]})"
    half = len(numbers) // 2
    return f"if(lt(n,{numbers[half]}),{_is_among(numbers[:half])},{_is_among(numbers[half:])})"


def _frames(video: Video, reading: list[str], filters: str, writing: list[str]) -> Frames:
    # Frames are told by their count and given new times, so a variable rate neither doubles nor drops any.
    # A change of size on the way must not restart that count.
    reading = [*reading, "-reinit_filter", "0"]
    filters = f"{video.coding.filter},{filters},settb=1,setpts=N"
    writing = ["-vf", filters, "-fps_mode", "passthrough", "-enc_time_base", "1", *writing]
    with _ffmpeg(video.path, reading, [*writing, "-f", "image2pipe"]) as (output, _):
        while kind := output.readline().strip():
            width, height = map(int, output.readline().split())
            sample = np.dtype("u1" if int(output.readline()) == 255 else ">u2")
            shape = (height, width, 3) if kind == b"P6" else (height, width)
            length = math.prod(shape) * sample.itemsize
            if len(data := output.read(length)) == length:  # else ffmpeg has died, and its log will say why
                yield np.frombuffer(data, sample).reshape(shape)


@contextmanager
def _ffmpeg(path: Path, reading: list[str], writing: list[str]) -> Iterator[tuple[IO[bytes], IO[bytes]]]:
    """ffmpeg's output and log, as it works on the first video track. The block must read the output to its end."""
    from imageio_ffmpeg import get_ffmpeg_exe

    guards = ["-xerror", "-max_alloc", str(_MOST_BYTES_AT_ONCE), "-max_pixels", str(MAX_FRAME_PIXELS)]
    guards += ["-protocol_whitelist", "file", "-format_whitelist", _CONTAINERS]
    quiet = ["-nostdin", "-hide_banner", "-nostats", "-loglevel", "level+info"]
    threads = ["-threads", str(thread_count()), "-filter_threads", str(thread_count())]
    arguments = [*quiet, *guards, *threads, *reading, "-i", f"file:{path}", "-map", "0:V:0", *writing, "-"]
    with tempfile.TemporaryFile("a+b") as log:
        try:
            process = subprocess.Popen(
                [get_ffmpeg_exe(), *arguments], stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=log
            )
        except (OSError, RuntimeError) as error:
            raise LfoptError(f"ffmpeg cannot be started ({error}). Install imageio-ffmpeg again.") from error
        with process:
            assert process.stdout is not None
            try:
                yield process.stdout, log
            except BaseException:
                process.kill()
                raise
        _check_outcome(path, process.returncode, _text(log))


def _text(log: IO[bytes]) -> str:
    """The start of the log, which describes the file, and its end, which tells why ffmpeg stopped."""
    length = log.seek(0, 2)
    log.seek(0)
    head = log.read(_LOG_BYTES)
    log.seek(max(len(head), length - _LOG_BYTES))
    return (head + log.read()).decode(errors="replace")


def _check_size(path: Path, width: int, height: int) -> None:
    check_limit(path, width * height, MAX_FRAME_PIXELS, f"pixels in a frame ({width:,} × {height:,})")


def _check_outcome(path: Path, code: int, said: str) -> None:
    for width, height in re.findall(r"Picture size (\d+)x(\d+)", said):
        _check_size(path, int(width), int(height))
    if cut := _CUT_OFF.search(said):
        if cut[0].startswith("moov"):
            raise InputError(
                f"{path}: this is no video, or it is cut off: it lacks the index that a camera writes last. "
                "Copy it again from the camera."
            )
        raise InputError(f"{path}: this video is cut off before its end. {_SALVAGE}")
    if code == 0:
        return
    if code < 0:
        raise LfoptError(f"{path}: ffmpeg was stopped by signal {-code} while reading it. It may have lacked memory.")
    if "matches no streams" in said:
        raise InputError(f"{path}: this file has no video track. Pass a video, or a folder of photographs.")
    complaint = _COMPLAINT.search(said)
    cause = complaint[1].strip().rstrip(".") if complaint else "a frame cannot be decoded"
    if "Impossible to convert" in said or "Unsupported input" in said:
        raise InputError(
            f"{path}: ffmpeg cannot convert this video's colours, which may be coded as YCgCo or ICtCp. "
            "Export it again with the colours of BT.709."
        )
    if "Input #0" not in said:
        raise InputError(f"{path}: this is no video, or it is damaged ({cause}). Copy it again from the camera.")
    raise InputError(f"{path}: this video is damaged ({cause}). {_SALVAGE}")
