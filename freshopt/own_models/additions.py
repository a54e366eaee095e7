"""A user's model as a problem: its own, with the additions as further limits."""

import copy
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.errors import PyomoException

from freshopt.core.items import Items
from freshopt.core.limits import Lowered
from freshopt.core.parts import Part
from freshopt.core.problem import Problem
from freshopt.core.validate import read_only
from freshopt.formulations.base import Formulation
from freshopt.own_models import lowering
from freshopt.own_models.linear import Linear, Reader
from freshopt.solvers.milp.from_pyomo import the_objective

#: Each row adds a price to search for, and the fast methods are tuned for up to a few hundred.
MOST_PARTS = 400
#: Begins the name of each limit that is made of a component.
PREFIX = "model."
#: Components that are read here, or that ask nothing of a policy.
_UNDERSTOOD = {pyo.Constraint, pyo.Objective, pyo.Expression, pyo.Param, pyo.Block}
_UNDERSTOOD |= {pyo.Set, pyo.RangeSet, pyo.SetOf}
#: A constraint's name, lower end, body and upper end.
_Stated = tuple[str, Any, Any, Any]


class Additions:
    """What a user added to a model, as far as the general form can state it.

    Attributes:
        problem: the model's problem, with those additions.
        constant: what the objective has beyond that problem's cost.
        relaxes: whether the objective is all there, so that the problem's bounds are the model's.
        complete: whether everything is there.
        variables: ours, that the user fixed or bounded.
    """

    def __init__(self, formulation: Formulation) -> None:
        model, record, self.problem = formulation.model, formulation.record, formulation.problem
        self._read, self._room = Reader(formulation), MOST_PARTS
        self._limits: list[Lowered] = []
        self.variables = record.changed_variables()
        self.complete = all(
            part.ctype in _UNDERSTOOD or record.owns(part)
            for part in model.component_objects(active=True)
        )
        self._add(
            "the variables that are fixed or bounded", _ranges(self.variables), self._read.variable
        )
        for rows in record.users_constraints():
            self._add(rows.name, _sides(rows), self._read)

        terms = self._read(the_objective(model).expr)
        items = _with_miss_terms(self.problem, terms)
        if items is None:
            items, terms = self.problem.items, lowering.by_copies(self.problem, terms)
        if terms.cost == 1:
            self._state("objective", lowering.charges(self.problem, terms))
        self.constant, self.relaxes = terms.constant, terms.whole and terms.cost == 1
        self.complete &= self.relaxes
        if self._limits or items is not self.problem.items:
            rules = [*self.problem.rules, *self._limits]
            self.problem = replace(self.problem, items=items, rules=rules)

    def _add(
        self, name: str, constraints: Iterable[_Stated], read: Callable[[Any], Linear]
    ) -> None:
        """Lower all of a component's constraints, or none."""
        lowered = lowering.Lowering(self.problem)
        try:
            stated = all(
                lowered.add(PREFIX + key, _end(low, -1), read(body), _end(high, 1))
                and len(lowered) <= self._room
                for key, low, body, high in constraints
            )
        except (ValueError, TypeError, ArithmeticError, PyomoException):
            stated = False  # the explicit route says what is wrong with it
        self.complete &= stated
        if stated:
            self._room -= len(lowered)
            self._state(name, list(lowered.parts()))

    def _state(self, name: str, parts: Iterable[Part]) -> None:
        name = PREFIX + name
        while name in self.problem.named_limits or any(name == its.name for its in self._limits):
            name += " "
        if listed := list(parts):
            self._limits.append(Lowered(name, listed))


def _sides(rows: Any) -> Iterator[_Stated]:
    name = rows.name
    for number, row in enumerate(rows.values()):
        if row.active:
            low, body, high = row.to_bounded_expression(evaluate_bounds=True)
            yield f"{name} {number}", low, body, high


def _ranges(variables: list[Any]) -> Iterator[_Stated]:
    for variable in variables:
        low, high = variable.bounds
        if _end(low, -1) > _end(high, 1):
            raise ValueError(f"the bounds of {variable.name} cross")
        if variable.fixed:
            value = float(variable.value)
            if value not in variable.domain or not _end(low, -1) <= value <= _end(high, 1):
                raise ValueError(f"{variable.name} cannot be {value}")
            low = high = value
        yield "", low, variable, high


def _end(bound: Any, sign: int) -> float:
    return sign * math.inf if bound is None else float(bound)


def _with_miss_terms(problem: Problem, terms: Linear) -> Items | None:
    """The items with each term on a miss share in their fetch cost, unless that turns negative."""
    if not terms.misses:
        return problem.items
    items, at = copy.copy(problem.items), list(terms.misses)
    each = problem.fetch_cost if items.fetch_cost is None else items.fetch_cost
    costs = np.zeros(len(items)) + each
    with np.errstate(all="ignore"):
        costs[at] += np.array(list(terms.misses.values())) / items.request_rate[at]
    vars(items)["fetch_cost"] = read_only(costs)
    return items if (costs >= 0).all() and np.isfinite(costs).all() else None
