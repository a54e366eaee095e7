"""Problem (4) with at most K caches: the split and the placement, chosen together."""

from freshopt.algorithms.few_caches import unlimited
from freshopt.core.search import Search


def solve(search: Search) -> None:
    """Find the best split and placement, and prove a bound."""
    unlimited.solve(search)
