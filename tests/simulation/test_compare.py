import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from matplotlib.figure import Figure
from support import random_items, random_split

import freshopt as fo
from freshopt.simulation import planning

POLICIES = ["freshopt", "no-cache", "ttl", "one-ttl", "push", "invalidate", "lru"]
TIMED = ["timers", "independent"]
ITEMS = fo.Items.zipf(40, 1.0, 5.0, 0.05)
SMALL = ("--set", "items.count=40", "--requests", 2000)


@pytest.fixture(autouse=True)
def short_pilot(monkeypatch):
    monkeypatch.setattr(planning, "PILOT", 20_000)


def compare(items=ITEMS, **problem):
    return fo.compare(fo.Problem(items, **problem), requests=40_000)


def rivals(report):
    return [report[name] for name in POLICIES[2:]]


def breaks(report):
    return {row.policy: {found.limit for found in row.broken} for row in report}


def log(*rows):
    return pl.DataFrame(rows, schema=["time", "key", "op"], orient="row")


@pytest.mark.parametrize(
    ("capacity", "costs"), [(500, {"ttl": 2.955405}), (3473, {"ttl": 2.666835, "push": 2.876820})]
)
def test_one_cache_on_the_papers_workload(cli, capacity, costs):
    one = "--set", "caches.count=1", "--set", f"caches.capacity={capacity}"
    rows = {row["policy"]: row for row in cli("compare", *one, "--requests", 1e3, "--json").json}
    assert list(rows) == POLICIES + TIMED
    assert [name for name, row in rows.items() if row["basis"] != "formula"] == ["lru"]
    assert [rows[name]["cost"] for name in TIMED] == pytest.approx([rows["ttl"]["cost"]] * 2)
    assert {name: round(rows[name]["cost"], 6) for name in costs} == costs
    assert rows["ttl"]["occupancy"] == rows["lru"]["occupancy"] == capacity


@pytest.mark.parametrize("seed", range(16))
def test_no_rival_has_more_room_than_the_problem_gives_or_the_optimum_takes(seed):
    rng = np.random.default_rng(seed)
    items, capacity = (
        random_items(rng, 9, sizes=seed % 3 > 0, own_costs=True),
        rng.integers(1, 7, 3),
    )
    split = [random_split(rng, 3), "equal", "optimal"][rng.integers(3)]
    caches = fo.Caches(split, 3, capacity if seed & 1 else None)
    storage = float(rng.integers(8)) if seed & 2 else None
    report = compare(items, caches=caches, limits=fo.Limits(storage=storage))
    used = [capacity.argmax()] if caches.kind == "few" else np.flatnonzero(caches.shares)
    for row in rivals(report):
        if seed & 1:
            most = capacity[used].sum() if row.policy == "lru" else capacity[used].min() * len(used)
            assert row.storage <= most + 1e-9
        if seed & 2:
            assert row.storage <= storage + 1e-9
        if not seed & 3:
            assert row.storage <= report["freshopt"].storage + 1e-9
            assert row.occupancy <= report["freshopt"].occupancy
        assert row.policy == "lru" or row.cost <= report["no-cache"].cost * (1 + 1e-12)
        assert row.cost == pytest.approx(row.fetch_cost + row.age_cost)
        assert not row.broken


def test_the_smallest_cache_limits_a_common_set_but_lru_fills_each():
    report = compare(caches=fo.Caches([0.5, 0.3, 0.2, 0], capacity=[9, 4, 6, 0]))
    assert [row.occupancy for row in rivals(report)] == [12, 12, 12, 12, 19]
    report = compare(caches=fo.Caches(count=3, capacity=[4, 9, 6]))
    assert [row.occupancy for row in rivals(report)] == [9] * 5
    report = compare(caches=fo.Caches("equal", 3, [1, 9, 9]), limits=fo.Limits(storage=8))
    assert [row.occupancy for row in rivals(report)] == [3, 3, 3, 3, 8]


