"""List the placements that reduced-cost fixing leaves, where they are few. It uses no solver."""

import math

import numpy as np

from freshopt.methods.fast.prices.fixing import Core

#: The most numbers in the table of partial placements: a few million placements, and 0.3 GB.
_MOST_CELLS = 40_000_000
#: Beyond this many items in doubt the table would overflow long before the last.
_MOST_ITEMS = 200


def enumerate_placements(core: Core) -> None:
    """Close the gap exactly, or give up as soon as the table is too large."""
    search, groups = core.relaxation.search, core.relaxation.groups
    if core.beyond < search.cost or core.count.sum() > _MOST_ITEMS:
        return
    owners = np.repeat(np.arange(len(core.count)), core.count.astype(int))
    use = np.column_stack([core.use, core.reduced])
    # The least that the items from each on will add; and what no placement may exceed.
    least = np.minimum.reduceat(use, core.first)[owners] if len(owners) else use
    rest = np.vstack([np.cumsum(least[::-1], axis=0)[::-1], np.zeros(use.shape[1])])
    ends = search.cost - groups.other_cost + core.error, search.cost - core.bound + core.error
    most = np.append(groups.room + 1e-13 * groups.stated, ends)
    totals, steps = np.append(core.fixed, 0.0)[None], []
    for owner, later in zip(owners, rest[1:], strict=True):
        options = np.flatnonzero(core.owner == owner)
        if totals.size * len(options) > _MOST_CELLS or not search.remaining:
            return
        totals = (totals[:, None] + use[options]).reshape(-1, len(most))
        kept = np.flatnonzero((totals + later <= most).all(axis=1))
        totals = totals[kept]
        steps.append((kept // len(options), options[kept % len(options)]))
    for last in np.argsort(totals[:, -2]):
        amounts = np.zeros(len(core.owner))
        for before, option in reversed(steps):
            amounts[option[last]] += 1
            last = before[last]
        if core.offer(amounts):
            break
        if not search.remaining:
            return
    search.prove(math.inf if search.policy is None else search.cost, "search-tree")
