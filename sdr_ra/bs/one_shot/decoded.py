"""The UEs decoded so far, and what is left of the block without them.

A burst is a row s of L = 14 N samples, and the block is Y = H S + noise. Fitting all channels at once gives
H = Y S⁺, and the residual is R = Y - H S.
"""

from typing import NamedTuple

import numpy as np

from sdr_ra.air.codes import time_codes
from sdr_ra.air.numerology import SYMBOLS_PER_SLOT, Air
from sdr_ra.bs.identify import turn_per_cfo
from sdr_ra.dsp import carrier
from sdr_ra.dsp.arrays import Complex, Ints, Real
from sdr_ra.dsp.jit import inline, kernel
from sdr_ra.dsp.leakage import leak
from sdr_ra.dsp.matrix import adjoint, inner, multiply, orthonormalise

_STRONG = 10.0
_DISPERSIVE = 4.0  # A burst's derivative gets a row of its own when it holds this many times the mean residual.


class Roster(NamedTuple):
    """Room for the decoded UEs. The first `count` entries of each array are in use."""

    identity: Ints
    time_code: Ints
    carrier: Real
    """(UE, 3): phase, offset and turn."""
    symbols: Complex
    """(UE, symbol, subcarrier): d[q, n]."""


class Numerology(NamedTuple):
    """What the kernels need of the air interface."""

    codes: Real
    fft_size: int
    turn_per_cfo: float
    max_turn: float
    max_offset: float
    """θmax / N_FFT."""


def numerology(air: Air, max_cfo: float) -> Numerology:
    per_cfo = turn_per_cfo(air)
    return Numerology(
        time_codes(air.time_codes), air.fft_size, per_cfo, max_cfo * per_cfo, air.max_delay / air.fft_size
    )


class Decoded:
    """The joint fit of the decoded UEs to a block whose noise has power 1."""

    def __init__(self, block: Complex, link: Numerology) -> None:
        antennas, _, subcarriers = block.shape
        self._block, self._link = block.reshape(antennas, -1), link
        self.room = 3 * self._block.shape[1] // 4  # More rows than this would leave too little of a burst to decode.
        self.roster = Roster(
            np.empty(self.room, np.int64),
            np.empty(self.room, np.int64),
            np.empty((self.room, 3)),
            np.empty((self.room, SYMBOLS_PER_SLOT, subcarriers), np.complex64),
        )
        self.count = 0
        self.channels: Complex = np.zeros((0, antennas), np.complex64)
        """Hᴴ, as (UE, antenna)."""
        self.channel_noise: Real = np.zeros(0)
        """The variance that unit noise leaves in each UE's channel estimate."""
        self.residual: Complex = self._block
        self.basis: Complex = self._block[:0]
        """Orthonormal rows that span what has been cancelled."""
        self._slopes: Complex = self._block[:0]
        self._moved = False  # Whether the roster has been polished since its bursts were fitted.

    def settle(self) -> None:
        """A last fit and a last polish, for the UEs' reported delays and CFOs."""
        if self._moved:
            self._fit(np.concatenate([waveforms(self.roster, self.count, self._link), self._slopes]))
        self._polish()

    def refit(self) -> None:
        """Take in the UEs that have joined the roster."""
        antennas, length = self._block.shape
        fitted, rows = len(self.channels), waveforms(self.roster, self.count, self._link)
        self._fit(rows)
        self._polish()
        self._slopes = rows[:0]
        # Only a strong UE's small errors stand above the noise. A weak one's polish can wait for the next fit.
        strong = np.flatnonzero(_energies(self.channels) > _STRONG * antennas)
        if not len(strong):
            return
        if strong[-1] >= fitted:
            self._fit(rows := waveforms(self.roster, self.count, self._link))
            self._moved = False

        # An echo, or phase noise, leaves the derivative of a burst along subcarriers or symbols behind.
        slopes = _derivatives(rows[strong].reshape(len(strong), SYMBOLS_PER_SLOT, -1))
        levels = _energies(adjoint(multiply(self.residual, adjoint(slopes))))
        usual = self.residual_energy() / (length - self.count)
        if marked := min(int(np.count_nonzero(levels > _DISPERSIVE * usual)), self.room - self.count):
            self._slopes = slopes[np.argsort(-levels)[:marked]]
            self._fit(np.concatenate([rows, self._slopes]))

    def residual_energy(self) -> float:
        return inner(self.residual.reshape(-1), self.residual.reshape(-1))

    def clarity(self) -> Real:
        """Each UE's power over what the residual leaves in its beam. A wrong word leaves the right one's rest there."""
        signal = np.maximum(_energies(self.channels) - len(self._block) * self.channel_noise, 0)
        left = _energies(multiply(self.channels, self.residual)) / (self._block.shape[1] - len(self.basis))
        return np.asarray(signal**2 / (left + 1e-30))

    def _polish(self) -> None:
        """Refine each UE's delay, CFO and time code, with the others out of the way. It needs a fresh fit each time."""
        length, errors = self._block.shape[1], multiply(self.channels, self.residual)
        _refine(self.roster, self.channels, errors, self._link, length / (length - self.count))
        self._moved = True

    def _fit(self, rows: Complex) -> None:
        self.basis, triangle = orthonormalise(rows)
        weights = multiply(self._block, adjoint(self.basis))
        to_channels = adjoint(triangle)[: self.count]
        self.channels, self.channel_noise = multiply(to_channels, adjoint(weights)), _energies(to_channels)
        self.residual = multiply(weights, self.basis)
        np.subtract(self._block, self.residual, out=self.residual)


