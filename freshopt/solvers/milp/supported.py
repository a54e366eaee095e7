"""Solve a program, and count a solver's bound or infeasibility only with independent support.

The support is, in the order tried: the safe bound of the linear relaxation; a branch and bound of
our own; and a second run without presolve, if the program's numbers suit a solver's tolerances.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from freshopt.core.validate import Floats
from freshopt.solvers.milp import second_run
from freshopt.solvers.milp.branch_and_bound import Tree
from freshopt.solvers.milp.first_run import BLUR, FirstRun
from freshopt.solvers.milp.incumbent import Accept
from freshopt.solvers.milp.presolve import Box
from freshopt.solvers.milp.program import TIMED_OUT, Outcome, Program, Request

#: Nodes of our own search before a second run is tried, and where that cannot settle the matter.
#: A node takes about a millisecond, and counts once more for every so many entries of the matrix.
FEW_NODES, MANY_NODES, _ENTRIES = 300, 20_000, 3000
#: With more open integers than this, so few nodes seldom close the search, and a third are tried.
_FEW_INTEGERS = 40
#: A range that propagation leaves this narrow is of the size of a row's slack.
_SQUEEZED = 1e-9


class Result(NamedTuple):
    """The best accepted point, a bound that holds, and why that is short of the gap, if it is.

    The bound is at most the cutoff. It is infinite if there is no point.
    """

    values: Floats | None
    bound: float
    notes: tuple[str, ...]


def solve(
    program: Program,
    request: Request,
    accept: Accept,
    *,
    cutoff: float = math.inf,
    attained: bool = False,
    start: Floats | None = None,
    watch: Callable[[float], object] | None = None,
) -> Result:
    """Find the best point and prove it. Here ``request.gap`` is a fraction of the best cost.

    Args:
        accept: rechecks a point, whose integers are whole, and keeps it if it is of use. Where
            all variables are integers, False rules that point out of the bound.
        cutoff: only cheaper points are sought.
        attained: whether some point of this program is known to cost no more than the cutoff.
        start: values of the integers to try first; NaN for any that are not known.
        watch: called now and then with the proven bound. If it returns true, the solve stops.
    """
    run = Run(program, request, accept, cutoff=cutoff, attained=attained, watch=watch)
    if start is not None:
        run.start_from(start)
    run.search()
    run.support()
    return Result(run.best.point, min(run.bound, run.best.cutoff), tuple(run.notes))


class Run(FirstRun):
    """:func:`solve` in its steps, for a caller that may find support not worth its time."""

    def support(self, cutoff: float = math.inf) -> None:
        """Raise the proven bound to the solver's claim, or find the points that it missed."""
        best, doubt = self.best, ""
        best.cutoff = min(best.cutoff, cutoff)
        if self.claim.status == "unbounded" and self.bound == -math.inf:
            return
        if not self.done and (box := self._box()) is not None:
            doubt = self._confirm(box)
        short = self.bound < best.goal and not (self._stopped and self.request.seconds)
        if self._contradicted() or self.claim.status == "failed" or (doubt and short):
            self.notes.append(
                f"{self._doubt() or doubt}, so only what was proven without it counts."
            )
        elif short and self.claim.timed_out and self.request.seconds and not self._cut_short:
            self.notes.append(TIMED_OUT)
        elif short and self.bound < self.claim.bound - self._blur:
            why = "the model's numbers are too fine" if self.request.seconds else "time ran out"
            self.notes.append(f"The solver claims more than could be confirmed: {why}.")

    def _confirm(self, box: Box) -> str:
        """Search, and run the solver again if that is not enough. Returns what is in doubt."""
        tight = self._tightened(box)
        tree = Tree(tight, self.best, self.bound)
        weight = 1 + tree.program.rows.nnz // _ENTRIES
        # A solver that the user's own limits stopped is followed no further than it went.
        enough = self.claim.bound if self.claim.status == "stopped" else math.inf
        few = FEW_NODES // (1 if tree.program.declared.sum() <= _FEW_INTEGERS else 3)
        self._grow(tree, 1 + few // weight, enough)
        doubt = self._doubt()
        unconfirmed = self.bound < self.claim.bound or self._cut_short
        if unconfirmed and not (self.done or doubt) and (tree.open or self.bound == -math.inf):
            doubt = self._run_again(tight, box)
        if doubt:
            self._grow(tree, MANY_NODES // weight, enough)
        return self._doubt() or doubt

    def _run_again(self, tight: Program, box: Box) -> str:
        """Take the bound on which a second run agrees with the first, or say why there is none."""
        best, program = self.best, self._for_solver(tight, box)
        if (allowance := second_run.allowance(program, best.unit)) is None:
            # A full row squeezes its variables into its slack. They only seem tiny for that.
            squeezed = ~program.whole & (box.upper - box.lower < _SQUEEZED)
            lower = np.where(squeezed, self.program.lower, program.lower)
            program = program.within(lower, np.where(squeezed, self.program.upper, program.upper))
            allowance = second_run.allowance(program, best.unit)
        if allowance is None:
            return "The model's numbers are too far apart for a solver's tolerances"
        request = second_run.request(self._solver_request(), allowance)
        again = self._ask(program, request)
        allowance = second_run.allowance(program, request.unit) or allowance
        if self.claim.status == "stopped" != again.status and not self.done:
            self.claim = self._ask(program, self._solver_request())  # there is time left for it
        if self._contradicted() or self._contradicted(again):
            self.claim = max(self.claim, again, key=lambda outcome: outcome.bound)
            return self._doubt()
        self._prove(min(min(self.claim.bound, again.bound) - allowance, best.cutoff))
        if self.done or self.claim.status == again.status == "stopped":
            return ""
        if self.bound >= min(self.claim.bound, best.cutoff) - self._blur > -math.inf:
            return ""
        return "A second run, without presolve, did not confirm the solver's claim"

    def _grow(self, tree: Tree, nodes: int, enough: float) -> None:
        for first in range(0, nodes, 100):
            if self.done or not any(node.bound < enough for node in tree.open):
                break
            tree.search(min(100, nodes - first), self.request.deadline, enough)
            self._prove(tree.bound)
        self._prove(tree.bound)

    def _contradicted(self, claim: Outcome | None = None) -> bool:
        known = self.best.cutoff if self.attained else self.best.value
        return (claim or self.claim).bound > known + self._blur

    def _doubt(self) -> str:
        """Why the solver's claim is of no use, if it is not."""
        if self.claim.status == "failed":
            return f"The solver failed ({self.claim.reason})"
        if self.claim.status == "unbounded":
            return "The solver wrongly called the model unbounded"
        if self._contradicted():
            return "The solver claimed a bound that a policy contradicts"
        point = self.claim.values
        if point is not None and self.program.value(point) < self.best.cutoff - self._blur:
            return "The solver's best point holds only within its tolerances"
        return ""

    @property
    def _blur(self) -> float:
        """A difference in cost that means nothing."""
        return max(self.request.gap / 10, BLUR) * self.best.unit
