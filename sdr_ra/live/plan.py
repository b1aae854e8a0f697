"""Everything that a run's processes are told."""

import math
from pathlib import Path
from typing import Any

import msgspec
from msgspec import Struct

from sdr_ra.air.numerology import SYMBOLS_PER_SLOT
from sdr_ra.bs.calibration import Calibration
from sdr_ra.config.flowgraph import Flowgraph, prach_layout
from sdr_ra.protocols.timeline import Timeline
from sdr_ra.radio.settings import Hardware
from sdr_ra.user_code import ImportedDetector

_RECEIVE_ONLY_FRAMES = 20  # How stale a slot may be when there is no answer to be late with.


class Prepared(Struct, frozen=True):
    """The slots that a profile plays, round and round."""

    folder: str
    frames: int
    through_driver: bool
    """Whether SoapySDR and the playback device are there to play them."""

    def file(self, start: int) -> Path:
        """int16 (frame, antenna, sample, 2), for the uplink slot with this start within the frame."""
        return Path(self.folder, f"{start}.sc16")


class Plan(Struct, kw_only=True):
    flowgraph: Flowgraph
    hardware: Hardware
    seed: int = 0
    transmit: bool = True
    calibration: Calibration | None = None
    """From a file, for a BS that does not measure its own."""
    calibrate: bool = False
    detector: ImportedDetector | None = None
    record: str | None = None
    """The stem of the recording."""
    profile: Prepared | None = None
    """What to feed the front ends, with every stage timed."""
    bs_in_front_end: bool = False
    """Whether the BS runs in the only front end's thread. The supervisor decides."""
    events: str = ""
    """The supervisor's address."""

    @property
    def hears_prach(self) -> bool:
        return self.flowgraph.protocol == "prach"

    @property
    def frame_len(self) -> int:
        return (prach_layout(self.flowgraph) if self.hears_prach else Timeline(self.flowgraph)).frame_len

    @property
    def slot_len(self) -> int:
        """The samples that a recording keeps of each uplink slot."""
        return prach_layout(self.flowgraph).occasion_len if self.hears_prach else self.flowgraph.air.slot_len

    @property
    def paced(self) -> bool:
        return self.hardware.clock == "paced"

    @property
    def steady(self) -> bool:
        """Whether the radios' clocks keep to the wall clock, whatever the host does."""
        return self.paced and (self.hardware.driver == "soapy" or self._plays_back)

    @property
    def _plays_back(self) -> bool:
        """Whether prepared slots stand in for the emulated air."""
        return self.profile is not None or (self.hears_prach and self.hardware.emulated)

    @property
    def threads(self) -> int:
        """For a front end's transform. In real time, handing a piece to another Python thread takes longer than it."""
        return 1 if self.steady else self.hardware.threads

    @property
    def lead_samples(self) -> int:
        return round(self.hardware.lead_time_s * self.flowgraph.air.sample_rate)

    @property
    def sample_type(self) -> str:
        return "float32" if self.hardware.driver == "gnuradio" and self.hardware.gnuradio.item == "fc32" else "int16"

    @property
    def layout(self) -> list[range]:
        return self.hardware.layout(self.flowgraph.cell.antennas)

    @property
    def antennas(self) -> int:
        return self.layout[-1].stop

    @property
    def folder(self) -> Path:
        """The run's own, which holds its sockets."""
        return Path(self.events.removeprefix("ipc://")).parent

    @property
    def ue_radios(self) -> int:
        if self.profile or not self.transmit:
            return 0
        return 1 if self.hardware.driver == "loopback" else len(self.hardware.ue_radios)

    def roles(self) -> list[str]:
        """Every process of the whole system."""
        air = ["air"] if self.hardware.emulated and not self._plays_back else []
        front_ends = [f"front-end:{index}" for index in range(len(self.layout))]
        return [*air, *(["bs"] if front_ends else []), *front_ends, *(f"ue:{index}" for index in range(self.ue_radios))]

    def can_share_a_thread(self) -> bool:
        """Whether the BS may run in its front end's thread, with no link between them."""
        hardware = self.hardware
        on_a_radio = self._plays_back or hardware.driver in ("soapy", "virtual")
        linked = hardware.transport == "zmq" or hardware.link.address or len(self.layout) != 1
        return self.paced and on_a_radio and not linked

    def shared_settings(self) -> dict[str, Any]:
        """What the BS and its front ends must agree on."""
        flowgraph = self.flowgraph
        if self.hears_prach:
            prach = {f"prach.{key}": value for key, value in msgspec.to_builtins(flowgraph.prach).items()}
            return {"protocol": "prach", "air.sample_rate": float(flowgraph.air.sample_rate), **prach}
        sections = {"air": flowgraph.air, "frame": flowgraph.frame}
        keys = {
            f"{name}.{key}": float(value)
            for name, part in sections.items()
            for key, value in msgspec.structs.asdict(part).items()
        }
        return {"protocol": flowgraph.protocol, "bs.detector": flowgraph.bs.detector, **keys}

    def max_message_bytes(self) -> int:
        """A bound on what these settings make, in either direction."""
        air, antennas = self.flowgraph.air, max(map(len, self.layout), default=1)
        elements = max(SYMBOLS_PER_SLOT * air.subcarriers, *map(math.prod, self.block_shapes().values()))
        return 16384 + 8 * antennas * (elements + 2 + 64)  # With the noise, the clip count and the noise bins.

    def windows(self) -> dict[int, int]:
        """For each uplink slot's start in the frame: the samples that its bursts span."""
        if self.hears_prach:
            layout = prach_layout(self.flowgraph)
            return {layout.offset_len: layout.occasion_len}
        return {start: self.flowgraph.air.span(count) for start, count in Timeline(self.flowgraph).uplinks.items()}

    def block_shapes(self) -> dict[int, tuple[int, int]]:
        """Likewise, its block's symbols and subcarriers."""
        if self.hears_prach:
            layout = prach_layout(self.flowgraph)
            return {layout.offset_len: (layout.repetitions, layout.length)}
        uplinks = Timeline(self.flowgraph).uplinks
        return {start: (symbols, self.flowgraph.air.subcarriers) for start, symbols in uplinks.items()}

    def wall_ns(self, samples: float) -> int:
        """How long this many samples take on the paced clock."""
        return round(1e9 * samples / self.flowgraph.air.sample_rate / self.hardware.speed)

    def allowed_ns(self) -> dict[int, int]:
        """For each uplink slot's start in the frame: the time from its last sample to its answer's deadline."""
        if self.hears_prach:  # Nothing is answered, so a slot only has to be done before the next.
            return dict.fromkeys(self.windows(), self.wall_ns(self.frame_len))
        gaps = Timeline(self.flowgraph).time_to_answer
        return {start: self.wall_ns(gap - self.lead_samples) for start, gap in gaps.items()}

    def usable_ns(self) -> dict[int, int]:
        """Likewise, for how long each slot is worth working on."""
        stale_ns = self.wall_ns(_RECEIVE_ONLY_FRAMES * self.frame_len)
        return {start: allowed if self.transmit else stale_ns for start, allowed in self.allowed_ns().items()}
