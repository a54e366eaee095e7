"""Recheck what a solution claims, from its problem, its placement, its prices and its tree alone.

Nothing here uses a solver, or the code that computed the claims.
"""

import math
import os
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from freshopt.checker import bounds, clock
from freshopt.checker.bounds import Proof
from freshopt.checker.figures import Figures
from freshopt.checker.intervals import Interval
from freshopt.checker.prices import is_number
from freshopt.checker.report import ALLOWANCE, Check, Finding, Outcome, Verdict, finding
from freshopt.checker.split_many import only_split
from freshopt.checker.statement import Statement
from freshopt.core import validate
from freshopt.core.errors import InputError
from freshopt.core.solution import Solution
from freshopt.core.validate import Floats
from freshopt.io.solution_file import read_solution_record

#: Figures that differ by less than this differ only by underflow.
_NEGLIGIBLE = 1e-270


def check(
    solution: Solution | str | os.PathLike[str], *, progress: Callable[[str], None] | None = None
) -> Check:
    """Recheck the limits, cost, lower bound and status of a solution, or of a saved one.

    ``progress`` is called now and then with a line that says where the check stands.
    """
    stored = None
    if isinstance(solution, str | os.PathLike):
        solution, stored = read_solution_record(solution)
    elif not isinstance(solution, Solution):
        raise InputError(
            f"check got {validate.shown(solution)}. Give it a freshopt.Solution, or a file's path."
        )
    with clock.running(math.inf, progress):
        return _examine(solution, stored).report


def confirm(solution: Solution, seconds: float) -> Verdict:
    """Run :func:`check` for ``solve``, and leave unproven whatever takes over so many seconds."""
    try:
        with clock.running(time.monotonic() + seconds, None):
            report, of_policy, proof = _examine(solution, None)
    except clock.OutOfTime:  # before the policy was recomputed
        return Verdict("unproven", -math.inf, True, True, bounds.ran_out(0.0).why)
    except MemoryError:
        return Verdict("unproven", -math.inf, True, False, "The check ran out of memory.")
    bound = -math.inf if proof.value is None else proof.value
    if solution.status == "infeasible" and proof.verdict == "proven":
        bound = math.inf
    holds = all(finding.verdict != "failed" for finding in of_policy)
    return Verdict(report.verdict, bound, holds, proof.out_of_time, _reason(report, holds, proof))


class _Examined(NamedTuple):
    """A report, those of its findings that are about the policy, and the proof of the bound."""

    report: Check
    of_policy: list[Finding]
    proof: Proof


@np.errstate(all="ignore")
def _examine(solution: Solution, stored: Mapping[str, Any] | None) -> _Examined:
    clock.tick("recomputing the policy")
    stated = Statement(solution.problem)
    of_policy, figures = _policy_findings(stated, solution, stored)
    prices, faults = bounds.read_prices(stated, solution)
    try:
        proof = _prove(stated, solution, prices, figures)
    except clock.OutOfTime:
        proof = bounds.ran_out(0.0)  # no cost is negative
    of_bound = [*faults, *_bound(solution, proof), *_gap_and_status(stated, solution, proof)]
    report = Check((*of_policy, *of_bound), None if proof.value == math.inf else proof.value)
    return _Examined(report, of_policy, proof)


def _prove(
    stated: Statement, solution: Solution, prices: Mapping[str, Floats], figures: Figures | None
) -> Proof:
    if why := bounds.beyond_the_check(stated, solution):
        return Proof("unproven", why, None)
    clock.tick("pricing each item")
    boxes = isinstance(solution.tree, Mapping) and solution.tree.get("kind") == "split"
    if not boxes and (given := only_split(stated)) is not stated:
        stated, figures = given, None  # the policy may list other caches
    if solution.status == "infeasible":
        return bounds.prove_infeasible(stated, solution, prices)
    return bounds.prove_bound(stated, solution, prices, figures)


def _reason(report: Check, policy_holds: bool, proof: Proof) -> str:
    """Why not every claim is proven, in one sentence."""
    if report.verdict == "proven":
        return ""
    if policy_holds and proof.verdict == report.verdict:
        return proof.why
    first = next(finding for finding in report.findings if finding.verdict == report.verdict)
    verb = "refutes" if first.verdict == "failed" else "cannot prove"
    return f"The check {verb} the {first.claim}: {first.evidence}."


