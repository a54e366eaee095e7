"""Solve a Pyomo model that a user has added to."""

import math
import time
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.gdp import Disjunct

from freshopt.core.errors import InputError
from freshopt.core.evaluate import evaluate
from freshopt.core.policy import Policy
from freshopt.core.problem import Problem
from freshopt.core.search import Search
from freshopt.formulations.base import Formulation
from freshopt.methods.explicit.mip.cut_loop import CutLoop
from freshopt.methods.explicit.mip.duals import fill_duals
from freshopt.methods.explicit.mip.recheck import TOLERANCE, holds, value_of
from freshopt.solvers.milp import from_pyomo
from freshopt.solvers.milp.from_pyomo import the_objective
from freshopt.solvers.milp.solve import Incumbent, solve_milp

#: Seconds for finding out whether one constraint is part of a conflict.
_SUSPECT_SECONDS = 5.0


def solve(search: Search, formulation: Formulation, start: Policy | None = None) -> None:
    """Solve the model as it stands, and leave the best point in its variables.

    The solver starts from their values, and from ``start``, wherever those are allowed.
    """
    model = formulation.model
    if from_pyomo.is_plain(model):
        _solve_plain(search, formulation, start)
        return
    copy = model.clone()
    pairs = list(zip(_variables(model), _variables(copy), strict=True))
    from_pyomo.make_plain(copy)
    try:
        _solve_plain(search, copy._freshopt, start)
    finally:
        for theirs, solved in pairs if search.policy is not None else ():
            if theirs.ctype is pyo.Var:
                theirs.set_value(solved.value, skip_validation=True)
            elif (binary := solved.get_associated_binary()) is not None and not theirs.fixed:
                theirs.set_value(None if binary.value is None else binary.value > 0.5)


def _variables(model: Any) -> list[Any]:
    kinds = pyo.Var, pyo.BooleanVar
    return list(model.component_data_objects(kinds, descend_into=(pyo.Block, Disjunct)))


def _solve_plain(search: Search, formulation: Formulation, start: Policy | None) -> None:
    loop = _CustomLoop(search, formulation)
    try:
        loop.start()
        if start is not None:
            formulation.load(start)
            loop.start()
        loop.run()
        spills = formulation.spills()
        fill_duals(loop)
    finally:
        for variable, value in loop.best:
            variable.set_value(value, skip_validation=True)
    if search.cost < search.bound <= search.cost + loop.leeway * loop.unit:
        search.bound = search.cost  # a bound for the exact rows, which a point keeps only nearly
    if spills and not search.finished:
        _solve_without_spills(search, formulation)
    elif search.infeasible:
        names = ", ".join(loop.conflicting()) or "the variables that are fixed or bounded"
        search.notes.append(f"No policy satisfies all of these together: {names}.")
    elif loop.loosened and search.gap > search.target_gap:
        name, why = loop.loosened
        if loop.restated.get(name):  # which may well be a clash of names
            raise InputError(f"model.{name} was replaced, and by what took its place {why}")
        search.notes.insert(0, f"The solver's best answer was refused: {why}")
    elif search.policy is None and loop.refusal:
        search.notes.insert(0, f"The solver's last answer was refused: {loop.refusal}")


def _solve_without_spills(search: Search, formulation: Formulation) -> None:
    """Find the best policy of the model's own items. Its bound would not cover the others."""
    search.notes.append(
        "Items that the model leaves out might meet the limits at less cost, and the bound allows "
        "for that. To close the gap, name more of them in keep."
    )
    inner = search.inner(search.problem, gap=search.target_gap)
    inner.bound, before = -math.inf, [(v, v.value) for v in _variables(formulation.model)]
    try:
        formulation.own.spill.fix(0)
        _solve_plain(inner, formulation, None)
    finally:
        formulation.own.spill.unfix()
        if inner.policy is not None and inner.evaluation is not None and inner.cost < search.cost:
            search.offer(inner.policy, inner.extra_cost - inner.evaluation.extra_cost)
        else:
            for variable, value in before:
                variable.set_value(value, skip_validation=True)


