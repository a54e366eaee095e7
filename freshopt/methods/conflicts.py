"""Why a problem has no policy: the fewest limits in conflict, and how near one of them can come.

Every question here is answered by solving a related problem:

1. Which limits conflict? Leave limits out for as long as the rest are still infeasible. What
   remains is known as an irreducible infeasible subsystem.
2. Is one item to blame? Solve for a few suspects, each alone with every limit to itself.
3. What value would do? Take one row of the conflict, such as the origin rate, as the cost, and
   minimise it under the other limits.

The words of the general form, *part* and *row*, are defined in ``core/form.py``.
"""

import bisect
import itertools
import math
import time
from collections.abc import Sequence
from dataclasses import replace
from decimal import ROUND_CEILING, Context
from typing import Any, NamedTuple

import numpy as np

from freshopt.core.cost import ratio
from freshopt.core.deletion_filter import deletion_filter
from freshopt.core.items import Items
from freshopt.core.matching import under_split
from freshopt.core.parts import Charge, Part, Row, SetCharge
from freshopt.core.policy import Policy
from freshopt.core.problem import Problem
from freshopt.core.search import Search
from freshopt.core.solution import Conflict
from freshopt.core.validate import Floats, Ints
from freshopt.methods.registry import METHODS
from freshopt.methods.related import OVERTIME, aside, restated

#: Where a row's use is the cost, an item that must miss keeps a *trace* of age cost, to rule out
#: copies that age without end. This is its a/b.
_TRACE = 1e-24
#: Seconds for asking whether some limits conflict.
_SECONDS = 5.0
#: How many sets of limits are tried in search of a smaller conflict than the first.
_MOST_SMALLER = 200
#: Items that are each asked about alone, where no method has pointed to one.
_MOST_ITEMS = 8
_SHARE_BOUNDS = ("min_share", "max_share")


def decide_feasibility(search: Search) -> None:
    """For a search that found no policy: offer one, or say which limits conflict."""
    if not search.infeasible and METHODS[search.method].explicit and search.remaining:
        _ask_a_fast_method(search)
    if not search.infeasible and search.policy is None and search.problem.kind == "few":
        _try_fewest_misses(search)
    if search.infeasible:
        _Diagnosis(search).report()


def _ask_a_fast_method(search: Search) -> None:
    other = aside(search, search.problem, search.remaining / 2, gap=1.0)
    if other.policy is not None:
        search.offer(other.policy)
    elif other.infeasible:
        search.prove(math.inf, other.proof, other.prices, other.tree)
        search.method, search.witness = other.method, other.witness  # not the model's proof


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


class _Nearest(NamedTuple):
    """The least use of a row that a policy was found to have, a bound on it, and a sentence."""

    reached: float | None = None
    bound: float | None = None
    sentence: str = ""


