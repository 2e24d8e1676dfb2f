"""A drawing of the cameras and the scene's points, from above and from the front."""

from collections.abc import Collection

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from lfopt.export.arrangement import vertical
from lfopt.scene import Camera, LightField

PANEL, MARGIN, FOOTER = 800, 50, 40  # pixels
INK, POINTS, PAPER = (40, 44, 52), (165, 170, 178), (255, 255, 255)  # sRGB
KINDS = {"view": (0, 114, 178), "test view": (0, 158, 115), "has a problem": (213, 60, 0)}
MOST_LABELS = 12  # names of views; more would cover each other
_OVERSAMPLING = 2  # along each axis, since Pillow draws lines without anti-aliasing
_MOST_POINTS = 20_000  # each is drawn by a call of its own
_STRAY_PERCENT = 3  # of the points at either end, which may fall outside so that outliers do not set the scale
_FARTHEST = 6  # times the cameras' spread; points beyond it would shrink the cameras to a dot


def camera_plot(field: LightField, points: np.ndarray, flagged: Collection[str]) -> np.ndarray:
    """uint8 [height, width, 3]. Each camera is the pyramid that it sees; those named in `flagged` stand out."""
    cameras, central = [view.camera for view in field.views], field.central_view().camera
    up = vertical(cameras, central)
    level = max(central.R[:2], key=lambda axis: np.linalg.norm(np.cross(axis, up)))
    right = level - up * (level @ up)
    right /= np.linalg.norm(right)
    axes = np.array([right, np.cross(up, right), up])

    centres = np.array([camera.centre for camera in cameras])
    spread = float(np.linalg.norm(np.ptp(centres, axis=0)))
    pyramids = np.array([_pyramid(camera, spread / max(12, 3 * np.sqrt(len(cameras)))) for camera in cameras]) @ axes.T
    points = points[:: len(points) // _MOST_POINTS + 1]
    points = points[np.linalg.norm(points - centres.mean(axis=0), axis=1) < _FARTHEST * spread] @ axes.T
    bulk = np.percentile(points, [_STRAY_PERCENT, 100 - _STRAY_PERCENT], axis=0) if len(points) else points
    framed = np.concatenate([pyramids.reshape(-1, 3), bulk])

    picture = Image.new("RGB", (2 * PANEL * _OVERSAMPLING, (PANEL + FOOTER) * _OVERSAMPLING), PAPER)
    for column, (title, shown) in enumerate([("From above", [0, 1]), ("From the front", [0, 2])]):
        low, high = framed[:, shown].min(axis=0), framed[:, shown].max(axis=0)
        scale = _OVERSAMPLING * (PANEL - 2 * MARGIN) / (high - low).max() * np.array([1, -1])
        origin = _OVERSAMPLING * PANEL / 2 - scale * (low + high) / 2
        panel = _panel(title, field, pyramids[..., shown] * scale + origin, points[:, shown] * scale + origin, flagged)
        picture.paste(panel, (column * panel.width, 0))
    for place, (kind, colour) in enumerate(KINDS.items()):
        _write(ImageDraw.Draw(picture), _OVERSAMPLING * np.array([20 + 110 * place, PANEL + 10]), kind, colour, 17)
    return np.asarray(picture.reduce(_OVERSAMPLING))


def _pyramid(camera: Camera, depth: float) -> np.ndarray:
    """The centre and the picture's four corners, [5, 3]."""
    corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) * (camera.width, camera.height)
    return np.vstack([camera.centre, camera.unproject(corners, depth)])


def _panel(
    title: str, field: LightField, pyramids: np.ndarray, points: np.ndarray, flagged: Collection[str]
) -> Image.Image:
    side = PANEL * _OVERSAMPLING
    panel = Image.new("RGB", (side, side), PAPER)
    pen = ImageDraw.Draw(panel)
    for x, y in points.tolist():
        pen.rectangle((x - 1, y - 1, x + 1, y + 1), POINTS)
    usual, test, problem = KINDS.values()
    drawn = sorted(zip(field.views, pyramids, strict=True), key=lambda pair: pair[0].name in flagged)
    for view, pyramid in drawn:
        colour = problem if view.name in flagged else test if view.name in field.test_views else usual
        pen.line(pyramid[[0, 1, 2, 0, 3, 4, 0, 1, 4, 3, 2]].ravel().tolist(), colour, _OVERSAMPLING)
        pen.circle(pyramid[0].tolist(), 2.5 * _OVERSAMPLING, colour)
    for view, pyramid in drawn:
        if len(drawn) <= MOST_LABELS or (view.name in flagged and len(flagged) <= MOST_LABELS):
            _write(pen, pyramid[0] + 4 * _OVERSAMPLING, view.name, problem if view.name in flagged else INK, 13)
    pen.rectangle((0, 0, side - 1, side - 1), outline=POINTS)
    _write(pen, _OVERSAMPLING * np.array([20, 14]), title, INK, 20)
    return panel


def _write(pen: ImageDraw.ImageDraw, place: np.ndarray, text: str, colour: tuple[int, int, int], size: int) -> None:
    font, printable = ImageFont.load_default(size * _OVERSAMPLING), text.encode(errors="replace").decode()
    left = min(place[0], pen.im.size[0] - font.getlength(printable) - 4 * _OVERSAMPLING)  # a name stays in its panel
    pen.text((left, place[1]), printable, colour, font, stroke_width=_OVERSAMPLING, stroke_fill=PAPER)
