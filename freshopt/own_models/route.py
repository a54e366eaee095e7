"""Solve a user's Pyomo model with the fast methods, and with the solver where they fall short."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core.expr import replace_expressions

from freshopt.core.errors import InputError
from freshopt.core.limits import Lowered
from freshopt.core.parts import CopyRange, MissRange
from freshopt.core.policy import Policy
from freshopt.core.problem import Problem
from freshopt.core.search import Progress, Search
from freshopt.core.solution import Conflict, Solution
from freshopt.formulations.base import Formulation
from freshopt.methods.explicit.mip import custom
from freshopt.methods.explicit.mip.recheck import TOLERANCE, holds, value_of
from freshopt.methods.registry import applicable
from freshopt.own_models.additions import PREFIX, Additions
from freshopt.solvers.milp import from_pyomo
from freshopt.solvers.milp.from_pyomo import the_objective
from freshopt.solving import solve as dispatch

#: Up to this many items times caches, the solver may close a gap that the fast methods leave, and
#: so half the time is kept for it.
_SOLVER_SIZE = 20_000
#: A start for the solver is sought to this gap, with this part of the time.
_START_GAP, _START_TIME = 1e-4, 0.2
#: Adding a constant to a bound rounds it by less than this part of the constant.
_LAST_DIGITS = 2.0**-50
#: A solution's bound was rounded up to its cost if it lay within half this fraction of it.
_ROUNDED_UP = 2e-13


def solve(search: Search, formulation: Formulation) -> None:
    """Solve the model as it stands, and leave the best point in its variables."""
    with PauseGC():  # each of its passes would go over the whole model
        from_pyomo.check_components(formulation.model)
        # A restated limit may be looser than the one that the fast methods would keep.
        route = None if formulation.record.restated_limits() else _Route(search, formulation)
    if route is None:
        custom.solve(search, formulation)
        return
    start = None
    if any(not method.explicit for method in applicable(route.additions.problem)):
        if route.additions.complete:
            route.solve_whole()
        else:
            start = route.solve(max(search.target_gap, _START_GAP), _START_TIME)
    if not (route.additions.complete and search.finished) or (
        route.unexplained and search.remaining
    ):
        search.method = "mip"
        custom.solve(search, formulation, start)


def objective_notes(formulation: Formulation) -> list[str]:
    """Say what our cost still rules out, if the user's objective no longer has it."""
    problem, waiting = formulation.problem, [the_objective(formulation.model).expr]
    if problem.caches.count is None or not problem.form.cost.must_miss.any():
        return []
    while waiting:
        if (node := waiting.pop()) is formulation.own.cost:
            return []
        waiting += reversed(getattr(node, "args", ()))
    return [
        "model.objective does not include model.cost, but the model still has only the placements "
        "at which that cost is finite: some requests must miss for each item that changes. The "
        "bound is for those placements. To allow all of them, formulate with age_cost=0."
    ]


