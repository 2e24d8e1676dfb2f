"""Numba's compiler, without the work that kernels do not need.

Numba makes machine code and a C entry for every function that a kernel calls, down to `min`, and then optimises and
translates it all again as part of the kernel. Here those functions stop at LLVM's intermediate code. Arithmetic and
array elements, which are most of a kernel, also take shorter ways through typing and lowering.

This builds on classes that Numba does not promise to keep. If anything here fails, `jit.py` uses Numba's own compiler.
"""

import gc
import operator
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

import numba
from llvmlite.ir import InsertValue, IRBuilder
from numba import types
from numba._dynfunc import make_function
from numba.core import analysis, cgutils, codegen, compiler, ir, lowering, typed_passes
from numba.core.compiler_machinery import register_pass
from numba.core.runtime import rtsys
from numba.core.target_extension import CPU, jit_registry
from numba.cpython.slicing import fix_index
from numba.np.arrayobj import load_item, store_item

# These serve closures, `with` and `literally`. Kernels have none, but Numba's own functions do.
_NEEDLESS_PASSES = {
    "WithLifting",
    "InlineClosureLikes",
    "MakeFunctionToJitFunction",
    "InlineInlinables",
    "FindLiterallyCalls",
    "LiteralUnroll",
}

_operator_signatures: dict[Any, Any] = {}
_compiled_steps: dict[Any, Any] = {}


# LLVM


class _Library(codegen.JITCodeLibrary):
    def add_linking_library(self, library: Any) -> None:
        if library is not rtsys.library:  # every process has Numba's runtime, so no kernel needs a copy
            super().add_linking_library(library)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout


class _StepLibrary(_Library):
    """The intermediate code of a function that only compiled code calls."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _KernelLibrary(_Library):
    """Optimises a kernel and its steps together. Its entry from Python is long and has no loop, so that is left out."""

    def add_ir_module(self, module: Any) -> None:
        if module.name != "wrapper":
            super().add_ir_module(module)
            return
        self._entry = module
        for function in module.functions:
            if not function.is_declaration:
                function.attributes.add("noinline")
                function.attributes.add("optnone")

    def _optimize_final_module(self) -> None:
        codegen.JITCodeLibrary._optimize_functions(self, self._final_module)
        super()._optimize_final_module()
        super().add_ir_module(vars(self).pop("_entry"))


# Typing and lowering


class _Typing:
    """A typing context that remembers its answers. Inference asks each question again until no type changes."""

    def __init__(self, context: Any) -> None:
        self._context = context
        self._signatures: dict[Any, Any] = {}
        self.resolve_getattr, self.resolve_setitem = cache(context.resolve_getattr), cache(context.resolve_setitem)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, arguments: Any, keywords: Any) -> Any:
        # Typing a call also chooses the callee's arithmetic, which is the caller's. So only operators are shared.
        is_operator = getattr(getattr(function, "typing_key", function), "__module__", None) == "_operator"
        answers = _operator_signatures if is_operator else self._signatures
        question = function, *arguments, *dict(keywords).items()
        if question not in answers:
            answers[question] = self._context.resolve_function_type(function, arguments, keywords)
        return answers[question]


class _Builder(IRBuilder):
    def extract_value(self, whole: Any, path: Any, name: str = "") -> Any:
        """Takes a part that was just put into a tuple or an array's descriptor as it is, with no instruction."""
        for index in path if isinstance(path, list | tuple) else [path]:
            while isinstance(whole, InsertValue) and whole.indices[0] != index:
                whole = whole.aggregate
            is_known = isinstance(whole, InsertValue) and len(whole.indices) == 1
            whole = whole.value if is_known else super().extract_value(whole, index, name)
        return whole


