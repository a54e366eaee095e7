import math
from dataclasses import replace

import numpy as np
import pytest
from support import item_cost, random_items, random_split

import freshopt as fo
from freshopt.core.problem import paper_workload
from freshopt.simulation import poisson, simulate
from freshopt.simulation.system import Copies, Events, Placement, Scheme, System


def with_policy(problem, split, placement):
    policy = fo.Policy(split, placement)
    return fo.Solution(problem, policy, "feasible", "given", None, None, None, 0, 0)


def zipf(update_rate, count=100):
    return fo.solve(fo.Problem(fo.Items.zipf(count, 1.0, 5.0, update_rate)))


def errors_off(report, truth):
    """How many standard errors the estimate is from a value."""
    return abs(report.cost - truth) / ((report.interval[1] - report.cost) / 2)


def test_intervals_cover_the_prediction_about_95_times_in_100():
    # Each of the 64 runs has 50 requests, far fewer than most items wait for a refresh.
    solution = zipf(0.01)
    reports = [fo.simulate(solution, requests=3200, seed=seed) for seed in range(300)]
    for name in reports[0].estimates:
        # Three standard deviations of a binomial count either side of 0.95.
        assert 0.912 <= np.mean([r.estimates[name].covered for r in reports]) <= 0.988, name
    costs = np.array([report.cost for report in reports])
    assert abs(costs.mean() - solution.cost) < 3 * costs.std() / math.sqrt(len(costs))


def test_the_papers_workload_needs_no_warm_up_but_a_cold_start_would(monkeypatch):
    solution = fo.solve(paper_workload())
    report = fo.simulate(solution, requests=200_000)
    assert errors_off(report, 2.99215232) < 3
    assert not report.notes
    monkeypatch.setattr(poisson, "time_since_fetch", lambda rate, *_: np.zeros(len(rate)))
    assert errors_off(fo.simulate(solution, requests=200_000), 2.99215232) > 10


def test_a_long_run_from_a_cold_start_agrees_so_the_start_does_not_make_the_answer(monkeypatch):
    monkeypatch.setattr(poisson, "time_since_fetch", lambda rate, *_: np.zeros(len(rate)))
    monkeypatch.setattr(poisson, "CHUNK", 1000)  # so that clocks and ages cross chunks
    solution = with_policy(fo.Problem(fo.Items([2, 1], [3, 1]), 1, 1), [0.5, 0.5], [[0], [1]])
    assert errors_off(fo.simulate(solution, requests=1_000_000), 1.5 + 4) < 3


@pytest.mark.parametrize(
    "age_term",
    [lambda a, y: a * y, lambda a, y: a / (1 - y), lambda a, y: 1.05 * a * y / (1 - y)],
    ids=["no waiting for a miss", "misses age too", "5% too high"],
)
def test_a_wrong_cost_formula_is_caught(monkeypatch, age_term):
    solution = zipf(0.5)
    honest = fo.simulate(solution, requests=500_000)
    assert honest.covered

    def wrong(problem, policy):
        age_cost = age_term(problem.a, policy.hit_ratio).sum()
        return replace(fo.evaluate(problem, policy), age_cost=age_cost)

    monkeypatch.setattr(simulate, "evaluate", wrong)
    report = fo.simulate(solution, requests=500_000)
    assert report.cost == honest.cost
    assert not report.covered
    assert "outside the interval" in repr(report)


@pytest.mark.parametrize("seed", range(12))
def test_any_policy_with_own_costs_static_and_unrequested_items(seed):
    rng = np.random.default_rng(seed)
    problem, split = fo.Problem(random_items(rng, 8, own_costs=True)), random_split(rng, 7)
    held = rng.random((8, 7)) < 0.5
    held[problem.items.update_rate > 0, split.argmax()] = False
    truth = sum(item_cost(problem, n, split[~held[n]].sum()) for n in range(8))
    report = fo.simulate(with_policy(problem, split, held), requests=100_000, seed=seed)
    assert errors_off(report, truth) < 4


@pytest.mark.parametrize("seed", range(10))
def test_the_system_matches_a_loop_over_events_and_caches(seed):
    rng = np.random.default_rng(seed)
    problem, split = fo.Problem(random_items(rng, 5, own_costs=True)), random_split(rng, 20)
    held = rng.random((5, 20)) < rng.choice([0, 0.5, 0.8, 1], (5, 1))
    system = System(problem, fo.Policy(split, held), np.random.default_rng(1))
    same_draws = np.random.default_rng(1)
    origin, copy = np.zeros(5), np.zeros((5, 20))
    for _ in range(4):
        items = np.sort(rng.integers(5, size=40))
        updates, asked = rng.poisson(1, 40), rng.random(40) < 0.8
        caches = np.searchsorted(np.cumsum(split), same_draws.random(40))
        expected = np.zeros(6)
        for n, k, count, is_request in zip(items, caches, updates, asked, strict=True):
            origin[n] += count
            if is_request and held[n, k]:
                age = origin[n] - copy[n, k]
                expected += (1, 1, age, 0, age * problem.items.age_cost[n], 0)
            elif is_request:
                copy[n] = origin[n]
                expected += (1, 0, 0, problem.items.fetch_cost[n], 0, 1)
        assert system.serve(Events(items, np.zeros(40), updates, asked)) == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(5))
