"""The pricing problem of one item over many caches, by branch and bound, compiled by Numba.

    minimise  f(m) + Σ_k price[k]·x[k]      where m = Σ_k share[k]·(1 − x[k])

within the item's range of m and its ranges of copies. It is a knapsack problem with a convex cost
in place of a capacity, and is solved as knapsacks are.

1. Relax it, by letting the item take part of a cache. It then takes the caches in order of their
   *rate*, which is price per share, up to a marginal rate θ at which more hits no longer pay. A
   range of copies that this breaks gets a Lagrange multiplier, which is added to the prices.
2. Any other set differs from the relaxed one by some *flips*, each of which adds or drops a cache.
   A flip loses |price − θ·share|, and the set's value is exactly

       a constant + the losses of its flips + f(m) − θ·m − the multipliers times the ranges' excess.

3. Search the flips depth first, those with a rate nearest to θ first. If the next flip has the
   *steepness* |rate − θ|, it and all later ones lose at least that for each unit by which they move
   m. So below a node with the miss share m₀, no set is cheaper than

       the constant + the losses so far + min over m of [ f(m) − θ·m + steepness·|m − m₀| ].

A search that runs out of nodes returns the least bound that it left open.

Miss shares are only ever added up, never subtracted, so tiny ones keep their digits. A sum that
passes 1 by its rounding is cut back to 1. All that is compiled is in this one file, for the reason
that ``core/jit.py`` gives.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import njit

from freshopt.core.jit import jit
from freshopt.core.validate import Bools, Floats, Ints

#: The types of the arguments of :func:`solve`, so that it can be loaded before it is called.
SIGNATURE = (
    "(f8[:,::1], f8[::1], f8[:,::1], f8[:,::1], i8[::1], i1[:,::1], b1[:,::1], f8[:,::1], f8[::1], "
    "i8, b1[:,::1], f8[::1], f8[::1])"
)
#: A range of copies holds to this much, as its factors need not be whole.
_TOLERANCE = 1e-9
#: Steps towards the multiplier of one range. Any is valid, so a rough one only costs nodes.
_MOST_STEPS = 16
#: How many times b the marginal rate may lie below 0, unless a price forces it further.
_STEEPEST = 16.0
#: Further nodes for each cache, for a search that has run out before finding any allowed set.
_NODES_FOR_ANY_SET = 64

#: A timer that spans this many requests saves no fetches by being longer, to all the digits.
_ENDLESS = 1e80

#: For functions that only compiled code calls, and that allocate nothing. Without reference
#: counts the search is 1.5 times as fast, and without wrappers it compiles sooner.
_LEAN: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
_helper = njit(error_model="numpy", **_LEAN)


class Item(NamedTuple):
    """One item's numbers.

    Attributes:
        a, b, churn, square: f(m) = b·m + a·(1 − m)·(1/m + square·churn/m²), unless the ageing
            cost is a list. The rises of that list are passed beside the item, as ``rises``.
        timed, longest: 1 if it has a multicast timer instead, and the most requests that may span.
        least, most: its range of m.
        sum_error: the relative error of a sum of shares, which must not pass for a hit ratio.
        enough: its search may end once its best value is this near to its bound.
    """

    a: float
    b: float
    churn: float
    square: float
    timed: float
    longest: float
    least: float
    most: float
    sum_error: float
    enough: float


class Ranges(NamedTuple):
    """An item's ranges of copies: Σ_k factors[r, k]·x[k] ≤ limits[r] for each r in ``own``.

    Attributes:
        multipliers: one for each of ``own``.
    """

    factors: Floats
    limits: Floats
    own: Ints
    multipliers: Floats


class Relaxed(NamedTuple):
    """An item's view of the caches. Step 1 fills in the fields from ``price`` on.

    Attributes:
        state: 1 for a copy that must be held, −1 for one that must not, and else 0.
        row_price, price: what a copy pays to the rows, and that with the multipliers added.
        order, after: the caches by rising ``rate``, and the total share from each of those on.
        taken: the caches that the relaxed set has whole.
    """

    share: Floats
    state: Ints
    row_price: Floats
    price: Floats
    rate: Floats
    order: Ints
    after: Floats
    taken: Bools


class Margin(NamedTuple):
    """Where the relaxed set stops: how many caches it has whole, its miss share, and θ."""

    whole: int
    miss: float
    theta: float


class Tangent(NamedTuple):
    """The relaxation's value at one multiplier of a range. Its slope is the range's excess."""

    multiplier: float
    value: float
    excess: float


class Flips(NamedTuple):
    """The caches that may be flipped, nearest to the margin first.

    Attributes:
        loss, steepness: what the flip loses, and that for each unit of share.
        twin: the last flip before it in its direction, if that differs only in price; or else −1.
        out, every: from it on, the total share of the caches that are not taken, and of all.
        low, high: from it on, flips gain only by bringing m between these. They are found when
            they are first needed, and ``low`` is negative until then.
        most_relief: by flip and range, the lowest change to the range's sum by flips from it on.
    """

    cache: Ints
    loss: Floats
    steepness: Floats
    twin: Ints
    out: Floats
    every: Floats
    low: Floats
    high: Floats
    most_relief: Floats


class Stack(NamedTuple):
    """The nodes from the root to the present one, by depth. Each has one flip more than the last.

    Attributes:
        next: the next flip to try. Those before it are decided.
        paid: the constant, and the losses so far.
        missed: the total share of the decided caches that are not held.
        excess: by range, how far its sum is above its limit.
    """

    next: Ints
    paid: Floats
    missed: Floats
    excess: Floats


@jit(nogil=True, error_model="numpy")
def solve(
    items: Floats,
    rises: Floats,
    shares: Floats,
    prices: Floats,
    class_of: Ints,
    state: Ints,
    applies: Bools,
    factors: Floats,
    limits: Floats,
    nodes: int,
    held: Bools,
    value: Floats,
    bound: Floats,
) -> None:
    """Write each item's best set to ``held``, with its ``value`` and a ``bound`` on any other's.

    Args:
        items: for each, the fields of an :class:`Item`.
        rises: the ``steps`` of the ageing cost's :class:`Coefficients`; empty if it is no list.
        shares: one row for all items, or a row for each.
        class_of: each item's row in ``state``, and in ``applies``, which says what ranges it has.
    """
    width, size = prices.shape[1], prices.shape[1] + 2
    price, rate, after = np.empty(size), np.empty(size), np.empty(size)
    order, taken = np.empty(width, np.int64), np.empty(width, np.bool_)
    own, multipliers = np.empty(len(limits), np.int64), np.empty(len(limits))
    flips = Flips(
        cache=np.empty(size, np.int64),
        loss=np.empty(size),
        steepness=np.empty(size),
        twin=np.empty(size, np.int64),
        out=np.empty(size),
        every=np.empty(size),
        low=np.empty(size),
        high=np.empty(size),
        most_relief=np.empty((size, len(limits))),
    )
    stack = Stack(
        next=np.empty(size, np.int64),
        paid=np.empty(size),
        missed=np.empty(size),
        excess=np.empty((size, len(limits))),
    )
    for k in range(width):
        order[k] = k
    for n in range(len(items)):
        x = items[n]
        item = Item(x[0], x[1], x[2], x[3], x[4], x[5], x[6], x[7], x[8], x[9])
        count = 0
        for r in range(len(limits)):
            if applies[class_of[n], r]:
                own[count] = r
                count += 1
        ranges = Ranges(factors, limits, own[:count], multipliers)
        share = shares[n if len(shares) > 1 else 0]
        caches = Relaxed(share, state[class_of[n]], prices[n], price, rate, order, after, taken)

        margin = _relax(item, rises, caches, ranges)
        count = _list_flips(caches, ranges, margin, flips, stack)
        alike = _find_twins(caches, ranges, flips, count)
        value[n], bound[n] = _search(
            item, rises, caches, ranges, margin.theta, flips, count, alike, stack, nodes, held[n]
        )
        # θ·m is added and taken off again. A tiny share with a price can make θ so steep that the
        # rounding of that shows in the cost.
        rounding = 2.0**-51 * abs(margin.theta) * margin.miss
        if rounding > 1e-12 * abs(value[n]):
            bound[n] -= rounding


# The cost. It mirrors ``core.paper_cost`` and ``core.timers``, which Numba cannot call.


@_helper
def _cost(item: Item, rises: Floats, miss: float) -> float:
    """f(m), erring low."""
    if item.timed:
        return _timed(item, miss)[0]
    a, b, churn = item.a, item.b, item.churn
    hit = 1 - miss - miss * item.sum_error
    if a == 0 or hit <= 0:
        return b * miss
    if len(rises) == 0:
        return b * miss + a * hit * (1 + item.square * churn / miss) / miss if miss else np.inf
    inverse, total = 1 / (miss + churn), 0.0
    for j in range(len(rises) - 1, -1, -1):
        total = total * churn * inverse + rises[j]
    return b * miss + a * hit * total * inverse


@_helper
def _falling(item: Item, rises: Floats, miss: float) -> tuple[float, float]:
    """How fast the age term falls with m, for ``a`` = 1; and how fast that rate falls."""
    churn = item.churn
    if len(rises) == 0:
        inverse = 1 / miss
        rest = item.square * churn * inverse
        value, slope, bend = 1 + rest, 1 + 2 * rest, 2 + 6 * rest
    else:
        inverse, value, slope, bend = 1 / (miss + churn), 0.0, 0.0, 0.0
        for j in range(len(rises), 0, -1):
            value = value * churn * inverse + rises[j - 1]
            slope = slope * churn * inverse + rises[j - 1] * j
            bend = bend * churn * inverse + rises[j - 1] * j * (j + 1)
    hit = (1 - miss) * inverse
    return (value + hit * slope) * inverse, (2 * slope + hit * bend) * inverse * inverse


@_helper
def _slope(item: Item, rises: Floats, miss: float) -> float:
    """f′(m)."""
    if item.timed:
        return _timed(item, miss)[1]
    return item.b - item.a * _falling(item, rises, miss)[0] if item.a else item.b


@_helper
def _best_miss(item: Item, rises: Floats, rate: float) -> float:
    """Where f(m) − rate·m is least in the range, by Newton's method as in ``core.minimiser``."""
    low, high = item.least, item.most
    if rate >= item.b:
        return high
    if item.timed:
        return _best_timed_miss(item, rate)
    odds = (item.b - rate) / item.a  # infinite if the item never ages
    miss = min(max(1 / np.sqrt(odds), low), high)  # the answer for the linear cost
    if odds == np.inf or (item.square == 0 and len(rises) == 0):
        return miss
    if _falling(item, rises, high)[0] >= odds:
        return high
    if (low > 0 or len(rises)) and _falling(item, rises, low)[0] <= odds:
        return low
    low = max(low, 1e-300)
    for _ in range(100):
        fall, bend = _falling(item, rises, miss)
        low, high = (miss, high) if fall > odds else (low, miss)
        scale = miss + item.churn if len(rises) else miss
        step = scale * np.expm1(np.log(fall / odds) * fall / (bend * scale))
        if abs(step) <= 1e-5 * miss:
            return min(max(miss + step, low), high)
        miss = miss + step if low < miss + step < high else np.sqrt(low) * np.sqrt(high)
    return miss


