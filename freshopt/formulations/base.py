"""What the Pyomo models of whole problems have in common: the general form.

A subclass states how a placement gives each item's miss share and its cost. The rest is here:

    a range of misses   least[n] ≤ miss[n] ≤ most[n]
    a range of copies   least ≤ Σ_k caches[k]·x[n,k] ≤ most
    a row               Σ_n Σ_k weight[n]·caches[k]·x[n,k] ≤ allowed,
                        Σ_n weight[n]·x[n,k] ≤ allowed[k]  or  Σ_n weight[n]·fetched[n] ≤ allowed
    a charge            Σ_n Σ_k weight[n]·caches[k]·x[n,k], in the cost

The components that users are told of are on the model, such as ``x`` and ``capacity``. All others
are in the block ``freshopt_internal``, so that every other name is free for a user's additions.
"""

import math
import re
import time
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.expr import (
    LinearExpression,
    MonomialTermExpression,
    RangedExpression,
    SumExpression,
)

from freshopt.core.parts import CopyRange, MissRange, Part, Row, Term
from freshopt.core.policy import Policy
from freshopt.core.problem import Problem
from freshopt.core.validate import Floats, Ints
from freshopt.formulations.presolve import Presolved

if TYPE_CHECKING:
    from freshopt.formulations.fetch_prices import FetchPrices
    from freshopt.formulations.outer_approximation import OuterApproximation

#: No model is built in less than this for each item, and its first steps cannot be cut short.
_SECONDS_AN_ITEM = 1e-5
#: A spill below this part of its amount is a solver's rounding.
_NO_SPILL = 1e-9
#: Enough of a rule's name to know it by; LP files allow 255 characters in all.
_NAME_LENGTH = 40

#: A constraint's index, or None if it has none; and its lower end, its body and its upper end.
_Constraint = tuple[Any, tuple[Any, Any, Any]]


class Sum(NamedTuple):
    """Σ coefficient·term + constant."""

    coefficients: Floats
    terms: Sequence[Any]
    constant: float = 0.0


