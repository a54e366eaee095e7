"""Solve a user's Pyomo model with the fast methods, and with the solver where they fall short.

The additions are lowered to limits of the problem, and that problem is solved as ``auto`` would
solve it. Its policy is put into the model's variables, and checked against the user's own
expressions. If everything could be lowered, that is the answer, and the model never meets a solver.

Otherwise the lowered problem is a relaxation. It is solved roughly, for a bound and for a policy
from which the solver can start.
"""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core.expr import replace_expressions

from freshopt.core.errors import InputError
from freshopt.core.limits import Lowered
from freshopt.core.parts import CopyRange, MissRange, Part
from freshopt.core.policy import Policy
from freshopt.core.problem import Problem
from freshopt.core.search import Progress, Search
from freshopt.core.solution import Conflict, Solution
from freshopt.core.validate import Ints
from freshopt.methods.auto import run_auto
from freshopt.methods.registry import applicable
from freshopt.own_models import solver_route
from freshopt.own_models.lowering import PREFIX, lower
from freshopt.own_models.pyomo_model import TOLERANCE, Record, holds, value_of
from freshopt.solvers.milp.from_pyomo import check_components, the_objective

#: Up to this many items times caches, the solver may close a gap that the fast methods leave, and
#: so half the time is kept for it.
_SOLVER_SIZE = 20_000
#: A start for the solver is sought to this gap, with this part of the time.
_START_GAP, _START_TIME = 1e-4, 0.2
#: Adding a constant to a bound rounds it by less than this part of the constant.
_LAST_DIGITS = 2.0**-50
#: A solution's bound was rounded up to its cost if it lay within half this fraction of it.
_ROUNDED_UP = 2e-13


def solve(search: Search, record: Record) -> None:
    """Solve the model as it stands, and leave the best point in its variables."""
    check_components(record.model)
    if record.restated_limits():
        # Such a limit may be looser than the problem's, which the fast methods would keep.
        solver_route.solve(search, record)
        return
    with PauseGC():  # each of its passes would go over the whole model
        route = _FastRoute(search, record)
    complete, start = route.additions.complete, None
    if any(not method.explicit for method in applicable(route.additions.problem)):
        if complete:
            route.solve_to_the_gap()
        else:
            start = route.solve(max(search.target_gap, _START_GAP), _START_TIME)
    settled = complete and search.finished
    if not settled or (route.conflict_unnamed and search.remaining):
        search.method = "mip"
        solver_route.solve(search, record, start)


