"""What a user has made of the CVXPY model: refused by name, or rechecked at each answer."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from freshopt.core.errors import InputError
from freshopt.core.parts import MissRange, Part, Row
from freshopt.core.validate import Floats, shown
from freshopt.formulations.relaxation import ConvexModel

#: A user's constraint holds if it is met to this fraction of the size of its terms.
TOLERANCE = 1e-8
#: The classes of ``a + b``, ``a <= b`` and ``a == b``, which have no public names in CVXPY.
_SUM = type(cp.Constant(1) + 1)
_INEQUALITY = type(cp.Constant(1) <= 1)
_EQUATION = type(cp.Constant(1) == 1)


def objective(model: ConvexModel) -> cp.Expression:
    """The expression to minimise, which may be wrapped in ``Minimize``."""
    goal = model.objective.expr if isinstance(model.objective, cp.Minimize) else model.objective
    if not (isinstance(goal, cp.Expression) and goal.is_scalar() and goal.is_real()):
        raise InputError(
            f"model.objective is {shown(goal)}. Give a CVXPY expression of one number, which is "
            "to be minimised, such as model.cost + cp.sum(model.y)."
        )
    _check("model.objective", goal, goal.is_convex())
    for name in ("y", "miss"):
        if getattr(model, name) is not getattr(model.built, name):
            raise InputError(f"model.{name} was replaced. Leave it, and add a constraint on it.")
    if model.cost is not model.built.cost:
        terms = model.cost.args if isinstance(model.cost, _SUM) else [model.cost]
        if not set(map(id, terms)) <= set(map(id, _nodes(goal))):
            raise InputError(
                "model.cost was changed, but model.objective is what is minimised, and it lacks "
                "the change. Add your terms to model.objective."
            )
    return goal


def remains(model: ConvexModel) -> dict[int, Part | None]:
    """What is left of each part of the general form whose constraint the user has removed.

    One constraint has every item's least miss share, and one its most. 0 ≤ y ≤ 1 always stays.
    """
    present = {id(entry) for _, entry in _flattened("model.constraints", model.constraints)}
    for constraint in model.built.constraints:
        if id(constraint) not in present:
            forget_duals(constraint)
    has_least, has_most = (id(end) in present for end in model.built.ranges)
    left: dict[int, Part | None] = {}
    for index, part in enumerate(model.problem.form.parts):
        if isinstance(part, Row) and id(model.built.rows[part.name]) not in present:
            left[index] = None
        elif isinstance(part, MissRange):
            sets_least, sets_most = np.any(part.least), np.any(np.less(part.most, 1))
            if sets_least and not has_least:
                left[index] = replace(part, least=0.0) if sets_most and has_most else None
            elif sets_most and not has_most:
                left[index] = replace(part, most=1.0) if sets_least else None
    return left


def forget_duals(constraint: cp.Constraint) -> None:
    """Clear the dual values that an earlier solve left."""
    for dual in constraint.dual_variables:
        dual.value = None


def constraints(model: ConvexModel) -> dict[str, cp.Constraint]:
    """The user's own constraints, each under the name of its place."""
    listed = dict(_flattened("model.constraints", model.constraints))
    present, ours = set(map(id, listed.values())), set(map(id, model.built.constraints))
    known = present | ours | set(map(id, model.rows.values()))
    for name, value in vars(model).items():
        for entry in value if isinstance(value, list | tuple) else [value]:
            if isinstance(entry, cp.Constraint) and id(entry) not in known:
                raise InputError(
                    f"model.{name} has a constraint that is not in model.constraints, and would "
                    "have no effect. Append it there."
                )
    theirs = {id(c): (place, c) for place, c in listed.items() if id(c) not in ours}
    for place, constraint in theirs.values():
        _check(place, constraint, constraint.is_dcp())
    return dict(theirs.values())


def variables(parts: list[Any]) -> list[cp.Variable]:
    """The variables of some expressions and constraints."""
    found = {id(n): n for part in parts for n in _nodes(part) if isinstance(n, cp.Variable)}
    if len({variable.id for variable in found.values()}) < len(found):
        raise InputError(
            "Two of the model's variables have the same CVXPY id, as happens when one is made "
            "before a pickled model is loaded. Load the model first."
        )
    return list(found.values())


@np.errstate(all="ignore")
def holds(constraint: cp.Constraint) -> bool:
    """Whether the variables' values keep a constraint."""
    sizes = [size(side) for side in constraint.args]
    by_entry = isinstance(constraint, _INEQUALITY | _EQUATION)
    largest = np.maximum(*sizes) if by_entry else max(np.max(each, initial=0) for each in sizes)
    return bool(np.all(_dense(constraint.violation()) <= TOLERANCE * largest))


def size(expression: cp.Expression) -> Floats:
    """The size of an expression's terms: its value if nothing in it cancelled."""
    value = np.abs(_dense(expression.value))
    adds_up = hasattr(expression, "is_atom_affine") and expression.is_atom_affine()
    if adds_up or isinstance(expression, cp.Pnorm) or (expression.args and expression.is_pwl()):
        terms = [abs(a.value) if isinstance(a, cp.Constant) else size(a) for a in expression.args]
        value = np.fmax(value, np.abs(_dense(expression.numeric(terms))).reshape(value.shape))
    return np.nan_to_num(value, posinf=0)


def _flattened(place: str, entry: Any) -> Iterator[tuple[str, cp.Constraint]]:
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


def _check(place: str, part: Any, convex: bool) -> None:
    """Refuse a part that no solver can take."""
    for parameter in part.parameters():
        if parameter.value is None:
            raise InputError(f"{place} has the parameter {parameter.name()}. Set its value.")
    sides = part.args if isinstance(part, _INEQUALITY) else [part]
    for side, end in zip(sides, (-np.inf, np.inf), strict=False):
        whole = side is not part and side.is_constant()  # as in y ≤ inf, which asks nothing
        for constant in [side] if whole else (*side.constants(), *side.parameters()):
            value = constant.value
            numbers = value.data if hasattr(value, "toarray") else np.ravel(value)
            if len(bad := numbers[~(np.isfinite(numbers) | (whole & (numbers == end)))]):
                raise InputError(f"{place} has the number {bad[0]}. Give a finite one.")
    if not convex:
        raise InputError(
            f"{place} is not convex by CVXPY's rules. Restate it with CVXPY's atoms, such as "
            "cp.inv_pos(model.miss) for 1/miss, or use formulate(problem, 'mip') with SCIP."
        )


def _nodes(part: Any) -> Iterator[Any]:
    waiting, seen = [part], set()
    while waiting:
        if id(node := waiting.pop()) not in seen:
            seen.add(id(node))
            yield node
            waiting += node.args


def _dense(value: Any) -> Any:
    return value.toarray() if hasattr(value, "toarray") else np.asarray(value)
