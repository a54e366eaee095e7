"""A problem in the checker's own terms, read from what its user stated.

The methods read ``problem.form``. A fault in making that would mislead them all alike, so only the
picking of a rule's items, caches and weights, and the matching of a plan by name, are shared.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from freshopt.checker.clock import tick
from freshopt.checker.costs import Costs, Rates, Series, series_of
from freshopt.checker.intervals import exact
from freshopt.core.previous import Previous
from freshopt.core.problem import Problem
from freshopt.core.rules import Rule
from freshopt.core.validate import Bools, Floats, Ints

#: A policy may exceed a limit by this fraction, so a bound must hold for those that do.
TOLERANCE = 1e-12
#: A hit ratio above a half is written only this precisely, which can be much of its miss share.
_LAST_DIGITS = 2.0**-50
_ALL = slice(None)


class MissRange(NamedTuple):
    """least ≤ m ≤ most for each of some items, before the tolerance. ``key`` is the rule's."""

    name: str
    key: str
    items: Ints | slice
    least: Any = 0.0
    most: float = 1.0


class CopyRange(NamedTuple):
    """Each of some items has from ``least`` to ``most`` copies in some caches (None for all)."""

    name: str
    items: Ints | slice
    caches: Bools | None
    least: int
    most: int


class Term(NamedTuple):
    """Σ weight[n]·caches[k]·x[n,k] over some items. Each such product is exact.

    ``caches`` is None for all, a mask, or a row for each item. ``by_size`` is whether the
    coefficients are the sizes, in the same caches for every item.
    """

    items: Ints | slice
    weight: Floats
    caches: Any = None
    by_size: bool = False

    def among(self, items: Ints) -> tuple[Any, Floats]:
        """Which of ``items`` it concerns, and their coefficients in one column or in K."""
        rows, own = overlap(items, self.items)
        factors = 1.0 if self.caches is None else self.caches
        return rows, self.weight[own, None] * (
            self.caches[own] if np.ndim(factors) > 1 else factors
        )


@dataclass(frozen=True, eq=False)
class Row:
    """A term that is at most ``allowed``: in all, in each cache, or with m[n] in place of x."""

    name: str
    counts: Literal["copies", "each cache", "misses"]
    term: Term
    allowed: Floats

    @cached_property
    def room(self) -> Floats:
        """The most that it can reach: with the tolerance, but only in whole steps of weight."""
        room, term = self.allowed + TOLERANCE * self.allowed, self.term
        if self.counts == "misses":
            return room
        weights = term.weight
        if np.ndim(term.caches) > 1:
            weights = weights[term.caches.any(1)] if term.caches.dtype == bool else term.caches
        weights = weights[(weights > 0) & (weights <= room.max())]
        if not len(weights):
            return np.zeros_like(room)
        if (step := weights.max()) > weights.min():
            if step > 2**53 or (weights != np.floor(weights)).any():
                return room
            step = np.gcd.reduce(weights.astype(np.int64))
        with np.errstate(over="ignore"):
            steps = np.floor(room / step)  # rounding the quotient can only raise this
        return np.where(steps < 2**53, np.minimum(room, (exact(steps) * exact(step)).hi), room)

    @cached_property
    def bars(self) -> bool:
        """Whether some copy may be too large for it even alone."""
        factor = self.term.caches.max() if np.ndim(self.term.caches) > 1 else 1
        return self.counts != "misses" and bool(self.term.weight.max() * factor > self.room.min())


