"""``freshopt check``."""

from pathlib import Path
from typing import Annotated

import typer

from freshopt.cli.common import AsJson, Exit, print_json, print_report, status_line

EXAMPLE = "freshopt solve -o solution.json && freshopt check solution.json"


def command(
    solution: Annotated[
        Path, typer.Argument(metavar="SOLUTION", help="A file written by 'solve -o'.")
    ],
    strict: Annotated[
        bool, typer.Option("--strict", help="Exit with status 1 unless every claim is proven.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Recheck a saved solution's policy, cost and proof, with no solver.

    Exits with status 1 if a limit, the cost, the bound or another stored claim fails.
    """
    from freshopt.checks.check import check

    with status_line("checking") as update:
        report = check(solution, progress=update)
    if as_json:
        print_json(report.to_dict())
    else:
        print_report(report)
    if not report or (strict and report.verdict != "proven"):
        raise typer.Exit(Exit.FAILED)
