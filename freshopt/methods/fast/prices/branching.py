"""Branch and bound over a core problem, with prices at the leaves, for the checker to replay.

A node decides one copy: whether an item is in a cache. That leaves the item some of its options.
At any prices, each item's cheapest remaining option gives a Lagrangian bound for the node, and the
node becomes a leaf once that bound closes the gap. The search is depth first.

The tree has only the options of small reduced cost, so it covers only the policies made of those.
Any other costs at least a *ceiling*, by reduced-cost fixing at the root's prices. What is proven is
the lower of the ceiling and the leaves' bounds. The options are not saved, as the checker finds
them again from the root's prices.

A linear program over the remaining options suggests each node's prices. The bound is recomputed
from them, so nothing rests on the solver: where it fails, the node is only divided further.

The tree is saved as a list of its nodes, each before those below it, and the side without the copy
first. A branch is ``"item:cache"``, counting from 1. A leaf is its prices: None stands for those of
the root, and an empty list for zeros.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from freshopt.core.validate import Bools, Floats, Ints
from freshopt.methods.fast.prices.column_generation import prices_from
from freshopt.methods.fast.prices.core_problem import CoreProblem
from freshopt.solvers.milp.highs import WarmLp
from freshopt.solvers.milp.program import Program

#: The most options in the program, and the most work on it: each node counts as its options plus
#: the overhead. That comes to some thousands of nodes, or a few seconds.
_MOST_OPTIONS, _MOST_WORK, _OVERHEAD = 5000, 3_000_000, 1000
#: After this many programs, a tree is given up if it is on course for this many times its budget.
#: The allowance is large because the first branches are the slow ones.
_TRIAL, _OPTIMISM = 300, 30
#: Python's stack allows no deeper a recursion.
_DEEPEST = 400


class _Certificate(NamedTuple):
    """Prices, and the bound that they prove for a node."""

    bound: float
    prices: Floats


class _Copy(NamedTuple):
    """A copy to branch on, by its owner among the tree's items; and which side is the likelier."""

    owner: int
    cache: int
    likely: bool


def branch(core: CoreProblem) -> None:
    """Prove what can be proven within the budget, over the options that could still matter."""
    if not core.suffices:
        return
    # A small tree can afford every option that could beat the policy. It still stops at the goal,
    # but its leaves are often higher than that, and a higher ceiling lets them count.
    small = 10 * len(core.owner) < _MOST_OPTIONS
    ceiling = min(core.search.cost if small else core.goal, core.outside)
    options = np.flatnonzero(core.reduced <= ceiling - core.bound + core.error)
    if 0 < core.count[core.owner[options]].sum() <= _MOST_OPTIONS:
        _CopyBranching(core, options).run(ceiling)


