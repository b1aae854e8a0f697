import numpy as np
import pytest

from sdr_ra.air.beacon import Announcement
from sdr_ra.air.numerology import Air
from sdr_ra.ue.access import repeat_power, transmission
from sdr_ra.ue.population import FreshPopulation, PersistentPopulation
from sdr_ra.ue.settings import Ue

AIR = Air()


def decide(rng, gains, relative=False):
    """Two UEs at 100 mW on one pair of codes and one delay, with the response of eq. 52."""
    attempts = FreshPopulation(AIR, Ue(), 2, 1, rng).draw(2)
    attempts.time_code[:], attempts.freq_code[:], attempts.power_mw[:] = 1, 3, 100
    amplitudes = np.sqrt(100 * 1000) * gains / np.sqrt(gains.sum()) * 1j
    response = transmission(AIR, attempts, np.ones(2), with_identity=False) * amplitudes[:, None, None]
    return repeat_power(AIR, Ue(), attempts, gains, Announcement(0, 100, 43, 30, 0, 0, relative), response)


def test_only_the_stronger_of_two_repeats_at_the_power_of_eq_42(rng):
    alpha = 100 * 2 * (3.0 + 1.0) - 1
    assert decide(rng, np.array([3.0, 1.0])) == pytest.approx([alpha / (100 * 16 * 2 * 3.0**2), 0])


def test_the_power_stops_at_the_maximum(rng):
    assert decide(rng, np.array([1e-5, 1e-9]))[0] == 1000


def test_relative_power_does_not_depend_on_the_scale(rng):
    powers = [decide(rng, scale * np.array([3.0, 1.0]), relative=True)[0] for scale in (10, 1000)]
    assert powers == pytest.approx([100 * (4 / 3) ** 2] * 2, rel=1e-3)


def test_a_fresh_draw_uses_every_code_and_power_level(rng):
    attempts = FreshPopulation(AIR, Ue(), 100_000, 0.01, rng).start(0)
    assert len(attempts) == pytest.approx(1000, abs=120)
    assert len(set(zip(attempts.time_code, attempts.freq_code, strict=True))) == 16
    assert np.unique(attempts.power_mw) == pytest.approx(100 * 10 ** (np.arange(11) / 10))


def test_a_ue_that_persists_ramps_backs_off_and_gives_up(rng):
    population, history = PersistentPopulation(AIR, Ue(max_attempts=13, max_backoff_frames=3), 1, 1.0, rng), []
    for frame in range(70):
        attempts = population.start(frame)
        gave_up = population.finish(frame, attempts, np.zeros(len(attempts), bool))
        history += zip(
            [frame],
            attempts.number,
            attempts.frames_waited,
            attempts.power_mw,
            gave_up,
            attempts.identity,
            strict=False,
        )
    frames, numbers, waited, powers, gave_up, identities = map(list, zip(*history[:14], strict=True))
    assert numbers == [*range(1, 14), 1]
    assert waited == [*frames[:13], 0]
    assert powers == pytest.approx([100 * 10 ** (level / 10) for level in (*range(11), 0, 1, 0)])
    assert gave_up == [False] * 12 + [True, False]
    assert {1} < set(np.diff(frames)) <= {1, 2, 3, 4}
    assert len(set(identities)) == 1
