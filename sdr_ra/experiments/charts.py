"""Line charts with intervals, from plain data."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.figure import Figure

from sdr_ra.errors import require
from sdr_ra.files import claim

_MARKERS = "osD^vP<>"


@dataclass
class Series:
    label: str
    x: list[Any]
    y: list[float | None]
    intervals: list[list[float] | None] | None = None
    style: str = "simulated"
    """simulated, formula or published."""
    colour: int | None = None
    """To match another series. By default each has its own."""


@dataclass
class Chart:
    name: str
    title: str
    x_label: str
    y_label: str
    series: list[Series] = field(default_factory=list)
    log_x: bool = False
    log_y: bool = False

    def rows(self) -> list[dict[str, Any]]:
        return [
            {
                "series": series.label,
                "source": series.style,
                self.x_label: x,
                self.y_label: y,
                "ci95_low": low,
                "ci95_high": high,
            }
            for series in self.series
            for x, y, interval in zip(series.x, series.y, series.intervals or [None] * len(series.x), strict=True)
            for low, high in [interval or (None, None)]
        ]

    def save(self, path: Path) -> None:
        with rc_context({"text.parse_math": False, "axes.formatter.use_mathtext": False}):  # Labels may be users' text.
            figure = Figure(figsize=(7.2, 4.2 + 0.11 * min(len(self.series), 40)), dpi=120, layout="constrained")
            axes = figure.subplots()
            for index, series in enumerate(self.series):
                _draw(axes, series, index if series.colour is None else series.colour)
            for scale, axis, is_log in (
                (axes.set_xscale, axes.xaxis, self.log_x),
                (axes.set_yscale, axes.yaxis, self.log_y),
            ):
                if is_log:
                    scale("log")
                    axis.set_major_formatter("{x:g}")
                    axis.set_minor_formatter(lambda value, _: f"{value:g}" if f"{value:.0e}"[0] in "25" else "")
            axes.set(title=self.title, xlabel=self.x_label, ylabel=self.y_label)
            axes.grid(alpha=0.3)
            figure.legend(loc="outside lower center", ncols=2, fontsize="small", frameon=False)
            figure.savefig(path)


def claim_image(path: Path, overwrite: bool) -> None:
    require(
        path.suffix.lower() in (".png", ".svg", ".pdf"), f"--plot must end in .png, .svg or .pdf, not '{path.name}'"
    )
    claim([path], overwrite)


def _draw(axes: Any, series: Series, colour: int) -> None:
    y = [math.nan if value is None else value for value in series.y]
    look: dict[str, Any] = {"label": series.label, "color": f"C{colour % 10}"}
    if series.style == "formula":
        axes.plot(series.x, y, linestyle="--", linewidth=1.2, **look)
    elif series.style == "published":
        axes.plot(
            series.x,
            y,
            linestyle="none",
            marker="*",
            markersize=12,
            markerfacecolor="none",
            **look | {"color": "black"},
        )
    else:
        reaches = [
            (mid - ends[0], ends[1] - mid) if ends else (0, 0)
            for mid, ends in zip(y, series.intervals or [None] * len(y), strict=True)
        ]
        errors = [[max(reach[side], 0) for reach in reaches] for side in (0, 1)]
        line = "none" if isinstance(series.x[0], str) else "-"
        axes.errorbar(
            series.x,
            y,
            errors,
            marker=_MARKERS[colour % len(_MARKERS)],
            markersize=4,
            capsize=2,
            linestyle=line,
            **look,
        )
