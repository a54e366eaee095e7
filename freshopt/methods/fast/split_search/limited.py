"""The best split under limits and rules.

1. Solve two relaxations: as many caches as one likes, with only the limits on misses; and the same
   caches, with no limits. Each gives a bound, and its policy may happen to keep every limit.
2. Prove the pooled bound, and solve at the split that is best at its prices.
3. Solve at the *baselines*, the splits that the answer must not lose to: the equal one, and the
   best one without limits.
4. Search locally, with the Lagrangian bound at a split as the estimate of its cost.
5. Run the two *quick trees*, which bound relaxations: ``counting_tree`` for limits on copies, and
   ``ranked_tree`` for the rest. Each is left out unless its *ceiling*, the most that it seems
   able to prove, is a real gain.
6. With few enough caches, branch and bound on the problem itself.
7. With too many, if there is still no policy, see whether the limits on copies alone conflict.

From step 4 on, each runs only while the gap is open. At the end, even if it has closed, any
baseline that could still be a little better than the answer is solved exactly.
"""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from freshopt.core.caches import Caches
from freshopt.core.items import Items
from freshopt.core.parts import Charge, Term
from freshopt.core.search import Search
from freshopt.core.solution import Prices
from freshopt.core.validate import Floats
from freshopt.methods.fast.presolve import Groups
from freshopt.methods.fast.split_search import counting_tree, unlimited
from freshopt.methods.fast.split_search.lagrangian import BoxLagrangian, FeatureRows
from freshopt.methods.fast.split_search.lagrangian_tree import CopyTree, LagrangianTree
from freshopt.methods.fast.split_search.local_search import (
    alternate,
    descend,
    on_misses,
    solve_at,
    typical_cost,
    without_limits,
)
from freshopt.methods.fast.split_search.pooled import PooledProblem
from freshopt.methods.fast.split_search.ranked_tree import MOST_CORNERED, ShiftedTree
from freshopt.methods.fast.split_search.splits import Layout, padded, within_bounds
from freshopt.methods.fast.split_search.tree import SplitTree
from freshopt.methods.registry import run_fastest
from freshopt.methods.related import restated

#: The gap to which a split is solved when it is only being sized up.
_ROUGH_GAP = 1e-3
#: Aggregates enough to place the shares within about a per cent.
_FIRST_AGGREGATES = 200
#: The most caches for local search, which lists all 2^K sets, and for unequal shares, beyond
#: which a given split is slow to solve.
_MOST_SEARCHED, _MOST_UNEQUAL = 8, 64
#: Local search starts from shares that fall by each of these ratios, from steep to nearly equal.
_RATIOS = np.array([0.02, 0.3, 0.55, 0.75, 0.9])
#: With more caches than that, the largest share is tried at these multiples of the least.
_SPREADS = (1.5, 3.0, 10.0, 100.0, 1000.0)
#: The most caches for which the tree can hope to close, and for which it is given a brief try:
#: a box's table of choices grows as 4^K.
_MOST_BRANCHED, _MOST_TRIED = 6, 8
#: Up to this many caches, ``LagrangianTree`` is quick enough to need no weaker bound before it.
_ALWAYS_PROVEN = 4
#: Some seconds' work for the quick trees, in nodes that are divided.
_BRIEF_NODES = 5000
#: The most entries in one box's table, at eight bytes each in several arrays.
_MOST_CELLS = 2**24
#: Some seconds' work, in entries of tables. ``auto`` hands a tiny problem that takes more to mip.
_BRIEF = 1e7
#: The most items worth caching whose copies are branched on.
_SMALL_ITEMS = 100
#: With this few possible copies, the tree branches on them from the start.
_TINY_COPIES = 32


