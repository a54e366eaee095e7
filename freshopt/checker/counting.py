"""The corner bound of a split tree's leaf, where copies are counted but not located.

A row on copies implies one on their number: capacities are added up, and each copy counts for the
least that it could. A charge is treated likewise. All caches are then alike, so the tree need only
cover the J largest shares, in falling order. Any others are the *tail*, whose total is one more
share. No cache in the tail has more than s, the least of the J.

An item chooses a set S of the J caches, which alone would leave it the miss share M, and a number j
of copies in the tail. Its miss share is then at most M, and at least

    M − j·s            if j is below a number n that the leaf gives;
    M − the tail       for n copies or more, which are charged as n.

It may take any m between. Each least value is linear in the split, so the corner bound of
:mod:`split_tree` applies. A leaf has a price for each row on copies, and then n if there is a tail.

There are too many leaves to price every item at every corner. But under the linear ageing cost,
b·m + a·(1/m − 1), what an item pays at least is concave and homogeneous in a, b and its weights. So
it can only fall if the item is divided among nearby points of a grid that average to it (Jensen's
inequality). A leaf is priced on a coarse grid first, and on finer ones only while it falls short.
"""

import math
from typing import NamedTuple

import numpy as np

from freshopt.checker.arithmetic import down, exact, lowered, raised
from freshopt.checker.boxes import Boxes, lacking_caches
from freshopt.checker.clock import pieces, tick
from freshopt.checker.costs import LINEAR, Costs, RefreshOnMiss
from freshopt.checker.report import Malformed, OutOfReach
from freshopt.checker.statement import Statement, Term
from freshopt.core.validate import Floats

#: The points of each grid for a factor of e. After the last come the items themselves.
DENSITIES = (6, 24, 96)
#: The budgets: leaves × corners × choices × points, which is a few minutes; and items × rows.
MOST_WORK, _MOST_WEIGHTS = 2**37, 2**25
#: The largest n.
_MOST_TAIL_COPIES = 8


class _Lines(NamedTuple):
    """For each choice of a set and a number of copies in the tail, what it pays at least.

    A *line* is three factors along the last axis: of b, of a, and of the price of a copy.

    Attributes:
        at_corners: by box, corner and choice, the tangent at the choice's least miss share.
        at_top: by box and choice, the same tangent at ``top``.
        top: about the highest that the choice's least miss share gets in the box.
        most: the item may also have any miss share from ``top`` to this.

    The last three are only for the choices with copies in the tail.
    """

    at_corners: Floats
    at_top: Floats
    top: Floats
    most: Floats


