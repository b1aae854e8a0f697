"""The BS's work on a run's slots: each is answered before its deadline, or counted as late or lost."""

import math
import time
from typing import NamedTuple

import numpy as np

from sdr_ra.air import beacon, levels
from sdr_ra.air.grant import grant_entries
from sdr_ra.air.identity import NO_IDENTITY
from sdr_ra.bs.front_end import Uplink
from sdr_ra.bs.station import Access
from sdr_ra.dsp.arrays import Complex
from sdr_ra.dsp.stopwatch import IDLE, Stopwatch
from sdr_ra.live.calibrator import Calibrator
from sdr_ra.live.lines import listed
from sdr_ra.live.nodes.reporter import Reporter
from sdr_ra.live.plan import Plan
from sdr_ra.protocols.base import BsSide, Outcome
from sdr_ra.protocols.stations import make_station, warm_up
from sdr_ra.protocols.timeline import Timeline
from sdr_ra.scoring.events import Calibrated, Heard, as_heard
from sdr_ra.stream.messages import Message, Setup, Sounding, Transmit

# The share of the time allowed that a search may take. The rest is for the grant's way to the radio.
_SEARCH_SHARE_IN_THREAD, _SEARCH_SHARE_OVER_LINK = 0.8, 0.65
_NO_VALUES = np.zeros((0, 0, 0), np.complex64)


class _OpenFrame(NamedTuple):
    number: int
    access: Access
    side: BsSide


