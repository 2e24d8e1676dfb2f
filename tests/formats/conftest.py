import pytest

from tests.formats.capture import Capture, grid_cameras, hand_held_cameras


@pytest.fixture(scope="session")
def hand_held():
    return Capture.of(hand_held_cameras())


@pytest.fixture(scope="session")
def on_a_grid():
    return Capture.of(grid_cameras())


@pytest.fixture(autouse=True)
def private_cache(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("LFOPT_CACHE", str(tmp_path_factory.getbasetemp() / "cache"))