class _Lower(lowering.Lower):
    """Leaves out instructions that LLVM would remove, since each costs time until then."""

    def setup_function(self, description: Any) -> None:
        super().setup_function(description)
        self.builder = _Builder(self.entry_block)
        self._singly_assigned_vars |= {name for name in _fixed(self.blocks) if not self._is_counted(name)}

    def _is_counted(self, name: str) -> bool:
        return self.context.enable_nrt and _is_counted(self.context, self.typeof(name))

    def lower_normal_function(self, description: Any) -> None:
        counted, self.context.enable_nrt = self.context.enable_nrt, self.metadata["counts_references"]
        super().lower_normal_function(description)
        self.context.enable_nrt = counted

    def delvar(self, name: str) -> None:
        if self._is_counted(name):
            super().delvar(name)

    def lower_binop(self, result: Any, expression: Any, operation: Any) -> Any:
        signature = self.fndesc.calltypes[expression]
        if all(isinstance(each, types.Number) for each in signature.args):
            kind, shortcut, operands = signature.return_type, operation, (expression.lhs, expression.rhs)
            if operation is operator.pow and expression.static_rhs == 2:  # Numba would compile a loop for this
                shortcut, signature, operands = operator.mul, kind(kind, kind), (expression.lhs, expression.lhs)
            with suppress(NotImplementedError):
                emit = self.context.get_function(shortcut, signature)
                value = emit(self.builder, list(map(self._cast_var, operands, signature.args)))
                return self.context.cast(self.builder, value, kind, result)
        return super().lower_binop(result, expression, operation)

    def lower_getitem(self, result: Any, expression: Any, array: Any, index: Any, signature: Any) -> Any:
        if (address := self._element(array, index, signature)) is None:
            return super().lower_getitem(result, expression, array, index, signature)
        value = load_item(self.context, self.builder, signature.args[0], address)
        return self.context.cast(self.builder, value, signature.return_type, result)

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> Any:
        if (address := self._element(array, index, signature)) is None:
            return super().lower_setitem(array, index, value, signature)
        kind, _, given = signature.args
        stored = self.context.cast(self.builder, self._cast_var(value, given), given, kind.dtype)
        return store_item(self.context, self.builder, kind, stored, address)

    def _element(self, array: Any, index: Any, signature: Any) -> Any:
        """The address of one number in a contiguous array, or None for any other indexing."""
        kind, index_kind = signature.args[:2]
        kinds = _parts(index_kind)
        if (
            self.context.enable_boundscheck
            or not (isinstance(kind, types.Array) and kind.layout == "C" and kind.ndim == len(kinds) > 0)
            or not isinstance(kind.dtype, types.Number | types.Boolean)
            or not all(isinstance(each, types.Integer) for each in kinds)
        ):
            return None
        builder, model = self.builder, self.context.data_model_manager[kind]
        fields, given = self._cast_var(array, kind), self._cast_var(index, index_kind)
        indices = cgutils.unpack_tuple(builder, given) if isinstance(index_kind, types.BaseTuple) else [given]
        shape = [builder.extract_value(fields, [model.get_field_position("shape"), axis]) for axis in range(kind.ndim)]
        offset = stride = None
        for each, value, size in zip(kinds[::-1], indices[::-1], shape[::-1], strict=True):
            value = self.context.cast(builder, value, each, types.intp if each.signed else types.uintp)
            value = fix_index(builder, value, size) if each.signed else value
            offset = value if stride is None else builder.add(builder.mul(value, stride), offset)
            stride = size if stride is None else builder.mul(size, stride)
        return builder.gep(builder.extract_value(fields, model.get_field_position("data")), [offset])


def _fixed(blocks: Any) -> set[str]:
    """The variables that need no place in memory, as they are assigned once, and before every use."""
    assigned = [(each.target.name, label) for label, block in blocks.items() for each in block.find_insts(ir.Assign)]
    counts, homes = Counter(name for name, _ in assigned), dict(assigned)
    fixed = {name for name, count in counts.items() if count == 1} - analysis.must_use_alloca(blocks)
    dominators = analysis.compute_cfg_from_blocks(blocks).dominators()
    for label, names in analysis.compute_use_defs(blocks).usemap.items():
        earlier = {each for each in dominators.get(label, ()) if each < label}  # blocks are lowered in that order
        fixed -= {name for name in names if homes.get(name) not in earlier}
    return fixed


def _parts(index_kind: Any) -> list[Any]:
    return list(getattr(index_kind, "types", [index_kind]))


def _is_counted(context: Any, kind: Any) -> bool:
    return bool(context.data_model_manager[kind].contains_nrt_meminfo())


def _counts_references(state: Any) -> bool:
    """Whether a function may make or return an array. If not, its caller keeps all its arrays alive."""
    context = state.targetctx
    if not context.enable_nrt:
        return False
    made = {state.return_type}
    for block in state.func_ir.blocks.values():
        for statement in block.find_insts(ir.Assign):
            if isinstance(statement.value, ir.Expr) and not _only_borrows(statement.value, state.typemap):
                made.add(state.typemap[statement.target.name])
    return any(_is_counted(context, kind) for kind in made)


