import itertools
import math
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from support import brute_force, random_items, random_variant

import freshopt as fo
from freshopt.checker import branching, certificate
from freshopt.checker.prices import priced
from freshopt.checker.statement import Statement
from freshopt.theory import theorem1

LOOSE = 1 + Fraction(1, 10**12)
ROUNDS = 60


def bound(problem, prices):
    return certificate.lower_bound(priced(Statement(problem), prices))


def mean_penalty(ageing, updates, misses):
    """E[h], from the geometric law of the versions missed."""
    if ageing in ("linear", "quadratic"):
        return updates / misses + (ageing == "quadratic") * 2 * (updates / misses) ** 2
    listed = [0, 1] if ageing == "stale" else [0, *map(Fraction, ageing)]
    behind = updates / (updates + misses)
    head = sum(h * (1 - behind) * behind**j for j, h in enumerate(listed[:-1]))
    return head + listed[-1] * behind ** (len(listed) - 1)


def option(problem, n, held, shares):
    """Item n's cost for a set and its use of each row, in fractions; None if it is not allowed."""
    items, count = problem.items, len(held)
    rate, updates, size = (
        Fraction(x[n]) for x in (items.request_rate, items.update_rate, items.size)
    )
    if items.cache_rates is not None and rate:
        shares = list(map(Fraction, items.cache_rates[n]))
    miss = 1 - np.dot(held, shares) / sum(shares)
    cost, ages = Fraction(problem.fetch_cost) * rate * miss, rate and updates
    if ages and not miss and problem.ageing in ("linear", "quadratic"):
        return None
    if ages:
        penalty = mean_penalty(problem.ageing, updates, rate * miss)
        cost += Fraction(problem.age_cost) * rate * (1 - miss) * penalty
    oldest = problem.limits.mean_age
    if oldest is not None and miss < 1 and updates > Fraction(oldest) * LOOSE * rate * miss:
        return None
    use = {"capacity": held * size, "storage": sum(held) * size, "origin_rate": rate * miss}
    for number, rule in enumerate(problem.rules, 1):
        if rule.items is not None and n not in rule.items:
            continue
        own = held * (True if rule.caches is None else np.isin(range(count), rule.caches))
        weights = np.broadcast_to(items.size[n] if rule.weights is None else rule.weights[n], count)
        stored = np.dot(own, list(map(Fraction, weights)))
        use[f"rule-{number}"] = rate * miss if rule.storage is None else stored
        cost += Fraction(rule.charge or 0) * stored
        low, high = Fraction(rule.min_hit_ratio or 0), rule.max_hit_ratio
        if sum(own) < (rule.min_copies or 0) or miss > (1 - low) * LOOSE:
            return None
        if rule.max_copies is not None and sum(own) > rule.max_copies:
            return None
        if high is not None and miss * (LOOSE if high else 1) < 1 - Fraction(high):
            return None
    if problem.previous is not None:
        use["previous"] = size * np.dot(held, ~problem.previous.held(problem)[n])
        cost += Fraction(problem.previous.charge or 0) * use["previous"]
    return cost, use


def by_every_set(problem, prices):
    """The definition of the bound, in fractions."""
    rooms = {row.name: row.room for row in Statement(problem).rows}
    of_misses = {row.name for row in Statement(problem).rows if row.counts == "fetches"}
    shares = list(map(Fraction, problem.caches.shares))

    def worth(amounts):
        pairs = (zip(prices[x], np.ravel(amounts[x]), strict=True) for x in prices if x in amounts)
        return sum(Fraction(price) * Fraction(used) for price, used in itertools.chain(*pairs))

    def fits(use):
        return all(
            (np.ravel(use[x]) <= rooms[x]).all() for x in rooms.keys() & use.keys() - of_misses
        )

    total = -worth(rooms)
    for n in range(len(problem.items)):
        paid = math.inf
        for held in itertools.product([0, 1], repeat=len(shares)):
            found = option(problem, n, np.array(held, object), shares)
            if found and all(fits(uses(problem, n, k)) for k in np.flatnonzero(held)):
                paid = min(paid, found[0] + worth(found[1]))
        total += paid
    return max(total, 0)


