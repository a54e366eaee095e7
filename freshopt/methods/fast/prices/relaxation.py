"""Lagrangian relaxation: at any prices of the rows, the items choose alone and prove a bound.

Charge each item for what it uses of the rows, and refund the price of the rows' room. A policy that
keeps the rows pays no more than before. So for any prices π ≥ 0, no such policy costs less than

    L(π) = Σ_n min_S [ cost_n(S) + charges on S + π·use_n(S) ] − π·room

where S runs over the sets of caches that item n is allowed. Finding that least set is the item's
*pricing problem*. Identical items form a *group*, whose pricing problem is solved once.

The same sum without the costs and charges asks only what the rows allow: if it is positive, no
policy keeps them. So functions here take a ``cost_weight``, which is 1, or 0 for that test.

An item with timers chooses them too. A price on origin rate lengthens them, so the same set then
has another cost and another use of that row. The cost *retunes*.

:class:`Restrictions` says which sets a group is allowed, :class:`Pricing` is the base of the two
ways to solve the pricing problem, and :class:`Lagrangian` hands bounds and policies to the search.
"""

import math
import time
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from freshopt.core.cost import Cost, Sets, ratio
from freshopt.core.distinct import row_labels
from freshopt.core.form import Form
from freshopt.core.limits import ALMOST_ONE
from freshopt.core.policy import Policy
from freshopt.core.search import Search
from freshopt.core.validate import Bools, Floats, Ints
from freshopt.methods.fast.presolve import Groups
from freshopt.methods.fast.rows import Rows, Use, bundled

#: Seconds past the time limit in which a step that is under way may still finish.
GRACE = 0.2
#: Timers that are tuned to this many times the cost of a fetch are nearly as long as they can be,
#: yet have a finite cost.
_NEARLY_ENDLESS = 1e8


class Choices(NamedTuple):
    """Sets of caches for some groups, in rising order of group. Any other group is not cached.

    Attributes:
        fetch_price: the price on origin rate that their timers are tuned to, if the cost retunes.
    """

    group: Ints
    held: Bools
    fetch_price: float = 0.0

    def take(self, which: Ints | Bools | slice) -> "Choices":
        """Some of them."""
        return Choices(self.group[which], self.held[which], self.fetch_price)

    def matrix(self, group_count: int) -> Bools:
        """The set of every group, cached or not."""
        held = np.zeros((group_count, self.held.shape[1]), bool)
        held[self.group] = self.held
        return held


class BestChoices(NamedTuple):
    """The answers to every group's pricing problem.

    Attributes:
        value: what one item of each group pays for its choice, cost and prices together. It is
            infinite if no allowed set was found.
        bound: the item pays no less for any set. This is ``value``, unless a search was cut short.
    """

    choices: Choices
    value: Floats
    bound: Floats


class Proof(NamedTuple):
    """What the checker needs to find a bound again: prices by name, and perhaps a tree."""

    prices: dict[str, Any]
    tree: dict[str, Any] | None = None


class Restrictions:
    """Which sets of caches each group is allowed, apart from its range of miss shares.

    A group must keep its ranges of copies, and cannot have a copy that alone exceeds a row's
    ``room``. Groups with the same restrictions form one *class*, as there are usually few of those.

    Attributes:
        class_of: each group's class.
        barred: by class and cache.
        factors, least, most: the ranges of copies, as in :class:`CopyRange`.
        applies: by class and range.
    """

    def __init__(self, form: Form, shares: Floats, room: Floats) -> None:
        width, ranges = len(shares), form.copy_ranges
        self.least = np.array([part.least for part in ranges], float)
        self.most = np.array([part.most for part in ranges], float)
        self.factors = np.ones((len(ranges), width))
        # Each range gives its items new labels, one for each label that they had.
        label, unused = np.zeros(len(form), np.int64), 1
        for factors, part in zip(self.factors, ranges, strict=True):
            factors[:] = 1 if part.caches is None else part.caches
            label[part.items] = unused + np.unique(label[part.items], return_inverse=True)[1]
            unused = int(label[part.items].max(initial=unused - 1)) + 1
        with_bars, barred = _barred_copies(form, shares, room)
        # Each pattern of bars then moves its groups' labels to a stretch of numbers of its own.
        label[with_bars] += unused * (1 + row_labels(barred).astype(int))
        self.class_of = np.unique(label, return_inverse=True)[1] if label.any() else label
        class_count = int(self.class_of.max(initial=-1)) + 1
        self.barred = np.zeros((class_count, width), bool)
        self.barred[self.class_of[with_bars]] = barred
        self.applies = np.zeros((class_count, len(ranges)), bool)
        for applies, part in zip(self.applies.T, ranges, strict=True):
            applies[self.class_of[part.items]] = True
        #: Whether every group may take every set.
        self.absent = not (self.applies.any() or self.barred.any())

    def table(self, sets: Bools) -> Bools:
        """Whether each class may take each of some sets."""
        copies = self.factors @ sets.T
        outside = (copies < self.least[:, None]) | (copies > self.most[:, None])
        # The product counts the ranges and the bars of a class that a set breaks.
        breaks = np.vstack([outside, sets.T]).astype(np.float32)
        return ~np.array(np.hstack([self.applies, self.barred]) @ breaks, bool)

    def allow(self, groups: Ints, held: Bools) -> Bools:
        """Whether each of some groups may take a set of its own."""
        if self.absent:
            return np.ones(len(groups), bool)
        own, copies = self.class_of[groups], held @ self.factors.T
        outside = ((copies < self.least) | (copies > self.most)) & self.applies[own]
        return np.asarray(~(outside.any(axis=1) | (held & self.barred[own]).any(axis=1)))


