"""Measure the tables of docs/benchmarks.md, and print them or write them into the page."""

import argparse
import os
import platform
import re
import sys
from collections.abc import Iterable, Iterator
from importlib.metadata import version
from pathlib import Path
from tempfile import TemporaryDirectory

import peers
import psutil
import solves
import workloads
from commands import COMMANDS
from harness import ROOT, Command, Row, Solve, markdown, run_command

PAGE = ROOT / "docs" / "benchmarks.md"
PICTURE = PAGE.with_name("gap-against-time.png")
TABLES: dict[str, list] = {
    "unlimited": solves.UNLIMITED,
    "capacities": solves.CAPACITIES,
    "timers": solves.TIMERS,
    "rules": solves.RULES,
    "splits": solves.SPLITS,
    "commands": COMMANDS,
}
NAMES = ["scip", "relaxation", *TABLES]
LIBRARIES = "numpy", "numba", "highspy", "pyomo", "cvxpy", "polars", "pyscipopt"
#: If other work takes more of the processors than this, in per cent, the page says so.
QUIET = 10


def selected(table: str, every: bool, text: str | None) -> list[Solve | Command]:
    """A table's rows whose names hold some text; without that, all of them or the page's."""
    if text is not None:
        return [row for row in TABLES[table] if text.lower() in row.work.lower()]
    return [row for row in TABLES[table] if every or row.page]


def table(name: str, arguments: argparse.Namespace) -> tuple[Row, Iterable[Row]]:
    """A table's header, and its rows as they are measured."""
    if name == "scip":
        return peers.HEADER, peers.table(PICTURE if arguments.write else None)
    if name == "relaxation":
        return peers.RELAXATION_HEADER, peers.relaxation()
    rows = selected(name, arguments.all, arguments.rows)
    return TABLES[name][0].HEADER, (row.measure().cells for row in rows)


def lines(header: Row, rows: Iterable[Row]) -> Iterator[str]:
    yield markdown(header)
    yield markdown(("---", *["---:"] * (len(header) - 1)))
    yield from map(markdown, rows)


def machine() -> str:
    """The hardware and the versions, in a sentence."""
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor = model[1] if model else platform.machine()
    memory = psutil.virtual_memory().total / 2**30
    versions = ", ".join(f"{name} {'.'.join(version(name).split('.')[:2])}" for name in LIBRARIES)
    return (
        f"Measured on {os.cpu_count()} cores ({processor}) with {memory:.0f} GiB.\n"
        f"Python {platform.python_version()}, {versions}."
    )


def write(name: str, text: str) -> None:
    """Replace what the page has between the two marks with this name."""
    start, end = f"<!-- {name} -->\n", f"<!-- /{name} -->\n"
    page = PAGE.read_text("utf-8")
    before, after = page[: page.index(start)], page[page.index(end) :]
    partial = PAGE.with_suffix(".partial")
    partial.write_text(f"{before}{start}{text}\n\n{after}", "utf-8")
    partial.replace(PAGE)


def compile_kernels() -> None:
    """So that only the row about first use pays for compiling."""
    with TemporaryDirectory() as name:
        shares = ",".join(map(str, workloads.cdn(10, 20).caches.shares))
        small = "--set items.count=100 --set caches.capacity=10"
        run_command(f"compare {small} --set caches.split={shares} --gap 0.1", Path(name))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(NAMES)}; by default, all")
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--write", action="store_true", help="put the figures into the page")
    choice.add_argument("--all", action="store_true", help="also the rows that are not on the page")
    choice.add_argument("--rows", metavar="TEXT", help="only the rows whose names hold this")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.tables if name not in NAMES]:
        parser.error(f"there is no table {unknown[0]!r}. The choices are: {', '.join(NAMES)}")
    names, failed = arguments.tables or NAMES, []
    if arguments.rows is not None:
        names = [name for name in names if name in TABLES and selected(name, True, arguments.rows)]
    if arguments.write:
        compile_kernels()
        write("machine", machine())
    for name in names:
        print(f"\n{name}\n")
        busy, text = psutil.cpu_percent(interval=1), []
        try:
            for line in lines(*table(name, arguments)):
                print(line, flush=True)
                text.append(line)
        except Exception as error:  # the other tables are still worth having
            failed.append(f"The table {name} failed: {error}")
            continue
        if busy > QUIET:
            text.append(
                f"\nOther work was using {busy:.0f}% of the processors as this table began."
            )
            print(text[-1])
        if name == "scip":
            text.append(f"\n![The gap against time, for freshopt and SCIP]({PICTURE.name})")
        if arguments.write:
            write(name, "\n".join(text))
    sys.exit("\n".join(failed) or None)


if __name__ == "__main__":
    main()
