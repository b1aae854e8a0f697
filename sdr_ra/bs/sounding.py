"""Measuring a calibration over the air: each antenna in turn sounds the RA block, and the others listen.

The link from i to j has the gain t_i g_ij r_j, and the delay of i's transmit chain plus that of j's receive chain.
The coupling g is the same both ways, so the ratio of a link to its reverse is c_j / c_i.
"""

import numpy as np

from sdr_ra.air.broadcast import Downlink
from sdr_ra.air.numerology import SYMBOLS_PER_SLOT, Air
from sdr_ra.bs.calibration import Calibration
from sdr_ra.bs.front_end import Uplink
from sdr_ra.dsp.arrays import Complex, Real
from sdr_ra.errors import require

_COARSE_SOUNDINGS = 3  # The loop delay can exceed the prefix, so it is found first, from the reference antenna.
_MIN_SNR = 10.0  # Per subcarrier and symbol, for a link to count.


def sounding_block(air: Air) -> Complex:
    """A unit-power chirp across the block, whose peaks are low, in each of 14 symbols."""
    chirp = np.exp(1j * np.pi * np.arange(air.subcarriers) ** 2 / air.subcarriers)
    return np.tile(chirp, (SYMBOLS_PER_SLOT, 1)).astype(np.complex64)


def link_delays(air: Air, links: Complex) -> Real:
    """The delay in samples of (..., subcarrier) responses: coarse from neighbouring subcarriers, then from distant
    ones.
    """
    delays = np.zeros(links.shape[:-1])
    for lag in (1, max(1, 2 * links.shape[-1] // 3)):
        turn = np.vecdot(links[..., :-lag], links[..., lag:]) * np.exp(2j * np.pi * lag * delays / air.fft_size)
        delays -= np.angle(turn) * air.fft_size / (2 * np.pi * lag)
    return delays


class Sounder:
    """Says what to send next, and takes what was heard, until `done`."""

    def __init__(self, air: Air, antennas: int, reference: int, amplitude: float) -> None:
        require(antennas >= 2, "calibration needs at least two antennas")
        require(
            reference < antennas, f"calibration.reference_antenna is {reference}, but the array has {antennas} antennas"
        )
        self._air, self._reference, self._amplitude = air, reference, amplitude
        rounds = -(-16 // antennas) * air.fft_size // 1024 + 1  # Small arrays have fewer links to average over.
        self._turns = [reference] * _COARSE_SOUNDINGS + [*range(antennas)] * rounds
        self._taken = 0
        self._links = np.zeros((antennas, antennas, air.subcarriers), complex)  # (sender, listener, subcarrier)
        self._snr = np.zeros((antennas, antennas))
        self.advance = 0
        """The samples by which to send the sounding early."""

    @property
    def done(self) -> bool:
        return self._taken == len(self._turns)

    @property
    def sender(self) -> int:
        """The antenna whose turn it is."""
        return self._turns[self._taken]

    def sounding(self) -> Downlink:
        values = np.zeros((len(self._links), SYMBOLS_PER_SLOT, self._air.subcarriers), np.complex64)
        values[self.sender] = self._amplitude * sounding_block(self._air)
        return Downlink(values, np.full(values.shape[:2], self._air.first_subcarrier))

    def hear(self, uplink: Uplink) -> bool:
        """Take the slot that held the last sounding. False means that nobody heard it, and it is due again."""
        sender = self.sender
        links = (uplink.block * sounding_block(self._air).conj()).mean(axis=1)
        snr = np.mean(np.abs(links) ** 2, axis=1) / np.maximum(uplink.noise, 1e-3)
        heard = (snr >= _MIN_SNR) & (uplink.clipped == 0) & (np.arange(len(links)) != sender)
        if not heard.any():
            return False
        if self._taken < _COARSE_SOUNDINGS:
            self.advance += round(float(np.median(link_delays(self._air, links[heard]))))
        else:
            self._links[sender, heard] += links[heard]
            self._snr[sender, heard] += snr[heard]
        self._taken += 1
        return True

    def complaint(self) -> str:
        """Why the present sounding keeps failing, and the cure."""
        return (
            f"calibration: no other antenna hears antenna {self.sender} 10 dB above the noise without "
            "clipping; check its cable, and change tx_gain_db or calibration.level_db"
        )

    def result(self) -> Calibration:
        antennas, reference = len(self._links), self._reference
        both_ways = (self._snr[reference] > 0) & (self._snr[:, reference] > 0) | (np.arange(antennas) == reference)
        require(
            both_ways.all(),
            f"calibration: antennas {np.flatnonzero(~both_ways).tolist()} and the reference antenna do not hear each "
            "other; check their cables, or choose another calibration.reference_antenna",
        )
        # Delay = loop + transmit[sender] + receive[listener], by weighted least squares. The ridge centres the chains.
        sender, listener = np.nonzero(self._snr)
        delays = link_delays(self._air, self._links[sender, listener])
        weights = np.minimum(self._snr[sender, listener] / np.median(self._snr[sender, listener]), 1)
        terms = np.stack([np.zeros_like(sender), 1 + sender, 1 + antennas + listener])
        normal, target = 1e-6 * np.diag([0.0] + [1.0] * (2 * antennas)), np.zeros(1 + 2 * antennas)
        np.add.at(normal, (terms[:, None], terms[None]), np.broadcast_to(weights, (3, *terms.shape)))
        np.add.at(target, terms, np.broadcast_to(weights * delays, terms.shape))
        loop, transmit, receive = np.split(np.linalg.solve(normal, target), [1, 1 + antennas])

        from_middle = np.arange(self._air.subcarriers) - (self._air.subcarriers - 1) / 2
        fitted = (loop + transmit[:, None] + receive)[..., None]
        gains = (self._links * np.exp(2j * np.pi * fitted * from_middle / self._air.fft_size)).mean(axis=2)
        gains[reference, reference] = 1
        return Calibration(
            reference_antenna=reference,
            loop_delay_samples=self.advance + float(loop[0]),
            receive_delays_samples=tuple(receive.tolist()),
            transmit_delays_samples=tuple(transmit.tolist()),
            reciprocity=tuple((c.real, c.imag) for c in (gains[reference] / gains[:, reference]).tolist()),
        )