def _barred_copies(form: Form, shares: Floats, room: Floats) -> tuple[Ints, Bools]:
    """The groups that are barred from some caches, and those caches.

    A copy is barred if it gives a hit to an item that may have none, or alone overfills a row.
    """
    hitless = np.flatnonzero(form.least_miss == 1)
    found = [(hitless, (shares if form.item_shares is None else form.item_shares[hitless]) > 0)]
    for row, at in form.row_slices():
        if row.counts == "misses" or row.signed:
            continue
        factors = np.ones(len(shares)) if row.caches is None else row.caches
        large = np.flatnonzero(row.weight * factors.max(initial=0) > room[at].min())
        if len(large):
            sizes = row.weight[large, None] * (factors if factors.ndim == 1 else factors[large])
            found.append((np.arange(len(form))[row.items][large], sizes > room[at] * (1 + 1e-15)))
    with_bars = np.unique(np.concatenate([groups for groups, _ in found]))
    barred = np.zeros((len(with_bars), len(shares)), bool)
    for groups, copies in found:
        barred[np.searchsorted(with_bars, groups)] |= copies
    return with_bars, barred


class Pricing(ABC):
    """The pricing problems of some groups. Past ``deadline``, solving them raises ``TimeoutError``.

    Attributes:
        origin: the place of the price on origin rate, if the cost retunes; or else None.
    """

    #: Whether :meth:`alternatives` bounds the sets that it leaves out, as a proof by a tree needs.
    knows_every_set = False

    def __init__(self, groups: Groups, shares: Floats, room: Floats) -> None:
        self.groups, self.form, self.shares = groups, groups.form, shares
        self.rows, self.restrictions = Rows(self.form), Restrictions(self.form, shares, room)
        self.deadline = math.inf
        cost = self.form.cost
        places = (at.start for row, at in self.form.row_slices() if row is self.form.origin_row)
        self.origin = next(places, None) if cost.tunable else None
        self._must_miss = cost.must_miss
        #: The groups that no price keeps from choosing: they need a copy, or may be paid for one.
        self._always_choosing = self.form.required
        for term in (*self.form.rows, *self.form.charges):
            self._always_choosing[term.items] |= term.signed

    @abstractmethod
    def choose(
        self, group: Ints, prices: Floats, cost_weight: float, slack: float
    ) -> tuple[Bools, Floats, Floats]:
        """Some groups' best sets, values and bounds, as in :class:`BestChoices`.

        The total of the values may exceed that of the bounds by about ``slack``.
        """

    @abstractmethod
    def alternatives(self, prices: Floats, best: BestChoices, most: int) -> tuple[Choices, float]:
        """About ``most`` sets that nearly tie with their groups' ``best`` ones.

        With them comes the least by which any set that is left out is dearer than its group's
        best, or 0 if that is not known.
        """

    def best(self, prices: Floats, cost_weight: float = 1.0, slack: float = 0.0) -> BestChoices:
        """Solve every group's pricing problem."""
        group = self.might_cache(prices, cost_weight)
        held, value, bound = self.choose(group, prices, cost_weight, slack)
        values = self.form.cost.uncached.copy() if cost_weight else np.zeros(len(self.groups))
        if self.rows.counts_fetches:
            values += self.rows.fetch_prices(prices, slice(None))
        bounds = values if bound is value else values.copy()  # spare a copy if they are one array
        values[group], bounds[group] = value, bound
        choices = Choices(group, held, self.fetch_price(prices, cost_weight))
        return BestChoices(choices, values, bounds)

    def proof(self, prices: Floats) -> Proof:
        """The proof of the last round's bound, which was at these prices."""
        return Proof(self.form.named(prices))

    def whole_edges(self, edges: Ints) -> Ints:
        """Some edges between groups, less any that would part groups which choose together."""
        return np.unique(edges)

    def might_cache(self, prices: Floats, cost_weight: float = 1.0, discount: float = 1.0) -> Ints:
        """The groups for which a hit may save more than it costs. The rest need not choose.

        A ``discount`` below 1 adds those that would choose if the prices moved by that factor.
        """
        cost = self.form.cost
        # Where demand differs by cache, one copy may give an item all its hits.
        shares = self.shares if self.form.item_shares is None else np.ones(len(self.shares))
        saving = cost_weight * cost.b + self.rows.fetch_prices(prices / discount, slice(None))
        hurdle = self.rows.least_rates(prices * discount, cost_weight, shares)
        if cost_weight:
            hurdle = hurdle + cost.threshold
        return np.flatnonzero(self._always_choosing | (saving > hurdle))

    def priced_cost(self, group: Ints, prices: Floats, cost_weight: float = 1.0) -> Cost:
        """The cost of some groups, with the prices of their fetches in it."""
        cost = self.form.cost[group] if cost_weight else self.form.cost[group].times(0.0)
        return cost.plus(self.rows.fetch_prices(prices, group))

    def fetch_price(self, prices: Floats, cost_weight: float = 1.0) -> float:
        """What timers are tuned to at some prices. If cost does not count, they are long."""
        if self.origin is None:
            return 0.0
        if cost_weight:
            return float(prices[self.origin])
        return _NEARLY_ENDLESS * self.usual_fetch_price

    @property
    def rates(self) -> Floats:
        """Each group's weight in the row on origin rate."""
        assert self.form.origin_row is not None
        return self.form.origin_row.weight

    @property
    def usual_fetch_price(self) -> float:
        """The rough size of a price on origin rate: the mean cost of a fetch."""
        return float(ratio(self.form.cost.b.sum(), self.rates.sum())) or 1.0

    def sets(self, choices: Choices) -> Sets:
        """Some choices, with the miss shares and hit ratios that they give."""
        formula, shares = "ij,j->i", self.shares
        if self.form.item_shares is not None:
            formula, shares = "ij,ij->i", self.form.item_shares[choices.group]
        # Unlike a matrix product, einsum makes no copy of the booleans in floats.
        miss, hit = (np.einsum(formula, side, shares) for side in (~choices.held, choices.held))
        return Sets(choices.held, exact_at_one(miss, hit), hit)

    def within_range(self, group: Ints, miss: Floats) -> Bools:
        """Whether some groups may have these miss shares, at a finite cost."""
        inside = (miss >= self.form.least_miss[group]) & (miss <= self.form.most_miss[group])
        return inside & ((miss > 0) | ~self._must_miss[group])

    def use(self, choices: Choices, amounts: Floats, edges: Ints) -> Use:
        """What so many items of each choice use and cost, summed from each edge to the next."""
        sets, bundles = self.sets(choices), bundled(amounts, edges)
        cost, on_fetches = self.form.cost[choices.group], np.zeros(0)
        if choices.fetch_price:
            on_fetches = choices.fetch_price * self.rates[choices.group]
            cost = cost.plus(on_fetches)
        fetched = cost.fetches(sets) if self.rows.counts_fetches else np.zeros(0)
        own = cost.in_sets(sets) - on_fetches * fetched if len(on_fetches) else cost.in_sets(sets)
        use = self.rows.use(bundles, choices.group, choices.held, fetched)
        return Use(use.rows, use.cost + bundles @ own)

    def each_use(self, choices: Choices) -> Use:
        """What one item of each choice uses and costs."""
        count = len(choices.group)
        return self.use(choices, np.ones(count), np.arange(count + 1))

    def segment_use(self, choices: Choices, edges: Ints) -> Use:
        """What all the groups from each edge to the next use and cost, whether cached or not."""
        count, first, span = self.groups.count, edges[0], slice(edges[0], edges[-1])
        cuts = np.searchsorted(choices.group, edges)
        inside = choices.take(slice(cuts[0], cuts[-1]))
        cached = self.use(inside, count[inside.group], cuts - cuts[0])
        others = count[span].copy()
        others[inside.group - first] = 0
        rows = cached.rows + self.rows.uncached_use(others, edges)
        costs = others * np.where(others > 0, self.form.cost.uncached[span], 0.0)  # not 0·∞
        return Use(rows, cached.cost + np.add.reduceat(costs, edges[:-1] - first))

    def total_use(self, choices: Choices) -> Floats:
        """What all the groups together use of each row."""
        return np.asarray(self.segment_use(choices, np.array([0, len(self.groups)])).rows[0])

    def check_time(self) -> None:
        """Raise ``TimeoutError`` if the deadline has passed."""
        if time.monotonic() > self.deadline:
            raise TimeoutError


