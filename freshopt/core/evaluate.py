"""Price anyone's policy, and find the limits that it breaks."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from freshopt.core import validate
from freshopt.core.cost import mean_age, ratio
from freshopt.core.display import Block, Report, Table, figure
from freshopt.core.errors import InputError
from freshopt.core.policy import Policy
from freshopt.core.problem import LIMIT_TOLERANCE, Problem


class Measure(NamedTuple):
    """How much of a limit a policy uses: one number, or one for each ``unit``."""

    used: Callable[[Problem, Policy], Any]
    unit: str = ""


def _mean_ages(problem: Problem, policy: Policy) -> Any:
    ages = mean_age(problem.items.request_rate, problem.items.update_rate, policy.miss_ratio)
    return np.where(policy.hit_ratio > 0, ages, 0.0)


MEASURES = {
    "capacity": Measure(lambda problem, policy: policy.stored(problem.items.size), "cache"),
    "storage": Measure(lambda problem, policy: (problem.items.size * policy.copies).sum()),
    "origin_rate": Measure(
        lambda problem, policy: (problem.items.request_rate * policy.miss_ratio).sum()
    ),
    "mean_age": Measure(_mean_ages, "item"),
}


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
    """What a policy costs per unit time, by Lemma 1.

    Attributes:
        fetch_cost: the part paid for misses.
        age_cost: the part paid for serving stale copies.
        hit_ratio: the fraction of all requests that a cache serves.
        origin_rate: fetches per unit time.
        occupancy: copies stored.
        usage: how much of each limit is used; by cache for ``capacity``, the worst item for
            ``mean_age``.
        broken: the limits that the policy does not keep.
    """

    fetch_cost: float
    age_cost: float
    hit_ratio: float
    origin_rate: float
    occupancy: int
    usage: Mapping[str, Any]
    broken: tuple[Violation, ...]

    @property
    def cost(self) -> float:
        """Fetch cost plus age cost."""
        return self.fetch_cost + self.age_cost

    @property
    def feasible(self) -> bool:
        """Whether every limit is kept."""
        return not self.broken

    def blocks(self) -> list[Block]:
        names = ("cost", "fetch_cost", "age_cost", "hit_ratio", "origin_rate", "occupancy")
        rows = [(name.replace("_", " "), figure(getattr(self, name))) for name in names]
        return [Table((), rows), *map(str, self.broken)]


def evaluate(problem: Problem, policy: Policy) -> Evaluation:
    """The cost of a policy, in its fetch and age parts, and the limits that it breaks."""
    _check_shape(problem, policy)
    hit, miss = policy.hit_ratio, policy.miss_ratio
    usage, broken = {}, list(_split_violations(problem, policy))
    for name, allowed in problem.active_limits.items():
        measure = MEASURES[name]
        used = measure.used(problem, policy)
        if measure.unit == "cache":
            allowed = allowed[: len(used)]
        usage[name] = used if measure.unit == "cache" else float(np.max(used))
        excess = used > allowed * (1 + LIMIT_TOLERANCE)
        broken += _first(problem, name, measure.unit, excess, used, allowed)
    requests = problem.items.request_rate
    return Evaluation(
        fetch_cost=float((problem.b * miss).sum()),
        age_cost=float(ratio(problem.a * hit, miss).sum()),
        hit_ratio=float(ratio((requests * hit).sum(), requests.sum())),
        origin_rate=float(MEASURES["origin_rate"].used(problem, policy)),
        occupancy=policy.occupancy,
        usage=usage,
        broken=tuple(broken),
    )


def _check_shape(problem: Problem, policy: Policy) -> None:
    if not (isinstance(problem, Problem) and isinstance(policy, Policy)):
        raise InputError(
            f"evaluate got {validate.shown(problem)} and {validate.shown(policy)}. "
            "Give it a freshopt.Problem and a freshopt.Policy."
        )
    if policy.item_count != len(problem.items):
        raise InputError(
            f"The policy places {policy.item_count:,} items, but the problem has "
            f"{len(problem.items):,}. Give an entry for each; an empty one means not cached."
        )
    count, width = problem.caches.count, len(policy.split)
    if count is not None and (width > count or (width < count and problem.kind != "few")):
        raise InputError(
            f"The policy has {width:,} caches, but caches.count is {count:,}. Make them agree, "
            "or evaluate it on the problem with any number of caches."
        )


def _split_violations(problem: Problem, policy: Policy) -> Iterator[Violation]:
    split = policy.split
    if problem.kind in ("equal", "given"):
        shares = problem.caches.shares
        differs = np.abs(split - shares) > LIMIT_TOLERANCE * shares
        yield from _first(problem, "split", "cache", differs, split, shares)
    elif problem.kind == "few":
        low, high = problem.caches.share_bounds
        small = (split > 0) & (split < low * (1 - LIMIT_TOLERANCE))
        yield from _first(problem, "min_share", "cache", small, split, low)
        large = split > high * (1 + LIMIT_TOLERANCE)
        yield from _first(problem, "max_share", "cache", large, split, high)


def _first(
    problem: Problem, limit: str, unit: str, bad: Any, used: Any, allowed: Any
) -> Iterator[Violation]:
    if not len(places := np.flatnonzero(bad)):
        return
    first = int(places[0])
    where = unit and f"{unit} {problem.items.name(first) if unit == 'item' else first + 1}"
    if len(places) > 1:
        where += f" and {len(places) - 1:,} more"
    value, most = (float(np.broadcast_to(x, np.size(bad))[first]) for x in (used, allowed))
    yield Violation(limit, where, value, most)
