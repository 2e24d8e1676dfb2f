"""Whether a given mesh is in the data set's world frame, and if not, which exchange of axes or of units would fit."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import permutations, product

import numpy as np
from scipy import ndimage

from lfopt.lumigraph import rasterize
from lfopt.proxy.inputs import SAMPLED_PIXELS, CaptureImages, Inputs
from lfopt.scene import Camera, Mesh
from lfopt.scene.arrays import unit
from lfopt.scene.light_field import known_depth_range, middle_depth
from lfopt.stereo.posed_image import PosedImage
from lfopt.threads import thread_map

# A given mesh is taken to be in another frame if it covers less than this share of what the photos show, has less than
# this share of its own pixels on the object, or lies outside the depth range by this factor.
LEAST_COVERED, LEAST_INSIDE, OFF_RANGE = 0.03, 0.3, 2.0
PAIRS, PIXELS = 6, 4_000  # of views that are compared, and in each; so coarse that a crude mesh still aligns them
BASELINE = 0.15  # of the scene's depth; the views of a pair differ by this, so that a wrong depth shows
WINDOW, NOISE, MATCHED = 5, 2.0, 0.6  # pixels and grey levels of the NCC, and the NCC from which a pixel matches
SMALL_MESH = 0.1  # of the pixels; a mesh that covers less may match by chance, and its score is lowered in proportion
# Another frame is named if its score is at least this, and so many times that of the mesh as it is. A plane that
# happens to lie along a floor aligns about half of its pixels; a silhouette is hardly ever filled by chance.
LEAST_SCORE, LEAST_OBJECT_SCORE, LEAD = 0.6, 0.35, 1.5
TIE = 0.9  # of the best score; a usual exchange that comes this near is named instead, as a shape may be symmetric
_USUAL = {
    "x, -z, y": "as from y up to z up",
    "x, z, -y": "as from z up to y up",
    "x, -y, -z": "as between OpenGL's and OpenCV's axes",
    "x, y, -z": "as between left-handed and right-handed axes",
}
_UNITS = {"millimetres": 1000, "centimetres": 100}  # in a metre
_WAY_OUT = "it must have the data set's own axes, origin and units"


def frame_warnings(mesh: Mesh, inputs: Inputs, images: CaptureImages) -> tuple[str, ...]:
    """A warning if a given start, which some camera sees, is hardly where the scene is, or fits far better turned."""
    finding, remedy = _misplacement(mesh, inputs, images), better_frame(mesh, inputs, images)
    if remedy:
        return (f"The mesh {finding or 'fits the photos badly'}. It seems to be in another frame. {remedy}",)
    return (f"The mesh {finding}. It may be in another frame: {_WAY_OUT}.",) if finding else ()


def _misplacement(mesh: Mesh, inputs: Inputs, images: CaptureImages) -> str | None:
    (near, far), sample = known_depth_range(inputs.field), images.sample()
    pictures = [rasterize(mesh, image.camera).inverse_depth for image in sample]
    covered = np.concatenate([picture[picture > 0] for picture in pictures])
    shown = [image.rgba[..., 3] > 127 for image in sample]
    overlap = sum(np.count_nonzero((picture > 0) & mask) for picture, mask in zip(pictures, shown, strict=True))
    pixels = sum(map(np.count_nonzero, shown))
    if overlap < LEAST_COVERED * pixels:
        return f"covers only {overlap / pixels:.1%} of what the photos show"
    if images.surround.is_empty and overlap < LEAST_INSIDE * len(covered):
        return f"lies inside the object's outlines with only {overlap / len(covered):.0%} of its pixels"
    if len(covered) and not near / OFF_RANGE < 1 / np.median(covered) < far * OFF_RANGE:
        return f"lies at a depth of {1 / np.median(covered):.3g}, and the scene between {near:.3g} and {far:.3g}"
    return None


def better_frame(mesh: Mesh, inputs: Inputs, images: CaptureImages) -> str:
    """A sentence that names the change of axes or units with which `mesh` fits far better, if there is one."""
    if inputs.given is None:  # a flat start of our own making
        return ""
    pairs, is_object = _pairs(inputs, images), images.surround.is_empty
    needed = max(LEAST_OBJECT_SCORE if is_object else LEAST_SCORE, LEAD * _score(mesh, pairs, is_object))
    if needed > 1:
        return ""
    changes = dict(_changes())
    scores = thread_map(
        lambda matrix: _score(Mesh(mesh.vertices @ matrix.T, mesh.faces), pairs, is_object), changes.values()
    )
    needed = max(needed, TIE * max(scores))
    return next((words for words, score in zip(changes, scores, strict=True) if score >= needed), "")


def _changes() -> Iterator[tuple[str, np.ndarray]]:
    """Each change in words and as a matrix: the usual exchanges of axes, the other turns, mirrors, and units."""
    exchanges = {}
    for order, signs in product(permutations(range(3)), product((1, -1), repeat=3)):
        name = ", ".join("-" * (sign < 0) + "xyz"[axis] for axis, sign in zip(order, signs, strict=True))
        exchanges[name] = np.eye(3)[list(order)] * np.array(signs)[:, None]
    del exchanges["x, y, z"]
    for name in sorted(exchanges, key=lambda name: (np.linalg.det(exchanges[name]) < 0, name not in _USUAL)):
        meaning = f", {_USUAL[name]}" if name in _USUAL else ""
        yield f"It fits if each vertex (x, y, z) becomes ({name}){meaning}. Export it with those axes.", exchanges[name]
    for name, count in _UNITS.items():
        for factor, meaning in ((1 / count, f"{name} to metres"), (count, f"metres to {name}")):
            yield (
                f"It fits if it is scaled by {factor:g}, as from {meaning}. Export it in those units.",
                factor * np.eye(3),
            )


@dataclass(frozen=True)
class _Pair:
    """A small picture, and another of the same part of the scene."""

    ours: PosedImage
    theirs: PosedImage

    def matches(self, inverse_depth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The pixels [H, W] that look alike in both through this depth, and those that have the texture to tell."""
        camera, covered = self.ours.camera, inverse_depth > 0
        points = camera.unproject(camera.pixel_centres(), 1 / np.where(covered, inverse_depth, 1))
        seen = covered & self.theirs.camera.sees(points)
        x, y = np.where(seen[..., None], self.theirs.camera.project(points)[0] - 0.5, 0).transpose(2, 0, 1)
        ours, theirs = _grey(self.ours), ndimage.map_coordinates(_grey(self.theirs), (y, x), order=1, mode="nearest")
        count = ndimage.uniform_filter(seen.astype(float), WINDOW).clip(1e-6)

        def mean(values: np.ndarray) -> np.ndarray:
            return ndimage.uniform_filter(values * seen, WINDOW) / count

        def covariance(one: np.ndarray, other: np.ndarray) -> np.ndarray:
            return mean(one * other) - mean(one) * mean(other)

        spread = np.sqrt(covariance(ours, ours).clip(0) * covariance(theirs, theirs).clip(NOISE**2 / 4))
        telling = covered & (~seen | (covariance(ours, ours) > NOISE**2))
        return telling & seen & (covariance(ours, theirs) > MATCHED * spread), telling


