"""Solve a Pyomo formulation by outer approximation (Kelley's cutting-plane method, with integers).

A formulation may hold up each convex age term by a few straight *lines*. It is then a relaxation:
its bound is a true bound, but its best point may cost more than it says. Each round

1. solves the model as it stands;
2. prices every point that the solver finds as a policy, and adds lines where it was priced too low;
3. polishes the solver's best point, if its shares can move or it just breaks a limit;
4. confirms the solver's bound, unless the next round is about to pass it.

The rounds end when the gap is closed or no line is new. A model that states its costs exactly has
no lines, and as a rule needs one round.

A point that uses a *spill* (see ``formulations/presolve.py``) is no policy. The loop then ends,
with that point in the variables, so that its caller can add items.
"""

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

#: A point that breaks a limit within the solver's tolerance is sought again, with every limit
#: tightened by each of these fractions in turn.
_MARGINS = (1e-9, 1e-7, 1e-5)


class CutLoop:
    """One formulation on its way to a proven gap.

    For a model that a user has added to, a subclass overrides ``accept`` and ``unbounded``.

    Args:
        strict: as for :class:`Compiled`.
    """

    #: How far, relatively, an accepted policy's cost may fall below a true bound.
    leeway = 1e-9

    def __init__(
        self, search: Search, formulation: Formulation, strict: Container[int] = ()
    ) -> None:
        self.search, self.formulation, self.model = search, formulation, formulation.model
        self.compiled = Compiled(self.model, formulation.implied_integers(), strict)
        self.chosen_split = search.problem.kind in ("few", "free")
        #: The size of the objective, until there is a policy to measure it by.
        self._first_unit = float(search.problem.b.sum() or search.problem.a.sum()) or 1.0
        #: The bound that holds without this model.
        self._earlier_bound = search.bound
        #: Whether the last point was a policy that keeps every constraint.
        self._last_allowed = False
        #: Whether lines have been added since the model was last solved.
        self._new_lines = False
        #: A point of this round that uses a spill.
        self._spilling: Floats | None = None
        self._crossed = self._prove_if_crossed()

    @property
    def unit(self) -> float:
        """The size of the objective."""
        search = self.search
        if search.policy is None:
            return self._first_unit
        return abs(search.cost - search.extra_cost) + abs(search.extra_cost) or self._first_unit

    def request(self) -> Request:
        """How to solve the model now."""
        part = 0.5 if self.formulation.needs_refining else 0.9  # the rest is for the lines
        gap = part * self.search.target_gap
        return Request.of(self.search, self.unit, gap, delicate=self.chosen_split)

    def run(self) -> None:
        """Go on until the gap is proven, time is up, or no line is left to add."""
        search, formulation = self.search, self.formulation
        check_solver(search, integers=bool(self.compiled.program().declared.any()))
        if search.problem.kind == "equal" and formulation.outer is not None:
            self._add_lines_by_relaxations()

        notes: list[str] = []
        while not search.finished:
            unit, started = self.unit, time.monotonic()
            self._new_lines, self._spilling = False, None
            run = self._new_solve(self.compiled.program())
            run.search()
            if run.claim.status == "unbounded" and run.bound == -math.inf:
                self.unbounded()

            if run.claim.values is not None and not search.finished:
                point = run.program.rounded(run.claim.values)
                self._last_allowed = run.program.keeps_integer_rows(point) and self.use_point(point)
                if formulation.spills():
                    return
                self._polish(point)

            # Confirming is dear, and wasted on a bound that the next round will soon pass.
            closes_gap = run.claim.bound >= search.cost - search.target_gap * abs(search.cost)
            few_rounds_left = time.monotonic() - started > search.remaining / 4
            if closes_gap or few_rounds_left or not self._new_lines:
                run.confirm(search.cost)
            notes = run.notes
            if self._spilling is not None and not search.finished:
                self.compiled.load(self._spilling)
                return

            # A much cheaper policy means that the model was solved to too coarse a gap.
            if not (self._new_lines or self.unit < unit / 1.5):
                break

        if not notes and not search.finished and formulation.outer is not None:
            notes = ["Some miss share is too small for a solver to follow the age term there."]
        search.notes += notes

    def use_point(self, point: Floats) -> bool:
        """Step 2: add the lines that a point calls for, and offer its policy. True if allowed."""
        search, formulation = self.search, self.formulation
        if self._crossed:
            return False
        self.compiled.load(point)
        if formulation.spills():
            self._spilling = point
            return True  # it is a point of the model, which the bound must cover
        tolerance = 0.3 * search.target_gap * self.unit
        added = formulation.refine(tolerance, search.deadline)
        self._last_allowed = self.accept(formulation.policy())
        if formulation.outer is not None and not self._last_allowed and not added:
            # A user's row that holds the cost needs finer lines than the gap does.
            self.compiled.load(point)
            added = formulation.refine(tolerance / 1000, search.deadline)
        self._new_lines |= added
        self._prove(-math.inf)  # no new bound, but the policy may contradict the old one
        return self._last_allowed

    def accept(self, policy: Policy) -> bool:
        """Offer the policy that the model's variables describe. False if it is not allowed."""
        return self.search.offer(policy)

    def unbounded(self) -> None:
        """Hear that the solver calls the model unbounded, which none of ours is."""

    def _new_solve(self, program: Program) -> MilpSolve | NonlinearSolve:
        request, cost = self.request(), self.search.cost
        if self.compiled.nonlinear:
            return NonlinearSolve(self.compiled, request, self.use_point, self._prove)
        return MilpSolve(
            program, request, self.use_point, cutoff=cost, attained=True, watch=self._prove
        )

    def _prove(self, bound: float) -> bool:
        """Record a bound, and drop any of this model's that a policy contradicts.

        Returns whether the search is finished.
        """
        search, earlier = self.search, self._earlier_bound
        most = search.cost + self.leeway * self.unit
        if max(bound, search.bound) > most and earlier < most:
            search.notes.append("A bound that a policy contradicts was dropped.")
            if search.bound > search.cost:
                search.bound = earlier
        else:
            search.bound = min(search.bound, max(search.cost, earlier))
            search.prove(min(bound, search.cost), "solver")
        search.report()
        return search.finished

    def _prove_if_crossed(self) -> bool:
        """Prove a model infeasible whose bounds cross. Solvers fail on it, or ignore one bound."""
        compiled, program = self.compiled, self.compiled.program()
        if not program.crossed:
            return False
        self.search.prove(math.inf, "solver")
        if not self.formulation.presolved.reduced:  # the user knows this model's names
            variables = compress(compiled.variables, program.crossed_columns)
            first = next(chain(variables, compress(compiled.rows, program.crossed_rows)))
            self.search.notes.append(f"No value lies within the bounds of model.{first.name}.")
        return True

    def _add_lines_by_relaxations(self) -> None:
        """Under an equal split, find most of the lines with LPs, which are far quicker."""
        search = self.search
        if self.compiled.nonlinear or not self.request().uses_highs:
            return

        def use(point: Floats) -> bool:
            self.use_point(point)
            return True  # a point of the relaxation, whether or not it rounds to a policy

        self._new_lines = True
        while self._new_lines and not search.finished and not self.formulation.spills():
            self._new_lines = False
            lp = self.compiled.program().relaxed()
            MilpSolve(lp, self.request(), use, cutoff=search.cost, watch=self._prove).search()

    def _polish(self, point: Floats) -> None:
        """Step 3."""
        if not self.chosen_split:
            if not self._last_allowed and not self._new_lines:  # so a new round would repeat this
                self._search_with_margins(None)
            return

        # Find the best shares for this placement, which takes only LPs.
        had_new_lines = self._new_lines
        while self._new_lines and not self.search.finished:
            self._new_lines = False
            self._search_again(point)
        if not self._last_allowed:
            self._search_with_margins(point)
        self._new_lines |= had_new_lines
        if self.search.problem.kind == "few" and not self._last_allowed and not self._new_lines:
            self._search_with_margins(None)

    def _search_with_margins(self, placement: Floats | None) -> None:
        """Look for a point again with ever less room in the limits, until one is allowed."""
        search = self.search
        if search.remaining == 0:
            return
        # A margin also keeps a chosen split's miss shares off 0, and there the least margin need
        # not give the best policy.
        try_all = search.problem.kind == "few"
        try:
            for margin in _MARGINS:
                self._set_margin(margin)
                self._search_again(placement)
                if search.finished or (self._last_allowed and not try_all):
                    return
        finally:
            self._set_margin(0.0)

    def _set_margin(self, margin: float) -> None:
        self.formulation.internal.margin = margin
        self.compiled.read_again()

    def _search_again(self, placement: Floats | None) -> None:
        """Look only for a point. If ``placement`` is a point, keep its integers."""
        program, request = self.compiled.program(), self.request()
        if self.compiled.nonlinear:
            if placement is None or not program.whole.any():
                self._new_solve(program).search()
        elif placement is not None:
            Incumbent(program, request, self.use_point).try_partial(placement, program.whole)
        elif (found := run_solver(program, request).values) is not None:
            Incumbent(program, request, self.use_point).try_rough(found)
