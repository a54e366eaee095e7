"""Users' additions to the Pyomo and CVXPY models, each beside its cost in plain arithmetic."""

import math
from dataclasses import replace

import numpy as np
from support import every_placement, item_cost, ratios

import freshopt as fo
from stress.problems import one_of
from stress.truth import STRICT, allowed_splits, held_by, policy_cost


def _unless(broken):
    return np.where(broken, math.inf, 0.0)


class PyomoModel:
    """A model of a problem, whose truth is the best placement at any of some splits.

    Each addition is a method that changes the model and returns its cost, as a function of arrays
    ``x[placement, item, cache]`` and ``y[placement, item]``. With ``keep``, only those items are
    added to.
    """

    def __init__(self, rng, problem, splits, keep=None, nonlinear=False):
        self.rng, self.problem, self.splits, self.nonlinear = rng, problem, splits, nonlinear
        self.added = []
        self.model = fo.formulate(problem, keep=keep)
        self.items = range(len(problem.items)) if keep is None else keep
        self.shape = len(problem.items), len(splits[0])
        self.worth = problem.b.sum() * rng.random() / 4

    def add(self):
        """Make one random addition, and return its name."""
        import pyomo.environ as pyo

        rng, block = self.rng, pyo.Block()
        self.model.add_component(f"mine{len(self.added)}", block)
        on_all = self._row, self._soft_row, self._big_m, self._charges
        on_one, counted = [self._hit_term, self._hit_range], self.problem.kind != "free"
        on_one += [self._pin, self._copies, self._penalty, self._either] if counted else []
        on_one += [self._square] * 5 if self.nonlinear else []
        if counted and rng.random() < 0.4:
            addition, arguments = one_of(rng, *on_all), self._weighted_sum()
        else:
            addition = one_of(rng, *on_one)
            arguments = one_of(rng, *self.items), int(rng.integers(self.shape[1]))
        self.added.append(addition(pyo, block, *arguments))
        return addition.__name__

    def remove_limit(self):
        """Deactivate one of the problem's limits, if it has any."""
        problem, kept = self.problem, len(self.items) < self.shape[0]
        # With keep, removing the limit on age may be refused, as the docs say.
        names = [name for name in problem.active_limits if not (kept and name == "mean_age")]
        name = one_of(self.rng, *names or [None])
        if name == "capacity":
            self.problem = replace(problem, caches=replace(problem.caches, capacity=None))
        elif name:
            self.problem = replace(problem, limits=replace(problem.limits, **{name: None}))
        if name:
            self.model.component(name).deactivate()

    def _weighted_sum(self):
        """In awkward units: a sum of copies, its value, its unit, and an amount of it."""
        rng, weights = self.rng, np.zeros(self.shape)
        unit = 10.0 ** rng.integers(-9, 13)
        weights[self.items] = unit * rng.integers(-1, 4, (len(self.items), self.shape[1]))
        weights[self.items[0], 0] = unit
        total = sum(weights[at] * self.model.x[at] for at in np.ndindex(self.shape) if weights[at])
        return total, lambda x: (x * weights).sum(axis=(1, 2)), unit, unit * (rng.integers(4) + 0.5)

    def _row(self, pyo, block, total, value, unit, room):
        block.row = pyo.Constraint(expr=total <= room)
        return lambda x, y: _unless(value(x) > room)

    def _soft_row(self, pyo, block, total, value, unit, room):
        block.over = pyo.Var(domain=pyo.NonNegativeReals)
        block.row = pyo.Constraint(expr=total - block.over <= room)
        self.model.objective.expr += self.worth / unit * block.over
        return lambda x, y: self.worth / unit * np.maximum(value(x) - room, 0)

    def _big_m(self, pyo, block, total, value, unit, room):
        block.on = pyo.Var(domain=pyo.Binary)
        block.row = pyo.Constraint(expr=total <= room + 1e13 * unit * block.on)
        self.model.objective.expr += self.worth * block.on
        return lambda x, y: self.worth * (value(x) > room)

    def _charges(self, pyo, block, total, value, unit, room):
        self.model.objective.expr += self.worth / unit * total
        return lambda x, y: self.worth / unit * value(x)

    def _hit_term(self, pyo, block, n, k):
        price = self.worth * one_of(self.rng, -1, 1, 10)
        self.model.objective.expr += price * self.model.y[n]
        return lambda x, y: price * y[:, n]

    def _hit_range(self, pyo, block, n, k):
        end, side = self.rng.uniform(0.05, 0.95), one_of(self.rng, 1, -1)
        block.row = pyo.Constraint(expr=side * self.model.y[n] <= side * end)
        # A constraint on continuous variables is promised to hold to 1e-7 of its terms.
        return lambda x, y: _unless(side * y[:, n] > side * end + 2e-7)

    def _pin(self, pyo, block, n, k):
        """Two of these can cross a variable's bounds."""
        variable, value = self.model.x[n, k], int(self.rng.integers(2))
        (variable.setlb if value else variable.setub)(value)
        return lambda x, y: _unless(x[:, n, k] != value)

    def _copies(self, pyo, block, n, k):
        block.row = pyo.Constraint(expr=self.model.copies[n] == k)
        return lambda x, y: _unless(x[:, n].sum(axis=1) != k)

    def _penalty(self, pyo, block, n, k):
        penalty = self.worth * one_of(self.rng, 1, 1e3)
        self.model.objective.expr += penalty * (1 - self.model.x[n, k])
        return lambda x, y: penalty * (1 - x[:, n, k])

    def _either(self, pyo, block, n, k):
        from pyomo.gdp import Disjunction

        model = self.model
        block.either = Disjunction(expr=[[model.copies[n] <= 0], [model.x[n, k] >= 1]])
        return lambda x, y: _unless(x[:, n].any(axis=1) & (x[:, n, k] == 0))

    def _square(self, pyo, block, n, k):
        self.model.objective.expr += self.worth * (self.model.y[n] - 0.3) ** 2
        return lambda x, y: self.worth * (y[:, n] - 0.3) ** 2

    def _added_cost(self, split, x):
        hits = [ratios(self.problem, n, split, x[:, n])[1] for n in range(self.shape[0])]
        return sum(cost(x, np.column_stack(hits)) for cost in self.added)

    def optimum(self):
        """The least cost of any placement at any of the splits."""
        splits = allowed_splits(self.problem, self.splits)
        return min(map(self._optimum_at, splits), default=math.inf)

    def _optimum_at(self, split):
        tolerance = STRICT if self.problem.kind in ("given", "equal") else 0.0
        x, cost = every_placement(self.problem, split, tolerance)
        return (cost + self._added_cost(split, x)).min()

    def cost(self, policy):
        """The least that a policy costs, whatever the user's own variables are."""
        added = self._added_cost(policy.split, held_by(policy)[None])
        return policy_cost(self.problem, policy) + added[0]


