"""The table of each item's choices in a box of splits: which it has, and a line below each."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from freshopt.core.paper_cost import PaperCost
from freshopt.core.validate import Bools, Floats
from freshopt.methods.fast.split_search.aggregation import Aggregates
from freshopt.methods.fast.split_search.boxes import Boxes, subsets
from freshopt.methods.fast.split_search.coefficients import MISS, ROUNDING, Coefficients
from freshopt.methods.fast.split_search.dual import Table

#: A line that is steeper or higher than this could overflow, so a flat one takes its place.
_HUGE = 1e290


@np.errstate(all="ignore")
def choices(
    coefficients: Coefficients,
    items: Aggregates,
    where: Boxes | Floats,
    copies: NDArray[np.int8] | None,
) -> Table:
    """The table for some boxes, or some splits. Its last row is the corners' overshoot."""
    boxes = where if isinstance(where, Boxes) else Boxes(where, where)
    corners = where.corners() if isinstance(where, Boxes) else where[:, None]
    holding, lacking = coefficients.holding, subsets(coefficients.count)
    miss, grown, (low, high) = corners @ lacking.T, boxes.grown(corners), boxes.sums()
    features = np.empty((*miss.shape, coefficients.count + 2))
    features[..., :MISS], features[..., MISS:] = holding, np.stack([miss, grown @ holding.T], 3)
    allowed = coefficients.room + grown @ coefficients.room_by_share
    allowed = np.append(allowed, -boxes.overshoot(corners)[..., None], axis=2)

    # The middle is best for a narrow range; for a wide one, its tangent falls too low.
    ratio = np.where(high > 0, low / high, 1)
    touch = np.minimum(high * (1 + ratio * ratio) / (1 + ratio), 1)
    # The largest share is 1 less the others, so a set that lacks it is known by its hit ratio.
    by_hits = (boxes.largest @ lacking.T > 0)[:, None]
    known = np.where(by_hits, -(corners @ holding.T), miss)
    anchor = np.where(by_hits, touch[:, None] - 1, touch[:, None])
    reach = (np.abs(known).max(axis=1) + np.abs(anchor[:, 0]))[..., None]
    level, slope = _lines(items, touch[..., None], low[..., None], high[..., None], reach)
    level += coefficients.charges(items)
    if copies is not None and copies.size:
        decided = copies.reshape(len(copies), -1, coefficients.count).swapaxes(1, 2)
        level[(2 * holding - 1) @ decided < np.abs(decided).sum(axis=1)[:, None]] = np.inf
        level[_too_large(coefficients, items, level < np.inf, low, high)] = np.inf
    return Table(level[:, None] + slope[:, None] * (known - anchor)[..., None], features, allowed)


def _lines(
    items: Aggregates, touch: Floats, low: Floats, high: Floats, reach: Floats
) -> tuple[Floats, Floats]:
    """A line below each item's cost on each range: its value at ``touch``, and its slope.

    It stays below, rounding and all, as far as ``reach`` from there.
    """
    cost = items.cost
    slope, error = _slope(cost, touch)
    level = cost(touch) * (1 - ROUNDING) - error * reach
    if (wild := ~(np.abs(level) + error / ROUNDING < _HUGE)).any():
        level[wild], slope[wild] = np.minimum(cost.age(high) / 2, _HUGE)[wild], 0
    # Where an item's own range cuts the set's short, nothing is saved by going beyond it.
    for end, sign, beyond in ((items.least, 1, low), (items.most, -1, high)):
        if (cut := sign * beyond < sign * end).any():
            own, error = _slope(cost, end)
            flat = cut & (sign * own > error)
            level = np.where(flat, np.minimum(cost(end) * (1 - ROUNDING), _HUGE), level)
            slope[flat] = 0
    high = np.minimum(high, items.most)
    level[(np.maximum(low, items.least) > high) | ((high == 0) & cost.must_miss)] = np.inf
    return level, slope


def _slope(cost: PaperCost, miss: Floats) -> tuple[Floats, Floats]:
    """f′, and the most that it can be off by."""
    fall = replace(cost, b=np.zeros(())).slope(miss)
    return cost.b + fall, ROUNDING * (cost.b - fall)


def _too_large(
    coefficients: Coefficients, items: Aggregates, possible: Bools, low: Floats, high: Floats
) -> Bools:
    """The choices that break a row even if every other item uses the least of it that it can."""
    found = np.zeros(possible.shape, bool)
    rows = np.flatnonzero(~coefficients.room_by_share.any(axis=0))
    for use, room in zip(coefficients.use(items)[rows], coefficients.room[rows], strict=True):
        used = np.minimum(low[..., None] * use[MISS], high[..., None] * use[MISS])
        used += coefficients.holding @ (use[:MISS] - ROUNDING * np.abs(use[:MISS]))
        least = np.where(possible, used, np.inf).min(axis=1, keepdims=True)
        excess = used - least + least.sum(axis=2, keepdims=True) - room
        found |= excess > ROUNDING * (
            np.abs(used) + np.abs(least).sum(2, keepdims=True) + abs(room)
        )
    return found
