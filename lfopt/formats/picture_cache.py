"""Keeps photographs at their working size, since a run reads each about ten times and decoding them is slow."""

import threading
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path

import numpy as np

MOST_BYTES = 256 << 20  # about a hundred views

Stamps = list[tuple[int, int]] | None
"""When each of some files was written, and its size; `None` if any is gone."""


class PictureCache:
    """Shared by one data set's views, and gone with them. Nothing is evicted, as a run reads them in a cycle."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, tuple[np.ndarray, Stamps]] = {}
        self._room, self._lock = MOST_BYTES, threading.Lock()

    def __reduce__(self) -> tuple[type, tuple]:
        return PictureCache, ()

    def get(self, key: Hashable, decode: Callable[[], np.ndarray], files: Sequence[Path] = ()) -> np.ndarray:
        """A copy of the picture, which is decoded unless it was kept and its `files` have not been written since."""
        stamps = _stamps(files)
        picture, earlier = self._kept.get(key, (None, None))
        if picture is None or stamps not in (None, earlier):
            self.forget(key)
            picture = decode()
            with self._lock:
                if key not in self._kept and picture.nbytes <= self._room:
                    self._kept[key], self._room = (picture, stamps), self._room - picture.nbytes
        return picture.copy()

    def forget(self, key: Hashable) -> None:
        with self._lock:
            if key in self._kept:
                self._room += self._kept.pop(key)[0].nbytes


def _stamps(files: Sequence[Path]) -> Stamps:
    try:
        return [(status.st_mtime_ns, status.st_size) for status in map(Path.stat, files)]
    except OSError:
        return None
