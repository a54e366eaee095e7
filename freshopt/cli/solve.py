"""``freshopt solve``."""

import sys
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from freshopt.cli import common
from freshopt.cli.common import Exit
from freshopt.core.display import printable

if TYPE_CHECKING:
    from freshopt.core.solution import Solution

EXAMPLE = "freshopt solve problem.toml --set caches.count=6 -o solution.json --plan plan.csv"


def command(
    file: common.ProblemFile = None,
    settings: common.Settings = None,
    method: common.MethodName = "auto",
    solver: common.SolverName = None,
    solver_options: Annotated[
        list[str] | None,
        typer.Option(
            "--solver-option",
            metavar="NAME=VALUE",
            help="One of the solver's own options. May be repeated.",
        ),
    ] = None,
    verbose: Annotated[
        bool, typer.Option("--verbose", help="Show the solver's log on standard error.")
    ] = False,
    gap: common.Gap = None,
    time_limit: common.TimeLimit = 60.0,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="Save the solution, as JSON."),
    ] = None,
    plan: Annotated[
        Path | None,
        typer.Option("--plan", metavar="FILE", help="Save each item's caches and TTLs, as CSV."),
    ] = None,
    plot: Annotated[
        Path | None,
        typer.Option("--plot", metavar="FILE", help="Draw the policy, as PNG, SVG or PDF."),
    ] = None,
    no_check: common.NoCheck = False,
    as_json: common.AsJson = False,
) -> None:
    """Find the best policy, its cost and a proven lower bound."""
    import freshopt as fo
    from freshopt.io.atomic import check_ending, check_outputs
    from freshopt.io.problem_file import input_files
    from freshopt.solvers.choice import parse_options

    options = parse_options(solver_options)
    check_outputs([output, plan, plot], input_files(file, settings))
    common.check_formats(plan, plot)
    if output is not None:
        check_ending(output, "a solution", [".json"])
    problem = fo.read_problem(file, settings)
    # A live line would be torn up by the solver's log.
    with nullcontext() if verbose else common.search_progress() as progress:
        solution = fo.solve(
            problem,
            method=method,
            solver=solver,
            gap=gap,
            time_limit=time_limit,
            progress=progress,
            solver_options=options,
            verbose=verbose,
            check=not no_check,
        )
    try:
        if as_json:
            common.print_json(solution.to_dict())
        else:
            common.print_report(solution)
    finally:
        _save(solution, output, plan, plot)
    if solution.interrupted:
        raise typer.Exit(Exit.INTERRUPTED)
    if solution.policy is None:
        raise typer.Exit(Exit.NO_POLICY)


def _save(solution: "Solution", output: Path | None, plan: Path | None, plot: Path | None) -> None:
    import freshopt as fo

    if output is not None and solution.status != "unknown":
        fo.write_solution(solution, output)
        output = None
    if solution.policy is None:
        if unwritten := ", ".join(str(path) for path in (output, plan, plot) if path):
            note = f"Note: there is no policy, so nothing was written to {unwritten}."
            print(printable(note), file=sys.stderr)
        return
    if plan is not None:
        fo.write_plan(solution, plan)
    if plot is not None:
        from freshopt.studies import plots

        plots.save_policy(solution, plot)
