"""``freshopt simulate``: run a saved policy on random or recorded events."""

from pathlib import Path
from typing import Annotated, Any

import typer

from freshopt.cli.common import AsJson, print_json, print_report, status_line
from freshopt.cli.log_options import takes_log_options

EXAMPLE = (
    "freshopt simulate solution.json --requests 1e7 --seed 1\n"
    "  freshopt simulate solution.json --trace access.csv.gz"
)

Seed = Annotated[int, typer.Option(metavar="N", help="One seed always gives one result.")]
Trace = Annotated[
    list[Path] | None,
    typer.Option(metavar="LOG", help="Replay this log; - for standard input. May be repeated."),
]
Period = Annotated[
    float | None,
    typer.Option(metavar="SECONDS", help="For a log: the rates' unit of time, if not a second."),
]


@takes_log_options
def command(
    solution: Annotated[Path, typer.Argument(metavar="SOLUTION", help="A file from 'solve -o'.")],
    requests: Annotated[
        float | None, typer.Option(metavar="N", help="How many random requests: 4,000,000.")
    ] = None,
    seed: Seed = 0,
    trace: Trace = None,
    period: Period = None,
    as_json: AsJson = False,
    **log: Any,
) -> None:
    """Run a policy event by event, and compare its cost with the predicted one."""
    from freshopt.simulation.simulate import simulate

    with status_line("simulating") as update:
        report = simulate(
            solution,
            requests=requests,
            seed=seed,
            trace=trace or None,
            period=period,
            progress=lambda done: update(f"{done:,} events"),
            **log,
        )
    if as_json:
        print_json(report.to_dict())
    else:
        print_report(report)
