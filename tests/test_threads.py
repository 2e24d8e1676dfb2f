import math
import threading

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import lfopt
from lfopt import threads

V1 = "4:memory:/job\n3:cpu,cpuacct:/job\n0::/"


@pytest.mark.parametrize(
    ("groups", "files", "cores"),
    [
        ("0::/", {"cpu.max": "150000 100000\n"}, 1.5),
        ("0::/", {"cpu.max": "max 100000\n"}, math.inf),
        ("0::/a/b", {"a/cpu.max": "200000 100000", "a/b/cpu.max": "max 100000"}, 2),
        ("0::/a/b", {"a/cpu.max": "400000 100000", "a/b/cpu.max": "150000 50000"}, 3),
        ("0::/only/on/the/host", {"cpu.max": "50000 100000"}, 0.5),
        (V1, {"cpu/job/cpu.cfs_quota_us": "300000\n", "cpu/job/cpu.cfs_period_us": "100000\n"}, 3),
        (V1, {"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, math.inf),
        ("nonsense", {}, math.inf),
    ],
)
def test_the_quota_of_control_groups(tmp_path, groups, files, cores):
    for name, text in {"proc/self/cgroup": groups, **{f"sys/fs/cgroup/{k}": v for k, v in files.items()}}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert threads.cpu_quota(tmp_path) == cores


@pytest.mark.parametrize(("quota", "count"), [(0.5, 1), (2.5, 3), (math.inf, 64)])
def test_threads_follow_the_quota(monkeypatch, quota, count):
    monkeypatch.delenv(threads.THREADS_VARIABLE, raising=False)
    monkeypatch.setattr(threads.os, "sched_getaffinity", lambda process: range(64), raising=False)
    monkeypatch.setattr(threads, "cpu_quota", lambda: quota)
    assert threads.thread_count() == count


def test_fits_that_overlap_give_blas_its_threads_back():
    def blas_threads():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    field, seen = lfopt.synthetic_field("relief", size=32, views=5), []
    first_in, second_in = threading.Event(), threading.Event()

    def fit(callback):
        lfopt.optimize(field, preset="paper", grid=4, iterations=1, callback=lambda mesh, step: callback() and None)

    def outlast_the_first():
        second_in.set()
        first.join()
        seen.append(blas_threads())

    fit(lambda: None)  # so that every library is loaded
    with threadpool_limits(3, "blas"):
        before = blas_threads()
        first = threading.Thread(target=fit, args=[lambda: first_in.set() or second_in.wait(60)])
        first.start()
        assert first_in.wait(60)
        fit(outlast_the_first)
        assert seen == [{1}] and blas_threads() == before != {1}


def test_the_first_failing_item_is_the_one_that_raises(monkeypatch):
    monkeypatch.setenv(threads.THREADS_VARIABLE, "3")
    later_has_failed = threading.Event()

    def work(item):
        if item == 0:
            later_has_failed.wait(10)
        later_has_failed.set()
        raise ValueError(item)

    with pytest.raises(ValueError, match="0"):
        threads.thread_map(work, range(9))
    nested = threads.thread_map(lambda item: threads.thread_map(abs, [-item, item]), range(4))
    assert nested == [[item, item] for item in range(4)]
