"""Time the benchmarks' rows on this checkout and on any commit, in turn.

    python benchmarks/against.py HEAD~3 capacities --rows CDN

Solves skip their check on both sides, as an earlier commit may have none. To compare answers and
not times, use record.py.
"""

import argparse
import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

from harness import ROOT, Command, Row, Solve
from run import TABLES, lines, selected


def unpack(commit: str, folder: Path) -> None:
    """Put a commit's package into a folder."""
    git = ["git", "-C", ROOT, "archive", "-o", folder / "package.zip", commit, "freshopt"]
    if subprocess.run(git).returncode:
        sys.exit(f"There is no package at {commit!r}. Give a commit of this clone.")
    shutil.unpack_archive(folder / "package.zip", folder)


@contextmanager
def importing_from(folder: Path) -> Iterator[None]:
    """New processes import the package in this folder."""
    with (
        patch.dict(os.environ, PYTHONPATH=str(folder)),
        patch.object(sys, "path", [str(folder), *sys.path]),
    ):
        yield


def compared(row: Solve | Command, other: Path, runs: int) -> Row:
    """The best time on each side. The first run of either may include compiling."""
    times: dict[Path, list[float]] = {ROOT: [], other: []}
    for folder in [ROOT, other] * runs:
        try:
            with importing_from(folder):
                times[folder].append(row.measure(check=False).seconds)
        except Exception as error:
            if folder == ROOT:
                raise
            return row.work, f"{times[ROOT][0]:.2f}", f"fails: {type(error).__name__}", ""
    now, then = map(min, times.values())
    return row.work, f"{now:.2f}", f"{then:.2f}", f"{now / then:.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("commit")
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(TABLES)}; by default, all")
    parser.add_argument("--all", action="store_true", help="also the rows that are not on the page")
    parser.add_argument("--rows", metavar="TEXT", help="only the rows whose names hold this")
    parser.add_argument("--runs", type=int, default=3, help="on each side; the best counts")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.tables if name not in TABLES]:
        parser.error(f"there is no table {unknown[0]!r}. The choices are: {', '.join(TABLES)}")
    names = arguments.tables or TABLES
    rows = [row for name in names for row in selected(name, arguments.all, arguments.rows)]
    with TemporaryDirectory() as name:
        unpack(arguments.commit, Path(name))
        header = "Work", "Seconds here", f"At {arguments.commit}", "Ratio"
        for line in lines(header, (compared(row, Path(name), arguments.runs) for row in rows)):
            print(line, flush=True)


if __name__ == "__main__":
    main()
