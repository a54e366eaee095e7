"""Each limit, stated once for every Pyomo model.

    capacity      Σ_n size_n·x[n,k] ≤ capacity_k       for each cache
    storage       Σ_n size_n·copies[n] ≤ storage
    origin_rate   Σ_n r_n·miss[n] ≤ origin_rate
    mean_age      miss[n] ≥ λ_n/(r_n·mean_age), or 1 if that is less

Each row is divided by its largest coefficient, or by its right-hand side if that is less, so that
a solver's absolute tolerance means the same in any units.
"""

from typing import TYPE_CHECKING, Any

import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn

if TYPE_CHECKING:
    from freshopt.formulations.base import Formulation


def capacity(form: "Formulation", _: Any) -> None:
    """No cache holds more than it can."""
    rows = {k: _at_most(form, load, room) for k, load, room in form.loads()}
    form.model.capacity = pyo.Constraint(list(rows), rule=lambda _, k: rows[k])


def storage(form: "Formulation", allowed: float) -> None:
    """All copies together fit in the storage."""
    m, size = form.model, form.selection.by_item(form.problem.items.size)
    stored = sum(size[n] * m.copies[n] for n in form.each_item())
    m.storage = pyo.Constraint(expr=_at_most(form, stored, allowed))


def origin_rate(form: "Formulation", allowed: float) -> None:
    """Misses reach the origin no faster than it allows."""
    m, selection = form.model, form.selection
    rate = selection.by_item(form.problem.items.request_rate)
    fetches = sum(form.count[n] * rate[n] * m.miss[n] for n in form.each_item())
    if selection.spill_rate:
        m.spill = pyo.Var(bounds=(0, 1), doc="the part of the other items' fetches to be saved")
        fetches -= selection.spill_rate * m.spill
        m.objective.expr += selection.spill_price * selection.spill_rate * m.spill
    m.origin_rate = pyo.Constraint(expr=_at_most(form, fetches + selection.other_rate, allowed))


def mean_age(form: "Formulation", _: float) -> None:
    """Every cached item misses often enough to stay fresh."""
    m, least = form.model, form.selection.by_item(form.problem.least_miss)
    m.mean_age = pyo.Constraint(
        [n for n in form.each_item() if least[n] > 0],
        rule=lambda m, n: m.miss[n] >= least[n] + (1 - least[n]) * m.margin,
    )


STATEMENTS = {limit.__name__: limit for limit in (capacity, storage, origin_rate, mean_age)}


def _at_most(form: "Formulation", used: Any, allowed: float) -> Any:
    terms = generate_standard_repn(used, quadratic=False)
    largest = max(map(abs, terms.linear_coefs), default=1.0)
    scale = min(largest, allowed) or largest
    return used / scale <= allowed / scale * (1 - form.model.margin)