def uses(problem, n, k):
    """What one copy uses of each row on copies."""
    size, count = problem.items.size[n], problem.caches.count
    use = {"capacity": size * np.eye(count)[k], "storage": size}
    for number, rule in enumerate(problem.rules, 1):
        if (rule.items is None or n in rule.items) and (rule.caches is None or k in rule.caches):
            weights = size if rule.weights is None else rule.weights[n]
            use[f"rule-{number}"] = np.broadcast_to(weights, count)[k]
    if problem.previous is not None:
        use["previous"] = size * ~problem.previous.held(problem)[n, k]
    return use


def with_prices(rng, kind, **sizes):
    """A problem with any mixture of limits, and arbitrary prices among which ties are common."""
    problem = random_variant(rng, kind, **sizes)
    return problem, {
        row.name: rng.choice([0.0, 0.1, *rng.random(3) ** 3], len(row.allowed))
        for row in Statement(problem).rows
    }


def close_below(found, true, precision=1e-12):
    if true == math.inf:
        return found == math.inf
    return true - Fraction(precision) * (1 + true) <= found <= true


@pytest.mark.parametrize("way", ["listing", "counts or sorted sums", "branching"])
@pytest.mark.parametrize("kind", ["given", "equal", "by-cache"])
def test_the_bound_is_just_below_its_definition_in_fractions(monkeypatch, kind, way):
    if way != "listing":
        monkeypatch.setattr(certificate, "MOST_LISTED", 0)
    if way == "branching":
        monkeypatch.setattr(certificate, "_least_exactly", lambda *_: None)
    rng = np.random.default_rng(len(way))
    for _ in range(ROUNDS):
        problem, prices = with_prices(rng, kind, items=3, caches=5)
        found = bound(problem, prices)
        true = by_every_set(problem, prices)
        assert close_below(found.value, true)
        assert true == 0 or found.ceiling >= true


@pytest.mark.parametrize("nodes", [0, 20, 3000])
def test_out_of_nodes_the_bound_is_weaker_but_still_true(monkeypatch, nodes):
    rng, weaker = np.random.default_rng(nodes), 0
    for _ in range(ROUNDS):
        problem, prices = with_prices(rng, rng.choice(["given", "by-cache"]), items=2, caches=12)
        with monkeypatch.context() as patch:
            patch.setattr(certificate, "MOST_LISTED", 12)
            true = bound(problem, prices).value
            patch.setattr(certificate, "MOST_LISTED", 0)
            patch.setattr(certificate, "MOST_SORTED", -1)
            assert bound(problem, prices).value == pytest.approx(true, rel=1e-12, abs=1e-12)
            patch.setattr(branching, "MOST_NODES", nodes)
            found = bound(problem, prices)
        assert found.value <= true * (1 + 1e-13) + 1e-13
        weaker += found.value < true * (1 - 1e-6)
    assert weaker


def test_a_chosen_split_costs_no_less_than_the_bound_whatever_its_shares():
    rng, used_prices = np.random.default_rng(2), 0
    for _ in range(2 * ROUNDS):
        problem, prices = with_prices(rng, "few", items=3, caches=2)
        found = bound(problem, prices).value
        splits = [[s, 1 - s] for s in np.linspace(0, 1, 6)] if problem.caches.count > 1 else [[1.0]]
        assert all(found <= brute_force(problem, split) for split in splits)
        used_prices += found > bound(problem, {}).value
    assert used_prices > 5


def test_any_number_of_caches_gives_the_least_over_a_fine_grid_of_hit_ratios():
    rng = np.random.default_rng(6)
    for _ in range(ROUNDS):
        problem = random_variant(rng, "free", items=1)
        problem = replace(problem, limits=replace(problem.limits, origin_rate=None))
        problem = replace(
            problem, rules=[rule for rule in problem.rules if rule.origin_rate is None]
        )
        low, high = Fraction(0), Fraction(1)
        for _ in range(4):
            grid = [low + (high - low) * step / 20 for step in range(21)]
            options = [option(problem, 0, np.array([1, 0], object), [1 - m, m]) for m in grid]
            true, at = min((x[0] if x else math.inf, m) for x, m in zip(options, grid, strict=True))
            low, high = max(at - (high - low) / 20, 0), min(at + (high - low) / 20, 1)
        found = bound(problem, {}).value
        assert true == math.inf or close_below(found, true, 1e-2)