class CountingLeaves:
    """The bounds of such leaves.

    Attributes:
        items: a column for each item that may gain: b, a, and then each distinct weight of a copy.
        weight_of: which of those weights each row has, and last the charges.
    """

    at_once = 256

    def __init__(self, stated: Statement, costs: Costs, largest: int, *, has_tail: bool) -> None:
        if not (isinstance(costs, RefreshOnMiss) and costs.linear):
            raise OutOfReach("it is for the linear ageing cost")
        rows = [row for row in stated.rows if row.counts != "fetches"]
        self.largest, self.has_tail, self.price_count = largest, has_tail, len(rows) + has_tail
        self.room = np.array([exact(row.room).sum().hi for row in rows])
        self.uncached = exact(costs.fetch[~costs.may_gain]).sum().lo
        gaining = np.flatnonzero(costs.may_gain)
        if len(gaining) * (len(rows) + 1) > _MOST_WEIGHTS:
            raise OutOfReach("its items times its rows are over the budget")

        def of_a_copy(term: Term) -> Floats:
            tick()
            weight = np.zeros(stated.item_count)
            weight[term.items] = term.lightest_copy
            return weight[gaining]

        charges = (rate * of_a_copy(term) for rate, term in stated.charges)
        charge = down(sum(charges, np.zeros(len(gaining))), len(stated.charges))
        weights = [*(of_a_copy(row.term) for row in rows), charge]
        distinct = {weight.tobytes(): weight for weight in weights}
        self.weight_of = [list(distinct).index(weight.tobytes()) for weight in weights]
        a = down(costs.weight[gaining] * costs.churn[gaining], 1)
        self.items = np.array([costs.fetch[gaining], a, *distinct.values()])
        self._grids: dict[float, Floats] = {math.inf: self.items}
        self._work = 0

    def bounds(self, boxes: Boxes, prices: Floats, goal: float) -> Floats:
        """What each leaf proves, on the coarsest grid that reaches the goal."""
        boxes = boxes._replace(pivot=boxes.pivot.clip(0))  # here every leaf has corners
        tail_copies = prices[:, -1] if self.has_tail else np.zeros(len(prices))
        if self.has_tail and not np.isin(tail_copies, range(1, _MOST_TAIL_COPIES + 1)).all():
            raise Malformed(f"a leaf's copies in the tail are not from 1 to {_MOST_TAIL_COPIES}")
        prices, bounds = prices[:, : len(self.room)], np.full(len(prices), -np.inf)
        for density in (*DENSITIES, math.inf):
            short = ~(bounds >= goal)
            if not short.any():
                break
            if density not in self._grids:
                self._grids[density] = _on_grid(self.items, density)
            points = self._grids[density]
            if density < math.inf and 2 * np.size(points, 1) > np.size(self.items, 1):
                continue
            for n in np.unique(tail_copies[short]).astype(int).tolist():
                leaves = np.flatnonzero(short & (tail_copies == n))
                cells = 2 ** (boxes.width - 1 + self.largest) * (n + 1)
                self._work += len(leaves) * cells * np.size(points, 1)
                if self._work > MOST_WORK:
                    raise OutOfReach("its leaves, corners, choices and items are over the budget")
                for piece in pieces(len(leaves), cells):
                    some = leaves[piece]
                    bounds[some] = self._bounds(boxes.take(some), prices[some], n, points)
        return bounds

    def _bounds(self, boxes: Boxes, prices: Floats, n: int, points: Floats) -> Floats:
        lines, steps = self._lines(boxes, n), len(self.room) + 2
        rates = np.column_stack([prices, np.ones(len(prices))])  # the charges are at the rate 1
        per_copy = down(rates @ points[2:][self.weight_of], steps)
        b, a = points[:2]
        factors = np.stack(np.broadcast_arrays(b, a, per_copy), axis=1)
        costs = RefreshOnMiss(b, a, np.ones(len(b)), LINEAR)
        best = costs.best_miss()

        _, corners, choices, _ = lines.at_corners.shape
        totals = np.zeros((len(prices), corners))
        for own in pieces(len(b), corners * choices // 4):
            for some in pieces(len(prices), corners * choices * len(b[own]) // 4):
                paid = (lines.at_corners[some] @ factors[some, None, :, own]).min(axis=2)
                if n:
                    # Up to ``top`` the tangent is least at one end. Beyond it, f itself is used.
                    top, most = lines.top[some, :, None], lines.most[some, :, None]
                    for_copies = lines.at_top[some, :, 2:] * per_copy[some, None, own]
                    beyond = down(costs[own].least(best[own], top, most) + for_copies, 2)
                    at_top = lines.at_top[some] @ factors[some, :, own]
                    paid = np.minimum(paid, np.minimum(at_top, beyond).min(axis=1, keepdims=True))
                totals[some] += lowered(paid, len(b) + 2).sum(axis=2)
        room_worth = raised(prices @ self.room, steps)[:, None]
        return boxes.least(totals + lowered(self.uncached, 4) - room_worth)

    def _lines(self, boxes: Boxes, n: int) -> _Lines:
        # A choice's set is numbered among all the shares, with the tail as the last of them.
        last, sets = self.largest - 1, 2**self.largest
        in_tail = np.repeat(np.arange(n + 1), sets)
        with_tail = np.tile(np.arange(sets), n + 1)
        without_tail = with_tail + (sets if self.has_tail else 0)
        takes_tail = (in_tail == n) & self.has_tail
        own_set, steps = np.where(takes_tail, with_tail, without_tail), in_tail * ~takes_tail
        factors = lacking_caches(boxes.width)[own_set]  # of the shares, in its least miss share
        copies = self.largest - factors[:, : self.largest].sum(axis=1) + in_tail
        factors[:, last] -= steps

        # Any m will do to touch at, and any top. These follow the range of that least miss share.
        misses = boxes.misses()
        bottom = misses.lo[:, own_set] - steps * boxes.high[:, last, None]
        bottom = np.where(steps > 0, np.maximum(bottom, misses.lo[:, with_tail]), bottom)
        top = np.maximum(misses.hi[:, own_set] - steps * boxes.low[:, last, None], bottom)
        touch = np.fmax((bottom * bottom + top * top) / (bottom + top), 1e-100)

        shares, is_pivot = boxes.corners(), boxes.is_pivot()[:, None]
        shares = np.where(is_pivot, 1 - shares.sum(axis=2, keepdims=True), shares)
        error = 2 * boxes.error * ((np.abs(shares) + is_pivot) @ np.abs(factors).T)
        at_corners = _tangent(touch[:, None], shares @ factors.T, error, copies)
        tail = in_tail > 0
        at_top = _tangent(touch[:, tail], top[:, tail], 0.0, copies[tail])
        most = np.maximum(top, misses.hi[:, without_tail])
        return _Lines(at_corners, at_top, top[:, tail], most[:, tail])


def _tangent(touch: Floats, miss: Floats, error: Floats | float, copies: Floats) -> Floats:
    """The line of b·m + a·(2/touch − m/touch² − 1), at an m that is known to within ``error``."""
    age = lowered(2 / touch, 4) + lowered(-(miss + error) / touch / touch, 4) + lowered(-1, 4)
    return lowered(np.stack(np.broadcast_arrays(miss - error, age, copies), axis=-1), 4)


def _on_grid(items: Floats, density: float) -> Floats:
    """Points among which the items are divided. An item's parts add up to no more than it has."""
    # The grid is of ratios to one coordinate. Another in proportion to it needs no axis.
    units = [row for row in items[:3] if len(row) and row.min() > 0]
    grids = [_on_grid_of_ratios(items, unit, density) for unit in units]
    return min([items, *grids], key=np.size)


def _on_grid_of_ratios(items: Floats, unit: Floats, density: float) -> Floats:
    ratios, mass = down(items / unit, 1), unit
    for axis in range(len(ratios)):
        tick()
        ratio = ratios[axis]
        low, high = ratio.min(where=ratio > 0, initial=np.inf), ratio.max()
        if not high > low * (1 + 1e-12):  # this axis has one value, and perhaps 0
            ratios[axis] = np.minimum(ratio, low)
            continue
        count = math.ceil(density * (math.log(high) - math.log(low))) + 1
        grid = np.unique([0, low, *np.geomspace(low, high, count).clip(low, high), high])
        place = grid.searchsorted(ratio, "right").clip(max=len(grid) - 1)
        below, above = grid[place - 1], grid[place]
        parts = np.concatenate([above - ratio, ratio - below]) / np.tile(above - below, 2)
        ratios, mass = np.tile(ratios, 2), down(np.tile(mass, 2) * parts, 4)
        ratios[axis] = np.concatenate([below, above])
        ratios, mass = _merged(ratios[:, mass > 0], mass[mass > 0])
        if len(mass) > 4 * len(unit):
            return items
    ratios, mass = _merged(ratios, mass)
    return down(ratios * mass, 1)


def _merged(ratios: Floats, mass: Floats) -> tuple[Floats, Floats]:
    order = np.lexsort(ratios)
    ratios = ratios[:, order]
    starts = np.flatnonzero(np.diff(ratios, prepend=-1).any(axis=0))
    return ratios[:, starts], down(np.add.reduceat(mass[order], starts), len(mass))
