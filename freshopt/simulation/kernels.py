"""The simulator's loops in which each event depends on the one before, compiled by Numba.

They have a file of their own because Numba is slow to load, and the paper's policy needs none.
"""

import numpy as np

from freshopt.core.jit import jit
from freshopt.core.validate import Bools, Floats, Ints


@jit()
def refresh(
    item: Ints,
    time: Floats,
    updates: Floats,
    asked: Bools,
    found: Bools,
    kept: Bools,
    ttl: Floats,
    push_every: Floats,
    invalidated: bool,
    fetched_at: Floats,
    behind: Floats,
) -> tuple[Floats, Floats]:
    """The transfers from the origin at each event, and the age of each hit; −1 where there is none.

    The first five arrays are by event, and the rest by item. The last two are moved on.
    """
    fetches, age = np.zeros(len(item)), np.full(len(item), -1.0)
    for i, n in enumerate(item):
        if not kept[n]:
            fetches[i] = asked[i]
            continue
        behind[n] += updates[i]
        if push_every[n] <= behind[n] < np.inf:
            fetches[i] = behind[n] // push_every[n]
            behind[n] %= push_every[n]
        if not asked[i]:
            continue
        if found[i] and time[i] - fetched_at[n] < ttl[n] and not (invalidated and behind[n] > 0):
            age[i] = behind[n]
        else:
            fetches[i] += 1
            fetched_at[n], behind[n] = time[i], 0
    return fetches, age


@jit()
def updates_by_copy(
    item: Ints, updates: Floats, copy: Ints, version: Floats, seen: Floats
) -> Floats:
    """How often each event's item has changed since the previous request for the same copy.

    ``copy`` is −1 for an event that concerns none. ``version`` is each item's at the origin, and
    ``seen`` what that was at each copy's latest request. Both are moved on.
    """
    since = np.zeros(len(item))
    for i, n in enumerate(item):
        version[n] += updates[i]
        if copy[i] >= 0:
            since[i], seen[copy[i]] = version[n] - seen[copy[i]], version[n]
    return since


@jit()
def evict(
    item: Ints, cache: Ints, size: Floats, room: Floats, places: Floats, full: Bools
) -> tuple[Bools, Bools, Bools]:
    """LRU on requests sorted by cache and then by time, in which they serve as its queue.

    Returns which requests found their item; which were its first at a cache that had never been
    full; and which are the last for an item that is still held. ``full`` is moved on.
    """
    found, early = np.zeros(len(item), np.bool_), np.zeros(len(item), np.bool_)
    queued, latest = np.zeros(len(item), np.bool_), np.full(len(size), -1)
    oldest, used, count = 0, 0.0, 0
    for i, n in enumerate(item):
        k = cache[i]
        if i > 0 and k != cache[i - 1]:
            oldest, used, count = i, 0.0, 0
        if size[n] > room[k] or places[k] < 1:
            continue
        if latest[n] >= oldest:
            found[i], queued[latest[n]] = True, False
        else:
            early[i] = not full[k]
            used, count = used + size[n], count + 1
        queued[i], latest[n] = True, i
        while oldest < i and (used > room[k] or count > places[k]):
            if queued[oldest]:
                queued[oldest], full[k] = False, True
                used, count = used - size[item[oldest]], count - 1
            oldest += 1
    return found, early, queued
