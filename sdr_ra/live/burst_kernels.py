"""A burst's way between a SoapySDR stream and the OFDM kernels, in pieces that stay in the core's cache.

Times are seconds on the monotonic clock. `spent` gathers how long the driver and the arithmetic took.
"""

import numpy as np

from sdr_ra.dsp import demodulate, modulate
from sdr_ra.dsp.arrays import Complex, Ints, RaBlock, Real, Samples
from sdr_ra.dsp.jit import kernel
from sdr_ra.dsp.lean import lean, now
from sdr_ra.dsp.noise_floor import noise_floor
from sdr_ra.radio.soapy_direct import DONE, POSITION, Inlet, Outlet, give, take

DRIVER, ARITHMETIC, READY = range(3)
"""The places in `spent`. READY is when a burst's first piece was with the radio, or 0 if the burst was broken off."""


@kernel
def receive(
    inlet: Inlet,
    tables: demodulate.Tables,
    piece: Samples,
    begins_at: float,
    symbol_s: float,
    spins: bool,
    block: RaBlock,
    noise_bins: Complex,
    noise: Real,
    clipped: Ints,
    copies: Samples,
    spent: Real,
) -> int:
    """Demodulate each piece as it comes, and keep the samples of as many antennas as `copies` has.

    Returns the stream's code. After a TIMEOUT, the same call carries on.
    """
    symbol_len, symbols = tables.fft_size + tables.cp_len, block.shape[1]
    step = piece.shape[1] // symbol_len
    for first in range(max(inlet.state[POSITION], 0) // piece.shape[1] * step, symbols, step):
        stop = min(first + step, symbols)
        start, count, due = first * symbol_len, (stop - first) * symbol_len, begins_at + stop * symbol_s
        asked = now()
        while spins and asked < due:
            asked = now()
        code = take(inlet, piece, start, count)
        taken = now()
        spent[DRIVER] += max(taken - max(asked, due), 0)
        if code != DONE:
            return code
        demodulate.along_time(piece, tables, first, stop, block, noise_bins, clipped)
        if first < noise_bins.shape[1] <= stop:
            for antenna, floor in enumerate(noise_floor(noise_bins)):
                noise[antenna] = floor
        for antenna in range(len(copies)):
            source, target = piece[antenna].reshape(-1), copies[antenna, start:].reshape(-1)
            for n in range(2 * count):
                target[n] = source[n]
        spent[ARITHMETIC] += now() - taken
    return DONE


@kernel
def transmit(
    outlet: Outlet,
    tables: modulate.Tables,
    piece: Samples,
    values: Complex,
    first_subcarrier: Ints,
    begin: int,
    stop_at: float,
    spent: Real,
) -> int:
    """Modulate and send the symbols from `begin` on, and end the burst early after `stop_at`. Returns the code."""
    symbol_len, symbols, began = tables.fft_size + tables.cp_len, values.shape[1], now()
    step, address = piece.shape[1] // symbol_len, np.int64(piece.ctypes.data)
    for first in range(begin, symbols, step):
        stop = min(first + step, symbols)
        modulate.synthesise(tables, values, first_subcarrier, first, stop, piece)
        made = now()
        broken_off = stop < symbols and made > stop_at
        code = give(outlet, address, piece.strides[0], (stop - first) * symbol_len, stop < symbols and not broken_off)
        spent[ARITHMETIC] += made - began
        began = now()
        spent[DRIVER] += began - made
        if code != DONE or broken_off:
            spent[READY] = 0
            return code
        if first == begin:
            spent[READY] = began
    return DONE


@lean
def transmit_ready_made(outlet: Outlet, head: Samples, tail: Samples, first_piece: int, spent: Real) -> int:
    """Send two runs of samples as one burst. If the second is empty, the burst stays open. Returns the code."""
    address, pair = np.int64(head.ctypes.data), head.strides[1]
    code = give(outlet, address, head.strides[0], first_piece, np.bool_(True))
    spent[READY] = now()
    if code == DONE:
        code = give(outlet, address + pair * first_piece, head.strides[0], head.shape[1] - first_piece, np.bool_(True))
    if code == DONE and len(tail):
        code = give(outlet, np.int64(tail.ctypes.data), tail.strides[0], tail.shape[1], np.bool_(False))
    return code
