"""A phone's lidar, simulated from true depth."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import ndimage

from lfopt.scene import LightField, View
from lfopt.scene.sensor_depth import HIGH, LOW, MEDIUM, SensorDepth

REDUCTION = 2  # of the pictures' size; pixels are averaged, so depths fly between the two sides of an edge
NOISE, WARP = 0.003, 0.005  # of the depth: from pixel to pixel, and smoothly across a map
REACH = 5.0  # metres


def with_lidar(field: LightField, scale: float = 1.0) -> LightField:
    """A synthetic field, taken to be in metres, whose views have noisy sensor depth, `scale` times too far."""

    def measured(seed: int, view: View) -> SensorDepth:
        random, truth = np.random.default_rng(seed), field.true_depth[view.name]().clip(max=2 * REACH)
        height, width = (side // REDUCTION for side in truth.shape)
        blocks = truth.reshape(height, REDUCTION, width, REDUCTION)
        warp = ndimage.zoom(random.normal(0, WARP, (4, 4)), (height / 4, width / 4))
        depth = blocks.mean((1, 3)) * (scale + warp + random.normal(0, NOISE, (height, width)))
        confidence = np.where(np.ptp(blocks, axis=(1, 3)) > 0.05 * depth, MEDIUM, HIGH).astype(np.uint8)
        confidence[depth > REACH] = LOW
        depth = np.where(confidence == LOW, 0, depth).astype(np.float32)
        return SensorDepth(view.camera.resized(width, height).K, depth, confidence)

    views = [replace(view, sensor_depth=partial(measured, seed, view)) for seed, view in enumerate(field.views)]
    return replace(field, views=views)