class _Diagnosis:
    """The three questions, for a search that has proven its problem infeasible."""

    def __init__(self, search: Search) -> None:
        self.search, self.problem = search, search.problem
        self.deadline = search.deadline + OVERTIME
        #: The parts that are still suspected, and the names of all the limits.
        self.parts = _restrictions(self.problem.form.parts)
        self.names = list(dict.fromkeys(part.limit for part in self.parts))
        self.names += [key for key in _SHARE_BOUNDS if getattr(self.problem.caches, key)]
        #: Whether each set of limits that was asked about conflicts; None if that was not settled.
        self.known: dict[frozenset[str], bool | None] = {frozenset(self.names): True}
        #: Items for which some method found no allowed set of caches, the latest first.
        self.witnesses = [search.witness]

    def report(self) -> None:
        """Give the search its conflict, and a note that words it."""
        names = self._fewest_limits()
        doubt = self._doubt(names)
        self._keep_needed_keys(names)
        row = self._row_to_ease(names)
        if row is not None:
            names.sort(key=lambda name: name != row.limit)
        item, blamed = self._item_to_blame(names), self._blamed(names, row)
        sentences = [self._headline(blamed, row)]
        if item is not None:
            them = "them" if len(blamed) > 1 else "it"
            sentences.append(f"Item {item} cannot keep {them} even alone.")
        form = self._keeping(names).form
        if (form.cost.must_miss & (form.most_miss == 0)).any():
            sentences.append(
                "An item that changes must sometimes miss, or its copies age without end."
            )
        nearest = _Nearest() if row is None else self._nearest(row, names)
        limit = row.name if row else next(iter(names), "")
        self.search.conflict = Conflict(tuple(names), limit, nearest.reached, nearest.bound, item)
        self.search.notes.append(" ".join(filter(None, [*sentences, doubt, nearest.sentence])))

    # 1. Which limits conflict?

    def _fewest_limits(self) -> list[str]:
        prices = self.search.prices
        # The proof of infeasibility put no weight on these, so they are probably innocent.
        idle = {row.limit for row in self.problem.form.rows if not np.any(prices.get(row.name, 1))}
        weighted = [name for name in self.names if name not in idle]
        suspects = weighted if self._conflict(weighted) else self.names
        names = deletion_filter(suspects, self._conflict, self.deadline)
        # None of those can be spared, but some other conflict may be smaller.
        sizes = range(1, len(names))
        smaller = (own for size in sizes for own in itertools.combinations(self.names, size))
        deadline = min(time.monotonic() + _SECONDS, self.deadline)
        for other in itertools.islice(smaller, _MOST_SMALLER):
            if time.monotonic() >= deadline:
                break
            if not set(other) < set(names) and self._conflict(other):
                return list(other)
        return names

    def _conflict(self, names: Sequence[str]) -> bool:
        """Whether these limits are proven to conflict."""
        asked = frozenset(names)
        if asked not in self.known:
            if all(_kept_by_empty_caches(part) for part in self.parts if part.limit in asked):
                return False
            if any(asked < other and found is False for other, found in self.known.items()):
                return False
            answer = aside(self.search, self._keeping(names), _SECONDS, gap=1.0)
            settled = answer.infeasible or answer.policy is not None
            self.known[asked] = answer.infeasible if settled else None
            self.witnesses.insert(0, answer.witness)
        return bool(self.known[asked])

    def _keep_needed_keys(self, names: list[str]) -> None:
        """Of a rule with several keys, such as storage and min_copies, keep those to blame."""
        for part in [part for part in self.parts if part.limit in names]:
            if self._out_of_time:
                return
            before, without = self.parts, [p for p in self.parts if p.name != part.name]
            if len(without) < len(before) and any(p.limit == part.limit for p in without):
                self.parts = without
                if not aside(self.search, self._keeping(names), _SECONDS, gap=1.0).infeasible:
                    self.parts = before

    def _keeping(self, names: Sequence[str]) -> Problem:
        """The problem with only these limits."""
        kept = set(names)
        gone: dict[str, Any] = {key: None for key in _SHARE_BOUNDS if key not in kept}
        parts = [part for part in self.parts if part.limit in kept]
        return restated(self.problem, parts, caches=replace(self.problem.caches, **gone))

    @property
    def _out_of_time(self) -> bool:
        return time.monotonic() > self.deadline

    # 2. Is one item to blame?

    def _item_to_blame(self, names: list[str]) -> str | None:
        problem = self._keeping(names)
        form = problem.form
        if any(row.signed for row in form.rows):
            return None  # other items could make room for it
        required = np.flatnonzero(form.required)
        leeway = (form.most_miss - form.least_miss)[required]
        tightest = required[np.argsort(leeway, kind="stable")][:_MOST_ITEMS].tolist()
        heaviest = [int(row.weights(len(form)).argmax()) for row in form.rows[:_MOST_ITEMS]]
        suspects = [*(n for n in self.witnesses if n is not None), *tightest, *heaviest]
        for n in list(dict.fromkeys(suspects))[: 2 * _MOST_ITEMS]:
            if self._out_of_time:
                break
            one = np.array([n])
            ages = np.where(problem.a[one] > 0, 1.0, 0.0)
            items = _with_costs(problem.items, one, fetch=1.0, age=ages)
            alone = restated(problem, form.take(one).parts, items=items)
            if aside(self.search, alone, 1.0, gap=1.0).infeasible:
                return self.problem.items.name(n)
        return None

    # 3. What value would do?

    def _row_to_ease(self, names: list[str]) -> Row | None:
        """A row of the conflict that has one value, and for choice a row on misses."""
        rows = [part for part in self.parts if isinstance(part, Row) and part.limit in names]
        rows = [row for row in rows if row.counts != "each cache" and not row.signed]
        return min(rows, key=lambda row: row.counts != "misses", default=None)

    def _nearest(self, row: Row, names: list[str]) -> _Nearest:
        search, scope = self.search, "the rest of the problem allows"
        least = _least_use(self.problem, row)
        lowest = aside(search, least, search.remaining / 6)
        if lowest.infeasible:  # there is another conflict, so ask about this one alone
            least, scope = _least_use(self._keeping(names), row), "those allow"
            lowest = aside(search, least, search.remaining / 6)
        if lowest.infeasible:
            return _Nearest()
        bound = max(lowest.bound - _trace_cost(least), 0.0)
        if lowest.policy is None:
            return _Nearest(bound=bound)
        (reading,) = row.readings(lowest.policy, least.form.cost.under(lowest.policy))
        reached = float(reading.used[0])
        bound, what = min(bound, reached), "origin rate" if row.counts == "misses" else "value"
        # Round up, so that the user can set the limit to the figure that is shown.
        shown = float(Context(9, ROUND_CEILING).create_decimal(reached * (1 - 1e-13)))
        if bound == 0 and 0 < reached <= _trace_cost(least):
            sentence = f"Any {what} above 0 can be kept."
        elif row.counts == "misses" and self._never_refreshes(lowest.policy):
            sentence = (
                f"Any {what} above {shown:.9g} can be kept, but the cost rises without end as it "
                "comes near that."
            )
        elif lowest.gap <= lowest.target_gap:
            sentence = f"The lowest {what} that {scope} is {shown:.9g}."
        else:
            sentence = f"The lowest {what} found is {shown:.9g}; none is below {bound:.9g}."
        return _Nearest(reached, bound, sentence)

    def _never_refreshes(self, policy: Policy) -> bool:
        """Whether a policy's endless timers leave some copy to grow older for ever."""
        problem = self.problem
        return problem.refresh.timers and np.inf in problem.form.cost.under(policy).age_cost

    # The words

    def _blamed(self, names: list[str], row: Row | None) -> list[str]:
        """The limits in conflict, the row's first. A rule with several keys is named by those."""
        stated, needed = _keys_by_limit(self.problem.form.parts), _keys_by_limit(self.parts)
        words = [row.name] if row else []
        for name in names:
            if len(stated.get(name, ())) > 1:
                words += needed[name]
            elif row is None or row.limit != name:
                words.append(name)
        return list(dict.fromkeys(words))

    def _headline(self, blamed: list[str], row: Row | None) -> str:
        if row is None:
            together = "together" if len(blamed) > 1 else "with these caches"
            return f"No policy keeps {' and '.join(blamed)} {together}."
        others = " and ".join(blamed[1:]) or "these caches"
        if row.counts == "misses" and len(blamed) == 1 and self.problem.refresh.timers:
            others += " and their longest timers"
        elif row.counts == "misses" and len(blamed) == 1:
            others += ", as every changing item must sometimes miss"
        if row.name in vars(self.problem.limits):
            return f"limits.{row.name} = {row.allowed:.10g} conflicts with {others}."
        return f"{row.name}, with a limit of {row.allowed:.10g}, conflicts with {others}."

    def _doubt(self, names: list[str]) -> str:
        """A sentence, if some of these limits might not be needed for the conflict."""
        if self._out_of_time and len(names) > 1:
            return "Time ran out, so fewer of these limits may conflict too."
        left_out = [set(names) - asked for asked, found in self.known.items() if found is None]
        doubtful = " or ".join(name for name in names if {name} in left_out)
        return f"It was not settled whether it would without {doubtful}." if doubtful else ""


