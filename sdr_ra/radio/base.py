"""The radio interface: timed reads and timed writes, with time as a count of samples."""

from abc import ABC, abstractmethod
from collections import Counter

from sdr_ra.dsp.arrays import Samples
from sdr_ra.errors import require
from sdr_ra.radio.soapy_direct import Inlet, Outlet, Reading, Writing

PIECE_BYTES = 300_000
"""So many bytes of samples stay in a core's own cache, on their way between a driver and a kernel."""


class EndOfStream(Exception):
    """The radio has nothing more to give, and that is no fault."""


class Radio(ABC):
    """One thread uses it, and another may close it."""

    def __init__(self, channels: int, transmits: bool) -> None:
        self.channels, self.transmits = channels, transmits
        self.counters: Counter[str] = Counter()
        """Overflows, late bursts and their like, since the radio was opened."""
        self.thermal_noise: float | None = None
        """The receivers' noise power in LSB², if it is known."""
        self.start_margin = 0
        """How many samples ahead the first read must lie."""
        self.inlet: Inlet | None = None
        self.outlet: Outlet | None = None
        """The streams as kernels use them, where the radio has such. They are for `read_with` and `write_with`."""

    @abstractmethod
    def now(self) -> int:
        """The radio's present time."""

    def expect(self, period: int, windows: dict[int, int], polling: bool = False, patience: int = 0) -> None:  # noqa: B027
        """Promise to read only in these windows, {start within the period: count}, so that the rest can be left out.

        With `polling`, a read spins and does not sleep. With `patience`, it gives up on samples that are so many late.
        """

    def prepare(self, start: int) -> None:  # noqa: B027
        """Get ready for the window that starts at this time. It may wait until then."""

    @abstractmethod
    def read(self, start: int, count: int) -> Samples | None:
        """Wait for these samples, as (channel, sample, 2). None means that some were lost. Reads go forward in time.

        The array may be reused by the next read.
        """

    def read_with(self, start: int, count: int, reading: Reading) -> bool | None:
        """Let a kernel take these samples. False means that some were lost, and None that `read` must do it."""
        return None

    def write_with(self, start: int, writing: Writing) -> None:
        """Let a kernel give a burst, or the rest of one, to the `outlet`."""
        raise NotImplementedError

    @abstractmethod
    def write(self, start: int, samples: Samples, more: bool = False, channel: int | None = None) -> None:
        """Send int16 (channel, sample, 2) samples at this time. Bursts go out in the order that they are written.

        With `more`, the next write carries on this burst. With `channel`, only that row's transmitter runs, and the
        other antennas go on receiving.
        """

    def shift_time(self, samples: int) -> None:
        """Add this to every time from now on."""
        require(not samples, "only the clock of a SoapySDR radio can be moved")

    def spoilt_bursts(self) -> list[int]:
        """The starts of the bursts, since the last call, that were late or broke off. Each is also counted once."""
        return []

    @abstractmethod
    def close(self) -> None:
        """Stop transmitting and receiving."""