def _only_borrows(expression: Any, kinds: Any) -> bool:
    if expression.op in ("getitem", "static_getitem"):
        index = expression.index if expression.op == "getitem" else expression.index_var
        parts = [] if index is None else _parts(kinds[index.name])
        is_basic = all(isinstance(part, types.Integer | types.SliceType) for part in parts)
        return is_basic and isinstance(kinds[expression.value.name], types.Array | types.BaseTuple)
    if expression.op in ("getattr", "exhaust_iter"):
        return isinstance(kinds[expression.value.name], types.BaseTuple)
    return expression.op in ("build_tuple", "cast", "getiter", "iternext", "pair_first")


# The pipeline


@register_pass(mutates_CFG=True, analysis_only=False)
class _ArrayExpressions(typed_passes.NopythonRewrites):
    """Looks for array expressions to fuse only where there can be some."""

    _name = "lfopt_array_expressions"

    def run_pass(self, state: Any) -> bool:
        state.metadata["counts_references"] = _counts_references(state)
        return bool(state.metadata["counts_references"] and super().run_pass(state))


@register_pass(mutates_CFG=False, analysis_only=True)
class _Lifetimes(typed_passes.IRLegalization):
    """Marks where variables die only if that releases something."""

    _name = "lfopt_lifetimes"

    def run_pass(self, state: Any) -> bool:
        return bool(state.metadata["counts_references"] and super().run_pass(state))


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name = "lfopt_lowering"
    lowering_class = _Lower


_OUR_PASSES = {each.__base__: each for each in (_ArrayExpressions, _Lifetimes, _Lowering)}


class _Compiler(compiler.CompilerBase):
    library_class: type[_Library]

    def define_pipelines(self) -> list[Any]:
        state = self.state
        state.library = self.library_class(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(state)
        if state.func_id.modname.partition(".")[0] != "numba":
            state.typingctx = _Typing(state.typingctx)
            needed = [(each, text) for each, text in pipeline.passes if each.__name__ not in _NEEDLESS_PASSES]
            pipeline.passes = [(_OUR_PASSES.get(each, each), text) for each, text in needed]
            pipeline.finalize()
        return [pipeline]


class _StepCompiler(_Compiler):
    library_class = _StepLibrary

    def compile_extra(self, function: Any) -> Any:
        # Numba would compile a step again for callers whose options differ in ways that do not concern it.
        state, flags = self.state, self.state.flags
        key = function, tuple(state.args), state.return_type, flags.get_mangle_string()
        if key not in _compiled_steps:
            state.targetctx.get_executable = _stand_in  # this context is a copy
            _compiled_steps[key] = super().compile_extra(function)._replace(type_annotation=None, call_helper=None)
        return _compiled_steps[key]._replace(metadata={})  # Numba writes its timings there


def _stand_in(library: Any, description: Any, environment: Any) -> Any:
    """Numba identifies a compiled function by its Python entry, which a step does not have."""
    return make_function(description.lookup_module(), description.qualname, "", 0, environment, (library,))


class KernelCompiler(_Compiler):
    library_class = _KernelLibrary

    def compile_extra(self, function: Any) -> Any:
        with _steps_compiled_leanly():
            result = super().compile_extra(function)
        for environment in result._find_referenced_environments():  # the Python objects that steps use, as in `print`
            result.codegen.set_env(environment.env_name, environment)
        return result


def _jit_step(**options: Any) -> Any:
    if options.get("no_cpython_wrapper"):
        options.update(no_cfunc_wrapper=True, pipeline_class=_StepCompiler)
    return numba.jit(**options)


@contextmanager
def _steps_compiled_leanly() -> Iterator[None]:
    """The caller holds Numba's compiler lock, so nobody else's functions are compiled meanwhile."""
    usual, collecting = jit_registry[CPU], gc.isenabled()
    dict.__setitem__(jit_registry, CPU, _jit_step)
    gc.disable()  # most of what the compiler makes stays in use until it ends
    try:
        yield
    finally:
        dict.__setitem__(jit_registry, CPU, usual)
        if collecting:
            gc.enable()
