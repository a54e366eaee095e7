"""The checker's algebra for timers and set charges, against decimals and brute force."""

import itertools
import math
from dataclasses import replace
from decimal import Decimal, localcontext

import numpy as np
import pytest

import freshopt as fo
from freshopt.checker import certificate, copies_tree
from freshopt.checker.arithmetic import down, exact, up
from freshopt.checker.prices import priced
from freshopt.checker.statement import Statement
from freshopt.checker.timers import IndependentTimers, MulticastTimers


@pytest.fixture(autouse=True)
def many_digits():
    with localcontext(prec=120):
        yield


def cycle(span, miss):
    """The requests from one fetch to the next, and the sum of the hits' waits."""
    if not miss:
        return span + 1, span * span / 2
    u = miss * span
    gone = (-u).exp() if u < 10**4 else 0
    return (1 - gone) / miss + gone, (1 - miss) * (1 - (1 + u) * gone) / miss**2


def least_cost(b, a, miss, longest=math.inf):
    b, a, miss, longest = map(Decimal, (b, a, miss, longest))
    if not a and longest.is_infinite():
        return b * miss
    span = min((b / a).sqrt(), longest) if a else longest
    while True:
        length, waits = cycle(span, miss)
        cost = (b + a * waits) / length
        last, span = span, min(cost / a, longest) if a else longest
        if abs(span - last) <= span * Decimal("1e-25"):
            return cost


def one_item(kind, b, a, longest):
    return kind(*(np.array([float(x)]) for x in (b, b, a, longest)))


CASES = list(itertools.product([0, 1e-14, 1e-3, 0.4, 3, 1e9], [math.inf, 1e-9, 0.7, 300]))


@pytest.mark.parametrize(("a", "longest"), CASES)
def test_the_cost_is_bounded_closely_and_its_slope_is_enclosed(a, longest):
    costs, step = one_item(MulticastTimers, 2, a, longest), Decimal("1e-30")
    for miss in [0, 1e-12, 1e-3, 0.1, 0.5, 0.999, 1]:
        true, at = least_cost(2, a, miss, longest), np.array([float(miss)])
        assert true * Decimal(1 - 3e-13) <= Decimal(costs.at(exact(at))[0]) <= true
        decline = 2 - (least_cost(2, a, Decimal(miss) + step, longest) - true) / step
        least, most = (costs.decline(at, 1 - at, way)[0] for way in (down, up))
        assert least - 1e-15 <= decline <= most + 1e-15
        assert most - least < 1e-11


@pytest.mark.parametrize(("a", "longest"), CASES[4:])
def test_the_cost_is_convex_in_the_miss_share(a, longest):
    misses = [Decimal(x) for x in (0, 1e-6, 1e-3, 0.02, 0.1, 0.3, 0.5, 0.8, 0.95, 1)]
    slopes = np.diff([least_cost(2, a, miss, longest) for miss in misses]) / np.diff(misses)
    assert (np.diff(slopes) > -1e-40).all()


@pytest.mark.parametrize(("a", "longest"), CASES)
def test_the_cost_of_a_copy_without_multicast_is_bounded_closely(a, longest):
    shares = np.array([[0, 2.0**-40, 0.25, 1]])
    found = one_item(IndependentTimers, 2, a, longest).of_copies(shares)[0]
    for share, cost in zip(shares[0], found, strict=True):
        true = least_cost(2 * share, a, 0, longest * share) if share else 0
        assert true * Decimal(1 - 1e-14) <= Decimal(cost) <= true


