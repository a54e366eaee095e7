"""What a simulation measured, beside what Lemma 1 predicts."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from freshopt.core.display import Block, Report, Table, figure, finite

_LABELS = {
    "cost": "cost",
    "fetch_cost": "  of fetches",
    "age_cost": "  of age",
    "hit_ratio": "hit ratio",
    "mean_age": "mean age of a hit",
}


class Estimate(NamedTuple):
    """A measured figure, its 95% interval (none for a log) and Lemma 1's value."""

    value: float
    interval: tuple[float, float] | None
    predicted: float

    @property
    def covered(self) -> bool | None:
        """Whether the interval holds the prediction, allowing for rounding."""
        if self.interval is None:
            return None
        return self.interval[0] * (1 - 1e-12) <= self.predicted <= self.interval[1] * (1 + 1e-12)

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
        requests: how many requests were served.
        duration: the time that they took, in the unit of the problem's rates.
        notes: reasons to read the figures with care.
    """

    estimates: Mapping[str, Estimate]
    requests: int
    duration: float
    seed: int
    notes: tuple[str, ...]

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
        """The policy's cost by Lemma 1."""
        return self.estimates["cost"].predicted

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
        verdict = (
            "Lemma 1's cost is inside the interval."
            if self.covered
            else "Lemma 1's cost is outside the interval. Chance does that to 1 seed in 20; "
            "a wrong formula stays outside with other seeds and more requests."
        )
        return [
            f"{self.requests:,} requests over {self.duration:.6g} units of time, seed {self.seed}.",
            Table(("", "simulated", "95% interval", "Lemma 1", "inside"), rows),
            verdict,
            *self.notes,
        ]