@pytest.mark.parametrize("scale", [1e-90, 1e-9, 1, 1e9, 1e90])
@pytest.mark.parametrize("staleness", [1e-30, 1e-9, 1])
def test_a_free_split_gives_c_star_at_any_scale(scale, staleness):
    problem = fo.Problem(random_items(np.random.default_rng(3), 50), scale, scale * staleness)
    ideal = theorem1.optimal_cost(problem)
    assert ideal * (1 - 1e-13) < bound(problem, {}).value < ideal


@pytest.mark.parametrize("churn", [1e-24, 1e-9, 0.3, 1e9])
@pytest.mark.parametrize("age_cost", [1e-12, 0.1, 1e6])
def test_the_stale_cost_has_its_closed_form_at_any_scale(churn, age_cost):
    problem = fo.Problem(fo.Items([1.0], [churn]), 1, age_cost, ageing="stale")
    miss = Fraction(np.clip(math.sqrt(age_cost * churn * (1 + churn)) - churn, 0, 1))
    true = option(problem, 0, np.array([1, 0], object), [1 - miss, miss])[0]
    assert true * (1 - Fraction(1e-12)) < bound(problem, {}).value <= true


@pytest.mark.parametrize("ageing", ["linear", "quadratic"])
def test_thousands_of_equal_caches_lose_nothing_to_rounding(ageing):
    rng, count = np.random.default_rng(4), 3000
    items = fo.Items(rng.uniform(0, 5, 200), rng.random(200) ** 8)
    problem = fo.Problem(items, caches=fo.Caches("equal", count, capacity=1), ageing=ageing)
    price = rng.random(count) * 1e-3
    miss = 1 - np.arange(count) / count
    penalty = mean_penalty(ageing, items.update_rate[:, None], np.outer(items.request_rate, miss))
    paid = items.request_rate[:, None] * (miss + 0.01 * (1 - miss) * penalty)
    true = (paid + np.append(0, np.sort(price).cumsum()[:-1])).min(axis=1).sum() - price.sum()
    assert bound(problem, {"capacity": price}).value == pytest.approx(true, rel=1e-12)


def test_a_wrong_guess_of_the_count_weakens_the_bound_but_cannot_make_it_false(monkeypatch):
    rng, weaker = np.random.default_rng(5), 0
    monkeypatch.setattr(certificate, "MOST_LISTED", 0)
    monkeypatch.setattr(
        certificate, "_guess_count", lambda _, low, high: rng.integers(low, high + 1)
    )
    for _ in range(ROUNDS):
        problem, prices = with_prices(rng, "equal", items=3, caches=5)
        found, true = bound(problem, prices).value, by_every_set(problem, prices)
        assert found <= true
        weaker += found < true * 0.999
    assert weaker > 3


@pytest.mark.parametrize("listed", [0, 7])
def test_a_copy_that_is_required_in_a_tiny_cache_keeps_its_cost(monkeypatch, listed):
    monkeypatch.setattr(certificate, "MOST_LISTED", listed)
    items, caches = fo.Items([1e-12], [1e12]), fo.Caches([0.7, 0.3, 1e-15])
    problem = fo.Problem(items, caches=caches, rules=[fo.Rule(min_copies=1)])
    assert bound(problem, {}).value == pytest.approx(1e-5 + 1e-12, rel=1e-13, abs=0)


@pytest.mark.parametrize(
    ("age_cost", "rules"),
    [
        (0.01, [fo.Rule(max_copies=12)]),
        (0.01, [fo.Rule(caches="1..20", max_copies=8), fo.Rule(caches="10..30", max_copies=8)]),
        (100, [fo.Rule(min_copies=12)]),
    ],
)
def test_ranges_of_copies_among_forty_caches_take_few_nodes(monkeypatch, age_cost, rules):
    monkeypatch.setattr(branching, "MOST_NODES", 10**6)
    rng = np.random.default_rng(7)
    shares, items = rng.lognormal(0, 0.6, 40), fo.Items.zipf(10, 1, 5, 0.1)
    caches = fo.Caches(shares / shares.sum(), capacity=1)
    problem = fo.Problem(items, 1, age_cost, caches, rules=rules)
    assert not bound(problem, {"capacity": rng.uniform(0, 0.01, 40)}).relaxed
