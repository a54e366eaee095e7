"""The pricing problem of one item, by branch and bound; compiled by Numba, and cached.

    minimise  f(m) + Σ_k price[k]·x[k]      with m = Σ_k share[k]·(1 − x[k]), within the ranges

Let the item take part of a cache. It then takes them in order of price per share, down to a
marginal rate θ. Ranges of copies are priced too. Any set costs that relaxation's value, plus
|price − θ·share| for each cache in which it differs from it, plus what f loses by being at another
m. So the search flips caches in order of that loss per share, and stops where it passes the best
set so far. A search that runs out of nodes returns the least bound that it left open.

Miss shares are only ever added up, never subtracted, so tiny ones keep their digits. A sum that
passes 1 by its rounding is cut back to 1.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import njit

from freshopt.core.jit import jit
from freshopt.core.validate import Bools, Floats, Ints

SIGNATURE = (
    "(f8[:,::1], f8[::1], f8[:,::1], f8[:,::1], i8[::1], i1[:,::1], b1[:,::1], f8[:,::1], i8, "
    "b1[:,::1], f8[:,::1])"
)
#: For functions that only compiled code calls, and that allocate nothing. Without reference
#: counts the search is half as fast again, and without wrappers it compiles sooner.
_LEAN: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
compiled = njit(error_model="numpy", **_LEAN)
#: A range of copies holds to this much, as its factors need not be whole.
TOLERANCE = 1e-9
#: Steps towards the price of one range. Any price is valid, so a rough one only costs nodes.
_MOST_STEPS = 16
#: How many times b the marginal rate may lie below 0, unless a price forces it further.
_STEEPEST = 16.0


class Item(NamedTuple):
    """The numbers of :class:`Cost` and of :class:`Coefficients`, and the range of m.

    A sum of shares may be off by the fraction ``sum_error``, which must not pass for a hit ratio.
    """

    a: float
    b: float
    churn: float
    least: float
    most: float
    square: float
    sum_error: float


@compiled
def cost(item: Item, steps: Floats, miss: float) -> float:
    """f(m), erring low. ``steps`` are those of :class:`Coefficients`."""
    a, b, churn, square = item.a, item.b, item.churn, item.square
    hit = 1 - miss - miss * item.sum_error
    if a == 0 or hit <= 0:
        return b * miss
    if len(steps) == 0:
        return b * miss + a * hit * (1 + square * churn / miss) / miss if miss else np.inf
    inverse, total = 1 / (miss + churn), 0.0
    for j in range(len(steps) - 1, -1, -1):
        total = total * churn * inverse + steps[j]
    return b * miss + a * hit * total * inverse


@compiled
def _falling(item: Item, steps: Floats, miss: float) -> tuple[float, float]:
    """How fast the age term over a falls with m, and how fast that rate does."""
    churn, square = item.churn, item.square
    if len(steps) == 0:
        inverse = 1 / miss
        rest = square * churn * inverse
        value, slope, bend = 1 + rest, 1 + 2 * rest, 2 + 6 * rest
    else:
        inverse, value, slope, bend = 1 / (miss + churn), 0.0, 0.0, 0.0
        for j in range(len(steps), 0, -1):
            value = value * churn * inverse + steps[j - 1]
            slope = slope * churn * inverse + steps[j - 1] * j
            bend = bend * churn * inverse + steps[j - 1] * j * (j + 1)
    hit = (1 - miss) * inverse
    return (value + hit * slope) * inverse, (2 * slope + hit * bend) * inverse * inverse


@compiled
def best_miss(item: Item, steps: Floats, rate: float) -> float:
    """Where f(m) − rate·m is least within the range; by Newton's method on a log-log scale."""
    a, b, churn, low, high, square, _ = item
    if rate >= b:
        return high
    odds = (b - rate) / a
    miss = min(max(1 / np.sqrt(odds), low), high)
    if odds == np.inf or (square == 0 and len(steps) == 0):
        return miss
    if _falling(item, steps, high)[0] >= odds:
        return high
    if (low > 0 or len(steps)) and _falling(item, steps, low)[0] <= odds:
        return low
    low = max(low, 1e-300)
    for _ in range(100):
        fall, bend = _falling(item, steps, miss)
        low, high = (miss, high) if fall > odds else (low, miss)
        scale = miss + churn if len(steps) else miss
        step = scale * np.expm1(np.log(fall / odds) * fall / (bend * scale))
        if abs(step) <= 1e-5 * miss:
            return min(max(miss + step, low), high)
        miss = miss + step if low < miss + step < high else np.sqrt(low) * np.sqrt(high)
    return miss


