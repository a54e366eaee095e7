"""Proposition 4: the best number of replicas of each item when K caches share equally."""

import math

import numpy as np

from freshopt.core.cost import ratio
from freshopt.core.minimiser import blocks
from freshopt.core.paper_cost import PaperCost
from freshopt.core.validate import Floats, Ints


def replicas(a: Floats, b: Floats, count: int) -> Ints:
    """Equation (22): r* = ⌊K + ½ − √(¼ + K²·a/b)⌋⁺."""
    rho = np.where(a < b, ratio(a, b), 1.0)
    # K − r* = ⌈√(¼ + K²ρ) − ½⌉, rearranged so that a tiny ρ does not round to zero.
    scaled = rho * count * count
    absent = np.maximum(np.ceil(scaled / (np.sqrt(0.25 + scaled) + 0.5)), a > 0)
    return np.maximum(count - absent, 0).astype(np.int64)


def replicas_for(cost: PaperCost, count: int, deadline: float = math.inf) -> Ints:
    """The same for any ageing cost: f is convex, so it is one of the two counts next to K·y*.

    Finding y* takes a root search. Items that it does not reach by the deadline get −1.
    """
    if cost.linear:
        return replicas(cost.a, cost.b, count)
    copies = np.full(len(cost), -1)
    for block in blocks(len(cost), deadline):
        copies[block] = 0
        live = block.start + np.flatnonzero(cost[block].worth_caching)
        own = cost[live]
        absent = np.minimum(np.floor(own.best_miss() * count), count - 1)
        copies[live] = count - absent - (own((absent + 1) / count) <= own(absent / count))
    return copies