def _grey(image: PosedImage) -> np.ndarray:
    return image.rgba[..., :3].mean(-1) * (image.rgba[..., 3] / 255)


def _pairs(inputs: Inputs, images: CaptureImages) -> list[_Pair]:
    views, depth = inputs.field.views, middle_depth(inputs.field)

    def unfitness(ours: Camera, theirs: Camera) -> float:
        """How far the baseline is from the wanted one, and the other's axis from the point that ours looks at."""
        baseline = max(np.linalg.norm(theirs.centre - ours.centre) / depth, 1e-9)
        towards = unit(ours.centre + depth * ours.forward - theirs.centre)
        return abs(np.log(baseline / BASELINE)) + np.linalg.norm(towards - theirs.forward) / BASELINE

    def pair(index: int) -> _Pair:
        ours = views[index]
        theirs = min((view for view in views if view is not ours), key=lambda it: unfitness(ours.camera, it.camera))
        return _Pair(*(images.surround.read(view, SAMPLED_PIXELS).within(PIXELS) for view in (ours, theirs)))

    return thread_map(pair, inputs.spread_views(PAIRS))


def _score(mesh: Mesh, pairs: list[_Pair], is_object: bool) -> float:
    """From 0 to 1, the share of its pixels at which a mesh aligns the pairs, or for an object fills its silhouette."""
    matched = judged = overlap = union = pixels = 0
    for pair in pairs:
        inverse_depth, shown = rasterize(mesh, pair.ours.camera).inverse_depth, pair.ours.rgba[..., 3] > 127
        if inverse_depth.any():
            alike, telling = pair.matches(inverse_depth)
            matched, judged = matched + np.sum(alike & shown), judged + np.sum(telling & shown)
        overlap, union = overlap + np.sum(shown & (inverse_depth > 0)), union + np.sum(shown | (inverse_depth > 0))
        pixels += int(shown.sum())
    aligned = matched / max(judged, SMALL_MESH * pixels, 1)
    return float(overlap / max(union, 1) * (1 + aligned) / 2 if is_object else aligned)
