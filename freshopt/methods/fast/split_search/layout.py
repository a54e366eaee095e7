"""Which caches the search covers, which of them are alike, and where a policy puts them."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from freshopt.core.parts import LIMIT_TOLERANCE, Term
from freshopt.core.policy import Policy
from freshopt.core.problem import Problem
from freshopt.core.validate import Bools, Floats, Ints


class Layout:
    """The caches in the search's order, which starts with those that have the most room.

    Attributes:
        caches: their indexes. Where room is all that tells caches apart, those beyond the most
            that can be used are left out.
        classes: a number for each, the same for caches that can trade places.
        share_bounds: the least and the largest share of a cache in use, with the tolerance.
        idle_empty: whether a copy in a cache with no share is never of any use.
        by_room: whether, besides, nothing but their room tells the caches apart.
        movable: whether a policy may list its caches by falling share, less the idle ones.
    """

    def __init__(self, problem: Problem) -> None:
        form, (low, high) = problem.form, problem.caches.share_bounds
        self.count = count = problem.caches.count or 0
        self.share_bounds = low * (1 - LIMIT_TOLERANCE), min(high * (1 + LIMIT_TOLERANCE), 1.0)
        by_cache = [row.room for row in form.rows if row.counts == "each cache"]
        masked = any(getattr(part, "caches", None) is not None for part in form.parts)
        self.idle_empty = not any(term.signed for term in form.of_type(Term)) and all(
            part.least <= 0 <= part.most and (part.caches is None or part.caches.min() >= 0)
            for part in form.copy_ranges
        )
        self.by_room = by_room = self.idle_empty and not masked and len(by_cache) <= 1
        usable = math.floor(1 / self.share_bounds[0]) if low * count > 1 else count
        order = np.argsort(-by_cache[0], kind="stable") if by_cache else np.arange(count)
        self.caches = order[:usable] if by_room else order
        alike = not (masked or any(np.ptp(room) for room in by_cache))
        self.classes = np.zeros(len(self), int) if alike else form.cache_classes[self.caches]
        self.movable = by_room and alike and not isinstance(problem.caches.capacity, tuple)

    def __len__(self) -> int:
        return len(self.caches)

    def placed(self, shares: Floats, values: NDArray[Any] | None = None) -> NDArray[Any]:
        """Shares for the search's first caches, laid out as a policy has them.

        ``values``, with a column for each share, are laid out in place of the shares.
        """
        values = shares if values is None else values
        if self.movable:
            return values[..., np.argsort(-shares, kind="stable")[: np.count_nonzero(shares)]]
        laid = np.zeros((*values.shape[:-1], self.count), values.dtype)
        laid[..., self.caches[: len(shares)]] = values
        return laid

    def searched(self, split: Floats) -> Floats:
        """A policy's shares in the search's order."""
        return padded(split, self.count)[self.caches]

    def widened(self, policy: Policy) -> Policy:
        """The policy with idle caches added, so that it has them all."""
        return Policy.from_runs(padded(policy.split, self.count), policy.item_count, *policy.runs)

    def policy(self, split: Floats, sets: Bools, row: Ints) -> Policy:
        """:meth:`Policy.from_matrix` without the copies and the caches that serve no purpose."""
        sets = sets & (split > 0) if self.idle_empty else sets
        if self.movable:
            split, sets = self.placed(split), self.placed(split, sets)
        return Policy.from_matrix(split, np.ascontiguousarray(sets), row)


def padded(values: Floats, count: int) -> Floats:
    """Values for the first caches, and zeros for the rest."""
    return np.pad(values, (0, count - len(values)))