class _Route:
    def __init__(self, search: Search, formulation: Formulation) -> None:
        self.search, self.formulation = search, formulation
        self.additions = Additions(formulation)
        self.left_out = np.flatnonzero(formulation.presolved.place < 0)
        objective = the_objective(formulation.model).expr
        self.extra = replace_expressions(objective, {id(formulation.own.cost): 0.0})
        #: Whether the model is infeasible, and the constraints to blame are still to be found.
        self.unexplained = False
        #: The bound of the problem with the additions, less the objective's constant.
        self.bound = -math.inf

    def solve_whole(self) -> None:
        """Solve a model whose additions are all understood, from the point that it holds."""
        search, formulation = self.search, self.formulation
        with suppress(InputError):  # the shares may have no values yet
            self.offer(formulation.policy())
        size = len(formulation.presolved.item) * (search.problem.caches.count or 1)
        part = 0.5 if size <= _SOLVER_SIZE else 1.0
        self.solve(search.target_gap, part)
        if not search.finished and abs(search.cost) < abs(self.bound) < math.inf:
            # The constant cancels some of the cost, so the same gap is a larger part of the rest.
            self.solve(0.9 * search.target_gap * abs(search.cost / self.bound), part)

    def solve(self, gap: float, part: float) -> Policy | None:
        """Solve the problem with the additions, in a part of the time. Returns its policy."""
        additions = self.additions
        found = self._run(additions.problem, gap, part)
        policy, interrupted = found.policy, found.interrupted
        if policy is not None and policy.copies[self.left_out].any() and not interrupted:
            other = self._run(_uncached(additions.problem, self.left_out), gap, part)
            policy, interrupted = other.policy, other.interrupted
        if policy is not None and policy.copies[self.left_out].any():
            policy = None
        if policy is not None and additions.complete:
            self.offer(policy)
        if additions.relaxes or found.status == "infeasible":
            self._prove(found)
        if interrupted:
            raise KeyboardInterrupt
        return policy

    def offer(self, policy: Policy) -> None:
        """Put a policy into the variables, and keep it there if it is allowed and the best yet."""
        search, formulation = self.search, self.formulation
        kept, policy = search.policy, policy.made_for(search.problem.items)
        try:
            formulation.load(policy)
            if self._keeps_additions(policy) and math.isfinite(extra := value_of(self.extra)):
                search.offer(policy, extra)
        finally:
            if search.policy is kept and kept is not None:
                formulation.load(kept)

    def _keeps_additions(self, policy: Policy) -> bool:
        model, chosen_split = self.formulation.model, self.search.problem.kind in ("few", "free")
        for variable in self.additions.variables:
            if variable.parent_component() is model.miss:
                value = float(policy.miss_ratio[variable.index()])
            else:
                n, k = variable.index()
                value = float(k in policy.caches_of(n))
            low, high = (variable.value,) * 2 if variable.fixed else variable.bounds
            if low is not None and value * (1 + TOLERANCE) < low:
                return False
            if high is not None and value * (1 - TOLERANCE) > high:
                return False

        def rough(variable: Any) -> bool:
            return chosen_split and not variable.is_integer()

        theirs = self.formulation.record.users_constraints()
        return all(holds(row, rough) for rows in theirs for row in rows.values() if row.active)

    def _run(self, problem: Problem, gap: float, part: float) -> Solution:
        search, constant = self.search, self.additions.constant

        def watch(at: Progress) -> None:
            if search.progress is not None and self.additions.complete:
                cost, bound = at.cost + constant, at.lower_bound + constant
                search.progress(at._replace(cost=cost, lower_bound=bound))
            else:
                search.report()

        seconds = max(part * search.remaining, 1e-3)
        return dispatch.solve(problem, gap=gap, time_limit=seconds, progress=watch, check=False)

    def _prove(self, found: Solution) -> None:
        """Record the bound. Its prices and its tree are for another problem than the user's."""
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
        search.prove(
            min(bound, search.cost), "solver" if found.proof == "solver" else "search-tree"
        )
        self.unexplained = search.infeasible and found.conflict is None
        if search.infeasible and found.conflict is not None and self.additions.complete:
            search.notes += _blame(found.problem, found.conflict)


def _blame(problem: Problem, conflict: Conflict) -> list[str]:
    names = ", ".join(name.removeprefix(PREFIX).rstrip() for name in conflict.limits)
    note = f"No policy satisfies all of these together: {names}."
    if (problem.form.cost.must_miss & (problem.form.most_miss == 0)).any():
        note += " An item that changes and never misses would age without end."
    return [note, *[f"Item {conflict.item} cannot do so even alone."] * (conflict.item is not None)]


def _uncached(problem: Problem, items: np.ndarray) -> Problem:
    """The problem in which some items may not be cached."""
    counted = problem.caches.count is not None
    barred = CopyRange(items=items, most=0) if counted else MissRange(items=items, least=1.0)
    return replace(problem, rules=[*problem.rules, Lowered(f"{PREFIX}N, its items", [barred])])
