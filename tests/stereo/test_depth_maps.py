"""Depth maps against true depth, their check against each other, and the choice of sources."""

import numpy as np
import pytest

from lfopt.scene import Camera
from lfopt.stereo import level
from lfopt.stereo.completion import CompletionOptions
from lfopt.stereo.consistency import contradicted
from lfopt.stereo.depth_maps import measure_depths
from lfopt.stereo.matcher import CpuMatcher
from lfopt.stereo.options import StereoOptions
from lfopt.stereo.packed_maps import EMPTY, MEASURED
from lfopt.stereo.posed_image import PosedImage
from lfopt.stereo.surround import Surround
from lfopt.stereo.view_selection import SourceChooser
from lfopt.synthetic import synthetic_field
from tests.lumigraph.twins import camera_at
from tests.stereo.true_maps import true_maps


@pytest.mark.parametrize(("rig", "size", "views"), [("forward", 144, 4), ("orbit", 64, 16)])
def test_what_counts_as_measured_is_true_and_what_is_transparent_is_empty(rig, size, views):
    """The larger pictures have two levels."""
    field = synthetic_field("spheres", rig, size, views, cutouts=True)
    options = StereoOptions(completion=CompletionOptions(margin=0))
    found = measure_depths(field, Surround(True, None), options, CpuMatcher(), lambda *progress: None)[0]
    truth, measured = 1 / field.true_depth["view000"](), found.kind == MEASURED
    assert measured[truth > 0].mean() > 0.5
    assert np.mean((np.abs(found.inverse_depth() - truth) < found.tolerance)[measured]) > 0.9
    assert (found.kind[found.rgba[..., 3] == 0] == EMPTY).all()
    assert not (found.kind[found.rgba[..., 3] == 255] == EMPTY).any()


def test_other_views_see_through_only_a_depth_that_is_too_near():
    maps, inner = true_maps(synthetic_field("plane", "forward", 32, 4)), np.s_[8:-8, 8:-8]
    pixels, truth = np.arange(32 * 32).reshape(32, 32)[inner].ravel(), maps[0].inverse_depth()[inner].ravel()
    for factor, others, expected in [(1, 3, False), (0.9, 3, False), (1.1, 3, True), (1.1, 1, False)]:
        assert (contradicted(maps, 0, [1, 2, 3][:others], pixels, factor * truth) == expected).all()


def test_sources_are_neither_twins_nor_turned_away():
    twins = [camera_at((1e-3 * index, 0, 0)) for index in range(6)]
    turned_away = [camera_at((0.3, 0, 0), (0, np.pi, 0)), camera_at((0, 0.3, 0), (0, 1.5, 0))]
    useful = [camera_at((0.35, 0, 0)), camera_at((-0.3, 0.1, 0))]
    points = twins[0].unproject(twins[0].pixel_centres()[4::8, 4::8].reshape(-1, 2), 4.0)
    assert sorted(SourceChooser([*twins, *turned_away, *useful]).by_shared_points(0, points, 2, nearest=1)) == [8, 9]


def test_the_empty_space_round_a_small_cut_out_counts_towards_the_memory(monkeypatch):
    rgba = np.zeros((96, 96, 4), np.uint8)
    rgba[40:56, 40:56] = 255
    images = [PosedImage(Camera(np.eye(3), np.eye(3), np.zeros(3), 96, 96), rgba)] * 4
    assert level.stride_of(images, StereoOptions()) == 1
    monkeypatch.setattr(level, "MOST_CELLS", 4 * 96 * 96 - 1)
    assert level.stride_of(images, StereoOptions()) == 2
