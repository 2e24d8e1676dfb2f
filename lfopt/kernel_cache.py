"""The disk cache of compiled kernels, keyed on all the code and constants that a kernel reaches.

Numba's own cache watches only the kernel's file, so it goes on running steps that were inlined from other files after
those have changed. It also raises on a full disk or a damaged entry. Here either is a miss.

A process claims an entry before it compiles it, so that others wait for the result instead of compiling it too.
"""

import hashlib
import inspect
import pickle
import sys
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from functools import cache, cached_property
from importlib import resources
from pathlib import Path
from types import CodeType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, serialize, sigutils
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys

from lfopt.compile_ahead import compile_ahead_of

DIGEST_BYTES = hashlib.sha256().digest_size
PATIENCE_SECONDS = 20  # with another's claim; far more than any kernel takes, so that process has been suspended
CLAIM_POLL_SECONDS = 0.02


class KernelCache(caching.NullCache):
    """One file for each signature of a kernel: a digest of the sources and the machine code, and then that code.

    The folder is Numba's choice. Creating the cache raises `RuntimeError` if no folder is writable.
    """

    def __init__(self, kernel: Any) -> None:
        self._kernel, self._toolchain = kernel, _toolchain()
        self._folder = Path(caching.CompileResultCacheImpl(kernel.py_func).locator.get_cache_path())
        self._compile_unclaimed, self._claims = kernel.compile, ExitStack()

    def compile(self, signature: Any) -> Any:
        """Stands in for the kernel's own method, to give up a claim however the compiling ends."""
        with global_compiler_lock, self._claims:
            return self._compile_unclaimed(signature)

    def fill(self, signature: Any) -> None:
        """Compiles an entry for other processes, unless it exists or one of them has claimed it."""
        file = self._file(signature)
        with self._claims:
            if self._read(file) is None and self._claim(file, 0):
                self.compile(signature)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        file = self._file(sig)
        if (code := self._read(file)) is None:
            compile_ahead_of(self._kernel)
            self._claim(file, PATIENCE_SECONDS)
            if (code := self._read(file)) is None:
                return None
        rtsys.initialize(target_context)  # Numba's own cache loads the whole compiler here, which takes 0.1 s
        return numba.core.compiler.CompileResult._rebuild(target_context, *pickle.loads(code))

    def save_overload(self, sig: Any, cres: Any) -> None:
        if cres.library.has_dynamic_globals:  # these are addresses in this process
            return
        file, code = self._file(sig), serialize.dumps(cres._replace(type_annotation=None)._reduce())
        unfinished = file.with_name(f"{uuid.uuid4().hex}.part")
        with suppress(OSError):
            try:
                self._folder.mkdir(parents=True, exist_ok=True)
                unfinished.write_bytes(self._digest(code) + code)
                unfinished.replace(file)
            finally:
                unfinished.unlink(missing_ok=True)

    def _read(self, file: Path) -> bytes | None:
        with suppress(OSError):
            stored = file.read_bytes()
            digest, code = stored[:DIGEST_BYTES], stored[DIGEST_BYTES:]
            if digest == self._digest(code):
                return code
        return None

    def _claim(self, file: Path, seconds: float) -> bool:
        """Whether this process now holds the entry's lock. The system releases that of a process that dies."""
        from filelock import FileLock

        lock = FileLock(file.with_suffix(".claim"), is_singleton=True)  # so that it can be taken twice
        with suppress(OSError, NotImplementedError):  # the time is up, or the folder has no locks
            self._claims.enter_context(lock.acquire(seconds, CLAIM_POLL_SECONDS))
            self._claims.callback(_remove, Path(lock.lock_file))
            return True
        return False

    def _file(self, signature: Any) -> Path:
        arguments, codegen = sigutils.normalize_signature(signature)[0], self._kernel.targetctx.codegen()
        variant = repr((list(_spelled(arguments)), codegen.magic_tuple(), sys.implementation.cache_tag))
        module, digest = self._kernel.__module__.rpartition(".")[2], hashlib.sha256(variant.encode()).hexdigest()
        return self._folder / f"{module}.{self._kernel.__name__}.{digest[:16]}.kernel"

    @cached_property
    def sources(self) -> bytes:
        """The digest of everything that decides the machine code, besides the signature and the processor."""
        package = self._kernel.__module__.partition(".")[0]
        return hashlib.sha256(self._toolchain + repr(list(_reached(self._kernel, package, set()))).encode()).digest()

    def _digest(self, code: bytes) -> bytes:
        return hashlib.sha256(self.sources + code).digest()


def _remove(lock_file: Path) -> None:
    with suppress(OSError):  # Windows refuses while it is held, and there the lock removes it
        lock_file.unlink()


@cache
def _toolchain() -> bytes:
    """What every kernel depends on without naming it: the compilers and the vector operators."""
    versions = numba.__version__, llvmlite.__version__, np.__version__
    sources = (resources.files("lfopt").joinpath(name).read_bytes() for name in ("lean_compiler.py", "simd.py"))
    return b"".join([repr(versions).encode(), *sources])


def _spelled(kinds: Any) -> Iterator[object]:
    """Numba types as text, with the class and the order of the fields of every named tuple."""
    for kind in kinds:
        yield str(kind)
        if hasattr(kind, "instance_class"):
            yield from _reached(kind.instance_class, "", set())
        yield from _spelled(getattr(kind, "types", ()))


def _reached(value: Any, package: str, seen: set[int]) -> Iterator[object]:
    """Describes a value, and for a function of `package` all that it names.

    It reads what is loaded and not the files, which may have changed since. So comments do not count either.
    """
    if isinstance(value, numba.core.dispatcher.Dispatcher):
        options = sorted(value.targetoptions.items())
        yield [(name, sorted(each) if isinstance(each, set) else each) for name, each in options]
        value = value.py_func
    value = getattr(value, "_defn", value)  # the Python side of an intrinsic
    if inspect.isfunction(value) and value.__module__.partition(".")[0] == package:
        yield value.__module__, value.__qualname__
        if id(value) not in seen:
            seen.add(id(value))
            yield getattr(value, "step_options", None)
            yield from _reached_by(value.__code__, value, package, seen)
            captured = [cell.cell_contents for cell in value.__closure__ or ()]
            yield from _reached((*captured, *(value.__defaults__ or ())), package, seen)
    elif inspect.isclass(value) or inspect.isroutine(value) or inspect.ismodule(value):
        yield getattr(value, "__module__", None), value.__name__
        yield getattr(value, "_fields", None), getattr(value, "_field_defaults", None)
    elif isinstance(value, np.ndarray):
        yield value.dtype, value.shape, value.tobytes()
    elif isinstance(value, tuple):
        yield len(value), getattr(value, "_fields", None)
        for item in value:
            yield from _reached(item, package, seen)
    else:
        yield value


def _reached_by(code: CodeType, function: Any, package: str, seen: set[int]) -> Iterator[object]:
    yield code.co_code, code.co_names, code.co_argcount
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _reached_by(constant, function, package, seen)
        elif constant is None or constant is not function.__doc__:
            yield constant
    namespaces = [function.__globals__]
    for namespace in namespaces:  # it grows by the package's modules, whose attributes are among the names too
        for value in (namespace[name] for name in code.co_names if name in namespace):
            yield from _reached(value, package, seen)
            is_ours = inspect.ismodule(value) and value.__name__.partition(".")[0] == package
            if is_ours and not any(vars(value) is known for known in namespaces):
                namespaces.append(vars(value))