def _restrictions(parts: Sequence[Part]) -> list[Part]:
    """The parts less their costs. Of a table of charges, only the sets that it bars remain."""
    kept: list[Part] = []
    for part in parts:
        if isinstance(part, SetCharge):
            if (barred := part.table == np.inf).any():
                kept.append(replace(part, table=np.where(barred, np.inf, 0.0)))
        elif not isinstance(part, Charge):
            kept.append(part)
    return kept


def _kept_by_empty_caches(part: Part) -> bool:
    return isinstance(part, Row) and part.counts != "misses" and part.room.min() >= 0


def _keys_by_limit(parts: Sequence[Part]) -> dict[str, list[str]]:
    keys: dict[str, list[str]] = {}
    for limit, name in dict.fromkeys((part.limit, part.name) for part in parts):
        keys.setdefault(limit, []).append(name)
    return keys


def _least_use(problem: Problem, row: Row) -> Problem:
    """The problem whose cost is a row's use, and a trace, under the other limits."""
    form, items, every = problem.form, problem.items, np.arange(len(problem.items))
    parts = [part for part in _restrictions(form.parts) if part.name != row.name]
    weights = row.weights(len(form)) if row.counts == "misses" else np.zeros(len(form))
    if row.counts == "copies":
        parts.append(Charge(limit=row.limit, items=row.items, weight=row.weight, caches=row.caches))
    scale = np.where(weights > 0, weights, row.weight[row.weight > 0].min(initial=1.0))
    trace = np.where(form.cost.must_miss, ratio(_TRACE * scale, items.update_rate), 0.0)
    fetch = ratio(weights, items.request_rate)
    costed = _with_costs(items, every, fetch=fetch.clip(max=1e100), age=trace.clip(max=1e100))
    return restated(problem, parts, items=costed, ageing="linear")


def _with_costs(items: Items, which: Ints, fetch: Floats | float, age: Floats) -> Items:
    """Some of the items, with other costs of a fetch and of age."""
    rates = items.request_rate if items.cache_rates is None else items.cache_rates
    make = Items if items.cache_rates is None else Items.by_cache
    return make(rates[which], items.update_rate[which], fetch_cost=fetch, age_cost=age)


def _trace_cost(problem: Problem) -> float:
    """What the trace adds where a share may be as small as it likes: twice Σ 2√(ab)."""
    if problem.kind in ("equal", "given") or problem.caches.smallest_share > 0:
        return 0.0
    return 4 * math.sqrt(_TRACE) * float(problem.b[problem.a > 0].sum())
