"""The radio interface on a SoapySDR device, in its native int16."""

import math
import threading
from collections.abc import Callable

from sdr_ra.dsp.arrays import FULL_SCALE, Samples, from_db
from sdr_ra.errors import UserError
from sdr_ra.radio.base import EndOfStream, Radio
from sdr_ra.radio.sample_clock import SampleClock
from sdr_ra.radio.settings import Device
from sdr_ra.radio.soapy_direct import Reading, Writing
from sdr_ra.radio.soapy_receive import START_MARGIN_S, ReceiveStream
from sdr_ra.radio.soapy_setup import configure, open_handle
from sdr_ra.radio.soapy_stream import SoapyStream
from sdr_ra.radio.soapy_time import set_time
from sdr_ra.radio.soapy_transmit import TransmitStream


class SoapyRadio(Radio):
    """Without `transmit`, no transmit chain is ever tuned or opened.

    A radio that `sounds` can send on one antenna while the others listen, and keeps its phases from burst to burst.
    """

    def __init__(
        self,
        device: Device,
        name: str,
        sample_rate: float,
        frequency: float | None,
        transmit: bool,
        note: Callable[[str], None],
        patience_s: float = 5.0,
        sounds: bool = False,
    ) -> None:
        super().__init__(device.channels, transmit)
        self._timed_bursts, self.start_margin = device.timed_bursts, math.ceil(START_MARGIN_S * sample_rate)
        if device.thermal_noise_dbfs is not None:
            self.thermal_noise = FULL_SCALE**2 * from_db(device.thermal_noise_dbfs)
        self._streams: list[SoapyStream] = []
        self._asking, self._closed = threading.Lock(), False
        self.handle = open_handle(device, name, note)
        try:
            self._clock = SampleClock(configure(self.handle, device, sample_rate, frequency, transmit, note, sounds))
            shared = (self.handle, self._clock, self.counters, patience_s)
            # The order suits a B210. It refuses one transmit stream beside two receiving channels, and each stream
            # that it opens upsets its time.
            each_alone = sounds and device.usrp is not None
            self._out = TransmitStream(*shared, device=device, each_alone=each_alone) if transmit else None
            self._streams += [self._out] if self._out else []
            self._in = ReceiveStream(*shared, device=device, hardware_time=self._hardware_time)
            self._streams.append(self._in)
            self.inlet, self.outlet = self._in.inlet, self._out.outlet if self._out else None
            if device.set_time:
                set_time(self.handle, device)
        except BaseException:
            self.close()
            raise

    def now(self) -> int:
        return self._in.now()

    def expect(self, period: int, windows: dict[int, int], polling: bool = False, patience: int = 0) -> None:
        self._in.expect(period, windows, polling, patience, self._timed_bursts)

    def prepare(self, start: int) -> None:
        self._in.prepare(start)

    def read(self, start: int, count: int) -> Samples | None:
        return self._in.read(start, count)

    def read_with(self, start: int, count: int, reading: Reading) -> bool | None:
        return self._in.read_with(start, count, reading)

    def pause(self) -> None:
        """Stop a stream without windows, whose buffer would overflow during long work. `now` starts it again."""
        self._in.pause()

    def write(self, start: int, samples: Samples, more: bool = False, channel: int | None = None) -> None:
        if self._out is None:
            raise UserError(f"{self.handle.name} was opened to receive only")
        self._out.write(start, samples, more, channel)

    def write_with(self, start: int, writing: Writing) -> None:
        assert self._out is not None
        self._out.write_with(start, writing)

    def shift_time(self, samples: int) -> None:
        if samples:
            self._clock.shift += samples
            self._in.restart(0)

    def spoilt_bursts(self) -> list[int]:
        return self._out.spoilt_bursts() if self._out else []

    def close(self) -> None:
        already, self._closed = self._closed, True
        if not already:
            for stream in self._streams:
                stream.close()
            with self._asking:
                self.handle.raw("unmake")

    def _hardware_time(self) -> int:
        with self._asking:
            if self._closed:
                raise EndOfStream
            return self._clock.samples(self.handle.call("getHardwareTime", ""))
