"""Leaves that count copies: each is below every split in its box, and close in a small box."""

import itertools

import numpy as np
import pytest

import freshopt as fo
from freshopt.checker import counting
from freshopt.checker.boxes import Boxes
from freshopt.checker.statement import Statement


def lagrangian(problem, split, price):
    """The least over every set of the real caches, with a price on storage."""
    held = np.array(list(itertools.product([0, 1], repeat=len(split))))
    miss, items = ((1 - held) @ split)[:, None], problem.items
    with np.errstate(all="ignore"):
        cost = problem.b * miss + np.where(problem.a > 0, problem.a * (1 / miss - 1), 0)
    paid = cost + price * held.sum(axis=1)[:, None] * items.size
    return paid.min(axis=0).sum() - price * problem.limits.storage


def leaf(problem, shares, reach, largest, prices, goal, pivot=0):
    stated, centre = Statement(problem), np.array([shares])
    box = Boxes((centre - reach).clip(0), (centre + reach).clip(max=1), centre, np.array([pivot]))
    leaves = counting.CountingLeaves(stated, stated.costs, largest, has_tail=len(shares) > largest)
    with np.errstate(all="ignore"):
        return leaves.bounds(box, np.array([prices]), goal)[0]


def stored(rng, count, sizes=1.0):
    items = fo.Items(rng.lognormal(0, 0.5, count), rng.choice([0, 0.01, 0.3], count), size=sizes)
    return fo.Problem(items, 1, 1, fo.Caches(count=5), fo.Limits(storage=count))


def test_a_leaf_is_below_the_lagrangian_of_any_split_in_its_box():
    rng = np.random.default_rng(0)
    for _ in range(150):
        problem, price = stored(rng, 6, rng.integers(1, 4, 6)), rng.choice([0, 0.003, 0.05])
        split = -np.sort(-rng.dirichlet(np.ones(5) * rng.choice([0.3, 5])))
        largest, n = rng.integers(1, 5), rng.integers(1, 4)
        shares = np.append(split[:largest], split[largest:].sum())
        reach = rng.choice([1e-12, 0.01, 0.1])
        shares += reach * rng.uniform(-1, 1, len(shares))
        pivot = rng.integers(largest + 1)
        bound = leaf(problem, shares, reach, largest, [price, n], np.inf, pivot)
        assert -np.inf < bound <= lagrangian(problem, split, price) + 1e-13


def test_without_a_tail_a_small_box_loses_nothing():
    rng, split = np.random.default_rng(1), np.array([0.4, 0.3, 0.15, 0.1, 0.05])
    problem = stored(rng, 20)
    true = lagrangian(problem, split, 0.02)
    assert leaf(problem, split, 1e-13, 5, [0.02], np.inf) == pytest.approx(true, rel=1e-11)


@pytest.mark.parametrize("sizes", [1.0, np.arange(3000) % 2 + 1.0])
def test_a_grid_loses_a_little_and_gives_way_to_a_finer_one(sizes):
    rng, split = np.random.default_rng(2), np.array([0.4, 0.3, 0.15, 0.1, 0.05])
    problem = stored(rng, 3000, sizes)
    true = lagrangian(problem, split, 0.02)
    coarse = leaf(problem, split, 1e-13, 5, [0.02], 0.0)
    assert true * 0.997 < coarse < true * (1 - 1e-6)
    assert (coarse + true) / 2 <= leaf(problem, split, 1e-13, 5, [0.02], (coarse + true) / 2) < true
