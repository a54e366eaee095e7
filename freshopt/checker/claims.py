"""The verdict on each claim of a solution, from its problem, placement, prices and tree alone.

A solution claims that its policy keeps the limits and has certain figures; that no policy costs
less than a bound, or that there is no policy at all; and that its gap and status follow from those.
They are examined in that order.

A claim is *proven* if the check derives it. It *fails* if it is false, or if the proof that comes
with it does not prove it. Otherwise it is *unproven*.
"""

import math
import time
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from freshopt.checker import branching, clock, copies_tree, quotas, split_tree
from freshopt.checker.arithmetic import Interval, is_number
from freshopt.checker.certificate import Bound, lower_bound
from freshopt.checker.costs import unit_costs
from freshopt.checker.policy import Figures, Totals, cheapest_simple_policy, fault_in_shape
from freshopt.checker.prices import RowPrices, priced
from freshopt.checker.report import (
    ALLOWANCE,
    Check,
    Finding,
    Malformed,
    Outcome,
    OutOfReach,
    Verdict,
    decided,
)
from freshopt.checker.statement import Statement
from freshopt.core import validate
from freshopt.core.solution import Solution

#: The values of a solution's ``proof`` that do not promise a certificate.
_RESTS_ON = {"search-tree": "a search tree that is not in the file", "solver": "a solver's word"}
#: A bound may be for the limits as stated, where their tolerance is worth at most this fraction.
_MOST_LEEWAY = 1e-8
#: Negative charges cancel other costs, so a bound may be off by this fraction of them too.
_ON_REBATE = 1e-13
#: Figures that differ by less than this differ only by underflow.
_NEGLIGIBLE = 1e-270
#: The check allows so much for underflow that it may miss a true bound below this.
_LEAST_CLAIM = 1e-260
_OUT_OF_TIME = "The check ran out of time."


class _Ruling(NamedTuple):
    """The verdict on a claimed bound or on infeasibility, with a sentence that explains it.

    Attributes:
        bound: the one that the check proves, if any.
        leeway: how much higher that is for the limits as stated, without their tolerance.
        no_certificate: the prices of an infeasible problem fall short by more than rounding.
    """

    verdict: Outcome
    why: str
    bound: float | None
    leeway: float = 0.0
    out_of_time: bool = False
    no_certificate: bool = False


def examine(
    solution: Solution, stored: Mapping[str, Any] | None, progress: clock.Progress | None
) -> Check:
    """A finding on each claim. ``stored`` has the figures in the solution's file, if any."""
    with clock.running(math.inf, progress):
        report, _, _ = _examine(solution, stored)
    return report


def confirm(solution: Solution, seconds: float) -> Verdict:
    """The same check for ``solve``. Whatever takes over so many seconds is left unproven."""
    try:
        with clock.running(time.monotonic() + seconds, None):
            report, policy_holds, ruling = _examine(solution, None)
    except clock.OutOfTime:  # before the policy was recomputed
        return Verdict("unproven", -math.inf, True, True, _OUT_OF_TIME)
    except MemoryError:
        return Verdict("unproven", -math.inf, True, False, "The check ran out of memory.")

    bound = -math.inf if ruling.bound is None else ruling.bound
    if ruling.no_certificate and solution.proof == "certificate":
        # An older file may just lack its weights, but a method that has just run has no excuse.
        return Verdict("failed", bound, True, False, "Its prices are not a certificate of that.")
    if solution.status == "infeasible" and ruling.verdict == "proven":
        bound = math.inf
    if report.verdict == "proven":
        reason = ""
    elif policy_holds and ruling.verdict == report.verdict:
        reason = ruling.why
    else:
        first = next(finding for finding in report.findings if finding.verdict == report.verdict)
        verb = "refutes" if first.verdict == "failed" else "cannot prove"
        reason = f"The check {verb} the {first.claim}: {first.evidence}."
    return Verdict(report.verdict, bound, policy_holds, ruling.out_of_time, reason)


@np.errstate(all="ignore")
def _examine(solution: Solution, stored: Mapping[str, Any] | None) -> tuple[Check, bool, _Ruling]:
    """The report, whether the policy holds, and the ruling on the least cost."""
    clock.tick("recomputing the policy")
    stated = Statement(solution.problem)
    on_policy, figures = _examine_policy(stated, solution, stored)
    prices, on_prices = _read_prices(stated, solution)
    try:
        ruling = _rule_on_least_cost(stated, solution, prices, figures)
    except clock.OutOfTime:
        ruling = _out_of_time(0.0)  # no cost is negative
    if stated.rebate and ruling.bound is not None and ruling.bound < math.inf:
        bound = math.nextafter(ruling.bound - stated.rebate, -math.inf)
        ruling = ruling._replace(bound=bound, leeway=ruling.leeway + _ON_REBATE * stated.rebate)
    findings = (
        *on_policy,
        *on_prices,
        *_bound_finding(solution, ruling),
        *_status_findings(stated, solution, ruling),
    )
    report = Check(findings, None if ruling.bound == math.inf else ruling.bound)
    return report, all(finding.verdict != "failed" for finding in on_policy), ruling


