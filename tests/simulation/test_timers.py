"""Policies with timers, with and without multicast, in ``simulate`` and in ``compare``."""

import math
from collections import OrderedDict
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from matplotlib.figure import Figure
from traffic import poisson_log, unsolved

import freshopt as fo
from freshopt.simulation import planning, poisson, replay

ITEMS = fo.Items([6, 3, 2, 1, 1, 0], [1, 0.3, 2, 0.1, 0, 1], age_cost=[0.5, 1, 0.2, 1, 1, 1])
SITES = fo.Items.by_cache([[5, 1, 0], [1, 1, 3], [0.5, 2, 1]], [1, 0.5, 0.2], age_cost=0.5)
CACHES = fo.Caches([0.5, 0.3, 0.2], capacity=[4, 3, 2])
APART = fo.Refresh(timers=True, multicast=False)
BOTH = pytest.mark.parametrize("multicast", [True, False], ids=["multicast", "independent"])


@pytest.fixture(autouse=True)
def short_pilot(monkeypatch):
    monkeypatch.setattr(planning, "PILOT", 20_000)


def planned(items, multicast, seed):
    """Any placement, with any TTLs, of which some are 0 and some long."""
    rng = np.random.default_rng(seed)
    caches = fo.Caches([0.5, 0.3, 0.2]) if items.cache_rates is None else fo.Caches()
    problem = fo.Problem(items, caches=caches, refresh=fo.Refresh(True, multicast))
    ttl = rng.choice([0, 0.3, 1, 2, 9], len(items) if multicast else (len(items), 3))
    policy = fo.Policy(problem.caches.shares, rng.random((len(items), 3)) < 0.7, ttl)
    return fo.Solution(problem, policy, "feasible", "given", None, None, None, 0, 0)


def errors_off(estimate):
    return abs(estimate.value - estimate.predicted) / (estimate.interval[1] - estimate.value) * 2


def random_log(rng, keys, count=1500):
    columns = {"key": rng.integers(keys, size=count) + 1, "site": rng.integers(3, size=count) + 1}
    ops = rng.choice(["get", "get", "set"], count)
    return pl.DataFrame({"time": 7 + np.arange(count) / 16, **columns, "op": ops})


@BOTH
@pytest.mark.parametrize("items", [ITEMS, SITES], ids=["one popularity", "demand by cache"])
@pytest.mark.parametrize("seed", range(3))
def test_any_timers_cost_what_the_formula_says(items, multicast, seed):
    report = fo.simulate(planned(items, multicast, seed), requests=200_000, seed=seed)
    assert max(map(errors_off, report.estimates.values())) < 4
    assert report.interval[1] < 1.03 * report.cost
    assert "Lemma 1" not in repr(report)


@BOTH
def test_runs_far_shorter_than_the_timers_need_their_start_and_long_ones_do_not(
    multicast, monkeypatch
):
    items = fo.Items(np.full(3000, 1.0), 0.5, age_cost=0.2)
    slow, quick = planned(items, multicast, 0), planned(ITEMS, multicast, 1)
    assert max(map(errors_off, fo.simulate(slow, requests=100_000).estimates.values())) < 4
    monkeypatch.setattr(poisson, "time_since_fetch", lambda rate, *_: np.zeros(len(rate)))
    monkeypatch.setattr(poisson, "CHUNK", 1000)  # so that timers and ages cross chunks
    assert errors_off(fo.simulate(slow, requests=100_000).estimates["cost"]) > 10
    assert errors_off(fo.simulate(quick, requests=400_000).estimates["cost"]) < 4


@BOTH
@pytest.mark.parametrize("seed", range(3))
def test_a_replay_against_a_loop_over_events_and_caches(multicast, seed, monkeypatch):
    monkeypatch.setattr(replay, "CHUNK", 100)
    solution, log = planned(ITEMS, multicast, seed), random_log(np.random.default_rng(seed), 7)
    held, ttl = solution.policy.matrix(), solution.policy.ttl
    version, copy, fetched_at, cost = np.zeros(7), np.zeros((7, 3)), np.full((7, 3), 7.0), 0
    for time, key, site, op in log.iter_rows():
        n, k = key - 1, site - 1
        if op == "set":
            version[n] += 1
        elif n < 6 and held[n, k] and time - fetched_at[n, k] < ttl[n if multicast else (n, k)]:
            cost += ITEMS.age_cost[n] * (version[n] - copy[n, k])
        else:
            refreshed = n if multicast else (n, k)
            cost, copy[refreshed], fetched_at[refreshed] = cost + 1, version[n], time
    report = fo.simulate(solution, trace=log, cache="site", duration=100)
    assert report.cost == pytest.approx(cost / 100)


