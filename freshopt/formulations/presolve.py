"""Presolve: which items a Pyomo model holds. Of a million, most are items that nobody would cache.

An item that costs no less in any set of caches than in none is left out, unless a restriction
needs it, or a copy of it eases a row or earns a negative charge. Items that nothing tells apart are
*merged*: one stands for them all, with their count.

A row on misses, such as the limit on origin rate, is eased by caching any item at all. The model
holds the items that ease it most cheaply, and one variable, the row's *spill*, stands for the rest.
It offers all the easing that they could give, at the lowest price that any of them asks. That makes
the model a relaxation, so its bound holds; and if its answer buys no spill, nothing was lost.

With timers every item is worth caching, and it is the caches' room that keeps most of them out. The
model then holds those that could save most for their size, and more than would fit. The rest are
the *crowd*. For each cache, a variable may give them room, and earns the most that any of them
could save there. That too is a relaxation, and loses nothing if its answer gives them no room.

All this asks only the cost's interface, and assumes only that a request which misses must fetch.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from freshopt.core.ceilings import MAX_MODEL_VARIABLES
from freshopt.core.cost import ratio
from freshopt.core.distinct import Distinct
from freshopt.core.errors import InputError
from freshopt.core.form import Form
from freshopt.core.paper_cost import PaperCost
from freshopt.core.parts import Row, Term
from freshopt.core.policy import Policy
from freshopt.core.problem import Problem
from freshopt.core.validate import Bools, Floats, Ints

#: How many items a first model holds for each row on misses, or beyond those that fit in the
#: caches. So many take no time to build, and most limits need fewer.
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
    """The items left out could ease a row by up to ``amount``, at ``price`` or more a unit."""

    amount: float
    price: float


class Crowd(NamedTuple):
    """The items that are worth caching, but left out as they could hardly earn their room.

    Attributes:
        size: that of the smallest of them, which is the unit of the room that they get.
        saving: for each cache, the most that a unit of its room could save them.
        most: how many units they could use in one cache.
        one_size: whether they can use only whole units.
    """

    size: float
    saving: Floats
    most: float
    one_size: bool


@dataclass(frozen=True, eq=False)
class Presolved:
    """The items of a model, each standing for ``count`` identical ones.

    Attributes:
        item: the index of each in the problem.
        place: for every item of the problem, its place in ``item``, or −1 if it is left out.
        reduced: whether no user will add to the model. It may then merge items, break symmetry
            and drop choices that cannot be the best, any of which an addition could make wrong.
        spills: by the row's place among the general form's parts.
    """

    problem: Problem
    item: Ints
    count: Ints
    place: Ints
    reduced: bool
    spills: dict[int, Spill]
    crowd: Crowd | None

    @cached_property
    def form(self) -> Form:
        """The general form of the model's items."""
        return self.problem.form.take(self.item)

    @property
    def left_out_cost(self) -> float:
        """The cost of the items that are left out."""
        return float(self.problem.form.cost.uncached[self.place < 0].sum())

    def left_out_fetches(self, index: int) -> float:
        """What the items that are left out add to the row on misses that is the part ``index``."""
        row = self.problem.form.parts[index]
        assert isinstance(row, Row)
        return float(row.weight[self.place[row.items] < 0].sum())

    @property
    def members(self) -> Ints:
        """The items that the model stands for, in the order of its own."""
        return np.argsort(self.place, kind="stable")[np.count_nonzero(self.place < 0) :]

    def spread(self, values: np.ndarray, other: float) -> np.ndarray:
        """Values of the model's items as values of the problem's, with ``other`` for the rest."""
        return np.append(values, other)[self.place]


def keeping(problem: Problem, width: int, named: Bools, extra: int) -> Presolved:
    """The items that are ``named``, worth caching or needed by a limit, each on its own."""
    wanted = problem.form.cost.worth_caching
    return _presolved(problem, width, wanted, named, extra, merge=False, reduced=False)


def reduce(problem: Problem, width: int, *, merge: bool, extra: int = 0) -> Presolved:
    """The fewest items that keep the optimum, and ``extra`` more for each row that needs them."""
    form = problem.form
    wanted = form.cost.worth_caching
    if form.cost.convex:  # it depends on hits alone, so an item that may have none gains nothing
        wanted = wanted & (form.least_miss < 1)
    named = np.zeros(len(form), bool)
    return _presolved(problem, width, wanted, named, extra, merge=merge, reduced=True)


def check_size(variables: int) -> None:
    """Refuse a model that would have too many variables."""
    if variables > MAX_MODEL_VARIABLES:
        raise ModelTooLarge(variables)


def may_crowd(problem: Problem) -> bool:
    """Whether a model may leave out items that are worth caching, for want of room.

    The paper's cost has no need of that, and under a row on misses an item could save more.
    """
    limited = problem.caches.capacity is not None or problem.limits.storage is not None
    form = problem.form
    return limited and not isinstance(form.cost, PaperCost) and not miss_rows(form)


