"""The matching costs in torch, against the CPU's kernels, and what they ask of a device."""

from dataclasses import replace
from functools import cache
from itertools import count

import numpy as np
import pytest
import torch

from lfopt.lumigraph import open_backend
from lfopt.lumigraph.torch.workspace import GPU_MEMORY
from lfopt.meshing.delaunay import spatial_order, tetrahedralize
from lfopt.meshing.lines_of_sight import CutOptions, visibility_energy
from lfopt.stereo import patch_match
from lfopt.stereo.grid import costs, sweep
from lfopt.stereo.matcher import CpuMatcher, matcher_on
from lfopt.stereo.patch_cost import PackedImages
from lfopt.stereo.patch_match import PatchMatch, PatchMatchOptions
from lfopt.stereo.torch import grid_costs, patch_cost
from lfopt.stereo.torch import patch_match as torch_patch_match
from lfopt.stereo.torch.matcher import TorchMatcher
from lfopt.synthetic import synthetic_field
from scripts.bench.backends import counted
from tests.lumigraph.torch.fake_gpu import fake_gpus
from tests.lumigraph.torch.problems import Watch
from tests.stereo.true_maps import true_maps

SPAN = 0.1, 0.6


@cache
def searches(stride=2, alternating=False):
    """Views of two sizes with transparent parts, and with one to three sources. They start near the truth."""
    maps, rng = (
        true_maps(synthetic_field("spheres", "forward", 40, 4, height=30, cutouts=True)),
        np.random.default_rng(0),
    )
    packed = PackedImages.of([*maps.images[:3], maps.images[3].scaled(1.3)])
    found, options = [], PatchMatchOptions(alternating=alternating)
    for view, sources in [(2, [0, 1, 3]), (0, [3]), (1, [0, 2])]:
        start, wanted = maps[view].planes[::stride, ::stride].copy(), maps[view].rgba[::stride, ::stride, 3] > 0
        start[..., 2] += rng.normal(0, 0.03, wanted.shape)
        found.append(PatchMatch(packed, view, sources, start, wanted, stride, SPAN, options))
    return found


def matched(matcher, sweeps=((1, 2.0),), searches=searches):
    """The plane, the support and the sharpness of each wanted pixel, [N, 5]."""
    matches = matcher.match_patches(searches(), sweeps)
    return np.vstack([np.dstack(match)[search.wanted] for search, match in zip(searches(), matches, strict=True)])


def swept(matcher, partial_groups=True, views=9):
    """Some shifts are whole, and some leave the image."""
    rng = np.random.default_rng(0)
    layers = rng.uniform(0, 9, (views + 1, 12, costs.CHANNELS, 15)).astype(np.float32)
    offsets = rng.normal(size=(4, views, 2)) * np.reshape([1, 3, 3, 12], (4, 1, 1))
    offsets[1] = offsets[1].round()
    occluders, hiding = rng.random((views, 12, 15), np.float32), rng.uniform(0.5, 1, (4, views)).astype(np.float32)
    sectors = rng.integers(0, costs.SECTORS, views)
    gains, weights = rng.uniform(1, 1.2, (4, views)).astype(np.float32), rng.uniform(0.4, 2, views).astype(np.float32)
    return matcher.grid_costs(layers)(
        costs.SweptPlanes(offsets, occluders, hiding, gains, weights, sectors, *sweep._groups(partial_groups))
    )


def detailed(matcher):
    images = true_maps(synthetic_field("spheres", "forward", 24, 2, height=17, cutouts=True)).images
    return np.concatenate([each.rgba.ravel() for each in matcher.with_detail([*images, images[0].scaled(0.5)], 8.0)])


def filtered(matcher):
    rng = np.random.default_rng(0)
    return matcher.weighted_median(rng.random((19, 14), np.float32), rng.integers(90, 99, (19, 14, 4), np.uint8))


def walked(matcher, lines=1500):
    """Lines of all kinds through random points. Some end beyond them all."""
    maps, rng = true_maps(synthetic_field("spheres", "forward", 24, 4, height=17)), np.random.default_rng(0)
    maps.kinds[:] = rng.integers(0, 5, len(maps.kinds))
    maps.cells[::9, :3] *= 1e-4
    centres = np.array([image.camera.centre for image in maps.images])
    points = maps[0].points(maps[0].inverse_depth() > 0.01, 200)
    points += rng.normal(0, 0.2, points.shape)
    tetrahedra = tetrahedralize(points[spatial_order(points)] - 1, centres - 1)
    capacities, excess = visibility_energy(tetrahedra, maps, np.ones(3), CutOptions(lines=lines), matcher)
    assert (capacities.dtype, excess.dtype) == (np.int32, np.int64)
    return np.concatenate([capacities, excess])


def on_host(**changes):
    return TorchMatcher(replace(open_backend("torch", "cpu").workspace, **changes))


@pytest.mark.parametrize("partial_groups", [False, True])
def test_a_grids_costs_are_the_kernels(torch_matcher, partial_groups):
    found, expected = swept(torch_matcher, partial_groups), swept(CpuMatcher(), partial_groups)
    assert found.dtype == np.int16 and found.flags.c_contiguous and expected.std() > 50
    assert np.abs(found - expected).max() <= 1 and np.mean(found == expected) > 0.99


