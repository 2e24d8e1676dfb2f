"""Bundle adjustment as a partitioned least-squares problem: cameras are kept, and points eliminated.

x holds every rotation matrix, centre, general lens and point. A step holds only what is free: the poses less
the gauge, the chosen intrinsics, and then the points.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial.transform import Rotation

from lfopt.calibration.bundle.intrinsics import GENERAL, Intrinsics, IntrinsicsTable, general_places
from lfopt.calibration.bundle.losses import Loss
from lfopt.calibration.bundle.projection import POSE, BundleArrays, derivatives, project
from lfopt.calibration.bundle.reconstruction import Bundle
from lfopt.formats.colmap.model import parameter_names
from lfopt.solver import BlockRows, NormalEquations, block_equations

BATCH_OBSERVATIONS = 8192  # few enough for their Jacobians to stay in the cache; bounds memory if W is not stored


class BundleProblem:
    """`free` names the parameters of the camera models that may change, such as "f" and "k1"."""

    def __init__(self, bundle: Bundle, free: Collection[str], loss: Loss, store_coupling: bool = True) -> None:
        self._bundle, self._loss, self._store_coupling = bundle, loss, store_coupling
        self._lenses = IntrinsicsTable.of(bundle.intrinsics)
        order = np.argsort(bundle.point_of, kind="stable")
        self._camera_of, self._point_of = bundle.camera_of[order], bundle.point_of[order]
        self._pixels = bundle.pixels[order]
        self._starts = np.searchsorted(self._point_of, np.arange(len(bundle.points) + 1))
        self._batch_edges = np.unique([0, *self._point_of[::BATCH_OBSERVATIONS], len(bundle.points)])

        self._slots = _lens_slots(bundle.intrinsics, free)
        free_poses = _free_poses(bundle)
        free_lenses = np.arange(self._slots.max() + 1) <= self._slots.max(axis=1, keepdims=True)
        self._pose_columns = _numbered(free_poses, 0)
        lens_columns = _numbered(free_lenses, free_poses.sum())
        self._columns = np.hstack([self._pose_columns, lens_columns[bundle.intrinsics_of]])
        self._general_columns = np.take_along_axis(
            np.pad(lens_columns, [(0, 0), (0, 1)], constant_values=-1), self._slots, 1
        )
        self.kept_size = int(free_poses.sum() + free_lenses.sum())

        parts = (bundle.R, bundle.centres, self._lenses.values, bundle.points)
        self.start = np.concatenate([part.ravel() for part in parts])
        self._cuts = np.cumsum([part.size for part in parts[:-1]])

    def _arrays(self, x: np.ndarray) -> BundleArrays:
        R, centres, lenses, points = np.split(x, self._cuts)
        return BundleArrays(
            R.reshape(-1, 3, 3),
            centres.reshape(-1, 3),
            lenses.reshape(self._lenses.values.shape),
            self._lenses.fisheye,
            self._bundle.intrinsics_of,
            points.reshape(-1, 3),
        )

    def bundle(self, x: np.ndarray) -> Bundle:
        arrays = self._arrays(x)
        intrinsics = tuple(
            Intrinsics(lens.model, values[[general_places(name)[0] for name in parameter_names(lens.model)]])
            for lens, values in zip(self._bundle.intrinsics, arrays.lenses, strict=True)
        )
        t = -np.einsum("cij,cj->ci", arrays.R, arrays.centres)
        return replace(self._bundle, R=arrays.R, t=t, intrinsics=intrinsics, points=arrays.points)

    def cost(self, x: np.ndarray) -> float:
        errors = project(self._arrays(x), self._camera_of, self._point_of) - self._pixels
        return 0.5 * float(np.sum(self._loss.values(np.einsum("ni,ni->n", errors, errors))))

    def linearize(self, x: np.ndarray) -> NormalEquations:
        return block_equations(lambda: self._rows(self._arrays(x)), self.kept_size, store_coupling=self._store_coupling)

    def _rows(self, arrays: BundleArrays) -> Iterator[BlockRows]:
        for first, last in pairwise(self._batch_edges):
            starts = self._starts[first : last + 1]
            batch = slice(starts[0], starts[-1])
            cameras, points = self._camera_of[batch], self._point_of[batch]
            errors = project(arrays, cameras, points) - self._pixels[batch]
            by_camera, by_point = derivatives(arrays, cameras, points, self._slots)
            if self._loss.name != "squared":
                weights = np.sqrt(self._loss.slopes(np.sum(errors**2, axis=1, keepdims=True)))
                errors *= weights
                by_camera *= weights[..., None]
                by_point *= weights[..., None]
            yield BlockRows(errors, by_camera, self._columns[cameras], by_point, starts - starts[0])

    def retract(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        arrays, kept = self._arrays(x), np.append(step[: self.kept_size], 0.0)  # the column −1 reads this zero
        poses = kept[self._pose_columns]
        parts = (
            Rotation.from_rotvec(poses[:, :3]).as_matrix() @ arrays.R,
            arrays.centres + poses[:, 3:],
            arrays.lenses + kept[self._general_columns],
            arrays.points.ravel() + step[self.kept_size :],
        )
        return np.concatenate([part.ravel() for part in parts])


def _numbered(free: np.ndarray, first: int) -> np.ndarray:
    """Consecutive numbers from `first` where `free`, and −1 elsewhere."""
    return np.where(free, first + np.cumsum(free).reshape(free.shape) - 1, -1)


def _lens_slots(lenses: Sequence[Intrinsics], free: Collection[str]) -> np.ndarray:
    """The `slots` of `derivatives`: which of a lens's free parameters each general one follows, or −1."""
    slots = np.full((len(lenses), len(GENERAL)), -1)
    for row, lens in zip(slots, lenses, strict=True):
        for slot, name in enumerate(name for name in parameter_names(lens.model) if name in free):
            row[general_places(name)] = slot
    return slots


def _free_poses(bundle: Bundle) -> np.ndarray:
    """[cameras, 6], False for the seven numbers that fix position, orientation and scale.

    They are the first camera's pose, and the coordinate in which another camera's centre is farthest from it.
    Groups of cameras that share no point each get their own, and a camera that sees nothing stays where it is.
    """
    cameras, nodes = len(bundle.R), len(bundle.R) + len(bundle.points)
    links = (np.ones(len(bundle.pixels)), (bundle.camera_of, cameras + bundle.point_of))
    groups = connected_components(sparse.coo_array(links, (nodes, nodes)).tocsr(), directed=False)[1][:cameras]
    free, centres = np.ones((cameras, POSE), bool), bundle.centres
    for group in np.unique(groups):
        members = np.flatnonzero(groups == group)
        farthest, axis = divmod(int(np.abs(centres[members] - centres[members[0]]).argmax()), 3)
        free[members[0]] = free[members[farthest], 3 + axis] = False
    return free
