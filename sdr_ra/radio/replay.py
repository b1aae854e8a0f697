"""A radio that hands out prepared slots at the sample rate, for profiling. What it is given to send goes nowhere."""

import time

from sdr_ra.dsp.arrays import Samples
from sdr_ra.radio.base import Radio

_BUFFER_FRAMES = 4  # How far behind a reader may fall before the samples are gone, as in a radio's buffer.


class ReplayRadio(Radio):
    """Its time is the host's monotonic clock, so that all front ends agree."""

    def __init__(self, slots: dict[int, Samples], frame_len: int, samples_per_second: float, noise: float) -> None:
        """slots maps a start within the frame to (frame, channel, sample, 2), which repeats for ever."""
        super().__init__(next(iter(slots.values())).shape[1], transmits=True)
        self._slots, self._frame_len, self._ns_per_sample = slots, frame_len, 1e9 / samples_per_second
        self.thermal_noise = noise

    def now(self) -> int:
        return int(time.monotonic_ns() / self._ns_per_sample)

    def arrival_ns(self, end: int) -> int:
        return int(end * self._ns_per_sample)

    def read(self, start: int, count: int) -> Samples | None:
        wait_ns = self.arrival_ns(start + count) - time.monotonic_ns()
        if -wait_ns > _BUFFER_FRAMES * self._frame_len * self._ns_per_sample:
            self.counters["overflows"] += 1
            return None
        time.sleep(max(wait_ns, 0) / 1e9)
        frame, offset = divmod(start, self._frame_len)
        prepared = self._slots[offset]
        return prepared[frame % len(prepared), :, :count]

    def write(self, start: int, samples: Samples) -> None:
        self.counters["late_bursts"] += start < self.now()

    def close(self) -> None:
        pass