# The policy


def _examine_policy(
    stated: Statement, solution: Solution, stored: Mapping[str, Any] | None
) -> tuple[list[Finding], Figures | None]:
    """The findings on its limits and figures; and the figures, if it keeps the limits."""
    problem, policy = solution.problem, solution.policy
    if policy is None:
        evidence = f"stored {solution.cost!r}, but there is no policy"
        return ([] if solution.cost is None else [Finding("cost", "failed", evidence)]), None
    if fault := fault_in_shape(problem, policy):
        return [fault], None

    if stored is None:  # what a file of this solution would hold
        stored = {name: getattr(solution.evaluation, name) for name in Totals._fields}
    figures = Figures(stated, policy)
    on_limits = list(figures.limits())
    findings = [*on_limits, *_figure_findings(stated, solution, stored, figures)]
    keeps_limits = all(finding.verdict == "proven" for finding in on_limits)
    return findings, figures if keeps_limits else None


def _figure_findings(
    stated: Statement, solution: Solution, stored: Mapping[str, Any], figures: Figures
) -> Iterator[Finding]:
    totals, rebates = figures.totals, -float(figures.rebates.hi)
    if stated.unknown or not stated.knows_ageing:
        yield Finding("cost", "unproven", "it may depend on a class that the check does not know")
    elif solution.custom:
        known = totals.fetch_cost + totals.age_cost
        yield _compared("cost", solution.cost, known, solution.extra_cost)
    else:
        yield _compared("cost", solution.cost, totals.cost, rebates)

    if stated.charges or stated.set_charges or solution.extra_cost:
        if solution.custom or stated.unknown:
            yield Finding("extra_cost", "unproven", "the check does not know all of its terms")
        else:
            yield _compared("extra_cost", solution.extra_cost, totals.extra_cost, rebates)

    for name, true in totals._asdict().items():
        if name == "age_cost" and not stated.knows_ageing:
            yield Finding(name, "unproven", "the check does not know the class of the ageing cost")
        elif name in stored and name != "extra_cost":
            yield _compared(name, stored[name], true)


def _compared(name: str, stored: Any, true: Interval, more: float = 0.0) -> Finding:
    """Whether a stored figure is ``true + more``, to within the allowance."""
    low, high = float(true.lo) + more, float(true.hi) + more
    slack = ALLOWANCE * (float(true.lo) + abs(more)) + _NEGLIGIBLE
    if is_number(stored) and high - slack <= stored <= low + slack:
        return Finding(name, "proven", f"{stored:.14g}")
    return Finding(name, "failed", f"stored {validate.shown(stored)}, recomputed {high:.14g}")


# The lower bound, or infeasibility


def _read_prices(stated: Statement, solution: Solution) -> tuple[RowPrices, list[Finding]]:
    """The prices that count towards the bound, and a finding for each that makes no sense."""
    sizes = {row.name: len(row.allowed) for row in stated.rows}
    # These limits may have a price too, for information. The bound keeps them exactly.
    ranges = {limit.name for limit in stated.stated_copy_ranges}
    ranges |= {limit.name for limit in stated.miss_ranges}
    prices, findings = {}, []
    for name, price in solution.prices.items():
        values, fault = list(price) if validate.is_list(price) else [price], ""
        if not all(is_number(value) and value >= 0 for value in values):
            fault = "a price is a finite number, and not negative"
        elif name not in sizes:
            of_a_range = name in ranges or str(name).rpartition(".")[0] in ranges
            if any(values) and not of_a_range and not stated.unknown:
                fault = "the problem has no such limit"
        elif len(values) > sizes[name]:
            fault = "there are more prices than limits"
        else:
            prices[name] = np.array(values + [0] * (sizes[name] - len(values)), float)
        if fault:
            evidence = f"{name} is {validate.shown(price)}: {fault}"
            findings.append(Finding("prices", "failed", evidence))
    return prices, findings


