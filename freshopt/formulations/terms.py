"""Quick ways into and out of a Pyomo model."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from pyomo.core.expr import LinearExpression, MonomialTermExpression


def linear(terms: Iterable[tuple[float, Any]]) -> Any:
    """Σ coefficient·variable, built several times faster than by Python's operators."""
    return LinearExpression([MonomialTermExpression(term) for term in terms])


def values(variable: Any) -> np.ndarray:
    """The values of an indexed variable in index order; 0 for any that no row mentions."""
    return np.array([entry.value or 0.0 for entry in variable.values()], float)
