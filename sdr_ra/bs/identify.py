"""From one UE's combined burst to its identity."""

import numpy as np

from sdr_ra.air.identity import NO_IDENTITY, WORD_BITS, word_identity, word_symbols
from sdr_ra.air.numerology import Air
from sdr_ra.dsp import carrier, convolutional
from sdr_ra.dsp.arrays import Complex, Ints, Real
from sdr_ra.dsp.eigen import power
from sdr_ra.dsp.jit import kernel

MIN_FIT = 0.4
"""The share of a burst's energy that a decoded word must explain, as a second check after the CRC."""


def turn_per_cfo(air: Air) -> float:
    """The radians that a CFO of one subcarrier spacing turns from one symbol to the next."""
    return 2 * np.pi * air.symbol_len / air.fft_size


@kernel
def decide(flat: Complex, code: Real, symbols_sent: Complex) -> int:
    """Decode a (symbol, subcarrier) burst with its carrier off. Returns the identity, or NO_IDENTITY.

    symbols_sent receives the code and the likeliest word's symbols, whether or not the CRC holds.
    """
    known = len(code)
    data = flat[known:].reshape(-1)
    word = convolutional.decode(data.view(np.float32), WORD_BITS)
    decided = word_symbols(word, len(data)).reshape(-1, flat.shape[1])
    for q in range(len(flat)):
        for n in range(flat.shape[1]):
            symbols_sent[q, n] = np.complex64(code[q]) if q < known else decided[q - known, n]
    return word_identity(word)


@kernel
def fit(flat: Complex, symbols_sent: Complex) -> float:
    """The share of the burst's energy that lies along these unit-power symbols."""
    overlap, energy = 0j, 1e-300
    for q in range(len(flat)):
        for n in range(flat.shape[1]):
            overlap += flat[q, n] * np.conj(symbols_sent[q, n])
            energy += power(flat[q, n])
    return power(overlap) / (energy * flat.size)


@kernel
def identify_each(bursts: Complex, codes: Real, time_code: Ints, offsets: Real, max_turn: float) -> tuple[Ints, Real]:
    """The identity and the carrier's turn in each (UE, symbol, subcarrier) burst, or NO_IDENTITY and NaN."""
    identities, turns = np.full(len(bursts), NO_IDENTITY), np.full(len(bursts), np.nan)
    flat, sent = np.empty(bursts.shape[1:], np.complex64), np.empty(bursts.shape[1:], np.complex64)
    for ue in range(len(bursts)):
        code = codes[time_code[ue]]
        found = carrier.search(bursts[ue], code, offsets[ue], 0.1, max_turn)
        for _ in range(3):
            carrier.rotate(bursts[ue], found, -1.0, flat)
            identity = decide(flat, code, sent)
            found = carrier.follow(flat, sent, found)
            if identity != NO_IDENTITY and fit(flat, sent) >= MIN_FIT:
                identities[ue], turns[ue] = identity, found[2]
                break
    return identities, turns
