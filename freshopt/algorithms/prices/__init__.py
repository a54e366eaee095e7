"""A given or equal split under any limits: price the limits, and let each item choose alone.

At any prices, the items' least costs and charges, less the value of the limits, are a lower
bound (Lagrangian relaxation). ``master`` finds the best prices, ``menu`` makes the items' choices,
and ``settle`` turns them into a policy. With too many caches to list their sets, ``fill`` gives a
good policy first.
"""

from freshopt.algorithms.prices.rounds import solve

__all__ = ["solve"]
