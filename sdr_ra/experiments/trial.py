"""One frame on RA blocks, with the live system's BS and UEs. The beacon and the grant are taken as heard."""

import dataclasses
import math

import numpy as np

from sdr_ra.bs.detections import Detections
from sdr_ra.bs.front_end import FrontEnd, Uplink, noise_bin_shape
from sdr_ra.bs.step1 import PUBLISHED, Estimators
from sdr_ra.channel import blocks, geometry
from sdr_ra.channel.fading import gaussian
from sdr_ra.channel.links import Links, Stream, generator, receiver_levels
from sdr_ra.config.flowgraph import Flowgraph, refuse_prach
from sdr_ra.dsp.arrays import Complex, RaBlock, Real, as_pairs
from sdr_ra.emulation.world import make_world, population_of, recorded_noise
from sdr_ra.errors import require
from sdr_ra.protocols.base import Outcome, Reception
from sdr_ra.protocols.registry import PROTOCOLS
from sdr_ra.protocols.stations import make_station
from sdr_ra.scoring.events import Attempt, Heard, as_heard
from sdr_ra.scoring.score import as_attempts, score
from sdr_ra.ue.population import ActiveUes
from sdr_ra.user_code import DetectorFunction


def require_on_blocks(flowgraph: Flowgraph) -> None:
    refuse_prach(flowgraph)
    impairments = flowgraph.impairments
    for key in ("dc_offset_db", "iq_gain_db", "iq_phase_deg", "phase_noise_hz"):
        unset = getattr(impairments, key) == getattr(type(impairments)(), key)
        require(
            unset, f"impairments.{key} acts on samples, and this works on RA blocks: use `sdr-ra run` or `emit` for it"
        )


class Trials:
    """Consecutive frames. Who transmits and their channels depend on the seed and the batch, never on the protocol."""

    def __init__(
        self,
        flowgraph: Flowgraph,
        seed: int,
        batch: int,
        estimators: Estimators = PUBLISHED,
        detector: DetectorFunction | None = None,
    ) -> None:
        self.flowgraph, self.air, cell = flowgraph, flowgraph.air, flowgraph.cell
        self.world = make_world(flowgraph, seed)
        if self.world.places is not None:
            places = geometry.place(cell, cell.users, generator(seed, Stream.PLACES, batch))
            self.world = dataclasses.replace(self.world, places=places)
        self.population = population_of(flowgraph, generator(seed, Stream.UES, batch))
        self.links_rng, self.noise_rng = generator(seed, Stream.LINKS, batch), generator(seed, Stream.NOISE, batch)
        self.protocol = PROTOCOLS[flowgraph.protocol]
        self.station = make_station(flowgraph, cell.antennas, estimators=estimators, detector=detector)
        self.station.thermal_noise = 1.0
        self._gains, self._noise = (
            level.astype(np.float32) for level in receiver_levels(flowgraph.impairments, cell.antennas, seed)
        )
        self.live = self._gains > 0  # This and ω are what a running BS would have learnt by now.
        self.station.live, self.station.interference = tuple(self.live.tolist()), self.world.mean_interference()
        self.announcement = self.station.announcement(0)
        self._recorded = recorded_noise(flowgraph)
        self._noise_bins = math.prod(noise_bin_shape(self.air, flowgraph.bs))
        self._front_end = FrontEnd(self.air, flowgraph.bs, cell.antennas) if self._recorded else None
        self._frame = 0

    def next_score(self) -> dict[str, float]:
        by_identity = self.protocol.detects_by_identity
        sums = score(*self.next_frame(), by_identity, self.air.time_codes * self.air.subcarriers)
        return sums | {"deferred_attempts": self.population.deferred}

    def next_frame(self) -> tuple[list[Attempt], Heard]:
        """What was sent, and what the BS made of it."""
        attempts, links = self.draw()
        link = _BlockAir(self, links)
        repeated, outcome = self.protocol.trial(self.air, self.flowgraph.ue, attempts, link)
        heard = as_heard(self._frame, outcome)
        granted_ids = set(heard.granted)
        granted = np.array([identity in granted_ids for identity in attempts.identity.tolist()], bool)
        gave_up = self.population.finish(self._frame, attempts, granted)
        self._frame += 1
        delays = links.delay_samples + links.echo_delay
        return as_attempts(attempts, delays, links.gain, links.cfo, repeated, granted, gave_up), heard

    def draw(self) -> tuple[ActiveUes, Links]:
        attempts = self.population.start(self._frame, self.station.load.in_force)
        return attempts, self.world.draw(attempts.ue, self.links_rng)

    def receive(self, signal: RaBlock, links: Links) -> Uplink:
        """Add the receivers' noise and gains, and measure the noise as well as a front end would."""
        antennas, symbols, _ = signal.shape
        if self._recorded and self._front_end:
            samples = self._recorded.draw(self.noise_rng, slice(None), self.air.span(symbols))
            idle = self._front_end.demodulate(as_pairs(samples), symbols)
            noise, measured = idle.block, idle.noise
        else:
            noise = gaussian(self.noise_rng, *signal.shape)
            measured = np.asarray(self.noise_rng.standard_gamma(self._noise_bins, size=antennas) / self._noise_bins)
        floor = self._noise**2 + (np.abs(links.interferers) ** 2).sum(axis=0)
        noise *= self._noise[:, None, None]
        noise += signal
        noise *= self._gains[:, None, None]
        return Uplink(noise, measured * floor * self._gains**2, np.zeros(antennas, np.int64))


class _BlockAir:
    """One frame's air on RA blocks. The BS answers each burst as soon as it is sent."""

    candidates: Detections
    outcome: Outcome

    def __init__(self, trials: Trials, links: Links) -> None:
        self._trials, self._links = trials, links

    def send(self, exchange: int, bursts: Complex) -> None:
        trials, links = self._trials, self._links
        uplink = trials.receive(blocks.uplink(trials.air, links, bursts, trials.noise_rng), links)
        if exchange == 0:
            access = trials.station.access(uplink)
            self.candidates, self._bs = access.candidates, trials.protocol.bs_side(trials.station, access)
        answer = self._bs.send(uplink) if exchange else next(self._bs)
        if isinstance(answer, Outcome):
            self.outcome = answer
        else:
            self._answer = answer

    def hear(self, exchange: int) -> Reception:
        trials, paths = self._trials, self._links.paths
        paths = paths if trials.live.all() else paths[..., trials.live]
        gain = np.vecdot(paths, paths).real.sum(axis=0, dtype=float) / max(paths.shape[2], 1)  # What the beacon shows.
        block = blocks.downlink(trials.air, self._links, self._answer, trials.noise_rng)
        return Reception(trials.announcement, gain, block)

    def advance(self, samples: Real) -> None:
        self._links = dataclasses.replace(self._links, delay_samples=self._links.delay_samples - samples)
