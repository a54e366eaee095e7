"""``verify``: solve a problem by every method that applies, and compare the answers."""

from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace
from typing import Any, Literal

import numpy as np

from freshopt.core.caches import Caches
from freshopt.core.display import Block, Report, Table, figure
from freshopt.core.errors import FalseBound, InputError, SolverError
from freshopt.core.problem import Problem
from freshopt.core.search import Progress
from freshopt.core.solution import Solution
from freshopt.core.validate import shown
from freshopt.formulations.presolve import ModelTooLarge
from freshopt.methods.registry import METHODS, applicable
from freshopt.solving.solve import DEFAULT_SOLVERS, checked_gap, solve
from freshopt.theory import theorem1

Verdict = Literal["agrees", "disagrees", "refuted", "inconclusive"]

#: Costs must agree to this fraction, or to the gap if that is wider, and hit ratios to this much.
TOLERANCE = 1e-6
#: One method's bound may pass another's cost by this fraction, for the solvers' tolerances.
_BOUND_TOLERANCE = 1e-8
#: Costs that are closer than this, relatively, may differ only by rounding.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Check:
    """One method's answer beside the first method's.

    Attributes:
        difference: how much more it costs, as a fraction of the larger cost.
        y_difference: for the relaxation, the largest difference in any item's hit ratio.
        reason: why the verdict is not ``agrees``.
    """

    method: str
    verdict: Verdict
    reason: str = ""
    cost: float | None = None
    lower_bound: float | None = None
    difference: float | None = None
    y_difference: float | None = None
    seconds: float | None = None


@dataclass(frozen=True, repr=False)
class Verification(Report):
    """The checks of one problem; the first is the fastest method, which the others are held to."""

    problem: str
    checks: tuple[Check, ...]
    interrupted: bool = False

    @property
    def ok(self) -> bool:
        """Whether no method disagrees. A published rule that is beaten is a finding, not that."""
        return all(check.verdict != "disagrees" for check in self.checks)

    def to_dict(self) -> dict[str, Any]:
        """One entry of ``verify --json``."""
        return {"problem": self.problem, "checks": [asdict(check) for check in self.checks]}

    def blocks(self) -> list[Block]:
        rows = [
            (
                check.method,
                figure(check.cost, 10),
                figure(check.difference, 2) if index else "reference",
                figure(check.y_difference, 2),
                "-" if check.seconds is None else f"{check.seconds:.2f}",
                check.verdict,
            )
            for index, check in enumerate(self.checks)
        ]
        header = ("method", "cost", "difference", "in y", "seconds", "verdict")
        reasons = [f"{check.method}: {check.reason}" for check in self.checks if check.reason]
        return [self.problem, Table(header, rows), *reasons]


def verify(
    problem: Problem,
    *,
    name: str | None = None,
    solver: str | None = None,
    gap: float | None = None,
    time_limit: float = 60.0,
    progress: Callable[[Progress], None] | None = None,
) -> Verification:
    """Solve a problem by every method that applies, and compare costs, bounds and hit ratios.

    ``name`` heads the report. The other arguments are :func:`solve`'s; each method has the whole
    time limit, and only the explicit models use ``solver``.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"verify got {shown(problem)}. Give it a freshopt.Problem.")
    gap = checked_gap(gap, problem)
    solver = None if str(solver).lower() in DEFAULT_SOLVERS else solver
    answers: dict[str, Solution | Exception] = {}
    interrupted = False
    for method in applicable(problem):
        try:
            answer = answers[method.name] = solve(
                problem,
                method=method.name,
                solver=solver if method.explicit else None,
                gap=gap,
                time_limit=time_limit,
                progress=progress,
                check=False,  # a false claim must reach the comparison, not be withdrawn
            )
        except (SolverError, ModelTooLarge) as error:
            answers[method.name] = error
            continue
        if interrupted := answer.interrupted:
            break
    checks = _compare(answers, max(gap, TOLERANCE), solver is None)
    return Verification(name or str(problem).strip("<>"), checks, interrupted)


def paper_problems(workload: Problem) -> Iterator[tuple[str, Problem]]:
    """A workload under the paper's three kinds of split; as it is, if it has caches or timers."""
    if workload.kind != "free" or workload.refresh.timers:
        yield str(workload).strip("<>"), workload
        return
    items = f"{len(workload.items):,} items"
    count = len(theorem1.optimal_policy(workload).split)
    yield f"Problem (4): {items}, any number of caches", workload
    equal = replace(workload, caches=Caches("equal", count))
    yield f"Problem (21): {items}, an equal split over K* = {count:,} caches", equal
    given = replace(workload, caches=Caches([0.37, 0.29, 0.21, 0.13]))
    yield f"Problem (5): {items}, the split 0.37, 0.29, 0.21, 0.13", given


