"""The least-squares problem in all poses and facets, on one level of the image pyramid."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag
from scipy.spatial.transform import Rotation

from lfopt.proxy.poses.facets import Facets
from lfopt.proxy.poses.photo_consistency import PATTERN, Patches, PyramidLevel, WarpedPatches
from lfopt.scene import Camera
from lfopt.solver import BorderedMatrix, NormalEquations
from lfopt.solver.cauchy import cauchy_discount, cauchy_loss
from lfopt.stereo.posed_image import PosedImage
from lfopt.threads import thread_map

MISMATCH = 0.05  # the squared residual of a patch at which Cauchy's loss halves its weight
SLOPE_WEIGHT = 0.25  # holds a facet near the slant of the mesh
PAIR_CURVATURE = 0.1  # about what one patch in one partner adds to JᵀJ, for a shift of one pixel
LONGEST_SLIDE = 1.0  # pixels of the level that a facet may move in one step
SEARCH = (0.0, -1.5, 1.5)  # pixels of the level


@dataclass(frozen=True)
class _Pair:
    """The facets `indices` of `host` that `partner` sees."""

    host: int
    partner: int
    indices: np.ndarray
    patches: Patches


def moved(cameras: Sequence[Camera], moves: np.ndarray) -> list[Camera]:
    """Each camera after its move [6]: a rotation vector and then a shift, both in the camera's own frame."""
    turns = Rotation.from_rotvec(moves[:, :3]).as_matrix()
    return [
        replace(camera, R=turn @ camera.R, t=turn @ camera.t + move[3:])
        for camera, turn, move in zip(cameras, turns, moves, strict=True)
    ]


def image_metrics(cameras: Sequence[Camera], facets: Sequence[Facets]) -> np.ndarray:
    """M [C, 6, 6], such that a move m of a camera displaces its facets by a mean square of mᵀMm pixels."""
    typical = np.median(np.concatenate([group.planes[:, 0] / group.parallax for group in facets]))
    # A little of this keeps M definite for a camera with few facets or none.
    metrics = np.array([1e-3 * np.diag(camera.focal * np.repeat([1, typical], 3)) ** 2 for camera in cameras])
    for group in facets:
        camera = cameras[group.host]
        rays = np.column_stack([group.pixels, np.ones(len(group.pixels))]) @ np.linalg.inv(camera.K).T
        by_point = camera.K[:2] - group.pixels[:, :, None] * camera.K[2]
        inverse_depth = group.planes[:, :1, None] / group.parallax
        rows = np.concatenate([np.cross(rays[:, None], by_point), by_point * inverse_depth], 2).reshape(-1, 6)
        metrics[group.host] += rows.T @ rows / len(rays)
    return metrics


