"""Writes lfopt/kernel_routes.json, the kernels that each usual kind of run calls.

Run it after adding a kernel, or changing the arguments of one. It makes a small run of each kind, in a process of its
own, and notes each kernel as it is compiled or loaded.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import lfopt
from lfopt.compile_ahead import Entry, dotted_name, written
from lfopt.kernel_cache import KernelCache

ROUTES_FILE = Path(lfopt.__file__).with_name("kernel_routes.json")
RUNS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "photographs": ({"rig": "forward", "size": 200, "height": 150, "views": 9}, {"holdout": 8, "max_vertices": 1500}),
    "grid": ({"rig": "grid", "size": 96, "views": 25}, {}),
}
"""The arguments of `synthetic_field` and of `optimize`."""
RAY_CASTER = "lfopt.synthetic."


def record(name: str) -> list[Entry]:
    """The kernels that a run calls from Python, and that this process has not called before."""
    route, load = [], KernelCache.load_overload

    def noting(cache: Any, signature: Any, context: Any) -> Any:
        if not context.typing_context.callstack:
            route.append([dotted_name(cache._kernel), *map(written, signature)])
        return load(cache, signature, context)

    KernelCache.load_overload = noting  # type: ignore[method-assign, assignment]
    scene, settings = RUNS[name]
    with tempfile.TemporaryDirectory() as scratch:
        lfopt.optimize(lfopt.synthetic_field(**scene), out=Path(scratch, "run"), **settings)
    return route


def recorded_routes() -> dict[str, list[Entry]]:
    runs = {name: json.loads(subprocess.check_output([sys.executable, __file__, name])) for name in RUNS}
    real = {name: [entry for entry in run if not entry[0].startswith(RAY_CASTER)] for name, run in runs.items()}
    return real | {"demo": runs["photographs"]}


def main() -> None:
    if sys.argv[1:]:
        print(json.dumps(record(sys.argv[1])))
        return
    lines = {name: ",\n".join(map(json.dumps, route)) for name, route in recorded_routes().items()}
    text = ",\n".join(f'"{name}": [\n{entries}\n]' for name, entries in lines.items())
    ROUTES_FILE.write_text(f"{{\n{text}\n}}\n", encoding="utf-8")


if __name__ == "__main__":
    main()