class _CustomLoop(CutLoop):
    leeway = 10 * TOLERANCE

    def __init__(self, search: Search, formulation: Formulation) -> None:
        model = formulation.model
        self.ours, self.objective = formulation.record, the_objective(model)
        self.theirs, self.rewritten = self.ours.users_constraints(), self.ours.rewritten_rows()
        self.plain_cost = self.objective.expr is model.cost and model.cost.expr is self.ours.cost
        if self.plain_cost and not any(
            charge.signed for charge in formulation.presolved.form.charges
        ):
            search.prove(0.0, "solver")
        super().__init__(search, formulation, strict=set(map(id, self.theirs)))
        self.bounds = self.compiled.program()
        #: The values of all variables at the best point; until there is one, the user's.
        self.best = [(v, v.value) for v in model.component_data_objects(pyo.Var)]
        self.fixed = [(v, value) for v, value in self.best if v.fixed]
        #: Why the last answer was not a policy.
        self.refusal = ""
        self.restated = self.ours.restated_limits()
        #: The last restated limit that let an answer break the problem's own, and how it did.
        self.loosened: tuple[str, str] | None = None

    def start(self) -> None:
        """Try the point that the model holds: its integers, or all of it if it has none."""
        point, program = self.compiled.point(), self.bounds
        point = np.where((program.lower <= point) & (point <= program.upper), point, np.nan)
        if not program.declared.any():
            self.use_point(np.clip(np.nan_to_num(point), program.lower, program.upper))
        elif not self.compiled.nonlinear:
            Incumbent(program, self.request(), self.use_point).try_start(point)
        self.refusal = ""

    def accept(self, policy: Policy) -> bool:
        self.formulation.match(policy)
        if (broken := self._first_broken()) is not None:
            self.refusal = f"it keeps {broken.name} only roughly. Bring its numbers nearer to 1."
            return False
        extra = 0.0 if self.plain_cost else value_of(self.objective.expr) - value_of(self.ours.cost)
        kept = self.search.offer(policy, extra)
        if not kept:
            self.refusal = _why_refused(self.search.problem, policy)
            if name := self._loosened_limit(policy):
                self.loosened = name, self.refusal
                return True  # it is a point of the model as written, which the bound must cover
        if self.search.policy is policy:
            self.best = [(variable, variable.value) for variable, _ in self.best]
        return kept

    def unbounded(self) -> None:
        raise InputError(
            "The model is unbounded, or both that and infeasible. Bound your variables, "
            "and do not reward age in the objective."
        )

    def _loosened_limit(self, policy: Policy) -> str | None:
        parts = (part for part in self.search.problem.form.parts if part.name in self.restated)
        serving = self.search.problem.form.cost.under(policy)
        readings = (reading for part in parts for reading in part.readings(policy, serving))
        return next((reading.name for reading in readings if reading.broken.any()), None)

    def _first_broken(self) -> Any:
        """A variable or a user's constraint that the policy, exactly as it is, does not keep."""
        moved = [v for v, value in self.fixed if abs(v.value - value) > TOLERANCE * abs(value)]
        for variable, value in self.fixed:
            variable.set_value(value, skip_validation=True)
        point, program = self.compiled.point(), self.bounds
        outside = np.abs(point - np.clip(point, program.lower, program.upper))
        bad = (outside > TOLERANCE * np.abs(point)) | (program.whole & (point != point.round()))
        if moved or bad.any():
            return moved[0] if moved else self.compiled.variables[int(bad.argmax())]
        rows = (row for rows in self.theirs for row in rows.values() if row.active)
        broken = (row for row in chain(rows, self.rewritten) if not holds(row, self._rough))
        return next(broken, None)

    def _rough(self, variable: Any) -> bool:
        return not variable.is_integer() and (self.chosen_split or not self.ours.owns(variable))

    def conflicting(self) -> list[str]:
        """Constraints that cannot all hold. Each is left out in turn, for good if needless."""
        parts, limits = self.formulation.presolved.form.parts, dict[str, list[Any]]()
        for index, rows in self.formulation.limits.items():
            if rows.active and rows.parent_block() is not None:
                limits.setdefault(parts[index].limit, []).append(rows)
        suspects = [*limits.items(), *((rows.name, [rows]) for rows in self.theirs)]
        if self.compiled.nonlinear:
            return [name for name, _ in suspects]
        program = self.compiled.program()
        program = replace(program, cost=0 * program.cost, constant=1.0)
        owner = np.array([id(row.parent_component()) for row in self.compiled.rows])
        needed = []
        for name, components in suspects:
            if not self.search.remaining:
                needed.append(name)
                continue
            if not (theirs := np.isin(owner, list(map(id, components)))).any():
                continue
            low = np.where(theirs, -np.inf, program.row_lower)
            without = replace(
                program, row_lower=low, row_upper=np.where(theirs, np.inf, program.row_upper)
            )
            deadline = min(self.search.deadline, time.monotonic() + _SUSPECT_SECONDS)
            request = replace(self.request().auxiliary(), unit=1.0, gap=0.5, deadline=deadline)
            if solve_milp(without, request, lambda point: True).bound == math.inf:
                program = without
            else:
                needed.append(name)
        return needed


def _why_refused(problem: Problem, policy: Policy) -> str:
    if broken := evaluate(problem, policy).broken:
        return f"{broken[0]}. To change a limit, formulate a problem that has the new value."
    return "an item that changes never misses, so its age has no end. Allow it some misses."
