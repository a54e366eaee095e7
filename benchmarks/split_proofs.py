"""Saving and replaying the proof of a chosen split."""

import sys
import tempfile
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
from harness import command_seconds, report, timed

import freshopt as fo
from freshopt.methods.fast.split_search import tree

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from stress import instance

#: Small problems that are drawn for the share of proven answers.
DRAWS = 300


def paper(count: int, capacity: int | None = None) -> fo.Problem:
    return replace(fo.read_problem(), caches=fo.Caches(count=count, capacity=capacity))


def replayed(count: int, capacity: int | None = None) -> None:
    """``check --strict`` as a whole process, which has to pass."""
    with tempfile.TemporaryDirectory() as folder:
        fo.write_solution(fo.solve(paper(count, capacity)), path := Path(folder) / "solution.json")
        seconds, size = command_seconds("check", "--strict", path), path.stat().st_size / 1e6
    work = f"`check --strict`, K = {count}" + (f", capacity {capacity}" if capacity else "")
    met = seconds <= 20 and size < 2
    report(work, "20 s, 2 MB", f"{seconds:.2f} s, {size:.2f} MB", met)


def saving(count: int, capacity: int | None = None) -> None:
    """Beside a search that keeps no record of its nodes; the best of three each."""
    problem, times = paper(count, capacity), []
    for most in (0, tree.MOST_NODES) * 3:
        with mock.patch.object(tree, "MOST_NODES", most):
            times.append(timed(fo.solve, problem)[1])
    ratio = min(times[1::2]) / min(times[::2])
    work = f"Saving the proof, K = {count}" + (f", capacity {capacity}" if capacity else "")
    report(work, "at most 1.3× the time", f"{ratio:.2f}×", ratio <= 1.3)


def proven_share(draws: int) -> None:
    """Among the chosen splits of ``make stress``."""
    problems = (instance(np.random.default_rng(seed), "few")[0] for seed in range(draws))
    solutions = (fo.solve(problem, time_limit=10) for problem in problems)
    verdicts = [fo.check(found).verdict for found in solutions if found.status == "optimal"]
    proven, failed = verdicts.count("proven"), verdicts.count("failed")
    measured = f"{proven} of {len(verdicts)} proven, {failed} failed"
    met = proven >= 0.9 * len(verdicts) and not failed
    report(f"Optimal answers among {draws} small, badly scaled problems", "90%", measured, met)


def main() -> None:
    for count in range(2, 17):
        replayed(count)
    replayed(4, capacity=500)
    saving(6)
    saving(4, capacity=500)
    proven_share(DRAWS)


if __name__ == "__main__":
    main()
