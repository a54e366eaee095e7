"""What is fair to a rival: its room, the charges that it pays, and the limits that it breaks.

A rival is tuned to the problem's capacities and storage alone. Every other limit and rule is only
read off afterwards. LRU's copies come and go, so a rival's contents are given as the part of the
time for which each cache holds each item (a :class:`Holding`).
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from freshopt.core.cost import Serving
from freshopt.core.evaluate import Violation, violation
from freshopt.core.limits import Capacity, MeanAge, Storage
from freshopt.core.parts import (
    LIMIT_TOLERANCE,
    CopyRange,
    MissRange,
    Part,
    Reading,
    Row,
    SetCharge,
    Term,
)
from freshopt.core.policy import Policy
from freshopt.core.problem import Problem
from freshopt.core.solution import Solution
from freshopt.core.validate import Floats, Ints

#: What sets the room: the problem's capacities and storage, what the optimum stores, or nothing.
Source = Literal["limits", "optimum", "unlimited"]


@dataclass(frozen=True, eq=False)
class Room:
    """The caches that the rivals use, and how much they may store. Each limit may be infinite.

    Attributes:
        split: a share for each of the problem's caches. Those with none stay empty.
        size, places: the total size and the number of a set of items that is in every cache.
        cache_size, cache_places: the same for each cache, where their contents differ.
        item_size: the size of every item, if they all have the same.
        multicast: whether a fetch refreshes every copy, as it does if there is only one cache.
    """

    source: Source
    split: Floats
    size: float
    places: float
    cache_size: Floats
    cache_places: Floats
    item_size: float | None
    multicast: bool

    @cached_property
    def caches(self) -> Ints:
        """Those that take requests."""
        return np.flatnonzero(self.split)


def fair_room(solution: Solution) -> Room:
    """The room of the problem's capacities and storage.

    If it has neither, a rival may store as much as the optimum does, in size and in copies.
    Where the split is chosen, the roomiest cache takes every request.
    """
    problem, policy, size = solution.problem, solution.policy, solution.problem.items.size
    capacities, storage, copies = problem.caches.capacities, problem.limits.storage, np.inf
    source: Source = "limits"
    if capacities is None and storage is None:
        source = "unlimited"
        if policy is not None:
            source, storage, copies = "optimum", float(size @ policy.copies), policy.occupancy
    if problem.kind in ("equal", "given"):
        split = problem.caches.shares
    else:
        roomiest = 0 if capacities is None else int(capacities.argmax())
        split = np.append(np.zeros(roomiest), 1.0)
    used, slack = split > 0, 1 + LIMIT_TOLERANCE
    each = np.where(used, np.inf if capacities is None else capacities[: len(split)] * slack, 0.0)
    total, count = np.inf if storage is None else storage * slack, np.count_nonzero(used)
    common, common_places = min(each[used].min(), total / count), np.floor(copies / count)
    item_size = float(size[0]) if np.ptp(size) == 0 else None
    places = np.where(used, np.inf, 0.0)
    if item_size:  # only whole items are worth sharing out
        with np.errstate(over="ignore"):
            places, copies = np.floor(each / item_size), min(copies, np.floor(total / item_size))
        total = np.inf
    places = _whole_shares(places, copies, split)
    sizes, multicast = _shares(each, total), problem.refresh.multicast or bool(count == 1)
    return Room(source, split, common, common_places, sizes, places, item_size, multicast)


def _shares(most: Floats, total: float) -> Floats:
    """Equal parts of a total, except that none is above its ``most``."""
    if most.sum() <= total:
        return most
    rising = np.sort(np.minimum(most, total))
    levels = (total - (np.cumsum(rising) - rising)) / np.arange(len(most), 0, -1)
    return np.minimum(most, levels.max())


def _whole_shares(most: Floats, total: float, split: Floats) -> Floats:
    """Such parts in whole numbers. What rounding leaves goes to the busiest caches."""
    exact = _shares(most, total)
    whole = np.floor(exact)
    if len(short := np.flatnonzero(whole < exact)):
        whole[short[np.argsort(-split[short], kind="stable")[: int(total - whole.sum())]]] += 1
    return whole


class Service(NamedTuple):
    """How a policy serves each item.

    Attributes:
        fetches: transfers from the origin for each request, pushes among them.
        mean_age: of a hit, in versions; 0 where there is none.
    """

    hit_ratio: Floats
    miss_ratio: Floats
    fetches: Floats
    mean_age: Floats


class Holding(NamedTuple):
    """Some caches, and the part of the time for which each of them holds each of some items."""

    caches: Ints
    presence: Callable[[Ints | slice], Floats]


def item_charges(problem: Problem, caches: Ints) -> Floats:
    """What each item is charged for a copy in every one of some caches."""
    total = np.zeros(len(problem.items))
    for charge in problem.form.charges:
        total[charge.items] += charge.weight * _factor(charge.caches, caches)
    for part in problem.form.of_type(SetCharge):
        held, absent = part.table[:, (1 << caches).sum()], part.table[:, 0]
        # An item that may not go uncached gains more than any other by being kept.
        dearest = np.abs(part.table).max(initial=problem.b.max(), where=part.table < np.inf)
        total[part.items] += held - np.minimum(absent, 1e6 * (dearest or 1.0))
    return total


def charges(problem: Problem, holdings: Sequence[Holding]) -> float:
    """The mean charge per unit time."""
    by_sets = (_set_charges(part, holdings).sum() for part in problem.form.of_type(SetCharge))
    return float(sum(_total(charge, holdings) for charge in problem.form.charges) + sum(by_sets))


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
    """How much a rival uses of one part of the general form."""
    if isinstance(part, MissRange):
        # Such a part reads only the hit and miss ratios, which a rival's service has too.
        yield from part.readings(cast(Policy, served), cast(Serving, served))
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
    elif isinstance(part, SetCharge):
        barred = _set_charges(part, holdings) == np.inf
        yield Reading(part.name, part.limit, barred * 1.0, 0.0, barred, "item", part.items)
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


@np.errstate(invalid="ignore")
def _set_charges(part: SetCharge, holdings: Sequence[Holding]) -> Floats:
    """Each item's mean charge for its set, if the caches hold it independently of each other."""
    table = part.table
    there: dict[int, Floats] = {}
    for caches, presence in holdings:
        there |= dict.fromkeys(caches.tolist(), presence(part.items)[:, None])
    for cache in range(table.shape[1].bit_length() - 1):  # average over the lowest bit of the set
        chance, out, held = there.get(cache, 0.0), table[:, ::2], table[:, 1::2]
        table = np.where(chance < 1, (1 - chance) * out, 0) + np.where(chance > 0, chance * held, 0)
    return table[:, 0]


def _total(term: Term, holdings: Sequence[Holding]) -> float:
    """The mean over time of a weighted sum of copies."""
    each = (_factor(term.caches, caches) * presence(term.items) for caches, presence in holdings)
    return float(sum(term.weight @ copies for copies in each))


def _factor(factors: NDArray | None, caches: Ints) -> Floats | float:
    """What a copy in every one of some caches counts for, given a factor for each cache."""
    return float(len(caches)) if factors is None else factors[..., caches].sum(axis=-1, dtype=float)
