"""Each function on lanes against NumPy. The kernels here are not cached, as Numba would miss a change in simd.py."""

import numpy as np
import pytest
from numba import njit
from numba.core.errors import TypingError

from lfopt import simd
from lfopt.simd import LANES

RNG = np.random.default_rng(0)
A, B = RNG.normal(0, 50, (2, LANES)).astype(np.float32)
WORDS = RNG.integers(0, 2**32, 200, dtype=np.uint32)
OFFSETS = np.r_[0, 0, 150, RNG.integers(0, 150, LANES - 3)]


@njit
def rows(lanes):
    out = np.empty((len(lanes), LANES), np.float32)
    for row in range(len(lanes)):
        simd.store(out, row * LANES, lanes[row])
    return out


def test_arithmetic_on_floats_and_scalars():
    @njit
    def run(a, b):
        x, y = simd.load(a, 0), simd.load(b, 0)
        return rows((x + y, x - y, x * y, x / y, 2 - x, x / 3, 0.7 * x, simd.sqrt(x * x), simd.broadcast(7)))

    expected = [A + B, A - B, A * B, A / B, 2 - A, A / 3, 0.7 * A, np.abs(A), np.full(LANES, 7)]
    np.testing.assert_allclose(run(A, B), expected, rtol=1e-6)


def test_arithmetic_on_integers_rounds_towards_zero():
    @njit
    def run(a, b):
        i, j, f = simd.truncated(simd.load(a, 0)), simd.truncated(simd.load(b, 0)), simd.as_floats
        return rows((f(i), f(i + j), f(5 - j), f(i * j), f(i / 7), f(simd.minimum(i, j)), f(simd.maximum(-3, i))))

    i, j = np.trunc(A), np.trunc(B)
    np.testing.assert_array_equal(run(A, B), [i, i + j, 5 - j, i * j, np.trunc(i / 7), np.fmin(i, j), np.fmax(-3, i)])


def test_minimum_and_maximum_pass_over_a_first_nan():
    @njit
    def run(a, b):
        x, y = simd.load(a, 0), simd.load(b, 0)
        return rows((simd.minimum(x, y), simd.maximum(x, y), simd.minimum(x, 1), simd.maximum(x, 0.5)))

    a = np.where(np.arange(LANES) % 5, A, np.nan)
    np.testing.assert_array_equal(run(a, B), [np.fmin(a, B), np.fmax(a, B), np.fmin(a, 1), np.fmax(a, 0.5)])


def test_absolute_values_and_masks():
    @njit
    def run(a, b):
        x, y = simd.load(a, 0), simd.load(b, 0)
        on_integers = simd.as_floats(simd.greater(simd.truncated(x), 3))
        return rows((simd.absolute(x), simd.greater(x, y), simd.greater(x, x), simd.greater(0, x), on_integers))

    np.testing.assert_array_equal(run(A, B), [np.abs(A), A > B, np.zeros(LANES), A < 0, np.trunc(A) > 3])


def test_reduce_sum():
    assert njit(lambda a: simd.reduce_sum(simd.load(a, 0)))(A) == pytest.approx(A.sum(dtype=float), abs=1e-3)


def test_load_and_store_start_anywhere_and_touch_nothing_else():
    source, out = np.arange(60, dtype=np.float32).reshape(3, 20), np.full(40, -1, np.float32)
    njit(lambda source, out: simd.store(out, 3, simd.load(source, 7)))(source, out)
    np.testing.assert_array_equal(out, np.r_[[-1] * 3, 7:39, [-1] * 5])


@pytest.mark.parametrize("dtype", [np.int32, np.uint8])
def test_integer_arrays_load_and_store_as_integer_lanes(dtype):
    source, out = np.arange(200, 250, dtype=dtype), np.full(40, 9, dtype)
    njit(lambda source, out: simd.store(out, 3, simd.load(source, 7) / 2))(source, out)
    np.testing.assert_array_equal(out, np.r_[[9] * 3, np.arange(207, 239) // 2, [9] * 5])


def test_bytes_of_gathered_words():
    @njit
    def run(words, offsets):
        found = simd.gather(words, 9, simd.truncated(simd.load(offsets, 0)))
        return rows((simd.byte(found, 0), simd.byte(found, 1), simd.byte(found, 2), simd.byte(found, 3)))

    expected = [WORDS[9 + OFFSETS] >> shift & 255 for shift in (0, 8, 16, 24)]
    np.testing.assert_array_equal(run(WORDS, OFFSETS.astype(np.float32)), expected)


def test_gathers_by_address_keep_the_bits_of_floats():
    @njit
    def run(address, offsets):
        where, f = simd.truncated(simd.load(offsets, 0)), simd.bits_as_floats
        first, second = simd.gather_pairs_at(address, where)
        return rows((f(simd.gather_at(address, where)), f(first), f(second)))

    values = np.random.default_rng(1).normal(size=152).astype(np.float32)
    found = run(values.ctypes.data, OFFSETS.astype(np.float32))
    np.testing.assert_array_equal(found, values[[OFFSETS, OFFSETS, OFFSETS + 1]])


@pytest.mark.parametrize("array", [np.zeros(LANES), np.zeros(2 * LANES, np.float32)[::2]], ids=["float64", "strided"])
@pytest.mark.parametrize(
    "use",
    [
        lambda array: simd.reduce_sum(simd.load(array, 0)),
        lambda array: simd.store(array, 0, simd.broadcast(1)),
        lambda array: simd.reduce_sum(simd.as_floats(simd.gather(array, 0, simd.truncated(simd.broadcast(1))))),
    ],
    ids=["load", "store", "gather"],
)
def test_an_array_that_would_be_misread_is_refused(use, array):
    with pytest.raises(TypingError, match="contiguous array of float32"):
        njit(use)(array)


def test_a_float_is_not_truncated_to_suit_integer_lanes():
    with pytest.raises(TypingError, match="do not mix"):
        njit(lambda: simd.reduce_sum(simd.as_floats(simd.truncated(simd.broadcast(4)) * 0.5)))()
