"""Turn a solver's hit ratios into a policy.

This is the construction in the proof of Theorem 1, kept apart from ``theory`` so that the
relaxation checks the theorem without sharing any code with it.
"""

import numpy as np

from freshopt.core.policy import Policy
from freshopt.core.validate import Floats


def staircase(miss: Floats, tie: float) -> Policy:
    """Cut [0, 1] at every miss share; the pieces are the caches, and an item is in those above it.

    Shares within the fraction ``tie`` of each other become the largest of them.
    """
    cuts = np.unique(np.append(miss, 1.0))
    cuts = cuts[np.append(np.diff(cuts) > tie * cuts[1:], True)]
    pieces = np.append(np.diff(cuts), cuts[0])  # the piece below every cut holds nothing
    first = np.searchsorted(cuts, miss)
    last = np.full(len(miss), len(cuts) - 1)
    return Policy.from_runs(pieces[pieces > 0], len(miss), np.arange(len(miss)), first, last)
