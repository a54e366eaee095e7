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

If the cost retunes (see ``relaxation``), a node inherits its parent's price on origin rate. If the
node stays open, it tries the price at which its own solution just keeps that row. Once every copy
is decided, that price makes the bound equal to the placement's cost.

The tree is saved as a list of its nodes, each before those below it, and the side without the copy
first. A branch is ``"item:cache"``, counting from 1. A leaf is its prices: None stands for those of
the root, and an empty list for zeros.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from freshopt.core.validate import Bools, Floats, Ints
from freshopt.methods.fast.prices.column_generation import prices_from
from freshopt.methods.fast.prices.core_problem import CoreProblem, Costing
from freshopt.solvers.milp.highs import WarmLp
from freshopt.solvers.milp.program import Program

#: The most options in the program, and the most work on it: each node counts as its options plus
#: the overhead. That comes to some thousands of nodes, or a few seconds.
_MOST_OPTIONS, _MOST_WORK, _OVERHEAD = 5000, 3_000_000, 1000
#: After this many programs, a tree is given up if it is on course for this many times its budget.
#: The allowance is large because the first branches are the slow ones.
_TRIAL, _OPTIMISM = 300, 30
#: With more timers than this to retune, only nodes that have no copy left to decide do it.
_MOST_RETUNED = 2000
#: Python's stack allows no deeper a recursion.
_DEEPEST = 400


class _Certificate(NamedTuple):
    """Prices, and the bound that they prove for a node."""

    bound: float
    prices: Floats


