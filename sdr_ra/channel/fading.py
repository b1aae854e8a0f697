"""Small-scale fading on a uniform linear array, with mean power 1 on each antenna."""

import math

import numpy as np

from sdr_ra.dsp.arrays import Complex, Real
from sdr_ra.dsp.jit import kernel
from sdr_ra.dsp.white_noise import add_noise

_UNIT = np.ones(1)


def gaussian(rng: np.random.Generator, *shape: int) -> Complex:
    """Circular Gaussian complex64 with power 1."""
    parts = np.zeros((1, math.prod(shape), 2), np.float32)
    add_noise(parts, np.array([rng.bit_generator.random_raw() >> 1]), _UNIT, 0)
    return parts.view(np.complex64).reshape(shape)


def rayleigh(rng: np.random.Generator, bearings: Real, antennas: int, correlation: float) -> Complex:
    """(UE, antenna) fading with covariance R[m, n] = r^|n - m| exp(jφ (n - m)) (eq. 57), φ each UE's bearing."""
    fading = gaussian(rng, len(bearings), antennas)
    if correlation:
        _correlate(fading, correlation * np.exp(-1j * bearings))
    return fading


def line_of_sight(rng: np.random.Generator, bearings: Real, antennas: int) -> Complex:
    """(UE, antenna) plane waves on antennas half a wavelength apart, each with a random phase."""
    turns = np.outer(np.sin(bearings) / 2, np.arange(antennas)) + rng.random((len(bearings), 1))
    return np.asarray(np.exp(2j * np.pi * turns), np.complex64)


@kernel
def _correlate(fading: Complex, poles: Complex) -> None:
    """Exponential correlation is that of a first-order recursion along the array."""
    for ue in range(len(fading)):
        fresh = np.sqrt(1 - abs(poles[ue]) ** 2)
        for m in range(1, fading.shape[1]):
            fading[ue, m] = poles[ue] * fading[ue, m - 1] + fresh * fading[ue, m]
