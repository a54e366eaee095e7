"""What a rival holds, what that is charged, and which limits it breaks."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from freshopt.core.cost import Serving
from freshopt.core.evaluate import Violation, violation
from freshopt.core.limits import Capacity, MeanAge, Storage
from freshopt.core.parts import LIMIT_TOLERANCE, CopyRange, MissRange, Part, Reading, Row, Term
from freshopt.core.policy import Policy
from freshopt.core.problem import Problem
from freshopt.core.validate import Floats, Ints
from freshopt.simulation.rivals.rival import Service


class Holding(NamedTuple):
    """Some caches, and the part of the time for which each of them holds each of some items."""

    caches: Ints
    presence: Callable[[Ints | slice], Floats]


def item_charges(problem: Problem, caches: Ints) -> Floats:
    """What each item is charged for a copy in every one of some caches."""
    total = np.zeros(len(problem.items))
    for charge in problem.form.charges:
        total[charge.items] += charge.weight * _factor(charge.caches, caches)
    return total


def charges(problem: Problem, holdings: Sequence[Holding]) -> float:
    """The mean charge per unit time."""
    return float(sum(_total(charge, holdings) for charge in problem.form.charges))


def broken(problem: Problem, holdings: Sequence[Holding], served: Service) -> Iterator[Violation]:
    """The limits and rules that a rival breaks. It was given its room by capacity and storage."""
    most = problem.caches.share_bounds[1]
    if holdings and most * (1 + LIMIT_TOLERANCE) < 1:
        yield Violation("max_share", "its one cache", 1.0, most)
    for part in problem.form.parts:
        limit = problem.named_limits[part.limit]
        if isinstance(limit, MeanAge):
            old = served.mean_age > limit.allowed * (1 + LIMIT_TOLERANCE)
            found = [Reading(part.name, part.limit, served.mean_age, limit.allowed, old, "item")]
        elif isinstance(limit, Capacity | Storage):
            continue
        else:
            found = list(_readings(part, holdings, served))
        yield from (violation(problem, reading) for reading in found if reading.broken.any())


def _readings(part: Part, holdings: Sequence[Holding], served: Service) -> Iterator[Reading]:
    if isinstance(part, MissRange):
        yield from part.readings(cast(Policy, served), cast(Serving, None))
    elif isinstance(part, CopyRange):
        # A range must hold at every moment, whichever of the copies that come and go are there.
        fewest = most = np.zeros(len(served.hit_ratio[part.items]))
        for caches, presence in holdings:
            there, factor = presence(part.items), _factor(part.caches, caches)
            sure, maybe = factor * (there == 1), factor * (there > 0)
            fewest, most = fewest + np.minimum(sure, maybe), most + np.maximum(sure, maybe)
        yield Reading(
            part.name, part.limit, fewest, part.least, fewest < part.least, "item", part.items
        )
        yield Reading(part.name, part.limit, most, part.most, most > part.most, "item", part.items)
    elif isinstance(part, Row):
        used, unit = np.zeros(len(part.room)), ""
        if part.counts == "each cache":
            unit = "cache"
            for caches, presence in holdings:
                used[caches] = part.weight @ presence(part.items)
        elif part.counts == "misses":
            used += part.weight @ served.fetches[part.items]
        else:
            used += _total(part, holdings)
        yield Reading(part.name, part.limit, used, part.allowed, used > part.room, unit)


def _total(term: Term, holdings: Sequence[Holding]) -> float:
    each = (_factor(term.caches, caches) * presence(term.items) for caches, presence in holdings)
    return float(sum(term.weight @ copies for copies in each))


def _factor(factors: NDArray | None, caches: Ints) -> Floats | float:
    return float(len(caches)) if factors is None else factors[..., caches].sum(axis=-1, dtype=float)
