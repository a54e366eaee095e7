"""A Pyomo model of plain variables and rows, as a matrix."""

import math
from collections.abc import Collection, Container, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.common.errors import PyomoException
from pyomo.core.expr import identify_variables, replace_expressions
from pyomo.repn import generate_standard_repn
from scipy import sparse

from freshopt.core.errors import InputError
from freshopt.core.parts import LIMIT_TOLERANCE
from freshopt.core.validate import Floats, Ints
from freshopt.solvers.milp.program import Program

#: How far, relatively, a row's numbers may be off from being computed. Shares sum to 1 this nearly.
ROUNDING = 2e-14
#: Floating point holds every whole number up to this one.
_WHOLE = 2.0**53
#: Variables are flipped if that makes the objective's constant so many times smaller.
_CANCELLED = 1000.0


def the_objective(model: Any) -> Any:
    """The model's one active objective, which must be minimised."""
    active = list(model.component_data_objects(pyo.Objective, active=True))
    if len(active) == 1 and active[0].sense != pyo.minimize:
        raise InputError(
            f"The objective {active[0].name} is maximised, but it is a cost, to be minimised. "
            "Subtract a gain with: model.objective.expr -= ..."
        )
    if len(active) != 1:
        raise InputError(
            f"The model's active objectives are {[o.name for o in active]}, but it needs exactly "
            "one, to be minimised. Add your terms with: model.objective.expr += ..."
        )
    return active[0]


class Compiled:
    """The linear part of a model. Fixed variables count as constants.

    Args:
        implied: continuous variables that are whole whenever the integers are.
        strict: the ``id`` of each constraint that holds to rounding. Any other inequality may be
            a limit, and so is kept if it is exceeded by no more than the limits' tolerance.
    """

    def __init__(
        self, model: Any, implied: Collection[Any] = (), strict: Container[int] = ()
    ) -> None:
        self.model, self.strict, self._implied = model, strict, set(map(id, implied))
        self.variables: list[Any] = []
        self._column: dict[int, int] = {}
        self._flipped: _Flipped | None = None
        self.read_again()

    def read_again(self) -> None:
        """Compile everything, as after a parameter has changed. The columns stay as they were."""
        self.rows: list[Any] = []
        #: The rows, or the objective, that have a part which the matrix leaves out.
        self.nonlinear: list[Any] = []
        self._known: set[int] = set()
        self._entries: list[float] = []
        self._columns: list[int] = []
        self._ends = [0]
        self._sides: list[tuple[float, float, float]] = []
        self._bounds: list[tuple[float, float, bool, bool]] = []
        objective = the_objective(self.model)
        with _naming(objective):
            self._objective = self._terms(objective, objective.expr)

    def program(self) -> Program:
        """The program, with any rows that have been added since the last call."""
        for row in self.model.component_data_objects(pyo.Constraint, active=True):
            if id(row) not in self._known:
                self._add(row)
        if not self._bounds:
            self._add_unmentioned_variables()
        self._bounds += map(self._describe, self.variables[len(self._bounds) :])
        entries, columns, constant = self._objective
        cost = np.zeros(len(self.variables))
        cost[columns] = entries
        lower, upper, declared, implied = np.array(self._bounds, float).reshape(-1, 4).T
        low, high, slack = np.array(self._sides, float).reshape(-1, 3).T
        parts = np.array(self._entries, float), np.array(self._columns, int), np.array(self._ends)
        matrix = sparse.csr_array(parts, (len(self.rows), len(cost)))
        whole = declared + implied > 0
        lower[whole], upper[whole] = np.ceil(lower[whole]), np.floor(upper[whole])
        program = Program(
            cost, matrix, low, high, lower, upper, whole, constant, slack, implied > declared
        )
        if self._flipped is None:
            self._flipped = self._choose_flipped(program)
        return self._flipped.applied_to(program)

    def load(self, point: Floats) -> None:
        """Put a point into the model's variables."""
        values = self._flip(point) + 0.0
        for variable, value in zip(self.variables, values.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)

    def point(self) -> Floats:
        """The values that the model's variables hold; NaN where there is none."""
        return self._flip(np.array([variable.value for variable in self.variables], float))

    def _flip(self, point: Floats) -> Floats:
        return point if self._flipped is None else self._flipped.point(point)

    def _choose_flipped(self, program: Program) -> "_Flipped":
        """Flip the integers that lower the cost, if that takes away most of the constant."""
        gains = program.declared & (program.cost < 0) & np.isfinite(program.upper - program.lower)
        columns = np.flatnonzero(gains)
        tops = program.upper[columns]
        left = program.constant + program.cost[columns] @ tops
        if self.nonlinear or not abs(left) < abs(program.constant) / _CANCELLED:
            return _Flipped(columns[:0], tops[:0], program.constant)
        # The constant has already lost its last digits, so the expression itself is evaluated.
        corner = np.zeros(len(self.variables))
        corner[columns] = tops
        objective = the_objective(self.model).expr
        numbers = dict.fromkeys(map(id, identify_variables(objective, include_fixed=False)), 0.0)
        numbers |= zip(map(id, self.variables), corner.tolist(), strict=True)
        return _Flipped(columns, tops, float(pyo.value(replace_expressions(objective, numbers))))

    def _add(self, row: Any) -> None:
        with _naming(row):
            low, body, high = row.to_bounded_expression(evaluate_bounds=True)
            entries, columns, constant = self._terms(row, body)
            sides = [float(side) for side in (low, high) if side is not None]
            if not all(map(math.isfinite, sides)):
                raise ValueError(f"its bounds are {low} and {high}")
        size = max(map(abs, sides), default=0.0)
        slack = ROUNDING * (size + abs(constant))
        if size + abs(constant) < _WHOLE and not any(n % 1 for n in (constant, *sides, *entries)):
            slack = 0.0
        if low != high and id(row.parent_component()) not in self.strict:
            slack += LIMIT_TOLERANCE * size
        low, high = -math.inf if low is None else low, math.inf if high is None else high
        self._sides.append((low - constant, high - constant, slack))
        self._entries += entries
        self._columns += columns
        self._ends.append(len(self._entries))
        self._known.add(id(row))
        self.rows.append(row)

    def _add_unmentioned_variables(self) -> None:
        """One that no row mentions needs no column, unless its bounds could be broken without.

        A copy in a cache with no share is such a variable, and yet part of the policy.
        """
        for variable in self.model.component_data_objects(pyo.Var):
            if id(variable) not in self._column and not variable.fixed:
                low, high, _, _ = self._describe(variable)
                allows_0, allows_value = low <= 0 <= high, low <= (variable.value or 0) <= high
                barred_binary = variable.is_binary() and high < 1
                if barred_binary or not (allows_0 and allows_value):
                    self._terms(variable, variable)

    def _terms(self, part: Any, expression: Any) -> tuple[list[float], list[int], float]:
        terms = generate_standard_repn(expression, quadratic=False)
        entries, constant = list(map(float, terms.linear_coefs)), float(terms.constant)
        if not math.isfinite(sum(map(abs, entries)) + constant):
            raise ValueError("it holds NaN or an infinite number")
        if not terms.is_linear():
            self.nonlinear.append(part)
        for variable in (*terms.linear_vars, *terms.nonlinear_vars):
            if self._column.setdefault(id(variable), len(self.variables)) == len(self.variables):
                self.variables.append(variable)
        return entries, [self._column[id(variable)] for variable in terms.linear_vars], constant

    def _describe(self, variable: Any) -> tuple[float, float, bool, bool]:
        with _naming(variable):
            low, high = variable.bounds
            if low != low or high != high:
                raise ValueError(f"its bounds are {low} and {high}")
        low, high = -math.inf if low is None else low, math.inf if high is None else high
        return low, high, variable.is_integer(), id(variable) in self._implied


