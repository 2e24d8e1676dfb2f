"""A light field in a page's own three.js scene, and the module's types."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

import lfopt
from lfopt.lumigraph import Blend
from lfopt.metrics.image import psnr
from lfopt.report.site import site_files
from tests.lumigraph import bars
from tests.report.browsing import decoded, edited
from tests.report.made_runs import bars_result, made_result

WEB = Path(__file__).parents[1] / "export" / "web"
THREE = ["build/three.module.js", "build/three.core.js", "examples/jsm/loaders/GLTFLoader.js"]
THREE += ["examples/jsm/utils/BufferGeometryUtils.js", "examples/jsm/utils/SkeletonUtils.js"]

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not (WEB / "node_modules/typescript").is_dir() or not shutil.which("node"),
        reason="needs Node.js, and `npm install` in tests/export/web",
    ),
]


class Capture:
    """A run with its site, and the camera to draw it from."""

    def __init__(self, folder, result, camera):
        self.result, self.camera = result, camera
        lfopt.write_model(self.result, folder / "scene.glb", lumigraph=True, coordinates="dataset")
        self.files = site_files((folder / "scene.glb").read_bytes(), "") | {"index.html": WEB / "plugin.html"}
        self.files |= {f"node_modules/three/{name}": WEB / "node_modules/three" / name for name in THREE}
        self.depth = self.result.renderers["after"].depth(self.camera)


@pytest.fixture(scope="module")
def thing(tmp_path_factory):
    field = lfopt.synthetic_field(rig="orbit", size=96, height=72, views=16, cutouts=True)
    result = made_result(field, stride=1, blend=Blend(4, fill=False))
    return Capture(tmp_path_factory.mktemp("thing"), result, field.view(result.fit.reference).camera)


@pytest.fixture(scope="module")
def place(tmp_path_factory):
    result = made_result(lfopt.synthetic_field(size=96, height=72, views=7), holdout=8, stride=1)
    return Capture(tmp_path_factory.mktemp("place"), result, result.field.view(result.held_out[0]).camera)


@pytest.fixture
def stage(host):
    def open_stage(capture, files=None, **options):
        page, camera = host(capture.files | (files or {})), capture.camera
        pose = np.vstack([np.column_stack([camera.R.T * (1, -1, -1), camera.centre]), [0, 0, 0, 1]])
        lens = {"width": camera.width, "height": camera.height, "fov": 2 * np.degrees(np.arctan(36 / camera.focal))}
        page.evaluate("ask => setUp(ask)", lens | {"pose": list(pose.flat), "options": options})
        page.evaluate("async () => { window.mesh = await load('scene.glb'); }")
        return page

    return open_stage


def draw(page, script=""):
    """Premultiplied RGBA."""
    rgba = decoded(page.evaluate(f"async () => {{ {script}; return draw(); }}")).astype(float)
    return np.dstack([rgba[..., :3] * rgba[..., 3:] / 255, rgba[..., 3]])


def is_green(picture):
    return np.abs(picture[..., :3] - [0, 255, 0]).max(-1) < 3


def test_a_scene_looks_as_lfopt_draws_it_wherever_it_is_moved_and_however_scaled(stage, place):
    page, expected = stage(place, antialias=True), place.result.render(place.camera)
    assert psnr(draw(page)[..., :3], expected) > 36
    moved = """
        const carrier = new THREE.Group().add(mesh, camera);
        carrier.position.set(30, -20, 5);
        carrier.rotation.set(1, 2, 3);
        scene.add(carrier);
        mesh.scale.setScalar(5);
        camera.position.multiplyScalar(5);
        camera.position.x += 1e-3;
        renderer.toneMapping = THREE.ACESFilmicToneMapping"""
    assert psnr(draw(page, moved)[..., :3], expected) > 36
    assert psnr(draw(page, "mesh.position.x += 2")[..., :3], expected) < 25


def test_a_scenes_backdrop_lies_behind_everything_and_can_be_left_out(stage, place):
    page = stage(place)
    whole = draw(page, "camera.zoom = 0.6; camera.updateProjectionMatrix()")
    bare = draw(page, "mesh.backdrop = false")
    missed = bare[..., 3] == 0
    assert whole[..., 3].min() == 255
    assert 0.3 < missed.mean() < 0.8
    assert np.array_equal(is_green(draw(page, "mesh.backdrop = true; screenAt(90)")), missed)


@pytest.mark.parametrize("options", [{}, {"logarithmicDepthBuffer": True}, {"reversedDepthBuffer": True}])
def test_an_object_has_its_outline_and_hides_and_is_hidden_by_depth(stage, thing, options):
    page = stage(thing, **options)
    alone, rgba = draw(page), thing.result.render(thing.camera, alpha=True)
    assert psnr(alone, np.dstack([rgba[..., :3] * rgba[..., 3:] / 255, rgba[..., 3]])) > 33
    cut = float(np.median(thing.depth[thing.depth > 0]))
    crossed = draw(page, f"screenAt({cut})")
    before = ndimage.binary_erosion((thing.depth > 0) & (thing.depth < cut)) & (alone[..., 3] == 255)
    behind = ndimage.binary_erosion((thing.depth == 0) | (thing.depth > cut), iterations=3)
    assert min(before.sum(), (behind & (alone[..., 3] > 0)).sum()) > 100
    assert np.array_equal(crossed[before], alone[before])
    assert is_green(crossed)[behind].all()


def test_it_is_drawn_through_a_viewport_and_into_a_target(stage, thing):
    page = stage(thing)
    alone = draw(page)
    shifted = draw(page, "renderer.setSize(120, 90); renderer.setViewport(24, 0, 96, 72)")
    assert np.array_equal(shifted[18:, 24:], alone)
    through_target = """
        renderer.setSize(96, 72);
        const target = new THREE.WebGLRenderTarget(96, 72, { type: THREE.HalfFloatType });
        renderer.setRenderTarget(target);
        camera.position.x += 1e-5;
        renderer.render(scene, camera);
        renderer.setRenderTarget(null);
        scene.background = target.texture;
        mesh.visible = false"""
    solid = alone[..., 3] == 255
    assert psnr(draw(page, through_target)[solid][None], alone[solid][None]) > 45


def test_thin_bars_stay_in_their_places_from_afar_and_through_a_parallel_camera(stage, tmp_path):
    page = stage(Capture(tmp_path, bars_result(), bars.camera_at(0, 0).resized(96, 72)))
    x, y = np.meshgrid(np.arange(96) - 47.5, np.arange(72) - 35.5)
    on_bar = ((x + 0.3 * y) / 80) % bars.PITCH < bars.THICKNESS
    afar = f"camera.translateZ({90 - bars.BARS}); camera.zoom = 80; camera.updateProjectionMatrix()"
    parallel = "camera = new THREE.OrthographicCamera(-0.6, 0.6, 0.45, -0.45).rotateX(Math.PI)"
    for move in (afar, parallel):
        picture = draw(page, move)
        assert np.mean((picture[..., 0] > picture[..., 2]) != on_bar) < 0.1


def test_rays_and_boxes_find_the_proxy(stage, thing):
    page = stage(thing)
    depth, low, high = page.evaluate("""() => {
        draw();
        const caster = new THREE.Raycaster();
        caster.setFromCamera(new THREE.Vector2(1 / 96, -1 / 72), camera);
        const [hit] = caster.intersectObject(scene), box = new THREE.Box3().setFromObject(scene, true);
        return [-camera.worldToLocal(hit.point).z, box.min.toArray(), box.max.toArray()];
    }""")
    assert depth == pytest.approx(thing.depth[36, 48], rel=1e-3)
    used = thing.result.mesh.vertices[thing.result.mesh.faces.ravel()]
    assert [*low, *high] == pytest.approx([*used.min(0), *used.max(0)], abs=0.05)


def test_a_clone_outlives_the_original_and_disposing_of_both_frees_everything(stage, thing):
    page = stage(thing)
    before = page.evaluate("alive.size")
    picture = draw(page)
    assert page.evaluate("alive.size") > before + 20
    assert np.array_equal(draw(page, "scene.add(window.twin = mesh.clone()); mesh.dispose()"), picture)
    assert draw(page, "scene.traverse((object) => isLumigraph(object) && object.dispose())").max() == 0
    assert page.evaluate("alive.size") == before
    assert page.evaluate("bitmaps.map(({ width }) => width)") == [0] * len(thing.result.fitted_views)


def test_it_draws_again_after_the_context_was_lost(stage, thing):
    page = stage(thing)
    before = draw(page)
    restored = """
        const canvas = renderer.domElement;
        canvas.addEventListener("webglcontextlost", () => setTimeout(() => renderer.forceContextRestore()));
        renderer.forceContextLoss();
        draw();
        await new Promise((done) => canvas.addEventListener("webglcontextrestored", done))"""
    assert np.array_equal(draw(page, restored), before)


@pytest.mark.parametrize("fault", ["newer lfopt", "cannot run the shaders"])
def test_a_light_field_that_cannot_be_drawn_gives_way_to_the_plain_texture(stage, place, fault):
    files = {"lfopt.js": place.files["lfopt.js"].replace(b"Layer blendLayer(", b"refused(")}
    if fault == "newer lfopt":
        files = {"scene.glb": edited(place.files["scene.glb"], lambda extension, *_: extension.update(version=2))}
    page = stage(place, files)
    draw(page)
    page.wait_for_function("() => fallbacks.length")
    picture = draw(page)
    (told,) = page.evaluate("fallbacks")
    assert fault in told
    assert picture[..., 3].mean() > 200
    assert psnr(picture[..., :3], place.result.render(place.camera), picture[..., 3] == 255) > 24


def test_a_program_that_passes_the_types_runs(stage, place, tmp_path):
    (tmp_path / "node_modules").symlink_to(WEB / "node_modules")
    (tmp_path / "lfopt.d.ts").write_bytes(place.files["lfopt.d.ts"])
    shutil.copy(WEB / "usage.ts", tmp_path)
    flags = ["--strict", "--target", "es2022", "--module", "es2022", "--moduleResolution", "bundler"]
    command = ["node", "node_modules/typescript/bin/tsc", *flags, "usage.ts"]
    checked = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    # The types of three.js itself need WebGPU's.
    assert not [line for line in checked.stdout.splitlines() if "node_modules/@types" not in line]
    page = stage(place, {"usage.js": tmp_path / "usage.js"})
    assert page.evaluate("import('./usage.js').then((it) => it.useThePlugin())") == ["boolean", "number", "number"]
    told = page.evaluate("import('./usage.js').then((it) => it.useTheElement())")
    assert [*told["states"][:2], told["states"][-1]] == ["loading", "busy", "empty"]
    assert told["texts"] == [""] * 8
    assert told["switches"] == [False, False, True, True]
