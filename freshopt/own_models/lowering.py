"""Lower a user's linear additions to parts of the general form, so that no model is needed.

    a constraint on one item, or a fixed or bounded variable    a restriction
    a constraint on several items                               a row for each of its ends
    a term in x or copies                                       a charge
    a term in y or miss                                         a change to the item's fetch cost

Whatever cannot be lowered is left out, which leaves a relaxation of the user's model. Every range
is widened by what rounding may have cost it, so that a bound for the parts is a bound for the
constraints as they were meant. A policy is still checked against the constraints themselves.
"""

import copy
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.visitor import ExpressionReplacementVisitor
from pyomo.repn import generate_standard_repn

from freshopt.core.items import Items
from freshopt.core.limits import Lowered
from freshopt.core.paper_cost import PaperCost
from freshopt.core.parts import Charge, CopyRange, MissRange, Part, Row
from freshopt.core.problem import Problem
from freshopt.core.validate import Floats, Ints, read_only
from freshopt.formulations.base import Formulation
from freshopt.own_models.pyomo_model import Record
from freshopt.solvers.milp.from_pyomo import ROUNDING, UNREADABLE, or_infinite, the_objective

#: Begins the name of each limit that is made of a user's component.
PREFIX = "model."

#: Each row adds a price to search for, and the fast methods are tuned for up to a few hundred.
_MOST_PARTS = 400
#: A number such as a hit ratio near 1 is written only to this fraction of itself.
_LAST_DIGITS = 2.0**-51
#: Components that are read here, or that ask nothing of a policy.
_UNDERSTOOD = {pyo.Constraint, pyo.Objective, pyo.Expression, pyo.Param, pyo.Block}
_UNDERSTOOD |= {pyo.Set, pyo.RangeSet, pyo.SetOf}


class Additions(NamedTuple):
    """What a user added to a model, as far as the general form can state it.

    Attributes:
        problem: the model's problem, with those additions.
        constant: what the objective has beyond that problem's cost.
        same_objective: whether the objective is all there. The problem's bounds are then the
            model's, and otherwise only its infeasibility is.
        complete: whether everything is there.
        variables: ours, that the user fixed or bounded.
    """

    problem: Problem
    constant: float
    same_objective: bool
    complete: bool
    variables: list[Any]


def lower(record: Record) -> Additions:
    """Lower each of the user's components whole, or not at all; and then the objective."""
    model, problem = record.model, record.formulation.problem
    reader, variables = _Reader(record.formulation), record.changed_variables()
    components = model.component_objects(active=True)
    complete = all(part.ctype in _UNDERSTOOD or record.owns(part) for part in components)

    stated = [("the variables that are fixed or bounded", reader.ranges(variables))]
    stated += [(rows.name, reader.constraints(rows)) for rows in record.users_constraints()]
    named_parts: list[tuple[str, list[Part]]] = []
    for name, constraints in stated:
        room = _MOST_PARTS - sum(len(parts) for _, parts in named_parts)
        if (parts := _parts_of(problem, constraints, room)) is None:
            complete = False
        elif parts:
            named_parts.append((name, parts))

    terms = reader.linear(the_objective(model).expr)
    if (items := _with_miss_terms(problem, terms)) is None:
        items, terms = problem.items, _in_copies(problem, terms)
    if terms.cost == 1 and terms.copies:
        named_parts.append(("objective", [Charge(**_term_fields(problem, terms))]))
    same_objective = terms.whole and terms.cost == 1

    if named_parts or items is not problem.items:
        rules = [*problem.rules, *_as_limits(problem, named_parts)]
        problem = replace(problem, items=items, rules=rules)
    complete = complete and same_objective
    return Additions(problem, terms.constant, same_objective, complete, variables)


def _as_limits(problem: Problem, named_parts: list[tuple[str, list[Part]]]) -> Iterator[Lowered]:
    taken = set(problem.named_limits)
    for component_name, parts in named_parts:
        name = PREFIX + component_name
        while name in taken:  # a rule may have any name
            name += " "
        taken.add(name)
        yield Lowered(name, parts)


# Step 1: read Pyomo's expressions as linear sums.


class _Linear(NamedTuple):
    """Σ copies[n, k]·x[n,k] + Σ misses[n]·miss[n] + cost·(the problem's cost) + constant.

    Attributes:
        whole: false if the expression has other terms too.
    """

    copies: dict[tuple[int, int], float]
    misses: dict[int, float]
    cost: float = 0.0
    constant: float = 0.0
    whole: bool = True


class _Constraint(NamedTuple):
    """low ≤ body ≤ high, where either end may be infinite."""

    name: str
    low: float
    body: _Linear
    high: float


