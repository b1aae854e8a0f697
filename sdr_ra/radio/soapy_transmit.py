"""Timed bursts out of a SoapySDR device, and which of them failed.

A USRP takes an antenna off its receiver while that channel's stream runs a burst, even one of zeros. So a radio whose
antennas must hear each other has a stream for each channel. Any other has one for all, which is cheaper.
"""

from collections import deque
from ctypes import byref, c_int, c_longlong, c_size_t
from typing import Any

import numpy as np

from sdr_ra.dsp.arrays import Samples
from sdr_ra.dsp.jit import load
from sdr_ra.radio import soapy_api as api
from sdr_ra.radio.base import PIECE_BYTES, EndOfStream
from sdr_ra.radio.settings import Device
from sdr_ra.radio.soapy_direct import CLOSED, DONE, IN_BURST, ONLY, TIME_NS, Outlet, Writing, give
from sdr_ra.radio.soapy_stream import SoapyStream

# A packet that the link lost leaves the same hole in a burst as one that came too slowly.
_FAULTS = {api.TIME_ERROR: "late_bursts", api.UNDERFLOW: "underflows", api.CORRUPTION: "underflows"}
_LEAST_TURN = 1024


class TransmitStream(SoapyStream):
    def __init__(self, *arguments: Any, device: Device, each_alone: bool) -> None:
        channels, state = range(device.channels), np.zeros(4, np.int64)
        groups = [channels[channel : channel + 1] for channel in channels] if each_alone else [channels]
        self._state = state.data
        super().__init__(*arguments, direction=api.TX, groups=groups)
        self._all, self._padding = range(len(self._streams)), device.burst_padding_samples
        # A B210's streams share one queue, in which one's later samples would hold up the other's first.
        share_a_queue = len(self._all) > 1 and device.usrp == "b200"
        self.outlet = Outlet(
            *self._handle.addresses("writeStream"),
            streams=np.array(self._streams, np.int64),
            turn=self._call("getStreamMTU") if share_a_queue else max(PIECE_BYTES // (4 * len(channels)), _LEAST_TURN),
            padding=np.zeros((len(channels), self._padding, 2), np.int16),
            patience_s=float(self._patience_s),
            state=state,
            rows=np.zeros(len(channels), np.int64),
            flags=np.zeros(1, np.int32),
        )
        load(give, self.outlet, 0, 0, 0, False)
        self._written: deque[int] = deque(maxlen=64)
        self._counted: deque[int] = deque(maxlen=64)
        for stream in self._all:
            self._call("activateStream", 0, 0, 0, stream=stream)

    def write(self, start: int, samples: Samples, more: bool, channel: int | None) -> None:
        rows, count, _ = samples.shape
        assert rows == len(self.outlet.rows) and samples.itemsize == 2 and (count == 1 or samples.strides[1] == 4)
        address = samples.__array_interface__["data"][0]
        self.write_with(start, lambda outlet: give(outlet, address, samples.strides[0], count, more), channel)

    def write_with(self, start: int, writing: Writing, channel: int | None = None) -> None:
        state = self._state
        if not state[IN_BURST]:
            self._written.append(start)
            state[TIME_NS] = self._clock.ns(start - self._padding)
            state[ONLY] = -1 if channel is None or len(self._all) == 1 else channel
        if self._run(writing, self.outlet) != DONE:
            raise self._vanished("takes no samples") if self._streams else EndOfStream

    def close(self) -> None:
        self._state[CLOSED] = True
        super().close()

    def spoilt_bursts(self) -> list[int]:
        """A late write succeeds, and only the stream's status tells: once for each packet of each channel."""
        mask, flags, time_ns = c_size_t(), c_int(), c_longlong()
        report, spoilt = (byref(mask), byref(flags), byref(time_ns)), []
        for stream in self._all:
            while (status := self._call("readStreamStatus", *report, 0, stream=stream)) == 0 or status in _FAULTS:
                if status and self._written:
                    start = self._burst_at(time_ns.value) if flags.value & api.HAS_TIME else self._written[-1]
                    if start not in self._counted:
                        self._counted.append(start)
                        self._counters[_FAULTS[status]] += 1
                        spoilt.append(start)
        return spoilt

    def _burst_at(self, time_ns: int) -> int:
        """A status has the time of the fault, which is in or after its burst."""
        latest = self._clock.samples(time_ns) + self._padding + 1
        return max((start for start in self._written if start <= latest), default=self._written[0])