class Statement:
    """A problem's costs, restrictions on each item, shared rows and charges.

    Attributes:
        unknown: the names of the limits of a class that the checker does not know.
        series: the ageing cost, or None if the checker does not know it.
        charges: each a rate and the term that it is paid on.
        least_miss, most_miss: for each item, with the tolerance. A least of 1 allows no hit.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.series = problem, series_of(problem.ageing)
        self.cache_count = problem.caches.count or 0
        self.unknown: list[str] = []
        self.rows: list[Row] = []
        self.ranges: list[CopyRange] = []
        self.miss_ranges: list[MissRange] = []
        self.charges: list[tuple[float, Term]] = []
        self._read_limits()
        for number, rule in enumerate(problem.rules, 1):
            tick()
            if isinstance(rule, Rule) and type(rule).lower is Rule.lower:
                self._read_rule(rule, rule.name or f"rule-{number}")
            else:
                self.unknown.append(str(rule.numbered(number).name))
        if (previous := problem.previous) and type(previous).lower is Previous.lower:
            new = Term(_ALL, problem.items.size, ~previous.held(problem))
            self._add("previous", "copies", new, previous.added, previous.charge)
        elif previous is not None:
            self.unknown.append("previous")
        self.rates = Rates.of(problem)
        self.costs = Costs.below(self.series or Series((), True), self.rates)
        self.least_miss, self.most_miss = self._miss_range()

    @cached_property
    def required(self) -> Bools:
        """The items that may not go uncached."""
        required = self.most_miss < 1
        for limit in self.ranges:
            required[limit.items] |= limit.least > 0
        return required

    def _add(self, name: str, counts: Any, term: Term, most: Any, charge: Any = None) -> None:
        if most is not None:
            self.rows.append(Row(name, counts, term, np.atleast_1d(most)))
        if charge:
            self.charges.append((charge, term))

    def _read_limits(self) -> None:
        items, limits = self.problem.items, self.problem.limits
        sizes = Term(_ALL, items.size, by_size=True)
        self._add("capacity", "each cache", sizes, self.problem.caches.capacities)
        self._add("storage", "copies", sizes, limits.storage)
        self._add("origin_rate", "misses", Term(_ALL, items.request_rate), limits.origin_rate)
        if limits.mean_age is not None:
            young = exact(items.update_rate) / (exact(items.request_rate) * exact(limits.mean_age))
            self.miss_ranges.append(MissRange("mean_age", "", _ALL, young.lo))
        stated = (name for name, value in vars(limits).items() if value is not None)
        self.unknown += [n for n in stated if n not in ("storage", "origin_rate", "mean_age")]

    def _read_rule(self, rule: Rule, name: str) -> None:
        catalogue = self.problem.items
        items, caches = rule.picked_items(catalogue), rule.picked_caches(self.problem)
        if rule.min_copies or rule.max_copies is not None:
            width = self.cache_count if caches is None else int(caches.sum())
            most = max(width, rule.min_copies or 0) if rule.max_copies is None else rule.max_copies
            self.ranges.append(CopyRange(name, items, caches, rule.min_copies or 0, most))
        if low := rule.min_hit_ratio:
            highest = 1 - low + _LAST_DIGITS * (0.5 < low < 1)
            self.miss_ranges.append(MissRange(name, "min_hit_ratio", items, most=highest))
        if (high := rule.max_hit_ratio) is not None:
            lowest = max(1 - high - _LAST_DIGITS * (high > 0.5), 0) if high else np.inf
            self.miss_ranges.append(MissRange(name, "max_hit_ratio", items, lowest))
        term = Term(items, catalogue.size[items], caches, by_size=True)
        if rule.weights is not None:
            weights = rule.picked_weights(self.problem)
            term = Term(items, weights, caches)
            if weights.ndim > 1:
                term = Term(
                    items, np.ones(len(weights)), weights * (1 if caches is None else caches)
                )
        both = rule.storage is not None and rule.origin_rate is not None
        self._add(name + ".storage" * both, "copies", term, rule.storage, rule.charge)
        fetches = Term(items, catalogue.request_rate[items])
        self._add(name + ".origin_rate" * both, "misses", fetches, rule.origin_rate)

    def _miss_range(self) -> tuple[Floats, Floats]:
        # Only a miss refreshes a copy, and one that is never refreshed may cost infinitely much.
        endless = self.rates.ages & (not self.costs.series.bounded)
        least, most = np.where(endless, np.nextafter(0, 1), 0.0), np.ones(len(endless))
        for limit in self.miss_ranges:
            tick()
            low = (exact(limit.least) * exact(1 - TOLERANCE - 2.0**-52)).lo
            high = (exact(limit.most) * exact(1 + TOLERANCE + 2.0**-52)).hi
            least[limit.items] = np.maximum(least[limit.items], np.minimum(low, 1.0))
            most[limit.items] = np.minimum(most[limit.items], high)
        for row in self.rows:
            if row.counts == "misses" and not row.allowed.any():
                most[row.term.items] *= row.term.weight == 0
        return least, most


def overlap(items: Ints, own: Ints | slice) -> tuple[Any, Ints]:
    """The places in each of two lists of the items that both have. The second must be rising."""
    if isinstance(own, slice):
        return _ALL, items
    places = np.searchsorted(own, items).clip(max=len(own) - 1)
    rows = np.flatnonzero(own[places] == items)
    return rows, places[rows]
