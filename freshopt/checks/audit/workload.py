"""Section V: what the text says of Figures 3 and 4.

Our copy has neither the figures' data nor their update rates, so these claims are tried on a grid
of our choosing. A trend is judged by its ends, and may wobble between them.
"""

from collections.abc import Iterator
from fractions import Fraction
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from freshopt.checks.audit import printed
from freshopt.checks.audit.claim import Trial, at_most, below, claim
from freshopt.checks.rational import fraction
from freshopt.core.items import Items
from freshopt.core.problem import Problem

EXPONENTS = (0, 0.25, 0.5, 0.75, 1, 1.25, 1.5, 1.75, 2, 2.25, 2.5, 2.75, 3, 3.5, 4)
UPDATE_RATES = (0.01, 0.1, 1, 10)
#: Where "almost the same" ends and "substantial" begins, in per cent. The paper has no figure.
SMALL = 5

_COUNT, _REQUEST_RATE, _AGE_COST = 1_000_000, 5, 0.01
_GRID = "(12), (20) and (22) in rational arithmetic, for z from 0 to 4 and our λ, 0.01 to 10"


class Point(NamedTuple):
    """The optimal split, and the equal one over K* caches, at one z and λ."""

    z: float
    update_rate: float
    gain: Fraction
    copies: int
    equal_copies: int

    @property
    def loss(self) -> Fraction:
        """The cache loss, in per cent."""
        return Fraction(100 * (self.copies - self.equal_copies), self.copies)

    def problem(self) -> Problem:
        """The workload here."""
        return Problem(Items.zipf(_COUNT, self.z, _REQUEST_RATE, self.update_rate), 1.0, _AGE_COST)

    def __str__(self) -> str:
        return f"at z = {self.z:g}, λ = {self.update_rate:g}"


@cache
def grid() -> tuple[Point, ...]:
    """Every point, by z and then by λ."""
    points = []
    for z in EXPONENTS:
        rates = Items.zipf(_COUNT, z, _REQUEST_RATE, 0.0).request_rate
        for update_rate in UPDATE_RATES:
            a = fraction(_AGE_COST) * fraction(update_rate)
            items = [(a, fraction(b)) for b in rates[: np.count_nonzero(rates > float(a))]]
            count = len(printed.worth_caching(items)) + 1
            rest = _REQUEST_RATE - sum((b for _, b in items), Fraction(0))
            items.append((rest, rest))  # all the others, as one item that is not worth caching
            replicas = printed.replicas(items, count)
            ratio = printed.equal_cost(items, replicas, count) / printed.optimal_cost(items)
            copies = printed.occupancy_bound(items)  # attained, as no two items tie
            points.append(Point(z, update_rate, 100 * (ratio - 1), copies, sum(replicas)))
    return tuple(points)


def _caching(low: float = 0, high: float = 9) -> list[Point]:
    """The points with z strictly between two values at which anything is cached."""
    return [point for point in grid() if low < point.z < high and point.copies]


def _ends(points: list[Point], fixed: str) -> Iterator[tuple[Point, Point]]:
    """The first and last point of each line of the grid along which one field is fixed."""
    for value in dict.fromkeys(getattr(point, fixed) for point in points):
        line = [point for point in points if getattr(point, fixed) == value]
        if len(line) > 1:
            yield line[0], line[-1]


def _gain_rises(low: Point, high: Point) -> Trial:
    return below(low.problem, low.gain, high.gain, f"the gain is {{}}% {low} and {{}}% {high}")


@claim("gain-below-2", f"For z < 2 an equal split costs almost the same (to {SMALL}%).", _GRID)
def gain_below_2(rng: Generator) -> Iterator[Trial]:
    for point in _caching(high=2):
        yield at_most(point.problem, point.gain, SMALL, f"the gain is {{}}% {point}")


