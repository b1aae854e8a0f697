"""Following one start to a decoded UE: equalise, find the carrier, decide, and equalise on the decisions again."""

import numpy as np

from sdr_ra.air.identity import NO_IDENTITY
from sdr_ra.bs.identify import MIN_FIT, decide, fit
from sdr_ra.bs.one_shot.decoded import Numerology, Roster, choose_time_code, set_carrier, waveform
from sdr_ra.bs.one_shot.equaliser import Equaliser, cancel, equalise
from sdr_ra.dsp import carrier
from sdr_ra.dsp.arrays import Complex, Real
from sdr_ra.dsp.eigen import power
from sdr_ra.dsp.jit import kernel
from sdr_ra.dsp.matrix import inner

_MAX_STEPS = 10
_SEARCH_STEPS = (0, 3, 6)  # The beam can drift to a neighbour with other codes, so they are searched for again.
_MIN_PROGRESS = 0.005
_TRUST_IN_SAMPLES, _TRUST_IN_WORD = 0.7, 1.0  # Soft guesses escape from a mixture of two UEs. Hard ones stay in it.


@kernel
def strongest_codes(x: Complex, link: Numerology) -> tuple[int, float]:
    """The time code and the offset that best fit the first symbols of a (symbol, subcarrier) burst."""
    subcarriers = x.shape[1]
    despread = np.empty(subcarriers, np.complex128)
    best, best_level = (0, 0.0), -1.0
    next_code = carrier.phasor(-2 * np.pi / subcarriers)
    for code in range(len(link.codes)):
        despread.fill(0)
        for q in range(len(link.codes)):
            for n in range(subcarriers):
                despread[n] += x[q, n] * link.codes[code, q]
        for share in (1 / 6, 1 / 2, 5 / 6):  # Of the range of delays.
            turn = carrier.phasor(2 * np.pi * share * link.max_offset)
            for freq_code in range(subcarriers):
                total = 0j
                for n in range(subcarriers - 1, -1, -1):
                    total = total * turn + despread[n]
                if power(total) > best_level:
                    best, best_level = (code, freq_code / subcarriers - share * link.max_offset), power(total)
                turn *= next_code
    return best


@kernel
def _soften(flat: Complex, code: Real, word: Complex, guess: Complex) -> None:
    """The expected symbols, given the burst without its carrier and the decoder's last word."""
    heard = flat.reshape(-1)
    x, decided, soft = heard.view(np.float32), word.reshape(-1).view(np.float32), guess.reshape(-1).view(np.float32)
    scale = np.float32(_TRUST_IN_SAMPLES * np.sqrt(len(x) / (inner(heard, heard) + 1e-30)))
    for i in range(len(x)):
        belief = scale * x[i] + np.float32(_TRUST_IN_WORD * np.sqrt(2)) * decided[i]
        soft[i] = belief / np.sqrt(np.float32(2) + np.float32(2) * belief * belief)  # Shaped like tanh, at level √½.
    for q in range(len(code)):
        guess[q].fill(code[q])


@kernel
def pursue(
    starts: Complex, equaliser: Equaliser, roster: Roster, count: int, link: Numerology, min_gain: float, budget: int
) -> tuple[int, int]:
    """Try each (start, sample) row. UEs that decode join the roster after the first `count`, and are cancelled.

    A start is dropped when the equaliser's gain on it is under min_gain, or its words stop improving. At most
    `budget` words are decoded. Returns the new count, and what is left of the budget.
    """
    shape = roster.symbols.shape[1:]
    x, flat, guess = np.empty(shape, np.complex64), np.empty(shape, np.complex64), np.empty(shape, np.complex64)
    for start in starts:
        if count == len(roster.identity):
            break
        for i in range(len(start)):
            x.reshape(-1)[i] = start[i]
        word, code, found, best_fit = roster.symbols[count], 0, (0.0, 0.0, 0.0), 0.0
        for step in range(min(_MAX_STEPS, budget + 1)):
            if step in _SEARCH_STEPS:
                code, offset = strongest_codes(x, link)
                found = carrier.search(x, link.codes[code], offset, 0.2, link.max_turn)
                word.fill(0)
            carrier.rotate(x, found, -1.0, flat)
            if step > 0:
                identity, word_fit = decide(flat, link.codes[code], word), fit(flat, word)
                budget -= 1
                if identity != NO_IDENTITY and word_fit >= MIN_FIT:
                    if identity not in roster.identity[:count]:
                        roster.identity[count] = identity
                        roster.time_code[count] = choose_time_code(flat, link.codes, word)
                        set_carrier(roster, count, carrier.follow(flat, word, found))
                        waveform(roster, count, link, guess)
                        cancel(equaliser, guess.reshape(-1))
                        count += 1
                    break
                if word_fit < best_fit + _MIN_PROGRESS and step >= _SEARCH_STEPS[1]:
                    break
                best_fit = max(best_fit, word_fit)
            _soften(flat, link.codes[code], word, guess)
            found = carrier.follow(flat, guess, found)
            carrier.rotate(guess, found, 1.0, guess)
            if equalise(equaliser, guess.reshape(-1), x.reshape(-1)) < min_gain and step > 0:
                break
    return count, budget