def _hold_for_room(problem: Problem, held: Bools, wanted: Bools, extra: int) -> Crowd | None:
    """Add to ``held`` the items that could save most in each cache: all that fit, and ``extra``."""
    form, caches = problem.form, problem.caches
    room = np.inf if caches.capacities is None else caches.capacities.sum()
    room = room if problem.limits.storage is None else min(room, problem.limits.storage)
    item = np.flatnonzero(wanted)
    size = problem.items.size[item]
    saving = ratio((form.cost.b - form.cost.threshold)[item], size)  # for each unit of hit ratio
    held[item[saving == np.inf]] = True
    by_cache = np.where(saving == np.inf, 0.0, saving)[:, None]
    if form.item_shares is not None:
        by_cache = by_cache * form.item_shares[item]
    for savings in by_cache.T:
        order = np.argsort(-savings, kind="stable")
        fitting = np.searchsorted(np.cumsum(size[order]), room, side="right")
        held[item[order[: fitting + extra]]] = True
    if not (left_out := ~held[item]).any():
        return None
    best = by_cache[left_out].max(axis=0) * (caches.shares if form.item_shares is None else 1.0)
    size, unit = size[left_out], float(size[left_out].min())
    return Crowd(unit, best * unit, float(size.sum() / unit), bool((size == unit).all()))


def _hold_for_misses(form: Form, held: Bools, extra: int) -> dict[int, Spill]:
    """Add to ``held`` the ``extra`` items that ease each row on misses most cheaply."""
    rows = miss_rows(form)
    if not rows:
        return {}
    # What a unit of hit ratio costs an item at least. Its hits ease all its rows at once, so each
    # row is charged only its part of that.
    row_count = np.zeros(len(form))
    for row in rows:
        row_count[row.items] += row.weight > 0
    loss = np.maximum(form.cost.threshold - form.cost.b, 0) / np.maximum(row_count, 1)

    candidates, every = ~held & (form.least_miss < 1), np.arange(len(form))
    offers = {}
    for row in rows:
        helps = candidates[row.items] & (row.weight > 0)
        item, weight = every[row.items][helps], row.weight[helps]
        with np.errstate(over="ignore"):
            price = np.minimum(loss[item] / weight, np.finfo(float).max)
        held[item[np.argsort(price, kind="stable")[:extra]]] = True
        offers[form.parts.index(row)] = item, weight * (1 - form.least_miss[item]), price

    spills = {}
    for index, (item, amount, price) in offers.items():
        if (left_out := ~held[item]).any():
            spills[index] = Spill(float(amount[left_out].sum()), float(price[left_out].min()))
    return spills


def _presolved(
    problem: Problem,
    width: int,
    wanted: Bools,
    named: Bools,
    extra: int,
    merge: bool,
    reduced: bool,
) -> Presolved:
    form, crowd = problem.form, None
    held = named | form.required | rewards_copies(form)
    if may_crowd(problem):
        crowd = _hold_for_room(problem, held, wanted, extra)
    else:
        held |= wanted
    if form.timer_row is not None:  # any fetch may come to have a price
        held |= form.timer_row.weight > 0
    spills = _hold_for_misses(form, held, extra)
    kept = np.flatnonzero(held)
    alike = Distinct(np.arange(len(kept)), np.ones_like(kept), np.arange(len(kept)))
    if merge and len(kept):
        sample = kept[: 2 * MAX_MODEL_VARIABLES // width]  # enough to refuse a huge one quickly
        if len(sample) < len(kept):
            check_size(len(problem.form.take(sample).distinct().first) * width)
        alike = problem.form.take(kept).distinct()
    check_size(len(alike.first) * width)
    place = np.full(len(held), -1)
    place[kept] = alike.inverse
    return Presolved(problem, kept[alike.first], alike.counts, place, reduced, spills, crowd)


def miss_rows(form: Form) -> list[Row]:
    """The rows that more hits can ease."""
    return [row for row in form.rows if row.counts == "misses" and (row.weight > 0).any()]


def rewards_copies(form: Form) -> Bools:
    """The items of which a copy may ease a row or lower the charges, whatever hits it brings."""
    rewarded = np.zeros(len(form), bool)
    for term in form.of_type(Term):
        if term.signed and not (isinstance(term, Row) and term.counts == "misses"):
            factors = np.ones(1) if term.caches is None else term.caches
            negative, positive = (factors < 0).any(axis=-1), (factors > 0).any(axis=-1)
            rewarded[term.items] |= ((term.weight < 0) & positive) | ((term.weight > 0) & negative)
    return rewarded


def idle_copies_matter(form: Form) -> bool:
    """Whether a copy in a cache with no share can be of use, to a rule or to a charge."""
    for part in form.copy_ranges:
        if part.least > 0 or (part.caches is not None and (part.caches < 0).any()):
            return True
    return bool(rewards_copies(form).any())


def tidied(form: Form, policy: Policy) -> Policy:
    """A policy for a chosen split, less the caches with no share, unless their places matter."""
    alike = not form.cache_classes.any()
    return policy.without_idle_caches() if alike and not idle_copies_matter(form) else policy
