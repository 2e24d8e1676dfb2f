import os
from pathlib import Path

import pytest

from lfopt.threads import thread_count

TESTS = Path(__file__).parent
SHARED_DATA = TESTS.resolve().parents[1] / "shared" / "data"
MOST_WORKERS = 8  # each loads torch and the kernels
FEW_KERNELS = [TESTS / name for name in ("calibration", "formats", "solver")]
DEVICE_FIXTURES = ("backend", "nvdiffrast", "matcher", "torch_matcher")

# The workers fill the cores. This comes before NumPy loads, and tests of threading set their own count.
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ.update(dict.fromkeys(["LFOPT_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1"))

collect_ignore = [] if os.name == "posix" else ["runs/test_kill_and_resume.py"]  # it sends POSIX signals


def pytest_addoption(parser):
    parser.addoption("--on", metavar="NAME", help="only the tests of one device: cpu, cuda, mps, nvdiffrast or opengl")


def _runs_on(item, name):
    chosen = item.callspec.params if hasattr(item, "callspec") else {}
    return any(chosen.get(fixture) == name for fixture in DEVICE_FIXTURES)


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers(config):
    """Workers would swallow the output of -s, and repeat the fits that one file's tests share."""
    one_file = len(config.args) == 1 and ".py" in config.args[0]
    if config.option.capture == "no" or one_file or thread_count() == 1:
        return 0
    return min(thread_count(), MOST_WORKERS)


@pytest.hookimpl(wrapper=True)
def pytest_collection_modifyitems(config, items):
    """Marks the tests on public data as slow before -m chooses, and then orders the chosen for two workers.

    The second worker starts half-way down the list. Tests that need few kernels go there, so that it does not compile
    the same ones beside the first.
    """
    if device := config.getoption("--on"):
        items[:] = [item for item in items if _runs_on(item, device)]
    for item in items:
        if "data" in item.fixturenames:
            item.add_marker(pytest.mark.slow)
    yield
    light, others, half = [], [], len(items) // 2
    for item in items:
        (light if any(map(item.path.is_relative_to, FEW_KERNELS)) else others).append(item)
    items[:] = others[:half] + light + others[half:]


def pytest_terminal_summary(terminalreporter, config):
    if config.option.markexpr == "not slow":
        terminalreporter.write_line("The slow tests were left out. `scripts/test --slow` runs them too.")


@pytest.fixture(scope="session")
def data():
    """The folder of public data sets."""
    if not SHARED_DATA.is_dir():
        pytest.skip("the public data sets are not in ../shared/data")
    return SHARED_DATA
