"""The model by sets, its presolve and ``export`` ask a cost for nothing but its interface."""

import itertools
import math
from dataclasses import dataclass, replace

import highspy
import numpy as np
import pyomo.environ as pyo
import pytest

import freshopt as fo
from freshopt.core.cost import Cost, Serving, Sets
from freshopt.core.search import Search
from freshopt.methods.explicit.mip import method

SPLIT = np.array([0.6, 0.4])
SETS = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])
RATES = np.array([3.0, 2.0, 1.0, 1.0])


@dataclass(frozen=True, eq=False)
class Table(Cost):
    """A cost and a share of fetches for each item in each set, which no miss share explains."""

    costs: np.ndarray
    fetched: np.ndarray
    row: np.ndarray

    def __getitem__(self, index):
        return replace(self, b=self.b[index], row=self.row[index])

    def in_sets(self, sets):
        return self.costs[self.row, sets.held @ [1, 2]]

    def fetches(self, sets):
        return self.fetched[self.row, sets.held @ [1, 2]]

    def under(self, policy):
        sets = Sets(policy.matrix(), policy.miss_ratio, policy.hit_ratio)
        fetched = self.fetches(sets)
        return Serving(fetched, 1 - fetched, self.in_sets(sets) - self.b * fetched)

    def columns(self):
        return [self.row.astype(float)]

    @property
    def uncached(self):
        return self.costs[self.row, 0]

    @property
    def worth_caching(self):
        return self.costs[self.row].min(axis=-1) < self.uncached

    @property
    def threshold(self):
        return self.b

    mean_age = plus = times = None


def draw(seed, split=SPLIT):
    """A problem with such a cost, and the cost and the placement of each policy that it allows."""
    rng = np.random.default_rng(seed)
    costs = np.where(rng.random((4, 4)) < 0.15, np.inf, rng.uniform(0, 4, (4, 4)))
    miss = (1 - SETS) @ split
    fetched = miss + (1 - miss) * rng.uniform(0, 0.5, (4, 4))
    limit = rng.uniform(3.5, 7)
    caches = fo.Caches("equal" if split[0] == split[1] else split, 2, capacity=3)
    problem = fo.Problem(fo.Items(RATES, 1.0), caches=caches, limits=fo.Limits(origin_rate=limit))
    vars(problem)["form"] = replace(problem.form, cost=Table(RATES, costs, fetched, np.arange(4)))
    allowed = [
        (costs[range(4), chosen].sum(), SETS[list(chosen)])
        for chosen in itertools.product(range(4), repeat=4)
        if SETS[list(chosen)].sum(axis=0).max() <= 3 and RATES @ fetched[range(4), chosen] <= limit
    ]
    return problem, allowed


def assert_optimum(solution, optimum):
    assert solution.status == ("optimal" if optimum < math.inf else "infeasible")
    assert solution.cost is None or solution.cost == pytest.approx(optimum)


@pytest.mark.parametrize("split", [SPLIT, np.array([0.5, 0.5])], ids=["given", "equal"])
@pytest.mark.parametrize("seed", range(12))
def test_mip_against_brute_force(seed, split, monkeypatch):
    monkeypatch.setattr(method, "FIRST_EXTRA", 1)
    monkeypatch.setattr("freshopt.formulations.choose._MOST_LISTED", 0)
    problem, allowed = draw(seed, split)
    method.solve(search := Search(problem, method="mip"))
    assert_optimum(search.solution(), min((cost for cost, _ in allowed), default=math.inf))


@pytest.mark.parametrize("seed", range(6))
def test_a_users_constraint_is_on_hit_ratios_and_not_on_fetches(seed):
    problem, allowed = draw(seed)
    model = fo.formulate(problem)
    model.hits = pyo.Constraint(expr=model.y[0] + model.y[1] <= 1.1)
    kept = (cost for cost, held in allowed if (held[:2] @ SPLIT).sum() <= 1.1)
    assert_optimum(fo.solve(model, method="mip", check=False), min(kept, default=math.inf))


def test_the_exported_file_is_exact(tmp_path):
    problem, allowed = draw(1)
    assert fo.export(problem, tmp_path / "model.lp").exact
    highs = highspy.Highs()
    highs.readModel(str(tmp_path / "model.lp"))
    highs.run()
    assert highs.getObjectiveValue() == pytest.approx(min(cost for cost, _ in allowed))
