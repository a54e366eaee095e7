"""The relaxation as one conic program, with whatever a user has added to it.

A user's constraint may tie any items together, so they cannot be solved one by one. Clarabel
solves the whole program instead. Its point is checked by ``answers``, and the bound is proven from
its duals, so nothing rests on its word.

A user's integers are settled by branch and bound, best bound first, with that proof at every node.
Now and then a *dive* looks for a good answer: it fixes the integers that are nearest to whole, and
solves again, until all are whole. A model with no integers is a tree of one node.

A solver that the user names is asked only for points, with one exception. If our tree is too large
to finish, two runs of that solver which agree with our best answer may vouch for the bound.
"""

import heapq
import itertools
import math
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from freshopt.core.deletion_filter import deletion_filter
from freshopt.core.errors import InputError
from freshopt.core.search import Search
from freshopt.core.validate import Floats
from freshopt.formulations.relaxation import MIDDLING, Relaxation, miss_range, usual_miss
from freshopt.methods.explicit.convex.answers import Answers
from freshopt.solvers import choice
from freshopt.solvers.conic.from_cvxpy import CompiledProblem, assign, forget_duals
from freshopt.solvers.conic.solve import (
    ENDINGS,
    SIZE_FLOOR,
    ConicOutcome,
    ConicRequest,
    guess_sizes,
    proven_runs,
    run_solver,
    sizes_at,
)

#: A solver's integer is whole if it is this near.
_WHOLE = 1e-6
#: A dive solves about ten programs, so there is one for each this many open nodes.
_DIVE_EVERY = 50
#: Nodes of our own tree, a few seconds' worth, before a named solver may vouch for the rest.
_OWN_NODES = 200
#: The time for naming the constraints that conflict, in seconds, and the most that are named.
_CONFLICT_SECONDS, _MOST_NAMED = 5.0, 8


def solve(
    search: Search,
    relaxation: Relaxation,
    objective: cp.Expression | None = None,
    constraints: Mapping[str, cp.Constraint] | None = None,
) -> None:
    """Solve the relaxation with a user's objective, and their constraints by name.

    The values that the variables hold are a start. Afterwards they hold the best point, and the
    constraints their duals.
    """
    answers = Answers(
        relaxation, relaxation.cost if objective is None else objective, constraints or {}
    )
    request = ConicRequest.of(search)
    compiled = _compile(answers, list(answers.constraints))
    values = {each: each.value for each in answers.variables if each.value is not None}
    start = compiled.point(values)
    tree = _ConicTree(search, answers, compiled, request, _sizes_to_try(answers, compiled, start))
    try:
        if len(values) == len(answers.variables) and np.isfinite(relaxation.miss.value).all():
            answers.try_misses(np.clip(relaxation.miss.value, 0.0, 1.0))
        elif len(answers.variables) == 1:  # the fewest hits are something to show, whatever follows
            answers.try_misses(miss_range(relaxation.problem.form)[1])
        answers.refusal = ""
        if len(compiled.integers):
            _solve_with_integers(tree, request, start[compiled.integers])
        else:
            if not request.uses_clarabel and request.seconds:
                _ask_named_solver(tree, request, tree.sizes[0])
            tree.explore()
    finally:
        _hand_back(tree)
    if search.infeasible:
        search.notes.append(_conflict_note(tree))
    elif search.gap > search.target_gap and search.remaining:
        search.notes.append(_open_gap_note(tree))


def _compile(answers: Answers, names: list[str]) -> CompiledProblem:
    """The conic program with all of our constraints, and those of the user's that are named."""
    constraints = [*answers.relaxation.constraints, *(answers.constraints[name] for name in names)]
    return CompiledProblem(cp.Problem(cp.Minimize(answers.objective), constraints))


def _sizes_to_try(answers: Answers, compiled: CompiledProblem, start: Floats) -> list[Floats]:
    """Guesses at the variables' sizes at the optimum, the likeliest first.

    They are those at the start; those that suit each item alone; and middling ones, since a user's
    constraint may hold a miss share far above the tiny one that its item would choose.
    """
    miss = answers.relaxation.miss
    usual = usual_miss(answers.relaxation.problem.form.paper_cost)
    known = [compiled.point({miss: usual})]
    if (usual < 0.01).any():
        known.append(compiled.point({miss: np.full(len(usual), MIDDLING)}))
    if (given := np.isfinite(start) & (start != 0)).any():
        known.insert(0, np.where(given, np.abs(start), known[0]))
    for sizes in known:
        sizes[compiled.integers] = np.fmax(sizes[compiled.integers], 1.0)
    guesses = [guess_sizes(compiled.program, sizes) for sizes in known]
    floored = guess_sizes(compiled.program, known[-1], SIZE_FLOOR)
    if not np.array_equal(floored, guesses[-1]):
        guesses.append(floored)
    return guesses


class _ConicNode(NamedTuple):
    """Ranges for the integers. Nodes sort by their bound, and then the newest first."""

    bound: float
    order: int
    low: Floats
    high: Floats


