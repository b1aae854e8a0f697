"""The base station's side of the protocol: RA blocks in, decisions and downlink blocks out."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sdr_ra.air import beacon, grant
from sdr_ra.air.identity import NO_IDENTITY
from sdr_ra.air.numerology import Air
from sdr_ra.bs import second_look, whitening
from sdr_ra.bs.calibration import Calibration, Corrections
from sdr_ra.bs.detections import Detections
from sdr_ra.bs.front_end import Uplink
from sdr_ra.bs.load_control import LoadControl
from sdr_ra.bs.one_shot.receiver import OneShot
from sdr_ra.bs.robust import robust_step1
from sdr_ra.bs.settings import Bs
from sdr_ra.bs.step1 import PUBLISHED, Estimators, step1
from sdr_ra.bs.step2 import response
from sdr_ra.bs.step3 import step3
from sdr_ra.bs.user_detector import run_detector
from sdr_ra.dsp.arrays import Bools, Complex, Ints, RaBlock, Real
from sdr_ra.dsp.lean import lean
from sdr_ra.dsp.stopwatch import IDLE, Stopwatch
from sdr_ra.errors import require
from sdr_ra.user_code import DetectorFunction

_INTERFERENCE_MEMORY = 200  # Frames.
_INTERFERENCE_STEP = 0.01  # A smaller change is not announced, so that beacons can be made ahead.
_PATIENCE = 3  # Frames in a row that the antennas in use must differ from the beacon's, before it follows.
_MAX_LOOKS = 6

Detector = Callable[[RaBlock, float, Stopwatch], Detections]
"""(a first burst's block with noise of power 1, a `time.perf_counter` deadline, the stopwatch) -> the UEs in it."""


class Access(NamedTuple):
    """What a first burst gave, which the frame's later steps are passed."""

    candidates: Detections
    weights: Real
    """(antenna,): what brings each antenna's noise to power 1, or 0 for one that was left out."""
    present: Bools | None
    """As in the uplink."""
    floor: float
    """The mean noise power on the antennas that are in use."""
    left_out: int = 0
    """The number of weights that are 0."""
    block: RaBlock | None = None
    """The first burst's block, before the weights. None for a baseline's."""

    @property
    def set_aside(self) -> list[int]:
        """The antennas that came, and were left out as dead or as holding a tone."""
        if not self.left_out:
            return []
        return np.flatnonzero((self.weights == 0) & (True if self.present is None else self.present)).tolist()


class BaseStation:
    """The steps that protocols are made of. Only `learn` and `load` remember anything, for the beacon."""

    def __init__(
        self,
        air: Air,
        settings: Bs,
        antennas: int,
        *,
        calibration: Calibration | None = None,
        estimators: Estimators = PUBLISHED,
        detector: Detector | None = None,
        user_detector: DetectorFunction | None = None,
        watch: Stopwatch = IDLE,
    ) -> None:
        require(
            estimators == PUBLISHED or (detector is None and settings.detector == "mdl"),
            "your own estimators replace MDL and ESPRIT, so they need protocol = three-step and bs.detector = mdl",
        )
        self.air, self.settings, self.antennas = air, settings, antennas
        self._estimators, self._detector, self._watch = estimators, detector, watch
        self._user_detector = user_detector
        self.calibrate(calibration)
        self._grant_room = grant.capacity(air)
        self._robust = settings.detector == "robust"
        self._frames_heard = self._frames_astray = 0
        self.live = self._everyone = (True,) * antennas
        """The antennas that share the beacon and the grant."""
        self.thermal_noise: float | None = None
        """The noise power without interference, if the radio knows it. Otherwise the measured floor stands in."""
        self.interference = self._mean_interference = 0.0
        """ω, as measured so far."""
        self.load = LoadControl(settings.load_control)

    def calibrate(self, calibration: Calibration | None) -> None:
        self.corrections = Corrections(self.air, calibration) if calibration else None

    def access(self, uplink: Uplink, deadline: float = math.inf) -> Access:
        """The UEs in a first burst. One-shot returns what it has at the deadline, a `time.perf_counter` reading."""
        block, present = self._corrected(uplink), uplink.present
        if self._detector is None and self._user_detector is None and not self._robust:
            weights, floor, used = whitening.pooled_weights(block, uplink.noise, False)
            if used == self.antennas:  # MDL does not mind the block's scale.
                found = step1(self.air, block, self.thermal_noise or floor, self._estimators, self._watch)
                return Access(found, weights, present, floor, 0, block)
        access = self._detect(whitening.whiten(block, uplink.noise, self._robust), present, deadline)
        if isinstance(self._detector, OneShot) and self._user_detector is None and access.left_out < self.antennas:
            left = self._detector.residual_level
            if not second_look.TOO_QUIET < left < second_look.TOO_LOUD and time.perf_counter() < deadline:
                access = self._look_again(self._detector, block, uplink.noise, access, deadline)
        return access._replace(block=block)

    def _detect(self, whitened: tuple[RaBlock, Real, float], present: Bools | None, deadline: float) -> Access:
        white, weights, floor = whitened
        self._watch.lap("whitening")
        if not len(white):
            return Access(Detections.nobody(self.air, self.antennas), weights, present, floor, self.antennas)
        if self._user_detector is not None:
            found = run_detector(self._user_detector, self.air, self.settings, white, weights != 0)
            self._watch.lap("user_detector")
        elif self._detector:
            found = self._detector(white, deadline, self._watch)
        elif self._robust:
            found = robust_step1(self.air, self.settings, white, self._watch)
        else:
            noise = self.thermal_noise * weights.max() ** 2 if self.thermal_noise else 1.0
            found = step1(self.air, white, noise, self._estimators, self._watch)
        found.channel = whitening.unweighted(found.channel, weights)
        return Access(found, weights, present, floor, self.antennas - len(white))

    def _look_again(self, detector: OneShot, block: RaBlock, noise: Real, access: Access, deadline: float) -> Access:
        """One-shot again, without a tone or with less noise, for as long as that changes anything."""
        loud = detector.residual_level > second_look.TOO_LOUD
        cleaned = second_look.without_tone(self.air, block, access.weights) if loud else None
        for _ in range(_MAX_LOOKS):
            if cleaned is not None:
                block, cleaned = cleaned, None
                whitened = whitening.whiten(block, noise, self._robust)
            elif (quieter := second_look.quieter_noise(detector, access.weights, self._robust)) is not None:
                whitened = whitening.whiten(block, quieter, self._robust)
                if not np.any(second_look.TOO_QUIET * whitened[1] ** 2 > access.weights**2):
                    break  # There is no noise to speak of.
            else:
                break
            again = self._detect(whitened, access.present, deadline)
            if len(again.candidates) < len(access.candidates) or again.left_out == self.antennas:
                access.candidates.cut_short |= again.candidates.cut_short
                break
            access = again
        return access

    def respond(self, access: Access) -> Complex:
        """Step 2: what each antenna sends on the RA block, as (antenna, symbol, subcarrier) in √mW."""
        candidates = access.candidates
        if self.corrections:
            channels = self.corrections.downlink_channels(candidates.channel)
        else:
            channels = (candidates.channel * access.weights).astype(np.complex64)
        values = response(self.air, candidates, channels, self.settings.response_power_dbm)
        values = self.corrections.downlink(values) if self.corrections else values
        self._watch.lap("precoding")
        return values

    def confirm(self, access: Access, uplink: Uplink) -> Detections:
        """Step 3: the candidates that pass test (48), with the identities that decode."""
        if not len(access.candidates):
            return access.candidates
        weights, level_db = access.weights, self.repeat_level_db
        if self.thermal_noise and self.settings.repeat_power == "equalise":  # UEs aim at a level over this noise.
            level_db -= 10 * math.log10((access.floor or self.thermal_noise) / self.thermal_noise)
        block = self._corrected(uplink)
        return step3(self.air, self.settings, access.candidates, weights, block, level_db, self._watch)

    def admit(self, found: Detections) -> Ints:
        """The rows of the UEs with an identity, strongest first, as far as the grant has room."""
        order = np.empty(len(found.identity), np.int64)
        return order[: min(_strongest_with_identity(found.identity, found.snr_db, order), self._grant_room)]

    def learn(self, access: Access) -> None:
        """Take in a frame that is over, for the beacons to come."""
        if access.left_out == self.antennas:
            return
        used = tuple((access.weights > 0).tolist()) if access.left_out else self._everyone
        self._frames_astray = 0 if used == self.live else self._frames_astray + 1
        if self._frames_astray >= _PATIENCE or access.present is not None:
            self.live = used
        if self.thermal_noise:
            self._frames_heard = min(self._frames_heard + 1, _INTERFERENCE_MEMORY)
            measured = max(access.floor / self.thermal_noise - 1, 0)
            self._mean_interference += (measured - self._mean_interference) / self._frames_heard
            if abs(self._mean_interference - self.interference) > _INTERFERENCE_STEP * (1 + self.interference):
                self.interference = self._mean_interference

    @property
    def repeat_level_db(self) -> float:
        """Step 3's level. The paper's is over the thermal noise, so interference would drown it."""
        bs = self.settings
        follows = bs.repeat_follows_interference and bs.repeat_power == "equalise"
        return bs.repeat_level_db + (10 * math.log10(1 + self.interference) if follows else 0)

    def announcement(self, frame: int) -> beacon.Announcement:
        bs = self.settings
        levels = bs.broadcast_power_dbm, bs.response_power_dbm, self.repeat_level_db, min(self.interference, 6e4)
        return beacon.Announcement(frame, sum(self.live), *levels, bs.repeat_power == "relative", self.load.announced)

    def _corrected(self, uplink: Uplink) -> RaBlock:
        return self.corrections.uplink(uplink.block) if self.corrections else uplink.block


@lean
def _strongest_with_identity(identities: Ints, snr_db: Real, order: Ints) -> int:
    count = 0
    for ue in range(len(identities)):
        if identities[ue] != NO_IDENTITY:
            place, count = count, count + 1
            while place and snr_db[order[place - 1]] < snr_db[ue]:  # Insertion sort.
                order[place], place = order[place - 1], place - 1
            order[place] = ue
    return count
