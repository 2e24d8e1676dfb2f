"""How much the default movie of finished runs flickers.

python scripts/bench flicker runs/scoreboard/{llff-fern,phone-flask}

The frames before and after a frame are brought into register with it through the proxy's depth. Its flicker is the root
mean square, in grey levels, of the second difference of the three, over the pixels that all of them show. So a surface
that keeps its colour, or changes it at an even pace, has none.
"""

import argparse
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import ndimage

import lfopt
from lfopt.api.export_options import ExportOptions
from lfopt.api.frames import FrameRenderer
from lfopt.lumigraph import Renderer
from lfopt.lumigraph.cpu import CpuBackend
from lfopt.scene import Camera

FRAMES = 60  # whatever a calm pace would need, so that a figure does not fall merely because a movie is slower
SAME_SURFACE = 0.01  # share of its depth within which another frame shows the same point
REACH = 2  # pixels that a cubic spline reads to each side; nearer to a contour it would mix two surfaces
SMOOTHING = 1.0  # pixels; the difference is blurred by this, or it would mostly be that of resampling the frames


class Frame(NamedTuple):
    """`grey` levels and the proxy's `depth`, which is 0 where it is missed; both [H, W]."""

    camera: Camera
    grey: np.ndarray
    depth: np.ndarray


def registered(other: Frame, frame: Frame) -> tuple[np.ndarray, np.ndarray]:
    """`other` on the pixels of `frame`, and which of them it shows."""
    ours, theirs = frame.camera, other.camera
    to_pixels = theirs.K @ theirs.R
    rows, columns = np.indices(frame.depth.shape, np.float32) + 0.5
    turn, shift = to_pixels @ ours.R.T @ np.linalg.inv(ours.K), to_pixels @ (ours.centre - theirs.centre)
    x, y, z = ((a * columns + b * rows + c) * frame.depth + d for a, b, c, d in np.c_[turn, shift].tolist())
    places = np.array([y, x]) / np.maximum(z, 1e-9) - 0.5
    shown = np.abs(ndimage.map_coordinates(other.depth, places, order=0) - z) < SAME_SURFACE * z
    return ndimage.map_coordinates(other.grey, places, order=3, mode="nearest"), shown & (frame.depth > 0)


def second_difference(before: Frame, frame: Frame, after: Frame) -> np.ndarray:
    """[H, W], and NaN where a frame does not show the point."""
    (earlier, shown_earlier), (later, shown_later) = registered(before, frame), registered(after, frame)
    shown = ndimage.minimum_filter(shown_earlier & shown_later, 2 * REACH + 1)
    difference = ndimage.gaussian_filter(np.where(shown, earlier - 2 * frame.grey + later, 0), SMOOTHING)
    return np.where(shown, difference, np.nan)


def flicker(renderer: Renderer, loop: Sequence[Camera], every: int = 1) -> Iterator[float]:
    """That of every so many frames of a closed path."""
    frames: dict[int, Frame] = {}
    for middle in range(0, len(loop), every):
        three = {at: loop[at % len(loop)] for at in (middle - 1, middle, middle + 1)}
        frames = {
            at: frames.get(at) or Frame(camera, renderer.render(camera).mean(2), renderer.depth(camera))
            for at, camera in three.items()
        }
        difference = second_difference(*frames.values())
        if np.isfinite(difference).any():
            yield float(np.sqrt(np.nanmean(np.square(difference))))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("runs", nargs="+", type=Path, help="finished runs")
    parser.add_argument("--frames", type=int, default=FRAMES, help="the length of the path; more frames make it slower")
    parser.add_argument("--every", type=int, default=1, help="measure only every so many frames")
    arguments = parser.parse_args()
    print("| Run | Flicker, mean | Worst frame |\n|---|---|---|")
    for run in map(lfopt.open_run, arguments.runs):
        movie = FrameRenderer(run, ExportOptions(frames=arguments.frames), CpuBackend(), moving=True)
        levels = list(flicker(movie.renderer, movie.cameras, arguments.every))
        print(f"| {run.folder.name} | {np.mean(levels):.2f} | {max(levels):.2f} |", flush=True)
