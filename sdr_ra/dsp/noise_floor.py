"""Each antenna's noise power, from subcarriers that carry nothing."""

import numpy as np

from sdr_ra.dsp.arrays import Complex, Real
from sdr_ra.dsp.jit import kernel

_SPUR = 8.0  # Noise alone exceeds its mean by this factor on 0.03 % of subcarriers in one symbol, and fewer in two.


@kernel
def noise_floor(probes: Complex) -> Real:
    """The mean power of (antenna, symbol, subcarrier) probes, per antenna, leaving out subcarriers that hold a spur."""
    antennas, symbols, count = probes.shape
    floor, powers = np.zeros(antennas), np.empty(count)
    for antenna in range(antennas):
        powers.fill(0)
        for symbol in range(symbols):
            for k in range(count):
                value = probes[antenna, symbol, k]
                powers[k] += (np.float64(value.real) ** 2 + np.float64(value.imag) ** 2) / symbols
        mean, kept = powers.sum() / count, count
        while True:
            total, below = 0.0, 0
            for k in range(count):
                if powers[k] <= _SPUR * mean:
                    total, below = total + powers[k], below + 1
            if below in (0, kept):
                break
            mean, kept = total / below, below
        floor[antenna] = mean
    return floor
