"""Prices for many caches, by an incremental method of multipliers.

At the best prices, most caches cost nearly the same for a share. Items that choose all at once
then flock to the cheapest few, and neither prices nor choices settle. So they choose a block at a
time, each at prices that are raised where the rows are overfull just then. The choices stay
balanced, and the mean of the prices that they saw comes near the best.
"""

import numpy as np

from freshopt.core.cost import ratio
from freshopt.core.validate import Floats, Ints
from freshopt.methods.fast.prices.lagrangian import Lagrangian
from freshopt.methods.fast.prices.pricing import Choices
from freshopt.methods.fast.prices.refill import refilled
from freshopt.methods.fast.prices.searching import Searching

#: Blocks in a pass. One block that flocks unbalances a row by about the inverse of this.
_BLOCKS = 200
#: Groups, blocks and most passes for finding the size of each price.
_SAMPLE, _SAMPLE_BLOCKS, _SAMPLE_PASSES = 3000, 30, 30
#: Passes, as a penalty and a frozen part. The penalty is by how much a row's relative excess raises
#: the logarithm of its price: it falls, for good prices. A dive then holds ever more of the bulk
#: still, largest items first, so that the small ones can balance the rows finely.
_COOLING = [(penalty, 0.0) for penalty in (1.0, 0.5, 0.3, 0.1, 0.1, 0.03, 0.03)]
_DIVE = [(0.5, frozen) for frozen in (0.25, 0.5, 0.5, 0.75, 0.75, 0.9, 0.9)]
_STAGES = [_COOLING, _DIVE] * 8
#: A pass that leaves more than this part of the gap has hardly narrowed it.
_PROGRESS = 0.8
#: Groups choose if they might take a copy at this fraction of its price.
_DISCOUNT = 0.85
#: A price's logarithm moves by at most this in a pass; a slow row's gain stops growing here.
_MOST_RISE, _MOST_GAIN = 3.0, 256
#: A row that is worth less than this part of the mean row moves as if it were worth that.
_OFFSET = 0.1
#: Prices are sought within this factor of their first guess.
_SPAN = 1e12


class Multipliers:
    """Every group's set, the use of each row, and the prices."""

    def __init__(self, pricing: Searching, prices: Floats, guess: Floats) -> None:
        self.pricing, self.groups, self.prices, self.guess = pricing, pricing.groups, prices, guess
        self.held = np.zeros((len(self.groups), len(pricing.shares)), bool)
        self.active = np.zeros(len(self.groups), bool)
        nothing = Choices(np.zeros(0, int), self.held[:0])
        self.use = pricing.total_use(nothing, np.array([0, len(self.groups)]))[0, :-1]
        self.room, self.scale = self.groups.room.copy(), _scales(pricing)
        #: The rows that the last pass hardly moved, and how much faster each row's price moves.
        self.slow, self.gain = np.ones(len(prices), bool), np.ones(len(prices))
        #: How far short of their best the groups that are choosing may stay, and their number.
        self.slack, self.choosing = 0.0, 1

    @property
    def choices(self) -> Choices:
        """The sets of the groups that have chosen."""
        group = np.flatnonzero(self.active)
        return Choices(group, self.held[group])

    def begin(self) -> None:
        """Let all choose, a random block at a time, leaving room for those to come."""
        group = self.pricing.tempted(self.prices, discount=_DISCOUNT)
        group, self.choosing = np.random.default_rng(0).permutation(group), len(group) or 1
        blocks, spare = np.array_split(group, min(len(group), 50) or 1), self.room - self.use
        for done, block in enumerate(blocks):
            self._choose(
                np.sort(block), self._raised(self.use + spare * (1 - done / len(blocks)), 0.3)
            )

    def sweep(self, penalty: float, blocks: int, frozen: float = 0.0) -> Floats:
        """One pass, largest items first, less the ``frozen`` part; the mean of its prices."""
        self.active[self.pricing.tempted(self.prices, discount=_DISCOUNT)] = True
        group = np.flatnonzero(self.active)
        self.choosing = len(group) or 1
        bulk = (self.groups.bulk * self.groups.count)[group] + 1e-300
        order = np.lexsort((np.random.default_rng(0).random(len(group)), -bulk))
        along = np.cumsum(bulk[order]) / bulk.sum()
        along = (along + np.linspace(0, 1, len(along))) / 2 if not frozen else along
        cuts = np.unique(np.searchsorted(along, np.linspace(frozen, 1, blocks + 1)[:-1]))
        cuts = cuts[cuts < len(group)] if len(group) else np.zeros(1, int)
        mean, sides = np.zeros(len(self.prices)), np.zeros(len(self.prices))
        before = np.abs(self.use - self.room)
        for block in np.split(group[order], cuts)[1:]:
            self.prices = self._raised(self.use, penalty * self.gain, len(cuts))
            prices = self._raised(self.use, penalty)
            mean, sides = mean + prices / len(cuts), sides + np.sign(self.use - self.room)
            self._choose(np.sort(block), prices)
        one_sided = (np.abs(sides) >= len(cuts)) & (self.prices > 0)
        self.slow = one_sided & (np.abs(self.use - self.room) > before / 2)
        self.gain = (self.gain * np.where(self.slow, 4, np.where(one_sided, 1, 1 / 4))).clip(
            1, _MOST_GAIN
        )
        return mean

    def _raised(self, use: Floats, penalty: Floats | float, steps: int = 1) -> Floats:
        """The prices, after one of some steps of their logarithms. An offset lets them leave 0."""
        offset = _OFFSET * (self.prices @ self.scale) / len(use) / self.scale + self.guess / _SPAN
        rise = (penalty * (use - self.room) / self.scale).clip(-_MOST_RISE, _MOST_RISE) / steps
        return (self.prices + (self.prices + offset) * np.expm1(rise)).clip(0, self.guess * _SPAN)

    def _choose(self, group: Ints, prices: Floats) -> None:
        pricing, count = self.pricing, self.groups.count[group]
        slack = self.slack * len(group) / self.choosing
        pricing.thorough = False
        try:
            held = pricing.choose(group, prices, 1.0, slack)[0]
        finally:
            pricing.thorough = True
        changed = np.flatnonzero((held != self.held[group]).any(axis=1))
        self.active[group], group, count = True, group[changed], count[changed]
        both = Choices(np.tile(group, 2), np.vstack([held[changed], self.held[group]]))
        self.use += pricing.change(both, np.append(count, -count))
        self.held[group] = held[changed]


