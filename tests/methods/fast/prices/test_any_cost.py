"""Pricing by listing, with a cost that answers only the two questions of the interface."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
import pytest

import freshopt as fo
from freshopt.core.cost import Cost, Serving, Sets
from freshopt.core.search import Search
from freshopt.methods.fast import prices
from freshopt.methods.fast.prices import listing

ITEMS, CACHES = 4, 3
SHARES = np.array([0.7, 0.3, 0.0])
SETS = np.arange(2**CACHES)[:, None] >> np.arange(CACHES) & 1


@dataclass(frozen=True, eq=False)
class TableCost(Cost):
    """Any cost and any share of fetches, by item and set."""

    costs: np.ndarray
    fetched: np.ndarray
    item: np.ndarray

    def __getitem__(self, index):
        return replace(self, b=self.b[index], item=self.item[index])

    def in_sets(self, sets):
        return self.costs[self.item, sets.held @ 2 ** np.arange(CACHES)]

    def fetches(self, sets):
        return self.fetched[self.item, sets.held @ 2 ** np.arange(CACHES)]

    def under(self, policy):
        sets = Sets(policy.matrix(), policy.miss_ratio, policy.hit_ratio)
        fetched = self.fetches(sets)
        return Serving(fetched, 1 - fetched, self.in_sets(sets) - self.b * fetched)

    def plus(self, fetch):
        added = np.zeros(len(self.costs))
        added[self.item] = fetch
        return replace(self, b=self.b + fetch, costs=self.costs + added[:, None] * self.fetched)

    def columns(self):
        return [self.b, *self.costs[self.item].T, *self.fetched[self.item].T]

    @property
    def uncached(self):
        return self.costs[self.item, 0]

    @property
    def threshold(self):
        return np.where(self.costs[self.item].min(axis=-1) < self.uncached, -np.inf, 0.0)

    def times(self, weight):
        pytest.fail("listing needs no weights")

    def mean_age(self, policy, items):
        pytest.fail("listing makes no report")


def drawn(seed):
    """A problem with a table for its cost, and the least cost of all its placements."""
    rng = np.random.default_rng(seed)
    costs = rng.uniform(-1 if seed % 2 else 0, 3, (ITEMS, len(SETS)))
    costs[rng.random(costs.shape) < 0.2] = np.inf
    fetched = np.column_stack([np.ones(ITEMS), rng.random((ITEMS, len(SETS) - 1))])
    rates, size = rng.uniform(1, 2, ITEMS), rng.integers(1, 4, ITEMS)
    if seed % 5 == 0:  # two items to be merged
        for values in (costs, fetched, rates, size):
            values[2] = values[1]
    capacity, origin = int(rng.integers(2, 6)), rng.uniform(0.3, 0.7) * rates.sum()
    problem = fo.Problem(
        fo.Items(rates, 1.0, size=size),
        fetch_cost=seed % 3,
        caches=fo.Caches(SHARES, capacity=capacity),
        limits=fo.Limits(origin_rate=origin if seed % 4 else None),
        rules=[fo.Rule(items=[0], max_hit_ratio=0)],
    )
    table = TableCost(problem.b, costs, fetched, np.arange(ITEMS))
    vars(problem)["form"] = replace(problem.form, cost=table)

    every, item = np.array(list(itertools.product(range(len(SETS)), repeat=ITEMS))), table.item
    allowed = (size @ SETS[every] <= capacity).all(axis=1) & (SETS[every[:, 0]] @ SHARES == 0)
    if seed % 4:
        allowed &= fetched[item, every] @ rates <= origin
    return problem, costs[item, every].sum(axis=1)[allowed].min(initial=np.inf)


@pytest.mark.parametrize("kept_cells", [0, 10**6])
@pytest.mark.parametrize("first", range(0, 60, 20))
def test_a_table_of_costs_by_set_is_solved_as_by_brute_force(first, kept_cells, monkeypatch):
    monkeypatch.setattr(listing, "_KEPT_CELLS", kept_cells)
    feasible = 0
    for seed in range(first, first + 20):
        problem, optimum = drawn(seed)
        search = Search(problem, gap=1e-9)
        search.bound = -np.inf  # the costs may be negative
        prices.solve(search)
        assert search.cost == pytest.approx(optimum, rel=1e-9), seed
        assert search.bound == pytest.approx(optimum, rel=1e-8), seed
        feasible += optimum < np.inf
    assert feasible >= 10
