"""Prices and policies for many caches, by an incremental method of multipliers.

An item cares how many hits it gets, and not which caches give them. So the best prices make a hit
cost about the same in all caches, or the dearer ones would stay empty. If all the items choose at
once, they crowd into the few caches that happen to be a little cheaper. Those prices then rise, the
items crowd into others, and column generation needs very many rounds to settle.

So here the items choose a block at a time, and each block sees prices that are raised where a row
is overfull just then, and lowered where it has room. That is the penalty term of an augmented
Lagrangian, in its exponential form. It keeps the caches evenly filled. The prices themselves, the
multipliers, drift in the same direction, and their mean over a pass is near the best.

After each pass, a refill gives a policy. Passes come in two kinds of stage. *Cooling* lowers the
penalty, which sharpens the mean prices, and those give a bound. A *dive* holds ever more of the
largest items still, so that the small ones can fill the room around them exactly.
"""

from typing import NamedTuple

import numpy as np

from freshopt.core.cost import ratio
from freshopt.core.validate import Floats, Ints
from freshopt.methods.fast.prices.refill import refilled
from freshopt.methods.fast.prices.relaxation import Choices, Lagrangian
from freshopt.methods.fast.prices.searching import Searching
from freshopt.methods.fast.rows import bundled


class _Pass(NamedTuple):
    """One pass over the items.

    Attributes:
        penalty: by how much a row's relative excess raises the logarithm of its price.
        frozen: the part of the items' total size that keeps its sets, from the largest item on.
    """

    penalty: float
    frozen: float = 0.0


_COOLING = [_Pass(penalty) for penalty in (1.0, 0.5, 0.3, 0.1, 0.1, 0.03, 0.03)]
_DIVE = [_Pass(0.5, frozen) for frozen in (0.25, 0.5, 0.5, 0.75, 0.75, 0.9, 0.9)]
_STAGES = [_COOLING, _DIVE] * 8
#: Blocks in a pass; a dive has half as many. With 200, one block is about 0.5% of a row.
_BLOCKS = 200
#: The blocks and the penalty with which the empty caches are first filled.
_FIRST_BLOCKS, _FIRST_PENALTY = 50, 0.3
#: The groups in the sample that finds the rough size of each price, its blocks and its most passes.
_SAMPLE, _SAMPLE_BLOCKS, _SAMPLE_PASSES = 3000, 30, 30
#: A pass that leaves more than this part of the gap has hardly narrowed it.
_PROGRESS = 0.8
#: Groups take part if they might want a copy at this fraction of its price.
_DISCOUNT = 0.85
#: The most by which a price's logarithm moves in a pass, and the most that a price is sped up.
_MOST_RISE, _MOST_SPEED = 3.0, 256
#: A row that is worth less than this part of the mean row moves as if it were worth that.
_OFFSET = 0.1
#: Prices are sought within this factor of their first guess.
_SPAN = 1e12
#: How many of the latest choices are handed on to column generation, beside the last pass's.
_HANDED_ON = 5


