"""The simulator's speed and memory.

Only requests count as events here. Updates are drawn in bulk, and counting them would flatter.
"""

from pathlib import Path
from tempfile import TemporaryDirectory

from harness import command_seconds, in_child, report, timed

import freshopt as fo

TARGET = 2e6


def workload(count: int, update_rate: float, **caches) -> fo.Solution:
    items = fo.Items.zipf(count, exponent=1.0, request_rate=5.0, update_rate=update_rate)
    return fo.solve(fo.Problem(items, caches=fo.Caches(**caches)))


def seconds(solution: fo.Solution, requests: int) -> float:
    fo.simulate(solution, requests=100)  # imports
    return timed(fo.simulate, solution, requests=requests)[1]


def paper_seconds(requests: int) -> float:
    return seconds(workload(10**6, 0.01), requests)


def main() -> None:
    requests = 10**7
    for work, solution in {
        "the paper's workload": workload(10**6, 0.01),
        "10⁶ items, all cached, six given shares": workload(
            10**6, 1e-7, split=[32, 26, 18, 13, 7, 4]
        ),
        "10⁶ items, all cached, 10⁶ caches": workload(10**6, 1e-7),
    }.items():
        rate = requests / seconds(solution, requests)
        measured = f"{rate / 1e6:.1f} million requests a second"
        report(f"Simulate {work}", "2 million events a second", measured, rate >= TARGET)

    short, long = (in_child(paper_seconds, count)[1] for count in (5 * 10**6, 5 * 10**7))
    measured = f"{short:.3f} GB and {long:.3f} GB"
    report(
        "Simulate 5·10⁶ and 5·10⁷ requests", "memory does not grow", measured, long < 1.05 * short
    )

    with TemporaryDirectory() as folder:
        fo.write_solution(workload(10**6, 0.01), path := Path(folder, "solution.json"))
        whole = f"{command_seconds('simulate', path):.1f} s"
        report("`freshopt simulate`, the paper's workload, whole process", "", whole, None)


if __name__ == "__main__":
    main()
