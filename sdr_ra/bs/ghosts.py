"""Candidates that clear the threshold and are not UEs. Each cause leaves its own mark on the candidate's channel.

Cause                                          Its channel
a stronger UE's CFO                            lies along that UE's
a strong UE on antennas with unequal delays    is in phase with that UE's, on every antenna
interference that reaches the whole array      lies where the rest of the block's energy does
"""

import numpy as np

from sdr_ra.dsp.arrays import Bools, Complex, Real
from sdr_ra.dsp.carrier import phasor
from sdr_ra.dsp.despread import Despread
from sdr_ra.dsp.eigen import power
from sdr_ra.dsp.jit import inline, kernel
from sdr_ra.dsp.lean import lean
from sdr_ra.dsp.least_squares import pseudo_inverse
from sdr_ra.dsp.matrix import dot, inner
from sdr_ra.dsp.offset_fit import CLOSE, Fit, code_distance, levels, polish, projection, shapes, without

_MAX_SKEW = 1 / 256  # Of the FFT's size: the antennas' delays may be spread by this much, RMS.


@kernel
def without_skew_ghosts(
    z: Real, covariance: Complex, fit: Fit, strongest: float, threshold: float, distortion: float
) -> Fit:
    """Merge the pairs of offsets that are one UE, heard a little earlier on some antennas than on others.

    z is one time code's (subcarrier, 2, antenna) despread block, and `strongest` is its largest eigenvalue.
    """
    size = len(covariance)
    most = (2 * np.pi * _MAX_SKEW) ** 2 * (size**2 - 1) / 12 * strongest  # What such a skew can add to T.
    merged = most > 1
    while merged and len(fit.positions) > fit.tones + 1:
        merged, explained = False, levels(covariance, fit, 0.0)
        for j in range(fit.tones, len(explained)):
            for i in range(fit.tones, len(explained)):
                if merged or i == j or explained[j] > min(explained[i], most + threshold):
                    continue
                if code_distance(fit.positions[i], fit.positions[j], size) < CLOSE:
                    across, along = _quadrature_shares(z, fit, i, j)
                    own = 2 * (across * explained[j] + max(along * explained[j] - distortion, 0))
                    if own < min(threshold, 0.4 * explained[j]):
                        merged, fit = True, polish(covariance, without(fit, j))
    return fit


@inline
def _quadrature_shares(z: Real, fit: Fit, i: int, j: int) -> tuple[float, float]:
    """The share of channel j that is in quadrature with the sum of i and j: across that sum, and along it.

    At the middle of the block a delay changes no phase, so a ghost has none of either. A second UE has half in all.
    """
    size, _, antennas = z.shape
    weights = pseudo_inverse(shapes(fit, size))
    # Either offset may have wrapped, so the second channel's phase at the middle is taken against the first's.
    gap = (fit.positions[j] - fit.positions[i] + 0.5) % 1 - 0.5
    first, second, to_middle = _channel(z, weights[i]), _channel(z, weights[j]), phasor(np.pi * (size - 1) * gap)
    energy = quadrature = overlap = sum_energy = 0.0
    for m in range(antennas):
        strong, weak = complex(first[0, m], first[1, m]), complex(second[0, m], second[1, m]) * to_middle
        crossed, both = (weak * np.conj(strong)).imag, power(strong + weak) + 1e-30
        energy, quadrature = energy + power(weak), quadrature + crossed**2 / both
        overlap, sum_energy = overlap + crossed, sum_energy + both
    along = overlap**2 / sum_energy
    return (quadrature - along) / energy, along / energy


@kernel
def leave_residual(z: Real, fit: Fit, residual: Real) -> None:
    """residual = P z, for one time code's (subcarrier, 2, antenna) despread block."""
    away = projection(fit, len(z))[2]
    for i in range(len(z)):
        for n in range(len(z)):
            _add_scaled(residual[i], away[i, n], z[n])


