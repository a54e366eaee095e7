"""The CVXPY model that a user adds to, and what they have made of it when it comes back.

The user's objective and constraints are told from ours by identity. Whatever no solver could
honour is refused here, by its place in the model. The method ``convex`` solves the rest.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from freshopt.core.errors import InputError
from freshopt.core.parts import MissRange, Part, Row
from freshopt.core.problem import Problem
from freshopt.core.search import Search
from freshopt.core.validate import shown
from freshopt.formulations.relaxation import Relaxation
from freshopt.methods.explicit.convex import whole_model
from freshopt.methods.explicit.convex.answers import INEQUALITY, nodes
from freshopt.own_models.removed_limits import Restated, restated
from freshopt.solvers.conic.from_cvxpy import forget_duals

#: The class of ``a + b``, which has no public name in CVXPY.
_SUM = type(cp.Constant(1) + 1)


class ConvexModel:
    """The relaxation as plain CVXPY objects. Append to ``constraints``; add to ``objective``.

    Attributes:
        y, miss: each item's hit ratio, and the variable that is one less it.
        cost: Lemma 1's cost.
        objective: the expression to minimise, at first ``cost``.
        rows: the constraints that state the problem's quotas, by name.
    """

    def __init__(self, problem: Problem) -> None:
        self._built = built = Relaxation.of(problem)
        self._y = 1 - built.miss
        self.problem, self.y, self.miss, self.cost = problem, self._y, built.miss, built.cost
        self.objective: cp.Expression | cp.Minimize = built.cost
        self.constraints, self.rows = built.constraints, dict(built.rows)

    def __getattr__(self, name: str) -> cp.Constraint | None:
        """A row by its name, as in the Pyomo model; None for a limit that is not set."""
        if "rows" in vars(self) and (name in self.rows or name in vars(self.problem.limits)):
            return self.rows.get(name)
        raise AttributeError(f"The convex model has no {name!r}.")

    def __getstate__(self) -> tuple[dict[str, Any], int]:
        return vars(self), cp.Variable().id

    def __setstate__(self, state: tuple[dict[str, Any], int]) -> None:
        """CVXPY tells variables apart by a number. Use up those that the model's may have."""
        attributes, last_number = state
        vars(self).update(attributes)
        while cp.Variable().id < last_number:
            pass

    def __repr__(self) -> str:
        return f"<The convex model of {str(self.problem).strip('<>')}>"


def read(model: ConvexModel) -> tuple[Restated, Callable[[Search], None]]:
    """The problem that a model now states, and the function that solves the model."""
    objective, listed = _objective(model), dict(_flattened("model.constraints", model.constraints))
    built, present = model._built, set(map(id, listed.values()))
    ours = set(map(id, built.constraints))
    _refuse_stray_constraints(model, known=present | ours)

    # One that is listed twice counts once, under its last place.
    places = {id(each): place for place, each in listed.items() if id(each) not in ours}
    theirs = {place: listed[place] for place in places.values()}
    for place, constraint in theirs.items():
        _check(place, constraint, constraint.is_dcp())

    for constraint in built.constraints:
        if id(constraint) not in present:
            forget_duals(constraint)
    stated = restated(built.problem, _remains(built, present))
    relaxation = built.restated(stated.problem)
    return stated, partial(
        whole_model.solve, relaxation=relaxation, objective=objective, constraints=theirs
    )


def _objective(model: ConvexModel) -> cp.Expression:
    """The expression to minimise, which may be wrapped in ``Minimize``."""
    goal = model.objective.expr if isinstance(model.objective, cp.Minimize) else model.objective
    if not (isinstance(goal, cp.Expression) and goal.is_scalar() and goal.is_real()):
        raise InputError(
            f"model.objective is {shown(goal)}. Give a CVXPY expression of one number, which is "
            "to be minimised, such as model.cost + cp.sum(model.y)."
        )
    _check("model.objective", goal, goal.is_convex())
    for name, built in (("y", model._y), ("miss", model._built.miss)):
        if getattr(model, name) is not built:
            raise InputError(f"model.{name} was replaced. Leave it, and add a constraint on it.")
    if model.cost is not model._built.cost and not _includes(goal, model.cost):
        raise InputError(
            "model.cost was changed, but model.objective is what is minimised, and it lacks "
            "the change. Add your terms to model.objective."
        )
    return goal