class _Flipped(NamedTuple):
    """Integers that the program counts down from their upper bounds, and the constant left.

    Multiplied out, a penalty such as 1e12·(1 − x) is a constant and a cost that cancel, and take
    the last twelve digits of the objective with them. With 1 − x as the variable, nothing cancels.
    """

    columns: Ints
    tops: Floats
    constant: float

    def point(self, point: Floats) -> Floats:
        """The model's values as a point of the program, or the other way round."""
        point = point.copy()
        point[self.columns] = self.tops - point[self.columns]
        return point

    def applied_to(self, program: Program) -> Program:
        """The program in the flipped variables."""
        if not len(self.columns):
            return program
        corner = self.point(np.zeros(len(program.cost)))
        sign = self.point(np.ones(len(corner))) - corner
        terms = program.rows.data * corner[program.rows.indices]
        used = program.row_sums(terms)
        exact = (program.row_sums(terms % 1) == 0) & (program.row_sums(np.abs(terms)) < _WHOLE)
        ends = self.point(program.lower), self.point(program.upper)
        return replace(
            program,
            cost=program.cost * sign,
            matrix=program.rows @ sparse.diags_array(sign),
            row_lower=program.row_lower - used,
            row_upper=program.row_upper - used,
            lower=np.where(sign < 0, ends[1], ends[0]),
            upper=np.where(sign < 0, ends[0], ends[1]),
            constant=self.constant,
            slack=program.slack + np.where(exact, 0.0, ROUNDING * program.row_sums(np.abs(terms))),
        )


@contextmanager
def _naming(part: Any) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError, ArithmeticError, PyomoException) as error:
        raise InputError(
            f"model.{part.name} cannot be used: {' '.join(str(error).split()).rstrip('.')}. "
            "Give it finite numbers, and a value for each parameter."
        ) from None
