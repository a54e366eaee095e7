"""The tree for a problem with limits.

No box can be bounded above the Lagrangian bound at one of its splits. The least such value that
has been seen is the ``floor``. Where it stays below the best policy's cost, the aggregates are made
finer; once they are the items, what is left is a duality gap, and the tree stops near the floor.
"""

import math

import numpy as np

from freshopt.core.search import Search
from freshopt.core.validate import Floats, Ints
from freshopt.methods.fast.split_search.boxes import Boxes, Splits, subsets
from freshopt.methods.fast.split_search.coefficients import MISS, ROUNDING
from freshopt.methods.fast.split_search.layout import Layout
from freshopt.methods.fast.split_search.priced import CELLS, Priced
from freshopt.methods.fast.split_search.refit import alternate
from freshopt.methods.fast.split_search.tree import Bounds, Nodes, Tree

#: Aggregates are made no finer once one box's table of choices has this many entries.
_MOST_CELLS = 2**19
#: Pricing a table of this many entries once takes a few milliseconds, as finding its prices does.
_AFFORDABLE_CELLS = 2**20
#: What a box costs beside its table, as a number of entries.
_OVERHEAD = 1500
#: The nodes with the least bounds, whose centres are looked at in each round.
_PROMISING = 8


def typical_cost(search: Search) -> float:
    """Roughly the size of the least cost."""
    known = abs(search.cost) if search.policy is not None else search.bound
    if search.policy is None or not known:
        known = max(known, float(search.problem.form.cost.b.sum()))
    return known or 1.0


