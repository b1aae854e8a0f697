"""Count the front end's machine instructions by vector width, or with --show print them: python -m tools.vector_code

For a build limited to AVX2, set NUMBA_CPU_NAME=haswell and NUMBA_CPU_FEATURES=+avx2,+fma, here or for tools.bench.
"""

import os
import re
import sys
import tempfile
from collections import Counter


def main() -> None:
    import numpy as np

    from sdr_ra.dsp import demodulate

    front_end = demodulate.Demodulator(1024, 72, range(16, 24))
    rows = np.zeros((16, 1096, 2), np.int16)
    for samples in (rows, np.ascontiguousarray(rows.transpose(1, 0, 2)).transpose(1, 0, 2)):
        front_end(
            samples, np.empty((16, 1, 8), np.complex64), np.empty((16, 0, 0), np.complex64), np.zeros(16, np.int64)
        )
    for kernel in (demodulate.along_time, demodulate._along_antennas):
        [listing] = kernel.inspect_asm().values()
        body = listing.partition(".Lfunc_end0")[0]
        arithmetic = re.findall(r"^\s+v(?:add|sub|mul|fn?m(?:add|sub)\d+)([ps])s\s.*%([xyz]mm)\d+$", body, re.MULTILINE)
        widths = Counter(register if packed == "p" else "scalar" for packed, register in arithmetic)
        print(body if "--show" in sys.argv else f"{kernel.__name__}: float arithmetic by register {dict(widths)}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as cache:  # Numba cannot show code that came from its cache.
        os.environ["NUMBA_CACHE_DIR"] = cache
        main()
