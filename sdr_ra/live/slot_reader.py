"""Reading an uplink slot, and demodulating its symbols while the later ones are still on the air."""

import itertools
import math
from typing import Any

import numpy as np

from sdr_ra.bs.front_end import FrontEnd, Uplink
from sdr_ra.dsp.arrays import Samples
from sdr_ra.dsp.jit import load
from sdr_ra.dsp.stopwatch import Stopwatch
from sdr_ra.live.pace import Pace
from sdr_ra.live.pieces import Board
from sdr_ra.live.pieces_in import receive
from sdr_ra.live.plan import Plan
from sdr_ra.protocols.timeline import Timeline
from sdr_ra.radio.base import Radio


class SlotReader:
    def __init__(
        self, plan: Plan, front_end: FrontEnd, radio: Radio, pace: Pace, watch: Stopwatch, board: Board
    ) -> None:
        self._air, self._timeline, self._steady = plan.flowgraph.air, Timeline(plan.flowgraph), plan.steady
        self._front_end, self._radio, self._pace, self._watch = front_end, radio, pace, watch
        slack = min(self._timeline.time_to_answer.values()) - plan.lead_samples
        self._patience = slack if plan.steady and plan.transmit else 0
        step = board.step
        self._pieces = {
            offset: list(itertools.pairwise([*range(0, symbols, step), symbols]))
            for offset, symbols in self._timeline.uplinks.items()
        }
        self._copies = {
            offset: np.empty((radio.channels, self._air.slot_len, 2), plan.sample_type) for offset in self._pieces
        }
        self._kept = 0
        self._board, self._spent = board, np.zeros(2)
        if radio.inlet and front_end.tables:
            load(receive, radio.inlet, *self._arguments(front_end.begin(1), self._timeline.access, 0.0))
        self._windows: dict[int, int] = {}

    def keep_samples(self, antennas: int) -> None:
        """Keep whole slots from this many antennas, for `whole_slot`. With 0, only the bursts are received."""
        if antennas == self._kept and self._windows:
            return
        air, self._kept = self._air, antennas
        self._windows = {
            offset: air.slot_len if antennas else air.span(count) for offset, count in self._timeline.uplinks.items()
        }
        self._radio.expect(self._timeline.frame_len, self._windows, self._pace.core.spins, self._patience)

    def try_out(self, start: int) -> None:
        """Read a slot for nothing. A stream's first read is slow, since it finds out the radio's habits."""
        self._radio.prepare(start)
        self.read(start)

    def read(self, start: int) -> Uplink | None:
        """The burst in the slot that starts at this time, or None if any of it was lost."""
        offset = start % self._timeline.frame_len
        uplink = self._front_end.begin(self._timeline.uplinks[offset])
        whole = self._read_in_kernel(uplink, start, offset) if self._radio.inlet and self._front_end.tables else None
        return uplink if (self._read_pieces(uplink, start, offset) if whole is None else whole) else None

    def _read_in_kernel(self, uplink: Uplink, start: int, offset: int) -> bool | None:
        arguments = self._arguments(uplink, offset, self._pace.wall_ns(start) / 1e9 if self._steady else math.inf)
        self._spent.fill(0)
        if self._steady:
            self._pace.wait_for(start - self._air.slot_len // 2)  # The kernel waits out the rest.
        count = self._air.span(uplink.block.shape[1])
        whole = self._radio.read_with(start, count, lambda inlet: receive(inlet, *arguments))
        self._watch.restart()
        driver_s, front_end_s = self._spent.tolist()
        if self._steady:
            self._watch.add("driver", driver_s)
        self._watch.add("front_end", front_end_s)
        return whole

    def _arguments(self, uplink: Uplink, offset: int, begins_at: float) -> tuple[Any, ...]:
        timing = begins_at, self._pace.core.number is not None
        results = uplink.block, uplink.noise_bins, uplink.noise, uplink.clipped, self._copies[offset][: self._kept]
        return self._board, self._front_end.tables, *timing, *results, self._spent

    def _read_pieces(self, uplink: Uplink, start: int, offset: int) -> bool:
        symbol_len, watch = self._air.symbol_len, self._watch
        for first, stop in self._pieces[offset]:
            if self._steady:
                self._pace.wait_for(start + stop * symbol_len)
                watch.restart()
            samples = self._radio.read(start + first * symbol_len, (stop - first) * symbol_len)
            if samples is None:
                return False
            if self._steady:
                watch.lap("driver")
            else:  # That was a wait for the emulated air.
                watch.restart()
            self._front_end.add(uplink, samples, first, stop)
            if self._kept:
                self._copies[offset][: self._kept, first * symbol_len : stop * symbol_len] = samples[: self._kept]
            watch.lap("front_end")
        return True

    def whole_slot(self, start: int) -> Samples | None:
        """The samples of the slot that was just read, with its rest. They stay until that slot of the next frame."""
        if not self._kept:
            return None
        offset = start % self._timeline.frame_len
        copy, taken = self._copies[offset][: self._kept], self._air.span(self._timeline.uplinks[offset])
        if taken < self._air.slot_len:
            if (rest := self._radio.read(start + taken, self._air.slot_len - taken)) is None:
                return None
            copy[:, taken:] = rest[: self._kept]
        return copy
