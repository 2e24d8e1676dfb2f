"""What only a few photographs show is masked, and nothing that belongs to the scene is."""

import re
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

import lfopt
from lfopt.errors import InputError
from lfopt.export.texturing.baking import bake_texture
from lfopt.export.texturing.options import TextureOptions
from lfopt.formats import png_bytes, transforms_json
from lfopt.lumigraph import Renderer, SoftBlend, open_backend
from lfopt.scene import Camera, LightField, Mesh, View
from lfopt.stereo.passers_by.detection import find_passers_by
from lfopt.stereo.passers_by.masks import masked_views
from tests.formats.capture import pinhole

pytestmark = pytest.mark.slow

WIDTH, HEIGHT, WALL = 96, 72, 4.0
CENTRES = [(0.22 * (index - 4.5), 0.1 * (-1) ** index, 0.1 * (index % 3)) for index in range(10)]
CAMERAS = [Camera(pinhole(WIDTH, HEIGHT), np.eye(3), -np.array(centre), WIDTH, HEIGHT) for centre in CENTRES]
MESH = Mesh(np.array([[x, y, WALL] for x in (-9, 9) for y in (-9, 9)]), np.array([[0, 1, 2], [1, 3, 2]]))
MAGENTA = (215, 30, 210)


def on_plane(view, depth):
    return CAMERAS[view].unproject(CAMERAS[view].pixel_centres(), depth)


def painted(view, depth, seed=0):
    """Smooth noise on a plane, on 0..255."""
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(3, 128, 128)), (0, 1.5, 1.5), mode="wrap")
    places = np.moveaxis(on_plane(view, depth)[..., :2], -1, 0) * 16 + 64
    channels = [ndimage.map_coordinates(plane, places, order=1) for plane in noise + noise[0]]
    return 120 + 80 * np.dstack(channels)


def wall(view):
    return painted(view, WALL)


def figure(view, x=0.0, depth=2.8):
    """The pixels of an upright oval that stands at `x`, before the wall."""
    points = on_plane(view, depth)
    return np.hypot((points[..., 0] - x) / 0.22, points[..., 1] / 0.55) < 1


def pictures(covered, depth=2.8):
    """The figure is magenta, with a pattern that stereo can match."""
    coats = {view: MAGENTA + 0.7 * (painted(view, depth, seed=1) - 120) for view in covered}
    return [np.where(covered[v][..., None], coats[v], wall(v)) if v in covered else wall(v) for v in range(10)]


def views_of(images):
    images = [image.clip(0, 255).astype(np.uint8) for image in images]
    return [View(f"v{view}", CAMERAS[view], image.copy) for view, image in enumerate(images)]


def found_in(images, mesh=MESH):
    return find_passers_by(views_of(images), mesh, open_backend("cpu"))


PASSERS_BY = {
    "once": {4: figure(4)},
    "walking": {view: figure(view, 0.5 * (view - 4)) for view in (3, 4, 5)},
    "lingering": {view: figure(view) for view in (3, 4, 5)},
}


@pytest.mark.parametrize("kind", PASSERS_BY)
def test_a_passer_by_is_masked_with_a_narrow_margin_whatever_the_exposure(kind):
    covered = PASSERS_BY[kind]
    found = found_in([image * (0.75 + 0.1 * (view % 4)) for view, image in enumerate(pictures(covered))])
    assert found.keys() == covered.keys()
    for view, mask in found.items():
        assert mask[covered[view]].all() and not mask[~ndimage.maximum_filter(covered[view], 15)].any()


def test_a_flare_is_masked():
    images, glow = pictures({}), np.exp(-((np.hypot(*(CAMERAS[0].pixel_centres() - (50, 30)).T).T / 10) ** 4))
    images[6] += glow[..., None] * (120, 100, 60)
    found = found_in(images)
    assert list(found) == [6] and found[6][glow > 0.3].all()


SCENES = {
    "the wall alone": lambda: found_in(pictures({})),
    "a thing that the mesh lacks": lambda: found_in(pictures({view: figure(view, depth=2) for view in range(10)}, 2)),
    "a reflection": lambda: found_in(
        [wall(view) + 90 * figure(view, depth=12)[..., None] * (1 - wall(view) / 255) for view in range(10)]
    ),
    "a mesh in the wrong place": lambda: found_in(pictures({}), Mesh(MESH.vertices * 0.6, MESH.faces)),
    "too few views to tell": lambda: found_in(pictures({1: figure(1)})[:3]),
}


@pytest.mark.parametrize("kind", SCENES)
def test_the_scene_is_not_masked(kind):
    assert SCENES[kind]() == {}


