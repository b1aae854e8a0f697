"""Results as CSV or JSON Lines. A file is rewritten whole after each point, so that a sweep can resume from it."""

import csv
import hashlib
import io
import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import msgspec

from sdr_ra.errors import UserError, require
from sdr_ra.experiments.simulate import Point
from sdr_ra.files import claim, read_text, replace_file

FORMAT_VERSION = 1
_MAX_BYTES = 256 << 20
_LABELS = ("format_version", "flowgraph", "seed", "point_id")

Result = dict[str, Any]
"""The labels above, then `point` with the swept values, and `summary`."""


def point_id(point: Point) -> str:
    """What makes two points the same. The letter keeps a spreadsheet from reading it as a number."""
    return "p" + hashlib.sha256(msgspec.json.encode([point.flowgraph, point.trials, point.seed])).hexdigest()[:15]


def make_result(name: str, values: Mapping[str, Any], point: Point, summary: Mapping[str, Any]) -> Result:
    return dict(zip(_LABELS, (FORMAT_VERSION, name, point.seed, point_id(point)), strict=True)) | {
        "point": values,
        "summary": summary,
    }


def csv_bytes(rows: Iterable[Mapping[str, Any]]) -> bytes:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""

    def cell(value: Any) -> Any:
        text = json.dumps(value) if isinstance(value, bool | list | dict) else value
        return (
            f"'{text}"
            if isinstance(text, str) and (text.lstrip()[:1] in tuple("=+-@") or text[:1] in tuple("\t\r"))
            else text
        )

    listed, out = list(rows), io.StringIO()
    columns = list(dict.fromkeys(key for row in listed for key in row))
    csv.writer(out).writerows([map(cell, columns), *([cell(row.get(key)) for key in columns] for row in listed)])
    return out.getvalue().encode(errors="replace")


class ResultFile:
    def __init__(self, path: Path, points: list[Point], overwrite: bool) -> None:
        self._path, self._is_csv = path, path.suffix.lower() == ".csv"
        require(
            self._is_csv or path.suffix.lower() in (".jsonl", ".json"),
            f"--output must end in .csv or .jsonl, not '{path.name}'",
        )
        claim([path], overwrite=True)
        self.summaries = {} if overwrite or not path.exists() else self._read()
        """Those of the points that are already there, by point_id."""
        ours = set(map(point_id, points))
        require(
            self.summaries.keys() <= ours,
            f"{path} holds results of other settings: choose another name, or pass --overwrite",
        )

    def write(self, results: list[Result]) -> None:
        lines = "".join(json.dumps(result) + "\n" for result in results).encode()
        replace_file(self._path, csv_bytes(map(_flat, results)) if self._is_csv else lines)

    def _read(self) -> dict[str, dict[str, Any]]:
        text = read_text(self._path, _MAX_BYTES)
        try:
            results = list(
                map(_nested, csv.DictReader(io.StringIO(text))) if self._is_csv else map(json.loads, text.splitlines())
            )
            if (text.strip() and not results) or any(result["format_version"] != FORMAT_VERSION for result in results):
                raise ValueError
            return {result["point_id"]: result["summary"] for result in results}
        except (ValueError, KeyError, TypeError, csv.Error):
            raise UserError(
                f"{self._path} exists, and is not a sweep that can be resumed: choose another name, or pass --overwrite"
            ) from None


def _flat(result: Result) -> dict[str, Any]:
    row = {key: result[key] for key in _LABELS} | dict(result["point"])
    for key, value in result["summary"].items():
        row |= (
            dict(zip((f"{key}_low", f"{key}_high"), value or (None, None), strict=True))
            if key.endswith("_ci95")
            else {key: value}
        )
    return row


def _nested(row: dict[str, str]) -> Result:
    keys = list(row)
    numbers = {key: json.loads(row[key] or "null") for key in keys[keys.index("trials") :]}
    summary = {}
    for key, value in numbers.items():
        if key.endswith("_ci95_low"):
            summary[key.removesuffix("_low")] = (
                None if value is None else [value, numbers[key.removesuffix("low") + "high"]]
            )
        elif not key.endswith("_ci95_high"):
            summary[key] = value
    return {"format_version": int(row["format_version"]), "point_id": row["point_id"], "summary": summary}
