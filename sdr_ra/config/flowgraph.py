"""A flowgraph says what to run: the protocol, the air interface and the emulated cell."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from msgspec import UNSET, Struct, UnsetType, structs

from sdr_ra.air.frame import Frame
from sdr_ra.air.numerology import Air
from sdr_ra.bs.settings import Bs
from sdr_ra.channel.settings import Cell, Impairments
from sdr_ra.config import tables
from sdr_ra.errors import UserError, require
from sdr_ra.prach.layout import Layout
from sdr_ra.prach.settings import Prach
from sdr_ra.protocols.registry import PROTOCOLS, ProtocolName
from sdr_ra.ue.settings import Ue

if TYPE_CHECKING:
    _Protocol = str
else:
    _Protocol = Literal[ProtocolName, "prach"]


class _Sections(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A flowgraph's fields. Its checks build one of these, and so do not set themselves off again."""

    version: int = tables.FORMAT_VERSION
    protocol: _Protocol = "three-step"
    air: Air = Air()
    frame: Frame = Frame()
    bs: Bs = Bs()
    ue: Ue = Ue()
    cell: Cell = Cell()
    impairments: Impairments = Impairments()
    prach: Prach | UnsetType = UNSET
    """Unset under the other protocols, and then left out of what is stored."""


class Flowgraph(_Sections, frozen=True, kw_only=True):
    """Settings that cannot change, with an attribute for each key: `flowgraph.air.subcarriers`.

    `load_flowgraph` is the usual way to get one. The constructor takes each section as a dict, as in
    `Flowgraph(protocol="one-shot", air={"fft_size": 128})`, and keys that are left out get their defaults, including
    the defaults that follow other keys. `msgspec.structs.replace` changes only the keys that it is given.

    Raises:
        UserError: A value is of the wrong type or out of range, however the flowgraph was made.
    """

    def __post_init__(self) -> None:
        table = tables.merged(_as_table(self), {}, _Sections)
        checked = tables.build(_with_dependent_defaults(table), _Sections)
        for name in self.__struct_fields__:
            structs.force_setattr(self, name, getattr(checked, name))
        if self.prach is not UNSET:
            prach_layout(self)


def load_flowgraph(source: str | Path, overrides: Mapping[str, Any] | None = None) -> Flowgraph:
    """Load a bundled flowgraph, or a TOML file.

    Args:
        source: A bundled name, such as "paper", "one-shot" or "testbed", or a file's path.
        overrides: Settings to change, by their dotted keys: {"air.subcarriers": 12}.

    Returns:
        The checked settings.

    Raises:
        UserError: There is no such flowgraph, or a key or a value is wrong.
    """
    path = tables.locate(source, "flowgraphs")
    table = tables.merged(tables.read_table(path), {}, Flowgraph)
    impairments = table.get("impairments", {})
    for key in ("channels_file", "noise_file"):
        if isinstance(impairments.get(key), str):
            impairments[key] = str(path.parent / impairments[key])
    return flowgraph_from(table, overrides or {})


def flowgraph_from(table: tables.Table, overrides: Mapping[str, Any]) -> Flowgraph:
    """A flowgraph from plain data."""
    return Flowgraph(**tables.merged(table, overrides, Flowgraph))


def _as_table(value: Any) -> Any:
    """Settings as plain data, without the sections that were not given and the optional keys that are not set."""
    if isinstance(value, Struct):
        return {
            field.name: _as_table(item)
            for field in structs.fields(value)
            if (item := getattr(value, field.name)) is not field.default or isinstance(item, int | float | str)
        }
    return [_as_table(item) for item in value] if isinstance(value, list | tuple) else value


def _with_dependent_defaults(table: tables.Table) -> tables.Table:
    air, frame, bs = (table.setdefault(section, {}) for section in ("air", "frame", "bs"))
    if isinstance(fft_size := air.get("fft_size"), int) and 128 <= fft_size <= 4096:
        table["air"] = Air.defaults_for(fft_size) | air
    if isinstance(slots := frame.get("slots"), int):
        table["frame"] = Frame.defaults_for(slots) | frame
    if isinstance(max_cfo := table.get("cell", {}).get("max_cfo"), float) and 0 < max_cfo <= 0.2:
        bs.setdefault("max_cfo", max(Bs().max_cfo, 1.25 * max_cfo))
    if "repeat_level_db" in bs:
        bs.setdefault("repeat_follows_interference", False)
    if table.get("protocol") == "prach":
        table.setdefault("prach", {})
    return table


def require_flowgraph(flowgraph: object) -> None:
    require(isinstance(flowgraph, Flowgraph), "flowgraph must come from sdr_ra.load_flowgraph")


def prach_layout(flowgraph: Flowgraph) -> Layout:
    if flowgraph.protocol != "prach" or flowgraph.prach is UNSET:
        raise UserError(
            f"the protocol is '{flowgraph.protocol}', and PRACH needs 'prach': "
            "start from the flowgraph lte-prach or nr-prach"
        )
    return Layout(flowgraph.prach, flowgraph.air.sample_rate)


def refuse_prach(flowgraph: Flowgraph) -> None:
    require_flowgraph(flowgraph)
    require(
        flowgraph.protocol != "prach",
        "this does not take a PRACH flowgraph: use `sdr-ra detect`, `emit` or `run`, or sdr_ra.PrachReceiver",
    )


def require_on_air(flowgraph: Flowgraph) -> None:
    refuse_prach(flowgraph)
    require(
        PROTOCOLS[flowgraph.protocol].on_air,
        f"protocol '{flowgraph.protocol}' exists in `sdr-ra simulate` only: set protocol to three-step or one-shot",
    )
