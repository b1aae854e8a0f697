"""The paper's figures and tables, and ours.

Each function is run twice: once to learn which points it asks the `Lab` for, and again when their results are in.
"""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from sdr_ra.dsp.arrays import from_db
from sdr_ra.experiments import theory
from sdr_ra.experiments.charts import Chart, Series
from sdr_ra.experiments.simulate import Point
from sdr_ra.experiments.staged import CollidingPair, LoneUe
from sdr_ra.experiments.trial import Trials
from sdr_ra.runtime.flowgraph import load_flowgraph
from sdr_ra.runtime.score import Summary

USERS = 2500
DETECTED = "detected_share_above_5db"
CASES = [(8, False), (12, False), (8, True), (12, True)]


class Comparison(NamedTuple):
    """A published value beside ours."""

    source: str
    quantity: str
    published: float | str
    ours: float | str | None
    interval: list[float] | None = None
    remark: str = ""


class Lab:
    def __init__(self, source: str, overrides: dict[str, Any], trials: int, seed: int) -> None:
        self.source, self._overrides, self._trials, self._seed = source, overrides, trials, seed
        self.points: dict[str, Point] = {}
        self.results: dict[str, Summary] = {}
        self.comparisons: list[Comparison] = []

    def __call__(
        self, settings: dict[str, Any], share: float = 1, kind: type[Trials] = Trials, **staging: float
    ) -> Summary:
        """A point's summary, with `share` of the usual trials. Until it has been run, every value in it is None."""
        flowgraph = load_flowgraph(self.source, self._overrides | settings)
        point = Point(flowgraph, max(round(self._trials * share), 1), self._seed, kind=kind, staging=staging)
        self.points[repr(point)] = point
        return self.results.get(repr(point)) or defaultdict(lambda: None)

    def compare(
        self, source: str, quantity: str, published: float | str, summary: Summary, key: str, remark: str = ""
    ) -> None:
        self.comparisons.append(Comparison(source, quantity, published, summary[key], summary[f"{key}_ci95"], remark))


def curve(
    label: str,
    x: Iterable[Any],
    summaries: list[Summary],
    key: str,
    through: Callable[[float], float] = float,
    colour: int | None = None,
) -> Series:
    def mapped(value: float | None) -> float | None:
        return None if value is None else through(value)

    intervals = [
        sorted(map(through, summary[f"{key}_ci95"])) if summary[key] is not None else None for summary in summaries
    ]
    return Series(label, list(x), [mapped(summary[key]) for summary in summaries], list(intervals), colour=colour)


def _case(subcarriers: int, interference: bool) -> tuple[str, dict[str, Any]]:
    return f"N = {subcarriers}{', interference' * interference}", {
        "air.subcarriers": subcarriers,
        "cell.interference": interference,
    }


def figure_2(lab: Lab) -> list[Chart]:
    chart = Chart(
        "fig2",
        "Fig. 2: collisions on a pair of codes (Q = 2, N = 8)",
        "UE density (UEs per km²)",
        "Probability of a collision",
        log_x=True,
    )
    densities, sampled = (
        np.geomspace(1e3, 4e4, 40).tolist(),
        [1e3, 1.5e3, 2.2e3, 3.2e3, 4.6e3, 6.8e3, 1e4, 1.5e4, 2.2e4, 3.2e4],
    )
    for colour, (activity, published) in enumerate(((0.005, 0.18), (0.01, 0.47), (0.02, 0.82))):
        label = f"activity {100 * activity:g} %"
        formula = [theory.collision_probability(density / 4, activity, 16) for density in densities]
        runs = [
            lab({"protocol": "baseline", "cell.activity": activity, "cell.users": density / 4}, 0.5)
            for density in sampled
        ]
        chart.series += [Series(f"{label}, eq. 4", densities, list(formula), style="formula", colour=colour)]
        chart.series += [curve(f"{label}, simulated", sampled, runs, "code_collision_share", colour=colour)]
        lab.comparisons.append(
            Comparison(
                "Eq. 4",
                f"collision probability, N = 8, {label}",
                published,
                theory.collision_probability(USERS, activity, 16),
            )
        )
    lab.comparisons.append(
        Comparison(
            "Eq. 4", "collision probability, N = 12, activity 1 %", 0.27, theory.collision_probability(USERS, 0.01, 24)
        )
    )
    chart.series.append(Series("published", [1e4] * 3, [0.18, 0.47, 0.82], style="published"))
    return [chart]


