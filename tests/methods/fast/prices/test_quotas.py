"""Quotas that are kept within the pricing step."""

import itertools

import numpy as np
import pytest
from support import brute_force

import freshopt as fo
from freshopt.core.ceilings import MAX_RULES
from freshopt.methods.fast import prices
from freshopt.methods.fast.prices import quotas


def knapsacks(seed):
    """Twenty knapsacks of four items and five sets, and each one's optimum."""
    rng = np.random.default_rng(seed)
    use = np.sort(rng.integers(1, 9, (80, 5)) if seed % 2 else rng.uniform(1, 9, (80, 5)), axis=1)
    use[:, 0] = 0
    paid = 20 - np.sqrt(use) * rng.uniform(1, 3, use.shape)
    paid[:, 1:4][rng.random((80, 3)) < 0.1] = np.inf
    cheapest = use[np.arange(80), paid.argmin(axis=1)].reshape(20, 4).sum(axis=1)
    room = np.floor(cheapest * rng.uniform(0, 0.9, 20))
    items, sets = (
        np.arange(80).reshape(20, 1, 4),
        np.array([*itertools.product(range(5), repeat=4)]),
    )
    fits = use[items, sets].sum(axis=2) <= room[:, None]
    optimum = paid[items, sets].sum(axis=2).min(axis=1, where=fits, initial=np.inf)
    packed = quotas._Knapsacks(paid, use * 1.0, np.arange(80) // 4, room).solve()
    used, value = (x[np.arange(80), packed.column].reshape(20, 4).sum(axis=1) for x in (use, paid))
    assert (used <= room).all()
    assert (value - packed.gap <= optimum).all()
    return value, packed.exact, optimum


@pytest.mark.parametrize("seed", range(6))
def test_knapsacks_are_solved_exactly(seed):
    value, exact, optimum = knapsacks(seed)
    assert value == pytest.approx(optimum, rel=1e-13)
    assert exact.any()


@pytest.mark.parametrize("limit", ["_MOST_STATES", "_MOST_COMBINED"])
def test_a_knapsack_that_was_cut_short_is_not_called_exact(limit, monkeypatch):
    monkeypatch.setattr(quotas, limit, 2)
    value, exact, optimum = np.hstack([knapsacks(seed) for seed in range(6)])
    worse = value > optimum * (1 + 1e-13)
    assert worse.any()
    assert not exact[worse].any()


@pytest.mark.parametrize("seed", range(30))
def test_policies_and_bounds_hold_against_brute_force(seed, monkeypatch):
    monkeypatch.setattr(prices, "_FEW_QUOTAS", 0)
    monkeypatch.setattr(prices, "MOST_QUOTAS", 0)
    rng = np.random.default_rng(seed)
    rates, size = rng.uniform(1, 9, (6, 2)), rng.integers(1, 5, 6)
    rules = [
        fo.Rule([0, 3, 4], storage=int(rng.integers(0, 9))),
        fo.Rule([1, 2], storage=3.5, weights=rng.uniform(0, 4, (6, 2))),
        fo.Rule([0, 1], min_copies=seed % 2),
    ]
    items = fo.Items.by_cache(rates, rng.uniform(0, 0.5, 6), size=size)
    limits = fo.Limits(origin_rate=0.8 * rates.sum() if seed % 3 == 0 else None)
    problem = fo.Problem(items, 1, 1, fo.Caches(capacity=6), limits, rules=rules)
    solution, optimum = fo.solve(problem, method="prices", gap=1e-9), brute_force(problem)
    assert fo.check(solution).verdict == "proven"
    if optimum == np.inf:
        assert solution.policy is None
    else:
        assert solution.lower_bound <= optimum * (1 + 1e-12) <= solution.cost * (1 + 2e-12)


def test_a_thousand_quotas_on_items_of_unequal_size_are_proven():
    size = np.random.default_rng(0).lognormal(3, 1, 5000).round() + 1
    zipf = fo.Items.zipf(5000, 0.9, 1000.0, 0.001)
    own = np.arange(5000).reshape(1000, 5)
    problem = fo.Problem(
        fo.Items(zipf.request_rate, zipf.update_rate, size=size),
        caches=fo.Caches([0.4, 0.3, 0.2, 0.1], capacity=0.05 * size.sum()),
        rules=[fo.Rule(items, storage=size[items].sum()) for items in own],
    )
    solution = fo.solve(problem, gap=1e-4, time_limit=600, check=False)
    assert (solution.status, solution.tree["kind"]) == ("optimal", "quotas")
    assert fo.check(solution).verdict == "proven"


def test_too_many_rules_are_refused_before_any_is_read():
    with pytest.raises(fo.InputError, match="20,001 rules, and the ceiling is 20,000"):
        fo.Problem(fo.Items([1.0], 1.0), rules=[fo.Rule([7], max_copies=1)] * (MAX_RULES + 1))
