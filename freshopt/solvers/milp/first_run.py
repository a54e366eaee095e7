"""The first steps of a supported solve: the relaxation with its safe bound, and the solver."""

import math
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from freshopt.core.validate import Floats
from freshopt.solvers.milp import core_first, raw, second_run
from freshopt.solvers.milp.branch_and_bound import NEARLY_WHOLE, can_list, linear_bound
from freshopt.solvers.milp.incumbent import Accept, Incumbent, for_solver
from freshopt.solvers.milp.presolve import Box, Propagator, with_small_coefficients
from freshopt.solvers.milp.program import EPSILON, Outcome, Program, Request
from freshopt.solvers.milp.safe_bound import SafeBound, proves_infeasible
from freshopt.solvers.milp.whole_steps import rounded_rows

#: How often the program may be scaled afresh, as the size of its optimum becomes known.
_RESCALINGS = 5
#: Costs that differ by this fraction of the objective's size are the same to a solver.
BLUR = 1e-9


class FirstRun:
    """A program on its way to a solver's claim. The arguments are those of ``supported.solve``."""

    def __init__(
        self,
        program: Program,
        request: Request,
        accept: Accept,
        *,
        cutoff: float = math.inf,
        attained: bool = False,
        watch: Callable[[float], object] | None = None,
    ) -> None:
        self.program, self.request, self.watch, self.attained = program, request, watch, attained
        self.best = Incumbent(program, request, accept, cutoff)
        #: What is proven, and what the solver says.
        self.bound, self.claim = -math.inf, Outcome("stopped")
        self.notes: list[str] = []
        self._tight, self._stopped = program, False
        self._root: SafeBound | None = None
        #: Whether the solver was stopped only to leave time for a second run.
        self._cut_short = False

    @property
    def done(self) -> bool:
        """Whether the gap is proven, or the solve has to stop."""
        return self.bound >= self.best.goal or self._stopped or self.request.seconds == 0

    def start_from(self, start: Floats) -> None:
        """Try the integers of a point, where they are whole."""
        self.best.complete(start, self.program.declared & (start == start.round()))

    def search(self) -> None:
        """Solve the relaxation and run the solver, again if the objective's scale was far off."""
        if can_list(self.program, Box(self.program.lower, self.program.upper)):
            self.claim = self._ask(self.program, self._solver_request())  # a list will support it
            return
        for _ in range(_RESCALINGS):
            unit = self.best.unit
            relaxed = self._relax()
            if relaxed is not None and 0.01 * unit <= self.best.unit <= 100 * unit:
                self._run_solver(relaxed)
                loose = self.claim.status == "optimal" and self.claim.bound < self.best.goal
                if unit / (1.1 if loose else 100) <= self.best.unit <= 100 * unit:
                    return
            if self.done:
                return

    @property
    def _ceiling(self) -> float:
        """A cutoff that leaves the best point well inside, so that no LP is barely feasible."""
        return self.best.cutoff + self.best.unit / 100

    def _box(self) -> Box | None:
        """Bounds on the points worth finding; None, and proven so, if there is no such point."""
        cutoff = self._ceiling
        box = Box(self.program.lower, self.program.upper)
        if self._root is not None:
            box = self._root.fix(self.best.cutoff + BLUR * self.best.unit)
        if (found := Propagator(self.program)(box, cutoff)) is None:
            self._prove(cutoff if self._root is None else self.best.cutoff)
        return found

    def _tightened(self, box: Box) -> Program:
        return with_small_coefficients(rounded_rows(self.program.within(*box)))

    def _for_solver(self, tight: Program, box: Box) -> Program:
        return for_solver(tight.within(self.program.lower, self.program.upper), box)

    def _relax(self) -> Outcome | None:
        """Tighten the program, and take the safe bound of its linear relaxation."""
        best, self._root = self.best, None
        ceiling = self._ceiling
        if (box := self._box()) is None:
            return None
        tight = self._tightened(box)
        self._tight = self._for_solver(tight, box)
        request = self.request if self.request.uses_highs else self.request.auxiliary()
        request = replace(request, unit=best.unit, good_enough=-math.inf)
        relaxation = replace(self._tight, implied=self._tight.whole)
        outcome = raw.solve(relaxation, replace(request, interior=core_first.is_large(tight)))
        if proves_infeasible(tight, box, outcome.ray):
            self._prove(ceiling)
            return None
        if (point := outcome.values) is not None:
            if np.abs(point - point.round())[tight.whole].max(initial=0.0) < NEARLY_WHOLE:
                best.offer_rounded(point)
            if best.point is None:
                best.unit = tight.size(point) or best.unit
        if outcome.duals is not None:
            self._root = SafeBound(tight, box, outcome.duals)
        if (bound := self._root.value if self._root else -math.inf) == -math.inf:
            bound = linear_bound(tight, box, outcome.duals, point)
        self._prove(min(bound, ceiling))
        return outcome

    def _run_solver(self, relaxed: Outcome) -> None:
        request = self.request
        if request.uses_highs and (self.done or not self._tight.declared.any()):
            self.claim = relaxed if not self._tight.declared.any() else self.claim
            return
        request = self._solver_request()
        if request.uses_highs and core_first.is_large(self._tight):
            self._search_cores(relaxed, request)
            if self.done or (box := self._box()) is None:
                return
            self._tight = self._for_solver(self._tight, box)
        elif second_run.allowance(self._tight, request.unit) is not None:
            # A claim that leaves no time for a second run would count for nothing.
            request = replace(request, deadline=request.deadline - request.seconds / 2)
        self.claim = self._ask(self._tight, request)
        self._cut_short = self.claim.status == "stopped" and request.seconds == 0

    def _solver_request(self) -> Request:
        """The solver gets most of the gap, at the least that the optimum is likely to be."""
        unit = self.best.unit or 1.0
        size = min(unit, abs(self.best.cutoff), max(self.bound, unit / 2))
        return replace(self.request, unit=unit, gap=0.8 * self.request.gap * size / unit)

    def _search_cores(self, relaxed: Outcome, request: Request) -> None:
        if relaxed.values is None or relaxed.duals is None:
            return
        near = max(self.bound + request.gap * request.unit, request.good_enough)
        for core in core_first.cores(self._tight, relaxed.values, relaxed.duals, request.unit):
            if not self.done:
                deadline = time.monotonic() + request.seconds / 8
                brief = replace(request, deadline=deadline, gap=request.gap / 4, good_enough=near)
                self._ask(core, brief)

    def _ask(self, program: Program, request: Request) -> Outcome:
        """Run the solver, and try its points as they come."""
        seen = np.zeros(0)

        def watch(so_far: Outcome) -> bool:
            nonlocal seen
            if so_far.values is not None and not np.array_equal(so_far.values, seen):
                seen = so_far.values
                self.best.offer_rounded(seen)
            self._prove(self.bound)
            return self.done

        outcome = raw.solve(program, request, self.best.point, watch)
        watch(outcome)
        return outcome

    def _prove(self, bound: float) -> None:
        self.bound = max(self.bound, bound)
        if self.watch is not None:
            # Where large terms cancel, their rounding is a real part of the objective's value.
            rounding = 4 * EPSILON * max(self.best.unit, abs(self.program.constant))
            self._stopped |= bool(self.watch(self.bound - rounding))
