"""Problem (21): how many of K equal caches hold each item. It uses no closed form.

    minimise    Σ_n f_n(miss[n])
    such that   miss[n] = 1 − copies[n]/K
                copies[n] ∈ {0, …, K}

Equation (20) is convex in the number of copies, so secants between neighbouring numbers state it
exactly, and only those near the answer are ever needed. For the same reason identical items do
best to share their copies evenly, and one variable counts the copies of all of them.
"""

from collections.abc import Iterator

import numpy as np
import pyomo.environ as pyo

from freshopt.core.parts import LIMIT_TOLERANCE, Row
from freshopt.core.policy import Policy
from freshopt.core.replicas import spread
from freshopt.core.validate import Floats, Ints
from freshopt.formulations.base import Formulation, Sum, values
from freshopt.formulations.outer_approximation import OuterApproximation

#: A count this near below a whole number is that number; solvers keep integers far nearer.
_NEARLY_WHOLE = 1e-4


class EqualSplit(Formulation):
    """Replica counts, for a problem of which ``choose.counts_suffice`` holds."""

    counts_merged = True

    def build(self) -> None:
        m, internal, width = self.model, self.internal, len(self.problem.caches.shares)
        m.copies = pyo.Var(m.N, domain=pyo.NonNegativeIntegers, initialize=0)
        self.outer = OuterApproximation(self, 1 / width, steps=width)
        internal.miss_share, internal.fewest_copies = pyo.Constraint(m.N), pyo.Constraint(m.N)
        columns = np.array([self.presolved.count, *self._copies_allowed(width)], int).T.tolist()
        for n, (count, fewest, most) in zip(self.each_item(), columns, strict=True):
            internal.miss_share[n] = width * m.miss[n] + m.copies[n] / count == width
            m.copies[n].setub(count * most)
            if fewest:
                internal.fewest_copies[n] = m.copies[n] >= count * fewest

    def _copies_allowed(self, width: int) -> tuple[Floats, Floats]:
        """The fewest and the most. They hold for each merged item, not only for their mean."""
        form = self.presolved.form
        fewest = width - np.floor(form.most_miss * width)
        most = width - np.ceil(form.least_miss * width)
        for part in form.copy_ranges:
            fewest[part.items] = np.maximum(fewest[part.items], np.ceil(part.least))
            most[part.items] = np.minimum(most[part.items], np.floor(part.most))
        # A variable's bounds must not cross, so a row is what makes an impossible item infeasible.
        fewest[most < 0] = 1
        return np.minimum(fewest, width + 1), np.maximum(most, 0)

    def cache_rows(self, row: Row) -> Iterator[tuple[int, Sum, float]]:
        """The condition under which counts of copies fit in the caches, by Gale and Ryser.

        For each j, the copies beyond each item's j-th must fit in all but the j largest caches.
        Only a j at which the caches get smaller can be the first to fail.
        """
        m, internal, slots = self.model, self.internal, self._slots()
        if slots is None:
            return
        falling, ones = np.sort(slots)[::-1], np.ones(len(m.N))
        changes = (np.flatnonzero(np.diff(falling)) + 1).tolist()
        internal.beyond = pyo.Var(m.N, changes, domain=pyo.NonNegativeReals)
        internal.copies_beyond = pyo.Constraint(m.N, changes)
        for n, count in zip(self.each_item(), self.presolved.count.tolist(), strict=True):
            for j in changes:
                internal.copies_beyond[n, j] = internal.beyond[n, j] >= m.copies[n] - j * count
        yield 0, Sum(ones, list(m.copies.values())), float(falling.sum())
        for j in changes:
            yield j, Sum(ones, [internal.beyond[n, j] for n in m.N]), float(falling[j:].sum())

    def _slots(self) -> Ints | None:
        """How many items each cache can hold, if that is limited."""
        form = self.problem.form
        for row in form.rows:
            if row.counts == "each cache" and row.weight.any():
                slots = np.floor(row.allowed / row.weight[0] * (1 + LIMIT_TOLERANCE / 2))
                return np.minimum(slots, len(form)).astype(np.int64)
        return None

    def policy(self) -> Policy:
        """Share each count evenly among its merged items, the first of which get one extra."""
        presolved, count = self.presolved, self.presolved.count
        each, extra = np.divmod(np.floor(values(self.model.copies) + _NEARLY_WHOLE), count)
        copies = presolved.spread(each, 0).astype(np.int64)
        rank = np.arange(count.sum()) - np.repeat(np.cumsum(count) - count, count)
        copies[presolved.members] += rank < np.repeat(extra, count)
        return spread(self.problem.caches.shares, copies, self._slots())
