"""A fast method that is out of time stops at once, and what it reports is still true."""

import numpy as np
import pytest

import freshopt as fo
from freshopt.core import minimiser
from freshopt.core.ageing import Listed
from freshopt.core.search import Search
from freshopt.methods.fast import greedy
from freshopt.methods.fast.subset_sums import SubsetSums
from freshopt.methods.registry import METHODS

ITEMS = fo.Items.zipf(200, 1.0, 50.0, 0.1)
LONG_LIST = np.sqrt(np.arange(1.0, 3001)).tolist()


def out_of_time(problem, method):
    search = Search(problem, time_limit=-1.0)
    METHODS[method].run(search)
    return search


@pytest.mark.parametrize(
    ("method", "caches"),
    [
        ("closed-form", fo.Caches()),
        ("closed-form", fo.Caches("equal", 5)),
        ("greedy", fo.Caches("equal", 5, 20)),
        ("subset-sums", fo.Caches([0.5, 0.3, 0.2])),
    ],
)
def test_root_searches_stop_after_one_block_of_items(method, caches, monkeypatch):
    problem = fo.Problem(ITEMS, 1, 0.1, caches, ageing=LONG_LIST)
    optimum, searched, root = fo.solve(problem, method=method), [], minimiser._root
    monkeypatch.setattr(minimiser, "_BLOCK", 10)
    monkeypatch.setattr(minimiser, "_root", lambda *x: searched.append(len(x[1])) or root(*x))
    search = out_of_time(problem, method)
    assert searched == [10]
    assert search.bound < optimum.cost < search.cost < np.inf


def test_a_count_that_is_too_small_for_the_closed_form_is_seen_in_one_block(monkeypatch):
    searched, root = [], minimiser._root
    monkeypatch.setattr(minimiser, "_BLOCK", 10)
    monkeypatch.setattr(minimiser, "_root", lambda *x: searched.append(len(x[1])) or root(*x))
    problem = fo.Problem(ITEMS, 1, 0.1, fo.Caches(count=4), ageing=LONG_LIST)
    assert METHODS["closed-form"].refusal(problem)
    assert searched == [10]


@pytest.mark.parametrize("steps", [0, 2, 9, 11, 13, 16])
@pytest.mark.parametrize("storage", [None, 45])
def test_greedy_stopped_between_two_steps_has_a_policy_and_a_true_bound(
    steps, storage, monkeypatch
):
    caches = fo.Caches("equal", 5, [30, 3, 12, 12, 0])
    problem = fo.Problem(ITEMS, 1, 0.1, caches, fo.Limits(storage=storage))
    optimum, readings = fo.solve(problem).cost, iter([-np.inf] * steps)
    monkeypatch.setattr(greedy, "time", type("Clock", (), {"monotonic": lambda: next(readings, 0)}))
    search = Search(problem)
    search.deadline = -1.0
    greedy.solve(search)
    assert search.bound <= optimum * (1 + 1e-12)
    assert optimum * (1 - 1e-12) <= search.cost < np.inf
    assert steps > 2 or search.gap > 1e-3


def test_the_table_of_sums_stops_growing_and_claims_nothing():
    shares = np.sort(np.random.default_rng(0).dirichlet(np.ones(20)))
    table = SubsetSums(shares, deadline=-np.inf)
    below, above, tight = table.bracket(0.5, 2**21)
    assert (len(table.sums), tight) == (2**15, False)
    assert shares @ below <= 0.5 <= shares @ above


@pytest.mark.parametrize("length", [48, 50, 3000])
def test_a_long_list_is_summed_as_a_short_one_is(length):
    ageing, miss = Listed(tuple(LONG_LIST[:length])), np.linspace(0, 1, 1100)[:, None]
    churn, j = np.array([1e-9, 300.0]), np.arange(1, length + 1)
    for at in (0, 1, 500, 1099):
        total = miss[at] + churn[:, None]
        terms = ageing.steps * (churn[:, None] / total) ** (j - 1) / total
        assert ageing.value(miss, churn)[at] == pytest.approx(terms.sum(axis=1), rel=1e-12)
        assert ageing.slope(miss, churn)[at] == pytest.approx(-(terms / total) @ j, rel=1e-12)
