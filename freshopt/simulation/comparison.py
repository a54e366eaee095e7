"""What ``compare`` found: a row for each policy, and the table and the verdict that they make."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from freshopt.core.ageing import ageing_of
from freshopt.core.display import Block, Report, Table, figure, finite
from freshopt.core.errors import InputError, suggestion
from freshopt.core.evaluate import Violation
from freshopt.core.notes import notify
from freshopt.core.policy import Policy
from freshopt.core.solution import Solution
from freshopt.core.validate import Floats
from freshopt.io.atomic import PathLike
from freshopt.simulation.formulae import Demand, Formulae
from freshopt.simulation.poisson import Figure
from freshopt.simulation.room import Room
from freshopt.simulation.system import Scheme

if TYPE_CHECKING:
    import polars as pl

Basis = Literal["formula", "simulation", "replay"]

#: The one reason for leaving a row out that shows it could not have been the cheapest.
INFEASIBLE = "No such policy keeps every limit."
#: What each policy does. With timers, ``freshopt`` is ``timers`` or ``independent``.
ASSUMES = {
    "freshopt": "As in the paper, a copy is refreshed only by a miss at another cache.",
    "timers": "The best placement, with each item's best timer; every fetch refreshes every copy.",
    "independent": "The best placement and timers where each cache fetches for itself, as in HTTP.",
    "no-cache": "Every request is fetched.",
    "ttl": "Each item has its own best timer; the first request after it expires refetches.",
    "one-ttl": "All items share one timer.",
    "push": "The origin must help: it sends every j-th update, at the cost of a fetch.",
    "invalidate": "The origin must help: it announces every update, and that is taken to be free.",
    "lru": "Each cache admits every miss and evicts for itself; all items share one timer.",
}
_COLUMNS: dict[str, type] = {
    "policy": str,
    **dict.fromkeys(["cost", "fetch_cost", "age_cost", "extra_cost"], float),
    **dict.fromkeys(["hit_ratio", "mean_age", "origin_rate"], float),
    "occupancy": int,
    **dict.fromkeys(["storage", "ttl"], float),
    **dict.fromkeys(["needs_multicast", "needs_origin"], bool),
    **dict.fromkeys(["broken", "basis"], str),
    **dict.fromkeys(["cost_low", "cost_high"], float),
    "status": str,
    "lower_bound": float,
}
#: Of costs that differ only by rounding, these are ranked first, in this order.
_FAVOURED = {"freshopt": 3e-9, "independent": 2e-9, "timers": 1e-9}
#: The broken limits that are spelt out for each policy.
_MOST_BROKEN = 4
_ROOM = {
    "limits": "Each rival keeps within the problem's capacities and storage",
    "optimum": "No rival stores more than the optimum does",
    "unlimited": "With no optimum to go by, the rivals store all that they want",
}


@dataclass(frozen=True)
class Outcome:
    """One policy's figures. They are None for an optimum that does not exist.

    Attributes:
        basis: where the costs come from.
        cost: ``fetch_cost`` + ``age_cost`` + ``extra_cost``, the charges; all per unit time.
        interval: the 95% interval of a simulated cost.
        mean_age: the versions by which the average hit is behind.
        origin_rate: transfers from the origin per unit time, pushes among them.
        occupancy, storage: the copies stored, and their total size.
        ttl: the timer that all items share, if they do.
        broken: the limits and rules that it does not keep.
        needs: ``multicast`` if its cost takes one fetch to refresh several caches, and ``origin``
            if the origin must send or announce updates.
        assumes: what the policy does, in a line.
    """

    policy: str
    basis: Basis = "formula"
    cost: float | None = None
    interval: tuple[float, float] | None = None
    fetch_cost: float | None = None
    age_cost: float | None = None
    extra_cost: float = 0.0
    hit_ratio: float | None = None
    mean_age: float | None = None
    origin_rate: float | None = None
    occupancy: int | None = None
    storage: float | None = None
    ttl: float | None = None
    broken: tuple[Violation, ...] = ()
    needs: tuple[str, ...] = ()
    assumes: str = ""

    def measured(self, basis: Basis, figures: Mapping[str, float | Figure]) -> "Outcome":
        """The outcome with the figures of a formula or a run, and the charges added to the cost."""
        values: dict[str, Any] = {
            name: x[0] if isinstance(x, tuple) else x for name, x in figures.items()
        }
        values["cost"] += self.extra_cost
        interval = None
        if isinstance(cost := figures["cost"], tuple):
            low, high = cost[1]
            interval = low + self.extra_cost, high + self.extra_cost
        return replace(self, **values, basis=basis, interval=interval)

    def to_dict(self) -> dict[str, Any]:
        """The fields as JSON."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {key: finite(x) if isinstance(x, float) else x for key, x in values.items()} | {
            "interval": self.interval and [finite(end) for end in self.interval],
            "broken": list(dict.fromkeys(found.limit for found in self.broken)),
            "violations": list(map(str, self.broken)),
            "needs": list(self.needs),
        }


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Report):
    """An :class:`Outcome` for each policy. Iterate over them, or pick one: ``report["ttl"]``.

    Attributes:
        solutions: those behind the rows ``freshopt``, ``timers`` and ``independent``.
        left_out: for each policy that has no row, the reason.
        requests: how many were simulated or replayed.
        notes: reasons to read the figures with care.
    """

    rows: tuple[Outcome, ...]
    solutions: Mapping[str, Solution]
    left_out: Mapping[str, str]
    room: Room
    _ttl_rival: Scheme | None
    requests: int
    seed: int
    notes: tuple[str, ...] = ()

    def __iter__(self) -> Iterator[Outcome]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, policy: str | int) -> Outcome:
        named = {row.policy: row for row in self}
        if isinstance(policy, str) and policy in self.left_out:
            raise KeyError(f"There is no row for {policy!r}. {self.left_out[policy]}")
        if isinstance(policy, str) and policy not in named:
            raise KeyError(f"There is no policy {policy!r}. {suggestion(policy, named)}")
        return named[policy] if isinstance(policy, str) else self.rows[policy]

    @property
    def solution(self) -> Solution:
        """The problem's optimum: the row ``freshopt``."""
        return self.solutions["freshopt"]

    @property
    def ttl(self) -> Floats:
        """Each item's TTL under the policy ``ttl``; 0 for one that it does not keep.

        Without multicast there is no such row. These are then freshopt's, by item and cache.
        """
        if self._ttl_rival is None:
            return np.nan_to_num(np.asarray(self._policy().ttl), posinf=np.inf)
        return np.where(np.asarray(self._ttl_rival.kept), self._ttl_rival.ttl, 0.0)

    @property
    def ideal(self) -> float | None:
        """C*, where the solution is compared with it and the costs are not those of a log."""
        return None if self.rows[0].basis == "replay" else self.solution.references.get("ideal")

    def write_plan(self, path: PathLike) -> None:
        """Save the TTL, the hit ratio and the mean age of each item that ``ttl`` keeps.

        Without multicast there is no such row, and freshopt's plan is saved instead.
        """
        import polars as pl

        from freshopt.core.frames import text_series
        from freshopt.io.plans.writer import write_plan
        from freshopt.io.tables.output import write_table

        if self._ttl_rival is None:
            write_plan(self.solution, path)
            return
        if self["ttl"].needs:
            notify(
                "These TTLs assume multicast. For caches that fetch for themselves, solve with "
                "refresh.timers = true and refresh.multicast = false."
            )
        problem, kept = self.solution.problem, np.flatnonzero(np.asarray(self._ttl_rival.kept))
        names, ttl = problem.items.names, self.ttl[kept]
        formulae = Formulae(ageing_of(problem.ageing))
        served, _ = formulae.service(Scheme("ttl", ttl=ttl), Demand.of(problem).take(kept))
        item = pl.Series(kept + 1) if names is None else text_series([names[n] for n in kept])
        columns = {"ttl": ttl, "hit_ratio": served.hit_ratio, "mean_age": served.mean_age}
        write_table(pl.DataFrame({"item": item.cast(pl.String), **columns}), path)

    def to_list(self) -> list[dict[str, Any]]:
        """What ``compare --json`` prints. Solved rows have proofs, and the first has notes."""
        rows = {row.policy: row.to_dict() for row in self}
        for name, solution in self.solutions.items():
            rows[name] |= {"status": solution.status, "lower_bound": finite(solution.lower_bound)}
        rows["freshopt"]["notes"] = [*self._caveats(), *self.notes]
        rows["freshopt"]["left_out"] = list(self.left_out)
        return list(rows.values())

    def to_frame(self) -> "pl.DataFrame":
        """A Polars table with a row for each policy. Its cells are plain, so it saves as CSV."""
        import polars as pl

        def cells(row: Outcome) -> dict[str, Any]:
            solution, (low, high) = self.solutions.get(row.policy), row.interval or (None, None)
            return vars(row) | {
                "cost_low": low,
                "cost_high": high,
                "needs_multicast": "multicast" in row.needs,
                "needs_origin": "origin" in row.needs,
                "broken": ", ".join(dict.fromkeys(found.limit for found in row.broken)) or None,
                "status": solution and solution.status,
                "lower_bound": solution and solution.lower_bound,
            }

        rows = list(map(cells, self))
        return pl.DataFrame({name: [row[name] for row in rows] for name in _COLUMNS}, _COLUMNS)

    def blocks(self) -> list[Block]:
        # The table has the solved rows together. ``rows`` keeps the order that programs count on.
        rows = sorted(self, key=lambda row: row.policy not in self.solutions)
        optimum = rows[0].cost
        columns = {
            "policy": [row.policy for row in rows],
            "cost": [figure(row.cost, 7) for row in rows],
            "against": ["", *(_against(row.cost, optimum) for row in rows[1:])],
            "fetches": [figure(row.fetch_cost, 5) for row in rows],
            "age": [figure(row.age_cost, 5) for row in rows],
            "charges": [figure(row.extra_cost, 5) for row in rows],
            "copies": ["-" if row.occupancy is None else f"{row.occupancy:,}" for row in rows],
            "size": [figure(row.storage, 5) for row in rows],
            "hit ratio": ["-" if row.hit_ratio is None else f"{row.hit_ratio:.2%}" for row in rows],
            "basis": [row.basis for row in rows],
            "needs": [", ".join(row.needs) for row in rows],
            "breaks": [_names(row.broken) for row in rows],
        }
        needed = {
            "against": optimum is not None and optimum > 0,
            "charges": any(row.extra_cost for row in rows),
            "size": self.room.item_size != 1,
            "needs": any(row.needs for row in rows),
            "breaks": any(row.broken for row in rows),
        }
        columns = {title: cells for title, cells in columns.items() if needed.get(title, True)}
        return [
            Table(list(columns), list(zip(*columns.values(), strict=True))),
            " ".join(self._verdict()),
            Table((), [line for row in rows for line in _details(row)]),
            self._terms(),
            *self._caveats(),
            *self.notes,
        ]

    def _policy(self) -> Policy:
        if self.solution.policy is None:
            raise InputError(
                f"There are no TTLs, as the problem is {self.solution.status}. "
                "Loosen its limits, or allow more time."
            )
        return self.solution.policy

    def _verdict(self) -> Iterator[str]:
        """Which row costs least, in words that no missing or unfinished row could make untrue."""
        allowed = [row for row in self if row.cost is not None and not row.broken]
        if not allowed:
            yield "None of these policies keeps every limit."
            return
        best = min(allowed, key=_at_most)
        on_log, all_keep = best.basis == "replay", len(allowed) == len(self)
        if doubts := self._might_beat(best):
            among = "the rows shown" if all_keep else "the rows that keep every limit"
            yield f"Of {among}, {best.policy} costs least{' on this log' if on_log else ''}."
        else:
            where = "On this log the" if on_log else "The"
            which = "cheapest" if all_keep else "cheapest that keeps every limit"
            yield f"{where} {which} is {best.policy}."
        others = [row for row in allowed if row is not best and not self._repeats(row.policy)]
        if tied := [row.policy for row in others if _ties(row, best)]:
            yield f"As far as these figures tell, it ties with {', '.join(tied)}."
        if doubts:
            yield f"A policy that is left out or unfinished may cost less: {', '.join(doubts)}."
        if best.needs and (plain := [row for row in allowed if not row.needs]):
            name = min(plain, key=_at_most).policy
            yield f"Of the rows that need no multicast or origin's help, {name} costs least."
        beaten = best is not self.rows[0] and self.rows[0].cost is not None
        if beaten and not self.solution.problem.refresh.timers:
            if (ideal := self.ideal) is not None and (best.cost or 0.0) < ideal:
                yield f"{best.policy} is below C* too, which is {figure(ideal, 7)}."
            yield "freshopt's bound holds only among policies that refresh on a miss."

    def _repeats(self, name: str) -> bool:
        """Whether a row is ``freshopt`` under another name, as the problem has those timers."""
        return name != "freshopt" and self.solutions.get(name) is self.solution

    def _might_beat(self, best: Outcome) -> list[str]:
        """The policies that have no row, or whose open gap leaves room for a lower cost."""
        names = [name for name, why in self.left_out.items() if why != INFEASIBLE]
        for name, solution in self.solutions.items():
            unfinished = solution.status in ("feasible", "unknown") and name != best.policy
            unfinished = unfinished and not self._repeats(name)
            bound = solution.lower_bound
            if unfinished and (bound is None or bound < (best.cost or 0.0)):
                names.append(name)
        return names

    def _terms(self) -> str:
        count, lru = len(self.room.caches), self["lru"]
        caches = "one cache" if count == 1 else f"{count:,} caches"
        if count > 1:
            shared = self.room.multicast
            caches += ", which every fetch refreshes" if shared else ", which fetch for themselves"
        terms = f"{_ROOM[self.room.source]}, in {caches}. "
        if self.room.source == "optimum" and len(self.solutions) > 1:
            terms += "The solved rows store what they like. "
        if lru.interval is None:
            return terms + f"{self.requests:,} reads were replayed, with seed {self.seed}."
        low, high = (figure(end, 6) for end in lru.interval)
        return terms + (
            f"After {self.requests:,} requests with seed {self.seed}, the 95% interval of lru's "
            f"cost is {low} to {high}."
        )

    def _caveats(self) -> Iterator[str]:
        for reason in dict.fromkeys(self.left_out.values()):
            names = (name for name, why in self.left_out.items() if why == reason)
            yield f"Left out: {', '.join(names)}. {reason}"
        for name, solution in self.solutions.items():
            if self._repeats(name):
                yield f"The problem asks for these timers, so {name} is freshopt's own policy."
            elif solution.status != "optimal":
                gap = "" if solution.gap is None else f", with a gap of {solution.gap:.2g}"
                yield f"The status of {name} is {solution.status}{gap}."
                yield from solution.notes
        if self.solution.custom:
            yield "Your own constraints and terms are not judged or charged in any row."


