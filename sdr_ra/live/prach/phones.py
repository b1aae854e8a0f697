"""Radios that hear the emulated phones. Nobody answers a phone, so each front end makes its own share of the air."""

import tempfile

from msgspec.structs import replace

from sdr_ra.config.flowgraph import prach_layout
from sdr_ra.dsp.arrays import Samples
from sdr_ra.emulation.prach_cell import PrachCell
from sdr_ra.live.plan import Plan, Prepared
from sdr_ra.live.playback import open_playback
from sdr_ra.radio.base import Radio

_PREPARED_BYTES, _MAX_PREPARED = 128 << 20, 64


def occasion_in(plan: Plan, frame: int) -> int:
    """Which of the cell's occasions a frame holds. No host makes them in real time, so paced ones go round."""
    return frame % _prepared(plan) if plan.paced else frame


def open_phones(plan: Plan, index: int) -> Radio:
    cell = PrachCell(plan.flowgraph, plan.seed)
    if not plan.paced:
        return _LockstepPhones(cell, plan.layout[index])
    sockets = plan.folder  # The supervisor removes it, however this process ends.
    with tempfile.TemporaryDirectory(dir=sockets) as folder:
        prepared = Prepared(folder, _prepared(plan), through_driver=plan.hardware.driver == "virtual")
        with prepared.file(cell.layout.offset_len).open("wb") as file:
            for occasion in range(prepared.frames):
                file.write(cell.samples(occasion, cell.layout.occasion_len).data)
        return open_playback(replace(plan, profile=prepared), index)


def _prepared(plan: Plan) -> int:
    occasion_bytes = 4 * plan.flowgraph.cell.antennas * prach_layout(plan.flowgraph).occasion_len
    return min(max(_PREPARED_BYTES // occasion_bytes, 2), _MAX_PREPARED)


class _LockstepPhones(Radio):
    def __init__(self, cell: PrachCell, antennas: range) -> None:
        super().__init__(len(antennas), transmits=False)
        self._cell, self._rows = cell, slice(antennas.start, antennas.stop)

    def now(self) -> int:
        return 0

    def read(self, start: int, count: int) -> Samples:
        return self._cell.samples(start // self._cell.layout.frame_len, count)[self._rows]

    def write(self, start: int, samples: Samples, more: bool = False, channel: int | None = None) -> None:
        raise RuntimeError("a PRACH run never transmits")

    def close(self) -> None:
        pass
