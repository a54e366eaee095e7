"""A small LP-based branch and bound whose every step is safe, to confirm or correct a solver.

A node is a box of bounds on the variables, and the search is depth first. At each node:

1. Propagation narrows the box to the points that could beat the incumbent.
2. If only a few binaries are left open, their points are listed. If no integer is, one LP settles
   the node.
3. Otherwise the relaxation's duals give a safe bound, and their reduced costs fix more integers.
4. Unless that bound closes the gap, the box is split in two on one integer.

The LP solver only suggests multipliers, and variables to branch on. If it fails, or finds a point
that the caller rejects, the search branches on. So a small program is closed regardless, even with
a limit that lies a hair from what some point uses.
"""

import math
import time
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from freshopt.core.validate import Floats
from freshopt.solvers.milp.highs import WarmLp
from freshopt.solvers.milp.presolve import Propagator, widened, without_fixed
from freshopt.solvers.milp.program import EPSILON, NEARLY_WHOLE, Box, Outcome, Program
from freshopt.solvers.milp.safe_bound import SafeBound, linear_bound, proves_infeasible

if TYPE_CHECKING:
    from freshopt.solvers.milp.solve import Incumbent

#: So many binaries, with nothing else left open, are listed at once: quicker than a few nodes.
_LISTED = 12
#: Listed points are tried against so many rows at a time, to bound the memory.
_ROWS_AT_ONCE = 256


class _Node(NamedTuple):
    box: Box
    bound: float


