"""From a SoapySDR stream to the RA block, piece by piece, with no Python between them."""

import numpy as np
from numba import carray

from sdr_ra.dsp.arrays import Complex, Ints, RaBlock, Real, Samples
from sdr_ra.dsp.demodulate import Tables, along_time
from sdr_ra.dsp.jit import inline, kernel
from sdr_ra.dsp.lean import now
from sdr_ra.dsp.native import claim, peek, pointer, post
from sdr_ra.dsp.noise_floor import noise_floor
from sdr_ra.live.pieces import IN_HAND, NONE, TO_READ, Board, after, await_assistant, end_of
from sdr_ra.radio.soapy_api import TIMEOUT
from sdr_ra.radio.soapy_direct import DONE, POSITION, Inlet, take

_MEMORY, _MAX_LOAD = 100, 2.0  # The load is a mean over about so many pieces, in which a pause counts for little.


@kernel
def receive(
    inlet: Inlet,
    board: Board,
    tables: Tables,
    begins_at: float,
    spins: bool,
    block: RaBlock,
    noise_bins: Complex,
    noise: Real,
    clipped: Ints,
    copies: Samples,
    spent: Real,
) -> int:
    """Demodulate each piece as it comes, and keep the samples of as many antennas as `copies` has.

    `spent` gathers this thread's seconds in the driver and in the demodulator. Returns the stream's code. After a
    TIMEOUT, the same call carries on.
    """
    job, noise_symbols = board.job[0], noise_bins.shape[1]
    job.values, job.symbols, job.width = block.ctypes.data, block.shape[1], block.shape[2]
    begun = max(inlet.state[POSITION], 0) // board.piece.shape[1] * board.step
    job.begins_at, job.shared_from = begins_at, job.symbols if len(copies) else max(noise_symbols, begun + 1)
    post(board.turns, TO_READ, begun)
    while True:
        first = peek(board.turns, TO_READ)
        if first == NONE:
            break
        asked, due, stop = now(), heard_at(board, first), end_of(board, first)
        if first == IN_HAND or (spins and asked < due) or not claim(board.turns, TO_READ, first, IN_HAND):
            continue
        came = _take_piece(inlet, board, first)
        taken = now()
        spent[0] += max(taken - max(asked, due), 0)
        if came:
            along_time(board.piece, tables, first, stop, block, noise_bins, clipped)
            if first < noise_symbols <= stop:
                for antenna, floor in enumerate(noise_floor(noise_bins)):
                    noise[antenna] = floor
            _keep(board.piece, (stop - first) * board.symbol_len, copies, first * board.symbol_len)
            done = now()
            spent[1] += done - taken
            load = min(max(done - max(asked, due), 0) / ((stop - first) * board.symbol_s), _MAX_LOAD)
            job.load += (load - job.load) / _MEMORY
    await_assistant(board)
    if job.code == TIMEOUT and job.last_read != np.int64(board.piece.ctypes.data):  # This thread will finish that one.
        _keep(carray(pointer(job.last_read), board.piece.shape, np.int16), board.piece.shape[1], board.piece, 0)
    for antenna in range(len(clipped)):
        clipped[antenna], board.clipped[antenna] = clipped[antenna] + board.clipped[antenna], 0
    return int(job.code)


@inline
def receive_next(inlet: Inlet, board: Board, tables: Tables, no_noise_bins: Complex) -> None:
    """For the assistant."""
    job, first = board.job[0], peek(board.turns, TO_READ)
    if first >= job.shared_from and claim(board.turns, TO_READ, first, IN_HAND) and _take_piece(inlet, board, first):
        block = carray(pointer(job.values), (len(board.piece), job.symbols, job.width), np.complex64)
        along_time(board.piece, tables, first, end_of(board, first), block, no_noise_bins, board.clipped)


@inline
def heard_at(board: Board, first: int) -> float:
    """When a piece's last sample is on the air."""
    return float(board.job[0].begins_at + end_of(board, first) * board.symbol_s)


@inline
def _take_piece(inlet: Inlet, board: Board, first: int) -> bool:
    """Then leave the stream to whoever is free. Returns whether the piece came."""
    code = take(inlet, board.piece, first * board.symbol_len, (end_of(board, first) - first) * board.symbol_len)
    board.job[0].code, board.job[0].last_read = code, board.piece.ctypes.data
    post(board.turns, TO_READ, after(board, first) if code == DONE else NONE)
    return code == DONE


@inline
def _keep(piece: Samples, count: int, copies: Samples, start: int) -> None:
    for antenna in range(len(copies)):
        source, target = piece[antenna].reshape(-1), copies[antenna, start:].reshape(-1)
        for n in range(2 * count):
            target[n] = source[n]
