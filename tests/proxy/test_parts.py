"""The parts of the default preset, each against a closed form, brute force or another library."""

import numpy as np
import pytest
import trimesh

from lfopt.lumigraph import open_backend, rasterize
from lfopt.proxy import detail
from lfopt.proxy.plane import flat_mesh
from lfopt.proxy.remesh import decimate, subdivide, without_degenerate_faces
from lfopt.proxy.shading import with_even_shading
from lfopt.proxy.shots import Shot
from lfopt.proxy.sight import ray_directions
from lfopt.proxy.smoothness import Smoothness
from lfopt.proxy.start.depth_maps import DepthMap, SearchRange, own_ranges
from lfopt.proxy.start.filling import extended, filled, interpolate, typical_slant
from lfopt.proxy.start.semiglobal import smoothest_labels
from lfopt.proxy.start.surface import fused_mesh
from lfopt.proxy.start.surface_nets import extract_surface
from lfopt.proxy.start.triangulate import triangulate
from lfopt.scene import Mesh
from lfopt.synthetic import synthetic_field
from tests.lumigraph import twins


def as_trimesh(mesh):
    return trimesh.Trimesh(mesh.vertices, mesh.faces, process=False)


def test_semiglobal_labels_agree_with_the_plain_recurrence():
    rng = np.random.default_rng(0)
    volume, guide = rng.integers(0, 400, (7, 9, 20)).astype(np.int16), rng.integers(0, 40, (7, 9, 4)).astype(np.uint8)
    gaps, totals = np.abs(np.arange(20) - np.arange(20)[:, None]), np.zeros(volume.shape)
    for down, across in [(a, b) for a in (-1, 0, 1) for b in (-1, 0, 1) if a or b]:
        paths = volume.astype(float)
        for row in range(7)[:: down or 1]:
            for column in range(9)[:: across or 1]:
                if 0 <= row - down < 7 and 0 <= column - across < 9:
                    contrast = np.abs(guide[row, column].astype(int) - guide[row - down, column - across])[:3].max()
                    penalties = np.choose(gaps.clip(0, 2), [0, 30, max(int(300 / (1 + contrast / 10)), 30)])
                    paths[row, column] += (paths[row - down, column - across] + penalties).min(1)
        totals += paths
    assert np.abs(smoothest_labels(volume, guide, 30, 300, 10.0) - totals.argmin(-1)).max() <= 0.5


def test_detail_agrees_with_its_definition():
    camera = twins.camera_at((0, 0, 0))
    rgba = twins.noise_image(np.random.default_rng(0), camera, blur=6)
    grey = rgba[..., :3].mean(-1)
    windows = np.lib.stride_tricks.sliding_window_view(
        np.pad(grey, detail.RADIUS, "edge"), (2 * detail.RADIUS + 1,) * 2
    )
    differences = grey[..., None, None] - windows
    expected = 128 + detail.DETAIL_GAIN * (differences / (1 + (differences / detail.EDGE) ** 2)).mean((2, 3))
    np.testing.assert_allclose(
        detail.with_detail(Shot(camera, rgba), detail.WIDE_RIG).rgba[..., 0], expected, atol=0.51
    )


def test_even_shading_takes_out_a_ramp_of_light_and_keeps_the_texture():
    camera = twins.camera_at((0, 0, 0)).resized(160, 120)
    texture = np.random.default_rng(0).integers(80, 160, (120, 160, 4)).astype(np.uint8)
    texture[..., 3] = 255
    ramp = np.linspace(-15, 15, 160).round()[:, None] * [1, 1, 1, 0]
    shots = [Shot(camera, (texture + sign * ramp).astype(np.uint8)) for sign in (1, -1)]
    mesh = flat_mesh(camera, 3.0, 60)
    for shot in with_even_shading(shots, mesh, [rasterize(mesh, camera).inverse_depth] * 2):
        left = np.abs(shot.rgba.astype(int) - texture)
        assert left[:, 24:-24].max() <= 1
        assert left.max() <= 3


def test_surface_nets_give_a_closed_outward_sphere_across_blocks():
    origins = 8 * (np.indices((4, 4, 4)).reshape(3, -1).T - 2)
    points = origins[:, None, None, None] + np.moveaxis(np.indices((9, 9, 9)), 0, -1)
    sphere = as_trimesh(extract_surface(origins, np.linalg.norm(points - 0.3, axis=-1) - 11))
    assert sphere.is_watertight
    assert sphere.volume == pytest.approx(4 / 3 * np.pi * 11**3, rel=0.02)


@pytest.mark.parametrize("rig", ["forward", "orbit"])
def test_fusing_true_depth_maps_gives_the_true_surface(rig):
    field = synthetic_field("spheres", rig, 96, 12)
    depths = [(1 / field.true_depth[view.name]()).astype(np.float32) for view in field.views]
    maps = [DepthMap(view.camera, depth, depth > 0, 60.0) for view, depth in zip(field.views, depths, strict=True)]
    found, seen = rasterize(fused_mesh(maps, 5000), maps[3].camera).inverse_depth, depths[3] > 0
    assert np.median(np.abs(found[seen] / depths[3][seen] - 1)) < 0.005


def test_a_step_in_depth_is_triangulated_to_the_pixel():
    camera = twins.camera_at((0, 0, 0))
    x, y = camera.pixel_centres().transpose(2, 0, 1)
    inverse_depth = np.where(np.hypot(x - 20, y - 15) < 9, 0.8, 0.2 + 0.002 * x).astype(np.float32)
    mesh = triangulate(camera, inverse_depth, 20.0, 3, 400)
    assert len(mesh.vertices) <= 400
    np.testing.assert_allclose(rasterize(mesh, camera).inverse_depth, inverse_depth, atol=0.01)


