"""The loops over measurements and blocks behind `blocks.py`, whose docstrings give the shapes.

They keep IEEE arithmetic, so that a NaN in a Jacobian reaches the solver's checks.
"""

import numpy as np
from numpy.typing import NDArray

from lfopt.jit import exact_kernel
from lfopt.solver.problem import Array

Indices = NDArray[np.int64]


@exact_kernel
def add_kept(residual: Array, kept: Array, columns: Indices, matrix: Array, gradient: Array) -> None:
    """Adds every measurement's share of U and of the kept gradient."""
    count, height, width = kept.shape
    for n in range(count):
        for i in range(width):
            row = columns[n, i]
            if row < 0:
                continue
            for r in range(height):
                derivative = kept[n, r, i]
                gradient[row] += derivative * residual[n, r]
                for j in range(width):
                    if columns[n, j] >= 0:
                        matrix[row, columns[n, j]] += derivative * kept[n, r, j]


@exact_kernel
def add_blocks(residual: Array, eliminated: Array, starts: Indices, blocks: Array, gradient: Array) -> None:
    """Adds every measurement's share of V and of the eliminated gradient."""
    _, height, size = eliminated.shape
    for block in range(len(blocks)):
        for n in range(starts[block], starts[block + 1]):
            for r in range(height):
                for i in range(size):
                    gradient[block, i] += eliminated[n, r, i] * residual[n, r]
                    for j in range(size):
                        blocks[block, i, j] += eliminated[n, r, i] * eliminated[n, r, j]


@exact_kernel
def couple(
    kept: Array,
    kept_columns: Indices,
    eliminated: Array,
    measurement_starts: Indices,
    slots: Indices,
    starts: Indices,
    columns: Indices,
    values: Array,
) -> None:
    """Fills W. `slots` remembers where each kept unknown was last put, so that shared ones add up in one place."""
    used = 0
    for block in range(len(starts) - 1):
        for n in range(measurement_starts[block], measurement_starts[block + 1]):
            for j in range(kept.shape[2]):
                column = kept_columns[n, j]
                if column < 0:
                    continue
                if slots[column] < starts[block]:
                    slots[column], columns[used] = used, column
                    used += 1
                slot = slots[column]
                for r in range(kept.shape[1]):
                    for i in range(eliminated.shape[2]):
                        values[slot, i] += eliminated[n, r, i] * kept[n, r, j]
        starts[block + 1] = used


@exact_kernel
def inverse_roots(blocks: Array, damping: Array, roots: Array) -> bool:
    """L⁻¹ for each damped block L·Lᵀ, into the zeroed `roots`. False if a block is not positive definite."""
    size = blocks.shape[1]
    lower = np.zeros((size, size))
    for block in range(len(blocks)):
        for i in range(size):
            pivot = blocks[block, i, i] + damping[block, i]
            for j in range(i):
                entry = blocks[block, i, j]
                for k in range(j):
                    entry -= lower[i, k] * lower[j, k]
                lower[i, j] = entry * roots[block, j, j]
                pivot -= lower[i, j] ** 2
            if not pivot > 0:
                return False
            roots[block, i, i] = 1 / np.sqrt(pivot)
            for j in range(i):
                for k in range(j, i):
                    roots[block, i, j] -= lower[i, k] * roots[block, k, j] * roots[block, i, i]
    return True


@exact_kernel
def eliminate(
    starts: Indices, columns: Indices, values: Array, roots: Array, whitened: Array, half: Array, right: Array
) -> None:
    """With Y = L⁻¹W: adds to `half` so that half + halfᵀ grows by YᵀY, and adds Yᵀ·whitened to `right`."""
    size = values.shape[1]
    scaled, products = np.empty((size, len(right))), np.empty(len(right))
    targets = np.empty(len(right), np.uint32)  # unsigned indices spare Numba the test for negative ones
    for block in range(len(roots)):
        first = starts[block]
        for a in range(starts[block + 1] - first):
            targets[a] = columns[first + a]
            for i in range(size):
                entry = 0.0
                for j in range(i + 1):
                    entry += roots[block, i, j] * values[first + a, j]
                scaled[i, a] = entry
                right[targets[a]] += entry * whitened[block, i]
            _products_up_to(a, scaled, products)
            products[a] *= 0.5
            row = half[targets[a]]
            for b in range(a + 1):
                row[targets[b]] += products[b]


@exact_kernel
def _products_up_to(last: int, vectors: Array, products: Array) -> None:
    """Dot products of column `last` with the columns 0 to `last`, in loops that vectorise."""
    for b in range(last + 1):
        products[b] = 0.0
    for i in range(len(vectors)):
        factor = vectors[i, last]
        for b in range(last + 1):
            products[b] += factor * vectors[i, b]


@exact_kernel
def multiply(starts: Indices, columns: Indices, values: Array, kept: Array, total: Array) -> None:
    """Adds W·kept to `total`."""
    for block in range(len(total)):
        for slot in range(starts[block], starts[block + 1]):
            for i in range(values.shape[1]):
                total[block, i] += values[slot, i] * kept[columns[slot]]
