"""``freshopt simulate``: run a saved policy on random events."""

from pathlib import Path
from typing import Annotated

import typer

from freshopt.cli.common import AsJson, print_json, print_report, status_line

EXAMPLE = "freshopt simulate solution.json --requests 10000000 --seed 1"


def command(
    solution: Annotated[Path, typer.Argument(help="A file from 'solve -o'.")],
    requests: Annotated[int | None, typer.Option(metavar="N")] = None,
    seed: Annotated[int, typer.Option(metavar="N")] = 0,
    as_json: AsJson = False,
) -> None:
    """Run a policy event by event, and compare its cost with Lemma 1's."""
    from freshopt.checks.simulate import simulate
    from freshopt.io.solution_file import read_solution

    with status_line("simulating") as update:
        report = simulate(
            read_solution(solution),
            requests=requests,
            seed=seed,
            progress=lambda done: update(f"{done:,} requests"),
        )
    if as_json:
        print_json(report.to_dict())
    else:
        print_report(report)
