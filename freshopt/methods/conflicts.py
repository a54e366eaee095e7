"""Why a problem has no policy: the fewest limits in conflict, and how near one can come."""

import bisect
import itertools
import math
import time
from collections.abc import Sequence
from dataclasses import replace
from decimal import ROUND_CEILING, Context
from typing import Any

import numpy as np

from freshopt.core.cost import ratio
from freshopt.core.items import Items
from freshopt.core.matching import under_split
from freshopt.core.parts import Charge, Row
from freshopt.core.problem import Problem
from freshopt.core.search import Search
from freshopt.core.solution import Conflict
from freshopt.methods.registry import METHODS
from freshopt.methods.related import OVERTIME, aside, restated

#: a/b for each item that must miss, in the problem whose cost is a row's use.
_TRACE = 1e-24
#: Seconds for asking whether some limits conflict, and how many smaller sets are asked about.
_SECONDS, _MOST_SMALLER = 5.0, 200
#: Items that are each asked about alone, where no method has pointed to one.
_MOST_ITEMS = 8


def decide_feasibility(search: Search) -> None:
    """For a search that found no policy: offer one, or say which limits conflict."""
    problem = search.problem
    if not search.infeasible and METHODS[search.method].explicit and search.remaining:
        other = aside(search, problem, search.remaining / 2, gap=1.0)
        if other.policy is not None:
            search.offer(other.policy)
        elif other.infeasible:
            search.prove(math.inf, other.proof, other.prices, other.tree)
            search.method, search.witness = other.method, other.witness  # not the model's proof
    if not search.infeasible and search.policy is None and problem.kind == "few":
        _try_fewest_misses(search)
    if search.infeasible:
        _Diagnosis(search).report()


def _try_fewest_misses(search: Search) -> None:
    """A chosen split can be slow to find a first policy, which the one with fewest misses is."""
    rows = [row for row in search.problem.form.rows if row.counts == "misses" and not row.signed]
    if not rows:
        return
    least = _least_use(search.problem, rows[0])
    deadline = max(search.deadline, time.monotonic() + 1)
    lowest = aside(search, least, search.remaining / 2, deadline=deadline)
    if lowest.policy is not None and search.offer(policy := lowest.policy):
        # Its shares are so tiny that copies age enormously. Move towards equal ones, as far as
        # the limits allow.
        used = policy.split > 0

        def too_far(part: float) -> bool:
            split = (1 - part) * policy.split + part * used / used.sum()
            return not search.offer(under_split(policy, split))

        bisect.bisect_left(np.geomspace(1e-9, 1, 15), True, key=too_far)
    elif lowest.bound - _trace_cost(least) > rows[0].allowed * (1 + 1e-8):
        search.prove(math.inf, "solver" if lowest.proof == "solver" else "search-tree")
        search.method = lowest.method