class PoseProblem:
    """For `lfopt.solver.minimize`. x holds each camera's move (see `moved`), then each facet's plane.

    Steps are in pixels of the level, so one damping suits them all. A prior ties each camera to its given pose, and so
    holds the world frame and whatever else the images leave open. `tether` is its weight, as a share of the images'
    hold on a camera.
    """

    def __init__(
        self, images: Sequence[PosedImage], facets: Sequence[Facets], scale: float, x: np.ndarray, tether: float
    ) -> None:
        self._cameras, self._scale = [image.camera for image in images], scale
        self._pictures = thread_map(lambda image: PyramidLevel(image, scale), images)
        self._on_mesh = np.concatenate([group.planes for group in facets])
        self._pairs = list(self._find_pairs(facets, x))
        metrics = image_metrics(self._cameras, facets) * scale**2
        hold = 2 * PAIR_CURVATURE * max(sum(len(pair.indices) for pair in self._pairs), 1) / len(images)
        self._prior = tether * hold * block_diag(*metrics)
        self._move_units = np.einsum("cii->ci", metrics).ravel() ** -0.5
        self._plane_units = np.array([1 / scale, 1 / PATTERN.max(), 1 / PATTERN.max()])

    def split(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The moves [C, 6] and the planes [N, 3]."""
        size = 6 * len(self._cameras)
        return x[:size].reshape(-1, 6), x[size:].reshape(-1, 3)

    def _find_pairs(self, facets: Sequence[Facets], x: np.ndarray) -> Iterator[_Pair]:
        moves, planes = self.split(x)
        cameras, first = moved(self._cameras, moves), 0
        for group in facets:
            host = group.host
            patches, held = Patches.of(group, cameras[host].K, self._pictures[host], self._scale)
            indices = first + np.arange(len(held))
            first += len(held)
            for partner, visible in zip(group.partners, group.visible, strict=True):
                match = _match(_Pair(host, partner, indices, patches), cameras, planes)
                chosen = held & visible & self._pictures[partner].holds(match.x, match.y)
                if chosen.any():
                    yield _Pair(host, partner, indices[chosen], patches.only(chosen))

    def _facet_costs(self, moves: np.ndarray, planes: np.ndarray) -> np.ndarray:
        cameras = moved(self._cameras, moves)
        costs = SLOPE_WEIGHT / 2 * np.square(planes - self._on_mesh)[:, 1:].sum(1)
        for pair in self._pairs:
            residuals = _match(pair, cameras, planes).residuals(self._pictures[pair.partner])
            costs[pair.indices] += cauchy_loss(np.einsum("np,np->n", residuals, residuals), MISMATCH) / 2
        return costs

    def reseated(self, x: np.ndarray) -> np.ndarray:
        """x with each facet at the best of a few places round where it is, and round the mesh.

        On a coarser level a facet covers more of the scene, and may have followed some other part of it.
        """
        moves, planes = self.split(x)
        slides = np.outer(SEARCH, [1 / self._scale, 0, 0])
        places = np.array([start + slide for start in (planes, self._on_mesh) for slide in slides])
        best = np.argmin([self._facet_costs(moves, place) for place in places], axis=0)
        return np.concatenate([moves.ravel(), places[best, np.arange(len(planes))].ravel()])

    def cost(self, x: np.ndarray) -> float:
        moves, planes = self.split(x)
        return float(self._facet_costs(moves, planes).sum() + moves.ravel() @ self._prior @ moves.ravel() / 2)

    def retract(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        (moves, planes), (more, slides) = self.split(x), self.split(step)
        more = more * self._move_units.reshape(-1, 6)
        turns = Rotation.from_rotvec(more[:, :3])
        rotations = (turns * Rotation.from_rotvec(moves[:, :3])).as_rotvec()
        moves = np.column_stack([rotations, turns.apply(moves[:, 3:]) + more[:, 3:]])
        planes = planes + slides.clip(-LONGEST_SLIDE, LONGEST_SLIDE) * self._plane_units
        return np.concatenate([moves.ravel(), planes.ravel()])

    def linearize(self, x: np.ndarray) -> NormalEquations:
        moves, planes = self.split(x)
        cameras = moved(self._cameras, moves)
        kept, by_moves = self._prior.copy(), self._prior @ moves.ravel()
        slope_weights = np.array([0, SLOPE_WEIGHT, SLOPE_WEIGHT])
        blocks = np.tile(np.diag(slope_weights), (len(planes), 1, 1))
        by_planes = slope_weights * (planes - self._on_mesh)
        coupling = np.zeros((len(planes), 3, moves.size))
        for pair in self._pairs:
            hessians, gradients = _robust_equations(_match(pair, cameras, planes), self._pictures[pair.partner])
            relative = _relative_move(cameras[pair.host], cameras[pair.partner])
            both = (6 * np.array([[pair.host], [pair.partner]]) + np.arange(6)).ravel()
            kept[np.ix_(both, both)] += relative.T @ hessians[:, :6, :6].sum(0) @ relative
            by_moves[both] += gradients[:, :6].sum(0) @ relative
            coupling[np.ix_(pair.indices, np.arange(3), both)] += hessians[:, 6:, :6] @ relative
            blocks[pair.indices] += hessians[:, 6:, 6:]
            by_planes[pair.indices] += gradients[:, 6:]

        move_units, plane_units = self._move_units, self._plane_units
        coupling *= np.outer(plane_units, move_units)
        blocks *= np.outer(plane_units, plane_units)
        matrix = BorderedMatrix(
            kept * np.outer(move_units, move_units),
            coupling.reshape(planes.size, -1),
            sparse.bsr_array((blocks, np.arange(len(planes)), np.arange(len(planes) + 1))).tocsr(),
        )
        return NormalEquations(matrix, np.concatenate([by_moves * move_units, (by_planes * plane_units).ravel()]))


def _relative_pose(host: Camera, partner: Camera) -> tuple[np.ndarray, np.ndarray]:
    return partner.R @ host.R.T, partner.R @ (host.centre - partner.centre)


def _match(pair: _Pair, cameras: Sequence[Camera], planes: np.ndarray) -> WarpedPatches:
    host, partner = cameras[pair.host], cameras[pair.partner]
    return WarpedPatches(pair.patches, planes[pair.indices], partner.K, *_relative_pose(host, partner))


def _relative_move(host: Camera, partner: Camera) -> np.ndarray:
    """The move of the partner alone [6] that looks the same as small moves of the host and the partner [12]."""
    R, t = _relative_pose(host, partner)
    adjoint = np.block([[R, np.zeros((3, 3))], [np.cross(t, R, axisb=0, axisc=0), R]])
    return np.hstack([-adjoint, np.eye(6)])


def _robust_equations(match: WarpedPatches, picture: PyramidLevel) -> tuple[np.ndarray, np.ndarray]:
    """Each patch's JᵀJ [N, 9, 9] and JᵀR [N, 9], under its Cauchy weight."""
    residuals, jacobian = match.linearize(picture)
    # Single precision would blur the world frame's exact freedom, which only the weak prior should settle.
    jacobian = jacobian.astype(float)
    weighted = jacobian / cauchy_discount(np.einsum("np,np->n", residuals, residuals), MISMATCH)[:, None, None]
    return weighted @ jacobian.swapaxes(1, 2), (weighted @ residuals[..., None])[..., 0]