def solve(search: Search) -> None:
    """Search a problem that has limits, rules or charges."""
    layout, groups = Layout(search.problem), Groups.of(search.problem)
    pool = PooledProblem(search, groups)
    _solve_with_any_count(search, layout, pool)
    if search.finished:
        return
    unlimited_split = _solve_without_limits(search, layout)
    if search.finished:
        return
    shifted = _price_the_limits(search, groups, pool)
    if search.infeasible or not search.remaining:
        return
    baselines = _solve_baselines(search, layout, unlimited_split, shifted)
    _search_and_relax(search, layout, groups, pool, shifted)
    if not search.finished and len(layout) <= _MOST_TRIED:
        _branch(search, layout, groups)
    if not search.finished and search.policy is None:
        _solve_with_copies_alone(search, layout)
    for split, bound in baselines:
        # They were solved only roughly, so a close one could still be a little better.
        may_be_better = search.cost - bound > 1e-9 * abs(bound)
        if may_be_better and search.remaining and not search.infeasible:
            solve_at(search, split, gap=1e-9, of_time=1 / 12, only_if_better=True)


# Relaxations


def _solve_with_any_count(search: Search, layout: Layout, pool: PooledProblem) -> None:
    """Solve with any number of caches, and so with only the limits on misses."""
    problem = search.problem
    parts = [part for part in problem.form.parts if on_misses(part)]
    parts = [part for part in parts if not (isinstance(part, Term) and part.signed)]
    if not parts:
        return
    relaxed = restated(problem, parts, caches=Caches())
    inner = search.inner(relaxed, gap=0.0, time_limit=search.remaining / 2)
    run_fastest(inner)
    if inner.policy is not None and len(inner.policy.split) <= problem.caches.usable_counts[-1]:
        search.offer(layout.adopted(inner.policy))
    if not inner.infeasible:
        # The solution's prices will be those at its own split, which prove nothing about others.
        # The pooled bound at the relaxation's prices is as high, and saves them in its own proof.
        pool.prove(pool.on_misses(inner.prices))
    # If the relaxation's policy is allowed, though, the search ends here and they can stay.
    prices = {**_zero_prices(search), **inner.prices}
    settled = search.cost <= inner.bound * (1 + search.target_gap) and not _has_refunds(search)
    if settled and search.finished:  # the pooled bound closed the gap, so only the label changes
        search.prices, search.proof = prices, "certificate"
    elif settled or inner.infeasible:  # or it did not, as it allows more for rounding
        search.prove(inner.bound, inner.proof, prices)
        search.witness = inner.witness


def _solve_without_limits(search: Search, layout: Layout) -> Floats:
    """Solve with the bounds on the shares alone, and return the best split.

    This gets a tenth of the time and no tree, unless its policy keeps the limits.
    """
    inner = search.inner(without_limits(search.problem), gap=search.target_gap)
    early_deadline, last_offered, fits = inner.started + search.remaining / 10, None, False

    def pass_on(_: object = None) -> None:
        nonlocal last_offered, fits
        if inner.policy is not None and inner.policy is not last_offered:
            last_offered, before = inner.policy, search.cost
            allowed = search.offer(layout.adopted(inner.policy))
            fits = allowed and search.cost <= inner.cost * (1 + search.target_gap / 10)
            inner.deadline = search.deadline if fits else early_deadline
            if search.cost < before:
                search.prices = _zero_prices(search)
        if not _has_refunds(search):
            search.prove(inner.bound, inner.proof, tree=inner.tree)
        search.report()

    inner.progress = pass_on
    with suppress(TimeoutError):
        unlimited.solve(inner, worth_proving=lambda: fits)
    pass_on()
    return np.ones(1) if inner.policy is None else inner.policy.split


def _price_the_limits(search: Search, groups: Groups, pool: PooledProblem) -> ShiftedTree | None:
    """Prove the pooled bound, and solve at the split that is best at about its prices.

    Returns:
        The tree at those prices, unexplored; or None, if no quick tree is of any use.
    """
    prices = pool.prove()
    # A tiny problem's gap lies in its whole copies, and a refund would spoil the relaxation.
    tiny = len(groups.members) * len(Layout(search.problem)) <= _TINY_COPIES
    if tiny or _has_refunds(search) or search.finished:
        return None
    shifted = ShiftedTree.at_best_prices(search, pool, prices, _MOST_SEARCHED)
    if shifted.ceiling < search.cost and prices.any():
        shifted.solve_at_best_split()
    return shifted


