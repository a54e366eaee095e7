"""The bound of a leaf that has prices: every item in every set of caches, at every corner.

A leaf has a price for each row. For capacity it has one for each cache, and then one for
Σ_k grown[k]·(used[k] − capacity[k]) ≤ 0, where grown[k] is how far share k is above its least.
"""

from typing import Any

import numpy as np

from freshopt.checker.clock import tick
from freshopt.checker.intervals import HUGE, ROUNDING, down, exact
from freshopt.checker.split_boxes import Boxes, lacking_sets, lowered, tangents
from freshopt.checker.statement import Statement, Term, overlap
from freshopt.checker.trees import OutOfReach
from freshopt.core.validate import Bools, Floats, Ints

#: The budget: leaves × items × sets × (corners + rows), which is about a minute; and items × sets
#: × rows, which are kept in 250 MB.
MOST_WORK, MOST_KEPT = 2**33, 2**25
#: Numbers in one array, which then stays in the processor's cache.
_BLOCK = 2**16


class PricedLeaves:
    """The items that a best policy might cache, and what each choice uses of each row."""

    def __init__(self, stated: Statement, caches: Ints, decided: Ints, leaves: int) -> None:
        gain, fetch = stated.costs.gain, stated.costs.fetch
        # A copy that saves next to nothing, and that nothing calls for, only takes up room.
        matters = gain > 1e-12 * fetch
        for row in stated.rows:
            matters[row.term.items] |= (row.counts == "misses") & (row.term.weight > 0)
        cacheable = stated.least_miss < 1
        matters = matters & cacheable | stated.required
        matters[decided] = True
        self.fixed = (exact(fetch) - exact(gain * cacheable))[~matters].sum().lo
        self.caches, self.items = caches, np.flatnonzero(matters)
        self.lacking, self.decided = lacking_sets(len(caches)), self.items.searchsorted(decided)
        holding, cells = 1 - self.lacking, len(self.lacking) * max(len(self.items), 1)
        self.price_count = sum(1 + len(caches) * (r.counts == "each cache") for r in stated.rows)
        work = leaves * cells * (len(holding) // 2 + self.price_count)
        if work > MOST_WORK or (cells + leaves) * (self.price_count + 4) > MOST_KEPT:
            raise OutOfReach("its leaves, items, sets of caches and rows are over the budget")
        self.batch = max(_BLOCK // cells, 1)

        self.costs = stated.costs[self.items]
        self.least, self.most = stated.least_miss[self.items], stated.most_miss[self.items]
        self.must_miss = (self.costs.weight > 0) & (not self.costs.series.bounded)
        self.allowed = np.ones((len(holding), len(self.items)), bool)
        for limit in stated.ranges:
            held = holding.sum(axis=1, where=True if limit.caches is None else limit.caches[caches])
            kept = (limit.least <= held) & (held <= limit.most)
            self.allowed[:, overlap(self.items, limit.items)[0]] &= kept[:, None]
        charges = sum(rate * (holding @ self._each(term)) for rate, term in stated.charges)
        self.charges = down(charges, len(caches) + len(stated.charges) + 8)

        # By row: the use of each choice's copies, the weight on its misses, and the room.
        self.stored = np.zeros((self.price_count, *self.allowed.shape))
        self.missed, self.room = np.zeros(self.stored[:, 0].shape), np.zeros(self.price_count)
        self.weighted, at = [], 0
        for row in stated.rows:
            each = self._each(row.term)
            if row.counts == "misses":
                others = exact(row.term.weight[~matters[row.term.items]]).sum().lo
                self.missed[at], self.room[at] = each[0], np.nextafter(row.room[0] - others, np.inf)
            elif row.counts == "copies":
                self.stored[at], self.room[at] = down(holding @ each, len(caches)), row.room[0]
            else:
                own, at = slice(at, at + len(caches)), at + len(caches)
                self.stored[own], self.room[own] = holding.T[..., None] * each[0], row.room[caches]
                self.weighted.append((at, each[0], row.room[caches]))
            at += 1
        self.allowed &= (self.stored <= self.room[:, None, None]).all(axis=0)

    def _each(self, term: Term) -> Floats:
        """A term's coefficients, by cache and item."""
        each = np.zeros((len(self.items), len(self.caches)))
        rows, values = term.among(self.items)
        each[rows] = values if term.caches is None else values[:, self.caches]
        return each.T

    def bounds(self, boxes: Boxes, prices: Floats, goal: float) -> Floats:
        """What each leaf proves; infinite if it holds no policy."""
        boxes = boxes._replace(pivot=boxes.pivot.clip(0))
        low, high = (ends[..., None] for ends in boxes.ranges())
        allowed = self._allowed(boxes, low, high)
        found = self._lagrangian(boxes, prices, allowed, (low, high))
        if (found < goal).any():  # without the costs, a positive bound shows that nothing fits
            found[self._lagrangian(boxes, prices, allowed, None) > 0] = np.inf
        return np.where(np.all(allowed.any(axis=1), axis=1), found, np.inf)

    def _allowed(self, boxes: Boxes, low: Floats, high: Floats) -> Bools:
        """Each item's choices, less those that break a row even if the others use their least."""
        high = np.minimum(high, self.most)
        allowed = (np.maximum(low, self.least) <= high) & ~(self.must_miss & (high == 0))
        allowed &= self.allowed
        copies = boxes.copies.swapaxes(1, 2)
        allowed[..., self.decided] &= (1 - 2 * self.lacking) @ copies == abs(copies).sum(1)[:, None]
        fits = allowed.copy()
        for stored, missed, room in zip(self.stored, self.missed, self.room, strict=True):
            tick()
            used = down(missed * low, 1) if missed.any() else stored
            least = np.where(allowed, used, HUGE).min(axis=1, keepdims=True)
            total = least.sum(axis=2, keepdims=True)
            others = total * (1 - (len(self.items) + 4) * ROUNDING) - least
            fits &= used <= -lowered(-room, 4) - others.clip(0)
        return fits

    def _lagrangian(self, boxes: Boxes, prices: Floats, allowed: Bools, ranges: Any) -> Floats:
        """The bound; without the ``ranges`` of the miss shares, it leaves the costs out."""
        (shares, pivot), lacking, steps = boxes.corners(), self.lacking, self.price_count + 8
        # A set that lacks the pivot is known by its hit ratio, whose digits matter if it is tiny.
        by_hits = (pivot @ lacking.T)[:, None] > 0
        known = np.where(by_hits, -(shares @ (1 - lacking).T), shares @ lacking.T)
        miss = known + by_hits - 2 * boxes.pad * (np.abs(known) + by_hits)
        level = np.where(allowed, down(np.tensordot(prices, self.stored, 1), steps), np.inf)
        # Each is a factor by box, corner and set, and one by box, set and item.
        terms = [(lowered(miss, steps), (prices @ self.missed)[:, None])] * int(self.missed.any())
        worth = np.repeat((prices @ -lowered(-self.room, steps))[:, None], shares.shape[1], axis=1)
        rest = 1 + 2 * boxes.pad - shares.sum(axis=2, keepdims=True)
        grown = np.where(pivot[:, None], rest, shares) - boxes.low[:, None]
        for at, weight, room in self.weighted:
            price = prices[:, at, None]
            terms.append((lowered(grown, 32) @ (1 - lacking).T, (price * weight)[:, None]))
            worth -= (lowered(-grown, 32) * (price * room)[:, None]).sum(axis=2)
        if ranges is not None:
            value, slope, step = self._lines(ranges, known, by_hits)
            level, worth = level + value + self.charges, worth - lowered(self.fixed, 4)
            terms.append((step, slope))
        totals = np.empty(worth.shape)
        for corner in range(shares.shape[1]):
            tick()
            paid = level.copy()
            for by_corner, by_item in terms:
                paid += by_corner[:, corner, :, None] * by_item
            totals[:, corner] = lowered(paid.min(axis=1), len(self.items) + 2).sum(axis=1)
        return boxes.least(totals - worth)

    def _lines(self, ranges: Any, known: Floats, by_hits: Bools) -> tuple[Any, ...]:
        """Below each cost: a line's value and slope where it touches, and each corner's step."""
        low, high = ranges
        ratio = np.where(high > 0, low / high, 1)
        touch = np.minimum(high * (1 + ratio * ratio) / (1 + ratio), 1)
        anchor = touch.swapaxes(1, 2) - by_hits
        reach = (np.abs(known).max(axis=1) + np.abs(anchor[:, 0]))[..., None]
        value, slope, error = tangents(self.costs, touch)
        value = value - error * reach
        if (wild := ~(error < HUGE)).any():  # the age at the top of the range will do
            age = self.costs.less(self.costs.fetch).at(exact(high))
            value, slope = np.where(wild, down(age, 8), value), np.where(wild, 0, slope)
        # Where an item's own range cuts a set's short, its cost may only rise from there.
        for end, sign, beyond in ((self.least, 1, low), (self.most, -1, high)):
            if (cut := sign * beyond < sign * end).any():
                least, own, error = tangents(self.costs, end)
                flat = cut & (sign * own > error)
                value, slope = np.where(flat, least, value), np.where(flat, 0, slope)
        return value, slope, known - anchor
