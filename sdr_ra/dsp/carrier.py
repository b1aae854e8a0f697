"""Finding and following the phase plane that a burst rides on.

    x[q, n] = d[q, n] exp(j (phase + 2π offset (n - n̄) + turn (q - q̄))) + noise

d is a time code and then QPSK, n̄ and q̄ are the middles of the burst, `offset` is the effective timing offset ε,
and `turn` is the CFO's rotation from one symbol to the next.
"""

import numpy as np

from sdr_ra.dsp.arrays import Complex, Real
from sdr_ra.dsp.eigen import power, scaled
from sdr_ra.dsp.jit import inline, kernel

Carrier = tuple[float, float, float]
"""phase, offset, turn."""

_TURN_STEP = 0.04  # Radians. The fourth power's peak is about 0.22 wide over 14 symbols.
_OFFSET_STEP = 0.09  # Of the distance between frequency codes. Its peak is 0.5 wide.
_CODE_WEIGHT = 5.0  # What a known symbol counts for against one raised to the fourth power.


@inline
def phasor(angle: float) -> complex:
    """exp(j angle)."""
    return complex(np.cos(angle), np.sin(angle))


@kernel
def rotate(x: Complex, carrier: Carrier, sign: float, result: Complex) -> None:
    """Put the carrier on (sign = 1) or take it off (sign = -1). x and result are (symbol, subcarrier)."""
    symbols, subcarriers = x.shape
    phase, slope, turn = sign * carrier[0], sign * 2 * np.pi * carrier[1], sign * carrier[2]
    corner = phasor(phase - slope * (subcarriers - 1) / 2 - turn * (symbols - 1) / 2)
    across, down = phasor(slope), phasor(turn)
    for n in range(subcarriers):
        value = corner
        for q in range(symbols):
            result[q, n] = x[q, n] * np.complex64(value)
            value *= down
        corner *= across


@kernel
def search(x: Complex, code: Real, offset: float, reach: float, max_turn: float) -> Carrier:
    """The likeliest carrier on a grid within `reach` code spacings of `offset`, before any data is known.

    The fourth power strips QPSK and leaves a sharp peak. The time code then settles which quarter turn is meant.
    """
    symbols, subcarriers = x.shape
    known = len(code)
    energy = 1e-30
    stripped = np.empty((symbols, subcarriers), np.complex128)
    for q in range(symbols):
        for n in range(subcarriers):
            value = complex(np.complex128(x[q, n]))
            energy += power(value)
            square = value * value
            stripped[q, n] = (
                scaled(value, code[q]) if q < known else scaled(square * square, -1 / (power(value) + 1e-30))
            )
    code_weight = _CODE_WEIGHT * np.sqrt(energy / x.size)

    turn_steps = int(np.ceil(max_turn / _TURN_STEP))
    turns = np.linspace(-max_turn, max_turn, 2 * turn_steps + 1)
    unturn = np.empty((len(turns), symbols), np.complex128)
    for t in range(len(turns)):
        step = phasor(-turns[t])
        value = phasor(turns[t] * (symbols - 1) / 2)
        for q in range(symbols):
            unturn[t, q] = value if q < known else (value * value) * (value * value)
            value *= step

    best_score, best = -np.inf, (0.0, offset, 0.0)
    rows = np.empty(symbols, np.complex128)
    offset_steps = round(reach / _OFFSET_STEP)
    for grid_point in range(-offset_steps, offset_steps + 1):
        trial = offset + grid_point * _OFFSET_STEP / subcarriers
        step, value = phasor(-2 * np.pi * trial), phasor(np.pi * trial * (subcarriers - 1))
        rows.fill(0)
        for n in range(subcarriers):
            fourth = (value * value) * (value * value)
            for q in range(symbols):
                rows[q] += stripped[q, n] * (value if q < known else fourth)
            value *= step
        for t in range(len(turns)):
            on_code = on_data = 0j
            for q in range(known):
                on_code += rows[q] * unturn[t, q]
            for q in range(known, symbols):
                on_data += rows[q] * unturn[t, q]
            if code_weight * np.sqrt(power(on_code)) + np.sqrt(power(on_data)) <= best_score:
                continue
            code_phase, data_phase = np.angle(on_code), np.angle(on_data) / 4
            gap = (code_phase - data_phase + np.pi / 4) % (np.pi / 2) - np.pi / 4
            code_pull, data_pull = code_weight * np.sqrt(power(on_code)), np.sqrt(power(on_data))
            shift = gap * code_pull / (code_pull + 16 * data_pull + 1e-30)
            score = code_pull * np.cos(gap - shift) + data_pull * np.cos(4 * shift)
            if score > best_score:
                best_score, best = score, (code_phase - gap + shift, trial, turns[t])
    return best


@kernel
def follow(flat: Complex, symbols_sent: Complex, carrier: Carrier) -> Carrier:
    """Correct the carrier by one Gauss-Newton step. flat is x without it, and symbols_sent is d or a guess at d."""
    symbols, subcarriers = flat.shape
    mean = across = down = 0j
    for q in range(symbols):
        for n in range(subcarriers):
            error = np.complex128(flat[q, n] * np.conj(symbols_sent[q, n]))
            mean += error
            across += scaled(error, n - (subcarriers - 1) / 2)
            down += scaled(error, q - (symbols - 1) / 2)
    if power(mean) == 0:
        return carrier
    slope = (across * np.conj(mean)).imag / power(mean) * 12 / (subcarriers**2 - 1)
    turn = (down * np.conj(mean)).imag / power(mean) * 12 / (symbols**2 - 1)
    return carrier[0] + np.angle(mean), carrier[1] + slope / (2 * np.pi), carrier[2] + turn
