"""The pieces in which a burst goes between the radio and the OFDM kernels, and whose turn it is to move one.

A piece is read and demodulated, or modulated and written, by one thread in a buffer that stays in its core's cache.
That is the front end's thread, unless it falls behind and its `assistant` takes some. A piece is named by its first
symbol, and times are seconds on the monotonic clock.
"""

from typing import Any, NamedTuple

import numpy as np

from sdr_ra.air.numerology import SYMBOLS_PER_SLOT
from sdr_ra.dsp.arrays import Ints, Samples, resident_zeros
from sdr_ra.dsp.jit import inline
from sdr_ra.dsp.native import peek
from sdr_ra.live.plan import Plan
from sdr_ra.radio.base import PIECE_BYTES

TO_READ, TO_MAKE, TO_WRITE, ASSISTING = range(4)
"""The places in `Board.turns`."""
NONE, IN_HAND = -1, -2
"""In place of a piece: there is none left, or a thread is reading one."""

_JOB = np.dtype(
    [
        ("values", "i8"),  # The address of the RA block, or of what is to be sent: (antenna, symbols, width).
        ("symbols", "i8"),
        ("width", "i8"),
        ("first_subcarrier", "i8"),  # Its address, in a burst to send.
        ("last_read", "i8"),  # The address of the piece that was read last.
        ("shared_from", "i8"),  # The first piece that the assistant may read.
        ("begins_at", "f8"),  # When the burst's first sample comes, or must be with the radio.
        ("stop_at", "f8"),  # When to break a burst off.
        ("ready_at", "f8"),  # When its first piece was with the radio, or 0 if it was broken off.
        ("broken_off", "i8"),
        ("code", "i8"),  # The stream's.
        ("load", "f8"),  # The time that a piece has lately taken the front end, over the time that it is on the air.
        ("on_call_until", "f8"),  # When the assistant goes back to sleep.
        ("assisted", "i8"),  # How often it has joined in.
    ]
)


class Board(NamedTuple):
    """What a thread works with. All but the piece is shared with the assistant."""

    piece: Samples
    step: int
    """The symbols in a piece."""
    symbol_len: int
    symbol_s: float
    turns: Ints
    """The next piece to read, to make and to write, and whether the assistant is at work."""
    job: Any
    """(1,): the burst in hand."""
    clipped: Ints
    """(antenna,): the clipped samples that the assistant has seen in it."""


def make_board(plan: Plan, channels: int) -> Board:
    """A piece is at most half a slot. But the emulated air costs a round trip for each, so it gets whole slots."""
    symbol_len = plan.flowgraph.air.symbol_len
    fitting = min(max(PIECE_BYTES // (4 * channels * symbol_len), 1), SYMBOLS_PER_SLOT // 2)
    step = fitting if plan.steady else SYMBOLS_PER_SLOT
    piece = resident_zeros((channels, step * symbol_len, 2), np.int16)
    shared = np.array([NONE, NONE, 0, 0]), np.zeros(1, _JOB), np.zeros(channels, np.int64)
    return Board(piece, step, symbol_len, plan.wall_ns(symbol_len) / 1e9, *shared)


@inline
def end_of(board: Board, first: int) -> int:
    return int(min(first + board.step, board.job[0].symbols))


@inline
def after(board: Board, first: int) -> int:
    """The next piece."""
    return first + board.step if first + board.step < board.job[0].symbols else NONE


@inline
def await_assistant(board: Board) -> None:
    """Once this returns with no piece left, the job's arrays and the stream are the caller's alone."""
    while peek(board.turns, ASSISTING):
        pass
