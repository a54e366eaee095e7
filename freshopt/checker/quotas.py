"""A bound that keeps many small quotas exactly, and prices only the other rows.

A *quota* here is a row on the copies of a few items. Where quotas share no item, the Lagrangian of
:mod:`prices` need not relax them. Each is a multiple-choice knapsack of its own: its items take one
set of caches each, and pay the least that fits its room. That is never less than under a price.

The knapsacks are solved by dynamic programming with dominance (Nemhauser and Ullmann). Items are
added one at a time, and a joint choice is dropped if another uses no more and pays no more.

The proof's ``rows`` names the quotas. The prices of the other rows are the solution's.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from freshopt.checker.arithmetic import down, up
from freshopt.checker.clock import pieces, tick
from freshopt.checker.prices import (
    PricedProblem,
    RowPrices,
    every_set,
    named_rows,
    priced,
    subset_sums,
)
from freshopt.checker.report import Malformed, OutOfReach
from freshopt.checker.statement import Row, Statement
from freshopt.core.validate import Floats, Ints

#: The budget: caches, items of one quota, and joint choices that are held at once.
MOST_CACHES, MOST_ITEMS, MOST_CHOICES = 12, 64, 2**24


class _Joint(NamedTuple):
    """Joint choices in order of quota: what some of its items use and pay, with a set each."""

    quota: Ints
    use: Floats
    paid: Floats


def replay(stated: Statement, tree: Mapping[str, Any], prices: RowPrices, claim: float) -> float:
    """The bound; infinite if ``claim`` is, and the prices show that there is no policy."""
    quotas = named_rows(stated, tree.get("rows"))
    if stated.problem.kind not in ("equal", "given"):
        raise Malformed("it is for a given or an equal split")
    if any(row.counts != "copies" for row in quotas):
        raise Malformed("one of its rows is not a quota on copies")
    if stated.cache_count > MOST_CACHES or any(len(r.term.weight) > MOST_ITEMS for r in quotas):
        raise OutOfReach(f"it has over {MOST_CACHES} caches, or {MOST_ITEMS} items in a quota")
    every_item = np.arange(stated.item_count)
    members: list[Ints] = [every_item[row.term.items] for row in quotas]
    in_quotas = np.bincount(np.concatenate([every_item[:0], *members]), None, len(every_item))
    if in_quotas.max() > 1:
        raise Malformed("two of its quotas share an item")

    kept = {row.name for row in quotas}
    others = {name: price for name, price in prices.items() if name not in kept}
    at_prices = priced(stated, others, with_costs=claim < math.inf)
    paid = np.where(in_quotas, 0.0, at_prices.costs.uncached)
    alone = np.flatnonzero((at_prices.costs.may_gain | stated.required) & (in_quotas == 0))
    paid[alone] = at_prices.least_by_listing(alone)
    for some in pieces(len(quotas), 8 << stated.cache_count):
        first_items = [own[0] for own in members[some]]  # each pays for its whole quota
        paid[first_items] = _least_within(at_prices, quotas[some], members[some])
    bound = at_prices.bound(paid)
    return math.inf if claim == math.inf and bound > 0 else bound


def _least_within(at_prices: PricedProblem, quotas: list[Row], members: list[Ints]) -> Floats:
    """At most what the items of each quota pay together; infinite if they cannot keep it."""
    stated, count = at_prices.stated, len(quotas)
    sizes, items = np.array([len(own) for own in members]), np.concatenate(members)
    paid = at_prices.in_every_set(items, every_set(stated, items))
    weights = np.zeros((len(items), stated.cache_count))
    first_place = np.cumsum(sizes) - sizes
    for row, own, place in zip(quotas, members, first_place, strict=True):
        weights[place : place + len(own)] = row.term.among(own)[1]
    use = subset_sums(weights.T)
    # Rounded sums keep the order of their terms, so dominance holds. Only the room needs a margin.
    room = up(np.concatenate([row.room for row in quotas]), stated.cache_count + sizes.max())

    least = np.full(count, np.inf)
    joint = _Joint(np.arange(count), np.zeros(count), np.zeros(count))
    for turn in range(sizes.max()):
        tick()
        unfinished = np.flatnonzero(sizes > turn)
        place = first_place[unfinished] + turn
        quota = np.repeat(unfinished, len(use))
        sets = _Joint(quota, use[:, place].T.ravel(), paid[:, place].T.ravel())
        joint = _undominated(_each_with_each(joint, _undominated(sets, room), count), room)
        finished = sizes[joint.quota] == turn + 1
        np.minimum.at(least, joint.quota[finished], down(joint.paid[finished], turn))
    return least


def _each_with_each(first: _Joint, second: _Joint, count: int) -> _Joint:
    """Every sum of a first choice and a second one for the same quota."""
    number = np.bincount(second.quota, minlength=count)
    partners = number[first.quota]
    if partners.sum() > MOST_CHOICES:
        raise OutOfReach(f"its quotas leave over {MOST_CHOICES:,} choices")
    one = np.repeat(np.arange(len(partners)), partners)
    quota = first.quota[one]
    other = np.arange(len(one)) - np.cumsum(partners)[one] + np.cumsum(number)[quota]
    return _Joint(quota, first.use[one] + second.use[other], first.paid[one] + second.paid[other])


def _undominated(choices: _Joint, room: Floats) -> _Joint:
    """The choices that are allowed and fit, and pay less than any of their quota that use less."""
    quota, use, paid = choices
    order = np.flatnonzero((use <= room[quota]) & (paid < np.inf))
    order = order[np.lexsort((paid[order], use[order], quota[order]))]
    # Ranks that start lower with each quota let one running minimum serve them all.
    rank = np.unique(paid[order], return_inverse=True)[1] - quota[order] * len(order)
    kept = order[np.diff(np.minimum.accumulate(rank), prepend=len(order)) < 0]
    return _Joint(quota[kept], use[kept], paid[kept])
