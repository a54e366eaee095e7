"""The MILP of problem (4), whose shares are variables."""

from pathlib import Path

import numpy as np
import pytest
from support import brute_force, random_items

import freshopt as fo


@pytest.mark.parametrize("seed", range(9))
def test_it_reproduces_theorem_1_once_there_are_enough_caches(seed):
    scale = (1, 1e-9, 1e9)[seed % 3]
    items = random_items(np.random.default_rng(seed), 3)
    theorem = fo.solve(fo.Problem(items, scale, scale))
    problem = fo.Problem(items, scale, scale, fo.Caches(count=len(theorem.split)))
    solution = fo.solve(problem, method="mip", gap=1e-6)
    assert solution.status == "optimal"
    assert solution.cost == pytest.approx(theorem.cost, rel=1e-6, abs=0)


@pytest.mark.parametrize("seed", range(24))
def test_no_split_on_a_grid_beats_it_under_limits(seed):
    rng = np.random.default_rng(seed)
    items, low, high = (
        random_items(rng, 3, sizes=True),
        0.2 * (seed % 2),
        0.7 + 0.3 * (seed % 3 > 0),
    )
    limits = fo.Limits(
        storage=rng.choice([3, 99]),
        origin_rate=rng.choice([0.6, 0.8, 1]) * items.request_rate.sum(),
        mean_age=rng.choice([0.5, 99]),
    )
    caches = fo.Caches(count=2, capacity=[3, 1.5], min_share=low, max_share=high)
    problem = fo.Problem(items, 1, 1, caches, limits)
    splits = [(i / 100, 1 - i / 100) for i in range(101)]
    allowed = [s for s in splits if all(x == 0 or low <= x <= high for x in s)]
    best = min(brute_force(problem, split) for split in allowed)
    solution = fo.solve(problem, method="mip")
    if solution.status == "infeasible":
        assert best == np.inf
    else:
        assert solution.status == "optimal"
        assert solution.lower_bound <= best * (1 + 1e-10)
        assert solution.cost == pytest.approx(brute_force(problem, solution.split), rel=1e-4)


@pytest.mark.parametrize("seed", range(20))
def test_its_bound_holds_where_the_best_miss_shares_are_tiny(seed):
    rng = np.random.default_rng(seed)
    rates, best = rng.lognormal(0, 1.5, 2), 10 ** rng.uniform(-5, -4, 2)
    problem = fo.Problem(fo.Items(rates, rates * best**2), 1, 1, fo.Caches(count=3))
    solution, least = fo.solve(problem, method="mip"), rates @ (2 * best - best**2)
    assert solution.status == "optimal"
    assert solution.lower_bound <= least * (1 + 1e-9)


def test_share_bounds_that_rule_out_a_tiny_miss_share_are_seen():
    problem = fo.Problem(fo.Items([1.0], [1e-10]), 1, 1, fo.Caches(count=2, max_share=0.6))
    solution = fo.solve(problem, method="mip")
    assert (solution.status, solution.cost) == ("optimal", pytest.approx(0.4))


def test_a_large_model_has_a_good_policy_before_its_search_begins():
    problem = fo.Problem(fo.Items.zipf(300, 1.0, 5.0, 0.1), caches=fo.Caches(count=4))
    costs = []

    def stop_at_the_first_good_policy(progress):
        costs.append(progress.cost)
        if progress.cost < 4:
            raise KeyboardInterrupt

    fo.solve(problem, method="mip", progress=stop_at_the_first_good_policy)
    assert costs[-1] < 1.1 * fo.solve(problem).cost


def test_shares_that_a_solver_gives_to_unused_caches_do_not_end_the_solve():
    problem = fo.read_problem(Path(__file__).with_name("split-short-of-one.toml"))
    solution = fo.solve(problem, method="mip", time_limit=2)
    assert solution.lower_bound <= 51500.32  # what the best known policy costs
    assert solution.policy is None or fo.evaluate(problem, solution.policy).feasible


@pytest.mark.parametrize(
    ("shares", "used", "bounds", "repaired"),
    [
        ([1 - 3e-6, 1e-6, 2e-6], [1, 0, 0], {}, [1, 0, 0]),
        ([0.5 - 1e-5, 0.5 - 1e-5, 2e-5], [1, 1, 0], {"max_share": 0.5}, [0.5, 0.5, 0]),
        ([0.5 + 1e-5, 0.5, 0], [1, 1, 0], {"min_share": 0.5}, [0.5, 0.5, 0]),
        ([0.6, 0.4, 0], [1, 0, 0], {"max_share": 0.6}, [1, 0, 0]),
        ([0, 0, 0], [0, 0, 0], {}, [1 / 3] * 3),
    ],
)
def test_any_shares_are_repaired_to_a_split(shares, used, bounds, repaired):
    model = fo.formulate(fo.Problem(fo.Items([1.0], 0.1), caches=fo.Caches(count=3, **bounds)))
    model.share.set_values(dict(enumerate(shares)))
    model.used.set_values(dict(enumerate(used)))
    assert model._freshopt.formulation.policy().split == pytest.approx(repaired, abs=1e-15)
