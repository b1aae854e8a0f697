"""GNU Radio's prefix removal and FFT on an (antenna, sample) slot. Prints the microseconds that one slot takes.

It runs under the system's Python. The time of a source and a sink alone is taken off.
"""

import sys
import time

import numpy as np
from gnuradio import blocks, fft, gr

FFT_SIZE, CP_LEN, SYMBOLS, REPEATS = 1024, 72, 14, 40


def seconds(samples: np.ndarray, transform: bool) -> float:
    top = gr.top_block()
    chain = [blocks.vector_source_c(samples.tolist(), True), blocks.head(gr.sizeof_gr_complex, REPEATS * len(samples))]
    if transform:
        chain.append(blocks.keep_m_in_n(gr.sizeof_gr_complex, FFT_SIZE, FFT_SIZE + CP_LEN, CP_LEN))
        chain.append(blocks.stream_to_vector(gr.sizeof_gr_complex, FFT_SIZE))
        chain.append(fft.fft_vcc(FFT_SIZE, True, [], False, 1))
    top.connect(*chain, blocks.null_sink(gr.sizeof_gr_complex * (FFT_SIZE if transform else 1)))
    began = time.perf_counter()
    top.run()
    return time.perf_counter() - began


if __name__ == "__main__":
    slot = np.load(sys.argv[1])[:, : SYMBOLS * (FFT_SIZE + CP_LEN)].ravel()
    with_it, without = (min(seconds(slot, transform) for _ in range(3)) for transform in (True, False))
    print(1e6 * (with_it - without) / REPEATS)
