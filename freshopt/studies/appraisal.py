"""Anyone's plan, priced beside the optimum."""

import math
from dataclasses import dataclass
from typing import Any

from freshopt.core.display import Block, Report, Table, figure, finite
from freshopt.core.errors import FalseBound
from freshopt.core.evaluate import Evaluation
from freshopt.core.solution import Solution

#: Two sums of one policy's costs, in different orders, are this close.
_ROUNDING = 1e-11
_PARTS = ("fetch_cost", "age_cost", "extra_cost", "hit_ratio", "origin_rate", "occupancy")


@dataclass(frozen=True, eq=False, repr=False)
class Appraisal(Report):
    """A plan's evaluation, the solution of the same problem, and notes on how the plan was read."""

    plan: Evaluation
    solution: Solution
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        bound = math.inf if self.solution.status == "infeasible" else self.solution.lower_bound or 0
        if self.plan.feasible and self.plan.cost < bound * (1 - _ROUNDING):
            raise FalseBound(
                f"The plan keeps every limit and costs {self.plan.cost!r}, below the bound of "
                f"{bound!r} from {self.solution.method}. Please report this fault."
            )

    @property
    def best_cost(self) -> float | None:
        """The least cost of a policy that keeps the limits: freshopt's, or else the plan's."""
        costs = self.solution.cost, finite(self.plan.cost) if self.plan.feasible else None
        return min((cost for cost in costs if cost is not None), default=None)

    @property
    def excess(self) -> float | None:
        """How much more the plan costs, as a fraction of ``best_cost``."""
        return self._over(self.best_cost)

    def to_dict(self) -> dict[str, Any]:
        """The fields of ``evaluate --json``."""
        plan, solution = self.plan, self.solution
        violations = [
            {**found._asdict(), "value": finite(found.value), "allowed": finite(found.allowed)}
            for found in plan.broken
        ]
        return {
            "cost": finite(plan.cost),
            "broken": list(dict.fromkeys(found.limit for found in plan.broken)),
            "best_cost": self.best_cost,
            "lower_bound": finite(solution.lower_bound),
            "excess": finite(self.excess),
            **{part: finite(getattr(plan, part)) for part in _PARTS},
            "occupancy": plan.occupancy,
            "violations": violations,
            "status": solution.status,
            "checked": solution.checked,
            "notes": [*self.notes, *solution.notes],
        }

    def blocks(self) -> list[Block]:
        both = self.plan, self.solution.evaluation
        charged = any(side and side.extra_cost for side in both)
        rows = [
            (part.replace("_", " "), *(figure(getattr(side, part, None)) for side in both))
            for part in ("cost", *_PARTS)
            if part != "extra_cost" or charged
        ]
        rows.append(("lower bound", "", figure(self.solution.lower_bound)))
        table = Table(("", "the plan", f"freshopt ({self.solution.status})"), rows)
        said = *self.notes, *self.solution.notes
        return [table, self._verdict(), *map(str, self.plan.broken), *said]

    def _over(self, other: float | None) -> float | None:
        if other is None:
            return None
        return self.plan.cost / other - 1 if other else math.inf if self.plan.cost else 0.0

    def _verdict(self) -> str:
        solution, excess, most = self.solution, self.excess, self._over(self.solution.lower_bound)
        if not self.plan.feasible:
            why = (
                "as any must" if solution.status == "infeasible" else "so the costs do not compare"
            )
            return f"The plan breaks a limit, {why}."
        if excess is None or math.isinf(self.plan.cost):
            return (
                "The plan's cost is infinite: some item that changes is in every cache that has "
                "requests for it, so no miss ever refreshes it."
            )
        if solution.status == "optimal" and excess <= solution.target_gap:
            return f"The plan is optimal, to within {max(most or 0, 0):.2g} of its cost."
        if math.isinf(excess):
            return "The plan costs more than the optimum, which is 0."
        if solution.status == "optimal":
            return f"The plan costs {100 * excess:.3g}% more than the optimum."
        at_most = "" if finite(most) is None else f", and at most {100 * (most or 0):.3g}%"
        return (
            f"The gap is open. The plan is at least {100 * excess:.3g}% over the optimum{at_most}."
        )
