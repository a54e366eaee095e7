"""The simulator's two loops in which each event depends on the one before, compiled by Numba.

They have a file of their own because Numba is slow to load, and the paper's policy needs neither.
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