class _CopyBranching:
    """The search. Identical items may part ways, so each has its group's options to itself.

    Attributes:
        option: for each column of the program, its option in the core; they are in order of item.
        item, owner: that item's index in the problem, and among the tree's items.
        first: for each of the tree's items, its first column.
    """

    def __init__(self, core: CoreProblem, options: Ints) -> None:
        self.core, self.search, self.groups = core, core.search, core.groups
        repeats = core.count[core.owner[options]].astype(int)
        option = np.repeat(options, repeats)
        nth_member = np.arange(len(option)) - np.repeat(np.cumsum(repeats) - repeats, repeats)
        member = self.groups.first_member[core.options.group[option]] + nth_member
        order = np.argsort(member, kind="stable")
        self.option, self.item = option[order], self.groups.members[member[order]]
        opens_item = np.diff(self.item, prepend=-1) != 0
        self.first, self.owner = np.flatnonzero(opens_item), np.cumsum(opens_item) - 1
        self.use, self.held = core.use.take(self.option), core.options.held[self.option]
        self.solver = WarmLp(self._program(), core.relaxation.unit or 1.0)
        self.nodes: list[Any] = []
        #: How many programs may be solved, and how many have been.
        self.budget, self.spent = _MOST_WORK // (len(option) + _OVERHEAD), 0
        #: The part of the tree that is done, if every branch halves it.
        self.done = 0.0

    def _program(self) -> Program:
        """The rows, and for each item weights that add up to 1."""
        size, ones = len(self.option), np.ones(len(self.first))
        room = self.groups.room - self.core.settled_use.rows
        of_item = sparse.csr_array((np.ones(size), (self.owner, np.arange(size))))
        return Program(
            cost=self.use.cost,
            matrix=sparse.vstack([sparse.csr_array(self.use.rows.T), of_item]),
            row_lower=np.append(np.full(len(room), -np.inf), ones),
            row_upper=np.append(room, ones),
            lower=np.zeros(size),
            upper=np.ones(size),
        )

    def run(self, ceiling: float) -> None:
        root = self.core.prices
        bound = min(self._explore(np.ones(len(self.option), bool), root, 0), ceiling)
        if bound > self.search.bound:
            rows = [row.name for row in self.groups.form.rows]
            tree = {"kind": "copies", "rows": rows, "root": root.tolist(), "nodes": self.nodes}
            self.search.prove(min(bound, self.search.cost), "search-tree", tree=tree)

    def _explore(self, live: Bools, prices: Floats, depth: int) -> float:
        """Save the subtree of the node that has the ``live`` columns, and return its bound.

        ``prices`` are those of the nearest node above whose program was solved.
        """
        best, weights = self._without_solver(live, prices), None
        if best.bound < self.core.goal and self._may_go_on():
            solved, weights = self._with_solver(live)
            if solved.bound > best.bound:
                best = solved
            if weights is not None:
                prices = solved.prices
            self._offer(live, weights)

        copy = None
        if best.bound < self.core.goal and self._may_go_on() and depth < _DEEPEST:
            copy = self._most_doubtful_copy(live, weights, prices)
        if copy is None:
            self._save_leaf(best.prices, depth)
            return best.bound

        # The likelier side goes first, as a good policy found there shortens the other.
        self.nodes.append(f"{self.item[self.first[copy.owner]] + 1}:{copy.cache + 1}")
        others, agrees = self.owner != copy.owner, self.held[:, copy.cache] == copy.likely
        start = len(self.nodes)
        likely_bound = self._explore(live & (others | agrees), prices, depth + 1)
        middle = len(self.nodes)
        unlikely_bound = self._explore(live & (others | ~agrees), prices, depth + 1)
        if copy.likely:  # the side without the copy is saved first
            self.nodes[start:] = self.nodes[middle:] + self.nodes[start:middle]
        return min(likely_bound, unlikely_bound)

    def _save_leaf(self, prices: Floats, depth: int) -> None:
        self.done += 0.5**depth
        if prices is self.core.prices:
            self.nodes.append(None)
        else:
            self.nodes.append(prices.tolist() if prices.any() else [])

    def _may_go_on(self) -> bool:
        """Whether to solve and divide more nodes. Once it has said no, it always does."""
        on_course = self.spent < _TRIAL or self.spent < _OPTIMISM * self.done * self.budget
        if not (on_course and self.spent < self.budget and self.search.remaining):
            self.budget = 0
        return self.budget > 0

    def _bound(self, live: Bools, prices: Floats, cost_weight: float = 1.0) -> float:
        """The Lagrangian bound of a node. Without the cost, a positive one proves it infeasible."""
        paid = np.where(live, self.use.priced(prices, cost_weight), np.inf)
        least = np.minimum.reduceat(paid, self.first).sum()
        total = float(least + self.core.settled_use.priced(prices, cost_weight))
        return self.groups.bound(total, prices, cost_weight)

    def _without_solver(self, live: Bools, prices: Floats) -> _Certificate:
        """The best bound at hand: at no prices, at the inherited ones, or by one overfull row."""
        least = np.minimum.reduceat(np.where(live[:, None], self.use.rows, np.inf), self.first)
        overfull = least.sum(axis=0) + self.core.settled_use.rows > self.groups.room
        found = [_Certificate(self._bound(live, x), x) for x in (np.zeros_like(prices), prices)]
        for row in np.flatnonzero(overfull).tolist():
            on_row = np.eye(1, len(prices), row)[0]
            if self._bound(live, on_row, cost_weight=0.0) > 0:
                found.append(_Certificate(math.inf, on_row))
        return max(found, key=lambda certificate: certificate.bound)

    def _with_solver(self, live: Bools) -> tuple[_Certificate, Floats | None]:
        """The bound at the linear program's prices, and its weights if it has a solution."""
        self.spent += 1
        self.solver.set_bounds(np.arange(len(live)), np.zeros(len(live)), live.astype(float))
        outcome = self.solver.solve(self.search.deadline)
        duals = outcome.ray if outcome.status == "infeasible" else outcome.duals
        if duals is None or not np.isfinite(duals).all():
            return _Certificate(-math.inf, self.core.prices), None
        prices = prices_from(duals[: len(self.core.prices)])
        if self._bound(live, prices, cost_weight=0.0) > 0:
            return _Certificate(math.inf, prices), None
        weights = outcome.values if outcome.status == "optimal" else None
        return _Certificate(self._bound(live, prices), prices), weights

    def _offer(self, live: Bools, weights: Floats | None) -> None:
        """Give each item its weightiest option, or else its cheapest; offer that if it gains."""
        score = np.where(live, -self.use.cost if weights is None else weights, -np.inf)
        taken = np.lexsort((-score, self.owner))[self.first]
        settled, room = self.core.settled_use, self.groups.room
        use = self.use.rows[taken].sum(axis=0) + settled.rows
        cost = self.groups.other_cost + (self.use.cost[taken].sum() + settled.cost)
        if cost < self.search.cost and (use <= room + 1e-13 * (np.abs(room) + np.abs(use))).all():
            amounts = np.bincount(self.option[taken], minlength=len(self.core.owner))
            self.core.offer(amounts.astype(float))

    def _most_doubtful_copy(
        self, live: Bools, weights: Floats | None, prices: Floats
    ) -> _Copy | None:
        """The undecided copy that is nearest to half held, where its item has most to lose."""
        # By item and cache: how many live options have the copy, and how much of it is held.
        holding = np.add.reduceat(self.held & live[:, None], self.first, dtype=int)
        options = np.add.reduceat(live, self.first, dtype=int)[:, None]
        undecided = (holding > 0) & (holding < options)
        if not undecided.any():
            return None
        held = holding / options
        if weights is not None:
            held = np.add.reduceat(self.held * weights[:, None], self.first).clip(0, 1)
        # The spread is how widely the item's options differ, mainly in the room that they pay for.
        paid = self.use.priced(prices, 1e-3)
        dearest = np.maximum.reduceat(np.where(live, paid, -np.inf), self.first)
        cheapest = np.minimum.reduceat(np.where(live, paid, np.inf), self.first)
        # The tiny terms keep an order among copies that are whole, or have no spread.
        spread = dearest - cheapest + 1e-200
        doubt = (np.minimum(held, 1 - held) + 1e-9 * (1 + held)) * spread[:, None]
        owner, cache = np.unravel_index(np.where(undecided, doubt, -1).argmax(), doubt.shape)
        return _Copy(int(owner), int(cache), likely=bool(held[owner, cache] > 0.5))