class _Reader:
    """Pyomo would expand ``miss`` and ``cost`` into internal variables, so each gets a stand-in."""

    def __init__(self, formulation: Formulation) -> None:
        model = formulation.model
        self.x, self.miss = model.component("x"), model.miss
        self.stand_ins = pyo.ConcreteModel()
        self.stand_ins.cost = pyo.Var()
        swaps = {id(formulation.internal.cost): self.stand_ins.cost}
        if model.miss.ctype is pyo.Expression:
            self.miss = self.stand_ins.miss = pyo.Var(list(model.N))
            swaps.update(zip(map(id, model.miss.values()), self.miss.values(), strict=True))
        self.swap = ExpressionReplacementVisitor(swaps)

    def linear(self, expression: Any) -> _Linear:
        """The linear terms of an expression. A fixed variable counts as a constant."""
        try:
            terms = generate_standard_repn(self.swap.walk_expression(expression), quadratic=False)
            coefficients, constant = list(map(float, terms.linear_coefs)), float(terms.constant)
        except UNREADABLE:
            return _Linear({}, {}, whole=False)
        if not math.isfinite(sum(map(abs, coefficients)) + constant):
            return _Linear({}, {}, whole=False)
        copies, misses, cost, whole = {}, {}, 0.0, terms.is_linear()
        for coefficient, variable in zip(coefficients, terms.linear_vars, strict=True):
            component = variable.parent_component()
            if not coefficient:
                continue
            if component is self.x:
                copies[variable.index()] = coefficient
            elif component is self.miss:
                misses[variable.index()] = coefficient
            elif component is self.stand_ins.cost:
                cost = coefficient
            else:
                whole = False
        return _Linear(copies, misses, cost, constant, whole)

    def constraints(self, component: Any) -> Iterator[_Constraint]:
        """The active rows of a component."""
        name = PREFIX + component.name
        for number, row in enumerate(component.values()):
            if row.active:
                low, body, high = row.to_bounded_expression(evaluate_bounds=True)
                low, high = or_infinite(low, high)
                yield _Constraint(f"{name} {number}", low, self.linear(body), high)

    def ranges(self, variables: list[Any]) -> Iterator[_Constraint]:
        """The bounds of some of our variables, or their fixed values, as constraints."""
        for variable in variables:
            low, high = or_infinite(*variable.bounds)
            possible = low <= high
            if variable.fixed:
                value = float(variable.value)
                possible = value in variable.domain and low <= value <= high
                low = high = value
            component, term = variable.parent_component(), {variable.index(): 1.0}
            if possible and component is self.x:
                yield _Constraint("", low, _Linear(term, {}), high)
            elif possible and component is self.miss:
                yield _Constraint("", low, _Linear({}, term), high)
            else:
                yield _Constraint("", low, _Linear({}, {}, whole=False), high)


def _only_misses_fetch(problem: Problem) -> bool:
    """Whether a row on fetches, or a change to the cost of one, is also one on miss shares."""
    return isinstance(problem.form.cost, PaperCost)


def _in_copies(problem: Problem, body: _Linear) -> _Linear:
    """The sum with miss[n] = 1 − Σ_k s[n,k]·x[n,k] put in, which needs fixed shares."""
    if problem.kind not in ("equal", "given"):
        return body._replace(misses={}, whole=False)
    copies, by_item, split = dict(body.copies), problem.form.item_shares, problem.caches.shares
    for n, coefficient in body.misses.items():
        for k, share in enumerate((split if by_item is None else by_item[n]).tolist()):
            copies[n, k] = copies.get((n, k), 0.0) - coefficient * share
    copies = {pair: coefficient for pair, coefficient in copies.items() if coefficient}
    constant = math.fsum([body.constant, *body.misses.values()])
    return body._replace(copies=copies, misses={}, constant=constant)


# Step 2: state the sums as parts.


def _parts_of(problem: Problem, constraints: Iterable[_Constraint], room: int) -> list[Part] | None:
    """The parts that state some constraints; None if one cannot be stated, or there is no room."""
    parts = _Parts(problem)
    try:
        if all(parts.add(constraint) and len(parts) <= room for constraint in constraints):
            return list(parts)
    except UNREADABLE:  # the solver's route names the fault
        pass
    return None