def balance(
    relaxation: Lagrangian, pricing: Searching, start: Floats | None, patience: int
) -> list[Choices]:
    """Find prices and policies, and return the last few choices.

    A stage is left once ``patience`` passes in a row have hardly narrowed the gap.
    """
    search, guess = relaxation.search, _guess(pricing)
    prices = _rough_prices(relaxation, pricing, guess) if start is None else start
    state, known = Multipliers(pricing, prices, guess), [relaxation.price(prices).choices]
    if not search.infeasible:  # so that even a short search has a fair policy to show
        relaxation.offer(refilled(pricing, known[0], prices))
    if _settled(relaxation, prices):
        return known
    state.slack = 4 * relaxation.slack
    state.begin()
    for stage in _STAGES:
        idle = 0
        for penalty, frozen in stage:
            before, mean = search.gap, state.sweep(penalty, _BLOCKS // (2 if frozen else 1), frozen)
            known = [*known[-5:], _offer(relaxation, state)]
            if not (frozen or search.finished):
                known.append(relaxation.price(mean).choices)
            if _settled(relaxation, mean):
                return known
            if (idle := 0 if search.gap < _PROGRESS * before else idle + 1) == patience:
                break
        if idle == patience and frozen:
            break
    return [state.choices, *known]


def _offer(relaxation: Lagrangian, state: Multipliers) -> Choices:
    """Offer the choices, refilled. Aim lower in any row that this still leaves overfull."""
    pricing, groups = state.pricing, state.groups
    choices = refilled(pricing, state.choices, state.prices)
    margin = (groups.room - state.room) / 2
    if not relaxation.offer(choices):
        use = pricing.total_use(choices, np.array([0, len(groups)]))[0, :-1]
        margin = np.where(use > groups.room, 2 * margin + (use - groups.room) * 1.5, 2 * margin)
    state.room = groups.room - np.minimum(margin, state.scale / 10)
    return choices


def _settled(relaxation: Lagrangian, prices: Floats) -> bool:
    """Whether to stop. While there is no policy, the prices may show that none exists."""
    if relaxation.search.policy is None and not relaxation.search.finished:
        relaxation.refute(prices)
    return relaxation.search.finished


def _rough_prices(relaxation: Lagrangian, pricing: Searching, guess: Floats) -> Floats:
    sample = Searching(pricing.groups.sample(_SAMPLE), pricing.shares)
    sample.deadline, mean = pricing.deadline, guess
    state = Multipliers(sample, guess, guess)
    state.slack = 1e-4 * relaxation.unit
    for done in range(_SAMPLE_PASSES):
        mean = state.sweep(1.0, _SAMPLE_BLOCKS)
        if done > 2 and not (state.slow & (mean < guess * _SPAN / 2)).mean() > 0.05:
            break
    return mean


def _scales(pricing: Searching) -> Floats:
    """The size of each row: its room, or its mean weight if that is more."""
    scale = np.abs(pricing.groups.room)
    for row, at in pricing.form.row_slices():
        scale[at] = np.maximum(scale[at], np.abs(row.weight).mean() if len(row.weight) else 0)
    return np.where(scale > 0, scale, 1.0)


def _guess(pricing: Searching) -> Floats:
    """For each row, its items' cost for a unit of their weight; shared among caches by share."""
    groups, shares = pricing.groups, pricing.shares
    guess, stake = np.zeros(len(groups.room)), groups.count * groups.form.paper_cost.b
    if not stake.any():
        stake = groups.count * (groups.form.paper_cost.a if groups.form.paper_cost.a.any() else 1.0)
    for row, at in pricing.form.row_slices():
        total = max(stake[row.items].sum(), 1e-6 * stake.sum())
        worth = ratio(total, np.abs(row.weight) @ groups.count[row.items]).clip(1e-100, 1e100)
        by_cache = np.maximum(shares, 1e-3 / len(shares))
        guess[at] = worth * {"misses": 1, "copies": 1 / len(shares)}.get(row.counts, by_cache)
    return guess
