"""Find the best point of a program, and prove a bound that does not rest on a solver's word.

Solvers are good at finding points, and a point is easy to check. Their bounds are another matter:
on badly scaled programs, presolve and tolerances have made them prove false optima. So what a
solver says of its bound, or of infeasibility, is a *claim*, which counts only as far as something
else confirms it.

``MilpSolve.search`` looks for the best point:

1. Presolve, and solve the linear relaxation. Its duals give a safe bound, which by itself usually
   closes the gap of a large program.
2. In a large program, solve *cores* first. A core is the program with all variables fixed at their
   values in the relaxation, except those with the smallest reduced costs (Balas and Zemel's core
   problem). HiGHS finds in seconds there what it can seek for minutes in the whole.
3. Run the solver on the whole program, which gives the claim.

``MilpSolve.confirm`` then raises the proven bound towards the claim, and stops once that is done:

4. Run our own branch and bound for a few nodes. That closes most small programs.
5. Run the solver again without its presolve, and take the bound on which both runs agree, less
   what their tolerances may have added.
6. If the claim is in doubt, go on with our own branch and bound for many nodes.

Every point from any step goes to the :class:`Incumbent`, which makes it exact and asks the caller
whether it is allowed. Every call to a solver goes through :func:`run_solver`.
"""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from freshopt.core.errors import InputError
from freshopt.core.search import Search
from freshopt.core.validate import Bools, Floats
from freshopt.solvers import choice
from freshopt.solvers.milp import highs
from freshopt.solvers.milp.branch_and_bound import BranchAndBound, can_list
from freshopt.solvers.milp.presolve import Propagator, tightened, widened, without_fixed
from freshopt.solvers.milp.program import (
    EPSILON,
    TIMED_OUT,
    Accept,
    Box,
    Outcome,
    Program,
    Request,
    Watch,
)
from freshopt.solvers.milp.safe_bound import SafeBound, linear_bound, proves_infeasible
from freshopt.solvers.milp.scaling import ORDINARY, Scaling, within_tolerances

#: How often the program may be scaled afresh, as the size of its optimum becomes known.
_RESCALINGS = 5
#: How many variables stay open in each core: one takes a moment, and one takes seconds.
_CORES = (400, 4000)
#: The nodes of steps 4 and 6. One takes about a millisecond.
_FEW_NODES, _MANY_NODES = 300, 20_000
#: In a large program a node takes longer, so it counts once more for every so many entries.
_ENTRIES = 3000
#: With more open integers than this, step 4 seldom closes the gap, and gets a third of its nodes.
_FEW_INTEGERS = 40
#: Costs that differ by this fraction of the objective's size are the same to a solver.
_SAME_COST = 1e-9
#: A range that propagation leaves this narrow is of the size of a row's slack.
_SQUEEZED = 1e-9
#: Solvers prune a node whose bound comes within about this of their best point, as scaled.
_PRUNING = 1e-5
#: A second run's objective is enlarged at most so many times, or its rounding nears the tolerances.
_MOST_ENLARGED = 1000.0
#: A gap below this is the rounding of a safe bound.
_LEAST_GAP = 5e-14
#: A point that keeps every row to this fraction would gain nothing from being solved again.
_EXACT = 1e-11
#: Seconds past the deadline in which a point may still be completed, rather than be lost.
_OVERTIME = 1.0


class Result(NamedTuple):
    """The best accepted point, a bound that holds, and why that is short of the gap, if it is.

    The bound is infinite if there is proven to be no point.
    """

    values: Floats | None
    bound: float
    notes: tuple[str, ...]


def solve_milp(program: Program, request: Request, accept: Accept) -> Result:
    """Find the best point that ``accept`` allows, and prove it."""
    run = MilpSolve(program, request, accept)
    run.search()
    run.confirm()
    return Result(run.best.point, min(run.bound, run.best.cutoff), tuple(run.notes))


