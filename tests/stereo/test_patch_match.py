"""PatchMatch: its cost against a plain NumPy twin, and a slanted plane against the truth."""

from functools import cache

import numpy as np
import pytest
from scipy import ndimage

from lfopt.stereo import patch_cost, patch_match
from lfopt.stereo.patch_cost import PackedImages
from lfopt.stereo.patch_match import PatchMatch, PatchMatchOptions
from lfopt.stereo.posed_image import PosedImage
from lfopt.synthetic import synthetic_field
from tests.stereo.true_maps import true_maps

SPAN = 0.1, 0.6


@cache
def slanted_plane():
    maps = true_maps(synthetic_field("plane", "forward", 64, 4, height=48))
    return maps.images, maps[0]


def patch_costs(target, source, stride, planes, options):
    """1 − NCC for each pixel of the lattice, with every sample sent through its plane's exact homography."""
    height, width = target.rgba.shape[:2]
    centres = np.stack(np.meshgrid(np.arange(0, width, stride), np.arange(0, height, stride)), -1)[:, :, None]
    samples = centres + patch_cost.PATTERN.T
    colours = target.rgba[samples[..., 1].clip(0, height - 1), samples[..., 0].clip(0, width - 1), :3].astype(float)
    distances = np.square(colours - target.rgba[::stride, ::stride, None, :3]).sum(-1)
    weights = 1 / (distances + options.colour_spread**2)
    weights /= weights.sum(-1, keepdims=True)

    def seen_at(pixels):
        rays = np.insert(pixels + 0.5, 2, 1, axis=-1) @ np.linalg.inv(target.camera.K).T
        return source.camera.project(target.camera.unproject(pixels + 0.5, 1 / (rays * planes[:, :, None]).sum(-1)))[0]

    greys = np.floor(source.rgba[..., :3] @ [0.25, 0.5, 0.25] + 0.5)
    theirs = ndimage.map_coordinates(greys, np.moveaxis(seen_at(samples) - 0.5, -1, 0)[::-1], order=1, mode="nearest")
    ours, theirs = (each - (each * weights).sum(-1, keepdims=True) for each in (colours @ [0.25, 0.5, 0.25], theirs))
    both, one, other = ((weights * each).sum(-1) + options.noise**2 for each in (ours * theirs, ours**2, theirs**2))
    middle = seen_at(centres)[:, :, 0]
    inside = ((middle > 0) & (middle < (source.camera.width, source.camera.height))).all(-1)
    return np.where(inside, np.minimum(1 - both / np.sqrt(one * other), patch_cost.WORST_COST), patch_cost.WORST_COST)


@pytest.mark.parametrize("stride", [1, 2])
def test_support_and_sharpness_are_those_of_the_plain_cost(matcher, stride):
    (images, truth), options = slanted_plane(), PatchMatchOptions()
    images = [images[0], images[1].scaled(1.25), *images[2:]]
    planes = truth.planes[::stride, ::stride].copy()
    wanted = np.ones(planes.shape[:2], bool)
    matching = PatchMatch(PackedImages.of(images), 0, [1, 2, 3], planes, wanted, stride, SPAN, options)
    planes[..., 2] += np.random.default_rng(0).normal(0, matching.pixel, planes.shape[:2])
    behind, costs, before = (
        np.array([patch_costs(images[0], source, stride, planes + side, options) for source in images[1:]])
        for side in np.outer([-1, 0, 1], [0, 0, matching.pixel])
    )
    good = costs <= patch_match.GOOD_COST
    ((_, support, sharpness),) = matcher.match_patches([matching], [])
    assert 0.2 < good.mean() < 0.9
    assert np.mean(support == good.sum(0)) > 0.99
    rises = (good * ((behind + before) / 2 - costs)).sum(0) / good.sum(0).clip(1)
    assert np.quantile(np.abs(sharpness - rises), 0.98) < 0.005


def searched(matcher, images, wanted):
    planes = np.zeros((*wanted.shape, 3), np.float32)
    planes[..., 2] = np.random.default_rng(0).uniform(*SPAN, wanted.shape)
    matching = PatchMatch(PackedImages.of(images), 0, [1, 2, 3], planes, wanted, 1, SPAN, PatchMatchOptions())
    (match,) = matcher.match_patches([matching], list(enumerate((4, 2, 2, 1, 1, 0.5))))
    return match, matching


@pytest.mark.parametrize("gain", [1, 0.6])
def test_a_slanted_plane_is_found_from_random_depths_at_any_exposure(matcher, gain):
    (images, truth), inner = slanted_plane(), np.s_[6:-6, 6:-6]
    sources = [PosedImage(each.camera, (each.rgba * [gain, gain, gain, 1]).astype(np.uint8)) for each in images[1:]]
    (planes, _, _), matching = searched(matcher, [images[0], *sources], np.ones((48, 64), bool))
    u, v = truth.rays()
    errors = np.abs(planes[..., 0] * u + planes[..., 1] * v + planes[..., 2] - truth.inverse_depth()) / matching.pixel
    assert np.quantile(errors[inner], 0.95) < 0.2
    np.testing.assert_allclose(np.median(planes[inner], axis=(0, 1)), truth.planes[24, 32], atol=0.015)


def test_only_wanted_pixels_are_searched_and_transparent_sources_support_nothing(matcher):
    images, wanted = slanted_plane()[0], np.indices((48, 64))[1] < 32
    sources = [PosedImage(each.camera, each.rgba * np.array([1, 1, 1, 0], np.uint8)) for each in images[1:]]
    (planes, support, _), _ = searched(matcher, [images[0], *sources], wanted)
    assert not planes[~wanted, :2].any()
    assert not support.any()
