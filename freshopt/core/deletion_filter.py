"""Narrow a conflict among constraints down to those that it needs: Chinneck's deletion filter.

Leave some constraints out. If the rest still conflict, those were not needed, and stay out. Long
runs are tried first, then halves of them, and so on, so that a few culprits among thousands are
found with few questions. The last round tries each one alone.
"""

import time
from collections.abc import Callable, Sequence
from typing import TypeVar

Constraint = TypeVar("Constraint")


def deletion_filter(
    suspects: Sequence[Constraint], conflict: Callable[[list[Constraint]], bool], deadline: float
) -> list[Constraint]:
    """Some of the ``suspects``, which must conflict, that still do.

    None of them can be spared, unless the deadline cut the search short.
    """
    kept, run = list(suspects), len(suspects)
    while run:
        for start in reversed(range(0, len(kept), run)):
            if time.monotonic() > deadline:
                return kept
            if conflict(fewer := kept[:start] + kept[start + run :]):
                kept = fewer
        run //= 2
    return kept