def test_interpolation_keeps_known_values_and_stays_between_them():
    values, known = np.tile(np.linspace(1, 2, 37, dtype=np.float32), (21, 1)), np.ones((21, 37), bool)
    known[5:15, 10:25] = False
    found = interpolate(values * known, known)
    np.testing.assert_array_equal(found[known], values[known])
    np.testing.assert_allclose(found, values, atol=0.12)


def test_guesses_continue_a_slanted_table_with_a_box_on_it():
    rows, columns = np.mgrid[-6:66, -6:86].astype(np.float32)
    wide_table = 1 + 0.004 * rows - 0.002 * columns
    table, known = wide_table[6:-6, 6:-6], np.ones((60, 80), bool)
    known[:, 60:] = known[45:] = False
    with_box = table.copy()
    with_box[10:25, 10:30] = 1.5
    slant = typical_slant(with_box * known, known, parallax=100.0)
    assert slant == pytest.approx((0.004, -0.002), rel=1e-3)
    np.testing.assert_allclose(extended(filled(table * known, known, slant), 6, slant), wide_table, atol=1e-4)


def test_guesses_stop_short_of_the_horizon_and_leave_empty_space_empty():
    floor = np.tile(np.linspace(-0.5, 1, 61, dtype=np.float32)[:, None], (1, 40))
    known, slant = floor > 0.1, (0.025, 0.0)
    guessed = filled(floor * known, known, slant)
    assert extended(guessed, 20, slant).min() > 0
    guessed[:, :5] = 0
    assert not extended(guessed, 20, slant)[:, :25].any()


def test_a_views_range_holds_a_near_part_that_only_the_others_confirm():
    field = synthetic_field("spheres", "forward", 64, 5)
    depths = [(1 / field.true_depth[view.name]()).astype(np.float32) for view in field.views]
    confirmed = [depth > 0 for depth in depths]
    confirmed[0] &= depths[0] <= np.median(depths[0])
    scouts = [DepthMap(view.camera, *rest, 1000.0) for view, *rest in zip(field.views, depths, confirmed, strict=True)]
    nearest, whole = depths[0].max(), SearchRange(0.001, 1.0, 10.0)
    assert own_ranges(scouts[:1], whole, 100.0)[0].high < 0.8 * nearest
    assert nearest < own_ranges(scouts, whole, 100.0)[0].high < 1.2 * nearest


def test_smoothness_spares_slanted_planes_and_has_the_gradient_of_its_cost():
    camera, rng = twins.camera_at((0, 0, 0)), np.random.default_rng(0)
    flat = flat_mesh(twins.camera_at((0, 0, 0), (0.3, 0.4, 0)), 2.0, 6)
    smoothness = Smoothness(flat, ray_directions(flat, camera, 100.0), 5.0, 0.4)
    assert smoothness.cost(np.zeros(36)) < 1e-20
    x = rng.normal(0, 0.3, 36)
    numeric = [(smoothness.cost(x + step) - smoothness.cost(x - step)) / 2e-6 for step in 1e-6 * np.eye(36)]
    np.testing.assert_allclose(smoothness.linearize(x).gradient, numeric, atol=1e-6)


@pytest.mark.parametrize("budget", [60, 500])
def test_subdivision_keeps_a_closed_surface_and_its_volume(budget):
    box = trimesh.creation.box((1, 2, 5))
    finer = as_trimesh(
        subdivide(Mesh(box.vertices, box.faces), np.random.default_rng(0).uniform(5, 20, 8), 1.0, budget)
    )
    assert len(finer.vertices) == budget
    assert finer.is_watertight
    assert (finer.volume, finer.area) == pytest.approx((10, 34))


@pytest.mark.parametrize("radius", [1e-3, 1e4])
def test_decimation_meets_the_budget_in_any_units(radius):
    sphere = trimesh.creation.icosphere(4, radius)
    coarse = as_trimesh(decimate(Mesh(sphere.vertices, sphere.faces), 300))
    assert 250 < len(coarse.vertices) <= 300
    assert coarse.volume == pytest.approx(sphere.volume, rel=0.05)


def test_decimation_meets_the_budget_on_loose_triangles():
    soup = Mesh(np.random.default_rng(0).normal(size=(300, 3)), np.arange(300).reshape(-1, 3))
    assert 3 <= len(decimate(soup, 30).vertices) <= 30


def test_degenerate_and_doubled_faces_are_dropped():
    mesh = Mesh([[0, 0, 0], [1, 0, 0], [0, 1, 0], [2, 0, 0]], [[0, 1, 2], [0, 1, 3], [2, 1, 0], [1, 1, 2]])
    assert without_degenerate_faces(mesh).faces.tolist() == [[0, 1, 2]]


def test_the_source_comparison_ignores_exposure_and_what_is_hidden():
    backend, target, source = open_backend("cpu"), twins.camera_at((0, 0, 0)), twins.camera_at((0.2, 0, 0))
    wall = flat_mesh(twins.camera_at((0, 0, 0), focal=20), 2.0, 2)
    image = twins.noise_image(np.random.default_rng(0), target, blur=4)
    darker = np.roll(image, -5, axis=1)  # the wall's parallax
    darker[..., :3] = (0.7 * darker[..., :3]).round()
    darker[:, :12, :3] = 255
    ours, theirs = (rasterize(wall, camera).inverse_depth for camera in (target, source))
    photos = backend.upload(target, image), [backend.upload(source, darker)]
    assert backend.compare_sources(photos[0], ours, photos[1], [theirs], 10).cost(ours) / ours.size > 100
    theirs[:, :14] = 1
    assert backend.compare_sources(photos[0], ours, photos[1], [theirs], 10).cost(ours) / ours.size < 0.5