def exact_at_one(miss: Floats, hit: Floats) -> Floats:
    """Miss shares that are 1 where there is no hit, and only there, however their sums rounded."""
    return np.where(hit > 0, np.minimum(miss, ALMOST_ONE), 1.0)


class Lagrangian:
    """Turns prices into bounds and choices into policies, for a search.

    Attributes:
        prices, value: the best prices so far, and the bound that they prove.
        unit: roughly the size of the least cost, by which programs are scaled for the solver.
    """

    def __init__(self, search: Search, pricing: Pricing) -> None:
        self.search, self.pricing, self.groups = search, pricing, pricing.groups
        self.prices, self.value = np.zeros(len(self.groups.room)), -math.inf
        self.unit = abs(self.groups.other_cost) + float(self.groups.stake.sum())
        pricing.deadline = search.deadline + GRACE

    @property
    def slack(self) -> float:
        """By how much the pricing problems together may be left unsolved.

        It is a tenth of the gap that is asked for, and at most 1e-5 of the bound.
        """
        size = abs(self.value) if self.value > -math.inf else self.unit / 10
        return min(self.search.target_gap, 1e-4) / 10 * size

    def price(self, prices: Floats, wins_ties: bool = False) -> BestChoices:
        """Let every item choose, prove the bound, and keep the prices if they are the best."""
        groups, best = self.groups, self.pricing.best(prices, slack=self.slack)
        if (no_set := best.bound == math.inf).any():
            self.search.witness = int(groups.members[groups.first_member[no_set.argmax()]])
            self.search.prove(math.inf, "certificate")
            return best
        bound = groups.bound(float((groups.count * best.bound).sum()), prices)
        named, tree = self.pricing.proof(prices)
        self.search.prove(bound, "certificate" if tree is None else "search-tree", named, tree)
        margin = 1e-12 * abs(self.value) if wins_ties else 0.0
        if bound >= self.value - margin:
            self.prices, self.value = prices, bound
        return best

    def refute(self, prices: Floats) -> BestChoices:
        """Let every item use as little as it can, and prove infeasibility if that is too much."""
        groups, scale = self.groups, float(prices @ np.abs(self.groups.room))
        best = self.pricing.best(prices, cost_weight=0.0, slack=1e-9 * scale)
        if groups.bound(float((groups.count * best.bound).sum()), prices, cost_weight=0.0) > 0:
            self.search.prove(math.inf, "certificate", self.pricing.proof(prices).prices)
        return best

    def offer(self, choices: Choices, amounts: Ints | None = None) -> bool:
        """Offer a policy. With ``amounts``, a group may have several choices, of so many items."""
        groups = self.groups
        if amounts is None:
            amounts = groups.count[choices.group].astype(int)
        # Line up the items of all the choices. A group's part of that line is its members, shifted.
        choice = np.repeat(np.arange(len(amounts)), amounts)
        start = np.cumsum(amounts) - amounts
        opens_group = np.diff(choices.group, prepend=-1) > 0
        group_start = np.maximum.accumulate(np.where(opens_group, start, 0))
        shift = groups.first_member[choices.group] - group_start
        choice_of_item = np.full(len(self.search.problem.items), -1)
        choice_of_item[groups.members[np.arange(len(choice)) + shift[choice]]] = choice
        return self.search.offer(_policy(self.pricing.shares, choices.held, choice_of_item))


def every_set(width: int) -> Bools:
    """All the sets of some caches. Set i has cache k if bit k of i is 1."""
    return ((np.arange(2**width)[:, None] >> np.arange(width)) & 1) == 1


def _policy(shares: Floats, held: Bools, choice_of_item: Ints) -> Policy:
    """The policy with each item in the set of its choice, or in no cache for a choice of −1."""
    width = len(shares)
    if 2**width >= len(held):
        return Policy.from_matrix(shares, held, choice_of_item)
    # A million choices share a few sets, and a policy is quicker to build from those.
    number = np.einsum("ij,j->i", held, 1 << np.arange(width))
    return Policy.from_matrix(shares, every_set(width), np.append(number, -1)[choice_of_item])
