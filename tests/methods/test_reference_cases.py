"""Optima that were computed independently, at the paper's scale and on real catalogues."""

import json

import pytest
from support import ROOT, SHARED, needs_shared

import freshopt as fo

MADE_UP = ROOT / "tests" / "cases"
CASES = {
    "zipf-free": ["convex"],
    "zipf-equal": ["mip"],
    "zipf-fixed": ["mip", "knapsack"],
    "storage-free": ["convex"],
    "storage-fixed": ["mip", "knapsack"],
    "proposition-1-counterexample": ["mip", "knapsack"],
    "zipf-origin-age": ["convex"],
    "zipf-fixed-capacity": ["mip"],
    "zipf-equal-capacity": ["mip"],
    "storage-fixed-capacity": [],
    "zipf-four-caches": [],
    "zipf-quadratic": ["convex"],
    "zipf-stale-fixed": ["mip", "knapsack"],
    "zipf-tolerant-capacity": ["mip"],
    "zipf-rules": ["mip"],
    "wikipedia-capacity": [],
    "three-regions": ["mip"],
}
#: The gap to prove, where the reference itself has a wider one than the default.
GAPS = {"zipf-four-caches": 1e-5, "wikipedia-capacity": 1e-5}


def case(name, method):
    marks = [] if (MADE_UP / f"{name}.toml").exists() else [needs_shared]
    if method == "mip" and name.startswith("zipf"):
        marks.append(pytest.mark.slow)
    return pytest.param(name, method, marks=marks)


@pytest.mark.parametrize(
    ("name", "method"), [case(name, method) for name in CASES for method in ("auto", *CASES[name])]
)
def test_the_optimum_is_found_and_proven(name, method):
    expected, gap = json.loads((MADE_UP / "expected.json").read_text())[name], GAPS.get(name, 1e-6)
    folder = MADE_UP if (MADE_UP / f"{name}.toml").exists() else SHARED / "cases"
    problem = fo.read_problem(folder / f"{name}.toml")
    solution = fo.solve(problem, method=method, gap=gap, time_limit=300, check=False)
    assert solution.status == "optimal"
    assert solution.cost == pytest.approx(expected["cost"], rel=gap)
    assert solution.lower_bound <= expected["cost"] * (1 + 1e-12)
    assert solution.cost >= expected.get("lower_bound", expected["cost"]) * (1 - 1e-12)
    if method == "auto" and name != "storage-fixed-capacity":  # its last digit may need a solver
        assert fo.check(solution).verdict == "proven"
