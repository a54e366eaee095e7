"""``freshopt sweep``."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from freshopt.cli import common
from freshopt.cli.common import Exit
from freshopt.core.display import printable

EXAMPLE = (
    "freshopt sweep --over caches.count=2..6 --over caches.split=optimal,equal -o results.csv\n"
    "  freshopt sweep --over limits.storage=auto --set caches.split=0.5,0.3,0.2 --plot cost.png"
)


def command(
    file: common.ProblemFile = None,
    over: Annotated[
        list[str] | None,
        typer.Option(
            "--over",
            metavar="SECTION.KEY=V1,V2,...",
            help="A key to vary. A value may be a list in brackets, a run such as 2..6, or none. "
            "Repeat it for a grid. For a limit, KEY=auto finds the whole frontier of cost.",
        ),
    ] = None,
    settings: common.Settings = None,
    method: common.MethodName = "auto",
    solver: common.SolverName = None,
    gap: common.Gap = None,
    time_limit: common.TimeLimit = 60.0,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE",
            help="Save the rows as they finish, as CSV or Parquet. Run again to resume from them.",
        ),
    ] = None,
    plot: Annotated[
        Path | None,
        typer.Option("--plot", metavar="FILE", help="Draw the costs, as PNG, SVG or PDF."),
    ] = None,
    jobs: Annotated[
        int | None,
        typer.Option(
            "--jobs", metavar="N", help="Points to solve at once; by default, one a core."
        ),
    ] = None,
    dask: Annotated[
        str | None,
        typer.Option("--dask", metavar="ADDRESS", help="Solve on this Dask scheduler's cluster."),
    ] = None,
    no_check: common.NoCheck = False,
    as_json: common.AsJson = False,
) -> None:
    """Solve a grid of problems, with a row for each."""
    from freshopt.io.atomic import check_outputs
    from freshopt.studies.grid import grid_points
    from freshopt.studies.results import summary
    from freshopt.studies.sweep import SweepInterrupted, sweep, sweep_inputs

    if plot is not None:
        from freshopt.studies import plots

        plots.check_picture_path(plot)
        check_outputs([output, plot], sweep_inputs(file, grid_points(over or []), settings))
    interruption = None
    try:
        table = sweep(
            file,
            over or [],
            overrides=settings,
            output=output,
            method=method,
            solver=solver,
            gap=gap,
            time_limit=time_limit,
            jobs=jobs,
            dask=dask,
            check=not no_check,
        )
    except SweepInterrupted as error:
        table, interruption = error.table, str(error)
    if as_json:
        common.print_json(table.to_dicts())
    elif len(table):
        common.print_blocks(summary(table))
    if interruption is not None:
        print(printable(interruption), file=sys.stderr)
        raise typer.Exit(Exit.INTERRUPTED)
    if plot is not None:
        plots.save_sweep(table, plot)
    if table["error"].null_count() == 0:
        raise typer.Exit(Exit.FAILED)
