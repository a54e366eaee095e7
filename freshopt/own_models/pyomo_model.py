"""What a user has made of the Pyomo model: their additions, and their changes to what was built.

The model carries a :class:`Record` of itself as it was built. Pyomo makes a new expression for
every edit, so comparing identities with the record finds them all. Pickling and cloning keep
identities.

A user may add anything, fix or bound our variables, and remove or restate a limit. Any other change
is refused by name. Whichever route finds an answer, the user's constraints are rechecked on it by
:func:`holds`.
"""

import math
from collections.abc import Callable, Iterator
from operator import is_not
from typing import Any, NamedTuple, NoReturn

import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.expr import identify_variables
from pyomo.repn import generate_standard_repn

from freshopt.core.errors import InputError
from freshopt.core.parts import Part
from freshopt.formulations.base import Formulation
from freshopt.formulations.presolve import miss_rows
from freshopt.own_models.removed_limits import Restated, less_rows, restated
from freshopt.solvers.milp.from_pyomo import ROUNDING, the_objective

#: A term whose value comes from a solver, not from the placement, counts to this fraction.
TOLERANCE = 1e-7

_KINDS = (pyo.Block, pyo.Set, pyo.Param, pyo.Var, pyo.Expression, pyo.Constraint)
_OWN_NAME = "Give your own component another name."
_ADD_INSTEAD = "Leave it as it was, and add a constraint or an objective term of your own."


class _Built(NamedTuple):
    """A component, where it was put, and what it held then."""

    component: Any
    block: Any
    local_name: str
    contents: Any

    @property
    def successor(self) -> Any:
        """What has its name now: itself, something of the user's, or None."""
        return self.block.component(self.local_name)


class Record:
    """A model as it was built: its components, each entry's expression, each variable's range."""

    def __init__(self, formulation: Formulation) -> None:
        self.formulation, self.model = formulation, formulation.model
        #: The problem's cost, whatever is later added to ``model.cost``.
        self.cost = self.model.cost.expr
        #: The components that state limits, by their part's place in the general form.
        self._limits = {
            index: _built(rows, {key: row.expr for key, row in rows.items()})
            for index, rows in formulation.limits.items()
        }
        self._others: dict[str, _Built] = {}
        self._adopt([part for part in self.model.component_objects(_KINDS) if not self.owns(part)])

    def _adopt(self, components: list[Any]) -> None:
        """Count some components as ours, as they are now."""
        with PauseGC():  # each of its passes would go over the whole model
            for component in components:
                self._others[component.name] = _built(component, _contents(component))

    def owns(self, component: Any) -> bool:
        """Whether a component, or an entry of one, is one that the model was built with."""
        component = component.parent_component()
        every = (*self._others.values(), *self._limits.values())
        return any(component is built.component for built in every)

    def restate(self) -> Restated:
        """Check the user's changes, and give the formulation the problem that it now states."""
        with PauseGC():
            self._check()
        presolved = self.formulation.presolved
        stated = restated(presolved.problem, self._remains())
        before, now = presolved.problem.form, stated.problem.form
        freed = (presolved.place < 0) & (now.least_miss < before.least_miss)
        if freed.any() and miss_rows(now):  # whose spills took those items to be of no help
            raise InputError(
                "A limit on hit ratios or age was taken out of a model that was made with keep. "
                "Items that the model lacks could now help to meet the limit on origin rate. "
                "Formulate the problem without that limit."
            )
        self._adopt(self.formulation.restate(stated.problem))
        return stated

    def _check(self) -> None:
        """Refuse a model in which a component of ours has been changed as it may not be."""
        for name, built in self._others.items():
            if built.successor is None:
                _refuse(name, "removed", _ADD_INSTEAD)
            if built.successor is not built.component:
                _refuse(name, "replaced", _OWN_NAME)
            if not built.component.active:
                _refuse(name, "deactivated", _ADD_INSTEAD)
            if built.component.ctype is pyo.Var:
                _check_domains(built)
            elif built.component is not self.model.cost and _edited(built):
                _refuse(name, "edited", _ADD_INSTEAD)
        for built in self._limits.values():
            if built.successor is not None and built.successor.ctype is not pyo.Constraint:
                _refuse(built.local_name, "replaced", _OWN_NAME)
        if self.formulation.fetch_prices is not None and "origin_rate" in self.restated_limits():
            remedy = "With timers, formulate a problem that has the new value."
            _refuse("origin_rate", "restated", remedy)  # the timers would never hear of it

    def _remains(self) -> dict[int, Part | None]:
        """What is left of each part of the general form whose rows were deactivated or deleted."""
        problem = self.formulation.presolved.problem
        remains: dict[int, Part | None] = {}
        for index, built in self._limits.items():
            if built.successor is None or not built.successor.active:
                remains[index] = None
            elif built.successor is built.component:
                left = {key for key, _ in _active(built.component)}
                if gone := [key for key in built.contents if key not in left]:
                    part = problem.form.parts[index]
                    remains[index] = less_rows(problem, part, gone) if left else None
        return remains

    def objective_has_cost(self) -> bool:
        """Whether the problem's cost is anywhere in the objective."""
        waiting = [the_objective(self.model).expr]
        while waiting:
            if (node := waiting.pop()) is self.formulation.internal.cost:
                return True
            waiting += reversed(getattr(node, "args", ()))  # the cost is usually the first term
        return False

    def users_constraints(self) -> list[Any]:
        """The active constraint components that the user added."""
        every = self.model.component_objects(pyo.Constraint, active=True)
        return [rows for rows in every if not self.owns(rows)]

    def changed_variables(self) -> list[Any]:
        """Our variables that the user fixed, or gave other bounds."""
        return [
            variable
            for built in self._others.values()
            if built.component.ctype is pyo.Var
            for variable, (_, bounds) in zip(built.component.values(), built.contents, strict=True)
            if variable.fixed or variable.bounds != bounds
        ]

    def rewritten_rows(self) -> list[Any]:
        """The rows of limits that the user gave a new expression. The limits still hold too."""
        return [
            row
            for built in self._limits.values()
            if built.successor is built.component
            for key, row in _active(built.component)
            if row.expr is not built.contents.get(key)
        ]

    def restated_limits(self) -> set[str]:
        """The limits that have such a row, or that were replaced."""
        rewritten = {row.parent_component().local_name for row in self.rewritten_rows()}
        return rewritten | self.replaced_limits()

    def replaced_limits(self) -> set[str]:
        """The limits whose name the user gave to a constraint of their own. They still hold too."""
        return {
            built.local_name
            for built in self._limits.values()
            if built.successor is not None
            and built.successor is not built.component
            and built.successor.active
        }


