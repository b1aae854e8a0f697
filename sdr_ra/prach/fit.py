"""A joint fit of paths to a block, and what it leaves.

    Y[r, m, k] = Σ_p H[r, m, p] a_p[k] + noise

Every path p has a free gain on each repetition r and antenna m, which least squares gives. The lags and CFOs in the
signatures a_p move together, by Gauss-Newton steps on what the gains cannot absorb (variable projection). Each
antenna's noise power is what the fit leaves on it, so neighbouring traffic and unequal gains need no care.
"""

from typing import NamedTuple

import numpy as np

from sdr_ra.dsp import simd
from sdr_ra.dsp.arrays import Bools, Complex, Ints, Real
from sdr_ra.dsp.carrier import phasor
from sdr_ra.dsp.eigen import power
from sdr_ra.dsp.jit import kernel
from sdr_ra.dsp.least_squares import solve_hermitian
from sdr_ra.prach.band import Band
from sdr_ra.prach.paths import Paths, Signatures, lag_gap
from sdr_ra.prach.rows import Rows, add_combination, empty_rows, energies, products

_LEAST_NOISE = 1e-5  # Of an antenna's power. Below that lie the model's own errors and single precision.
_RIDGE = 1e-5  # Keeps the gains finite should two paths coincide.
_MAX_STEPS = 10
_MAX_LAG_STEP, _MAX_CFO_STEP = 0.3, 0.15
_SETTLED = 1.5  # A step must promise this much for each path, in noise powers. Noise alone promises about 1.
_NEIGHBOURS, _SAME_CFO = 4.0, 0.05  # Paths within this many lags are likely to have CFOs this close.
_MAX_MIRROR = 0.02  # An image rejection of 17 dB. What is stronger there is taken for a UE.


class Fit(NamedTuple):
    """Gains and the residual are whitened: each antenna is scaled to noise of power 1."""

    paths: Paths
    terms: Rows
    """The paths' signatures, and then those of their drifts and mirror images."""
    gram: Complex
    """(term, term): their products."""
    inverse: Complex
    """Of that. Its diagonal is a gain's variance, which grows as other terms come close."""
    gains: Complex
    """(repetition and antenna, term)."""
    coherent: Complex
    """(antenna, path): the gains' mean over the repetitions, with each path's CFO taken out."""
    levels: Real
    """(term,): each one's energy, in noise powers."""
    noise: Real
    """(antenna,), in the band's scale."""
    residual: Rows
    freedom: int
    """The dimensions that are left in a row of the residual."""


def fit_paths(band: Band, signatures: Signatures, paths: Paths) -> Fit:
    """Starting from these paths, which are left as they are."""
    paths, layout = paths.copy(), signatures.layout
    for steps_left in range(_MAX_STEPS, -1, -1):
        rows = signatures(paths)
        band.apply_notches(rows)
        terms, seen, gram = len(rows) - 2 * len(paths), products(band.rows, rows), products(rows, rows)
        inverse, gains, levels, noise = _least_squares(seen, gram, terms, band.energies, band.width)
        coherent, step, promise = _gauss_newton(paths, seen, gram, inverse, gains, noise, layout.max_cfo, layout.length)
        if promise <= _SETTLED * len(paths) or not steps_left:
            break
        _move(paths, step, layout.repetitions, signatures.cfo_lags, layout.length)
    residual = _residual(band.rows, noise, gains, rows)
    return Fit(paths, rows[:terms], gram, inverse, gains, coherent, levels, noise, residual, band.width - terms)


def find_mirrors(fit: Fit, signatures: Signatures) -> Bools:
    """(path,): those whose image under IQ imbalance is still in the residual."""
    count, clear = len(fit.paths), 2 * len(fit.residual) + 15  # Noise gives a term 1 for each row.
    most = _MAX_MIRROR * fit.levels[:count]
    if not signatures.has_mirror or most.max() < clear:
        return np.zeros(count, bool)
    images = signatures.mirror(fit.terms[:count])
    levels = (abs(products(fit.residual, images)) ** 2).sum(axis=0) / (energies(images) + 1)
    return np.asarray((clear < levels) & (levels < most) & ~fit.paths["mirrored"])


@kernel
def derotation(cfo: float, repetition: int, repetitions: int) -> complex:
    """What undoes a CFO's phase steps, about the middle of the occasion."""
    return phasor(-2 * np.pi * cfo * (repetition - (repetitions - 1) / 2))


@kernel
def _least_squares(
    seen: Complex, gram: Complex, terms: int, totals: Real, width: int
) -> tuple[Complex, Complex, Real, Real]:
    """A fit's inverse, gains, levels and noise, from the block's products with the terms and its antennas' energies."""
    antennas, ridge = len(totals), _RIDGE * width
    system = np.zeros((terms, 2 * terms), np.complex128)
    for i in range(terms):
        for j in range(terms):
            system[i, j] = gram[i, j] + ridge * (i == j)
        system[i, terms + i] = 1
    inverse, gains = solve_hermitian(system), np.zeros((len(seen), terms), np.complex128)
    levels, noise = np.zeros(terms), np.empty(antennas)
    for antenna in range(antennas):
        left = totals[antenna]
        for row in range(antenna, len(seen), antennas):
            for j in range(terms):
                for i in range(terms):
                    gains[row, j] += seen[row, i] * inverse[i, j]
                left -= (gains[row, j] * np.conj(seen[row, j])).real + ridge * power(gains[row, j])
        dimensions = len(seen) // antennas * (width - terms)
        noise[antenna] = max(max(left, _LEAST_NOISE * totals[antenna]) / dimensions, _LEAST_NOISE**2)
        for row in range(antenna, len(seen), antennas):
            for j in range(terms):
                gains[row, j] *= 1 / np.sqrt(noise[antenna])
                levels[j] += power(gains[row, j]) * gram[j, j].real
    return inverse, gains, levels, noise


