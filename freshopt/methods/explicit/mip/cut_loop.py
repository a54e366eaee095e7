"""Solve a Pyomo formulation: solve, price the answer by Lemma 1, add lines, and solve again."""

import math
import time
from collections.abc import Container
from itertools import chain, compress

from freshopt.core.policy import Policy
from freshopt.core.search import Search
from freshopt.core.validate import Floats
from freshopt.formulations.base import Formulation
from freshopt.solvers.milp.from_pyomo import Compiled
from freshopt.solvers.milp.nonlinear import NonlinearSolve
from freshopt.solvers.milp.program import Program, Request
from freshopt.solvers.milp.solve import Incumbent, MilpSolve, check_solver, run_solver

#: An answer that breaks a limit within the solver's tolerance is sought again with less room.
_MARGINS = (1e-9, 1e-7, 1e-5)


class CutLoop:
    """One formulation on its way to a proven gap.

    Args:
        strict: as for :class:`Compiled`.
    """

    #: How far, relatively, an accepted answer's cost may fall below a true bound.
    leeway = 1e-9

    def __init__(
        self, search: Search, formulation: Formulation, strict: Container[int] = ()
    ) -> None:
        self.search, self.formulation, self.model = search, formulation, formulation.model
        self.compiled = Compiled(self.model, formulation.implied_integers(), strict)
        self.chosen_split = search.problem.kind in ("few", "free")
        #: The size of the objective, until there is a policy to measure it by.
        self.guess = float(search.problem.b.sum() or search.problem.a.sum()) or 1.0
        #: The bound that holds without this model.
        self.floor = search.bound
        #: Whether the last point was a policy that keeps every constraint.
        self.kept = False
        #: Whether lines have been added since the model was last solved.
        self.added = False
        #: A point that needs items which the model leaves out.
        self.spilling: Floats | None = None
        self._notice_crossed_bounds()

    def _notice_crossed_bounds(self) -> None:
        """Prove a model infeasible whose bounds cross. Solvers fail on it, or ignore one bound."""
        compiled, program = self.compiled, self.compiled.program()
        if not program.crossed:
            return
        self.search.prove(math.inf, "solver")
        if not self.formulation.presolved.reduced:  # the user knows this model's names
            variables = compress(compiled.variables, program.crossed_columns)
            first = next(chain(variables, compress(compiled.rows, program.crossed_rows)))
            self.search.notes.append(f"No value lies within the bounds of model.{first.name}.")

    @property
    def unit(self) -> float:
        """The size of the objective."""
        search = self.search
        if search.policy is None:
            return self.guess
        return abs(search.cost - search.extra_cost) + abs(search.extra_cost) or self.guess

    def run(self) -> None:
        """Go on until the gap is proven, time is up, or no line is left to add."""
        search = self.search
        check_solver(search, integers=bool(self.compiled.program().declared.any()))
        if search.problem.kind == "equal" and self.formulation.outer is not None:
            self._refine_relaxation()
        notes: list[str] = []
        while not search.finished:
            unit, started, self.added = self.unit, time.monotonic(), False
            run, self.spilling = self._new_run(self.compiled.program()), None
            run.search()
            if run.claim.status == "unbounded" and run.bound == -math.inf:
                self.unbounded()
            point = run.claim.values
            if point is not None and not search.finished:
                point = run.program.rounded(point)
                self.kept = run.program.keeps_integer_rows(point) and self.use_point(point)
                if self.formulation.spills():
                    return
                self._polish(point)
            # Support is dear, and wasted on a bound that the next round will soon pass.
            closes = run.claim.bound >= search.cost - search.target_gap * abs(search.cost)
            if closes or not self.added or time.monotonic() - started > search.remaining / 4:
                run.confirm(search.cost)
            notes = run.notes
            if self.spilling is not None and not search.finished:
                self.compiled.load(self.spilling)
                return
            if not (self.added or self.unit < unit / 1.5):
                break
        if not (notes or search.finished) and self.formulation.outer is not None:
            notes = ["Some miss share is too small for a solver to follow the age term there."]
        search.notes += notes

    def accept(self, policy: Policy) -> bool:
        """Offer the policy that the model's variables describe. False if it is not allowed."""
        return self.search.offer(policy)

    def unbounded(self) -> None:
        """Hear that the solver calls the model unbounded, which none of ours is."""

    def request(self) -> Request:
        """How to solve the model now."""
        part = 0.9 if self.formulation.outer is None else 0.5  # the rest is for the lines
        gap = part * self.search.target_gap
        return Request.of(self.search, self.unit, gap, delicate=self.chosen_split)

    def _new_run(self, program: Program) -> MilpSolve | NonlinearSolve:
        request, cost = self.request(), self.search.cost
        if self.compiled.nonlinear:
            return NonlinearSolve(self.compiled, request, self.use_point, self._prove)
        return MilpSolve(
            program, request, self.use_point, cutoff=cost, attained=True, watch=self._prove
        )

    def use_point(self, point: Floats) -> bool:
        if self.search.infeasible and self.compiled.program().crossed:
            return False
        self.compiled.load(point)
        if self.formulation.spills():
            self.spilling = point
            return True
        tolerance = 0.3 * self.search.target_gap * self.unit
        added = self.formulation.refine(tolerance, self.search.deadline)
        self.kept = self.accept(self.formulation.policy())
        if self.formulation.outer is not None and not (self.kept or added):
            self.compiled.load(point)  # a row that holds the cost needs finer lines than the gap
            added = self.formulation.refine(tolerance / 1000, self.search.deadline)
        self.added |= added
        self._prove(-math.inf)
        return self.kept

    def _prove(self, bound: float) -> bool:
        """Record a bound, and drop any that the best policy contradicts. True if finished."""
        search = self.search
        if max(bound, search.bound) > search.cost + self.leeway * self.unit > self.floor:
            search.notes.append("A bound that a policy contradicts was dropped.")
            search.bound = self.floor if search.bound > search.cost else search.bound
        else:
            search.bound = min(search.bound, max(search.cost, self.floor))
            search.prove(min(bound, search.cost), "solver")
        search.report()
        return search.finished

    def _refine_relaxation(self) -> None:
        """Find most of the lines with linear programs, which are far quicker."""

        def use(point: Floats) -> bool:
            self.use_point(point)
            return True

        self.added = self.request().uses_highs and not self.compiled.nonlinear
        while self.added and not (self.search.finished or self.formulation.spills()):
            self.added, program = False, self.compiled.program().relaxed()
            MilpSolve(
                program, self.request(), use, cutoff=self.search.cost, watch=self._prove
            ).search()

    def _polish(self, point: Floats) -> None:
        """Where shares are variables, converge on the best for this placement; mend near misses."""
        added = self.added
        while self.chosen_split and self.added and not self.search.finished:
            self.added = False
            self._solve_again(point)
        if not self.kept and (self.chosen_split or not added):
            self._tighten(point if self.chosen_split else None)
        self.added |= added
        if not (self.kept or self.added) and self.search.problem.kind == "few":
            self._tighten(None)

    def _tighten(self, point: Floats | None) -> None:
        if self.search.remaining == 0:
            return
        try:
            for margin in _MARGINS:
                self.formulation.own.margin = margin
                self.compiled.read_again()
                self._solve_again(point)
                # A margin also keeps miss shares off 0, and there the least need not be the best.
                if self.search.finished or (self.kept and self.search.problem.kind != "few"):
                    return
        finally:
            self.formulation.own.margin = 0.0
            self.compiled.read_again()

    def _solve_again(self, point: Floats | None) -> None:
        """Look for a point only: with the integers of ``point``, if one is given."""
        program, request = self.compiled.program(), self.request()
        if self.compiled.nonlinear:
            if point is None or not program.whole.any():
                self._new_run(program).search()
        elif point is not None:
            Incumbent(program, request, self.use_point).try_partial(point, program.whole)
        elif (found := run_solver(program, request).values) is not None:
            Incumbent(program, request, self.use_point).try_rough(found)
