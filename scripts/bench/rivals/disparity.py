"""The centre view's disparity in a 9×9 camera grid: by lfopt, by OpenCV's StereoSGBM and by plenpy."""

import math
import subprocess
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import ndimage

import lfopt
from lfopt.lumigraph import Renderer
from lfopt.metrics.depth import depth_errors

SIDE, MIDDLE = 9, 4

# plenpy is under the GPL, so it runs in a process and an environment of its own.
PLENPY_PROGRAM = """
import sys, time, numpy
from plenpy.lightfields import LightField
source, result, least, most = sys.argv[1:]
field = LightField(numpy.load(source).astype("float32") / 255)
began = time.perf_counter()
disparity, _ = field.get_disparity("structure_tensor", "tv_l1", vmin=float(least), vmax=float(most))
numpy.savez(result, disparity=disparity, seconds=time.perf_counter() - began)
"""


@dataclass(frozen=True)
class Score:
    mse100: float
    bad_percent: float
    seconds: float


class Grid:
    """An HCI data set. Every method may use its range of disparities, as the benchmark allows."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.field = folder, lfopt.load(folder)
        if self.field.grid is None or self.field.depth_range is None:
            raise lfopt.InputError(f"{folder} is not an HCI data set.")
        self.grid, self.centre = self.field.grid, self.field.central_view()
        self.most, self.least = self.grid.disparity(1 / np.array(self.field.depth_range), self.centre.camera.focal)

    def image(self, row: int, column: int) -> np.ndarray:
        return self.field.view(f"input_Cam{SIDE * row + column:03}").rgba()[..., :3].copy()

    def score_depth(self, depth: np.ndarray, seconds: float) -> Score:
        truth = self.field.true_depth[self.centre.name]()
        errors = depth_errors({"map": depth}, truth, self.grid, self.centre.camera.focal) or {}
        return Score(errors["mse100_map"], errors["bad_percent_map"], seconds)

    def score(self, disparity: np.ndarray, seconds: float) -> Score:
        inverse_depth = disparity / (self.centre.camera.focal * self.grid.baseline) + 1 / self.grid.focus
        return self.score_depth(1 / inverse_depth, seconds)


def by_lfopt(grid: Grid) -> Score:
    """The default preset. Its time includes reading the images."""
    result = lfopt.optimize(grid.folder, backend="cpu")
    renderer = Renderer(result.field.views, result.mesh)
    return grid.score_depth(renderer.depth(grid.centre.camera), result.seconds)


def _sgbm(grid: Grid, steps: int, block: int, smoothness: int) -> Score:
    import cv2

    least = math.floor(steps * grid.least)
    count = 16 * math.ceil((steps * grid.most - least + 1) / 16)
    # It gives no answer where the search would leave the image, so the images are widened.
    margin = count + abs(least)
    pair = [
        np.pad(grid.image(MIDDLE, column), ((0, 0), (margin, margin), (0, 0)), "edge")
        for column in (MIDDLE, MIDDLE + steps)
    ]
    penalty = 3 * block**2 * smoothness
    matcher = cv2.StereoSGBM.create(least, count, block, P1=penalty, P2=4 * penalty, mode=cv2.STEREO_SGBM_MODE_HH)
    began = time.perf_counter()
    found = matcher.compute(*pair)[:, margin:-margin] / 16
    nearest_known = ndimage.distance_transform_edt(found < least, return_distances=False, return_indices=True)
    disparity = (found[tuple(nearest_known)] / steps).clip(grid.least, grid.most)
    return grid.score(disparity, time.perf_counter() - began)


def by_sgbm(grid: Grid) -> Score:
    """The centre and one view to its right, with holes filled. The true disparity picks the best of 12 settings."""
    trials = [_sgbm(grid, steps, block, smoothness) for steps in (2, 4) for block in (3, 5, 7) for smoothness in (2, 8)]
    return min(trials, key=lambda score: score.bad_percent)


def by_plenpy(grid: Grid, python: Path) -> Score:
    """The structure tensor with TV-L1 fusion, which reads only the centre row and column of views."""
    camera = grid.centre.camera
    views = np.zeros((SIDE, SIDE, camera.height, camera.width, 3), np.uint8)
    for index in range(SIDE):
        views[MIDDLE, index], views[index, MIDDLE] = grid.image(MIDDLE, index), grid.image(index, MIDDLE)
    with tempfile.TemporaryDirectory() as folder:
        source, result = Path(folder, "views.npy"), Path(folder, "result.npz")
        np.save(source, views)
        command = [python, "-c", PLENPY_PROGRAM, source, result, grid.least, grid.most]
        done = subprocess.run(list(map(str, command)), capture_output=True, text=True)
        if done.returncode:
            raise lfopt.LfoptError(f"plenpy failed under {python}:\n{done.stderr}")
        with np.load(result) as saved:
            return grid.score(saved["disparity"], float(saved["seconds"]))
