"""Lower bounds and infeasibility, proven from a solver's duals. Its status plays no part.

This is weak duality. Take any z in the dual cones, and the *reduced costs* r = cost + matrixᵀ·z.
At every feasible point,

    cost·x  ≥  r·x − rhs·z.

A solver leaves r near 0, but a small r times a large x is how false optima arise. So:

1. z is repaired, until each r is 0 to rounding beside its own terms. No unit affects that test.
2. Where an r is still not 0 and its variable is unbounded, the duals that cause it are shrunk.
3. A variable whose r is not 0 is charged the worst value in its range. If there is none, there is
   no bound.

With no cost, the same sum above 0 shows that no point is feasible, which is Farkas's lemma.
"""

import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from freshopt.core.validate import Floats
from freshopt.solvers.conic.program import CLEARLY, MOST_LAYERS, ROUNDING, Cones, ConicProgram

#: Newton's method needs two steps, and one more each time that some duals fall to 0.
_MOST_STEPS = 10
#: A move that alters more reduced costs than this is kept out of the normal equations.
_DENSE = 30
#: Keeps the normal equations regular where variables depend on one another.
_RIDGE = 1e-14
#: An end of a range that is this many times a variable's size is as bad as none.
_FAR = 1e3
#: A bound this near to the answer's value, relatively, is not worth another step.
_ENOUGH = 1e-9


@np.errstate(all="ignore")
def lower_bound(
    program: ConicProgram, duals: Floats, x: Floats, deadline: float
) -> tuple[float, Floats]:
    """The best bound from duals near these, and those duals. The answer ``x`` sizes the errors."""
    best, size, value = -np.inf, np.abs(x), program.value(x)
    for repaired in _repairs(program, duals, deadline):
        z = _shrunk(program, repaired, far=_FAR * size)
        if (bound := _dual_value(program, z, size)) > best:
            best, duals = bound, z
        if value - best <= _ENOUGH * abs(value):
            break
    return best, duals


@np.errstate(all="ignore")
def proves_infeasible(program: ConicProgram, ray: Floats, size: Floats, deadline: float) -> bool:
    """Whether duals near ``ray`` prove that no point is feasible."""
    program = replace(program, cost=np.zeros(len(size)), constant=0.0)
    for repaired in _repairs(program, ray, deadline):
        z = _shrunk(program, repaired, far=np.inf)
        if _dual_value(program, z, size) > CLEARLY * (np.abs(program.rhs) @ np.abs(z)):
            return True
    return False


def _reduced_costs(program: ConicProgram, z: Floats) -> tuple[Floats, Floats]:
    """Each reduced cost, and the size of its terms."""
    transposed = program.matrix.T
    return program.cost + transposed @ z, np.abs(program.cost) + abs(transposed) @ np.abs(z)


def _repairs(program: ConicProgram, z: Floats, deadline: float) -> Iterator[Floats]:
    """Step 1: points of the dual cones with ever smaller reduced costs, by Gauss–Newton steps.

    Each step is the shortest that would bring every reduced cost to 0, among the moves that keep
    z in its cones.
    """
    for _ in range(_MOST_STEPS):
        if not np.isfinite(z).all():
            return
        z = program.by_cone(z, lambda cones, part: cones.into_dual(part))
        yield z
        reduced, terms = _reduced_costs(program, z)
        if (np.abs(reduced) <= ROUNDING / 100 * terms).all() or time.monotonic() > deadline:
            return
        moves = sparse.block_diag(
            [cones.moves(z[rows].reshape(cones.count, -1)) for cones, rows in program.spans()],
            "csr",
        )
        try:
            step = _least_norm(program.matrix.T @ moves, -reduced)
        except RuntimeError:  # singular in spite of the ridge
            return
        moved, noise = z + moves @ step, 1e-9 * (np.abs(z) + abs(moves) @ np.abs(step))
        z = np.where(np.abs(moved) <= noise, 0.0, moved)  # some duals must be exactly 0


def _least_norm(matrix: sparse.sparray, target: Floats) -> Floats:
    """The shortest u with matrix·u = target, or as near to that as can be.

    That is u = matrixᵀ·v, where matrix·matrixᵀ·v = target: the normal equations. One dense column
    would fill their matrix, so each such column gets an unknown of its own instead.
    """
    length = np.sqrt(matrix.multiply(matrix).sum(axis=1))
    factor = np.divide(1, length, out=np.zeros(len(length)), where=length > 0)
    matrix = sparse.csc_array(sparse.diags_array(factor) @ matrix)
    is_dense = np.diff(matrix.indptr) > _DENSE
    thin, dense = matrix[:, ~is_dense], matrix[:, is_dense]
    normal = thin @ thin.T + _RIDGE * sparse.eye_array(len(target))
    system = sparse.block_array([[normal, dense], [dense.T, -sparse.eye_array(is_dense.sum())]])
    factors = splu(sparse.csc_matrix(system), diag_pivot_thresh=0, options={"SymmetricMode": True})
    answer = factors.solve(np.append(factor * target, np.zeros(is_dense.sum())))
    return matrix.T @ answer[: len(target)]


def _shrunk(program: ConicProgram, z: Floats, far: Floats | float) -> Floats:
    """Step 2: scale down the duals that push a reduced cost towards an end that is too ``far``.

    CVXPY's own variables have no ranges, and the model's have. Each pass hands the error down
    through one layer of the former, until it reaches a variable that can be charged for it.
    """
    entries, (low, high) = program.matrix.tocoo(), program.bounds
    for _ in range(MOST_LAYERS):
        reduced, terms = _reduced_costs(program, z)
        worst_end = np.abs(np.where(reduced > 0, low, high))
        too_far = (worst_end > far) | (worst_end == np.inf)
        wrong_sign = np.sign(reduced) * (too_far & (np.abs(reduced) > ROUNDING * terms))
        push = entries.data * z[entries.row] * wrong_sign[entries.col]
        if not (pushes := push > 0).any():
            break
        row, column = entries.row[pushes], entries.col[pushes]
        kept = 1 - np.abs(reduced) / np.bincount(column, push[pushes], len(reduced))
        factor = np.ones(len(z))
        np.minimum.at(factor, row, np.where(kept > ROUNDING, kept, 0.0)[column])
        z = z * program.by_cone(factor, _least_in_each)
    return z


def _least_in_each(cones: Cones, factors: Floats) -> Floats:
    """A cone's duals stay in the dual cone only if they all shrink alike."""
    return factors.min(axis=1).repeat(cones.width)


def _dual_value(program: ConicProgram, z: Floats, size: Floats) -> float:
    """Step 3: the least value of r·x − rhs·z, less what rounding may have added to it."""
    (reduced, terms), (low, high) = _reduced_costs(program, z), program.bounds
    worst = reduced * np.where(reduced > 0, low, high)
    charge = np.where(np.abs(reduced) <= ROUNDING * terms, -np.abs(reduced) * size, worst)
    parts = np.concatenate([[program.constant], -program.rhs * z, charge])
    return float(parts.sum() - 4 * np.finfo(float).eps * (np.abs(parts).sum() + terms @ size))
