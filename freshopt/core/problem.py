"""A problem: items, costs, caches and limits."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from freshopt.core import validate
from freshopt.core.ageing import Stated, ageing_of, checked
from freshopt.core.caches import Caches, Kind
from freshopt.core.ceilings import MAX_RULES
from freshopt.core.cost import Cost, ratio
from freshopt.core.display import plural
from freshopt.core.errors import InputError
from freshopt.core.form import Form
from freshopt.core.items import Items
from freshopt.core.limits import Capacity, Limit, Limits
from freshopt.core.paper_cost import PaperCost
from freshopt.core.parts import SetCharge
from freshopt.core.previous import Previous
from freshopt.core.refresh import Refresh, check_timers
from freshopt.core.rules import Rule
from freshopt.core.set_charges import SetCharged
from freshopt.core.timers import IndependentTimers, MulticastTimers
from freshopt.core.users_parts import parts_of
from freshopt.core.validate import Floats


@dataclass(frozen=True, eq=False)
class Problem:
    """Choose a policy that minimises the cost per unit time of fetches, age and charges.

    Args:
        items: the catalogue.
        fetch_cost: c_f, the cost of one miss.
        age_cost: c_a, the cost of serving a copy that is one version old.
        caches: by default, any number of unlimited caches.
        limits: by default, none.
        ageing: what a hit pays, in units of c_a, for being Δ versions behind: ``"linear"`` (Δ),
            ``"quadratic"``, ``"stale"`` (1), or a list for Δ = 1, 2, … that never falls.
        rules: any number of :class:`Rule`.
        previous: a deployed plan, and what it costs or is allowed to add to it.
        refresh: by default the paper's model, with multicast and no timers.
    """

    items: Items
    fetch_cost: float = 1.0
    age_cost: float = 0.01
    caches: Caches = field(default_factory=Caches)
    limits: Limits = field(default_factory=Limits)
    ageing: Stated = "linear"
    rules: Sequence[Limit] = ()
    previous: Previous | None = None
    refresh: Refresh = field(default_factory=Refresh)

    def __post_init__(self) -> None:
        kinds = {"items": Items, "caches": Caches, "limits": Limits, "refresh": Refresh}
        for name, kind in kinds.items():
            if not isinstance(value := getattr(self, name), kind):
                raise InputError(
                    f"{name} is {validate.shown(value)}. Give a freshopt.{kind.__name__}."
                )
        vars(self).update(
            fetch_cost=validate.number("costs.fetch", self.fetch_cost),
            age_cost=validate.number("costs.age", self.age_cost),
            ageing=checked(self.ageing),
            caches=self.caches.for_demand(self.items),
            rules=_checked_rules(self.rules),
        )
        if not isinstance(self.previous, Previous | None):
            raise InputError(
                f"previous is {validate.shown(self.previous)}. Give freshopt.Previous(plan, ...)."
            )
        by_sets = any(getattr(rule, "set_charges", None) is not None for rule in self.rules)
        if (self.refresh.timers or by_sets) and self.kind == "few" and self.caches.count == 1:
            # These need fixed shares, and one cache leaves no choice.
            vars(self)["caches"] = Caches([1.0], capacity=self.caches.capacity)
        # Lowering is what checks a limit against the items and the caches.
        vars(self)["_parts"] = tuple(
            replace(part, name=part.name or name, limit=name)
            for name, limit in self.named_limits.items()
            for part in parts_of(limit, self)
        )
        if self.refresh.timers:
            check_timers(self)

    @property
    def kind(self) -> Kind:
        """``free``, ``equal``, ``given`` or ``few``: how the split is decided."""
        return self.caches.kind

    @cached_property
    def named_limits(self) -> dict[str, Limit]:
        """Every limit and rule, by name."""
        limits = [] if self.caches.capacity is None else [Capacity(self.caches.capacity)]
        rules = (rule.numbered(number) for number, rule in enumerate(self.rules, 1))
        named: dict[str, Limit] = {}
        for limit in (*limits, *self.limits.each(), *rules, *filter(None, [self.previous])):
            if named.setdefault(limit.name, limit) is not limit:
                raise InputError(f"Two rules are named {limit.name!r}. Rename one.")
        return named

    @property
    def active_limits(self) -> dict[str, Any]:
        """The value of ``capacity``, for each cache, and of each of ``limits`` that is set."""
        named = {"capacity": self.caches.capacities, **vars(self.limits)}
        return {name: value for name, value in named.items() if value is not None}

    @cached_property
    def form(self) -> Form:
        """The general form, which methods and models read."""
        cost, parts = self._refresh_cost(), vars(self)["_parts"]
        if tables := [part for part in parts if isinstance(part, SetCharge)]:
            cost = SetCharged.of(cost, tables)
        return Form(cost, parts, self.caches.count, self.items.shares)

    def _refresh_cost(self) -> Cost:
        """The cost of fetches and age, under the problem's way of refreshing."""
        items, refresh = self.items, self.refresh
        if refresh.timers:
            longest = np.inf if refresh.max_ttl is None else refresh.max_ttl
            timers: dict[str, Any] = {"a": self.a, "b": self.b, "rate": items.request_rate}
            if refresh.multicast:
                return MulticastTimers(**timers, max_ttl=longest)
            shares = self.caches.shares if self.caches.count else np.ones(1)
            shares = shares if items.shares is None else items.shares
            return IndependentTimers(**timers, max_ttl=longest, shares=shares)
        ageing, churn = ageing_of(self.ageing), np.ones(())
        if not ageing.linear:  # the range keeps its square, and sums with it, finite and positive
            churn = ratio(items.update_rate, items.request_rate).clip(1e-150, 1e150)
        return PaperCost(a=self.a, b=self.b, ageing=ageing, churn=churn)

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

    @property
    def least_miss(self) -> Floats:
        """The smallest miss share 1 − y that each item is allowed; 1 if it may have no hits."""
        return self.form.least_miss

    def __repr__(self) -> str:
        count = self.caches.count or 0
        caches = {
            "free": "any number of caches",
            "equal": f"an equal split over {count:,} caches",
            "given": f"a given split over {count:,} caches",
            "few": f"the best split over at most {count:,} caches",
        }[self.kind]
        parts = [plural(len(self.items), "item"), caches]
        if self.items.cache_rates is not None:
            parts[1] = f"{count:,} caches with their own demand"
        if self.ageing != "linear":
            parts.append(f"ageing {validate.shown(self.ageing)}")
        if self.refresh.timers:
            parts.append("timers" if self.refresh.multicast else "timers without multicast")
        if self.active_limits:
            parts.append(f"limits on {', '.join(self.active_limits)}")
        if self.rules:
            parts.append(plural(len(self.rules), "rule"))
        if self.previous is not None:
            parts.append("a previous plan")
        return f"<Problem: {', '.join(parts)}>"


def _checked_rules(rules: Any) -> tuple[Limit, ...]:
    listed = [rules] if isinstance(rules, Limit) or not isinstance(rules, Iterable) else list(rules)
    if len(listed) > MAX_RULES:
        raise InputError(
            f"There are {len(listed):,} rules, and the ceiling is {MAX_RULES:,}. Join those that "
            "ask the same of each item, as one rule can list many items.",
            key="rules",
        )
    for rule in listed:
        if not isinstance(rule, Limit) or isinstance(rule, Previous):
            raise InputError(f"rules has {validate.shown(rule)}. Give a list of freshopt.Rule.")
        if not isinstance(rule, Rule) and not isinstance(getattr(rule, "name", None), str):
            raise InputError(f"The limit {type(rule).__name__} has no name. Give it one, as text.")
    return tuple(listed)


def paper_workload() -> Problem:
    """Section V's workload with z = 1 and λ = 0.01: the problem used where none is given."""
    return Problem(Items.zipf(count=1_000_000, exponent=1.0, request_rate=5.0, update_rate=0.01))