@_helper
def _moments(span: float, miss: float) -> tuple[float, float, float]:
    """The integrals of e^(−mt), t·e^(−mt) and t²·e^(−mt), for t from 0 to ``span``."""
    u = miss * span
    if u < 0.1:  # the formulae would cancel, so sum their series
        zeroth, first, second, term = 0.0, 0.0, 0.0, span
        for j in range(1, 11):
            zeroth, first, second = (
                zeroth + term / j,
                first + term / (j + 1),
                second + term / (j + 2),
            )
            term *= -u / j
        return zeroth, first * span, second * span * span
    tail = np.exp(-u)
    zeroth = (1 - tail) / miss
    first = (zeroth - span * tail) / miss
    return zeroth, first, (2 * first - span * tail * span) / miss


@_helper
def _timed(item: Item, miss: float) -> tuple[float, float]:
    """f(m) and f′(m) at the best timer, which Dinkelbach's method finds."""
    a, b, hit = item.a, item.b, 1 - miss
    if a * _ENDLESS**2 <= b and item.longest >= _ENDLESS:  # only misses fetch, and age is free
        return b * miss, b
    span = item.longest
    if a > 0:
        odds = b / a
        span = min(max(2 * odds / (1 + np.sqrt(1 + 2 * hit * odds)), miss * odds), span)
    for _ in range(100):
        zeroth, first, second = _moments(span, miss)
        fetched = 1 / (1 + hit * zeroth)
        cost = (b + a * hit * first) * fetched
        last, span = span, min(cost / a, item.longest) if a > 0 else span
        if abs(span - last) <= 1e-7 * span:  # the cost is then off by about the square of that
            break
    return cost, (cost * (zeroth + hit * first) - a * (first + hit * second)) * fetched


