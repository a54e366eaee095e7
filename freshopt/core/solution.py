"""A solution: a policy, its recomputed cost and a proven lower bound."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from freshopt.core.display import Block, Report, Table, figure, finite, plural
from freshopt.core.errors import InputError
from freshopt.core.evaluate import Evaluation, evaluate
from freshopt.core.matching import fits, match
from freshopt.core.policy import Policy
from freshopt.core.previous import Changes
from freshopt.core.problem import Problem
from freshopt.core.validate import Floats

if TYPE_CHECKING:
    import polars as pl

Status = Literal["optimal", "feasible", "infeasible", "unknown"]

#: What a bound rests on. A ``certificate`` can be recomputed item by item from the prices alone
#: (all zero if there are none); the others rest on a search of ours or on a solver's word.
Proof = Literal["certificate", "search-tree", "solver"]

#: Whether the checker confirmed the answer before ``solve`` gave it.
Checked = Literal["proven", "unproven", "skipped"]

#: The cost that one more unit of each limit saves; ``capacity`` has a list, one for each cache.
Prices = Mapping[str, Any]

_REFERENCES = {
    "ideal": "C*, any number of unlimited caches",
    "equal_split": "an equal split",
    "same_popularity": "a plan for one popularity at every cache",
    "unchanged": "changing nothing",
}
#: Rows of the table of limits, so that a summary fits on one screen.
_MOST_ROWS = 12


@dataclass(frozen=True)
class Conflict:
    """Why a problem is infeasible.

    Attributes:
        limits: limits that cannot all be kept.
        limit: the one of them that ``attainable`` refers to.
        attainable: the nearest value of that limit which a known policy keeps.
        bound: no policy keeps a value below this.
        item: the name of an item that cannot keep them even alone, if there is one.
    """

    limits: tuple[str, ...]
    limit: str
    attainable: float | None
    bound: float | None
    item: str | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Report):
    """The answer to a problem. It prints as a summary.

    Attributes:
        status: ``optimal`` if the gap asked for is proven; ``feasible`` if there is a policy but
            the gap is wider; ``infeasible`` if none exists; ``unknown`` if none was found.
        cost: that of ``policy``, recomputed from it: fetches, age and ``extra_cost``.
        lower_bound: no policy costs less under the problem's way of refreshing copies.
        gap: (cost − lower_bound)/cost.
        target_gap: the gap that was asked for.
        proof: what the bound rests on.
        prices: the cost that one more unit of each limit saves, where known. For an infeasible
            problem, weights under which even the least use of the limits exceeds what they allow.
        references: costs to compare with: ``ideal`` (C*), ``equal_split``,
            ``same_popularity`` and ``unchanged``, where they apply.
        custom: whether it solves a user's own model, which ``problem`` describes only in part.
        objective_replaced: whether that model's objective lacks the problem's cost. ``cost``, the
            bound and the gap are still the objective's; ``evaluation`` has the policy's cost.
        extra_cost: the charges, and any terms that the user added to the objective.
        interrupted: whether Ctrl-C ended the search.
        tree: the search tree that proves the bound, as plain JSON values, for ``check`` to replay.
        checked: ``proven`` if the checker confirmed that it is optimal or infeasible; ``unproven``
            if it could not; ``skipped`` if neither is claimed, or the check was turned off.
    """

    problem: Problem
    policy: Policy | None
    status: Status
    method: str
    cost: float | None
    lower_bound: float | None
    gap: float | None
    target_gap: float
    seconds: float
    proof: Proof | None = None
    prices: Prices = field(default_factory=dict)
    references: Mapping[str, float] = field(default_factory=dict)
    conflict: Conflict | None = None
    notes: tuple[str, ...] = ()
    custom: bool = False
    extra_cost: float = 0.0
    interrupted: bool = False
    tree: Mapping[str, Any] | None = None
    checked: Checked = "skipped"
    objective_replaced: bool = False

    def __post_init__(self) -> None:
        policy, items = self.policy, self.problem.items
        if policy is not None and fits(policy, items):
            vars(self)["policy"] = match(policy, items).policy

    @cached_property
    def changes(self) -> Changes | None:
        """What the policy adds to the problem's previous plan, and drops from it."""
        if self.policy is None or self.problem.previous is None:
            return None
        return self.problem.previous.changes(self.problem, self.policy)

    @cached_property
    def evaluation(self) -> Evaluation | None:
        """The policy's fetch and age costs, and its use of each limit."""
        return None if self.policy is None else evaluate(self.problem, self.policy)

    @property
    def split(self) -> list[float] | None:
        """Each cache's share of the requests."""
        return None if self.policy is None else self.policy.split.tolist()

    @property
    def occupancy(self) -> int | None:
        """How many copies are stored."""
        return None if self.policy is None else self.policy.occupancy

    @property
    def binding(self) -> list[str]:
        """The limits that are used up or have a positive price."""
        return list(dict.fromkeys(use.limit for use in self._uses() if use.binds))

    def to_dict(self) -> dict[str, Any]:
        """The fields of ``solve --json``."""
        parts = ("fetch_cost", "age_cost", "hit_ratio", "origin_rate")
        return {
            "status": self.status,
            "method": self.method,
            "cost": finite(self.cost),
            "lower_bound": finite(self.lower_bound),
            "gap": finite(self.gap),
            "target_gap": self.target_gap,
            "proof": self.proof,
            "checked": self.checked,
            **{name: finite(getattr(self.evaluation, name, None)) for name in parts},
            "extra_cost": self.extra_cost,
            "occupancy": self.occupancy,
            "split": self.split,
            "prices": dict(self.prices),
            "binding": self.binding,
            "references": dict(self.references),
            **({} if self.changes is None else {"changes": self.changes._asdict()}),
            "conflict": self.conflict and asdict(self.conflict),
            "notes": list(self.notes),
            "custom": self.custom,
            "objective_replaced": self.objective_replaced,
            "interrupted": self.interrupted,
            "seconds": self.seconds,
        }

    def to_frame(self) -> "pl.DataFrame":
        """A Polars frame with a row for each item, cached or not, in the problem's order.

        It has a plan's columns: ``item``, ``caches``, ``hit_ratio``, ``mean_age`` and ``ttl``. Then
        come the item's ``request_rate`` and ``update_rate``; its ``cost``, with its charges; and
        the ``saving`` on not caching it. ``cost_per_request_rate`` and ``cost_per_update_rate``
        say how the total moves with those rates, if the placement and the TTLs stay as they are.
        """
        from freshopt.core.frames import item_frame

        if self.policy is None:
            raise InputError(
                f"There is no policy to list: the status is {self.status}. Loosen the limits, or "
                "allow more time."
            )
        return item_frame(self.problem, self.policy)

    def blocks(self) -> list[Block]:
        status = self.status + (" (interrupted)" if self.interrupted else "")
        rows = [("status", status), ("method", f"{self.method}, {self.seconds:.2f} s")]
        if self.policy is None or self.evaluation is None or self.cost is None:
            return [Table((), [*rows, ("checked", self.checked)]), *self.notes]
        parts = self.evaluation
        added = {"charges": parts.extra_cost}
        if not self.objective_replaced:
            added["your terms"] = self.extra_cost - parts.extra_cost
        extra = "".join(f" + {name} {value:.6g}" for name, value in added.items() if value)
        made_of = f"fetch {parts.fetch_cost:.6g} + age {parts.age_cost:.6g}{extra}"
        names = self.problem.items.cache_names or [""] * 8
        listed = zip(names, self.policy.split[:8], strict=False)
        shares = ", ".join(f"{name} {share:.4g}".strip() for name, share in listed)
        width, cached = len(self.policy.split), int(np.count_nonzero(self.policy.copies))
        title, remark = ("objective", "your own") if self.objective_replaced else ("cost", made_of)
        rows += [
            (title, f"{figure(self.cost)} ({remark})"),
            ("lower bound", f"{figure(self.lower_bound)} (by {self.proof or 'nothing'})"),
            ("gap", f"{figure(self.gap, 3)} (asked for {self.target_gap:g})"),
            ("checked", self.checked),
            ("caches", f"{width:,} with shares {shares}{', ...' if width > 8 else ''}"),
            ("stored", f"{_copies(parts.occupancy)} of {plural(cached, 'item')}"),
            ("hit ratio", f"{parts.hit_ratio:.2%} of requests"),
        ]
        if self.objective_replaced:
            rows.append(("its cost", f"{figure(parts.cost)} ({made_of})"))
        if self.policy.copy_ttl is not None and parts.occupancy:
            rows.append(("TTLs", _ttl_words(self.policy.copy_ttl, self.problem)))
        if (moved := self.changes) is not None:
            rows += [
                ("added", f"{_copies(moved.added)}, of total size {moved.added_size:,.9g}"),
                ("dropped", f"{_copies(moved.dropped)}, of total size {moved.dropped_size:,.9g}"),
            ]
        tables = [Table((), rows), self._reference_table(self.cost), self._limit_table()]
        return [*(table for table in tables if table.rows), *self.notes]

    def _reference_table(self, cost: float) -> Table:
        rows = []
        for key, other in self.references.items():
            excess = f"{100 * (cost / other - 1):+.3g}%" if other > 0 else "-"
            rows.append((_REFERENCES.get(key, key), figure(other), excess))
        return Table(("compared with", "its cost", "this policy"), rows)

    def _uses(self) -> Iterator["_Use"]:
        for reading in self.evaluation.readings if self.evaluation else ():
            name, allowed = reading.name, np.ravel(reading.allowed)
            prices = np.ravel(self.prices[name]) if name in self.prices else None
            for k, used in enumerate(reading.used):
                price = None if prices is None else float(prices[k])
                spare = used - allowed[k] if reading.floor else allowed[k] - used
                binds = bool(price or spare <= 1e-6 * abs(allowed[k]))
                label = f"{name} {self.problem.items.cache_name(k)}" if reading.unit else name
                yield _Use(reading.limit, label, used, allowed[k], price, binds)

    def _limit_table(self) -> Table:
        uses, half = list(self._uses()), _MOST_ROWS // 2
        if len(uses) <= _MOST_ROWS:
            rows = [use.cells() for use in uses]
        else:
            hidden = uses[half:-half]
            more = (f"({len(hidden):,} more)", "", "", "", f"{sum(u.binds for u in hidden):,} do")
            rows = [*(u.cells() for u in uses[:half]), more, *(u.cells() for u in uses[-half:])]
        return Table(("limit", "used", "allowed", "one more saves", "binds"), rows)


def _copies(count: int) -> str:
    return plural(count, "copy", "copies")


def _ttl_words(ttl: Floats, problem: Problem) -> str:
    finite_ttl = ttl[np.isfinite(ttl)]
    spans = []
    if len(finite_ttl):
        ends = (f"{end:.3g}" for end in (finite_ttl.min(), finite_ttl.max()))
        spans.append(" to ".join(dict.fromkeys(ends)))
    if len(finite_ttl) < len(ttl):
        spans.append("never expiring")
    how = "with multicast" if problem.refresh.multicast else "each cache with its own"
    return f"{' or '.join(spans)}; {how}"


class _Use(NamedTuple):
    """A line of the table of limits: one limit, or one cache's capacity."""

    limit: str
    label: str
    used: float
    allowed: float
    price: float | None
    binds: bool

    def cells(self) -> tuple[str, ...]:
        numbers = figure(self.used), figure(self.allowed), figure(self.price, 4)
        return self.label, *numbers, "yes" if self.binds else "no"