class CvxpyModel:
    """A model of a problem whose only limit, if any, is on the origin rate.

    Each addition concerns one item, and its cost is a function of that item's hit ratio.
    """

    #: The hit ratios that are tried.
    GRID = np.concatenate([np.linspace(0, 0.99, 2000), 1 - np.geomspace(0.01, 1e-6, 500), [1]])

    def __init__(self, rng, problem):
        self.rng, self.problem, self.added = rng, problem, []
        self.model = fo.formulate(problem, "convex")

    def add(self):
        """Make one random addition, and return its name."""
        import cvxpy as cp

        rng = self.rng
        n, end = int(rng.integers(len(self.problem.items))), rng.uniform(0.05, 0.95)
        linear = self._range, self._range, self._term, self._fee, self._overflow
        addition = one_of(rng, *linear, self._square, self._exponential, self._eigenvalue)
        worth = self.problem.b[n] * rng.random()
        self.added.append((n, addition(cp, self.model.y[n], end, worth)))
        return addition.__name__

    def remove_limit(self):
        """Take the limit on origin rate out of the list of constraints, if it is there."""
        model, self.problem = self.model, replace(self.problem, limits=fo.Limits())
        model.constraints[:] = [
            c for c in model.constraints if c is not model.rows.get("origin_rate")
        ]

    def _range(self, cp, y, end, worth):
        side = one_of(self.rng, 1, -1)
        self.model.constraints.append(side * y <= side * end)
        return lambda y, slack: _unless(side * y > side * end + slack)

    def _term(self, cp, y, end, worth):
        self.model.objective += worth * y
        return lambda y, slack: worth * y

    def _square(self, cp, y, end, worth):
        self.model.objective += worth * cp.square(y - end)
        return lambda y, slack: worth * (y - end) ** 2

    def _exponential(self, cp, y, end, worth):
        self.model.objective += worth * cp.exp(y - end)
        return lambda y, slack: worth * np.exp(y - end)

    def _eigenvalue(self, cp, y, end, worth):
        self.model.objective += worth * cp.lambda_max(y * np.diag([1, -1]) + end * np.eye(2)[::-1])
        return lambda y, slack: worth * np.hypot(y, end)

    def _fee(self, cp, y, end, worth):
        on = cp.Variable(boolean=True)
        self.model.constraints.append(y <= on)
        self.model.objective += worth / 3 * on
        return lambda y, slack: worth / 3 * (y > slack)

    def _overflow(self, cp, y, end, worth):
        over, unit = cp.Variable(nonneg=True), 10.0 ** self.rng.integers(-6, 10)
        self.model.constraints.append(unit * (y - end) <= over)
        self.model.objective += worth / unit * over
        return lambda y, slack: worth * np.maximum(y - end - slack, 0)

    def optimum(self):
        """The cost of a good policy on the grid, with a price on fetches found by bisection."""
        problem, y = self.problem, self.GRID
        cost = np.array([item_cost(problem, n, 1 - y, y) for n in range(len(problem.items))])
        for n, added in self.added:
            cost[n] += added(y, 0.0)
        fetches, allowed = np.outer(problem.items.request_rate, 1 - y), problem.limits.origin_rate
        low, high, best = -30.0, 30.0, math.inf
        for _ in range(30):
            middle = (low + high) / 2
            chosen = np.arange(len(cost)), (cost + math.exp(middle) * fetches).argmin(axis=1)
            if allowed is None or fetches[chosen].sum() <= allowed:
                high, best = middle, min(best, cost[chosen].sum())
            else:
                low = middle
        return best

    def cost(self, policy):
        """The least that a policy costs, where users' constraints hold to 1e-8 of their terms."""
        added = (cost(policy.hit_ratio[n], 3e-8) for n, cost in self.added)
        return policy_cost(self.problem, policy) + sum(added)