@_helper
def _best_timed_miss(item: Item, rate: float) -> float:
    """Where f′(m) is ``rate``, by false position in the Illinois form. It may be at 0 or 1."""
    low, high = 0.0, 1.0
    under, over = _timed(item, low)[1] - rate, _timed(item, high)[1] - rate
    if under >= 0 or over <= 0:
        return low if under >= 0 else high
    miss, side = min(np.sqrt(item.a / (item.b - rate)), 0.5), 0  # as if there were no timer
    for _ in range(200):
        cost, slope = _timed(item, miss)
        if slope > rate:
            high, over, under, side = miss, slope - rate, under / (2 if side > 0 else 1), 1
        else:
            low, under, over, side = miss, slope - rate, over / (2 if side < 0 else 1), -1
        if abs(slope - rate) * (high - low) <= 1e-13 * cost:  # no other m gains more than this
            break
        miss = low + (high - low) * under / (under - over)
    return miss


# Step 1: the relaxation.


@_helper
def _relax(item: Item, rises: Floats, caches: Relaxed, ranges: Ranges) -> Margin:
    """Find the relaxed set, and for each range in turn the multiplier at which it is just kept.

    The relaxation's value is concave in a multiplier. So that is raised until the range is kept,
    and is then put where the tangents from the two sides cross, as in Kelley's cutting planes.
    """
    width, multipliers = len(caches.share), ranges.multipliers
    for j in range(len(ranges.own)):
        multipliers[j] = 0.0
    margin = _fill(item, rises, caches, ranges)
    for j in range(len(ranges.own)):
        broken = kept = Tangent(0.0, 0.0, 0.0)
        for step in range(_MOST_STEPS):
            here = _tangent(item, rises, caches, ranges, j, margin)
            # At first there is no multiplier to lower, so room to spare is no fault.
            error = abs(here.excess) if step else here.excess
            if not (here.value < np.inf and error > _TOLERANCE):
                break
            if here.excess > 0:
                broken = here
            else:
                kept = here
            if kept.excess < 0:
                rise = kept.value - broken.value + broken.excess * broken.multiplier
                crossing = (rise - kept.excess * kept.multiplier) / (broken.excess - kept.excess)
                multiplier = min(max(crossing, broken.multiplier), kept.multiplier)
            else:
                multiplier = 4 * broken.multiplier + (abs(item.b) + abs(here.value)) / width
            if abs(multiplier - here.multiplier) <= 1e-3 * here.multiplier:
                break
            multipliers[j] = multiplier
            margin = _fill(item, rises, caches, ranges)
    for i in range(width):
        caches.taken[caches.order[i]] = i < margin.whole
    return margin


