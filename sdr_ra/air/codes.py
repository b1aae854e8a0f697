"""The time and frequency codes, and the effective offset ε = l/N - θ/N_FFT that joins a code to a delay (eq. 10)."""

import functools

import numpy as np

from sdr_ra.air.numerology import Air
from sdr_ra.dsp.arrays import Complex, Ints, Real
from sdr_ra.dsp.jit import kernel


@functools.cache
def time_codes(count: int) -> Real:
    """The Sylvester Hadamard matrix, as (code, symbol)."""
    index = np.arange(count)
    return np.where(np.bitwise_count(index[:, None] & index) % 2, -1.0, 1.0)


@functools.cache
def freq_codes(count: int) -> Complex:
    """The Fourier basis of eq. 1, as (code, subcarrier)."""
    index = np.arange(count)
    return np.asarray(np.exp(2j * np.pi * np.outer(index, index) / count), np.complex64)


@functools.cache
def code_blocks(air: Air) -> Complex:
    """Every pair of codes as it fills the RA block (eq. 2): (time code, frequency code, symbol, subcarrier)."""
    blocks = np.einsum("iq,ln->ilqn", time_codes(air.time_codes), freq_codes(air.subcarriers))
    return np.asarray(blocks, np.complex64)


def code_and_delay(air: Air, offsets: Real) -> tuple[Ints, Real]:
    """The frequency code and the delay in samples that each effective offset stands for (eq. 24 and 25).

    The decision is centred on the range of delays, so that noise does not push a UE at θ = 0 onto the next code.
    """
    return _split(offsets, air.subcarriers, air.fft_size, float(air.max_delay))


@kernel
def _split(offsets: Real, subcarriers: int, fft_size: int, max_delay: float) -> tuple[Ints, Real]:
    codes, delays = np.empty(len(offsets), np.int64), np.empty(len(offsets))
    for j, offset in enumerate(offsets):
        code = int(np.rint(subcarriers * (offset + max_delay / (2 * fft_size))))
        codes[j], delays[j] = code % subcarriers, fft_size * (code / subcarriers - offset)
    return codes, delays
