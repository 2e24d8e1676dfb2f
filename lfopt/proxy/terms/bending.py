"""The bending term, which flattens noise, keeps creases, and carries the surface across plain regions."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from lfopt.meshing.assembly import Assembly
from lfopt.meshing.bending import Bends
from lfopt.proxy.problem import Rows, Term
from lfopt.proxy.unknowns import Iterate
from lfopt.scene import Mesh


@dataclass(frozen=True)
class Bending(Term):
    """Three residuals for each hinge: its dihedral angle as a vector."""

    bends: Bends

    def cost(self, mesh: Mesh) -> float:
        return self.bends.measure(mesh)[0]

    def add_to(self, assembly: Assembly, at: Iterate) -> None:
        assembly.set_hinges(self.bends.factors, self.bends.measure(at.mesh)[1])

    def rows(self, at: Iterate) -> Rows:
        hinges, (angles, weights) = self.bends.hinges, np.hsplit(self.bends.measure(at.mesh)[1], [3])
        entries = (np.sqrt(weights) * self.bends.factors).ravel(), hinges.ravel(), np.arange(0, hinges.size + 1, 4)
        by_axis = sparse.csr_array(entries, shape=(len(hinges), len(at.mesh.vertices)))
        return Rows((np.sqrt(weights) * angles).ravel(), at.unknowns.pull_back(sparse.kron(by_axis, np.eye(3), "csr")))
