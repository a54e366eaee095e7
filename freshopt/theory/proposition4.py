"""Proposition 4: the best number of replicas of each item when K caches share equally."""

import numpy as np

from freshopt.core.cost import item_cost, ratio
from freshopt.core.problem import Problem
from freshopt.core.validate import Floats, Ints


def replicas(a: Floats, b: Floats, count: int) -> Ints:
    """Equation (22): r* = ⌊K + ½ − √(¼ + K²·a/b)⌋⁺."""
    rho = np.where(a < b, ratio(a, b), 1.0)
    # K − r* = ⌈√(¼ + K²ρ) − ½⌉, rearranged so that a tiny ρ does not round to zero.
    scaled = rho * count * count
    absent = np.maximum(np.ceil(scaled / (np.sqrt(0.25 + scaled) + 0.5)), a > 0)
    return np.maximum(count - absent, 0).astype(np.int64)


def optimal_cost(problem: Problem, count: int) -> float:
    """Equation (20) at r*."""
    a, b = problem.a, problem.b
    return float(item_cost(a, b, (count - replicas(a, b, count)) / count).sum())
