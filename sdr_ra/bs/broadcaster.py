"""The beacon and the grant, as some of the array's antennas send them."""

import numpy as np

from sdr_ra.air import beacon, broadcast, grant
from sdr_ra.air.broadcast import Downlink
from sdr_ra.air.numerology import Air
from sdr_ra.bs.calibration import advancing
from sdr_ra.dsp.arrays import Real


class Broadcaster:
    """Made once for a set of live antennas and a calibration. It then only looks values up and scales them."""

    def __init__(
        self, air: Air, live: tuple[bool, ...], antennas: range, amplitude: float, transmit_delays: Real | None = None
    ) -> None:
        """`antennas` are those to make values for, and transmit_delays has an entry for each of them."""
        self._air, rows = air, slice(antennas.start, antennas.stop)
        self._maps = []
        for shifts in (beacon.ANTENNA_SHIFTS, grant.ANTENNA_SHIFTS):
            whole = broadcast.subband_map(air, live, shifts)
            starts, first_subcarrier, gains = whole.starts[rows], whole.first_subcarrier[rows], whole.gains[rows]
            if transmit_delays is not None:
                gains = gains * advancing(air, transmit_delays, first_subcarrier[..., None] + np.arange(gains.shape[2]))
            self._maps.append(
                broadcast.SubbandMap(starts, first_subcarrier, np.ascontiguousarray(gains * amplitude, np.complex64))
            )

    def beacon(self, announcement: beacon.Announcement) -> Downlink:
        return self._maps[0].spread(beacon.beacon_grid(self._air, announcement))

    def grant(self, entries: bytes) -> Downlink:
        return self._maps[1].spread(grant.grant_grid(self._air, entries))