def _solve_with_copies_alone(search: Search, layout: Layout) -> None:
    """Prove that no policy exists, if the limits on copies conflict whatever the split."""
    if len(layout) <= _MOST_BRANCHED or layout.idle_empty:
        return  # that is left to the tree, or caching nothing keeps them
    problem = search.problem
    parts = [p for p in problem.form.parts if not (on_misses(p) or isinstance(p, Charge))]
    equal = restated(problem, parts, caches=Caches("equal", layout.count))
    # Any placement that fits will do. Items that never change can take any, at a finite cost, and
    # a wide gap ends the search soon after the first.
    ageless = replace(equal, items=Items(np.ones(len(problem.items)), 0.0))
    inner = search.inner(ageless, gap=0.5, time_limit=search.remaining / 6)
    run_fastest(inner)
    if inner.infeasible:
        search.prove(math.inf, "solver" if inner.proof == "solver" else "search-tree", inner.prices)


def _has_refunds(search: Search) -> bool:
    """Whether some charge is negative, so that a problem without the charges is no relaxation."""
    return any(charge.signed for charge in search.problem.form.charges)


def _zero_prices(search: Search) -> Prices:
    form = search.problem.form
    return form.named(form.vector({}))


# Policies


def _solve_baselines(
    search: Search, layout: Layout, unlimited_split: Floats, shifted: ShiftedTree | None
) -> list[tuple[Floats, float]]:
    """Solve at each baseline, and return it with a lower bound on its cost."""
    caches = search.problem.caches
    most = caches.usable_counts[-1]
    equal = layout.placed(np.full(most, 1 / most))
    inner = solve_at(search, equal, gap=search.target_gap, of_time=1 / 6)
    if most == caches.count and inner.gap <= _ROUGH_GAP:
        search.references["equal_split"] = inner.cost
    baselines = [(equal, inner.bound)]

    splits = [layout.placed(unlimited_split)]
    if not layout.movable:  # in the caches' own order too, as a user would try it
        splits.append(padded(unlimited_split, layout.count))
    for split in np.unique(splits, axis=0):
        ruled_out = shifted is not None and shifted.bound_at(split) >= search.cost
        if search.remaining and not ruled_out:
            inner = solve_at(search, split, gap=_ROUGH_GAP, of_time=1 / 8, only_if_better=True)
            baselines.append((split, inner.bound))
    return baselines


def _search_locally(search: Search, layout: Layout, groups: Groups) -> None:
    """Descend with one more cache at a time, and scan if there are too many for that.

    A larger count thus begins by finding what a smaller one would, and starts from there. The
    fewest caches that are tried are so few that a tree can prove their optimum.
    """
    caches, split = search.problem.caches, None
    usable = caches.usable_counts
    most = min(usable[-1], _MOST_SEARCHED)
    fewest = usable[0] if caches.min_share else max(usable[0], min(most, _ALWAYS_PROVEN + 1))
    for count in range(fewest, most + 1):
        if not search.finished:
            split = _descend(search, layout, _estimate(search, layout, groups, count), split)
    if usable[-1] > _MOST_SEARCHED and (count := min(usable[-1], _MOST_UNEQUAL)) in usable:
        _scan(search, layout, count)


def _estimate(search: Search, layout: Layout, groups: Groups, count: int) -> BoxLagrangian:
    """A quick estimate of the cost of a split over the first ``count`` caches."""
    rows = FeatureRows(groups, layout.caches[:count])
    aggregates = rows.items.at_most(_FIRST_AGGREGATES, search)
    if aggregates.size > 10 * _FIRST_AGGREGATES:  # the items differ in too many ways to merge
        rows = FeatureRows(groups.sample(5 * _FIRST_AGGREGATES), layout.caches[:count])
        aggregates = rows.items
    return BoxLagrangian(search, rows, aggregates, typical_cost(search))


