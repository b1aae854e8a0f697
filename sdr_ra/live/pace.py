"""A radio's time on the host's monotonic clock, so that a deadline can be checked without asking the radio."""

import math
import time
from collections import Counter

from sdr_ra.live.cores import Core, spin_until
from sdr_ra.live.plan import Plan
from sdr_ra.radio.base import Radio

_WAKE_S = 0.0005  # How early a thread with priority wakes. Linux would stop it for 50 ms a second if it never slept.


class Pace:
    """A steady radio's clock is read once a frame. An emulated one can stall, so it is read at every use."""

    def __init__(self, plan: Plan, radio: Radio) -> None:
        self._radio, self._paced, self._steady = radio, plan.paced, plan.steady
        self.core = Core()
        """What the thread has been given, which decides how it waits."""
        self.counters: Counter[str] = Counter()
        self._ns_per_sample = 1e9 / plan.flowgraph.air.sample_rate / plan.hardware.speed
        self._time, self._wall_ns, self._usual_call_ns = 0, 0, math.inf

    def follow(self) -> None:
        """Read the radio's clock. A reading is left out if the host paused in the middle of it."""
        if self._paced:
            before, now = time.monotonic_ns(), self._radio.now()
            call_ns = time.monotonic_ns() - before
            if call_ns < 4 * self._usual_call_ns + 50_000 or not self._steady:
                self._time, self._wall_ns = now, before
            self._usual_call_ns = min(call_ns, 1.1 * self._usual_call_ns)

    def start_again(self) -> None:
        """Call it first, and whenever the radio's time has been moved."""
        self._usual_call_ns = math.inf
        self.follow()

    def wall_ns(self, moment: int) -> float:
        """When the radio's clock reads, or read, this time. In lockstep no time ever comes by itself."""
        if not self._paced:
            return math.inf
        if not self._steady:
            self.follow()
        return self._wall_ns + (moment - self._time) * self._ns_per_sample

    def checked_wall_ns(self, moment: int, patience_ns: float) -> float:
        """Likewise. If that was over `patience_ns` ago, ask the radio before anything is given up on its account."""
        if self._steady and time.monotonic_ns() > self.wall_ns(moment) + patience_ns:
            self.follow()
        return self.wall_ns(moment)

    def samples_past(self, moment: int) -> float:
        """How long ago the radio's clock read this time."""
        wall_ns = self.wall_ns(moment)
        return (time.monotonic_ns() - wall_ns) / self._ns_per_sample

    def wait_for(self, moment: int) -> None:
        if not self._paced:
            return
        until = self.wall_ns(moment) / 1e9
        spins = self.core.number is not None
        if (not spins or self.core.has_priority) and (nap := until - _WAKE_S * spins - time.monotonic()) > 0:
            time.sleep(nap)
        if spins:
            self.counters["host_pauses"] += spin_until(until)
