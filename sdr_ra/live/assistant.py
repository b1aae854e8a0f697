"""A second thread for a large array's front end, on a core that the run's other work shares.

A core that takes symbols more slowly than they come has little to spare from the last uplink slot to the next beacon.
The assistant is then woken for that time, and takes some `pieces` whenever the front end falls behind. It runs one
kernel and no Python, and nothing waits for it unless it has a piece in hand. A core that keeps up is better off alone,
since with two at work a pause of either costs the frame.
"""

import contextlib
import ctypes
import os
import threading

import numpy as np

from sdr_ra.dsp import demodulate, modulate
from sdr_ra.dsp.arrays import Array, resident_zeros
from sdr_ra.dsp.jit import kernel, load
from sdr_ra.dsp.lean import now
from sdr_ra.dsp.native import call, peek, post
from sdr_ra.live.cores import Core
from sdr_ra.live.pieces import ASSISTING, NONE, TO_MAKE, TO_READ, Board
from sdr_ra.live.pieces_in import heard_at, receive_next
from sdr_ra.live.pieces_out import transmit_next
from sdr_ra.radio.base import Radio
from sdr_ra.radio.soapy_direct import Inlet, Outlet

_BEHIND = 0.5  # Symbols: a piece that has waited so long to be read gets the assistant,
_AHEAD = 16  # and so does one that must be sent so soon.


class Assistant:
    """Until it is hired, calling it does nothing."""

    def __init__(self) -> None:
        self._thread: threading.Thread | None = None

    def hire(self, radio: Radio, board: Board, demodulator: demodulate.Tables, modulator: modulate.Tables) -> None:
        """Only for a SoapySDR radio, and an array so large that a piece is one symbol."""
        self._job, self._cores = board.job[0], os.sched_getaffinity(0)
        if board.step > 1 or not (radio.inlet and radio.outlet):
            return
        bell, self._button = os.pipe()
        os.set_blocking(self._button, False)
        own = (
            board._replace(piece=_another(board.piece)),
            demodulator._replace(halves=_another(demodulator.halves)),
            modulator._replace(terms=_another(modulator.terms)),
        )
        arguments = radio.inlet, radio.outlet, *own, ctypes.cast(ctypes.CDLL(None).read, ctypes.c_void_p).value, bell
        load(_assist, *arguments)
        self._thread = threading.Thread(target=_assist, args=arguments, daemon=True)
        self._thread.start()

    def keep_off(self, core: Core) -> None:
        """A front end with no core of its own would only be hindered, and beside one with priority nothing spins."""
        if self._thread and core.spins:
            os.sched_setaffinity(self._thread.native_id or 0, self._cores - {core.number})
        else:
            self.dismiss()

    def call(self, until_ns: float) -> None:
        """Have it on call until this `time.monotonic_ns` reading, unless the front end has been keeping up."""
        if self._thread and self._job["load"] > 1 and until_ns / 1e9 > self._job["on_call_until"]:
            self._job["on_call_until"] = until_ns / 1e9
            with contextlib.suppress(BlockingIOError):
                os.write(self._button, b".")

    def dismiss(self) -> None:
        if self._thread:
            self._job["on_call_until"], self._thread = 0, None
            os.close(self._button)


def _another(scratch: Array) -> Array:
    return resident_zeros(scratch.shape, scratch.dtype)


@kernel
def _assist(
    inlet: Inlet,
    outlet: Outlet,
    board: Board,
    demodulator: demodulate.Tables,
    modulator: modulate.Tables,
    read: int,
    bell: int,
) -> None:
    """Sleep in C's `read` on the pipe `bell`, and be on call after each byte, until the pipe is closed."""
    turns, job, byte = board.turns, board.job[0], np.zeros(1, np.uint8)
    no_noise_bins = np.empty((len(board.piece), 0, 0), np.complex64)
    while call(read, (bell, byte.ctypes.data, 1)) != 0:
        while now() < job.on_call_until:
            to_read, to_make = peek(turns, TO_READ), peek(turns, TO_MAKE)
            reads = to_read >= job.shared_from and now() > heard_at(board, to_read) + _BEHIND * board.symbol_s
            if reads or (to_make != NONE and now() > job.begins_at + (to_make - _AHEAD) * board.symbol_s):
                post(turns, ASSISTING, 1)  # From here on the job cannot end, so the turn is looked at again.
                if reads:
                    receive_next(inlet, board, demodulator, no_noise_bins)
                else:
                    transmit_next(outlet, board, modulator)
                job.assisted += 1
                post(turns, ASSISTING, 0)
