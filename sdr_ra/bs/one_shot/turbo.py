"""From a first guess at a burst to a decoded word, by turns of the combiner and the soft decoder.

Each step combines along the guess, takes the carrier off, and decodes. If the CRC fails, the next guess is

    ŝ = E[d | x] - κ x

where the soft decoder gives the expectation. The second term takes out what the decoder only repeats of x, as in
expectation propagation. Without it, the combiner would hear its own errors again and stay in a mixture of UEs.
"""

import math
from typing import NamedTuple

import numpy as np

from sdr_ra.air.identity import NO_IDENTITY, WORD_BITS
from sdr_ra.air.numerology import SYMBOLS_PER_SLOT, Air
from sdr_ra.bs.identify import Decoder, decide
from sdr_ra.bs.one_shot.candidates import Candidates, nearest_preamble
from sdr_ra.bs.one_shot.combiner import Combiner, listen
from sdr_ra.bs.one_shot.decoded import DecodedSet
from sdr_ra.bs.one_shot.effort import Effort
from sdr_ra.dsp import bcjr, carrier, rows
from sdr_ra.dsp.arrays import Real
from sdr_ra.dsp.lean import lean, now
from sdr_ra.dsp.rows import Padded, padded_zeros

# The soft decoder assumes the SINR at which decoding is about to succeed, since that is where its help counts. This
# is that SINR when each coded bit is sent once.
_THRESHOLD_SINR = 0.62
_KAPPA_ON_DATA = 0.57  # Of the decoder's own slope. All of it would be right for a far longer burst, and here diverges.
_KAPPA_ON_CODE = 0.45  # The time code is known outright, so this is against an x of power 1.
_MEMORY = 0.2  # Of the last x, kept in the next one to damp the swings that κ causes.
_MIN_PROGRESS = 0.005  # In a word's fit. Less than this is how it wanders when there is nothing to find.


class Turbo(NamedTuple):
    """The loop's constants and buffers."""

    trust: float
    """What turns a soft value into half its log-likelihood ratio, in a burst of energy 1."""
    max_step: float
    """The phase step of the largest CFO."""
    guess: Padded
    """ŝ."""
    heard: Padded
    """x."""
    before: Padded
    """The last step's x."""
    forward: Real
    means: Real
    """E[c] for each coded bit."""


def make_turbo(air: Air, max_step: float) -> Turbo:
    length, sinr = SYMBOLS_PER_SLOT * air.subcarriers, _THRESHOLD_SINR * 3 * WORD_BITS / air.coded_bits
    guess, heard, before = padded_zeros(3, length)
    trust, means = math.sqrt(sinr * (1 + sinr) * 2 * length), np.zeros(3 * WORD_BITS, np.float32)
    return Turbo(trust, max_step, guess, heard, before, bcjr.make_forward(WORD_BITS), means)


@lean
def _guess_again(decoder: Decoder, turbo: Turbo, time_code: int, extrinsic: float) -> None:
    """ŝ without its carrier, for the x that was last decoded."""
    known, length, guess, means = decoder.search.known, decoder.plane.length, turbo.guess, turbo.means
    bcjr.expected_bits(decoder.soft, turbo.trust, turbo.forward, means)
    certainty, bit = np.float32(0), 0
    for m in range(len(means)):
        certainty += means[m] * means[m]
    for i in range(known, length):
        guess[i] = complex(means[bit], means[bit + 1])
        bit = bit + 2 if bit + 2 < len(means) else 0
    kappa = extrinsic * _KAPPA_ON_DATA * turbo.trust * (1 - certainty / len(means))
    rows.blend(guess, np.sqrt(0.5), decoder.flat, -np.sqrt(0.5) * kappa, guess)
    for i in range(known):
        guess[i] = decoder.codes[time_code, i] - decoder.flat[i] * (extrinsic * _KAPPA_ON_CODE * np.sqrt(length))


@lean
def follow(
    decoded: DecodedSet,
    combiner: Combiner,
    candidates: Candidates,
    decoder: Decoder,
    turbo: Turbo,
    effort: Effort,
    budget: int,
    deadline: float,
) -> tuple[int, carrier.Carrier, int]:
    """Follow `turbo.heard`. Returns an identity or NO_IDENTITY, its carrier, and how many words were decoded."""
    plane, guess, heard = decoder.plane, turbo.guess, turbo.heard
    time_code, found, best_fit = candidates.time_code[0], (0.0, 0.0, 0.0), 0.0
    words = stalled = searches = 0
    while True:
        # The beam can drift to another UE, most of all at first, so the search comes at steps 0, 1, 3, 6, 10 and so on.
        if 2 * words == searches * (searches + 1):
            preamble = nearest_preamble(candidates, heard)
            time_code = candidates.time_code[preamble]
            found = carrier.search(plane, decoder.search, heard, decoder.codes[time_code], candidates.offset[preamble])
            searches += 1
        carrier.mix(plane, heard, found, -1.0, decoder.flat)
        identity, word_fit = decide(decoder, time_code)
        words += 1
        stalled = stalled + 1 if word_fit < best_fit + _MIN_PROGRESS else 0
        best_fit = max(best_fit, word_fit)
        spent = stalled > effort.patience or words >= min(effort.steps, budget)
        if identity != NO_IDENTITY or spent or now() > deadline:
            return identity, found, words

        _guess_again(decoder, turbo, time_code, effort.extrinsic)
        phase, offset, step = carrier.follow(plane, decoder.flat, guess, found)
        found = phase, offset, min(max(step, -turbo.max_step), turbo.max_step)
        carrier.mix(plane, guess, found, 1.0, guess)
        rows.scale(heard, 1.0, turbo.before)
        if listen(combiner, decoded, effort.floor, guess, heard) < effort.min_gain and words > 1:
            return NO_IDENTITY, found, words
        rows.blend(heard, 1.0, turbo.before, _MEMORY, heard)
        rows.normalise(heard)
