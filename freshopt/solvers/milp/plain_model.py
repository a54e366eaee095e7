"""Walk a Pyomo model, and rewrite or refuse whatever is not a plain variable or row.

Some of Pyomo's interfaces drop disjunctions and logical constraints in silence, and a matrix has no
place for a set of values.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import pyomo.environ as pyo
from pyomo.common.errors import PyomoException
from pyomo.common.modeling import unique_component_name
from pyomo.gdp import Disjunct, Disjunction, GDP_Error
from pyomo.network import Port

from freshopt.core.errors import InputError
from freshopt.solvers.milp.compiled import Compiled
from freshopt.solvers.milp.presolve import Box, Propagator

_DATA = (pyo.Set, pyo.SetOf, pyo.RangeSet, pyo.Param, pyo.Suffix, pyo.BuildAction, pyo.BuildCheck)
_TERMS = (pyo.Var, pyo.BooleanVar, pyo.Expression, pyo.ExternalFunction, Port)
_PLAIN = (pyo.Block, pyo.Constraint, pyo.Objective, *_DATA, *_TERMS)
_REWRITTEN = (pyo.SOSConstraint, pyo.LogicalConstraint, Disjunct, Disjunction)
_WITHIN = (pyo.Block, Disjunct)


def check_components(model: Any) -> None:
    """Refuse, by name, a component that is neither plain nor one that can be rewritten."""
    for part in model.component_objects(active=True, descend_into=_WITHIN):
        if part.ctype is pyo.Constraint and issubclass(type(part), Mapping):
            # Pyomo has two such classes, and its own walk over a model's rows fails on both.
            raise InputError(
                f"model.{part.name} is a MatrixConstraint, which freshopt cannot read. "
                "State its rows in a Constraint or a ConstraintList."
            )
        if part.ctype not in _PLAIN + _REWRITTEN:
            raise InputError(
                f"model.{part.name} is a {part.ctype.__name__}, which freshopt cannot solve. "
                "Turn it into variables and constraints with Pyomo's transformation for it."
            )


def is_plain(model: Any) -> bool:
    """Whether a model needs no rewriting. What cannot be rewritten is refused by name."""
    check_components(model)
    parts = model.component_objects(active=True, descend_into=_WITHIN)
    plain = all(part.ctype in _PLAIN for part in parts)
    for variable in _variables(model):
        if variable.fixed:
            _check_fixed(variable)
        elif not (variable.is_continuous() or variable.is_integer()):
            plain = False
    return plain


def make_plain(model: Any) -> None:
    """Rewrite a model in place, with binaries and big Ms that are as small as its rows allow."""
    added = pyo.Block()
    model.add_component(unique_component_name(model, "rewritten"), added)
    added.whole, added.rows = pyo.VarList(domain=pyo.Binary), pyo.ConstraintList()
    for variable in list(_variables(model)):
        if not (variable.fixed or variable.is_continuous() or variable.is_integer()):
            _state_domain(variable, added)
    _state_implied_bounds(model)
    for ordered in model.component_objects(pyo.SOSConstraint, active=True):
        for one in filter(lambda one: one.active, ordered.values()):
            _state_ordered_set(one, added)
        ordered.deactivate()
    if names := _unwritten(model):
        try:
            pyo.TransformationFactory("contrib.logical_to_disjunctive").apply_to(model)
            pyo.TransformationFactory("gdp.bigm").apply_to(model)
        except (GDP_Error, PyomoException, ValueError, TypeError, NotImplementedError) as error:
            raise InputError(
                f"{names} cannot be made linear: {' '.join(str(error).split()[:45])} "
                "Bound its variables, or state it with binaries of your own."
            ) from None
    if names := _unwritten(model):
        raise InputError(f"{names} cannot be made linear. State it with binaries of your own.")


def _unwritten(model: Any) -> str:
    parts = model.component_data_objects(_REWRITTEN, active=True, descend_into=_WITHIN)
    names = list(dict.fromkeys(f"model.{part.parent_component().name}" for part in parts))
    return ", ".join(names[:4])


def _variables(model: Any) -> Iterator[Any]:
    return model.component_data_objects(pyo.Var, descend_into=_WITHIN)


def _check_fixed(variable: Any) -> None:
    value = variable.value
    if value is not None and math.isfinite(value) and value in variable.domain:
        low, high = variable.bounds
        if (low is None or low <= value) and (high is None or value <= high):
            return
    raise InputError(
        f"model.{variable.name} is fixed at {value}, which its domain {variable.domain} or its "
        f"bounds {variable.bounds} rule out. Fix it at a value that it can take."
    )


def _state_domain(variable: Any, added: Any) -> None:
    """A stepped domain is a multiple of an integer; any other finite one, a choice of binaries."""
    domain, bounds = variable.domain, variable.bounds
    first, last, step = domain.get_interval()
    if step and first is not None:
        steps = added.whole.add()
        steps.domain = pyo.NonNegativeIntegers
        steps.setub(None if last is None else round((last - first) / step))
        added.rows.add(variable == first + step * steps)
    elif domain.isfinite() and all(isinstance(value, int | float) for value in domain):
        chosen = [(value, added.whole.add()) for value in domain]
        added.rows.add(sum(binary for _, binary in chosen) == 1)
        added.rows.add(variable == sum(value * binary for value, binary in chosen))
    else:
        raise InputError(
            f"model.{variable.name} has the domain {domain}, which is no interval and no finite "
            "set of numbers. Give it one of those, and state the rest with binaries."
        )
    variable.domain, variable.bounds = pyo.Reals, bounds


def _state_implied_bounds(model: Any) -> None:
    """Give unbounded variables the bounds that the linear rows imply, for big Ms to be found."""
    compiled = Compiled(model)
    program = compiled.program()
    curved = set(map(id, compiled.nonlinear))
    for i, row in enumerate(compiled.rows):
        if id(row) in curved:
            program.row_lower[i], program.row_upper[i] = -math.inf, math.inf
    box = Box(program.lower, program.upper)
    lower, upper = Propagator(program)(box) or box
    for variable, low, high in zip(compiled.variables, lower.tolist(), upper.tolist(), strict=True):
        if variable.lb is None and math.isfinite(low):
            variable.setlb(low - abs(low))
        if variable.ub is None and math.isfinite(high):
            variable.setub(high + abs(high))


def _state_ordered_set(ordered: Any, added: Any) -> None:
    """Binaries choose the one run of ``level`` neighbours that may be other than 0."""
    members = [variable for variable, _ in sorted(ordered.get_items(), key=lambda item: item[1])]
    runs = [added.whole.add() for _ in range(max(len(members) - ordered.level + 1, 1))]
    added.rows.add(sum(runs) == 1)
    for place, variable in enumerate(members):
        if None in variable.bounds:
            raise InputError(
                f"model.{ordered.name} holds {variable.name}, which has no bound. Give it both."
            )
        free = sum(runs[max(place - ordered.level + 1, 0) : place + 1])
        added.rows.add(variable <= variable.ub * free)
        added.rows.add(variable >= variable.lb * free)
