"""sdr-ra profile"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sdr_ra.cli import options
from sdr_ra.cli.console import announce_compiling, note, print_json, print_table, progress_bar, table
from sdr_ra.errors import require
from sdr_ra.files import expanded

if TYPE_CHECKING:
    from sdr_ra.config.flowgraph import Flowgraph

_SEARCH_FRAMES = 400
# Pauses are seen only while the front end waits, and one can cost two frames.
_PAUSED = (
    "the host took the front end's core away {host_pauses} times for over 1 ms, which can explain the "
    "{missed_deadlines} missed frames: stop other work, or use a machine that is not shared"
)


def profile(
    flowgraph: options.FlowgraphName = "paper",
    frames: Annotated[int, typer.Option(min=1, metavar="N", help="Frames to time.")] = 1000,
    search: Annotated[
        bool, typer.Option("--search/--no-search", help="Also find the largest array that this host sustains.")
    ] = True,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Draw the percentiles.")] = None,
    seed: options.Seed = 0,
    assignments: options.Assignments = None,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
) -> None:
    """Time every stage, with prepared slots paced through the real processes."""
    from sdr_ra.experiments import profiling
    from sdr_ra.experiments.trial import require_on_blocks
    from sdr_ra.live.planning import make_plan

    settings, hardware = options.flowgraph_and_hardware(
        flowgraph, "loopback", [*(assignments or []), "hardware.clock=paced"]
    )
    require(hardware.driver == "loopback", "profile plays prepared slots, and takes no radios")
    require_on_blocks(settings)
    make_plan(settings, hardware, seed, transmit=False)
    if plot:
        from sdr_ra.experiments.charts import claim_image

        claim_image(plot := expanded(plot), overwrite)
    announce_compiling()

    def run(trial: "Flowgraph", count: int = min(frames, _SEARCH_FRAMES)) -> dict[str, Any]:
        with progress_bar() as bar:
            task = bar.add_task(f"{trial.cell.antennas} antennas", total=count)
            return profiling.measure(trial, hardware, count, seed, note, lambda: bar.advance(task))

    result = run(settings, frames)
    if not result["sustained"] and 0 < result["missed_deadlines"] <= 3 * result.get("host_pauses", 0):
        note(_PAUSED.format_map(result))
    if plot:
        profiling.plot_profile(result, plot)
    if search:
        result["largest_array"], result["missed_share_by_antennas"] = profiling.largest_array(
            settings, result, run, max(hardware.front_ends, 8)
        )
    stages = result.pop("stages")
    if as_json:
        for stage in stages:
            print_json(stage)
        print_json({"summary": result})
        return
    rows = (
        [stage["answer"], stage["stage"], *(f"{stage[key]:.3f}" for key in (*profiling.PERCENTILES, "deadline_ms"))]
        for stage in stages
    )
    print_table(
        table(["answer", "stage", "median", "99 %", "99.9 %", "max", "deadline"], rows, "Latency in ms", left=2)
    )
    print_table(table(["", ""], result.items(), left=2))
