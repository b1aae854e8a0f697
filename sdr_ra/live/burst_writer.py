"""Putting downlink bursts on the air in time order. Each is made in pieces, since only the first is due at once."""

import itertools
import math
import time

import numpy as np

from sdr_ra.air import beacon, levels
from sdr_ra.air.broadcast import Downlink
from sdr_ra.air.grant import ENTRY_BYTES
from sdr_ra.air.numerology import SYMBOLS_PER_SLOT
from sdr_ra.bs.broadcaster import Broadcaster
from sdr_ra.dsp.arrays import Complex, Real, Samples, from_db, resident_zeros
from sdr_ra.dsp.jit import load
from sdr_ra.dsp.modulate import Modulator
from sdr_ra.dsp.stopwatch import Stopwatch
from sdr_ra.live.pace import Pace
from sdr_ra.live.pieces import Board
from sdr_ra.live.pieces_out import transmit, transmit_ready_made
from sdr_ra.live.plan import Plan
from sdr_ra.radio.base import Radio

_HANDOVER = 0.35  # Of a slot: the time to close a grant and to get the beacon's first piece to the radio.


class BurstMaker:
    """From bits to int16 samples, for some of the array's antennas."""

    def __init__(self, plan: Plan, antennas: range) -> None:
        self._air, self._antennas, bs = plan.flowgraph.air, antennas, plan.flowgraph.bs
        self._amplitude = math.sqrt(from_db(bs.broadcast_power_dbm)) * levels.downlink_lsb_per_root_mw(bs.max_power_dbm)
        self.modulator = Modulator(self._air.fft_size, self._air.cp_len)
        self.pilots, self.announcing = (
            resident_zeros((len(antennas), self._air.span(symbols), 2), np.int16)
            for symbols in (beacon.PILOT_SYMBOLS, SYMBOLS_PER_SLOT - beacon.PILOT_SYMBOLS)
        )
        """The beacon's first symbols, which are the same in every frame, and the others."""
        self.set_up((True,) * plan.antennas, None)

    def set_up(self, live: tuple[bool, ...], transmit_delays: Real | None) -> None:
        self.broadcaster = Broadcaster(self._air, live, self._antennas, self._amplitude, transmit_delays)
        self.prepared: tuple[int, bytes] | None = None
        self.modulator.piece(*self.beacon(0, bytes(beacon.ANNOUNCEMENT_BYTES)), 0, beacon.PILOT_SYMBOLS, self.pilots)

    def beacon(self, frame: int, announcement: bytes) -> Downlink:
        return self.broadcaster.beacon(beacon.unpack(announcement)._replace(frame=frame))

    def prepare_beacon(self, frame: int, announcement: bytes) -> None:
        """Modulate it ahead into `announcing`. That is seldom in vain, since an announcement seldom changes."""
        self.modulator.piece(*self.beacon(frame, announcement), beacon.PILOT_SYMBOLS, SYMBOLS_PER_SLOT, self.announcing)
        self.prepared = frame, announcement


