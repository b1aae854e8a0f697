"""What the base station found in a block."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from sdr_ra.air.codes import code_and_delay
from sdr_ra.air.identity import NO_IDENTITY
from sdr_ra.air.numerology import Air
from sdr_ra.dsp.arrays import Array, Complex, Ints, Real


@dataclass(slots=True)
class Detections:
    """One entry per UE in each array."""

    time_code: Ints
    freq_code: Ints
    offset: Real
    """The effective timing offset ε."""
    delay_samples: Real
    snr_db: Real
    channel: Complex
    """(UE, antenna): the amplitude on the block's first subcarrier, in the samples' own scale."""
    identity: Ints
    """NO_IDENTITY until one decodes."""
    cfo: Real
    """In subcarrier spacings. NaN until an identity decodes."""
    cut_short: bool = False
    """Whether the search stopped at its deadline, with UEs left."""
    undecoded: float = 0.0
    """About how many UEs are left in the block, judged by what these do not explain."""

    @classmethod
    def anonymous(cls, air: Air, time_code: Ints, offset: Real, snr_db: Real, channel: Complex) -> Self:
        """UEs known by their codes and delays alone."""
        freq_code, delay_samples = code_and_delay(air, offset)
        identity, cfo = np.empty(len(offset), np.int64), np.empty(len(offset))
        identity.fill(NO_IDENTITY)
        cfo.fill(np.nan)
        return cls(time_code, freq_code, offset, delay_samples, snr_db, channel, identity, cfo)

    @classmethod
    def nobody(cls, air: Air, antennas: int) -> Self:
        return cls.anonymous(
            air, np.zeros(0, np.int64), np.zeros(0), np.zeros(0), np.zeros((0, antennas), np.complex64)
        )

    def __len__(self) -> int:
        return len(self.offset)

    def __getitem__(self, chosen: Array) -> Self:
        return type(self)(
            self.time_code[chosen],
            self.freq_code[chosen],
            self.offset[chosen],
            self.delay_samples[chosen],
            self.snr_db[chosen],
            self.channel[chosen],
            self.identity[chosen],
            self.cfo[chosen],
            self.cut_short,
            self.undecoded,
        )