def test_a_grids_detail_is_the_kernels(torch_matcher):
    found, expected = detailed(torch_matcher).astype(int), detailed(CpuMatcher())
    assert np.abs(found - expected).max() <= 1 and np.mean(found == expected) > 0.99


def test_the_weighted_median_is_the_kernels(torch_matcher):
    assert np.mean(filtered(torch_matcher) == filtered(CpuMatcher())) > 0.99


@pytest.mark.parametrize("lines", [700, 5000])
def test_the_lines_of_sight_tally_as_in_the_kernel(torch_matcher, lines):
    found, expected = walked(torch_matcher, lines), walked(CpuMatcher(), lines)
    assert np.count_nonzero(expected) > 500 and expected.min() < 0
    assert np.abs(found - expected).max() <= 1


def test_the_assessment_is_the_kernels(torch_matcher):
    found, expected = matched(torch_matcher, []), matched(CpuMatcher(), [])
    assert set(expected[:, 3]) == {0, 1, 2, 3}
    assert np.mean(np.abs(found - expected).max(1) < 1e-3) > 0.99


@pytest.mark.parametrize(("sweep", "alternating"), [(0, False), (1, False), (0, True), (1, True)])
def test_with_a_phase_for_each_antidiagonal_a_sweep_is_the_kernels(monkeypatch, torch_matcher, sweep, alternating):
    """With one source the kernel gives no proposal up early. Only the far neighbours are then read at another time."""
    monkeypatch.setattr(torch_patch_match, "PHASES", 20 + 15)
    found, expected, before = (
        matched(matcher, sweeps, lambda: searches(2, alternating)[1:2])
        for matcher, sweeps in [(torch_matcher, [(sweep, 2.0)]), (CpuMatcher(), [(sweep, 2.0)]), (CpuMatcher(), [])]
    )
    assert np.mean(np.abs(before - expected).max(1) < 1e-3) < 0.2
    assert np.mean(np.abs(found - expected).max(1) < 1e-3) > 0.9


def test_the_random_numbers_are_the_kernels(torch_matcher):
    seeds = np.random.default_rng(0).integers(0, 2**40, 50)
    found = torch_patch_match.random_numbers(torch_matcher.workspace.tensor(seeds, np.int64))
    with np.errstate(over="ignore"):
        expected = [patch_match._random_numbers(seed) for seed in seeds]
    np.testing.assert_array_equal(found.cpu().numpy().T, expected)


@pytest.mark.parametrize(
    ("work", "budget"), [(matched, 150_000), (swept, 100_000), (filtered, 100_000), (walked, 200_000)]
)
def test_a_small_budget_changes_the_memory_and_not_the_result(monkeypatch, work, budget):
    monkeypatch.setattr(torch_patch_match, "PHASES", 1)
    with Watch() as tight:
        found = work(on_host(memory=budget))
    with Watch() as roomy:
        expected = work(on_host(memory=GPU_MEMORY))
    assert tight.most_bytes < budget < roomy.most_bytes
    np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize(("work", "module"), [(matched, patch_cost), (swept, grid_costs)])
def test_a_full_device_halves_the_batches_and_gives_the_same(monkeypatch, work, module):
    expected, matcher, plain, calls = work(on_host()), on_host(memory=GPU_MEMORY), module.grid_sample, count()

    def full_twice(*arguments, **options):
        if next(calls) in ((20, 50) if work is matched else (1, 2)):  # after some planes have changed
            raise torch.OutOfMemoryError("CUDA out of memory.")
        return plain(*arguments, **options)

    monkeypatch.setattr(module, "grid_sample", full_twice)
    np.testing.assert_allclose(work(matcher), expected, atol=1e-4)
    assert matcher.workspace.memory == GPU_MEMORY // 4


@pytest.mark.parametrize(
    ("work", "more"), [(matched, {"searches": lambda: 4 * searches()}), (swept, {"views": 36})], ids=["patches", "grid"]
)
def test_more_views_take_no_more_syncs_or_launches(monkeypatch, work, more):
    monkeypatch.setattr(torch_patch_match, "PHASES", 2)
    with counted() as few:
        work(on_host(memory=GPU_MEMORY))
    with counted() as many:
        work(on_host(memory=GPU_MEMORY), **more)
    assert (many["syncs"], many["kernels"]) == (few["syncs"], few["kernels"]) and few["syncs"]


@pytest.mark.parametrize(("kind", "device"), [("cuda", "cuda:1"), ("mps", "mps:0")])
@pytest.mark.parametrize("work", [matched, swept, detailed, filtered, walked])
def test_matching_keeps_to_the_backends_device(monkeypatch, kind, device, work):
    expected = work(on_host())
    with fake_gpus(monkeypatch, kind, count=2, current=1) as gpu:
        matcher = matcher_on(open_backend("torch", kind))
        gpu.used.clear()
        found = work(matcher)
    assert gpu.used == (set() if (work, kind) == (walked, "mps") else {torch.device(device)})  # Metal has no float64
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_an_older_metal_leaves_a_grid_to_the_kernels(monkeypatch):
    def refuse(*arguments, **options):
        raise RuntimeError("MPS: Unsupported Border padding mode")

    monkeypatch.setattr(grid_costs, "grid_sample", refuse)
    with fake_gpus(monkeypatch, "mps"):
        np.testing.assert_array_equal(swept(matcher_on(open_backend("torch", "mps"))), swept(CpuMatcher()))
