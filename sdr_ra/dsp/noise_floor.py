"""Each antenna's noise power, from noise bins: subcarriers outside the block, which should carry nothing.

Some of them do. Other traffic reaches the whole array, so a bin is busy when the geometric mean of its power over the
antennas stands out from the quietest bins'. That mean does not depend on the antennas' gains. A spur belongs to one
receiver, so each antenna also leaves out the bins that are far above its own mean.
"""

import numpy as np

from sdr_ra.dsp.arrays import Complex, Real
from sdr_ra.dsp.eigen import power
from sdr_ra.dsp.jit import kernel
from sdr_ra.dsp.lean import lean

_SPUR = 8.0  # Noise alone exceeds its mean by this factor on 0.03 % of subcarriers in one symbol, and fewer in two.
_BUSY = 3.8  # Standard deviations above the quietest fifth, which is 3 above the mean of noise.
_VOTERS = 16  # The most antennas that judge the bins. A product of more powers could underflow.
_CAUTION = 1 / 12  # Half of the bins give a less sure floor, which is raised by 0.25 dB to keep false alarms down.


@kernel
def noise_floor(bins: Complex) -> Real:
    """The mean power of (antenna, symbol, subcarrier) noise bins, per antenna, without the busy ones and the spurs."""
    antennas, _, count = bins.shape
    floor = np.empty(antennas)
    _measure(bins, np.empty((antennas, count)), np.empty((2, count)), np.empty(antennas, np.complex128), floor)
    return floor


@lean
def _measure(bins: Complex, powers: Real, by_bin: Real, beam: Complex, floor: Real) -> None:
    """Into `floor`. The arrays between are scratch."""
    (antennas, symbols, count), products, quiet = bins.shape, by_bin[0], by_bin[1]
    for antenna in range(antennas):
        for k in range(count):
            powers[antenna, k] = 0
        for symbol in range(symbols):
            for k in range(count):
                powers[antenna, k] += power(np.complex128(bins[antenna, symbol, k]))
    stride = -(-antennas // _VOTERS)
    log_variance = _multiply(powers, stride, products) * 1.645 / symbols**1.35  # The trigamma function, at 1 and 2.
    used = _mark_quiet(products, log_variance, quiet)
    if used < count:
        used = _mark_quiet(products, log_variance * _beam_gain(bins, powers, products, quiet, stride, beam), quiet)
    scale = (count / used) ** _CAUTION / symbols
    for antenna in range(antennas):
        limit, kept, mean = np.inf, -1, np.nan
        while True:
            total, below = 0.0, 0
            for k in range(count):
                taken = (quiet[k] > 0) & (not powers[antenna, k] > limit)
                total, below = total + (powers[antenna, k] if taken else 0.0), below + taken
            mean = total / below
            if below == kept or not total > _SPUR * mean:
                break
            limit, kept = _SPUR * mean, below
        floor[antenna] = mean * scale


@lean
def _multiply(powers: Real, stride: int, products: Real) -> int:
    """Each bin's powers on some antennas. Returns how many: those that are silent or not finite have no say."""
    voters = 0
    for k in range(len(products)):
        products[k] = 1
    for antenna in range(0, len(powers), stride):
        total = 0.0
        for k in range(len(products)):
            total += powers[antenna, k]
        if 0 < total < np.inf:
            voters += 1
            for k in range(len(products)):
                products[k] *= powers[antenna, k] / total + 1e-18
    return voters


@lean
def _mark_quiet(products: Real, log_variance: float, quiet: Real) -> int:
    """1 for each bin that is not busy, and else 0. Returns their number."""
    count, reference, used = len(products), 0.0, 0
    for k in range(count):
        lower = 0
        for other in range(count):
            lower += products[other] < products[k]
        reference = max(reference, products[k] if lower <= count // 5 else 0.0)
    limit = reference * np.exp(_BUSY * np.sqrt(log_variance))
    for k in range(count):
        quiet[k] = products[k] <= limit
        used += products[k] <= limit
    return used


@lean
def _beam_gain(bins: Complex, powers: Real, products: Real, quiet: Real, stride: int, beam: Complex) -> float:
    """What a beam on the loudest bin's source gathers in the quiet bins, over what it would in independent noise.

    Interference on every bin makes the antennas rise and fall together, which spreads their mean by this factor.
    """
    antennas, symbols, count = bins.shape
    loudest, coherent, apart = 0, 0.0, 1e-300
    for k in range(count):
        loudest = k if products[k] > products[loudest] else loudest
    for antenna in range(0, antennas, stride):
        level, beam[antenna] = 0.0, 0
        for k in range(count):
            level += powers[antenna, k] * quiet[k]
        if 0 < level * powers[antenna, loudest] < np.inf:
            source = np.conj(np.complex128(bins[antenna, 0, loudest]))
            beam[antenna] = source * (1 / np.sqrt(level * powers[antenna, loudest]))
            apart += power(beam[antenna]) * level
    for symbol in range(symbols):
        for k in range(count):
            gathered = 0j
            for antenna in range(0, antennas, stride):
                gathered += beam[antenna] * bins[antenna, symbol, k] if beam[antenna] else 0j
            coherent += power(gathered) * quiet[k]
    return max(coherent / apart, 1.0)