def test_a_rival_keeps_what_saves_most_and_not_what_is_most_popular():
    items = fo.Items([9, 4, 3, 3], [1e4, 1, 1, 1], size=[1, 3, 2, 2])
    report = compare(items, caches=fo.Caches(count=1, capacity=4))
    assert (report.ttl > 0).tolist() == [False, False, True, True]


@pytest.mark.parametrize("ageing", ["linear", "stale", "quadratic"])
@pytest.mark.parametrize(
    "items",
    [fo.Items([0, 0], 1), fo.Items([1, 0], 0), fo.Items([2, 1], 1, fetch_cost=0)],
    ids=["idle", "static", "free fetches"],
)
def test_a_system_that_need_cost_nothing(items, ageing):
    report = compare(items, caches=fo.Caches(count=1, capacity=2), ageing=ageing)
    assert [row.cost for row in rivals(report)] == [0] * 5
    assert "nan" not in repr(report)


def test_copies_whose_age_is_free_are_never_refreshed():
    report = compare(age_cost=0, caches=fo.Caches(count=1, capacity=40))
    assert [report[name].cost for name in ("ttl", "one-ttl", "push", "lru")] == [0] * 4
    assert report["ttl"].mean_age == report.ttl[0] == math.inf


@pytest.mark.parametrize("scale", [1e-40, 1e40])
def test_the_unit_of_time_does_not_matter(scale):
    def costs(scale):
        items = fo.Items(ITEMS.request_rate * scale, 0.05 * scale)
        return [row.cost / scale for row in compare(items, caches=fo.Caches("equal", 2, 9))]

    assert costs(scale) == pytest.approx(costs(1), rel=1e-3)


def test_a_run_that_sees_no_fetch_does_not_make_lru_the_cheapest():
    report = compare(fo.Items([2, 1], 1e-12))
    assert (report["lru"].cost, report["lru"].interval) == (0, (0, math.inf))
    assert "too seldom" in report.notes[0]
    assert "cheapest is lru" not in repr(report)


def test_limits_are_judged_by_each_rivals_own_ages_and_traffic():
    free = compare(caches=fo.Caches("equal", 4, 40))
    origin = (free["ttl"].origin_rate + free["invalidate"].origin_rate) / 2
    report = compare(caches=fo.Caches("equal", 4, 40), limits=fo.Limits(None, origin, 0.4))
    found = breaks(report)
    assert found["no-cache"] == found["invalidate"] == {"origin_rate"}
    assert found["ttl"] == found["push"] == found["lru"] == {"mean_age"}
    assert report["ttl"].broken[0].value == pytest.approx(0.05 * report.ttl[0] / 2)
    assert "max_share" in breaks(compare(caches=fo.Caches(count=3, max_share=0.6)))["ttl"]


def test_rules_that_a_rival_breaks_are_named():
    rules = [
        fo.Rule(items=[0], min_copies=1, name="popular"),
        fo.Rule(items=[39], min_copies=1, name="rare"),
        fo.Rule(items=[30], caches=[1], max_copies=0, name="barred"),
        fo.Rule(items=range(5), storage=9.9, name="quota"),
        fo.Rule(items=[1], min_hit_ratio=0.995, name="hits"),
    ]
    problem = fo.Problem(ITEMS, caches=fo.Caches("equal", 2, 10), rules=rules)
    found = breaks(fo.compare(fo.Solution(problem, None, "unknown", "", None, None, None, 0, 0)))
    assert found["no-cache"] == {"popular", "rare", "hits"}
    assert found["ttl"] == found["invalidate"] == {"rare", "quota", "hits"}
    assert found["push"] == {"rare", "quota"}  # a push is no miss
    assert found["lru"] == {"popular", "rare", "barred", "hits"}


