"""Initial candidates: where to look for the next UE.

A preamble is what a UE sends in its code symbols, on one pair of codes and at one delay. Its level is the energy that
the residual holds along it. The search takes the preambles in order of level, as first guesses at a burst.
"""

import functools
from typing import NamedTuple

import numpy as np

from sdr_ra.air.codes import time_codes
from sdr_ra.air.numerology import SYMBOLS_PER_SLOT, Air
from sdr_ra.bs.one_shot.decoded import ROWS, DecodedSet
from sdr_ra.dsp import rows
from sdr_ra.dsp.arrays import Ints, Real
from sdr_ra.dsp.lean import lean
from sdr_ra.dsp.rows import Padded, padded, padded_zeros

_DELAYS = (0.25, 0.75)  # Of air.max_delay. The carrier search reaches the delays between them.
_RETRY = 0.7  # A candidate that failed gets another try once the undecoded energy is down to this share.
_DITHERS = 251  # A prime, so that no candidate meets the same one again soon.


class Candidates(NamedTuple):
    """The preambles, and what the residual holds of them."""

    time_code: Ints
    offset: Real
    preambles: Padded
    """(sample of the code symbols, preamble), each of energy 1."""
    held: Padded
    """(antenna, preamble): the conjugate of R along each."""
    levels: Real
    failed_at: Real
    """(preamble,): the residual's energy over the noise when it last led to nobody."""
    along: Padded
    """(1, preamble): scratch."""
    scores: Real
    """(preamble,): scratch."""
    dithers: Padded
    """(dither, sample): fixed noise of energy 1, which makes each new try at a preamble start elsewhere."""


@functools.cache
def _dithers(length: int) -> Padded:
    return padded(np.exp(2j * np.pi * np.random.default_rng(0).random((_DITHERS, length))) / np.sqrt(length))


def make_candidates(air: Air, antennas: int) -> Candidates:
    count = air.subcarriers
    offsets = (np.arange(count)[:, None] / count - np.array(_DELAYS) * air.max_delay / air.fft_size).ravel()
    across = np.exp(2j * np.pi * np.outer(np.arange(count), offsets))
    preambles = np.kron(time_codes(air.time_codes).T, across) / np.sqrt(air.time_codes * count)
    total = preambles.shape[1]
    return Candidates(
        np.repeat(np.arange(air.time_codes), len(offsets)),
        np.tile(offsets, air.time_codes),
        padded(preambles),
        padded_zeros(antennas, total),
        padded_zeros(total, dtype=np.float32),
        np.zeros(total),
        padded_zeros(1, total),
        padded_zeros(total, dtype=np.float32),
        _dithers(SYMBOLS_PER_SLOT * count),
    )


@lean
def start_round(candidates: Candidates, decoded: DecodedSet) -> None:
    """Measure the levels, and forget the failures."""
    preambles, held = candidates.preambles, candidates.held
    for preamble in range(len(candidates.failed_at)):
        candidates.failed_at[preamble] = np.inf
    for m in range(len(held)):
        rows.combine(preambles, len(preambles), decoded.residual[m], held[m])
    rows.column_energies(held, len(held), candidates.levels)


@lean
def lower_levels(candidates: Candidates, decoded: DecodedSet, scratch: Padded) -> None:
    """Follow the residual, which has just lost the last row of B. scratch has room for every antenna."""
    preambles, held, row = candidates.preambles, candidates.held, decoded.counts[ROWS] - 1
    rows.combine(preambles, len(preambles), decoded.basis[row], candidates.along[0])
    for m in range(len(held)):
        scratch[m] = decoded.weights[row, m].conjugate()
    rows.subtract_outer(held, len(held), scratch, candidates.along[0])
    rows.column_energies(held, len(held), candidates.levels)


@lean
def choose(candidates: Candidates, decoded: DecodedSet, excess: float, reach: float) -> int:
    """The preamble to try next, or -1 if the best is under `reach` of the highest level, or could well be noise."""
    levels, antennas, chosen, highest = candidates.levels, len(decoded.block), -1, 0.0
    for preamble in range(len(candidates.offset)):
        highest = max(highest, levels[preamble])
        if excess < _RETRY * candidates.failed_at[preamble] and (chosen < 0 or levels[preamble] > levels[chosen]):
            chosen = preamble
    noise = (antennas + np.sqrt(antennas)) * (1 - decoded.counts[ROWS] / decoded.length)  # Its mean and one deviation.
    return chosen if chosen >= 0 and levels[chosen] > max(reach * highest, noise) else -1


@lean
def give_up(candidates: Candidates, preamble: int, excess: float, on_its_codes: bool) -> None:
    """Set aside a preamble that led to nobody, and maybe the other delays on its codes, which mostly fail alike."""
    first = preamble - preamble % len(_DELAYS)
    for other in range(first, first + len(_DELAYS)):
        if on_its_codes or other == preamble:
            candidates.failed_at[other] = excess


@lean
def first_burst(
    candidates: Candidates, decoded: DecodedSet, preamble: int, dither: float, salt: int, beam: Padded, heard: Padded
) -> None:
    """x = ŝ Rᴴ R into heard, where ŝ is the preamble plus the dither that `salt` picks. beam is scratch.

    A preamble is too short to train a combiner on. This matched filter favours the strongest UE that has a share in it.
    """
    residual, antennas = decoded.residual, len(decoded.residual)
    if dither:
        rows.correlate(residual, antennas, candidates.dithers[salt % len(candidates.dithers)], beam)
    for m in range(antennas):
        along = candidates.held[m, preamble].conjugate()
        beam[m] = along + beam[m] * np.float32(dither) if dither else along
    rows.combine(residual, antennas, beam, heard)
    rows.normalise(heard)


@lean
def nearest_preamble(candidates: Candidates, burst: Padded) -> int:
    """The preamble that best fits a burst's code symbols."""
    scores, best = candidates.scores, 0
    rows.combine(candidates.preambles, len(candidates.preambles), burst, candidates.along[0])
    rows.column_energies(candidates.along, len(candidates.along), scores)
    for other in range(len(candidates.offset)):
        if scores[other] > scores[best]:
            best = other
    return best
