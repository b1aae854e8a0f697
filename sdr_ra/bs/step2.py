"""Step 2: each detected pair of codes, beamed back along its channel estimate (eq. 31).

V[m, q, n] = √ρ_dl Σ_j conj(ĥ_j[m]) / ‖ĥ_j‖ · t_j[q] f_j[n]
"""

import numpy as np

from sdr_ra.air.codes import code_blocks
from sdr_ra.air.numerology import Air
from sdr_ra.bs.detections import Detections
from sdr_ra.dsp.arrays import Complex, Ints, from_db
from sdr_ra.dsp.eigen import power, scaled
from sdr_ra.dsp.jit import kernel


def response(air: Air, found: Detections, channels: Complex, power_dbm: float) -> Complex:
    """The (antenna, symbol, subcarrier) response in √mW, for (UE, antenna) downlink channels."""
    return _precode(channels, found.time_code, found.freq_code, code_blocks(air), from_db(power_dbm))


@kernel
def _precode(channels: Complex, time_code: Ints, freq_code: Ints, codes: Complex, power_mw: float) -> Complex:
    count, antennas = channels.shape
    symbols, subcarriers = codes.shape[2:]
    result = np.zeros((antennas, symbols * subcarriers), np.complex64)
    for ue in range(count):
        energy = 1e-300
        for m in range(antennas):
            energy += power(np.complex128(channels[ue, m]))
        code, amplitude = codes[time_code[ue], freq_code[ue]].reshape(-1), np.sqrt(power_mw / energy)
        for m in range(antennas):
            weight = np.complex64(scaled(np.conj(channels[ue, m]), amplitude))
            for element in range(len(code)):
                result[m, element] += weight * code[element]
    return result.reshape(antennas, symbols, subcarriers)