@_helper
def _tangent(
    item: Item, rises: Floats, caches: Relaxed, ranges: Ranges, j: int, margin: Margin
) -> Tangent:
    """The relaxed set's value and its excess over range j, with its last cache taken in part."""
    r, multiplier = ranges.own[j], ranges.multipliers[j]
    value = _cost(item, rises, margin.miss) - multiplier * ranges.limits[r]
    excess = -ranges.limits[r]
    for i in range(min(margin.whole + 1, len(caches.share))):
        k, part = caches.order[i], 1.0
        if i == margin.whole:
            part = (caches.after[i] - margin.miss) / max(caches.share[k], 1e-300)
        value += part * caches.price[k]
        excess += part * ranges.factors[r, k]
    return Tangent(multiplier, value, excess)


@_helper
def _fill(item: Item, rises: Floats, caches: Relaxed, ranges: Ranges) -> Margin:
    """At the present multipliers, take caches in order of rate for as long as they pay."""
    share, rate, order, after = caches.share, caches.rate, caches.order, caches.after
    width = len(share)
    for k in range(width):
        price, free = caches.row_price[k], caches.state[k] == 0
        for j in range(len(ranges.own)):
            price += ranges.multipliers[j] * ranges.factors[ranges.own[j], k]
        caches.price[k] = price
        if free and share[k] > 0:
            rate[k] = price / share[k]
        elif caches.state[k] > 0 or (free and price < 0):
            rate[k] = -np.inf  # always taken
        else:
            rate[k] = np.inf  # never taken
    _sort(order, rate)
    after[width] = 0.0
    for i in range(width - 1, -1, -1):
        after[i] = min(after[i + 1] + share[order[i]], 1.0)

    # Bisect for the first cache that is not worth taking whole.
    taken, end = 0, width
    while taken < end:
        middle = (taken + end) // 2
        own_rate, miss = rate[order[middle]], after[middle + 1]
        if abs(own_rate) == np.inf:
            takes = own_rate < 0
        elif miss < item.least or miss >= item.most:
            takes = miss >= item.least
        else:
            takes = _slope(item, rises, miss) > own_rate
        taken, end = (middle + 1, end) if takes else (taken, middle)

    theta, miss = rate[order[taken]] if taken < width else np.inf, after[taken]
    best = _best_miss(item, rises, theta)
    if best < miss and theta < np.inf:  # part of that cache is worth taking
        return Margin(taken, max(best, after[taken + 1]), theta)
    # Any θ between two neighbouring rates is valid, and the slope gives the best bounds. But θ·m
    # is added and taken off again, so one far steeper than b would round the cost away.
    theta = min(theta, max(_slope(item, rises, miss), -_STEEPEST * abs(item.b)))
    if taken:
        theta = max(theta, rate[order[taken - 1]])
    return Margin(taken, miss, theta if abs(theta) < np.inf else 0.0)