class MilpSolve:
    """:func:`solve_milp` in two halves, for a caller that may find the second not worth its time.

    Args:
        request: here its ``gap`` is a fraction of the best cost.
        cutoff: only cheaper points are sought.
        attained: whether some point of this program is known to cost no more than the cutoff.
        watch: called now and then with the proven bound. If it returns true, the solve stops.
    """

    def __init__(
        self,
        program: Program,
        request: Request,
        accept: Accept,
        *,
        cutoff: float = math.inf,
        attained: bool = False,
        watch: Callable[[float], object] | None = None,
    ) -> None:
        self.program, self.request = program, request
        self.best = Incumbent(program, request, accept, cutoff)
        #: What is proven.
        self.bound = -math.inf
        #: What the solver says.
        self.claim = Outcome("stopped")
        self.notes: list[str] = []
        self._attained, self._watch = attained, watch
        self._stopped_by_caller = False
        #: Whether the first run was stopped only to leave time for a second.
        self._cut_short = False
        #: The safe bound of the relaxation, whose reduced costs go on fixing variables.
        self._root: SafeBound | None = None

    @property
    def done(self) -> bool:
        """Whether the gap is proven, or the solve has to stop."""
        return self.bound >= self.best.goal or self._stopped_by_caller or self.request.seconds == 0

    # Steps 1 to 3: the best point, and a claim.

    def search(self) -> None:
        """Look for the best point. Begin again if the objective's size was badly guessed."""
        if can_list(self.program, self.program.box):  # step 4 will list it, so no LP is needed
            self.claim = self._ask_solver(self.program, self._solver_request())
            return
        for _ in range(_RESCALINGS):
            guess = self.best.unit
            relaxed = self._solve_relaxation()
            if relaxed is not None and guess / 100 <= self.best.unit <= 100 * guess:
                self._first_run(*relaxed)
                # The solver's gap is absolute, so even a guess a little high can stop it early.
                stopped_early = self.claim.status == "optimal" and self.claim.bound < self.best.goal
                least = guess / 1.1 if stopped_early else guess / 100
                if least <= self.best.unit <= 100 * guess:
                    return
            if self.done:
                return

    def _solve_relaxation(self) -> tuple[Program, Outcome] | None:
        """Step 1. Returns the presolved program and its relaxation's outcome, if it has points."""
        best, ceiling = self.best, self._ceiling
        self._root = None
        if (box := self._narrow_box()) is None:
            return None
        tight = tightened(self.program.within(box))
        for_solver = tight.within(widened(box, self.program))
        request = self.request if self.request.uses_highs else self.request.auxiliary()
        request = replace(request, unit=best.unit, good_enough=-math.inf, interior=_is_large(tight))
        # The integers become implied ones, not continuous, so that scaling leaves them as they are.
        outcome = run_solver(replace(for_solver, implied=for_solver.whole), request)
        if proves_infeasible(tight, box, outcome.ray):
            self._prove(ceiling)
            return None

        if (point := outcome.values) is not None:
            if tight.nearly_whole(point):
                best.try_rough(point)
            if best.point is None:
                best.unit = tight.size(point) or best.unit
        if outcome.duals is not None:
            self._root = SafeBound(tight, box, outcome.duals)
        if self._root is not None and self._root.value > -math.inf:
            bound = self._root.value
        else:
            bound = linear_bound(tight, box, outcome.duals, point)
        self._prove(min(bound, ceiling))
        return for_solver, outcome

    def _first_run(self, program: Program, relaxed: Outcome) -> None:
        """Steps 2 and 3. A solver that the user named always runs, even if the gap is closed."""
        highs_runs = self.request.uses_highs
        if highs_runs and not program.declared.any():
            self.claim = relaxed
            return
        if highs_runs and self.done:
            return
        request = self._solver_request()
        if highs_runs and _is_large(program):
            self._search_cores(program, relaxed, request)
            if self.done or (box := self._narrow_box()) is None:
                return
            program = program.within(widened(box, self.program))
        elif _tolerance_allowance(program, request.unit) is not None:
            # A claim that leaves no time for a second run would count for nothing.
            request = replace(request, deadline=request.deadline - request.seconds / 2)
        self.claim = self._ask_solver(program, request)
        self._cut_short = self.claim.status == "stopped" and request.seconds == 0

    def _search_cores(self, program: Program, relaxed: Outcome, request: Request) -> None:
        """Step 2. Only the points count: a core's bound says nothing of the whole."""
        point, duals = relaxed.values, relaxed.duals
        if point is None or duals is None:
            return
        reduced_cost = np.abs(program.cost - program.rows.T @ duals)
        at_bound = (point == program.lower) | (point == program.upper)
        can_fix = at_bound & (reduced_cost > 1e-13 * request.unit) & (program.lower < program.upper)
        order = np.flatnonzero(can_fix)[np.argsort(reduced_cost[can_fix], kind="stable")]
        closes_gap = max(self.bound + request.gap * request.unit, request.good_enough)
        for size in _CORES:
            if self.done:
                return
            deadline = time.monotonic() + request.seconds / 8
            brief = replace(request, deadline=deadline, gap=request.gap / 4, good_enough=closes_gap)
            self._ask_solver(program.fixing(order[size:], point), brief)

    # Steps 4 to 6: as much of the claim as can be confirmed.

    def confirm(self, cutoff: float = math.inf) -> None:
        """Raise the proven bound to the solver's claim, or find the points that it missed."""
        self.best.cutoff = min(self.best.cutoff, cutoff)
        if self.claim.status == "unbounded" and self.bound == -math.inf:
            return
        doubt = ""
        if not self.done and (box := self._narrow_box()) is not None:
            doubt = self._test_claim(box)
        self._explain(doubt)

    def _test_claim(self, box: Box) -> str:
        """Steps 4 to 6. Returns why the claim is in doubt, if it is."""
        tight = tightened(self.program.within(box))
        tree = BranchAndBound(tight, self.best, self.bound)
        node_weight = 1 + tree.program.rows.nnz // _ENTRIES
        few = _FEW_NODES if tree.program.declared.sum() <= _FEW_INTEGERS else _FEW_NODES // 3
        # A solver that the user's own limits stopped is followed no further than it went.
        enough = self.claim.bound if self.claim.status == "stopped" else math.inf
        self._branch(tree, 1 + few // node_weight, enough)

        doubt = self._flaw_in_claim()
        unconfirmed = self.bound < self.claim.bound or self._cut_short
        unsettled = bool(tree.open) or self.bound == -math.inf
        if unconfirmed and unsettled and not doubt and not self.done:
            doubt = self._second_run(tight, box)

        if doubt:
            self._branch(tree, _MANY_NODES // node_weight, enough)
        return self._flaw_in_claim() or doubt

    def _branch(self, tree: BranchAndBound, nodes: int, enough: float) -> None:
        """Steps 4 and 6, a hundred nodes at a time so that the caller hears of the bound."""
        for searched in range(0, nodes, 100):
            if self.done or not any(node.bound < enough for node in tree.open):
                break
            tree.search(min(100, nodes - searched), self.request.deadline, enough)
            self._prove(tree.bound)
        self._prove(tree.bound)

    def _second_run(self, tight: Program, box: Box) -> str:
        """Step 5. Returns why the claim is in doubt, if it is."""
        best, bounds = self.best, widened(box, self.program)
        program = tight.within(bounds)
        if (allowance := _tolerance_allowance(program, best.unit)) is None:
            # A full row squeezes its variables into its slack, and scaling takes them for tiny.
            squeezed = ~program.whole & (box.upper - box.lower < _SQUEEZED)
            lower = np.where(squeezed, self.program.lower, bounds.lower)
            upper = np.where(squeezed, self.program.upper, bounds.upper)
            program = tight.within(Box(lower, upper))
            allowance = _tolerance_allowance(program, best.unit)
        if allowance is None:
            return "The model's numbers are too far apart for a solver's tolerances"

        request = _second_request(self._solver_request(), allowance)
        second = self._ask_solver(program, request)
        allowance = _tolerance_allowance(program, request.unit) or allowance
        if self.claim.status == "stopped" and second.status != "stopped" and not self.done:
            # The second run ended with time to spare, so the first gets another chance to end.
            self.claim = self._ask_solver(program, self._solver_request())
        first = self.claim
        if self._contradicted(first) or self._contradicted(second):
            self.claim = max(first, second, key=lambda outcome: outcome.bound)
            return self._flaw_in_claim()

        self._prove(min(min(first.bound, second.bound) - allowance, best.cutoff))
        both_stopped = first.status == "stopped" and second.status == "stopped"
        claimed = min(first.bound, best.cutoff) - self._same_cost
        agreed = claimed > -math.inf and self.bound >= claimed
        if self.done or both_stopped or agreed:
            return ""
        return "A second run, without presolve, did not confirm the solver's claim"

    def _flaw_in_claim(self) -> str:
        """Why the solver's claim is of no use, if that is plain from the points that we know."""
        if self.claim.status == "failed":
            return f"The solver failed ({self.claim.reason})"
        if self.claim.status == "unbounded":
            return "The solver wrongly called the model unbounded"
        if self._contradicted(self.claim):
            return "The solver claimed a bound that a policy contradicts"
        point = self.claim.values
        if point is not None and self.program.value(point) < self.best.cutoff - self._same_cost:
            return "The solver's best point holds only within its tolerances"
        return ""

    def _contradicted(self, claim: Outcome) -> bool:
        known = self.best.cutoff if self._attained else self.best.value
        return claim.bound > known + self._same_cost

    def _explain(self, doubt: str) -> None:
        """Note why the gap is open. A wrong or failed solver is noted even if it is closed."""
        time_left = self.request.seconds > 0
        caller_content = self._stopped_by_caller and time_left
        is_open = self.bound < self.best.goal and not caller_content
        if self._contradicted(self.claim) or self.claim.status == "failed" or (doubt and is_open):
            why = self._flaw_in_claim() or doubt
            self.notes.append(f"{why}, so only what was proven without it counts.")
        elif is_open and self.claim.timed_out and time_left and not self._cut_short:
            self.notes.append(TIMED_OUT)
        elif is_open and self.bound < self.claim.bound - self._same_cost:
            why = "the model's numbers are too fine" if time_left else "time ran out"
            self.notes.append(f"The solver claims more than could be confirmed: {why}.")

    # What both halves use.

    def _narrow_box(self) -> Box | None:
        """Bounds on the points worth finding. If there is none, prove that and return None."""
        best, ceiling = self.best, self._ceiling
        if self._root is None:
            box, proven_if_empty = self.program.box, ceiling
        else:
            box, proven_if_empty = self._root.fix(best.cutoff + _SAME_COST * best.unit), best.cutoff
        if (narrowed := Propagator(self.program).narrow(box, ceiling)) is None:
            self._prove(proven_if_empty)
        return narrowed

    def _ask_solver(self, program: Program, request: Request) -> Outcome:
        """Run the solver from the best point, and try its own points as they come."""
        last_tried = np.zeros(0)

        def watch(so_far: Outcome) -> bool:
            nonlocal last_tried
            if so_far.values is not None and not np.array_equal(so_far.values, last_tried):
                last_tried = so_far.values
                self.best.try_rough(so_far.values)
            self._prove(self.bound)  # nothing new, but the caller may wish to stop
            return self.done

        outcome = run_solver(program, request, self.best.point, watch)
        watch(outcome)
        return outcome

    def _solver_request(self) -> Request:
        """The solver gets most of the gap, taken of the least that the optimum is likely to be."""
        unit = self.best.unit or 1.0
        least = min(unit, abs(self.best.cutoff), max(self.bound, unit / 2))
        return replace(self.request, unit=unit, gap=0.8 * self.request.gap * least / unit)

    def _prove(self, bound: float) -> None:
        self.bound = max(self.bound, bound)
        # Where large terms cancel, their rounding is a real part of the objective's value.
        rounding = 4 * EPSILON * max(self.best.unit, abs(self.program.constant))
        if self._watch is not None and self._watch(self.bound - rounding):
            self._stopped_by_caller = True

    @property
    def _ceiling(self) -> float:
        """A cutoff that leaves the best point well inside, so that no LP is barely feasible."""
        return self.best.cutoff + self.best.unit / 100

    @property
    def _same_cost(self) -> float:
        """A difference in cost that means nothing."""
        return max(self.request.gap / 10, _SAME_COST) * self.best.unit


def _is_large(program: Program) -> bool:
    """Whether a core would be much smaller than the program."""
    open_integers = program.declared & program.open_integers(program.box)
    return int(open_integers.sum()) >= 2 * _CORES[0]


def _tolerance_allowance(program: Program, unit: float) -> float | None:
    """How much a solver's tolerances may have added to its bound; None if there is no telling.

    Each reduced cost may have the wrong sign by the dual tolerance, over its variable's range.
    """
    scaling = Scaling(without_fixed(program).program, unit)
    scaled = scaling.program
    if not within_tolerances(scaled):
        return None
    # Scaling has brought a variable with a wider range, or none, to about this size.
    ranges = np.minimum(scaled.upper - scaled.lower, np.where(scaled.whole, 1e6, ORDINARY))
    return (highs.USUAL * float(ranges.sum()) + _PRUNING) / scaling.objective


def _second_request(first: Request, allowance: float) -> Request:
    """A run without presolve: by the same solver if that can be turned off, and else by HiGHS.

    Tolerances are absolute, so the objective is enlarged until their allowance is a tenth of the
    gap. Scaling does that when it is told of a smaller unit.
    """
    same_solver = first.uses_highs or choice.dialect(str(first.solver)).no_presolve
    second = first if same_solver else first.auxiliary()
    room = max(first.gap * first.unit / 10, allowance / _MOST_ENLARGED)
    times = max(allowance / room, 1.0)
    return replace(second, presolve=False, unit=first.unit / times, gap=first.gap * times)


class Incumbent:
    """The cheapest point that ``accept`` has passed. Only points under ``cutoff`` are sought.

    Each ``try_`` method returns whether it came to an allowed point, be that the best or not.
    """

    def __init__(
        self, program: Program, request: Request, accept: Accept, cutoff: float = math.inf
    ) -> None:
        self.program, self.request, self.accept, self.cutoff = program, request, accept, cutoff
        self.point: Floats | None = None
        self.value = math.inf
        #: The size of the objective, as far as it is known.
        self.unit = request.unit

    @property
    def goal(self) -> float:
        """The bound that would close the gap."""
        if self.cutoff == math.inf:
            return math.inf
        if self.value <= self.request.good_enough:
            return -math.inf
        return self.cutoff - max(self.request.gap, _LEAST_GAP) * abs(self.cutoff)

    def try_start(self, point: Floats) -> bool:
        """Try the integers of any point, where they are whole. NaN is a value that is not known."""
        return self.try_partial(point, self.program.declared & (point == point.round()))

    def try_rough(self, point: Floats) -> bool:
        """Try a solver's point, which keeps its rows and its integers only to a tolerance.

        The integers are rounded. If that breaks a row, the rest is solved for again: with a big
        M, a binary of 1e-9 can have paid for the whole of it.
        """
        program, rounded = self.program, self.program.rounded(point)
        if program.whole.all():
            return self.try_exact(rounded)
        if (program.excess(rounded) <= _EXACT).all():
            return self.try_exact(rounded) or self.try_partial(rounded, program.whole)
        return self.try_partial(rounded, program.whole) or self.try_exact(rounded)

    def try_partial(self, point: Floats, known: Bools) -> bool:
        """Try the known values of a point, with the best that a solver finds for the others."""
        program = self.program
        if ((point < program.lower) | (point > program.upper))[known].any():
            return False
        reduced = without_fixed(program.fixing(known, point))
        rest = reduced.program
        if reduced.impossible or (box := Propagator(rest).narrow(rest.box)) is None:
            return False
        deadline = time.monotonic() + self.request.seconds / 4 + _OVERTIME
        request = replace(self.request.auxiliary(), unit=self.unit, deadline=deadline)
        values = run_solver(rest.within(widened(box, rest)), request).values
        return values is not None and self.try_exact(reduced.restore(rest.rounded(values)))

    def try_exact(self, point: Floats) -> bool:
        """Try a point whose integers are whole, and keep it if it is the best yet."""
        program = self.program
        point = np.clip(point, program.lower, program.upper)
        if program.crossed or not program.keeps_integer_rows(point) or not self.accept(point):
            return False
        if (value := program.value(point)) < self.value:
            self.point, self.value, self.cutoff = point, value, min(self.cutoff, value)
            self.unit = program.size(point) or self.unit
        return True


def run_solver(
    program: Program, request: Request, start: Floats | None = None, watch: Watch | None = None
) -> Outcome:
    """One run of a solver, from the point ``start`` if one is given. Nothing of it is checked.

    The solver gets the program scaled and without its fixed variables. One that fails gives the
    status ``failed``, never an exception.
    """
    reduced = without_fixed(program)
    if reduced.impossible:
        return Outcome("infeasible", bound=math.inf)
    scaling = Scaling(reduced.program, request.unit)

    def restore(outcome: Outcome) -> Outcome:
        return reduced.restore_outcome(scaling.unscale(outcome))

    if not reduced.columns.any():
        return restore(Outcome("optimal", values=np.zeros(0), bound=0.0, duals=np.zeros(0)))
    if request.uses_highs:
        run = highs.run
    else:
        from freshopt.solvers.milp.other_solvers import run
    request = scaling.scale_request(request)
    start = None if start is None else start[reduced.columns] / scaling.columns
    relay = None if watch is None else lambda so_far: watch(restore(so_far))

    outcome = run(scaling.program, request, start, relay)
    if outcome.status not in ("optimal", "stopped") and request.presolve and request.uses_highs:
        # Presolve is behind most failures and false verdicts, and hides the ray of a true one.
        again = run(scaling.program, replace(request, presolve=False, interior=False), start, relay)
        if again.status != "failed" or again.values is not None:
            outcome = again
    return restore(outcome)


def check_solver(search: Search, *, integers: bool) -> None:
    """Refuse a solver that is missing or of the wrong kind, and options that it does not have."""
    request = Request.of(search, unit=1.0, gap=0.0)
    if request.uses_highs:
        highs.check_options(request.options)
        return
    from freshopt.solvers.milp import other_solvers

    if integers and choice.family(str(request.solver)) in choice.CONTINUOUS:
        raise InputError(
            f"--solver is '{request.solver}', which is of the wrong kind: it takes no integers, "
            "and this model has some. Use highs, scip, cbc or glpk."
        )
    other_solvers.check(request)
    if note := choice.untried_note(request.solver):
        search.notes.append(note)
