"""The method ``origin-price``: any number of caches, with limits on fetches and hit ratios.

It is Lagrangian relaxation with no gap. A price on fetches only raises an item's b, so the item
takes Theorem 1's miss share for that b, held within its range. Any number of caches can give every
item exactly that share. What is left is to find the prices at which the rows are just kept.

Fetches fall as a price rises, so one row's price is a root search. Several rows take turns, which
is coordinate ascent. That is slow where rows share items, so Newton steps on all the prices come
between the rounds.
"""

import math

import numpy as np

from freshopt.core.bisection import lowest_price
from freshopt.core.paper_cost import PaperCost
from freshopt.core.parts import LIMIT_TOLERANCE
from freshopt.core.search import Search
from freshopt.core.validate import Floats, Ints
from freshopt.methods.fast.presolve import candidates
from freshopt.theory.theorem1 import nested_policy

#: The most rounds over all the rows, and the Newton steps between two. Rows that share no items
#: need one round.
_MOST_ROUNDS, _NEWTON_STEPS = 100, 4
#: How far a limit is exceeded as a rule, and where nothing less will do.
_USUAL_TOLERANCE, _MOST_TOLERANCE = 0.25 * LIMIT_TOLERANCE, 0.8 * LIMIT_TOLERANCE


def solve(search: Search) -> None:
    """Find the prices, and give every item its best hit ratio at them."""
    form = search.problem.form
    crossed = form.least_miss > form.most_miss
    for impossible in (crossed, form.cost.must_miss & (form.most_miss == 0)):
        if impossible.any():
            search.witness = int(impossible.argmax())
            search.prove(math.inf, "certificate")
            return
    dual = _FetchPrices(search)
    for _ in range(_MOST_ROUNDS):
        if (hopeless := dual.reprice_rows()) is not None:
            on_that_row = np.eye(1, len(dual.prices), hopeless)[0]
            search.prove(math.inf, "certificate", form.named(on_that_row))
            return
        miss, cost_before = np.ones(len(form)), search.cost
        miss[dual.live] = dual.best_miss(dual.prices)
        search.offer(nested_policy(miss))
        bound = dual.bound(miss[dual.live], search.cost)
        stalled = bound <= search.bound and search.cost >= cost_before
        search.prove(bound, "certificate", form.named(dual.prices))
        if search.gap <= min(search.target_gap, 1e-12) or stalled or not search.remaining:
            return
        for _ in range(_NEWTON_STEPS):
            if search.remaining:
                dual.newton_step()