def _policy_findings(
    stated: Statement, solution: Solution, stored: Mapping[str, Any] | None
) -> tuple[list[Finding], Figures | None]:
    """The limits and each stored figure of the policy; and its figures if it keeps the limits."""
    problem, policy = solution.problem, solution.policy
    if policy is None:
        evidence = f"stored {solution.cost!r}, but there is no policy"
        return [Finding("cost", "failed", evidence)] * (solution.cost is not None), None
    width, count = len(policy.split), problem.caches.count or len(policy.split)
    if width > count or (width < count and problem.kind != "few"):
        evidence = f"the policy has {width:,} caches, the problem {count:,}"
        return [Finding("split", "failed", evidence)], None
    figures = Figures(stated, policy)
    if stored is None:  # what a file of this solution would hold
        stored = {name: getattr(solution.evaluation, name) for name in figures.totals}
    limits = list(figures.limits())
    kept = all(limit.verdict == "proven" for limit in limits)
    return [*limits, *_figures(stated, solution, stored, figures)], figures if kept else None


def _figures(
    stated: Statement, solution: Solution, stored: Mapping[str, Any], figures: Figures
) -> Iterator[Finding]:
    totals = dict(figures.totals)
    charges, lemma = totals.pop("extra_cost"), totals["fetch_cost"] + totals["age_cost"]
    if stated.unknown or stated.series is None:
        yield Finding("cost", "unproven", "it may depend on a class that the check does not know")
    elif solution.custom:
        yield _figure("cost", solution.cost, lemma, solution.extra_cost)
    else:
        yield _figure("cost", solution.cost, lemma + charges)
    if stated.charges or solution.extra_cost:
        if solution.custom or stated.unknown:
            yield Finding("extra_cost", "unproven", "the check does not know all of its terms")
        else:
            yield _figure("extra_cost", solution.extra_cost, charges)
    for name, true in totals.items():
        if name == "age_cost" and stated.series is None:
            yield Finding(name, "unproven", "the check does not know the class of the ageing cost")
        elif name in stored:
            yield _figure(name, stored[name], true)


def _figure(name: str, stored: Any, true: Interval, extra: float = 0.0) -> Finding:
    low, high = float(true.lo) + extra, float(true.hi) + extra
    slack = ALLOWANCE * (float(true.lo) + abs(extra)) + _NEGLIGIBLE
    agrees = is_number(stored) and high - slack <= stored <= low + slack
    evidence = f"stored {validate.shown(stored)}, recomputed {high:.14g}"
    return finding(name, agrees, f"{stored:.14g}" if agrees else evidence)


def _bound(solution: Solution, proof: Proof) -> Iterator[Finding]:
    if (claimed := solution.lower_bound) is None:
        return
    verdict, why, cost = proof.verdict, proof.why, solution.cost
    if cost is not None and claimed > cost + ALLOWANCE * abs(cost):
        verdict, why = "failed", f"The claim is above the stored cost, {cost:.14g}."
    proves = "" if proof.value is None else f"; the check proves {proof.value:.14g}"
    yield Finding("lower_bound", verdict, f"stored {claimed:.14g}{proves}. {why}".rstrip(". "))


def _gap_and_status(stated: Statement, solution: Solution, proof: Proof) -> Iterator[Finding]:
    status, cost, target = solution.status, solution.cost, solution.target_gap
    if (solution.policy is None) != (status in ("infeasible", "unknown")):
        has = "no" if solution.policy is None else "a"
        yield Finding("status", "failed", f"it is {status}, but there is {has} policy")
    elif status == "infeasible":
        yield Finding("status", proof.verdict, f"infeasible. {proof.why}".rstrip("."))
    elif status == "unknown":
        yield Finding("status", "proven", "unknown: no policy is claimed")
    elif cost is not None:
        gap, proven_gap = _gap(cost, solution.lower_bound), _gap(cost, proof.value)
        if solution.gap is not None:
            evidence = f"stored {solution.gap:.3g}; the stored cost and bound give {gap:.3g}"
            yield finding("gap", abs(solution.gap - gap) <= ALLOWANCE, evidence)
        verdict: Outcome = "unproven" if stated.unknown else "proven"
        closed = _gap(cost - proof.leeway, proof.value) <= target + ALLOWANCE
        if status == "optimal" and not closed:
            verdict = "unproven" if gap <= target + ALLOWANCE else "failed"
        proves = "none" if proof.value is None else f"{proven_gap:.3g}"
        evidence = f"{status}; a gap of {target:g} was asked for, and the check proves {proves}"
        yield Finding("status", verdict, evidence)


def _gap(cost: float, bound: float | None) -> float:
    if bound is not None and bound >= cost:
        return 0.0
    return math.inf if bound is None or cost == 0 else (cost - bound) / abs(cost)
