"""What a second worker gains a sweep, and what a sweep adds to each point.

Every solve runs until its gap is proven. One that ran to a time limit would take as long on a
crowded core as on a free one, and flatter the ratio.
"""

from pathlib import Path
from tempfile import TemporaryDirectory

import polars as pl
from harness import command_seconds, report

TARGET = 1.7
SLOW = (
    *("--method", "mip", "--set", "caches.split=0.37,0.29,0.21,0.13"),
    *("--over", "costs.age=" + ",".join(f"{0.008 + step / 10_000:.4f}" for step in range(16))),
)
QUICK = ("--set", "items.count=100", "--over", "costs.fetch=1..10000")


def swept(arguments: tuple[str, ...], jobs: int) -> tuple[pl.DataFrame, float]:
    """The table of a whole ``freshopt sweep`` process, and its seconds."""
    with TemporaryDirectory() as folder:
        path = Path(folder, "results.csv")
        seconds = command_seconds("sweep", *arguments, "--jobs", jobs, "-o", path)
        table = pl.read_csv(path)
    assert set(table["status"]) == {"optimal"}
    return table, seconds


def main() -> None:
    (alone, one), (paired, two) = (swept(SLOW, jobs) for jobs in (1, 2))
    assert alone.drop("seconds").equals(paired.drop("seconds"))
    work = f"Sweep {len(alone)} solves of {alone['seconds'].median():.1f} s, whole process"
    measured = f"{one / two:.2f}× ({one:.1f} s against {two:.1f} s)"
    report(work, f"{TARGET}× with two workers", measured, one / two >= TARGET)

    table, seconds = swept(QUICK, 2)
    report(f"Sweep {len(table):,} closed forms of 100 items", "", f"{seconds:.1f} s", None)


if __name__ == "__main__":
    main()
