"""The sources' own depths, on thin bars that the proxy lacks."""

from dataclasses import replace

import numpy as np
import pytest

import lfopt
from lfopt.api.export_options import ExportOptions
from lfopt.api.frames import FrameRenderer
from lfopt.errors import InputError
from lfopt.lumigraph import Renderer, Shot, SoftBlend, open_backend
from lfopt.lumigraph.own_depths import OwnDepth, offsets, voted_depth
from lfopt.metrics.image import psnr, ssim
from lfopt.metrics.views import with_own_depths
from lfopt.runs.own_depths_file import own_depths_bytes, read_own_depths
from lfopt.scene import Mesh, View
from lfopt.synthetic import synthetic_field
from tests.lumigraph import bars
from tests.report.made_runs import made_result

pytestmark = pytest.mark.slow
NEW = bars.camera_at(0.14, -0.12)


@pytest.fixture(scope="module")
def renderer():
    return with_own_depths(Renderer(bars.views(), bars.PROXY, SoftBlend()), False)


def test_a_view_finds_the_depth_of_the_bars_and_keeps_the_wall_on_the_mesh(renderer):
    own, on_bar = renderer.soft.own["4"], bars.cast(renderer.views[4].camera)[1]
    errors = np.abs(1 / bars.WALL + offsets(own.levels, own.step) - 1 / bars.BARS)
    assert np.mean(errors[on_bar] < 1.5 / (0.3 * NEW.focal)) > 0.8  # pixels of parallax; the wall is 5.4 off
    assert np.mean(own.levels[~on_bar] == 0) > 0.5


def test_a_new_view_shows_the_bars_in_their_place(renderer):
    truth, on_bar = bars.cast(NEW)
    depths = 1 / renderer.prepare([Shot(NEW)])[0].inverse_depth
    assert np.mean(np.abs(depths[on_bar] - bars.BARS) < 0.2) > 0.8
    ours, bare = renderer.render(NEW), Renderer(renderer.views, bars.PROXY, SoftBlend()).render(NEW)
    assert psnr(ours, truth) > psnr(bare, truth) + 2
    assert ssim(ours, truth) > ssim(bare, truth)


def test_a_true_proxy_loses_nothing_by_them():
    bare = Renderer(bars.views(thickness=0), bars.PROXY, SoftBlend())
    truth = bars.cast(NEW, thickness=0)[0]
    assert psnr(with_own_depths(bare, False).render(NEW), truth) > psnr(bare.render(NEW), truth) - 0.1


def test_what_only_one_neighbour_shows_stays_on_the_mesh():
    cameras = [bars.camera_at(x, 0) for x in (0, -0.3, 0.9)]  # the last misses the first's 27 leftmost columns
    views = [View(f"{i}", it, lambda it=it: bars.cast(it)[0]) for i, it in enumerate(cameras)]
    levels = with_own_depths(Renderer(views, bars.PROXY, SoftBlend()), False).soft.own["0"].levels
    assert not levels[:, :15].any() and np.mean(levels[:, 40:100] != 0) > 0.1


def test_they_serve_no_other_mesh(renderer):
    mesh = Mesh(1.1 * bars.PROXY.vertices, bars.PROXY.faces)
    expected = Renderer(renderer.views, mesh, SoftBlend()).render(NEW)
    np.testing.assert_array_equal(renderer.with_mesh(mesh).render(NEW), expected)


def test_views_in_too_few_places_have_none():
    first, second = bars.views()[:2]
    views = [first, second, replace(first, name="again")]
    assert not with_own_depths(Renderer(views, bars.PROXY, SoftBlend()), False).soft.own


@pytest.mark.parametrize(("levels", "winner"), [((9, 0, 0), 0), ((9, 5, 0), 5), ((-4, -9, 0), -4), ((9, 7, 5), 7)])
def test_three_sources_vote_for_their_median(levels, winner):
    mesh = np.full((bars.HEIGHT, bars.WIDTH), 0.25, np.float32)
    owns = [OwnDepth(np.full(mesh.shape, level, np.int8), 0.01) for level in levels]
    voted = voted_depth(NEW, mesh, NEW.focal, [(NEW, own.inverse_depth(mesh)) for own in owns], np.ones(3))
    np.testing.assert_allclose(voted, 0.25 + offsets(np.array(winner), 0.01) if winner else 0, rtol=1e-5)


def test_points_that_land_outside_the_picture_do_not_vote():
    mesh = np.full((bars.HEIGHT, bars.WIDTH), 0.25, np.float32)
    off_mesh = OwnDepth(np.full(mesh.shape, 9, np.int8), 0.01).inverse_depth(mesh)
    assert not voted_depth(NEW, mesh, NEW.focal, [(bars.camera_at(100, 0), off_mesh)], np.ones(1)).any()


def test_torch_draws_the_same_picture(renderer):
    pytest.importorskip("torch")
    other = Renderer(renderer.views, bars.PROXY, SoftBlend(), open_backend("torch", "cpu"), None, renderer.soft.own)
    assert psnr(other.render(NEW), renderer.render(NEW)) > 45


def test_a_saved_run_renders_with_them_and_by_the_mesh_alone_without_their_file(tmp_path):
    field = synthetic_field(rig="forward", size=96, views=7)
    result, camera = made_result(field, holdout=7, stride=8), field.views[0].camera
    folder = result.save(tmp_path / "run", report=False)
    assert psnr(lfopt.open_run(folder, field).render(camera), result.render(camera)) > 55
    assert field.views[0].name not in read_own_depths(folder / "own_depths.npz")
    (folder / "own_depths.npz").unlink()
    run = lfopt.open_run(folder, field)
    np.testing.assert_array_equal(run.render(camera), Renderer(run.fitted_views, run.mesh, run.blend).render(camera))
    assert psnr(run.render(camera), result.render(camera)) < 50


def test_a_movie_blends_more_sources_through_the_mesh_alone_and_a_still_does_not(tmp_path):
    field = synthetic_field(rig="forward", size=48, views=15)
    run = lfopt.open_run(made_result(field, stride=8).save(tmp_path / "run", report=False), field)
    movie, still = (FrameRenderer(run, ExportOptions(), open_backend("cpu"), moving) for moving in (True, False))
    camera, alone = movie.cameras[5], Renderer(run.fitted_views, run.mesh, replace(run.blend, sources=12))
    np.testing.assert_array_equal(movie.renderer.render(camera), alone.render(camera))
    np.testing.assert_array_equal(still.renderer.render(camera), run.render(camera))


def test_a_damaged_file_is_named(renderer, tmp_path):
    path, whole = tmp_path / "own_depths.npz", own_depths_bytes(renderer.soft.own)
    path.write_bytes(whole)
    np.testing.assert_array_equal(read_own_depths(path)["7"].levels, renderer.soft.own["7"].levels)
    with np.load(path) as stored:
        arrays = dict(stored)
    for change in ({"levels": arrays["levels"][1:]}, {"steps": arrays["steps"] * np.nan}, {"names": ["0"]}):
        np.savez(path, **arrays | change)
        with pytest.raises(InputError, match=r"own_depths\.npz is damaged"):
            read_own_depths(path)
    for content in (b"", whole[:-40], whole[:2000] + bytes(50) + whole[2050:]):
        path.write_bytes(content)
        with pytest.raises(InputError, match="delete it to render by the mesh alone"):
            read_own_depths(path)
