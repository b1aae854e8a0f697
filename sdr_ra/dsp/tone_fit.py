"""Tones in the block. A fit that knows only UEs needs up to N - 1 of them to explain one tone.

A UE fills the block evenly and a tone does not. So take the fitted UEs out one at a time, strongest first, and ask at
each step whether a tone at the highest subcarrier would explain more than the next UE. If so, fit again with it, and
keep whichever fit costs less: the energy that it leaves, plus the threshold for each of its sources.
"""

import numpy as np

from sdr_ra.dsp.arrays import Complex, Real
from sdr_ra.dsp.jit import inline, kernel
from sdr_ra.dsp.lean import lean
from sdr_ra.dsp.offset_fit import Fit, complete, gauss_newton, projection, shapes

_MAX_TONES = 3
_MIN_FREE = 4  # In fewer dimensions than this, any shape explains about as much as any other.
_MARGIN = 0.5  # Of the threshold: what a tone must gain over the UEs that it replaces.
_NEAR_PEAK = (-1.5, -0.5, -0.25, 0.01, 0.25, 0.5, 1.5)  # Subcarriers. The outer two are for tones beside the block.


@kernel
def with_tones(covariance: Complex, fit: Fit, threshold: float, distortion: float) -> Fit:
    """A complete fit, with tones in place of the UEs that they explain better."""
    best = trial = fit
    while len(trial.positions) > trial.tones and trial.tones < _MAX_TONES:
        guess = _guess_a_tone(covariance, trial, threshold)
        if guess.tones == trial.tones:
            break
        trial = complete(covariance, guess, threshold, distortion)
        if _cost(covariance, trial, threshold) < _cost(covariance, best, threshold):
            best = trial
    return best


@kernel
def with_tones_of(other: Fit, covariance: Complex, threshold: float, distortion: float) -> Fit:
    """A fresh fit from another time code's tones. A tone reaches every code, if sometimes too weakly to be told."""
    tones = Fit(other.positions[: other.tones].copy(), other.tones, other.fft_size)
    return complete(covariance, tones, threshold, distortion)


@inline
def _cost(covariance: Complex, fit: Fit, threshold: float) -> float:
    return gauss_newton(covariance, fit)[0] + (len(fit.positions) + _MARGIN * fit.tones) * threshold


@kernel
def _guess_a_tone(covariance: Complex, fit: Fit, threshold: float) -> Fit:
    """A new tone, the fit's tones, and its UEs that are stronger than the new one. Or the fit, if none shows."""
    size, order = len(covariance), len(fit.positions)
    rows = shapes(fit, size)
    left, away = covariance.copy(), np.zeros((size, size), np.complex128)  # P R P and P, for the sources taken out.
    for n in range(size):
        away[n, n] = 1
    positions, taken, tone = np.empty(order + 1), np.zeros(order, np.bool_), np.empty(size, np.complex128)
    for step in range(min(order, max(size - _MIN_FREE, 0) + 1)):
        best, best_level = step, -1.0
        for j in range(fit.tones, order if step >= fit.tones else 0):
            level = -1.0 if taken[j] else _level(left, away, rows[j])
            if level > best_level:
                best, best_level = j, level
        if step >= fit.tones:
            frequency, level = _best_tone(left, away, tone)
            if level > max(best_level, threshold):
                positions[0] = frequency / size
                return Fit(positions[: step + 1].copy(), fit.tones + 1, fit.fft_size)
        positions[step + 1], taken[best] = fit.positions[best], True
        _take_out(left, away, rows[best])
    return fit


@lean
def _best_tone(left: Complex, away: Complex, tone: Complex) -> tuple[float, float]:
    """The frequency near the highest subcarrier where a tone's T is largest, and that T. `tone` is scratch."""
    peak, best, best_level = 0, 0.0, 0.0
    for n in range(len(left)):
        if left[n, n].real * (away[peak, peak].real + 0.1) > left[peak, peak].real * (away[n, n].real + 0.1):
            peak = n
    for distance in _NEAR_PEAK:
        for n in range(len(left)):
            tone[n] = 1 / (peak + distance - n)
        level = _level(left, away, tone)
        if level > best_level:
            best, best_level = peak + distance, level
    return best, best_level


@lean
def _level(left: Complex, away: Complex, row: Complex) -> float:
    """T for a source of this shape."""
    explained = outside = 0.0
    for i in range(len(row)):
        for n in range(len(row)):
            pair = np.conj(row[i]) * row[n]
            explained += (pair * left[i, n]).real
            outside += (pair * away[i, n]).real
    return explained / (outside + 1e-6)


@kernel
def _take_out(left: Complex, away: Complex, row: Complex) -> None:
    """With u = P c / ‖P c‖, P loses u uᴴ, and A = P R P becomes (I - u uᴴ) A (I - u uᴴ)."""
    size = len(row)
    u, along = np.zeros(size, np.complex128), np.zeros(size, np.complex128)
    norm, level = 1e-12, 0.0
    for i in range(size):
        for n in range(size):
            u[i] += away[i, n] * row[n]
            along[i] += left[i, n] * row[n]
        norm += (np.conj(row[i]) * u[i]).real
        level += (np.conj(row[i]) * along[i]).real
    for i in range(size):
        for n in range(size):
            outer = u[i] * np.conj(u[n]) * (1 / norm)
            away[i, n] -= outer
            left[i, n] += (outer * level - u[i] * np.conj(along[n]) - along[i] * np.conj(u[n])) * (1 / norm)


@kernel
def cancel_tones(z: Real, fit: Fit) -> None:
    """Subtract a fit's tones from one time code's (subcarrier, 2, antenna) despread block, in place."""
    size, _, antennas = z.shape
    rows, weights, _ = projection(fit, size)
    for j in range(fit.tones):
        for m in range(antennas):
            gain = 0j
            for n in range(size):
                gain += weights[j, n] * complex(z[n, 0, m], z[n, 1, m])
            for n in range(size):
                z[n, 0, m] -= (gain * rows[j, n]).real
                z[n, 1, m] -= (gain * rows[j, n]).imag