def _rule_on_least_cost(
    stated: Statement, solution: Solution, prices: RowPrices, figures: Figures | None
) -> _Ruling:
    if solution.custom:
        return _Ruling("unproven", "The check does not know your own constraints and terms.", None)
    unknown = stated.unknown if stated.knows_ageing else [*stated.unknown, "the ageing cost"]
    if unknown:
        why = f"The check does not know the class of {', '.join(unknown)}."
        return _Ruling("unproven", why, None)
    clock.tick("pricing each item")
    if _kind(solution.tree) != "split" and (fixed := split_tree.with_only_split(stated)):
        stated, figures = fixed, None  # the policy may list other caches
    if solution.status == "infeasible":
        return _rule_on_infeasibility(stated, solution, prices)
    return _rule_on_bound(stated, solution, prices, figures)


def _rule_on_bound(
    stated: Statement, solution: Solution, prices: RowPrices, figures: Figures | None
) -> _Ruling:
    """Try the solution's prices, then its tree, then no prices; failing those, try to refute it."""
    claim = -stated.rebate if solution.lower_bound is None else solution.lower_bound
    if not is_number(claim):
        return _Ruling("failed", "A bound is a finite number.", 0.0)
    # The goal, like every bound below, is for costs that are raised by the rebate.
    goal = claim - ALLOWANCE * abs(claim) + stated.rebate * (1 - _ON_REBATE)
    at_prices = priced(stated, prices)
    leeway = min(at_prices.tolerance_worth, _MOST_LEEWAY * abs(claim))
    by_prices = lower_bound(at_prices, goal - leeway, figures.policy if figures else None)
    bound = by_prices.value
    if bound + leeway >= goal:
        why = "That does without a solver's word." if solution.proof == "solver" else ""
        return _Ruling("proven", why, bound, leeway)
    if by_prices.out_of_time:
        return _out_of_time(bound)

    try:
        if solution.tree is None:
            verdict, why = _why_prices_fall_short(stated, solution, by_prices, goal)
        else:
            by_tree = _replay(stated, solution.tree, prices, goal / (1 - ALLOWANCE))
            verdict, why, bound = by_tree.verdict, by_tree.why, max(bound, by_tree.bound or 0.0)
        if verdict != "proven" and prices:
            bound = max(bound, _bound_without_prices(stated))
            if bound >= goal:
                return _Ruling("proven", "", bound)
        if verdict == "failed" and goal < _LEAST_CLAIM:
            verdict, why = "unproven", "Underflow may hide a bound as small as this."
        cost = cheapest_simple_policy(stated, figures) if verdict == "unproven" else math.inf
        if cost + stated.rebate < goal:
            verdict, why = "failed", f"Another policy keeps every limit and costs {cost:.14g}."
    except clock.OutOfTime:
        return _out_of_time(bound)
    return _Ruling(verdict, why, bound)


def _why_prices_fall_short(
    stated: Statement, solution: Solution, bound: Bound, goal: float
) -> tuple[Outcome, str]:
    beyond_rounding = goal > bound.ceiling
    if beyond_rounding and not stated.rows:
        return "failed", "No limit is shared among items, so a policy costs less."
    if solution.proof in _RESTS_ON:
        return "unproven", f"The rest of the claim rests on {_RESTS_ON[solution.proof]}."
    if beyond_rounding:
        return "failed", "The stored prices are not a certificate of the claim."
    if not bound.relaxed:
        return "unproven", "Rounding, or the tolerance of the limits, hides the rest."
    if stated.problem.kind == "few":
        return "unproven", "That allows any hit ratio, and there is no tree for the rest."
    budget = f"{branching.MOST_NODES:,} nodes"
    return "unproven", f"Some items' cheapest sets were not found within {budget}."


def _rule_on_infeasibility(stated: Statement, solution: Solution, prices: RowPrices) -> _Ruling:
    """Try the prices as weights in Farkas's lemma, then the tree; or else try to refute it."""
    bound, no_certificate = _bound_without_prices(stated), solution.tree is None
    if _needs_an_endless_timer(stated):
        why = "With no fetches, some item that changes would grow older without end."
        return _Ruling("proven", why, bound)
    # A limit on origin rate that is too low by itself needs no weights, and older files have none.
    for weights in (prices, {"origin_rate": np.ones(1)}):
        weighed = priced(stated, weights, with_costs=False)
        just_above_zero = float(weighed.room_worth.hi) * 2.0**-50 + 1e-300
        excess = lower_bound(weighed, just_above_zero)
        if excess.value == math.inf:
            return _Ruling("proven", "Some item has no choice that is allowed.", bound)
        if excess.value > 0:
            names = ", ".join(name for name, weight in weights.items() if np.any(weight))
            amount = f"by a weighted {excess.value:.6g}"
            why = f"The least use of {names} exceeds what is allowed, {amount}."
            return _Ruling("proven", why, bound)
        if excess.out_of_time:
            return _out_of_time(bound)
        rounding = _MOST_LEEWAY * float(weighed.room_worth.hi)
        no_certificate &= excess.ceiling + rounding < _NEGLIGIBLE and not excess.relaxed

    why = "The stored prices do not show it."
    ruling = _Ruling("unproven", why, bound, no_certificate=no_certificate)
    if solution.tree is not None:
        ruling = _replay(stated, solution.tree, prices, math.inf)._replace(bound=bound)
    if ruling.verdict == "unproven" and cheapest_simple_policy(stated, None) < math.inf:
        return _Ruling("failed", "But caching nothing keeps the limits.", bound)
    return ruling


