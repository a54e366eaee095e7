"""Solve a CVXPY model that a user has added to."""

import math
import time
from dataclasses import replace
from itertools import islice

import cvxpy as cp
import numpy as np

from freshopt.core.errors import InputError
from freshopt.core.search import Search
from freshopt.core.validate import Floats
from freshopt.formulations.relaxation import ConvexModel, ranges
from freshopt.methods.explicit.convex import additions, presolve
from freshopt.methods.explicit.convex.answers import Answers
from freshopt.methods.explicit.convex.tree import Tree, rounds
from freshopt.solvers import choice
from freshopt.solvers.conic import cvxpy_adapter
from freshopt.solvers.conic.compiled import Compiled
from freshopt.solvers.conic.cvxpy_adapter import Answer, Request
from freshopt.solvers.conic.scaling import SMALLEST_POWER, guessed_sizes, sizes_at

#: Nodes of our own tree, a few seconds' worth, before a named solver's two runs may stand for it.
_OWN_NODES = 200
#: The time for naming the constraints that conflict, in seconds.
_EXPLAINING = 5.0


def solve(search: Search, model: ConvexModel) -> None:
    """Solve the model as it stands. Leave the best point in its variables, and the duals."""
    answers, request = Answers(model), Request.of(search)
    compiled = answers.compiled(list(answers.theirs.values()))
    start = {v: v.value for v in answers.variables if v.value is not None}
    tree = Tree(search, answers, compiled, request)
    tree.guesses = _guesses(answers, compiled, compiled.spread(start))
    try:
        if len(start) == len(answers.variables) and np.isfinite(answers.miss.value).all():
            answers.check(np.clip(answers.miss.value, 0.0, 1.0))
        elif len(answers.variables) == 1:
            answers.check(ranges(model.problem.form)[1])  # something to show, whatever follows
        answers.refusal = ""
        if len(compiled.integers):
            _with_integers(tree, request, compiled.spread(start)[compiled.integers])
        else:
            if request.solver != "CLARABEL" and request.seconds:
                _ask(tree, request, tree.guesses[0])
            tree.explore()
    finally:
        _record(tree)
    if search.infeasible:
        search.notes.append(f"No hit ratios satisfy {_conflict(tree)}.")
    elif search.gap > search.target_gap and search.remaining:
        _say_why(tree)


def _guesses(answers: Answers, compiled: Compiled, start: Floats) -> list[Floats]:
    """Sizes to try: those at the start, those that suit each item alone, and middling ones."""
    own = presolve.magnitude(answers.model.problem.form.paper_cost)
    known = [
        compiled.spread({answers.miss: size})
        for size in (own, np.full(len(own), presolve.MIDDLING))
    ]
    known = known[: 1 + (own < 0.01).any()]
    if (given := np.isfinite(start) & (start != 0)).any():
        known.insert(0, np.where(given, np.abs(start), known[0]))
    for sizes in known:
        sizes[compiled.integers] = np.fmax(sizes[compiled.integers], 1.0)
    guesses = [guessed_sizes(compiled.program, sizes) for sizes in known]
    floored = guessed_sizes(compiled.program, known[-1], SMALLEST_POWER)
    return guesses + [floored] * (not np.array_equal(floored, guesses[-1]))


def _ask(tree: Tree, request: Request, size: Floats, start: Floats | None = None) -> Answer:
    """Give the solver that the user named half of the time left, and check its point."""
    compiled, half = (
        tree.compiled,
        replace(request, deadline=request.deadline - request.seconds / 2),
    )
    program = compiled.program.within(compiled.integers, compiled.low, compiled.high)
    answer = cvxpy_adapter.solve(program, size, half, compiled.integers, start)
    if answer.x is not None:
        answer.x[compiled.integers] = answer.x[compiled.integers].clip(compiled.low, compiled.high)
        if len(compiled.integers):
            tree.try_integers(answer.x[compiled.integers])
        else:
            tree.answers.offer(compiled, answer.x, size, tree.bound, request.deadline)
    if what := cvxpy_adapter.ENDINGS.get(answer.claim):
        tree.search.notes.append(
            f"Solver {request.solver} {what}, and Clarabel went on. {answer.error}".strip()
        )
    return answer


