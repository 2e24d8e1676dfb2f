"""Nonlinear least squares by monotone and nonmonotone Levenberg-Marquardt. It knows nothing of images."""

from lfopt.solver.linear import ConjugateGradient, DenseCholesky, SparseDirect
from lfopt.solver.loop import minimize
from lfopt.solver.options import Options
from lfopt.solver.problem import LinearSolver, NormalEquations, Problem
from lfopt.solver.state import Record, Solution, State

__all__ = [
    "ConjugateGradient",
    "DenseCholesky",
    "LinearSolver",
    "NormalEquations",
    "Options",
    "Problem",
    "Record",
    "Solution",
    "SparseDirect",
    "State",
    "minimize",
]
