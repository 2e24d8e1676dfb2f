import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from lfopt.lumigraph.lru_cache import LruCache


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
