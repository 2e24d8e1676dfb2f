"""Counts what a fit asks of a torch device, with a GPU's budget of memory, and compares the fit with the CPU backend's.

The counts are the same on any device, so they need no GPU. `lfopt backends` takes the times on one.
"""

import argparse
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import lfopt
from lfopt.api.optimize import fit_proxy
from lfopt.lumigraph import Backend, open_backend
from lfopt.lumigraph.torch.backend import TorchBackend, scanline_backend
from lfopt.lumigraph.torch.workspace import GPU_MEMORY, open_workspace
from lfopt.proxy import Fit, FitSettings
from lfopt.proxy.inputs import Inputs

# The rig, preset and most steps a level of each fit.
FITS = {"surface": ("forward", "default", 1), "grid": ("grid", "default", 3), "paper": ("grid", "paper", 3)}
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
            operations=1,
            kernels=int(not function.is_view),
            syncs=int(name in WAITING_OPERATIONS or by_mask or unsized),
            uploads=int(name == "lift_fresh"),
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
def counted(backend: TorchBackend) -> Iterator[Counter[str]]:
    """Counts torch's `operations`, the `kernels` among them that are not mere views, `syncs`, `uploads`, and the
    bytes `downloaded`.
    """
    counts: Counter[str] = Counter()
    plain_map = backend.map

    def counting() -> ExitStack:
        stack = ExitStack()
        if not torch._C._len_torch_dispatch_stack():  # modes belong to a thread, and `map` starts threads
            stack.enter_context(_Operations(counts))
            stack.enter_context(_Downloads(counts))
        return stack

    def counting_map(work: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        def counted_work(item: Any) -> Any:
            with counting():
                return work(item)

        return plain_map(counted_work, items)

    backend.map = counting_map
    try:
        with counting():
            yield counts
    finally:
        del backend.map


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--fits", nargs="+", choices=FITS, default=list(FITS))
    parser.add_argument("--views", type=int, default=64, help="a square number")
    parser.add_argument("--size", type=int, default=64)
    parser.add_argument("--vertices", type=int, default=1000)
    flags = parser.parse_args()
    backend = scanline_backend(replace(open_workspace("cpu"), memory=GPU_MEMORY))

    def fit(field: lfopt.LightField, name: str, on: Backend) -> Fit:
        _, preset, steps = FITS[name]
        budget = flags.vertices if preset == "default" else None
        return fit_proxy(Inputs.of(field, FitSettings(preset, max_vertices=budget, iterations=steps), on))

    columns = ("operations", "kernels", "syncs", "uploads", "downloaded")
    print(f"{'fit':10}{'levels':>8}{''.join(f'{column:>12}' for column in columns)}{'cost over the CPU':>20}")
    for name in flags.fits:
        field = lfopt.synthetic_field("spheres", FITS[name][0], flags.size, flags.views)
        with counted(backend) as counts:
            ours = fit(field, name, backend)
        ratio = ours.cost_after / fit(field, name, open_backend("cpu")).cost_after
        figures = "".join(f"{counts[column]:12,}" for column in columns)
        print(f"{name:10}{ours.history[-1].level + 1:8}{figures}{ratio:20.4f}")
