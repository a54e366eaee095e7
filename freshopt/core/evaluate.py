"""Price anyone's policy, and find the limits that it breaks."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from freshopt.core import validate
from freshopt.core.cost import ratio
from freshopt.core.display import Block, Report, Table, figure
from freshopt.core.errors import InputError
from freshopt.core.matching import Matched, by_name, match
from freshopt.core.parts import LIMIT_TOLERANCE, Charge, Reading, SetCharge
from freshopt.core.policy import Policy
from freshopt.core.problem import Problem

TTL_IGNORED = "The plan's TTLs are ignored, as the problem has no timers. See refresh.timers."


class Violation(NamedTuple):
    """A broken limit, at the first place that breaks it."""

    limit: str
    where: str
    value: float
    allowed: float

    def __str__(self) -> str:
        where = f" at {self.where}" if self.where else ""
        return f"{self.limit} is broken{where}: {self.value:.13g} against {self.allowed:.13g}"


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation(Report):
    """What a policy costs per unit time.

    Attributes:
        fetch_cost: the part paid for fetches.
        age_cost: the part paid for serving stale copies.
        hit_ratio: the fraction of all requests that need no fetch.
        origin_rate: fetches per unit time.
        occupancy: copies stored.
        usage: how much of each limit is used; by cache for ``capacity``, the worst item for
            ``mean_age``.
        broken: the limits that the policy does not keep.
        extra_cost: the sum of the charges.
        readings: what ``usage`` is made from; of a limit on each item, only the tightest.
        notes: how many items were on only one side, where they were matched by name.
    """

    fetch_cost: float
    age_cost: float
    hit_ratio: float
    origin_rate: float
    occupancy: int
    usage: Mapping[str, Any]
    broken: tuple[Violation, ...]
    extra_cost: float = 0.0
    readings: tuple[Reading, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def cost(self) -> float:
        """Fetch cost, age cost and charges."""
        return self.fetch_cost + self.age_cost + self.extra_cost

    @property
    def feasible(self) -> bool:
        """Whether every limit is kept."""
        return not self.broken

    def blocks(self) -> list[Block]:
        names = ("cost", "fetch_cost", "age_cost", "hit_ratio", "origin_rate", "occupancy")
        rows = [(name.replace("_", " "), figure(getattr(self, name))) for name in names]
        if self.extra_cost:
            rows.insert(names.index("hit_ratio"), ("charges", figure(self.extra_cost)))
        return [Table((), rows), *map(str, self.broken), *self.notes]


def evaluate(problem: Problem, policy: Policy) -> Evaluation:
    """The cost of a policy, in its fetch and age parts, and the limits that it breaks.

    A policy that came from named items is matched with the problem's items by name. Where the
    problem has timers, the policy is priced with its own TTLs, or with the best if it has none.
    """
    _check_shape(problem, policy)
    policy, notes = match(policy, problem.items)
    policy, about_timers = _with_timers(problem, policy)
    form = problem.form
    serving = form.cost.under(policy)
    readings = [
        problem.named_limits[part.limit].reported(reading, problem, policy)
        for part in form.parts
        for reading in part.readings(policy, serving)
        if len(reading.used)
    ]
    every = (*_split_readings(problem, policy), *_ttl_readings(problem, policy), *readings)
    broken = tuple(violation(problem, reading) for reading in every if reading.broken.any())
    readings = [_tightest(reading) if reading.unit == "item" else reading for reading in readings]
    requests = problem.items.request_rate
    charges: list[Charge | SetCharge] = [*form.charges, *form.of_type(SetCharge)]
    return Evaluation(
        fetch_cost=float((form.cost.b * serving.fetched).sum()),
        age_cost=float(serving.age_cost.sum()),
        hit_ratio=float(ratio((requests * serving.served).sum(), requests.sum())),
        origin_rate=float((requests * serving.fetched).sum()),
        occupancy=policy.occupancy,
        usage={r.name: r.used if r.unit == "cache" else float(r.used[0]) for r in readings},
        broken=broken,
        extra_cost=float(sum(charge.total(policy) for charge in charges)),
        readings=tuple(readings),
        notes=notes + about_timers,
    )


def _check_shape(problem: Problem, policy: Policy) -> None:
    if not (isinstance(problem, Problem) and isinstance(policy, Policy)):
        raise InputError(
            f"evaluate got {validate.shown(problem)} and {validate.shown(policy)}. "
            "Give it a freshopt.Problem and a freshopt.Policy."
        )
    if policy.item_count != len(problem.items) and not by_name(policy, problem.items):
        raise InputError(
            f"The policy places {policy.item_count:,} items, but the problem has "
            f"{len(problem.items):,}. Give an entry for each; an empty one means not cached."
        )
    count, width = problem.caches.count, len(policy.split)
    if count is not None and (width > count or (width < count and problem.kind != "few")):
        raise InputError(
            f"The policy has {width:,} caches, but caches.count is {count:,}. Make them agree, "
            "or evaluate it on the problem with any number of caches.",
            key="caches.count",
        )


def _with_timers(problem: Problem, policy: Policy) -> Matched:
    """The policy with TTLs if the problem has timers, and without if it has none."""
    refresh, ttl = problem.refresh, policy.copy_ttl
    if not refresh.timers:
        return Matched(policy.timed(None), () if ttl is None else (TTL_IGNORED,))
    if ttl is None:
        note = "The plan has no TTLs, so it is priced with the best ones for its placement."
        return Matched(problem.form.timed(policy), (note,) if policy.occupancy else ())
    item = policy.cells.item
    differs = (item[1:] == item[:-1]) & (ttl[1:] != ttl[:-1])
    if refresh.multicast and differs.any():
        name = problem.items.name(int(item[differs.argmax()]))
        raise InputError(
            f"The plan gives item {name} different TTLs in different caches, but with multicast an "
            "item has one. Give it one, or set refresh.multicast = false.",
            key="refresh.multicast",
        )
    return Matched(policy)


def _ttl_readings(problem: Problem, policy: Policy) -> Iterator[Reading]:
    if (most := problem.refresh.max_ttl) is not None and policy.copy_ttl is not None:
        longest = np.zeros(policy.item_count)
        np.maximum.at(longest, policy.cells.item, policy.copy_ttl)
        broken = longest > most * (1 + LIMIT_TOLERANCE)
        yield Reading("max_ttl", "max_ttl", longest, most, broken, "item")


def _split_readings(problem: Problem, policy: Policy) -> Iterator[Reading]:
    split = policy.split
    if problem.kind in ("equal", "given"):
        shares = problem.caches.shares
        differs = np.abs(split - shares) > LIMIT_TOLERANCE * shares
        yield Reading("split", "split", split, shares, differs, "cache")
    elif problem.kind == "few":
        low, high = problem.caches.share_bounds
        small = (split > 0) & (split < low * (1 - LIMIT_TOLERANCE))
        yield Reading("min_share", "min_share", split, low, small, "cache")
        large = split > high * (1 + LIMIT_TOLERANCE)
        yield Reading("max_share", "max_share", split, high, large, "cache")


def violation(problem: Problem, reading: Reading) -> Violation:
    """The first place at which a reading is broken."""
    places = np.flatnonzero(reading.broken)
    first = index = int(places[0])
    if not isinstance(reading.places, slice):
        index = int(reading.places[first])
    label = problem.items.name if reading.unit == "item" else problem.items.cache_name
    where = reading.unit and f"{reading.unit} {label(index)}"
    if len(places) > 1:
        where += f" and {len(places) - 1:,} more"
    if key := reading.name.removeprefix(reading.limit).lstrip("."):
        where = f"{where} ({key})" if where else key
    allowed = np.broadcast_to(reading.allowed, len(reading.used))
    return Violation(reading.limit, where, float(reading.used[first]), float(allowed[first]))


def _tightest(reading: Reading) -> Reading:
    allowed = np.broadcast_to(reading.allowed, len(reading.used))
    excess = allowed - reading.used if reading.floor else reading.used - allowed
    worst = [excess.argmax()]
    return reading._replace(
        used=reading.used[worst], allowed=allowed[worst], broken=reading.broken[worst], unit=""
    )
