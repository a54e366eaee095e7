"""``freshopt least``."""

from pathlib import Path
from typing import Annotated

import typer

from freshopt.cli import common
from freshopt.cli.common import Exit
from freshopt.core.display import figure

EXAMPLE = "freshopt least limits.storage --within 1% --set caches.split=0.5,0.3,0.2 --plan plan.csv"


def command(
    key: Annotated[
        str,
        typer.Argument(
            metavar="KEY",
            help="caches.count, caches.capacity, limits.storage, limits.origin_rate, "
            "limits.mean_age, previous.added, or a quota such as rules.news.storage.",
        ),
    ],
    file: common.ProblemFile = None,
    within: Annotated[
        str | None,
        typer.Option(metavar="X", help="So much above the optimum without the limit: 1% or 0.01."),
    ] = None,
    cost: Annotated[
        float | None, typer.Option(metavar="C", help="The cost to reach, in place of --within.")
    ] = None,
    settings: common.Settings = None,
    gap: Annotated[
        float | None,
        typer.Option(metavar="G", help="The gap of every solve. By default, what each one needs."),
    ] = None,
    time_limit: Annotated[
        float, typer.Option(metavar="SECONDS", help="The time allowed for the whole search.")
    ] = 60.0,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="Save the solution at that value."),
    ] = None,
    plan: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Save which caches hold each item, as CSV.")
    ] = None,
    no_check: common.NoCheck = False,
    as_json: common.AsJson = False,
) -> None:
    """Find the least value of a limit that still reaches some cost."""
    import freshopt as fo
    from freshopt.core.notes import notify
    from freshopt.io.atomic import check_ending, check_outputs
    from freshopt.io.overrides import parse_overrides
    from freshopt.io.problem_file import input_files
    from freshopt.studies.limit_key import checked_limit, problem_for

    key, overrides = checked_limit(key), parse_overrides(settings)
    check_outputs([output, plan], input_files(file, settings))
    common.check_formats(plan, None)
    if output is not None:
        check_ending(output, "a solution", [".json"])
    problem = problem_for(key, lambda more: fo.read_problem(file, overrides | more))
    with common.status_line(f"solving without {key}") as update:
        answer = fo.least(
            problem,
            key,
            within=within,
            cost=cost,
            gap=gap,
            time_limit=time_limit,
            progress=lambda at: update(
                f"{key} is from {figure(at.bound)} to {figure(at.value)}, after solve {at.solves}"
            ),
            check=not no_check,
        )
    try:
        if as_json:
            common.print_json(answer.to_dict())
        else:
            common.print_report(answer)
    finally:
        for path, write in ((output, fo.write_solution), (plan, fo.write_plan)):
            if path is not None and answer.solution is not None:
                write(answer.solution, path)
            elif path is not None:
                notify(f"there is no policy at the target, so nothing was written to {path}.")
    if answer.interrupted:
        raise typer.Exit(Exit.INTERRUPTED)
    if answer.solution is None:
        raise typer.Exit(Exit.NO_POLICY)
