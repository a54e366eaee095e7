"""From a conic solver's point to a policy that keeps every constraint.

A solver keeps a constraint only to its tolerance, and leaves noise of that size in every variable.
So its miss shares are tidied, moved until they keep the problem's limits exactly, and turned into
a policy. The user's constraints and objective are then worked out afresh, at that policy.
"""

import math
import time
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from freshopt.core.errors import InputError
from freshopt.core.evaluate import evaluate
from freshopt.core.form import Form
from freshopt.core.policy import Policy
from freshopt.core.validate import Floats
from freshopt.formulations.relaxation import Relaxation, miss_range
from freshopt.formulations.staircase import staircase
from freshopt.solvers.conic.from_cvxpy import CompiledProblem

#: The classes of ``a <= b`` and ``a == b``, which have no public names in CVXPY.
INEQUALITY = type(cp.Constant(1) <= 1)
_EQUATION = type(cp.Constant(1) == 1)

#: A user's constraint holds if it is met to this fraction of the size of its terms.
_TOLERANCE = 1e-8
#: A tidier policy is preferred while it costs no more than this fraction above the solver's point.
_PRICE_OF_TIDINESS = 1e-8
#: A miss share at which an age term is large, yet leaves nine digits of any other.
_RARE = 1e-6


class Answer(NamedTuple):
    """A policy, with values of the user's variables, at which every constraint was seen to hold.

    Attributes:
        cost: the objective there.
        extra: the objective less Lemma 1's cost.
        slack: how far under a proven bound ``cost`` may lie, since constraints hold to a tolerance.
    """

    policy: Policy
    values: dict[cp.Variable, Floats]
    cost: float
    extra: float
    slack: float


class Answers:
    """The answers to a model that have passed every check.

    Args:
        constraints: the user's, by the names that messages give them.
    """

    def __init__(
        self,
        relaxation: Relaxation,
        objective: cp.Expression,
        constraints: Mapping[str, cp.Constraint],
    ) -> None:
        self.relaxation, self.objective, self.constraints = relaxation, objective, constraints
        self.variables = _variables([relaxation.miss, objective, *constraints.values()])
        #: Why the last point was not an answer.
        self.refusal = ""
        self._passed: list[Answer] = []

    def best(self, bound: float) -> Answer | None:
        """The cheapest answer, leaving out any that is under a proven bound.

        Such an answer is cheap only because it keeps a constraint no better than to the tolerance.
        """
        honest = (answer for answer in self._passed if answer.cost + answer.slack >= bound)
        return min(honest, key=lambda answer: answer.cost, default=None)

    def try_point(
        self, compiled: CompiledProblem, x: Floats, size: Floats, bound: float, deadline: float
    ) -> None:
        """Try versions of a solver's point, the tidiest first, until one costs no more than it."""
        program, relaxation = compiled.program, self.relaxation
        good_enough = program.value(x) + _PRICE_OF_TIDINESS * abs(program.value(x))
        for noise, miss in _versions(relaxation.problem.form, x[compiled.columns(relaxation.miss)]):
            compiled.load(np.clip(np.where(np.abs(x) <= noise * size, 0.0, x), *program.bounds))
            answer = self.try_misses(miss, bound)
            if answer is not None and (answer.cost <= good_enough or time.monotonic() > deadline):
                return

    def try_misses(self, miss: Floats, bound: float = -math.inf) -> Answer | None:
        """Keep these miss shares, with the other variables as they are, if all is well."""
        verdict = self._judge(staircase(miss, 1e-14), bound)
        if isinstance(verdict, str):
            self.refusal = verdict
            return None
        self._passed.append(verdict)
        return verdict

    @np.errstate(all="ignore")
    def _judge(self, policy: Policy, bound: float) -> Answer | str:
        """The policy as an answer, or why it is none."""
        self.relaxation.miss.value = np.array(policy.miss_ratio)
        evaluation = evaluate(self.relaxation.problem, policy)
        if evaluation.broken:
            return str(evaluation.broken[0])
        if not math.isfinite(evaluation.cost):
            return "an item that changes never misses, so its age has no end"
        for name, constraint in self.constraints.items():
            if not (_holds(constraint) and all(map(_within_domain, constraint.args))):
                return f"it does not keep {name}"

        value, extra = evaluation.cost, 0.0
        if self.objective is not self.relaxation.cost:
            value = np.asarray(self.objective.value).item()
            extra = value - evaluation.cost
            if not (math.isfinite(value) and _within_domain(self.objective)):
                return "model.objective has no value there"
            if abs(evaluation.cost + extra - value) > 1e-8 * abs(value):
                return "its age cost is so large as to drown model.objective"
        slack = 1e-7 * abs(value) + 1e-11 * _size_of_terms(self.objective).item()
        if value + slack < bound:
            return "it gains by keeping your constraints only roughly"
        values = {variable: variable.value for variable in self.variables}
        return Answer(policy, values, evaluation.cost + extra, extra, slack)