@claim(
    "gain-above-2",
    f"For z > 2 the optimal split gains substantially (over {SMALL}%).",
    _GRID,
    correction="it does from z = 2.5, for λ up to 1",
)
def gain_above_2(rng: Generator, amended: bool = False) -> Iterator[Trial]:
    for point in _caching(low=2):
        if not amended or (point.z >= 2.5 and point.update_rate <= 1):
            yield below(point.problem, SMALL, point.gain, f"the gain is {{1}}% {point}")


@claim("gain-and-z", "The gain rises with z, apart from a dip at z = 2.", _GRID)
def gain_and_z(rng: Generator) -> Iterator[Trial]:
    for side in (_caching(high=2), _caching(low=2)):
        yield from (_gain_rises(first, last) for first, last in _ends(side, "update_rate"))
    for dip, after in _ends(_caching(1.9, 2.3), "update_rate"):
        yield _gain_rises(dip, after)
    for before, dip in _ends(_caching(1.7, 2.1), "update_rate"):
        yield _gain_rises(dip, before)


@claim("gain-and-updates", "As updates slow, the gain falls for z < 2 and rises for z > 2.", _GRID)
def gain_and_updates(rng: Generator) -> Iterator[Trial]:
    yield from (_gain_rises(slow, fast) for slow, fast in _ends(_caching(high=2), "z"))
    yield from (_gain_rises(fast, slow) for slow, fast in _ends(_caching(low=2), "z"))


@claim("alike-at-2", f"At z = 2 both cost and store almost the same (to {SMALL}%).", _GRID)
def alike_at_2(rng: Generator) -> Iterator[Trial]:
    for point in _caching(1.9, 2.1):
        apart = max(point.gain, abs(point.loss))
        yield at_most(point.problem, apart, SMALL, f"they differ by {{}}% {point}")


@claim("storage-below-2", "For z < 2 an equal split stores less.", _GRID)
def storage_below_2(rng: Generator) -> Iterator[Trial]:
    for point in _caching(high=2):
        story = f"{point} the equal split stores {{}} copies, the optimal one {{}}"
        yield below(point.problem, point.equal_copies, point.copies, story)


@claim(
    "storage-above-2",
    "For z > 2 the optimal split also stores less.",
    _GRID,
    correction="it does for λ up to 0.1. With faster updates few items are cached, and rounding "
    "decides",
)
def storage_above_2(rng: Generator, amended: bool = False) -> Iterator[Trial]:
    for point in _caching(low=2):
        if not amended or point.update_rate <= 0.1:
            story = f"{point} the optimal split stores {{}} copies, the equal one {{}}"
            yield below(point.problem, point.copies, point.equal_copies, story)


@claim("storage-and-z", "The cache loss falls as z rises.", _GRID)
def storage_and_z(rng: Generator) -> Iterator[Trial]:
    for first, last in _ends(_caching(), "update_rate"):
        story = f"the loss is {{}}% {last} and {{}}% {first}"
        yield below(last.problem, last.loss, first.loss, story)


@claim(
    "storage-and-updates",
    "For z < 2 the cache loss of Figure 4, a percentage, grows as updates slow.",
    _GRID,
    correction="the difference grows when it is counted in copies, which the text may mean",
)
def storage_and_updates(rng: Generator, amended: bool = False) -> Iterator[Trial]:
    for slow, fast in _ends(_caching(high=2), "z"):
        low, high = (p.copies - p.equal_copies if amended else p.loss for p in (fast, slow))
        unit = " copies" if amended else "%"
        story = f"the loss is {{}}{unit} {fast} and {{}}{unit} {slow}"
        yield below(fast.problem, low, high, story)


@claim("nothing-cached", "As z nears 0, both policies may cache nothing.", _GRID)
def nothing_cached(rng: Generator) -> Iterator[Trial]:
    for point in grid():
        if point.z == 0:
            stored = point.copies + point.equal_copies
            yield at_most(point.problem, stored, 0, f"they store {{}} copies {point}")