def _at_most(row: Outcome) -> float:
    """A cost to rank by, so that neither luck nor rounding puts a rival first."""
    cost = row.interval[1] if row.interval else row.cost or 0.0
    favour = _FAVOURED.get(row.policy)
    return cost - favour * abs(cost) if favour else cost


def _ties(row: Outcome, best: Outcome) -> bool:
    """Whether a row may cost as little as the best, allowing for chance and rounding."""
    least = row.interval[0] if row.interval else row.cost or 0.0
    return least <= _at_most(best) + 1e-8 * abs(_at_most(best))


def _details(row: Outcome) -> Iterator[tuple[str, str]]:
    timer = ""
    if row.ttl is not None:
        timer = f" TTL {row.ttl:.5g}." if math.isfinite(row.ttl) else " It is best never to expire."
    yield row.policy, row.assumes + timer
    yield from (("", f"{found}.") for found in row.broken[:_MOST_BROKEN])
    if len(row.broken) > _MOST_BROKEN:
        yield "", f"And {len(row.broken) - _MOST_BROKEN:,} more, which --json lists."


def _against(cost: float | None, optimum: float | None) -> str:
    return f"{cost / optimum - 1:+.2%}" if cost is not None and optimum else "-"


def _names(broken: tuple[Violation, ...]) -> str:
    names = list(dict.fromkeys(found.limit for found in broken))
    return ", ".join(names) if len(names) <= 2 else f"{names[0]} and {len(names) - 1:,} more"