def objective_has_cost(model: ConvexModel) -> bool:
    """Whether the problem's cost is anywhere in the objective."""
    return _includes(model.objective, model._built.cost)


def _includes(whole: Any, part: cp.Expression) -> bool:
    """CVXPY flattens a sum of sums, so it is the terms of a sum that are looked for."""
    terms = part.args if isinstance(part, _SUM) else [part]
    return set(map(id, terms)) <= set(map(id, nodes(whole)))


def _flattened(place: str, entry: Any) -> Iterator[tuple[str, cp.Constraint]]:
    """The constraints in a list, or in lists within it, each with the name of its place."""
    if isinstance(entry, list | tuple):
        for index, inner in enumerate(entry):
            yield from _flattened(f"{place}[{index}]", inner)
    elif isinstance(entry, cp.Constraint):
        yield place, entry
    else:
        raise InputError(
            f"{place} is {shown(entry)}, which is not a CVXPY constraint. "
            "Append one such as model.y <= 0.9."
        )


def _refuse_stray_constraints(model: ConvexModel, known: set[int]) -> None:
    """Someone who is used to Pyomo may write ``model.cap = ...``, and expect that to count."""
    for name, value in vars(model).items():
        for entry in value if isinstance(value, list | tuple) else [value]:
            if isinstance(entry, cp.Constraint) and id(entry) not in known:
                raise InputError(
                    f"model.{name} has a constraint that is not in model.constraints, and would "
                    "have no effect. Append it there."
                )


def _check(place: str, part: Any, convex: bool) -> None:
    """Refuse an objective or a constraint that no solver can take."""
    for parameter in part.parameters():
        if parameter.value is None:
            raise InputError(f"{place} has the parameter {parameter.name()}. Set its value.")
    for numbers in _numbers(part):
        if len(bad := numbers[~np.isfinite(numbers)]):
            raise InputError(f"{place} has the number {bad[0]}. Give a finite one.")
    if not convex:
        raise InputError(
            f"{place} is not convex by CVXPY's rules. Restate it with CVXPY's atoms, such as "
            "cp.inv_pos(model.miss) for 1/miss, or use formulate(problem, 'mip') with SCIP."
        )


def _numbers(part: Any) -> Iterator[np.ndarray]:
    """The constants of a part, less the infinite bounds that ask nothing, as in y ≤ inf."""
    if isinstance(part, INEQUALITY):
        for side, no_bound in zip(part.args, (-np.inf, np.inf), strict=True):
            if side.is_constant():
                numbers = _entries(side.value)
                yield numbers[numbers != no_bound]
            else:
                yield from _numbers(side)
    else:
        for constant in (*part.constants(), *part.parameters()):
            yield _entries(constant.value)


def _entries(value: Any) -> np.ndarray:
    return value.data if hasattr(value, "toarray") else np.ravel(value)


def _remains(built: Relaxation, present: set[int]) -> dict[int, Part | None]:
    """What is left of each part of the general form whose constraint is no longer ``present``.

    One constraint has every item's least miss share, and one its most. 0 ≤ y ≤ 1 always stays.
    """
    has_least, has_most = id(built.at_least) in present, id(built.at_most) in present
    remains: dict[int, Part | None] = {}
    for index, part in enumerate(built.problem.form.parts):
        if isinstance(part, Row) and id(built.rows[part.name]) not in present:
            remains[index] = None
        elif isinstance(part, MissRange):
            sets_least, sets_most = np.any(part.least), np.any(np.less(part.most, 1))
            if sets_least and not has_least:
                remains[index] = replace(part, least=0.0) if sets_most and has_most else None
            elif sets_most and not has_most:
                remains[index] = replace(part, most=1.0) if sets_least else None
    return remains
