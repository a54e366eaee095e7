"""What ``compare`` found: a row for each policy, and the table and the verdict that they make."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Literal

import numpy as np

from freshopt.core.ageing import ageing_of
from freshopt.core.display import Block, Report, Table, figure, finite
from freshopt.core.errors import suggestion
from freshopt.core.evaluate import Violation
from freshopt.core.solution import Solution
from freshopt.core.validate import Floats
from freshopt.io.atomic import PathLike
from freshopt.simulation.formulae import Demand, Formulae
from freshopt.simulation.poisson import Figure
from freshopt.simulation.room import Room
from freshopt.simulation.system import Scheme

Basis = Literal["formula", "simulation", "replay"]

_ASSUMES = {
    "freshopt": "As in the paper, a copy is refreshed only by a miss at another cache.",
    "no-cache": "Every request is fetched.",
    "ttl": "Each item has its own best timer; the first request after it expires refetches.",
    "one-ttl": "All items share one timer.",
    "push": "The origin must help: it sends every j-th update, at the cost of a fetch.",
    "invalidate": "The origin must help: it announces every update, and that is taken to be free.",
    "lru": "Each cache admits every miss and evicts for itself; all items share one timer.",
}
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

    @property
    def assumes(self) -> str:
        """What the policy does and needs, in a line."""
        return _ASSUMES[self.policy]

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
            "assumes": self.assumes,
        }


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Report):
    """An :class:`Outcome` for each policy. Iterate over them, or pick one: ``report["ttl"]``.

    Attributes:
        solution: the optimum.
        requests: how many were simulated or replayed.
        notes: reasons to read the figures with care.
    """

    rows: tuple[Outcome, ...]
    solution: Solution
    room: Room
    _timers: Scheme
    requests: int
    seed: int
    notes: tuple[str, ...] = ()

    def __iter__(self) -> Iterator[Outcome]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, policy: str | int) -> Outcome:
        named = {row.policy: row for row in self}
        if isinstance(policy, str) and policy not in named:
            raise KeyError(f"There is no policy {policy!r}. {suggestion(policy, named)}")
        return named[policy] if isinstance(policy, str) else self.rows[policy]

    @property
    def ttl(self) -> Floats:
        """Each item's TTL under the policy ``ttl``; 0 for one that it does not keep."""
        return np.where(np.asarray(self._timers.kept), self._timers.ttl, 0.0)

    @property
    def ideal(self) -> float | None:
        """C*, where the solution is compared with it and the costs are not those of a log."""
        return None if self.rows[0].basis == "replay" else self.solution.references.get("ideal")

    def write_plan(self, path: PathLike) -> None:
        """Save the TTL, the hit ratio and the mean age of each item that ``ttl`` keeps."""
        import polars as pl

        from freshopt.core.frames import text_series
        from freshopt.io.tables.output import write_table

        problem, kept = self.solution.problem, np.flatnonzero(np.asarray(self._timers.kept))
        names, ttl = problem.items.names, self.ttl[kept]
        formulae = Formulae(ageing_of(problem.ageing))
        served, _ = formulae.service(Scheme("ttl", ttl=ttl), Demand.of(problem).take(kept))
        item = pl.Series(kept + 1) if names is None else text_series([names[n] for n in kept])
        columns = {"ttl": ttl, "hit_ratio": served.hit_ratio, "mean_age": served.mean_age}
        write_table(pl.DataFrame({"item": item.cast(pl.String), **columns}), path)

    def to_list(self) -> list[dict[str, Any]]:
        """What ``compare --json`` prints. The optimum's row has its proof, and the notes."""
        first, *others = (row.to_dict() for row in self)
        solution = self.solution
        proof = {"status": solution.status, "lower_bound": finite(solution.lower_bound)}
        return [first | proof | {"notes": [*self._caveats(), *self.notes]}, *others]

    def blocks(self) -> list[Block]:
        optimum = self.rows[0].cost
        columns = {
            "policy": [row.policy for row in self],
            "cost": [figure(row.cost, 7) for row in self],
            "against": ["", *(_against(row.cost, optimum) for row in self.rows[1:])],
            "fetches": [figure(row.fetch_cost, 5) for row in self],
            "age": [figure(row.age_cost, 5) for row in self],
            "charges": [figure(row.extra_cost, 5) for row in self],
            "copies": ["-" if row.occupancy is None else f"{row.occupancy:,}" for row in self],
            "size": [figure(row.storage, 5) for row in self],
            "hit ratio": ["-" if row.hit_ratio is None else f"{row.hit_ratio:.2%}" for row in self],
            "basis": [row.basis for row in self],
            "breaks": [_names(row.broken) for row in self],
        }
        needed = {
            "against": bool(optimum),
            "charges": bool(self.solution.problem.form.charges),
            "size": self.room.item_size != 1,
            "breaks": any(row.broken for row in self),
        }
        columns = {title: cells for title, cells in columns.items() if needed.get(title, True)}
        return [
            Table(list(columns), list(zip(*columns.values(), strict=True))),
            self._verdict(),
            Table((), [line for row in self for line in _details(row)]),
            self._terms(),
            *self._caveats(),
            *self.notes,
        ]

    def _verdict(self) -> str:
        allowed = [row for row in self if row.cost is not None and not row.broken]
        if not allowed:
            return "None of these policies keeps every limit."
        best = min(allowed, key=_at_most)
        where = "On this log the" if best.basis == "replay" else "The"
        among = " that keeps every limit" if len(allowed) < len(self) else ""
        said = f"{where} cheapest{among} is {best.policy}."
        if best is self.rows[0] or self.rows[0].cost is None:
            return said
        if (ideal := self.ideal) is not None and (best.cost or 0) < ideal:
            said += f" It is below C* too, which is {figure(ideal, 7)} with unlimited caches."
        return f"{said} freshopt's bound holds only among policies that refresh on a miss."

    def _terms(self) -> str:
        count, lru = len(self.room.caches), self.rows[-1]
        caches = "one cache" if count == 1 else f"{count:,} caches, which every fetch refreshes"
        terms = f"{_ROOM[self.room.source]}, in {caches}. "
        if lru.interval is None:
            return terms + f"{self.requests:,} reads were replayed, with seed {self.seed}."
        low, high = (figure(end, 6) for end in lru.interval)
        return terms + (
            f"After {self.requests:,} requests with seed {self.seed}, the 95% interval of lru's "
            f"cost is {low} to {high}."
        )

    def _caveats(self) -> Iterator[str]:
        solution = self.solution
        if solution.status != "optimal":
            gap = "" if solution.gap is None else f", with a gap of {solution.gap:.2g}"
            yield f"freshopt's status is {solution.status}{gap}."
            yield from solution.notes
        if solution.custom:
            yield "Your own constraints and terms are not judged or charged in any row."


def _at_most(row: Outcome) -> float:
    """A cost to rank by, so that neither luck nor rounding puts a rival first."""
    cost = row.interval[1] if row.interval else row.cost or 0.0
    return cost * (1 - 1e-9) if row.policy == "freshopt" else cost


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