def test_a_masks_rim_keeps_its_colours_at_the_photographs_own_place():
    mask = np.random.default_rng(0).random((7, 9)) < 0.4
    views = masked_views(views_of([np.full((HEIGHT, WIDTH, 3), 100)] * 10), {"v4": mask})
    assert np.abs(Renderer(views, MESH, SoftBlend()).render(CAMERAS[4]) - 100).max() < 5


@pytest.fixture(scope="module")
def field():
    """A figure lingers for three views, and is in the held-out first one too."""
    covered = PASSERS_BY["lingering"] | {0: figure(0, -0.8)}
    return LightField(views_of(pictures(covered)), depth_range=(2.0, 6.0))


def fitted(field, **settings):
    return lfopt.optimize(field, holdout=10, max_vertices=300, iterations=4, backend="cpu", **settings)


@pytest.fixture(scope="module")
def run(field, tmp_path_factory):
    folder = tmp_path_factory.mktemp("passers") / "run"
    return fitted(field, out=folder), folder


def worst_error(run):
    """Of the picture from where the figure was photographed."""
    return np.abs(run.render(CAMERAS[4]) - wall(4))[figure(4)].max()


def test_it_shows_in_no_view_and_raises_no_surface(run):
    result, _ = run
    assert [view["name"] for view in result.metrics["passers_by"]] == ["v3", "v4", "v5"]
    assert worst_error(result) < 25
    assert np.abs(result.renderers["after"].depth(CAMERAS[4])[figure(4)] / WALL - 1).max() < 0.02
    assert all(view.original[..., 3].min() == 255 for view in result.scored_views)


def test_it_is_not_in_the_texture(run):
    views = run[0].fitted_views[1:5]  # so few that the baker's own vote would go to the figure

    def most_magenta(views):
        image = bake_texture(run[0].mesh, views, TextureOptions(side=256)).image.astype(int)
        return np.mean(image[..., ::2].min(2) - image[..., 1] > 130)

    assert most_magenta(views) == 0 < most_magenta([run[0].field.view(view.name) for view in views])


def test_the_saved_run_renders_scores_and_reports_the_same(run, field):
    result, folder = run
    saved = lfopt.open_run(folder, data=field)
    assert np.array_equal(saved.render(CAMERAS[4]), result.render(CAMERAS[4]))
    section = re.search(r'<section id="left-out">.*?</section>', (folder / "report.html").read_text("utf-8"), re.S)
    assert section[0].count("<img") == 3


def test_a_run_from_before_the_masks_renders_without_them(run, field):
    saved = lfopt.open_run(run[1], data=field)
    assert worst_error(replace(saved, metrics={k: v for k, v in saved.metrics.items() if k != "passers_by"})) > 100


@pytest.mark.parametrize("content", [None, b"", b"\x89PNG\r\n\x1a\n and no more"])
def test_a_damaged_mask_is_named(run, field, tmp_path, content):
    folder = run[0].save(tmp_path / "run", report=False)
    path = folder / "passers-by/v4.png"
    path.unlink() if content is None else path.write_bytes(content)
    with pytest.raises(InputError, match=r"missing or damaged.*v4\.png.*Restore it"):
        lfopt.open_run(folder, data=field).render(CAMERAS[4])


def test_a_resumed_run_has_the_same_masks_and_mesh(run, field, tmp_path):
    def interrupt(progress):
        if progress.checkpoint and progress.done:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fitted(field, out=tmp_path, progress=interrupt)
    arrays = dict(np.load(tmp_path / "checkpoint.npz"))
    np.savez(tmp_path / "checkpoint.npz", **arrays | {"fit_passers_by_bits": arrays["fit_passers_by_bits"][1:]})
    with pytest.raises(InputError, match="masks of passers-by"):
        fitted(field, out=tmp_path, resume=True)
    np.savez(tmp_path / "checkpoint.npz", **arrays)
    resumed = fitted(field, out=tmp_path, resume=True, report=False)
    assert np.array_equal(resumed.mesh.vertices, run[0].mesh.vertices)
    assert np.array_equal(resumed.render(CAMERAS[4]), run[0].render(CAMERAS[4]))


def test_it_is_left_out_through_a_given_mesh(field):
    assert worst_error(fitted(field, mesh=MESH, keep_topology=True)) < 25


def test_masks_none_keeps_it(field, tmp_path):
    (tmp_path / "images").mkdir()
    for view in field.views:
        (tmp_path / f"images/{view.name}.png").write_bytes(png_bytes(view.read()))
    (tmp_path / "transforms.json").write_text(transforms_json({f"images/{v.name}.png": v.camera for v in field.views}))
    assert worst_error(fitted(tmp_path, mesh=MESH, keep_topology=True, masks="none")) > 100
