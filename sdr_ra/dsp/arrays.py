"""Names for the arrays that cross module borders, and an allocator for the ones that kernels sweep."""

import contextlib
import math
import mmap
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array = NDArray[Any]
Complex = NDArray[np.complexfloating[Any, Any]]
Real = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]
Bits = NDArray[np.uint8]

Samples = NDArray[Any]
"""(antenna, sample, 2): I and Q, as int16 or float32."""
RaBlock = NDArray[np.complex64]
"""(antenna, symbol, subcarrier)."""

FULL_SCALE = 32767
CLIP_LEVEL = 32512
"""An int16 this large counts as clipped. It is the rail of an 8-bit converter, the lowest of any word length."""

_CACHE_LINE, _HUGE_PAGE = 64, 2 << 20


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(shape)


def resident_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Zeros for a buffer that is swept under a deadline: in memory already, and in huge pages if the system has them.

    Small pages lie scattered, so they collide in the cache, and a virtual machine is slow to look each one up.
    """
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = mmap.mmap(-1, (size // _HUGE_PAGE + 2) * _HUGE_PAGE, mmap.MAP_PRIVATE)
    with contextlib.suppress(AttributeError, OSError):
        memory.madvise(mmap.MADV_HUGEPAGE)
    raw = np.frombuffer(memory, np.uint8)
    start = -raw.ctypes.data % _HUGE_PAGE
    raw[start : start + size] = 0
    return raw[start : start + size].view(dtype).reshape(shape)


def as_complex(samples: Samples) -> Complex:
    """(..., 2) I and Q pairs as (...) complex64."""
    return np.ascontiguousarray(samples, np.float32).view(np.complex64)[..., 0]


def as_pairs(signal: Complex) -> Samples:
    """(...) complex64 as (..., 2) float32, without a copy."""
    return signal[..., None].view(np.float32)


def from_db(level_db: float) -> float:
    """A power ratio from decibels, or milliwatts from dBm."""
    return float(10 ** (level_db / 10))
