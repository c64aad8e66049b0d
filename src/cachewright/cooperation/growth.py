"""Growing arrays that may fill most of the memory.

Pages that are never written take no memory, so spare room is free, and an old array's pages go back to the system as it
is copied. So an array can double without ever being there twice.
"""

import ctypes
import mmap
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

_ROWS_AT_ONCE = 1 << 16
_libc = ctypes.CDLL(None)
_madvise = _libc.madvise
_madvise.argtypes = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int


def chunks(length: int) -> Iterator[slice]:
    """Cut a long array into parts, so that working on one takes little memory."""
    for start in range(0, length, _ROWS_AT_ONCE):
        yield slice(start, min(start + _ROWS_AT_ONCE, length))


def enlarged(array: NDArray[Any], *lengths: int) -> NDArray[Any]:
    """Return an array with these lengths along its first axes, and zeros in the new places. The old one is spent."""
    larger = np.zeros((*lengths, *array.shape[len(lengths) :]), dtype=array.dtype)
    move(array, larger)
    return larger


def move(source: NDArray[Any], zeros: NDArray[Any]) -> None:
    """Copy a contiguous array to the start of an array of zeros. The source is spent, unless it is read-only."""
    target = zeros[tuple(map(slice, source.shape))]
    if target.dtype == source.dtype:  # NumPy would copy records field by field.
        source = source.view(f"V{source.itemsize}")
        target = target.view(source.dtype)
    for part in chunks(len(source)):
        if source[part].view(np.bool_).any():
            target[part] = source[part]
        release(source[part])


def release_freed() -> None:
    """Have glibc give back the memory of arrays that are gone. It keeps tens of megabytes for small ones to come."""
    if hasattr(_libc, "malloc_trim"):
        _libc.malloc_trim(0)


def release(array: NDArray[Any]) -> None:
    """Give a contiguous array's memory back to the system, and lose what it holds. A read-only one is left alone."""
    start = array.ctypes.data
    first_page = start + -start % mmap.PAGESIZE
    length = (start + array.nbytes - first_page) // mmap.PAGESIZE * mmap.PAGESIZE
    if length > 0 and array.flags.writeable and array.flags.c_contiguous:
        _madvise(first_page, length, mmap.MADV_DONTNEED)
