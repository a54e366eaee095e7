"""A conic program, and its cones.

    minimise    cost·x + constant
    such that   s = rhs − matrix·x  lies in the cones

Each cone takes a few neighbouring rows of s, the *slack*. An inequality is a cone of one row, and
1/m ≤ t is one of three. The rows' *duals* z must lie in the dual cone, which is the set of all z
with z·s ≥ 0 for every s of the cone. That inequality is all that a proof of a bound needs.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import clarabel
import cvxpy as cp
import numpy as np
from scipy import sparse

from freshopt.core.cost import ratio
from freshopt.core.validate import Floats, Ints

#: What is left of a sum, as a fraction of its terms, when it is 0 but for rounding.
ROUNDING = 1e-13
#: What a sum that shows infeasibility must exceed, as a fraction of its terms. It is ten times the
#: tolerance to which limits are kept.
CLEARLY = 1e-11
#: CVXPY states an expression by layers of its own variables; a high power has about this many.
MOST_LAYERS = 20


@dataclass(frozen=True, eq=False)
class ConicProgram:
    """The program's data. ``cones`` take the rows in order."""

    cost: Floats
    constant: float
    matrix: Any
    rhs: Floats
    cones: tuple["Cones", ...]

    def value(self, x: Floats) -> float:
        """The objective at a point."""
        return float(self.cost @ x + self.constant)

    def spans(self) -> Iterator[tuple["Cones", slice]]:
        """Each entry of ``cones``, and its rows."""
        start = 0
        for cones in self.cones:
            stop = start + cones.count * cones.width
            yield cones, slice(start, stop)
            start = stop

    def by_cone(self, values: Floats, function: Callable[["Cones", Floats], Floats]) -> Floats:
        """Map a vector that has a number for each row. ``function`` gets a line for each cone."""
        parts = (
            function(cones, values[rows].reshape(cones.count, cones.width))
            for cones, rows in self.spans()
        )
        return np.concatenate([part.ravel() for part in parts])

    def first_rows(self, kind: type["Cones"]) -> Ints:
        """The first row of every cone of one kind."""
        each = (
            np.arange(rows.start, rows.stop, cones.width)
            for cones, rows in self.spans()
            if type(cones) is kind
        )
        return np.concatenate([np.zeros(0, int), *each])

    @cached_property
    def rotation(self) -> Any:
        """The matrix that takes second-order cones from the solvers' form to :class:`Rotated`.

        It turns the first two rows (u, v) of each into (u + v, u − v).
        """
        top, diagonal = self.first_rows(Rotated), np.ones(len(self.rhs))
        diagonal[top + 1] = -1
        places = np.append(top, top + 1), np.append(top + 1, top)
        across = sparse.csr_array((np.ones(2 * len(top)), places), shape=(len(diagonal),) * 2)
        return across + sparse.diags_array(diagonal)

    @cached_property
    def rotation_back(self) -> Any:
        """The inverse of :attr:`rotation`."""
        return sparse.diags_array(1 / abs(self.rotation).sum(axis=1)) @ self.rotation

    @cached_property
    def bounds(self) -> tuple[Floats, Floats]:
        """Each variable's least and largest value, by the rows in which it stands alone."""
        low, high = np.full(len(self.cost), -np.inf), np.full(len(self.cost), np.inf)
        top = self.first_rows(Rotated)
        never_negative = np.concatenate([self.first_rows(NonNegative), top, top + 1])
        for rows, equations in ((self.first_rows(Zero), True), (never_negative, False)):
            rows = rows[np.diff(self.matrix.indptr)[rows] == 1]
            entry = self.matrix.indptr[rows]
            column, factor = self.matrix.indices[entry], self.matrix.data[entry]
            end = self.rhs[rows] / factor
            np.maximum.at(low, column, np.where((factor < 0) | equations, end, -np.inf))
            np.minimum.at(high, column, np.where((factor > 0) | equations, end, np.inf))
        return low, high

    @property
    def has_crossed_bounds(self) -> bool:
        """Whether some variable's least value is clearly above its largest."""
        low, high = self.bounds
        return bool((low - high > CLEARLY * np.minimum(np.abs(low), np.abs(high))).any())

    def without_idle_rows(self) -> "ConicProgram":
        """The same program, with 0 ≤ 1 in place of each inequality that always holds.

        An interior-point solver needs some slack in every row, and a finite amount.
        """
        rows = self.first_rows(NonNegative)
        empty = abs(self.matrix).sum(axis=1)[rows] == 0
        idle = np.zeros(len(self.rhs), bool)
        idle[rows] = (self.rhs[rows] == np.inf) | (empty & (self.rhs[rows] >= 0))
        matrix = sparse.csr_array(sparse.diags_array(1.0 - idle) @ self.matrix)
        matrix.eliminate_zeros()
        return replace(self, matrix=matrix, rhs=np.where(idle, 1.0, self.rhs))

    def within(self, columns: Ints, low: Floats, high: Floats) -> "ConicProgram":
        """The program with ranges for some variables.

        A variable that is fixed moves to the right-hand side, and leaves its column empty. Were it
        left in, a large coefficient (a "big M") would drown the other terms of its rows.
        """
        if not len(columns):
            return self
        fixed_values, is_free = np.zeros(len(self.cost)), np.ones(len(self.cost))
        fixed_values[columns] = np.where(low == high, low, 0.0)
        is_free[columns] = low < high
        rhs = self.rhs - self.matrix @ fixed_values
        rhs[np.abs(rhs) <= ROUNDING * (abs(self.matrix) @ np.abs(fixed_values))] = 0

        pick = sparse.eye_array(len(is_free), format="csr")[columns]
        ends = np.where(np.tile(low < high, 2), np.append(high, -low), np.inf)
        return ConicProgram(
            cost=self.cost * is_free,
            constant=self.value(fixed_values),
            matrix=sparse.vstack([self.matrix, pick, -pick]) @ sparse.diags_array(is_free),
            rhs=np.append(rhs, ends),
            cones=(*self.cones, NonNegative(len(ends))),
        ).without_idle_rows()


