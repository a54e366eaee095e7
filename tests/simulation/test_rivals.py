"""The rivals' formulae against their simulation, and both against plain loops."""

import itertools
import math

import numpy as np
import pytest
from scipy import integrate, optimize, stats
from support import random_items
from traffic import poisson_log, unsolved

import freshopt as fo
from freshopt.core.ageing import Ageing, Linear, ageing_of
from freshopt.simulation import planning
from freshopt.simulation.formulae import Demand, Formulae
from freshopt.simulation.planning import knapsack, with_places
from freshopt.simulation.room import fair_room
from freshopt.simulation.system import Scheme

FIXED = ("no-cache", "ttl", "one-ttl", "push", "invalidate")


class Root(Linear):
    """Only its penalty matters to a rival."""

    linear = False

    def penalty(self, versions):
        return np.sqrt(versions)


AGEINGS = ["linear", "quadratic", "stale", (0, 0, 1, 4), Root()]


@pytest.fixture(autouse=True)
def short_pilot(monkeypatch):
    monkeypatch.setattr(planning, "PILOT", 20_000)


def timer_cost(h, rate, updates, age_cost, ttl):
    """By renewal and reward, with c_f = 1."""
    versions = np.arange(int(2 * updates * ttl) + 100.0)
    paid = integrate.quad(lambda t: h(versions) @ stats.poisson.pmf(versions, updates * t), 0, ttl)
    return (1 + age_cost * rate * paid[0]) / (ttl + 1 / rate)


@pytest.mark.parametrize("ageing", AGEINGS, ids=str)
def test_the_formulae_hold_to_random_events_and_to_a_log_that_starts_cold(ageing):
    items = fo.Items([4, 2, 1, 1, 0, 1], [0.5, 1, 0.1, 2, 1, 0], age_cost=[1, 0.2, 2, 0.3, 1, 1])
    problem = unsolved(fo.Problem(items, ageing=ageing, caches=fo.Caches([0.7, 0.3], capacity=4)))
    said = fo.compare(problem, requests=2)
    random = fo.compare(problem, simulate=True, requests=600_000)
    logged = fo.compare(problem, trace=poisson_log(items, 300_000))
    for name in FIXED:
        low, high = random[name].interval
        assert abs(random[name].cost - said[name].cost) <= high - low <= 0.03 * high
        for run in random, logged:
            for field in ("fetch_cost", "age_cost", "hit_ratio", "origin_rate"):
                expected = pytest.approx(getattr(said[name], field), rel=0.04)
                assert getattr(run[name], field) == expected, (name, field)
        if math.isfinite(said[name].mean_age):
            assert random[name].mean_age == pytest.approx(said[name].mean_age, rel=0.04)
    assert logged["lru"].cost == pytest.approx(random["lru"].cost, rel=0.02)


def test_runs_far_shorter_than_a_timer_start_in_its_steady_state():
    problem = fo.Problem(fo.Items.zipf(100_000, 0.3, 100.0, 1e-4), age_cost=0.05)
    said = fo.compare(unsolved(problem), requests=2)
    run = fo.compare(unsolved(problem), simulate=True, requests=100_000)
    assert said.ttl.min() * 100 > 50 * 100_000 / 16  # in requests, against a run's
    for name in FIXED:
        assert run[name].cost == pytest.approx(said[name].cost, rel=0.03)
    assert run["lru"].cost == pytest.approx(said["one-ttl"].cost, rel=0.03)  # nothing is evicted


@pytest.mark.parametrize("ageing", AGEINGS, ids=str)
@pytest.mark.parametrize(
    ("rate", "updates", "age_cost"), [(5, 1, 0.7), (0.1, 3, 1.5), (1, 1e-4, 3)]
)
def test_the_best_timer_and_push_are_the_least_of_their_costs(ageing, rate, updates, age_cost):
    ageing: Ageing = ageing_of(ageing)
    formulae, demand = (
        Formulae(ageing),
        Demand(*np.array([[rate], [updates], [1], [age_cost]], float)),
    )
    ttl, every = formulae.best_ttl(demand), formulae.best_push(demand)

    def cost(x):
        return timer_cost(ageing.penalty, rate, updates, age_cost, math.exp(x) / updates)

    best = optimize.minimize_scalar(cost, bounds=(-8, 3), options={"xatol": 1e-3}).fun
    found = rate - formulae.saving(Scheme("ttl", ttl=ttl), demand)[0]
    assert found <= best * (1 + 1e-6)
    never = age_cost * rate * ageing.penalty(np.array([1e9]))[0]
    exact = cost(math.log(ttl[0] * updates)) if np.isfinite(ttl[0]) else never
    assert found == pytest.approx(exact, rel=1e-6)

    j = np.arange(1, 500.0)
    pushes = updates / j + age_cost * rate * np.cumsum(ageing.penalty(j - 1)) / j
    found = rate - formulae.saving(Scheme("push", push_every=every), demand)[0]
    assert found == pytest.approx(min(pushes.min(), never))


