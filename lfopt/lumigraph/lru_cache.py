"""What renderers keep of their sources."""

import threading
from collections.abc import Callable, Iterable, Sequence
from typing import Generic, TypeVar

from lfopt.threads import on_worker

Key = TypeVar("Key")
Value = TypeVar("Value")

_changed = threading.Condition()  # one for all caches, so that they can be pickled; it is held only for moments


class LruCache(Generic[Key, Value]):
    """A least-recently-used cache that makes all the missing values of some requests in one call.

    Threads may share it. One that needs a value which another is making waits for it. But the pool's
    threads wait only for each other, since any other maker may itself be waiting for the pool.
    """

    def __init__(self, capacity: int) -> None:
        self._capacity, self._values, self._under_way = capacity, dict[Key, Value](), set[Key]()
        self._under_way_in_pool = set[Key]()

    def get(self, requests: Sequence[Sequence[Key]], make: Callable[[list[Key]], Iterable[Value]]) -> list[list[Value]]:
        wanted, found = list(dict.fromkeys(key for keys in requests for key in keys)), dict[Key, Value]()
        while missing := self._claim(wanted, found):
            try:
                found.update(zip(missing, make(missing), strict=True))
            finally:
                self._release(missing, found)
        return [[found[key] for key in keys] for keys in requests]

    def _claim(self, wanted: list[Key], found: dict[Key, Value]) -> list[Key]:
        """Adds what is there to `found`, and returns keys for the caller to make; none once all are found."""
        awaited = self._under_way_in_pool if on_worker() else self._under_way
        with _changed:
            while True:
                found.update({key: self._values.pop(key) for key in wanted if key in self._values})
                self._values.update({key: found[key] for key in wanted if key in found})
                missing = [key for key in wanted if key not in found and key not in awaited]
                if missing or len(found) == len(wanted):
                    for stale in list(self._values)[: -max(self._capacity, len(wanted))]:
                        del self._values[stale]
                    self._under_way.update(missing)
                    awaited.update(missing)
                    return missing
                _changed.wait()

    def _release(self, claimed: list[Key], found: dict[Key, Value]) -> None:
        with _changed:
            self._values.update({key: found[key] for key in claimed if key in found})
            self._under_way.difference_update(claimed)
            self._under_way_in_pool.difference_update(claimed)
            _changed.notify_all()
