"""A lab bench for virtual devices: fixed channels, and radios whose clocks and chains are all a little off."""

from dataclasses import dataclass

import numpy as np

from sdr_ra.channel.fading import gaussian
from sdr_ra.channel.links import Links
from sdr_ra.dsp.arrays import Complex, Real, from_db

COUPLING_DB = -22.0
"""From a transmit chain's DAC to a neighbouring antenna's ADC, or to its own."""


@dataclass
class Chains:
    """One radio's transmit and receive chains, with an entry for each channel, and its clock."""

    transmit_gains: Complex
    receive_gains: Complex
    transmit_delays: Real
    receive_delays: Real
    clock_error: float
    """2e-6 for a clock that runs 2 ppm fast."""
    cycles_per_sample: float
    """The carrier offset that the clock's error causes."""

    def tune(self, rng: np.random.Generator) -> None:
        """Every synthesiser locks at a new phase."""
        for gains in (self.transmit_gains, self.receive_gains):
            gains *= np.exp(2j * np.pi * rng.random(len(gains)))


def draw_chains(
    rng: np.random.Generator,
    channels: int,
    loop_delay: float,
    delay_spread: float,
    gain_spread_db: float,
    ppm: float,
    carrier: float,
) -> Chains:
    """Spreads are plus or minus. `carrier` is the frequency over the sample rate."""
    gains = 10 ** (rng.uniform(-1, 1, (2, channels)) * gain_spread_db / 20) + 0j
    delays = loop_delay * np.array([[0.6], [0.4]]) + rng.uniform(-1, 1, (2, channels)) * delay_spread
    chains = Chains(gains[0], gains[1], delays[0], delays[1], ppm * 1e-6, ppm * 1e-6 * carrier)
    chains.tune(rng)
    return chains


def bench_links(rng: np.random.Generator, ue_channels: int, antennas: int, gain: float) -> Links:
    """Rayleigh channels that never change, over a distance too short to delay anything. gain is β / σ² per mW."""
    paths = gaussian(rng, 1, ue_channels, antennas) * np.float32(np.sqrt(gain))
    zeros = np.zeros(ue_channels)
    return Links(paths, np.zeros(1), zeros, zeros, zeros + gain, 0.0, np.zeros((0, antennas), np.complex64), zeros)


def coupling(rng: np.random.Generator, antennas: int) -> Complex:
    """(antenna, antenna) gains within the array: the same both ways, and within 3 dB of COUPLING_DB."""
    gains = np.sqrt(from_db(COUPLING_DB)) * 10 ** rng.uniform(-0.15, 0.15, (antennas, antennas))
    upper = np.triu(gains * np.exp(2j * np.pi * rng.random((antennas, antennas))))
    return np.asarray(upper + np.triu(upper, 1).T, np.complex64)