def figure_4(lab: Lab) -> list[Chart]:
    chart = Chart(
        "fig4",
        "Fig. 4: two UEs above 5 dB on the same codes",
        "Difference in delay (samples)",
        "UEs detected, of the two",
    )
    gaps = [0, 2, 4, 8, 12, 16, 24, 32]
    for activity, published in ((0.005, 4), (0.01, 12), (0.02, None)):
        runs = [lab({"cell.activity": activity}, kind=CollidingPair, gap=gap) for gap in gaps]
        series = curve(f"activity {100 * activity:g} %", gaps, runs, DETECTED, lambda share: 2 * share)
        chart.series.append(series)
        counts = [value or 0.0 for value in series.y]
        if published is None:
            lab.comparisons.append(
                Comparison(
                    "Fig. 4",
                    f"UEs detected of the two, {series.label}, mean over the delays",
                    0.75,
                    float(np.mean(counts)),
                )
            )
        else:
            crossing = (
                float(np.interp(1, np.maximum.accumulate(counts), gaps)) if max(counts) > 1 else f"over {gaps[-1]}"
            )
            lab.comparisons.append(
                Comparison(
                    "Fig. 4", f"delay difference that passes one UE, {series.label}, samples", published, crossing
                )
            )
    alone = [lab({"cell.activity": 0}, kind=CollidingPair, gap=gap) for gap in gaps]
    chart.series.append(curve("no other UEs", gaps, alone, DETECTED, lambda share: 2 * share))
    chart.series.append(Series("published: passes one UE (0.5 %, 1 %)", [4, 12], [1, 1], style="published"))
    return [chart]


def figure_5(lab: Lab) -> list[Chart]:
    shares = Chart("fig5a", "Fig. 5a: detection of UEs above 5 dB", "BS antennas", "Share detected")
    errors = Chart(
        "fig5b", "Fig. 5b: delay error of the detected UEs above 5 dB", "BS antennas", "Delay RMSE (samples)"
    )
    antennas, published = [10, 20, 30, 50, 75, 100], [0.75, 0.83, 0.66, 0.76]
    for case, value in zip(CASES, published, strict=True):
        label, settings = _case(*case)
        runs = [lab(settings | {"cell.antennas": count}, 3 if count == 100 else 1) for count in antennas]
        shares.series.append(curve(label, antennas, runs, DETECTED))
        errors.series.append(curve(label, antennas, runs, "delay_rmse_samples"))
        lab.compare("Fig. 5a", f"share detected above 5 dB, {label}", value, runs[-1], DETECTED)
        lab.compare("Fig. 5a", f"share detected of all UEs, {label}", "not given", runs[-1], "detected_share")
        lab.compare("Fig. 5b", f"delay RMSE, {label}, samples", "a few", runs[-1], "delay_rmse_samples")
    shares.series.append(Series("published", [100] * 4, list(published), style="published"))
    return [shares, errors]


