"""Timed reads from a SoapySDR device: in timed bursts where it has them, and else from a stream that never stops.

A burst is a command, queued ahead, to receive so many samples from such a time. It spares the driver the samples
between the slots, which are nine tenths of them.
"""

import contextlib
import math
import time
from collections import deque
from collections.abc import Callable
from ctypes import byref, c_int, c_longlong
from typing import Any

import numpy as np

from sdr_ra.dsp.arrays import Samples
from sdr_ra.errors import UserError, require
from sdr_ra.radio import soapy_api as api
from sdr_ra.radio.pieces import PieceReader
from sdr_ra.radio.settings import Device
from sdr_ra.radio.soapy_direct import CALL_TIMEOUT_US, DONE, GAP, POSITION, Inlet, Reading
from sdr_ra.radio.soapy_stream import SoapyStream, row_pointers
from sdr_ra.radio.soapy_time import boards_apart

START_MARGIN_S = 0.05
"""Several channels only start together at a time in the future."""
_RESUME_MARGIN_S = 0.01
_COMMAND_MARGIN_S = 0.001
_FIRST_SAMPLES_PATIENCE_S = 3.0
_QUEUED_BURSTS = 8  # A USRP holds 32, and does not say when it is full.
_SETTLE_SAMPLES = 100  # Filters start afresh with each burst.
_MAX_ERRORS_IN_A_ROW = 6


class _Interrupted(Exception):
    """The samples will not come. If the stream broke off, it has been set to start again."""


