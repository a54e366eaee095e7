"""Find good points in large integer programs whose linear relaxation is nearly tight.

HiGHS can spend minutes looking for a good point in one. Here all but a core of variables with
small reduced costs are fixed at their values in the relaxation, and the core is solved.
"""

from collections.abc import Iterator

import numpy as np

from freshopt.core.validate import Floats
from freshopt.solvers.milp.program import Program

#: The sizes of the cores: one that takes a moment, and one that takes seconds.
_CORES = (400, 4000)


def is_large(program: Program) -> bool:
    """Whether a core would be much smaller than the program."""
    free = program.declared & (program.lower < program.upper)
    return int(free.sum()) >= 2 * _CORES[0]


def cores(program: Program, point: Floats, duals: Floats, unit: float) -> Iterator[Program]:
    """Ever larger cores around the relaxation's point."""
    reduced = np.abs(program.cost - program.rows.T @ duals)
    at_bound = ((point == program.lower) | (point == program.upper)) & (reduced > 1e-13 * unit)
    at_bound &= program.lower < program.upper
    order = np.flatnonzero(at_bound)[np.argsort(reduced[at_bound], kind="stable")]
    for size in _CORES:
        lower, upper = program.lower.copy(), program.upper.copy()
        lower[order[size:]] = upper[order[size:]] = point[order[size:]]
        yield program.within(lower, upper)
