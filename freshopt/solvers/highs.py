"""Linear and mixed-integer programs on HiGHS, scaled so that the user's units do not matter."""

import math
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import highspy
import numpy as np
from scipy import sparse

from freshopt.core.errors import SolverError
from freshopt.core.validate import Bools, Floats

#: The size at which an objective reaches a solver. Solvers' tolerances are absolute, near 1e-7,
#: and add up over the variables; at this size their sum stays far below any gap we prove.
OBJECTIVE_SIZE = 1e5
#: Tolerances on rows and integers.
_USUAL, _FINE = 1e-7, 1e-9
#: Seconds that HiGHS is given to notice that it should stop, before it is left behind.
_GRACE = 1.0


@dataclass(frozen=True)
class Program:
    """Minimise cost·x + constant, with row_lower ≤ matrix·x ≤ row_upper and lower ≤ x ≤ upper."""

    cost: Floats
    matrix: Any
    row_lower: Floats
    row_upper: Floats
    lower: Floats
    upper: Floats
    integer: Bools | None = None
    constant: float = 0.0


@dataclass(frozen=True)
class Outcome:
    """What a solver claims, in the caller's units. ``duals`` are those of a solved LP."""

    status: Literal["optimal", "stopped", "infeasible", "unbounded"]
    values: Floats | None = None
    bound: float = -math.inf
    duals: Floats | None = None


def solve(
    program: Program,
    *,
    unit: float,
    seconds: float,
    gap: float = 0.0,
    good_enough: float = -math.inf,
    presolve: bool = True,
    interior: bool = False,
    delicate: bool = False,
    start: Floats | None = None,
    watch: Callable[[Outcome], object] | None = None,
) -> Outcome:
    """Solve a program.

    Args:
        unit: roughly the size of the optimal objective.
        gap: the absolute gap at which to stop.
        good_enough: an objective value at which to stop.
        interior: solve an LP by the interior-point method, which suits large ones.
        delicate: hold a MILP to the tolerance of an LP. Its presolve can otherwise take a
            continuous variable near 1e-6 for 0, and prove a false bound.
        start: a feasible point to begin from.
        watch: called with the best point and bound so far, now and then and on Ctrl-C. If it
            returns true, the solver stops.
    """
    if len(program.cost) == 0:
        if (program.row_lower <= 0).all() and (program.row_upper >= 0).all():
            return Outcome("optimal", program.cost, program.constant, 0 * _row_scales(program))
        return Outcome("infeasible", bound=math.inf)
    deadline = time.monotonic() + seconds
    # A claim of infeasibility, like a failure, is believed only without presolve, and at the
    # usual tolerance.
    for attempt in ("choose", "off") if presolve else ("off",):
        run, fine = _Run(program, unit, start), _USUAL if attempt == "off" else _FINE
        run.set_options(
            output_flag=False,
            threads=1,
            presolve=attempt,
            solver="ipm" if interior else "choose",
            time_limit=max(0.0, deadline - time.monotonic()),
            mip_rel_gap=0.0,
            mip_abs_gap=gap * run.scale,
            objective_target=(good_enough - program.constant) * run.scale,
            mip_feasibility_tolerance=fine if delicate else _USUAL,
            primal_feasibility_tolerance=_USUAL if run.integral else fine,
            small_matrix_value=1e-12,
        )
        outcome = run.finish(deadline, watch)
        if outcome is not None and outcome.status in ("optimal", "stopped"):
            break
    if outcome is None:
        reason = run.highs.modelStatusToString(run.highs.getModelStatus())
        raise SolverError(f"HiGHS failed with status '{reason}'. Try another --method or --solver.")
    return outcome


