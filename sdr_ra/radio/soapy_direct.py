"""SoapySDR's streams for kernels, which call the driver by its address.

A piece of a slot pushes the interpreter out of the core's cache, and then a line of Python costs ten times what it
did. So a whole burst is moved by one kernel. Whatever goes wrong comes back to Python as a code.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sdr_ra.dsp.arrays import Ints, Samples
from sdr_ra.dsp.jit import Index
from sdr_ra.dsp.lean import lean, now
from sdr_ra.dsp.native import call
from sdr_ra.radio.soapy_api import END_BURST, HAS_TIME, TIMEOUT

CALL_TIMEOUT_US = 100_000
DONE, GAP = 0, 1
"""The codes beside SoapySDR's own, which are negative. A gap is a jump in the timestamps."""
_POLL_S = 0.0003  # How long a reader polls before Python looks for a reason. A USRP's samples take less to arrive.
_SAMPLE_BYTES = 4

ORIGIN_NS, POSITION, TIMEOUT_US = range(3)
"""An inlet's state: the driver's time at a read's start, its next sample counted from there, and a call's limit."""
TIME_NS, ONLY, IN_BURST, CLOSED = range(4)
"""An outlet's state: a burst's time, its one stream or -1, whether it has begun, and whether to give up waiting."""


class Inlet(NamedTuple):
    """A receive stream."""

    read_stream: int
    device: int
    stream: int
    samples_per_ns: float
    state: Ints
    rows: Ints
    """(channel,): room for addresses."""
    flags: Ints
    stamp: Ints


class Outlet(NamedTuple):
    """The transmit streams: one for all channels, or one for each."""

    write_stream: int
    device: int
    streams: Ints
    turn: int
    """The most samples that a stream is given before the next one."""
    padding: Samples
    """The zeros that go before and after a burst."""
    patience_s: float
    state: Ints
    rows: Ints
    flags: Ints


Reading = Callable[[Inlet], int]
"""A call of a kernel that uses `take`, and returns its code."""
Writing = Callable[[Outlet], int]
"""Likewise with `give`."""


@lean
def _point(rows: Ints, address: Index, row_bytes: int) -> np.int64:
    """The address of a list of the rows' addresses."""
    for channel in range(len(rows)):
        rows[channel] = address + channel * row_bytes
    return np.int64(rows.ctypes.data)


@lean
def take(inlet: Inlet, samples: Samples, start: int, count: int) -> int:
    """Read `count` samples from `start` on, counted from the origin. After a TIMEOUT, the same call carries on."""
    state, give_up, address = inlet.state, now() + _POLL_S, np.int64(samples.ctypes.data)
    while state[POSITION] < start + count:
        filled = state[POSITION] - start
        wanted = count - filled if filled >= 0 else min(-filled, count)  # What comes before is read and dropped.
        rows = _point(inlet.rows, address + _SAMPLE_BYTES * max(filled, 0), samples.strides[0])
        inlet.flags[0] = 0
        answers = inlet.flags.ctypes.data, inlet.stamp.ctypes.data
        result = call(inlet.read_stream, (inlet.device, inlet.stream, rows, wanted, *answers, state[TIMEOUT_US]))
        if result > 0:
            stamp = round((inlet.stamp[0] - state[ORIGIN_NS]) * inlet.samples_per_ns)
            jumped = abs(stamp - state[POSITION]) > 1  # A tick halfway between two samples rounds either way.
            state[POSITION] = (stamp if jumped else state[POSITION]) + result
            if jumped and (filled > 0 or state[POSITION] > start):
                return GAP
        elif result not in (0, TIMEOUT):
            return int(result)
        elif now() > give_up:
            return TIMEOUT
    return DONE


@lean
def give(outlet: Outlet, address: Index, row_bytes: int, count: int, more: bool | np.bool_) -> int:
    """Write `count` samples from each row. With `more`, the next call carries on this burst."""
    zeros, padding, code = np.int64(outlet.padding.ctypes.data), outlet.padding.shape[1], DONE
    if padding and not outlet.state[IN_BURST]:
        code = _give_in_turns(outlet, zeros, _SAMPLE_BYTES * padding, padding, np.bool_(True))
    if code == DONE:
        code = _give_in_turns(outlet, address, row_bytes, count, more or padding > 0)
    if code == DONE and padding and not more:
        code = _give_in_turns(outlet, zeros, _SAMPLE_BYTES * padding, padding, np.bool_(False))
    return code


@lean
def _give_in_turns(outlet: Outlet, address: Index, row_bytes: int, count: int, more: bool | np.bool_) -> int:
    """Stream k begins with row k. Drivers clear the flags, so each call gets them afresh."""
    state = outlet.state
    for first in range(0, count, outlet.turn):
        stop = min(first + outlet.turn, count)
        ending = 0 if more or stop < count else END_BURST
        for k in range(len(outlet.streams)):
            sent, give_up = first, now() + outlet.patience_s
            while sent < stop and state[ONLY] in (-1, k):
                outlet.flags[0] = ending if state[IN_BURST] or sent > first else ending | HAS_TIME
                rows = outlet.rows[: len(outlet.rows) // len(outlet.streams)]
                offer = _point(rows, address + k * row_bytes + _SAMPLE_BYTES * sent, row_bytes), stop - sent
                timing = outlet.flags.ctypes.data, state[TIME_NS], CALL_TIMEOUT_US
                result = call(outlet.write_stream, (outlet.device, outlet.streams[k], *offer, *timing))
                sent += max(result, 0)
                if result < 0 and result != TIMEOUT:
                    return int(result)
                if sent < stop and (state[CLOSED] or now() > give_up):
                    return TIMEOUT
        state[IN_BURST] = not ending
    return DONE
