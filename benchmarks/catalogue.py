"""Loading a catalogue beside a bare Polars read, and saving and loading a large solution."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from harness import in_child, report, timed

import freshopt as fo

ROWS = 1_000_000


def best_seconds(function: Callable[..., Any], *args: Any) -> float:
    return min(timed(function, *args)[1] for _ in range(5))


def catalogue(rows: int) -> pl.DataFrame:
    rng = np.random.default_rng(1)
    return pl.DataFrame(
        {
            "item": "/pages/" + pl.Series(rng.permutation(rows)).cast(pl.String),
            "request_rate": rng.pareto(1.0, rows),
            "update_rate": rng.uniform(0, 1, rows),
            "size": rng.integers(1, 10**6, rows),
        }
    )


def loading(folder: Path) -> None:
    frame, path = catalogue(ROWS), folder / "catalogue"
    for kind, write, read in (
        ("CSV", pl.DataFrame.write_csv, pl.read_csv),
        ("Parquet", pl.DataFrame.write_parquet, pl.read_parquet),
    ):
        write(frame, path)
        assert (fo.read_catalogue(path).request_rate == frame["request_rate"].to_numpy()).all()
        bare, ours = best_seconds(read, path), best_seconds(fo.read_catalogue, path)
        report(
            f"Load a clean {kind} catalogue of 10⁶ rows",
            "2× a bare Polars read + 0.3 s",
            f"{ours:.2f} s; Polars {bare:.2f} s",
            ours <= 2 * bare + 0.3,
        )
    frame.write_csv(path, separator=";", decimal_comma=True)
    seconds = best_seconds(fo.read_catalogue, path)
    report("The same with semicolons and decimal commas", "", f"{seconds:.2f} s", None)


def first_load(path: Path) -> float:
    read = fo.read_catalogue  # imports
    return timed(read, path)[1]


def scaling(folder: Path) -> None:
    """Each load has a new process: in a warm one, only the small sizes would find memory ready."""
    path, seconds = folder / "catalogue.csv", {}
    for rows in (ROWS // 10, ROWS, ROWS * 10):
        catalogue(rows).write_csv(path)
        seconds[rows] = min(in_child(first_load, path)[0] for _ in range(5))
        if smaller := seconds.get(rows // 10):
            report(
                f"Load {rows:,} rows against {rows // 10:,}",
                "12× the time",
                f"{seconds[rows] / smaller:.1f}× ({seconds[rows]:.2f} s)",
                seconds[rows] <= 12 * smaller,
            )


def solution_files(folder: Path) -> None:
    split = np.full(6, 1 / 6)
    problem = fo.Problem(fo.read_catalogue(catalogue(ROWS)), caches=fo.Caches(split))
    policy = fo.Policy(split, np.random.default_rng(2).random((ROWS, 6)) < 0.5)
    solution = fo.Solution(problem, policy, "feasible", "random", None, None, None, 1e-6, 0.0)
    path = folder / "solution.json"
    for work, function, args in (
        ("Save a solution", fo.write_solution, (solution, path)),
        ("Load it", fo.read_solution, (path,)),
        ("Save its plan", fo.write_plan, (solution, folder / "plan.csv")),
    ):
        seconds = timed(function, *args)[1]
        report(f"{work}: 10⁶ named items placed at random", "", f"{seconds:.1f} s", None)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        for benchmark in (loading, scaling, solution_files):
            benchmark(Path(name))
