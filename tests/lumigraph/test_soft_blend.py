from dataclasses import asdict, replace

import numpy as np
import pytest

from lfopt.errors import InputError
from lfopt.lumigraph import Blend, Renderer, Shot, SoftBlend, open_backend, rasterize
from lfopt.lumigraph.backend import Mixture, SoftView, Source
from lfopt.lumigraph.blends import stored_blend
from lfopt.lumigraph.cpu import soft
from lfopt.lumigraph.fitting import fit_blend
from lfopt.lumigraph.holes import fill_holes
from lfopt.meshing.plane import flat_mesh
from lfopt.metrics.image import psnr
from lfopt.scene import Mesh, View
from tests.lumigraph import soft_twin, twins

CPU = open_backend("cpu")
DISTANCE = 2.0


def card(left, right, depth=DISTANCE, top=-50, bottom=50):
    corners = [(left, top, depth), (right, top, depth), (right, bottom, depth), (left, bottom, depth)]
    return Mesh(corners, [(0, 1, 2), (0, 2, 3)])


def joined(first, second):
    return Mesh([*first.vertices, *second.vertices], [*first.faces, *(second.faces + len(first.vertices))])


WALL = card(-50, 50)


def wall_picture(camera):
    rays = camera.unproject(camera.pixel_centres(), 1.0) - camera.centre
    x, y, _ = np.moveaxis(camera.centre + rays * (DISTANCE - camera.centre[2]) / rays[..., 2:], -1, 0)
    return np.dstack([120 + 40 * np.sin(3 * x + channel) * np.cos(2.5 * y - channel) for channel in range(3)])


def wall_views(cameras, gains=None):
    gains = np.ones(len(cameras)) if gains is None else gains
    images = [
        np.rint(wall_picture(camera) * gain).astype(np.uint8) for camera, gain in zip(cameras, gains, strict=True)
    ]
    return views_of(cameras, images)


def views_of(cameras, images):
    return [View(str(i), camera, image.copy) for i, (camera, image) in enumerate(zip(cameras, images, strict=True))]


def row_of_cameras(count, step=0.1):
    return [twins.camera_at((step * (i - (count - 1) / 2), 0.05 * (-1) ** i, 0)) for i in range(count)]


@pytest.mark.parametrize("backend", ["cpu", "torch"])
@pytest.mark.parametrize(
    "blend",
    [SoftBlend(), SoftBlend(cutouts=True, rim=1.5, ridge=0.1, sharpen=1), SoftBlend(occlusion=False, feather=0.1)],
)
def test_shading_matches_its_numpy_twin(monkeypatch, backend, blend):
    if backend == "torch":
        pytest.importorskip("torch")
    monkeypatch.setattr(soft, "BAND_ROWS", 14)
    rng, backend = np.random.default_rng(3), open_backend(backend, "cpu")
    (target, *cameras), (_, *images) = twins.random_views(rng, 5)
    images[0][8:20, 10:25, 3] = rng.integers(0, 256, (12, 15))
    mesh = joined(twins.crumpled_mesh(rng, target, 0.1, shrink=0.7), card(-0.1, 0.12, 0.9, -0.1, 0.1))
    small = [camera.resized(camera.width - 7 * i, camera.height - 5 * i) for i, camera in enumerate(cameras)]
    sources = [
        Source(*backend.upload([camera], [image]), rasterize(mesh, each).inverse_depth, each)
        for camera, image, each in zip(cameras, images, small, strict=True)
    ]
    mixture = Mixture(blend, np.array([1, 0.2, 1, 0.7]), rng.uniform(0.5, 1, 4), rng.uniform(0.8, 1.2, (4, 3)), 9.0)
    depths = rasterize(mesh, target).inverse_depth
    expected = soft_twin.shade_softly(target, depths, images, sources, mixture)
    assert (soft_twin.layers(depths, mixture)[1] > 0.1).mean() > 0.05 < (expected[1] == 0).mean() + (depths == 0).mean()

    sources = [replace(source, occluder=backend.from_numpy(source.occluder)) for source in sources]
    (shading,) = backend.shade_softly([SoftView(target, backend.from_numpy(depths), sources, mixture)])
    for ours, theirs, tolerance in zip(backend.download(shading), expected, (0.1, 1e-3, 1e-3), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=tolerance)


