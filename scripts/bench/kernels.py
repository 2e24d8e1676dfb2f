"""Times the CPU kernels on cotton: a view against torch, a Jacobian in renders, and two threads against one."""

import argparse
import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch

from lfopt.lumigraph import Backend, Renderer, SoftBlend
from lfopt.lumigraph.backend import PlainView
from lfopt.lumigraph.torch.backend import scanline_backend
from lfopt.lumigraph.torch.workspace import open_workspace
from lfopt.threads import THREADS_VARIABLE, thread_count
from scripts.bench.problems.paper import PaperProblem
from scripts.bench.timing import best_seconds

CHUNK_BYTES = (1 << 24, 1 << 25, 1 << 26, 1 << 30)  # torch is given its best; the last holds a whole image
MID_RUN = 10  # iterations


def view_jobs(problem: PaperProblem, backend: Backend) -> tuple[Callable[[], object], ...]:
    """Shading alone and a whole view by the paper's blend, and a whole view by the default preset's."""
    mesh, camera = problem.mesh, problem.view.camera
    sources = problem.renderer(mesh).sources(camera, problem.view.name)
    photos = backend.upload([view.camera for view in sources], [view.rgba() for view in sources])

    def drawn() -> list[PlainView]:
        return [PlainView(camera, backend.rasterize(mesh, [camera])[0].inverse_depth, photos)]

    soft = Renderer(problem.field.views, mesh, SoftBlend(len(sources)), backend)
    return (
        partial(backend.shade, drawn()),
        lambda: backend.shade(drawn()),
        partial(soft.render, camera, problem.view.name),
    )


def against_torch(problem: PaperProblem, repeats: int) -> None:
    """The rival is the torch backend: `grid_sample` and element-wise operations, with the same weights."""
    torch.set_num_threads(thread_count())
    rivals = {str(size): scanline_backend(replace(open_workspace("cpu"), memory=size)) for size in CHUNK_BYTES}
    jobs = {name: view_jobs(problem, backend) for name, backend in {"cpu": problem.backend, **rivals}.items()}
    print(f"{'one view':24}{'cpu, ms':>10}{'torch, ms':>11}{'ratio':>8}")
    for index, label in enumerate(["shading", "rasterising and shading", "a view by the soft blend"]):
        # Not in turns: torch's idle threads spin for a while, and would take the cores from the next job.
        ours = best_seconds({"cpu": jobs["cpu"][index]}, 10 * repeats)["cpu"]
        theirs = min(best_seconds({name: jobs[name][index] for name in rivals}, repeats).values())
        print(f"{label:24}{1000 * ours:10.1f}{1000 * theirs:11.1f}{theirs / ours:8.1f}")


def jacobian_job(problem: PaperProblem, x: np.ndarray) -> Callable[[], object]:
    problem.objective.cost(x)  # as in a run, which linearises where it has just rasterised
    return partial(problem.objective.linearize, x)


def jacobian_in_renders(problems: dict[int, PaperProblem], repeats: int) -> None:
    print(f"\n{'central Jacobian and JᵀJ':32}{'ms':>8}{'render, ms':>12}{'renders':>9}{'brute force':>13}")
    for grid, problem in problems.items():
        states = {"flat": problem.x0, f"after {MID_RUN} iterations": problem.solve(MID_RUN).x}
        for label, x in states.items():
            renderer = problem.renderer(problem.objective.mesh_at(x))
            render = partial(renderer.render, problem.view.camera, problem.view.name)
            jacobian, view = best_seconds({"jacobian": jacobian_job(problem, x), "view": render}, repeats).values()
            print(
                f"{f'{grid}×{grid}, {label}':32}{1000 * jacobian:8.0f}{1000 * view:12.1f}"
                f"{jacobian / view:9.1f}{6 * grid**2:13,}"
            )


def on_threads(count: int, job: Callable[[], object]) -> None:
    os.environ[THREADS_VARIABLE] = str(count)
    job()


def two_threads(problems: dict[int, PaperProblem], repeats: int) -> None:
    first = next(iter(problems.values()))
    jobs = {"view": view_jobs(first, first.backend)[1]}
    for grid, problem in problems.items():
        jobs[f"Jacobian, {grid}×{grid}"] = jacobian_job(problem, problem.x0)
    print(f"\n{'threads':24}{'one, ms':>10}{'two, ms':>11}{'ratio':>8}")
    for label, job in jobs.items():
        one, two = best_seconds({str(count): partial(on_threads, count, job) for count in (1, 2)}, repeats).values()
        print(f"{label:24}{1000 * one:10.1f}{1000 * two:11.1f}{one / two:8.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds hci-cotton")
    parser.add_argument("--grids", type=int, nargs="+", default=[8, 16, 32, 64], help="vertices a side")
    parser.add_argument("--downscale", type=int, default=1)
    parser.add_argument("--repeats", type=int, default=5)
    flags = parser.parse_args()
    problems = {grid: PaperProblem(flags.data, "cotton", downscale=flags.downscale, grid=grid) for grid in flags.grids}
    against_torch(problems[flags.grids[0]], flags.repeats)
    jacobian_in_renders(problems, flags.repeats)
    two_threads(problems, flags.repeats)