class _NodeState(NamedTuple):
    """What is known of a node, and is handed down to those below it.

    Attributes:
        best: its highest bound.
        program: the costs that it is priced with.
        prices, weights: the last solution of that program, here or above; and its weights, if here.
    """

    best: _Certificate
    program: "_NodeProgram"
    prices: Floats
    weights: Floats | None = None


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
        self.held = core.options.held[self.option]
        self.nodes: list[Any] = []
        self.offered: set[bytes] = set()
        #: How many programs may be solved, and how many have been.
        self.budget, self.spent = _MOST_WORK // (len(option) + _OVERHEAD), 0
        #: The part of the tree that is done, if every branch halves it.
        self.done = 0.0

    def run(self, ceiling: float) -> None:
        root, live = self.core.prices, np.ones(len(self.option), bool)
        program = _NodeProgram(self, self.core.costing)
        bound = min(self._explore(live, program, root, 0), ceiling)
        if bound > self.search.bound:
            rows = [row.name for row in self.groups.form.rows]
            tree = {"kind": "copies", "rows": rows, "root": root.tolist(), "nodes": self.nodes}
            self.search.prove(min(bound, self.search.cost), "search-tree", tree=tree)

    def _explore(self, live: Bools, program: "_NodeProgram", prices: Floats, depth: int) -> float:
        """Save the subtree of the node that has the ``live`` columns, and return its bound."""
        node = self._bounded(live, program, prices)
        if node.best.bound < self.core.goal and self._may_go_on():
            node = self._retuned(live, node)
        best, program, prices, weights = node

        copy = None
        if best.bound < self.core.goal and self._may_go_on() and depth < _DEEPEST:
            mainly_for_room = program.options.priced(prices, 1e-3)
            copy = self._most_doubtful_copy(live, weights, mainly_for_room)
        if copy is None:
            self._save_leaf(best.prices, depth)
            return best.bound

        # The likelier side goes first, as a good policy found there shortens the other.
        self.nodes.append(f"{self.item[self.first[copy.owner]] + 1}:{copy.cache + 1}")
        others, agrees = self.owner != copy.owner, self.held[:, copy.cache] == copy.likely
        start = len(self.nodes)
        likely_bound = self._explore(live & (others | agrees), program, prices, depth + 1)
        middle = len(self.nodes)
        unlikely_bound = self._explore(live & (others | ~agrees), program, prices, depth + 1)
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

    def _bounded(self, live: Bools, program: "_NodeProgram", prices: Floats) -> _NodeState:
        """Bound a node at the inherited ``prices``, and if that is not enough solve its program."""
        node = _NodeState(program.without_solver(live, prices), program, prices)
        if node.best.bound >= self.core.goal or not self._may_go_on():
            return node
        self.spent += 1
        solved, weights = program.solve(live, self.search.deadline)
        self._offer(program, self._taken(live, program, weights))
        best = solved if solved.bound > node.best.bound else node.best
        return _NodeState(best, program, prices if weights is None else solved.prices, weights)

    def _retuned(self, live: Bools, node: _NodeState) -> _NodeState:
        """The node at the price on origin rate that suits its solution, if that is better."""
        retuning, decided = self.core.retuning, np.count_nonzero(live) == len(self.first)
        if retuning is None or not (decided or len(retuning.rates) <= _MOST_RETUNED):
            return node
        weights = node.weights
        if weights is None or decided:
            weights = np.zeros(len(live))
            weights[self._taken(live, node.program, None)] = 1
        amounts = np.bincount(self.option, weights, len(self.core.owner)).astype(float)
        tolerance = (0.0 if decided else 1e-5) * abs(node.best.bound)
        price = retuning.price_for(amounts, float(node.prices[retuning.place]), tolerance)
        if price == math.inf:
            return node
        prices = node.prices.copy()
        prices[retuning.place] = price
        other = self._bounded(live, _NodeProgram(self, retuning.at(price)), prices)
        return other if other.best.bound > node.best.bound else node

    def _taken(self, live: Bools, program: "_NodeProgram", weights: Floats | None) -> Ints:
        """Each item's weightiest column, or else its cheapest."""
        score = np.where(live, -program.options.cost if weights is None else weights, -np.inf)
        return np.lexsort((-score, self.owner))[self.first]

    def _offer(self, program: "_NodeProgram", taken: Ints) -> None:
        """Offer the policy of some columns, if it may keep the rows and gain."""
        chosen, settled, room = program.options.take(taken), program.settled, self.groups.room
        use = chosen.rows.sum(axis=0) + settled.rows
        cost = self.groups.bound(float(chosen.cost.sum() + settled.cost), program.paid)
        if cost < self.search.cost and (use <= room + 1e-13 * (np.abs(room) + np.abs(use))).all():
            amounts = np.bincount(self.option[taken], minlength=len(self.core.owner))
            if (key := amounts.tobytes()) not in self.offered:
                self.offered.add(key)
                self.core.offer(amounts.astype(float))

    def _most_doubtful_copy(
        self, live: Bools, weights: Floats | None, paid: Floats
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
        # The spread is how widely the item's options differ in what is ``paid`` for them.
        dearest = np.maximum.reduceat(np.where(live, paid, -np.inf), self.first)
        cheapest = np.minimum.reduceat(np.where(live, paid, np.inf), self.first)
        # The tiny terms keep an order among copies that are whole, or have no spread.
        spread = dearest - cheapest + 1e-200
        doubt = (np.minimum(held, 1 - held) + 1e-9 * (1 + held)) * spread[:, None]
        owner, cache = np.unravel_index(np.where(undecided, doubt, -1).argmax(), doubt.shape)
        return _Copy(int(owner), int(cache), likely=bool(held[owner, cache] > 0.5))


class _NodeProgram:
    """The linear program of any node under one costing, and the bounds that prices prove in it.

    Prices here are whole ones, as they are saved: they include those that the costing has ``paid``.
    """

    def __init__(self, tree: _CopyBranching, costing: Costing) -> None:
        self.tree, self.groups = tree, tree.groups
        self.options = costing.options.take(tree.option)
        self.settled, self.paid = costing.settled, costing.paid

    def bound(self, live: Bools, prices: Floats, cost_weight: float = 1.0) -> float:
        """The Lagrangian bound of a node. Without the cost, a positive one proves it infeasible."""
        unpaid = prices - cost_weight * self.paid
        each = np.where(live, self.options.priced(unpaid, cost_weight), np.inf)
        least = np.minimum.reduceat(each, self.tree.first).sum()
        total = float(least + self.settled.priced(unpaid, cost_weight))
        return self.groups.bound(total, prices, cost_weight)

    def without_solver(self, live: Bools, prices: Floats) -> _Certificate:
        """The best bound at hand: at no new prices, at inherited ones, or by an overfull row."""
        use = np.where(live[:, None], self.options.rows, np.inf)
        least = np.minimum.reduceat(use, self.tree.first).sum(axis=0) + self.settled.rows
        found = [_Certificate(self.bound(live, x), x) for x in (self.paid, prices)]
        for row in np.flatnonzero(least > self.groups.room).tolist():
            on_row = np.eye(1, len(prices), row)[0]
            if self.bound(live, on_row, cost_weight=0.0) > 0:
                found.append(_Certificate(math.inf, on_row))
        return max(found, key=lambda certificate: certificate.bound)

    def solve(self, live: Bools, deadline: float) -> tuple[_Certificate, Floats | None]:
        """The bound at the program's duals, and its weights if it has a solution."""
        self._solver.set_bounds(np.arange(len(live)), np.zeros(len(live)), live.astype(float))
        outcome = self._solver.solve(deadline)
        duals = outcome.ray if outcome.status == "infeasible" else outcome.duals
        if duals is None or not np.isfinite(duals).all():
            return _Certificate(-math.inf, self.paid), None
        prices = prices_from(duals[: len(self.paid)])
        if self.bound(live, prices, cost_weight=0.0) > 0:
            return _Certificate(math.inf, prices), None
        prices += self.paid
        weights = outcome.values if outcome.status == "optimal" else None
        return _Certificate(self.bound(live, prices), prices), weights

    @cached_property
    def _solver(self) -> WarmLp:
        """The rows, and for each item weights that add up to 1."""
        owner, ones = self.tree.owner, np.ones(len(self.tree.first))
        size, room = len(owner), self.groups.room - self.settled.rows
        of_item = sparse.csr_array((np.ones(size), (owner, np.arange(size))))
        program = Program(
            cost=self.options.cost,
            matrix=sparse.vstack([sparse.csr_array(self.options.rows.T), of_item]),
            row_lower=np.append(np.full(len(room), -np.inf), ones),
            row_upper=np.append(room, ones),
            lower=np.zeros(size),
            upper=np.ones(size),
        )
        return WarmLp(program, self.tree.core.relaxation.unit or 1.0)
