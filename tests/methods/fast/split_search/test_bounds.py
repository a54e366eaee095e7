"""Each bound on its own. In a whole search, a good policy can hide a bound that is too high."""

import math
from dataclasses import replace

import numpy as np
import pytest
from support import AGEINGS, brute_force, random_items, random_variant

import freshopt as fo
from freshopt.core.search import Search
from freshopt.methods.fast.presolve import Groups
from freshopt.methods.fast.split_search.lagrangian import BoxLagrangian, FeatureRows
from freshopt.methods.fast.split_search.pooled import PooledProblem
from freshopt.methods.fast.split_search.ranking import rank_items
from freshopt.methods.fast.split_search.splits import Boxes, Layout, within_bounds


def random_split(rng, problem):
    """An allowed split in the search's order, falling in each class, often on a share bound."""
    caches, layout = problem.caches, Layout(problem)
    used = rng.choice(caches.usable_counts) if caches.min_share else caches.count
    split = within_bounds(rng.dirichlet(np.ones(used)), *caches.share_bounds)
    split = rng.permutation(np.pad(split, (0, len(layout) - used)))
    for label in set(layout.classes):
        split[layout.classes == label] = -np.sort(-split[layout.classes == label])
    return split


def boxes_around(rng, problem, split, depth=24):
    """Ever smaller boxes of the tree that hold a split; some box must."""
    splits, found = Layout(problem).space, []
    boxes = splits.root()
    for _ in range(depth):
        holds = ((boxes.low <= split + 1e-15) & (split <= boxes.high + 1e-15)).all(axis=1)
        assert holds.any()
        found.append(box := boxes.take(np.flatnonzero(holds)[:1]))
        if not box.wide.any():
            break
        worth = (box.high - box.low) * rng.random(len(split))
        parts, _, kept = splits.cut(box, splits.share_to_cut(box, worth))
        boxes = parts.take(kept)
    return Boxes(*map(np.vstack, zip(*found, strict=True)))


def share_bounds(seed):
    return [{}, {"max_share": 0.6}, {"min_share": 0.15}][seed % 3]


def priced(problem, steps=None, merge=True):
    rows = FeatureRows(Groups.of(problem, merge), Layout(problem).caches)
    search = Search(problem)
    items = rows.items if steps is None else rows.items.on_grid(steps, search)
    return BoxLagrangian(search, rows, items, float(problem.b.sum()) or 1.0)


def box_bounds(priced, boxes, copies=None):
    state = np.repeat(priced.first_state, len(boxes.low))
    for _ in range(2):
        found = priced.box_bounds(boxes, state, math.inf, copies)
        state = found.state
    return found.value


def pooled_bound(problem):
    PooledProblem(search := Search(problem), Groups.of(problem)).prove()
    return search.bound


@pytest.mark.parametrize("seed", range(60))
def test_bounds_without_limits_hold_and_tighten(seed):
    rng = np.random.default_rng(seed)
    caches = fo.Caches(count=int(rng.integers(2, 6)), **share_bounds(seed))
    problem = fo.Problem(random_items(rng, 12), 1, 1, caches, ageing=AGEINGS[seed % 5])
    ranking, split = rank_items(Search(problem), problem.form.cost), random_split(rng, problem)
    boxes, cost = boxes_around(rng, problem, split, 70), brute_force(problem, split)
    assert ranking.costs(split[None])[0] == pytest.approx(cost, rel=1e-12)
    assert fo.evaluate(problem, ranking.policy(split)).cost == pytest.approx(cost, rel=1e-12)
    for bounds in (ranking.interval_bounds(boxes), ranking.corner_bounds(boxes)):
        assert bounds.max() <= cost
        assert bounds[-1] > 0.999 * cost
    assert pooled_bound(problem) <= cost


