"""``freshopt solve``."""

from pathlib import Path
from typing import Annotated

import typer

from freshopt.cli import common
from freshopt.cli.common import Exit

EXAMPLE = "freshopt solve problem.toml --set caches.count=6 -o solution.json --plan plan.csv"


def command(
    file: common.ProblemFile = None,
    settings: common.Settings = None,
    method: common.MethodName = "auto",
    solver: common.SolverName = None,
    gap: common.Gap = None,
    time_limit: common.TimeLimit = 60.0,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="Save the solution, as JSON."),
    ] = None,
    plan: Annotated[
        Path | None,
        typer.Option("--plan", metavar="FILE", help="Save which caches hold each item, as CSV."),
    ] = None,
    plot: Annotated[
        Path | None,
        typer.Option("--plot", metavar="FILE", help="Draw the policy, as PNG, SVG or PDF."),
    ] = None,
    as_json: common.AsJson = False,
) -> None:
    """Find the best policy, its cost and a proven lower bound."""
    import freshopt as fo
    from freshopt.io.atomic import check_outputs
    from freshopt.io.problem_file import input_files

    check_outputs([output, plan, plot], input_files(file, settings))
    if plan is not None:
        from freshopt.io.table_output import table_format

        table_format(plan)
    if plot is not None:
        from freshopt.studies import plots

        plots.check_picture_path(plot)
    problem = fo.read_problem(file, settings)
    with common.search_progress() as progress:
        solution = fo.solve(
            problem, method=method, solver=solver, gap=gap, time_limit=time_limit, progress=progress
        )
    if as_json:
        common.print_json(solution.to_dict())
    else:
        common.print_report(solution)
    if output is not None and solution.status != "unknown":
        fo.write_solution(solution, output)
    if solution.policy is not None:
        if plan is not None:
            fo.write_plan(solution, plan)
        if plot is not None:
            plots.save_policy(solution, plot)
    if solution.interrupted:
        raise typer.Exit(Exit.INTERRUPTED)
    if solution.policy is None:
        raise typer.Exit(Exit.NO_POLICY)
