"""Other ageing costs, charges and demand by cache."""

import math
from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import freshopt as fo
from freshopt.core.ageing import Ageing
from freshopt.simulation.system import Router


def _named(value):
    return "own" if isinstance(value, Saturating) else str(value)


class Saturating(Ageing):
    """h(Δ) = 1 − 2^−Δ, whose mean is δ/(δ + 2m)."""

    def penalty(self, versions):
        return 1 - 0.5**versions

    def value(self, miss, churn):
        return 1 / (churn + 2 * miss)

    def slope(self, miss, churn):
        return -2 / (churn + 2 * miss) ** 2

    def curvature(self, miss, churn):
        return 8 / (churn + 2 * miss) ** 3


BOUNDED = ["stale", [0, 0.5, 0.5, 3], Saturating()]
ITEMS = fo.Items([3, 2, 1, 1], [1, 0.3, 2, 0], age_cost=[1, 2, 0.5, 1])
SITES = fo.Items.by_cache([[9, 1, 0], [1, 1, 6]], 1, cache_names=["a", "b", "c"], names=["x", "y"])


def solution(problem, split, placement):
    policy = fo.Policy(split, placement)
    return fo.Solution(problem, policy, "feasible", "given", None, None, None, 0, 0)


def agrees(estimate):
    """Within four standard errors."""
    return abs(estimate.value - estimate.predicted) <= 2 * (estimate.interval[1] - estimate.value)


def log(*rows):
    return pl.DataFrame(rows, schema=["time", "key", "op", "site"], orient="row")


@pytest.mark.parametrize("ageing", ["linear", "quadratic", *BOUNDED], ids=_named)
def test_each_ageing_cost_is_what_the_counters_are_charged(ageing):
    problem = fo.Problem(ITEMS, ageing=ageing)
    report = fo.simulate(solution(problem, [0.5, 0.3, 0.2], [[0, 2], [1], [0], [1]]), requests=4e5)
    age = report.estimates["age_cost"]
    assert all(map(agrees, report.estimates.values()))
    assert age.interval[1] < 1.04 * age.value
    assert not report.notes


def test_a_mean_that_is_not_that_of_the_penalty_is_caught():
    class Mistaken(Saturating):
        def value(self, miss, churn):
            return 1 / (churn + 1.8 * miss)

    mistaken = solution(fo.Problem(ITEMS, ageing=Mistaken()), [0.5, 0.5], [[0]] * 4)
    assert not agrees(fo.simulate(mistaken, requests=4e5).estimates["age_cost"])


@pytest.mark.parametrize(("ageing", "most"), list(zip(BOUNDED, [1, 3, 1], strict=True)), ids=_named)
def test_a_bounded_cost_of_a_copy_that_is_never_refreshed_is_paid_from_the_start(ageing, most):
    items = fo.Items([2, 1], [1e-9, 0])  # no run sees an update
    report = fo.simulate(
        solution(fo.Problem(items, 1, 1, ageing=ageing), [1], [[0], [0]]), requests=1e5
    )
    assert report.predicted == pytest.approx(2 * most)
    assert agrees(report.estimates["cost"])
    assert report.estimates["mean_age"].value == math.inf
    assert report.to_dict()["mean_age"]["value"] is None
    assert "always stale" in report.notes[0]


def test_a_replay_charges_the_penalty():
    events = log(*[(t, "1", op, "") for t, op in enumerate(["get", "set", "get", "set", "get"])])
    for ageing, paid in ("quadratic", 1 + 4), ("stale", 2), ([0, 7], 7):
        kept = solution(fo.Problem(fo.Items([1], 1), 1, 1, ageing=ageing), [1], [[0]])
        assert fo.simulate(kept, trace=events).cost == paid / 4


def test_charges_are_a_part_of_the_cost_and_are_not_called_your_own_terms():
    plain = fo.Problem(ITEMS, caches=fo.Caches([0.5, 0.5]))
    previous = fo.Previous(fo.Policy([0.5, 0.5], [[0], [], [], []]), charge=0.5)
    charged = replace(plain, rules=[fo.Rule(charge=0.25)], previous=previous)
    before, after = (solution(p, [0.5, 0.5], [[0], [1], [], []]) for p in (plain, charged))
    after = replace(after, cost=after.evaluation.cost, extra_cost=1.0)
    for events in {"requests": 1e5}, {"trace": log((0, "1", "get", ""), (1, "3", "get", ""))}:
        free, paid = fo.simulate(before, **events), fo.simulate(after, **events)
        assert (paid.cost, paid.predicted) == (free.cost + 1, after.cost)
        assert paid.covered == free.covered
        assert paid.to_dict()["extra_cost"]["value"] == 1
        assert "of charges" in repr(paid)
        assert ["charges" in note for note in set(paid.notes) - set(free.notes)] == [True]