@pytest.mark.parametrize("steady", [False, True])
def test_a_view_at_a_source_is_its_photograph(steady):
    rng = np.random.default_rng(0)
    cameras, images = twins.random_views(rng, 6)
    mesh = twins.crumpled_mesh(rng, cameras[0], 0.1)
    image = Renderer(views_of(cameras, images), mesh, SoftBlend(3, steady=steady)).render(cameras[0])
    np.testing.assert_allclose(image, images[0][..., :3], atol=0.5)


@pytest.mark.parametrize(("scale", "shift"), [(1e-3, 0), (1e3, 0), (1, 1e6)])
def test_the_picture_does_not_depend_on_units_or_origin(scale, shift):
    rng = np.random.default_rng(1)
    cameras, images = twins.random_views(rng, 7)
    mesh = twins.crumpled_mesh(rng, cameras[0], 0.2)
    expected = Renderer(views_of(cameras, images), mesh, SoftBlend(3)).render(cameras[0], "0")
    moved = [replace(camera, t=-camera.R @ (scale * camera.centre + shift)) for camera in cameras]
    renderer = Renderer(views_of(moved, images), Mesh(scale * mesh.vertices + shift, mesh.faces), SoftBlend(3))
    assert psnr(renderer.render(moved[0], "0"), expected) > 55


def largest_step(renderer, steps):
    """Between frames, on a path over which half of the sources are exchanged."""
    path = [twins.camera_at((x, 0.2, 0), (0, x / 4, 0)) for x in np.linspace(-0.2, 0.2, steps)]
    frames = np.array([renderer.render(camera) for camera in path])
    return np.abs(np.diff(frames, axis=0)).max()


@pytest.mark.slow
@pytest.mark.parametrize("steady", [False, True])
def test_nothing_pops_along_a_path(steady):
    """Each source has its own blotches, so any sudden change of weights shows. Only a pop outlasts finer steps."""
    rng = np.random.default_rng(2)
    cameras = [twins.camera_at((x, y, 0)) for x in np.linspace(-0.6, 0.6, 9) for y in (0, 0.45)]
    views = views_of(cameras, [twins.noise_image(rng, camera, blur=8) for camera in cameras])
    plain, ours = Renderer(views, WALL, Blend(6)), Renderer(views, WALL, SoftBlend(6, steady=steady))
    assert largest_step(plain, 240) > 0.7 * largest_step(plain, 60)
    assert largest_step(ours, 240) < min(0.4 * largest_step(ours, 60), 0.2 * largest_step(plain, 240))


def test_sources_are_chosen_by_what_they_see():
    """The nearest cameras look aside, and those right behind the target stand beyond a partition."""
    aside = [twins.camera_at((0.01 * i, 0, 0), (0, 1.2, 0)) for i in range(4)]
    behind = [twins.camera_at((0.01 * i, 0, -0.2)) for i in range(2)]
    facing = [twins.camera_at((x, 0, 0)) for x in (-0.3, 0.3)]
    views, mesh = wall_views(facing + behind), joined(WALL, card(-50, 50, -0.1))
    views += [View(f"aside {i}", camera, views[0].read) for i, camera in enumerate(aside)]
    assert [view.name for view in Renderer(views, mesh, SoftBlend(2)).sources(twins.camera_at((0, 0, 0)))] == ["0", "1"]


def test_a_far_source_that_alone_sees_a_part_is_chosen():
    cameras = [*(twins.camera_at((-0.4 - 0.01 * i, 0, 0)) for i in range(6)), twins.camera_at((1.2, 0, 0))]
    target = twins.camera_at((0, 0, 0))
    renderer = Renderer(wall_views(cameras), WALL, SoftBlend(3))
    assert renderer.views[-1] in renderer.sources(target)
    assert psnr(renderer.render(target), wall_picture(target)) > 45