@compiled
def slope(item: Item, steps: Floats, miss: float) -> float:
    """f′(m)."""
    return item.b - item.a * _falling(item, steps, miss)[0] if item.a else item.b


class Caches(NamedTuple):
    """One item's view of the caches. :func:`relax` fills in the fields from ``multipliers`` on.

    Attributes:
        state: 1 for a pin, −1 for a bar, else 0.
        own, multipliers: which of ``ranges`` apply, and their prices.
        price, rate: what a copy pays with those, and that for each unit of share.
        order, after: the caches by rising rate, and the total share from each on.
        taken: the caches that the relaxation takes whole.
    """

    share: Floats
    state: Ints
    ranges: Floats
    own: Ints
    multipliers: Floats
    price: Floats
    rate: Floats
    order: Ints
    after: Floats
    taken: Bools


@compiled
def relax(item: Item, steps: Floats, paid: Floats, caches: Caches) -> tuple[int, float]:
    """How many caches are taken whole, and the marginal rate θ.

    Each range that the relaxation breaks gets a price in turn, by cutting planes along that price.
    """
    width, multipliers = len(paid), caches.multipliers
    for j in range(len(caches.own)):
        multipliers[j] = 0.0
    taken, miss, theta = _fill(item, steps, paid, caches)
    for j in range(len(caches.own)):
        factors = caches.ranges[caches.own[j]]
        low = high = (0.0, 0.0, 0.0)  # a price, the value there, and the range's excess
        for step in range(_MOST_STEPS):
            value, excess = (
                cost(item, steps, miss) - multipliers[j] * factors[width],
                -factors[width],
            )
            for i in range(min(taken + 1, width)):
                k = caches.order[i]
                part = 1.0 if i < taken else (caches.after[i] - miss) / max(caches.share[k], 1e-300)
                value, excess = value + part * caches.price[k], excess + part * factors[k]
            if not (value < np.inf and (abs(excess) if step else excess) > TOLERANCE):
                break
            at = multipliers[j], value, excess
            low, high = (at, high) if excess > 0 else (low, at)
            price = 4 * low[0] + (abs(item.b) + abs(value)) / width
            if high[2] < 0:
                rise = high[1] - low[1] + low[2] * low[0] - high[2] * high[0]
                price = min(max(rise / (low[2] - high[2]), low[0]), high[0])
            if abs(price - at[0]) <= 1e-3 * at[0]:
                break
            multipliers[j] = price
            taken, miss, theta = _fill(item, steps, paid, caches)
    for i in range(width):
        caches.taken[caches.order[i]] = i < taken
    return taken, theta


@compiled
def _fill(item: Item, steps: Floats, paid: Floats, caches: Caches) -> tuple[int, float, float]:
    """Take caches in order of rate while they pay: how many, the miss share, and θ."""
    share, rate, order, after = caches.share, caches.rate, caches.order, caches.after
    count = len(order)
    for k in range(count):
        price, free = paid[k], caches.state[k] == 0
        for j in range(len(caches.own)):
            price += caches.multipliers[j] * caches.ranges[caches.own[j], k]
        sure = caches.state[k] > 0 or (free and price < 0)
        caches.price[k] = price
        rate[k] = price / share[k] if free and share[k] > 0 else -np.inf if sure else np.inf
    _sort(order, rate)
    after[count] = 0.0
    for i in range(count - 1, -1, -1):
        after[i] = min(after[i + 1] + share[order[i]], 1.0)
    low, high = 0, count
    while low < high:
        middle = (low + high) // 2
        own, miss = rate[order[middle]], after[middle + 1]
        if abs(own) == np.inf:
            takes = own < 0
        elif miss < item.least or miss >= item.most:
            takes = miss >= item.least
        else:
            takes = slope(item, steps, miss) > own
        low, high = (middle + 1, high) if takes else (low, middle)
    theta, miss = rate[order[low]] if low < count else np.inf, after[low]
    best = best_miss(item, steps, theta)
    if best < miss and theta < np.inf:
        return low, max(best, after[low + 1]), theta
    # Any θ between two neighbouring rates is valid, and the slope gives the best bounds. But θ·m
    # is added and taken off again, so one far steeper than b would round the cost away.
    theta = min(theta, max(slope(item, steps, miss), -_STEEPEST * abs(item.b)))
    if low:
        theta = max(theta, rate[order[low - 1]])
    return low, miss, theta if abs(theta) < np.inf else 0.0


