"""A user's own detector in the base station: what it returns is checked, and what it leaves out is filled in.

Missing channels are the least-squares fit of all the UEs' code symbols to the block (eq. 28):

    Y[m, q, n] ≈ Σ_j h_j[m] t_j[q] exp(j2π n ε_j),    ε_j = l_j / N - θ_j / N_FFT
"""

import math
import numbers
from collections.abc import Iterable
from typing import Any, NoReturn

import numpy as np

from sdr_ra.air.codes import time_codes
from sdr_ra.air.identity import IDENTITY_BITS, NO_IDENTITY
from sdr_ra.air.numerology import SYMBOLS_PER_SLOT, Air
from sdr_ra.bs.detections import Detections
from sdr_ra.bs.settings import Bs
from sdr_ra.bs.step3 import step3
from sdr_ra.dsp.arrays import Bools, Complex, RaBlock, Real
from sdr_ra.dsp.least_squares import steering
from sdr_ra.errors import UserError
from sdr_ra.user_code import DetectorFunction, users_code

MAX_USERS = 2000
_RIDGE = 1e-4  # Of one UE's own energy. It keeps the fit finite when UEs coincide or outnumber the block's elements.


def run_detector(function: DetectorFunction, air: Air, bs: Bs, white: RaBlock, kept: Bools) -> Detections:
    """The UEs that the function finds. `white` has noise of power 1, and holds only the antennas that are `kept`.

    The function sees every antenna in its place, with zeros for the others, in an array that it may keep or change.
    """
    block = np.zeros((len(kept), *white.shape[1:]), np.complex64)
    block[kept] = white
    with users_code():
        result = function(block)
        users = list(result) if isinstance(result, Iterable) else None
    if users is None or len(users) > MAX_USERS:
        what = f"{result!r:.40}" if users is None else f"{len(users)} of them"
        raise UserError(f"the detector must return a list of up to {MAX_USERS} sdr_ra.Users, not {what}")
    if not users:
        return Detections.nobody(air, len(white))
    found = _checked(air, users, kept)
    _fill_in_channels(air, found, white)
    if white.shape[1] == SYMBOLS_PER_SLOT and (found.identity == NO_IDENTITY).any():
        _fill_in_identities(air, bs, found, white)
    return found


def _checked(air: Air, users: list[Any], kept: Bools) -> Detections:
    """What is left out is NaN, or NO_IDENTITY."""
    for user in users:
        if not all(hasattr(user, name) for name in ("time_code", "freq_code", "delay_samples")):
            raise UserError(f"the detector must return sdr_ra.Users, not {user!r:.60}")
    freq_code = np.array([_whole(user, "freq_code", air.subcarriers) for user in users])
    delay_samples = np.array([_real(user, "delay_samples", air.fft_size) for user in users])
    return Detections(
        time_code=np.array([_whole(user, "time_code", air.time_codes) for user in users]),
        freq_code=freq_code,
        offset=freq_code / air.subcarriers - delay_samples / air.fft_size,
        delay_samples=delay_samples,
        snr_db=np.array([_real(user, "snr_db", 1000) if _has(user, "snr_db") else np.nan for user in users]),
        channel=np.array([_channel(user, len(kept))[kept] for user in users], np.complex64),
        identity=np.array(
            [_whole(user, "identity", 1 << IDENTITY_BITS) if _has(user, "identity") else NO_IDENTITY for user in users]
        ),
        cfo=np.array([_real(user, "cfo", air.fft_size) if _has(user, "cfo") else np.nan for user in users]),
    )


def _has(user: Any, name: str) -> bool:
    value = getattr(user, name, None)
    return value is not None and not (isinstance(value, numbers.Real) and math.isnan(value))


def _whole(user: Any, name: str, count: int) -> int:
    value = getattr(user, name)
    if not (isinstance(value, numbers.Real) and 0 <= float(value) < count and float(value).is_integer()):
        _refuse(name, f"a whole number from 0 to {count - 1}", f"{value!r:.40}")
    return int(float(value))


def _real(user: Any, name: str, limit: float) -> float:
    value = getattr(user, name)
    if not (isinstance(value, numbers.Real) and abs(float(value)) <= limit):
        _refuse(name, f"a real number within ±{limit}", f"{value!r:.40}")
    return float(value)


def _channel(user: Any, antennas: int) -> Complex:
    if getattr(user, "channel", None) is None:
        return np.full(antennas, np.nan, np.complex64)
    channel = np.asarray(user.channel)
    if channel.shape != (antennas,) or channel.dtype.kind not in "iufc":
        _refuse(
            "channel", f"None or {antennas} complex gains, one for each antenna", f"{channel.shape} {channel.dtype}"
        )
    if not (np.abs(channel) < 1e15).all():
        _refuse("channel", "finite, and in the block's scale", f"{np.abs(channel).max():g}")
    return channel


def _refuse(name: str, wanted: str, got: str) -> NoReturn:
    raise UserError(f"the detector returned a User whose {name} must be {wanted}, not {got}")


def _fill_in_channels(air: Air, found: Detections, white: RaBlock) -> None:
    """Fit the channels that are missing, and take each missing SNR from its channel."""
    elements = air.time_codes * air.subcarriers
    if (missing := np.isnan(found.channel[:, 0])).any():
        slopes = steering(found.offset, air.subcarriers)
        codes = (time_codes(air.time_codes)[found.time_code, :, None] * slopes[:, None]).reshape(len(found), elements)
        gram = codes.T @ codes.conj() + _RIDGE * elements * np.eye(elements)
        fitted = codes.conj() @ np.linalg.solve(gram, white[:, : air.time_codes].reshape(len(white), elements).T)
        found.channel[missing] = fitted[missing]
    power: Real = np.mean(np.abs(found.channel) ** 2, axis=1, dtype=float)
    estimated_db = 10 * np.log10(np.maximum(power - 1 / elements, 0.1 / elements))  # Less a lone UE's share of noise.
    found.snr_db = np.where(np.isnan(found.snr_db), estimated_db, found.snr_db)


def _fill_in_identities(air: Air, bs: Bs, found: Detections, white: RaBlock) -> None:
    """Decode a one-shot burst along each UE's channel, as Step 3 does. No identity is given out twice."""
    decoded = step3(air, bs, found, np.ones(len(white)), white, test=False)
    new = (found.identity == NO_IDENTITY) & ~np.isin(decoded.identity, [NO_IDENTITY, *found.identity])
    found.identity[new], found.cfo[new] = decoded.identity[new], decoded.cfo[new]
