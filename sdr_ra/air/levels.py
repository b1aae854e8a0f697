"""Transmit powers, and how they map to a DAC's range. A power is per subcarrier, as the paper's ρ is."""

import math

import numpy as np

from sdr_ra.air.numerology import Air
from sdr_ra.dsp.arrays import FULL_SCALE, Real, from_db

POWER_LEVELS = 11


def power_ramp_mw(min_power_dbm: float, max_power_dbm: float) -> Real:
    """The steps of a UE's power, evenly spaced in decibels."""
    return np.geomspace(from_db(min_power_dbm), from_db(max_power_dbm), POWER_LEVELS)


def uplink_lsb_per_root_mw(air: Air, max_power_dbm: float) -> float:
    """At full power, a code symbol, whose N subcarriers peak together, reaches 0.9 of full scale."""
    return 0.9 * FULL_SCALE * math.sqrt(air.fft_size / from_db(max_power_dbm)) / air.subcarriers


def downlink_lsb_per_root_mw(max_power_dbm: float) -> float:
    """At full power, a lone antenna that sends the whole beacon is 14 dB below full scale."""
    return 0.2 * FULL_SCALE / math.sqrt(0.75 * from_db(max_power_dbm))
