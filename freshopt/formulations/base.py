"""What the Pyomo models of whole problems have in common: the general form.

    minimise    Σ_n f_n(miss[n]) + the charges
    such that   each item keeps its restrictions, and each row is at most what it allows

A subclass states how a placement gives ``miss`` and f, and ``parts`` states the rest. The
components that users are told of are on the model. All others are in the block ``own``.
"""

import math
import time
from collections.abc import Iterator
from typing import Any

import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.expr import SumExpression

from freshopt.core.errors import InputError
from freshopt.core.policy import Policy
from freshopt.core.problem import Problem
from freshopt.core.validate import Ints
from freshopt.formulations import parts
from freshopt.formulations.outer_approximation import OuterApproximation
from freshopt.formulations.presolve import Presolved
from freshopt.formulations.record import Record
from freshopt.formulations.structure import miss_rows
from freshopt.formulations.terms import linear, weighted

#: No model is built in less than this for each item, and its first steps cannot be cut short.
_LEAST_SECONDS = 1e-5
#: A spill below this part of its amount is a solver's rounding.
_NO_SPILL = 1e-9


class Formulation:
    """A Pyomo model, and the ways between its variables and a policy.

    Building raises ``TimeoutError`` if it is not done by ``deadline``, a ``time.monotonic()``.

    Attributes:
        problem: the problem that the model states now. ``presolved`` has the one it was built for.
        limits: the component that states each restriction and row, by its place among the parts.
        record: what the model was as built, if it is for a user to add to.
    """

    #: The lines under the age terms, in a model that does not state them exactly.
    outer: OuterApproximation | None = None
    #: Whether ``x`` and ``copies`` count the copies of all the items that one stands for.
    counts_merged = False

    def __init__(self, presolved: Presolved, deadline: float = math.inf) -> None:
        self.presolved, self.problem, self.deadline = presolved, presolved.problem, deadline
        self.check_time(_LEAST_SECONDS * len(presolved.item))
        self.model = m = pyo.ConcreteModel("freshopt")
        self.own = m.freshopt_internal = pyo.Block()
        self.own.margin = pyo.Param(mutable=True, initialize=0.0, doc="how much limits tighten")
        with PauseGC():  # its passes over a growing model would take most of the time
            m.N = pyo.Set(initialize=presolved.item.tolist(), dimen=1, doc="items")
            self.build()
            m.y = pyo.Expression(m.N, doc="hit ratio")
            for n in self.each_item():
                m.y[n] = 1 - m.miss[n]
            self.limits = parts.add_constraints(self)
            # Adding to a named expression takes it apart. One level down, ours stays in one piece.
            self.own.cost = pyo.Expression()  # given expr=, it would keep that one for good
            self.own.cost.set_value(self.total_cost())
            m.cost = pyo.Expression(expr=SumExpression([self.own.cost]))
            m.objective = pyo.Objective(expr=m.cost)
            if not presolved.reduced:
                self.record = Record(m, self.limits)
        m._freshopt = self

    def build(self) -> None:
        """Add the decisions and ``miss``; and ``copies`` if the caches are counted."""
        raise NotImplementedError

    def total_cost(self) -> Any:
        """The problem's cost, with that of the items that are left out."""
        cost = self.item_costs() + parts.charges(self) + parts.spill_cost(self)
        return cost + self.presolved.left_out_cost

    def item_costs(self) -> Any:
        """Σ_n f_n: the fetch terms, and the age terms that the lines hold up."""
        assert self.outer is not None
        fetch = self.presolved.count * self.presolved.form.cost.b
        return weighted(fetch, self.model.miss.values()) + self.outer.total()

    def policy(self) -> Policy:
        """The policy that the variables' values describe."""
        raise NotImplementedError

    def restate(self, problem: Problem) -> None:
        """Take the model for ``problem``, which is its own less the limits that a user removed."""
        built, left_out = self.presolved.problem.form, self.presolved.place < 0
        freed = left_out & (problem.form.least_miss < built.least_miss)
        if freed.any() and miss_rows(problem.form):
            raise InputError(
                "A limit on hit ratios or age was taken out of a model that was made with keep. "
                "Items that the model lacks could now help to meet the limit on origin rate. "
                "Formulate the problem without that limit."
            )
        self.problem = problem

    def refine(self, tolerance: float, deadline: float = math.inf) -> bool:
        """Add lines where the variables' values understate the cost. False if none is new."""
        return self.outer is not None and self.outer.refine(tolerance, deadline)

    def match(self, policy: Policy) -> None:
        """Set what follows from the decisions to exactly what ``policy``, made of them, implies."""
        if self.outer is not None:
            self.outer.match(policy.made_for(self.problem.items).miss_ratio)

    def load(self, policy: Policy) -> None:
        """Set the variables that are not fixed to any policy, in a model that merges no items."""
        self.match(policy)
        for variable in parts.spill_variables(self):
            variable.set_value(0)

    def implied_integers(self) -> list[Any]:
        """Continuous variables that are whole whenever the integers are."""
        return []

    def numbered_indexes(self, entry: Any) -> int:
        """How many of an entry's first indexes are an item or a cache, which files count from 1."""
        part = entry.parent_component()
        ours = self.presolved.reduced or self.record.owns(part)
        if not ours or part is self.own.spill or isinstance(part, pyo.ConstraintList):
            return 0
        by_cache = any(axis is self.model.component("K") for axis in part.index_set().subsets())
        return part.dim() if by_cache else 1

    def spills(self) -> bool:
        """Whether the variables' values need items that the model leaves out."""
        return any((spill.value or 0) > _NO_SPILL for spill in parts.spill_variables(self))

    def cache_rows(self, row: Any) -> Iterator[tuple[int, parts.Sum, float]]:
        """For a row that each cache has: an index, the sum, and what it may reach."""
        weight, item = row.weight * self.stands_for[row.items], self.presolved.item[row.items]
        for k, allowed in enumerate(row.allowed.tolist()):
            self.check_time()
            yield k, parts.Sum(weight, [self.model.x[n, k] for n in item.tolist()]), allowed

    @property
    def stands_for(self) -> Ints:
        """For each item, how many copies in the policy one unit of ``x`` or ``copies`` means."""
        return self.presolved.count ** int(not self.counts_merged)

    def add_placement(self, cache_count: int) -> None:
        """Add ``K``, the binary ``x``, and ``copies``."""
        m = self.model
        m.K = pyo.Set(initialize=range(cache_count), doc="caches")
        m.x = pyo.Var(m.N, m.K, domain=pyo.Binary, initialize=0)
        m.copies = pyo.Expression(m.N)
        for n in self.each_item():
            m.copies[n] = linear((1, m.x[n, k]) for k in range(cache_count))

    def each_item(self) -> Iterator[int]:
        """The model's items, for as long as there is time to build it."""
        for n in self.presolved.item.tolist():
            self.check_time()
            yield n

    def check_time(self, needed: float = 0.0) -> None:
        """Give up if the deadline is less than ``needed`` seconds away."""
        if time.monotonic() + needed > self.deadline:
            raise TimeoutError
