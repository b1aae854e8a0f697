"""The `[cell]` and `[impairments]` sections, which describe an emulated world."""

from typing import Annotated

from msgspec import Meta, Struct

from sdr_ra.errors import require

MAX_ANTENNAS = 4096
MAX_USERS = 1_000_000
MAX_ACTIVE_USERS = 2000

_Share = Annotated[float, Meta(ge=0, le=1)]
_Spread = Annotated[float, Meta(ge=0, le=40)]


class Cell(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A square cell with the BS in its middle. The defaults are those of section V."""

    antennas: Annotated[int, Meta(ge=1, le=MAX_ANTENNAS)] = 100
    users: Annotated[int, Meta(ge=0, le=MAX_USERS)] = 2500
    activity: _Share = 0.01
    side_m: Annotated[float, Meta(ge=1, le=1e5)] = 500.0
    min_distance_m: Annotated[float, Meta(gt=0)] = 25.0
    path_loss_db_at_1km: Annotated[float, Meta(ge=0, le=250)] = 148.1
    path_loss_exponent: Annotated[float, Meta(ge=0, le=8)] = 3.7
    noise_dbm: Annotated[float, Meta(ge=-200, le=0)] = -97.8
    noise_lsb: Annotated[float, Meta(ge=0.1, le=30_000)] = 16.0
    round_delays: bool = False
    aligned: bool = False
    max_cfo: Annotated[float, Meta(ge=0, le=0.2)] = 0.0
    correlation: Annotated[float, Meta(ge=0, lt=1)] = 0.0
    interference: bool = False
    interferers_per_cell: Annotated[int, Meta(ge=1, le=100)] = 10

    def __post_init__(self) -> None:
        require(self.min_distance_m < self.side_m / 2, "cell.min_distance_m must be less than half of cell.side_m")
        require(
            self.users * self.activity <= MAX_ACTIVE_USERS,
            f"cell.users × cell.activity is {self.users * self.activity:g} UEs a frame, "
            f"past the limit of {MAX_ACTIVE_USERS}",
        )


class Echo(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A later path that fades on its own, against the first."""

    delay_samples: Annotated[float, Meta(gt=0)]
    gain_db: Annotated[float, Meta(ge=-100, le=20)]


class Impairments(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """What a real channel and real receivers add. All are off by default."""

    echoes: Annotated[tuple[Echo, ...], Meta(max_length=16)] = ()
    line_of_sight: _Share = 0.0
    dc_offset_db: Annotated[float, Meta(le=60)] | None = None
    iq_gain_db: Annotated[float, Meta(ge=-6, le=6)] = 0.0
    iq_phase_deg: Annotated[float, Meta(ge=-45, le=45)] = 0.0
    phase_noise_hz: Annotated[float, Meta(ge=0, le=1e5)] = 0.0
    gain_spread_db: _Spread = 0.0
    noise_spread_db: _Spread = 0.0
    dead_antennas: tuple[Annotated[int, Meta(ge=0)], ...] = ()
    channels_file: str | None = None
    noise_file: str | None = None
