"""``freshopt evaluate``."""

from pathlib import Path
from typing import Annotated

import typer

from freshopt.cli import common
from freshopt.cli.common import Exit

EXAMPLE = "freshopt evaluate plan.csv problem.toml"


def command(
    plan: Annotated[
        Path,
        typer.Argument(
            metavar="PLAN", help="A table of item, caches and perhaps ttl; or a solution."
        ),
    ],
    file: common.ProblemFile = None,
    settings: common.Settings = None,
    method: common.MethodName = "auto",
    solver: common.SolverName = None,
    gap: common.Gap = None,
    time_limit: common.TimeLimit = 60.0,
    name_column: Annotated[
        str | None, typer.Option(metavar="COL", help="The plan's column of items' names.")
    ] = None,
    sheet: Annotated[
        str | None, typer.Option(metavar="NAME", help="The plan's sheet in a workbook.")
    ] = None,
    encoding: Annotated[
        str | None, typer.Option(metavar="NAME", help="The plan's encoding, such as cp1251.")
    ] = None,
    separator: Annotated[
        str | None, typer.Option(metavar="CHAR", help="The character between cells, or 'tab'.")
    ] = None,
    no_check: common.NoCheck = False,
    as_json: common.AsJson = False,
) -> None:
    """Price anyone's plan beside the proven optimum."""
    import freshopt as fo
    from freshopt.io.plans.reader import load_plan, policy_for
    from freshopt.studies.appraisal import Appraisal

    options = {"sheet": sheet, "encoding": encoding, "separator": separator}
    cells = load_plan(plan, "--", name_column=name_column, **options)
    problem = fo.read_problem(file, settings)
    policy, notes = policy_for(cells, problem, str(plan))
    evaluation = fo.evaluate(problem, policy)
    with common.search_progress() as progress:
        solution = fo.solve(
            problem,
            method=method,
            solver=solver,
            gap=gap,
            time_limit=time_limit,
            progress=progress,
            check=not no_check,
        )
    appraisal = Appraisal(evaluation, solution, notes)
    if as_json:
        common.print_json(appraisal.to_dict())
    else:
        common.print_report(appraisal)
    if solution.interrupted:
        raise typer.Exit(Exit.INTERRUPTED)
    if evaluation.broken:
        raise typer.Exit(Exit.FAILED)
