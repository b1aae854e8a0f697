"""Where UEs stand, and the path gain and delay that follow. Positions are complex, in metres from the BS."""

import math

import numpy as np

from sdr_ra.air.numerology import Air
from sdr_ra.channel.settings import Cell
from sdr_ra.dsp.arrays import Complex, Real, from_db

SPEED_OF_LIGHT = 3e8  # As in the paper.
_NEIGHBOURS = np.array([x + 1j * y for x in (-1, 0, 1) for y in (-1, 0, 1) if x or y])


def place(cell: Cell, count: int, rng: np.random.Generator) -> Complex:
    """Uniform in the square, outside the circle around the BS."""
    positions = np.empty(0, complex)
    while len(positions) < count:
        drawn = (rng.random(2 * (count + 4)) - 0.5).view(complex) * cell.side_m
        positions = np.concatenate([positions, drawn[np.abs(drawn) >= cell.min_distance_m]])
    return positions[:count]


def neighbour_sites(cell: Cell) -> Complex:
    """The eight other base stations of the nine-cell layout."""
    return np.asarray(_NEIGHBOURS * cell.side_m)


def path_gain(cell: Cell, separation: Complex) -> Real:
    """β / σ², per mW sent."""
    at_1km = from_db(-cell.path_loss_db_at_1km - cell.noise_dbm)
    return np.asarray(at_1km * (np.abs(separation) / 1000) ** -cell.path_loss_exponent)


def corner_delay(cell: Cell, air: Air) -> float:
    """The round trip to the cell's corner, in samples."""
    return math.sqrt(2) * cell.side_m * air.sample_rate / SPEED_OF_LIGHT


def delay_scale(cell: Cell, air: Air) -> float:
    """1, or the factor that shrinks delays to air.max_delay when the cell is too large for the numerology."""
    return 1.0 if corner_delay(cell, air) <= air.max_delay + 0.5 else air.max_delay / corner_delay(cell, air)


def round_trip_samples(cell: Cell, air: Air, positions: Complex) -> Real:
    """θ: a UE takes its timing from the beacon, so its burst is late by the way there and back."""
    if cell.aligned:
        return np.zeros(len(positions))
    delays = np.abs(positions) * (2 * air.sample_rate / SPEED_OF_LIGHT * delay_scale(cell, air))
    return np.asarray(np.rint(delays) if cell.round_delays else delays)
