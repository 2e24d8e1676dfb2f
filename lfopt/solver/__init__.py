"""Nonlinear least squares by monotone and nonmonotone Levenberg-Marquardt. It knows nothing of images."""

from lfopt.solver.blocks import BlockRows, block_equations
from lfopt.solver.covariance import Uncertainty, uncertainty
from lfopt.solver.fitting import Estimate, least_squares
from lfopt.solver.linear import ConjugateGradient, DenseCholesky, SparseDirect
from lfopt.solver.loop import minimize
from lfopt.solver.options import Options
from lfopt.solver.partitioned import BorderedMatrix, SchurComplement
from lfopt.solver.problem import LinearSolver, NormalEquations, Problem
from lfopt.solver.state import Record, Solution, State, Termination

__all__ = [
    "BlockRows",
    "BorderedMatrix",
    "ConjugateGradient",
    "DenseCholesky",
    "Estimate",
    "LinearSolver",
    "NormalEquations",
    "Options",
    "Problem",
    "Record",
    "SchurComplement",
    "Solution",
    "SparseDirect",
    "State",
    "Termination",
    "Uncertainty",
    "block_equations",
    "least_squares",
    "minimize",
    "uncertainty",
]
