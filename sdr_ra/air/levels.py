"""How transmit powers map to a DAC's range. A power is per subcarrier, as the paper's ρ is."""

import math

from sdr_ra.air.numerology import Air
from sdr_ra.dsp.arrays import FULL_SCALE, from_db


def uplink_lsb_per_root_mw(air: Air, max_power_dbm: float) -> float:
    """At full power, a code symbol, whose N subcarriers peak together, reaches 0.9 of full scale."""
    return 0.9 * FULL_SCALE * math.sqrt(air.fft_size / from_db(max_power_dbm)) / air.subcarriers


def downlink_lsb_per_root_mw(max_power_dbm: float) -> float:
    """At full power, a lone antenna that sends the whole beacon is 14 dB below full scale."""
    return 0.2 * FULL_SCALE / math.sqrt(0.75 * from_db(max_power_dbm))