def test_the_running_sums_give_what_the_compiled_loop_does(seed):
    rng = np.random.default_rng(seed)
    sums, loop = (Copies(Scheme("freshopt"), np.arange(6)) for _ in range(2))
    sums.behind[0] = loop.behind[0] = math.inf
    for _ in range(4):
        items, found = np.sort(rng.integers(6, size=30)), rng.random(30) < 0.8
        events = Events(items, np.zeros(30), rng.poisson(1, 30), rng.random(30) < 0.8)
        quick, plain = sums.serve(events, found, sorted_by_item=True), loop.serve(events, found)
        assert np.array_equal(quick, plain)


def test_a_million_caches_are_routed_by_share():
    stop = np.array([250_000, 10**6])
    policy = fo.Policy.from_runs(np.full(10**6, 1e-6), 3, np.arange(2), np.zeros(2, int), stop)
    events = Events(np.repeat([0, 1, 2], 10_000), None, None, None)
    hits = Placement(policy).finds(events, np.random.default_rng(0))
    assert hits.reshape(3, -1).mean(axis=1) == pytest.approx([0.25, 1, 0], abs=0.015)


def test_a_seed_fixes_the_result_and_every_request_is_served():
    solution, seen = zipf(0.01), []
    first = fo.simulate(solution, requests=1001, seed=7, progress=seen.append)
    assert first.requests == seen[-1] == 1001
    assert fo.simulate(solution, requests=1001, seed=7).to_dict() == first.to_dict()
    assert fo.simulate(solution, requests=1001, seed=8).cost != first.cost


@pytest.mark.parametrize("scale", [1e-90, 1e90])
def test_the_unit_of_time_does_not_matter(scale):
    def run(scale):
        problem = fo.Problem(fo.Items([2 * scale, scale], scale), scale, scale)
        return fo.simulate(with_policy(problem, [0.5, 0.5], [[0], [1]]), requests=2000)

    assert np.divide(run(scale).interval, scale**2) == pytest.approx(run(1).interval)


@pytest.mark.parametrize("update_rate", [1e-8, 1e-14])
def test_a_run_too_short_to_see_misses_says_so(update_rate):
    reports = [fo.simulate(zipf(update_rate), requests=5000, seed=seed) for seed in range(10)]
    misled = [report for report in reports if not report.covered]
    assert len(misled) >= 3
    assert all("too short" in report.notes[0] for report in misled)


def test_a_copy_that_is_never_refreshed_has_no_finite_prediction():
    report = fo.simulate(with_policy(fo.Problem(fo.Items([1], 1)), [1], [[0]]), requests=1000)
    assert report.to_dict()["predicted"] is None
    assert 0 < report.cost < math.inf
    assert not report.covered
    assert "never refreshed" in report.notes[0]


@pytest.mark.parametrize(
    "items", [fo.Items([0, 0], 1), fo.Items([1, 0], 0)], ids=["idle", "static"]
)
def test_a_system_that_costs_nothing(items):
    report = fo.simulate(fo.solve(fo.Problem(items)), requests=100)
    assert (report.cost, report.interval, report.covered, report.notes) == (0, (0, 0), True, ())


def test_the_prediction_is_recomputed_and_a_false_claim_is_pointed_out():
    solution = zipf(0.01)
    report = fo.simulate(replace(solution, cost=1e-3), requests=100_000)
    assert report.predicted == solution.cost
    assert "not that of its policy" in report.notes[0]


def test_ages_too_large_to_count_are_refused():
    solution = with_policy(fo.Problem(fo.Items([1], 1e40)), [0.5, 0.5], [[0]])
    with pytest.raises(fo.InputError, match="Item '1' changes about"):
        fo.simulate(solution, requests=100)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"requests": 0}, "--requests is 0"),
        ({"requests": 1e30}, "--requests is 1e"),
        ({"seed": -1}, "--seed is -1"),
        ({"key": "url"}, "--key is not an option for random events"),
        ({"trace": "log.csv", "requests": 10}, "replayed whole"),
        ({"trace": "log.csv", "period": 0}, "--period is 0"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(fo.InputError, match=message):
        fo.simulate(zipf(0.01), **options)


def test_a_solution_without_a_policy_is_refused():
    with pytest.raises(fo.InputError, match="infeasible and has no policy"):
        fo.simulate(replace(zipf(0.01), policy=None, status="infeasible"))
