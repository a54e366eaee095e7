"""A Pyomo model as a program, in two steps.

1. ``make_plain`` rewrites whatever is not a plain variable or row: disjunctions, logical
   constraints, special ordered sets (SOS) and domains that are sets of values. Some of Pyomo's
   interfaces drop those in silence, and a matrix has no place for them. What cannot be rewritten
   is refused by name.
2. ``Compiled`` reads the rows into a matrix, and moves points between that and the model. Each
   row gets a slack for the rounding in its numbers, so that no bound rests on their last digits.
"""

import math
from collections.abc import Collection, Container, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.common.errors import PyomoException
from pyomo.common.gc_manager import PauseGC
from pyomo.common.modeling import unique_component_name
from pyomo.core.expr import identify_variables, replace_expressions
from pyomo.gdp import Disjunct, Disjunction, GDP_Error
from pyomo.network import Port
from pyomo.repn import generate_standard_repn
from scipy import sparse

from freshopt.core.errors import InputError
from freshopt.core.parts import LIMIT_TOLERANCE
from freshopt.core.validate import Floats, Ints
from freshopt.solvers.milp.presolve import Propagator
from freshopt.solvers.milp.program import Program

#: How far, relatively, a row's numbers may be off from being computed. Shares sum to 1 this nearly.
ROUNDING = 2e-14
#: What Pyomo raises for NaN, a parameter with no value and the like.
UNREADABLE = (ValueError, TypeError, ArithmeticError, PyomoException)
#: Floating point holds every whole number up to this one.
_WHOLE = 2.0**53
#: Variables are flipped if that makes the objective's constant so many times smaller.
_CANCELLED = 1000.0

_DATA = (pyo.Set, pyo.SetOf, pyo.RangeSet, pyo.Param, pyo.Suffix, pyo.BuildAction, pyo.BuildCheck)
_TERMS = (pyo.Var, pyo.BooleanVar, pyo.Expression, pyo.ExternalFunction, Port)
_PLAIN = (pyo.Block, pyo.Constraint, pyo.Objective, *_DATA, *_TERMS)
_REWRITTEN = (pyo.SOSConstraint, pyo.LogicalConstraint, Disjunct, Disjunction)
#: The kinds of block in which components are looked for.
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
        for one in ordered.values():
            if one.active:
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
    """The names of the first few components that are still to be rewritten."""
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
    lower, upper = Propagator(program).narrow(program.box) or program.box
    for variable, low, high in zip(compiled.variables, lower.tolist(), upper.tolist(), strict=True):
        # The bounds are loose on purpose: a point that rested on one would break its row.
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


class _Terms(NamedTuple):
    """Σ entries·x[columns] + constant."""

    entries: list[float]
    columns: list[int]
    constant: float


