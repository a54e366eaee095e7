"""The paper's three problems, at its scale and beyond."""

import warnings

import cvxpy as cp
import numpy as np
from harness import all_worth_caching, command_seconds, in_child, report, timed

import freshopt as fo


def relaxation() -> None:
    problem = fo.read_problem()
    best = np.maximum(0, 1 - np.sqrt(problem.a / problem.b))
    ours, seconds = timed(fo.solve, problem, method="convex")
    y = cp.Variable(len(best), bounds=[0, 1])
    cost = problem.b @ (1 - y) + problem.a @ (cp.inv_pos(1 - y) - 1)
    with warnings.catch_warnings(action="ignore"):
        textbook = timed(cp.Problem(cp.Minimize(cost)).solve, cp.CLARABEL)[1]
    error = np.abs(ours.policy.hit_ratio - best).max()
    report(
        "Relaxation, 10⁶ items",
        "100× the textbook CVXPY model; y within 1e-6",
        f"{textbook / seconds:.0f}× ({seconds:.2f} s against {textbook:.0f} s); y within "
        f"{error:.0e} against {np.abs(y.value - best).max():.0e}",
        textbook >= 100 * seconds and error <= 1e-6,
    )


def theorem(shuffled: bool) -> tuple[str, float]:
    items = all_worth_caching(10**7)
    if shuffled:
        rates = np.random.default_rng(0).permutation(items.request_rate)
        items = fo.Items(rates, items.update_rate)
    solution, seconds = timed(fo.solve, fo.Problem(items))
    return solution.status, seconds


def given_split(work: str, items: int, caches: int, gap: float, most: float) -> None:
    split = np.random.default_rng(0).dirichlet(np.ones(caches))
    problem = fo.Problem(all_worth_caching(items), caches=fo.Caches(split))
    solution, seconds = timed(fo.solve, problem, gap=gap)
    target = f"{f'gap {gap:g}' if gap else 'exact'} in {most} s"
    measured = f"gap {solution.gap:.1g} in {seconds:.2f} s"
    report(work, target, measured, solution.gap <= gap and seconds <= most)


def main() -> None:
    seconds = command_seconds("verify")
    report("`freshopt verify`, whole process", "20 s", f"{seconds:.1f} s", seconds <= 20)
    relaxation()
    for shuffled in (False, True):
        (status, seconds), memory = in_child(theorem, shuffled)
        work = f"Theorem 1, 10⁷ items worth caching{', in random order' * shuffled}"
        met = status == "optimal" and seconds <= 3 and memory <= 1.5
        report(work, "3 s, 1.5 GB", f"{seconds:.1f} s, {memory:.2f} GB", met)
    given_split("Given split, 10⁶ items worth caching, K = 20", 10**6, 20, 0, 2)
    given_split("Given split, 10⁴ items worth caching, K = 64", 10**4, 64, 1e-9, 10)
    seconds = float(np.median([command_seconds("--help") for _ in range(5)]))
    report("`freshopt --help`", "0.4 s", f"{seconds:.2f} s", seconds <= 0.4)


if __name__ == "__main__":
    main()