@kernel
def _normal_equations(seen: Complex, gram: Complex, inverse: Complex, gains: Complex, noise: Real) -> Complex:
    """[Hessian | gradient] of the residual's energy, by each path's lag and then by each one's CFO."""
    terms, size = len(inverse), len(gram) - len(inverse)
    count, system = size // 2, np.zeros((size, size + 1), np.complex128)
    shared, outside = np.zeros((count, count), np.complex128), np.empty(terms, np.complex128)
    for row in range(len(seen)):
        scale = 1 / np.sqrt(noise[row % len(noise)])
        for i in range(size):
            pull = seen[row, terms + i] * scale  # The residual's product with this derivative.
            for t in range(terms):
                pull -= gains[row, t] * gram[t, terms + i]
            system[i, size] += (pull * np.conj(gains[row, i - count * (i >= count)])).real
        for p in range(count):
            for q in range(count):
                shared[p, q] += gains[row, p] * np.conj(gains[row, q])
    for j in range(size):
        for t in range(terms):
            outside[t] = 0
            for u in range(terms):
                outside[t] += inverse[t, u] * gram[u, terms + j]
        for i in range(size):
            overlap = gram[terms + i, terms + j]  # Of two derivatives, outside the span of the terms.
            for t in range(terms):
                overlap -= gram[terms + i, t] * outside[t]
            system[i, j] = (overlap * shared[i % count, j % count]).real * (1.001 if i == j else 1) + 1e-9 * (i == j)
    return system


@kernel
def _gauss_newton(
    paths: Paths,
    seen: Complex,
    gram: Complex,
    inverse: Complex,
    gains: Complex,
    noise: Real,
    max_cfo: float,
    length: int,
) -> tuple[Complex, Real, float]:
    """The coherent gains, the step in the lags and then the CFOs, and the energy that the step should explain."""
    count, antennas = len(paths), len(noise)
    repetitions, system = len(seen) // antennas, _normal_equations(seen, gram, inverse, gains, noise)
    coherent, slopes = np.zeros((antennas, count), np.complex128), np.zeros((antennas, count), np.complex128)
    strengths, turning = np.zeros(count), np.zeros(count)
    for p in range(count):
        for r in range(repetitions):
            back, angle = derotation(paths[p]["cfo"], r, repetitions), 2 * np.pi * (r - (repetitions - 1) / 2)
            for m in range(antennas):
                coherent[m, p] += gains[r * antennas + m, p] * back * (1 / repetitions)
                slopes[m, p] += gains[r * antennas + m, p] * back * angle
        for m in range(antennas):
            strengths[p] += power(coherent[m, p])
            turning[p] += (np.conj(coherent[m, p]) * slopes[m, p]).imag
    for p, path in enumerate(paths):
        # A weak prior holds a CFO near 0. The gains' phase steps say more, where there are repetitions.
        precision = 1 / inverse[p, p].real
        curvature = max_cfo**-2 + strengths[p] * precision * np.pi**2 * repetitions * (repetitions**2 - 1) / 3
        gradient = turning[p] * precision - path["cfo"] / max_cfo**2
        leader = p  # Where there are none, a weak echo leans on its strongest neighbour.
        for q, other in enumerate(paths):
            near = other["root"] == path["root"] and abs(lag_gap(other["lag"], path["lag"], length)) < _NEIGHBOURS
            leader = q if near and repetitions == 1 and strengths[q] > strengths[leader] else leader
        system[count + p, count + p] += curvature + (leader != p) / _SAME_CFO**2 + 1e12 * path["drifts"]
        system[count + p, -1] += gradient + (paths[leader]["cfo"] - path["cfo"]) / _SAME_CFO**2
    solution, step, promise = solve_hermitian(system.copy()), np.empty(2 * count), 0.0
    for i in range(2 * count):
        step[i] = solution[i, 0].real
        promise += step[i] * system[i, -1].real
    return coherent, step, promise


@kernel
def _move(paths: Paths, step: Real, repetitions: int, cfo_lags: Ints, length: int) -> None:
    """A path whose CFO goes past half a subcarrier moves to the lag where it is less."""
    for p, path in enumerate(paths):
        cfo = path["cfo"] + min(max(step[len(paths) + p], -_MAX_CFO_STEP / repetitions), _MAX_CFO_STEP / repetitions)
        whole = np.floor(cfo + 0.5)
        lag = path["lag"] + min(max(step[p], -_MAX_LAG_STEP), _MAX_LAG_STEP) + whole * cfo_lags[path["root"]]
        path["lag"], path["cfo"] = lag % length, cfo - whole


@kernel
def _residual(block: Rows, noise: Real, gains: Complex, terms: Rows) -> Rows:
    residual, weights = empty_rows(len(block), block.shape[1]), np.empty(gains.shape, np.complex64)
    for row in range(len(block)):
        scale = simd.splat(1 / np.sqrt(noise[row % len(noise)]))
        for chunk in range(block.shape[1]):
            simd.store(residual, (row, chunk), simd.load_complex(block, (row, chunk)) * scale)
        for t in range(gains.shape[1]):
            weights[row, t] = -gains[row, t]
        add_combination(residual, row, weights, terms)
    return residual