@pytest.mark.parametrize("ageing", ["linear", "quadratic"])
def test_the_corner_bound_is_of_second_order(ageing):
    items = fo.Items.zipf(5000, 1.0, 5.0, 0.01)
    problem = fo.Problem(items, caches=fo.Caches(count=3), ageing=ageing)
    best = fo.solve(problem, gap=1e-9)
    widths = np.array([[1e-3], [1e-4]])
    boxes = Boxes(best.policy.split - widths, best.policy.split + widths)
    ranking = rank_items(Search(problem), problem.form.cost)
    wide, narrow = best.cost - ranking.corner_bounds(boxes)
    assert 0 < narrow < wide / 50
    wide, narrow = best.cost - ranking.interval_bounds(boxes)
    assert narrow > wide / 20


@pytest.mark.parametrize("seed", range(100))
def test_bounds_under_limits_and_rules_hold(seed):
    rng = np.random.default_rng(seed)
    problem = random_variant(rng, "few")
    if problem.caches.count > 1:
        problem = replace(problem, caches=replace(problem.caches, **share_bounds(seed)))
    split, whole = random_split(rng, problem), np.zeros(problem.caches.count)
    whole[Layout(problem).caches] = split
    cost = brute_force(problem, whole)
    assert box_bounds(priced(problem), boxes_around(rng, problem, split, 16)).max() <= cost
    assert pooled_bound(problem) <= cost


def test_the_pooled_bound_knows_that_an_age_limit_costs_a_whole_share():
    caches, limits = fo.Caches(count=10, min_share=0.1), fo.Limits(mean_age=1000)
    problem = fo.Problem(fo.Items([1.0], [1.0]), 1, 0, caches, limits)
    assert pooled_bound(problem) == pytest.approx(0.1)


def test_an_item_that_must_miss_can_still_ease_an_origin_limit():
    caches, limits = fo.Caches(count=2, min_share=0.3), fo.Limits(origin_rate=0.5)
    assert pooled_bound(fo.Problem(fo.Items([1.0], [1.0]), 1, 0.01, caches, limits)) < 0.33


def test_deciding_every_copy_leaves_the_cost_of_that_placement():
    items = fo.Items([3, 2], [0.1, 0.2], size=[2, 3])
    problem = fo.Problem(items, age_cost=1, caches=fo.Caches(count=2, capacity=[4, 3]))
    split, copies = np.array([[0.7, 0.3]] * 2), np.array([[1, -1, -1, 1], [1, -1, 1, -1]])
    fits, overfull = box_bounds(priced(problem, merge=False), Boxes(split, split), copies)
    assert fits == pytest.approx(fo.evaluate(problem, fo.Policy(split[0], [[0], [1]])).cost)
    assert overfull == math.inf


@pytest.mark.parametrize("seed", range(8))
def test_aggregates_never_cost_more_and_converge(seed):
    rng = np.random.default_rng(seed)
    size = rng.choice([0, 1, 2, 5, 900], 3000) if seed % 2 else 1
    updates = rng.choice([0, 0.1, 1], 3000) if seed % 4 > 1 else 0.3
    fetch = rng.choice([0.5, 1], 3000) if seed > 5 else None
    items = fo.Items(rng.lognormal(0, 1, 3000), updates, size=size, fetch_cost=fetch)
    limits = fo.Limits(mean_age=2.0 if seed < 3 else None)
    rules = [fo.Rule(range(900), storage=500), fo.Rule(caches=[0], charge=0.01)] * (seed in (4, 5))
    caches = fo.Caches(count=3, capacity=[1000, 600, 200])
    problem = fo.Problem(items, 1, 0.1, caches, limits, rules=rules)
    split, exact = random_split(rng, problem)[None], priced(problem)
    found, losses = exact.at_splits(split, exact.first_state, 1e-6), []
    # With no steps of Newton's method, the bound is that of the same prices.
    (cost,) = exact.at_splits(split, found.state, 1e-6, steps=0).bound
    for steps in (0.5, 8):
        coarse = priced(problem, steps)
        assert coarse.aggregates.size < exact.aggregates.size
        assert coarse.aggregates.weights.sum(axis=1) == pytest.approx(
            exact.aggregates.weights.sum(axis=1)
        )
        assert coarse.aggregates.cost.a.sum() == pytest.approx(exact.aggregates.cost.a.sum())
        losses.append(1 - coarse.at_splits(split, found.state, 1e-6, steps=0).bound[0] / cost)
    assert -1e-12 <= losses[1] < min(losses[0], 5e-3)