@compiled
def _sort(order: Ints, key: Floats) -> None:
    """Shell's sort, ties by index. An item with the last one's order takes only one pass."""
    gap = 0
    for i in range(1, len(order)):
        one, other = order[i - 1], order[i]
        if key[one] > key[other] or (key[one] == key[other] and one > other):
            gap = 1 + len(order) // 3 | 1
            break
    while gap:
        for i in range(gap, len(order)):
            own, j = order[i], i
            while j >= gap:
                other = order[j - gap]
                if key[other] < key[own] or (key[other] == key[own] and other < own):
                    break
                order[j], j = other, j - gap
            order[j] = own
        gap = 0 if gap == 1 else gap // 3 | 1


class Flips(NamedTuple):
    """The caches that may be flipped, nearest to the margin first.

    Attributes:
        loss, steep: what the flip loses, and that for each unit of share.
        twin: the last flip before it on its side that is just like it but for its price, or −1.
        out, room: from it on, the shares that the relaxation leaves out, and all the shares.
        low, high: the miss shares beyond which flips from it on gain; found when first needed.
        lowest: by flip and range, the most that flips from it on can take off the range's sum.
    """

    cache: Ints
    loss: Floats
    steep: Floats
    twin: Ints
    out: Floats
    room: Floats
    low: Floats
    high: Floats
    lowest: Floats


class Path(NamedTuple):
    """At each depth: the next flip to try, what is paid and missed so far, each range's excess."""

    next: Ints
    paid: Floats
    missed: Floats
    excess: Floats


@jit(nogil=True, error_model="numpy")
def solve(
    items: Floats, steps: Floats, shares: Floats, prices: Floats, label: Ints, decided: Ints,
    applies: Bools, ranges: Floats, nodes: int, held: Bools, found: Floats,
) -> None:  # fmt: skip
    """Price some items, into ``held`` and ``found``, which has each one's cost and bound.

    Args:
        items: for each, the entries of an :class:`Item` and then the gap that is good enough.
        shares: one row for all items, or a row for each.
        label: each item's row of ``decided`` and ``applies``.
        ranges: rows of factors by cache, each followed by the most that its sum may be.
    """
    width = prices.shape[1]
    f, i = np.empty((11, width + 2)), np.empty((4, width + 2), np.int64)
    sums = np.empty((2, width + 2, len(ranges)))
    own, multipliers = np.empty(len(ranges), np.int64), np.empty(len(ranges))
    flips = Flips(i[0], f[0], f[1], i[1], f[2], f[3], f[4], f[5], sums[0])
    path, order, base = Path(i[2], f[6], f[7], sums[1]), i[3, :width], np.empty(width, np.bool_)
    for k in range(width):
        order[k] = k
    for n in range(len(items)):
        x, count = items[n], 0
        for r in range(len(ranges)):
            own[count] = r
            count += applies[label[n], r]
        item = Item(x[0], x[1], x[2], x[3], x[4], x[5], x[6])
        share = shares[n if len(shares) > 1 else 0]
        state, mine = decided[label[n]], own[:count]
        caches = Caches(share, state, ranges, mine, multipliers, f[8], f[9], order, f[10], base)
        taken, theta = relax(item, steps, prices[n], caches)
        count, alike = _order_flips(caches, taken, theta, flips, path)
        found[n, 0], found[n, 1] = _search(
            item, steps, caches, theta, flips, count, alike, path, x[7], nodes, held[n]
        )