def test_charges_are_paid_and_weighed():
    caches = fo.Caches("equal", 2, 30)
    report = compare(caches=caches, rules=[fo.Rule(charge=0.04)])
    for row in report:
        assert row.extra_cost == pytest.approx(0.04 * row.occupancy, rel=1e-3)
        assert row.cost == pytest.approx(row.fetch_cost + row.age_cost + row.extra_cost)
    a, b = 0.01 * 0.05, ITEMS.request_rate
    assert report["ttl"].cost == pytest.approx(
        np.minimum(np.sqrt(a * a + 2 * a * b) - a + 0.08, b).sum()
    )
    deployed = fo.Policy([0.5, 0.5], [[0]] * 20 + [[]] * 20)
    moved = compare(caches=caches, previous=fo.Previous(deployed, added=5, charge=1e-4))
    assert moved["ttl"].extra_cost == pytest.approx(1e-4 * 40)
    assert (moved["ttl"].broken[0].limit, moved["ttl"].broken[0].value) == ("previous", 40)


def test_only_lru_follows_demand_that_differs_by_cache():
    items = fo.Items.by_cache([[3, 0], [0, 1]], 0)
    report = compare(items, caches=fo.Caches(capacity=1))
    assert [report[name].cost for name in ("freshopt", "ttl", "lru")] == [0, 1, 0]
    events = log(*[(time, "new", "get") for time in range(101)])
    replayed = fo.compare(report.solution, trace=events)
    assert [replayed[name].cost for name in ("freshopt", "ttl", "lru")] == [1.01, 1.01, 0.02]


def test_an_infeasible_problem_still_has_its_rivals(cli):
    limits = "--set", "limits.origin_rate=0.01", "--set", "limits.mean_age=0.1"
    ran = cli("compare", *SMALL, *limits, "--json")
    first, *others = ran.json
    assert (ran.status, first["status"], first["cost"]) == (3, "infeasible", None)
    assert all(row["cost"] > 0 and row["broken"] for row in others)
    assert "None of these" in cli("compare", *SMALL, *limits, "--plot", "none.svg").out


def test_a_small_log_costs_what_pencil_and_paper_say():
    # With a = 2 and b = 8, the TTL is (3 − 1)/r = 2, and every second update is pushed.
    items = fo.Items([1], 1, names=["a"])
    problem = fo.Problem(items, 8, 2, fo.Caches(count=1, capacity=2))
    ops = ["set", "get", "set", "set", "get", "get", "set", "get"]
    events = log(
        *zip([0, 1, 1, 1, 1.5, 2.5, 3, 4], "a" * 8, ops, strict=True),
        (4, "b", "get"),
        (4, "b", "get"),
    )
    report = fo.compare(problem, trace=events)
    assert report.ttl == pytest.approx([2])
    totals = {row.policy: (4 * row.fetch_cost / 8, 4 * row.age_cost / 2) for row in report}
    assert totals["freshopt"] == totals["no-cache"] == (6, 0)
    assert totals["ttl"] == totals["one-ttl"] == (3, 1 + 3 + 1)
    assert totals["invalidate"] == (5, 0)
    assert totals["lru"] == (2, 1 + 3 + 1)
    assert totals["push"] == (3, 1 + 0 + 0 + 1)
    assert {row.basis for row in report} == {"replay"}
    assert "longer than the log" not in repr(report)
    assert "longer than the log" in repr(fo.compare(problem, trace=events[:5]))
    hourly = fo.compare(problem, trace=events.with_columns(pl.col("time") * 3600), period=3600)
    assert [row.cost for row in hourly] == pytest.approx([row.cost for row in report])


def test_the_optimum_replays_as_simulate_has_it():
    rng = np.random.default_rng(0)
    ops = np.where(rng.random(150_000) < 0.3, "set", "get")
    events = pl.DataFrame({"key": rng.integers(1, 50, 150_000), "op": ops})
    solution = fo.solve(fo.Problem(ITEMS))
    report = fo.compare(solution, trace=events, duration=2e4, seed=3)
    alone = fo.simulate(solution, trace=events, duration=2e4, seed=3)
    assert (report["freshopt"].cost, report["no-cache"].cost) == (alone.cost, alone.no_caching)
    assert 0.5 < report["ttl"].hit_ratio < 40 / 49  # timers expire, though the log has no times
    assert "come evenly" in repr(report)


