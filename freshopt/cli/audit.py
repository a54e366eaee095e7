"""``freshopt audit``."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from freshopt.cli.common import AsJson, print_json, print_report, status_line
from freshopt.core.display import printable

EXAMPLE = "freshopt audit proposition-1 --save counterexamples"


def command(
    claims: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="CLAIM",
            help="Claims to test, such as theorem-1. By default, all of them.",
            show_default=False,
        ),
    ] = None,
    seed: Annotated[int, typer.Option("--seed", metavar="N", help="Chooses the instances.")] = 0,
    save: Annotated[
        Path | None,
        typer.Option("--save", metavar="FOLDER", help="Write each counterexample to CLAIM.toml."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Test the paper's claims one by one.

    A refuted claim is a finding, not a failure: the exit status is still 0.
    """
    from freshopt.checks.audit import audit

    with status_line("auditing") as update:
        report = audit(claims, seed=seed, progress=lambda name: update(f"testing {name}"))
    try:
        if as_json:
            print_json(report.to_list())
        else:
            print_report(report)
    finally:
        if save is not None:
            saved = ", ".join(map(str, report.save(save))) or "nothing: there is no counterexample"
            print(f"Saved {printable(saved)}.", file=sys.stderr)
