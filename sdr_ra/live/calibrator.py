"""When a run calibrates: at its start, and again whenever the phases that Step 2 needs have gone stale.

They go stale at once when a radio is opened again or overflows, and slowly as it warms up.
"""

import math
import time
from typing import NamedTuple

import numpy as np

from sdr_ra.bs.calibration import Calibration
from sdr_ra.bs.front_end import Uplink
from sdr_ra.bs.sounding import Sounder
from sdr_ra.dsp.arrays import Complex, from_db
from sdr_ra.errors import UserError
from sdr_ra.live.lines import listed
from sdr_ra.live.nodes.reporter import Reporter
from sdr_ra.live.plan import Plan
from sdr_ra.protocols.timeline import Timeline
from sdr_ra.scoring.events import Sounded

_MAX_FAILED_SOUNDINGS = 20
_SERVICE_RATIO = 4  # After an overflow, serve this many times as long as calibrating took before doing it again.
_PATIENCE_S = 3.0
_OVERFLOWED = "calibrating again, since a radio has overflowed"


class SoundingOrder(NamedTuple):
    start: int
    antenna: int
    values: Complex
    """(antenna, symbol, subcarrier), in √mW."""


class Calibrator:
    """The array is sounded in each frame's last uplink slot. No UE is served meanwhile."""

    def __init__(self, plan: Plan, reporter: Reporter) -> None:
        self._plan, self._reporter, self._timeline = plan, reporter, Timeline(plan.flowgraph)
        self._repeats = plan.calibrate and self._timeline.protocol.needs_reciprocity
        self._period = plan.hardware.calibration.every_s * plan.flowgraph.air.sample_rate or math.inf
        self._sounder: Sounder | None = None
        self._sessions: tuple[int, ...] = ()
        self._overflows = self._began = self._ended = self._rest = self._failures = 0
        self._after_overflow = False
        self._sounded: int | None = None  # The slot that the next sounding is in.
        self._waiting_since: float | None = None
        self.succeeded = False
        self.busy = plan.calibrate

    def attend(
        self, start: int, uplink: Uplink | None, sessions: tuple[int, ...], overflows: int
    ) -> Calibration | None:
        """Take a frame's last uplink slot. Returns a calibration when one is complete."""
        whole = uplink is not None and uplink.present is None
        if whole and (reason := self._reason_to_begin(start, sessions, overflows)):
            self._begin(start, reason)
            self._sessions, self._overflows = sessions, overflows
        if not self.busy:
            return None
        if self._sounder is None or (uplink and not whole and not self.succeeded):
            self._sounded = None
            self._wait_for_everyone(uplink)
            return None
        self._waiting_since = None
        if self.succeeded:
            self._reporter.counters["calibration_frames"] += 1
        else:
            self._reporter.send(Sounded())
        if self._sounded is None or start < self._sounded:
            return None
        try:
            return self._hear(self._sounder, uplink if whole and start == self._sounded else None, start)
        except UserError as error:
            if not self.succeeded:
                raise
            self._reporter.note(f"the last calibration stays in use, since a new one failed. {error}", "calibration")
            self._end(start)
            return None

    def next_sounding(self, start: int) -> SoundingOrder | None:
        """What to send in a later frame than this slot's, if it is time to say."""
        if self._sounder is None or self._sounded is not None:
            return None
        self._sounded = start + (1 + self._failures // 4) * self._timeline.frame_len  # It may have been late.
        values = self._sounder.sounding().values
        return SoundingOrder(self._sounded - self._sounder.advance, self._sounder.sender, values)

    def _reason_to_begin(self, start: int, sessions: tuple[int, ...], overflows: int) -> str | None:
        if self.busy and self._sounder is None:
            return "calibrating the array"
        if (self.busy or self._repeats) and sessions != self._sessions:
            return "calibrating again, since a front end has restarted"
        if self.busy or not self._repeats:
            return None
        if overflows != self._overflows and start - self._ended >= self._rest:
            return _OVERFLOWED
        return "calibrating again, against drift" if start - self._ended >= self._period else None

    def _begin(self, start: int, reason: str) -> None:
        plan, settings = self._plan, self._plan.hardware.calibration
        amplitude = math.sqrt(from_db(plan.flowgraph.bs.max_power_dbm + settings.level_db))
        self._sounder = Sounder(plan.flowgraph.air, plan.antennas, settings.reference_antenna, amplitude)
        self._after_overflow = reason == _OVERFLOWED
        self.busy, self._began, self._sounded, self._failures = True, start, None, 0
        self._reporter.note(reason, routine=True)

    def _end(self, start: int) -> None:
        self.busy, self._sounder, self._ended = False, None, start
        self._rest = _SERVICE_RATIO * (start - self._began) * self._after_overflow

    def _hear(self, sounder: Sounder, uplink: Uplink | None, start: int) -> Calibration | None:
        self._sounded = None
        self._failures = 0 if uplink and sounder.hear(uplink) else self._failures + 1
        if self._failures == _MAX_FAILED_SOUNDINGS and uplink is None:
            raise UserError(
                "calibration: its slots keep being lost, or lack some antennas; run `sdr-ra doctor` on each host"
            )
        try:
            if self._failures == _MAX_FAILED_SOUNDINGS:
                raise UserError(sounder.complaint())
            if not sounder.done:
                return None
            calibration = sounder.result()
        except UserError as error:
            hardware = self._plan.hardware
            if len(hardware.bs_radios) > 1 and not all(radio.takes_pps for radio in hardware.bs_radios):
                raise UserError(
                    "calibration: the BS's radios do not hear each other, and their clocks may disagree, since they "
                    "share no PPS; give them one, and set time_source"
                ) from error
            raise
        self._end(start)
        self.succeeded = True
        return calibration

    def _wait_for_everyone(self, uplink: Uplink | None) -> None:
        self._waiting_since = self._waiting_since or time.monotonic()
        if uplink is not None and uplink.present is not None and time.monotonic() > self._waiting_since + _PATIENCE_S:
            self._reporter.note(
                f"calibration waits for antennas {listed(np.flatnonzero(~uplink.present))}: start their front end, "
                "and check its link.address and link.keys"
            )
