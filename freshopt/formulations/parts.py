"""The parts of the general form, stated once for every Pyomo model.

    a range of misses   least[n] ≤ miss[n] ≤ most[n]
    a range of copies   least ≤ Σ_k caches[k]·x[n,k] ≤ most
    a row               Σ_n Σ_k weight[n]·caches[k]·x[n,k] ≤ allowed,
                        Σ_n weight[n]·x[n,k] ≤ allowed[k]  or  Σ_n weight[n]·miss[n] ≤ allowed
    a charge            Σ_n Σ_k weight[n]·caches[k]·x[n,k], in the cost

The problem's own limits give their names to components of the model. A rule's name is a user's
text, so its components are numbered, and kept with the internal ones.
"""

import re
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import RangedExpression

from freshopt.core.parts import CopyRange, MissRange, Part, Row, Term
from freshopt.core.validate import Floats
from freshopt.formulations.scaling import row_unit
from freshopt.formulations.terms import weighted

if TYPE_CHECKING:
    from freshopt.formulations.base import Formulation

#: Enough of a rule's name to know it by; LP files allow 255 characters in all.
_NAME_LENGTH = 40


class Sum(NamedTuple):
    """Σ coefficient·term + constant."""

    coefficients: Floats
    terms: Sequence[Any]
    constant: float = 0.0


def add_constraints(formulation: "Formulation") -> dict[int, Any]:
    """State every restriction and row. Returns the component of each, by its place in the form."""
    formulation.own.spill = pyo.Var(list(formulation.presolved.spills), bounds=(0, 1), initialize=0)
    limits = {}
    for index, part in enumerate(formulation.presolved.form.parts):
        formulation.check_time()
        if isinstance(part, MissRange):
            rows = dict(_miss_range(formulation, part))
        elif isinstance(part, CopyRange):
            rows = dict(_copy_range(formulation, part))
        elif isinstance(part, Row):
            rows = dict(_row(formulation, part, index))
        else:
            continue
        limits[index] = _add(formulation, part, index, rows)
    return limits


def charges(formulation: "Formulation") -> Any:
    """The sum of the charges."""
    sums = (_copies(formulation, charge) for charge in formulation.presolved.form.charges)
    return sum(weighted(each.coefficients, each.terms) for each in sums)


def spill_variables(formulation: "Formulation") -> Iterable[Any]:
    """For each row with a spill, the part of its amount that is bought."""
    return formulation.own.spill.values()


def spill_cost(formulation: "Formulation") -> Any:
    """The least that the items left out would cost, to ease the rows as the spills say."""
    costs = [spill.price * spill.amount for spill in formulation.presolved.spills.values()]
    return weighted(np.array(costs), spill_variables(formulation))


def _miss_range(formulation: "Formulation", part: MissRange) -> Iterable[tuple[Any, Any]]:
    m, margin = formulation.model, formulation.own.margin
    columns = np.broadcast_arrays(formulation.presolved.item[part.items], part.least, part.most)
    for n, least, most in zip(*(column.tolist() for column in columns), strict=True):
        formulation.check_time()
        low = least + (1 - least) * margin if least > 0 else None
        high = most * (1 - margin) if most < 1 else None
        if low is not None or high is not None:
            yield n, (low, m.miss[n], high)


def _copy_range(formulation: "Formulation", part: CopyRange) -> Iterable[tuple[Any, Any]]:
    m, presolved = formulation.model, formulation.presolved
    counted = (presolved.count // formulation.stands_for)[part.items].tolist()
    for n, count in zip(presolved.item[part.items].tolist(), counted, strict=True):
        formulation.check_time()
        held = m.copies[n]
        if part.caches is not None:
            held = weighted(part.caches, [m.x[n, k] for k in m.K])
        low, high = (count * end if np.isfinite(end) else None for end in (part.least, part.most))
        if low is not None or high is not None:
            yield n, (low, held, high)


def _row(formulation: "Formulation", row: Row, index: int) -> Iterable[tuple[Any, Any]]:
    sums: Iterable[tuple[Any, Sum, float]]
    if row.counts == "each cache":
        sums = formulation.cache_rows(row)
    elif row.counts == "misses":
        sums = [(None, _misses(formulation, row, index), float(row.allowed))]
    else:
        sums = [(None, _copies(formulation, row), float(row.allowed))]
    for key, (coefficients, terms, constant), allowed in sums:
        unit = row_unit(coefficients, allowed)
        used = weighted(coefficients / unit, terms) + constant / unit
        yield key, (None, used, allowed / unit - abs(allowed / unit) * formulation.own.margin)


def _misses(formulation: "Formulation", row: Row, index: int) -> Sum:
    presolved = formulation.presolved
    weight = row.weight * presolved.count[row.items]
    terms = [formulation.model.miss[n] for n in presolved.item[row.items].tolist()]
    if (spill := presolved.spills.get(index)) is not None:
        weight, terms = np.append(weight, -spill.amount), [*terms, formulation.own.spill[index]]
    return Sum(weight, terms, presolved.left_out_misses(index))


def _copies(formulation: "Formulation", term: Term) -> Sum:
    m, item = formulation.model, formulation.presolved.item[term.items]
    weight = term.weight * formulation.stands_for[term.items]
    if term.caches is None:
        return Sum(weight, [m.copies[n] for n in item.tolist()])
    matrix = weight[:, None] * term.caches
    at, cache = np.nonzero(matrix)
    pairs = zip(item[at].tolist(), cache.tolist(), strict=True)
    return Sum(matrix[at, cache], [m.x[pair] for pair in pairs])


def _add(formulation: "Formulation", part: Part, index: int, rows: dict[Any, Any]) -> Any:
    """A component for a part's constraints; the key None stands for a single one."""
    component = pyo.Constraint() if None in rows else pyo.Constraint(list(rows))
    if part.limit in formulation.problem.active_limits:
        formulation.model.add_component(part.name, component)
    else:
        name = re.sub("[^a-zA-Z0-9]", "_", part.name)[:_NAME_LENGTH]
        formulation.own.add_component(f"limit{index + 1}_{name}", component)
    for key, row in rows.items():
        formulation.check_time()
        one_sided = row[0] is None or row[2] is None
        # Pyomo would refuse a tuple whose ends cross, but that only makes a model infeasible.
        component[key] = row if one_sided else RangedExpression(row, strict=(False, False))
    return component
