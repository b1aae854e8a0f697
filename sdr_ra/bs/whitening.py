"""Weights that bring every antenna's noise to power 1, and set the unusable antennas aside."""

import numpy as np

from sdr_ra.dsp.arrays import Complex, RaBlock, Real
from sdr_ra.dsp.eigen import power, scaled
from sdr_ra.dsp.jit import inline, kernel
from sdr_ra.dsp.lean import lean

_DEAD = 10 ** (-25 / 10)  # A level this far below the array's median noise means that the receiver is not running.
_MAX_SNR = 1e6  # With less noise than this, rounding errors would count as UEs.
_SPUR = 40.0  # One subcarrier this far above the mean of the others holds a tone: UEs fill the block evenly.


@kernel
def whiten(block: RaBlock, noise: Real, each_alone: bool) -> tuple[RaBlock, Real, float]:
    """The antennas that are in use, each times its weight; all the weights; and those antennas' mean noise power.

    A weight is 1/σ, or 0 for an antenna that is set aside. σ is each antenna's own, or else one for all.
    """
    antennas, symbols, subcarriers = block.shape
    weights, floor, used = _own_weights(block, noise) if each_alone else pooled_weights(block, noise, True)
    white, row = np.empty((used, symbols, subcarriers), np.complex64), 0
    for m in range(antennas):
        if weights[m]:
            for q in range(symbols):
                for n in range(subcarriers):
                    white[row, q, n] = scaled(block[m, q, n], weights[m])
            row += 1
    return white, weights, floor


@kernel
def pooled_weights(block: RaBlock, noise: Real, limit_snr: bool) -> tuple[Real, float, int]:
    """One weight for all the antennas that are not dead, as the paper assumes; their mean noise; and their number."""
    weights, loudest, total, strongest, used = np.zeros(len(block)), 0.0, 0.0, 0.0, 0
    for m in range(len(block)):
        loudest = max(loudest, noise[m])
    for m in range(len(block)):
        level = _mean_power(block[m]) if limit_snr or noise[m] <= _DEAD * loudest else 0.0
        if not _is_dead(max(level, noise[m]), noise, loudest):
            weights[m], total, strongest, used = 1, total + noise[m], max(strongest, level), used + 1
    floor = total / max(used, 1)
    variance = max(floor, strongest / _MAX_SNR)
    for m in range(len(block)):
        weights[m] = weights[m] and 1 / np.sqrt(variance)
    return weights, floor, used


@kernel
def _own_weights(block: RaBlock, noise: Real) -> tuple[Real, float, int]:
    """Likewise, with a weight for each antenna.

    An antenna with a tone is set aside too, unless most of the array peaks on that subcarrier. The tone is then on the
    air, and for the detector to deal with.
    """
    antennas, symbols, subcarriers = block.shape
    floors, powers, peaks_on = np.zeros(antennas), np.empty(subcarriers), np.zeros(subcarriers, np.int64)
    spur_on, heard, loudest, running = np.empty(antennas, np.int64), np.empty(antennas), 0.0, 0
    for m in range(antennas):
        total, top = 0.0, 0
        for n in range(subcarriers):
            powers[n] = 0
            for q in range(symbols):
                powers[n] += power(np.complex128(block[m, q, n]))
            total, top = total + powers[n], n if powers[n] > powers[top] else top
        rest = max((total - powers[top]) / (subcarriers - 1), noise[m] * symbols)
        spur_on[m] = top if powers[top] > _SPUR * rest else -1
        floors[m] = max(noise[m], total / (symbols * subcarriers * _MAX_SNR))
        heard[m] = min(floors[m], total / (symbols * subcarriers))  # Traffic can fill the noise bins alone.
        loudest, running = max(loudest, heard[m]), running + (total > 0)
        peaks_on[top] += powers[top] > 2 * rest
    weights, total, used = np.zeros(antennas), 0.0, 0
    for m in range(antennas):
        own_spur = spur_on[m] >= 0 and 2 * peaks_on[spur_on[m]] <= running
        if not own_spur and not _is_dead(floors[m], heard, loudest):
            weights[m], total, used = 1 / np.sqrt(floors[m]), total + noise[m], used + 1
    return weights, total / max(used, 1), used


@lean
def _is_dead(level: float, floors: Real, loudest: float) -> bool:
    """Whether a level is 0, or far below at least half of the floors that are not."""
    if level > _DEAD * loudest:
        return False
    above = running = 0
    for floor in floors:
        above, running = above + (_DEAD * floor >= level), running + (floor > 0)
    return 2 * above >= running


@inline
def _mean_power(row: Complex) -> float:
    total = 0.0
    for q in range(row.shape[0]):
        for n in range(row.shape[1]):
            total += power(np.complex128(row[q, n]))
    return total / row.size


@kernel
def unweighted(channels: Complex, weights: Real) -> Complex:
    """(UE, antenna) channels that were found in a whitened block, back in its own scale, and 0 where set aside."""
    result, column = np.zeros((len(channels), len(weights)), np.complex64), 0
    for m in range(len(weights)):
        if weights[m]:
            for ue in range(len(channels)):
                result[ue, m] = scaled(channels[ue, column], 1 / weights[m])
            column += 1
    return result