class BsProcessor:
    """It has no socket. Its messages are for the whole array, and its events wait for `report`."""

    def __init__(self, plan: Plan, reporter: Reporter, shares_a_thread: bool) -> None:
        self._plan, self._reporter, self._timeline = plan, reporter, Timeline(plan.flowgraph)
        self._antennas, self._allowed_ns, self._usable_ns = plan.antennas, plan.allowed_ns(), plan.usable_ns()
        # With no answer to send, only a search that holds up the radio's reader need hurry.
        search_ns = (self._allowed_ns if shares_a_thread else self._usable_ns)[self._timeline.access]
        self._search_ns = search_ns * (_SEARCH_SHARE_IN_THREAD if shares_a_thread else _SEARCH_SHARE_OVER_LINK)
        self._scale = np.float32(levels.downlink_lsb_per_root_mw(plan.flowgraph.bs.max_power_dbm))
        self._watch = Stopwatch() if plan.profile else IDLE
        self._calibrator = Calibrator(plan, reporter)
        self._open: _OpenFrame | None = None
        self._last_repeat: tuple[Access, Uplink] | None = None
        self._closed: list[tuple[int, str, Outcome | None]] = []
        self._unchecked: list[tuple[Uplink, Access]] = []
        self.station = make_station(
            plan.flowgraph, self._antennas, calibration=plan.calibration, detector=plan.detector, watch=self._watch
        )
        self._describe_array()
        warm_up(plan.flowgraph, self._antennas, also=self.station if plan.paced else None)
        self._watch.collect()

    def attend(
        self, start: int, heard_ns: int, uplink: Uplink | None, sessions: tuple[int, ...], overflows: int
    ) -> Message:
        """The answer to the slot at `start`, whose last sample came at heard_ns.

        sessions and overflows are the front ends': a change in either makes the array's phases stale.
        """
        began_ns, (frame, offset) = time.monotonic_ns(), divmod(start, self._timeline.frame_len)
        self._watch.restart()
        if self._open and self._open.number != frame:
            self._close(self._open.number, "lost")
        late = self._plan.paced and began_ns > heard_ns + self._usable_ns[offset]
        values, entries, sounding = _NO_VALUES, b"", None
        if self._calibrator.busy:
            if offset == self._timeline.access and self._calibrator.succeeded:
                self._close(frame, "late" if late else "processed" if uplink else "lost")
        elif offset == self._timeline.access or self._open:
            if late or uplink is None:
                self._close(frame, "late" if late else "lost")
            else:
                values, entries = self._serve(frame, heard_ns, uplink)
        if offset == self._timeline.last_uplink:
            if calibration := self._calibrator.attend(start, uplink, sessions, overflows):
                self.station.calibrate(calibration)
                self._describe_array()
                self._reporter.send(Calibrated(calibration))
            if order := self._calibrator.next_sounding(start):
                sounding, values = Sounding(order.start, order.antenna), order.values * self._scale
        header = Transmit(
            first_antenna=0,
            antennas=self._antennas,
            answers=start,
            symbols=values.shape[1],
            subcarriers=values.shape[2],
            grant=entries,
            sounding=sounding,
            announcement=self._announcement(),
            stages_ns=self._watch.collect() or {"bs": time.monotonic_ns() - began_ns},
        )
        return header, [values] if len(values) else []

    def rehearse(self) -> None:
        """Repeat the last Step 3, if this frame's is to come, so that its code and tables are in the cache."""
        if self._open and self._last_repeat:
            self.station.admit(self.station.confirm(*self._last_repeat))
            self._watch.collect()

    def report(self) -> None:
        """Tell the supervisor of the frames that have closed."""
        for uplink, access in self._unchecked:
            self._check_antennas(uplink, access)
        self._unchecked.clear()
        for frame, status, outcome in self._closed:
            heard = as_heard(frame, outcome) if outcome else Heard(frame, status)
            heard.status = status
            if outcome:
                self._check_outcome(outcome)
            self._reporter.report_counts()
            self._reporter.send(heard)
        self._closed.clear()
        self._reporter.report_counts()

    def _serve(self, frame: int, heard_ns: int, uplink: Uplink) -> tuple[Complex, bytes]:
        """The protocol's next step: values for the RA block, or the grant's entries."""
        station, paced = self.station, self._plan.paced
        if self._open is None:
            since_ns = heard_ns if self._plan.transmit else time.monotonic_ns()
            left_s = (since_ns + self._search_ns - time.monotonic_ns()) / 1e9
            access = station.access(uplink, time.perf_counter() + left_s if paced else math.inf)
            self._open = _OpenFrame(frame, access, self._timeline.protocol.bs_side(station, access))
            answer = next(self._open.side)
        else:
            access, answer = self._open.access, self._open.side.send(uplink)
            self._last_repeat = access, uplink
        self._unchecked.append((uplink, access))
        if not isinstance(answer, Outcome):
            return answer * self._scale if len(access.candidates) else _NO_VALUES, b""
        entries = grant_entries(station.air, answer.detected.identity, answer.detected.delay_samples, answer.admitted)
        station.learn(access)
        if station.live != self._live:
            self._describe_array()
        late = paced and time.monotonic_ns() > heard_ns + self._usable_ns[self._timeline.last_uplink]
        self._close(frame, "late" if late else "processed", answer)
        self._watch.lap("admitting")
        return _NO_VALUES, entries

    def _close(self, frame: int, status: str, outcome: Outcome | None = None) -> None:
        self._open = None
        self._closed.append((frame, status, outcome))

    def _announcement(self) -> bytes:
        """Nothing until the array is calibrated, and so no beacon. A later calibration bars all UEs while it lasts.

        The front ends fill in the frame's number.
        """
        if self._calibrator.busy and not self._calibrator.succeeded:
            return b""
        announcement = self.station.announcement(0)
        return beacon.pack(announcement._replace(access_chance=0.0) if self._calibrator.busy else announcement)

    def _describe_array(self) -> None:
        corrections, self._live = self.station.corrections, self.station.live
        header = Setup(
            first_antenna=0,
            antennas=self._antennas,
            live=bytes(self._live),
            advance=corrections.advance if corrections else 0,
            announcement=self._announcement(),
        )
        self.setup: Message = header, [corrections.transmit_delays if corrections else np.zeros(self._antennas)]
        """What the front ends need to make the beacon and the grant. It is replaced when that changes."""

    def _check_outcome(self, outcome: Outcome) -> None:
        reporter = self._reporter
        if outcome.candidates.cut_short:
            reporter.counters["searches_cut_short"] += 1
        if unsent := int(np.count_nonzero(outcome.detected.identity != NO_IDENTITY)) - len(outcome.admitted):
            reporter.counters["grants_without_room"] += unsent
            reporter.note(f"the grant has room for {len(outcome.admitted)} UEs: a larger air.fft_size carries more")

    def _check_antennas(self, uplink: Uplink, access: Access) -> None:
        reporter = self._reporter
        if clipped := int(uplink.clipped.sum()):
            reporter.counters["clipped_samples"] += clipped
            antennas = listed(np.flatnonzero(uplink.clipped))
            reporter.note(f"samples clip on antennas {antennas}: lower the receive gain", "clipping")
        if uplink.present is not None:
            reporter.counters["partial_slots"] += 1
            missing = listed(np.flatnonzero(~uplink.present))
            reporter.note(f"antennas {missing} are missing: working on the other {uplink.present.sum()}")
        if aside := access.set_aside:
            reporter.counters["slots_with_dead_antennas"] += 1
            reporter.note(f"antennas {listed(aside)} are dead or hold a tone, and are set aside", f"dead {aside[0]}")
