"""Kernels compiled the quick way do what Python does, and Numba's own compiler takes over where that way fails."""

import sys
from typing import NamedTuple

import numba
import numpy as np
import pytest
from numba.core import compiler
from numba.core.target_extension import CPU, jit_registry

from lfopt.jit import NEWEST_TESTED_NUMBA, exact_kernel, inlined, kernel, subroutine

if numba.version_info.short > NEWEST_TESTED_NUMBA:
    pytest.skip("this Numba is newer than NEWEST_TESTED_NUMBA in jit.py", allow_module_level=True)

from lfopt import lean_compiler


class Arrays(NamedTuple):
    values: np.ndarray
    flags: np.ndarray


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))


def is_lean(compiled):
    return all(isinstance(each.library, lean_compiler._KernelLibrary) for each in compiled.overloads.values())


@inlined
def _clamped(value, low=-2):
    return min(max(value, low), 2.5)


def _shuffle(arrays, strided, picks):
    values, flags = arrays
    for row in range(len(values)):
        for pick in picks:
            values[row, pick, np.uint8(1)] += _clamped(strided[-1, pick]) * row**2 - pick // 2 + row % 3
            flags[-1 - row] = values[row][pick, -1]
        values[row, 0, 0] = 7 << row
    return values[-1, -2, 1] / 3


def test_indexing_and_arithmetic_agree_with_python():
    def inputs():
        random = np.random.default_rng(0)
        values = random.integers(-1, 2, (3, 4, 5)).astype(float)
        return Arrays(values, np.zeros(3, bool)), 3 * random.normal(size=(4, 8))[:, ::2], np.int32([2, -1, 0, -3])

    ours, pythons, compiled = inputs(), inputs(), exact_kernel(_shuffle)
    assert compiled(*ours) == _shuffle(*pythons)
    assert all(map(np.array_equal, ours[0], pythons[0]))
    assert is_lean(compiled)
    assert jit_registry[CPU] is numba.jit


def _carries(values):
    """It has variables that are set on one path only, and read on later turns of the loop."""
    total = 0.0
    for place in range(len(values)):
        if place % 2 == 0:
            even = values[place], (place, -place)
        else:
            total += even[0] * even[1][1] ** 2 + values[place] ** 3
    return total + even[0]


def test_variables_keep_their_values_from_one_turn_of_a_loop_to_the_next():
    values, compiled = np.array([2.0, -3.0, 5.0, 7.0]), exact_kernel(_carries)
    assert compiled(values) == _carries(values) and is_lean(compiled)


def _borrows(values, picks):
    for pick in picks:
        last = values[1:][pick]
    return last


def _makes(values, picks):
    total = 0.0
    for _ in range(3):
        total += np.zeros(4)[0] + values[picks][0] + (2 * values + 1)[1]
    return total


def _returns(values, picks):
    return values[1:]


@pytest.mark.parametrize("function", [_borrows, _makes, _returns])
def test_arrays_are_neither_leaked_nor_freed_early(function):
    runtime, (values, picks) = numba.core.runtime._nrt_python, (np.arange(5.0), np.array([2, 0]))
    compiled = exact_kernel(function)
    compiled(values, picks)
    runtime.memsys_enable_stats()
    try:
        holders, before = sys.getrefcount(values), numba.core.runtime.rtsys.get_allocation_stats()
        result = compiled(values, picks)
        assert np.array_equal(result, function(values, picks))
        assert (sys.getrefcount(values) > holders) == (function is _returns)
        del result
        after = numba.core.runtime.rtsys.get_allocation_stats()
    finally:
        runtime.memsys_disable_stats()
    assert after.mi_alloc - before.mi_alloc == after.mi_free - before.mi_free > 0
    assert sys.getrefcount(values) == holders and is_lean(compiled)


@subroutine
def _rounded_off(small, large):
    return (small + large) - large


def test_a_step_takes_the_arithmetic_of_each_caller():
    kinds = exact_kernel, kernel, exact_kernel
    callers = (lambda a, b: _rounded_off(a, b), lambda a, b: _rounded_off(a, b), lambda b, a: _rounded_off(b, a))
    assert [kind(caller)(1.0, 1e20) for kind, caller in zip(kinds, callers, strict=True)] == [0, 1, 0]


def test_other_compiled_code_can_call_a_step_that_a_kernel_has_used():
    assert exact_kernel(lambda x: _clamped(x))(9.0) == numba.njit(error_model="numpy")(lambda x: _clamped(x))(9.0)


def test_a_step_can_print(capsys):
    show = inlined(lambda value: print("value", value))
    exact_kernel(lambda value: show(value))(3)
    assert capsys.readouterr().out == "value 3\n"


def test_bounds_are_checked_on_request(monkeypatch):
    monkeypatch.setenv("NUMBA_BOUNDSCHECK", "1")
    try:
        with pytest.raises(IndexError):
            exact_kernel(lambda values: values[3])(np.zeros(3))
    finally:
        monkeypatch.undo()
        numba.config.reload_config()


@pytest.mark.parametrize("fault", ["import", "lowering"])
def test_numba_compiles_a_kernel_if_its_classes_have_changed(monkeypatch, fault):
    if fault == "import":
        monkeypatch.setitem(sys.modules, "lfopt.lean_compiler", None)
    else:
        monkeypatch.delattr(lean_compiler, "load_item")
    compiled = exact_kernel(lambda values: _clamped(values[0]))
    assert compiled(np.array([9.0])) == 2.5
    assert not is_lean(compiled) and jit_registry[CPU] is numba.jit


def test_the_passes_that_are_dropped_or_replaced_are_among_numbas():
    state = compiler.StateDict(func_ir=None, flags=compiler.Flags())
    names = {each.__name__ for each, _ in compiler.DefaultPassBuilder.define_nopython_pipeline(state).passes}
    assert names >= lean_compiler._NEEDLESS_PASSES | {each.__name__ for each in lean_compiler._OUR_PASSES}


def test_a_newer_numba_compiles_kernels_itself(monkeypatch):
    monkeypatch.setattr("lfopt.jit.NEWEST_TESTED_NUMBA", (0, 1))
    compiled, values = kernel(_carries), np.arange(5.0)
    assert compiled(values) == _carries(values) and not is_lean(compiled)
