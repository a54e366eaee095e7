"""Have the checker confirm an answer before it is given, and withdraw a claim that fails."""

import math
import time
from dataclasses import replace
from typing import Any

from freshopt.checker.claims import confirm
from freshopt.checker.report import Verdict
from freshopt.core.display import finite
from freshopt.core.search import relative_gap
from freshopt.core.solution import Solution

#: The checker gets as long as the solve took, but no fewer seconds than these.
LEAST_SECONDS = 2.0

_GO_ON = "Save the solution, and 'freshopt check' can go on with no time limit."


def confirmed(solution: Solution) -> Solution:
    """The solution with ``checked`` set, if it claims to be optimal or infeasible."""
    if solution.status not in ("optimal", "infeasible") or solution.interrupted:
        return solution
    started, seconds = time.monotonic(), max(solution.seconds, LEAST_SECONDS)
    try:
        changes = _changes(solution, confirm(solution, seconds), seconds)
    except KeyboardInterrupt:
        changes = _unproven(solution, f"The check was interrupted. {_GO_ON}")
        changes["interrupted"] = True
    answer = replace(solution, seconds=solution.seconds + time.monotonic() - started, **changes)
    vars(answer)["evaluation"] = solution.evaluation  # spares a second pass over the items
    return answer


def _changes(solution: Solution, verdict: Verdict, seconds: float) -> dict[str, Any]:
    """The fields of a solution that the checker's verdict changes."""
    if verdict.outcome == "proven":
        return {"checked": "proven"}
    if verdict.outcome == "failed":
        return _withdrawn(solution, verdict)
    if verdict.out_of_time:
        return _unproven(solution, f"The check did not finish in its {seconds:.3g} s. {_GO_ON}")
    return _unproven(solution, f"The check could not confirm this answer. {verdict.reason}")


def _unproven(solution: Solution, note: str) -> dict[str, Any]:
    return {"checked": "unproven", "notes": (*solution.notes, note)}


def _withdrawn(solution: Solution, verdict: Verdict) -> dict[str, Any]:
    """Keep the policy, and claim no more than the checker itself proved."""
    claim = f"Method {solution.method} said '{solution.status}', but that failed the check."
    fault = "This is a fault in freshopt; please report it, with the problem."
    if solution.cost is None:
        note = f"{claim} {verdict.reason} The claim is withdrawn: a policy may exist. {fault}"
        # The conflict, its notes and its weights all explained the claim.
        gone: dict[str, Any] = {"conflict": None, "prices": {}, "tree": None, "proof": None}
        return {"status": "unknown", "checked": "unproven", "notes": (note,), **gone}
    bound = min(verdict.bound, solution.cost)
    gap = relative_gap(solution.cost, bound)
    still_optimal = verdict.policy_holds and gap <= solution.target_gap
    what = "Its bound" if still_optimal else "The claim"
    kept = f"{what} is withdrawn, and the lower bound is the one that the check proves."
    return {
        "status": "optimal" if still_optimal else "feasible",
        "checked": "proven" if still_optimal else "unproven",
        "lower_bound": finite(bound),
        "gap": finite(gap),
        "proof": solution.proof if bound > -math.inf else None,
        "notes": (*solution.notes, f"{claim} {verdict.reason} {kept} {fault}"),
    }
