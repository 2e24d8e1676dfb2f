"""Compares a torch backend, on any device, with the CPU backend: pictures, ten iterations on cotton, and time."""

import argparse
from functools import partial
from pathlib import Path

import numpy as np

from lfopt import LfoptError
from lfopt.lumigraph import open_backend
from scripts.bench.problems.paper import PaperProblem
from scripts.bench.timing import best_seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds hci-cotton")
    parser.add_argument("--backend", choices=["torch", "nvdiffrast"], default="torch")
    parser.add_argument("--device", help="cpu, cuda, cuda:N or mps")
    parser.add_argument("--downscale", type=int, default=1)
    parser.add_argument("--iterations", type=int, default=10)
    parser.add_argument("--repeats", type=int, default=2)
    flags = parser.parse_args()
    try:
        backends = [open_backend("cpu"), open_backend(flags.backend, flags.device)]
        problems = [PaperProblem(flags.data, "cotton", backend, flags.downscale) for backend in backends]
    except LfoptError as error:
        parser.error(str(error))

    solutions = [problem.solve(flags.iterations) for problem in problems]
    x, view = solutions[0].x, problems[0].view
    mesh = problems[0].objective.mesh_at(x)
    images, triangles = [], []
    print(f"{'backend':12}{'render, ms':>12}{'Jacobian, ms':>14}{'cost':>12}{'of the start':>14}")
    for backend, problem, solution in zip(backends, problems, solutions, strict=True):
        render = partial(problem.renderer(mesh).render, view.camera, view.name)
        images.append(render())
        triangles.append(backend.to_numpy(backend.rasterize(mesh.vertices, mesh.faces, view.camera).triangle))
        problem.objective.cost(x)
        # Both jobs end with their result on the host, so they wait for the device.
        seconds = best_seconds({"render": render, "jacobian": partial(problem.objective.linearize, x)}, flags.repeats)
        print(
            f"{backend.name:12}{1000 * seconds['render']:12.1f}{1000 * seconds['jacobian']:14.0f}"
            f"{solution.cost:12.0f}{solution.cost / solution.initial_cost:14.3f}"
        )
    print(f"Mean difference of the images: {np.abs(images[0] - images[1]).mean():.5f} grey levels")
    print(f"Pixels with the same triangle: {(triangles[0] == triangles[1]).mean():.3%}")
    print(f"Difference of the final costs: {solutions[1].cost / solutions[0].cost - 1:+.2%}")
