"""The cost of timers, against the formulae in many digits, and the policies that have them."""

from dataclasses import replace
from decimal import Decimal, localcontext

import numpy as np
import pytest

import freshopt as fo
from freshopt.core.cost import Sets
from freshopt.core.timers import MulticastTimers, cycle

MULTICAST, INDEPENDENT = fo.Refresh(timers=True), fo.Refresh(timers=True, multicast=False)
ITEMS = fo.Items([120, 60, 20, 2, 0], [2, 1, 60, 0, 1], names=list("abcde"))
SPLIT = [0.5, 0.3, 0.2]
PLACEMENT = [[0, 1, 2], [0, 2], [1], [0], []]


def site(refresh, **changes):
    return replace(fo.Problem(ITEMS, 1.0, 0.5, fo.Caches(SPLIT), refresh=refresh), **changes)


def length_and_waiting(span, miss):
    """A cycle's requests, and the sum of their waits, with digits enough not to cancel."""
    with localcontext(prec=200):
        span, miss = Decimal(span), Decimal(miss)
        if not miss:
            return float(span + 1), float(span**2 / 2)
        u = miss * span
        length = (1 - (-u).exp()) / miss + (-u).exp()
        return float(length), float((1 - miss) * (1 - (1 + u) * (-u).exp()) / miss**2)


def cost_at(b, a, span, miss):
    length, waiting = length_and_waiting(span, miss)
    return (b + a * waiting) / length


def one_item(b, a, longest=np.inf):
    return MulticastTimers(b=np.array([b]), a=np.array([a]), rate=np.ones(1), max_ttl=longest)


@pytest.mark.parametrize("miss", [0, 1e-30, 1e-9, 0.003, 0.0999, 0.1001, 0.7, 1])
@pytest.mark.parametrize("span", [0, 1e-12, 1e-3, 1, 30, 1e6])
def test_a_cycle_keeps_its_digits(span, miss):
    length, waiting = length_and_waiting(span, miss)
    found = cycle(np.array([float(span)]), np.array([float(miss)]))
    assert found.fetched == pytest.approx(1 / length, rel=1e-13)
    assert found.age_cost(1.0) == pytest.approx(waiting / length, rel=1e-13, abs=0)


def test_an_endless_timer_is_the_papers_model():
    policy = fo.Policy(SPLIT, [[0, 1], [0, 2], [1], [0, 1, 2], []], ttl=np.inf)
    ours, papers = fo.evaluate(site(MULTICAST), policy), fo.evaluate(site(fo.Refresh()), policy)
    assert ours.cost == pytest.approx(papers.cost, rel=1e-14)
    assert "ignored" in papers.notes[0]
    assert fo.evaluate(site(MULTICAST), fo.Policy(SPLIT, PLACEMENT, np.inf)).cost == np.inf


@pytest.mark.parametrize("seed", range(30))
def test_the_cost_is_that_of_the_best_timer_and_is_convex(seed):
    rng = np.random.default_rng(seed)
    b, a, longest = 10 ** rng.uniform(-4, 4, 3)
    longest = longest if seed % 2 else np.inf
    cost, miss = one_item(b, a, longest), rng.random() ** 4
    (found,) = cost(np.array([miss]))
    spans = np.minimum(found / a * np.array([0.5, 0.99, 1, 1.01, 2]), longest)
    assert found == pytest.approx(min(cost_at(b, a, span, miss) for span in spans), rel=1e-12)
    grid = np.append(0, np.geomspace(1e-6, 1, 200))
    values, slopes = cost(grid), cost.slope(grid)
    tangents = values[:, None] + slopes[:, None] * (grid - grid[:, None])
    assert (tangents <= values + 1e-11 * b).all()
    assert slopes.min() >= 0
    assert cost.slope(0.5) == pytest.approx((cost(0.50001) - cost(0.49999)) / 2e-5, abs=1e-7 * b)
    assert (values >= b - (b - cost.threshold) * (1 - grid) - 1e-12 * b).all()


@pytest.mark.parametrize(("b", "a"), [(0, 0), (1, 0), (0, 1), (1e100, 1e-200), (1e-200, 1e100)])
def test_extreme_items_have_a_cost(b, a):
    cost, miss = one_item(float(b), float(a)), np.array([0, 1e-300, 0.5, 1])
    assert (cost(miss) <= b * (1 + 1e-15)).all()
    assert cost(miss)[-1] == b
    assert np.isfinite(cost.slope(miss)).all()


