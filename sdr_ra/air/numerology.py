"""The `[air]` section: the OFDM grid, and where the RA block lies on it."""

from typing import Annotated, Any

from msgspec import Meta, Struct

from sdr_ra.errors import require

SYMBOLS_PER_SLOT = 14
MIN_CODED_BITS = 80
"""The fewest that leave the 64 bits of an identity and its CRC any protection."""


class Air(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The numerology. Lengths are in samples."""

    sample_rate: Annotated[float, Meta(ge=1e3, le=1e10)] = 20e6
    fft_size: int = 1024
    cp_len: Annotated[int, Meta(ge=0)] = 72
    slot_len: Annotated[int, Meta(le=131072)] = 15360
    first_subcarrier: int = 16
    subcarriers: Annotated[int, Meta(ge=2, le=64)] = 8
    time_codes: int = 2
    max_delay: Annotated[float, Meta(ge=0)] = 47

    @staticmethod
    def defaults_for(fft_size: int) -> dict[str, Any]:
        """The settings that scale with the FFT size unless they are given."""
        return {"cp_len": 72 * fft_size // 1024, "slot_len": 15 * fft_size, "max_delay": 47 * fft_size // 1024}

    def __post_init__(self) -> None:
        size, count = self.fft_size, self.subcarriers
        require(
            size % 128 == 0 and 128 <= size <= 4096, f"air.fft_size must be a multiple of 128 up to 4096, not {size}"
        )
        require(
            self.time_codes in (1, 2, 4, 8), f"air.time_codes must be a power of two up to 8, not {self.time_codes}"
        )
        require(
            self.max_delay <= size / count,
            f"air.max_delay ({self.max_delay:g}) must be at most fft_size / subcarriers = {size / count:.4g}, "
            "or a delay could pass for another frequency code (Lemma 1)",
        )
        require(
            self.max_delay <= self.cp_len <= size,
            f"air.cp_len ({self.cp_len}) must be at least air.max_delay ({self.max_delay:g}) and at most air.fft_size",
        )
        require(
            self.slot_len >= self.span(SYMBOLS_PER_SLOT),
            f"air.slot_len ({self.slot_len}) must hold 14 symbols with their prefixes: "
            f"{self.span(SYMBOLS_PER_SLOT)} samples",
        )
        require(
            -size // 2 <= self.first_subcarrier <= size // 2 - count,
            f"air.first_subcarrier ({self.first_subcarrier}) must keep the block in the band: "
            f"{-size // 2} to {size // 2 - count}",
        )
        require(
            self.coded_bits >= MIN_CODED_BITS,
            f"air.subcarriers ({count}) and air.time_codes ({self.time_codes}) leave {self.coded_bits} bits for the "
            f"identity, which needs 2 N (14 - Q) >= {MIN_CODED_BITS}",
        )

    @property
    def symbol_len(self) -> int:
        return self.fft_size + self.cp_len

    @property
    def coded_bits(self) -> int:
        """The bits that fit in a burst after its code symbols."""
        return 2 * self.subcarriers * (SYMBOLS_PER_SLOT - self.time_codes)

    @property
    def block_subcarriers(self) -> range:
        return range(self.first_subcarrier, self.first_subcarrier + self.subcarriers)

    @property
    def middle_subcarrier(self) -> float:
        """The RA block's middle."""
        return self.first_subcarrier + (self.subcarriers - 1) / 2

    def span(self, symbols: int) -> int:
        """The samples that this many symbols take."""
        return symbols * self.symbol_len
