"""Normal equations in which every measurement depends on one of many small blocks of unknowns.

V (see `partitioned.py`) is then block diagonal, and eliminating it takes time linear in the number of blocks.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lfopt.errors import InputError
from lfopt.solver.factors import BlockCholesky, block_diagonal
from lfopt.solver.partitioned import PartitionedMatrix
from lfopt.solver.problem import Array, NormalEquations

Indices = NDArray[np.int64]


class BlockRows(NamedTuple):
    """All rows of R and J for a run of consecutive blocks: N measurements of m numbers each, sorted by block.

    Attributes:
        residual: [N, m].
        kept: Derivatives by the p kept unknowns that each measurement depends on, [N, m, p].
        columns: Which kept unknowns those are, [N, p]. −1 drops a column, which holds a parameter fixed.
        eliminated: Derivatives by the q unknowns of the measurement's own block, [N, m, q].
        starts: Block b has the measurements starts[b] to starts[b + 1] − 1, [blocks + 1].
    """

    residual: Array
    kept: Array
    columns: Indices
    eliminated: Array
    starts: Indices


class _Coupling(NamedTuple):
    """W for consecutive blocks. Block b is coupled to the unknowns columns[starts[b]:starts[b + 1]], each once."""

    starts: Indices
    columns: Indices
    values: Array  # [len(columns), q]


def block_equations(
    batches: Callable[[], Iterable[BlockRows]], kept_size: int, *, store_coupling: bool = True
) -> NormalEquations:
    """Partitioned normal equations from `batches()`, which yields the rows of all blocks in order.

    Unknowns are ordered as the `kept_size` kept ones, then block by block. Without `store_coupling`, W is never
    held for more than one batch: `batches` is called again whenever it is needed, twice for each solve.
    """
    from lfopt.solver import block_kernels

    kept, kept_gradient = np.zeros((kept_size, kept_size)), np.zeros(kept_size)
    blocks, gradients, stored = [], [kept_gradient], []
    for batch in batches():
        rows = _checked(batch, kept_size)
        count, size = len(rows.starts) - 1, rows.eliminated.shape[2]
        blocks.append(np.zeros((count, size, size)))
        gradients.append(np.zeros((count, size)))
        block_kernels.add_kept(rows.residual, rows.kept, rows.columns, kept, kept_gradient)
        block_kernels.add_blocks(rows.residual, rows.eliminated, rows.starts, blocks[-1], gradients[-1])
        if store_coupling:
            stored.append(_couple(rows, kept_size))

    def couplings() -> Iterable[_Coupling]:
        return stored if store_coupling else (_couple(_checked(batch, kept_size), kept_size) for batch in batches())

    hessian = _BlockMatrix(kept, block_diagonal(np.concatenate(blocks)), couplings)
    return NormalEquations(hessian, np.concatenate([gradient.ravel() for gradient in gradients]))


def _checked(rows: BlockRows, kept_size: int) -> BlockRows:
    """The rows as the kernels take them. A bad shape or index is refused here, because the kernels check none."""
    residual, kept, eliminated = (
        np.ascontiguousarray(values, dtype=np.float64) for values in (rows.residual, rows.kept, rows.eliminated)
    )
    columns, starts = (np.ascontiguousarray(values, dtype=np.int64) for values in (rows.columns, rows.starts))
    if not (
        kept.ndim == eliminated.ndim == 3
        and residual.shape == kept.shape[:2] == eliminated.shape[:2]
        and columns.shape == kept.shape[::2]
    ):
        raise InputError(
            "BlockRows needs the shapes [N, m], [N, m, p], [N, p] and [N, m, q], "
            f"not {residual.shape}, {kept.shape}, {columns.shape} and {eliminated.shape}."
        )
    if starts.ndim != 1 or not starts.size or starts[0] or starts[-1] != len(residual) or (np.diff(starts) < 0).any():
        raise InputError(f"BlockRows.starts must rise from 0 to the number of measurements, {len(residual)}.")
    if columns.max(initial=-1) >= kept_size:
        raise InputError(f"BlockRows.columns names the unknown {columns.max()}, but only {kept_size} are kept.")
    return BlockRows(residual, kept, columns, eliminated, starts)


def _couple(rows: BlockRows, kept_size: int) -> _Coupling:
    from lfopt.solver import block_kernels

    starts, columns = np.zeros_like(rows.starts), np.empty(rows.columns.size, np.int64)
    values = np.zeros((rows.columns.size, rows.eliminated.shape[2]))
    slots = np.full(kept_size, -1, np.int64)
    block_kernels.couple(rows.kept, rows.columns, rows.eliminated, rows.starts, slots, starts, columns, values)
    return _Coupling(starts, columns[: starts[-1]], values[: starts[-1]])


@dataclass(frozen=True, eq=False)
class _BlockMatrix(PartitionedMatrix):
    kept: Array
    eliminated: Any  # a `block_diagonal`
    couplings: Callable[[], Iterable[_Coupling]]

    def _runs(self) -> Iterator[tuple[slice, _Coupling]]:
        first = 0
        for coupling in self.couplings():
            last = first + len(coupling.starts) - 1
            yield slice(first, last), coupling
            first = last

    def _eliminate(self, damping: Array, b: Array) -> tuple[BlockCholesky, Array, Array]:
        from lfopt.solver import block_kernels

        factor = BlockCholesky(self.eliminated.data, damping)
        whitened, half, right = factor.whiten(b), np.zeros_like(self.kept), np.zeros(len(self.kept))
        for run, coupling in self._runs():
            block_kernels.eliminate(*coupling, factor.inverse_roots[run], whitened[run], half, right)
        return factor, half + half.T, right

    def _coupling_product(self, x: Array) -> Array:
        from lfopt.solver import block_kernels

        product = np.zeros(self.eliminated.data.shape[:2])
        for run, coupling in self._runs():
            block_kernels.multiply(*coupling, x, product[run])
        return product.ravel()

    def _absolute_coupling_products(self, x: Array, y: Array) -> tuple[Array, Array]:
        from lfopt.solver import block_kernels

        y = y.reshape(self.eliminated.data.shape[:2])
        upper, lower = np.zeros(len(x)), np.zeros(y.shape)
        for run, (starts, columns, values) in self._runs():
            sizes = np.abs(values)
            block_kernels.multiply(starts, columns, sizes, x, lower[run])
            terms = np.einsum("si,si->s", sizes, np.repeat(y[run], np.diff(starts), axis=0))
            upper += np.bincount(columns, terms, len(x))
        return upper, lower.ravel()

    def _sparse_coupling(self) -> Any:
        from scipy import sparse

        size = self.eliminated.blocksize[0]
        runs = [
            sparse.bsr_array((values[..., None], columns, starts), ((len(starts) - 1) * size, len(self.kept)))
            for starts, columns, values in self.couplings()
        ]
        return sparse.vstack(runs)
