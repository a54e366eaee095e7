"""Presolve for a model that lists sets of caches: the sets that each item may take."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from freshopt.core.form import Form
from freshopt.core.validate import Bools, Floats, Ints
from freshopt.formulations.structure import miss_rows, rewards_copies


class CacheSets(NamedTuple):
    """Pairs of an item and a set, in order of the items.

    Attributes:
        every: the caches in each of the 2^K sets, by its number.
        place: the item's place among the model's.
        barred: true for the one pair of an item that has no allowed set, to keep its rows whole.
    """

    every: Bools
    place: Ints
    number: Ints
    miss: Floats
    cost: Floats
    barred: Bools

    def spans(self) -> Iterator[slice]:
        """Each item's pairs."""
        ends = np.cumsum(np.bincount(self.place)).tolist()
        return itertools.starmap(slice, itertools.pairwise([0, *ends]))

    def numbers_of(self, held: Bools) -> Ints:
        """The number of each item's set, from which caches hold it."""
        width = self.every.shape[1]
        return held.reshape(-1, width) @ (1 << np.arange(width))


def list_sets(form: Form, shares: Floats, reduced: bool) -> CacheSets:
    """The sets that keep each item's restrictions at a finite cost, less those dominated."""
    width = shares.shape[1]
    every = np.arange(2**width)[:, None] >> np.arange(width) & 1 == 1
    hit = shares @ every.T
    miss = np.where(hit > 0, np.minimum(shares @ ~every.T, 1.0), 1.0)
    cost = form.paper_cost[:, None](miss, hit)
    least, most = form.least_miss[:, None], form.most_miss[:, None]
    allowed = np.isfinite(cost) & np.where(least < 1, miss >= least, hit == 0) & (miss <= most)
    for part in form.copy_ranges:
        held = every.sum(axis=1) if part.caches is None else every @ part.caches.astype(float)
        allowed[part.items] &= (part.least <= held) & (held <= part.most)
    if reduced:
        allowed &= ~_dominated(form, every, np.where(allowed, cost, np.inf))
    stuck = np.count_nonzero(allowed, axis=1) == 0
    allowed[stuck, 0] = True
    place, number = np.nonzero(allowed)
    return CacheSets(every, place, number, miss[allowed], cost[allowed], stuck[place])


def _dominated(form: Form, every: Bools, cost: Floats) -> Bools:
    """The sets from which a cache can be dropped at no cost, and with no harm to any row."""
    for charge in form.charges:
        cost = cost + charge.matrix(len(form), every.shape[1]) @ every.T
    dominated = np.zeros(cost.shape, bool)
    for k in range(every.shape[1]):
        holding = np.flatnonzero(every[:, k])
        dominated[:, holding] |= cost[:, holding] >= cost[:, holding - 2**k]
    harmless = ~rewards_copies(form)
    for row in miss_rows(form):
        harmless[row.items] &= row.weight <= 0
    return dominated & harmless[:, None]
