"""Keeps large photographs at their working size, since a run reads each about five times and decoding them is slow."""

import threading
from collections.abc import Callable, Hashable

import numpy as np

MOST_BYTES = 256 << 20  # about a hundred views


class PictureCache:
    """Shared by one data set's views, and gone with them. Nothing is evicted, as a run reads them in a cycle."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, np.ndarray] = {}
        self._room, self._lock = MOST_BYTES, threading.Lock()

    def __reduce__(self) -> tuple[type, tuple]:
        return PictureCache, ()

    def get(self, key: Hashable, decode: Callable[[], np.ndarray]) -> np.ndarray:
        """A copy of the picture, which is decoded unless it was kept."""
        picture = self._kept.get(key)
        if picture is None:
            picture = decode()
            with self._lock:
                if key not in self._kept and picture.nbytes <= self._room:
                    self._kept[key], self._room = picture, self._room - picture.nbytes
        return picture.copy()