def baseline(lab: Lab) -> list[Chart]:
    for subcarriers, published in ((8, 0.53), (12, 0.71)):
        run, cell = lab({"protocol": "baseline", "air.subcarriers": subcarriers}), (USERS, 0.01, 2 * subcarriers)
        readings = (
            (
                "1 - eq. 4: a pair of codes has no collision",
                published,
                1 - theory.collision_probability(*cell),
                1 - (run["code_collision_share"] or 0),
            ),
            (
                "eq. 58: a pair in use has one UE",
                published,
                theory.lone_code_probability(*cell),
                run["lone_code_share"],
            ),
            ("a given UE is alone on its codes", "not given", theory.lone_ue_probability(*cell), run["detected_share"]),
        )
        for reading, value, formula, simulated in readings:
            lab.comparisons.append(
                Comparison(
                    "Baseline",
                    f"{reading}, N = {subcarriers}",
                    value,
                    formula,
                    None,
                    f"simulated: {simulated or 0:.3f}",
                )
            )
    return []


def table_2(lab: Lab) -> list[Chart]:
    for case, published in zip(CASES, (0.81, 0.91, 0.55, 0.65), strict=True):
        label, settings = _case(*case)
        run, key = lab(settings | {"cell.antennas": 100}, 3), "repeat_collisions_resolved_share"
        lab.compare(
            "Table II",
            f"collisions resolved, {label}",
            published,
            run,
            key,
            "two or more repeat on a pair of codes, and one is detected",
        )
        lab.compare(
            "Table II", f"the same, with a UE above 5 dB among them, {label}", published, run, f"{key}_above_5db"
        )
        lab.compare(
            "Table II", f"the same, whether or not they repeat, {label}", published, run, "shared_codes_resolved_share"
        )
    return []


def figure_6(lab: Lab) -> list[Chart]:
    chart = Chart(
        "fig6",
        "Fig. 6: correlated fading (N = 8)",
        "Correlation r between adjacent antennas",
        "Share detected above 5 dB",
    )
    factors = [0, 0.2, 0.4, 0.6, 0.8, 0.9]
    for antennas, interference in itertools.product((100, 50), (False, True)):
        runs = [
            lab({"cell.antennas": antennas, "cell.interference": interference, "cell.correlation": r}) for r in factors
        ]
        chart.series.append(curve(f"M = {antennas}{', interference' * interference}", factors, runs, DETECTED))
        loss = (runs[0][DETECTED] or 0) - (runs[4][DETECTED] or 0)
        lab.comparisons.append(
            Comparison(
                "Fig. 6",
                f"share lost at r = 0.8, {chart.series[-1].label}",
                "marginal" if antennas == 100 else "falls from r = 0.6",
                loss,
            )
        )
    return [chart]


def figure_7(lab: Lab) -> list[Chart]:
    chart = Chart(
        "fig7",
        "Fig. 7: attempts until detection, at a fixed load",
        "Activity (%)",
        "Mean attempts, all UEs",
        log_y=True,
    )
    percents = [0.25, 0.5, 1, 1.5, 2]
    for case in CASES:
        label, settings = _case(*case)
        runs = [lab(settings | {"cell.activity": percent / 100}) for percent in percents]
        series = curve(label, percents, runs, "detected_share", lambda share: 1 / max(share, 1e-3))
        chart.series.append(series)
        lab.comparisons.append(
            Comparison(
                "Fig. 7",
                f"attempts at 1 %, {label}",
                "2 to 3",
                series.y[2],
                (series.intervals or [])[2],
                "1 / share of all UEs",
            )
        )
    for colour, subcarriers in enumerate((8, 12)):
        attempts = [1 / theory.lone_ue_probability(USERS, percent / 100, 2 * subcarriers) for percent in percents]
        chart.series.append(
            Series(f"baseline, N = {subcarriers}", percents, list(attempts), style="formula", colour=colour)
        )
    return [chart]


