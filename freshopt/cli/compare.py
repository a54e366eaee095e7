"""``freshopt compare``: the optimum beside other policies."""

from pathlib import Path
from typing import Annotated, Any

import typer

from freshopt.cli import common
from freshopt.cli.common import Exit
from freshopt.cli.log_options import takes_log_options
from freshopt.cli.simulate import Period, Seed, Trace

EXAMPLE = (
    "freshopt compare --set caches.count=1 --set caches.capacity=500 --plan ttl.csv\n"
    "  freshopt compare monday.csv --trace tuesday.log --plot policies.png"
)


@takes_log_options
def command(
    file: common.ProblemFile = None,
    settings: common.Settings = None,
    plan: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Save the TTLs of the row ttl; without multicast, freshopt's plan."
        ),
    ] = None,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Draw cost against storage, as PNG, SVG or PDF."),
    ] = None,
    simulate: Annotated[
        bool,
        typer.Option("--simulate", help="Measure every policy on random events, not just LRU."),
    ] = False,
    requests: Annotated[
        float | None, typer.Option(metavar="N", help="How many random requests: 2,000,000.")
    ] = None,
    seed: Seed = 0,
    gap: common.Gap = None,
    time_limit: common.TimeLimit = 60.0,
    as_json: common.AsJson = False,
    trace: Trace = None,
    period: Period = None,
    **log: Any,
) -> None:
    """Set the optimum beside the best timers, TTLs, push, invalidation and LRU."""
    import freshopt as fo
    from freshopt.io.atomic import check_outputs
    from freshopt.io.problem_file import input_files

    inputs = [*input_files(file, settings)]
    if trace:
        from freshopt.io.logs.log import log_paths

        inputs += map(Path, log_paths(trace, log.get("updates")))
    check_outputs([plan, plot], inputs)
    common.check_formats(plan, plot)
    problem = fo.read_problem(file, settings)
    with common.status_line("comparing") as update:
        report = fo.compare(
            problem,
            trace=trace or None,
            period=period,
            simulate=simulate,
            requests=requests,
            seed=seed,
            gap=gap,
            time_limit=time_limit,
            progress=lambda done: update(f"{done:,} events"),
            **log,
        )
    try:
        if as_json:
            common.print_json(report.to_list())
        else:
            common.print_report(report)
    finally:
        if plan is not None and (report.room.multicast or report.solution.policy is not None):
            report.write_plan(plan)
        if plot is not None:
            from freshopt.studies import plots

            plots.save_comparison(report, plot)
    if any(solution.interrupted for solution in report.solutions.values()):
        raise typer.Exit(Exit.INTERRUPTED)
    if report.solution.policy is None:
        raise typer.Exit(Exit.NO_POLICY)
