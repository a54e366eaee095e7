"""Solve a user's Pyomo model with a solver.

The loop is that of the method ``mip``: solve, price the answer, add lines, and solve again. A
user's model adds these steps.

1. Disjunctions and the like are rewritten as plain variables and rows, in a copy of the model.
2. The point that the model holds is tried first, so that the answer is no worse.
3. Each answer is rechecked against the user's constraints, and priced by their objective.
4. An infeasible model is told which constraints conflict, and one without integers gets its duals.
"""

import math
import time
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.gdp import Disjunct

from freshopt.core.deletion_filter import deletion_filter
from freshopt.core.errors import InputError
from freshopt.core.evaluate import evaluate
from freshopt.core.policy import Policy
from freshopt.core.search import Search
from freshopt.methods.explicit.mip.cut_loop import CutLoop
from freshopt.own_models.pyomo_model import TOLERANCE, Record, holds, value_of
from freshopt.solvers.milp.from_pyomo import is_plain, make_plain, the_objective
from freshopt.solvers.milp.solve import Incumbent, run_solver, solve_milp

#: Seconds for finding out whether some constraints still conflict.
_CONFLICT_SECONDS = 5.0
#: A dual is the slope of the lines at the answer, and a slope is only as exact as the square root
#: of the lines' error in cost. So they are refined to this fraction of the cost, far past the gap.
_FINE_FOR_DUALS = 1e-14
#: Each round at least halves the distance between the lines around the answer.
_ROUNDS_FOR_DUALS = 30

_NEEDS_MORE_ITEMS = (
    "Items that the model leaves out might meet the limits at less cost, and the bound allows for "
    "that. To close the gap, name more of them in keep."
)

#: Variables, each with a value that it had.
_Values = list[tuple[Any, Any]]


def solve(search: Search, record: Record, start: Policy | None = None) -> None:
    """Solve the model as it stands, and leave the best point in its variables.

    The solver starts from their values, and from ``start``, wherever those are allowed.
    """
    if is_plain(record.model):
        _solve_plain(search, record, start)
        return
    copy = record.model.clone()
    pairs = list(zip(_variables(record.model), _variables(copy), strict=True))
    make_plain(copy)
    try:
        _solve_plain(search, copy._freshopt, start)
    finally:
        if search.policy is not None:
            for variable, solved in pairs:
                _copy_value(solved, variable)


def _variables(model: Any) -> list[Any]:
    kinds = pyo.Var, pyo.BooleanVar
    return list(model.component_data_objects(kinds, descend_into=(pyo.Block, Disjunct)))


def _copy_value(solved: Any, variable: Any) -> None:
    if variable.ctype is pyo.Var:
        variable.set_value(solved.value, skip_validation=True)
    elif (binary := solved.get_associated_binary()) is not None and not variable.fixed:
        variable.set_value(None if binary.value is None else binary.value > 0.5)


def _restore(values: _Values) -> None:
    for variable, value in values:
        variable.set_value(value, skip_validation=True)


def _solve_plain(search: Search, record: Record, start: Policy | None) -> None:
    loop = _UsersCutLoop(search, record)
    try:
        loop.try_values()
        if start is not None:
            record.formulation.load(start)
            loop.try_values()
        loop.run()
        spills = record.formulation.spills()
        _fill_duals(loop)
    finally:
        _restore(loop.best_values)
    if search.cost < search.bound <= search.cost + loop.leeway * loop.unit:
        search.bound = search.cost  # a bound for the exact rows, which a point keeps only nearly

    if spills and not search.finished:
        _solve_without_spills(search, record)
    elif search.infeasible:
        names = ", ".join(_conflicting(loop)) or "the variables that are fixed or bounded"
        search.notes.append(f"No policy satisfies all of these together: {names}.")
    elif loop.loosened_limit and search.gap > search.target_gap:
        name, why = loop.loosened_limit, loop.how_loosened
        if name in record.replaced_limits():  # which may well be a clash of names
            raise InputError(f"model.{name} was replaced, and by what took its place {why}")
        search.notes.insert(0, f"The solver's best answer was refused: {why}")
    elif search.policy is None and loop.refusal:
        search.notes.insert(0, f"The solver's last answer was refused: {loop.refusal}")
    elif record.formulation.presolved.crowd is not None and not search.finished:
        search.notes.append(_NEEDS_MORE_ITEMS)


def _solve_without_spills(search: Search, record: Record) -> None:
    """Find the best policy of the model's own items. Its bound would not cover the others."""
    search.notes.append(_NEEDS_MORE_ITEMS)
    inner = search.inner(search.problem, gap=search.target_gap)
    inner.bound = -math.inf  # a user's terms may be negative
    before = [(variable, variable.value) for variable in _variables(record.model)]
    try:
        record.formulation.internal.spill.fix(0)
        _solve_plain(inner, record, None)
    finally:
        record.formulation.internal.spill.unfix()
        if inner.policy is not None and inner.evaluation is not None and inner.cost < search.cost:
            search.offer(inner.policy, inner.extra_cost - inner.evaluation.extra_cost)
        else:
            _restore(before)