def test_each_item_is_routed_by_its_own_shares():
    report = fo.simulate(solution(fo.Problem(SITES, 1, 1), [1 / 3] * 3, [[0], [2]]), requests=2e5)
    assert report.predicted == pytest.approx(1 + 9 + 2 + 3)
    assert report.estimates["hit_ratio"].predicted == pytest.approx(15 / 18)
    assert all(map(agrees, report.estimates.values()))


@pytest.mark.parametrize("count", [1, 2, 5, 8, 9])
def test_the_router_finds_each_items_own_cache(count):
    rng = np.random.default_rng(count)
    shares = rng.choice([0.0, 1.0, 3.0], (6, count))
    shares[np.arange(6), rng.integers(count, size=6)] = 1
    item, ends = rng.integers(6, size=500), np.cumsum(shares, axis=1)
    points = np.random.default_rng(0).random(500) * ends[item, -1]
    found = Router(np.ones(count), shares).caches(item, np.random.default_rng(0))
    assert found.tolist() == (ends[item] <= points[:, None]).sum(axis=1).tolist()


def test_a_replay_sends_each_read_to_the_cache_that_it_reached():
    kept = solution(fo.Problem(SITES, 10, 1), [1 / 3] * 3, [[0], [2]])
    events = log(
        (0, "x", "set", None),
        (0, "x", "get", "a"),  # one version behind
        (1, "x", "get", "c"),  # a miss, which refreshes a
        (1, "x", "get", "a"),
        (2, "y", "set", "b"),
        (2, "y", "get", "closed"),  # a miss too
        (2, "y", "get", "c"),
    )
    for seed in range(3):
        report = fo.simulate(kept, trace=events, cache="site", seed=seed)
        assert report.cost == (2 * 10 + 1) / 2
    assert "seed" not in repr(report)
    assert "1 of the reads reached caches" in repr(report)
    assert "--cache" in repr(fo.simulate(kept, trace=events.drop("site")))


def test_caches_without_names_go_by_number():
    kept = solution(fo.Problem(fo.Items([1], 0)), [0.99, 0.01], [[1]])
    events = log((0, "1", "get", "2"), (1, "1", "get", "2"), (1, "1", "get", "1"))
    assert fo.simulate(kept, trace=events, cache="site").cost == 1
    with pytest.raises(fo.InputError, match="such as 'fra', but the problem's are 1, 2"):
        fo.simulate(kept, trace=events.with_columns(site=pl.lit("fra")), cache="site")


def test_several_files_and_a_log_of_updates_replay_as_one_log(cli, tmp_path):
    rng = np.random.default_rng(0)
    times, keys = np.append([0, 100], rng.uniform(0, 100, 598)), rng.integers(1, 7, 600)
    whole = pl.DataFrame({"time": times, "key": keys, "op": ["get"] * 400 + ["set"] * 200})
    parts = {"all": whole, "a": whole[:200], "b": whole[200:400], "news": whole[400:].drop("op")}
    for name, rows in parts.items():
        rows.sort("time").write_csv(tmp_path / f"{name}.csv")
    with (tmp_path / "b.csv").open("a") as file:
        file.write("soon,1,get\n100,1,options\n")
    problem = "--set", "items.count=5", "--set", "items.update_rate=0.4"
    cli("solve", *problem, "-o", "solution.json")
    apart = "--trace", "b.csv", "--trace", "a.csv", "--updates", "news.csv", "--skip-bad"
    apart += "--ignore", "options"
    one, many = (
        cli("simulate", "solution.json", *x, "--json").json for x in (("--trace", "all.csv"), apart)
    )
    assert (one["cost"], one["writes"]) == (many["cost"], many["writes"])
    assert any("b.csv" in note for note in many["notes"])
    one, many = (
        cli("compare", *problem, *x, "--json").json for x in (("--trace", "all.csv"), apart)
    )
    assert [row["cost"] for row in one] == [row["cost"] for row in many]
