"""The paper's least-squares problem, for scripts and their own solvers."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from lfopt.api.render import check_kind
from lfopt.errors import InputError
from lfopt.lumigraph import open_backend
from lfopt.proxy import FitSettings
from lfopt.proxy.pins import fixed_mask, spelled
from lfopt.proxy.recipes.paper import DELTA, SOURCES, blend_error
from lfopt.proxy.unknowns import Basis, Iterate, Unknowns
from lfopt.scalars import plain
from lfopt.scene import LightField, Mesh, View
from lfopt.scene.arrays import frozen_array
from lfopt.solver import NormalEquations
from lfopt.solver.differences import CentralDifferences

MOST_RENDERED_COLUMNS = 64  # of a basis; beyond it, two whole renders for each take far longer than the chain rule


class RenderingProblem:
    """How far some views differ from their renderings through a mesh, as a function of parameters x.

    There is a residual for each pixel of each target, in that order and row by row: the mean over red, green and blue
    of |rendering − photograph|, on 0..255. x holds the moves of the free vertices from `mesh` in world units, three for
    one after another. `lfopt.solver.minimize` takes the problem as it is.

    Args:
        field: The photographs.
        mesh: Gives the faces, and the vertices at `x0`.
        targets: The names of the views that are scored; by default the most central one, as in the paper.
        sources: How many of the nearest other views each is rendered from.
        delta: How far a central difference moves a vertex, as a share of the mesh's distance from the first target.
        fixed: A boolean mask or the indices of the vertices that stay, or any other form that `optimize` takes.
        basis: A dense or sparse matrix [3V, k], such that the vertices are the mesh's plus basis·x. Or a function from
            the k parameters to the vertices [V, 3].
        x0: The parameters to start from, which a function needs. Otherwise they are zeros.
        backend, device: What renders, as in `optimize`.
    """

    def __init__(
        self,
        field: LightField,
        mesh: Mesh,
        targets: Sequence[str] | str | None = None,
        sources: int = SOURCES,
        delta: float = DELTA,
        fixed: ArrayLike | str | None = None,
        basis: Any = None,
        *,
        x0: ArrayLike | None = None,
        backend: str = "auto",
        device: str | None = None,
    ) -> None:
        check_kind("field", field, LightField)
        check_kind("mesh", mesh, Mesh)
        checked = FitSettings(sources=plain(sources), delta=plain(delta))
        checked.check_delta()
        if len(field.views) < 2:
            raise InputError("field needs at least two views, so that one can be rendered from another.")
        self._mesh, self._free = mesh, ~fixed_mask(None if fixed is None else spelled(fixed), mesh).repeat(3)
        self._function: Callable[[np.ndarray], ArrayLike] | None = basis if callable(basis) else None
        self._matrix = None if self._function else self._without_fixed(basis)
        self._has_basis, self._count = basis is not None, None if self._matrix is None else self._matrix.shape[1]
        self._x0 = None if self._count is None else np.zeros(self._count)
        if x0 is not None:
            self._x0 = self._checked("x0", x0)
            self._count, mesh = len(self._x0), self.mesh_at(self._x0)
        self._targets = _target_views(field, targets)
        self._error, distance = blend_error(field, mesh, self._targets, checked, open_backend(backend, device))
        self._error.step *= distance  # these unknowns are in world units

    @property
    def x0(self) -> np.ndarray:
        """The parameters to start from."""
        if self._x0 is None:
            raise InputError("A basis that is a function does not tell its parameters. Give them as x0.")
        return self._x0.copy()

    @property
    def targets(self) -> tuple[str, ...]:
        """The names of the views that are scored, in the order of the residuals."""
        return tuple(view.name for view in self._targets)

    def mesh_at(self, x: ArrayLike) -> Mesh:
        """The mesh that `x` stands for."""
        return Mesh(self._coordinates(self._checked("x", x)).reshape(-1, 3), self._mesh.faces)

    def residuals(self, x: ArrayLike) -> np.ndarray:
        """One for each pixel of each target, float64 [M]."""
        return self._error.residuals(self.mesh_at(x))

    def cost(self, x: ArrayLike) -> float:
        """Half the sum of the squared residuals."""
        return self._error.cost(self.mesh_at(x))

    def jacobian(self, x: ArrayLike) -> sparse.csr_array:
        """The derivative of the residuals by `x`, [M, len(x)], by central differences."""
        at, chain = self._differenced(x)
        return self._error.rows(at).jacobian @ chain

    def linearize(self, x: ArrayLike) -> NormalEquations:
        """JᵀJ and Jᵀr. It sums them target by target, and builds no J."""
        at, chain = self._differenced(x)
        equations = self._error.central_equations(at)
        return NormalEquations(sparse.csr_array(chain.T @ equations.hessian @ chain), chain.T @ equations.gradient)

    def _checked(self, name: str, x: ArrayLike) -> np.ndarray:
        return frozen_array(name, np.atleast_1d(x) if np.isscalar(x) else x, (self._count,))

    def _without_fixed(self, basis: Any) -> sparse.csr_array:
        """The basis, or that of all coordinates, less its moves of fixed vertices."""
        size = len(self._free)
        if basis is None:
            return sparse.eye_array(size, format="csc")[:, self._free].tocsr()
        if not sparse.issparse(basis):
            basis = frozen_array("basis", basis, (size, None))
        if basis.ndim != 2 or basis.shape[0] != size or not basis.shape[1]:
            raise InputError(f"basis must have the shape {size} × k, with k from 1, not {basis.shape}.")
        matrix = sparse.diags_array(self._free.astype(float)) @ sparse.csr_array(basis, dtype=float)
        if not np.isfinite(matrix.data).all():
            raise InputError("basis holds NaN or infinity.")
        return sparse.csr_array(matrix)

    def _coordinates(self, x: np.ndarray) -> np.ndarray:
        if self._function is None:
            return self._mesh.vertices.ravel() + self._matrix @ x
        vertices = frozen_array("What basis returns", self._function(x.copy()), self._mesh.vertices.shape)
        return np.where(self._free, vertices.ravel(), self._mesh.vertices.ravel())

    def _differenced(self, x: ArrayLike) -> tuple[Iterate, sparse.csr_array]:
        """The unknowns whose moves are rendered round the mesh at `x`, and their derivative by the parameters."""
        x, mesh = self._checked("x", x), self.mesh_at(x)
        tangents = self._matrix
        if tangents is None:
            tangents = sparse.csr_array(CentralDifferences(self._coordinates, np.zeros(len(x)))(x))
        if self._has_basis and len(x) <= MOST_RENDERED_COLUMNS:
            return Iterate(Basis(tangents.tocsc()), np.zeros(len(x)), mesh), sparse.eye_array(len(x), format="csr")
        used = np.diff(tangents.indptr).reshape(-1, 3, 1) > 0
        return Iterate(Unknowns(mesh, used * np.eye(3)), np.zeros(used.size), mesh), tangents


def _target_views(field: LightField, targets: Any) -> list[View]:
    if targets is None:
        return [field.central_view()]
    listed = [targets] if isinstance(targets, str | View) or not np.iterable(targets) else list(targets)
    names = [each.name if isinstance(each, View) else each for each in listed]
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(f"targets must be the names of views, such as [{field.views[0].name!r}], not {targets!r}.")
    try:
        return [field.view(name) for name in names]
    except InputError as error:
        raise InputError(f"targets: {error}") from None
