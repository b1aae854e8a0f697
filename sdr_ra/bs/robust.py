"""Step 1 for real arrays: a set false-alarm rate from two antennas up, and no ghosts of strong UEs."""

import functools
import math

import numpy as np
from scipy import special

from sdr_ra.air.codes import time_codes
from sdr_ra.air.numerology import Air
from sdr_ra.bs.detections import Detections
from sdr_ra.bs.front_end import probe_shape
from sdr_ra.bs.identify import turn_per_cfo
from sdr_ra.bs.settings import Bs
from sdr_ra.bs.step1 import with_channels
from sdr_ra.dsp.arrays import Bools, Complex, Ints, RaBlock, Real, from_db
from sdr_ra.dsp.despread import covariance, despread
from sdr_ra.dsp.eigen import hermitian_eigen, power
from sdr_ra.dsp.esprit import esprit
from sdr_ra.dsp.jit import kernel
from sdr_ra.dsp.matrix import dot, inner
from sdr_ra.dsp.offset_fit import fit_offsets, levels
from sdr_ra.dsp.stopwatch import IDLE, Stopwatch


def robust_step1(air: Air, bs: Bs, block: RaBlock, watch: Stopwatch = IDLE) -> Detections:
    """The UEs in an (antenna, symbol, subcarrier) block whose noise has power 1 on every antenna."""
    threshold = alarm_threshold(air, bs, len(block))
    z = despread(block, time_codes(air.time_codes))
    watch.lap("despreading")
    covariances = covariance(z)
    eigenvalues, eigenvectors = hermitian_eigen(covariances)
    watch.lap("eigenvectors")
    edge = (1 + math.sqrt(air.subcarriers / len(block))) ** 2 * 1.3  # A little above where noise eigenvalues end.
    # A CFO leaks into the other time codes by its turn over half a code, and into other offsets through the DFT.
    turn = bs.max_cfo * turn_per_cfo(air)
    leaks = 1.5 * (turn * air.time_codes / 4) ** 2, (turn / 2) ** 2 / 3
    # The code whose energy lies at the ends of the symbol is bent three times as much as the mean one.
    orders, offsets, significance = _fit_each_code(
        covariances, eigenvalues, eigenvectors, edge, threshold, 3 * leaks[1]
    )
    watch.lap("robust_fit")
    found = with_channels(air, z, orders, offsets, 1.0)
    real = _real_ues(found.channel, offsets * air.subcarriers, air.subcarriers, significance / threshold, *leaks)
    watch.lap("least_squares")
    return found if real.all() else found[real]


@functools.lru_cache(maxsize=256)
def alarm_threshold(air: Air, bs: Bs, antennas: int) -> float:
    """The level that noise crosses, at some offset on some time code, with probability bs.false_alarm.

    Each antenna adds |c(ε)ᴴ z|² over its measured noise, so T is a mean of F variates, taken here as one F variate
    with the same mean and variance. Rice's formula counts how often it crosses a level as ε goes round.
    """
    probes = math.prod(probe_shape(air, bs))
    mean, variance = probes / (probes - 1), probes**3 / ((probes - 1) ** 2 * (probes - 2)) / antennas
    spread = variance / mean**2
    noise_dof = (antennas - 1 + 2 * antennas * spread) / (antennas * spread - 1)
    scale = mean * (noise_dof - 1) / noise_dof
    bandwidth = 2 * math.pi * math.sqrt((air.subcarriers**2 - 1) / 12)

    def alarms(level: float) -> float:
        x = level / scale * antennas / noise_dof
        log_density = (antennas - 0.5) * math.log(x) - (antennas + noise_dof - 1) * math.log1p(x)
        log_constant = math.lgamma(antennas + noise_dof - 0.5) - math.lgamma(antennas) - math.lgamma(noise_dof)
        crossings = bandwidth / math.sqrt(math.pi) * math.exp(log_constant + log_density)
        return air.time_codes * (crossings + float(special.fdtrc(2 * antennas, 2 * noise_dof, level / scale)))

    low, high = 1.0, 1e3
    for _ in range(30):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if alarms(middle) > bs.false_alarm else (low, middle)
    return high * from_db(bs.noise_margin_db)


@kernel
def _fit_each_code(
    covariances: Complex, eigenvalues: Real, eigenvectors: Complex, edge: float, threshold: float, leak: float
) -> tuple[Ints, Real, Real]:
    """The number of UEs on each time code, and all their offsets and levels. ESPRIT gives the first guess."""
    orders, offsets, significance = np.zeros(len(covariances), np.int64), np.empty(0), np.empty(0)
    for code in range(len(orders)):
        above_edge = 0
        while above_edge < eigenvalues.shape[1] - 1 and eigenvalues[code, above_edge] > edge:
            above_edge += 1
        found = fit_offsets(
            covariances[code], esprit(eigenvectors[code, :above_edge]), threshold, leak * eigenvalues[code, 0]
        )
        orders[code] = len(found)
        offsets = np.concatenate((offsets, found))
        significance = np.concatenate((significance, levels(covariances[code], found)))
    return orders, offsets, significance


@kernel
def _real_ues(
    channels: Complex, positions: Real, subcarriers: int, margin: Real, near_leak: float, far_leak: float
) -> Bools:
    """False for each candidate that is the leakage of stronger ones.

    Leakage is weak, and arrives along its source's channel. So take out of each candidate the channels that are
    strong enough to have caused it, and see whether the rest still clears the threshold, which is margin = 1.
    positions are the offsets in units of one frequency code.
    """
    count, antennas = channels.shape
    energies = np.zeros(count)
    for ue in range(count):
        energies[ue] = inner(channels[ue], channels[ue])
    real, basis = np.ones(count, np.bool_), np.empty((count, antennas), np.complex64)
    for ue in range(count):
        sources, rest = 0, energies[ue]
        for other in range(count):
            distance = abs((positions[ue] - positions[other] + subcarriers / 2) % subcarriers - subcarriers / 2)
            leak = min(max(near_leak, far_leak), 0.25) if distance < 0.4 else far_leak
            if energies[ue] * (1 - 1 / margin[ue]) >= leak * energies[other] or other == ue:
                continue
            direction = basis[sources]
            for m in range(antennas):
                direction[m] = channels[other, m]
            for earlier in range(sources):
                overlap = np.complex64(dot(direction, basis[earlier]))
                for m in range(antennas):
                    direction[m] -= overlap * basis[earlier, m]
            left = inner(direction, direction)
            if left > 1e-6 * energies[other]:
                for m in range(antennas):
                    direction[m] *= np.float32(1 / np.sqrt(left))
                sources, rest = sources + 1, rest - power(dot(channels[ue], direction))
        real[ue] = margin[ue] * rest > energies[ue]
    return real