class _ConicTree:
    """Branch and bound over the integers of a conic program.

    Attributes:
        bound: no point of the model costs less.
        root: the run that proved most at the first node.
    """

    def __init__(
        self,
        search: Search,
        answers: Answers,
        compiled: CompiledProblem,
        request: ConicRequest,
        sizes: list[Floats],
    ) -> None:
        self.search, self.answers, self.compiled, self.sizes = search, answers, compiled, sizes
        self.request = request.for_clarabel()
        objective = answers.objective
        never_negative = objective is answers.relaxation.cost or objective.is_nonneg()
        self.bound = 0.0 if never_negative else -math.inf
        self.root: ConicOutcome | None = None
        self._order = itertools.count(0, -1)
        self._open = [_ConicNode(self.bound, next(self._order), compiled.low, compiled.high)]
        self._least_closed = math.inf
        self._tried: set[bytes] = set()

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
            node = heapq.heappop(self._open)
            bound, children = node.bound, []
            if self.root is None or not self.closes(bound):
                found = self._solve_node(node.low, node.high)
                self.root = self.root or found
                bound = max(bound, found.bound)
                if found.x is not None and (node.low < node.high).any() and not self.closes(bound):
                    children = self._branch(found.x[self.compiled.integers], node.low, node.high)
            for low, high in children:
                heapq.heappush(self._open, _ConicNode(bound, next(self._order), low, high))
            if not children:
                self._least_closed = min(self._least_closed, bound)
            least_open = self._open[0].bound if self._open else math.inf
            self.bound = max(self.bound, min(self._least_closed, least_open))
            self.search.report()

    def try_integers(self, values: Floats) -> Floats | None:
        """The best point with the integers rounded from these, unless they have been tried."""
        whole = np.clip(np.round(values), self.compiled.low, self.compiled.high) + 0.0  # no −0
        if whole.tobytes() in self._tried:
            return None
        self._tried.add(whole.tobytes())
        return self._solve_node(whole, whole).x

    def _solve_node(self, low: Floats, high: Floats) -> ConicOutcome:
        """The run that proves most with the integers in these ranges.

        If the ranges fix every integer, each run's point is tried as an answer too.
        """
        if (low > high).any():
            return ConicOutcome("stopped", bound=math.inf)
        compiled, program = self.compiled, self.compiled.within(low, high)
        only_node, all_fixed = not len(low), bool((low == high).all())
        best = ConicOutcome("stopped")
        for earlier_runs, run in enumerate(proven_runs(program, self.sizes, self.request)):
            if run.bound > best.bound or (best.x is None and run.bound == best.bound):
                best = run
            if only_node:
                self.bound = max(self.bound, best.bound)
            if run.x is None:
                continue
            run.x[compiled.integers] = np.clip(run.x[compiled.integers], low, high)
            if all_fixed:
                self.answers.try_point(compiled, run.x, run.size, best.bound, self.request.deadline)
            if only_node:
                # If the first run was only just enough, one more sharpens the user's duals.
                done = self.closes(best.bound, None if earlier_runs else 1e-9)
            else:
                value = program.value(run.x)
                solved = abs(value - best.bound) <= 1e-8 * abs(value)
                # Where the point may be an answer, a second run is worth it for a better one.
                done = self.closes(best.bound) or (solved and (earlier_runs > 0 or not all_fixed))
            if done:
                break
        return best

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

    def _dive(self, values: Floats, low: Floats, high: Floats) -> None:
        """Fix half of the open integers at a time; fewer, if that leaves no feasible point."""
        count = math.ceil(np.count_nonzero(low < high) / 2)
        while self.search.remaining:
            whole = np.clip(np.round(values), low, high)
            fraction = np.where(low < high, np.abs(values - whole), np.inf)
            if (fraction[low < high] <= _WHOLE).all() or count == 0:
                self.try_integers(whole)
                return
            nearest = np.argsort(fraction, kind="stable")[:count]
            new_low, new_high = low.copy(), high.copy()
            new_low[nearest] = new_high[nearest] = whole[nearest]
            if (x := self._solve_node(new_low, new_high).x) is None:
                count //= 2
            else:
                values, low, high = x[self.compiled.integers], new_low, new_high
                count = min(count, math.ceil(np.count_nonzero(low < high) / 2))


def _solve_with_integers(tree: _ConicTree, request: ConicRequest, start: Floats) -> None:
    point = tree.try_integers(start) if np.isfinite(start).all() else None
    tree.explore(1)
    if not request.uses_clarabel and request.seconds and tree.bound < math.inf:
        size = np.maximum.reduce(tree.sizes)  # other branches need room that the root does not
        first = _ask_named_solver(tree, request, size, point)
        tree.explore(_OWN_NODES)
        if first.claim == "optimal" and first.x is not None and not tree.closes(tree.bound):
            second = _ask_named_solver(tree, request, sizes_at(first.x, 1e3 * size))
            if _take_their_word(tree, request, [first, second]):
                return
    tree.explore()