class Formulation:
    """A Pyomo model, and the ways between its variables and a policy.

    Building raises ``TimeoutError`` if it is not done by ``deadline``, a ``time.monotonic()``.

    Attributes:
        internal: the block ``freshopt_internal``.
        problem: the problem that the model states now. ``presolved`` has the one it was built for.
        limits: the component that states each restriction and row, by its place among the parts.
    """

    #: The lines under the age terms, in a model that does not state them exactly.
    outer: "OuterApproximation | None" = None
    #: The rows under the items' cost, in a model of timers that share a limit on origin rate.
    fetch_prices: "FetchPrices | None" = None
    #: Whether ``x`` and ``copies`` count the copies of all the items that one stands for.
    counts_merged = False

    def __init__(self, presolved: Presolved, deadline: float = math.inf) -> None:
        self.presolved, self.problem, self.deadline = presolved, presolved.problem, deadline
        self.check_time(_SECONDS_AN_ITEM * len(presolved.item))
        self.model = m = pyo.ConcreteModel("freshopt")
        self.internal = internal = m.freshopt_internal = pyo.Block()
        # A solver keeps a limit only to its tolerance. If that is not enough, it is asked again
        # with every limit tighter by this fraction.
        internal.margin = pyo.Param(mutable=True, initialize=0.0, doc="how much limits tighten")
        with PauseGC():  # its passes over a growing model would take most of the time
            m.N = pyo.Set(initialize=presolved.item.tolist(), dimen=1, doc="items")
            self.build()
            m.y = pyo.Expression(m.N, doc="hit ratio")
            for n in self.each_item():
                m.y[n] = 1 - m.miss[n]
            internal.spill = pyo.Var(list(presolved.spills), bounds=(0, 1), initialize=0)
            if (crowd := presolved.crowd) is not None:
                domain = pyo.NonNegativeIntegers if crowd.one_size else pyo.NonNegativeReals
                internal.crowd = pyo.Var(m.K, domain=domain, bounds=(0, crowd.most), initialize=0)
            self.limits = {
                index: self._add_limit(index, part)
                for index, part in enumerate(presolved.form.parts)
                if isinstance(part, MissRange | CopyRange | Row)
            }
            internal.cost = pyo.Expression()  # given expr=, it would hold on to that one for good
            internal.cost.set_value(self.total_cost())
            # Adding to a named expression takes it apart. One level down, ours stays in one piece.
            m.cost = pyo.Expression(expr=SumExpression([internal.cost]))
            m.objective = pyo.Objective(expr=m.cost)

    # What a subclass must say, and what it may.

    def build(self) -> None:
        """Add the decisions and ``miss``; and ``copies`` if the caches are counted."""
        raise NotImplementedError

    def policy(self) -> Policy:
        """The policy that the variables' values describe."""
        raise NotImplementedError

    def item_costs(self) -> Any:
        """The sum of the items' costs: the fetch terms, and the age terms that lines hold up."""
        assert self.outer is not None
        fetch = self.presolved.count * self.presolved.form.cost.b
        return weighted(fetch, self.model.miss.values()) + self.outer.total()

    def fetched(self, n: int) -> Any:
        """The share of an item's requests that fetch. In the paper's model, only misses do."""
        return self.model.miss[n]

    def cache_rows(self, row: Row) -> Iterator[tuple[int, Sum, float]]:
        """For a row that each cache has: an index, the sum, and what it may reach."""
        weight, item = row.weight * self.stands_for[row.items], self.presolved.item[row.items]
        for k, allowed in enumerate(np.ravel(row.allowed).tolist()):
            self.check_time()
            yield k, Sum(weight, [self.model.x[n, k] for n in item.tolist()]), allowed

    def implied_integers(self) -> list[Any]:
        """Continuous variables that are whole whenever the integers are."""
        return []

    def refine(self, tolerance: float, deadline: float = math.inf) -> bool:
        """Add rows where the variables' values understate the cost. False if none is new."""
        if self.fetch_prices is not None:
            return self.fetch_prices.refine(self.policy())
        return self.outer is not None and self.outer.refine(tolerance, deadline)

    def match(self, policy: Policy) -> None:
        """Set what follows from the decisions to exactly what ``policy``, made of them, implies."""
        if self.outer is not None:
            self.outer.match(policy.made_for(self.problem.items).miss_ratio)
        if self.fetch_prices is not None:
            self.fetch_prices.match(policy)
        if self.presolved.crowd is not None:
            assign(self.internal.crowd, np.zeros(len(self.model.K)))

    def load(self, policy: Policy) -> None:
        """Set the variables that are not fixed to any policy, in a model that merges no items."""
        self.match(policy)
        for spill in self.internal.spill.values():
            spill.set_value(0)

    def restate(self, problem: Problem) -> list[Any]:
        """Take the model for ``problem``, which is its own less the limits that a user removed.

        Returns the components that had to be built again.
        """
        self.problem = problem
        if self.fetch_prices is None:
            return []
        self.fetch_prices.start_again()
        return [self.internal.under_cost]

    # What subclasses and callers share.

    @property
    def needs_refining(self) -> bool:
        """Whether the cost is held up by rows that are added between solves."""
        return self.outer is not None or self.fetch_prices is not None

    def spills(self) -> bool:
        """Whether the variables' values need items that the model leaves out."""
        return any((spill.value or 0) > _NO_SPILL for spill in self.internal.spill.values())

    @property
    def stands_for(self) -> Ints:
        """For each item, how many copies in the policy one unit of ``x`` or ``copies`` means."""
        count = self.presolved.count
        return np.ones_like(count) if self.counts_merged else count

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

    # The parts of the general form.

    def total_cost(self) -> Any:
        """The items' costs, the charges, and the least that the items left out would cost."""
        presolved = self.presolved
        sums = map(self._sum_of_copies, presolved.form.charges)
        charges = sum(weighted(each.coefficients, each.terms) for each in sums)
        spill_costs = np.array([spill.price * spill.amount for spill in presolved.spills.values()])
        spills = weighted(spill_costs, self.internal.spill.values())
        items = self.item_costs() if self.fetch_prices is None else self.fetch_prices.total()
        total = items + charges + spills + presolved.left_out_cost
        if presolved.crowd is not None:
            total += weighted(-presolved.crowd.saving, self.internal.crowd.values())
        return total

    def _add_limit(self, index: int, part: Part) -> Any:
        """Add a component with the constraints of one part.

        The problem's own limits give it their name. A rule's name is a user's text, so there the
        component is numbered, and is an internal one.
        """
        if isinstance(part, MissRange):
            rows = dict(self._miss_ranges(part))
        elif isinstance(part, CopyRange):
            rows = dict(self._copy_ranges(part))
        else:
            assert isinstance(part, Row)
            rows = dict(self._rows(index, part))
        component = pyo.Constraint() if None in rows else pyo.Constraint(list(rows))
        if part.limit in self.problem.active_limits:
            self.model.add_component(part.name, component)
        else:
            name = re.sub("[^a-zA-Z0-9]", "_", part.name)[:_NAME_LENGTH]
            self.internal.add_component(f"limit{index + 1}_{name}", component)
        for key, (low, body, high) in rows.items():
            self.check_time()
            if low is None or high is None:
                component[key] = low, body, high
            else:  # Pyomo refuses a tuple whose ends cross, but that only makes a model infeasible
                component[key] = RangedExpression((low, body, high), strict=(False, False))
        return component

    def _miss_ranges(self, part: MissRange) -> Iterator[_Constraint]:
        margin = self.internal.margin
        columns = np.broadcast_arrays(self.presolved.item[part.items], part.least, part.most)
        for n, least, most in zip(*(column.tolist() for column in columns), strict=True):
            self.check_time()
            low = least + (1 - least) * margin if least > 0 else None
            high = most * (1 - margin) if most < 1 else None
            if low is not None or high is not None:
                yield n, (low, self.model.miss[n], high)

    def _copy_ranges(self, part: CopyRange) -> Iterator[_Constraint]:
        m, presolved = self.model, self.presolved
        counted = (presolved.count // self.stands_for)[part.items].tolist()
        for n, count in zip(presolved.item[part.items].tolist(), counted, strict=True):
            self.check_time()
            held = m.copies[n]
            if part.caches is not None:
                held = weighted(part.caches, [m.x[n, k] for k in m.K])
            low = count * part.least if np.isfinite(part.least) else None
            high = count * part.most if np.isfinite(part.most) else None
            if low is not None or high is not None:
                yield n, (low, held, high)

    def _rows(self, index: int, row: Row) -> Iterator[_Constraint]:
        """Each is divided by its largest coefficient, or by its right-hand side if that is less."""
        sums: Iterable[tuple[Any, Sum, float]]
        if row.counts == "each cache":
            sums = self.cache_rows(row)
        elif row.counts == "misses":
            sums = [(None, self._sum_of_fetches(index, row), float(row.allowed))]
        else:
            sums = [(None, self._sum_of_copies(row), float(row.allowed))]
        for key, (coefficients, terms, constant), allowed in sums:
            if (crowd := self.presolved.crowd) is not None and row.limit in ("capacity", "storage"):
                given = [self.internal.crowd[k] for k in self.model.K if key in (None, k)]
                coefficients = np.append(coefficients, np.full(len(given), crowd.size))
                terms = [*terms, *given]
            largest = float(np.abs(coefficients).max(initial=0)) or 1.0
            unit = min(largest, abs(allowed)) or largest
            used = weighted(coefficients / unit, terms) + constant / unit
            yield key, (None, used, allowed / unit - abs(allowed / unit) * self.internal.margin)

    def _sum_of_fetches(self, index: int, row: Row) -> Sum:
        presolved = self.presolved
        weight = row.weight * presolved.count[row.items]
        terms = [self.fetched(n) for n in presolved.item[row.items].tolist()]
        if (spill := presolved.spills.get(index)) is not None:
            weight, terms = np.append(weight, -spill.amount), [*terms, self.internal.spill[index]]
        return Sum(weight, terms, presolved.left_out_fetches(index))

    def _sum_of_copies(self, term: Term) -> Sum:
        m, item = self.model, self.presolved.item[term.items]
        weight = term.weight * self.stands_for[term.items]
        if term.caches is None:
            return Sum(weight, [m.copies[n] for n in item.tolist()])
        matrix = weight[:, None] * term.caches
        at, cache = np.nonzero(matrix)
        pairs = zip(item[at].tolist(), cache.tolist(), strict=True)
        return Sum(matrix[at, cache], [m.x[pair] for pair in pairs])


def linear(terms: Iterable[tuple[float, Any]]) -> Any:
    """Σ coefficient·variable, built several times faster than by Python's operators."""
    return LinearExpression([MonomialTermExpression(term) for term in terms])


def weighted(coefficients: np.ndarray, terms: Iterable[Any]) -> Any:
    """Σ coefficient·term, for variables or expressions, without the coefficients that are 0."""
    every = zip(coefficients.astype(float).tolist(), terms, strict=True)
    pairs = [pair for pair in every if pair[0]]
    if all(term.is_variable_type() for _, term in pairs):
        return linear(pairs)
    return SumExpression([coefficient * term for coefficient, term in pairs])


def values(variable: Any) -> np.ndarray:
    """The values of an indexed variable in index order; 0 for any that no row mentions."""
    return np.array([entry.value or 0.0 for entry in variable.values()], float)


def assign(variable: Any, new: np.ndarray) -> None:
    """The inverse of :func:`values`. Entries that are fixed stay as they are."""
    for entry, value in zip(variable.values(), new.ravel().tolist(), strict=True):
        if not entry.fixed:
            entry.set_value(value, skip_validation=True)
