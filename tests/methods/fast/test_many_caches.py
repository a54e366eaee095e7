"""The fast methods where not every set of caches can be listed."""

import numpy as np
import pytest
from support import brute_force, random_items, random_split

import freshopt as fo


@pytest.mark.parametrize("seed", range(25))
def test_the_search_beyond_the_table_of_sums_is_exact(seed, monkeypatch):
    monkeypatch.setattr("freshopt.methods.fast.subset_sums._TABLE_SIZE", 8)
    rng = np.random.default_rng(seed)
    split = (
        random_split(rng, 9) if seed % 2 else rng.dirichlet(np.full(9, 10.0 ** (seed % 3 - 0.5)))
    )
    limits = fo.Limits(mean_age=1.0 if seed % 4 == 0 else None)
    problem = fo.Problem(random_items(rng, 6), 1, 1, fo.Caches(split), limits)
    solution = fo.solve(problem, method="subset-sums", gap=1e-12)
    assert solution.status == "optimal"
    assert solution.cost == pytest.approx(brute_force(problem), rel=1e-12)


def test_sixty_round_shares_are_solved_exactly():
    problem = fo.Problem(fo.Items.zipf(300, 1, 5, 0.1), caches=fo.Caches([1] * 20 + [2] * 40))
    as_equal = fo.solve(fo.Problem(problem.items, caches=fo.Caches("equal", 100)))
    solution = fo.solve(problem, gap=0)
    assert solution.status == "optimal"
    assert solution.cost == pytest.approx(as_equal.cost, rel=1e-13)


def test_knapsacks_and_single_item_models_confirm_fourteen_caches():
    split = np.random.default_rng(0).dirichlet(np.ones(14))
    report = fo.verify(fo.Problem(fo.Items.zipf(3, 1, 5, 10.0), caches=fo.Caches(split)))
    assert [check.verdict for check in report.checks[:3]] == ["agrees"] * 3


@pytest.mark.parametrize("seed", range(15))
def test_greedy_matches_the_replica_model_under_unequal_capacities(seed):
    rng = np.random.default_rng(seed)
    caches = fo.Caches("equal", 12, capacity=rng.integers(0, 30, 12) * 0.3)
    drawn = random_items(rng, 40)
    items = fo.Items(drawn.request_rate, drawn.update_rate, size=0.3)
    limits = fo.Limits(storage=25 if seed % 2 else None, mean_age=2 if seed % 3 == 0 else None)
    problem = fo.Problem(items, 1, 1, caches, limits)
    greedy, mip = (fo.solve(problem, method=name, gap=1e-9) for name in ("greedy", "mip"))
    assert (greedy.status, mip.status) == ("optimal", "optimal")
    assert greedy.cost == pytest.approx(mip.cost, rel=1e-9)
