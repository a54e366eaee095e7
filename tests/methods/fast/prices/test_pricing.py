"""The compiled search for many caches, against listing every set."""

import numpy as np
import pytest
from support import brute_force, random_variant

import freshopt as fo
from freshopt.methods.fast import prices as method
from freshopt.methods.fast.presolve import Groups
from freshopt.methods.fast.prices import searching
from freshopt.methods.fast.prices.listing import Listing
from freshopt.methods.fast.prices.searching import Searching

KINDS = ("given", "equal", "by-cache")


def priced_both_ways(seed):
    rng = np.random.default_rng(seed)
    problem = random_variant(rng, KINDS[seed % 3], items=6, caches=12)
    groups, shares = Groups.of(problem), problem.caches.shares
    prices = rng.choice([0, 0.1, 0.1, *rng.uniform(0, 0.3, 5)], len(groups.room))
    listing, search = Listing(groups, shares), Searching(groups, shares)
    listing.restrictions = search.restrictions
    weight = float(seed % 7 > 0)
    return search, listing.best(prices, weight), search.best(prices, weight), prices, weight


@pytest.mark.parametrize("first", range(0, 600, 50))
def test_the_search_equals_listing_up_to_twelve_caches(first):
    for seed in range(first, first + 50):
        pricing, listed, searched, prices, weight = priced_both_ways(seed)
        assert searched.value == pytest.approx(listed.value, rel=1e-11, abs=1e-12), seed
        assert searched.bound == pytest.approx(listed.value, rel=1e-11, abs=1e-12), seed
        choices = searched.choices.take(searched.value[searched.choices.group] < np.inf)
        assert pricing.restrictions.allow(choices.group, choices.held).all()
        if weight:
            paid = pricing.each_use(choices).priced(prices)
            assert paid == pytest.approx(listed.value[choices.group], rel=1e-11, abs=1e-12), seed


def test_a_search_that_runs_out_of_nodes_keeps_a_true_bound(monkeypatch):
    monkeypatch.setattr(searching, "_NODES", 1)
    monkeypatch.setattr(searching, "_MORE", 1)
    short = 0
    for seed in range(150):
        _, listed, searched, _, _ = priced_both_ways(seed)
        assert (searched.bound <= listed.value * (1 + 1e-11) + 1e-12).all(), seed
        assert (searched.value >= listed.value * (1 - 1e-11) - 1e-12).all(), seed
        short += (searched.bound < listed.value * (1 - 1e-6)).sum()
    assert short > 10


@pytest.mark.parametrize("seed", range(18))
def test_the_route_for_many_caches_finds_the_optimum(seed, monkeypatch):
    monkeypatch.setattr(method, "_QUICK_CELLS", 0)
    monkeypatch.setattr(method, "_ALWAYS_LISTED", 0)
    problem = random_variant(np.random.default_rng(seed), KINDS[seed % 3], caches=4)
    solution, optimum = fo.solve(problem, gap=1e-9), brute_force(problem)
    assert solution.status == ("optimal" if optimum < np.inf else "infeasible")
    assert solution.cost == (pytest.approx(optimum, rel=1e-9) if optimum < np.inf else None)


def network(items, caches, split=None, **more):
    rng = np.random.default_rng(5)
    rates = np.arange(1, items + 1) ** -0.9
    rates *= 1000 / rates.sum()
    updates, size = np.exp(rng.normal(-7, 2, items)), np.exp(rng.normal(10, 1.5, items)).round()
    shares = np.random.default_rng(caches).lognormal(0, 0.6, caches)
    room = fo.Caches(split or shares / shares.sum(), caches, 0.02 * size.sum())
    return fo.Problem(fo.Items(rates, updates, size=size), caches=room, **more)


@pytest.mark.parametrize(
    ("caches", "known", "gap"),
    [(16, 355.730567, 1e-5), (40, 349.916092, 1e-4), (300, 348.769236, 3e-4)],
)
def test_a_network_is_solved_and_no_bound_passes_a_known_policy(caches, known, gap):
    solution = fo.solve(network(10**5, caches), gap=gap, time_limit=600)
    assert solution.status == "optimal"
    assert solution.lower_bound <= known


@pytest.mark.parametrize(
    "more",
    [
        {"split": "equal"},
        {"ageing": "quadratic"},
        {"ageing": [0, 1, 3], "age_cost": 1.0},
        {"limits": fo.Limits(storage=1e8, mean_age=2)},
        {"limits": fo.Limits(origin_rate=420)},
        {"rules": [fo.Rule("51..10000", max_copies=3), fo.Rule("9991..10000", min_copies=2)]},
        {"rules": [fo.Rule("1..300", storage=1e8), fo.Rule(caches=[0, 1], charge=1e-8)]},
    ],
    ids=["equal", "quadratic", "list", "storage", "origin", "copies", "quota"],
)
def test_many_caches_take_the_whole_general_form(more):
    solution = fo.solve(network(10**4, 20, **more), gap=1e-3, time_limit=600)
    assert solution.status == "optimal"
    assert fo.check(solution)


def test_the_answer_does_not_depend_on_the_number_of_cores(monkeypatch):
    answers = []
    for cores in (1, 5):
        monkeypatch.setattr(searching, "_cores", lambda cores=cores: cores)
        solution = fo.solve(network(20_000, 30), gap=1e-4, time_limit=600)
        answers.append((solution.cost, solution.lower_bound, solution.prices))
    assert answers[0] == answers[1]
