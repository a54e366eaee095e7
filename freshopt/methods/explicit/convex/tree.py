"""Branch and bound over a user's integers, with every node's bound proven from Clarabel's duals.

A model with no integers is a tree of one node.
"""

import heapq
import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from freshopt.core.search import Search
from freshopt.core.validate import Floats
from freshopt.methods.explicit.convex.answers import Answers
from freshopt.solvers.conic import cvxpy_adapter
from freshopt.solvers.conic.bound import lower_bound, shows_infeasible
from freshopt.solvers.conic.compiled import Compiled
from freshopt.solvers.conic.cvxpy_adapter import Claim, Request
from freshopt.solvers.conic.program import Program
from freshopt.solvers.conic.scaling import sizes_at

#: Clarabel's step and tolerance in each round. A run that stalls seldom does so with another step.
_ROUNDS = ((0.8, 1e-10), (0.8, 1e-11), (0.7, 1e-12), (0.9, 1e-13), (0.6, 1e-13))
#: A solver's integer is whole if it is this near.
_WHOLE = 1e-6
#: A dive solves about ten programs, so there is one for each this many open nodes.
_DIVE_EVERY = 50


class Round(NamedTuple):
    """One run of Clarabel: what it claims, what that proves, and the sizes that it was run at."""

    claim: Claim
    bound: float
    x: Floats | None
    duals: Floats | None
    size: Floats
    error: str = ""


def rounds(program: Program, guesses: list[Floats], request: Request) -> Iterator[Round]:
    """Solve from each guess at the variables' sizes, and then again at those of the answer."""
    if program.has_crossed_bounds:
        yield Round("infeasible", math.inf, None, None, guesses[0])
        return
    for size in guesses:
        for step, tolerance in _ROUNDS:
            if not request.seconds:
                return
            asked = replace(request, step=step, tolerance=tolerance)
            claim, x, duals, error = cvxpy_adapter.solve(program, size, asked)
            bound = -math.inf
            ray = None if claim == "optimal" else duals
            if ray is not None and shows_infeasible(program, ray, size, request.deadline):
                yield Round(claim, math.inf, None, None, size)
                return
            if duals is not None and x is not None:
                bound, duals = lower_bound(program, duals, x, request.deadline)
            yield Round(claim, bound, x, duals, size, error)
            if x is None:
                break
            size = sizes_at(x, size)


class Tree:
    """The search.

    Attributes:
        bound: no point of the model costs less.
        root: the round that proved most at the first node.
    """

    def __init__(
        self, search: Search, answers: Answers, compiled: Compiled, request: Request
    ) -> None:
        self.search, self.answers, self.compiled = search, answers, compiled
        self.request = request.for_duals()
        goal = answers.objective
        self.bound = 0.0 if goal is answers.model.built.cost or goal.is_nonneg() else -math.inf
        self.guesses: list[Floats] = []
        self.root: Round | None = None
        self._order, self._closed, self._tried = itertools.count(), math.inf, set[bytes]()
        self._open = [(self.bound, 0, compiled.low, compiled.high)]

    def closes(self, bound: float, gap: float | None = None) -> bool:
        """Whether nothing that costs ``bound`` or more is worth looking for."""
        if (best := self.answers.best(self.bound)) is None:
            return bound == math.inf
        gap = 0.99 * self.search.target_gap if gap is None else gap
        return best.cost - bound <= max(gap, 1e-13) * abs(best.cost)

    def explore(self, most: float = math.inf) -> None:
        """Take up to ``most`` nodes, the one with the lowest bound first."""
        while self._open and most > 0 and self.search.remaining:
            most -= 1
            bound, _, low, high = heapq.heappop(self._open)
            children = []
            if self.root is None or not self.closes(bound):
                found = self.node(low, high)
                self.root = self.root or found
                bound = max(bound, found.bound)
                if found.x is not None and (low < high).any() and not self.closes(bound):
                    children = self._branch(found.x[self.compiled.integers], low, high)
            if not children:
                self._closed = min(self._closed, bound)
            for child in children:
                heapq.heappush(self._open, (bound, -1 - next(self._order), *child))
            self.bound = max(self.bound, min([self._closed, *(n[0] for n in self._open[:1])]))
            self.search.report()

    def node(self, low: Floats, high: Floats) -> Round:
        """Solve with the integers in these ranges. If all are fixed, that gives answers too."""
        compiled, leaf = self.compiled, bool((low == high).all())
        best = Round("stopped", -math.inf, None, None, self.guesses[0])
        if (low > high).any():
            return best._replace(bound=math.inf)
        program = compiled.program.within(compiled.integers, low, high)
        for count, found in enumerate(rounds(program, self.guesses, self.request)):
            if found.bound > best.bound or (best.x is None and found.bound == best.bound):
                best = found
            if not len(low):
                self.bound = max(self.bound, best.bound)
            if found.x is None:
                continue
            found.x[compiled.integers] = np.clip(found.x[compiled.integers], low, high)
            if leaf:
                self.answers.offer(compiled, found.x, found.size, best.bound, self.request.deadline)
            # If the first round was only just enough, one more sharpens the duals.
            if self.closes(best.bound, None if count or len(low) else 1e-9):
                break
            value = program.value(found.x)
            if len(low) and abs(value - best.bound) <= 1e-8 * abs(value) and (count or not leaf):
                break
        return best

    def try_integers(self, values: Floats) -> Floats | None:
        """The best point with the integers rounded from these, unless they have been tried."""
        whole = np.clip(np.round(values), self.compiled.low, self.compiled.high) + 0.0
        if whole.tobytes() in self._tried:
            return None
        self._tried.add(whole.tobytes())
        return self.node(whole, whole).x

    def _dive(self, values: Floats, low: Floats, high: Floats) -> None:
        """Look for an answer: round the integers nearest to whole, solve for the rest, repeat."""
        count = math.ceil(np.count_nonzero(low < high) / 2)
        while self.search.remaining:
            whole = np.clip(np.round(values), low, high)
            fraction = np.where(low < high, np.abs(values - whole), np.inf)
            if (fraction[low < high] <= _WHOLE).all() or count == 0:
                self.try_integers(whole)
                return
            chosen = np.argsort(fraction, kind="stable")[:count]
            lower, upper = low.copy(), high.copy()
            lower[chosen] = upper[chosen] = whole[chosen]
            if (x := self.node(lower, upper).x) is None:
                count //= 2
            else:
                values, low, high = x[self.compiled.integers], lower, upper
                count = min(count, math.ceil(np.count_nonzero(low < high) / 2))

    def _branch(self, values: Floats, low: Floats, high: Floats) -> list[tuple[Floats, Floats]]:
        """Split at the integer that is furthest from whole. Under a big M, none may look far."""
        fraction = np.where(low < high, np.abs(values - np.round(values)), -1.0)
        if fraction.max() <= _WHOLE or len(self._tried) * _DIVE_EVERY <= len(self._open):
            self._dive(values, low, high)
        at = int(fraction.argmax())
        below, above = high.copy(), low.copy()
        below[at] = np.clip(np.floor(values[at]), low[at], high[at] - 1)
        above[at] = below[at] + 1
        return [(low, below), (above, high)]
