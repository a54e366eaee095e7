"""How copies are refreshed: by misses alone, as in the paper, or by timers too."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from freshopt.core import validate
from freshopt.core.ageing import ageing_of
from freshopt.core.errors import InputError
from freshopt.core.rules import ON_HITS, Rule

if TYPE_CHECKING:
    from freshopt.core.problem import Problem


@dataclass(frozen=True)
class Refresh:
    """What refreshes a copy. The default is the paper's: a miss at any cache refreshes them all.

    For ordinary HTTP caches, give ``Refresh(timers=True, multicast=False)``.

    Args:
        timers: give each cached item its best TTL. A request that finds an older copy fetches it.
        multicast: whether a fetch refreshes every copy. If not, it refreshes only the cache that
            made it, and each cache has its own TTL for the item. That needs timers.
        max_ttl: the longest TTL, in the unit of time of the rates.
    """

    timers: bool = False
    multicast: bool = True
    max_ttl: float | None = None

    def __post_init__(self) -> None:
        for key in ("timers", "multicast"):
            if not isinstance(value := getattr(self, key), bool | np.bool_):
                raise InputError(
                    f"refresh.{key} is {validate.shown(value)}. Give true or false.",
                    key=f"refresh.{key}",
                )
            vars(self)[key] = bool(value)
        if isinstance(self.max_ttl, float) and self.max_ttl == math.inf:
            vars(self)["max_ttl"] = None
        if self.max_ttl is not None:
            vars(self)["max_ttl"] = validate.number("refresh.max_ttl", self.max_ttl)
        if not self.timers and not self.multicast:
            raise InputError(
                "refresh.multicast is false, but there are no timers, so nothing would ever "
                "refresh a copy. Set refresh.timers = true.",
                key=("refresh.multicast", "refresh.timers"),
            )
        if not self.timers and self.max_ttl is not None:
            raise InputError(
                f"refresh.max_ttl is {self.max_ttl:g}, but there are no timers. Set "
                "refresh.timers = true, or remove it.",
                key=("refresh.max_ttl", "refresh.timers"),
            )


def check_timers(problem: "Problem") -> None:
    """Refuse, by name, what cannot be solved together with timers."""
    if problem.kind == "few":
        raise _refusal(
            "caches.count",
            problem.caches.count,
            "a split that is chosen for a count of caches",
            "Give caches.split as a list or as 'equal'",
        )
    if not ageing_of(problem.ageing).linear:
        raise _refusal("costs.ageing", problem.ageing, "any ageing cost but the linear one")
    if problem.limits.mean_age is not None:
        remedy = "Bound the age of copies with refresh.max_ttl"
        raise _refusal("limits.mean_age", problem.limits.mean_age, "this limit", remedy)
    for name, rule in problem.named_limits.items():
        for key in ON_HITS if isinstance(rule, Rule) else ():
            if (value := getattr(rule, key)) is not None:
                remedy = "Use min_copies, max_copies or limits.origin_rate"
                raise _refusal(f"rules.{name}.{key}", value, f"a rule's {key}", remedy)
    for row in problem.form.rows:
        if row.counts == "misses" and row.limit != "origin_rate":
            what = "a row on misses, other than limits.origin_rate"
            raise _refusal(f"rules.{row.limit}", row.allowed, what)


def _refusal(key: str, value: object, what: str, remedy: str = "Remove it") -> InputError:
    return InputError(
        f"{key} is {validate.shown(value)}, but with refresh.timers, {what} is not supported. "
        f"{remedy}, or turn the timers off.",
        key=(key, "refresh.timers"),
    )