def test_a_log_with_no_times_gives_the_timers_even_reads():
    problem = fo.Problem(fo.Items([2], 0), caches=fo.Caches([1]), refresh=APART)
    solution = replace(unsolved(problem), policy=fo.Policy([1], [[0]], ttl=4.9))
    report = fo.simulate(solution, trace=pl.DataFrame({"key": [1] * 100, "op": "get"}), duration=50)
    assert report.cost == 10 / 50
    assert "come evenly" in repr(report)


def test_a_placement_with_no_ttls_is_run_with_the_best():
    problem = fo.Problem(ITEMS, caches=CACHES, refresh=APART)
    solution = fo.solve(problem)
    bare = replace(solution, policy=fo.Policy(solution.split, solution.policy.matrix()))
    assert fo.simulate(bare, requests=999).cost == fo.simulate(solution, requests=999).cost


def test_the_rows_with_timers_are_the_optima_and_the_verdict_counts_them():
    site = fo.read_problem(Path(__file__).parents[1] / "timers" / "site-timers.toml")
    report = fo.compare(replace(site, refresh=fo.Refresh()), requests=2000)
    assert report["timers"].cost == pytest.approx(90.291601071164, rel=1e-6)
    assert report["independent"].cost == fo.solve(replace(site, refresh=APART)).cost
    assert "origin's help, independent costs least" in repr(report)
    no_help = replace(report, rows=tuple(row for row in report if "origin" not in row.needs))
    assert "The cheapest is timers." in repr(no_help)


def test_each_row_says_what_it_needs():
    needs = {r.policy: r.needs for r in fo.compare(fo.Problem(ITEMS, caches=CACHES), requests=99)}
    assert needs.pop("no-cache") == needs.pop("independent") == ()
    assert needs.pop("push") == needs.pop("invalidate") == ("multicast", "origin")
    assert set(needs.values()) == {("multicast",)}
    alone = fo.compare(fo.Problem(ITEMS, caches=fo.Caches([1]), refresh=APART), requests=99)
    assert {row.policy: row.needs for row in alone if row.needs} == {
        "push": ("origin",),
        "invalidate": ("origin",),
    }
    assert not alone.left_out


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"ageing": "stale"}, "costs.ageing"),
        ({"caches": fo.Caches(count=2)}, "split that is chosen"),
    ],
)
def test_no_winner_is_named_while_a_row_is_missing(change, reason):
    report = fo.compare(replace(fo.Problem(ITEMS, caches=CACHES), **change), requests=2000)
    assert list(report.left_out) == ["timers", "independent"]
    assert reason in repr(report)
    assert "cheapest" not in repr(report)
    with pytest.raises(KeyError, match=reason):
        report["timers"]


def test_no_winner_is_named_while_an_open_gap_could_hide_another():
    report = fo.compare(fo.Problem(ITEMS, caches=CACHES), requests=20_000)
    assert "The cheapest is" in repr(report)
    open_ = replace(report.solutions["independent"], status="feasible", lower_bound=0.0, gap=1.0)
    doubted = replace(report, solutions={**report.solutions, "independent": open_})
    assert "cheapest" not in repr(doubted)
    assert "may cost less: independent" in repr(doubted)


@pytest.mark.parametrize("items", [ITEMS, SITES], ids=["one popularity", "demand by cache"])
def test_without_multicast_every_row_is_run_without_it(items):
    caches = CACHES if items is ITEMS else fo.Caches(capacity=2)
    solution = fo.solve(fo.Problem(items, caches=caches, refresh=APART))
    said = fo.compare(solution, requests=300_000)
    assert [row.policy for row in said] == ["freshopt", "no-cache", "one-ttl", "lru", "independent"]
    assert list(said.left_out) == ["timers", "ttl", "push", "invalidate"]
    assert not any(row.needs for row in said)
    assert said["independent"].cost == solution.cost <= said["one-ttl"].cost
    random = fo.compare(solution, simulate=True, requests=300_000)
    for run in random, fo.compare(solution, trace=poisson_log(items, 200_000)):
        for row in run:
            for field in ("cost", "hit_ratio", "origin_rate", "mean_age"):
                expected = pytest.approx(getattr(said[row.policy], field), rel=0.03)
                assert getattr(row, field) == expected, (row.policy, field)


