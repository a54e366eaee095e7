"""The proofs for a chosen split that need no boxes: the pooled bound, and the only split."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from freshopt.checker.intervals import ROUNDING, Interval, down, exact, up
from freshopt.checker.prices import checked, priced
from freshopt.checker.split_boxes import cache_marks, covered
from freshopt.checker.statement import TOLERANCE, Statement, Term
from freshopt.checker.trees import Malformed
from freshopt.core.validate import Floats


def pooled(stated: Statement, numbers: Any) -> float:
    """The bound if each item may have any miss share that some number of shares can add up to.

    A row on misses has one price. Any other has two: a cached item has one copy or more, and its
    hit ratio is the sum of its copies when each is weighted by its cache's share.
    """
    prices = checked(numbers, sum(1 + (row.counts != "misses") for row in stated.rows))
    return math.inf if _pooled(stated, prices, False) > 0 else _pooled(stated, prices, True)


def _pooled(stated: Statement, prices: Floats, with_costs: bool) -> float:
    low, high = stated.problem.caches.share_bounds
    low, high = low * (1 - TOLERANCE), min(high * (1 + TOLERANCE), 1.0)
    (cached, hit), least = np.zeros((2, len(stated.costs))), stated.least_miss.copy()
    on_misses, worth, price = {}, exact(0.0), iter(prices)
    for row in stated.rows:
        if row.counts == "misses":
            on_misses[row.name] = np.array([next(price)])
            continue
        weight, own, room = _least_weight(row.term), row.term.items, -np.sort(-row.room)
        shares = np.minimum(high, up(1 - down(high * np.arange(len(room)), 1), 1)).clip(0)
        for charged, total in ((cached, exact(room)), (hit, exact(shares) * exact(room))):
            charged[own] += (each := next(price)) * weight
            worth += exact(each) * total.sum()
        least[own] = np.where(weight > room[0], np.inf, least[own])
    for rate, term in stated.charges if with_costs else ():
        cached[term.items] += rate * _least_weight(term)
    cached, hit = (down(paid, len(prices) + len(stated.charges)) for paid in (cached, hit))

    # fetch·m + hit·(1 − m) is (fetch − credit)·m + credit + (hit − credit)·(1 − m).
    at_prices = priced(stated, on_misses, with_costs)
    credit = np.minimum(hit, at_prices.costs.fetch)
    costs, paid = at_prices.costs.less(credit), at_prices.costs.fetch.copy()
    paid[stated.most_miss < 1] = np.inf
    live = np.flatnonzero((costs.gain > 0) | (stated.most_miss < 1))
    costs, least, most = costs[live], least[live], stated.most_miss[live]
    best, ranges = costs.best_miss(), _miss_ranges(stated.cache_count, low, high)
    # Wherever the ranges are cut in two, each lies below the cut or above it.
    cut = ranges.hi.searchsorted(np.minimum(np.maximum(best.lo, least), most))
    must_miss = (stated.costs.weight[live] > 0) & (not costs.series.bounded)
    for start, stop in ((0.0, np.append(-1.0, ranges.hi)[cut]), (ranges.lo[cut], 1.0)):
        start, stop = np.maximum(start, least), np.minimum(stop, most)
        own = costs.least(best, start, stop.clip(0)) + credit[live] + cached[live]
        own = down(own + (hit - credit)[live] * (1 - stop), 6)
        barred = (start > stop) | (must_miss & (stop == 0))
        paid[live] = np.minimum(paid[live], np.where(barred, np.inf, own))
    return replace(at_prices, worth=at_prices.worth + worth).total(paid)


def _least_weight(term: Term) -> Floats:
    return term.weight * (1 if term.caches is None else term.caches.min(axis=-1))


def _miss_ranges(count: int, low: float, high: float) -> Interval:
    """The ranges of the total of 0, 1, 2, … shares, where the others make up the rest."""
    most, pad = count if low * count <= 1 else math.floor(1 / low), 4 * ROUNDING
    lacking = np.arange(1, most)
    holding = np.maximum(math.ceil(1 / high) - lacking, 1)
    least = np.maximum(down(lacking * low, 1), 1 - pad - (most - lacking) * high)
    largest = np.minimum(up(lacking * high, 1), 1 + pad - holding * low).clip(max=1)
    return Interval(*(np.concatenate([[0], x[least <= largest], [1]]) for x in (least, largest)))


def only_split(stated: Statement) -> Statement:
    """The problem with its split given, if its share bounds leave only one; or else as it is."""
    caches, room = stated.problem.caches, stated.problem.caches.capacities
    if caches.kind != "few" or len(caches.usable_counts) > 1:
        return stated
    (low, high), (used,) = caches.share_bounds, caches.usable_counts
    if high * used > 1 and low * used < 1:
        return stated
    room = np.zeros(stated.cache_count) if room is None else room
    roomiest, split = np.argsort(-room, kind="stable")[:used], np.zeros(len(room))
    if any((mark != mark[..., :1]).any() for mark in (room, *cache_marks(stated))):
        try:
            covered(stated, roomiest, roomiest, with_limits=True)
        except Malformed:  # it matters which caches are used
            return stated
    split[roomiest] = 1 / used
    given = replace(caches, split=split, min_share=None, max_share=None)
    return Statement(replace(stated.problem, caches=given))