@dataclass(frozen=True, eq=False)
class Cones(ABC):
    """``count`` neighbouring cones of one kind, with ``width`` rows each.

    The arrays that its methods take have a line for each cone.
    """

    count: int
    width: int = 1

    @abstractmethod
    def into_dual(self, z: Floats) -> Floats:
        """A nearby point of the dual cone."""

    @abstractmethod
    def moves(self, z: Floats) -> Any:
        """A matrix of directions, any small multiples of which keep ``z`` in the dual cone."""

    @abstractmethod
    def for_clarabel(self) -> list[Any]:
        """Clarabel's cones."""

    @abstractmethod
    def for_cvxpy(self, s: Any) -> Any:
        """The CVXPY constraint."""

    def units(self, size: Floats) -> Floats:
        """Divisors near the rows' sizes that leave the cone as it is. NaN stands for unknown."""
        return np.broadcast_to(np.fmax.reduce(size, axis=1, keepdims=True), size.shape)

    def _columns(self, *directions: tuple[Any, ...]) -> Any:
        """Directions, each given as its entry in every row of a cone, as a matrix."""
        rows = np.arange(self.count * self.width)
        entries = (np.column_stack(np.broadcast_arrays(*each)).ravel() for each in directions)
        return sparse.hstack([sparse.coo_array((e, (rows, rows // self.width))) for e in entries])


class Zero(Cones):
    """s = 0. Any z will do."""

    def into_dual(self, z: Floats) -> Floats:
        return z

    def moves(self, z: Floats) -> Any:
        return self._columns((np.abs(z[:, 0]),))

    def for_clarabel(self) -> list[Any]:
        return [clarabel.ZeroConeT(self.count)]

    def for_cvxpy(self, s: Any) -> Any:
        return s == 0


class NonNegative(Zero):
    """s ≥ 0, and z ≥ 0."""

    def into_dual(self, z: Floats) -> Floats:
        return np.maximum(z, 0)

    def for_clarabel(self) -> list[Any]:
        return [clarabel.NonnegativeConeT(self.count)]

    def for_cvxpy(self, s: Any) -> Any:
        return s >= 0


class Rotated(Cones):
    """The second-order cone, as p·q ≥ ‖w‖² for s = (p, q, w), and 4·p·q ≥ ‖w‖² for z.

    In this form 1/m keeps its digits at m = 1e-10, where the usual (p + q, p − q) has lost them.
    """

    def into_dual(self, z: Floats) -> Floats:
        sides, w = np.maximum(z[:, :2], 0), z[:, 2:]
        room = ratio(2 * np.sqrt(sides).prod(axis=1), np.linalg.norm(w, axis=1))
        return np.column_stack([sides, w * np.minimum(room, 1)[:, None]])

    def moves(self, z: Floats) -> Any:
        """Moves along the cone's surface, and one across it that is as long as there is room."""
        p, q, w = z[:, 0], z[:, 1], z[:, 2:]
        none = np.zeros_like(w).T
        spare = np.maximum(p - ratio((w * w).sum(axis=1), 4 * q), 0)
        along = self._columns((p, 0, *w.T / 2), (0, q, *w.T / 2), (spare, 0, *none))
        # Each entry of w may also move by itself, if p makes up for it.
        step = np.broadcast_to(np.sqrt(p * q)[:, None], w.shape)
        row = np.arange(z.size).reshape(z.shape)
        rows = np.append(row[:, 2:], np.broadcast_to(row[:, :1], w.shape))
        entries = np.append(step, ratio(step * w, 2 * q[:, None]))
        turns = entries, (rows, np.tile(np.arange(w.size), 2))
        return sparse.hstack([along, sparse.coo_array(turns, shape=(z.size, w.size))])

    def units(self, size: Floats) -> Floats:
        """p and q may have any units, if that of w is their geometric mean."""
        p, q, w = size[:, 0], size[:, 1], np.fmax.reduce(size[:, 2:], axis=1, initial=np.nan)
        p, q = np.where(np.isnan(p), w / q * w, p), np.where(np.isnan(q), w / p * w, q)
        middle = np.sqrt(p) * np.sqrt(q)
        return np.column_stack([p, q, np.repeat(middle[:, None], self.width - 2, axis=1)])

    def for_clarabel(self) -> list[Any]:
        return [clarabel.SecondOrderConeT(self.width)] * self.count

    def for_cvxpy(self, s: Any) -> Any:
        return cp.SOC(s[:, 0], s[:, 1:], axis=1)


class Exponential(Cones):
    """s₂ ≥ s₁·exp(s₀/s₁); for z = (u, v, w), u ≤ 0 and v ≥ u + u·log(w/−u)."""

    def into_dual(self, z: Floats) -> Floats:
        w = np.maximum(z[:, 2], 0)
        u = np.where(w > 0, np.minimum(z[:, 0], 0), 0.0)
        return np.column_stack([u, np.maximum(z[:, 1], u + self._entropy(u, w)), w])

    def moves(self, z: Floats) -> Any:
        u, v, w = z.T
        entropy = self._entropy(u, w)
        return self._columns((u, entropy, 0), (0, u, w), (0, v - u - entropy, 0))

    @staticmethod
    def _entropy(u: Floats, w: Floats) -> Floats:
        return u * np.log(np.divide(w, -u, out=np.ones(len(u)), where=u < 0))

    def for_clarabel(self) -> list[Any]:
        return [clarabel.ExponentialConeT()] * self.count

    def for_cvxpy(self, s: Any) -> Any:
        return cp.ExpCone(s[:, 0], s[:, 1], s[:, 2])


@dataclass(frozen=True, eq=False)
class Power(Cones):
    """s₀^α·s₁^(1−α) ≥ |s₂|, and (z₀/α)^α·(z₁/(1 − α))^(1−α) ≥ |z₂|."""

    alpha: float = 0.5

    def into_dual(self, z: Floats) -> Floats:
        sides = np.maximum(z[:, :2], 0)
        most = self._most(sides)
        return np.column_stack([sides, z[:, 2].clip(-most, most)])

    def moves(self, z: Floats) -> Any:
        (u, v, w), alpha = z.T, self.alpha
        spare = self._most(z) - np.abs(w)
        return self._columns((u, 0, alpha * w), (0, v, (1 - alpha) * w), (0, 0, spare))

    def _most(self, z: Floats) -> Floats:
        alpha = self.alpha
        return (z[:, 0] / alpha) ** alpha * (z[:, 1] / (1 - alpha)) ** (1 - alpha)

    def for_clarabel(self) -> list[Any]:
        return [clarabel.PowerConeT(self.alpha)] * self.count

    def for_cvxpy(self, s: Any) -> Any:
        return cp.PowCone3D(s[:, 0], s[:, 1], s[:, 2], np.full(self.count, self.alpha))


@dataclass(frozen=True, eq=False)
class Semidefinite(Cones):
    """One matrix of order ``order`` with no negative eigenvalue; its own dual cone."""

    order: int = 1

    @cached_property
    def _unfold(self) -> Any:
        """From Clarabel's triangle, with √2 off the diagonal, to every entry of the matrix."""
        i, j = np.tril_indices(self.order)
        places = np.append(i * self.order + j, j * self.order + i), np.tile(np.arange(len(i)), 2)
        return sparse.csr_array((np.tile(np.where(i == j, 0.5, 0.5**0.5), 2), places))

    def _eigen(self, z: Floats) -> tuple[Floats, Floats]:
        return np.linalg.eigh((self._unfold @ z[0]).reshape(self.order, self.order))

    def into_dual(self, z: Floats) -> Floats:
        return z - min(self._eigen(z)[0][0], 0) * (np.eye(self.order).ravel() @ self._unfold)

    def moves(self, z: Floats) -> Any:
        values, vectors = self._eigen(z)
        root = vectors * np.sqrt(np.maximum(values, 0))
        return sparse.coo_array(self._unfold.T @ np.kron(root, root) @ self._unfold)

    def for_clarabel(self) -> list[Any]:
        return [clarabel.PSDTriangleConeT(self.order)]

    def for_cvxpy(self, s: Any) -> Any:
        return cp.reshape(self._unfold @ s[0], (self.order, self.order), order="C") >> 0