def test_exposure_and_white_balance_are_evened_and_steady():
    rng, cameras = np.random.default_rng(0), row_of_cameras(12, 0.12)
    gains = rng.permutation(np.linspace(0.7, 1.3, 12))[:, None] * rng.uniform(0.9, 1.1, (12, 3))
    views = wall_views(cameras, gains)
    renderer = Renderer(views, WALL, SoftBlend(12))
    blend = fit_blend(renderer, views[2::4])
    assert blend.follow_exposure == 0

    def ratios(blend):
        path = [twins.camera_at((x, 0, 0)) for x in np.linspace(-0.4, 0.4, 7)]
        return np.array([renderer.with_blend(blend).render(camera) / wall_picture(camera) for camera in path])

    assert ratios(blend).std((0, 1, 2)).max() < 0.01 < 0.05 < ratios(Blend(12)).std((0, 1, 2)).min()


def test_an_exposure_that_drifts_along_the_capture_is_followed():
    cameras = row_of_cameras(11)
    views = wall_views(cameras, np.geomspace(0.7, 1.4, 11))
    renderer = Renderer(views[:2] + views[3:], WALL, SoftBlend(10))
    image = renderer.with_blend(fit_blend(renderer, views[4:7])).render(cameras[2])
    assert image.mean() / views[2].read().mean() == pytest.approx(1, abs=0.03)


def test_the_fit_sharpens_what_resampling_blurs():
    rng, wide = np.random.default_rng(4), twins.camera_at((0, 0, 0), width=90, height=70)
    poster, cameras = twins.noise_image(rng, wide, blur=0.9), row_of_cameras(8, 0.053)
    images = [twins.sample(poster, wide, camera.unproject(camera.pixel_centres(), DISTANCE)) for camera in cameras]
    views = views_of(cameras, [np.rint(image).astype(np.uint8) for image in images])
    dull = Renderer(views[:3] + views[4:], WALL, SoftBlend(sharpen=0))
    fitted = dull.with_blend(fit_blend(dull, views[4:7]))
    assert fitted.blend.sharpen > 0.2
    assert psnr(fitted.render(cameras[3]), images[3]) > psnr(dull.render(cameras[3]), images[3]) + 1


def test_an_occluding_contour_is_soft():
    """A white card before a black wall. The sources stand far apart, so each sees only one of them at the contour."""
    target, cameras = twins.camera_at((0, 0, 0)), [twins.camera_at((x, 0, 0)) for x in (-0.2, 0.2)]
    front = card(0, 50, 1.0)
    images = [np.dstack([np.uint8(255) * (rasterize(front, camera).triangle >= 0)] * 3) for camera in cameras]
    misplaced = joined(WALL, card(0.03, 50, 1.0))
    truth = np.dstack([255.0 * (rasterize(front, target).triangle >= 0)] * 3)
    plain, ours = (Renderer(views_of(cameras, images), misplaced, kind()).render(target) for kind in (Blend, SoftBlend))
    assert psnr(ours, truth) > psnr(plain, truth) + 2


def test_a_cut_out_takes_its_silhouette_from_the_photographs_and_not_from_the_mesh():
    def disc(camera):
        points = camera.unproject(camera.pixel_centres(), DISTANCE)
        alpha = ((0.5 - np.hypot(points[..., 0], points[..., 1])) / 0.1).clip(0, 1)
        return np.rint(np.dstack([wall_picture(camera), 255 * alpha])).astype(np.uint8)

    cameras, target = row_of_cameras(4), twins.camera_at((0, 0, 0))
    blend, square = SoftBlend(fill=False, cutouts=True), card(-0.5, 0.5, DISTANCE, -0.5, 0.5)
    (rgba,) = Renderer(views_of(cameras, list(map(disc, cameras))), square, blend).render_rgba([Shot(target)])
    errors = np.abs(rgba - disc(target))
    assert errors[..., 3].mean() < 2 > errors[disc(target)[..., 3] > 127, :3].mean()