def balance(
    relaxation: Lagrangian, pricing: Searching, start: Floats | None, patience: int
) -> list[Choices]:
    """Prove bounds and offer policies, from the prices ``start`` if any. Return the last choices.

    A stage is left once ``patience`` passes in a row have hardly narrowed the gap. When that
    happens to a dive, the method gives up.
    """
    search, guess = relaxation.search, _guess_prices(pricing)
    prices = _rough_prices(relaxation, pricing, guess) if start is None else start
    known = [relaxation.price(prices).choices]
    if not search.infeasible:  # so that even a short search has a fair policy to show
        relaxation.offer(refilled(pricing, known[0], prices))
    if _is_over(relaxation, prices):
        return known
    state = _Multipliers(pricing, prices, guess, slack=4 * relaxation.slack)
    state.first_pass()
    for stage in _STAGES:
        diving, idle = stage is _DIVE, 0
        for step in stage:
            gap_before = search.gap
            mean_prices = state.next_pass(step, _BLOCKS // 2 if diving else _BLOCKS)
            known = [*known[-_HANDED_ON:], _offer(relaxation, state)]
            if not (diving or search.finished):  # a dive's prices suit only the items that move
                known.append(relaxation.price(mean_prices).choices)
            if _is_over(relaxation, mean_prices):
                return known
            idle = 0 if search.gap < _PROGRESS * gap_before else idle + 1
            if idle == patience:
                break
        if diving and idle == patience:
            break
    return [state.choices, *known]


class _Multipliers:
    """The prices, every group's set, and what those use of each row.

    Attributes:
        active: the groups that have taken part so far.
        fetched: the share of each group's requests that fetch, if a row counts those.
        target: what each row should use. It is the room, less a margin where refills overfill it.
        scale: the size of each row, by which its excess is measured.
        lagging: the rows that the last pass hardly moved towards their targets.
        speed: how many times faster than usual each price drifts; it grows while a row lags.
        slack: by how much the choices of a whole pass may fall short of the best ones.
    """

    def __init__(self, pricing: Searching, prices: Floats, guess: Floats, slack: float) -> None:
        self.pricing, self.groups = pricing, pricing.groups
        self.prices, self.guess, self.slack = prices, guess, slack
        self.held = np.zeros((len(self.groups), len(pricing.shares)), bool)
        self.active = np.zeros(len(self.groups), bool)
        self.fetched = np.ones(len(self.groups))
        self.use = pricing.total_use(self.choices)
        self.target, self.scale = self.groups.room.copy(), _row_scales(pricing)
        self.lagging, self.speed = np.ones(len(prices), bool), np.ones(len(prices))

    @property
    def choices(self) -> Choices:
        """The sets of the active groups."""
        group = np.flatnonzero(self.active)
        return Choices(group, self.held[group], self.pricing.fetch_price(self.prices))

    def first_pass(self) -> None:
        """Fill the empty caches in a random order, as if the blocks to come had their room."""
        group = self.pricing.might_cache(self.prices, discount=_DISCOUNT)
        self.active[group] = True
        shuffled = np.random.default_rng(0).permutation(group)
        blocks = np.array_split(shuffled, min(len(group), _FIRST_BLOCKS) or 1)
        spare = self.target - self.use
        for done, block in enumerate(blocks):
            reserved = spare * (1 - done / len(blocks))
            self._choose(block, self._raised(self.use + reserved, _FIRST_PENALTY), len(group))

    def next_pass(self, step: _Pass, block_count: int) -> Floats:
        """Let the groups choose again, and return the mean of the prices that they saw."""
        self.active[self.pricing.might_cache(self.prices, discount=_DISCOUNT)] = True
        group = np.flatnonzero(self.active)
        blocks = self._blocks(group, block_count, step.frozen)
        mean, sides = np.zeros(len(self.prices)), np.zeros(len(self.prices))
        distance = np.abs(self.use - self.target)
        for block in blocks:
            self.prices = self._raised(self.use, step.penalty * self.speed, len(blocks))
            seen = self._raised(self.use, step.penalty)
            mean += seen / len(blocks)
            sides += np.sign(self.use - self.target)
            self._choose(block, seen, len(group))
        # A row that crossed its target slows down. One that stayed far on one side speeds up.
        one_sided = (np.abs(sides) >= len(blocks)) & (self.prices > 0)
        self.lagging = one_sided & (np.abs(self.use - self.target) > distance / 2)
        change = np.where(self.lagging, 4, np.where(one_sided, 1, 1 / 4))
        self.speed = (self.speed * change).clip(1, _MOST_SPEED)
        return mean

    def _blocks(self, group: Ints, count: int, frozen: float) -> list[Ints]:
        """About ``count`` blocks of the groups that are not frozen, the largest items first."""
        if not len(group):
            return [group]  # the prices must still move
        size = (self.groups.bulk * self.groups.count)[group] + 1e-300
        order = np.lexsort((np.random.default_rng(0).random(len(group)), -size))
        along = np.cumsum(size[order]) / size.sum()
        if not frozen:  # cut by number too, or the last block would hold most of the small items
            along = (along + np.linspace(0, 1, len(along))) / 2
        starts = np.unique(np.searchsorted(along, np.linspace(frozen, 1, count + 1)[:-1]))
        return np.split(group[order], starts[starts < len(group)])[1:]

    def _raised(self, use: Floats, penalty: Floats | float, steps: int = 1) -> Floats:
        """The prices, each raised by a ``penalty`` on its row's excess, divided by ``steps``.

        A block sees the whole rise. The prices themselves drift by one step of it for each block.
        They move by factors, as their sizes differ widely. An offset lets one leave 0.
        """
        mean_worth = _OFFSET * (self.prices @ self.scale) / len(use)
        offset = mean_worth / self.scale + self.guess / _SPAN
        rise = (penalty * (use - self.target) / self.scale).clip(-_MOST_RISE, _MOST_RISE) / steps
        return (self.prices + (self.prices + offset) * np.expm1(rise)).clip(0, self.guess * _SPAN)

    def _choose(self, block: Ints, prices: Floats, taking_part: int) -> None:
        """Let one block choose, with its part of the slack, and bring the rows' use up to date."""
        pricing, block = self.pricing, np.sort(block)
        held = pricing.choose_quickly(block, prices, self.slack * len(block) / (taking_part or 1))
        changed, fetched = (held != self.held[block]).any(axis=1), self.fetched[block]
        if pricing.rows.counts_fetches:
            fetched = pricing.priced_cost(block, prices).fetches(pricing.sets(Choices(block, held)))
            changed |= fetched != self.fetched[block]  # timers change it even in the same set
        group, held, count = block[changed], held[changed], self.groups.count[block[changed]]
        # Add the new sets and take away the old ones, as a single bundle.
        both = Choices(np.tile(group, 2), np.vstack([held, self.held[group]]))
        bundle = bundled(np.append(count, -count), np.array([0, 2 * len(group)]))
        fetches = np.append(fetched[changed], self.fetched[group])
        self.use += pricing.rows.use(bundle, both.group, both.held, fetches).rows[0]
        self.held[group], self.fetched[block] = held, fetched


def _offer(relaxation: Lagrangian, state: _Multipliers) -> Choices:
    """Offer the choices, refilled. Aim lower in any row that this still leaves overfull."""
    pricing, room = state.pricing, state.groups.room
    choices, margin = refilled(pricing, state.choices, state.prices), room - state.target
    if relaxation.offer(choices):
        margin = margin / 2
    else:
        margin = margin + 1.5 * np.maximum(pricing.total_use(choices) - room, 0.0)
    state.target = room - np.minimum(margin, state.scale / 10)
    return choices


def _is_over(relaxation: Lagrangian, prices: Floats) -> bool:
    """Whether to stop. While there is no policy, the prices may show that none exists."""
    if relaxation.search.policy is None and not relaxation.search.finished:
        relaxation.refute(prices)
    return relaxation.search.finished


def _rough_prices(relaxation: Lagrangian, pricing: Searching, guess: Floats) -> Floats:
    """Prices of about the right size, from passes over a sample until hardly a row lags."""
    sample = Searching(pricing.groups.sample(_SAMPLE), pricing.shares)
    sample.deadline = pricing.deadline
    state, mean = _Multipliers(sample, guess, guess, slack=1e-4 * relaxation.unit), guess
    for done in range(_SAMPLE_PASSES):
        mean = state.next_pass(_Pass(penalty=1.0), _SAMPLE_BLOCKS)
        can_rise = mean < guess * _SPAN / 2
        if done > 2 and (state.lagging & can_rise).mean() <= 0.05:
            break
    return mean


def _guess_prices(pricing: Searching) -> Floats:
    """For each row, what its items cost for a unit of their weight, divided among the caches."""
    groups, shares, stake = pricing.groups, pricing.shares, pricing.groups.stake
    if not stake.any():  # fetches are free, so go by the cost of age, or else by number
        ageing = groups.form.cost.threshold
        stake = groups.count * (ageing if ageing.any() else 1.0)
    by_share = np.maximum(shares, 1e-3 / len(shares))
    part = {"misses": 1.0, "copies": 1 / len(shares), "each cache": by_share}
    guess = np.zeros(len(groups.room))
    for row, at in pricing.form.row_slices():
        total = max(stake[row.items].sum(), 1e-6 * stake.sum())
        worth = ratio(total, np.abs(row.weight) @ groups.count[row.items]).clip(1e-100, 1e100)
        guess[at] = worth * part[row.counts]
    return guess


def _row_scales(pricing: Searching) -> Floats:
    """The size of each row: its room, or its mean weight if that is more."""
    scale = np.abs(pricing.groups.room)
    for row, at in pricing.form.row_slices():
        if len(row.weight):
            scale[at] = np.maximum(scale[at], np.abs(row.weight).mean())
    return np.where(scale > 0, scale, 1.0)
