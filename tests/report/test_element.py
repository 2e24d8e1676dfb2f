"""The folder that `web=True` writes, and its element under a mouse, keys and fingers, and when things go wrong."""

import numpy as np
import pytest

import lfopt
from lfopt.lumigraph import Blend
from lfopt.metrics.image import psnr
from lfopt.report.site import site_files
from tests.report.browsing import (
    NO_WEBGL,
    SITE,
    camera_of,
    canvas,
    drag,
    edited,
    middle,
    scramble,
    set_camera,
    settle,
    touch,
    viewer,
)
from tests.report.made_runs import made_result

pytestmark = pytest.mark.slow

SIZE = 128, 96
AWKWARD = "</title><b id='x'>\"a\" & b"
LONG_PAGE = b"""<!doctype html><meta name="viewport" content="width=device-width"><link rel="icon" href="data:,">
<script type="module" src="lfopt.js"></script>
<body style="height: 3000px; margin: 0"><div style="height: 200px"></div>
<lfopt-viewer src="scene.glb" mode="texture" style="height: 300px; width: 100%"></lfopt-viewer>"""
PHONE = {"size": (360, 640), "is_mobile": True, "has_touch": True}
NO_BLEND_COMPILES = """{
    const { shaderSource } = WebGL2RenderingContext.prototype;
    WebGL2RenderingContext.prototype.shaderSource = function (shader, text) {
        shaderSource.call(this, shader, text.includes("epipoles") ? "refused" : text);
    };
}"""


@pytest.fixture(scope="module")
def result():
    field = lfopt.synthetic_field(size=SIZE[0], height=SIZE[1], views=7)
    return made_result(field, holdout=4, blend=Blend(4))


@pytest.fixture(scope="module")
def folder(result, tmp_path_factory):
    folder = tmp_path_factory.mktemp("site") / "site"
    lfopt.write_model(result, folder, web=True, height=50)
    return folder