def _compare(
    answers: dict[str, Solution | Exception], tolerance: float, precise_y: bool
) -> tuple[Check, ...]:
    solved = [answer for answer in answers.values() if isinstance(answer, Solution)]
    checks = []
    for method, answer in answers.items():
        if isinstance(answer, Exception):
            false = isinstance(answer, FalseBound)
            checks.append(Check(method, "disagrees" if false else "inconclusive", str(answer)))
            continue
        if answer.method != method:
            reason = f"It did not settle the problem; {answer.method} showed that it is infeasible."
            checks.append(Check(method, "inconclusive", reason, seconds=answer.seconds))
            continue
        first = solved[0]
        difference = _difference(answer.cost, first.cost)
        in_y = _y_difference(answer, first) if method == "convex" else None
        verdict, reason = _verdict(answer, solved, difference, tolerance)
        if verdict == "agrees" and in_y is not None and in_y > TOLERANCE:
            # Only the default solver is asked for hit ratios that precise.
            verdict = "disagrees" if precise_y else "inconclusive"
            reason = f"The costs agree, but a hit ratio differs by {in_y:.2g}."
        numbers = answer.cost, answer.lower_bound, difference, in_y, answer.seconds
        checks.append(Check(method, verdict, reason, *numbers))
    # The fast methods share code, so their agreement counts only beside an explicit model's.
    confirmed = any(c.verdict == "agrees" and METHODS[c.method].explicit for c in checks[1:])
    return tuple(
        replace(check, verdict="inconclusive", reason="No explicit model confirmed it.")
        if check.verdict == "agrees" and not confirmed
        else check
        for check in checks
    )


def _verdict(
    answer: Solution, solved: list[Solution], difference: float | None, tolerance: float
) -> tuple[Verdict, str]:
    first = solved[0]
    for other in solved:
        cost = other.cost
        if cost is not None and _claim(answer) > cost + _BOUND_TOLERANCE * abs(cost):
            return "disagrees", (
                f"It claims that no policy costs less than {_claim(answer):.10g}, but the one "
                f"from {other.method} costs {other.cost:.10g}."
            )
    if answer.method == "proposition-1" and not answer.interrupted:
        least = min((other.cost for other in solved if other.cost is not None), default=np.inf)
        if least < (answer.cost or 0.0) * (1 - _ROUNDING):
            return "refuted", " ".join(answer.notes) or f"Another policy costs {least:.10g}."
    elif answer.method == "closed-form" and answer.status == "feasible" and not answer.interrupted:
        return "disagrees", f"Its policy costs {answer.gap:.2g} more than its own formula."
    if answer.status in ("feasible", "unknown"):
        why = "It was interrupted." if answer.interrupted else " ".join(answer.notes)
        return "inconclusive", f"Its gap is {figure(answer.gap, 2)}. {why}"
    if difference is not None and abs(difference) > tolerance:
        if first.status == "optimal":
            return "disagrees", f"Its cost differs from that of {first.method} by {difference:.2g}."
        return "inconclusive", f"{first.method} did not finish, so there is nothing to hold it to."
    if (answer.cost is None) != (first.cost is None):
        return "inconclusive", f"It and {first.method} did not both find a policy."
    return "agrees", ""


def _claim(answer: Solution) -> float:
    if answer.status == "infeasible":
        return np.inf
    return -np.inf if answer.lower_bound is None else answer.lower_bound


def _difference(cost: float | None, reference: float | None) -> float | None:
    if cost is None or reference is None:
        return None
    return 0.0 if cost == reference else (cost - reference) / max(abs(cost), abs(reference))


def _y_difference(answer: Solution, reference: Solution) -> float | None:
    if answer.policy is None or reference.policy is None:
        return None
    cost = answer.problem.form.cost
    matters = cost.b + cost.threshold > 0  # any hit ratio suits an item that is free
    return float(
        np.abs(answer.policy.hit_ratio - reference.policy.hit_ratio)[matters].max(initial=0)
    )
