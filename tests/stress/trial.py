"""Solve one instance, and hold each claim of the answer against the truth."""

import math
import os
import warnings
from functools import cache, partial

import freshopt as fo
from stress.truth import policy_cost

#: Run as plain Python, for coverage, the compiled search warns of the infinities that it relies on.
_UNCOMPILED = os.environ.get("NUMBA_DISABLE_JIT") == "1"


class Trial:
    """The solves of one instance. A fault raises an exception.

    Args:
        may_stay_open: whether the paths that are forced excuse a gap.
        twice: whether to solve again as users do, with ``solve`` checking its own answer.
    """

    def __init__(self, may_stay_open, twice):
        self.may_stay_open, self.twice = may_stay_open, twice
        #: The status and the checker's verdict of the last solve.
        self.outcome = None

    def solve(self, subject, known, *, cost=None, closes=True, **options):
        """Solve a problem or a model, judge the answer, and return it.

        Args:
            known: the cost of some policy, the best if possible; infinite if none is known.
            cost: for a model, the function that gives the least that a policy can cost in it.
            closes: whether a gap that stays open is a fault.
        """
        closes = closes and not self.may_stay_open
        options.setdefault("time_limit", 30 if closes else 2)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore" if _UNCOMPILED else "error", RuntimeWarning)
            # The checker runs apart, so that no false claim is withdrawn before it is seen.
            solution = fo.solve(subject, check=False, **options)
            report = fo.check(solution)
        try:
            _judge(solution, known, cost or partial(policy_cost, solution.problem))
            assert report.verdict != "failed", f"the check failed:\n{report}"
            assert solution.status in ("optimal", "infeasible") or not closes, "left open"
            if self.twice and closes and not solution.custom:
                _judge_own_check(solution, fo.solve(subject, **options))
        except AssertionError as error:
            error.add_note(f"{solution.problem}, with {options}\n{solution}")
            raise
        self.outcome = solution.status, report.verdict
        return solution


def _judge(solution, known, cost):
    extra = abs(solution.extra_cost)
    assert solution.status != "infeasible" or known == math.inf, f"{known!r} is possible"
    if solution.lower_bound is not None:
        allowed = known + 1e-10 * (abs(known) + extra)
        assert solution.lower_bound <= allowed, f"a false bound, above {known!r}"
    if solution.policy is None:
        return
    true = cost(solution.policy)
    assert true < math.inf, "the policy breaks a limit"
    # A user's own variables, such as a slack, may be left higher than they need be.
    error = true - solution.cost if solution.custom else abs(true - solution.cost)
    assert error <= 1e-9 * (abs(true) + extra), f"the policy costs {true!r}"
    if solution.status == "optimal":
        gap = solution.cost - solution.lower_bound
        assert gap <= (solution.target_gap + 1e-12) * abs(solution.cost), "optimal, with a gap"


def _judge_own_check(unchecked, checked):
    assert checked.status == unchecked.status, f"a true claim was withdrawn:\n{checked}"
    assert checked.checked != "skipped", f"the claim was not checked:\n{checked}"


@cache
def warm_up():
    """Compile the search for many caches, so that no instance's time limit has to cover that."""
    caches = fo.Caches([10] + [5] * 18, capacity=1)
    fo.solve(fo.Problem(fo.Items([2.0, 1.0], 0.1), caches=caches), gap=0.5, time_limit=600)
