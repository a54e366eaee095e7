"""Proposition 1 exactly as printed. It is false: it tries adding a cache, but never swapping one.

The rule fills the knapsack (6), I′ = argmax Σ s_k subject to Σ s_k ≤ y*, takes the smallest share
s″ outside it, and adds that cache unless s″ ≥ (1 − y′) − ρ/(1 − y′).
"""

import numpy as np

from freshopt.core.cost import ratio
from freshopt.core.errors import InputError
from freshopt.core.policy import Policy
from freshopt.core.problem import Problem

#: The knapsack is solved by listing every subset.
MAX_CACHES = 22


def printed_policy(problem: Problem) -> Policy:
    """The rule's policy for a given or an equal split.

    Where subsets tie in the knapsack, the paper does not say which to take; this takes the one
    that leaves the smallest caches out.
    """
    shares = problem.caches.shares
    falling = np.argsort(-shares, kind="stable")[: np.count_nonzero(shares)]
    if len(falling) > MAX_CACHES:
        raise InputError(
            f"caches.split has {len(falling):,} shares, and Proposition 1 lists every subset of at "
            f"most {MAX_CACHES}. Use --method auto."
        )
    # Bit i of a subset's number says that the i-th largest cache does not hold the item.
    miss, smallest = np.zeros(1), np.full(1, -1, np.int8)
    for i, share in enumerate(shares[falling]):
        miss = np.append(miss, miss + share)
        smallest = np.append(smallest, np.full(len(smallest), i, np.int8))
    order = np.argsort(miss, kind="stable")
    rising = miss[order]
    live = np.flatnonzero(problem.a < problem.b)
    a, b = problem.a[live], problem.b[live]
    ideal = np.sqrt(a) / np.sqrt(b)  # 1 − y*
    fits = np.minimum(np.searchsorted(rising, ideal * (1 - 1e-14)), len(miss) - 1)
    subset = order[np.searchsorted(rising, rising[fits], side="right") - 1]
    left, extra = miss[subset], smallest[subset].astype(np.int64)
    adds = (
        (extra >= 0)
        & (shares[falling][extra] < left - ratio(a / b, left))
        & (subset & (subset - 1) > 0)
    )
    chosen, row = np.unique(subset ^ (adds << np.maximum(extra, 0)), return_inverse=True)
    sets = np.zeros((len(chosen), len(shares)), bool)
    sets[:, falling] = chosen[:, None] >> np.arange(len(falling)) & 1 == 0
    rows = np.full(len(problem.items), -1)
    rows[live] = row
    return Policy.from_matrix(shares, sets, rows)