class _FetchPrices:
    """A price for each row, and how the items that might be cached answer to prices.

    Attributes:
        live: the indexes of those items; ``form`` is their general form.
        least, most: their ranges of miss shares.
        allowed, room: each row's limit, and what it leaves for them with part of its tolerance.
    """

    def __init__(self, search: Search) -> None:
        whole, self.search = search.problem.form, search
        self.live = candidates(search.problem)
        self.form = whole.take(self.live)
        left_out = np.ones(len(whole), bool)
        left_out[self.live] = False
        self.other_cost = float(whole.cost.uncached[left_out].sum())
        self.prices = np.zeros(len(whole.rows))
        self.allowed = np.array([float(row.allowed) for row in whole.rows])
        self._use_tolerance(np.array([row.weight[left_out[row.items]].sum() for row in whole.rows]))

    def _use_tolerance(self, taken: Floats) -> None:
        """Set each item's range and each row's room, of which the other items have ``taken`` some.

        Part of the tolerance is left for rounding, and less of it only where that is needed.
        """
        form, (least, most) = self.form, self.form.miss_range
        self.room = self.allowed * (1 + _USUAL_TOLERANCE) - taken
        self.least, self.most = least.copy(), most.copy()
        for index, row in enumerate(form.rows):
            lowest, stated = row.weight @ least[row.items], least[row.items]
            if lowest >= self.room[index]:
                self.room[index] = self.allowed[index] * (1 + _MOST_TOLERANCE) - taken[index]
            if lowest >= self.room[index]:
                self.least[row.items] = np.where(stated < 1, stated * (1 - _MOST_TOLERANCE), 1.0)
        # Ends that cross, by less than their two tolerances, are both kept halfway between them.
        if (crossed := self.least > self.most).any():
            middle = (form.least_miss + form.most_miss)[crossed] / 2
            self.least[crossed] = self.most[crossed] = middle

    def reprice_rows(self) -> int | None:
        """One round over the rows. It returns a row that no price can keep, if it meets one.

        Lowering a price may break a row that had its turn. So a second pass only raises prices,
        which can only ease the other rows.
        """
        for may_lower in (True, False):
            for index in range(len(self.prices)):
                if self.search.remaining:
                    self._reprice(index, may_lower)
                if self.prices[index] == math.inf:
                    return index
        return None

    def _reprice(self, index: int, may_lower: bool) -> None:
        """Give a row the lowest price that keeps it, the others being fixed; or else infinity."""
        row, prices = self.form.rows[index], self.prices
        before, prices[index] = prices[index], 0.0
        cost = self._priced_cost(prices)[row.items]

        def excess(price: float) -> float:
            miss = self._within_range(cost.plus(price * row.weight), row.items)
            return float((row.weight * miss).sum() - self.room[index])

        if not may_lower and excess(before) <= 0:
            prices[index] = before
        elif excess(0.0) > 0:
            total, weight = float((cost.a + cost.b).sum()), float(row.weight.sum())
            guess = before or min(max(total / (weight or 1.0), 1e-100), 1e100)
            prices[index] = lowest_price(excess, guess, 0.0, lambda: not self.search.remaining)

    def newton_step(self) -> None:
        """Move all the positive prices, each by a fraction of itself, if the bound rises."""
        miss, rows, priced = (
            self.best_miss(self.prices),
            self.form.rows,
            np.flatnonzero(self.prices),
        )
        # An item inside its range lowers its miss share by 1/f″ for each unit that is added to b.
        bend, inside = (
            self.form.paper_cost.curvature(miss),
            (self.least < miss) & (miss < self.most),
        )
        response = np.divide(1, bend, out=np.zeros(len(miss)), where=inside & (bend > 1e-200))
        hessian = np.zeros((len(priced), len(priced)))
        for line, index in zip(hessian, priced, strict=True):
            moved = rows[index].weights(len(miss)) * response * self.prices[index]
            line[:] = [rows[j].weight @ moved[rows[j].items] * self.prices[j] for j in priced]
        if not np.isfinite(hessian).all():
            return
        # Where rows depend on one another, the step runs on until one of their prices is 0.
        hessian += np.diag(1e-10 * hessian.diagonal() + 1e-300)
        step = np.zeros(len(rows))
        step[priced] = np.linalg.solve(hessian, (self.prices * self._excess(miss))[priced])
        step = np.nan_to_num(step) / max(1.0, min(-step.min(initial=0), 1e300))
        before = self._lagrangian(self.prices, miss)
        for halvings in range(8):
            prices = self.prices * (1 + step / 2**halvings).clip(0, 1e3)
            if self._lagrangian(prices, self.best_miss(prices)) >= before:
                self.prices = prices
                return

    def best_miss(self, prices: Floats) -> Floats:
        """Each item's best miss share at some prices."""
        return self._within_range(self._priced_cost(prices), slice(None))

    def bound(self, best: Floats, cost: float) -> float:
        """The bound that the prices prove, given the ``best`` miss shares and a policy's ``cost``.

        Where a row's tolerance is worth much of the cost, so is one rounding of its use, which
        could hold the gap open. But the rows as stated allow less than ``room``, so the bound may
        be raised by what the difference is worth.
        """
        value = self._lagrangian(self.prices, best)
        worth = float(self.prices @ self.allowed) * _USUAL_TOLERANCE / 2
        return cost if value < cost <= value + worth else value

    def _lagrangian(self, prices: Floats, miss: Floats) -> float:
        cost = self.form.paper_cost(miss).sum()
        return self.other_cost + float(cost + prices @ self._excess(miss))

    def _excess(self, miss: Floats) -> Floats:
        used = [(row.weight * miss[row.items]).sum() for row in self.form.rows]
        return np.array(used) - self.room

    def _priced_cost(self, prices: Floats) -> PaperCost:
        fetch = np.zeros(len(self.form))
        for row, price in zip(self.form.rows, prices, strict=True):
            fetch[row.items] += price * row.weight
        return self.form.paper_cost.plus(fetch)

    def _within_range(self, cost: PaperCost, items: Ints | slice) -> Floats:
        """The miss shares at which the ``cost`` of some items is least, within their ranges."""
        miss = cost.best_miss()
        if not cost.b.all():  # an item that costs nothing either way spares the rows
            miss[(cost.b == 0) & (cost.threshold == 0)] = 0
        return np.maximum(np.minimum(miss, self.most[items]), self.least[items])
