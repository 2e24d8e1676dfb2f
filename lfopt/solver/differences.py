"""Jacobians by central differences."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lfopt.solver.problem import Array

RELATIVE_STEP = np.finfo(float).eps ** (1 / 3)  # of a parameter's size; balances truncation against rounding
SMALLEST_SIZE = 1e-3  # of a parameter's starting value; keeps its step from vanishing as it passes through zero


class CentralDifferences:
    """The Jacobian of `function`: dense, or with the non-zeros of `sparsity` in far fewer evaluations.

    A parameter's step is in proportion to its size, so units do not matter. One that starts at 0 counts as of size 1.
    """

    def __init__(self, function: Callable[[Array], Array], start: Array, sparsity: Any = None) -> None:
        self._function = function
        self._floor = np.where(start != 0, SMALLEST_SIZE * np.abs(start), 1.0)
        self._pattern = None
        self._groups = np.arange(len(start))
        if sparsity is not None:
            from scipy import sparse

            self._pattern = sparse.csc_array(sparsity).astype(bool).tocoo()
            self._groups = _independent_groups(self._pattern.tocsc())

    def __call__(self, x: Array) -> Any:
        steps = (x + RELATIVE_STEP * np.maximum(np.abs(x), self._floor)) - x  # rounded as x + step is
        moves = (np.where(self._groups == group, steps, 0.0) for group in range(self._groups.max() + 1))
        changes = np.column_stack([self._change(x, move) for move in moves])
        if self._pattern is None:
            return changes / steps
        rows, columns = self._pattern.coords
        jacobian = self._pattern.copy()
        jacobian.data = changes[rows, self._groups[columns]] / steps[columns]
        return jacobian.tocsr()

    def _change(self, x: Array, move: Array) -> Array:
        ahead, behind = self._function(x + move), self._function(x - move)
        change = (ahead - behind) / 2
        if np.isfinite(change).all():
            return change
        # At the edge of the function's domain only one side exists.
        here = self._function(x)
        return np.where(np.isfinite(change), change, np.where(np.isfinite(ahead), ahead - here, here - behind))


def _independent_groups(pattern: Any) -> NDArray[np.int64]:
    """A group for each column, such that no two columns of a group share a row (Curtis, Powell and Reid)."""
    conflicts = (pattern.T @ pattern).tocsr()
    groups = np.full(pattern.shape[1], -1)
    for column in range(len(groups)):
        taken = set(groups[conflicts.indices[conflicts.indptr[column] : conflicts.indptr[column + 1]]].tolist())
        groups[column] = next(group for group in range(len(taken) + 1) if group not in taken)
    return groups
