"""What real air adds to a slot. Like `support.slot`, it owes nothing to the package's transmitter."""

import numpy as np

import sdr_ra
from sdr_ra.analysis.tracking import Tracker
from tests.support import ue
from tests.twins import ofdm
from tests.twins.trial import gaussian


def some_ues(air, rng, count=3, snr_db=15, identities=True):
    """UEs on frequency codes of their own, anywhere in the cell."""
    return [
        ue(
            int(rng.integers(air.time_codes)),
            int(code),
            rng.uniform(0, air.max_delay),
            snr_db,
            int(rng.integers(2**40)) if identities else None,
        )
        for code in rng.choice(air.subcarriers, count, replace=False)
    ]


def codes(ues):
    """Of UEs that were sent or found."""
    fields = (
        each if isinstance(each, dict) else {"time_code": each.time_code, "freq_code": each.freq_code} for each in ues
    )
    return sorted((each["time_code"], each["freq_code"]) for each in fields)


def traffic(air, antennas, subcarriers, snr_db, rng):
    """Another UE's QPSK on these subcarriers, on the slot's timing."""
    grid = np.zeros((1, 14, air.fft_size), complex)
    grid[0][:, list(subcarriers)] = 1j ** rng.integers(4, size=(14, len(subcarriers)))
    signal = np.resize(ofdm.modulate(grid, air.fft_size, air.cp_len, 0), air.slot_len)
    return np.outer(gaussian(rng, antennas), signal) * 10 ** (snr_db / 20)


def tone(air, antennas, subcarrier, snr_db, rng):
    """snr_db is its level on a subcarrier, were it right on one."""
    wave = np.exp(2j * np.pi * subcarrier * np.arange(air.slot_len) / air.fft_size) / np.sqrt(air.fft_size)
    return np.outer(gaussian(rng, antennas), wave) * 10 ** (snr_db / 20)


def wideband(air, antennas, level_db, rng):
    """White noise from one direction."""
    return np.outer(gaussian(rng, antennas), gaussian(rng, air.slot_len)) * 10 ** (level_db / 20)


def off_frequency(air, signal, cfo):
    return signal * np.exp(2j * np.pi * cfo * np.arange(signal.shape[1]) / air.fft_size)


def tracked(flowgraph, signal, period=None, **options):
    """What a Tracker sees in each occasion of an (antenna, sample) recording, and its notes."""
    pairs, period = ofdm.to_pairs(16 * signal), period or flowgraph.air.slot_len
    receiver = sdr_ra.Receiver(flowgraph, len(signal))

    def read(time, count):
        held, before = pairs[:, max(time, 0) : max(time + count, 0)], min(max(-time, 0), count)
        return np.pad(held, ((0, 0), (before, count - before - held.shape[1]), (0, 0)))

    tracker, needed = Tracker(flowgraph, receiver, read, period, **options), receiver.samples_needed
    times = range(0, pairs.shape[1] - needed + 1, period)
    return [tracker.detect(number, time, read(time, needed)) for number, time in enumerate(times)], tracker.notes()
