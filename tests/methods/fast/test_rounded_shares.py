"""Shares that add up to a little more or less than 1, beside caches that get no requests."""

import numpy as np
import pytest
from support import brute_force

import freshopt as fo
from freshopt.methods.fast import prices

OVER = [8, 5, 8, 5, 6, 6, 5, 9, 6, 10, 5, 9, 4, 6, 8, 0, 0]
OVER_AGAIN = [6, 5, 9, 7, 5, 4, 4, 11, 6, 9, 10, 5, 3, 6, 10, 0, 0]


@pytest.fixture
def compiled_search(monkeypatch):
    monkeypatch.setattr(prices, "_QUICK_CELLS", 0)
    monkeypatch.setattr(prices, "_ALWAYS_LISTED", 0)


def assert_optimal(problem, cost, **options):
    solution = fo.solve(problem, **options)
    assert (solution.status, solution.cost) == ("optimal", pytest.approx(cost, rel=1e-6))
    assert fo.check(solution)


@pytest.mark.parametrize(("percent", "most"), [(OVER, None), (OVER_AGAIN, 0.005)])
def test_a_copy_that_must_exist_goes_to_an_idle_cache(percent, most):
    caches = fo.Caches([share / 100 for share in percent])
    rules = [fo.Rule(min_copies=1, max_hit_ratio=most)]
    assert_optimal(fo.Problem(fo.Items([1.0], 10.0), 1, 1, caches, rules=rules), 1.0)


def test_an_item_goes_where_nobody_asks_for_it():
    rates = [[1, 2, 6, 6, 8, 5, 5, 8, 8, 3, 7, 1, 9, 4, 4, 0, 0], [1] * 17]
    rules = [fo.Rule(items=[0], min_copies=1)]
    assert_optimal(fo.Problem(fo.Items.by_cache(rates, [1000.0, 0]), 1, 1, rules=rules), 77)


@pytest.mark.parametrize("off", [-9e-15, 9e-15])
@pytest.mark.parametrize("count", [15, 300])
def test_the_rounding_of_the_shares_is_no_hit_ratio(off, count):
    split = np.append(np.full(count, (1 + off) / count), [0, 0])
    items, rules = fo.Items([1.0], 1e12), [fo.Rule(min_copies=1)]
    assert_optimal(fo.Problem(items, 1, 1, fo.Caches(split), rules=rules), 1.0, method="prices")


def test_thousands_of_items_with_sparse_demand():
    rng = np.random.default_rng(0)
    rates = rng.integers(1, 10, (6000, 10)) * (rng.random((6000, 10)) < 0.6)
    rates[:, 0] += rates.sum(axis=1) == 0
    updates, total = rng.uniform(1, 60, 6000), rates.sum(axis=1)
    sets = np.arange(1, 2**10)[:, None] >> np.arange(10) & 1
    hits = rates @ sets.T
    misses = total[:, None] - hits
    with np.errstate(divide="ignore"):
        least = (misses + updates[:, None] * hits / misses).min(axis=1).sum()
    items = fo.Items.by_cache(rates.astype(float), updates)
    assert_optimal(fo.Problem(items, 1, 1, rules=[fo.Rule(min_copies=1)]), least)


@pytest.mark.parametrize("seed", range(40))
def test_the_compiled_search_with_idle_caches_equals_brute_force(seed, compiled_search):
    rng = np.random.default_rng(seed)
    split = rng.permutation(np.append(rng.dirichlet(np.ones(5)), [0, 0]))
    caches = fo.Caches(split * (1 + rng.choice([-8e-15, -2e-16, 4e-16, 8e-15])))
    items = fo.Items([1.0, 2.0], 10.0 ** rng.integers(-2, 12, 2))
    rule = fo.Rule(min_copies=int(rng.integers(1, 4)), max_hit_ratio=[None, 0.9, 1][seed % 3])
    problem = fo.Problem(items, 1, 1, caches, ageing=["linear", [0, 1]][seed % 2], rules=[rule])
    assert_optimal(problem, brute_force(problem), method="prices")


def test_the_least_hit_ratio_that_counts_is_met_beyond_the_table_of_sums(monkeypatch):
    monkeypatch.setattr("freshopt.methods.fast.subset_sums._TABLE_SIZE", 2)
    caches, rules = fo.Caches([0.1, 0.2, 0.3, 0.4]), [fo.Rule(min_hit_ratio=1.05e-12)]
    problem = fo.Problem(fo.Items([1.0], 9.0), 1, 1, caches, rules=rules)
    assert_optimal(problem, 0.9 + 9 * 0.1 / 0.9, method="subset-sums")


def test_a_tiny_share_beside_an_idle_cache_does_not_round_the_bound_up(compiled_search):
    shares = np.array([1.286e-07, 1.673e-14, 0, 0.9999998714, 3e-14])
    for rate in np.linspace(1e-10, 1e-9, 12):
        items = fo.Items.by_cache([rate * shares], 4.5e11)
        problem = fo.Problem(items, 1, 1, rules=[fo.Rule(min_copies=1)])
        solution = fo.solve(problem, method="prices", check=False)
        assert solution.lower_bound <= solution.cost == pytest.approx(rate)


@pytest.mark.parametrize("cheapest", range(3))
def test_the_cheapest_idle_cache_is_found_wherever_it_stands(cheapest, compiled_search):
    weights = [[1, 1, *np.roll([0, 2, 3], cheapest)]]
    rules = [fo.Rule(min_copies=1, max_hit_ratio=0), fo.Rule(charge=1.0, weights=weights)]
    problem = fo.Problem(fo.Items([0.0], 1.0), 1, 1, fo.Caches([0.6, 0.4, 0, 0, 0]), rules=rules)
    solution = fo.solve(problem, method="prices", check=False)
    assert (solution.status, solution.cost) == ("optimal", 0)
