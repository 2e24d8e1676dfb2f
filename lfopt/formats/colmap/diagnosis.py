"""Why COLMAP found no poses, from the features and matches in its database. Only its own process imports this."""

from contextlib import closing
from pathlib import Path

import numpy as np
import pycolmap

FEW_FEATURES = 50  # in the median picture; with fewer, a failure is blamed on a lack of texture
WELL_MATCHED = 30  # verified matches; a pair with fewer is left out of the diagnosis
LEAST_PARALLAX = 0.0025  # of a picture's longer side, which a tenth of some pair's matches must show
_FOCAL_LENGTHS = np.geomspace(0.35, 2, 40)  # in longer sides; a longer lens cannot tell a turn from a step along a wall
_TURNTABLE = "If the subject turns before a still camera, outline it with masks."


def diagnosis(database: Path) -> str:
    """Why there is no model, from the features and their matches."""
    with closing(pycolmap.Database.open(database)) as stored:
        features = [stored.num_keypoints_for_image(image.image_id) for image in stored.read_all_images()]
        matched = [pair for pair in stored.read_two_view_geometries()[1] if len(pair.inlier_matches) >= WELL_MATCHED]
    if not features or np.median(features) < FEW_FEATURES:
        return "They have too little texture, or are too small or too blurred."
    if len(matched) < len(features) / 2:
        return "They overlap too little: take smaller steps, so that each shares two thirds with the next."
    if only_turns(database):
        cause = "They show no parallax: the camera only turns or hardly moves, or the scene is far away."
        return f"{cause} Step sideways. {_TURNTABLE}"
    return f"They need texture, plenty of overlap, and a camera that moves rather than only turns. {_TURNTABLE}"


def only_turns(database: Path) -> bool:
    """Whether a rotation explains the matches of every pair."""
    with closing(pycolmap.Database.open(database)) as stored:

        def centred(image: int, features: np.ndarray) -> np.ndarray:
            camera = stored.read_camera(stored.read_image(image).camera_id)
            size = np.array([camera.width, camera.height])
            return (stored.read_keypoints(image)[features, :2] - size / 2) / size.max()

        for pair, geometry in zip(*stored.read_two_view_geometries(), strict=True):
            if len(matches := geometry.inlier_matches) >= WELL_MATCHED:
                first, second = map(centred, pycolmap.pair_id_to_image_pair(pair), matches.T)
                if all(_parallax(first, second, focal) > LEAST_PARALLAX for focal in _FOCAL_LENGTHS):
                    return False
    return True


def _parallax(first: np.ndarray, second: np.ndarray, focal: float) -> float:
    """The distance between matches [N, 2] after the best rotation, ignoring the worst tenth, which may be false."""
    rays = [np.column_stack([points, np.full(len(points), focal)]) for points in (first, second)]
    here, there = (each / np.linalg.norm(each, axis=1, keepdims=True) for each in rays)
    gaps, bound = np.zeros(len(first)), 0.0
    for _ in range(2):
        left, _, right = np.linalg.svd(here[gaps <= bound].T @ there[gaps <= bound])
        gaps = focal * np.linalg.norm(here @ left @ right - there, axis=1)
        bound = float(np.percentile(gaps, 90))
    return bound