def _built(component: Any, contents: Any) -> _Built:
    return _Built(component, component.parent_block(), component.local_name, contents)


def _active(component: Any) -> Iterator[tuple[Any, Any]]:
    return ((key, entry) for key, entry in component.items() if entry.active)


def _contents(component: Any) -> list[Any]:
    """A set's members, or each entry's value, expression, or domain and bounds."""
    if component.ctype is pyo.Set:
        return list(component)
    if component.ctype is pyo.Param:
        return [pyo.value(entry) for entry in component.values()]
    if component.ctype is pyo.Var:
        seen: dict[Any, tuple[Any, Any]] = {}  # equal ranges are one object, which saves memory
        ranges = ((variable.domain, variable.bounds) for variable in component.values())
        return [seen.setdefault((id(each[0]), each[1]), each) for each in ranges]
    if component.ctype is pyo.Block:
        return []
    return [entry.expr for entry in component.values() if entry.active]


def _edited(built: _Built) -> bool:
    now = _contents(built.component)
    if built.component.ctype in (pyo.Set, pyo.Param):
        return now != built.contents
    if isinstance(built.component, pyo.ConstraintList):  # each solve may add lines to it
        now = now[: len(built.contents)]
    return len(now) != len(built.contents) or any(map(is_not, now, built.contents))


def _check_domains(built: _Built) -> None:
    now = [variable.domain for variable in built.component.values()]
    before = [domain for domain, _ in built.contents]
    if len(now) != len(before) or not all(map(_same_step, now, before)):
        raise InputError(
            f"The domain of model.{built.component.name} was changed, but a policy needs it as it "
            "was. For a relaxation, formulate the problem with any number of caches."
        )


def _same_step(domain: Any, built: Any) -> bool:
    """Whether two domains have the same step: 1 for whole numbers, 0 for all."""
    return domain is built or (domain.get_interval() or [None])[-1] == built.get_interval()[-1]


def _refuse(name: str, how: str, remedy: str) -> NoReturn:
    raise InputError(
        f"model.{name} was {how}, but it is part of the problem, against which every policy is "
        f"checked. {remedy}"
    )


def holds(row: Any, from_solver: Callable[[Any], bool]) -> bool:
    """Whether a constraint is kept at the values that its variables have.

    A term that the placement decides is allowed only its rounding. One that has a variable of
    which ``from_solver`` is true, and so is only as exact as a solver, is allowed the tolerance.
    """
    low, body, high = row.to_bounded_expression(evaluate_bounds=True)
    if not math.isfinite(value := value_of(body)):
        return False
    if low is not None and value < low:
        passed = low
    elif high is not None and value > high:
        passed = high
    else:
        return True
    terms = generate_standard_repn(body, quadratic=False)
    allowed = _rounding(passed) + _rounding(terms.constant)
    for coefficient, variable in zip(terms.linear_coefs, terms.linear_vars, strict=True):
        term = coefficient * variable.value
        allowed += TOLERANCE * abs(term) if from_solver(variable) else _rounding(term)
    if not terms.is_linear():
        term = abs(value_of(terms.nonlinear_expr))
        rough = any(map(from_solver, terms.nonlinear_vars))
        allowed += TOLERANCE * max(term, abs(passed), 0.1) if rough else _rounding(term)
    return abs(value - passed) <= allowed


def _rounding(term: float) -> float:
    """Whole numbers are exact, so a big M excuses nothing."""
    return ROUNDING * abs(term) if term % 1 else 0.0


def value_of(expression: Any) -> float:
    """An expression's value; NaN outside its domain. An unused variable is given one."""
    for variable in identify_variables(expression):
        if variable.value is None:
            low, high = variable.bounds
            variable.set_value(low or min(high or 0, 0), skip_validation=True)
    try:
        return float(pyo.value(expression))
    except (ArithmeticError, TypeError, ValueError):
        return math.nan
