"""The pricing problem: each group's best set of caches at given prices."""

import math
import time
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from freshopt.core.limits import ALMOST_ONE
from freshopt.core.paper_cost import PaperCost
from freshopt.core.validate import Bools, Floats, Ints
from freshopt.methods.fast.presolve import Groups
from freshopt.methods.fast.prices.restrictions import Restrictions
from freshopt.methods.fast.prices.terms import Terms, bundled


class Choices(NamedTuple):
    """Sets of caches for some groups, in rising order. Any other group is not cached."""

    group: Ints
    held: Bools

    def take(self, which: Ints | Bools | slice) -> "Choices":
        """Some of them."""
        return Choices(self.group[which], self.held[which])


class Priced(NamedTuple):
    """The best choices at some prices.

    Attributes:
        value: what one item of each group pays, cost and prices together; infinite if none of its
            sets is known to be allowed.
        bound: no set costs it less.
    """

    choices: Choices
    value: Floats
    bound: Floats


class Pricing(ABC):
    """What the ways of pricing share. Past ``deadline``, they raise ``TimeoutError``.

    Wherever there is a ``weight``, it multiplies the cost: 0 asks only what the rows allow.
    """

    def __init__(self, groups: Groups, shares: Floats, room: Floats | None = None) -> None:
        self.groups, self.form, self.shares = groups, groups.form, shares
        self.terms = Terms(self.form)
        self.restrictions = Restrictions(self.form, shares, groups.room if room is None else room)
        self.deadline = math.inf
        self._threshold, self._always = self.form.paper_cost.threshold, self.form.required
        for term in (*self.form.rows, *self.form.charges):
            self._always[term.items] |= term.signed

    @abstractmethod
    def choose(
        self, group: Ints, prices: Floats, weight: float, slack: float
    ) -> tuple[Bools, Floats, Floats]:
        """Some groups' sets, values and bounds. Their totals may differ by about ``slack``."""

    @abstractmethod
    def alternatives(self, prices: Floats, best: Priced, most: int) -> tuple[Choices, float]:
        """About ``most`` other sets of least reduced cost, and the least of any left out."""

    def best(self, prices: Floats, weight: float = 1.0, slack: float = 0.0) -> Priced:
        """Let every group choose."""
        tempted = self.tempted(prices, weight)
        held, value, bound = self.choose(tempted, prices, weight, slack)
        values = self.priced_cost(slice(None), prices, weight).b
        bounds = values if bound is value else values.copy()
        values[tempted], bounds[tempted] = value, bound
        return Priced(Choices(tempted, held), values, bounds)

    def tempted(self, prices: Floats, weight: float = 1.0, discount: float = 1.0) -> Ints:
        """The groups that might take a copy, were copies priced at ``discount`` times as much."""
        shares = self.shares if self.form.item_shares is None else np.ones(len(self.shares))
        hurdle = self.terms.least_rates(prices * discount, weight, shares)
        fetch = weight * self.form.paper_cost.b + self.terms.fetch_prices(
            prices / discount, slice(None)
        )
        return np.flatnonzero(self._always | (fetch > hurdle + (self._threshold if weight else 0)))

    def priced_cost(self, group: Ints | slice, prices: Floats, weight: float = 1.0) -> PaperCost:
        """Some groups' cost, with the prices of their misses."""
        cost = self.form.paper_cost[group]
        if weight != 1:
            cost = cost.times(weight)
        return cost.plus(self.terms.fetch_prices(prices, group))

    def ratios(self, choices: Choices) -> tuple[Floats, Floats]:
        """The miss shares and hit ratios that some choices give."""
        own, sets = self.form.item_shares, (~choices.held, choices.held)
        # Unlike a matrix product, einsum makes no copy of the booleans in floats.
        form, shares = ("ij,j->i", self.shares) if own is None else ("ij,ij->i", own[choices.group])
        miss, hit = (np.einsum(form, side, shares) for side in sets)
        return tidy(miss, hit), hit

    def within_range(self, group: Ints, miss: Floats) -> Bools:
        """Whether some groups may have these miss shares, at a finite cost."""
        form = self.form
        fine = (miss >= form.least_miss[group]) & (miss <= form.most_miss[group])
        return (
            fine
            if form.paper_cost.ageing.bounded
            else fine & ((miss > 0) | (form.paper_cost.a[group] == 0))
        )

    def use(self, choices: Choices, amounts: Floats, edges: Ints) -> Floats:
        """For the choices from each edge to the next: the use of each row, and last the cost."""
        (miss, hit), bundles = self.ratios(choices), bundled(amounts, edges)
        use = self.terms.use(bundles, *choices, miss)
        use[:, -1] += bundles @ self.form.paper_cost[choices.group](miss, hit)
        return use

    def change(self, choices: Choices, amounts: Floats) -> Floats:
        """The use of each row by some amounts, which may be negative, of some choices."""
        miss = self.ratios(choices)[0] if self.terms.on_misses else np.zeros(0)
        return self.terms.use(bundled(amounts, np.array([0, len(amounts)])), *choices, miss)[0, :-1]

    def each_use(self, choices: Choices) -> Floats:
        """:meth:`use` for one item of each choice."""
        return self.use(choices, np.ones(len(choices.group)), np.arange(len(choices.group) + 1))

    def total_use(self, choices: Choices, edges: Ints) -> Floats:
        """:meth:`use` for all the groups from each edge to the next, cached or not."""
        cuts, span = np.searchsorted(choices.group, edges), slice(edges[0], edges[-1])
        own, count = choices.take(slice(cuts[0], cuts[-1])), self.groups.count
        rest = count[span].copy()
        rest[own.group - edges[0]] = 0
        use = self.use(own, count[own.group], cuts - cuts[0]) + self.terms.uncached_use(rest, edges)
        use[:, -1] += np.add.reduceat(rest * self.form.paper_cost.b[span], edges[:-1] - edges[0])
        return use

    def check_time(self) -> None:
        """Raise ``TimeoutError`` if the deadline has passed."""
        if time.monotonic() > self.deadline:
            raise TimeoutError


def tidy(miss: Floats, hit: Floats) -> Floats:
    """Miss shares that are 1 exactly where there is no hit, whatever the rounding."""
    return np.where(hit > 0, np.minimum(miss, ALMOST_ONE), 1.0)
