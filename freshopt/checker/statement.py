"""A problem in the checker's own terms, read afresh from what its user stated.

The methods read ``problem.form``, and a fault in making that would mislead them all alike. So the
checker reads each limit for itself, picks a rule's items, caches and weights with its own code, and
matches a previous plan with its own too. It relies on ``Problem`` only to have refused bad input.

Every limit and rule comes down to parts of five kinds:

- a :class:`MissRange` bounds the miss share of each of some items;
- a :class:`CopyRange` bounds the number of copies of each of some items;
- a :class:`Row` is a limit that items share, such as a cache's capacity;
- a :class:`Charge` is a cost for each copy;
- a :class:`SetCharge` is a cost for each item in each set of caches.
"""

import fnmatch
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from freshopt.checker.arithmetic import Interval, down, exact
from freshopt.checker.clock import pieces, tick
from freshopt.checker.costs import LINEAR, Costs, RefreshOnMiss, Series, WithSetCharges, series_of
from freshopt.checker.timers import IndependentTimers, MulticastTimers
from freshopt.core.items import Items
from freshopt.core.policy import Policy
from freshopt.core.previous import Previous
from freshopt.core.problem import Problem
from freshopt.core.rules import Rule
from freshopt.core.validate import Bools, Floats, Ints

#: A policy may exceed a limit by this fraction, so a bound must hold for those that do.
TOLERANCE = 1e-12
#: A hit ratio above a half is written only this precisely, which can be much of its miss share.
_LAST_DIGITS = 2.0**-50
#: The keys of ``[limits]`` that are read here.
_KNOWN_LIMITS = ("storage", "origin_rate", "mean_age")

#: With more rules of one kind than this, those on few items are merged, to be visited at once.
MOST_APART = 32

#: The rising indexes of some items, or ``ALL``.
Picked = Ints | slice
ALL = slice(None)


class MissRange(NamedTuple):
    """least ≤ m ≤ most for each of some items, before the tolerance. ``key`` says who asks."""

    name: str
    key: Literal["mean_age", "min_hit_ratio", "max_hit_ratio"]
    items: Picked
    least: Any = 0.0
    most: float = 1.0


class CopyRange(NamedTuple):
    """Each of some items has from ``least`` to ``most`` copies in some caches (None for all)."""

    name: str
    items: Picked
    caches: Bools | None
    least: int
    most: int

    def mask(self, cache_count: int) -> Bools:
        """Which caches it counts."""
        return np.ones(cache_count, bool) if self.caches is None else self.caches


class Term(NamedTuple):
    """The sum of weight[n]·caches[k]·x[n,k] over some items. Each such product is exact.

    Attributes:
        caches: None for all caches, or a mask, or a table with a row for each of the items.
        by_size: whether the weights are the sizes, and count in the same caches for every item.
    """

    items: Picked
    weight: Floats
    caches: Any = None
    by_size: bool = False

    @property
    def has_table(self) -> bool:
        """Whether ``caches`` has a row for each item."""
        return np.ndim(self.caches) > 1

    @property
    def lightest_copy(self) -> Floats:
        """For each of its items, the least that one copy counts for."""
        return self.weight * (1 if self.caches is None else self.caches.min(axis=-1))

    def among(self, items: Ints) -> tuple[Picked, Floats]:
        """The places in ``items`` that it concerns, and their coefficients in 1 column or in K."""
        places, own = overlap(items, self.items)
        factors = 1.0 if self.caches is None else self.caches
        return places, self.weight[own, None] * (self.caches[own] if self.has_table else factors)


class Charge(NamedTuple):
    """A cost of ``rate`` for each unit of a term. There may be a rate for each cache."""

    rate: Any
    term: Term


class SetCharge(NamedTuple):
    """A cost for each of some items in each set of caches. It may be negative, or infinite."""

    name: str
    items: Picked
    table: Floats


