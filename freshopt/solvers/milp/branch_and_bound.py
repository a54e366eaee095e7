"""A small branch and bound whose every step is safe, to support or correct what a solver claims.

An LP solver only suggests multipliers and variables to branch on. If it fails, or offers a point
that the exact recheck rejects, the search branches on, so a small program is closed regardless.
"""

import math
import time
from typing import NamedTuple

import numpy as np

from freshopt.core.validate import Floats
from freshopt.solvers.milp.incumbent import Incumbent, for_solver
from freshopt.solvers.milp.linear_program import LinearProgram
from freshopt.solvers.milp.presolve import Box, Propagator, without_fixed
from freshopt.solvers.milp.program import EPSILON, Program
from freshopt.solvers.milp.safe_bound import SafeBound, proves_infeasible

#: An LP's value this near a whole number is worth trying as that number.
NEARLY_WHOLE = 1e-6
#: So many binaries, with nothing else left open, are listed at once: quicker than a few nodes.
_LISTED = 12


class _Node(NamedTuple):
    box: Box
    bound: float


class Tree:
    """A depth-first search of a program that holds every point cheaper than the incumbent."""

    def __init__(self, program: Program, incumbent: Incumbent, bound: float) -> None:
        self.reduced, self.incumbent = without_fixed(program), incumbent
        self.program = self.reduced.program
        self.propagate = Propagator(self.program)
        root = _Node(Box(self.program.lower, self.program.upper), bound)
        self.open = [] if self.reduced.impossible else [root]
        #: The least bound of the nodes that were closed without being empty.
        self.closed = math.inf
        self.lp: LinearProgram | None = None
        self.unit = incumbent.unit

    @property
    def bound(self) -> float:
        """What is proven so far."""
        return min(self.closed, self.incumbent.cutoff, *(node.bound for node in self.open))

    def search(self, nodes: int, deadline: float, enough: float = math.inf) -> None:
        """Go on for so many nodes. None is split whose bound is ``enough``, or closes the gap."""
        aside = []
        try:
            while self.open and nodes > 0 and time.monotonic() < deadline:
                node = self.open[-1]
                if node.bound >= self.incumbent.goal:
                    self.closed = min(self.closed, self.open.pop().bound)
                elif node.bound >= enough:
                    aside.append(self.open.pop())
                else:
                    self.open[-1:] = self._children(node, deadline)
                    nodes -= 1
        finally:
            self.open += aside

    def _children(self, node: _Node, deadline: float) -> list[_Node]:
        program, incumbent = self.program, self.incumbent
        if (box := self.propagate(node.box, incumbent.cutoff)) is None:
            return []
        free = program.whole & (box.lower < box.upper)
        if can_list(program, box):
            return [] if self._list(box, deadline) else [node]
        if not free.any():
            self.closed = min(self.closed, max(node.bound, self._leaf(box, deadline)))
            return []
        if self.lp is None or not 0.01 < incumbent.unit / (self.unit or 1.0) < 100:
            self.unit = incumbent.unit
            whole_box = self.propagate(Box(program.lower, program.upper), incumbent.cutoff) or box
            self.lp = LinearProgram(for_solver(program, whole_box), self.unit)
        integers = np.flatnonzero(program.whole)
        self.lp.set_bounds(integers, box.lower[integers], box.upper[integers])
        outcome, bound = self.lp.solve(deadline), node.bound
        if proves_infeasible(program, box, outcome.ray):
            return []
        point = np.clip(0.0 if outcome.values is None else outcome.values, *box)
        distance = np.abs(point - point.round()) * free
        whole = outcome.values is not None and distance.max() < NEARLY_WHOLE
        if whole and program.value(program.rounded(point)) < incumbent.goal:
            incumbent.offer_rounded(self.reduced.restore(point))
        if outcome.duals is not None:
            safe = SafeBound(program, box, outcome.duals)
            bound, box = max(bound, safe.value), safe.fix(incumbent.cutoff)
        if bound >= incumbent.goal or not (free := free & (box.lower < box.upper)).any():
            return [_Node(box, bound)]
        return [_Node(half, bound) for half in self._halves(box, np.clip(point, *box), free)]

    def _halves(self, box: Box, point: Floats, free: np.ndarray) -> list[Box]:
        """Split on the most fractional integer, or else on one in use. The nearer half is last."""
        distance = np.abs(point - point.round())
        score = np.where(distance > 1e-12, 2 + distance, point > box.lower)
        j = int(np.where(free, score + self.program.declared / 2, -1).argmax())
        below = min(math.floor(point[j]), box.upper[j] - 1)
        lower, upper = box.lower.copy(), box.upper.copy()
        upper[j], lower[j] = below, below + 1
        halves = [Box(box.lower, upper), Box(lower, box.upper)]
        return halves if point[j] > below + 0.5 else halves[::-1]

    def _list(self, box: Box, deadline: float) -> bool:
        """Offer a box's points, cheapest first, until one is accepted. False if time runs out."""
        inner = without_fixed(self.program.within(*box))
        rest, count = inner.program, len(inner.program.cost)
        rows = rest.rows.toarray()
        points = rest.lower[:, None] + (np.arange(2**count) >> np.arange(count)[:, None] & 1)
        slack = rest.slack + count * EPSILON * (abs(rows) @ (np.abs(rest.lower) + 1))
        kept = np.full(2**count, not inner.impossible)
        for first in range(0, len(slack), 256):  # a few rows at a time, to bound the memory
            part = slice(first, first + 256)
            used = (rows[part] @ points).T
            low, high = (rest.row_lower - slack)[part], (rest.row_upper + slack)[part]
            kept &= ((low <= used) & (used <= high)).all(axis=1)
        points = points[:, kept]
        for choice in np.argsort(rest.cost @ points):
            point = self.reduced.restore(inner.restore(points[:, choice]))
            if self.incumbent.program.value(point) >= self.incumbent.cutoff:
                break
            if self.incumbent.offer(point):
                break
            if time.monotonic() > deadline:
                return False
        return True

    def _leaf(self, box: Box, deadline: float) -> float:
        """The bound where every integer is fixed. What is left is scaled afresh."""
        incumbent, inner = self.incumbent, without_fixed(for_solver(self.program, box))
        if inner.impossible:
            return math.inf
        if not inner.columns.any():
            point = self.reduced.restore(inner.fixed)
            return incumbent.program.value(point) if incumbent.offer(point) else math.inf
        box = Box(box.lower[inner.columns], box.upper[inner.columns])
        outcome = LinearProgram(inner.program, incumbent.unit).solve(deadline)
        if proves_infeasible(inner.program, box, outcome.ray):
            return math.inf
        if outcome.values is not None and inner.program.value(outcome.values) < incumbent.cutoff:
            incumbent.offer(self.reduced.restore(inner.restore(outcome.values)))
        return linear_bound(inner.program, box, outcome.duals, outcome.values)


def can_list(program: Program, box: Box) -> bool:
    """Whether all that a box leaves open is a few binaries."""
    free = program.whole & (box.lower < box.upper)
    return 0 < free.sum() <= _LISTED and bool(((box.upper - box.lower) == free).all())


def linear_bound(program: Program, box: Box, duals: Floats | None, point: Floats | None) -> float:
    """The safe bound of a solved LP, even where some variables are unbounded.

    A bound need only hold for the points under some ceiling above it, and that bounds them.
    """
    duals = np.zeros(len(program.row_lower)) if duals is None else duals
    bound = SafeBound(program, box, duals).value
    if bound > -math.inf or point is None:
        return bound
    ceiling = program.value(point) + program.size(point)
    under = Propagator(program)(box, ceiling)
    return ceiling if under is None else min(ceiling, SafeBound(program, under, duals).value)