def figure_8(lab: Lab) -> list[Chart]:
    chart = Chart(
        "fig8", "Fig. 8: Table III for K = 25, Q = 2", "BS antennas", "Complex operations (thousands)", log_y=True
    )
    antennas = list(range(10, 201, 10))
    for step, operations, published in ((1, theory.step1_operations, 1.36), (3, theory.step3_operations, 1.48)):
        for n in (8, 12):
            chart.series.append(
                Series(
                    f"Step {step}, N = {n}",
                    antennas,
                    [operations(m, n, 2, 25) / 1e3 for m in antennas],
                    style="formula",
                )
            )
        at_8, at_12 = operations(100, 8, 2, 25), operations(100, 12, 2, 25)
        lab.comparisons.append(
            Comparison(
                "Table III",
                f"Step {step}: N = 12 over N = 8, at M = 100",
                published,
                at_12 / at_8,
                None,
                f"{at_12:.0f} over {at_8:.0f} operations",
            )
        )
    return [chart]


def delay_bound(lab: Lab) -> list[Chart]:
    chart = Chart(
        "delay-bound",
        "A lone UE's delay error (M = 100, N = 8)",
        "SNR per antenna (dB)",
        "Delay RMSE (samples)",
        log_y=True,
    )
    levels = [-10, -5, 0, 5, 10, 20]
    for colour, (protocol, symbols, label) in enumerate((("three-step", 2, "Step 1"), ("one-shot", 14, "one-shot"))):
        runs = [lab({"protocol": protocol}, 0.5, LoneUe, snr_db=level) for level in levels]
        bounds = [theory.delay_bound_samples(from_db(level), 100, 8, symbols, 1024) for level in levels]
        chart.series.append(curve(label, levels, runs, "delay_rmse_samples", lambda error: max(error, 1e-3), colour))
        chart.series.append(
            Series(f"Cramér-Rao bound, {symbols} symbols", levels, list(bounds), style="formula", colour=colour)
        )
        lab.compare(
            "Eq. 27",
            f"{label}: delay RMSE at 5 dB, samples (the bound)",
            round(bounds[3], 3),
            runs[3],
            "delay_rmse_samples",
        )
        lab.compare("Eq. 26", f"{label}: delay bias at 5 dB, samples", 0, runs[3], "delay_bias_samples")
    return [chart]


def protocols(lab: Lab) -> list[Chart]:
    chart = Chart(
        "load", "UEs admitted against load (M = 100, N = 8)", "UEs that try, per RA block", "UEs admitted, per RA block"
    )
    loads = [2.5, 6.25, 12.5, 25.0, 37.5, 50.0, 62.5]
    variants: dict[str, dict[str, Any]] = {
        name: {"protocol": name} for name in ("one-shot", "three-step", "baseline", "lte", "sucr")
    }
    variants["sucr, UEs aligned"] = {"protocol": "sucr", "cell.aligned": True}
    for label, settings in variants.items():
        runs = [lab(settings | {"cell.activity": load / USERS}, 0.15 if label == "one-shot" else 0.5) for load in loads]
        # The share times the mean load, which leaves out the chance in how many UEs were drawn.
        points = [
            curve(label, [load], [run], "admitted_share", load.__mul__) for load, run in zip(loads, runs, strict=True)
        ]
        chart.series.append(
            Series(label, loads, [point.y[0] for point in points], [(point.intervals or [])[0] for point in points])
        )
        lab.compare("Rivals", f"share admitted of all UEs, {label}", "not given", runs[3], "admitted_share")
        if label.startswith("sucr"):
            published = "most" if "cell.aligned" in settings else "breaks down"
            lab.compare(
                "Fig. 1(b)",
                f"shared codes with a UE detected, {label}",
                published,
                runs[3],
                "shared_codes_resolved_share",
            )
            lab.compare("Fig. 1(b)", f"delay RMSE, {label}, samples", "no estimate", runs[3], "delay_rmse_samples")
    chart.series.append(Series("every UE", loads, list(loads), style="formula", colour=7))
    return [chart]


def draw_all(lab: Lab) -> list[Chart]:
    lab.comparisons.clear()
    parts = (figure_2, figure_4, figure_5, baseline, table_2, figure_6, figure_7, figure_8, delay_bound, protocols)
    return [chart for part in parts for chart in part(lab)]
