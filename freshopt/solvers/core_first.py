"""Large integer programs whose linear relaxation is nearly tight.

HiGHS can spend minutes looking for a good point in one. Here the relaxation is solved first, all
but a core of variables with small reduced costs are fixed, and the core is solved. If that does
not come near enough to the relaxation's bound, its answer starts the whole search.
"""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from freshopt.solvers import highs
from freshopt.solvers.highs import Outcome, Program

_CORES = (400, 4000)


def solve(
    program: Program,
    *,
    seconds: float,
    gap: float,
    watch: Callable[[Outcome], object] | None,
    **options: Any,
) -> Outcome:
    """As :func:`freshopt.solvers.highs.solve`."""
    if program.integer is None or program.integer.sum() < 2 * _CORES[0]:
        return highs.solve(program, seconds=seconds, gap=gap, watch=watch, **options)
    deadline = time.monotonic() + seconds
    relaxed = highs.solve(replace(program, integer=None), seconds=seconds, interior=True, **options)
    if relaxed.values is None or relaxed.duals is None:
        return replace(relaxed, values=None)
    reduced = np.abs(program.cost - program.matrix.T @ relaxed.duals)
    at_bound = (relaxed.values == program.lower) | (relaxed.values == program.upper)
    at_bound &= reduced > 1e-13 * options["unit"]
    order = np.flatnonzero(at_bound)[np.argsort(reduced[at_bound], kind="stable")]
    best, value = Outcome("stopped", None, relaxed.bound), math.inf

    def pass_on(so_far: Outcome) -> object:
        """A core's points are the program's, but its bound is not."""
        return watch is not None and watch(replace(so_far, bound=relaxed.bound))

    for size in _CORES:
        lower, upper = program.lower.copy(), program.upper.copy()
        lower[order[size:]] = upper[order[size:]] = relaxed.values[order[size:]]
        point = highs.solve(
            replace(program, lower=lower, upper=upper),
            seconds=max(deadline - time.monotonic(), 0) / 8,
            gap=gap / 4,
            start=best.values,
            watch=pass_on,
            **options | {"good_enough": relaxed.bound + gap},
        ).values
        if point is not None and (found := float(program.cost @ point) + program.constant) < value:
            best, value = replace(best, values=point), found
        if value <= relaxed.bound + gap:
            return replace(best, status="optimal")
        if pass_on(best):
            return best
    left = max(deadline - time.monotonic(), 0)
    whole = highs.solve(program, seconds=left, gap=gap, watch=watch, start=best.values, **options)
    values = best.values if whole.values is None else whole.values
    return replace(whole, values=values, bound=max(whole.bound, relaxed.bound))
