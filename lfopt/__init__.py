"""Small triangle meshes from photographs, for light-field rendering.

Each name is imported when first used, so that importing the package is instant.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lfopt.errors import InputError, LfoptError
    from lfopt.formats import field_from_arrays, read_mesh
    from lfopt.lumigraph.torch.differentiable import DifferentiableRenderer
    from lfopt.runs.batching.batch import batch
    from lfopt.runs.loading import load
    from lfopt.runs.optimizing import optimize
    from lfopt.runs.result import Result
    from lfopt.runs.saved import open_run
    from lfopt.runs.viewing import render
    from lfopt.scene import Camera, LightField, Mesh
    from lfopt.synthetic import synthetic_field

_HOMES = {
    "Camera": "lfopt.scene",
    "DifferentiableRenderer": "lfopt.lumigraph.torch.differentiable",
    "InputError": "lfopt.errors",
    "LfoptError": "lfopt.errors",
    "LightField": "lfopt.scene",
    "Mesh": "lfopt.scene",
    "Result": "lfopt.runs.result",
    "batch": "lfopt.runs.batching.batch",
    "field_from_arrays": "lfopt.formats",
    "load": "lfopt.runs.loading",
    "open_run": "lfopt.runs.saved",
    "optimize": "lfopt.runs.optimizing",
    "read_mesh": "lfopt.formats",
    "render": "lfopt.runs.viewing",
    "synthetic_field": "lfopt.synthetic",
}

__all__ = [
    "Camera",
    "DifferentiableRenderer",
    "InputError",
    "LfoptError",
    "LightField",
    "Mesh",
    "Result",
    "batch",
    "field_from_arrays",
    "load",
    "open_run",
    "optimize",
    "read_mesh",
    "render",
    "synthetic_field",
]


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("lfopt")
    if name not in _HOMES:
        raise AttributeError(f"module 'lfopt' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted(_HOMES)
