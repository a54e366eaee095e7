"""A cost that is not convex needs one class, and no change to the proofs that list sets."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
import pytest

import freshopt as fo
from freshopt.checker import certificate, copies_tree, statement
from freshopt.checker.costs import Costs
from freshopt.checker.prices import priced


@dataclass(frozen=True)
class Tables(Costs):
    """Any cost, and any share of requests that fetch, by item and set of caches."""

    cost: np.ndarray
    fetched: np.ndarray
    roundings = 2
    of_policy = None
    uncached = property(lambda self: self.cost[:, 0])
    may_gain = property(lambda self: np.ones(len(self.cost), bool))
    must_miss = property(lambda self: ~self.may_gain)

    def __getitem__(self, index):
        return Tables(self.cost[index], self.fetched[index])

    def in_sets(self, sets):
        return self.cost.T

    def fetched_in_sets(self, sets):
        return self.fetched.T

    def with_dearer_fetches(self, extra):
        return replace(self, cost=self.cost + extra[:, None] * self.fetched)

    def waived(self):
        return replace(self, cost=0 * self.cost)


def stated_with(monkeypatch, costs, count, origin_rate):
    monkeypatch.setattr(statement, "costs_of", lambda problem: costs)
    items, limits = fo.Items([1.0, 1.0], 0), fo.Limits(origin_rate=origin_rate)
    return statement.Statement(fo.Problem(items, caches=fo.Caches("equal", count), limits=limits))


@pytest.mark.parametrize("count", [2, certificate.MOST_LISTED + 1])
def test_the_certificate_prices_any_table_of_costs_and_fetches(monkeypatch, count):
    costs = Tables(*np.random.default_rng(count).uniform(0.5, 1, (2, 2, 2**count)))
    stated = stated_with(monkeypatch, costs, count, origin_rate=1.2)
    bound = certificate.lower_bound(priced(stated, {"origin_rate": np.array([0.7])}))
    least = (costs.cost + 0.7 * costs.fetched).min(axis=1).sum()
    assert bound.value == pytest.approx(least - 0.7 * 1.2, rel=1e-11)


def test_a_whole_tree_proves_the_optimum_of_any_table(monkeypatch):
    costs = Tables(np.array([[3.0, 1], [5, 2]]), np.array([[0.25, 1], [0.25, 0.5]]))
    stated = stated_with(monkeypatch, costs, 1, origin_rate=1)
    nodes = ["1:1", "2:1", [], [], "2:1", [1.0], [1.0]]
    tree = {"rows": ["origin_rate"], "root": [], "nodes": nodes}
    choices = itertools.product(range(2), repeat=2)
    best = min(costs.cost[[0, 1], x].sum() for x in choices if costs.fetched[[0, 1], x].sum() <= 1)
    assert copies_tree.replay(stated, tree, best) == pytest.approx(5, rel=1e-11)
