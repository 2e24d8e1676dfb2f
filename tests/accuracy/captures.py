"""Small captures with true depth, each hard in its own way."""

from dataclasses import replace
from functools import cache

import numpy as np

from lfopt.formats import read_field
from lfopt.synthetic import synthetic_field


def with_pictures(field, change):
    """`change(index, rgb)` returns each view's new picture."""
    pictures = [change(index, view.read()) for index, view in enumerate(field.views)]
    views = [replace(view, read=lambda kept=kept: kept) for view, kept in zip(field.views, pictures, strict=True)]
    return replace(field, views=views)


def unevenly_lit(field):
    """Each view gets its own broad patches of light and shade, as sheen and the photographer's shadow give."""

    def lit(index, rgb):
        y, x = np.indices(rgb.shape[:2]) / rgb.shape[1]
        phases = np.random.default_rng(index).uniform(0, 2 * np.pi, 2)
        return (rgb + 20 * (np.sin(7 * x + phases[0]) * np.sin(7 * y + phases[1]))[..., None]).clip(0, 255).astype("u1")

    return with_pictures(field, lit)


def noisy(field, deviation):
    def grainy(index, rgb):
        return np.random.default_rng(index).normal(rgb, deviation).clip(0, 255).astype("u1")

    return with_pictures(field, grainy)


def cropped(field, left, top, size):
    window = np.s_[top : top + size, left : left + size]
    cameras = {
        view.name: replace(view.camera, K=view.camera.K - np.outer([left, top, 0], [0, 0, 1]), width=size, height=size)
        for view in field.views
    }
    truth = {name: lambda read=read: read()[window] for name, read in field.true_depth.items()}
    return replace(with_pictures(field, lambda _, rgb: rgb[window].copy()).with_cameras(cameras), true_depth=truth)


def cotton(data):
    """The statue's outline, from every second row and column of views."""
    field = read_field(data / "hci-cotton")
    views = np.reshape(field.views, (9, 9))[::2, ::2].ravel()
    return cropped(replace(field, views=views), 110, 60, 160)


RAY_CAST = {
    "edge-grid": lambda: synthetic_field("edge", "grid", 96, 25),
    "bars-grid": lambda: synthetic_field("bars", "grid", 128, 25),
    "edge": lambda: synthetic_field("edge", "forward", 96, 7),
    "bars": lambda: synthetic_field("bars", "forward", 128, 7),
    "plain-wall": lambda: synthetic_field("plain-wall", "forward", 96, 7),
    "uneven-light": lambda: unevenly_lit(synthetic_field("relief", "forward", 96, 5)),
    "noisy-plane": lambda: noisy(synthetic_field("plane", "forward", 64, 5), 8),
    "relief": lambda: synthetic_field("relief", "forward", 96, 5),
    "room": lambda: synthetic_field("room", "inside", 128, 20, height=96),
    "orbit": lambda: synthetic_field("still-life", "orbit", 96, 16),
    "plain-floor": lambda: synthetic_field("plain-floor", "orbit", 96, 16),
}
PUBLIC = {
    "cotton": cotton,
    "pens": lambda data: cropped(read_field(data / "hci-pens"), 200, 110, 128),  # the gaps between them
    "bowling": lambda data: read_field(data / "middlebury-bowling", downscale=8),
}


@cache
def capture(name, data=None):
    return PUBLIC[name](data) if name in PUBLIC else RAY_CAST[name]()
