"""The base station's side of the protocol: RA blocks in, decisions and downlink blocks out."""

import math

import numpy as np

from sdr_ra.air import beacon, broadcast, grant
from sdr_ra.air.broadcast import Downlink
from sdr_ra.air.frame import Protocol
from sdr_ra.air.identity import NO_IDENTITY
from sdr_ra.air.numerology import Air
from sdr_ra.bs import whitening
from sdr_ra.bs.calibration import Calibration, Corrections
from sdr_ra.bs.detections import Detections
from sdr_ra.bs.front_end import Uplink
from sdr_ra.bs.one_shot.receiver import OneShot
from sdr_ra.bs.robust import robust_step1
from sdr_ra.bs.settings import Bs
from sdr_ra.bs.step1 import PUBLISHED, Estimators, step1
from sdr_ra.bs.step2 import response
from sdr_ra.bs.step3 import step3
from sdr_ra.dsp.arrays import Complex, RaBlock, Real, from_db
from sdr_ra.dsp.stopwatch import IDLE, Stopwatch
from sdr_ra.errors import require

_INTERFERENCE_MEMORY = 200  # Frames.


class BaseStation:
    """Call `access` on each first burst. Under three-step, `respond` and `confirm` follow. `grant` ends the frame."""

    def __init__(
        self,
        air: Air,
        settings: Bs,
        protocol: Protocol,
        antennas: int,
        *,
        calibration: Calibration | None = None,
        estimators: Estimators = PUBLISHED,
        watch: Stopwatch = IDLE,
    ) -> None:
        require(
            estimators == PUBLISHED or (protocol, settings.detector) == ("three-step", "mdl"),
            "your own estimators replace MDL and ESPRIT, so they need protocol = three-step and bs.detector = mdl",
        )
        self.air, self.settings, self.antennas = air, settings, antennas
        self._estimators, self._watch = estimators, watch
        self._one_shot = OneShot(air, settings) if protocol == "one-shot" else None
        self._corrections = Corrections(air, calibration) if calibration else None
        self._weights: Real = np.ones(antennas)
        self._live = (True,) * antennas
        self._frames_heard = 0
        self.thermal_noise: float | None = None
        """The noise power without interference, if the radio knows it. Otherwise the measured floor stands in."""
        self.interference = 0.0
        """ω, as measured so far."""
        self.set_aside: list[int] = []
        """The antennas that the robust detector left out of the last block."""

    @property
    def advance(self) -> int:
        """The samples by which every downlink slot must be sent early."""
        return self._corrections.advance if self._corrections else 0

    def access(self, uplink: Uplink, deadline: float = math.inf) -> Detections:
        """The UEs in a first burst. One-shot returns what it has at the deadline, a `time.perf_counter` reading."""
        block, noise = self._corrected(uplink), uplink.noise
        present = uplink.present
        self._live = (True,) * self.antennas if present is None else tuple(present.tolist())
        floor = float(noise.sum()) / sum(self._live)
        self._track_interference(floor)
        if self.settings.detector == "robust":
            self._weights = whitening.whitening_weights(block, noise)
            self.set_aside = np.flatnonzero((self._weights == 0) & self._live).tolist()
        elif self._one_shot:
            self._weights = whitening.pooled_weight(block, floor) * np.array(self._live)
        elif present is None:
            self._weights = np.full(self.antennas, 1 / math.sqrt(floor or 1))
            return step1(self.air, block, self.thermal_noise or floor, self._estimators, self._watch)
        else:
            self._weights = present / math.sqrt(floor or 1)

        if not self._weights.any():
            return Detections.nobody(self.air, self.antennas)
        white = whitening.weighted(block, self._weights)
        self._watch.lap("whitening")
        if self._one_shot:
            found = self._one_shot(white, deadline, self._watch)
        elif self.settings.detector == "robust":
            found = robust_step1(self.air, self.settings, white, self._watch)
        else:
            found = step1(self.air, white, 1.0, self._estimators, self._watch)
        found.channel = whitening.unweighted(found.channel, self._weights)
        return found

    def respond(self, candidates: Detections) -> Downlink:
        """Step 2."""
        if self._corrections:
            channels = self._corrections.downlink_channels(candidates.channel)
        else:
            channels = (candidates.channel * self._weights).astype(np.complex64)
        values = response(self.air, candidates, channels, self.settings.response_power_dbm)
        downlink = self._precorrected(Downlink(values, np.full(values.shape[:2], self.air.first_subcarrier)))
        self._watch.lap("precoding")
        return downlink

    def confirm(self, candidates: Detections, uplink: Uplink) -> Detections:
        """Step 3: the candidates that pass test (48), with the identities that decode."""
        weights = self._weights
        if self.thermal_noise and self.settings.detector == "mdl":
            weights = (weights > 0) / math.sqrt(self.thermal_noise)  # UEs aim at a level over this noise.
        if not len(candidates):
            return candidates
        channels = whitening.weighted(np.ascontiguousarray(candidates.channel.T)[:, None], weights)[:, 0].T
        white = whitening.weighted(self._corrected(uplink), weights)
        return step3(self.air, self.settings, candidates, channels, white, self._watch)

    def admit(self, found: Detections) -> Detections:
        """The UEs with an identity, strongest first, as far as the grant has room."""
        known = np.flatnonzero(found.identity != NO_IDENTITY)
        return found[known[np.argsort(-found.snr_db[known])][: grant.capacity(self.air)]]

    def grant(self, admitted: Detections) -> Downlink:
        downlink = self._broadcast(grant.grant_grid(self.air, admitted.identity, admitted.delay_samples), grant.HANDS)
        self._watch.lap("grant")
        return downlink

    def announcement(self, frame: int) -> beacon.Announcement:
        bs = self.settings
        levels = bs.broadcast_power_dbm, bs.response_power_dbm, bs.repeat_level_db, min(self.interference, 6e4)
        return beacon.Announcement(frame, sum(self._live), *levels, bs.repeat_power == "relative")

    def beacon(self, frame: int) -> Downlink:
        return self._broadcast(beacon.beacon_grid(self.air, self.announcement(frame)), beacon.HANDS)

    def _broadcast(self, grid: Complex, hands: tuple[int, ...]) -> Downlink:
        grid *= np.float32(math.sqrt(from_db(self.settings.broadcast_power_dbm)))
        return self._precorrected(broadcast.deal(self.air, grid, self._live, hands))

    def _corrected(self, uplink: Uplink) -> RaBlock:
        return self._corrections.uplink(uplink.block) if self._corrections else uplink.block

    def _precorrected(self, downlink: Downlink) -> Downlink:
        return self._corrections.downlink(downlink) if self._corrections else downlink

    def _track_interference(self, floor: float) -> None:
        if self.thermal_noise:
            self._frames_heard = min(self._frames_heard + 1, _INTERFERENCE_MEMORY)
            self.interference += (max(floor / self.thermal_noise - 1, 0) - self.interference) / self._frames_heard
