"""The files that `sdr-ra paper` leaves: an image and a CSV for each figure, the tables, and one page with it all."""

import base64
from html import escape
from pathlib import Path
from typing import Any

from sdr_ra.experiments.charts import Chart
from sdr_ra.experiments.lab import Comparison
from sdr_ra.experiments.results import csv_bytes

PAGE = "index.html"
_TABLES = {"table2.csv": "Table II", "table3.csv": "Table III", "comparison.csv": None}
_STYLE = """body { font: 15px/1.5 system-ui, sans-serif; max-width: 64rem; margin: 2rem auto; padding: 0 1rem }
table { border-collapse: collapse } th, td { text-align: left; padding: .2rem .6rem; border-bottom: 1px solid #ddd }
img { max-width: 100% }"""
_METHOD = """Simulated on RA blocks, with the BS and the UEs of the live system.
Brackets and error bars are 95 % intervals.
Nothing is fitted to a published value. The paper does not define a resolved collision, so Table II is set beside three
definitions. One-shot is this project's extension: it uses 14 uplink symbols where three steps use 16 and 2 downlink,
but every UE sends all 14 at its full power."""


def report_paths(folder: Path, charts: list[Chart]) -> list[Path]:
    return [
        folder / name
        for name in (PAGE, *_TABLES, *(chart.name + suffix for chart in charts for suffix in (".png", ".csv")))
    ]


def cells(row: Comparison) -> list[str]:
    interval = f"[{row.interval[0]:.3f}, {row.interval[1]:.3f}]" if row.interval else ""
    ours = f"{row.ours:.3f}" if isinstance(row.ours, float) else row.ours or "-"
    return [row.source, row.quantity, str(row.published), ours, interval, row.remark]


def write_report(folder: Path, charts: list[Chart], comparisons: list[Comparison], description: str) -> None:
    images = []
    for chart in charts:
        chart.save(image := folder / f"{chart.name}.png")
        (folder / f"{chart.name}.csv").write_bytes(csv_bytes(chart.rows()))
        encoded = base64.b64encode(image.read_bytes()).decode()
        images.append(f'<p><img alt="{escape(chart.title)}" src="data:image/png;base64,{encoded}"></p>')
    for name, source in _TABLES.items():
        (folder / name).write_bytes(csv_bytes(_record(row) for row in comparisons if source in (None, row.source)))
    head = "".join(f"<th>{title}</th>" for title in ("Source", "Quantity", "Published", "Ours", "95 %", "Remark"))
    rows = "\n".join(f"<tr>{''.join(f'<td>{escape(cell)}</td>' for cell in cells(row))}</tr>" for row in comparisons)
    parts = [
        '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">\n<title>sdr-ra beside the paper</title>',
        f"<style>{_STYLE}</style>\n<h1>sdr-ra beside the paper</h1>\n<p>{escape(description)}</p>\n<p>{_METHOD}</p>",
        f"<table>\n<tr>{head}</tr>\n{rows}\n</table>",
        *images,
        "</html>\n",
    ]
    (folder / PAGE).write_text("\n".join(parts), encoding="utf-8", errors="replace")


def _record(row: Comparison) -> dict[str, Any]:
    low, high = row.interval or (None, None)
    fields = {"source": row.source, "quantity": row.quantity, "published": row.published, "ours": row.ours}
    return fields | {"ci95_low": low, "ci95_high": high, "remark": row.remark}