class _Parts:
    """The parts that state some constraints. Like restrictions on many items become one part."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.rows: list[Row] = []
        #: The items that share each range of copies, by its factors, its least and its most.
        self.copy_ranges: dict[tuple[tuple[float, ...], float, float], list[int]] = {}
        #: Each item's least and most miss share.
        self.miss_ranges: dict[int, tuple[float, float]] = {}

    def __len__(self) -> int:
        return len(self.rows) + len(self.copy_ranges) + (1 if self.miss_ranges else 0)

    def __iter__(self) -> Iterator[Part]:
        yield from self.rows
        for (factors, least, most), items in self.copy_ranges.items():
            caches = _simplest(np.array(factors))
            yield CopyRange(items=np.unique(items), caches=caches, least=least, most=most)
        if items := sorted(self.miss_ranges):
            lows, highs = np.array([self.miss_ranges[n] for n in items]).T
            yield MissRange(items=np.array(items), least=lows, most=highs)

    def add(self, constraint: _Constraint) -> bool:
        """Take a constraint. False if no part can state it."""
        name, low, body, high = constraint
        if body.misses and body.copies:
            body = _in_copies(self.problem, body)
        if len(body.misses) > 1 and not _only_misses_fetch(self.problem):
            body = _in_copies(self.problem, body)
        if not body.whole or body.cost or math.isnan(low) or math.isnan(high):
            return False
        # The size of the numbers whose rounding must be allowed for.
        size = abs(body.constant) + sum(abs(end) for end in (low, high) if math.isfinite(end))
        low, high = low - body.constant, high - body.constant
        items = body.misses.keys() or {n for n, _ in body.copies}
        if not items:
            return low <= 0 <= high
        if len(items) > 1:
            self._add_rows(name, low, body, high, size)
        elif body.copies:
            self._restrict_copies(low, body, high, size)
        else:
            return self._restrict_miss(low, body, high, size)
        return True

    def _add_rows(self, name: str, low: float, body: _Linear, high: float, size: float) -> None:
        fields: dict[str, Any]
        if body.misses:
            items = np.array(sorted(body.misses))
            weight = np.array([body.misses[n] for n in items.tolist()])
            fields = {"items": _or_all(self.problem, items), "weight": weight, "counts": "misses"}
        else:
            fields = _term_fields(self.problem, body)
        coefficients = (body.misses or body.copies).values()
        positive = sum(each for each in coefficients if each > 0)
        negative = -sum(each for each in coefficients if each < 0)
        size += 2 * min(positive, negative)  # terms that cancel leave their rounding behind
        for side, sign, allowed in (("at most", 1, high), ("at least", -1, -low)):
            if allowed < math.inf:
                signed = fields | {"weight": sign * fields["weight"]}
                room = allowed + ROUNDING * size
                self.rows.append(Row(name=f"{name} {side}", allowed=room, **signed))

    def _restrict_copies(self, low: float, body: _Linear, high: float, size: float) -> None:
        """Divide by the smallest coefficient, so that like constraints come out the same."""
        (n, _), coefficients = next(iter(body.copies)), body.copies.values()
        unit = math.copysign(min(map(abs, coefficients)), max(coefficients))
        caches = range(self.problem.caches.count or 0)
        factors = tuple(body.copies.get((n, k), 0.0) / unit + 0.0 for k in caches)
        least, most = _divided(low, high, unit)
        slack = ROUNDING * (size / abs(unit) + sum(map(abs, factors)))
        least, most = least - slack, most + slack
        if not any(factor % 1 for factor in factors):
            least, most = float(np.ceil(least)), float(np.floor(most))
        # An end that no placement can pass asks nothing.
        if least <= sum(min(factor, 0) for factor in factors):
            least = -math.inf
        if most >= sum(max(factor, 0) for factor in factors):
            most = math.inf
        if (least, most) != (-math.inf, math.inf):
            self.copy_ranges.setdefault((factors, least, most), []).append(n)

    def _restrict_miss(self, low: float, body: _Linear, high: float, size: float) -> bool:
        """False if the range lies outside 0 to 1, which a part cannot say."""
        ((n, coefficient),) = body.misses.items()
        least, most = _divided(low, high, coefficient)
        slack = _LAST_DIGITS * size / abs(coefficient)
        if least != 1:  # "no hits" and "no misses" are meant exactly
            least -= slack
        if most != 0:
            most += slack
        least_before, most_before = self.miss_ranges.get(n, (0.0, 1.0))
        least, most = max(least, least_before), min(most, most_before)
        self.miss_ranges[n] = least, most
        return least <= 1 and most >= 0


def _divided(low: float, high: float, by: float) -> tuple[float, float]:
    return (low / by, high / by) if by > 0 else (high / by, low / by)


def _term_fields(problem: Problem, body: _Linear) -> dict[str, Any]:
    """The fields of a row or a charge on copies, with one factor for each cache if that will do."""
    item, cache = np.array(list(body.copies)).T
    items, place = np.unique(item, return_inverse=True)
    matrix = np.zeros((len(items), problem.caches.count or 0))
    matrix[place, cache] = list(body.copies.values())
    weight = matrix[np.arange(len(items)), np.abs(matrix).argmax(axis=1)]
    factors = matrix / weight[:, None] + 0.0
    caches = _simplest(factors[0] if (factors == factors[0]).all() else factors)
    return {"items": _or_all(problem, items), "weight": weight, "caches": caches}


def _simplest(factors: Floats) -> np.ndarray | None:
    """Factors in the simplest shape, by which the fast methods know their special cases."""
    if (factors == 1).all():
        return None
    return factors == 1 if np.isin(factors, (0, 1)).all() else factors


def _or_all(problem: Problem, items: Ints) -> Ints | slice:
    return slice(None) if len(items) == len(problem.items) else items


def _with_miss_terms(problem: Problem, terms: _Linear) -> Items | None:
    """The items with each term on a miss share in their fetch cost; None if that cannot be done."""
    if not terms.misses:
        return problem.items
    items, at = copy.copy(problem.items), list(terms.misses)
    each = problem.fetch_cost if items.fetch_cost is None else items.fetch_cost
    costs = np.zeros(len(items)) + each
    with np.errstate(all="ignore"):
        costs[at] += np.array(list(terms.misses.values())) / items.request_rate[at]
    if not (_only_misses_fetch(problem) and (costs >= 0).all() and np.isfinite(costs).all()):
        return None
    vars(items)["fetch_cost"] = read_only(costs)
    return items
