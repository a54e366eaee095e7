"""Presolve for the fast methods: leave out items, merge identical ones, and tighten rows.

In a long-tailed catalogue most items are not worth caching, and many of the rest have the same
counts. The items that remain are the *candidates*, and identical candidates form a *group*.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from freshopt.core.cost import ratio
from freshopt.core.form import Form
from freshopt.core.parts import Row
from freshopt.core.problem import Problem
from freshopt.core.validate import Bools, Floats, Ints

#: The relative error of a long sum of products, as NumPy adds it up in pairs.
ROUNDING = 2e-15


def candidates(problem: Problem) -> Ints:
    """The items that some best policy might cache.

    Dropping every copy of any other keeps its restrictions, eases every row and costs no more.
    """
    form, cost = problem.form, problem.form.cost
    gains, needed = cost.worth_caching.copy(), form.required
    for term in (*form.rows, *form.charges):
        if isinstance(term, Row) and term.counts == "misses":
            gains[term.items] |= term.weight > 0
        elif term.signed:
            needed[term.items] = True
    if cost.convex:  # it gains only by hits, where another cost may gain by a copy in an idle cache
        gains &= form.least_miss < 1
    return np.flatnonzero(needed | gains)


@dataclass(frozen=True)
class Groups:
    """The groups of identical candidates.

    They are in order of quota, and then of saving for their size. So neighbours tend to choose
    alike, and can be bundled.

    Attributes:
        form: the general form of one item of each group.
        count: the number of items in each group.
        members: the items' indexes, group after group.
        other_cost: that of the items that are in no group, and so in no cache.
        room: what each row leaves for the groups, in the order of a vector of prices.
        bulk: an item's size, as far as the rows tell: its weight in the first row on copies.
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
        first, count, group = form.distinct() if merge else (every, np.ones(len(form)), every)

        on_copies = [row for row in form.rows if row.counts != "misses" and not row.signed]
        bulk = on_copies[0].weights(len(form))[first] if on_copies else np.ones(len(first))
        # With the linear cost, an item saves (√b − √a)² at its best hit ratio.
        root = np.sqrt(form.cost.b[first]) - np.sqrt(form.cost.threshold[first].clip(0, 1e300))
        order = np.argsort(-ratio(root * np.abs(root), bulk), kind="stable")
        if (quota := _quotas(form)[first]).any():
            order = order[np.argsort(quota[order], kind="stable")]

        members = order
        if len(first) < len(form):
            rank = np.empty_like(order)
            rank[order] = np.arange(len(order))
            members = np.argsort(rank[group], kind="stable")
        left_out = np.ones(len(whole), bool)
        left_out[live] = False
        return cls(
            form=form.take(first[order]),
            count=count[order].astype(float),
            members=live[members],
            other_cost=float(whole.cost.uncached[left_out].sum()),
            room=np.concatenate([np.zeros(0), *(_room(row, left_out) for row in whole.rows)]),
            bulk=bulk[order],
        )

    def __len__(self) -> int:
        return len(self.count)

    @property
    def are_single(self) -> bool:
        """Whether every group is one item."""
        return len(self.count) == len(self.members)

    @property
    def first_member(self) -> Ints:
        """Where each group starts in ``members``."""
        return (np.cumsum(self.count) - self.count).astype(int)

    def of_members(self) -> Ints:
        """The group of each of ``members``."""
        return np.repeat(np.arange(len(self)), self.count.astype(int))

    @property
    def quota(self) -> Ints:
        """For each group, the number of the last row on only some items that it is in, or 0."""
        return _quotas(self.form)

    @property
    def stake(self) -> Floats:
        """The rough size of each group's cost: what it costs uncached, where that is finite."""
        cost = self.form.cost
        return self.count * np.where(cost.uncached < np.inf, np.abs(cost.uncached), cost.b)

    @cached_property
    def stated(self) -> Floats:
        """The size of each row's whole room, which is what its rounding errors go by."""
        return np.abs(np.concatenate([[], *(row.room for row in self.form.rows)]))

    def sample(self, most: int) -> "Groups":
        """About ``most`` groups that stand for all, to estimate prices from. It proves nothing.

        A group is drawn with a chance that grows with its cost and its size, and counts for the
        inverse of that chance.
        """
        measures = self.stake, self.count * self.bulk, np.ones(len(self))
        chance = np.minimum(sum(ratio(x, x.sum()) for x in measures) * most / len(measures), 1.0)
        # Systematic sampling: draw a group wherever the chances so far pass another whole number.
        drawn = np.flatnonzero(np.diff(np.floor(np.cumsum(chance) + 0.5), prepend=0))
        count = self.count[drawn] / chance[drawn]
        return replace(self, form=self.form.take(drawn), count=count, bulk=self.bulk[drawn])

    def bound(self, least: float, prices: Floats, cost_weight: float = 1.0) -> float:
        """The Lagrangian bound, if the groups pay at ``least`` so much at these prices.

        Their cost counts ``cost_weight`` times in that, and so does the other items' here.
        """
        bound = cost_weight * self.other_cost + least - float(prices @ self.room)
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


def _room(row: Row, left_out: Bools) -> Floats:
    """A row's room for the candidates. That for copies is rounded down to what they can fill."""
    if row.counts == "misses":
        return row.room - row.weight[left_out[row.items]].sum()
    step = _common_step(row)
    with np.errstate(over="ignore"):
        return np.minimum(np.floor(row.room / step) * step, row.room) if step else row.room


def _common_step(row: Row) -> float:
    """A number of which every coefficient of a row on copies is a multiple, or 0."""
    sizes = row.weight[:1] if row.weight.strides == (0,) else row.weight  # one number for all
    if row.caches is not None and row.caches.dtype != bool:
        sizes = (row.weight[:, None] * row.caches).ravel()
    sizes = np.abs(sizes[sizes != 0])
    if (sizes == sizes[:1]).all():
        return float(sizes.max(initial=0))
    if sizes.max() < 2**53 and (sizes == np.floor(sizes)).all():
        whole = sizes.astype(np.int64)
        # The first few sizes usually have no common factor, which spares a slow pass over the rest.
        return 1.0 if np.gcd.reduce(whole[:1000]) == 1 else float(np.gcd.reduce(whole))
    return 0.0
