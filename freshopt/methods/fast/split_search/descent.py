"""Local search for a good split. It finds policies, and proves nothing."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from freshopt.core.search import Search
from freshopt.core.validate import Floats
from freshopt.methods.fast.split_search.boxes import subsets, within_bounds
from freshopt.methods.fast.split_search.ranking import Moments, Ranking

#: Newton's step holds the placement still, and so falls short; longer ones are tried too.
_STEPS = np.array([0.25, 1.0, 3.0, 9.0])
#: The most that one step may multiply or divide a share by, as the placement changes on the way.
_LONGEST = 16
#: Steps for each new split, which are enough to tell whether it leads anywhere.
_ROUNDS = 12


class Landscape(Protocol):
    """The cost as a function of the split."""

    def costs(self, splits: Floats) -> Floats:
        """The cost of each split."""

    def moments(self, splits: Floats) -> Moments:
        """The slope and the curvature that each split's placement puts on each set of caches."""


def descend(
    search: Search, landscape: Landscape, splits: Floats, rounds: int
) -> tuple[Floats, Floats]:
    """Each split moved downhill, and its cost. Shares of zero must be left out."""
    bounds = search.problem.caches.share_bounds
    splits, costs = splits.copy(), landscape.costs(splits)
    moving = np.arange(len(costs))
    for _ in range(rounds):
        moving = moving[np.isfinite(costs[moving]) & (costs[moving] != 0)]
        if not (len(moving) and search.remaining):
            break
        step = _newton_step(landscape, splits[moving], costs[moving], bounds)
        factors = (1 + _STEPS[:, None, None] * step).clip(1 / _LONGEST, _LONGEST)
        moved = within_bounds(splits[moving] * factors, *bounds)
        tried = landscape.costs(moved.reshape(-1, splits.shape[1])).reshape(len(_STEPS), -1)
        better = np.flatnonzero(costs[moving] - tried.min(axis=0) > 1e-14 * np.abs(costs[moving]))
        moving, pick = moving[better], tried.argmin(axis=0)[better]
        splits[moving], costs[moving] = moved[pick, better], tried[pick, better]
    return splits, costs


def generations(search: Search, ranking: Ranking, count: int) -> Iterator[Floats]:
    """The best split over ``count`` caches after each round of a seeded, endless search."""
    rng = np.random.default_rng(count)
    size = int(np.clip(2 ** (14 - count), 4, 48))  # so that a round's work hardly grows with K
    kept, costs = np.zeros((0, count)), np.zeros(0)
    starts = _fresh(ranking, rng, size, count)
    while True:
        starts = within_bounds(starts + 1e-100, *search.problem.caches.share_bounds)
        found, found_costs = descend(search, ranking, starts, _ROUNDS)
        costs, first = np.unique(np.append(costs, found_costs), return_index=True)
        kept, costs = np.vstack([kept, found])[first[: size // 4]], costs[: size // 4]
        yield kept[0]
        parents = kept[rng.integers(len(kept), size=size - size // 4)]
        starts = np.vstack([_mutated(rng, parents), _fresh(ranking, rng, size // 4, count)])


def _fresh(ranking: Ranking, rng: np.random.Generator, size: int, count: int) -> Floats:
    """Weights that roughly halve, fall evenly to the least t, or are Theorem 1's for some items."""
    rank = np.arange(count)
    halving = rng.uniform(0.48, 0.62, (size, 1)) ** rank * rng.lognormal(0, 0.03, (size, count))
    halving[0], halving[-1] = 0.5**rank, 1
    falling = ranking.typical(rng.random((size, 1)) / count) ** (rank / max(count - 1, 1))
    nested = np.diff(np.sort(ranking.typical(rng.random((size, count - 1)))), prepend=0, append=1)
    family = np.arange(size)[:, None] % 4
    return np.select([family == 1, (family == 2) & (nested > 0)], [falling, nested], halving)


def _mutated(rng: np.random.Generator, splits: Floats) -> Floats:
    """Each split shaken, or with two caches merged and another divided."""
    size, count = splits.shape
    rows, splits = np.arange(size), rng.permuted(splits, axis=1)
    shaken = splits * rng.lognormal(0, 10 ** rng.uniform(-2.5, -0.5, (size, 1)), splits.shape)
    if count == 1:
        return shaken
    splits[:, 1] += splits[:, 0]
    divided = rng.integers(1, count, size)
    splits[:, 0] = splits[rows, divided] * rng.uniform(0.02, 0.5, size)
    splits[rows, divided] -= splits[:, 0]
    return np.where(rows[:, None] % 2, splits, shaken)


@np.errstate(all="ignore")
def _newton_step(
    landscape: Landscape, splits: Floats, costs: Floats, bounds: tuple[float, float]
) -> Floats:
    """The relative change of each share that is best for the present placement."""
    sets, miss, slope, curvature = landscape.moments(splits)
    unit = np.abs(costs)[:, None]
    part = subsets(splits.shape[1])[sets] * splits[:, None] / miss[..., None]
    gradient = ((slope / unit)[:, None] @ part)[:, 0]
    hessian = part.transpose(0, 2, 1) @ (part * (curvature / unit)[..., None])
    at_low, at_high = splits <= bounds[0] * (1 + 1e-9), splits >= bounds[1] * (1 - 1e-9)
    damping = 1e-10 * (1 + hessian.max(axis=(1, 2)))[:, None] * np.ones_like(splits)
    for _ in range(3):
        damped = hessian + damping[:, None] * np.eye(splits.shape[1])
        free, shift = np.linalg.solve(damped, np.stack([gradient, splits], 2)).transpose(2, 0, 1)
        step = shift * ((free * splits).sum(1) / (shift * splits).sum(1))[:, None] - free
        blocked = (at_low & (step < -1e-12)) | (at_high & (step > 1e-12))
        if not blocked.any():
            break
        damping[blocked] = 1e15  # holds the share at its bound
    return np.nan_to_num(step)
