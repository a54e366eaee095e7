"""Good splits to start from under limits. They give policies, and prove nothing."""

import math

import numpy as np

from freshopt.core.search import Search
from freshopt.core.validate import Floats
from freshopt.methods.fast.presolve import Groups
from freshopt.methods.fast.split_search.boxes import within_bounds
from freshopt.methods.fast.split_search.coefficients import Coefficients
from freshopt.methods.fast.split_search.descent import descend
from freshopt.methods.fast.split_search.fixed_split import attempt
from freshopt.methods.fast.split_search.layout import Layout, padded
from freshopt.methods.fast.split_search.priced import Priced
from freshopt.methods.fast.split_search.priced_tree import typical_cost
from freshopt.methods.fast.split_search.refit import alternate

#: Aggregates enough to place the shares within about a per cent.
FIRST_AGGREGATES = 200
#: The most caches for local search, which lists all 2^K sets, and for unequal shares, beyond
#: which a given split is slow to solve.
_MOST_SEARCHED, _MOST_UNEQUAL = 8, 64
#: The gap to which a split is solved when it is only being sized up.
_ROUGH_GAP = 1e-3
#: Local search starts from shares that fall by each of these ratios, from steep to nearly equal.
_RATIOS = np.array([0.02, 0.3, 0.55, 0.75, 0.9])
#: With many caches, the largest share is tried at these multiples of the least.
_FALLS = (1.5, 3.0, 10.0, 100.0, 1000.0)


def try_baselines(search: Search, layout: Layout, unlimited: Floats) -> list[tuple[Floats, float]]:
    """Solve at the splits that the answer must not lose to; each with the bound on its cost.

    They are the equal split, and the best one without limits.
    """
    caches = search.problem.caches
    most = caches.usable_counts[-1]
    equal = layout.placed(np.full(most, 1 / most))
    inner = attempt(search, equal, gap=search.target_gap, part=1 / 6)
    if most == caches.count and inner.gap <= _ROUGH_GAP:
        search.references["equal_split"] = inner.cost
    baselines, splits = [(equal, inner.bound)], [layout.placed(unlimited)]
    if not layout.movable:
        splits.append(padded(unlimited, layout.count))
    for split in np.unique(splits, axis=0):
        if search.remaining:
            inner = attempt(search, split, gap=_ROUGH_GAP, part=1 / 8, to_win=True)
            baselines.append((split, inner.bound))
    return baselines


def search_locally(search: Search, layout: Layout, groups: Groups, unlimited: Floats) -> None:
    """Descend with each number of caches that could be best, and scan if there are more."""
    caches = search.problem.caches
    usable = caches.usable_counts
    counts = range(min(usable[-1], _MOST_SEARCHED), usable[0] - 1, -1)
    for count in counts if caches.min_share else counts[:1]:
        if not search.finished:
            _descend(search, layout, _landscape(search, groups, layout, count), unlimited)
    if usable[-1] > _MOST_SEARCHED and (count := min(usable[-1], _MOST_UNEQUAL)) in usable:
        _scan(search, layout, count)


def _landscape(search: Search, groups: Groups, layout: Layout, count: int) -> Priced:
    coefficients = Coefficients(groups, layout.caches[:count])
    items = coefficients.items.rough(FIRST_AGGREGATES, search)
    if items.size > 10 * FIRST_AGGREGATES:
        coefficients = Coefficients(groups.sample(5 * FIRST_AGGREGATES), layout.caches[:count])
        items = coefficients.items
    return Priced(search, coefficients, items, typical_cost(search))


def _descend(search: Search, layout: Layout, priced: Priced, unlimited: Floats) -> None:
    """Descend on the Lagrangian estimate of the cost, and solve at the best split found."""
    weights = _RATIOS[:, None] ** np.arange(priced.count, dtype=float)
    if len(unlimited) == priced.count:
        weights = np.vstack([weights, unlimited])
    if not layout.by_room:  # any cache may deserve the largest share
        weights = np.vstack([weights, np.random.default_rng(0).permuted(weights, axis=1)])
    splits = within_bounds(weights, *search.problem.caches.share_bounds)
    splits, costs = descend(search, priced, splits, 3)
    (split,), (cost,) = descend(search, priced, splits[None, costs.argmin()], 12)
    if cost < search.cost and search.remaining:
        alternate(search, layout.placed(split))


def _scan(search: Search, layout: Layout, count: int) -> None:
    """Scan shares that fall by a steady ratio, over more caches than local search can take."""
    least, chosen = math.inf, None
    for fall in _FALLS:
        if search.finished:
            return
        weights = fall ** np.linspace(1, 0, count)
        split = layout.placed(within_bounds(weights, *search.problem.caches.share_bounds))
        cost = attempt(search, split, gap=_ROUGH_GAP, part=1 / 10).cost
        if cost > least:
            break
        least, chosen = cost, split
    if chosen is not None and least < math.inf and not search.finished:
        alternate(search, chosen)