class BurstWriter:
    """Each method returns when its burst's first piece was with the radio, or None if it was dropped as too late."""

    def __init__(self, plan: Plan, maker: BurstMaker, radio: Radio, pace: Pace, watch: Stopwatch, board: Board) -> None:
        self._air, self._steady, self._lead = plan.flowgraph.air, plan.steady, plan.lead_samples
        self._maker, self._radio, self._pace, self._watch = maker, radio, pace, watch
        self._board, self._job, self._spent = board, board.job[0], np.zeros(1)
        self.rehearse()
        if radio.outlet:
            downlink = maker.broadcaster.grant(bytes(ENTRY_BYTES))
            load(transmit, radio.outlet, board, maker.modulator.tables, *downlink, 0, 0.0, 0.0, self._spent)
            load(transmit_ready_made, radio.outlet, board, maker.pilots, maker.announcing)
        self._on_the_block = np.full((radio.channels, SYMBOLS_PER_SLOT), self._air.first_subcarrier)

    def response(self, start: int, values: Complex) -> int | None:
        return self._send(start, Downlink(values, self._on_the_block[:, : values.shape[1]].copy()))

    def sounding(self, start: int, values: Complex, channel: int) -> int | None:
        if not self._in_time(start):
            return None
        self._radio.write(start, self._maker.modulator(values, self._air.first_subcarrier), channel=channel)
        return time.monotonic_ns()

    def rehearse(self) -> None:
        """Make a grant for nothing, so that the real one finds its code and its tables in the cache."""
        downlink = self._maker.broadcaster.grant(bytes(ENTRY_BYTES))
        self._maker.modulator.piece(*downlink, 0, self._board.step, self._board.piece)

    def grant(self, start: int, entries: bytes, beacon_start: int) -> int | None:
        """It is broken off if it would make the beacon late."""
        downlink = self._maker.broadcaster.grant(entries)
        self._watch.lap("grant")
        return self._send(start, downlink, stop_at=beacon_start - self._lead - round(_HANDOVER * self._air.slot_len))

    def beacon(self, start: int, frame: int, announcement: bytes) -> int | None:
        if not self._steady:
            return self._send(start, self._maker.beacon(frame, announcement))
        if not self._in_time(start):
            return None
        maker = self._maker
        ahead = maker.prepared == (frame, announcement)
        ready_ns = self._write_ready_made(start, maker.announcing if ahead else maker.announcing[:0])
        self._watch.lap("driver")
        if not ahead:
            downlink = maker.beacon(frame, announcement)
            self._watch.lap("beacon")
            self._stream(start, downlink, beacon.PILOT_SYMBOLS)
        return ready_ns

    def _write_ready_made(self, start: int, tail: Samples) -> int:
        """The beacon's pilots, and then its other symbols unless `tail` is empty."""
        pilots = self._maker.pilots
        if self._radio.outlet:
            self._radio.write_with(start, lambda outlet: transmit_ready_made(outlet, self._board, pilots, tail))
            return self._ready_ns()
        self._radio.write(start, pilots, more=True)
        ready_ns = time.monotonic_ns()
        if len(tail):
            self._radio.write(start + pilots.shape[1], tail)
        return ready_ns

    def _ready_ns(self) -> int:
        return round(1e9 * float(self._job["ready_at"]))

    def _in_time(self, start: int) -> bool:
        return self._pace.samples_past(start - self._lead) < 0

    def _send(self, start: int, downlink: Downlink, stop_at: int | None = None) -> int | None:
        return self._stream(start, downlink, 0, stop_at) if self._in_time(start) else None

    def _stream(self, start: int, downlink: Downlink, begin: int, stop_at: int | None = None) -> int | None:
        if not self._radio.outlet:
            return self._write_pieces(start, downlink, begin, stop_at)
        due_s = self._pace.wall_ns(start - self._lead) / 1e9 if self._steady else math.inf
        stop_s = self._pace.wall_ns(stop_at) / 1e9 if stop_at and self._steady else math.inf
        arguments = self._board, self._maker.modulator.tables, *downlink, begin, due_s, stop_s, self._spent
        self._radio.write_with(start, lambda outlet: transmit(outlet, *arguments))
        self._watch.lap("modulator", self._spent.item(0))
        self._watch.lap("driver")
        return self._ready_ns() or None

    def _write_pieces(self, start: int, downlink: Downlink, begin: int, stop_at: int | None) -> int | None:
        symbols, ready_ns = downlink.values.shape[1], None
        for first, stop in itertools.pairwise([*range(begin, symbols, self._board.step), symbols]):
            broken_off = stop < symbols and stop_at is not None and self._pace.samples_past(stop_at) > 0
            whole = self._board.piece if stop - first == self._board.step else None
            samples = self._maker.modulator.piece(*downlink, first, stop, whole)
            self._watch.lap("modulator")
            self._radio.write(start + first * self._air.symbol_len, samples, more=stop < symbols and not broken_off)
            self._watch.lap("driver")
            if broken_off:
                return None
            ready_ns = ready_ns or time.monotonic_ns()
        return ready_ns