@kernel
def _energies(rows: Complex) -> Real:
    energies = np.empty(len(rows))
    for i in range(len(rows)):
        energies[i] = inner(rows[i], rows[i])
    return energies


@inline
def set_carrier(roster: Roster, ue: int, found: carrier.Carrier) -> None:
    roster.carrier[ue, 0], roster.carrier[ue, 1], roster.carrier[ue, 2] = found


@kernel
def waveform(roster: Roster, ue: int, link: Numerology, result: Complex) -> None:
    """A UE's burst as it arrives, with unit power, into a (symbol, subcarrier) array."""
    phase, offset, turn = roster.carrier[ue]
    carrier.rotate(roster.symbols[ue], (phase, offset, turn), 1.0, result)
    leak(result, turn / link.turn_per_cfo, link.fft_size)


@kernel
def waveforms(roster: Roster, count: int, link: Numerology) -> Complex:
    """S, as (UE, sample)."""
    rows = np.empty_like(roster.symbols[:count])
    for ue in range(count):
        waveform(roster, ue, link, rows[ue])
    return rows.reshape(count, -1)


@kernel
def choose_time_code(flat: Complex, codes: Real, symbols_sent: Complex) -> int:
    """The time code that fits a burst without its carrier, which is also written into symbols_sent.

    An identity can decode from a start on the wrong code, and cancelling it would then fail.
    """
    best, best_score = 0, -np.inf
    for code in range(len(codes)):
        score = 0.0
        for q in range(len(codes)):
            for n in range(flat.shape[1]):
                score += codes[code, q] * flat[q, n].real
        if score > best_score:
            best, best_score = code, score
    for q in range(len(codes)):
        symbols_sent[q].fill(codes[best, q])
    return best


@kernel
def _refine(roster: Roster, channels: Complex, errors: Complex, link: Numerology, boost: float) -> None:
    """One step on each carrier, from the (UE, sample) residual along its channel. The fit hid 1 - 1/boost of it."""
    flat = np.empty_like(roster.symbols[0])
    for ue in range(len(errors)):
        phase, offset, turn = roster.carrier[ue]
        sent, scale = roster.symbols[ue], np.float32(boost / (inner(channels[ue], channels[ue]) + 1e-12))
        carrier.rotate(errors[ue].reshape(flat.shape), (phase, offset, turn), -1.0, flat)
        for q in range(len(flat)):
            for n in range(flat.shape[1]):
                flat[q, n] = flat[q, n] * scale + sent[q, n]
        roster.time_code[ue] = choose_time_code(flat, link.codes, sent)
        set_carrier(roster, ue, carrier.follow(flat, sent, (phase, offset, turn)))


@kernel
def _derivatives(bursts: Complex) -> Complex:
    """Unit rows, (2 UE, sample): each burst times its centred subcarrier index, and times its centred symbol index."""
    count, symbols, subcarriers = bursts.shape
    rows = np.empty((count, 2, symbols, subcarriers), np.complex64)
    across = np.sqrt(12 / (subcarriers**2 - 1) / (symbols * subcarriers))
    down = np.sqrt(12 / (symbols**2 - 1) / (symbols * subcarriers))
    for ue in range(count):
        for q in range(symbols):
            for n in range(subcarriers):
                rows[ue, 0, q, n] = bursts[ue, q, n] * np.float32(across * (n - (subcarriers - 1) / 2))
                rows[ue, 1, q, n] = bursts[ue, q, n] * np.float32(down * (q - (symbols - 1) / 2))
    return rows.reshape(2 * count, -1)