@_helper
def _sort(order: Ints, key: Floats) -> None:
    """Shell's sort, with ties by index. The last item's order often still holds."""
    gap = 0
    for i in range(1, len(order)):
        one, other = order[i - 1], order[i]
        if key[one] > key[other] or (key[one] == key[other] and one > other):
            gap = (1 + len(order) // 3) | 1  # odd gaps, so that the last is 1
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
        gap = 0 if gap == 1 else (gap // 3) | 1


# Step 2: the flips.


@_helper
def _list_flips(caches: Relaxed, ranges: Ranges, margin: Margin, flips: Flips, stack: Stack) -> int:
    """Fill in the flips and the root of the stack, and return the number of flips."""
    share, rate, order, taken = caches.share, caches.rate, caches.order, caches.taken
    width, theta, count = len(share), margin.theta, 0
    stack.next[0], stack.paid[0], stack.missed[0] = 0, 0.0, 0.0
    # Walk outwards from the margin, each time to the side whose rate is the nearer.
    left, right = margin.whole - 1, margin.whole
    while left >= 0 or right < width:
        if right == width or (left >= 0 and theta - rate[order[left]] < rate[order[right]] - theta):
            k, left = order[left], left - 1
        else:
            k, right = order[right], right + 1
        stack.paid[0] += caches.price[k] if taken[k] else theta * share[k]
        # An idle cache is worth flipping only for the sake of a range.
        if caches.state[k] == 0 and (share[k] > 0 or len(ranges.own)):
            flips.cache[count], flips.steepness[count] = k, abs(rate[k] - theta)
            flips.loss[count], flips.low[count] = abs(caches.price[k] - theta * share[k]), -1.0
            count += 1
        elif not taken[k]:
            stack.missed[0] += share[k]

    flips.out[count], flips.every[count] = 0.0, 0.0
    for i in range(count - 1, -1, -1):
        k = flips.cache[i]
        flips.out[i] = flips.out[i + 1] + (0.0 if taken[k] else share[k])
        flips.every[i] = flips.every[i + 1] + share[k]

    for j in range(len(ranges.own)):
        factors, limit = ranges.factors[ranges.own[j]], ranges.limits[ranges.own[j]]
        stack.paid[0] -= ranges.multipliers[j] * limit
        stack.excess[0, j], flips.most_relief[count, j] = -limit, 0.0
        for k in range(width):
            stack.excess[0, j] += factors[k] * taken[k]
        for i in range(count - 1, -1, -1):
            k = flips.cache[i]
            change = -factors[k] if taken[k] else factors[k]
            flips.most_relief[i, j] = flips.most_relief[i + 1, j] + min(change, 0.0)
    return count


@_helper
def _find_twins(caches: Relaxed, ranges: Ranges, flips: Flips, count: int) -> bool:
    """Fill in the flips' twins, and say whether all the flips' caches differ only in price.

    Equal shares would otherwise make the search try every choice among caches that are alike. Two
    rules prevent that, and neither loses the best set:

    - A flip is made only if its twin was. Otherwise the twin could take its place, with the same
      miss share and ranges and no more loss.
    - If all are alike, flips go in one direction only. An added and a dropped cache would cancel in
      the miss share and the ranges, and leave just their losses.

    Both need the flips in order of loss. Idle caches are not, as their rates are all infinite.
    """
    share, alike = caches.share, True
    for i in range(count):
        k, first = flips.cache[i], flips.cache[0]
        alike &= share[k] == share[first] and flips.steepness[i] < np.inf
        for j in range(len(ranges.own)):
            alike &= ranges.factors[ranges.own[j], k] == ranges.factors[ranges.own[j], first]
    last_dropped, last_added = -1, -1
    for i in range(count):
        k = flips.cache[i]
        last = last_dropped if caches.taken[k] else last_added
        in_order = last >= 0 and flips.steepness[i] < np.inf
        same_share = in_order and share[k] == share[flips.cache[last]]
        flips.twin[i] = last if same_share and (alike or not len(ranges.own)) else -1
        if caches.taken[k]:
            last_dropped = i
        else:
            last_added = i
    return alike


# Step 3: the search.


@_helper
def _search(
    item: Item,
    rises: Floats,
    caches: Relaxed,
    ranges: Ranges,
    theta: float,
    flips: Flips,
    count: int,
    alike: bool,
    stack: Stack,
    nodes: int,
    held: Bools,
) -> tuple[float, float]:
    """Write the best set to ``held``, and return its value and a bound."""
    share, taken, range_count = caches.share, caches.taken, len(ranges.own)
    best, least_open, depth, just_arrived = np.inf, np.inf, 0, True
    while depth >= 0:
        i, paid, missed = stack.next[depth], stack.paid[depth], min(stack.missed[depth], 1.0)
        miss = min(missed + flips.out[i], 1.0)

        # The node's own set, which has no further flips.
        if just_arrived and item.least <= miss <= item.most:
            value = paid + _cost(item, rises, miss) - theta * miss
            for j in range(range_count):
                excess = stack.excess[depth, j]
                value = np.inf if excess > _TOLERANCE else value - ranges.multipliers[j] * excess
            if value < best:
                best = value
                for k in range(len(share)):
                    held[k] = taken[k]
                for above in range(depth):
                    held[flips.cache[stack.next[above] - 1]] ^= True
        just_arrived = False

        # A bound on the sets that add flips from i on. They can bring m between these two ends.
        bound = np.inf
        least, most = max(missed, item.least), min(missed + flips.every[i], item.most)
        if i < count and least <= most:
            if flips.low[i] < 0:
                flips.low[i] = _best_miss(item, rises, theta - flips.steepness[i])
                flips.high[i] = _best_miss(item, rises, theta + flips.steepness[i])
            aim = min(max(miss, flips.low[i]), flips.high[i])
            aim = min(max(aim, least), most)
            bound = paid + _cost(item, rises, aim) - theta * aim
            if abs(aim - miss) > 1e-15 * miss:  # the two sums may differ by their rounding
                bound += flips.steepness[i] * abs(aim - miss)
            for j in range(range_count):
                if stack.excess[depth, j] + flips.most_relief[i, j] > _TOLERANCE:
                    bound = np.inf
        out_of_nodes = nodes <= (0 if best < np.inf else -_NODES_FOR_ANY_SET * len(share))
        if out_of_nodes or not bound < best - item.enough:
            least_open, depth = min(least_open, bound), depth - 1
            continue

        # Branch on flip i. This node goes on without it, once a child has been searched with it.
        k, last_made = flips.cache[i], stack.next[depth - 1] - 1 if depth else -1
        stack.next[depth], stack.missed[depth] = i + 1, missed + (0.0 if taken[k] else share[k])
        if flips.twin[i] > last_made:
            continue  # its twin came after the last flip that was made, so it was passed over
        if alike and depth and flips.twin[i] != last_made:
            continue  # it goes the other way from the flips so far
        stack.next[depth + 1], stack.paid[depth + 1] = i + 1, paid + flips.loss[i]
        stack.missed[depth + 1] = missed + (share[k] if taken[k] else 0.0)
        for j in range(range_count):
            factor = ranges.factors[ranges.own[j], k]
            stack.excess[depth + 1, j] = stack.excess[depth, j] + (-factor if taken[k] else factor)
        depth, just_arrived, nodes = depth + 1, True, nodes - 1
    return best, min(best, least_open)