@dataclass(frozen=True, eq=False)
class Row:
    """A limit that items share: a term is at most ``allowed``.

    Attributes:
        counts: ``copies`` takes the term as it stands. ``each cache`` makes it one limit for each
            cache. ``fetches`` puts the share of an item's requests that fetch in place of x.
    """

    name: str
    counts: Literal["copies", "each cache", "fetches"]
    term: Term
    allowed: Floats

    @cached_property
    def room(self) -> Floats:
        """The most that a policy can use. That is ``allowed`` with its tolerance, or less.

        If all weights are multiples of one step, so is their sum: a capacity of 2.5 holds just two
        items of size 1. This is Chvátal–Gomory rounding.
        """
        room = self.allowed + TOLERANCE * self.allowed
        if self.counts == "fetches":
            return room
        weights = self._coefficients()
        weights = weights[(weights > 0) & (weights <= room.max())]
        if not len(weights):
            return np.zeros_like(room)
        step = weights.max()
        if step > weights.min():
            if step > 2**53 or (weights != np.floor(weights)).any():
                return room
            step = np.gcd.reduce(weights.astype(np.int64))
        with np.errstate(over="ignore"):
            steps = np.floor(room / step)  # rounding the quotient can only raise this
        whole = np.where(steps > 0, np.nextafter(steps * step, np.inf), 0.0)
        return np.where(steps < 2**53, np.minimum(room, whole), room)

    @cached_property
    def bars_copies(self) -> bool:
        """Whether some copy may be too large for it even alone."""
        factor = self.term.caches.max() if self.term.has_table else 1
        return self.counts != "fetches" and bool(self.term.weight.max() * factor > self.room.min())

    def _coefficients(self) -> Floats:
        """Every amount that one copy may count for."""
        term = self.term
        if not term.has_table:
            return term.weight
        if term.caches.dtype == bool:
            return term.weight[term.caches.any(axis=1)]
        return term.caches  # with a table of numbers, the weights are all 1


