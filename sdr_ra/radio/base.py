"""The radio interface: timed reads and timed writes, with time as a count of samples."""

import time
from abc import ABC, abstractmethod
from collections import Counter

from sdr_ra.dsp.arrays import Samples


class EndOfStream(Exception):
    """The radio has nothing more to give, and that is no fault."""


class Radio(ABC):
    """One thread may read while another writes."""

    def __init__(self, channels: int, transmits: bool) -> None:
        self.channels, self.transmits = channels, transmits
        self.counters: Counter[str] = Counter()
        """Overflows, late bursts and their like, since the radio was opened."""
        self.thermal_noise: float | None = None
        """The receivers' noise power in LSB², which only an emulated radio knows."""

    @abstractmethod
    def now(self) -> int:
        """The radio's present time."""

    @abstractmethod
    def read(self, start: int, count: int) -> Samples | None:
        """Wait for these samples, as (channel, sample, 2). None means that some were lost. Reads go forward in time.

        The array may be reused by the next read.
        """

    @abstractmethod
    def write(self, start: int, samples: Samples) -> None:
        """Send int16 (channel, sample, 2) samples at this time. A burst that comes too late is dropped and counted."""

    @abstractmethod
    def close(self) -> None:
        """Stop transmitting and receiving."""

    def arrival_ns(self, end: int) -> int:
        """When the read that has just ended at this time was complete, on the monotonic clock."""
        return time.monotonic_ns()
