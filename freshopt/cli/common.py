"""The options and the output that commands share."""

import errno
import io
import json
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import IntEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from freshopt.core.display import Block, Report, figure, printable
from freshopt.core.errors import InputError

if TYPE_CHECKING:
    from rich.console import Console

    from freshopt.core.search import Progress


class Exit(IntEnum):
    """Exit statuses other than 0."""

    FAILED = 1
    BAD_INPUT = 2
    NO_POLICY = 3
    INTERRUPTED = 130


ProblemFile = Annotated[
    Path | None,
    typer.Argument(
        metavar="FILE",
        help="A problem file or a catalogue. By default, the paper's workload.",
        show_default=False,
    ),
]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="SECTION.KEY=VALUE", help="Override a key. May be repeated."),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON value and nothing else.")]
MethodName = Annotated[
    str,
    typer.Option(
        "--method",
        metavar="M",
        help="auto, closed-form, convex, knapsack, mip, proposition-1, or one that auto picks, "
        "such as prices.",
    ),
]
SolverName = Annotated[
    str | None,
    typer.Option("--solver", metavar="S", help="Any installed solver that Pyomo or CVXPY drives."),
]
Gap = Annotated[
    float | None,
    typer.Option(
        "--gap",
        metavar="G",
        help="The relative gap to prove: 1e-6, or 1e-4 where a few caches' split is chosen.",
    ),
]
TimeLimit = Annotated[
    float, typer.Option("--time-limit", metavar="SECONDS", help="The time allowed for one solve.")
]
NoCheck = Annotated[
    bool, typer.Option("--no-check", help="Do not have the checker confirm the answer.")
]

_STYLES = {
    **dict.fromkeys(["optimal", "agrees", "holds", "proven"], "green"),
    **dict.fromkeys(["feasible", "inconclusive", "holds-as-corrected", "refuted"], "yellow"),
    **dict.fromkeys(["infeasible", "disagrees", "failed"], "bold red"),
}


def check_formats(plan: Path | None, plot: Path | None) -> None:
    """Refuse, before any work is done, a table or a picture of a kind that is not written."""
    if plan is not None:
        from freshopt.io.tables.output import table_format

        table_format(plan)
    if plot is not None:
        from freshopt.studies import plots

        plots.check_picture_path(plot)


def emit(text: str) -> None:
    """Write to standard output. If its reader has gone, as ``head`` does, the command goes on."""
    try:
        print(text, end="", flush=True)
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        # On Windows a closed pipe can raise EINVAL.
        if not (isinstance(error, BrokenPipeError) or error.errno == errno.EINVAL):
            raise InputError(
                f"Cannot write to standard output: {error.strerror}. Send it elsewhere."
            ) from None


def print_json(value: Any) -> None:
    """Print one JSON value."""
    emit(json.dumps(value, allow_nan=False) + "\n")


def print_report(report: Report) -> None:
    """Print a report for people."""
    print_blocks(report.blocks())


def print_blocks(blocks: list[Block]) -> None:
    """Print paragraphs and tables. Their text is never read as markup."""
    from rich.console import Console

    screen = Console(width=None if sys.stdout.isatty() else 120)
    page = io.TextIOWrapper(io.BytesIO(), screen.encoding, "backslashreplace", newline="")
    terminal = screen.is_terminal
    _draw(Console(file=page, width=screen.width, force_terminal=terminal, highlight=False), blocks)
    page.seek(0)
    emit(page.read())


def _draw(console: "Console", blocks: list[Block]) -> None:
    from rich import box
    from rich.table import Table
    from rich.text import Text

    for index, block in enumerate(blocks):
        if index:
            console.print()
        if isinstance(block, str):
            console.print(Text(printable(block)), soft_wrap=not console.is_terminal)
            continue
        headed = bool(block.header)
        lines = box.SIMPLE_HEAD if headed else None
        table = Table(box=lines, show_header=headed, show_edge=False, pad_edge=False)
        for title in block.header or [""] * len(block.rows[0]):
            table.add_column(Text(printable(title)), overflow="fold")
        for row in block.rows:
            table.add_row(*(Text(printable(cell), _STYLES.get(cell, "")) for cell in row))
        for line in console.render_lines(table, pad=False):
            text = Text.assemble(*((part.text, part.style or "") for part in line))
            text.rstrip()
            console.print(text)


@contextmanager
def status_line(label: str) -> Iterator[Callable[[str], None]]:
    """A live line on a terminal's standard error, and the function that rewrites it."""
    if not sys.stderr.isatty():
        yield lambda text: None
        return
    from rich import progress
    from rich.console import Console

    with progress.Progress(
        progress.SpinnerColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.description}", markup=False),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    ) as line:
        task = line.add_task(label, total=None)
        yield lambda text: line.update(task, description=printable(text))


@contextmanager
def search_progress() -> Iterator[Callable[["Progress"], None]]:
    """A ``progress`` argument for ``solve`` that shows the gap closing on a terminal."""
    with status_line("solving") as update:
        yield lambda at: update(
            f"{at.method}: cost {figure(at.cost)}, bound {figure(at.lower_bound)}, "
            f"gap {figure(at.gap, 2)}"
        )