def test_the_plan_has_each_kept_items_timer(cli):
    Path("items.csv").write_text("item,request_rate,update_rate\n=a(),1,1\nstill,2,0\nidle,0,1\n")
    costs = "--set", "costs.fetch=8", "--set", "costs.age=2", "--requests", 100
    assert cli("compare", "items.csv", *costs, "--plan", "ttl.csv", "--plot", "a.png").status == 0
    plan = pl.read_csv("ttl.csv")
    assert plan["item"].to_list() == ["'=a()", "still"]
    assert plan.drop("item").to_numpy().ravel() == pytest.approx([2, 2 / 3, 1, math.inf, 1, 0])
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("count", [1, 2])
def test_saving_ttls_that_assume_multicast_says_so(count, caplog, tmp_path):
    compare(caches=fo.Caches("equal", count, 9)).write_plan(tmp_path / "ttl.csv")
    assert ("assume multicast" in caplog.text) == (count > 1)


def test_each_point_of_the_picture_lies_on_its_line():
    report = compare(caches=fo.Caches("equal", 2, 20))
    lines = fo.plot_comparison(report, Figure().subplots()).get_lines()
    points = {line.get_label().split()[0]: line for line in lines if line.get_label()[0] != "_"}
    assert set(points) == {*POLICIES, *TIMED}
    curves = {line.get_color(): line.get_data() for line in lines if line.get_label()[0] == "_"}
    for name in ("ttl", "one-ttl", "push", "invalidate"):
        assert points[name].get_xydata().tolist() == [[40, report[name].cost]]
        on_line = np.interp(40, *curves[points[name].get_color()])
        assert on_line == pytest.approx(report[name].cost, rel=5e-3)
    stored, cost = curves[points["freshopt"].get_color()]
    assert np.interp(report["freshopt"].storage, stored, cost) <= report["freshopt"].cost
    for copies, drawn in zip(stored[1:3], cost[1:3], strict=True):
        smaller = fo.Problem(ITEMS, caches=fo.Caches("equal", 2, copies / 2))
        assert drawn == pytest.approx(fo.solve(smaller).cost, rel=1e-3)
    assert stored[1] < stored[2] < report["freshopt"].storage


def test_a_seed_fixes_the_result():
    solution = fo.solve(fo.Problem(ITEMS))
    first, same, other = (fo.compare(solution, requests=2000, seed=k).to_list() for k in (1, 1, 2))
    assert first == same
    assert [a["policy"] for a, b in zip(first, other, strict=True) if a != b] == ["lru"]
    assert "not judged" in repr(fo.compare(replace(solution, custom=True), requests=2))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--key", "url"), "--key is not an option for random events"),
        (("--requests", 1), "--requests is 1"),
        (("--trace", "log.csv", "--simulate"), "Drop one"),
        (("--trace", "log.csv", "--requests", 9), "replayed whole"),
        (("--trace", "log.csv", "--plan", "log.csv"), "would overwrite"),
        (("--trace", "absent.csv"), "absent.csv"),
        (("--plan", "ttl.xlsx"), "End the name in .csv"),
        (("--plot", "a.bmp"), "End the name in .png"),
    ],
)
def test_bad_arguments_are_refused(cli, arguments, message):
    Path("log.csv").write_text("time,key\n0,1\n1,1\n")
    ran = cli("compare", "--set", "items.count=5", *arguments)
    assert (ran.status, ran.out) == (2, "")
    assert message in ran.err


def test_bad_arguments_in_python_are_refused():
    with pytest.raises(fo.InputError, match="a Problem or a Solution"):
        fo.compare(ITEMS)
    with pytest.raises(fo.InputError, match="not solved again"):
        fo.compare(fo.solve(fo.Problem(ITEMS)), gap=0.1)
    with pytest.raises(fo.InputError, match="not a comparison"):
        fo.plot_comparison(ITEMS)
