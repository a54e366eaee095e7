"""``freshopt verify``."""

from pathlib import Path
from typing import Annotated

import typer

from freshopt.cli import common
from freshopt.cli.common import Exit

EXAMPLE = "freshopt verify models/given-split.toml"


def command(
    files: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="FILE",
            help="Problem files or catalogues. By default, the paper's workload under a free, "
            "an equal and a given split.",
            show_default=False,
        ),
    ] = None,
    settings: common.Settings = None,
    solver: common.SolverName = None,
    gap: common.Gap = None,
    time_limit: common.TimeLimit = 60.0,
    as_json: common.AsJson = False,
) -> None:
    """Solve by every method that applies, and compare."""
    import freshopt as fo
    from freshopt.checks.verify import Verification, paper_problems

    if files:
        problems = [(str(file), fo.read_problem(file, settings)) for file in files]
    else:
        problems = list(paper_problems(fo.read_problem(None, settings)))
    reports: list[Verification] = []
    for name, problem in problems:
        with common.search_progress() as progress:
            report = fo.verify(
                problem, name=name, solver=solver, gap=gap, time_limit=time_limit, progress=progress
            )
        if not as_json:
            if reports:
                common.emit("\n")
            common.print_report(report)
        reports.append(report)
        if report.interrupted:
            break
    if as_json:
        common.print_json([report.to_dict() for report in reports])
    if reports[-1].interrupted:
        raise typer.Exit(Exit.INTERRUPTED)
    if not all(report.ok for report in reports):
        raise typer.Exit(Exit.FAILED)
