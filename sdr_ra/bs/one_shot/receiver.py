"""The rounds of one-shot detection. Each tries starts, cheapest first, until it has a few UEs, and then refits."""

import math
import time
from collections.abc import Iterator

import numpy as np

from sdr_ra.air.codes import code_and_delay
from sdr_ra.air.numerology import Air
from sdr_ra.bs.detections import Detections
from sdr_ra.bs.one_shot import starts
from sdr_ra.bs.one_shot.decoded import Decoded, numerology
from sdr_ra.bs.one_shot.equaliser import Equaliser, prepare
from sdr_ra.bs.one_shot.pursuit import pursue
from sdr_ra.bs.settings import Bs
from sdr_ra.dsp import matrix
from sdr_ra.dsp.arrays import Complex, RaBlock
from sdr_ra.dsp.stopwatch import IDLE, Stopwatch

_ENOUGH_FOR_A_ROUND = 3
_DIRECTIONS = 8
_FLOOR_OVER_NOISE, _FLOOR_OVER_SIGNAL = 2.0, 0.02  # μ, from the noise's edge and from the energy still undecoded.
_WEAKEST = 0.6  # Of the noise's edge: a guess that gathers less than this is not worth following.


def min_clarity(antennas: int) -> float:
    """The final check on a decoded UE. A larger array leaves real UEs clearer, so it can ask for more."""
    return float(np.clip(0.75 * (antennas / 8) ** 0.4, 0.75, 1.6))


class OneShot:
    def __init__(self, air: Air, bs: Bs) -> None:
        self._air, self._max_decodes = air, bs.max_decodes
        self._link = numerology(air, bs.max_cfo)
        self._probe = np.zeros(1, np.int64)

    def __call__(self, block: RaBlock, deadline: float = math.inf, watch: Stopwatch = IDLE) -> Detections:
        """The UEs in a block whose noise has power 1, strongest first.

        Past the deadline, a `time.perf_counter` reading, no new start is tried.
        """
        decoded, budget = Decoded(block, self._link), self._max_decodes
        antennas, length = decoded.residual.shape
        while budget and decoded.count < decoded.room and time.perf_counter() < deadline:
            free = length - len(decoded.basis)
            edge = (math.sqrt(antennas) + math.sqrt(free)) ** 2  # The largest eigenvalue that noise gives G.
            gram = matrix.gram(decoded.residual)
            excess = max(decoded.residual_energy() - antennas * free, 0)
            if excess < edge and starts.from_directions(gram, self._probe, 16)[1] < edge:
                break
            floor = _FLOOR_OVER_NOISE * edge + _FLOOR_OVER_SIGNAL * excess
            equaliser = prepare(gram, matrix.gram(decoded.basis), floor)
            watch.lap("equaliser")

            before, min_gain = decoded.count, _WEAKEST * edge / (_WEAKEST * edge + floor)
            for rows in self._starts(equaliser, antennas, budget):
                watch.lap("starts")
                decoded.count, budget = pursue(
                    rows, equaliser, decoded.roster, decoded.count, self._link, min_gain, budget
                )
                watch.lap("decoding")
                if decoded.count >= before + _ENOUGH_FOR_A_ROUND or not budget or time.perf_counter() >= deadline:
                    break
            if decoded.count == before:
                break
            decoded.refit()
            watch.lap("cancelling")
        found = self._report(decoded)
        watch.lap("cancelling")
        return found

    def _starts(self, equaliser: Equaliser, antennas: int, salt: int) -> Iterator[Complex]:
        link, subcarriers = self._link, self._air.subcarriers
        covariances = starts.code_covariances(equaliser.gram, link.codes, subcarriers, antennas)
        above_noise = 1 + 1 / math.sqrt(antennas)
        samples = (
            (salt + np.arange(2 * _DIRECTIONS)) * 37 % equaliser.gram.shape[1]
        )  # Spread out, and other ones each round.
        yield starts.from_step1(equaliser.passes, covariances, link, (1 + math.sqrt(subcarriers / antennas)) ** 2)
        yield starts.from_every_code(equaliser.gram, covariances, link, above_noise, 0.2)
        yield starts.from_every_code(equaliser.gram, covariances, link, above_noise, 0.8)
        yield starts.from_directions(equaliser.gram, samples[:_DIRECTIONS], 2)[0]
        yield starts.from_every_code(equaliser.passes, covariances, link, above_noise, 0.5)
        yield starts.from_directions(equaliser.gram, samples[_DIRECTIONS:], 1)[0]

    def _report(self, decoded: Decoded) -> Detections:
        air, count, antennas = self._air, decoded.count, len(decoded.residual)
        if not count:
            return Detections.nobody(air, antennas)
        decoded.settle()
        roster = decoded.roster
        phase, offset, turn = roster.carrier[:count].T.copy()
        freq_code, delay_samples = code_and_delay(air, offset)
        power = np.vecdot(decoded.channels, decoded.channels).real / antennas
        snr_db = 10 * np.log10(np.maximum(power - decoded.channel_noise, power / 10) + 1e-30)
        at_corner = np.exp(
            1j * (phase - np.pi * offset * (air.subcarriers - 1) - turn * (roster.symbols.shape[1] - 1) / 2)
        )
        channel = decoded.channels.conj() * at_corner[:, None].astype(np.complex64)
        cfo = turn / self._link.turn_per_cfo
        found = Detections(
            roster.time_code[:count], freq_code, offset, delay_samples, snr_db, channel, roster.identity[:count], cfo
        )
        order = np.argsort(-snr_db)
        return found[order[decoded.clarity()[order] >= min_clarity(antennas)]]