@compiled
def _order_flips(
    caches: Caches, taken: int, theta: float, flips: Flips, path: Path
) -> tuple[int, bool]:
    """Fill in the flips and the path's root. Return their number, and whether all are alike."""
    share, rate, order, base = caches.share, caches.rate, caches.order, caches.taken
    width, count, left, right = len(share), 0, taken - 1, taken
    path.next[0], path.paid[0], path.missed[0] = 0, 0.0, 0.0
    while left >= 0 or right < width:
        down = right == width or (
            left >= 0 and theta - rate[order[left]] < rate[order[right]] - theta
        )
        k = order[left] if down else order[right]
        left, right = (left - 1, right) if down else (left, right + 1)
        path.paid[0] += caches.price[k] if down else theta * share[k]
        if caches.state[k] == 0 and (share[k] > 0 or len(caches.own)):
            flips.cache[count], flips.steep[count] = k, abs(rate[k] - theta)
            flips.loss[count], flips.low[count] = abs(caches.price[k] - theta * share[k]), -1.0
            count += 1
        elif not down:
            path.missed[0] += share[k]
    flips.out[count], flips.room[count], alike = 0.0, 0.0, True
    for i in range(count - 1, -1, -1):
        k = flips.cache[i]
        flips.out[i] = flips.out[i + 1] + (0.0 if base[k] else share[k])
        flips.room[i] = flips.room[i + 1] + share[k]
        alike &= share[k] == share[flips.cache[0]]
    for j in range(len(caches.own)):
        factors = caches.ranges[caches.own[j]]
        path.excess[0, j], flips.lowest[count, j] = -factors[width], 0.0
        path.paid[0] -= caches.multipliers[j] * factors[width]
        for k in range(width):
            path.excess[0, j] += factors[k] * base[k]
        for i in range(count - 1, -1, -1):
            k = flips.cache[i]
            change = -factors[k] if base[k] else factors[k]
            flips.lowest[i, j] = flips.lowest[i + 1, j] + min(change, 0.0)
            alike &= factors[k] == factors[flips.cache[0]]
    dropped, added = -1, -1
    for i in range(count):
        k = flips.cache[i]
        last = dropped if base[k] else added
        same = last >= 0 and share[k] == share[flips.cache[last]] and (alike or not len(caches.own))
        flips.twin[i] = last if same else -1
        dropped, added = (i, added) if base[k] else (dropped, i)
    return count, alike


@compiled
def _search(
    item: Item, steps: Floats, caches: Caches, theta: float, flips: Flips, count: int, alike: bool,
    path: Path, enough: float, nodes: int, held: Bools,
) -> tuple[float, float]:  # fmt: skip
    """The best set's cost, and a bound."""
    share, base, ranges = caches.share, caches.taken, len(caches.own)
    best, floor, depth, fresh = np.inf, np.inf, 0, True
    while depth >= 0:
        i, paid, missed = path.next[depth], path.paid[depth], min(path.missed[depth], 1.0)
        miss = min(missed + flips.out[i], 1.0)
        if fresh and item.least <= miss <= item.most:
            value = paid + cost(item, steps, miss) - theta * miss
            for j in range(ranges):
                excess = path.excess[depth, j]
                value = np.inf if excess > TOLERANCE else value - caches.multipliers[j] * excess
            if value < best:
                best = value
                for k in range(len(share)):
                    held[k] = base[k]
                for above in range(depth):
                    held[flips.cache[path.next[above] - 1]] ^= True
        fresh, bound = False, np.inf
        least, most = max(missed, item.least), min(missed + flips.room[i], item.most)
        if i < count and least <= most:
            if flips.low[i] < 0:
                flips.low[i] = best_miss(item, steps, theta - flips.steep[i])
                flips.high[i] = best_miss(item, steps, theta + flips.steep[i])
            aim = min(max(min(max(miss, flips.low[i]), flips.high[i]), least), most)
            bound = paid + cost(item, steps, aim) - theta * aim
            if abs(aim - miss) > 1e-15 * miss:  # the two sums may differ by their rounding
                bound += flips.steep[i] * abs(aim - miss)
            for j in range(ranges):
                bound = np.inf if path.excess[depth, j] + flips.lowest[i, j] > TOLERANCE else bound
        if not bound < best - enough or nodes <= (0 if best < np.inf else -64 * len(share)):
            floor, depth = min(floor, bound), depth - 1
            continue
        k, last = flips.cache[i], path.next[depth - 1] - 1 if depth else -1
        path.next[depth], path.missed[depth] = i + 1, missed + (0.0 if base[k] else share[k])
        if flips.twin[i] > last or (alike and depth and flips.twin[i] != last):
            continue  # one like it costs no more to flip, and was passed over; or this is a swap
        path.next[depth + 1], path.paid[depth + 1] = i + 1, paid + flips.loss[i]
        path.missed[depth + 1] = missed + (share[k] if base[k] else 0.0)
        for j in range(ranges):
            change = caches.ranges[caches.own[j], k] * (-1 if base[k] else 1)
            path.excess[depth + 1, j] = path.excess[depth, j] + change
        depth, fresh, nodes = depth + 1, True, nodes - 1
    return best, min(best, floor)