def test_one_ttl_without_multicast_is_the_best_single_ttl():
    problem = fo.Problem(ITEMS, caches=fo.Caches([0.9, 0.05, 0.05], capacity=9), refresh=APART)
    row = fo.compare(unsolved(problem), requests=2)["one-ttl"]
    rate = np.outer(ITEMS.request_rate[:5], problem.caches.shares)
    ttl = np.geomspace(0.01, 100, 4000)[:, None, None]
    kept = ((1 + problem.a[:5, None] * rate * ttl**2 / 2) / (ttl + 1 / rate)).sum(axis=2)
    assert row.cost == pytest.approx(np.minimum(kept, rate.sum(1)).sum(1).min(), rel=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_lru_without_multicast_against_a_loop_over_ordered_dictionaries(seed, monkeypatch):
    monkeypatch.setattr(replay, "CHUNK", 100)
    log = random_log(np.random.default_rng(seed), 9)
    problem = fo.Problem(SITES, 1, 0.5, fo.Caches(capacity=[1, 3, 5]), refresh=APART)
    lru = fo.compare(unsolved(problem), trace=log, cache="site", duration=100)["lru"]
    start = [[0], [1, 0, 2], [2, 1]]  # the most requested last
    caches = [OrderedDict.fromkeys(held, (0, 7.0)) for held in start]
    version, cost = np.zeros(9), 0
    for time, key, site, op in log.iter_rows():
        n, cache = key - 1, caches[site - 1]
        if op == "set":
            version[n] += 1
            continue
        if n in cache and time - cache[n][1] < lru.ttl:
            cost += 0.5 * (version[n] - cache[n][0])
        else:
            cost, cache[n] = cost + 1, (version[n], time)
        cache.move_to_end(n)
        if len(cache) > [1, 3, 5][site - 1]:
            cache.popitem(last=False)
    assert lru.cost == pytest.approx(cost / 100)


@BOTH
def test_no_rivals_timer_is_longer_than_the_problem_allows(multicast):
    problem = fo.Problem(ITEMS, caches=CACHES, refresh=fo.Refresh(True, multicast, max_ttl=0.25))
    report = fo.compare(problem, requests=2000)
    assert report.ttl.max() == report["one-ttl"].ttl == report["lru"].ttl == 0.25
    assert report["one-ttl"].cost >= report["freshopt"].cost


def test_the_command_saves_a_plan_and_a_picture_without_multicast(cli):
    keys = (
        "items.count=9",
        "caches.split=[0.7,0.3]",
        "refresh.timers=true",
        "refresh.multicast=false",
    )
    settings = [word for key in keys for word in ("--set", key)]
    ran = cli("compare", *settings, "--requests", 2000, "--plan", "plan.csv", "--plot", "a.svg")
    assert ran.status == 0
    assert "Left out: timers, ttl, push, invalidate." in ran.out
    assert "ttl@2" in pl.read_csv("plan.csv").columns
    assert Path("a.svg").stat().st_size


def test_every_row_pays_a_table_of_charges_by_set():
    table = np.tile([0.3, 0.1, 0.2, 0.05], (6, 1))
    table[0, 3], table[5, 0] = math.inf, math.inf
    rule = fo.Rule(set_charges=table, name="table")
    problem = fo.Problem(ITEMS, caches=fo.Caches("equal", 2, capacity=5), rules=[rule])
    report = fo.compare(problem, requests=2000)
    assert (report.ttl > 0).tolist() == [False, True, True, True, True, True]
    assert report["ttl"].extra_cost == pytest.approx(0.3 + 5 * 0.05)
    assert [row.policy for row in report if row.broken] == ["no-cache", "lru"]
    assert report.to_list()[1]["cost"] is None
    fo.plot_comparison(report, Figure().subplots())


def test_the_frame_has_each_rows_figures():
    report = fo.compare(fo.Problem(ITEMS, caches=CACHES), requests=2000)
    frame = report.to_frame()
    assert frame.select("policy", "cost", "occupancy").rows() == [
        (row.policy, row.cost, row.occupancy) for row in report
    ]
    assert frame.drop_nulls("cost_low").select("cost_low", "cost_high").rows() == [
        report["lru"].interval
    ]
    assert frame.filter("needs_origin")["policy"].to_list() == ["push", "invalidate"]
    assert frame.drop_nulls("status")["policy"].to_list() == ["freshopt", "timers", "independent"]
    assert frame.write_csv().startswith("policy,cost,")


def test_a_policy_is_not_said_to_tie_with_itself():
    items, caches = fo.Items([50, 3], [2, 0.1]), fo.Caches([0.7, 0.3])
    said = repr(fo.compare(fo.Problem(items, 1, 1, caches, refresh=APART), requests=20_000))
    assert "ties with independent" not in said
    assert "independent is freshopt's own policy" in said