def within_limits(form: Form, miss: Floats) -> Floats:
    """Miss shares near these that keep their ranges and, if a small move can do it, the rows.

    For each row that is exceeded, its items go the same part of the way to their best ends.
    """
    low, high = miss_range(form)
    miss = np.clip(miss, low, high)
    for row in form.rows:
        weight, own, least, most = row.weight, miss[row.items], low[row.items], high[row.items]
        best = np.where(weight > 0, least, np.where(weight < 0, most, own))
        for movable in (own < 1, True):  # an item that is not cached stays so if it can
            way = np.where(movable, best - own, 0.0)
            excess, spare = (weight * own).sum() - row.allowed, -(weight * way).sum()
            if excess > (row.room[0] - row.allowed) / 2 and spare > 0:
                own = np.clip(own + way * min(excess / spare, 1.0), least, most)
        miss[row.items] = own
    return miss


def _versions(form: Form, miss: Floats) -> Iterator[tuple[float, Floats]]:
    """Versions of a solver's miss shares, each after the relative noise that it ignores.

    Two miss shares that differ by noise would give the policy a cache with a tiny share.
    """
    must_miss, miss = form.cost.must_miss, np.clip(miss, 0.0, 1.0)
    for noise in (1e-6, 1e-8, 1e-10, 0.0):
        tidy = np.where(miss > 1 - noise, 1.0, np.where((miss < noise) & ~must_miss, 0.0, miss))
        yield noise, within_limits(form, staircase(tidy, noise).miss_ratio)
    # An objective without our cost may want no misses at all of an item that needs some.
    for rare in (1e-2 * _RARE, _RARE):
        yield 0.0, within_limits(form, np.maximum(miss, rare * must_miss))


def _holds(constraint: cp.Constraint) -> bool:
    """Whether the variables' values keep a constraint."""
    sizes = [_size_of_terms(side) for side in constraint.args]
    if isinstance(constraint, INEQUALITY | _EQUATION):
        size = np.maximum(*sizes)  # entry by entry
    else:
        size = np.max([each.max(initial=0) for each in sizes])
    return bool(np.all(_dense(constraint.violation()) <= _TOLERANCE * size))


def _within_domain(expression: cp.Expression) -> bool:
    """Whether the variables' values are ones at which an expression is defined, as for a log."""
    return all(map(_holds, expression.domain))


def _size_of_terms(expression: cp.Expression) -> Floats:
    """What an expression would come to if nothing in it cancelled."""
    value = np.abs(_dense(expression.value))
    adds_up = hasattr(expression, "is_atom_affine") and expression.is_atom_affine()
    if adds_up or isinstance(expression, cp.Pnorm) or (expression.args and expression.is_pwl()):
        terms = [
            abs(term.value) if isinstance(term, cp.Constant) else _size_of_terms(term)
            for term in expression.args
        ]
        value = np.fmax(value, np.abs(_dense(expression.numeric(terms))).reshape(value.shape))
    return np.nan_to_num(value, posinf=0)


def _dense(value: Any) -> Any:
    return value.toarray() if hasattr(value, "toarray") else np.asarray(value)


def _variables(parts: list[Any]) -> list[cp.Variable]:
    """The variables of some expressions and constraints.

    CVXPY's own list goes by their numbers, and so would hide two that have the same one.
    """
    every = (node for part in parts for node in nodes(part))
    found = {id(node): node for node in every if isinstance(node, cp.Variable)}
    if len({variable.id for variable in found.values()}) < len(found):
        raise InputError(
            "Two of the model's variables have the same CVXPY id, as happens when one is made "
            "before a pickled model is loaded. Load the model first."
        )
    return list(found.values())


def nodes(part: Any) -> Iterator[Any]:
    """An expression or a constraint, and everything that it is made of."""
    waiting, seen = [part], set()
    while waiting:
        if id(node := waiting.pop()) not in seen:
            seen.add(id(node))
            yield node
            waiting += node.args
