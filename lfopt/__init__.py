"""Small triangle meshes from photographs, for light-field rendering.

Each name is imported when first used, so that importing the package is instant.
"""

from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING, Any, NoReturn

from lfopt.errors import InputError, LfoptError
from lfopt.system_zlib import load_zlib

if TYPE_CHECKING:
    from lfopt.api.evaluate import evaluate
    from lfopt.api.load import load
    from lfopt.api.looking import epipolar_image, refocus, view_array
    from lfopt.api.models import write_model
    from lfopt.api.optimize import optimize
    from lfopt.api.render import render
    from lfopt.api.rendering_problem import RenderingProblem
    from lfopt.api.result import Result
    from lfopt.api.saved_run import SavedRun, open_run
    from lfopt.batching.batch import batch
    from lfopt.formats import field_from_arrays, read_mesh, write_mesh
    from lfopt.lumigraph.torch.cameras import DifferentiableCamera
    from lfopt.lumigraph.torch.differentiable import DifferentiableRenderer
    from lfopt.proxy.terms.own import Term
    from lfopt.scene import Camera, LightField, Mesh, View
    from lfopt.synthetic import synthetic_field

load_zlib()

_PUBLIC_SUBPACKAGES = ("calibration", "solver")
_HOMES = {
    "Camera": "lfopt.scene",
    "DifferentiableCamera": "lfopt.lumigraph.torch.cameras",
    "DifferentiableRenderer": "lfopt.lumigraph.torch.differentiable",
    "LightField": "lfopt.scene",
    "Mesh": "lfopt.scene",
    "RenderingProblem": "lfopt.api.rendering_problem",
    "Result": "lfopt.api.result",
    "SavedRun": "lfopt.api.saved_run",
    "Term": "lfopt.proxy.terms.own",
    "View": "lfopt.scene",
    "batch": "lfopt.batching.batch",
    "epipolar_image": "lfopt.api.looking",
    "evaluate": "lfopt.api.evaluate",
    "field_from_arrays": "lfopt.formats",
    "load": "lfopt.api.load",
    "open_run": "lfopt.api.saved_run",
    "optimize": "lfopt.api.optimize",
    "read_mesh": "lfopt.formats",
    "refocus": "lfopt.api.looking",
    "render": "lfopt.api.render",
    "synthetic_field": "lfopt.synthetic",
    "view_array": "lfopt.api.looking",
    "write_mesh": "lfopt.formats",
    "write_model": "lfopt.api.models",
}

__all__ = [
    "Camera",
    "DifferentiableCamera",
    "DifferentiableRenderer",
    "InputError",
    "LfoptError",
    "LightField",
    "Mesh",
    "RenderingProblem",
    "Result",
    "SavedRun",
    "Term",
    "View",
    "batch",
    "epipolar_image",
    "evaluate",
    "field_from_arrays",
    "load",
    "open_run",
    "optimize",
    "read_mesh",
    "refocus",
    "render",
    "synthetic_field",
    "view_array",
    "write_mesh",
    "write_model",
]


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("lfopt")
    if name in _PUBLIC_SUBPACKAGES:
        return import_module(f"lfopt.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'lfopt' has no attribute {name!r}")
    try:
        return getattr(import_module(_HOMES[name]), name)
    except InputError as missing_extra:
        # Only its use fails, so that `from lfopt import *` and `help(lfopt)` work without the extra.
        return partial(_refuse, missing_extra)


def _refuse(error: Exception, /, *args: Any, **kwargs: Any) -> NoReturn:
    raise error


def __dir__() -> list[str]:
    return sorted([*__all__, *_PUBLIC_SUBPACKAGES])