class Statement:
    """A problem's costs and the parts of its limits.

    Attributes:
        cache_count: K, or 0 if there may be any number of caches.
        knows_ageing: false if the ageing cost is of the user's own class. ``costs`` then lacks it.
        unknown: the names of the limits that are of the user's own class, and so are left out.
        rebate: the proofs need costs that are not negative, so ``costs`` are higher than the true
            ones by this much in all, at most. It is 0 unless some set has a negative charge.
        least_miss, most_miss: each item's range of m, with the tolerance. A least of 1 bars hits.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.item_count, self.cache_count = len(problem.items), problem.caches.count or 0
        series = series_of(problem.ageing)
        self.knows_ageing = series == LINEAR if problem.refresh.timers else series is not None
        self.costs, self.rebate = costs_of(problem), 0.0
        self.miss_ranges: list[MissRange] = []
        self.stated_copy_ranges: list[CopyRange] = []
        self.rows: list[Row] = []
        self.charges: list[Charge] = []
        self.set_charges: list[SetCharge] = []
        self.unknown: list[str] = []
        self._names = _Names(problem.items)

        self._read_limits()
        for number, rule in enumerate(problem.rules, 1):
            tick()
            if isinstance(rule, Rule) and type(rule).lower is Rule.lower:
                self._read_rule(rule, rule.name or f"rule-{number}")
            else:
                self.unknown.append(str(rule.numbered(number).name))
        if problem.previous is not None:
            self._read_previous(problem.previous)
        if self.set_charges:
            self._add_set_charges()
        self.least_miss, self.most_miss = self._allowed_misses()

    @cached_property
    def required(self) -> Bools:
        """The items that may not go uncached."""
        required = self.most_miss < 1
        for limit in self.copy_ranges:
            required[limit.items] |= limit.least > 0
        return required

    @cached_property
    def copy_ranges(self) -> list[CopyRange]:
        """The ranges of copies, with those that differ only in their items made one."""
        alike: dict[Any, list[CopyRange]] = {}
        for limit in self.stated_copy_ranges:
            caches = None if limit.caches is None else limit.caches.tobytes()
            alike.setdefault((caches, limit.least, limit.most), []).append(limit)
        return [
            first._replace(items=_union([limit.items for limit in (first, *more)]))
            for first, *more in alike.values()
        ]

    @cached_property
    def barring_rows(self) -> list[Row]:
        """Rows that between them bar every copy which is too large for some row even alone."""
        rows = [row for row in self.rows if row.bars_copies]
        small = [row for row in rows if _is_small(self, row.term)]
        if len(small) <= MOST_APART:
            return rows
        items: Any = _union([row.term.items for row in small])
        barred = np.zeros((len(items), self.cache_count), bool)
        for row in small:
            tick()
            own: Any = row.term.items
            barred[np.searchsorted(items, own)] |= row.term.among(own)[1] > row.room
        no_room = Row("", "copies", Term(items, np.ones(len(barred)), barred), np.zeros(1))
        return [*(row for row in rows if not _is_small(self, row.term)), no_room]

    @property
    def share_bounds(self) -> tuple[float, float]:
        """Where the split is chosen, the range of a share that is not 0, with its tolerance."""
        low, high = self.problem.caches.share_bounds
        return low * (1 - TOLERANCE), min(high * (1 + TOLERANCE), 1.0)

    def shares(self, items: Ints) -> Floats:
        """The shares of a fixed split: a row for each item, or one for all.

        Sums of them are to be read through :func:`sum_of_shares`. Only a true 0 comes out as 0.
        """
        rates = self.problem.caches.shares[None]
        if (by_cache := self.problem.items.cache_rates) is not None:
            rates = np.where(by_cache[items].any(axis=1, keepdims=True), by_cache[items], rates)
        shares = rates / rates.sum(axis=1, keepdims=True)
        return np.where(rates > 0, np.maximum(shares, 1e-290), 0.0)

    def least_shares(self, items: Ints) -> Floats:
        """At most each of those shares."""
        return sum_of_shares(self.shares(items), self.cache_count).lo

    def _read_limits(self) -> None:
        items, limits = self.problem.items, self.problem.limits
        sizes = Term(ALL, items.size, by_size=True)
        self._add_row("capacity", "each cache", sizes, self.problem.caches.capacities)
        self._add_row("storage", "copies", sizes, limits.storage)
        self._add_row("origin_rate", "fetches", Term(ALL, items.request_rate), limits.origin_rate)
        if limits.mean_age is not None:  # the mean age of a copy is λ/(r·m)
            least = exact(items.update_rate) / (exact(items.request_rate) * exact(limits.mean_age))
            self.miss_ranges.append(MissRange("mean_age", "mean_age", ALL, least.lo))
        for key, value in vars(limits).items():
            if value is not None and key not in _KNOWN_LIMITS:
                self.unknown.append(key)

    def _read_rule(self, rule: Rule, name: str) -> None:
        items = _picked_items(rule.items, self._names)
        caches = _picked_caches(rule.caches, self.problem.items.cache_names, self.cache_count)
        if rule.min_copies or rule.max_copies is not None:
            least, most = rule.min_copies or 0, rule.max_copies
            if most is None:
                most = max(self.cache_count if caches is None else int(caches.sum()), least)
            self.stated_copy_ranges.append(CopyRange(name, items, caches, least, most))
        if low := rule.min_hit_ratio:
            most_miss = 1 - low + (_LAST_DIGITS if 0.5 < low < 1 else 0)
            self.miss_ranges.append(MissRange(name, "min_hit_ratio", items, most=most_miss))
        if (high := rule.max_hit_ratio) is not None:
            least_miss = max(1 - high - (_LAST_DIGITS if high > 0.5 else 0), 0)
            if high == 0:  # no tolerance may turn this into a small hit ratio
                least_miss = np.inf
            self.miss_ranges.append(MissRange(name, "max_hit_ratio", items, least_miss))

        storage_name = origin_name = name
        if rule.storage is not None and rule.origin_rate is not None:
            storage_name, origin_name = f"{name}.storage", f"{name}.origin_rate"
        stored = self._stored_under(rule, items, caches)
        requests = Term(items, self.problem.items.request_rate[items])
        self._add_row(storage_name, "copies", stored, rule.storage)
        self._add_row(origin_name, "fetches", requests, rule.origin_rate)
        if rule.charge:
            self.charges.append(Charge(rule.charge, stored))
        if rule.set_charges is not None:
            table = _picked_rows(rule.set_charges, rule.items, items, self._names)
            self.set_charges.append(SetCharge(name, items, table))

    def _add_set_charges(self) -> None:
        """Add up the tables, with each row first raised until no entry is below 0."""
        charged = np.zeros(self.item_count, bool)
        for charge in self.set_charges:
            charged[charge.items] = True
        row = np.where(charged, np.cumsum(charged), 0)  # the other items share a row of zeros
        total, raises = np.zeros((row.max() + 1, 1 << self.cache_count)), []
        for _, items, table in self.set_charges:
            raises.append(np.maximum(-table.min(axis=1), 0))
            rows = row[items]
            for some in pieces(len(table), table.shape[1]):
                raised = total[rows[some]] + (table[some] + raises[-1][some, None])
                total[rows[some]] = np.where(np.isinf(raised), np.inf, down(raised, 2))
        self.costs = WithSetCharges(self.costs, total, row)
        self.rebate = float(exact(np.concatenate(raises)).sum().hi)

    def _stored_under(self, rule: Rule, items: Picked, caches: Bools | None) -> Term:
        """What a rule's ``storage`` and ``charge`` count."""
        if rule.weights is None:
            return Term(items, self.problem.items.size[items], caches, by_size=True)
        weights = _picked_rows(rule.weights, rule.items, items, self._names)
        if weights.ndim == 1:
            return Term(items, weights, caches)
        return Term(items, np.ones(len(weights)), weights if caches is None else weights * caches)

    def _read_previous(self, previous: Previous) -> None:
        if type(previous).lower is not Previous.lower:
            self.unknown.append("previous")
            return
        held = _held_before(previous.source(self.problem).policy, self._names, self.cache_count)
        new = Term(ALL, self.problem.items.size, ~held)
        self._add_row("previous", "copies", new, previous.added)
        if previous.charge:
            self.charges.append(Charge(previous.charge, new))

    def _add_row(self, name: str, counts: Any, term: Term, allowed: Any) -> None:
        if allowed is not None:
            self.rows.append(Row(name, counts, term, np.atleast_1d(allowed)))

    def _allowed_misses(self) -> tuple[Floats, Floats]:
        least = np.where(self.costs.must_miss, np.nextafter(0, 1), 0.0)
        most = np.ones(self.item_count)
        for limit in self.miss_ranges:
            tick()
            low = (exact(limit.least) * exact(1 - TOLERANCE - 2.0**-52)).lo
            high = (exact(limit.most) * exact(1 + TOLERANCE + 2.0**-52)).hi
            least[limit.items] = np.maximum(least[limit.items], np.minimum(low, 1.0))
            most[limit.items] = np.minimum(most[limit.items], high)
        for row in self.rows:
            if row.counts == "fetches" and not row.allowed.any():  # no request may miss
                most[row.term.items] = np.where(row.term.weight > 0, 0.0, most[row.term.items])
        return least, most


