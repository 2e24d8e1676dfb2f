"""Adam through torch autograd on the CPU, plain and with the smoothing of Nicolet, Jacobson and Jakob (2021)."""

import itertools
from collections.abc import Callable
from dataclasses import asdict
from functools import partial

import numpy as np
import torch
from scipy.sparse.csgraph import laplacian

import lfopt
from scripts.bench.problems.paper import PaperProblem
from scripts.bench.rivals.race import Optimiser, Race

FIRST_DECAY, SECOND_DECAY = 0.9, 0.999


def _directions(problem: PaperProblem) -> np.ndarray:
    """Our unknowns' directions [V, 3, 3], except that vertices outside the image only slide along their rays.

    Autograd does not see silhouettes move. A free border drifts into view, and the black pixels ruin the cost.
    """
    directions, camera, vertices = problem.round.unknowns.directions.copy(), problem.view.camera, problem.mesh.vertices
    border = ~camera.sees(vertices)
    directions[border, :2], directions[border, 2] = 0, vertices[border] - camera.centre
    return directions


def _cost_function(problem: PaperProblem) -> Callable[[torch.Tensor], torch.Tensor]:
    """The paper's cost, as a function of the unknowns [V, 3]."""
    view = problem.view
    render = lfopt.DifferentiableRenderer(problem.field, problem.mesh, **asdict(problem.blend), device="cpu")
    start, directions, photo = (
        torch.tensor(array, dtype=torch.float32)
        for array in (problem.mesh.vertices, _directions(problem), view.rgba()[..., :3])
    )
    render(start, view.camera, view.name)  # loads the photos

    def cost(x: torch.Tensor) -> torch.Tensor:
        image = render(start + (x[..., None] * directions).sum(1), view.camera, view.name)
        return (image - photo).abs().mean(2).square().sum() / 2

    return cost


def _smoother(mesh: lfopt.Mesh, smoothing: float) -> torch.Tensor:
    """(I + λL)⁻¹, dense, as the mesh is small."""
    adjacent = np.zeros((len(mesh.vertices),) * 2)
    adjacent[mesh.faces, np.roll(mesh.faces, 1, axis=1)] = 1
    system = np.eye(len(adjacent)) + smoothing * laplacian(np.maximum(adjacent, adjacent.T))
    return torch.tensor(np.linalg.inv(system), dtype=torch.float32)


def _adam(problem: PaperProblem, race: Race, *, rate: float, smoothing: float) -> None:
    """The step size falls to 0 over the budget. With smoothing, all unknowns share one scale, as its authors advise."""
    cost_at, smoother = _cost_function(problem), _smoother(problem.mesh, smoothing)
    unknowns, first, second = (torch.zeros(len(smoother), 3) for _ in range(3))
    race.start()
    for step in itertools.count(1):
        cost = cost_at(smoother @ unknowns.requires_grad_())
        (gradient,) = torch.autograd.grad(cost, unknowns)
        race.note(cost.item())
        first, second = first.lerp(gradient, 1 - FIRST_DECAY), second.lerp(gradient**2, 1 - SECOND_DECAY)
        scale = ((second.max() if smoothing else second) / (1 - SECOND_DECAY**step)).sqrt() + 1e-8
        remaining = 1 - race.seconds / race.budget
        unknowns = unknowns.detach() - rate * remaining * first / (1 - FIRST_DECAY**step) / scale


PLAIN: dict[str, Optimiser] = {
    f"step {rate:g}": partial(_adam, rate=rate, smoothing=0) for rate in (0.001, 0.003, 0.01, 0.03, 0.1)
}
LARGE_STEPS: dict[str, Optimiser] = {
    f"step {rate:g}, λ {smoothing:g}": partial(_adam, rate=rate, smoothing=smoothing)
    for smoothing in (1, 10)
    for rate in (0.03, 0.1, 0.3, 1.0)
}