class _UsersCutLoop(CutLoop):
    """The loop of ``mip``, with steps 2 and 3.

    Attributes:
        constraints: the components that the user added.
        best_values: those of all variables at the best point; until there is one, the user's.
        refusal: why the last answer was not a policy.
        loosened_limit: the last limit that the user restated so that an answer broke it.
    """

    leeway = 10 * TOLERANCE

    def __init__(self, search: Search, record: Record) -> None:
        model, self.record = record.model, record
        self.constraints, self._rewritten = record.users_constraints(), record.rewritten_rows()
        self._restated = record.restated_limits()
        self._objective = the_objective(model).expr
        self._only_our_cost = self._objective is model.cost and model.cost.expr is record.cost
        if self._only_our_cost:  # so what is known of any policy's cost holds here too
            search.prove(Search(search.problem).bound, "solver")
        super().__init__(search, record.formulation, strict=set(map(id, self.constraints)))
        self._as_given = self.compiled.program()
        variables = model.component_data_objects(pyo.Var)
        self.best_values = [(variable, variable.value) for variable in variables]
        self._fixed = [(variable, value) for variable, value in self.best_values if variable.fixed]
        self.refusal = self.loosened_limit = self.how_loosened = ""

    def try_values(self) -> None:
        """Try the point that the model holds: its integers, or all of it if it has none."""
        point, program = self.compiled.point(), self._as_given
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
        extra = 0.0
        if not self._only_our_cost:
            extra = value_of(self._objective) - value_of(self.record.cost)
        best_before = self.search.policy
        if self.search.offer(policy, extra):
            if self.search.policy is not best_before:
                self.best_values = [(variable, variable.value) for variable, _ in self.best_values]
            return True

        violations = evaluate(self.search.problem, policy).broken
        if violations:
            remedy = "To change a limit, formulate a problem that has the new value."
            self.refusal = f"{violations[0]}. {remedy}"
        else:
            remedy = "Allow it some misses."
            self.refusal = f"an item that changes never misses, so its age has no end. {remedy}"
        loosened = [each.limit for each in violations if each.limit in self._restated]
        if loosened:
            self.loosened_limit, self.how_loosened = loosened[0], self.refusal
        return bool(loosened)  # it is then a point of the model as written, which bounds must cover

    def unbounded(self) -> None:
        raise InputError(
            "The model is unbounded, or both that and infeasible. Bound your variables, "
            "and do not reward age in the objective."
        )

    def _first_broken(self) -> Any:
        """A variable or a user's constraint that the policy, exactly as it is, does not keep."""
        moved = [
            variable
            for variable, value in self._fixed
            if abs(variable.value - value) > TOLERANCE * abs(value)
        ]
        _restore(self._fixed)
        if moved:
            return moved[0]
        point, program = self.compiled.point(), self._as_given
        outside = np.abs(point - np.clip(point, program.lower, program.upper))
        bad = (outside > TOLERANCE * np.abs(point)) | (program.whole & (point != point.round()))
        if bad.any():
            return self.compiled.variables[int(bad.argmax())]
        added = (row for rows in self.constraints for row in rows.values() if row.active)
        broken = (row for row in chain(added, self._rewritten) if not holds(row, self._from_solver))
        return next(broken, None)

    def _from_solver(self, variable: Any) -> bool:
        """Whether a variable's value is a solver's. With fixed shares, the placement gives ours."""
        return not variable.is_integer() and (self.chosen_split or not self.record.owns(variable))


def _conflicting(loop: _UsersCutLoop) -> list[str]:
    """The names of limits and of the user's constraints that cannot all hold."""
    formulation, compiled = loop.formulation, loop.compiled
    parts, by_limit = formulation.presolved.form.parts, dict[str, list[Any]]()
    for index, component in formulation.limits.items():
        if component.active and component.parent_block() is not None:
            by_limit.setdefault(parts[index].limit, []).append(component)
    suspects = [*by_limit.items(), *((each.name, [each]) for each in loop.constraints)]
    if compiled.nonlinear:
        return [name for name, _ in suspects]

    program = compiled.program()
    program = replace(program, cost=0 * program.cost, constant=1.0)
    owner = np.array([id(row.parent_component()) for row in compiled.rows])

    def rows_of(some: list[tuple[str, list[Any]]]) -> np.ndarray:
        return np.isin(owner, [id(each) for _, components in some for each in components])

    def conflict(kept: list[tuple[str, list[Any]]]) -> bool:
        dropped = rows_of(suspects) & ~rows_of(kept)
        fewer = replace(
            program,
            row_lower=np.where(dropped, -np.inf, program.row_lower),
            row_upper=np.where(dropped, np.inf, program.row_upper),
        )
        deadline = min(loop.search.deadline, time.monotonic() + _CONFLICT_SECONDS)
        request = replace(loop.request().auxiliary(), unit=1.0, gap=0.5, deadline=deadline)
        return solve_milp(fewer, request, lambda point: True).bound == math.inf

    return [name for name, _ in deletion_filter(suspects, conflict, loop.search.deadline)]


def _fill_duals(loop: CutLoop) -> None:
    """If the model asks for duals, give how its optimum changes with each constraint's bound."""
    suffix, search, compiled = loop.model.component("dual"), loop.search, loop.compiled
    if not (isinstance(suffix, pyo.Suffix) and suffix.import_enabled()):
        return
    suffix.clear()
    if compiled.nonlinear or compiled.program().declared.any():
        search.notes.append("model.dual stays empty: only continuous linear models have duals.")
        return
    duals = None
    for _ in range(_ROUNDS_FOR_DUALS if search.gap <= search.target_gap else 0):
        outcome = run_solver(compiled.program().relaxed(), loop.request().auxiliary())
        if outcome.status != "optimal" or outcome.values is None or outcome.duals is None:
            break
        duals = list(zip(compiled.rows, (outcome.duals + 0.0).tolist(), strict=True))
        compiled.load(outcome.values)
        if not loop.formulation.refine(_FINE_FOR_DUALS * loop.unit, search.deadline):
            break
    if duals is None:
        search.notes.append("model.dual stays empty: no optimum was proven in time.")
    else:
        suffix.update(duals)
