"""Structure from motion: from pictures to the files of a sparse model.

COLMAP runs in a process of its own. It aborts on some input, and on macOS its OpenMP runtime clashes with torch's.
"""

import json
import os
import platform
import queue
import sys
import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import IO, Any

from lfopt.children import POLL_SECONDS, cause_of_death, give_order, start_child
from lfopt.errors import InputError, LfoptError
from lfopt.interrupts import check_interrupt
from lfopt.progress import Announce
from lfopt.scene.notes import Note

FEWEST_PICTURES = 3  # COLMAP discards points that only two pictures see
NEARLY_ALL = 0.9  # of the pictures; a model with fewer has fallen apart
_STAYS_IN_PLACE = (
    " A part of the picture stays in place, such as a caption or a turntable's backdrop. The poses ignore it; give "
    "masks, so that the surface does too."
)
_PIPELINE = "lfopt.formats.colmap.pipeline"
_OLDEST_MACOS = 14  # for which pycolmap has wheels
_OWN_MODEL = "run COLMAP yourself, and put its model in sparse/0 beside the pictures"


@dataclass(frozen=True)
class ColmapInput:
    """Files that COLMAP reads.

    Attributes:
        source: What the user gave, for messages.
        names: Those of the files in `folder`, in plain letters, which sort in the order of the capture.
        side: The longest side of any.
        one_lens: Whether all share one camera model, unless they show a zoom. Else sizes and EXIF data group them.
        are_frames: Whether they come from a video.
        bridges: The names of those that only serve to join the others, and are left out of the model.
        masks: A folder with NAME.png for each, which is black where no features are wanted.
        are_cutouts: Whether those leave only an object, which has few features.
        as_released: Neither look for a zoom nor close loops, so that an old run gets the world frame that it had.
    """

    source: Path
    folder: Path
    names: Sequence[str]
    side: int
    one_lens: bool
    are_frames: bool = False
    bridges: Sequence[str] = ()
    masks: Path | None = None
    are_cutouts: bool = False
    as_released: bool = False

    @property
    def kind(self) -> str:
        return "frames" if self.are_frames else "photographs"


@dataclass(frozen=True)
class Recovered:
    """What COLMAP found.

    Attributes:
        parts: How many pictures each of its models has, the largest first.
        zoom: The longest focal length over the shortest, if a lens that seemed to be one zooms.
        has_fixed: Whether features that stay in place had to be left out.
    """

    parts: list[int]
    zoom: float | None = None
    has_fixed: bool = False

    def remarks(self, count: int) -> str:
        """What to add to the message on how many of `count` pictures were placed."""
        said = f" The lens zooms {self.zoom:.2f} times, so they have several focal lengths." if self.zoom else ""
        if self.has_fixed:
            said += _STAYS_IN_PLACE
        if self.parts[0] >= NEARLY_ALL * count:
            return said
        if others := ", ".join(map(str, self.parts[1:6])):
            said += f" Other parts, of {others}, could not be joined to it."
        return f"{said} Blur, plain surfaces and quick turns break a capture apart."


def placing_message(text: str, placed: int, count: int) -> str:
    """`text`, on how many of `count` pictures were `placed` and with the remarks on that, as a note if all is well."""
    return Note(text) if placed >= NEARLY_ALL * count and _STAYS_IN_PLACE not in text else text


def check_colmap(source: Path, extra: str) -> None:
    """Raises unless pycolmap is installed, and says whether it can be."""
    if find_spec("pycolmap") is not None:
        return
    needs = f"{source}: there are no poses, and recovering them needs pycolmap"
    if system := _system_without_wheels():
        raise InputError(
            f"{needs}, which has no wheels for {system}. Build it from COLMAP's source, or {_OWN_MODEL}. "
            "A video's frames come from: ffmpeg -i VIDEO -r 3 images/%04d.jpg"
        )
    raise InputError(f"{needs}. Install the {extra} extra: pip install 'lfopt[{extra}]'. Or {_OWN_MODEL}.")


def _system_without_wheels() -> str | None:
    """The name of this system, if the markers of the `sfm` extra leave pycolmap out on it."""
    machine = platform.machine()
    if sys.platform != "darwin":
        has_wheels = (sys.platform, machine) in (("linux", "x86_64"), ("win32", "AMD64"))
        return None if has_wheels else f"{platform.system()} on {machine}"
    if machine != "arm64":
        return "Intel Macs, or for Python under Rosetta"
    version = platform.mac_ver()[0].partition(".")[0]
    return f"macOS before {_OLDEST_MACOS}" if version.isdecimal() and int(version) < _OLDEST_MACOS else None


def recover_model(pictures: ColmapInput, target: Path, announce: Announce) -> Recovered:
    """Writes the largest model into `target`."""
    with (
        tempfile.TemporaryDirectory(dir=target, ignore_cleanup_errors=True) as scratch,
        tempfile.TemporaryFile(buffering=0) as output,
    ):
        try:
            child = start_child(_PIPELINE, output, os.environ)
        except OSError as error:
            raise LfoptError(f"{pictures.source}: no process could be started for COLMAP ({error}).") from error
        assert child.stdin is not None and child.stdout is not None
        try:
            give_order(child, {"pictures": asdict(pictures), "target": target, "scratch": scratch})
            for message in _messages(child.stdout):
                if "refusal" in message:
                    raise InputError(message["refusal"])
                if "recovered" in message:
                    return Recovered(**message["recovered"])
                announce(*message["progress"])
            cause = cause_of_death("COLMAP", child.wait(), output, "set LFOPT_THREADS=1, or take fewer pictures")
            raise LfoptError(f"{pictures.source}: no poses were recovered. {cause} Try again, or {_OWN_MODEL}.")
        finally:
            child.kill()
            child.wait()
            with suppress(OSError):
                child.stdin.close()


def _messages(pipe: IO[bytes]) -> Iterator[dict[str, Any]]:
    """Until the child has ended. A thread waits for them, since Ctrl-C does not break into a read on every system."""
    lines: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def listen() -> None:
        with pipe:
            for line in pipe:
                lines.put(line)
        lines.put(b"")

    threading.Thread(target=listen, daemon=True).start()
    while True:
        check_interrupt()
        with suppress(queue.Empty):
            line = lines.get(timeout=POLL_SECONDS)
            if not line.endswith(b"\n"):
                return
            if line.startswith(b"{"):  # Python's start-up files may print too
                yield json.loads(line)
