"""Unknowns and a list of terms, as one least-squares problem for `lfopt.solver`."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lfopt.meshing.assembly import Assembly
from lfopt.proxy.unknowns import Iterate, MeshEquations, Unknowns
from lfopt.scene import Mesh
from lfopt.solver import NormalEquations


class Rows(NamedTuple):
    """Residuals [M] and their Jacobian by the unknowns [M, n]. A robust loss scales both by the root of its weight."""

    residuals: np.ndarray
    jacobian: sparse.csr_array


class Term(ABC):
    """A summand of the objective. A new one needs `cost` and `rows`, and a place in a recipe's list."""

    @abstractmethod
    def cost(self, mesh: Mesh) -> float: ...

    @abstractmethod
    def rows(self, at: Iterate) -> Rows: ...

    def add_to(self, assembly: Assembly, at: Iterate) -> None:
        """Adds JᵀJ and Jᵀr. A term overrides this if it can do without storing J, which may take gigabytes."""
        residuals, jacobian = self.rows(at)
        assembly.add_equations(NormalEquations(jacobian.T.tocsr() @ jacobian, jacobian.T @ residuals))

    def cost_with_derivatives(self, mesh: Mesh) -> float:
        """The cost of a mesh at which `add_to` is likely to follow, for a term that finds both in one pass."""
        return self.cost(mesh)


@dataclass(frozen=True)
class MeshProblem:
    """The sum of the `terms` as a function of the `unknowns`. Every answer depends on its arguments alone."""

    unknowns: Unknowns
    terms: Sequence[Term]

    def mesh_at(self, x: np.ndarray) -> Mesh:
        return self.unknowns.at(x).mesh

    def cost(self, x: np.ndarray) -> float:
        mesh = self.mesh_at(x)
        return sum(term.cost(mesh) for term in self.terms)

    def cost_with_derivatives(self, x: np.ndarray) -> float:
        mesh = self.mesh_at(x)
        return sum(term.cost_with_derivatives(mesh) for term in self.terms)

    def linearize(self, x: np.ndarray) -> MeshEquations:
        at = self.unknowns.at(x)
        assembly = Assembly(at.mesh, self.unknowns.pattern, self.unknowns.directions)
        for term in self.terms:
            term.add_to(assembly, at)
        equations = assembly.equations(self.unknowns.single_precision)
        return MeshEquations(equations.hessian, equations.gradient, x)

    def limit_step(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        return self.unknowns.limit_step(x, step)
