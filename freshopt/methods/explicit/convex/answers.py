"""From a solver's point to a policy that keeps every constraint, priced by the user's objective."""

import math
import time
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from freshopt.core.evaluate import evaluate
from freshopt.core.policy import Policy
from freshopt.core.validate import Floats
from freshopt.formulations.relaxation import ConvexModel
from freshopt.formulations.staircase import staircase
from freshopt.methods.explicit.convex import additions, rounding
from freshopt.solvers.conic.compiled import Compiled

#: A tidier policy is preferred while it costs no more than this fraction above the solver's point.
_TIDY = 1e-8


class Checked(NamedTuple):
    """A policy with values of the user's variables, at which every constraint was seen to hold.

    Attributes:
        extra: the objective less Lemma 1's cost.
        slack: how far under a proven bound ``cost`` may lie, since constraints hold to a tolerance.
    """

    cost: float
    extra: float
    slack: float
    policy: Policy
    values: dict[cp.Variable, Floats]


class Answers:
    """The model as its user left it, and the answers to it that have passed every check."""

    def __init__(self, model: ConvexModel) -> None:
        self.model, self.miss = model, model.built.miss
        self.objective = additions.objective(model)
        self.theirs = additions.constraints(model)
        self.variables = additions.variables([self.miss, self.objective, *self.theirs.values()])
        self.checked: list[Checked] = []
        #: Why the last point was not an answer.
        self.refusal = ""

    def compiled(self, theirs: list[cp.Constraint]) -> Compiled:
        """The conic program with these of the user's constraints, and all of ours."""
        ours = self.model.built.constraints
        return Compiled(cp.Problem(cp.Minimize(self.objective), ours + theirs))

    def best(self, bound: float) -> Checked | None:
        """The cheapest answer that a bound does not show to lean on the tolerance."""
        honest = (answer for answer in self.checked if answer.cost + answer.slack >= bound)
        return min(honest, key=lambda answer: answer.cost, default=None)

    def offer(
        self, compiled: Compiled, x: Floats, size: Floats, bound: float, deadline: float
    ) -> None:
        """Check versions of a point of the program, none of which should cost under ``bound``."""
        program, form = compiled.program, self.model.problem.form
        value = program.value(x)
        for noise, miss in rounding.tidied(form, x[compiled.columns(self.miss)]):
            compiled.load(np.clip(np.where(np.abs(x) <= noise * size, 0.0, x), *program.box))
            answer = self.check(miss, bound)
            late = time.monotonic() > deadline
            if answer is not None and (late or answer.cost <= value + _TIDY * abs(value)):
                return

    def check(self, miss: Floats, bound: float = -math.inf) -> Checked | None:
        """Keep these miss shares, with the other variables as they are, if all is well."""
        verdict = self._judge(staircase(miss, 1e-14), bound)
        if isinstance(verdict, str):
            self.refusal = verdict
            return None
        self.checked.append(verdict)
        return verdict

    @np.errstate(all="ignore")
    def _judge(self, policy: Policy, bound: float) -> Checked | str:
        """The policy as an answer, or why it is none."""
        self.miss.value = np.array(policy.miss_ratio)
        evaluation = evaluate(self.model.problem, policy)
        if evaluation.broken:
            return str(evaluation.broken[0])
        if not math.isfinite(evaluation.cost):
            return "an item that changes never misses, so its age has no end"
        for place, constraint in self.theirs.items():
            domain = (c for side in constraint.args for c in side.domain)
            if not (additions.holds(constraint) and all(map(additions.holds, domain))):
                return f"it does not keep {place}"
        value, extra = evaluation.cost, 0.0
        if self.objective is not self.model.built.cost:
            value = np.asarray(self.objective.value).item()
            extra = value - evaluation.cost
            if not (math.isfinite(value) and all(map(additions.holds, self.objective.domain))):
                return "model.objective has no value there"
            if abs(evaluation.cost + extra - value) > 1e-8 * abs(value):
                return "its age cost is so large as to drown model.objective"
        slack = 1e-7 * abs(value) + 1e-11 * additions.size(self.objective).item()
        if value + slack < bound:
            return "it gains by keeping your constraints only roughly"
        values = {variable: variable.value for variable in self.variables}
        return Checked(evaluation.cost + extra, extra, slack, policy, values)
