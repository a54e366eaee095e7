"""Lemma 1's side of the comparison. No measured figure depends on anything here."""

import math
from collections.abc import Iterator

import numpy as np

from freshopt.core.cost import ratio
from freshopt.core.evaluate import evaluate
from freshopt.core.items import Items
from freshopt.core.paper_cost import mean_age
from freshopt.core.policy import Policy
from freshopt.core.problem import Problem
from freshopt.core.solution import Solution
from freshopt.core.validate import Floats
from freshopt.simulation.report import Simulation
from freshopt.simulation.system import unit_costs


def predict(problem: Problem, policy: Policy) -> dict[str, float]:
    """The figures that a simulation measures, by Lemma 1, and the charges if there are any."""
    parts = evaluate(problem, policy)
    hit_rate = problem.items.request_rate * policy.hit_ratio
    served = hit_rate > 0
    total_age = (hit_rate[served] * _ages(problem, policy)[served]).sum()
    return {
        "cost": parts.cost,
        "fetch_cost": parts.fetch_cost,
        "age_cost": parts.age_cost,
        **({"extra_cost": parts.extra_cost} if parts.extra_cost else {}),
        "hit_ratio": parts.hit_ratio,
        "mean_age": float(ratio(total_age, hit_rate.sum())),
    }


def caveats(solution: Solution, report: Simulation) -> Iterator[str]:
    """What is not measured, and why the prediction is not the solution's cost or is not finite."""
    if charges := report.charges:
        yield f"The charges for copies, {charges:.6g}, depend on no event, and are simply added."
    own = solution.extra_cost - charges if solution.extra_cost else 0.0
    if abs(own) > 1e-9 * abs(charges):
        yield f"Your own terms of the objective, {own:.6g}, are not simulated."
    if solution.cost is not None and not math.isclose(
        solution.cost, report.predicted + own, rel_tol=1e-9
    ):
        yield (
            f"The solution states a cost of {solution.cost:.9g}, which is not that of its policy. "
            "The prediction here is recomputed from the policy."
        )
    if math.isinf(report.estimates["mean_age"].predicted):
        yield "An item that changes is in every cache, so it is never refreshed. " + (
            "In the steady state it is always stale, and each hit pays the most that age can cost."
            if solution.problem.form.paper_cost.ageing.bounded and report.interval is not None
            else "It starts fresh here, and its age grows with the length of the run."
        )


def rare_cost(problem: Problem, policy: Policy, dearer_than: float, run_time: float) -> float:
    """The cost per unit time that comes in single events dearer than a given sum.

    An event is a miss, or a stale spell: the hits between an update and the next refresh or the
    end of a run.
    """
    cost, hit, miss = problem.form.paper_cost, policy.hit_ratio, policy.miss_ratio
    stale = np.flatnonzero((cost.a > 0) & (hit > 0) & (miss > 0))
    by_age = cost[stale].age(miss[stale], hit[stale])
    hit_rate = problem.items.request_rate[stale] * hit[stale]
    with np.errstate(over="ignore"):
        hits = np.minimum(ratio(hit[stale], miss[stale]), hit_rate * run_time)
        # A mean age below 1 is, nearly enough, the part of the hits that are stale.
        stale_rate = hit_rate * np.minimum(_ages(problem, policy)[stale], 1)
        spell = ratio(by_age, stale_rate) * np.maximum(1, hits)
    dear_fetch = unit_costs(problem)[0] > dearer_than
    return float(by_age[spell > dearer_than].sum() + (cost.b * miss)[dear_fetch].sum())


def unlike_traffic(
    items: Items, reads: int, strangers: int, duration: float, fate: str = "were all fetched"
) -> Iterator[str]:
    """Notes, if a log has another rate of reads than the items have, or other keys."""
    rate, expected = reads / duration, float(items.request_rate.sum())
    if not expected / 2 <= rate <= expected * 2:
        yield (
            f"The log has {rate:.3g} reads per unit time and the solution expects {expected:.3g}, "
            "so compare the costs of a request. If the solution's rates are counts over some "
            "period, give its seconds with --period."
        )
    if strangers:
        yield (
            f"{strangers:,} of the reads ({strangers / reads:.1%}) are of keys that the "
            f"solution does not have, and {fate}."
            + ("" if items.names else " Its items have no names: their keys are 1, 2, 3...")
        )


def fresh_start(problem: Problem, policy: Policy, duration: float) -> Iterator[str]:
    """A note, if copies that start fresh stay well short of their long-run age for a time.

    With misses at the rate μ, a copy's mean age at time t is the part 1 − exp(−μt) of Lemma 1's.
    """
    cost, hit, miss = problem.form.paper_cost, policy.hit_ratio, policy.miss_ratio
    requests = problem.items.request_rate * duration
    # (μT − 1 + exp(−μT))/(μT)² tends to a half where its numerator would cancel.
    misses = np.maximum(requests * miss, 1e-6)
    early = float((cost.a * hit * requests * (1 + np.expm1(-misses) / misses) / misses).sum())
    if early < 0.9 * ratio(cost.a * hit, miss).sum():
        yield "Copies start fresh, and the log ends before they reach their long-run age. " + (
            f"Over a time this short, the model itself expects an age cost of only {early:.3g}."
            if cost.linear
            else "Over a time this short, the age cost may be below the prediction."
        )


def _ages(problem: Problem, policy: Policy) -> Floats:
    return mean_age(problem.items.request_rate, problem.items.update_rate, policy.miss_ratio)
