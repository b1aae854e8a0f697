"""Gaussian noise as a function of (key, sample time), so that it is the same however a stream is cut or shared.

A hash of the time gives two uniform numbers, and Box-Muller makes them Gaussian: √(-ln u) exp(j2πv). The
logarithm and the sine are short series, good to 1e-5, because the library's own do not vectorise.
"""

import numpy as np

from sdr_ra.dsp.arrays import Ints, Real, Samples
from sdr_ra.dsp.jit import inline, kernel

_F, _U = np.float32, np.uint64


@inline
def _mix(x: np.uint64) -> np.uint64:
    """The SplitMix64 finaliser."""
    x = (x ^ x >> _U(30)) * _U(0xBF58476D1CE4E5B9)
    x = (x ^ x >> _U(27)) * _U(0x94D049BB133111EB)
    return x ^ x >> _U(31)


@inline
def _minus_log(bits: np.int32) -> np.float32:
    """-ln u for u = (bits + 1/2) / 2³¹, from the float's exponent and a series in its mantissa."""
    pattern = _F(_F(bits) + _F(0.5)).view(np.int32)
    mantissa = np.int32(pattern & 0x7FFFFF | 0x3F800000).view(np.float32)
    t = (mantissa - _F(1)) / (mantissa + _F(1))
    t2 = t * t
    series = t * (_F(2) + t2 * (_F(2 / 3) + t2 * (_F(2 / 5) + t2 * (_F(2 / 7) + t2 * _F(2 / 9)))))
    return max(_F(np.int32(158 - (pattern >> 23))) * _F(np.log(2)) - series, _F(0))


@kernel
def add_noise(samples: Samples, keys: Ints, amplitudes: Real, time: int) -> None:
    """Add noise to float32 (channel, sample, 2) samples that start at `time`. Each channel has a key and an RMS."""
    for channel in range(len(samples)):
        row, amplitude = samples[channel].reshape(-1), _F(amplitudes[channel])
        origin = _mix(_U(keys[channel])) + _U(time) * _U(0x9E3779B97F4A7C15)
        for n in range(samples.shape[1]):
            random = _mix(origin + _U(n) * _U(0x9E3779B97F4A7C15))
            radius = amplitude * np.sqrt(_minus_log(np.int32(random >> _U(33))))
            x = _F(np.int32(random & _U(0xFFFFFFFF))) * _F(np.pi / 2**32)  # Half the angle, within ±π/2.
            x2 = x * x
            sin = x * (_F(1) + x2 * (_F(-1 / 6) + x2 * (_F(1 / 120) + x2 * (_F(-1 / 5040) + x2 * _F(1 / 362880)))))
            cos = _F(1) + x2 * (_F(-1 / 2) + x2 * (_F(1 / 24) + x2 * (_F(-1 / 720) + x2 * _F(1 / 41400))))
            row[2 * n] += radius * (_F(1) - _F(2) * sin * sin)
            row[2 * n + 1] += radius * _F(2) * sin * cos
