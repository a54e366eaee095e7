"""The method ``origin-price``: any number of caches, with limits on misses.

At a price for each fetch, an item's best miss share is Theorem 1's with that price added to b,
held within its range. Misses fall as prices rise, so each row's price is found by a root search.
With several rows that is done in turn, with Newton steps between, and the prices prove the bound.
"""

import math

import numpy as np

from freshopt.core.paper_cost import PaperCost
from freshopt.core.parts import LIMIT_TOLERANCE
from freshopt.core.search import Search
from freshopt.core.validate import Floats, Ints
from freshopt.methods.fast.bisection import lowest_price
from freshopt.methods.fast.presolve import candidates
from freshopt.theory.theorem1 import nested_policy

#: Rounds over all the rows. One is enough unless they share items; and Newton steps between two.
_MOST_ROUNDS, _NEWTON_STEPS = 100, 4
#: How far a limit is exceeded as a rule, and where nothing less will do.
_USUAL_TOLERANCE, _MOST_TOLERANCE = 0.25 * LIMIT_TOLERANCE, 0.8 * LIMIT_TOLERANCE


def solve(search: Search) -> None:
    """Find the prices, and give every item its best hit ratio at them."""
    whole = search.problem.form
    if (empty := whole.least_miss > whole.most_miss).any() or (
        empty := whole.cost.must_miss & (whole.most_miss == 0)
    ).any():
        search.witness = int(empty.argmax())
        return search.prove(math.inf, "certificate")
    dual = _Dual(search)
    for _ in range(_MOST_ROUNDS):
        for lowering in (True, False):  # raising a price can only ease the other rows
            for index in range(len(dual.prices)):
                if search.remaining and not dual.reprice(index, lowering):
                    unit = np.eye(1, len(dual.prices), index)[0]
                    return search.prove(math.inf, "certificate", whole.named(unit))
        miss, cost = np.ones(len(whole)), search.cost
        miss[dual.live] = dual.best(dual.prices)
        search.offer(nested_policy(miss))
        bound = dual.bound(miss[dual.live], search.cost)
        stalled = bound <= search.bound and search.cost >= cost
        search.prove(bound, "certificate", whole.named(dual.prices))
        if search.gap <= min(search.target_gap, 1e-12) or stalled or not search.remaining:
            return
        for _ in range(_NEWTON_STEPS):
            if search.remaining:
                dual.newton_step()


