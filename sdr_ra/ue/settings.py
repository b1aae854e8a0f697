"""The `[ue]` section."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from sdr_ra.errors import require

_Dbm = Annotated[float, Meta(ge=-60, le=80)]


class Ue(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """How UEs behave. The cell says how many there are and how often they start an access."""

    population: Literal["fresh", "persistent"] = "fresh"
    min_power_dbm: _Dbm = 20.0
    max_power_dbm: _Dbm = 30.0
    max_backoff_frames: Annotated[int, Meta(ge=0, le=100_000)] = 4
    max_attempts: Annotated[int, Meta(ge=1, le=100_000)] = 22

    def __post_init__(self) -> None:
        require(self.min_power_dbm <= self.max_power_dbm, "ue.min_power_dbm must not exceed ue.max_power_dbm")