def _needs_an_endless_timer(stated: Statement) -> bool:
    """Whether no fetch is allowed, though an item pays for age. Its cost would be infinite."""
    problem, items = stated.problem, stated.problem.items
    if not problem.refresh.timers or problem.limits.origin_rate != 0:
        return False
    _, age_cost = unit_costs(problem)
    return bool(((items.request_rate > 0) & (items.update_rate > 0) & (age_cost > 0)).any())


def _replay(stated: Statement, tree: Mapping[str, Any], prices: RowPrices, claim: float) -> _Ruling:
    kind = _kind(tree)
    try:
        if kind == "copies":
            bound = copies_tree.replay(stated, tree, claim)
        elif kind == "quotas":
            bound = quotas.replay(stated, tree, prices, claim)
        elif kind == "split":
            bound = split_tree.replay(stated, tree, claim)
        else:
            raise Malformed(f"its kind is {validate.shown(kind)}")
    except Malformed as fault:
        return _Ruling("failed", f"The tree is malformed: {fault}.", None)
    except OutOfReach as reason:
        return _Ruling("unproven", f"The tree was not replayed to the end: {reason}.", None)
    if bound >= claim * (1 - ALLOWANCE):
        return _Ruling("proven", "The search tree was replayed.", bound)
    return _Ruling("failed", "The search tree does not prove the claim.", bound)


def _kind(tree: object) -> object:
    return tree.get("kind") if isinstance(tree, Mapping) else None


def _bound_without_prices(stated: Statement) -> float:
    """The bound with the rows left out, and no branching."""
    return lower_bound(priced(stated, {}), goal=0.0).value


def _out_of_time(bound: float) -> _Ruling:
    return _Ruling("unproven", _OUT_OF_TIME, bound, out_of_time=True)


# The findings that follow from the ruling


def _bound_finding(solution: Solution, ruling: _Ruling) -> Iterator[Finding]:
    claim, cost = solution.lower_bound, solution.cost
    if claim is None:
        return
    verdict, why = ruling.verdict, ruling.why
    if cost is not None and claim > cost + ALLOWANCE * abs(cost):
        verdict, why = "failed", f"The claim is above the stored cost, {cost:.14g}."
    proves = "" if ruling.bound is None else f"; the check proves {ruling.bound:.14g}"
    yield Finding("lower_bound", verdict, f"stored {claim:.14g}{proves}. {why}".rstrip(". "))


def _status_findings(stated: Statement, solution: Solution, ruling: _Ruling) -> Iterator[Finding]:
    status, cost, target = solution.status, solution.cost, solution.target_gap
    claims_a_policy = status not in ("infeasible", "unknown")
    if claims_a_policy != (solution.policy is not None):
        there_is = "no policy" if solution.policy is None else "a policy"
        yield Finding("status", "failed", f"it is {status}, but there is {there_is}")
    elif status == "infeasible":
        yield Finding("status", ruling.verdict, f"infeasible. {ruling.why}".rstrip("."))
    elif status == "unknown":
        yield Finding("status", "proven", "unknown: no policy is claimed")
    elif cost is not None:
        claimed_gap = _gap(cost, solution.lower_bound)
        if solution.gap is not None:
            evidence = (
                f"stored {solution.gap:.3g}; the stored cost and bound give {claimed_gap:.3g}"
            )
            yield decided("gap", abs(solution.gap - claimed_gap) <= ALLOWANCE, evidence)
        verdict: Outcome = "unproven" if stated.unknown else "proven"
        closed = _gap(cost - ruling.leeway, ruling.bound) <= target + ALLOWANCE
        if status == "optimal" and not closed:
            verdict = "unproven" if claimed_gap <= target + ALLOWANCE else "failed"
        proves = "none" if ruling.bound is None else f"{_gap(cost, ruling.bound):.3g}"
        evidence = f"{status}; a gap of {target:g} was asked for, and the check proves {proves}"
        yield Finding("status", verdict, evidence)


def _gap(cost: float, bound: float | None) -> float:
    if bound is not None and bound >= cost:
        return 0.0
    return math.inf if bound is None or cost == 0 else (cost - bound) / abs(cost)
