"""Branch and bound on single copies, with prices at its leaves, so that ``check`` can replay it.

A linear program suggests each node's prices. The bound is recomputed from them, so nothing rests
on the solver: where it fails, the node is only divided further.
"""

import math
from typing import Any

import numpy as np
from scipy import sparse

from freshopt.core.validate import Bools, Floats
from freshopt.methods.fast.prices.fixing import Core
from freshopt.solvers.milp.highs import WarmLp
from freshopt.solvers.milp.program import Program

#: The most options in the program, and the most work on it: each node counts as its options plus
#: the overhead. That comes to some thousands of nodes, or a few seconds.
_MOST_OPTIONS, _MOST_WORK, _OVERHEAD = 5000, 3_000_000, 1000
#: Programs before the pace is judged. The first branches are the slow ones, hence the allowance.
_TRIAL, _OPTIMISM = 300, 30
#: Python's stack allows no deeper a recursion.
_DEEPEST = 400


def branch(core: Core) -> None:
    """Prove what can be proven within the budget, over the options that could still matter."""
    search = core.relaxation.search
    top = search.cost if len(core.owner) * 10 < _MOST_OPTIONS else core.goal
    top = min(top, core.beyond)
    kept = np.flatnonzero(core.reduced <= top - core.bound + core.error)
    repeats = core.count[core.owner[kept]].astype(int)
    if core.suffices and len(kept) and repeats.sum() <= _MOST_OPTIONS:
        _Tree(core, np.repeat(kept, repeats), repeats, top).run()


