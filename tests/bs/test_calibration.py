import numpy as np
import pytest

from sdr_ra.air.numerology import Air
from sdr_ra.bs.calibration import Corrections
from sdr_ra.bs.front_end import Uplink
from sdr_ra.bs.sounding import Sounder
from sdr_ra.errors import UserError
from tests.twins.trial import gaussian

AIR = Air()


def sound(rng, coupling, transmit, receive):
    """Chains are (antenna, subcarrier) responses."""
    sounder, antennas = Sounder(AIR, len(coupling), 1, 1.0), len(coupling)
    while not sounder.done:
        early = np.exp(2j * np.pi * sounder.advance * np.arange(16, 24) / 1024)
        block = np.tensordot(coupling, sounder.sounding().values * (transmit * early)[:, None], 1) * receive[:, None]
        assert sounder.hear(Uplink(block + gaussian(rng, antennas, 14, 8), np.ones(antennas), np.zeros(antennas, int)))
    return sounder.result()


def chains(rng, delays):
    return (1 + 0.2 * gaussian(rng, len(delays), 1)) * np.exp(
        2j * np.pi * (rng.random((len(delays), 1)) - np.outer(delays, np.arange(16, 24)) / 1024)
    )


def test_delays_and_reciprocity_are_measured_and_undone(rng):
    sending, hearing = rng.uniform(-2, 2, (2, 6))
    transmit, receive, coupling = chains(rng, 130.3 + sending), chains(rng, hearing), gaussian(rng, 6, 6)
    calibration = sound(rng, 100 * (coupling + coupling.T), transmit, receive)
    assert calibration.loop_delay_samples == pytest.approx(130.3 + sending.mean() + hearing.mean(), abs=0.05)
    assert calibration.receive_delays_samples == pytest.approx(hearing - hearing.mean(), abs=0.05)
    assert calibration.transmit_delays_samples == pytest.approx(sending - sending.mean(), abs=0.05)

    corrections = Corrections(AIR, calibration)
    aligned = corrections.uplink(receive[:, None])[:, 0]
    np.testing.assert_allclose(aligned / aligned[:, :1], np.tile(aligned[0] / aligned[0, 0], (6, 1)), atol=0.005)
    ratios = corrections.downlink_channels(aligned.mean(axis=1)) / transmit[:, 3:5].mean(axis=1)
    np.testing.assert_allclose(ratios / ratios[0], 1, atol=0.01)


def test_an_antenna_that_cannot_hear_is_named(rng):
    receive = chains(rng, np.zeros(4)) * [[1], [1], [1], [0]]
    with pytest.raises(UserError, match=r"antennas \[3\]"):
        sound(rng, np.full((4, 4), 100.0), chains(rng, np.zeros(4)), receive)