class PricedTree(Tree):
    """Lagrangian bounds on boxes, with aggregates that grow finer as needed."""

    #: Splits that may be solved in vain before the floor is put down to a duality gap.
    patience = 16

    def __init__(self, search: Search, layout: Layout, priced: Priced) -> None:
        super().__init__(search, Splits(layout))
        self.layout, self.priced, self.state = layout, priced, priced.start
        self.floor, self.misses, self.round, self._polished = math.inf, 0, 0, math.inf
        #: The Lagrangian bound at the best policy's split; and the cost and grid that it is for.
        self._own, self._measured = math.inf, (math.inf, 0.0)
        items, form = priced.coefficients.items, search.problem.form
        self.rounding = 10 * (4 * ROUNDING + items.size * 2.0**-50)
        self.price_count = len(priced.coefficients.room)
        self.header = (self.header or {}) | {"rows": [row.name for row in form.rows]}
        # The checker prices the items themselves. Their bound is at least that of the aggregates
        # if the cost is linear, unless their own ranges of miss shares give them other lines.
        ranged = items.least.any() or (items.most < 1).any()
        affordable = items.size * 2 ** (2 * priced.count - 1) <= _AFFORDABLE_CELLS
        self._exact = not form.cost.linear or bool(ranged and (affordable or items is priced.items))
        if ranged and not self._exact:
            self.header = None

    def explore_for(self, effort: float) -> None:
        """Search all splits, or stop after about ``effort`` entries of tables of choices."""
        self.explore(effort / (self._cells + _OVERHEAD))

    @property
    def batch(self) -> int:  # type: ignore[override]
        return int(np.clip(CELLS // (self._cells + 1), 2, 512))

    @property
    def cutoff(self) -> float:
        stuck = self.misses >= self.patience and not self._can_refine and self.floor < self.wanted
        if stuck and self.search.policy is not None:
            return self.floor - (self.search.cost - self.floor) / 10
        return self.wanted

    def bound(self, nodes: Nodes) -> Bounds:
        priced, unit = self.priced, typical_cost(self.search)
        if not 0.25 < unit / priced.unit < 4:
            self.priced = Priced(self.search, priced.coefficients, priced.items, unit)
        value, prices, state = self.priced.box_bounds(
            nodes.boxes, nodes.state, self.cutoff, nodes.copies, self._exact
        )
        return Bounds(value, np.ones(len(value), bool), prices, state)

    def choose(self, nodes: Nodes) -> Ints:
        # The centre is quicker to price than the corners, and tells as much of a narrow box.
        narrow = ((nodes.low > nodes.high / 2) | (nodes.high == 0)).all() and not self._has_slivers
        where = nodes.boxes.centres() if narrow else nodes.boxes
        return self.share_to_cut(nodes, self.priced.odds(where, nodes.state))

    @np.errstate(all="ignore")
    def share_to_cut(self, nodes: Nodes, odds: Floats) -> Ints:
        """The share whose width is largest beside the miss shares of the sets that are in use."""
        priced, boxes = self.priced, nodes.boxes
        items, (low, high) = priced.items, (x[..., None] for x in boxes.sums())
        fetch = np.abs(nodes.state["prices"][:, :-1] @ priced.use[:, MISS])[:, None]
        stake = (items.cost.b + fetch + items.cost.curvature(high) * high) * high
        stake += priced.unit / max(items.size, 1) * ((low < items.least) | (high > items.most))
        stake = np.where(odds > 1e-20, odds * stake, 0).sum(axis=2) / high[..., 0] ** 2
        lacking = subsets(priced.count)
        moves = lacking != (boxes.largest @ lacking.T)[..., None]
        worth = (np.nan_to_num(stake)[:, None] @ moves)[:, 0] + priced.unit
        return self.splits.share_to_cut(boxes, worth * (boxes.high - boxes.low) ** 2)

    def improve(self, nodes: Nodes) -> None:
        self.round += 1
        nodes, priced = nodes.take(np.argsort(nodes.bound)[:_PROMISING]), self.priced
        self._try_centres(nodes)
        if self.round >= 8 and self.round.bit_count() == 1 and self._has_slivers:
            self._try_slivers(nodes.boxes.take(slice(1)))
        if self._can_refine and self._too_coarse():
            if self._polished > 2 * self._resolution and self.search.policy is not None:
                # The placement may be what is rough, as it was found when the gap was wide.
                gap = alternate(self.search, self.search.policy.split)
                self._polished = min(gap, self._resolution)
                return
            finer = priced.coefficients.items.coarse(2 * priced.items.steps, self.search)
            self.priced = Priced(self.search, priced.coefficients, finer, priced.unit)
            self.floor, self.misses = math.inf, 0

    def _try_centres(self, nodes: Nodes) -> None:
        """Solve at the most promising centre, if it is the best yet or there is patience left."""
        search, centres = self.search, nodes.boxes.centres()
        found = self.priced.at(centres, nodes.state, self._tolerance)
        pick = found.reach.argmin()
        reach = found.reach[pick]
        record = reach + abs(reach) * self._resolution / 2 < self.floor
        patient = self.misses < self.patience and not self._can_refine
        if found.bound[pick] < self.cutoff and reach < math.inf and (record or patient):
            cost = search.cost
            alternate(search, self.layout.placed(centres[pick]))
            self.misses += not cost - search.cost > abs(search.cost) * search.target_gap / 10
            self.floor = min(self.floor, reach)

    def _try_slivers(self, box: Boxes) -> None:
        """Look in a box for policies that its centre does not allow."""
        (centre,), leeway = box.centres(), 4 * (box.high - box.low).max()
        alternate(self.search, self.layout.placed(centre), leeway)
        if not self.layout.idle_empty and not box.low.all() and box.low.any():
            # An item that needs a copy but may have no hit needs a share of exactly 0.
            (idle,) = Boxes(box.low, box.high * (box.low > 0)).centres()
            alternate(self.search, self.layout.placed(idle))

    def _too_coarse(self) -> bool:
        """Whether the aggregates' cost is so far from the items' that it holds the gap open."""
        search = self.search
        if search.policy is None:
            return self.misses > 0
        if not (shares := self.layout.searched(search.policy.split)).any():
            return False
        if self._measured != (search.cost, self.priced.items.steps):
            split, tolerance = shares[None] / shares.sum(), max(search.target_gap / 20, 1e-9)
            found = self.priced.at(split, self.state, tolerance)
            self._measured, self._own = (search.cost, self.priced.items.steps), found.bound[0]
            self.floor = min(self.floor, found.reach[0])
        loss = search.cost - (self._own if self.misses < 2 else min(self._own, self.floor))
        return bool((abs(loss) if self._exact else loss) > abs(search.cost) * self._resolution)

    @property
    def _has_slivers(self) -> bool:
        """Whether a placement may keep its limits at only a few splits."""
        items = self.priced.items
        return bool(items.least.any() or (items.most < 1).any() or self.priced.use[:, MISS].any())

    @property
    def _resolution(self) -> float:
        """The relative difference in cost that matters at present."""
        return max(self.search.target_gap / 2, min(self.search.gap / 4, 0.1))

    @property
    def _tolerance(self) -> float:
        return max(self._resolution / 10, 1e-9)

    @property
    def _cells(self) -> int:
        return self.priced.items.size * 2 ** (2 * self.priced.count - 1)

    @property
    def _can_refine(self) -> bool:
        return self.priced.items.steps < 2**16 and self._cells < _MOST_CELLS
