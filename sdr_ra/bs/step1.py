"""Step 1 as published: despreading, covariance, MDL, ESPRIT and least squares (eq. 16 to 28)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sdr_ra.air.codes import time_codes
from sdr_ra.air.numerology import Air
from sdr_ra.bs.detections import Detections
from sdr_ra.dsp.arrays import Complex, Ints, RaBlock, Real
from sdr_ra.dsp.despread import Despread, covariance, despread
from sdr_ra.dsp.eigen import hermitian_eigen
from sdr_ra.dsp.esprit import esprit_offsets
from sdr_ra.dsp.jit import kernel
from sdr_ra.dsp.least_squares import least_squares_channels
from sdr_ra.dsp.mdl import mdl_orders
from sdr_ra.dsp.stopwatch import IDLE, Stopwatch
from sdr_ra.errors import require

OrderEstimator = Callable[[Real, int], int]
"""(eigenvalues, largest first; the number of antennas) -> the number of UEs on a time code, 0 to N - 1."""
DelayEstimator = Callable[[Complex, int], Real]
"""(the N × N covariance; the number of UEs) -> each UE's effective offset ε = l/N - θ/N_FFT."""


@dataclass(frozen=True)
class Estimators:
    """A user's own replacements for MDL and ESPRIT."""

    order: OrderEstimator | None = None
    delay: DelayEstimator | None = None

    def orders(self, eigenvalues: Real, antennas: int) -> Ints:
        if self.order is None:
            return mdl_orders(eigenvalues, antennas)
        orders = [self.order(row, antennas) if row[0] > 0 else 0 for row in eigenvalues]
        limit = eigenvalues.shape[1] - 1
        legal = all(isinstance(order, int | np.integer) and 0 <= order <= limit for order in orders)
        require(legal, f"the order estimator must return an integer from 0 to {limit}, but gave {orders}")
        return np.array(orders, np.int64)

    def offsets(self, covariances: Complex, eigenvectors: Complex, orders: Ints) -> Real:
        if self.delay is None:
            return esprit_offsets(eigenvectors, orders)
        offsets: list[float] = []
        for matrix, order in zip(covariances, orders.tolist(), strict=True):
            found = np.asarray(self.delay(matrix, order) if order else (), float)
            legal = found.shape == (order,) and np.isfinite(found).all()
            require(legal, f"the delay estimator must return {order} finite offsets, but gave {found.tolist()}")
            offsets += found.tolist()
        return np.array(offsets)


PUBLISHED = Estimators()


def step1(
    air: Air, block: RaBlock, noise: float, estimators: Estimators = PUBLISHED, watch: Stopwatch = IDLE
) -> Detections:
    """The UEs in an (antenna, symbol, subcarrier) block. The noise power only scales the SNRs that are reported."""
    z = despread(block, time_codes(air.time_codes))
    watch.lap("despreading")
    covariances = covariance(z)
    eigenvalues, eigenvectors = hermitian_eigen(covariances)
    watch.lap("eigenvectors")
    orders = estimators.orders(eigenvalues, len(block))
    watch.lap("mdl")
    offsets = estimators.offsets(covariances, eigenvectors, orders)
    watch.lap("esprit")
    found = with_channels(air, z, orders, offsets, noise)
    watch.lap("least_squares")
    return found


def with_channels(air: Air, z: Despread, orders: Ints, offsets: Real, noise: float) -> Detections:
    """Detections for these offsets, of one time code after another, with their least-squares channels."""
    channels = least_squares_channels(z, orders, offsets)
    time_code, snr_db = _describe(channels, orders, air.subcarriers, noise)
    return Detections.anonymous(air, time_code, offsets, snr_db, channels)


@kernel
def _describe(channels: Complex, orders: Ints, subcarriers: int, noise: float) -> tuple[Ints, Real]:
    """Each UE's time code and SNR. The channels lose the √Q of eq. 17, in place."""
    count, antennas = channels.shape
    parts, scale, powers = channels.view(np.float32), np.float32(1 / np.sqrt(len(orders))), np.zeros(count)
    for ue in range(count):
        energy = 0.0
        for m in range(2 * antennas):
            parts[ue, m] *= scale
            energy += np.float64(parts[ue, m]) ** 2
        powers[ue] = energy / antennas
        noise = max(noise, 1e-15 * powers[ue], 1e-300)
    time_code, snr_db = np.empty(count, np.int64), np.empty(count)
    own_noise = 1 / (len(orders) * subcarriers)  # What noise adds to the estimate of a lone UE's power.
    ue = 0
    for code in range(len(orders)):
        for _ in range(orders[code]):
            time_code[ue], snr_db[ue] = code, 10 * np.log10(max(powers[ue] / noise - own_noise, own_noise / 10))
            ue += 1
    return time_code, snr_db
