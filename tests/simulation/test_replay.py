import numpy as np
import polars as pl
import pytest
from support import SHARED, needs_shared
from traffic import poisson_log

import freshopt as fo
from freshopt.io.tables import reader
from freshopt.simulation import replay, trace

NAMED = fo.Items([1, 1], [1, 1], fetch_cost=[5, 3], age_cost=[2, 7], names=["kept", "007"])


def solution(items=NAMED, split=(1,), placement=([0], [])):
    problem, policy = fo.Problem(items, fetch_cost=10), fo.Policy(split, placement)
    return fo.Solution(problem, policy, "feasible", "given", None, None, None, 0, 0)


def log(*rows):
    return pl.DataFrame(rows, schema=["time", "key", "op", "op_count"], orient="row")


SMALL = log(
    (0, "kept", "get", 1),  # fresh
    (1, "kept", "set", 2),
    (1, "kept", "get", 3),  # each two versions behind
    (2, "007", "set", 1),
    (2, "007", "get", 1),
    (3, "7", "get", 2),  # not an item
    (4, "kept", "set", 1),
)


def test_a_small_log_costs_what_pencil_and_paper_say():
    report = fo.simulate(solution(), trace=SMALL)
    fetches, age = 3 + 2 * 10, 3 * 2 * 2
    assert report.cost == (fetches + age) / 4
    assert report.no_caching == (4 * 5 + fetches) / 4
    assert report.estimates["hit_ratio"].value == 4 / 7
    assert report.estimates["mean_age"].value == 6 / 4
    assert (report.requests, report.writes, report.unknown_requests) == (7, 4, 2)
    assert report.interval is None
    assert any("2 of the reads (28.6%)" in note for note in report.notes)
    assert any("does not have, and were all fetched." in note for note in report.notes)


def test_a_log_with_the_newest_first_is_the_same_log():
    assert fo.simulate(solution(), trace=SMALL.reverse()).cost == 35 / 4


def test_numbered_items_answer_only_to_their_numbers():
    rows = [(k, key, "get", 1) for k, key in enumerate(["1", "01", "+1", "2", "3", "0", "x"])]
    report = fo.simulate(solution(fo.Items([1, 1], 0)), trace=log(*rows))
    assert report.unknown_requests == 5
    assert report.estimates["hit_ratio"].value == 1 / 7


def test_a_log_of_other_keys_costs_what_no_caching_does():
    report = fo.simulate(solution(), trace=log((0, "a", "get", 1), (2, "b", "get", 1)))
    assert report.cost == report.no_caching == 10


def test_a_log_of_writes_costs_nothing():
    report = fo.simulate(solution(), trace=SMALL.filter(op="set"))
    assert report.cost == 0
    assert "would cost nothing" in repr(report)


def test_the_period_puts_the_log_in_the_solutions_unit_of_time():
    hourly = SMALL.with_columns(pl.col("time") * 3600)
    assert any("--period" in note for note in fo.simulate(solution(), trace=hourly).notes)
    report = fo.simulate(solution(), trace=hourly, period=3600)
    assert report.cost == 35 / 4
    assert not any("--period" in note for note in report.notes)


def test_a_row_of_many_reads_routes_each_by_itself():
    halves = solution(split=[0.5, 0.5])
    report = fo.simulate(halves, trace=log((0, "kept", "get", 200_000)), duration=1)
    assert report.estimates["hit_ratio"].value == pytest.approx(0.5, abs=0.005)


def test_a_poisson_log_costs_what_lemma_1_says_and_fits_back_to_its_rates():
    items = fo.Items.zipf(10, 1.0, 5.0, 0.1)
    events = poisson_log(items, 400_000)
    best = fo.solve(fo.Problem(items, age_cost=0.5))
    assert fo.simulate(best, trace=events).cost == pytest.approx(best.cost, rel=0.02)
    refitted = fo.solve(fo.Problem(fo.fit(events).items, age_cost=0.5))
    assert refitted.cost == pytest.approx(best.cost, rel=0.02)


def test_a_short_log_is_told_what_age_cost_to_expect_from_a_fresh_start():
    items = fo.Items(np.ones(20_000), 1)
    slow = solution(items, [0.8, 0.2], [[0]] * 20_000)
    report = fo.simulate(slow, trace=poisson_log(items, 200_000))
    age_cost, expected = report.estimates["age_cost"], float(report.notes[0].split()[-1][:-1])
    assert age_cost.value == pytest.approx(expected, rel=0.02)
    assert age_cost.value < age_cost.predicted / 2


@pytest.mark.parametrize("disorder", [0, 20, 5000], ids=["sorted", "within window", "beyond it"])
def test_rows_out_of_order_are_served_in_order(monkeypatch, disorder):
    items = fo.Items.zipf(10, 1.0, 5.0, 0.1)
    best, events = fo.solve(fo.Problem(items)), poisson_log(items, 3000)
    monkeypatch.setattr(replay, "CHUNK", 64)
    monkeypatch.setattr(trace, "CHUNK", 64)
    expected = fo.simulate(best, trace=events).cost
    monkeypatch.setattr(trace, "SORT_WINDOW", 100)
    monkeypatch.setattr(reader, "_ROWS", 250)
    order = np.argsort(np.arange(3000) + np.random.default_rng(0).uniform(0, disorder, 3000))
    seen = []
    report = fo.simulate(best, trace=events[order], progress=seen.append)
    assert report.cost == pytest.approx(expected, rel=1e-12)
    assert (seen != sorted(seen)) == (disorder > 100)  # only then is the log read again


@needs_shared
def test_cloudphysics_against_its_own_fit():
    path = SHARED / "data" / "cloudphysics-trace.csv.gz"
    report = fo.simulate(fo.solve(fo.Problem(fo.fit(path).items)), trace=path)
    assert report.no_caching == pytest.approx(46_974 / 7200)
    assert (report.writes, report.unknown_requests) == (66_898, 0)
    fetches = report.estimates["fetch_cost"]  # these do not depend on the timing of events
    assert fetches.value == pytest.approx(fetches.predicted, rel=0.05)