class ReceiveStream(SoapyStream):
    def __init__(self, *arguments: Any, device: Device, hardware_time: Callable[[], int]) -> None:
        super().__init__(*arguments, direction=api.RX, groups=[range(device.channels)])
        self._device, self._hardware_time = device, hardware_time
        self._reader = PieceReader(self._pull, device.channels, np.int16)
        self._flags, self._time_ns, self._timeout_us = c_int(), c_longlong(), CALL_TIMEOUT_US
        self._period, self._windows = 0, dict[int, int]()
        self._timed: bool | None = False  # None until the first burst has shown whether the device stops after it.
        self._bursts: deque[range] = deque()
        self._stream_start: int | None = None
        self._earliest_command = self._errors = self._burst_patience = 0
        self._silent_since: float | None = None
        self._has_received, self._boards_unproven = False, device.boards > 1
        self.inlet = Inlet(
            *self._handle.addresses("readStream"),
            stream=self._streams[0],
            samples_per_ns=self._clock.rate / 1e9,
            state=np.zeros(3, np.int64),
            rows=np.zeros(device.channels, np.int64),
            flags=np.zeros(1, np.int32),
            stamp=np.zeros(1, np.int64),
        )

    def now(self) -> int:
        """For a reader with no windows the stream starts here, and its time is never before that start."""
        now = self._hardware_time()
        self._earliest_command = max(self._earliest_command, now + self._samples_in(_COMMAND_MARGIN_S))
        if self._windows:
            return now
        if self._stream_start is None:
            self._stream_from(now + self._samples_in(_RESUME_MARGIN_S if self._has_received else START_MARGIN_S))
        return max(now, self._stream_start or 0)

    def expect(self, period: int, windows: dict[int, int], polling: bool, patience: int, timed: bool) -> None:
        if not self._windows and self._stream_start is None and timed:
            self._timed = None
        self._period, self._windows, self._burst_patience = period, windows, patience
        self._timeout_us = 0 if polling else round(1e6 * patience / self._clock.rate) or CALL_TIMEOUT_US

    def prepare(self, start: int) -> None:
        with contextlib.suppress(_Interrupted):
            if self._timed is not False:
                self._finish_bursts(start)
                self._queue_bursts(start)
            elif self._stream_start is None:
                self._stream_from(max(start - _SETTLE_SAMPLES, self._earliest_command))
            elif start > max(self._stream_start, self._reader.position or 0):
                self._reader.read(start - 1, 1)

    def pause(self) -> None:
        if self._stream_start is not None:
            self._call("deactivateStream", 0, 0)
            self._stream_start = None

    def read(self, start: int, count: int) -> Samples | None:
        try:
            if self._timed is not False:
                return self._read_burst(start, count)
            if self._stream_start is None:
                self.now()
            early = self._windows and start < (self._stream_start or math.inf)
            return None if early else self._reader.read(start, count)
        except _Interrupted:
            return None

    def read_with(self, start: int, count: int, reading: Reading) -> bool | None:
        """Only a stream that is under way, and whose habits are known, is left to a kernel."""
        reader, state = self._reader, self.inlet.state
        if self._timed is None or not self._has_received or (self._timed and not self._enter_burst(start, count)):
            return None
        if reader.position is None or reader.position > start:
            return None
        state[:] = self._clock.ns(start), reader.position - start, self._timeout_us
        while True:
            code = self._run(reading, self.inlet)
            if (position := start + state.item(POSITION)) != reader.position:
                reader.position, self._silent_since, self._errors = position, None, 0
            if code in (DONE, GAP):
                return code == DONE
            if code != api.TIMEOUT:
                self._recover(code)
                return False
            try:
                self._keep_waiting(start + count - position)
            except _Interrupted:
                return False

    def _enter_burst(self, start: int, count: int) -> bool:
        """Whether the next burst has these samples."""
        if not self._bursts or start < self._bursts[0].start or start + count > self._bursts[0].stop:
            return False
        self._reader.position = max(self._reader.position or 0, self._bursts[0].start)
        return True

    def _read_burst(self, start: int, count: int) -> Samples | None:
        if not self._enter_burst(start, count):
            return None
        burst, samples = self._bursts[0], self._reader.read(start, count)
        if self._timed is None and start + count == burst.stop:
            samples = None if samples is None else samples.copy()
            self._finish_bursts(burst.stop)
            if self._timed:
                self._queue_bursts(burst.stop)
        return samples

    def _finish_bursts(self, before: int) -> None:
        """Drop what is left of the bursts that have ended by this time."""
        while self._bursts and self._bursts[0].stop <= before:
            burst = self._bursts.popleft()
            if (self._reader.position or 0) < burst.stop:
                self._reader.position = max(self._reader.position or 0, burst.start)
                try:
                    self._reader.read(burst.stop - 1, 1)
                except _Interrupted:
                    continue
            if self._timed is None:
                self._timed = bool(self._flags.value & api.END_BURST) or self._has_stopped(burst.stop)
                self._stream_start = None if self._timed else burst.start

    def _has_stopped(self, end: int) -> bool:
        """Some drivers take a burst's count without a word, and stream on."""
        sample, give_up = np.empty((self._reader.channels, 1, 2), np.int16), end + self._samples_in(_COMMAND_MARGIN_S)
        while True:
            last_try = self._hardware_time() > give_up
            if self._read_stream(sample, 20_000 if last_try else 1000) not in (0, api.TIMEOUT):
                self._reader.position = end + 1
                return False
            if last_try:
                return True

    def _queue_bursts(self, start: int) -> None:
        while self._timed is not False and len(self._bursts) < (_QUEUED_BURSTS if self._timed else 1):
            after = max(start, self._earliest_command + _SETTLE_SAMPLES, self._bursts[-1].stop if self._bursts else 0)
            first, count = min((after + (at - after) % self._period, count) for at, count in self._windows.items())
            burst = range(max(first - _SETTLE_SAMPLES, self._bursts[-1].stop if self._bursts else 0), first + count)
            if self._call("activateStream", api.HAS_TIME | api.END_BURST, self._clock.ns(burst.start), len(burst)):
                self._timed = False
                self._bursts.clear()
                self._stream_from(burst.start)
            else:
                self._bursts.append(burst)

    def _stream_from(self, start: int) -> None:
        self._stream_start, self._reader.position = start, None
        code = self._call("activateStream", api.HAS_TIME, self._clock.ns(start), 0)
        require(not code, f"{self._handle.name} cannot start receiving at a set time, so it cannot keep a frame")

    def restart(self, margin_s: float) -> None:
        """Left to itself, a USRP would start again between two of our samples, or in bursts not at all."""
        try:
            self._call("deactivateStream", 0, 0)
            self._earliest_command = self._hardware_time() + self._samples_in(margin_s + _COMMAND_MARGIN_S)
        except UserError as error:
            raise self._vanished("does not answer") from error
        self._bursts.clear()
        if self._timed is False and self._stream_start is not None:
            self._stream_from(self._earliest_command + self._samples_in(START_MARGIN_S))

    def _pull(self, view: Samples) -> tuple[int, int]:
        result = self._await_all_boards(view) if self._boards_unproven else self._await_samples(view)
        if result < 0:
            self._recover(result)
            raise _Interrupted
        if not self._flags.value & api.HAS_TIME:
            raise UserError(f"{self._handle.name} gives no timestamps, so it cannot keep a frame")
        self._has_received, self._boards_unproven = True, False
        self._errors, stamp, expected = 0, self._clock.samples(self._time_ns.value), self._reader.position
        # Timestamps fall on the master clock's ticks, and those halfway between two samples round either way.
        return expected if expected is not None and abs(stamp - expected) <= 1 else stamp, result

    def _await_samples(self, view: Samples) -> int:
        while (result := self._read_stream(view, self._timeout_us)) in (0, api.TIMEOUT):
            self._keep_waiting(view.shape[1])
        self._silent_since = None
        return result

    def _keep_waiting(self, count: int) -> None:
        """If a burst's last packet is lost, nothing more comes before the next burst, and the beacon cannot wait."""
        self._silent_since = self._silent_since or time.monotonic()
        silent_s = time.monotonic() - self._silent_since
        if silent_s > self._patience_s:
            raise self._vanished(f"has sent nothing for {self._patience_s:g} s")
        overdue = self._timed and 0 < self._burst_patience < silent_s * self._clock.rate
        if overdue and self._hardware_time() > (self._reader.position or 0) + count + self._burst_patience:
            raise _Interrupted

    def _await_all_boards(self, view: Samples) -> int:
        """Only the first board can be asked about its PPS. Another that missed the pulse never reaches our start."""
        due = (self._reader.position or self._stream_start or 0) + view.shape[1]
        give_up = time.monotonic() + self._patience_s
        while (result := self._read_stream(view, CALL_TIMEOUT_US)) in (0, api.TIMEOUT):
            if self._hardware_time() >= due:
                give_up = min(give_up, time.monotonic() + _FIRST_SAMPLES_PATIENCE_S)
            if time.monotonic() > give_up:
                raise self._boards_apart()
        return result

    def _boards_apart(self) -> UserError:
        self.close()
        return boards_apart(self._handle, self._device)

    def _read_stream(self, view: Samples, timeout_us: int) -> int:
        self._flags.value, stamp = 0, byref(self._time_ns)
        return self._call("readStream", row_pointers(view), view.shape[1], byref(self._flags), stamp, timeout_us)

    def _recover(self, code: int) -> None:
        """From an overflow, a start that came too late, or a broken stream."""
        self._counters["overflows" if code == api.OVERFLOW else "stream_errors"] += 1
        self._errors += code != api.OVERFLOW
        if self._errors == _MAX_ERRORS_IN_A_ROW:
            raise self._boards_apart() if self._boards_unproven else self._vanished("gives only stream errors")
        self.restart(START_MARGIN_S * max(self._errors - 1, 0))

    def _samples_in(self, seconds: float) -> int:
        return math.ceil(seconds * self._clock.rate)
