"""Presolve for the fast methods: leave out items, aggregate identical ones, and tighten rows."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from freshopt.core.cost import ratio
from freshopt.core.form import Form
from freshopt.core.parts import Row
from freshopt.core.problem import Problem
from freshopt.core.validate import Floats, Ints

#: The relative error of a long sum of products, as NumPy adds it up in pairs.
ROUNDING = 2e-15


def candidates(problem: Problem) -> Ints:
    """The items that some best policy might cache.

    Dropping every copy of any other keeps its restrictions, eases every row and costs no more.
    """
    form = problem.form
    gains, needed = form.cost.worth_caching, form.required
    for term in (*form.rows, *form.charges):
        if isinstance(term, Row) and term.counts == "misses":
            gains[term.items] |= term.weight > 0
        elif term.signed:
            needed[term.items] = True
    return np.flatnonzero(needed | (gains & (form.least_miss < 1)))


@dataclass(frozen=True)
class Groups:
    """Sets of identical candidates, with like ones next to each other.

    Attributes:
        form: the general form of one item of each group.
        count: the number of items in each group.
        members: the items' indexes, group after group.
        other_cost: that of the items that are in no group.
        room: what each row leaves for the groups, in the order of a vector of prices.
        bulk: what each group weighs in the first row on copies, as its size would.
    """

    form: Form
    count: Floats
    members: Ints
    other_cost: float
    room: Floats
    bulk: Floats

    @classmethod
    def of(cls, problem: Problem, merge: bool = True) -> "Groups":
        """Group a problem's candidates; without ``merge``, each is a group of its own."""
        whole, live = problem.form, candidates(problem)
        form = whole if len(live) == len(whole) else whole.take(live)
        every = np.arange(len(form))
        first, count, inverse = form.distinct() if merge else (every, np.ones(len(form)), every)
        sized = [row for row in form.rows if row.counts != "misses" and not row.signed]
        bulk = sized[0].weights(len(form)) if sized else np.ones(len(form))
        cost = form.cost[first]
        gain = np.sqrt(cost.b) - np.sqrt(cost.threshold.clip(max=1e300))
        saving = ratio(gain * np.abs(gain), bulk[first])
        order = np.argsort(-saving, kind="stable")
        if (quota := _quotas(form)[first]).any():
            order = order[np.argsort(quota[order], kind="stable")]
        members = order
        if len(first) < len(form):
            rank = np.empty_like(order)
            rank[order] = np.arange(len(order))
            members = np.argsort(rank[inverse], kind="stable")
        other = np.ones(len(whole), bool)
        other[live] = False
        return cls(
            form=form.take(first[order]),
            count=count[order].astype(float),
            members=live[members],
            other_cost=float(whole.cost.b[other].sum()),
            room=np.concatenate([np.zeros(0), *(_room(row, other) for row in whole.rows)]),
            bulk=bulk[first[order]],
        )

    def __len__(self) -> int:
        return len(self.count)

    @property
    def quota(self) -> Ints:
        """For each group, the last row on only some items that it is in; it never falls."""
        return _quotas(self.form)

    @cached_property
    def stated(self) -> Floats:
        """The size of each row's whole room, which is what its rounding errors go by."""
        return np.abs(np.concatenate([[], *(row.room for row in self.form.rows)]))

    def of_members(self) -> Ints:
        """The group of each of ``members``."""
        return np.repeat(np.arange(len(self)), self.count.astype(int))

    def sample(self, most: int) -> "Groups":
        """About ``most`` groups that stand for all: the weightiest, and every so many of the rest.

        It is for estimating prices, and proves nothing.
        """
        stake = self.count * self.form.cost.b, self.count * self.bulk, np.ones(len(self))
        chance = np.minimum(sum(ratio(x, x.sum()) for x in stake) * most / 3, 1.0)
        kept = np.flatnonzero(np.diff(np.floor(np.cumsum(chance) + 0.5), prepend=0))
        count = self.count[kept] / chance[kept]
        return replace(self, form=self.form.take(kept), count=count, bulk=self.bulk[kept])

    def bound(self, least: float, prices: Floats, weight: float = 1.0) -> float:
        """The Lagrangian bound, from the groups' least total of ``weight``·cost and charges."""
        bound = weight * self.other_cost + least - float(prices @ self.room)
        if not prices.any() or least == np.inf:
            return bound
        # The totals can be far larger than their difference.
        return bound - ROUNDING * (abs(least) + float(prices @ self.stated))


def _quotas(form: Form) -> Ints:
    label = np.zeros(len(form), np.int32)
    for number, row in enumerate(form.rows, 1):
        if not isinstance(row.items, slice):
            label[row.items] = number
    return label


def _room(row: Row, other: np.ndarray) -> Floats:
    """A row's room, less the other items' misses; for copies, rounded down to what they can be."""
    if row.counts == "misses":
        return row.room - row.weight[other[row.items]].sum()
    step = _step_of(row)
    with np.errstate(over="ignore"):
        return np.minimum(np.floor(row.room / step) * step, row.room) if step else row.room


def _step_of(row: Row) -> float:
    """A number of which every coefficient of a row on copies is a multiple, or 0."""
    sizes = row.weight[:1] if row.weight.strides == (0,) else row.weight
    if row.caches is not None and row.caches.dtype != bool:
        sizes = (row.weight[:, None] * row.caches).ravel()
    sizes = np.abs(sizes[sizes != 0])
    if (sizes == sizes[:1]).all():
        return float(sizes.max(initial=0))
    if sizes.max() < 2**53 and (sizes == np.floor(sizes)).all():
        whole = sizes.astype(np.int64)
        return 1.0 if np.gcd.reduce(whole[:1000]) == 1 else float(np.gcd.reduce(whole))
    return 0.0
