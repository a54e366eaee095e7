"""Presolve: which items a model holds. Of a million, most are items that nobody would cache.

f is convex, so an item whose cost rises from y = 0 gains nothing from any copy. It is left out,
unless a restriction needs it, or a copy of it eases a row or earns a negative charge. Rows on
misses are eased by every item, and there a :class:`Spill` stands for those that are left out.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from freshopt.core.ceilings import MAX_MODEL_VARIABLES
from freshopt.core.distinct import Distinct
from freshopt.core.errors import InputError
from freshopt.core.form import Form
from freshopt.core.parts import Row
from freshopt.core.problem import Problem
from freshopt.core.validate import Bools, Floats, Ints
from freshopt.formulations.structure import miss_rows, rewards_copies

#: For each row on misses, how many items that are not worth caching a first model holds. So many
#: take no time to build, and most limits need fewer.
FIRST_EXTRA = 256


class ModelTooLarge(InputError):
    """An explicit model would pass the ceiling on variables."""

    def __init__(self, variables: int, remedy: str = "") -> None:
        self.variables, self.remedy = variables, remedy
        remedy = remedy or "Use fewer items or caches, or --method auto, which needs no such model."
        super().__init__(
            f"The explicit model needs at least {variables:,} variables, and the ceiling is "
            f"{MAX_MODEL_VARIABLES:,}. {remedy}"
        )

    def __reduce__(self) -> tuple[type, tuple[int, str]]:
        return ModelTooLarge, (self.variables, self.remedy)


class Spill(NamedTuple):
    """The items left out could ease a row by up to ``amount``, at ``price`` or more a unit.

    A model that may buy that is a relaxation. If it buys none, leaving them out lost nothing.
    """

    amount: float
    price: float


@dataclass(frozen=True, eq=False)
class Presolved:
    """The items of a model, each standing for ``count`` identical ones.

    Attributes:
        item: the index of each in the problem.
        place: for every item of the problem, its place in ``item``, or −1 if it is left out.
        reduced: whether the model may use what holds only if no user adds to it.
        spills: by the row's place among the general form's parts.
    """

    problem: Problem
    item: Ints
    count: Ints
    place: Ints
    reduced: bool
    spills: dict[int, Spill]

    @cached_property
    def form(self) -> Form:
        """The general form of the model's items."""
        return self.problem.form.take(self.item)

    @property
    def left_out_cost(self) -> float:
        """The cost of the items that are left out."""
        return float(self.problem.form.paper_cost[self.place < 0](1.0).sum())

    def left_out_misses(self, index: int) -> float:
        """What the items that are left out add to the row on misses that is the part ``index``."""
        row = self.problem.form.parts[index]
        assert isinstance(row, Row)
        return float(row.weight[self.place[row.items] < 0].sum())

    @property
    def members(self) -> Ints:
        """The items that the model stands for, in the order of its own."""
        return np.argsort(self.place, kind="stable")[np.count_nonzero(self.place < 0) :]

    def by_item(self, values: Floats) -> dict[int, float]:
        """A value for each of the model's items, as plain numbers by the item's index."""
        return dict(zip(self.item.tolist(), values.tolist(), strict=True))

    def spread(self, values: np.ndarray, other: float) -> np.ndarray:
        """Values of the model's items as values of the problem's, with ``other`` for the rest."""
        return np.append(values, other)[self.place]


def whole(problem: Problem, width: int) -> Presolved:
    """Every item on its own, for a model with ``width`` variables for each."""
    _check_size(len(problem.items) * width)
    item = np.arange(len(problem.items))
    return Presolved(problem, item, np.ones_like(item), item, False, {})


def keeping(problem: Problem, width: int, named: Bools, extra: int) -> Presolved:
    """The items that are ``named``, worth caching or needed by a limit, each on its own."""
    held, spills = _held(problem.form, named | problem.form.paper_cost.worth_caching, extra)
    return _presolved(problem, width, held, spills, merge=False, reduced=False)


def reduce(problem: Problem, width: int, *, merge: bool, extra: int = 0) -> Presolved:
    """The fewest items that keep the optimum, and ``extra`` more for each row on misses."""
    form = problem.form
    held, spills = _held(form, form.paper_cost.worth_caching & (form.least_miss < 1), extra)
    return _presolved(problem, width, held, spills, merge=merge, reduced=True)


def _held(form: Form, wanted: Bools, extra: int) -> tuple[Bools, dict[int, Spill]]:
    """Add the items that limits need, and for each row on misses those that ease it cheapest."""
    held = wanted | form.required | rewards_copies(form)
    rows = miss_rows(form)
    if not rows:
        return held, {}
    spare, every = ~held & (form.least_miss < 1), np.arange(len(form))
    # An item's hits ease all its rows at once, so each row is charged only a part of their cost.
    eased = np.zeros(len(form))
    for row in rows:
        eased[row.items] += row.weight > 0
    rise = np.maximum(-form.paper_cost.slope(1.0), 0) / np.maximum(eased, 1)
    offers = []
    for row in rows:
        helps = spare[row.items] & (row.weight > 0)
        item, weight = every[row.items][helps], row.weight[helps]
        with np.errstate(over="ignore"):
            price = np.minimum(rise[item] / weight, np.finfo(float).max)
        held[item[np.argsort(price, kind="stable")[:extra]]] = True
        offers.append((form.parts.index(row), item, weight * (1 - form.least_miss[item]), price))
    return held, {
        index: Spill(float(amount[left].sum()), float(price[left].min()))
        for index, item, amount, price in offers
        if (left := ~held[item]).any()
    }


def _presolved(
    problem: Problem, width: int, held: Bools, spills: dict[int, Spill], merge: bool, reduced: bool
) -> Presolved:
    kept = np.flatnonzero(held)
    alike = Distinct(np.arange(len(kept)), np.ones_like(kept), np.arange(len(kept)))
    if merge and len(kept):
        sample = kept[: 2 * MAX_MODEL_VARIABLES // width]  # enough to refuse a huge one quickly
        if len(sample) < len(kept):
            _check_size(len(problem.form.take(sample).distinct().first) * width)
        alike = problem.form.take(kept).distinct()
    _check_size(len(alike.first) * width)
    place = np.full(len(held), -1)
    place[kept] = alike.inverse
    return Presolved(problem, kept[alike.first], alike.counts, place, reduced, spills)


def _check_size(variables: int) -> None:
    if variables > MAX_MODEL_VARIABLES:
        raise ModelTooLarge(variables)
