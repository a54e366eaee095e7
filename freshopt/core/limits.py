"""Limits. Each is one class, which lowers itself to parts of the general form."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from freshopt.core import validate
from freshopt.core.errors import InputError
from freshopt.core.parts import LIMIT_TOLERANCE, MissRange, Part, Reading, Row
from freshopt.core.policy import Policy

if TYPE_CHECKING:
    from freshopt.core.problem import Problem

#: The largest miss share that still leaves a hit.
ALMOST_ONE = 1 - 2.0**-53


class Limit(ABC):
    """Base of the limits. Give your own a ``name`` and ``lower``, and put it in ``Problem.rules``.

    ``lower`` yields any number of :class:`MissRange`, :class:`CopyRange`, :class:`Row` and
    :class:`Charge`. Every method then keeps it, but it cannot be saved, swept or checked.
    """

    name: Any

    @abstractmethod
    def lower(self, problem: "Problem") -> Iterable[Part]:
        """The restrictions, rows and charges that state it."""

    def numbered(self, number: int) -> Self:
        """The limit with a name, given its place among a problem's rules."""
        return self

    def reported(self, reading: Reading, problem: "Problem", policy: Policy) -> Reading:
        """A reading of one of its parts, in the units that its user knows."""
        return reading


@dataclass(frozen=True)
class Capacity(Limit):
    """Σ_n size[n]·x[n,k] ≤ capacity[k] for each cache."""

    allowed: ArrayLike
    name = "capacity"

    def lower(self, problem: "Problem") -> Iterator[Part]:
        each = np.broadcast_to(self.allowed, counted(problem, "caches.capacity", self.allowed))
        yield Row(weight=problem.items.size, allowed=each, counts="each cache")


@dataclass(frozen=True)
class Storage(Limit):
    """Σ_n Σ_k size[n]·x[n,k] ≤ storage."""

    allowed: float
    name = "storage"

    def lower(self, problem: "Problem") -> Iterator[Part]:
        counted(problem, "limits.storage", self.allowed)
        yield Row(weight=problem.items.size, allowed=self.allowed)


@dataclass(frozen=True)
class OriginRate(Limit):
    """Σ_n r[n]·m[n] ≤ origin_rate."""

    allowed: float
    name = "origin_rate"

    def lower(self, problem: "Problem") -> Iterator[Part]:
        yield Row(weight=problem.items.request_rate, allowed=self.allowed, counts="misses")


@dataclass(frozen=True)
class MeanAge(Limit):
    """λ[n]/(r[n]·m[n]) ≤ mean_age for each item that has hits."""

    allowed: float
    name = "mean_age"

    def lower(self, problem: "Problem") -> Iterator[MissRange]:
        updates, most = problem.items.update_rate, problem.items.request_rate * self.allowed
        cacheable = updates * (1 - LIMIT_TOLERANCE) < most
        least = np.divide(updates, most, out=(updates > 0) * 1.0, where=cacheable)
        yield MissRange(least=np.minimum(least, ALMOST_ONE, out=least, where=cacheable))

    def reported(self, reading: Reading, problem: "Problem", policy: Policy) -> Reading:
        ages = problem.form.cost.mean_age(policy, problem.items)
        used = np.where(policy.hit_ratio > 0, ages, 0.0)
        return reading._replace(used=used, allowed=self.allowed)


@dataclass(frozen=True, eq=False)
class Lowered(Limit):
    """Parts of the general form as a limit, by which a related problem takes them."""

    name: str
    parts: Sequence[Part]

    def lower(self, problem: "Problem") -> Sequence[Part]:
        return self.parts


@dataclass(frozen=True)
class Limits:
    """Limits on the whole system. A cache's own capacity belongs to :class:`Caches`.

    Args:
        storage: the total size of all copies.
        origin_rate: fetches per unit time, including those of expired copies.
        mean_age: the mean age, in versions, of every item that is served from a cache.
    """

    storage: float | None = None
    origin_rate: float | None = None
    mean_age: float | None = None

    def __post_init__(self) -> None:
        for limit in fields(self):
            if (value := getattr(self, limit.name)) is not None:
                vars(self)[limit.name] = validate.number(f"limits.{limit.name}", value)

    def each(self) -> Iterator[Limit]:
        """Those that are set."""
        for limit in (Storage, OriginRate, MeanAge):
            if (value := getattr(self, limit.name)) is not None:
                yield limit(value)


def counted(problem: "Problem", place: str, value: object = None) -> int:
    """The number of caches, which a limit on copies needs."""
    if problem.caches.count is None:
        stated = "set" if value is None else validate.shown(value)
        raise InputError(
            f"{place} is {stated}, but the number of caches is free. How much is "
            "stored depends on how many caches share the requests, so the convex model of hit "
            "ratios cannot state this limit. Set caches.count, or give caches.split as a list.",
            key=place,
        )
    return problem.caches.count