class _Dual:
    def __init__(self, search: Search) -> None:
        self.search = search
        whole, self.live = search.problem.form, candidates(search.problem)
        self.form = form = whole.take(self.live)
        other = np.ones(len(whole), bool)
        other[self.live] = False
        self.other_cost = float(whole.cost.b[other].sum())
        self.prices = np.zeros(len(form.rows))
        self.allowed = np.array([float(row.allowed) for row in whole.rows])
        self.taken = np.array([row.weight[other[row.items]].sum() for row in whole.rows])
        self._use_tolerance()

    def _use_tolerance(self) -> None:
        """Set each item's range and each row's room.

        Part of the tolerance is left for rounding, and less of it only where that is needed.
        """
        form, (least, most) = self.form, self.form.miss_range
        self.room = self.allowed * (1 + _USUAL_TOLERANCE) - self.taken
        self.least, self.most = least.copy(), most.copy()
        for index, row in enumerate(form.rows):
            lowest, stated = row.weight @ least[row.items], least[row.items]
            if lowest >= self.room[index]:
                self.room[index] = self.allowed[index] * (1 + _MOST_TOLERANCE) - self.taken[index]
            if lowest >= self.room[index]:
                self.least[row.items] = np.where(stated < 1, stated * (1 - _MOST_TOLERANCE), 1.0)
        # Ends that cross, by less than their two tolerances, are both kept halfway between them.
        if (crossed := self.least > self.most).any():
            middle = (form.least_miss + form.most_miss)[crossed] / 2
            self.least[crossed] = self.most[crossed] = middle

    def best(self, prices: Floats) -> Floats:
        return self._best(self._cost(prices), slice(None))

    def value(self, prices: Floats) -> float:
        return self._lagrangian(prices, self.best(prices))

    def _lagrangian(self, prices: Floats, miss: Floats) -> float:
        return self.other_cost + float(
            self.form.paper_cost(miss).sum() + prices @ self._excess(miss)
        )

    def bound(self, best: Floats, cost: float) -> float:
        """The bound that the prices prove, given the ``best`` miss shares and a policy's ``cost``.

        Where a row's tolerance is worth much of the cost, so is one rounding of its use, which
        could hold the gap open. But the rows as stated allow less than ``room``, so the bound may
        be raised by what the difference is worth.
        """
        value = self._lagrangian(self.prices, best)
        worth = float(self.prices @ self.allowed) * _USUAL_TOLERANCE / 2
        return cost if value < cost <= value + worth else value

    def reprice(self, index: int, lowering: bool) -> bool:
        """Give a row the lowest price that keeps it, the others being fixed. False if none does."""
        row, prices, room = self.form.rows[index], self.prices, self.room[index]
        own, prices[index] = prices[index], 0.0
        cost = self._cost(prices)[row.items]

        def excess(price: float) -> float:
            return float(
                (row.weight * self._best(cost.plus(price * row.weight), row.items)).sum() - room
            )

        if not lowering and excess(own) <= 0:
            prices[index] = own
        elif excess(0.0) > 0:
            total, weight = float((cost.a + cost.b).sum()), float(row.weight.sum())
            guess = own or min(max(total / (weight or 1.0), 1e-100), 1e100)
            prices[index] = lowest_price(excess, guess, 0.0, lambda: not self.search.remaining)
        return prices[index] < math.inf

    def newton_step(self) -> None:
        miss, rows = self.best(self.prices), self.form.rows
        free, active = (self.least < miss) & (miss < self.most), np.flatnonzero(self.prices)
        bend = self.form.paper_cost.curvature(miss)
        give = np.divide(1, bend, out=np.zeros(len(miss)), where=free & (bend > 1e-200))
        hessian = np.zeros((len(active), len(active)))
        for line, index in zip(hessian, active, strict=True):
            moved = rows[index].weights(len(miss)) * give * self.prices[index]
            line[:] = [rows[j].weight @ moved[rows[j].items] * self.prices[j] for j in active]
        if not np.isfinite(hessian).all():
            return
        step, before = np.zeros(len(rows)), self.value(self.prices)
        # Where rows depend on one another, the step runs on until one of their prices is 0.
        hessian += np.diag(1e-10 * hessian.diagonal() + 1e-300)
        step[active] = np.linalg.solve(hessian, (self.prices * self._excess(miss))[active])
        step = np.nan_to_num(step) / max(1.0, min(-step.min(initial=0), 1e300))
        tried = (self.prices * (1 + step / 2**halving).clip(0, 1e3) for halving in range(8))
        self.prices = next((new for new in tried if self.value(new) >= before), self.prices)

    def _cost(self, prices: Floats) -> PaperCost:
        fetch = np.zeros(len(self.form))
        for row, price in zip(self.form.rows, prices, strict=True):
            fetch[row.items] += price * row.weight
        return self.form.paper_cost.plus(fetch)

    def _best(self, cost: PaperCost, items: Ints | slice) -> Floats:
        miss = cost.best_miss()
        if not cost.b.all():  # an item that costs nothing either way spares the rows
            miss[(cost.b == 0) & (cost.threshold == 0)] = 0
        return np.maximum(np.minimum(miss, self.most[items]), self.least[items])

    def _excess(self, miss: Floats) -> Floats:
        return (
            np.array([(row.weight * miss[row.items]).sum() for row in self.form.rows]) - self.room
        )