def merged_charges(stated: Statement, charges: list[Charge]) -> list[Charge]:
    """Charges that add up to the same, or just less, where those on few items are one table."""
    small = [charge for charge in charges if _is_small(stated, charge.term)]
    if len(small) <= MOST_APART:
        return charges
    items: Any = _union([charge.term.items for charge in small])
    table, terms = np.zeros((len(items), stated.cache_count)), np.zeros(len(items))
    for rate, term in small:
        tick()
        own: Any = term.items
        rows = np.searchsorted(items, own)
        table[rows] += rate * term.among(own)[1]
        terms[rows] += 1
    merged = Charge(1.0, Term(items, np.ones(len(items)), down(table, terms.max())))
    return [*(charge for charge in charges if not _is_small(stated, charge.term)), merged]


def _is_small(stated: Statement, term: Term) -> bool:
    """Whether a term is on so few items that it may be merged with others."""
    return not isinstance(term.items, slice) and len(term.items) * stated.cache_count <= 2**12


def _union(picks: list[Any]) -> Picked:
    if any(isinstance(picked, slice) for picked in picks):
        return ALL
    return picks[0] if len(picks) == 1 else np.unique(np.concatenate(picks))


def costs_of(problem: Problem) -> Costs:
    """The costs of fetches and age; of fetches alone, if the ageing cost is of the user's class."""
    series, refresh = series_of(problem.ageing), problem.refresh
    if not refresh.timers:
        return RefreshOnMiss.of(problem, series or Series((), bounded=True))
    # With any number of caches, multicast gains nothing. A copy costs least for each request if it
    # takes them all, so one cache is best either way.
    if refresh.multicast or problem.kind == "free":
        return MulticastTimers.of(problem)
    return IndependentTimers.of(problem)


