"""Theorem 1 and Propositions 1 and 4, at their corners."""

import itertools

import numpy as np
import pytest

import freshopt as fo


def solved(requests, updates, **options):
    return fo.solve(fo.Problem(fo.Items(requests, updates), 1.0, 1.0, **options))


def test_theorem_1_nests_the_items_and_leaves_the_last_cache_empty():
    solution = solved([1, 1, 1], [0.25, 4.0, 0.01])
    assert solution.split == pytest.approx([0.4, 0.5, 0.1])
    assert [solution.policy.caches_of(n) for n in range(3)] == [[1], [], [0, 1]]
    assert solution.cost == pytest.approx(3 - 0.5**2 - 0.9**2)


def test_items_that_tie_up_to_rounding_share_one_cache():
    requests = np.array([0.1, 0.3, 0.7, 1.1, 3.3])
    assert solved(requests, requests * 0.09).split == pytest.approx([0.7, 0.3])


def test_with_nothing_worth_caching_there_is_one_empty_cache():
    solution = solved([1, 2, 0], [1, 5, 0])
    assert (solution.split, solution.occupancy, solution.cost) == ([1.0], 0, 3.0)


def test_static_items_go_everywhere_and_cost_nothing():
    solution = solved([1, 2, 0], 0)
    assert (solution.split, solution.occupancy, solution.cost, solution.gap) == ([1.0], 2, 0, 0)


@pytest.mark.parametrize("method", ["closed-form", "convex"])
@pytest.mark.parametrize("rho", [1e-12, 1e-40])
def test_a_tiny_ratio_keeps_its_precision(rho, method):
    solution = fo.solve(fo.Problem(fo.Items([1, 1], [rho, 4 * rho]), 1, 1), method=method)
    assert solution.status == "optimal"
    assert solution.cost == pytest.approx(6 * rho**0.5 - 5 * rho, rel=1e-12, abs=0)


def test_proposition_4_never_fills_every_cache_with_an_item_that_changes():
    assert solved([1, 1], [1e-40, 0], caches=fo.Caches("equal", 5)).occupancy == 4 + 5


def test_a_count_that_is_large_enough_gets_the_theorem():
    solution = solved([1, 1], [0.25, 0.01], caches=fo.Caches(count=3))
    assert (solution.method, solution.gap) == ("closed-form", 0)


@pytest.mark.parametrize("seed", range(30))
def test_proposition_1_is_the_rule_as_printed(seed):
    rng = np.random.default_rng(seed)
    split, rho = rng.dirichlet(np.ones(5)), rng.uniform(0, 1.1) ** 2
    subsets = [s for size in range(6) for s in itertools.combinations(range(5), size)]
    fitting = [s for s in subsets if split[list(s)].sum() <= max(0, 1 - rho**0.5)]
    chosen = set(max(fitting, key=lambda s: split[list(s)].sum()))
    smallest, left = min(set(range(5)) - chosen, key=split.item), 1 - split[list(chosen)].sum()
    if split[smallest] < left - rho / left:
        chosen.add(smallest)
    problem = fo.Problem(fo.Items([1.0], rho), 1, 1, fo.Caches(split))
    assert fo.solve(problem, method="proposition-1").policy.caches_of(0) == sorted(chosen)
