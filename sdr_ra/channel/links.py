"""One frame's draw of the cell: what both the sampled loopback and the block simulation are built on."""

import enum
from dataclasses import dataclass

import numpy as np

from sdr_ra.air.levels import power_ramp_mw
from sdr_ra.air.numerology import Air
from sdr_ra.channel import fading, geometry
from sdr_ra.channel.settings import Cell, Impairments
from sdr_ra.dsp.arrays import Complex, Ints, Real, from_db


class Stream(enum.IntEnum):
    """A seed feeds several independent random streams, so that no part's draws disturb another's."""

    PLACES = 1
    LINKS = 2
    UES = 3
    NOISE = 4
    ARRAY = 5
    PHASE = 6


def generator(seed: int, stream: Stream, *keys: int) -> np.random.Generator:
    return np.random.default_rng([stream, *(key % 2**63 for key in keys), seed])


@dataclass(slots=True)
class Links:
    """The channels of the UEs that are active in a frame. Gains are over the noise's amplitude, per √mW."""

    paths: Complex
    """(path, UE, antenna), the same in both directions."""
    path_delays: Real
    """(path,), after the first."""
    delay_samples: Real
    """(UE,): the round trip on the first path."""
    cfo: Real
    gain: Real
    """(UE,): β / σ², the mean over fading."""
    echo_delay: float
    """How far the echoes move the power-weighted mean delay."""
    interferers: Complex
    """(interferer, antenna): the other cells' UEs, with their powers."""
    downlink_interference: Real
    """(UE,): the other base stations' power over the noise."""


@dataclass(frozen=True)
class World:
    """Draws the links for a cell. UEs that persist keep their places from frame to frame."""

    air: Air
    cell: Cell
    impairments: Impairments
    power_range_dbm: tuple[float, float]
    """The interfering UEs' ramp."""
    neighbour_power_dbm: float
    places: Complex | None = None
    measured_channels: Complex | None = None
    """(draw, antenna) with mean power 1, in place of the first path's fading."""

    def draw(self, ues: Ints, rng: np.random.Generator) -> Links:
        cell, echoes = self.cell, self.impairments.echoes
        positions = geometry.place(cell, len(ues), rng) if self.places is None else self.places[ues]
        gain, bearings = geometry.path_gain(cell, positions), np.angle(positions)
        cfo = rng.uniform(-cell.max_cfo, cell.max_cfo, len(ues))
        shares = np.array([1.0, *(from_db(echo.gain_db) for echo in echoes)])
        shares /= shares.sum()
        delays = np.array([0.0, *(echo.delay_samples for echo in echoes)])
        paths = np.empty((len(shares), len(ues), cell.antennas), np.complex64)
        paths[0] = self._first_path(bearings, rng)
        for path in paths[1:]:
            path[:] = fading.rayleigh(rng, bearings, cell.antennas, cell.correlation)
        paths *= np.sqrt(np.outer(shares, gain)).astype(np.float32)[..., None]
        round_trips = geometry.round_trip_samples(cell, self.air, positions)
        return Links(paths, delays, round_trips, cfo, gain, float(shares @ delays), *self._interference(positions, rng))

    def mean_interference(self) -> float:
        """ω: the other cells' mean power at an antenna, over the noise."""
        if not self.cell.interference:
            return 0.0
        grid = (np.arange(40) + 0.5) / 40 - 0.5
        spots = (grid[:, None] + 1j * grid).ravel() * self.cell.side_m
        spots = spots[np.abs(spots) >= self.cell.min_distance_m]
        gains = geometry.path_gain(self.cell, geometry.neighbour_sites(self.cell)[:, None] + spots)
        return float(
            gains.mean(axis=1).sum() * self.cell.interferers_per_cell * power_ramp_mw(*self.power_range_dbm).mean()
        )

    def _first_path(self, bearings: Real, rng: np.random.Generator) -> Complex:
        if self.measured_channels is not None:
            rows = len(self.measured_channels)
            chosen = rng.choice(rows, len(bearings), replace=len(bearings) > rows)
            return np.asarray(self.measured_channels[chosen] * np.exp(2j * np.pi * rng.random((len(bearings), 1))))
        scattered = fading.rayleigh(rng, bearings, self.cell.antennas, self.cell.correlation)
        if not (direct := self.impairments.line_of_sight):
            return scattered
        plane_waves = fading.line_of_sight(rng, bearings, self.cell.antennas)
        return np.asarray(np.sqrt(1 - direct) * scattered + np.sqrt(direct) * plane_waves)

    def _interference(self, positions: Complex, rng: np.random.Generator) -> tuple[Complex, Real]:
        cell = self.cell
        if not cell.interference:
            return np.zeros((0, cell.antennas), np.complex64), np.zeros(len(positions))
        sites = geometry.neighbour_sites(cell)
        homes = np.repeat(sites, cell.interferers_per_cell)
        gains = geometry.path_gain(cell, homes + geometry.place(cell, len(homes), rng))
        amplitudes = np.sqrt(gains * rng.choice(power_ramp_mw(*self.power_range_dbm), len(homes))).astype(np.float32)
        downlink = from_db(self.neighbour_power_dbm) * geometry.path_gain(cell, positions[:, None] - sites).sum(axis=1)
        return fading.gaussian(rng, len(homes), cell.antennas) * amplitudes[:, None], downlink


def receiver_levels(impairments: Impairments, antennas: int, seed: int) -> tuple[Real, Real]:
    """Each antenna's gain and its noise before that gain, as amplitudes. Both span their spreads evenly, shuffled."""
    rng = generator(seed, Stream.ARRAY)
    steps = np.linspace(-0.5, 0.5, antennas) if antennas > 1 else np.zeros(1)
    gains = 10 ** (rng.permutation(steps) * impairments.gain_spread_db / 20)
    noise = 10 ** (rng.permutation(steps) * impairments.noise_spread_db / 20)
    gains[list(impairments.dead_antennas)] = 0
    return gains, noise
