"""From a downlink's values to a SoapySDR stream, piece by piece, with no Python between them.

Each kernel returns the stream's code, and leaves the job's `ready_at`.
"""

import numpy as np
from numba import carray

from sdr_ra.dsp.arrays import Complex, Ints, Real, Samples
from sdr_ra.dsp.jit import kernel
from sdr_ra.dsp.lean import lean, now
from sdr_ra.dsp.modulate import Tables, synthesise
from sdr_ra.dsp.native import claim, peek, pointer, post
from sdr_ra.live.pieces import NONE, TO_MAKE, TO_WRITE, Board, after, await_assistant, end_of
from sdr_ra.radio.soapy_direct import DONE, Outlet, give


@kernel
def transmit(
    outlet: Outlet,
    board: Board,
    tables: Tables,
    values: Complex,
    first_subcarrier: Ints,
    begin: int,
    begins_at: float,
    stop_at: float,
    spent: Real,
) -> int:
    """Modulate and send the symbols from `begin` on. spent[0] is set to this thread's seconds in the driver."""
    job = board.job[0]
    job.values, job.first_subcarrier = values.ctypes.data, first_subcarrier.ctypes.data
    job.symbols, job.width, job.begins_at, job.stop_at = values.shape[1], values.shape[2], begins_at, stop_at
    job.code, job.broken_off, job.ready_at, spent[0] = DONE, False, 0, 0
    post(board.turns, TO_WRITE, begin)
    post(board.turns, TO_MAKE, begin)
    while peek(board.turns, TO_MAKE) != NONE:
        spent[0] += transmit_next(outlet, board, tables)
    await_assistant(board)
    return int(job.code)


@kernel
def transmit_next(outlet: Outlet, board: Board, tables: Tables) -> float:
    """Make the next piece, unless the other thread is quicker, and write it in its turn. Returns the driver's time."""
    job, first, piece = board.job[0], peek(board.turns, TO_MAKE), board.piece
    if first == NONE or not claim(board.turns, TO_MAKE, first, after(board, first)):
        return 0.0
    values = carray(pointer(job.values), (len(piece), job.symbols, job.width), np.complex64)
    first_subcarrier = carray(pointer(job.first_subcarrier), (len(piece), job.symbols), np.int64)
    stop = end_of(board, first)
    synthesise(tables, values, first_subcarrier, first, stop, piece)
    while peek(board.turns, TO_WRITE) != first:
        pass
    made = now()
    if job.code == DONE and not job.broken_off:
        job.broken_off = stop < job.symbols and made > job.stop_at
        count, more = (stop - first) * board.symbol_len, stop < job.symbols and not job.broken_off
        job.code = give(outlet, np.int64(piece.ctypes.data), piece.strides[0], count, more)
        job.ready_at = 0 if job.broken_off else job.ready_at or now()
        if job.code != DONE or job.broken_off:
            post(board.turns, TO_MAKE, NONE)
    post(board.turns, TO_WRITE, stop)
    return float(now() - made)


@lean
def transmit_ready_made(outlet: Outlet, board: Board, head: Samples, tail: Samples) -> int:
    """Send two runs of samples as one burst. If the second is empty, the burst stays open."""
    address, piece = np.int64(head.ctypes.data), board.piece.shape[1]
    code = give(outlet, address, head.strides[0], piece, np.bool_(True))
    board.job[0].ready_at = now()
    if code == DONE:
        code = give(outlet, address + piece * head.strides[1], head.strides[0], head.shape[1] - piece, np.bool_(True))
    if code == DONE and len(tail):
        code = give(outlet, np.int64(tail.ctypes.data), tail.strides[0], tail.shape[1], np.bool_(False))
    return code
