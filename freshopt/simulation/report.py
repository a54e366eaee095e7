"""What a simulation measured, beside what the cost's formula predicts."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from freshopt.core.display import Block, Report, Table, figure, finite

_LABELS = {
    "cost": "cost",
    "fetch_cost": "  of fetches",
    "age_cost": "  of age",
    "extra_cost": "  of charges",
    "hit_ratio": "hit ratio",
    "mean_age": "mean age of a hit",
}


class Estimate(NamedTuple):
    """A measured figure, its 95% interval (none for a log) and its predicted value."""

    value: float
    interval: tuple[float, float] | None
    predicted: float

    @property
    def covered(self) -> bool | None:
        """Whether the interval holds the prediction, allowing for rounding."""
        if self.interval is None:
            return None
        nearest = min(max(self.predicted, self.interval[0]), self.interval[1])
        return math.isclose(nearest, self.predicted, rel_tol=1e-12)

    def to_dict(self) -> dict[str, Any]:
        """The fields as JSON."""
        return {
            "value": finite(self.value),
            "interval": self.interval and [finite(end) for end in self.interval],
            "predicted": finite(self.predicted),
            "covered": self.covered,
        }


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Report):
    """A policy run on random events. It prints as a table.

    Attributes:
        estimates: ``cost``, its parts ``fetch_cost`` and ``age_cost`` (all per unit time),
            ``hit_ratio``, and ``mean_age``, the versions by which the average hit is behind.
            Where copies are charged for, ``extra_cost`` is a third part.
        requests: how many requests were served.
        duration: the time that they took, in the unit of the problem's rates.
        notes: reasons to read the figures with care.
    """

    estimates: Mapping[str, Estimate]
    requests: int
    duration: float
    seed: int
    notes: tuple[str, ...]
    #: Whether the prediction is by the timers' formula, and not by Lemma 1.
    timers: bool = field(default=False, kw_only=True)

    @property
    def formula(self) -> str:
        """What the table calls the prediction."""
        return "formula" if self.timers else "Lemma 1"

    @property
    def cost(self) -> float:
        """The measured cost per unit time."""
        return self.estimates["cost"].value

    @property
    def interval(self) -> tuple[float, float] | None:
        """The cost's 95% confidence interval; None for a log."""
        return self.estimates["cost"].interval

    @property
    def predicted(self) -> float:
        """The policy's cost by formula."""
        return self.estimates["cost"].predicted

    @property
    def charges(self) -> float:
        """The part of the cost that rules and a previous plan charge for copies."""
        return self.estimates["extra_cost"].value if "extra_cost" in self.estimates else 0.0

    @property
    def covered(self) -> bool | None:
        """Whether the interval holds the prediction. It misses a true one 1 time in 20."""
        return self.estimates["cost"].covered

    def to_dict(self) -> dict[str, Any]:
        """The fields of ``simulate --json``."""
        others = {name: estimate.to_dict() for name, estimate in self.estimates.items()}
        cost = others.pop("cost")
        return {
            "cost": cost.pop("value"),
            **cost,
            **others,
            "requests": self.requests,
            "duration": finite(self.duration),
            "seed": self.seed,
            "notes": list(self.notes),
        }

    def blocks(self) -> list[Block]:
        rows = [
            (
                _LABELS[name],
                figure(estimate.value, 6),
                " to ".join(figure(end, 6) for end in estimate.interval or ()),
                figure(estimate.predicted, 6),
                "yes" if estimate.covered else "no",
            )
            for name, estimate in self.estimates.items()
        ]
        whose = "The formula's" if self.timers else "Lemma 1's"
        verdict = (
            f"{whose} cost is inside the interval."
            if self.covered
            else f"{whose} cost is outside the interval. Chance does that to 1 seed in 20; "
            "a wrong formula stays outside with other seeds and more requests."
        )
        return [
            f"{self.requests:,} requests over {self.duration:.6g} units of time, seed {self.seed}.",
            Table(("", "simulated", "95% interval", self.formula, "inside"), rows),
            verdict,
            *self.notes,
        ]


@dataclass(frozen=True, eq=False, repr=False)
class Replay(Simulation):
    """A policy run on a log. A log is one sample, so there are no intervals.

    Attributes:
        no_caching: the cost per unit time of fetching every read.
        writes: how many writes the log has.
        ignored: how many events of other operations were left out.
        unknown_requests: the reads of keys that are not items of the problem.
        predicted_request_rate: the problem's total request rate.
        period: the seconds in a unit of time; None if the log has no times.
        routed_by_log: whether the log named each read's cache, so that the seed played no part.
    """

    no_caching: float
    writes: int
    ignored: int
    unknown_requests: int
    predicted_request_rate: float
    period: float | None
    routed_by_log: bool = False

    def to_dict(self) -> dict[str, Any]:
        """The fields of ``simulate --trace --json``."""
        own = ("no_caching", "writes", "ignored", "unknown_requests", "predicted_request_rate")
        return super().to_dict() | {name: getattr(self, name) for name in (*own, "period")}

    def blocks(self) -> list[Block]:
        uncached = {"cost": self.no_caching, "fetch_cost": self.no_caching}
        table = {
            _LABELS[name]: (estimate.value, estimate.predicted, uncached.get(name, 0.0))
            for name, estimate in self.estimates.items()
        }
        rate = self.requests / self.duration
        rates = (rate, self.predicted_request_rate, rate)
        table["request rate"] = rates
        table["cost of a request"] = (
            self.cost / rate if rate else 0.0,
            self.predicted / rates[1] if rates[1] else 0.0,
            self.no_caching / rate if rate else 0.0,
        )
        rows = [(label, *(figure(value, 6) for value in row)) for label, row in table.items()]
        served = f"{self.requests:,} reads and {self.writes:,} writes"
        if self.ignored:
            served += f" ({self.ignored:,} other events ignored)"
        unit = "for the whole log"
        if self.period is not None:
            served += f" over {self.duration * self.period:,.9g} s"
            unit = "per second" if self.period == 1 else f"per {self.period:,g} s"
        routed = "as the log has them" if self.routed_by_log else f"with seed {self.seed}"
        return [
            f"{served}, routed {routed}. Costs and rates are {unit}.",
            Table(("", "replayed", self.formula, "no caching"), rows),
            self._verdict(),
            *self.notes,
        ]

    def _verdict(self) -> str:
        if not self.no_caching:
            return "With no caching, this log would cost nothing."
        change = self.cost / self.no_caching - 1
        word = "more" if change > 0 else "less"
        return f"On this log the policy costs {abs(change):.1%} {word} than no caching."
