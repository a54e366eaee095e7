"""``freshopt export``."""

from pathlib import Path
from typing import Annotated

import typer

from freshopt.cli import common

EXAMPLE = "freshopt export models/capacity.toml -o model.lp"


def command(
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="An .lp, .mps or .nl file.")
    ],
    file: common.ProblemFile = None,
    settings: common.Settings = None,
    all_items: Annotated[
        bool, typer.Option("--all-items", help="Keep every item and placement, to add to the file.")
    ] = False,
    time_limit: Annotated[
        float,
        typer.Option(metavar="SECONDS", help="The time for tightening an outer approximation."),
    ] = 10.0,
) -> None:
    """Write the problem's model for another solver."""
    import freshopt as fo
    from freshopt.io.atomic import check_outputs
    from freshopt.io.problem_file import input_files

    check_outputs([output], input_files(file, settings))
    problem = fo.read_problem(file, settings)
    with common.status_line("building the model"):
        written = fo.export(fo.formulate(problem) if all_items else problem, output, time_limit)
    common.print_report(written)