def small_problem(rng, timers, count=3):
    """Two items, with capacities, and perhaps a range of copies and tables of set charges."""
    rates, updates = rng.choice([0, 1, 4.0], (2, count)), rng.choice([0, 0.1, 2], 2)
    items, split = fo.Items.by_cache(rates + 0.5 * np.eye(count)[0], updates), "optimal"
    if rng.random() < 0.6:
        weights = rng.choice([0, 1, 2.5], count) + np.eye(count)[0]
        items = fo.Items(rates.sum(axis=1), updates)
        split = "equal" if rng.random() < 0.4 else weights / weights.sum()
    rules = [fo.Rule([0], min_copies=1, max_copies=2)] * int(rng.random() < 0.4)
    if not timers or rng.random() < 0.2:
        table = rng.choice([0, 0.3, -2, 5, np.inf], (2, 2**count))
        rules += [fo.Rule(set_charges=table), fo.Rule([1], set_charges=table[:1].clip(max=1))]
    max_ttl = rng.choice([None, 0.5]) if timers else None
    refresh = fo.Refresh(timers, not timers or rng.random() < 0.5, max_ttl)
    caches = fo.Caches(split, count, rng.integers(1, 3, count))
    return fo.Problem(items, 1, 0.5, caches, rules=rules, refresh=refresh)


def table_of(problem, price=0.0):
    """What each item costs in each set, if a fetch costs ``price`` more."""
    items, count, refresh = problem.items, problem.caches.count, problem.refresh
    table, max_ttl = np.zeros((2, 2**count)), refresh.max_ttl or math.inf
    for n, number in np.ndindex(table.shape):
        rate, a = items.request_rate[n], problem.age_cost * items.update_rate[n]
        shares = problem.caches.shares if items.cache_rates is None else items.shares[n]
        held = number >> np.arange(count) & 1 > 0
        b, miss = (problem.fetch_cost + price) * rate, min(shares[~held].sum(), 1)
        if rate and not refresh.timers:
            table[n, number] = b * miss + (a and (a * (1 - miss) / miss if miss else math.inf))
        elif rate and refresh.multicast:
            table[n, number] = least_cost(b, a, miss, rate * max_ttl)
        elif rate:
            copies = (least_cost(b * s, a, 0, rate * s * max_ttl) for s in shares[held] if s)
            table[n, number] = b * miss + float(sum(copies))
    for rule in problem.rules:
        own = slice(None) if rule.items is None else rule.items
        copies = np.array([number.bit_count() for number in range(2**count)])
        barred = np.where((copies < 1) | (copies > 2), np.inf, 0)
        table[own] += barred if rule.set_charges is None else rule.set_charges
    return table


def optimum(problem):
    table, count = table_of(problem), problem.caches.count
    held = np.arange(2**count)[:, None] >> np.arange(count) & 1
    fits = (held[:, None] + held <= problem.caches.capacities).all(axis=2)
    return (table[0][:, None] + table[1])[fits].min()


@pytest.mark.parametrize("way", ["listing", "counts or sorted sums", "branching"])
def test_the_certificate_is_just_below_its_definition(monkeypatch, way):
    if way != "listing":
        monkeypatch.setattr(certificate, "MOST_LISTED", 0)
    if way == "branching":
        monkeypatch.setattr(certificate, "_least_exactly", lambda *_: None)
    rng, held = np.random.default_rng(len(way)), np.arange(8)[:, None] >> np.arange(3) & 1
    for _ in range(20):
        problem = replace(small_problem(rng, timers=True), limits=fo.Limits(origin_rate=0.5))
        on_copies, on_fetches = rng.choice([0, 0.02, 0.3], 3), rng.choice([0, 0.7])
        stated = Statement(problem)
        prices = {"capacity": on_copies, "origin_rate": np.array([on_fetches])}
        with np.errstate(all="ignore"):
            found = certificate.lower_bound(priced(stated, prices)).value - stated.rebate
        paid = (table_of(problem, on_fetches) + held @ on_copies).min(axis=1).sum()
        true = max(paid - on_copies @ problem.caches.capacities - on_fetches / 2, -stated.rebate)
        assert true - 1e-11 <= found <= true + 1e-14