def sum_of_shares(total: Floats, count: int) -> Interval:
    """Encloses a sum of some of ``count`` :meth:`Statement.shares`. It is never above 1."""
    error = (count + 2) * 2.0**-52  # each share was scaled by a sum, and these were then summed
    return Interval(np.maximum(total * (1 - error) - 1e-280, 0), np.minimum(total * (1 + error), 1))


def overlap(items: Ints, picked: Picked) -> tuple[Picked, Ints]:
    """The places in ``items``, and in ``picked``, of the items that both have."""
    if isinstance(picked, slice):
        return ALL, items
    in_picked = np.searchsorted(picked, items).clip(max=len(picked) - 1)
    in_items = np.flatnonzero(picked[in_picked] == items)
    return in_items, in_picked[in_items]


def is_picked(items: Ints, picked: Picked) -> Bools:
    """Which of ``items`` are among those picked."""
    mask = np.zeros(len(items), bool)
    mask[overlap(items, picked)[0]] = True
    return mask


# The items, caches and weights that a rule picks, and the copies of a previous plan


class _Names:
    """Finds a problem's items by name. Items that have no names are called 1, 2 and so on."""

    def __init__(self, items: Items) -> None:
        self.items, self.count = items, len(items)

    @cached_property
    def every(self) -> Sequence[str]:
        return self.items.names or _numerals(self.count)

    @cached_property
    def _index(self) -> dict[str, int]:
        index: dict[str, int] = {}
        for some in pieces(self.count):
            index.update(zip(self.every[some], range(self.count)[some], strict=True))
        return index

    def find(self, names: Sequence[str]) -> Ints:
        """The index of the item that has each name, or −1 if none has."""
        found = np.empty(len(names), np.int64)
        for some in pieces(len(names)):
            found[some] = [self._index.get(name, -1) for name in names[some]]
        return found

    def matching(self, pattern: str) -> Bools:
        """Which names fit a pattern in which ``*`` stands for any text, and nothing else does."""
        fits = re.compile(fnmatch.translate(re.sub(r"[\[?]", r"[\g<0>]", pattern))).match
        found = np.empty(self.count, bool)
        for some in pieces(self.count):
            found[some] = [fits(name) is not None for name in self.every[some]]
        return found


def _numerals(count: int) -> list[str]:
    return [str(number) for some in pieces(count) for number in range(1, count + 1)[some]]


def _runs(text: str) -> list[slice]:
    """The indexes that text such as ``1..100 250`` stands for. Other text stands for none."""
    runs = []
    for word in text.replace(",", " ").split():
        if not re.fullmatch(r"[0-9]{1,18}(\.\.[0-9]{1,18})?", word):
            return []
        first, _, last = word.partition("..")
        runs.append(slice(int(first) - 1, int(last or first)))
    return runs


def _by_position(pick: Any, count: int) -> Bools:
    """The mask for runs in a text, for indexes, or for a mask."""
    mask = np.zeros(count, bool)
    for index in _runs(pick) if isinstance(pick, str) else [np.asarray(pick)]:
        mask[index] = True
    return mask


