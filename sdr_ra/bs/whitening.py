"""Weights that bring every antenna's noise to power 1, and set the unusable antennas aside."""

import numpy as np

from sdr_ra.dsp.arrays import Complex, RaBlock, Real
from sdr_ra.dsp.eigen import power, scaled
from sdr_ra.dsp.jit import kernel

_DEAD = 10 ** (-25 / 10)  # Noise this far below the array's median means that the receiver is not running.
_MAX_SNR = 1e6  # With less noise than this, rounding errors would count as UEs.
_SPUR = 40.0  # One subcarrier this far above the mean of the others holds a tone: UEs fill the block evenly.


@kernel
def whitening_weights(block: RaBlock, noise: Real) -> Real:
    """1/σ for each antenna, or 0 for one that is dead or has a tone in the block."""
    antennas, symbols, subcarriers = block.shape
    floors, powers = np.zeros(antennas), np.empty(subcarriers)
    tones = np.zeros(antennas, np.bool_)
    for m in range(antennas):
        powers.fill(0)
        for q in range(symbols):
            for n in range(subcarriers):
                powers[n] += power(np.complex128(block[m, q, n])) / symbols
        total, peak = powers.sum(), powers.max()
        tones[m] = peak > _SPUR * max((total - peak) / (subcarriers - 1), noise[m])
        floors[m] = max(noise[m], total / subcarriers / _MAX_SNR)
    weights = np.zeros(antennas)
    running = np.sort(floors[floors > 0])
    for m in range(antennas if len(running) else 0):
        if floors[m] > _DEAD * running[len(running) // 2] and not tones[m]:
            weights[m] = 1 / np.sqrt(floors[m])
    return weights


def pooled_weight(block: RaBlock, mean_noise: float) -> float:
    """One weight for all antennas, as the paper assumes."""
    peak = float(np.abs(block.view(np.float32)).max())
    floor = max(mean_noise, peak**2 / (10 * _MAX_SNR))
    return floor**-0.5 if floor else 0.0


@kernel
def weighted(block: RaBlock, weights: Real) -> RaBlock:
    """The antennas whose weight is not 0, each times its weight."""
    kept = np.flatnonzero(weights)
    result = np.empty((len(kept), block.shape[1], block.shape[2]), np.complex64)
    for row, m in enumerate(kept):
        source, target = block[m].reshape(-1).view(np.float32), result[row].reshape(-1).view(np.float32)
        for i in range(len(source)):
            target[i] = source[i] * weights[m]
    return result


@kernel
def unweighted(channels: Complex, weights: Real) -> Complex:
    """(UE, antenna) channels that were found in a weighted block, back in its own scale, and 0 where set aside."""
    result, kept = np.zeros((len(channels), len(weights)), np.complex64), np.flatnonzero(weights)
    for column, m in enumerate(kept):
        for ue in range(len(channels)):
            result[ue, m] = scaled(channels[ue, column], 1 / weights[m])
    return result