class _FastRoute:
    """Solves the lowered problem, and passes on to the model's search what that shows."""

    def __init__(self, search: Search, record: Record) -> None:
        self.search, self.record, self.formulation = search, record, record.formulation
        self.additions = lower(record)
        #: The items that the model lacks, if it was made with ``keep``.
        self.left_out = np.flatnonzero(self.formulation.presolved.place < 0)
        our_cost = {id(self.formulation.internal.cost): 0.0}
        self.users_terms = replace_expressions(the_objective(record.model).expr, our_cost)
        #: The bound of the lowered problem, which lacks the objective's constant.
        self.bound = -math.inf
        #: Whether the model is infeasible, and the constraints to blame are still to be found.
        self.conflict_unnamed = False

    def solve_to_the_gap(self) -> None:
        """Solve a model whose additions are all lowered, from the point that it holds."""
        search, formulation = self.search, self.formulation
        with suppress(InputError):  # the shares may have no values yet
            self._offer(formulation.policy())
        size = len(formulation.presolved.item) * (search.problem.caches.count or 1)
        part_of_time = 0.5 if size <= _SOLVER_SIZE else 1.0
        self.solve(search.target_gap, part_of_time)
        if not search.finished and abs(search.cost) < abs(self.bound) < math.inf:
            # The constant cancels some of the cost, so the same gap is a larger part of the rest.
            self.solve(0.9 * search.target_gap * abs(search.cost / self.bound), part_of_time)

    def solve(self, gap: float, part_of_time: float) -> Policy | None:
        """Solve the lowered problem. Returns a policy that the model's variables can hold."""
        additions = self.additions
        found = usable = self._run(additions.problem, gap, part_of_time)
        if self._needs_other_items(found.policy) and not found.interrupted:
            usable = self._run(_uncached(additions.problem, self.left_out), gap, part_of_time)
        policy = None if self._needs_other_items(usable.policy) else usable.policy
        if policy is not None and additions.complete:
            self._offer(policy)
        if additions.same_objective or found.status == "infeasible":
            self._prove(found)
        if usable.interrupted:
            raise KeyboardInterrupt
        return policy

    def _needs_other_items(self, policy: Policy | None) -> bool:
        return policy is not None and bool(policy.copies[self.left_out].any())

    def _run(self, problem: Problem, gap: float, part_of_time: float) -> Solution:
        search, constant = self.search, self.additions.constant

        def watch(at: Progress) -> None:
            if search.progress is not None and self.additions.complete:
                cost, bound = at.cost + constant, at.lower_bound + constant
                search.progress(at._replace(cost=cost, lower_bound=bound))
            else:
                search.report()

        seconds = max(part_of_time * search.remaining, 1e-3)
        inner = Search(problem, gap=gap, time_limit=seconds, progress=watch)
        try:
            run_auto(inner)
        except KeyboardInterrupt:  # which is raised again once its policy has been passed on
            inner.interrupted = True
        return inner.solution()

    def _offer(self, policy: Policy) -> None:
        """Put a policy into the variables, and keep it there if it is allowed and the best yet."""
        search, formulation = self.search, self.formulation
        before, policy = search.policy, policy.made_for(search.problem.items)
        try:
            formulation.load(policy)
            if self._keeps_additions(policy) and math.isfinite(extra := value_of(self.users_terms)):
                search.offer(policy, extra)
        finally:
            if before is not None and search.policy is before:
                formulation.load(before)

    def _keeps_additions(self, policy: Policy) -> bool:
        """Whether a policy, which has been loaded, keeps the user's bounds and constraints."""
        for variable in self.additions.variables:
            if variable.parent_component() is self.record.model.miss:
                value = float(policy.miss_ratio[variable.index()])
            else:
                n, k = variable.index()
                value = float(k in policy.caches_of(n))
            low, high = (variable.value, variable.value) if variable.fixed else variable.bounds
            if low is not None and value * (1 + TOLERANCE) < low:
                return False
            if high is not None and value * (1 - TOLERANCE) > high:
                return False

        def from_solver(variable: Any) -> bool:
            return self.search.problem.kind in ("few", "free") and not variable.is_integer()

        rows = (row for each in self.record.users_constraints() for row in each.values())
        return all(holds(row, from_solver) for row in rows if row.active)

    def _prove(self, found: Solution) -> None:
        """Pass on the bound. Its prices and its tree are for another problem than the user's."""
        search, constant = self.search, self.additions.constant
        self.bound = math.inf if found.status == "infeasible" else -math.inf
        if found.lower_bound is not None:
            self.bound = found.lower_bound
        bound = self.bound + constant - _LAST_DIGITS * abs(constant)
        if constant and math.isfinite(bound):  # which may cancel all but what was rounded
            bound -= _ROUNDED_UP * abs(self.bound)
        if search.contradicts(bound):
            return
        search.method = found.method
        if found.proof == "solver":
            search.prove(min(bound, search.cost), "solver")
        else:
            search.prove(min(bound, search.cost), "search-tree")
        self.conflict_unnamed = search.infeasible and found.conflict is None
        if search.infeasible and found.conflict is not None and self.additions.complete:
            search.notes += _conflict_notes(found.problem, found.conflict)


def _conflict_notes(problem: Problem, conflict: Conflict) -> list[str]:
    names = ", ".join(name.removeprefix(PREFIX).rstrip() for name in conflict.limits)
    notes = [f"No policy satisfies all of these together: {names}."]
    if (problem.form.cost.must_miss & (problem.form.most_miss == 0)).any():
        notes[0] += " An item that changes and never misses would age without end."
    if conflict.item is not None:
        notes.append(f"Item {conflict.item} cannot do so even alone.")
    return notes


def _uncached(problem: Problem, items: Ints) -> Problem:
    """The problem in which some items may not be cached."""
    barred: Part = CopyRange(items=items, most=0)
    if problem.caches.count is None:
        barred = MissRange(items=items, least=1.0)
    return replace(problem, rules=[*problem.rules, Lowered(f"{PREFIX}N, its items", [barred])])
