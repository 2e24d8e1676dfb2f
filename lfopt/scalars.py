"""NumPy's scalars as Python's, so that a loop over an array can set any argument."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


def plain(value: Any) -> Any:
    """A NumPy scalar or an array of no dimensions as a Python value. Anything else stays as it is."""
    return value.item() if isinstance(value, np.generic | np.ndarray) and value.ndim == 0 else value


def plain_arguments(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Makes every argument `plain` first, so that checks accept it and a narrow type cannot overflow."""

    @wraps(function)
    def converting(*args: Any, **kwargs: Any) -> Returned:
        call: Callable[..., Returned] = function
        return call(*map(plain, args), **{name: plain(value) for name, value in kwargs.items()})

    return converting