class _Diagnosis:
    def __init__(self, search: Search) -> None:
        self.search, self.problem = search, search.problem
        bounds = [key for key in ("min_share", "max_share") if getattr(self.problem.caches, key)]
        parts = [part for part in self.problem.form.parts if not isinstance(part, Charge)]
        self.parts, self.names = parts, [*dict.fromkeys(part.limit for part in parts), *bounds]
        #: Whether each set that was asked about conflicts; None if that was not settled.
        self.known: dict[frozenset[str], bool | None] = {frozenset(self.names): True}
        self.witnesses = [search.witness]

    def report(self) -> None:
        names = self._smallest()
        cut_short, blamed_set = self._out_of_time and len(names) > 1, frozenset(names)
        unsettled = [blamed_set - asked for asked, found in self.known.items() if found is None]
        doubtful = [name for name in names if {name} in unsettled]
        self._narrow(names)
        rows = [part for part in self.parts if isinstance(part, Row) and part.limit in names]
        rows = [row for row in rows if row.counts != "each cache" and not row.signed]
        row = min(rows, key=lambda row: row.counts != "misses", default=None)
        names.sort(key=lambda name: row is None or name != row.limit)
        item = self._item(names)
        blamed = self._blamed(names, row)
        note = self._sentence(blamed, row)
        if item is not None:
            note += f" Item {item} cannot keep {'them' if len(blamed) > 1 else 'it'} even alone."
        form = self._keeping(names).form
        if (form.cost.must_miss & (form.most_miss == 0)).any():
            note += " An item that changes must sometimes miss, or its copies age without end."
        if cut_short:
            note += " Time ran out, so fewer of these limits may conflict too."
        elif doubtful:
            note += f" It was not settled whether it would without {' or '.join(doubtful)}."
        reached = bound = None
        if row is not None:
            reached, bound, nearest = self._nearest(row, names)
            note += nearest
        first = row.name if row else names[0] if names else ""
        self.search.conflict = Conflict(tuple(names), first, reached, bound, item)
        self.search.notes.append(note)

    @property
    def _out_of_time(self) -> bool:
        return time.monotonic() > self.search.deadline + OVERTIME

    def _keeping(self, names: Sequence[str]) -> Problem:
        gone: dict[str, Any] = {key: None for key in ("min_share", "max_share") if key not in names}
        parts = [part for part in self.parts if part.limit in names]
        return restated(self.problem, parts, caches=replace(self.problem.caches, **gone))

    def _conflicts(self, names: Sequence[str]) -> bool:
        if (key := frozenset(names)) not in self.known:
            own = [part for part in self.parts if part.limit in key]
            easy = all(
                isinstance(p, Row) and p.counts != "misses" and p.room.min() >= 0 for p in own
            )
            if easy or any(key < other and found is False for other, found in self.known.items()):
                return False  # caching nothing keeps them, or a policy is known to keep more
            found = aside(self.search, self._keeping(names), _SECONDS, gap=1.0)
            self.known[key] = True if found.infeasible else None if found.policy is None else False
            self.witnesses.insert(0, found.witness)
        return bool(self.known[key])

    def _smallest(self) -> list[str]:
        """Drop limits, many at a time at first, while a conflict remains; then try smaller sets."""
        prices = self.search.prices
        idle = {row.limit for row in self.problem.form.rows if not np.any(prices.get(row.name, 1))}
        priced = [name for name in self.names if name not in idle]
        names = priced if self._conflicts(priced) else self.names
        run = len(names)
        while run:
            for start in reversed(range(0, len(names), run)):
                if self._out_of_time:
                    return list(names)
                if self._conflicts(fewer := names[:start] + names[start + run :]):
                    names = fewer
            run //= 2
        sizes = range(1, len(names))
        smaller = (own for size in sizes for own in itertools.combinations(self.names, size))
        deadline = min(time.monotonic() + _SECONDS, self.search.deadline + OVERTIME)
        for other in itertools.islice(smaller, _MOST_SMALLER):
            if (
                time.monotonic() < deadline
                and not set(other) < set(names)
                and self._conflicts(other)
            ):
                return list(other)
        return list(names)

    def _narrow(self, names: list[str]) -> None:
        """Of a rule with several keys, keep only those that the conflict needs."""
        for part in [part for part in self.parts if part.limit in names]:
            if self._out_of_time:
                return
            before = self.parts
            self.parts = [p for p in before if p.name != part.name]
            if len(self.parts) < len(before) and not (
                any(p.limit == part.limit for p in self.parts)
                and aside(self.search, self._keeping(names), _SECONDS, gap=1.0).infeasible
            ):
                self.parts = before

    def _blamed(self, names: list[str], row: Row | None) -> list[str]:
        """The limits in conflict, the row's first. A rule with several keys is named by those."""
        words = [row.name] if row else []
        for name in names:
            keys = {part.name for part in self.problem.form.parts if part.limit == name}
            needed = [part.name for part in self.parts if part.limit == name]
            words += needed if len(keys) > 1 else [] if row and row.limit == name else [name]
        return list(dict.fromkeys(words))

    def _item(self, names: list[str]) -> str | None:
        """An item that cannot keep these limits even if it has every row to itself."""
        problem, items = self._keeping(names), self.problem.items
        form = problem.form
        if any(row.signed for row in form.rows):
            return None
        hardest = [int(row.weights(len(form)).argmax()) for row in form.rows]
        needy = np.flatnonzero(form.required)
        needy = needy[np.argsort((form.most_miss - form.least_miss)[needy], kind="stable")]
        suspects = [
            *(n for n in self.witnesses if n is not None),
            *needy[:_MOST_ITEMS].tolist(),
            *hardest,
        ]
        for n in list(dict.fromkeys(suspects))[: 2 * _MOST_ITEMS]:
            if self._out_of_time:
                break
            one = np.array([n])
            alone = restated(problem, form.take(one).parts, items=_weighted(problem, one))
            if aside(self.search, alone, 1.0, gap=1.0).infeasible:
                return items.name(n)
        return None

    def _sentence(self, names: list[str], row: Row | None) -> str:
        others = " and ".join(names[1:]) or "these caches"
        if row is None:
            together = " together" if len(names) > 1 else " with these caches"
            return f"No policy keeps {' and '.join(names)}{together}."
        if row.counts == "misses" and len(names) == 1:
            others += ", as every changing item must sometimes miss"
        stated = row.name in vars(self.problem.limits)
        what = f"limits.{row.name} =" if stated else f"{row.name}, with a limit of"
        return f"{what} {row.allowed:.10g}{'' if stated else ','} conflicts with {others}."

    def _nearest(self, row: Row, names: list[str]) -> tuple[float | None, float | None, str]:
        """The least use of a row that the rest of the problem allows, a bound on it, and words."""
        search, scope = self.search, "the rest of the problem allows"
        least = _least_use(self.problem, row)
        lowest = aside(search, least, search.remaining / 6)
        if lowest.infeasible:
            least, scope = _least_use(self._keeping(names), row), "those allow"
            lowest = aside(search, least, search.remaining / 6)
        if lowest.infeasible:
            return None, None, ""
        bound = max(lowest.bound - _trace_cost(least), 0.0)
        if lowest.policy is None:
            return None, bound, ""
        reached = float(
            row.readings(lowest.policy, least.form.cost.under(lowest.policy))[0].used[0]
        )
        bound, what = min(bound, reached), "origin rate" if row.counts == "misses" else "value"
        if bound == 0 < reached <= _trace_cost(least):
            return reached, bound, f" Any {what} above 0 can be kept."
        upward = float(Context(9, ROUND_CEILING).create_decimal(reached * (1 - 1e-13)))
        if lowest.gap <= lowest.target_gap:
            return reached, bound, f" The lowest {what} that {scope} is {upward:.9g}."
        return (
            reached,
            bound,
            f" The lowest {what} found is {upward:.9g}; none is below {bound:.9g}.",
        )


