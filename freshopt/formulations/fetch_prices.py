"""Timers under a limit on origin rate, by Benders' decomposition.

That limit ties all the timers together, so an item's cost no longer follows from its own set of
caches. Put a price π on each fetch, and it does again. For any placement and any π,

    the cost with the best timers that keep the limit  ≥  the cost at the price π, less π·limit

with equality at the price at which that placement just keeps the limit. The right side is linear
in the model's variables. So the model has one variable for the cost, and one such row for each
price that some answer has called for. Its row for the limit itself asks only that the placement
could keep it, with the longest timers.
"""

import math
from collections.abc import Callable
from typing import Any

import pyomo.environ as pyo

from freshopt.core.bisection import HIGHEST
from freshopt.core.cost import Cost
from freshopt.core.evaluate import evaluate
from freshopt.core.form import Form
from freshopt.core.policy import Policy
from freshopt.core.set_charges import SetCharged
from freshopt.core.timers import Timers
from freshopt.formulations.base import Formulation

#: At over this many times the usual cost of a fetch, a price's row is mostly rounding.
_DEAREST = 1e6
#: Prices within this fraction of each other give the same row, as far as a solver can tell.
_SAME_PRICE = 1e-7


def with_longest_timers(form: Form) -> Cost:
    """The cost at which items fetch as seldom as they can, if a limit may ask that of them."""
    if form.timer_row is None:
        return form.cost
    return form.cost.plus(HIGHEST * form.timer_row.weight)


class FetchPrices:
    """Adds the variable for the items' cost, and the rows under it, to a model.

    Args:
        costs: gives the sum of any cost over the model's items, as a linear expression.
    """

    def __init__(self, formulation: Formulation, costs: Callable[[Cost], Any]) -> None:
        self.formulation, self.costs, internal = formulation, costs, formulation.internal
        form = formulation.presolved.form
        assert form.origin_row is not None
        self.rates = form.origin_row.weight
        self.unit = float(formulation.problem.b.sum() or formulation.problem.a.sum()) or 1.0
        internal.scaled_cost = pyo.Var(initialize=0)
        self.start_again()

    def start_again(self) -> None:
        """Keep only the row for a price of 0, which holds with the limit and without."""
        internal = self.formulation.internal
        internal.del_component("under_cost")
        internal.under_cost = pyo.ConstraintList()
        self.prices: list[float] = []
        self._add_row(0.0)

    def total(self) -> Any:
        """The sum of the items' costs."""
        return self.unit * self.formulation.internal.scaled_cost

    def refine(self, policy: Policy) -> bool:
        """Add the row for the price that a placement calls for. False if it is not new."""
        problem = self.formulation.problem
        if (limit := problem.limits.origin_rate) is None:
            return False
        cost = problem.form.cost
        timers = cost.other if isinstance(cost, SetCharged) else cost
        assert isinstance(timers, Timers)
        usual = self.unit / (float(problem.items.request_rate.sum()) or 1.0)
        price = min(timers.fetch_price(policy, limit), _DEAREST * usual)
        if any(abs(price - known) <= _SAME_PRICE * known for known in self.prices):
            return False
        self._add_row(price)
        return True

    def match(self, policy: Policy) -> None:
        """Give the variable the cost of the model's items under a placement."""
        problem, presolved = self.formulation.problem, self.formulation.presolved
        charges = sum(charge.total(policy) for charge in problem.form.charges)
        cost = evaluate(problem, problem.form.timed(policy)).cost
        value = (cost - charges - presolved.left_out_cost) / self.unit
        if math.isfinite(value):
            self.formulation.internal.scaled_cost.set_value(value)

    def _add_row(self, price: float) -> None:
        formulation = self.formulation
        self.prices.append(price)
        limit = formulation.presolved.problem.limits.origin_rate or 0.0
        priced = self.costs(formulation.presolved.form.cost.plus(price * self.rates))
        body = priced / self.unit - formulation.internal.scaled_cost
        formulation.internal.under_cost.add((None, body, price * limit / self.unit))
