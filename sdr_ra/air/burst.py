"""The uplink burst on the RA block.

X[q, n] = d[q, n] exp(j2π n l / N),    d[q, n] = t_i[q] for q < Q, and then the identity's symbols
"""

import numpy as np

from sdr_ra.air.codes import code_blocks, freq_codes
from sdr_ra.air.identity import identity_word, word_symbols
from sdr_ra.air.numerology import SYMBOLS_PER_SLOT, Air
from sdr_ra.dsp.arrays import Complex, Ints
from sdr_ra.dsp.jit import kernel


def bursts(air: Air, time_code: Ints, freq_code: Ints, identity: Ints | None = None) -> Complex:
    """Unit-power bursts, (UE, symbol, subcarrier): Q symbols of code, or 14 symbols with the identities."""
    codes = code_blocks(air)[time_code, freq_code]
    return codes if identity is None else _with_identities(codes, freq_codes(air.subcarriers)[freq_code], identity)


@kernel
def _with_identities(codes: Complex, carriers: Complex, identities: Ints) -> Complex:
    count, code_symbols, subcarriers = codes.shape
    result = np.empty((count, SYMBOLS_PER_SLOT, subcarriers), np.complex64)
    for ue in range(count):
        data = word_symbols(identity_word(identities[ue]), (SYMBOLS_PER_SLOT - code_symbols) * subcarriers)
        for q in range(SYMBOLS_PER_SLOT):
            for n in range(subcarriers):
                if q < code_symbols:
                    result[ue, q, n] = codes[ue, q, n]
                else:
                    result[ue, q, n] = data[(q - code_symbols) * subcarriers + n] * carriers[ue, n]
    return result
