"""The tree's view of a problem with limits.

No box can be bounded above the Lagrangian bound at one of its splits. The least such value that
has been seen is the ``floor``. Where it stays below the best policy's cost, the kinds of item are
made finer; once they are exact, what is left is a duality gap, and the tree stops near the floor.
"""

import math

import numpy as np

from freshopt.algorithms.few_caches import tree
from freshopt.algorithms.few_caches.boxes import Boxes
from freshopt.algorithms.few_caches.priced import CELLS, Priced
from freshopt.algorithms.few_caches.ranking import Ranking
from freshopt.algorithms.few_caches.refit import alternate
from freshopt.algorithms.few_caches.trials import padded, placed, ranked
from freshopt.core.search import Search
from freshopt.core.validate import Floats

#: Splits that may be solved in vain before the floor is put down to a duality gap.
_PATIENCE = 24
#: Kinds are made no finer once one box's table of choices has this many entries.
_MOST_CELLS = 2**19


class PricedRelaxation:
    """Lagrangian bounds on boxes, with kinds that start at ``steps`` and grow finer as needed."""

    def __init__(self, search: Search, priced: Priced, steps: float) -> None:
        self.search, self.priced, self.steps = search, priced, steps
        self.start, self.ranking = priced.start, Ranking(search.problem)
        self.floor, self.misses, self.round = math.inf, 0, 0

    @property
    def batch(self) -> int:
        return int(np.clip(2 * CELLS // self._cells, 1, 512))

    @property
    def cutoff(self) -> float:
        wanted = tree.cutoff(self.search, 10 * self.priced.budget.rounding)
        if self.misses < _PATIENCE or self._can_refine or self.floor >= wanted:
            return wanted
        return self.floor - (self.search.cost - self.floor) / 10

    def bound(self, nodes: tree.Nodes) -> tree.Nodes:
        bound, prices = self.priced.box_bounds(nodes.boxes, nodes.prices, self.cutoff)
        return nodes._replace(bound=bound, prices=prices)

    def worth(self, boxes: Boxes) -> Floats:
        width = boxes.high - boxes.low
        return self.ranking.uncertainty(boxes) + WIDTH * self.priced.budget.unit * width**2

    def improve(self, nodes: tree.Nodes) -> None:
        search, caches = self.search, self.search.problem.caches
        nodes = nodes.take(np.argsort(nodes.bound)[:8])
        centres = nodes.boxes.centres()
        found = self.priced.at(centres, nodes.prices, self._tolerance)
        pick = found.reach.argmin()
        record = found.reach[pick] < self.floor * (1 - search.target_gap / 2)
        patient = self.misses < _PATIENCE and not self._can_refine
        self.floor = min(self.floor, found.reach[pick])
        if found.bound[pick] < self.cutoff and (record or patient):
            cost = search.cost
            alternate(search, placed(caches, centres[pick]))
            self.misses += search.cost >= cost * (1 - search.target_gap / 10)
        self.round += 1
        limits = search.problem.limits
        if self.round in _LEEWAY_ROUNDS and (limits.mean_age or limits.origin_rate):
            leeway = 4 * (nodes.high[0] - nodes.low[0]).max()
            alternate(search, placed(caches, centres[0]), leeway)
        if self._can_refine and self.floor < math.inf:
            room = max(search.target_gap * search.cost / 2, (search.cost - search.bound) / 4)
            if search.cost - self.floor >= room and (search.policy is not None or self.misses):
                self._refine()

    def _refine(self) -> None:
        budget, count, policy = self.priced.budget, self.priced.count, self.search.policy
        self.steps *= 2
        self.priced, self.floor, self.misses = (
            Priced(budget, budget.coarse(self.steps), count),
            math.inf,
            0,
        )
        if policy is not None:
            shares = padded(ranked(self.search.problem.caches, policy.split)[:count], count)
            if shares.sum() > 1 - 1e-12:
                self.floor = self.priced.at(shares[None], self.start, self._tolerance).reach[0]

    @property
    def _tolerance(self) -> float:
        return max(self.search.target_gap / 10, 1e-9)

    @property
    def _cells(self) -> int:
        return len(self.priced.a) * 2 ** (2 * self.priced.count - 1)

    @property
    def _can_refine(self) -> bool:
        exact = self.priced.kinds is self.priced.budget.kinds
        return not exact and self._cells < _MOST_CELLS and self.steps < 2**16


_LEEWAY_ROUNDS = {2**n for n in range(3, 30)}
WIDTH = 1
