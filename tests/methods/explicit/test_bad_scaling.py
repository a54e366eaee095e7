"""The explicit methods on inputs that have made solvers prove false optima."""

import json
import math

import numpy as np
import pytest
from badly_scaled import badly_scaled
from support import ROOT, brute_force

import freshopt as fo

FAULTS = ROOT / "tests" / "faults"
EXPECTED = json.loads((FAULTS / "expected.json").read_text())


@pytest.mark.parametrize("name", EXPECTED)
def test_mip_proves_each_known_fault(name):
    solution = fo.solve(fo.read_problem(FAULTS / f"{name}.toml"), method="mip")
    assert solution.lower_bound <= EXPECTED[name]["a_policy_costs"] * (1 + 1e-13)
    assert solution.status == "optimal"


def assert_true(solution, best):
    assert (solution.lower_bound or 0) <= best * (1 + 1e-12)
    assert solution.status != "infeasible" or best == math.inf


@pytest.mark.parametrize("method", ["mip", "knapsack"])
@pytest.mark.parametrize("seed", range(60))
def test_small_problems_are_closed_exactly(seed, method):
    rng = np.random.default_rng(seed)
    problem = badly_scaled(rng) if method == "mip" else badly_scaled(rng, 1, 9, limits=False)
    solution, best = fo.solve(problem, method=method), brute_force(problem)
    assert_true(solution, best)
    assert solution.status == ("optimal" if best < math.inf else "infeasible")


@pytest.mark.parametrize("seed", range(40))
def test_the_bound_is_true_where_lines_hold_the_age_term(seed, monkeypatch):
    monkeypatch.setattr("freshopt.formulations.choose._MOST_LISTED", 0)
    problem = badly_scaled(np.random.default_rng(seed), 4)
    solution = fo.solve(problem, method="mip")
    assert_true(solution, brute_force(problem))
    assert not any("was dropped" in note for note in solution.notes)


@pytest.mark.parametrize("seed", [5, 15, 41, 63])
def test_miss_shares_below_the_lines_are_costed_exactly(seed, monkeypatch):
    monkeypatch.setattr("freshopt.formulations.choose._MOST_LISTED", 0)
    problem = badly_scaled(np.random.default_rng(seed), 4, 3)
    solution = fo.solve(problem, method="mip")
    assert solution.status == "optimal"
    assert solution.cost == pytest.approx(brute_force(problem), rel=1e-6)
