"""Whether a solution's lower bound, or its infeasibility, follows from its prices or its tree."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from freshopt.checker import copies_tree, neighbours, split_tree
from freshopt.checker.clock import OutOfTime
from freshopt.checker.figures import Figures
from freshopt.checker.lagrangian import MOST_NODES, Bound, lower_bound
from freshopt.checker.prices import is_number, priced
from freshopt.checker.report import ALLOWANCE, Finding, Outcome
from freshopt.checker.statement import Statement
from freshopt.checker.trees import Malformed, OutOfReach
from freshopt.core import validate
from freshopt.core.solution import Solution
from freshopt.core.validate import Floats

#: What replays each ``kind`` of tree.
_REPLAYS = {
    "copies": copies_tree.replay,
    "split": split_tree.replay,
}
#: A bound may be for the limits as stated, where their tolerance is worth at most this fraction.
_TOLERANCE_WORTH = 1e-8
#: The check allows so much for underflow that it may miss a true bound below this.
_LEAST_CLAIM = 1e-260
_RESTS_ON = {"search-tree": "a search tree that is not in the file", "solver": "a solver's word"}


class Proof(NamedTuple):
    """A verdict on a claimed bound, and the bound that the check proves.

    Attributes:
        leeway: how much higher that is for the limits as stated, without their tolerance.
    """

    verdict: Outcome
    why: str
    value: float | None
    leeway: float = 0.0
    out_of_time: bool = False


def ran_out(value: float) -> Proof:
    """The verdict when the deadline comes first, with the bound that was proven by then."""
    return Proof("unproven", "The check ran out of time.", value, out_of_time=True)


def read_prices(stated: Statement, solution: Solution) -> tuple[dict[str, Floats], list[Finding]]:
    """The prices that count towards the bound, and a finding for each that makes no sense."""
    sizes, prices, faults = {row.name: len(row.allowed) for row in stated.rows}, {}, []
    others = {limit.name for limit in stated.ranges} | {span.name for span in stated.miss_ranges}
    for name, price in solution.prices.items():
        each = list(price) if validate.is_list(price) else [price]
        fault = ""
        if not all(is_number(value) and value >= 0 for value in each):
            fault = "a price is a finite number, and not negative"
        elif name not in sizes:
            known = stated.unknown or {name, str(name).rpartition(".")[0]} & others
            fault = "the problem has no such limit" if any(each) and not known else ""
        elif len(each) > sizes[name]:
            fault = "there are more prices than limits"
        else:
            prices[name] = np.pad(np.array(each, float), (0, sizes[name] - len(each)))
        if fault:
            evidence = f"{name} is {validate.shown(price)}: {fault}"
            faults.append(Finding("prices", "failed", evidence))
    return prices, faults


def beyond_the_check(stated: Statement, solution: Solution) -> str:
    """Why nothing can be said of the least cost, if that is so."""
    if solution.custom:
        return "The check does not know your own constraints and terms."
    unknown = [*stated.unknown, *["the ageing cost"] * (stated.series is None)]
    return f"The check does not know the class of {', '.join(unknown)}." if unknown else ""


def prove_bound(
    stated: Statement,
    solution: Solution,
    prices: Mapping[str, Floats],
    figures: Figures | None,
) -> Proof:
    """The verdict on ``solution.lower_bound``. ``figures`` is None if a limit is broken."""
    claimed = solution.lower_bound or 0.0
    if not is_number(claimed):
        return Proof("failed", "A bound is a finite number.", 0.0)
    goal, policy = claimed - ALLOWANCE * abs(claimed), figures.policy if figures else None
    at_prices = priced(stated, prices)
    leeway = min(at_prices.tolerance_worth, _TOLERANCE_WORTH * abs(claimed))
    bound = lower_bound(at_prices, goal - leeway, policy)
    if bound.value + leeway >= goal:
        why = "That does without a solver's word." if solution.proof == "solver" else ""
        return Proof("proven", why, bound.value, leeway)
    if bound.out_of_time:
        return ran_out(bound.value)
    try:
        return _beyond_the_prices(stated, solution, bound, figures)
    except OutOfTime:
        return ran_out(bound.value)


def _beyond_the_prices(
    stated: Statement, solution: Solution, bound: Bound, figures: Figures | None
) -> Proof:
    """The verdict on a bound that the prices do not reach."""
    claimed, rests_on = solution.lower_bound or 0.0, _RESTS_ON.get(solution.proof or "")
    goal, value = claimed - ALLOWANCE * abs(claimed), bound.value
    verdict: Outcome = "unproven"
    if solution.tree is not None:
        verdict, why, replayed = _replay(stated, solution.tree, claimed)
        value = max(value, replayed)
    elif not stated.rows and goal > bound.ceiling:
        verdict, why = "failed", "No limit is shared among items, so a policy costs less."
    elif rests_on:
        why = f"The rest of the claim rests on {rests_on}."
    elif goal > bound.ceiling:
        verdict, why = "failed", "The stored prices are not a certificate of the claim."
    elif not bound.relaxed:
        why = "Rounding, or the tolerance of the limits, hides the rest."
    elif stated.problem.kind == "few":
        why = "That allows any hit ratio, and there is no tree for the rest."
    else:
        why = f"Some items' cheapest sets were not found within {MOST_NODES:,} nodes."
    if verdict != "proven" and stated.rows and solution.prices:
        value = max(value, lower_bound(priced(stated, {}), 0.0).value)
        if value >= goal:
            return Proof("proven", "", value)
    if verdict == "failed" and claimed < _LEAST_CLAIM:
        verdict, why = "unproven", "Underflow may hide a bound as small as this."
    if verdict == "unproven" and (cheaper := neighbours.cheapest(stated, figures)) < goal:
        verdict, why = "failed", f"Another policy keeps every limit and costs {cheaper:.14g}."
    return Proof(verdict, why, value)


def prove_infeasible(stated: Statement, solution: Solution, prices: Mapping[str, Floats]) -> Proof:
    """The verdict on the claim that no policy keeps the limits."""
    value = lower_bound(priced(stated, {}), 0.0).value
    # The least origin rate needs no weights, and older files have none.
    for weights in (prices, {"origin_rate": np.ones(1)}):
        weighed = priced(stated, weights, with_costs=False)
        goal = float(weighed.worth.hi) * 2.0**-50 + 1e-300
        least = lower_bound(weighed, goal)
        if (excess := least.value) == math.inf:
            return Proof("proven", "Some item has no choice that is allowed.", value)
        if excess > 0:
            names = ", ".join(name for name, weight in weights.items() if np.any(weight))
            why = f"The least use of {names} exceeds what is allowed, by a weighted {excess:.6g}."
            return Proof("proven", why, value)
        if least.out_of_time:
            return ran_out(value)
    verdict: Outcome = "unproven"
    why = "The stored prices do not show it."
    if solution.tree is not None:
        verdict, why, _ = _replay(stated, solution.tree, math.inf)
    if verdict == "unproven" and neighbours.cheapest(stated, None) < math.inf:
        verdict, why = "failed", "But caching nothing keeps the limits."
    return Proof(verdict, why, value)


def _replay(stated: Statement, tree: object, claimed: float) -> tuple[Outcome, str, float]:
    kind = tree.get("kind") if isinstance(tree, Mapping) else None
    try:
        if not (isinstance(tree, Mapping) and isinstance(kind, str) and kind in _REPLAYS):
            raise Malformed(f"its kind is {validate.shown(kind)}")
        value = _REPLAYS[kind](stated, tree, claimed)
    except Malformed as fault:
        return "failed", f"The tree is malformed: {fault}.", 0.0
    except OutOfReach as reason:
        return "unproven", f"The tree was not replayed to the end: {reason}.", 0.0
    if value >= claimed * (1 - ALLOWANCE):
        return "proven", "The search tree was replayed.", value
    return "failed", "The search tree does not prove the claim.", value
