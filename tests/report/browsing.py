"""Drives the element <lfopt-viewer> on any page."""

import base64
import io
import json
import struct

import numpy as np
from PIL import Image

from lfopt.report.colours import EMPTY
from lfopt.scene import Camera

SITE = "http://localhost/some/folder/"  # answered by Playwright, with no socket
NO_WEBGL = "HTMLCanvasElement.prototype.getContext = () => null"


def viewer(page, script, argument=None):
    """Runs a function of the element and the `argument`."""
    return page.eval_on_selector("lfopt-viewer", script, argument)


def settle(page, state="ready"):
    page.wait_for_function("state => document.querySelector('lfopt-viewer').state === state", arg=state)


def decoded(uri):
    return np.asarray(Image.open(io.BytesIO(base64.b64decode(uri.partition(",")[2]))).convert("RGBA"))


def resize(page, width, height):
    style = f"width: {width}px; height: {height}px; min-height: 0"
    viewer(page, "(it, style) => { it.style.cssText = style; it.mode = it.mode; }", style)


def canvas_rgba(page):
    settle(page)
    return decoded(page.eval_on_selector("lfopt-viewer canvas", "canvas => canvas.toDataURL()"))


def canvas(page, camera=None, background=0):
    """The picture on a `background`, at the size of any `camera`."""
    if camera:
        settle(page)
        resize(page, camera.width, camera.height)
    rgba = canvas_rgba(page)
    alpha = rgba[..., 3:] / 255
    return rgba[..., :3] * alpha + np.multiply(background, 1 - alpha)


def still(page, camera):
    """The picture on the background of the report's stills."""
    return canvas(page, camera, EMPTY)


def camera_of(page):
    return Camera(**viewer(page, "it => it.camera"))


def as_json(camera):
    pose = {"K": camera.K.tolist(), "R": camera.R.tolist(), "t": camera.t.tolist()}
    return pose | {"width": camera.width, "height": camera.height}


def set_camera(page, camera):
    viewer(page, "(it, camera) => { it.camera = camera; }", as_json(camera))


def middle(page):
    page.locator("lfopt-viewer").scroll_into_view_if_needed()
    box = page.locator("lfopt-viewer").bounding_box()
    return np.array([box["x"] + box["width"] / 2, box["y"] + box["height"] / 2])


def drag(page, x, y, button="left"):
    """By pixels, from the middle."""
    start = middle(page)
    page.mouse.move(*start)
    page.mouse.down(button=button)
    page.mouse.move(*start + np.array([x, y]))
    page.mouse.up(button=button)


def touch(page, starts, ends, steps=5):
    """Moves a finger from each of `starts` to its end, in pixels from the middle."""
    session, origin = page.context.new_cdp_session(page), middle(page)
    for step, places in enumerate(np.linspace(starts, ends, steps + 1) + origin):
        points = [{"x": x, "y": y, "id": index} for index, (x, y) in enumerate(places.tolist())]
        session.send("Input.dispatchTouchEvent", {"type": "touchMove" if step else "touchStart", "touchPoints": points})
    page.wait_for_timeout(150)  # fingers that lift on the move make a fling, and the next tap would only stop that
    session.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
    page.evaluate("new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))")


def edited(glb, edit):
    """The GLB after `edit(extension, document, binary)`."""
    (length,) = struct.unpack_from("<I", glb, 12)
    document, binary = json.loads(glb[20 : 20 + length]), bytearray(glb[20 + length :])
    edit(document["nodes"][0]["extensions"]["LFOPT_lumigraph"], document, memoryview(binary)[8:])
    text = json.dumps(document).encode()
    text += b" " * (-len(text) % 4)
    return struct.pack("<4sIII4s", b"glTF", 2, 20 + len(text) + len(binary), len(text), b"JSON") + text + binary


def scramble(document, binary, view):
    """Overwrites a buffer view."""
    start, length = (document["bufferViews"][view][key] for key in ("byteOffset", "byteLength"))
    binary[start : start + length] = np.random.default_rng(0).bytes(length)