def test_the_table_for_any_ageing_cost_gives_the_linear_closed_forms():
    class Tabulated(Linear):
        linear = False

    rng = np.random.default_rng(0)
    demand = Demand(*10 ** rng.uniform(-3, 3, (4, 2000)))
    costs = []
    for formulae in Formulae(Linear()), Formulae(Tabulated()):
        timer, push = formulae.best_ttl(demand), formulae.best_push(demand)
        rivals = Scheme("ttl", ttl=timer), Scheme("push", push_every=push)
        costs.append([formulae.saving(rival, demand) for rival in rivals])
    a, b = demand.age_cost * demand.update_rate, demand.fetch_cost * demand.request_rate
    assert b - costs[0][0] == pytest.approx(2 * a * b / (np.sqrt(a * a + 2 * a * b) + a), rel=1e-8)
    assert b - np.array(costs[1]) == pytest.approx(b - np.array(costs[0]), rel=1e-7)


def test_a_long_list_with_one_late_step():
    ageing = ageing_of((0.0,) * 9999 + (1.0,))
    formulae, demand = Formulae(ageing), Demand(*np.array([[1.0], [100], [1], [1]]))
    ttl = formulae.best_ttl(demand)
    exact = timer_cost(ageing.penalty, 1, 100, 1, ttl[0])
    assert 1 - formulae.saving(Scheme("ttl", ttl=ttl), demand)[0] == pytest.approx(exact, rel=1e-6)
    assert all(timer_cost(ageing.penalty, 1, 100, 1, ttl[0] * f) > exact for f in (0.998, 1.002))
    assert formulae.best_push(demand) == 10_000


@pytest.mark.parametrize("seed", range(30))
def test_the_knapsack_against_every_subset(seed):
    rng = np.random.default_rng(seed)
    size = rng.choice([0, 1, 2, *rng.lognormal(0, 1, 8)], 12)
    value = rng.normal(1, 1, 12) if seed % 2 else size + rng.uniform(0, 0.1, 12)
    room, sets = rng.uniform(0, size.sum()), np.array(list(itertools.product([0, 1], repeat=12)))
    chosen, best = knapsack(value, size, room), (sets @ value)[sets @ size <= room].max()
    assert size[chosen].sum() <= room
    assert value[chosen].sum() == pytest.approx(best)
    few = with_places(value, size, room, 3)
    assert (few.sum() <= 3, size[few].sum() <= room) == (True, True)
    assert (
        value[few].sum() >= 0.9 * (sets @ value)[(sets @ size <= room) & (sets.sum(1) <= 3)].max()
    )


def test_a_large_knapsack_nearly_reaches_the_bound_of_its_relaxation():
    rng = np.random.default_rng(0)
    size, value = rng.lognormal(0, 1.5, (2, 20_000))
    order, room = np.argsort(size / value), 0.02 * size.sum()
    chosen = knapsack(value, size, room)
    assert size[chosen].sum() <= room
    bound = np.interp(room, np.cumsum(size[order]), np.cumsum(value[order]))
    assert value[chosen].sum() >= bound * (1 - 1e-5)


@pytest.mark.parametrize("seed", range(8))
def test_one_ttl_against_every_subset_on_a_fine_grid(seed):
    items = random_items(np.random.default_rng(seed), 7, sizes=True, own_costs=True)
    problem = fo.Problem(items, caches=fo.Caches(count=1, capacity=4))
    sets = np.array(list(itertools.product([0, 1], repeat=7)))
    hits = items.request_rate * np.append(np.geomspace(1e-3, 1e4, 5000), 1e12)[:, None]
    age = problem.a * hits * hits / 2 / np.maximum(items.request_rate, 1e-9) * items.request_rate
    saving = problem.b - (problem.b + age) / (1 + hits)
    best = problem.b.sum() - (saving @ sets[sets @ items.size <= 4].T).max()
    report = fo.compare(unsolved(problem), requests=2)
    assert report["one-ttl"].cost == pytest.approx(best, rel=1e-5, abs=1e-9)
    assert report["ttl"].cost <= report["one-ttl"].cost * (1 + 1e-12)


def test_a_sample_finds_the_single_ttl_of_a_large_catalogue(monkeypatch):
    problem = fo.Problem(fo.Items.zipf(20_000, 0.8, 5.0, 0.001))

    def one_ttl():
        planner = planning.Planner(problem, fair_room(unsolved(problem)))
        return planner.priced(list(planner.rivals())[2])[1].figures(1)["cost"]

    whole = one_ttl()
    monkeypatch.setattr(planning, "_SAMPLE", 500)
    assert one_ttl() == pytest.approx(whole, rel=1e-7)