class Compiled:
    """The linear part of a plain model. Fixed variables count as constants.

    Args:
        implied: continuous variables that are whole whenever the integers are.
        strict: the ``id`` of each constraint that holds to rounding. Any other inequality may be
            a limit, and so is kept if it is exceeded by no more than the limits' tolerance.

    Attributes:
        variables, rows: the model's, in the order of the program's columns and rows.
        nonlinear: the rows, or the objective, that have a part which the matrix leaves out.
    """

    def __init__(
        self, model: Any, implied: Collection[Any] = (), strict: Container[int] = ()
    ) -> None:
        self.model, self._strict, self._implied = model, strict, set(map(id, implied))
        self.variables: list[Any] = []
        self._column_of: dict[int, int] = {}
        self._flipped: _Flipped | None = None
        self.read_again()

    def read_again(self) -> None:
        """Compile everything, as after a parameter has changed. The columns stay as they were."""
        self.rows: list[Any] = []
        self.nonlinear: list[Any] = []
        self._read_rows: set[int] = set()
        # The matrix, in the three arrays of SciPy's CSR format.
        self._entries: list[float] = []
        self._columns: list[int] = []
        self._row_ends = [0]
        #: For each row: its lower side, its upper side and its slack.
        self._sides: list[tuple[float, float, float]] = []
        #: For each variable: its bounds, and whether it is a declared or an implied integer.
        self._ranges: list[tuple[float, float, bool, bool]] = []
        objective = the_objective(self.model)
        with _naming(objective):
            self._objective = self._read_terms(objective, objective.expr)

    def program(self) -> Program:
        """The program, with any rows that have been added since the last call."""
        with PauseGC():  # each of its passes would go over the whole model
            for row in self.model.component_data_objects(pyo.Constraint, active=True):
                if id(row) not in self._read_rows:
                    self._read_row(row)
            if not self._ranges:
                self._add_unmentioned_variables()
            self._ranges += map(self._read_range, self.variables[len(self._ranges) :])

        cost = np.zeros(len(self.variables))
        cost[self._objective.columns] = self._objective.entries
        arrays = np.array(self._entries, float), np.array(self._columns, int), self._row_ends
        row_lower, row_upper, slack = np.array(self._sides, float).reshape(-1, 3).T
        lower, upper, declared, implied = np.array(self._ranges, float).reshape(-1, 4).T
        whole = (declared == 1) | (implied == 1)
        lower[whole], upper[whole] = np.ceil(lower[whole]), np.floor(upper[whole])
        program = Program(
            cost=cost,
            matrix=sparse.csr_array(arrays, (len(self.rows), len(cost))),
            row_lower=row_lower,
            row_upper=row_upper,
            lower=lower,
            upper=upper,
            integer=whole,
            constant=self._objective.constant,
            slack=slack,
            implied=whole & (declared == 0),
        )
        if self._flipped is None:
            self._flipped = self._choose_flipped(program)
        return self._flipped.applied_to(program)

    def load(self, point: Floats) -> None:
        """Put a point into the model's variables."""
        values = self._flip(point) + 0.0  # which turns −0.0 into 0.0
        for variable, value in zip(self.variables, values.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)

    def point(self) -> Floats:
        """The point that the model's variables hold; NaN where one has no value."""
        return self._flip(np.array([variable.value for variable in self.variables], float))

    def _read_row(self, row: Any) -> None:
        with _naming(row):
            low, body, high = row.to_bounded_expression(evaluate_bounds=True)
            terms = self._read_terms(row, body)
            sides = [float(side) for side in (low, high) if side is not None]
            if not all(map(math.isfinite, sides)):
                raise ValueError(f"its bounds are {low} and {high}")
        side = max(map(abs, sides), default=0.0)
        size, numbers = side + abs(terms.constant), (terms.constant, *sides, *terms.entries)
        exact = size < _WHOLE and all(map(float.is_integer, numbers))
        slack = 0.0 if exact else ROUNDING * size
        if low != high and id(row.parent_component()) not in self._strict:
            slack += LIMIT_TOLERANCE * side
        low, high = or_infinite(low, high)
        self._sides.append((low - terms.constant, high - terms.constant, slack))
        self._entries += terms.entries
        self._columns += terms.columns
        self._row_ends.append(len(self._entries))
        self._read_rows.add(id(row))
        self.rows.append(row)

    def _read_terms(self, part: Any, expression: Any) -> _Terms:
        """The linear terms of a part's expression. Each new variable gets a column."""
        terms = generate_standard_repn(expression, quadratic=False)
        entries, constant = list(map(float, terms.linear_coefs)), float(terms.constant)
        if not math.isfinite(sum(map(abs, entries)) + constant):
            raise ValueError("it holds NaN or an infinite number")
        if not terms.is_linear():
            self.nonlinear.append(part)
        for variable in (*terms.linear_vars, *terms.nonlinear_vars):
            if id(variable) not in self._column_of:
                self._add_column(variable)
        columns = [self._column_of[id(variable)] for variable in terms.linear_vars]
        return _Terms(entries, columns, constant)

    def _read_range(self, variable: Any) -> tuple[float, float, bool, bool]:
        with _naming(variable):
            low, high = or_infinite(*variable.bounds)
            if math.isnan(low) or math.isnan(high):
                raise ValueError(f"its bounds are {variable.lb} and {variable.ub}")
        return low, high, variable.is_integer(), id(variable) in self._implied

    def _add_column(self, variable: Any) -> None:
        self._column_of[id(variable)] = len(self.variables)
        self.variables.append(variable)

    def _add_unmentioned_variables(self) -> None:
        """One that no row mentions needs no column, unless its bounds could be broken without.

        A copy in a cache with no share is such a variable, and yet part of the policy.
        """
        for variable in self.model.component_data_objects(pyo.Var):
            if id(variable) not in self._column_of and not variable.fixed:
                low, high, _, _ = self._read_range(variable)
                allows_0, allows_value = low <= 0 <= high, low <= (variable.value or 0) <= high
                barred_binary = variable.is_binary() and high < 1
                if barred_binary or not (allows_0 and allows_value):
                    self._add_column(variable)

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
        sign = np.ones(len(corner))
        sign[self.columns] = -1
        terms = program.terms(corner)
        used = program.row_sums(terms)
        exact = (program.row_sums(terms % 1) == 0) & (program.row_sums(np.abs(terms)) < _WHOLE)
        from_lower, from_upper = self.point(program.lower), self.point(program.upper)
        return replace(
            program,
            cost=program.cost * sign,
            matrix=program.rows @ sparse.diags_array(sign),
            row_lower=program.row_lower - used,
            row_upper=program.row_upper - used,
            lower=np.where(sign < 0, from_upper, from_lower),
            upper=np.where(sign < 0, from_lower, from_upper),
            constant=self.constant,
            slack=program.slack + np.where(exact, 0.0, ROUNDING * program.row_sums(np.abs(terms))),
        )


def or_infinite(low: float | None, high: float | None) -> tuple[float, float]:
    """Pyomo's bounds as numbers."""
    return -math.inf if low is None else float(low), math.inf if high is None else float(high)


@contextmanager
def _naming(part: Any) -> Iterator[None]:
    """Turn an error in reading a part of the model into one that names it."""
    try:
        yield
    except UNREADABLE as error:
        raise InputError(
            f"model.{part.name} cannot be used: {' '.join(str(error).split()).rstrip('.')}. "
            "Give it finite numbers, and a value for each parameter."
        ) from None