def test_without_multicast_each_copy_is_an_item_of_its_own():
    priced = fo.evaluate(site(INDEPENDENT), fo.Policy(SPLIT, PLACEMENT))
    expected = 0.0
    for rate, updates, caches in zip(ITEMS.request_rate, ITEMS.update_rate, PLACEMENT, strict=True):
        for k, share in enumerate(SPLIT):
            a, b = 0.5 * updates, rate * share
            expected += np.sqrt(a * a + 2 * a * b) - a if k in caches else b
    assert priced.cost == pytest.approx(expected, rel=1e-13)
    assert priced.hit_ratio == pytest.approx(1 - priced.origin_rate / 202)
    assert "best ones" in priced.notes[0]


@pytest.mark.parametrize("refresh", [MULTICAST, INDEPENDENT, replace(INDEPENDENT, max_ttl=0.2)])
@pytest.mark.parametrize("by_cache", [False, True])
def test_a_set_costs_what_a_policy_with_it_does(refresh, by_cache):
    problem = site(refresh)
    if by_cache:
        rates = np.random.default_rng(0).random((5, 3)) * [9, 0, 4]
        problem = replace(problem, items=fo.Items.by_cache(rates, 0.3), caches=fo.Caches())
    policy = fo.Policy(SPLIT, PLACEMENT).made_for(problem.items)
    sets, cost = Sets(policy.matrix(), policy.miss_ratio, policy.hit_ratio), problem.form.cost
    priced = fo.evaluate(problem, policy)
    assert cost.in_sets(sets).sum() == pytest.approx(priced.cost, rel=1e-13)
    assert problem.items.request_rate @ cost.fetches(sets) == pytest.approx(priced.origin_rate)


def test_a_policys_own_ttls_are_priced_and_held_to_the_ceiling():
    problem = fo.Problem(fo.Items([10.0], 2.0), 1, 1, fo.Caches([0.5, 0.5]), refresh=INDEPENDENT)
    policy = fo.Policy([0.5, 0.5], [[0, 1]], ttl=[[0.2, 0.4]])
    assert fo.evaluate(problem, policy).cost == pytest.approx((5 + 1) / 2 + (5 + 4) / 3)
    capped = replace(problem, refresh=replace(INDEPENDENT, max_ttl=0.3))
    assert [broken.limit for broken in fo.evaluate(capped, policy).broken] == ["max_ttl"]
    with pytest.raises(fo.InputError, match="different TTLs"):
        fo.evaluate(replace(problem, refresh=MULTICAST), policy)


@pytest.mark.parametrize("refresh", [MULTICAST, INDEPENDENT])
def test_timers_stretch_just_enough_to_keep_a_limit_on_origin_rate(refresh):
    policy = fo.Policy(SPLIT, PLACEMENT)
    free = fo.evaluate(site(refresh), policy)
    limit = free.origin_rate - 3
    kept = fo.evaluate(site(refresh, limits=fo.Limits(origin_rate=limit)), policy)
    assert (kept.feasible, kept.origin_rate) == (True, pytest.approx(limit, rel=1e-10))
    assert kept.cost > free.cost
    assert not fo.evaluate(site(refresh, limits=fo.Limits(origin_rate=1)), policy).feasible


@pytest.mark.parametrize("refresh", [MULTICAST, INDEPENDENT])
@pytest.mark.parametrize("limit", [None, 12])
def test_with_any_number_of_caches_one_is_best(refresh, limit):
    problem = site(refresh, caches=fo.Caches(), limits=fo.Limits(origin_rate=limit))
    solution = fo.solve(problem)
    assert (solution.status, solution.checked, solution.split) == ("optimal", "proven", [1.0])
    assert solution.policy.copies.tolist() == [1, 1, 1, 1, 0]
    assert solution.policy.ttl[3] == np.inf  # it never changes
    three = fo.evaluate(problem, fo.Policy(SPLIT, [[0, 1, 2]] * 5)).cost
    assert three == pytest.approx(solution.cost) if refresh.multicast else three > solution.cost
    if limit is None:
        a, b = problem.a, problem.b
        assert solution.cost == pytest.approx((np.sqrt(a * a + 2 * a * b) - a).sum())
    else:
        assert solution.evaluation.origin_rate == pytest.approx(limit)