def _picked_items(pick: Any, names: _Names) -> Picked:
    if pick is None:
        return ALL
    if isinstance(pick, str) and not _runs(pick):
        pick = (pick,)
    mask = _by_name(pick, names) if isinstance(pick, tuple) else _by_position(pick, names.count)
    return ALL if mask.all() else np.flatnonzero(mask)


def _by_name(words: Sequence[str], names: _Names) -> Bools:
    """Each word is a pattern, or else a name, or else a run such as ``1..100``."""
    mask = np.zeros(names.count, bool)
    plain = [word for word in words if "*" not in word]
    for word, index in zip(plain, names.find(plain).tolist(), strict=True):
        if index >= 0:
            mask[index] = True
        elif ".." in word:
            mask |= _by_position(word, names.count)
    for word in words:
        if "*" in word:
            mask |= names.matching(word)
    return mask


def _picked_caches(pick: Any, names: Sequence[str] | None, count: int) -> Bools | None:
    """A mask, or None for all. Words are names if any of them is one, and otherwise positions."""
    if pick is None:
        return None
    if isinstance(pick, str) and not _runs(pick):
        pick = (pick,)
    if isinstance(pick, tuple):
        words = set(pick)
        pick = [k for k, name in enumerate(names or ()) if name in words] or " ".join(pick)
    mask = _by_position(pick, count)
    return None if mask.all() else mask


def _picked_rows(table: Any, pick: Any, items: Picked, names: _Names) -> Floats:
    """A rule's weights or set charges, in the rising order of its items.

    They may be for all the problem's items. If they are for the rule's alone, they follow its list:
    with the items ``"3 1"`` and the weights [5, 1], item 3 weighs 5. A mask or a pattern lists
    nothing, so its weights are in the problem's order already.
    """
    weights = np.asarray(table)
    if len(weights) == names.count:
        return weights[items]
    listed: Any = pick
    if isinstance(pick, str):
        listed = [n for run in _runs(pick) for n in range(run.start, run.stop)]
    elif isinstance(pick, tuple):
        listed = names.find(pick)
    distinct, first_mention = np.unique(listed, return_index=True)
    if distinct.dtype == bool or not np.array_equal(distinct, np.arange(names.count)[items]):
        return weights
    in_rising_order = np.empty_like(weights)
    in_rising_order[np.argsort(first_mention)] = weights
    return in_rising_order


def _held_before(plan: Policy, names: _Names, cache_count: int) -> Bools:
    """The copies of a plan, with a row for each of the problem's items and a column a cache.

    Caches go by name if the two sides share one, and otherwise by position.
    """
    ours = names.items.cache_names or ()
    theirs = {name: k for k, name in enumerate((plan.items and plan.items.cache_names) or ())}
    by_name = any(name in theirs for name in ours)
    width = len(plan.split) if by_name else cache_count

    item, start, stop = plan.runs
    row = _places_in_problem(plan, names)[item]
    known = row >= 0
    edges = np.zeros((names.count, width + 1), np.int8)
    edges[row[known], np.minimum(start[known], width)] += 1
    edges[row[known], np.minimum(stop[known], width)] -= 1
    held = np.cumsum(edges, axis=1, dtype=np.int8) > 0
    if by_name:
        nowhere = np.zeros(names.count, bool)
        return np.column_stack([held[:, theirs[x]] if x in theirs else nowhere for x in ours])
    return held[:, :width]


def _places_in_problem(plan: Policy, names: _Names) -> Ints:
    """For each item of a plan, its index in the problem, or −1.

    Items go by name. But if a side has no names, two lists of one length go by position.
    """
    places = np.arange(plan.item_count)
    if plan.items is names.items:
        return places
    theirs = None if plan.items is None else plan.items.names
    if not theirs and not names.items.named:
        return np.where(places < names.count, places, -1)
    if plan.item_count == names.count and not (theirs and names.items.named):
        return places
    return names.find(theirs or _numerals(plan.item_count))