class _Run:
    """One call of a fresh solver, in a thread so that Ctrl-C is heard at once."""

    def __init__(self, program: Program, unit: float, start: Floats | None) -> None:
        self.program = program
        self.scale = OBJECTIVE_SIZE / unit if unit > 0 else 1.0
        self.rows = _row_scales(program)
        self.integral = program.integer is not None and bool(program.integer.any())
        self.highs = highspy.Highs()
        self.stop = False
        self.values = start
        self.bound = -math.inf

    def set_options(self, **options: Any) -> None:
        for name, value in options.items():
            if self.highs.setOptionValue(name, value) != highspy.HighsStatus.kOk:
                raise SolverError(f"HiGHS refused the option {name} = {value!r}.")

    def finish(self, deadline: float, watch: Callable[[Outcome], object] | None) -> Outcome | None:
        self._load()
        if self.values is not None:
            self.highs.setSolution(len(self.values), np.arange(len(self.values)), self.values)
        if self.integral:
            self.highs.cbMipImprovingSolution.subscribe(self._on_point)
            self.highs.cbMipInterrupt.subscribe(self._on_bound)
        done = threading.Event()

        def work() -> None:
            try:
                self.highs.run()
            finally:
                done.set()

        thread = threading.Thread(target=work, name="solver", daemon=True)
        thread.start()
        try:
            while not done.wait(0.5):
                if time.monotonic() > deadline + _GRACE:
                    return self._so_far()
                if watch is not None and watch(self._so_far()):
                    self.stop, deadline = True, min(deadline, time.monotonic())
        except KeyboardInterrupt:
            self.stop = True
            done.wait(_GRACE)
            if watch is not None:
                watch(self._so_far())
            raise
        finally:
            self.stop = True
        thread.join()
        return self._outcome()

    def _load(self) -> None:
        program, lp = self.program, highspy.HighsLp()
        matrix = sparse.csc_array(sparse.diags_array(self.rows) @ sparse.csr_array(program.matrix))
        lp.num_row_, lp.num_col_ = matrix.shape
        lp.col_cost_ = np.clip(program.cost * self.scale, None, 1e18)  # a lower cost only relaxes
        lp.col_lower_, lp.col_upper_ = program.lower, program.upper
        lp.row_lower_, lp.row_upper_ = program.row_lower * self.rows, program.row_upper * self.rows
        lp.a_matrix_.start_, lp.a_matrix_.index_ = matrix.indptr, matrix.indices
        lp.a_matrix_.value_ = matrix.data
        if program.integer is not None and self.integral:
            kinds = highspy.HighsVarType.kContinuous, highspy.HighsVarType.kInteger
            lp.integrality_ = [kinds[whole] for whole in program.integer.tolist()]
        if self.highs.passModel(lp) == highspy.HighsStatus.kError:
            raise SolverError("HiGHS refused the model. Check its numbers for NaN or infinity.")

    def _on_point(self, event: Any) -> None:
        self.values = np.array(event.data_out.mip_solution)

    def _on_bound(self, event: Any) -> None:
        if math.isfinite(bound := event.data_out.mip_dual_bound):
            self.bound = bound
        event.data_in.user_interrupt = self.stop

    def _unscaled(self, objective: float) -> float:
        return objective / self.scale + self.program.constant

    def _so_far(self) -> Outcome:
        return Outcome("stopped", self.values, self._unscaled(self.bound))

    def _outcome(self) -> Outcome | None:
        known = highspy.HighsModelStatus
        status, info = self.highs.getModelStatus(), self.highs.getInfo()
        if status == known.kInfeasible:
            return Outcome("infeasible", bound=math.inf)
        if status in (known.kUnbounded, known.kUnboundedOrInfeasible):
            return Outcome("unbounded")
        stops = known.kTimeLimit, known.kInterrupt, known.kObjectiveTarget
        if status != known.kOptimal and status not in stops:
            return None
        found = self.highs.getSolution()
        feasible = info.primal_solution_status == highspy.kSolutionStatusFeasible
        values = np.array(found.col_value) if feasible or status == known.kOptimal else None
        if self.integral:
            bound = self._unscaled(info.mip_dual_bound)
            bound = bound if math.isfinite(bound) else -math.inf
            return Outcome("stopped" if status in stops else "optimal", values, bound)
        if status in stops:
            return Outcome("stopped", values)
        duals = np.array(found.row_dual) * self.rows / self.scale
        return Outcome("optimal", values, self._unscaled(info.objective_function_value), duals)


def _row_scales(program: Program) -> Floats:
    """Powers of two that centre each row's entries on 1 and keep the largest below 1e5."""
    size = abs(sparse.csr_array(program.matrix, dtype=float))
    size.eliminate_zeros()
    scales = np.ones(size.shape[0])
    used = np.diff(size.indptr) > 0
    if used.any():
        starts = size.indptr[:-1][used]
        large = np.maximum.reduceat(size.data, starts)
        small = np.minimum.reduceat(size.data, starts)
        middle = np.maximum(np.sqrt(large) * np.sqrt(small), large / 1e5)
        scales[used] = 2.0 ** -np.clip(np.round(np.log2(middle)), -1000, 1000)
    return scales