def test_short_timers_can_make_a_limit_on_origin_rate_impossible():
    refresh = replace(MULTICAST, max_ttl=0.1)
    solution = fo.solve(site(refresh, caches=fo.Caches(), limits=fo.Limits(origin_rate=5)))
    assert (solution.status, solution.checked) == ("infeasible", "proven")
    least = sum(rate / (1 + 0.1 * rate) for rate in ITEMS.request_rate)
    assert solution.conflict.attainable == pytest.approx(least)


def test_ttls_follow_their_items_and_caches_by_name():
    rates = np.array([[4.0, 1.0], [2.0, 3.0]])
    items = fo.Items.by_cache(rates, 1.0, cache_names=["e", "w"], names=["a", "b"])
    turned = fo.Items.by_cache(rates[::-1, ::-1], 1.0, cache_names=["w", "e"], names=["b", "a"])
    policy = fo.Policy([0.6, 0.4], [[0, 1], [1]], ttl=[[1, 2], [np.nan, 3]]).made_for(items)
    costs = [fo.evaluate(fo.Problem(x, refresh=INDEPENDENT), policy).cost for x in (items, turned)]
    assert costs[0] == pytest.approx(costs[1], rel=1e-14)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fo.Refresh(multicast=False), "Set refresh.timers = true"),
        (lambda: fo.Refresh(max_ttl=5), "no timers"),
        (lambda: fo.Refresh(timers="yes"), "refresh.timers is 'yes'"),
        (lambda: fo.Refresh(timers=True, max_ttl=-1), "refresh.max_ttl is -1"),
        (lambda: site("timers"), "Give a freshopt.Refresh"),
        (lambda: site(MULTICAST, caches=fo.Caches(count=2)), "caches.count is 2"),
        (lambda: site(MULTICAST, ageing="stale"), "costs.ageing is 'stale'"),
        (lambda: site(MULTICAST, limits=fo.Limits(mean_age=1)), "limits.mean_age"),
        (lambda: site(MULTICAST, rules=[fo.Rule(min_hit_ratio=0.1)]), "rule-1.min_hit_ratio"),
        (lambda: site(INDEPENDENT, rules=[fo.Rule(origin_rate=9)]), "rule-1.origin_rate"),
        (lambda: fo.Policy(SPLIT, PLACEMENT, ttl=[1, -1, 1, 1, 1]), "-1.0 for the item at index 1"),
        (lambda: fo.Policy(SPLIT, PLACEMENT, ttl=np.nan), "is nan"),
        (lambda: fo.Policy(SPLIT, PLACEMENT, ttl=[1, 2]), r"shape \(2,\)"),
        (lambda: fo.Policy(SPLIT, PLACEMENT, ttl="soon"), "'soon'"),
    ],
)
def test_what_cannot_be_is_refused_by_name(make, message):
    with pytest.raises(fo.InputError, match=message):
        make()


def test_ttls_stay_with_their_copies_when_idle_caches_go():
    policy = fo.Policy([0.6, 0, 0.4], [[0, 1], [1, 2]], ttl=[[1, 2, 3], [4, 5, 6]])
    np.testing.assert_array_equal(policy.without_idle_caches().ttl, [[1, np.nan], [np.nan, 6]])


@pytest.mark.parametrize(("refresh", "shape"), [(MULTICAST, (5,)), (INDEPENDENT, (5, 3))])
def test_the_ttls_of_empty_caches_read_back_in_their_shape(refresh, shape, tmp_path):
    fo.write_solution(
        fo.solve(site(refresh, caches=fo.Caches(SPLIT, capacity=0))), tmp_path / "s.json"
    )
    assert fo.read_solution(tmp_path / "s.json").policy.ttl.shape == shape


def test_one_copy_is_not_called_copies():
    solution = fo.solve(fo.Problem(fo.Items([5.0], 0.1), refresh=MULTICAST))
    assert "1 copy of 1 item\n" in repr(solution)
    assert repr(solution.policy) == "<Policy: 1 cache holds 1 copy of 1 item>"


def test_free_fetches_use_all_of_a_limit_on_origin_rate():
    limits = fo.Limits(origin_rate=236.9)
    solution = fo.solve(fo.Problem(fo.Items([300.0], 1e-9), 0, 1, limits=limits, refresh=MULTICAST))
    assert solution.status == "optimal"
    assert solution.evaluation.origin_rate == pytest.approx(236.9, rel=1e-12)
