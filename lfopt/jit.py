"""How kernels are compiled: cached on disk, free of the GIL, and announced the first time."""

import logging
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import compiler, event
from numba.extending import register_jitable

from lfopt.kernel_cache import KernelCache
from lfopt.timing import compiler_clock

Function = TypeVar("Function", bound=Callable[..., Any])

log = logging.getLogger(__name__)

# Enough freedom for LLVM to vectorise sums and min/max. Kernels that use it never meet NaN or infinity.
_FAST_MATH = {"nnan", "ninf", "nsz", "contract", "reassoc"}
NEWEST_TESTED_NUMBA = 0, 68  # a later one may have changed what the lean compiler builds on, and not raise an error


class _Pipeline:
    """Compiles a kernel the quick way, and if that fails, Numba's way. So errors in a kernel are told by Numba."""

    def __init__(self, *arguments: Any) -> None:
        self._arguments = arguments

    def compile_extra(self, function: Any) -> Any:
        try:
            if numba.version_info.short <= NEWEST_TESTED_NUMBA:
                from lfopt.lean_compiler import KernelCompiler  # only a first run needs it

                return KernelCompiler(*self._arguments).compile_extra(function)
        except Exception:
            log.debug("%s needs Numba's own compiler.", function.__qualname__, exc_info=True)
        return compiler.Compiler(*self._arguments).compile_extra(function)


def _compiled(function: Function, **options: Any) -> Function:
    options["no_cfunc_wrapper"] = True  # nothing calls a kernel from C, and that entry would be compiled too
    options["pipeline_class"] = _Pipeline
    compiled: Any = numba.njit(nogil=True, error_model="numpy", **options)(function)
    if compiled is not function:  # as it is under NUMBA_DISABLE_JIT
        with suppress(RuntimeError):  # neither the install nor the user's cache folder is writable
            compiled._cache = KernelCache(compiled)
            compiled.compile = compiled._cache.compile
    return cast(Function, compiled)


def _step(function: Any, **options: Any) -> Any:
    function.step_options = options | {"error_model": "numpy", "_nrt": False}  # the cache's key reads them there
    return register_jitable(**function.step_options)(function)


def kernel(function: Function) -> Function:
    """Compiles a function whose loops should vectorise."""
    return _compiled(function, fastmath=_FAST_MATH)


def exact_kernel(function: Function) -> Function:
    """Compiles a function that relies on IEEE arithmetic in the order written."""
    return _compiled(function, fastmath=False)


def inlined(function: Function) -> Function:
    """Compiles a step that only kernels call. It has no Python entry, and takes its caller's arithmetic.

    It may not make an array. In return it counts no references, which would be an atomic operation for each array.
    """
    return cast(Function, _step(function, forceinline=True))


def subroutine(function: Function) -> Function:
    """As `inlined`, for a long step: it is compiled once, and called."""
    return cast(Function, _step(function))


def read_only(array: np.ndarray, dtype: type) -> np.ndarray:
    """One array type for a kernel, which would else be compiled once for each kind of caller."""
    view: np.ndarray = np.ascontiguousarray(array, dtype).view()
    view.flags.writeable = False
    return view


class _Announcer(event.Listener):
    announced = False

    def on_start(self, compilation: event.Event) -> None:
        if not self.announced and compilation.data["dispatcher"].py_func.__module__.startswith("lfopt."):
            self.announced = True
            log.info("Compiling kernels. Each is compiled once; later runs load it from the cache.")

    def on_end(self, compilation: event.Event) -> None:
        pass


class _Timer(event.Listener):
    def on_start(self, locking: event.Event) -> None:
        compiler_clock.start()

    def on_end(self, locking: event.Event) -> None:
        compiler_clock.stop()


event.register("numba:compile", _Announcer())
event.register("numba:compiler_lock", _Timer())  # also held while a kernel is loaded from the cache
