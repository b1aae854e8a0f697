"""From one UE's combined burst to its identity."""

import functools
import threading
from typing import NamedTuple

import numpy as np

from sdr_ra.air.codes import time_codes
from sdr_ra.air.identity import NO_IDENTITY, WORD_BITS, word_identity
from sdr_ra.air.numerology import SYMBOLS_PER_SLOT, Air
from sdr_ra.dsp import carrier, convolutional, rows
from sdr_ra.dsp.arrays import Bits, Real
from sdr_ra.dsp.jit import inline
from sdr_ra.dsp.lean import lean
from sdr_ra.dsp.rows import Padded, padded_zeros

MIN_FIT = 0.4
"""The share of a burst's energy that a decoded word must explain, as a second check after the CRC."""

_OVERRUN = 24  # Viterbi steps around the circle on each side of the word: four times the code's memory.
_TRIES = 3  # Each wrong word still improves the carrier for the next.


class Decoder(NamedTuple):
    """The tables and buffers that take a burst to a word. Only one thread may use them at a time."""

    plane: carrier.Plane
    search: carrier.CarrierGrid
    trellis: convolutional.Trellis
    codes: Padded
    """(time code, sample): each code's samples, and zeros in place of the data."""
    soft: Real
    bits: Bits
    flat: Padded
    """The burst without its carrier."""
    sent: Padded
    """d: the time code and the likeliest word's symbols."""


def phase_step_per_cfo(air: Air) -> float:
    """The phase step from one symbol to the next, in radians, for a CFO of one subcarrier spacing."""
    return 2 * np.pi * air.symbol_len / air.fft_size


def make_decoder(subcarriers: int, code_symbols: int, max_step: float) -> Decoder:
    plane = carrier.make_plane(SYMBOLS_PER_SLOT, subcarriers)
    codes = padded_zeros(code_symbols, plane.length)
    codes[:, : code_symbols * subcarriers] = np.repeat(time_codes(code_symbols), subcarriers, axis=1)
    return Decoder(
        plane,
        carrier.make_search(SYMBOLS_PER_SLOT, subcarriers, code_symbols, max_step),
        convolutional.make_trellis(WORD_BITS, _OVERRUN),
        codes,
        np.zeros(3 * WORD_BITS, np.float32),
        np.zeros(WORD_BITS, np.uint8),
        padded_zeros(plane.length),
        padded_zeros(plane.length),
    )


@inline
def fit(flat: Padded, sent: Padded) -> float:
    """The share of the burst's energy that lies along these symbols, in phase with them."""
    return max(rows.inner(flat, sent), 0) ** 2 / (rows.inner(flat, flat) * rows.inner(sent, sent) + 1e-30)


@lean
def decide(decoder: Decoder, time_code: int) -> tuple[int, float]:
    """Decode `decoder.flat`. Returns the identity, or NO_IDENTITY unless the CRC holds and the word fits, and the fit.

    Either way, `decoder.sent` receives the likeliest word.
    """
    known, length, flat, sent = decoder.search.known, decoder.plane.length, decoder.flat, decoder.sent
    convolutional.fold(flat[known:length].view(np.float32), decoder.soft)
    convolutional.viterbi(decoder.soft, decoder.trellis, decoder.bits)
    rows.scale(decoder.codes[time_code], 1.0, sent)
    convolutional.encode_levels(decoder.bits, sent[known:length].view(np.float32))
    word_fit = fit(flat, sent)
    return word_identity(decoder.bits) if word_fit >= MIN_FIT else NO_IDENTITY, word_fit


def decoder_for(subcarriers: int, code_symbols: int, max_step: float) -> Decoder:
    """The calling thread's own decoder."""
    return _decoder_of(threading.get_ident(), subcarriers, code_symbols, max_step)


@functools.lru_cache(32)
def _decoder_of(_thread: int, subcarriers: int, code_symbols: int, max_step: float) -> Decoder:
    return make_decoder(subcarriers, code_symbols, max_step)


@lean
def identify(decoder: Decoder, burst: Padded, time_code: int, offset: float) -> tuple[int, float]:
    """The identity and the phase step in one UE's burst, or NO_IDENTITY and NaN. The burst is scaled in place."""
    rows.normalise(burst)
    found = carrier.search(decoder.plane, decoder.search, burst, decoder.codes[time_code], offset)
    for _ in range(_TRIES):
        carrier.mix(decoder.plane, burst, found, -1.0, decoder.flat)
        identity = decide(decoder, time_code)[0]
        found = carrier.follow(decoder.plane, decoder.flat, decoder.sent, found)
        if identity != NO_IDENTITY:
            return identity, found[2]
    return NO_IDENTITY, np.nan