def _ask_named_solver(
    tree: _ConicTree, request: ConicRequest, size: Floats, start: Floats | None = None
) -> ConicOutcome:
    """Give the solver that the user named half of the time left, and try its point."""
    compiled, integers = tree.compiled, tree.compiled.integers
    program = compiled.within(compiled.low, compiled.high)
    half = replace(request, deadline=request.deadline - request.seconds / 2)
    outcome = run_solver(program, size, half, integers, start)
    if outcome.x is not None and len(integers):
        outcome.x[integers] = outcome.x[integers].clip(compiled.low, compiled.high)
        tree.try_integers(outcome.x[integers])
    elif outcome.x is not None:
        tree.answers.try_point(compiled, outcome.x, size, tree.bound, request.deadline)
    if what := ENDINGS.get(outcome.claim):
        note = f"Solver {request.solver} {what}, and Clarabel went on. {outcome.error}"
        tree.search.notes.append(note.strip())
    return outcome


def _take_their_word(tree: _ConicTree, request: ConicRequest, runs: list[ConicOutcome]) -> bool:
    """Accept a bound on which two runs in different units agree with our own best answer.

    A solver that we have not tried, or whose options the user has changed, gets no such credit.
    """
    best, program = tree.answers.best(tree.bound), tree.compiled.program
    optima = [program.value(run.x) for run in runs if run.claim == "optimal" and run.x is not None]
    if best is None or len(optima) < 2:
        return False
    if request.options or choice.untried_note(tree.search.solver):
        return False
    bound = min(*optima, best.cost) - best.slack
    if max(optima) > best.cost + best.slack or not tree.closes(bound):
        return False
    tree.search.notes.append(
        f"The duals prove only {tree.bound:.9g}. The bound rests on two runs of {request.solver}, "
        "in different units, whose optimum was rechecked with the integers fixed."
    )
    tree.bound = max(tree.bound, bound)
    return True


def _hand_back(tree: _ConicTree) -> None:
    """Tell the search, and leave the model's variables and constraints with their values."""
    search, answers, compiled, root = tree.search, tree.answers, tree.compiled, tree.root
    best, prices = answers.best(tree.bound), None
    for constraint in (*answers.relaxation.constraints, *answers.constraints.values()):
        forget_duals(constraint)
    if best is not None:
        search.offer(best.policy, best.extra)
        optimal = tree.closes(tree.bound, max(search.target_gap, 1e-6))
        if optimal and root is not None and root.x is not None and not len(compiled.integers):
            compiled.load(root.x, root.duals)
            prices = {name: _price(row) for name, row in answers.relaxation.rows.items()}
    for variable in answers.variables:
        assign(variable, None if best is None else best.values[variable])
    search.prove(min(tree.bound, search.cost), "solver", prices)


def _price(row: cp.Constraint) -> float:
    """A row's dual value; 0 where it has room to spare, as the solver's is only nearly so."""
    used, allowed = (np.asarray(side.value).item() for side in row.args)
    return np.asarray(row.dual_value).item() if used >= allowed - 1e-6 * abs(allowed) else 0.0


def _conflict_note(tree: _ConicTree) -> str:
    """Name the problem's limits, and as few of the user's constraints as conflict with them."""
    answers, deadline = tree.answers, time.monotonic() + _CONFLICT_SECONDS
    request = replace(tree.request, verbose=False, deadline=min(tree.request.deadline, deadline))

    def conflict(names: list[str]) -> bool:
        compiled = _compile(answers, names)
        size = np.maximum.reduce(_sizes_to_try(answers, compiled, compiled.point({})))
        program = compiled.within(compiled.low, compiled.high)
        first = next(proven_runs(program, [size], request), None)
        return first is not None and first.bound == math.inf

    needed = deletion_filter(list(answers.constraints), conflict, request.deadline)
    names = [*answers.relaxation.problem.named_limits, *needed]
    listed = ", ".join(names[:_MOST_NAMED]) or "the ranges of your variables"
    if len(names) > _MOST_NAMED:
        listed += f" and {len(names) - _MOST_NAMED:,} more"
    return f"No hit ratios satisfy all of these together: {listed}."


def _open_gap_note(tree: _ConicTree) -> str:
    """Why the gap is open though there is time left. An unbounded model is refused instead."""
    root = tree.root or ConicOutcome("stopped")
    if root.claim == "unbounded" and tree.bound == -math.inf and len(tree.answers.variables) > 1:
        raise InputError("The model is unbounded. Bound the variables that you added.")
    if root.error:
        return f"Clarabel failed: {root.error}"
    if root.claim in ("stopped", "timed out") and tree.request.options:
        return f"Clarabel {ENDINGS[root.claim]}."
    if root.claim == "infeasible":
        return "Clarabel calls the model infeasible, but its duals do not prove that."
    what = "duals prove no closer bound"
    if tree.search.policy is None and tree.answers.refusal:
        what = f"last answer was refused: {tree.answers.refusal}"
    return (
        f"The solver's {what}. The objective's terms may nearly cancel, or the constraints leave "
        "no room; see that each item that changes is allowed some misses."
    )
