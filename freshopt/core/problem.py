"""A problem: items, costs, caches and limits."""

from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np

from freshopt.core import validate
from freshopt.core.caches import Caches, Kind, needs_count
from freshopt.core.errors import InputError
from freshopt.core.items import Items
from freshopt.core.validate import Floats

#: A limit is kept if it is exceeded by at most this fraction, so that 0.1 + 0.2 fits in 0.3.
LIMIT_TOLERANCE = 1e-12


@dataclass(frozen=True)
class Limits:
    """Limits on the whole system. A cache's own capacity belongs to :class:`Caches`.

    Args:
        storage: the total size of all copies.
        origin_rate: fetches per unit time, Σ r·(1 − y).
        mean_age: the mean age, in versions, of every item that is served from a cache.
    """

    storage: float | None = None
    origin_rate: float | None = None
    mean_age: float | None = None

    def __post_init__(self) -> None:
        for limit in fields(self):
            if (value := getattr(self, limit.name)) is not None:
                vars(self)[limit.name] = validate.number(f"limits.{limit.name}", value)


@dataclass(frozen=True, eq=False)
class Problem:
    """Choose a policy that minimises Lemma 1's cost, Σ b·(1 − y) + a·y/(1 − y).

    Args:
        items: the catalogue.
        fetch_cost: c_f, the cost of one miss.
        age_cost: c_a, the cost of serving a copy that is one version old.
        caches: by default, any number of unlimited caches.
        limits: by default, none.
    """

    items: Items
    fetch_cost: float = 1.0
    age_cost: float = 0.01
    caches: Caches = field(default_factory=Caches)
    limits: Limits = field(default_factory=Limits)

    def __post_init__(self) -> None:
        for name, kind in (("items", Items), ("caches", Caches), ("limits", Limits)):
            if not isinstance(value := getattr(self, name), kind):
                raise InputError(
                    f"{name} is {validate.shown(value)}. Give a freshopt.{kind.__name__}."
                )
        vars(self).update(
            fetch_cost=validate.number("costs.fetch", self.fetch_cost),
            age_cost=validate.number("costs.age", self.age_cost),
        )
        if self.limits.storage is not None and self.caches.count is None:
            raise InputError(needs_count("limits.storage", self.limits.storage))

    @property
    def kind(self) -> Kind:
        """``free``, ``equal``, ``given`` or ``few``: how the split is decided."""
        return self.caches.kind

    @property
    def active_limits(self) -> dict[str, Any]:
        """The value of every limit that is set, by name; ``capacity`` has one for each cache."""
        named = {"capacity": self.caches.capacities, **vars(self.limits)}
        return {name: value for name, value in named.items() if value is not None}

    @cached_property
    def a(self) -> Floats:
        """c_a·λ for each item; 0 for one that nobody requests, as no stale copy is ever served."""
        cost = self.age_cost if self.items.age_cost is None else self.items.age_cost
        requested = self.items.request_rate > 0
        return validate.read_only(np.where(requested, cost * self.items.update_rate, 0.0))

    @cached_property
    def b(self) -> Floats:
        """c_f·r for each item: its cost when it is not cached."""
        cost = self.fetch_cost if self.items.fetch_cost is None else self.items.fetch_cost
        return validate.read_only(cost * self.items.request_rate)

    @cached_property
    def least_miss(self) -> Floats:
        """The smallest miss share 1 − y that the mean-age limit allows each item.

        Mean age is λ/(r·(1 − y)), so this is λ/(r·limit), or 1 if the item cannot be cached.
        Half of the limits' tolerance is taken off, so a share that meets the limit on paper
        is allowed, and anything allowed passes :func:`evaluate`.
        """
        if self.limits.mean_age is None:
            return np.broadcast_to(0.0, len(self.items))
        updates = self.items.update_rate * (1 - LIMIT_TOLERANCE / 2)
        allowed = self.items.request_rate * self.limits.mean_age
        return validate.read_only(
            np.divide(updates, allowed, out=(updates > 0) * 1.0, where=updates < allowed)
        )

    def __repr__(self) -> str:
        count = self.caches.count or 0
        caches = {
            "free": "any number of caches",
            "equal": f"an equal split over {count:,} caches",
            "given": f"a given split over {count:,} caches",
            "few": f"the best split over at most {count:,} caches",
        }[self.kind]
        limits = f", limits on {', '.join(self.active_limits)}" if self.active_limits else ""
        return f"<Problem: {len(self.items):,} items, {caches}{limits}>"


def paper_workload() -> Problem:
    """Section V's workload with z = 1 and λ = 0.01: the problem used where none is given."""
    return Problem(Items.zipf(count=1_000_000, exponent=1.0, request_rate=5.0, update_rate=0.01))