@kernel
def without_interference(
    z: Real, covariance: Complex, fit: Fit, residual: Despread, free: int, thresholds: Real
) -> tuple[Fit, Real]:
    """The fit without the peaks of interference, and each source's T. residual is what all time codes' fits leave."""
    while True:
        explained, weights, weakest = levels(covariance, fit, 0.0), pseudo_inverse(shapes(fit, len(z))), -1
        for j in range(fit.tones, len(explained)):
            doubtful = explained[j] < (thresholds[-1] if weakest < 0 else explained[weakest])
            if doubtful and explained[j] < _threshold_along(_channel(z, weights[j]), residual, free, thresholds):
                weakest = j
        if weakest < 0:
            return fit, explained
        fit = polish(covariance, without(fit, weakest))


@kernel
def _channel(z: Real, weights: Complex) -> Real:
    """One source's least-squares channel, as (2, antenna)."""
    channel = np.zeros((2, z.shape[2]))
    for n in range(len(z)):
        _add_scaled(channel, weights[n], z[n])
    return channel


@inline
def _add_scaled(total: Real, weight: complex, row: Real) -> None:
    for m in range(row.shape[1]):
        total[0, m] += weight.real * row[0, m] - weight.imag * row[1, m]
        total[1, m] += weight.real * row[1, m] + weight.imag * row[0, m]


@lean
def _threshold_along(channel: Real, residual: Despread, free: int, thresholds: Real) -> float:
    """The threshold on T for as many antennas as hear independent noise, seen along a candidate's channel.

    Interference from r directions makes M antennas worth r. A beam on one of its peaks then gathers M / r times the
    mean of the residual, which has `free` dimensions. thresholds are for M, M / 2, M / 4, ... antennas.
    """
    antennas = channel.shape[1]
    beamed = total = energy = 0.0
    for m in range(antennas):
        energy += channel[0, m] ** 2 + channel[1, m] ** 2
    for code in range(len(residual)):
        for n in range(residual.shape[1]):
            row, re, im = residual[code, n], 0.0, 0.0
            for m in range(antennas):
                re += channel[0, m] * row[0, m] + channel[1, m] * row[1, m]
                im += channel[0, m] * row[1, m] - channel[1, m] * row[0, m]
                total += row[0, m] ** 2 + row[1, m] ** 2
            beamed += re**2 + im**2
    gain = antennas * beamed / (total * energy + 1e-30) - 2 / np.sqrt(free)
    halvings = min(np.log2(max(gain, 1.0)), len(thresholds) - 1.001)
    whole = int(halvings)
    return float(thresholds[whole] + (halvings - whole) * (thresholds[whole + 1] - thresholds[whole]))


@kernel
def unlike_leakage(
    channels: Complex, offsets: Real, size: int, explained: Real, thresholds: Real, leaks: tuple[float, float]
) -> tuple[Bools, int]:
    """False for each candidate that is the leakage of stronger ones, and the number of the others.

    Leakage is weak, and arrives along its source's channel. So take out of each candidate the channels that are
    strong enough to have caused it, and see whether the rest still clears the threshold. leaks are the most that a UE
    leaks to its own offset on another time code, and to other offsets.
    """
    count, antennas = channels.shape
    near_leak, far_leak = leaks
    energies = np.zeros(count)
    for ue in range(count):
        energies[ue] = inner(channels[ue], channels[ue])
    real, basis = np.ones(count, np.bool_), np.empty((count, antennas), np.complex64)
    kept = 0
    for ue in range(count):
        sources, rest, margin = 0, energies[ue], explained[ue] / thresholds[0]
        for other in range(count):
            near = code_distance(offsets[ue], offsets[other], size) < 0.4
            leak = min(max(near_leak, far_leak), 0.25) if near else far_leak
            if energies[ue] * (1 - 1 / margin) >= leak * energies[other] or other == ue:
                continue
            direction = basis[sources]
            for m in range(antennas):
                direction[m] = channels[other, m]
            for earlier in range(sources):
                overlap = np.complex64(dot(direction, basis[earlier]))
                for m in range(antennas):
                    direction[m] -= overlap * basis[earlier, m]
            left = inner(direction, direction)
            if left > 1e-6 * energies[other]:
                for m in range(antennas):
                    direction[m] *= np.float32(1 / np.sqrt(left))
                sources, rest = sources + 1, rest - power(dot(channels[ue], direction))
        real[ue] = margin * rest > energies[ue]
        kept += real[ue]
    return real, kept
