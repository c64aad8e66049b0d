"""Sets of caches as rows of bits, for compiled code."""

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros
from numpy.typing import NDArray

from cachewright.model.compiled import inlined, inner_kernel, kernel

Marks = NDArray[np.int64]  # [row, word]: one bit for each cache.


def no_marks(rows: int, caches: int) -> Marks:
    return np.zeros((rows, -(-caches // 64)), dtype=np.int64)


@kernel
def are_marked(marks: Marks, cache: int) -> NDArray[np.bool_]:
    marked = np.empty(len(marks), dtype=np.bool_)
    for row in range(len(marks)):
        marked[row] = is_marked(marks, row, cache)
    return marked


@inner_kernel
def flip_each(marks: Marks, chosen: NDArray[np.bool_], cache: int) -> None:
    for row in range(len(chosen)):
        if chosen[row]:
            flip(marks, row, cache)


@inner_kernel
def unmark_all(marks: Marks, cache: int) -> None:
    """Clear a cache's marks. Other rows aren't written, since pages that never are take no memory."""
    for row in range(len(marks)):
        if is_marked(marks, row, cache):
            flip(marks, row, cache)


@inlined
def is_marked(marks: Marks, row: int, cache: int) -> bool:
    return bool(marks[row, cache >> 6] >> (cache & 63) & 1)


@inlined
def flip(marks: Marks, row: int, cache: int) -> None:
    marks[row, cache >> 6] ^= 1 << (cache & 63)


@inlined
def lowest_marked(word: int, bits: int) -> int:
    """The first cache among the bits of one word. `bits & (bits - 1)` leaves the others."""
    cache: int = 64 * word + trailing_zeros(bits)  # type: ignore[call-arg]
    return cache