class _Tree:
    """Each item of a group has the group's options as columns of its own."""

    def __init__(self, core: Core, option: np.ndarray, repeats: np.ndarray, top: float) -> None:
        self.core, self.top, groups = core, top, core.relaxation.groups
        nth = np.arange(len(option)) - np.repeat(np.cumsum(repeats) - repeats, repeats)
        member = (np.cumsum(groups.count) - groups.count).astype(int)[core.options.group[option]]
        order = np.argsort(member + nth, kind="stable")
        self.option, self.item = option[order], groups.members[(member + nth)[order]]
        self.first = np.flatnonzero(np.diff(self.item, prepend=-1))
        owner = np.cumsum(np.diff(self.item, prepend=-1) != 0) - 1
        self.owner, self.use, self.held = (
            owner,
            core.use[self.option],
            core.options.held[self.option],
        )
        size, ones, room = len(owner), np.ones(len(self.first)), groups.room - core.fixed[:-1]
        one_each = sparse.csr_array((np.ones(size), (owner, np.arange(size))))
        matrix = sparse.vstack([sparse.csr_array(self.use[:, :-1].T), one_each])
        sides = np.append(np.full(len(room), -np.inf), ones), np.append(room, ones)
        program = Program(self.use[:, -1], matrix, *sides, np.zeros(size), np.ones(size))
        self.solver = WarmLp(program, core.relaxation.unit or 1.0)
        self.nodes: list[Any] = []
        self.budget = _MOST_WORK // (len(option) + _OVERHEAD)
        #: Programs solved; and how much of the tree is done, were every branch to halve it.
        self.spent, self.done = 0, 0.0

    def run(self) -> None:
        search, form = self.core.relaxation.search, self.core.relaxation.groups.form
        root = self.core.prices
        bound = min(self._explore(np.ones(len(self.option), bool), root, 0), self.top)
        if bound > search.bound:
            rows = [row.name for row in form.rows]
            tree = {"kind": "copies", "rows": rows, "root": root.tolist(), "nodes": self.nodes}
            search.prove(min(bound, search.cost), "search-tree", tree=tree)

    def _explore(self, live: Bools, parent: Floats, depth: int) -> float:
        """Append a node's subtree to ``nodes``, and return its bound."""
        core = self.core
        best, weights = max(self._cheap(live, parent), key=lambda found: found[0]), None
        if best[0] < core.goal and self._may_go_on():
            found, weights = self._solved(live)
            best = max(best, *found, key=lambda found: found[0])
            self._offer(live, weights)
            parent = found[0][1] if found and weights is not None else parent
        bound, prices = best
        copy = None
        if bound < core.goal and self._may_go_on() and depth < _DEEPEST:
            copy = self._copy_to_decide(live, weights, parent)
        if copy is None:
            self.done += 0.5**depth
            self.nodes.append(
                None if prices is core.prices else prices.tolist() * bool(prices.any())
            )
            return bound
        owner, cache, likely = copy
        self.nodes.append(f"{self.item[self.first[owner]] + 1}:{cache + 1}")
        start, bounds, cuts = len(self.nodes), [], []
        for side in (likely, not likely):
            child = live & ((self.owner != owner) | (self.held[:, cache] == side))
            bounds.append(self._explore(child, parent, depth + 1))
            cuts.append(len(self.nodes))
        if likely:  # the tree is saved with the side that lacks the copy first
            self.nodes[start:] = self.nodes[cuts[0] :] + self.nodes[start : cuts[0]]
        return min(bounds)

    def _may_go_on(self) -> bool:
        """Past a trial, only while the pace suggests that the tree will end within the budget."""
        pace = self.spent < _TRIAL or self.spent < _OPTIMISM * self.done * self.budget
        if not (pace and self.spent < self.budget and self.core.relaxation.search.remaining):
            self.budget = 0
        return self.budget > 0

    def _bound(self, live: Bools, prices: Floats, weight: float) -> float:
        factors = np.append(prices, weight)
        least = np.minimum.reduceat(np.where(live, self.use @ factors, np.inf), self.first)
        total = float(least.sum() + self.core.fixed @ factors)
        return self.core.relaxation.groups.bound(total, prices, weight)

    def _cheap(self, live: Bools, parent: Floats) -> list[tuple[float, Floats]]:
        """Bounds with no solver: at the parent's prices, at none, or by one overfull row."""
        found = [(self._bound(live, prices, 1.0), prices) for prices in (0 * parent, parent)]
        least = np.minimum.reduceat(np.where(live[:, None], self.use, np.inf), self.first)
        excess = (least.sum(axis=0) + self.core.fixed)[:-1] - self.core.relaxation.groups.room
        for row in np.flatnonzero(excess > 0).tolist():
            prices = np.eye(1, len(parent), row)[0]
            found += [(math.inf, prices)] * (self._bound(live, prices, 0.0) > 0)
        return found

    def _solved(self, live: Bools) -> tuple[list[tuple[float, Floats]], Floats | None]:
        """The bound at the program's prices, and its weights."""
        self.spent += 1
        self.solver.set_bounds(np.arange(len(live)), np.zeros(len(live)), live.astype(float))
        outcome = self.solver.solve(self.core.relaxation.search.deadline)
        duals = outcome.ray if outcome.status == "infeasible" else outcome.duals
        if duals is None or not np.isfinite(duals).all():
            return [(-math.inf, self.core.prices)], None
        prices = np.maximum(-duals[: len(self.core.prices)], 0.0) + 0.0
        if self._bound(live, prices, 0.0) > 0:
            return [(math.inf, prices)], None
        solved = outcome.status == "optimal"
        return [(self._bound(live, prices, 1.0), prices)], outcome.values if solved else None

    def _offer(self, live: Bools, weights: Floats | None) -> None:
        """Offer each item's weightiest option, or else its cheapest, if that promises to gain."""
        core, search = self.core, self.core.relaxation.search
        score = np.where(live, -self.use[:, -1] if weights is None else weights, -np.inf)
        taken = np.lexsort((-score, self.owner))[self.first]
        total, groups = self.use[taken].sum(axis=0) + core.fixed, core.relaxation.groups
        fits = total[:-1] <= groups.room + 1e-13 * (np.abs(groups.room) + np.abs(total[:-1]))
        if fits.all() and groups.other_cost + total[-1] < search.cost:
            core.offer(np.bincount(self.option[taken], minlength=len(core.owner)).astype(float))

    def _copy_to_decide(
        self, live: Bools, weights: Floats | None, prices: Floats
    ) -> tuple[int, int, bool] | None:
        """The item and cache in most doubt, by what is at stake; and whether the copy is likely."""
        holding = np.add.reduceat(self.held & live[:, None], self.first, dtype=int)
        options = np.add.reduceat(live, self.first, dtype=int)[:, None]
        if not (undecided := (holding > 0) & (holding < options)).any():
            return None
        held = holding / options
        if weights is not None:
            held = np.add.reduceat(self.held * weights[:, None], self.first).clip(0, 1)
        paid = self.use[:, :-1] @ prices + 1e-3 * self.use[:, -1]
        ends = [np.maximum.reduceat(np.where(live, x, -np.inf), self.first) for x in (paid, -paid)]
        doubt = (np.minimum(held, 1 - held) + 1e-9 * (1 + held)) * (ends[0] + ends[1] + 1e-200)[
            :, None
        ]
        owner, cache = np.unravel_index(np.where(undecided, doubt, -1).argmax(), doubt.shape)
        return int(owner), int(cache), bool(held[owner, cache] > 0.5)
