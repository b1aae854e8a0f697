"""What a SoapySDR device's receive and transmit streams share."""

import threading
import weakref
from collections import Counter
from collections.abc import Callable, Sequence
from ctypes import Array, c_void_p
from typing import Any

import numpy as np

from sdr_ra.dsp.arrays import Samples
from sdr_ra.errors import UserError
from sdr_ra.radio.base import EndOfStream
from sdr_ra.radio.sample_clock import SampleClock
from sdr_ra.radio.soapy_api import Handle
from sdr_ra.radio.soapy_direct import Inlet, Outlet

_POINTERS: dict[int, Array[c_void_p]] = {}  # By the id of their array.


class SoapyStream:
    """One direction's int16 streams, each on a group of channels.

    Once it is closed, from any thread, calls raise EndOfStream.
    """

    def __init__(
        self,
        handle: Handle,
        clock: SampleClock,
        counters: Counter[str],
        patience_s: float,
        *,
        direction: int,
        groups: Sequence[Sequence[int]],
    ) -> None:
        self._handle, self._clock, self._counters, self._patience_s = handle, clock, counters, patience_s
        self._lock = threading.Lock()
        self._streams: list[int] = []
        try:
            for channels in groups:
                self._streams.append(handle.open_stream(direction, channels))
        except UserError:
            self.close()
            raise

    def close(self) -> None:
        streams, self._streams = self._streams, []
        with self._lock:
            for stream in streams:
                self._handle.close_stream(stream)

    def _call(self, function: str, *arguments: Any, stream: int = 0) -> int:
        """A call on one of the streams, which returns a count or an error's code."""
        with self._lock:
            if not (streams := self._streams):
                raise EndOfStream
            return int(self._handle.raw(function, streams[stream], *arguments))

    def _run(self, kernel: Callable[[Any], int], port: Inlet | Outlet) -> int:
        """Let a kernel use the streams, which cannot be closed meanwhile."""
        with self._lock:
            if not self._streams:
                raise EndOfStream
            return kernel(port)

    def _vanished(self, symptom: str) -> UserError:
        reason = f" ({said})" if (said := self._handle.last_error()) else ""
        return UserError(
            f"{self._handle.name} has vanished: it {symptom}{reason}. "
            "Transmission has stopped; check its cable and power"
        )


def row_pointers(samples: Samples) -> Array[c_void_p]:
    """The address of each channel's row of int16 pairs. They are kept for as long as the array lives."""
    if (pointers := _POINTERS.get(id(samples))) is None:
        assert samples.itemsize == 2 and (samples.shape[1] == 1 or samples.strides[1] == 4)
        addresses = samples.ctypes.data + samples.strides[0] * np.arange(len(samples), dtype=np.intp)
        pointers = _POINTERS[id(samples)] = (c_void_p * len(samples)).from_buffer(addresses.data)
        weakref.finalize(samples, _POINTERS.pop, id(samples))
    return pointers