class BranchAndBound:
    """The search of a program that holds every point cheaper than the incumbent.

    Args:
        bound: one that is already proven for the whole program.
    """

    def __init__(self, program: Program, incumbent: "Incumbent", bound: float) -> None:
        self.incumbent = incumbent
        self.reduced = without_fixed(program)
        self.program = self.reduced.program
        self.propagator = Propagator(self.program)
        self.open = [] if self.reduced.impossible else [_Node(self.program.box, bound)]
        #: The least bound of the nodes that were closed without being empty.
        self.least_closed = math.inf
        #: The relaxation, and the size of the objective for which it was scaled.
        self.lp: WarmLp | None = None
        self.lp_unit = incumbent.unit

    @property
    def bound(self) -> float:
        """What is proven so far."""
        return min(self.least_closed, self.incumbent.cutoff, *(node.bound for node in self.open))

    def search(self, nodes: int, deadline: float, enough: float = math.inf) -> None:
        """Go on for so many nodes. One whose bound is ``enough`` stays open, and is not split."""
        set_aside = []
        try:
            while self.open and nodes > 0 and time.monotonic() < deadline:
                node = self.open[-1]
                if node.bound >= self.incumbent.goal:
                    self.least_closed = min(self.least_closed, self.open.pop().bound)
                elif node.bound >= enough:
                    set_aside.append(self.open.pop())
                else:  # it stays open until it is replaced, so that Ctrl-C leaves a true bound
                    self.open[-1:] = self._children(node, deadline)
                    nodes -= 1
        finally:
            self.open += set_aside

    def _children(self, node: _Node, deadline: float) -> list[_Node]:
        """The nodes that take a node's place, with the one to search first at the end."""
        program, incumbent = self.program, self.incumbent
        if (box := self.propagator.narrow(node.box, incumbent.cutoff)) is None:
            return []
        if can_list(program, box):
            return [] if self._list_points(box, deadline) else [node]
        if not (open_integers := program.open_integers(box)).any():
            bound = max(node.bound, self._solve_leaf(box, deadline))
            self.least_closed = min(self.least_closed, bound)
            return []

        outcome = self._solve_relaxation(box, deadline)
        if proves_infeasible(program, box, outcome.ray):
            return []
        point = np.clip(0.0 if outcome.values is None else outcome.values, box.lower, box.upper)
        fraction = np.abs(point - point.round())[open_integers]
        whole = outcome.values is not None and fraction.max() < NEARLY_WHOLE
        if whole and program.value(program.rounded(point)) < incumbent.goal:
            incumbent.try_rough(self.reduced.restore(point))

        bound = node.bound
        if outcome.duals is not None:
            safe = SafeBound(program, box, outcome.duals)
            bound, box = max(bound, safe.value), safe.fix(incumbent.cutoff)
        if bound >= incumbent.goal or not program.open_integers(box).any():
            return [_Node(box, bound)]
        return [_Node(half, bound) for half in self._halves(box, point)]

    def _solve_relaxation(self, box: Box, deadline: float) -> Outcome:
        """Solve from the last node's basis, unless the objective's size calls for a new scaling."""
        program, incumbent = self.program, self.incumbent
        if self.lp is None or not 0.01 < incumbent.unit / (self.lp_unit or 1.0) < 100:
            every_node = self.propagator.narrow(program.box, incumbent.cutoff) or box
            self.lp_unit = incumbent.unit
            self.lp = WarmLp(program.within(widened(every_node, program)), self.lp_unit)
        integers = np.flatnonzero(program.whole)
        self.lp.set_bounds(integers, box.lower[integers], box.upper[integers])
        return self.lp.solve(deadline)

    def _halves(self, box: Box, point: Floats) -> list[Box]:
        """Split a box on one integer. The half that is nearer to the point comes last.

        The most fractional integer is taken. If all are whole, the point was rejected, and an
        integer above its lower bound is likelier to be the cause. Within each of those classes,
        implied integers come after the others.
        """
        point = np.clip(point, box.lower, box.upper)
        fraction = np.abs(point - point.round())
        score = np.where(fraction > 1e-12, 2 + fraction, np.where(point > box.lower, 1.0, 0.0))
        score[self.program.declared] += 0.5
        j = int(np.where(self.program.open_integers(box), score, -1).argmax())
        below = min(math.floor(point[j]), box.upper[j] - 1)
        lower, upper = box.lower.copy(), box.upper.copy()
        upper[j], lower[j] = below, below + 1
        down, up = Box(box.lower, upper), Box(lower, box.upper)
        return [down, up] if point[j] > below + 0.5 else [up, down]

    def _list_points(self, box: Box, deadline: float) -> bool:
        """Try a box's points, cheapest first, until one is accepted. False if time runs out."""
        incumbent, listed = self.incumbent, without_fixed(self.program.within(box))
        if listed.impossible:
            return True
        points = _binary_points(listed.program)
        for cheapest in np.argsort(listed.program.cost @ points):
            point = self.reduced.restore(listed.restore(points[:, cheapest]))
            if incumbent.program.value(point) >= incumbent.cutoff or incumbent.try_exact(point):
                break
            if time.monotonic() > deadline:
                return False
        return True

    def _solve_leaf(self, box: Box, deadline: float) -> float:
        """The bound where every integer is fixed. What is left is scaled afresh."""
        incumbent = self.incumbent
        leaf = without_fixed(self.program.within(widened(box, self.program)))
        if leaf.impossible:
            return math.inf
        if not leaf.columns.any():
            point = self.reduced.restore(leaf.fixed)
            return incumbent.program.value(point) if incumbent.try_exact(point) else math.inf
        program, box = leaf.program, Box(box.lower[leaf.columns], box.upper[leaf.columns])
        outcome = WarmLp(program, incumbent.unit).solve(deadline)
        if proves_infeasible(program, box, outcome.ray):
            return math.inf
        if outcome.values is not None and program.value(outcome.values) < incumbent.cutoff:
            incumbent.try_exact(self.reduced.restore(leaf.restore(outcome.values)))
        return linear_bound(program, box, outcome.duals, outcome.values)


def can_list(program: Program, box: Box) -> bool:
    """Whether all that a box leaves open is a few integers with two values each."""
    integers, width = program.open_integers(box), box.upper - box.lower
    few = 0 < integers.sum() <= _LISTED
    return bool(few and (width[integers] == 1).all() and (width[~integers] == 0).all())


def _binary_points(program: Program) -> Floats:
    """A column for each point that may keep the rows, where every variable has two values."""
    count, rows = len(program.cost), program.rows.toarray()
    bits = (np.arange(2**count) >> np.arange(count)[:, None]) & 1
    points = program.lower[:, None] + bits
    slack = program.slack + count * EPSILON * (abs(rows) @ (np.abs(program.lower) + 1))
    low, high = program.row_lower - slack, program.row_upper + slack
    kept = np.ones(2**count, bool)
    for first in range(0, len(rows), _ROWS_AT_ONCE):
        part = slice(first, first + _ROWS_AT_ONCE)
        used = (rows[part] @ points).T
        kept &= ((low[part] <= used) & (used <= high[part])).all(axis=1)
    return points[:, kept]
