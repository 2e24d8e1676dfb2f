import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from lfopt.lumigraph.lru_cache import LruCache
from lfopt.threads import thread_map, thread_stream


def test_the_least_recently_used_value_goes_first_and_one_request_may_exceed_the_capacity():
    cache, made = LruCache(2), []

    def make(keys):
        made.append(keys)
        return [key.upper() for key in keys]

    for keys in ("ab", "a", "c", "a", "b"):
        assert cache.get([keys], make) == [list(keys.upper())]
    assert cache.get(["xyz", "zx"], make) == [["X", "Y", "Z"], ["Z", "X"]]
    assert pickle.loads(pickle.dumps(cache)).get(["xyz"], make) == [["X", "Y", "Z"]]
    assert made == [["a", "b"], ["c"], ["b"], ["x", "y", "z"]]


@pytest.mark.parametrize("fails", [False, True])
def test_a_thread_waits_for_what_another_is_making_and_takes_over_if_that_fails(fails):
    cache, begun, may_end, made = LruCache(4), threading.Event(), threading.Event(), []

    def slowly(keys):
        begun.set()
        assert may_end.wait(60)
        if fails:
            raise OSError
        return ["first"]

    def quickly(keys):
        made.append(keys)
        may_end.set()
        return ["second"] * len(keys)

    with ThreadPoolExecutor(1) as pool:
        pool.submit(cache.get, ["a"], slowly)
        assert begun.wait(60)
        assert cache.get(["ab"], quickly) == [["second" if fails else "first", "second"]]
    assert made == [["b"], *[["a"]] * fails]


def test_the_pool_does_not_wait_for_a_thread_that_needs_the_pool(monkeypatch):
    monkeypatch.setenv("LFOPT_THREADS", "2")
    cache, begun, pool_is_full = LruCache(4), threading.Event(), threading.Barrier(3, timeout=60)

    def in_the_pool(keys):
        begun.set()
        pool_is_full.wait()
        return [value + "!" for value in thread_stream(str.upper, keys)]

    def ask(_):
        pool_is_full.wait()
        return cache.get(["ab"], lambda keys: [key.upper() + "!" for key in keys])

    with ThreadPoolExecutor(2) as callers:
        first = callers.submit(cache.get, ["ab"], in_the_pool)
        assert begun.wait(60)
        assert callers.submit(thread_map, ask, range(2)).result(60) == [[["A!", "B!"]]] * 2
        assert first.result(60) == [["A!", "B!"]]
