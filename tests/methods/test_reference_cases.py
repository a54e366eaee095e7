"""Optima that were computed independently, at the paper's scale and on a real catalogue."""

import json

import pytest
from support import SHARED, needs_shared

import freshopt as fo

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
}


@needs_shared
@pytest.mark.parametrize(
    ("name", "method"), [(name, method) for name in CASES for method in ("auto", *CASES[name])]
)
def test_the_optimum_is_found_and_proven(name, method):
    expected = json.loads((SHARED / "cases" / "expected.json").read_text())[name]
    problem = fo.read_problem(SHARED / "cases" / f"{name}.toml")
    solution = fo.solve(problem, method=method, time_limit=300)
    assert solution.status == "optimal"
    assert solution.cost == pytest.approx(expected["cost"], rel=1e-6)
    assert solution.lower_bound <= expected["cost"] * (1 + 1e-12)
    assert solution.cost >= expected.get("lower_bound", expected["cost"]) * (1 - 1e-12)
