"""A PRACH flowgraph's emulated cell: phones that pick preambles at random, as the array receives them."""

from collections.abc import Iterator

import numpy as np
from msgspec import structs

from sdr_ra.channel.links import Stream, generator, receiver_levels
from sdr_ra.channel.receivers import ReceiveChains
from sdr_ra.channel.settings import Cell, Impairments
from sdr_ra.config.flowgraph import Flowgraph, prach_layout
from sdr_ra.dsp.arrays import Samples, as_pairs
from sdr_ra.dsp.mix import quantise
from sdr_ra.errors import require
from sdr_ra.prach.formats import PREAMBLES
from sdr_ra.prach.phones import Arrival, Phone, Phones, arrive, longest_echo_us
from sdr_ra.prach.user import PrachUser

_CELL_KEYS = ("antennas", "users", "activity", "max_cfo", "noise_lsb")
_IMPAIRMENT_KEYS = ("dc_offset_db", "iq_gain_db", "iq_phase_deg", "gain_spread_db", "noise_spread_db", "dead_antennas")


class PrachCell:
    """An occasion depends on the seed and its number alone."""

    def __init__(self, flowgraph: Flowgraph, seed: int) -> None:
        self.layout = layout = prach_layout(flowgraph)
        _require_only("cell", flowgraph.cell, _CELL_KEYS)
        _require_only("impairments", flowgraph.impairments, _IMPAIRMENT_KEYS)
        self._cell, self._seed, self._phones = flowgraph.cell, seed, Phones(layout)
        self._chains = ReceiveChains(flowgraph.cell, flowgraph.impairments, seed, None)
        self._gains = (
            flowgraph.cell.noise_lsb * receiver_levels(flowgraph.impairments, flowgraph.cell.antennas, seed)[0]
        )
        zone_us = (layout.zone_lags - layout.early_lags - 0.5) * layout.lag_us
        room_us = min(zone_us, 1e6 * layout.prefix_len / layout.sample_rate)
        self._max_delay_us = max(room_us - longest_echo_us(layout.settings.emulated_channel), 0)

    def sent(self, occasion: int) -> list[PrachUser]:
        """Strongest first."""
        users = [self._phones.truth(arrival) for arrival in self._arrivals(occasion)]
        for user in users:
            user.channel *= self._gains
        return sorted(users, key=lambda user: -user.snr_db)

    def samples(self, occasion: int, count: int) -> Samples:
        """int16 (antenna, sample, 2), from the occasion's start."""
        signal = self._phones.samples(self._arrivals(occasion), self._cell.antennas, count)
        pairs = as_pairs(signal * np.float32(self._cell.noise_lsb))
        self._chains.impair(pairs, slice(None), occasion * self.layout.slot_len)
        return quantise(pairs, count)

    def _arrivals(self, occasion: int) -> list[Arrival]:
        """Delays are spread evenly over what a zone and the prefix both hold."""
        cell, prach, rng = self._cell, self.layout.settings, generator(self._seed, Stream.UES, occasion)
        phones = [
            Phone(
                int(rng.integers(PREAMBLES)),
                rng.uniform(0, self._max_delay_us),
                rng.uniform(prach.emulated_min_snr_db, prach.emulated_max_snr_db),
                rng.uniform(-cell.max_cfo, cell.max_cfo) * self.layout.spacing_hz,
                prach.emulated_channel,
            )
            for _ in range(rng.binomial(cell.users, cell.activity))
        ]
        return [arrive(phone, cell.antennas, rng) for phone in phones]


def emit_occasions(flowgraph: Flowgraph, seed: int, occasions: int) -> Iterator[tuple[Samples, list[PrachUser]]]:
    """Each occasion's samples, in a slot of whole milliseconds, and what was sent. Bad settings are refused at once."""
    cell = PrachCell(flowgraph, seed)
    return ((cell.samples(occasion, cell.layout.slot_len), cell.sent(occasion)) for occasion in range(occasions))


def _require_only(name: str, section: Cell | Impairments, used: tuple[str, ...]) -> None:
    for field in structs.fields(section):
        require(
            field.name in used or getattr(section, field.name) == field.default,
            f"{name}.{field.name} has no effect on emulated phones, which take only {', '.join(used)} "
            f"from [{name}]: see prach.emulated_channel",
        )
