"""Too many caches to list their sets, and no limits: halving shares, and a bound by counting.

Each further share that halves the last cuts the cost above C* about fourfold, so a few dozen
caches reach any gap that can be asked for, unless the share bounds forbid it.
"""

import numpy as np

from freshopt.algorithms.few_caches.boxes import within_bounds
from freshopt.algorithms.few_caches.ranking import Ranking
from freshopt.algorithms.few_caches.trials import attempt
from freshopt.core.caches import Caches
from freshopt.core.search import Search
from freshopt.core.validate import Floats
from freshopt.theory import proposition4

#: How many more caches to try than the share bounds need.
_SPARE = (15, 23, 31, 47, 63, 127, 255)


def offer_splits(search: Search, ranking: Ranking) -> None:
    """Offer splits over more and more caches until the gap closes, and an equal split."""
    caches = search.problem.caches
    fewest, most = caches.usable_counts[0], caches.usable_counts[-1]

    def offer(split: Floats) -> None:
        attempt(search, split, gap=search.target_gap / 100, part=1 / 3, to_win=True)

    if not len(ranking.best):
        return offer(np.full(fewest, 1 / fewest))
    if search.policy is not None and not caches.min_share:
        split = search.policy.split
        halves = split[-1] * 0.5 ** np.arange(1, min(most, 16) - len(split) + 1)
        offer(np.concatenate([split[:-1], halves, halves[-1:]]) if len(halves) else split)
    for count in sorted({min(fewest + spare, most) for spare in _SPARE}):
        if not search.finished:
            offer(_falling(caches, count, ranking.best[0]))
    if proposition4.optimal_cost(search.problem, most) < search.cost:
        offer(np.full(most, 1 / most))


def _falling(caches: Caches, count: int, smallest: float) -> Floats:
    """Equal shares, as many as the largest share forces; then shares that halve.

    They fall faster if they would otherwise not come down to ``smallest``.
    """
    low, high = caches.share_bounds
    rank = (np.arange(count) + 2 - caches.usable_counts[0]).clip(0)
    weights = min(0.5, smallest ** (1 / rank[-1])) ** rank + 1e-100
    return within_bounds(low + max(1 - count * low, 0) * weights / weights.sum(), low, high)


def bound(caches: Caches, ranking: Ranking) -> float:
    """The cost if each item may have any miss share that some number of shares can add up to."""
    (low, high), counts = caches.share_bounds, caches.usable_counts
    if (low, high) == (0, 1):
        return 0.0
    lacking = np.arange(1, counts[-1])
    least = np.maximum(lacking * low, 1 - (counts[-1] - lacking) * high - 1e-12)
    most = np.minimum(lacking * high, 1 - np.maximum(counts[0] - lacking, 1) * low + 1e-12)
    ends = (np.append([0, 1], x[least <= most])[None] for x in (least, most))
    return float(ranking.interval_bounds(*ends)[0])