def _with_integers(tree: Tree, request: Request, start: Floats) -> None:
    """Our tree proves the bound. A named solver finds points, and may vouch for a large one."""
    point = tree.try_integers(start) if np.isfinite(start).all() else None
    tree.explore(1)
    if request.solver != "CLARABEL" and request.seconds and tree.bound < math.inf:
        size = np.maximum.reduce(tree.guesses)  # other branches need room that the root does not
        first = _ask(tree, request, size, point)
        tree.explore(_OWN_NODES)
        if first.claim == "optimal" and first.x is not None and not tree.closes(tree.bound):
            second = _ask(tree, request, sizes_at(first.x, 1e3 * size))
            if _vouch(tree, request, [first, second]):
                return
    tree.explore()


def _vouch(tree: Tree, request: Request, runs: list[Answer]) -> bool:
    """Accept a bound on which two runs in different units agree with our own best answer."""
    best, program = tree.answers.best(tree.bound), tree.compiled.program
    values = [program.value(run.x) for run in runs if run.claim == "optimal" and run.x is not None]
    if best is None or len(values) < 2 or choice.untried_note(tree.search.solver):
        return False
    bound = min(*values, best.cost) - best.slack
    if request.options or max(values) > best.cost + best.slack or not tree.closes(bound):
        return False
    tree.search.notes.append(
        f"The duals prove only {tree.bound:.9g}. The bound rests on two runs of {request.solver}, "
        "in different units, whose optimum was rechecked with the integers fixed."
    )
    tree.bound = max(tree.bound, bound)
    return True


def _record(tree: Tree) -> None:
    """Tell the search, and leave the model's variables and constraints with their values."""
    search, answers, compiled, root = tree.search, tree.answers, tree.compiled, tree.root
    model, best, prices = answers.model, answers.best(tree.bound), None
    for constraint in (*model.built.constraints, *answers.theirs.values()):
        additions.forget_duals(constraint)
    if best is not None:
        search.offer(best.policy, best.extra)
        proven = tree.closes(tree.bound, max(search.target_gap, 1e-6))
        if root is not None and root.x is not None and proven and not len(compiled.integers):
            compiled.load(root.x, root.duals)
            prices = {name: _price(row) for name, row in model.built.rows.items()}
    for variable in answers.variables:
        compiled.assign(variable, None if best is None else best.values[variable])
    search.prove(min(tree.bound, search.cost), "solver", prices)


def _price(row: cp.Constraint) -> float:
    """A row's dual value; 0 where it has room to spare, as the solver's is only nearly so."""
    used, allowed = (np.asarray(side.value).item() for side in row.args)
    return np.asarray(row.dual_value).item() if used >= allowed - 1e-6 * abs(allowed) else 0.0


def _conflict(tree: Tree) -> str:
    """Constraints that cannot all hold. Each is left out in turn, for good if that is no help."""
    answers, needed = tree.answers, dict(tree.answers.theirs)
    request = replace(tree.request, verbose=False)
    request = replace(request, deadline=min(request.deadline, time.monotonic() + _EXPLAINING))
    for place in answers.theirs:
        if request.seconds:
            compiled = answers.compiled([c for other, c in needed.items() if other != place])
            program = compiled.program.within(compiled.integers, compiled.low, compiled.high)
            guess = np.maximum.reduce(_guesses(answers, compiled, compiled.spread({})))
            if any(r.bound == math.inf for r in islice(rounds(program, [guess], request), 1)):
                del needed[place]
    names = [*answers.model.problem.named_limits, *needed]
    more = f" and {len(names) - 8:,} more" if len(names) > 8 else ""
    return f"all of these together: {', '.join(names[:8]) or 'the ranges of your variables'}{more}"


def _say_why(tree: Tree) -> None:
    """Note why the gap is open though there is time left."""
    search, claim = tree.search, tree.root.claim if tree.root else "stopped"
    if claim == "unbounded" and tree.bound == -math.inf and len(tree.answers.variables) > 1:
        raise InputError("The model is unbounded. Bound the variables that you added.")
    if tree.root and tree.root.error:
        search.notes.append(f"Clarabel failed: {tree.root.error}")
    elif claim in ("stopped", "timed out") and tree.request.options:
        search.notes.append(f"Clarabel {cvxpy_adapter.ENDINGS[claim]}.")
    elif claim == "infeasible":
        search.notes.append("Clarabel calls the model infeasible, but its duals do not prove that.")
    else:
        refusal = tree.answers.refusal if search.policy is None else ""
        what = f"last answer was refused: {refusal}" if refusal else "duals prove no closer bound"
        search.notes.append(
            f"The solver's {what}. The objective's terms may nearly cancel, or the constraints "
            "leave no room; see that each item that changes is allowed some misses."
        )
