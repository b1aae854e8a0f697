"""The rate-1/3 tail-biting convolutional code, and its Viterbi decoder.

    c_j[m] = XOR over k = 0..6 of g_j[k] b[(m - k) mod n],    g = 133, 171, 165 in octal, top bit first

A state is the last six bits, with the newest lowest. States i and i + 32 both lead to 2i and 2i + 1, and the four
branches of that butterfly carry one metric or its negative, because every generator starts and ends with a 1.
"""

import numpy as np

from sdr_ra.dsp import simd
from sdr_ra.dsp.arrays import Bits, Real
from sdr_ra.dsp.jit import inline, kernel
from sdr_ra.dsp.simd import WIDTH, Lanes

_TAPS = np.array([[int(bit) for bit in f"{g:07b}"] for g in (0o133, 0o171, 0o165)], np.uint8)
_REGISTERS = 2 * np.arange(32)[:, None] >> np.arange(7) & 1
_SIGNS = np.ascontiguousarray(1 - 2 * (_TAPS @ _REGISTERS.T % 2), np.float32)  # (generator, butterfly)
_OVERRUN = 48  # Steps around the circle before and after the word, for the unknown state to settle.


@kernel
def encode(bits: Bits, length: int) -> Bits:
    """c_0, c_1 and c_2 end to end, repeated or cut to `length` bits."""
    count = len(bits)
    coded = np.empty(max(length, 3 * count), np.uint8)
    history = np.concatenate((bits[count - 6 :], bits))
    for j in range(3):
        for m in range(count):
            parity = 0
            for k in range(7):
                parity ^= _TAPS[j, k] & history[m + 6 - k]
            coded[j * count + m] = parity
    for start in range(3 * count, length, 3 * count):
        repeat = coded[start : start + 3 * count]
        for m in range(len(repeat)):
            repeat[m] = coded[m]
    return coded[:length]


@inline
def _butterflies(low: Lanes, high: Lanes, soft: Real, m: int, first: int) -> tuple[tuple[Lanes, Lanes], int, int]:
    """Add, compare and select for 16 butterflies: the 32 new metrics, and which even and odd states came from high."""
    branch = simd.splat(0)
    for j in range(3):
        branch = branch + simd.load(_SIGNS, (j, first)) * simd.splat(soft[j, m])
    even_low, even_high, odd_low, odd_high = low + branch, high - branch, low - branch, high + branch
    metrics = simd.interleave(simd.maximum(even_low, even_high), simd.maximum(odd_low, odd_high))
    return metrics, simd.greater_bits(even_high, even_low), simd.greater_bits(odd_high, odd_low)


@kernel
def decode(received: Real, count: int) -> Bits:
    """The likeliest `count` bits. received holds a soft value for each bit of `encode`, positive for a 0."""
    soft = np.zeros((3, count), np.float32)
    flat = soft.reshape(-1)
    for start in range(0, len(received), 3 * count):
        for m in range(min(3 * count, len(received) - start)):
            flat[m] += received[start + m]

    steps = count + 2 * _OVERRUN
    from_high = np.empty((steps, 2, 2), np.uint16)  # (step, newest bit, butterfly // 16), a bit per butterfly
    a = b = c = d = simd.splat(0)  # The metrics of states 0-15, 16-31, 32-47 and 48-63.
    m = -_OVERRUN % count
    for step in range(steps):
        lower, from_high[step, 0, 0], from_high[step, 1, 0] = _butterflies(a, c, soft, m, 0)
        upper, from_high[step, 0, 1], from_high[step, 1, 1] = _butterflies(b, d, soft, m, WIDTH)
        (a, b), (c, d) = lower, upper
        m = m + 1 if m + 1 < count else 0

    final = np.empty((4, WIDTH), np.float32)
    for row, metrics in enumerate((a, b, c, d)):
        simd.store(final, (row,), metrics)
    state = int(np.argmax(final))
    bits = np.empty(steps, np.uint8)
    for step in range(steps - 1, _OVERRUN - 1, -1):
        bits[step], butterfly = state & 1, state >> 1
        state = butterfly + 32 * (from_high[step, state & 1, butterfly >> 4] >> (butterfly & 15) & 1)
    return bits[_OVERRUN : _OVERRUN + count]
