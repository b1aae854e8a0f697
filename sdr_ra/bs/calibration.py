"""What an array's radio chains add to the channel, and how to undo it.

Antenna m transmits through a gain t_m and receives through r_m, each with a delay. The uplink shows h r, and the
downlink needs h t, so Step 2 divides its estimate by the reciprocity coefficient c = r / t, known up to one factor.
"""

import numpy as np
from msgspec import Struct

from sdr_ra.air.numerology import Air
from sdr_ra.dsp.arrays import Array, Complex, RaBlock, Real
from sdr_ra.errors import require


class Calibration(Struct, frozen=True, kw_only=True):
    """Delays are in samples, with one entry for each antenna. The chains' delays have mean 0."""

    reference_antenna: int
    loop_delay_samples: float
    """From a transmit timestamp to the receive timestamp at which that sample is heard, for the mean chain."""
    receive_delays_samples: tuple[float, ...]
    transmit_delays_samples: tuple[float, ...]
    reciprocity: tuple[tuple[float, float], ...]
    """c at the middle of the RA block, as (real, imaginary), against the reference antenna's."""

    def __post_init__(self) -> None:
        same = len(self.receive_delays_samples) == len(self.transmit_delays_samples) == len(self.reciprocity)
        require(same, "a calibration needs as many delays as reciprocity coefficients")
        require(all(re or im for re, im in self.reciprocity), "a reciprocity coefficient cannot be 0")


def advancing(air: Air, delays: Real, subcarriers: Array) -> Complex:
    """The factors that take each antenna's delay off (antenna, symbol, subcarrier) values on these subcarriers.

    Their phase slopes pivot on the middle of the RA block, where c was measured.
    """
    middle = air.middle_subcarrier
    return np.asarray(np.exp(2j * np.pi * delays[:, None, None] * (subcarriers - middle) / air.fft_size), np.complex64)


class Corrections:
    """A calibration, ready to apply."""

    def __init__(self, air: Air, calibration: Calibration) -> None:
        self.advance = round(calibration.loop_delay_samples)
        """The whole samples by which to transmit early."""
        self.transmit_delays = (
            np.array(calibration.transmit_delays_samples) + calibration.loop_delay_samples - self.advance
        )
        """What is then left of each transmit chain's delay."""
        block = np.array(air.block_subcarriers)
        self._receive = advancing(air, np.array(calibration.receive_delays_samples), block)
        self._transmit = advancing(air, self.transmit_delays, block)
        self._to_downlink = (1 / np.array(calibration.reciprocity).view(complex)[:, 0]).astype(np.complex64)

    def uplink(self, block: RaBlock) -> RaBlock:
        """The block as if all receive chains had one delay."""
        return np.asarray(block * self._receive)

    def downlink(self, block: Complex) -> Complex:
        """A block to send, with each transmit chain's own delay taken off in advance."""
        return np.asarray(block * self._transmit)

    def downlink_channels(self, channels: Complex) -> Complex:
        """h t from (UE, antenna) estimates of h r."""
        return np.asarray(channels * self._to_downlink)
