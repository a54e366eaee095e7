"""Too many caches to list their sets, and no limits: shares that halve.

Each further share that halves the last cuts the cost above C* about fourfold, so a few dozen
caches reach any gap that can be asked for, unless the share bounds forbid it.
"""

import numpy as np

from freshopt.core.caches import Caches
from freshopt.core.search import Search
from freshopt.core.validate import Floats
from freshopt.methods.fast.split_search.boxes import within_bounds
from freshopt.methods.fast.split_search.descent import descend
from freshopt.methods.fast.split_search.fixed_split import attempt
from freshopt.methods.fast.split_search.ranking import Ranking

#: The most caches whose shares are improved by local search, which lists all 2^K sets.
_MOST_POLISHED = 16
#: How many more caches to try than the share bounds need: few, unless they leave the gap open.
_SPARE = (15, 23, 31, 47, 63, 127, 255)


def offer_splits(search: Search, ranking: Ranking) -> None:
    """Offer an equal split, and splits over more and more caches until the gap closes."""
    caches = search.problem.caches
    fewest, most = caches.usable_counts[0], caches.usable_counts[-1]
    if not len(wanted := ranking.best[ranking.best > 0]):
        return _offer(search, np.full(fewest, 1 / fewest))
    if search.remaining and fewest < (count := min(most, _MOST_POLISHED)):
        starts = [_falling(caches, count, wanted[0])]
        if search.policy is not None and not caches.min_share:
            starts.append(_divided(search.policy.split, count))
        splits, costs = descend(search, ranking.sample(), np.array(starts), 4)
        _offer(search, splits[costs.argmin()])
    if ranking.equal_cost(most) < search.cost:
        _offer(search, np.full(most, 1 / most))
    for count in sorted({min(fewest + spare, most) for spare in _SPARE}):
        if not search.finished:
            _offer(search, _falling(caches, count, wanted[0]))


def _offer(search: Search, shares: Floats) -> None:
    attempt(
        search, -np.sort(-shares[shares > 0]), gap=search.target_gap / 100, part=1 / 3, to_win=True
    )


def _divided(split: Floats, count: int) -> Floats:
    """A split whose last share is halved until there are ``count``; it can only cost less."""
    halves = split[-1] * 0.5 ** np.arange(1, count - len(split) + 1)
    return np.concatenate([split[:-1], halves, halves[-1:] if len(halves) else split[-1:]])


def _falling(caches: Caches, count: int, smallest: float) -> Floats:
    """Equal shares, as many as the largest share forces; then shares that halve.

    They fall faster if they would otherwise not come down to ``smallest``.
    """
    low, high = caches.share_bounds
    rank = (np.arange(count) + 2 - caches.usable_counts[0]).clip(0)
    weights = min(0.5, smallest ** (1 / rank[-1])) ** rank + 1e-100
    return within_bounds(low + max(1 - count * low, 0) * weights / weights.sum(), low, high)
