"""The radio interface on a SoapySDR device, in its native int16."""

import math
import threading
import time
from collections.abc import Callable
from ctypes import byref, c_int, c_longlong, c_size_t
from fractions import Fraction

import numpy as np

from sdr_ra.dsp.arrays import Array, Samples
from sdr_ra.errors import UserError, require
from sdr_ra.radio import soapy_api as api
from sdr_ra.radio.base import EndOfStream, Radio
from sdr_ra.radio.pieces import PieceReader
from sdr_ra.radio.settings import Device
from sdr_ra.radio.soapy_setup import configure, device_args

_CALL_TIMEOUT_US = 100_000
_START_MARGIN_S = 0.05
_MAX_ERRORS_IN_A_ROW = 6


class SampleClock:
    """Nanoseconds to samples and back, in integers and to the nearest, so that a round trip is exact."""

    def __init__(self, sample_rate: float) -> None:
        per_ns = Fraction(sample_rate) / 10**9
        self._samples, self._ns = per_ns.numerator, per_ns.denominator

    def samples(self, ns: int) -> int:
        return (2 * ns * self._samples + self._ns) // (2 * self._ns)

    def ns(self, samples: int) -> int:
        return (2 * samples * self._ns + self._samples) // (2 * self._samples)


class SoapyRadio(Radio):
    """Without `transmit`, no transmit chain is ever tuned or opened."""

    def __init__(
        self,
        device: Device,
        name: str,
        sample_rate: float,
        frequency: float | None,
        transmit: bool,
        note: Callable[[str], None],
        patience_s: float = 5.0,
    ) -> None:
        super().__init__(device.channels, transmit)
        self._clock, self._sample_rate, self._patience_s = SampleClock(sample_rate), sample_rate, patience_s
        self._reading, self._writing = threading.Lock(), threading.Lock()
        self._streams: dict[int, int] = {}
        self._closed = False
        self.handle = api.Handle(device_args(device), name)
        try:
            configure(self.handle, device, sample_rate, frequency, transmit, note)
            channels = (c_size_t * device.channels)(*range(device.channels))
            for direction in (api.RX, api.TX)[: 1 + transmit]:
                self._streams[direction] = self.handle.call(
                    "setupStream", direction, "CS16", channels, device.channels, None
                )
            if transmit:
                self.handle.call("activateStream", self._streams[api.TX], 0, 0, 0)
            self._start_receiving(_START_MARGIN_S)
        except BaseException:
            self.close()
            raise
        self._reader = PieceReader(self._pull, device.channels, np.int16)

    def now(self) -> int:
        with self._reading:
            return max(self._hardware_time(), self._stream_start)

    def read(self, start: int, count: int) -> Samples | None:
        samples = self._reader.read(start, count)
        if self.transmits and self._writing.acquire(blocking=False):
            try:
                self._count_transmit_faults()
            finally:
                self._writing.release()
        return samples

    def write(self, start: int, samples: Samples) -> None:
        require(self.transmits, f"{self.handle.name} was opened to receive only")
        sent, deadline = 0, time.monotonic() + self._patience_s
        while sent < samples.shape[1]:
            # Drivers clear the flags, so each piece gets its own. The end of the burst counts only once all is taken.
            flags, rest = c_int(api.END_BURST | (0 if sent else api.HAS_TIME)), samples[:, sent:]
            pointers = _pointers(rest)
            with self._writing:
                self._check_open()
                result = self.handle.raw(
                    "writeStream",
                    self._streams[api.TX],
                    pointers.ctypes.data,
                    rest.shape[1],
                    byref(flags),
                    self._clock.ns(start),
                    _CALL_TIMEOUT_US,
                )
            if (result < 0 and result != api.TIMEOUT) or time.monotonic() > deadline:
                raise self._vanished("takes no samples")
            sent += max(result, 0)

    def close(self) -> None:
        already, self._closed = self._closed, True
        if already:
            return
        for direction, lock in ((api.TX, self._writing), (api.RX, self._reading)):
            with lock:
                if stream := self._streams.pop(direction, None):
                    self.handle.raw("deactivateStream", stream, 0, 0)
                    self.handle.raw("closeStream", stream)
        self.handle.raw("unmake")

    def _hardware_time(self) -> int:
        self._check_open()
        return self._clock.samples(self.handle.call("getHardwareTime", ""))

    def _start_receiving(self, margin_s: float) -> None:
        """Several channels only start together at a time in the future."""
        self._stream_start = self._hardware_time() + math.ceil(margin_s * self._sample_rate)
        self.handle.call("activateStream", self._streams[api.RX], api.HAS_TIME, self._clock.ns(self._stream_start), 0)

    def _pull(self, view: Samples) -> tuple[int, int]:
        flags, time_ns, pointers = c_int(), c_longlong(), _pointers(view)
        errors, deadline = 0, time.monotonic() + self._patience_s
        while True:
            with self._reading:
                self._check_open()
                stream = self._streams[api.RX]
                result = self.handle.raw(
                    "readStream",
                    stream,
                    pointers.ctypes.data,
                    view.shape[1],
                    byref(flags),
                    byref(time_ns),
                    _CALL_TIMEOUT_US,
                )
                if result > 0:
                    require(
                        flags.value & api.HAS_TIME, f"{self.handle.name} gives no timestamps, so it cannot keep a frame"
                    )
                    return self._clock.samples(time_ns.value), result
                if result == api.OVERFLOW:
                    self.counters["overflows"] += 1
                elif result not in (0, api.TIMEOUT):  # A start that came too late, or a broken stream.
                    errors += 1
                    self.counters["stream_errors"] += 1
                    if errors == _MAX_ERRORS_IN_A_ROW:
                        raise self._vanished("gives only stream errors")
                    try:
                        self.handle.raw("deactivateStream", stream, 0, 0)
                        self._start_receiving(_START_MARGIN_S * errors)
                    except UserError as error:
                        raise self._vanished("does not answer") from error
            if time.monotonic() > deadline:
                raise self._vanished(f"has sent nothing for {self._patience_s:g} s")

    def _count_transmit_faults(self) -> None:
        """A late burst is dropped though its write succeeded, and only the stream's status tells."""
        mask, flags, time_ns = c_size_t(), c_int(), c_longlong()
        while not self._closed:
            status = self.handle.raw(
                "readStreamStatus", self._streams[api.TX], byref(mask), byref(flags), byref(time_ns), 0
            )
            if status in (api.TIME_ERROR, api.UNDERFLOW):
                self.counters["late_bursts" if status == api.TIME_ERROR else "underflows"] += 1
            elif status != 0:
                return

    def _check_open(self) -> None:
        if self._closed:
            raise EndOfStream

    def _vanished(self, symptom: str) -> UserError:
        return UserError(
            f"{self.handle.name} has vanished: it {symptom}. Transmission has stopped; check its cable and power"
        )


def _pointers(samples: Samples) -> Array:
    """The address of each channel's row."""
    assert samples.dtype == np.int16 and (samples.shape[1] == 1 or samples.strides[1] == 4)
    return np.asarray(samples.ctypes.data + np.arange(len(samples)) * samples.strides[0], np.intp)
