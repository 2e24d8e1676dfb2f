"""Counts what one LM step asks of a torch device with a GPU's budget, as the targets, pixels and vertices grow.

The counts are the same on any device, so they need no GPU. `lfopt backends` takes the times on one.
"""

import argparse
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import lfopt
from lfopt.lumigraph import Backend
from lfopt.lumigraph.torch.backend import TorchBackend, scanline_backend
from lfopt.lumigraph.torch.triangles import Triangles
from lfopt.lumigraph.torch.workspace import GPU_MEMORY, open_workspace
from lfopt.meshing.plane import flat_mesh
from lfopt.proxy import FitSettings
from lfopt.proxy.inputs import Inputs
from lfopt.proxy.problem import MeshProblem
from lfopt.proxy.recipes.grid import grid_recipe
from lfopt.proxy.recipes.paper import blend_error
from lfopt.proxy.recipes.photographs import photographs_recipe
from lfopt.proxy.state import FitState
from lfopt.proxy.unknowns import Unknowns

# The rig and the Jacobian of each. The paper's term has every view for a target, as a `RenderingProblem` may.
FITS = {
    "photographs": ("forward", "ray"),
    "photographs, central": ("forward", "central"),
    "grid": ("grid", "ray"),
    "grid, central": ("grid", "central"),
    "paper, ray": ("grid", "ray"),
    "paper": ("grid", "central"),
}
SIZES = 4, 32, 5  # the views, and the pixels and vertices a side, from which each grows in turn
# Their result, or its size, must reach the host before anything further can be launched.
WAITING_OPERATIONS = {"_local_scalar_dense", "nonzero", "_unique2", "masked_select", "equal"}
DOWNLOADS = {torch.Tensor.cpu, torch.Tensor.tolist}


class _Operations(TorchDispatchMode):
    def __init__(self, counts: Counter[str]) -> None:
        super().__init__()
        self.counts = counts

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = function.overloadpacket.__name__, kwargs or {}
        by_mask = name in ("index", "index_put_") and any(i is not None and i.dtype == torch.bool for i in args[1])
        unsized = name == "repeat_interleave" and kwargs.get("output_size") is None
        self.counts.update(
            kernels=int(not function.is_view),
            syncs=int(name in WAITING_OPERATIONS or by_mask or unsized),
            uploaded=args[0].nbytes if name == "lift_fresh" else 0,
        )
        return function(*args, **kwargs)


class _Downloads(TorchFunctionMode):
    def __init__(self, counts: Counter[str]) -> None:
        super().__init__()
        self.counts = counts

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function in DOWNLOADS:
            self.counts.update(syncs=1, downloaded=args[0].nbytes)
        return function(*args, **kwargs or {})


@contextmanager
def counted() -> Iterator[Counter[str]]:
    """Counts the `kernels` that torch runs, the `syncs`, and the bytes `uploaded` and `downloaded`."""
    counts: Counter[str] = Counter()
    with _Operations(counts), _Downloads(counts):
        yield counts


def counting_draws(backend: TorchBackend) -> tuple[TorchBackend, list[int]]:
    """The same backend, and a list to which each call to its rasteriser adds the number of images."""
    draws: list[int] = []

    def rasteriser(triangles: Triangles) -> torch.Tensor:
        draws.append(len(triangles.points))
        return backend.rasteriser(triangles)

    return replace(backend, rasteriser=rasteriser), draws


def sheet_problem(name: str, backend: Backend, views: int, size: int, side: int) -> MeshProblem:
    """The first round of a fit, on a sheet of `side`² vertices whose border is in sight."""
    rig, jacobian = FITS[name]
    field, settings = lfopt.synthetic_field("relief", rig, size, views), FitSettings(jacobian=jacobian, sources=3)
    camera = field.central_view().camera
    mesh = flat_mesh(camera.widened(-size // 8), float(np.mean(field.depth_range)), side)
    if name.startswith("paper"):
        unknowns = Unknowns(mesh, np.broadcast_to(camera.R, (len(mesh.vertices), 3, 3)))
        return MeshProblem(unknowns, [blend_error(field, mesh, field.views, settings, backend)[0]])
    if rig == "grid":  # it has one target, so its sources grow
        return (
            grid_recipe(Inputs.of(field, replace(settings, sources=None), backend)).set_up(FitState(mesh, mesh)).problem
        )
    return photographs_recipe(Inputs.of(field, settings, backend)).set_up(FitState(mesh, mesh)).problem


def counted_step(name: str, backend: TorchBackend, views: int, size: int, side: int) -> Counter[str]:
    """What it takes to score a new mesh and to linearise there, with the `draws` of the rasteriser."""
    backend, draws = counting_draws(backend)
    problem = sheet_problem(name, backend, views, size, side)
    x = problem.unknowns.x0 + 1e-3
    draws.clear()
    with counted() as counts:
        problem.cost(x)
        problem.linearize(x)
    return counts + Counter(draws=len(draws))


def print_steps(fits: Iterable[str] = FITS, sizes: tuple[int, int, int] = SIZES) -> None:
    backend = scanline_backend(replace(open_workspace("cpu"), memory=GPU_MEMORY))
    columns = ("syncs", "draws", "downloaded", "uploaded", "kernels")
    print(f"{'fit':22}{'views':>6}{'pixels':>8}{'vertices':>10}{''.join(f'{column:>12}' for column in columns)}")
    for name in fits:
        for views, size, side in np.array(sizes) * [
            [1, 1, 1],
            [4, 1, 1],
            [1, 2, 1],
            [1, 1, 2],
        ]:
            counts = counted_step(name, backend, int(views), int(size), int(side))
            print(f"{name:22}{views:6}{size**2:8,}{side**2:10,}{''.join(f'{counts[each]:12,}' for each in columns)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--fits", nargs="+", choices=FITS, default=list(FITS))
    parser.add_argument("--views", type=int, default=SIZES[0], help="a square number")
    parser.add_argument("--size", type=int, default=SIZES[1], help="pixels a side")
    parser.add_argument("--side", type=int, default=SIZES[2], help="vertices a side")
    flags = parser.parse_args()
    print_steps(flags.fits, (flags.views, flags.size, flags.side))