def _descend(
    search: Search, layout: Layout, estimate: BoxLagrangian, fewer: Floats | None
) -> Floats | None:
    """Take a few steps from several starts and more from the best, and solve where that ends.

    Args:
        fewer: the split that was found for one cache less, if any.
    """
    weights = _RATIOS[:, None] ** np.arange(estimate.count, dtype=float)
    if not layout.by_room:  # any cache may deserve the largest share
        weights = np.vstack([weights, np.random.default_rng(0).permuted(weights, axis=1)])
    if fewer is not None:
        divided = np.append(fewer, fewer.min() / 3)  # this one costs no more than before
        divided[fewer.argmin()] -= divided[-1]
        extended = [divided, np.append(fewer, fewer.min() / 2)]
        weights = np.vstack([weights, *extended] if search.problem.caches.min_share else extended)
    starts = within_bounds(weights, *search.problem.caches.share_bounds)
    splits, costs = descend(search, estimate, starts, steps=3)
    (split,), (cost,) = descend(search, estimate, splits[None, costs.argmin()], steps=12)
    if cost < search.cost and search.remaining:
        alternate(search, layout.placed(split), exactly=estimate.count > _ALWAYS_PROVEN)
    return split if cost < 2 * typical_cost(search) else None  # else it may allow no policy


def _scan(search: Search, layout: Layout, count: int) -> None:
    """Try shares that fall by a steady ratio, ever more steeply until the cost rises."""
    least, chosen = math.inf, None
    for spread in _SPREADS:
        if search.finished:
            return
        weights = spread ** np.linspace(1, 0, count)
        split = layout.placed(within_bounds(weights, *search.problem.caches.share_bounds))
        cost = solve_at(search, split, gap=_ROUGH_GAP, of_time=1 / 10).cost
        if cost > least:
            break
        least, chosen = cost, split
    if chosen is not None and least < math.inf and not search.finished:
        alternate(search, chosen)


# Branch and bound


def _search_and_relax(
    search: Search, layout: Layout, groups: Groups, pool: PooledProblem, shifted: ShiftedTree | None
) -> None:
    """Search locally, unless ``shifted`` can close the gap as it is; then run the quick trees."""
    if shifted is None:
        _search_locally(search, layout, groups)
        return
    # Without the corner bound, ``shifted`` would take far too long.
    usable = len(layout) <= MOST_CORNERED and shifted.ceiling < math.inf
    ceiling = shifted.ceiling if usable else -math.inf
    if ceiling < shifted.wanted:
        _search_locally(search, layout, groups)
    # A small catalogue may need the time for branching on its copies.
    most_divided = _BRIEF_NODES if len(groups.members) <= _SMALL_ITEMS else math.inf

    def explore_if_useful(tree: SplitTree, to_beat: float) -> None:
        closes = tree.ceiling >= tree.wanted
        gains = tree.ceiling - to_beat > (search.cost - to_beat) / 10
        if not search.finished and (closes or (gains and len(layout) > _ALWAYS_PROVEN)):
            tree.explore(most_divided)

    if ceiling < shifted.wanted:
        for tree in counting_tree.ever_finer(search, pool):
            explore_if_useful(tree, max(search.bound, ceiling))
    if usable and search.policy is not None:
        explore_if_useful(shifted, search.bound)


def _branch(search: Search, layout: Layout, groups: Groups) -> None:
    """Branch on the shares, and then, for a small catalogue with shared limits, on copies too.

    A tiny catalogue goes straight to the copies. Each tree starts again from the root, with the
    best policy so far.
    """
    rows = FeatureRows(groups, layout.caches)
    aggregates = rows.items.at_most(_FIRST_AGGREGATES, search)
    if rows.cells(aggregates) > _MOST_CELLS:
        return
    lagrangian = BoxLagrangian(search, rows, aggregates, typical_cost(search))
    item_count = len(groups.members)
    tiny = item_count * len(layout) <= _TINY_COPIES
    on_copies = 0 < item_count <= _SMALL_ITEMS and bool(search.problem.form.rows)
    effort = _BRIEF if tiny or len(layout) > _MOST_BRANCHED else math.inf

    if search.policy is None and not tiny:
        # A brief try often finds a first policy, or shows that there is none.
        LagrangianTree(search, layout, lagrangian).explore_for(_BRIEF)
        if search.finished:
            return
    # Without a policy, a tree on shares alone cannot tell when to give up, so it might never end.
    straight_to_copies = on_copies and (tiny or search.policy is None)
    if not straight_to_copies:
        LagrangianTree(search, layout, lagrangian).explore_for(effort)
    if on_copies and not search.finished:
        CopyTree(search, layout).explore_for(effort)
