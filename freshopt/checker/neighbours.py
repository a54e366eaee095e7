"""Simple policies that might refute a claimed bound.

Nothing here has to be trusted: :class:`Figures` prices each policy, and tests its limits.
"""

import math
from collections.abc import Iterator

import numpy as np

from freshopt.checker import sets
from freshopt.checker.clock import tick
from freshopt.checker.figures import Figures
from freshopt.checker.intervals import exact
from freshopt.checker.prices import priced
from freshopt.checker.statement import Statement
from freshopt.core.policy import Policy

#: The most items times caches over which one copy is added or dropped.
_MOST_CELLS = 20_000_000


def cheapest(stated: Statement, figures: Figures | None) -> float:
    """At least the cost of the cheapest such policy that keeps the limits, or infinity."""
    least = math.inf
    for policy in _neighbours(stated, figures):
        other = Figures(stated, policy)
        if all(finding.verdict == "proven" for finding in other.limits(surely=True)):
            least = min(least, float(other.cost.hi))
    return least


def _neighbours(stated: Statement, figures: Figures | None) -> Iterator[Policy]:
    """Caching nothing; then the policy with the one copy added or dropped that saves the most."""
    caches, count = stated.problem.caches, len(stated.costs)
    if figures is not None:
        yield Policy.empty(figures.policy.split, count)
        if count * stated.cache_count <= _MOST_CELLS and figures.width <= stated.cache_count:
            yield _best_change(stated, figures)
    elif caches.kind in ("equal", "given"):
        yield Policy.empty(caches.shares, count)
    else:
        yield Policy.empty(np.full(caches.usable_counts[0], 1 / caches.usable_counts[0]), count)


@np.errstate(all="ignore")
def _best_change(stated: Statement, figures: Figures) -> Policy:
    items, held, caches = np.arange(len(stated.costs)), figures.held.copy(), slice(figures.width)
    by_cache = stated.problem.items.cache_rates is not None
    sign = np.where(held, -1, 1)
    moved = -sign * (sets.shares_of(stated, items) if by_cache else figures.policy.split)
    miss = (figures.miss.hi[:, None] + moved).clip(0, 1)
    miss[miss < 1e-15 * abs(moved)] = 0  # all that rounding leaves of the last cache's share
    change = stated.costs[:, None].at(exact(miss)) - stated.costs.at(figures.miss)[:, None]
    change += sign * priced(stated, {}).copy_prices(items)[:, caches]
    barred = (miss < stated.least_miss[:, None]) | (miss > stated.most_miss[:, None])
    for limit in stated.ranges:
        tick()
        step = sign[limit.items] * (1 if limit.caches is None else limit.caches[caches])
        copies = figures.copies(limit.caches)[limit.items, None] + step
        barred[limit.items] |= (copies < limit.least) | (copies > limit.most)
    for row in stated.rows:
        tick()
        own, coefficients = row.term.among(items)
        use = coefficients[:, caches] * (moved if row.counts == "misses" else sign)[own]
        barred[own] |= use > row.room[caches] - figures.used(row).lo
    change[barred | ~np.isfinite(change)] = np.inf
    held.flat[change.argmin()] ^= True
    return Policy.from_matrix(figures.policy.split, held)