@pytest.fixture(scope="module")
def files(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


@pytest.fixture
def long_page(host, files):
    def open_page(**options):
        page = host(files | {"index.html": LONG_PAGE}, **options)
        settle(page)
        return page

    return open_page


def load(page, glb):
    """The reason why the file was rejected, or None."""
    return viewer(page, "(it, bytes) => it.load(new Uint8Array(bytes)).catch((error) => error.message)", list(glb))


def message(page):
    return page.locator("lfopt-viewer .message").inner_text()


def test_the_folder_draws_a_held_out_view_as_lfopt_does_and_asks_for_nothing_else(host, files, result):
    page = host(files, SIZE)
    settle(page)
    camera = result.field.view(result.held_out[1]).camera
    set_camera(page, camera)
    assert psnr(canvas(page), result.render(camera)) > 37
    assert camera_of(page).matrix == pytest.approx(camera.matrix, abs=1e-3)
    asked = page.evaluate("performance.getEntriesByType('resource').map(({ name }) => name)")
    assert sorted(asked) == [f"{SITE}lfopt.js", f"{SITE}scene.glb"]


def test_photographs_too_many_to_keep_decoded_draw_the_same_picture(host, files):
    thrifty = files["lfopt.js"].replace(b"DECODED_PIXELS = 32_000_000", b"DECODED_PIXELS = 0")
    assert thrifty != files["lfopt.js"]
    assert psnr(canvas(host(files | {"lfopt.js": thrifty}, SIZE)), canvas(host(files, SIZE))) > 45


def test_a_slow_device_draws_fewer_pixels_while_the_camera_moves_and_all_when_it_rests(long_page):
    page = long_page()
    width = viewer(
        page,
        """async (it) => {
            for (let frame = 0; frame < 4; frame++) {
                it.shadowRoot.querySelector(".surface").dispatchEvent(new KeyboardEvent("keydown", { key: "+" }));
                await new Promise(requestAnimationFrame);
                for (const began = performance.now(); performance.now() < began + 100; );
            }
            return it.shadowRoot.querySelector("canvas").width;
        }""",
    )
    assert width < 0.6 * canvas(page).shape[1] == 0.6 * 320


def test_opened_from_the_disk_the_page_says_that_it_needs_a_server(browser, folder):
    page = browser.new_page(offline=True)
    page.goto((folder / "index.html").as_uri())
    assert "http.server" in page.wait_for_selector("lfopt-viewer p").inner_text()
    page.close()


def test_the_title_stays_text(host, files):
    page = host(site_files(files["scene.glb"], AWKWARD), before=NO_WEBGL)
    settle(page, "error")
    assert page.title() == AWKWARD
    assert page.locator("#x").count() == 0
    assert page.get_attribute("lfopt-viewer .surface", "aria-label").startswith(AWKWARD)


def test_one_finger_turns_and_two_zoom_and_pan_while_the_page_stands_still(long_page, result):
    page = long_page(**PHONE)
    home = camera_of(page)
    near = home.unproject(np.array([180.0, 150.0]), 2.0)

    touch(page, [[0, 40]], [[0, -40]])
    turned = camera_of(page)
    assert turned.project(near)[0][1] < 140
    assert np.array_equal(turned.K, home.K)

    touch(page, [[20, 0], [60, 0]], [[0, 0], [80, 0]])
    zoomed = camera_of(page)
    pinched = turned.unproject(np.array([220.0, 150.0]), 4.0)
    assert zoomed.focal == pytest.approx(2 * home.focal, rel=0.02)
    assert zoomed.project(pinched)[0] == pytest.approx([220, 150], abs=2)

    touch(page, [[0, 0], [80, 0]], [[-30, -50], [50, -50]])
    assert camera_of(page).project(pinched)[0] == pytest.approx([190, 100], abs=2)
    assert camera_of(page).centre == pytest.approx(turned.centre)
    assert page.evaluate("[scrollX, scrollY, visualViewport.scale]") == [0, 0, 1]

    page.get_by_role("button", name="Reset").tap()
    # A tap becomes a click some time after it has returned.
    page.wait_for_function("most => document.querySelector('lfopt-viewer').camera.K[0][0] < most", arg=1.5 * home.focal)
    assert camera_of(page).matrix == pytest.approx(home.matrix)
    touch(page, [[0, 250]], [[0, 170]])  # beside the viewer, the same gesture scrolls
    assert page.evaluate("scrollY") > 0


def test_on_a_phone_the_page_is_filled_and_every_button_takes_a_finger(host, files):
    page = host(
        files,
        before="addEventListener('DOMContentLoaded', () => document.querySelector('lfopt-viewer').mode = 'texture')",
        **PHONE,
    )
    settle(page)
    assert page.locator("lfopt-viewer").bounding_box() == {"x": 0, "y": 0, "width": 360, "height": 640}
    boxes = [button.bounding_box() for button in page.locator("button:visible").all()]
    assert len(boxes) == 5
    assert all(box["height"] >= 38 and box["x"] >= 0 and box["x"] + box["width"] <= 360 for box in boxes)
    assert "One finger" in page.inner_text("lfopt-viewer .hint")


def test_the_wheel_scrolls_the_page_until_the_viewer_is_clicked(long_page):
    page = long_page(size=(300, 600))
    home = camera_of(page)
    page.mouse.move(*middle(page))
    page.mouse.wheel(0, 50)
    page.wait_for_function("() => scrollY === 50")
    page.mouse.click(*middle(page))
    page.mouse.wheel(0, -100)
    page.wait_for_function(
        "focal => document.querySelector('lfopt-viewer').camera.K[0][0] > focal", arg=1.1 * home.focal
    )
    assert page.evaluate("scrollY") == 50


def test_the_keys_and_the_camera_are_the_same_in_every_mode(host, files):
    page, moved = host(files, SIZE), []
    settle(page)
    home = camera_of(page)
    for mode in ("render", "texture", "mesh"):
        assert viewer(page, "it => it.mode") == mode
        for key in ("0", "ArrowLeft", "ArrowUp", "+", "Shift+ArrowRight", "w", "m"):
            page.press("lfopt-viewer .surface", key)
        moved.append(camera_of(page).matrix)
    assert np.ptp(moved, axis=0).max() == 0
    assert moved[0] != pytest.approx(home.matrix, abs=1)
    page.mouse.dblclick(60, 20)
    assert camera_of(page).matrix == pytest.approx(home.matrix)
    drag(page, 10, 0, "right")
    assert camera_of(page).K[0, 2] == pytest.approx(home.K[0, 2] + 10)


DAMAGES = {
    "newer lfopt": lambda extension, *_: extension.update(version=2),
    "picture in the file is damaged": lambda it, *file: scramble(*file, it["views"][0]["photograph"]["bufferView"]),
    "cannot be unpacked": lambda extension, *file: scramble(*file, extension["proxy"]["faces"]),
    "a mesh's size": lambda extension, *_: extension["proxy"].update(vertexCount=2**40),
    "camera's size": lambda extension, *_: extension["views"][1].update(width=5),
    "K is not valid": lambda extension, *_: extension["views"][1].update(K=None),
    "ridge is not valid": lambda extension, *_: extension["blend"].update(ridge="1.0) }"),
    "no photograph": lambda extension, *_: extension.update(views=[]),
}


def test_a_damaged_light_field_gives_way_to_the_plain_texture_and_says_why(host, files, result):
    page, camera = host(files | {"index.html": LONG_PAGE}), result.field.view(result.fit.reference).camera
    settle(page)
    set_camera(page, camera)
    plain = canvas(page, camera)
    viewer(page, "it => { it.mode = 'render'; }")
    for reason, damage in DAMAGES.items():
        assert load(page, edited(files["scene.glb"], damage)) is None
        set_camera(page, camera)
        assert psnr(canvas(page), plain) > 40
        assert reason in message(page)
        assert viewer(page, "it => it.mode") == "texture"


def test_a_file_that_cannot_be_shown_gets_a_message_and_the_next_one_loads(long_page, files):
    page, glb = long_page(), files["scene.glb"]
    for reason, content in {"not a GLB": b"", "cut short": glb[:900], "JSON": glb[:20] + glb[40:]}.items():
        assert reason in load(page, content)
        assert reason in message(page)
        assert page.get_attribute("lfopt-viewer", "state") == "error"
    viewer(page, "it => { it.src = 'gone.glb'; }")
    page.get_by_text("gone.glb could not be loaded: the server answered 404").wait_for()
    viewer(page, "it => { it.src = 'gone too.glb'; it.src = 'scene.glb'; }")
    assert canvas(page).mean() > 50
    assert page.is_hidden("lfopt-viewer .message")


def test_without_webgl_there_is_a_message(host, files):
    page = host(files, before=NO_WEBGL)
    settle(page, "error")
    assert "no WebGL 2" in message(page)


def test_a_device_that_cannot_blend_shows_the_texture(host, files):
    page = host(files, before=NO_BLEND_COMPILES)
    assert canvas(page).mean() > 50
    assert "cannot run the shaders" in message(page)
    assert page.is_hidden("[value=render]")


def test_a_lost_context_gets_a_message_and_the_picture_returns(host, files):
    page = host(files, SIZE)
    before = canvas(page)
    for recover in ("loser.restoreContext()", "document.querySelector('lfopt-viewer').reset()"):
        page.eval_on_selector(
            "lfopt-viewer canvas",
            "it => (window.loser = it.getContext('webgl2').getExtension('WEBGL_lose_context')).loseContext()",
        )
        page.get_by_text("took the graphics device away").wait_for()
        page.evaluate(recover)
        assert np.array_equal(canvas(page), before)


def test_a_removed_element_gives_up_its_context_and_draws_again_when_it_is_put_back(long_page):
    page = long_page()
    before = canvas(page)
    assert viewer(
        page,
        """it => {
            const gl = it.shadowRoot.querySelector("canvas").getContext("webgl2");
            document.body.append(it);
            return gl.isContextLost();
        }""",
    )
    assert np.array_equal(canvas(page), before)
