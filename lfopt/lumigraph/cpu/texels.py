"""Reads the texels round 32 positions that are known already.

`sampling.sample` is one long chain from a point to its colour, and the processor idles while it waits for each link.
It is about twice as fast to `locate` many vectors first, and to `read` them in a second loop.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from lfopt import simd
from lfopt.jit import inlined
from lfopt.lumigraph.cpu.sampling import Rgba, Warp, bilinear
from lfopt.lumigraph.weights import WIDTH
from lfopt.simd import LANES, Lanes

_WORD = ir.IntType(32)
_WORDS = ir.VectorType(_WORD, LANES)
_intrinsic: Any = intrinsic  # Numba's own annotation would have callers pass the typing context


@_intrinsic
def _are_consecutive(typing_context: Any, offsets: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        spread = builder.shuffle_vector(arguments[0], arguments[0], _WORDS(None))
        same = builder.icmp_signed("==", builder.sub(arguments[0], _WORDS(list(range(LANES)))), spread)
        return builder.icmp_signed("==", builder.bitcast(same, ir.IntType(LANES)), ir.IntType(LANES)(-1))

    return types.boolean(offsets), emit


@_intrinsic
def _load_at(typing_context: Any, address: Any, like: Any) -> Any:
    """32 words from a raw address, as lanes `like` these."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(builder.inttoptr(arguments[0], _WORDS.as_pointer()), align=4)

    return like(types.int64, like), emit


@_intrinsic
def _word_at(typing_context: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        # An atomic load is a plain one that LLVM does not merge into the processor's slow gathers.
        return builder.load_atomic(builder.inttoptr(arguments[0], _WORD.as_pointer()), "unordered", 4)

    return types.int32(types.int64), emit


@inlined
def prefetch(warp: Warp, source: int, offsets: np.ndarray, at: int) -> None:
    """Starts to fetch what `read` will need, if the 32 positions lie along a row."""
    address, stride = warp.texels[source], 4 * np.int64(warp.table[source, WIDTH] + 1)
    for lane in (LANES // 2 - 1, LANES - 1):
        simd.prefetch_at(address + 4 * offsets[np.uint64(at + lane)])
        simd.prefetch_at(address + stride + 4 * offsets[np.uint64(at + lane)])


@inlined
def fetch_occluder(warp: Warp, source: int, offsets: np.ndarray, at: int) -> None:
    """Replaces the 32 `offsets` that begin `at` that index by the bits of a source's occluder there."""
    address = warp.occluders[source]
    for lane in range(LANES):
        place = np.uint64(at + lane)
        offsets[place] = _word_at(address + 4 * np.int64(offsets[place]))


@inlined
def read(warp: Warp, source: int, offsets: np.ndarray, at: int, across: Lanes, down: Lanes) -> Rgba:
    """A source's bilinear colours, from the 32 `offsets` that begin `at` that index."""
    address, stride, lanes = warp.texels[source], 4 * np.int64(warp.table[source, WIDTH] + 1), simd.load(offsets, at)
    first = address + 4 * offsets[np.uint64(at)]
    if _are_consecutive(lanes):  # as they mostly are between the parallel cameras of a grid
        upper = _load_at(first, lanes), _load_at(first + 4, lanes)
        lower = _load_at(first + stride, lanes), _load_at(first + stride + 4, lanes)
    else:
        upper, lower = simd.gather_pairs_at(address, lanes), simd.gather_pairs_at(address + stride, lanes)
    return bilinear((upper[0], upper[1], lower[0], lower[1]), across, down)
