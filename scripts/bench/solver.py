"""The solver's figures: the Schur complement against the number of blocks, conjugate gradients, and NIST's problems.

    python scripts/bench solver [DATA]

Times are CPU seconds, the least of several runs.
"""

import argparse
import time
import timeit
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from scipy import optimize, sparse

from lfopt import solver
from scripts.bench.problems.nist import MODELS, correct_digits, read_regression

KEPT, BLOCK_SIZE, ROWS = 7, 2, 10  # the shape of wand calibration
TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "max_nfev": 20_000, "jac": "3-point"}
NIST_SOLVERS: dict[str, Callable] = {
    "lfopt, defaults": solver.least_squares,
    "lfopt, without the second run": partial(solver.least_squares, options=solver.Options.converging()),
    "SciPy, defaults": optimize.least_squares,
    "SciPy, tolerances 1e-15, central differences": partial(optimize.least_squares, **TIGHT),
    "SciPy, also diff_step=1e-6": partial(optimize.least_squares, **TIGHT, diff_step=1e-6),
}


def milliseconds(work: Callable[[], object], number: int = 1) -> float:
    return 1000 * min(timeit.repeat(work, timer=time.process_time, number=number, repeat=5)) / number


def schur_step(rows: solver.BlockRows, store_coupling: bool) -> None:
    equations = solver.block_equations(lambda: [rows], KEPT, store_coupling=store_coupling)
    solver.SchurComplement().solve(equations, np.ones(len(equations.gradient)))


def bench_schur() -> None:
    print("| Blocks | Storing, ms | µs a block | Not storing, ms | µs a block |")
    for blocks in (100, 300, 1000, 3000, 10_000):
        values = np.random.default_rng(0).normal(size=(blocks, ROWS, 1 + KEPT + BLOCK_SIZE))
        residual, kept, eliminated = (part.copy() for part in np.split(values, [1, 1 + KEPT], axis=2))
        columns = np.tile(np.arange(KEPT), (blocks, 1))
        rows = solver.BlockRows(residual[..., 0], kept, columns, eliminated, np.arange(blocks + 1))
        times = [milliseconds(partial(schur_step, rows, store), 30_000 // blocks) for store in (True, False)]
        print(f"| {blocks} |", " | ".join(f"{ms:.2f} | {1000 * ms / blocks:.2f}" for ms in times), "|")


def bench_conjugate_gradient(side: int = 388, iterations: int = 50) -> None:
    """On the pattern of a triangulated grid, squared: 19 non-zeros a row."""
    offsets, size = [-side - 1, -side, -1, 0, 1, side, side + 1], side**2
    jacobian = sparse.diags_array([-1.0, -1, -1, 6, -1, -1, -1], offsets=offsets, shape=(size, size), format="csr")
    equations = solver.NormalEquations((jacobian.T @ jacobian).tocsr(), np.random.default_rng(0).normal(size=size))
    ms = milliseconds(lambda: solver.ConjugateGradient(0, iterations).solve(equations, np.full(size, 1e-3)))
    print(f"Conjugate gradients, {size} unknowns, {equations.hessian.nnz} non-zeros: {ms / iterations:.2f} ms a step")


def bench_nist(folder: Path) -> None:
    regressions = [read_regression(folder, name) for name in MODELS]
    runs = [(regression, start) for regression in regressions for start in regression.starts]
    print(f"| Solver | Runs of {len(runs)} with four digits | Missed |")
    for name, solve in NIST_SOLVERS.items():
        with np.errstate(all="ignore"):
            found = [(regression, solve(regression.residual, start)) for regression, start in runs]
        missed = [r.name for r, estimate in found if correct_digits(estimate.x, r.certified) < 4]
        print(f"| {name} | {len(runs) - len(missed)} | {', '.join(dict.fromkeys(missed))} |", flush=True)
        if solve is solver.least_squares:
            digits = [(correct_digits(e.uncertainty().standard_deviations, r.deviations), r.name) for r, e in found]
    print("Fewest digits of our standard deviations:", ", ".join(f"{n} {d:.1f}" for d, n in sorted(digits)[:4]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, nargs="?")
    data = parser.parse_args().data
    bench_schur()
    bench_conjugate_gradient()
    if data:
        bench_nist(data / "nist-strd")