def _least_use(problem: Problem, row: Row) -> Problem:
    """The problem whose cost is a row's use, under the other limits.

    A trace of age cost stays, to rule out copies that age without end.
    """
    form, items, every = problem.form, problem.items, np.arange(len(problem.items))
    parts = [p for p in form.parts if p.name != row.name and not isinstance(p, Charge)]
    weights = row.weights(len(form)) if row.counts == "misses" else np.zeros(len(form))
    if row.counts == "copies":
        parts.append(Charge(limit=row.limit, items=row.items, weight=row.weight, caches=row.caches))
    scale = np.where(weights > 0, weights, row.weight[row.weight > 0].min(initial=1.0))
    trace = np.where(form.cost.must_miss, ratio(_TRACE * scale, items.update_rate), 0.0)
    costs = ratio(weights, items.request_rate).clip(max=1e100), trace.clip(max=1e100)
    return restated(problem, parts, items=_weighted(problem, every, *costs), ageing="linear")


def _weighted(problem: Problem, which: np.ndarray, *costs: np.ndarray) -> Items:
    """Some of the items, with fetch and age costs of their own if those are given."""
    items = problem.items
    fetch, age = costs or (1.0, np.where(problem.a[which] > 0, 1.0, 0.0))
    rates = items.request_rate if items.cache_rates is None else items.cache_rates
    make = Items if items.cache_rates is None else Items.by_cache
    return make(rates[which], items.update_rate[which], fetch_cost=fetch, age_cost=age)


def _trace_cost(problem: Problem) -> float:
    """What the trace adds where a share may be as small as it likes: twice Σ 2√(ab)."""
    if problem.kind in ("equal", "given") or problem.caches.smallest_share > 0:
        return 0.0
    return 4 * math.sqrt(_TRACE) * float(problem.b[problem.a > 0].sum())
