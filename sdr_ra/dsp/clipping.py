"""Counting clipped samples, wherever the converter's rail lies.

Twelve bits may end at ±2047 or at ±32752, and floats at any scale. What shows a rail is a flat top: many values equal
the largest, and few lie just below it. Only the loudest FFT windows are looked at, unless they show one.
"""

import numpy as np

from sdr_ra.dsp.arrays import CLIP_LEVEL, Ints, Real, Samples
from sdr_ra.dsp.jit import inline
from sdr_ra.dsp.lean import lean

_LOWEST_RAIL = 100  # Of int16 samples: 8 bits end at 127.
_NEAR = 0.99  # A rail's two sides differ by one step, which is under 1 %.
_MAX_LOOKS = 4
_FLAT_TOP, _FLAT_RATIO = 6, 4  # A smooth peak, rounded, has at most 2.4 times as many values on top as one step down.


@lean
def count_clipped(samples: Samples, peaks: Real, fft_size: int, cp_len: int, clipped: Ints) -> None:
    """Add each antenna's clipped samples to `clipped`. peaks is the largest |I| or |Q| by (symbol, antenna)."""
    top, integers, symbols = np.float32(0), samples.itemsize == 2, len(peaks)
    for symbol in range(symbols):
        for antenna in range(len(clipped)):
            top = max(top, peaks[symbol, antenna])
    rail = float(CLIP_LEVEL) if integers and top >= CLIP_LEVEL else np.inf
    looks = _MAX_LOOKS if rail > top >= (_LOWEST_RAIL if integers else 1e-38) else 0
    for symbol in range(symbols):
        for antenna in range(len(clipped)):
            if looks and peaks[symbol, antenna] >= _NEAR * top:
                rail = _flat_top(
                    samples, antenna, symbol * (fft_size + cp_len) + cp_len, fft_size, float(peaks[symbol, antenna])
                )
                looks = looks - 1 if rail == np.inf else 0
    for symbol in range(symbols if rail <= top else 0):
        for antenna in range(len(clipped)):
            start = symbol * (fft_size + cp_len) + cp_len
            for n in range(start, start + fft_size if peaks[symbol, antenna] >= rail else start):
                clipped[antenna] += max(_sizes(samples, antenna, n)) >= rail


@lean
def _flat_top(samples: Samples, antenna: int, start: int, count: int, peak: float) -> float:
    """The rail, if this window is flat at its peak, or else infinity."""
    on_top = _count_equal(samples, antenna, start, count, peak)
    if on_top < _FLAT_TOP:
        return np.inf
    second = _next_below(samples, antenna, start, count, peak)
    on_second = _count_equal(samples, antenna, start, count, second)
    if second > 0 and on_top >= _FLAT_RATIO * on_second:
        return float(peak) * (1 - 1 / 2000)  # The other side of 12 bits or more.
    # The positive rail may be the level below the negative one.
    third = _next_below(samples, antenna, start, count, second)
    both_flat = min(on_top, on_second) >= _FLAT_RATIO * _count_equal(samples, antenna, start, count, third)
    return float(second) if third > 0 and second >= _NEAR * peak and both_flat else np.inf


@lean
def _count_equal(samples: Samples, antenna: int, start: int, count: int, level: float) -> int:
    equal, wanted = np.int32(0), np.float32(level)
    for n in range(start, start + count):
        i, q = _sizes(samples, antenna, n)
        equal += np.int32((i == wanted) + (q == wanted))
    return int(equal)


@lean
def _next_below(samples: Samples, antenna: int, start: int, count: int, level: float) -> float:
    below = np.float32(0)
    for n in range(start, start + count):
        for size in _sizes(samples, antenna, n):
            below = size if below < size < level else below
    return float(below)


@inline
def _sizes(samples: Samples, antenna: int, n: int) -> tuple[np.float32, np.float32]:
    """|I| and |Q|."""
    return abs(np.float32(samples[antenna, np.uint64(n), 0])), abs(np.float32(samples[antenna, np.uint64(n), 1]))
