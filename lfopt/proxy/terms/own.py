"""A term that a user's script brings: a function from vertices to residuals."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from lfopt.errors import InputError
from lfopt.proxy import problem
from lfopt.proxy.unknowns import Iterate
from lfopt.scene import Mesh
from lfopt.solver.differences import RELATIVE_STEP, CentralDifferences

MOST_COUPLINGS = 50_000_000  # entries of JᵀJ that one term may make; they take about a gigabyte


@dataclass(frozen=True)
class Term:
    """Residuals of your own, for the `terms` of `optimize`.

    The term adds `weight` · ½‖residuals‖² to the mean error of a pixel. So at weight 1, a residual of 1 counts about as
    much as one grey level of error in every pixel, whatever the size and number of the pictures.

    Attributes:
        residuals: Takes the vertices [V, 3], and returns M finite numbers in any shape. M may not change.
        jacobian: Takes the vertices, and returns the dense or sparse derivative [M, 3V], in which coordinate c of
            vertex v has column 3v + c. Without it, central differences call `residuals` 6V times.
        weight: From 0.
        sparsity: Where the Jacobian may be non-zero, [M, 3V]. It lets the differences move many vertices at once.
        name: For messages and the run's settings; the function's own unless given.
    """

    residuals: Callable[[np.ndarray], ArrayLike]
    jacobian: Callable[[np.ndarray], Any] | None = None
    weight: float = 1.0
    sparsity: Any = None
    name: str | None = None

    def __post_init__(self) -> None:
        function = getattr(self.residuals, "func", self.residuals)  # of a `functools.partial`
        object.__setattr__(self, "name", str(self.name or getattr(function, "__name__", type(function).__name__)))
        if not callable(self.residuals) or not (self.jacobian is None or callable(self.jacobian)):
            raise InputError(f"The term {self.name}: residuals and jacobian must be functions of the vertices.")
        if not (isinstance(self.weight, Real) and 0 <= self.weight < math.inf):
            raise InputError(f"The term {self.name}: weight must be a finite number from 0, not {self.weight!r}.")


def as_terms(terms: Any) -> tuple[Term, ...]:
    """The argument `terms`, in which a function or a pair of a function and its Jacobian stands for a `Term`."""
    listed = terms if isinstance(terms, list | tuple) else [terms]
    for index, each in enumerate(listed):
        if not (isinstance(each, Term) or callable(each) or (isinstance(each, tuple) and len(each) == 2)):
            raise InputError(f"terms[{index}] must be an lfopt.Term or a function, not {type(each).__name__}.")
    return tuple(each if isinstance(each, Term) else Term(each) if callable(each) else Term(*each) for each in listed)


class OwnTerm(problem.Term):
    """A user's `term`, the one at `index` in their list, in a round that scores so many `pixels`.

    The mesh that the fit started from tells its number of residuals, and the size of its differences.
    """

    def __init__(self, term: Term, index: int, start: Mesh, pixels: float) -> None:
        self._term, self._root = term, math.sqrt(term.weight * pixels)
        self._label, self._size = f"The term {term.name} (terms[{index}])", float(np.ptp(start.vertices, axis=0).max())
        self._count: int | None = None
        self._count = len(self._residuals(start.vertices))
        self._shape = self._count, start.vertices.size
        if term.sparsity is not None and np.shape(term.sparsity) != self._shape:
            raise InputError(f"{self._label} has a sparsity of the shape {np.shape(term.sparsity)}, not {self._shape}.")

    def _residuals(self, vertices: np.ndarray) -> np.ndarray:
        returned = self._term.residuals(vertices.copy())
        try:
            values = np.array(returned, float).ravel()
        except (TypeError, ValueError):
            values = None
        if values is None or returned is None:
            raise InputError(f"{self._label} must return an array of numbers, not this {type(returned).__name__}.")
        if self._count not in (None, len(values)):
            raise InputError(f"{self._label} changed its length, from {self._count} residuals to {len(values)}.")
        if not np.isfinite(values).all():
            raise InputError(f"{self._label} returned NaN or infinity, as residual {np.argmin(np.isfinite(values))}.")
        return values

    def cost(self, mesh: Mesh) -> float:
        return float(np.sum(np.square(self._root * self._residuals(mesh.vertices)))) / 2

    def rows(self, at: Iterate) -> problem.Rows:
        vertices = at.mesh.vertices
        jacobian = self._differences(vertices) if self._term.jacobian is None else self._given(vertices)
        couplings = min(np.square(np.diff(jacobian.indptr), dtype=float).sum(), len(np.unique(jacobian.indices)) ** 2)
        if couplings > MOST_COUPLINGS:
            raise InputError(
                f"{self._label} ties so many vertices to one another that its equations would not fit in memory. "
                "Let each residual depend on fewer, or use a smaller mesh."
            )
        return problem.Rows(self._root * self._residuals(vertices), at.unknowns.pull_back(self._root * jacobian))

    def _given(self, vertices: np.ndarray) -> sparse.csr_array:
        assert self._term.jacobian is not None
        matrix = self._term.jacobian(vertices.copy())
        try:
            matrix = matrix if sparse.issparse(matrix) else np.asarray(matrix, float)
        except (TypeError, ValueError):
            raise InputError(f"{self._label} must return a matrix from its jacobian.") from None
        if matrix.shape[-2:] == vertices.shape and math.prod(matrix.shape) == math.prod(self._shape):
            matrix = matrix.reshape(self._shape)  # as automatic differentiation gives it
        if matrix.shape != self._shape:
            raise InputError(f"{self._label} has a jacobian of the shape {matrix.shape}, and needs {self._shape}.")
        jacobian = sparse.csr_array(matrix, dtype=float)
        if not np.isfinite(jacobian.data).all():
            raise InputError(f"{self._label} returned NaN or infinity from its jacobian.")
        return jacobian

    def _differences(self, vertices: np.ndarray) -> sparse.csr_array:
        def moved(shares: np.ndarray) -> np.ndarray:
            return self._residuals(vertices + self._size * shares.reshape(-1, 3))

        shares = np.zeros(vertices.size)
        if self._term.sparsity is not None:
            return sparse.csr_array(CentralDifferences(moved, shares, self._term.sparsity)(shares) / self._size)
        rows, values = [], []
        for column in range(vertices.size):  # only the non-zeros are kept, as most residuals depend on few vertices
            shares[column] = RELATIVE_STEP
            change, shares[column] = moved(shares) - moved(-shares), 0
            rows.append(np.flatnonzero(change))
            values.append(change[rows[-1]] / (2 * RELATIVE_STEP * self._size))
        starts = np.cumsum([0, *map(len, rows)])
        return sparse.csc_array((np.concatenate(values), np.concatenate(rows), starts), shape=self._shape).tocsr()