@pytest.mark.parametrize("timers", [False, True])
def test_a_true_answer_is_proven_and_no_forged_one_is(timers):
    rng = np.random.default_rng(timers)
    for _ in range(12):
        problem = small_problem(rng, timers)
        best, solution = optimum(problem), fo.solve(problem, check=False)
        assert fo.check(solution).verdict == "proven"
        assert solution.cost == (None if best == math.inf else pytest.approx(best))
        for price in (5e-324, 0.1, 1e300) if best < math.inf else ():
            nodes = ["1:1", [price] * 3, "2:3", None, [0.2, price, 0]]
            tree = {"kind": "copies", "rows": ["capacity"], "root": [price] * 3, "nodes": nodes}
            proof = {"prices": {"capacity": [price] * 3}, "tree": tree}
            for status, bound in (("unknown", best + 1e-6), ("infeasible", None)):
                claim = fo.Solution(problem, None, status, "", None, bound, None, 0, 0, **proof)
                report = fo.check(claim)
                assert report.verdict != "proven"
                assert report.lower_bound <= best + 1e-14


@pytest.mark.parametrize("multicast", [False, True])
def test_each_leaf_retunes_the_timers_to_its_own_price(multicast):
    """One slot for two items. With it empty, or the second item in it, too many requests fetch."""
    items, refresh = fo.Items([4.0, 1.0], 0.5), fo.Refresh(True, multicast, max_ttl=5)
    caches, limits = fo.Caches([1.0], capacity=1), fo.Limits(origin_rate=1.5)
    problem = fo.Problem(items, 1, 0.5, caches, limits, refresh=refresh)
    # Then θ = 7, which costs (4 + 49/8)/8, and is the best timer if a fetch costs 63/32.
    best, price, rows = 1 + 81 / 64, 63 / 32 - 1, ["capacity", "origin_rate"]
    for scale, proven in ((1, best), (1.1, 0), (5e-324, 0), (1e300, 0)):
        nodes = ["1:1", [0, 1], "2:1", [0, price * scale], [1, 0]]
        tree = {"rows": rows, "root": [], "nodes": nodes}
        assert copies_tree.replay(Statement(problem), tree, best) == pytest.approx(proven, 1e-11)


def timed(problem, placement, ttl, split=None):
    policy = fo.Policy(problem.caches.shares if split is None else split, placement, ttl)
    priced = fo.evaluate(problem, policy)
    fields = problem, policy, "feasible", "", priced.cost, None, None, 0, 0
    return fo.Solution(*fields, extra_cost=priced.extra_cost), priced


def failed(solution):
    return [finding.claim for finding in fo.check(solution).findings if finding.verdict == "failed"]


def test_a_policy_is_priced_with_its_own_ttls():
    rng, priced_at_all = np.random.default_rng(3), 0
    for _ in range(60):
        problem = small_problem(rng, timers=True)
        problem = replace(problem, caches=replace(problem.caches, capacity=2), rules=[])
        ttl = rng.choice(
            [0, 1e-9, 0.4, 50, 1e30, np.inf], (2,) if problem.refresh.multicast else (2, 3)
        )
        solution, evaluation = timed(problem, rng.random((2, 3)) < 0.6, ttl)
        if solution.cost < math.inf:
            priced_at_all += 1
            assert failed(solution) == ["max_ttl limit"] * len(evaluation.broken)
            assert "cost" in failed(replace(solution, cost=solution.cost * (1 + 1e-10) + 1e-200))
    assert priced_at_all > 40


def test_ttls_that_are_missing_or_differ_under_multicast_fail():
    problem = fo.Problem(fo.Items([2.0], 0.1), refresh=fo.Refresh(True))
    solution, _ = timed(problem, [[0, 1]], 3.0, split=[0.5, 0.5])
    assert failed(solution) == []
    for ttl in (None, [3.0, 4.0], [-1.0, -1.0], [np.nan, np.nan]):
        policy = solution.policy.timed(ttl and np.array(ttl))
        assert failed(replace(solution, policy=policy)) == ["ttl"]


def test_a_policy_in_a_barred_set_fails():
    rule = fo.Rule(set_charges=[[0, np.inf]], name="table")
    problem = fo.Problem(fo.Items([2.0], 0), caches=fo.Caches([1.0]), rules=[rule])
    assert "table set_charges" in failed(timed(problem, [[0]], None)[0])