def test_what_no_source_sees_has_no_streaks():
    source, target = twins.camera_at((0, 0, 0)), twins.camera_at((0.9, 0, 0))
    stripes = np.zeros((source.height, source.width, 3), np.uint8) + np.uint8([[[50]], [[50]], [[200]]] * 11)
    plain, ours = (Renderer(views_of([source], [stripes]), WALL, kind()).render(target) for kind in (Blend, SoftBlend))
    assert np.abs(np.diff(ours[:, -12:], axis=0)).max() < 6 < 100 < np.abs(np.diff(plain[:, -12:], axis=0)).max()
    assert ours[:, -12:].mean() == pytest.approx(100, abs=10)


def test_a_gap_in_the_mesh_takes_the_depth_beside_it():
    cameras, target = row_of_cameras(4), twins.camera_at((0, 0, 0))
    mesh = joined(card(-50, 0.5), card(0.65, 50))
    assert psnr(Renderer(wall_views(cameras), mesh, SoftBlend()).render(target), wall_picture(target)) > 45


@pytest.mark.parametrize("shape", [(1, 1), (1, 7), (33, 2), (150, 131)])
def test_filling_keeps_what_is_known_and_stays_within_its_range(shape):
    rng = np.random.default_rng(5)
    known = (rng.random(shape) < 0.1).astype(np.float32)
    known[0, 0] = 1
    image = np.where(known[..., None] > 0, rng.uniform(10, 20, (*shape, 2)), -99).astype(np.float32)
    filled = image.copy()
    fill_holes(filled, known)
    assert np.array_equal(filled[known > 0], image[known > 0])
    assert 10 <= filled.min() <= filled.max() <= 20


def test_masked_pixels_are_not_blended():
    cameras, target = row_of_cameras(4), twins.camera_at((0, 0, 0))
    images = [view.rgba() for view in wall_views(cameras)]
    images[1][5:25, 10:30] = (255, 0, 255, 0)
    assert psnr(Renderer(views_of(cameras, images), WALL, SoftBlend()).render(target), wall_picture(target)) > 45


def test_a_mesh_that_no_one_sees_gives_a_black_picture_and_a_fit():
    views = wall_views(row_of_cameras(2))
    renderer = Renderer(views, flat_mesh(twins.camera_at((0, 0, -9)), 1.0, 2), SoftBlend())
    assert not renderer.with_blend(fit_blend(renderer, views)).render(views[0].camera).any()


def test_stored_blends_come_back_as_they_were():
    for blend in (Blend(10, False, False), SoftBlend(7, ridge=2.5)):
        assert stored_blend(asdict(blend)) == blend
    with pytest.raises(InputError, match="Upgrade"):
        stored_blend({"sources": 3, "novelty": 1})


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["cpu", "torch"])
def test_the_sky_has_no_ghost_of_a_post_and_stays_blown_out(monkeypatch, backend):
    """The post is a little wider than its mesh, and all sources have it where the target sees some of the sky."""
    if backend == "torch":
        pytest.importorskip("torch")
    target, *cameras = (twins.camera_at((x, 0, 0), focal=300, width=320, height=240) for x in (0, 0.35, 0.4, 0.45))

    def picture(camera, level):
        on_post = rasterize(card(-0.105, 0.105), camera).inverse_depth > 0
        return np.where(on_post, level, 255).astype(np.uint8)[..., None].repeat(3, 2)

    views = views_of(cameras, list(map(picture, cameras, (50, 70, 100))))
    renderer = Renderer(views, card(-0.1, 0.1), SoftBlend(zenith=(0, 0, 1)), open_backend(backend, "cpu"))
    sky = rasterize(card(-0.15, 0.15), target).inverse_depth == 0
    assert renderer.render(target)[sky].min() > 250
    monkeypatch.setattr("lfopt.lumigraph.soft.SKY_MARGIN", 0)
    assert renderer.with_mesh(renderer.mesh).render(target)[sky].min() < 240
