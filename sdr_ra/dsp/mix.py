"""Sums of signals through a flat channel: received[r, n] += Σ_s weights[r, s] sent[s, n - shift]."""

import numpy as np

from sdr_ra.dsp import simd
from sdr_ra.dsp.arrays import Complex, Samples
from sdr_ra.dsp.jit import kernel
from sdr_ra.dsp.simd import WIDTH

TILE = 4 * WIDTH


@kernel
def mix(received: Samples, weights: Complex, sent: Samples, shift: int) -> None:
    """received is float32 with a multiple of TILE samples. sent is int16 or float32, of any length.

    Senders are added one by one in order, so that sharing them between calls changes no bit, as BLAS would.
    """
    receivers, senders = weights.shape
    tile = np.empty((senders, 4, 2, WIDTH), np.float32)
    for start in range(max(shift, 0) // TILE * TILE, min(received.shape[1], shift + sent.shape[1]), TILE):
        first = start - shift
        for s in range(senders):
            if 0 <= first <= sent.shape[1] - TILE:
                for part in range(4):
                    simd.store(tile, (s, part), simd.load_iq(sent, (s, first + part * WIDTH)))
            else:
                for n in range(TILE):
                    for iq in range(2):
                        inside = 0 <= first + n < sent.shape[1]
                        tile[s, n // WIDTH, iq, n % WIDTH] = sent[s, first + n, iq] if inside else 0
        for r in range(receivers):
            a, b = simd.load_iq(received, (r, start)), simd.load_iq(received, (r, start + WIDTH))
            c, d = simd.load_iq(received, (r, start + 2 * WIDTH)), simd.load_iq(received, (r, start + 3 * WIDTH))
            for s in range(senders):
                weight = simd.load_splat(weights, (r, s))
                a = simd.multiply_add(weight, simd.load_complex(tile, (s, 0)), a)
                b = simd.multiply_add(weight, simd.load_complex(tile, (s, 1)), b)
                c = simd.multiply_add(weight, simd.load_complex(tile, (s, 2)), c)
                d = simd.multiply_add(weight, simd.load_complex(tile, (s, 3)), d)
            for part, value in enumerate((a, b, c, d)):
                simd.store_iq(received, (r, start + part * WIDTH), value)


@kernel
def quantise(samples: Samples, count: int) -> Samples:
    """The first `count` float32 samples of each channel as int16: rounded, and clipped at the rails."""
    result = np.empty((len(samples), count, 2), np.int16)
    for channel in range(len(samples)):
        source, target = samples[channel].reshape(-1), result[channel].reshape(-1)
        for i in range(2 * count):
            target[i] = np.int32(np.rint(min(max(source[i], np.float32(-32768)), np.float32(32767))))
    return result
