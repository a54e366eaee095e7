"""HiGHS, the default solver: one run on a scaled program, or an LP that is solved many times.

HiGHS runs in a thread of its own while the caller's thread waits. So Ctrl-C is heard at once, the
caller sees each point as it is found, and a run that ignores its time limit can be left behind.
"""

import math
import sys
import threading
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from freshopt.core.errors import InputError
from freshopt.core.search import OptionValue
from freshopt.core.validate import Floats, Ints, shown
from freshopt.solvers.choice import unknown_option
from freshopt.solvers.milp.program import Outcome, Program, Request, Watch, seconds_until
from freshopt.solvers.milp.scaling import LARGEST_COST, Scaling

#: Tolerances on rows and integers.
USUAL, FINE = 1e-7, 1e-9
#: Seconds between two calls of a watcher.
_WATCH_EVERY = 0.5
#: Seconds that HiGHS is given to notice that it should stop, before it is left behind.
_GRACE = 1.0
#: Set for every run. HiGHS fails if the number of threads changes within a process.
_ALWAYS = {"output_flag": False, "log_to_console": False, "threads": 1, "small_matrix_value": 1e-12}
_OK, _ERROR = highspy.HighsStatus.kOk, highspy.HighsStatus.kError
_STATUS = highspy.HighsModelStatus
_STOPPED = (
    _STATUS.kTimeLimit,
    _STATUS.kInterrupt,
    _STATUS.kObjectiveTarget,
    _STATUS.kObjectiveBound,
    _STATUS.kIterationLimit,
    _STATUS.kSolutionLimit,
)


def run(
    program: Program, request: Request, start: Floats | None = None, watch: Watch | None = None
) -> Outcome:
    """One run of a fresh solver on a scaled program."""
    # Tight tolerances can give false infeasibility, so a run that checks another has the usual.
    fine_rows = request.presolve and not program.declared.any()
    options: dict[str, OptionValue] = {
        "output_flag": request.verbose,
        "solver": "ipm" if request.interior else "choose",
        "time_limit": request.seconds,
        "mip_rel_gap": 0.0,
        "mip_abs_gap": request.gap * request.unit,
        "objective_target": request.good_enough,
        "mip_feasibility_tolerance": FINE if request.delicate else USUAL,
        "primal_feasibility_tolerance": FINE if fine_rows else USUAL,
        **request.options,
    }
    if not request.presolve:
        options["presolve"] = "off"
    return Solver(program, options).solve(request.deadline, start, watch)


def check_options(options: Mapping[str, OptionValue]) -> None:
    """Refuse options that HiGHS does not have, or values that it does not take."""
    _configured({name: value for name, value in options.items() if name != "output_flag"})


class WarmLp:
    """A linear relaxation that is changed and solved again, each time from the last basis.

    Every number is in the caller's units. The scaling is that of the first program, and ``unit`` is
    roughly the size of its optimum. So begin with columns that are typical of those to come.
    """

    def __init__(self, program: Program, unit: float) -> None:
        self.scaling = Scaling(program, unit)
        options: dict[str, OptionValue] = {"presolve": "off", "primal_feasibility_tolerance": FINE}
        self.solver = Solver(self.scaling.program.relaxed(), options)

    def add_columns(self, cost: Floats, matrix: Any, lower: Floats, upper: Floats) -> None:
        """Append variables of ordinary size; ``matrix`` has a column for each, over all rows."""
        scaling, solver = self.scaling, self.solver
        scaling.columns = np.append(scaling.columns, np.ones(len(cost)))
        new = sparse.csc_array(sparse.diags_array(scaling.rows) @ sparse.csc_array(matrix))
        cost = np.minimum(cost * scaling.objective, LARGEST_COST)
        if solver.usable:
            status = solver.highs.addCols(
                len(cost), cost, lower, upper, new.nnz, new.indptr[:-1], new.indices, new.data
            )
            solver.usable = status != _ERROR

    def set_bounds(self, columns: Ints, lower: Floats, upper: Floats) -> None:
        """Change the bounds of some variables."""
        solver, scale = self.solver, self.scaling.columns[columns]
        if solver.usable:
            lower, upper = lower / scale, upper / scale
            status = solver.highs.changeColsBounds(len(columns), columns, lower, upper)
            solver.usable = status != _ERROR

    def solve(self, deadline: float) -> Outcome:
        """Solve by a ``time.monotonic()``. A failure gives the status ``failed``."""
        outcome = self._run(deadline)
        if outcome.status == "failed" and self.solver.usable:
            self.solver.highs.clearSolver()  # a basis that has gone bad is the usual cause
            again = self._run(deadline)
            outcome = replace(again, duals=outcome.duals) if again.duals is None else again
        return self.scaling.unscale(outcome)

    def _run(self, deadline: float) -> Outcome:
        highs = self.solver.highs
        if self.solver.usable:  # HiGHS counts its time over all runs
            highs.setOptionValue("time_limit", highs.getRunTime() + seconds_until(deadline))
        return self.solver.solve(deadline)


class Solver:
    """A HiGHS object with a scaled program in it."""

    def __init__(self, program: Program, options: Mapping[str, OptionValue]) -> None:
        self.highs = _configured(options)
        self.has_integers = bool(program.declared.any())
        #: The best point and bound that HiGHS's thread has reported, and our request to it.
        self.so_far, self.should_stop = Outcome("stopped"), False
        #: False if HiGHS refused the program, or is still at work on it.
        self.usable = self._load(program)

    def solve(
        self, deadline: float, start: Floats | None = None, watch: Watch | None = None
    ) -> Outcome:
        """Run until the deadline."""
        if not self.usable:
            return Outcome("failed", reason="HiGHS refused the model's numbers")
        self.should_stop = False
        if self.has_integers:
            self.highs.cbMipImprovingSolution.subscribe(self._on_point)
            self.highs.cbMipInterrupt.subscribe(self._on_bound)
            if start is not None:
                self.highs.setSolution(len(start), np.arange(len(start)), start)
        self.usable = False  # and so it stays, if the run is left behind or interrupted
        if not self._run_in_thread(deadline, watch):
            return self.so_far
        self.usable = True
        return self._outcome()

    def _load(self, program: Program) -> bool:
        matrix, lp = program.rows.tocsc(), highspy.HighsLp()
        lp.num_row_, lp.num_col_ = matrix.shape
        lp.col_cost_, lp.col_lower_, lp.col_upper_ = program.cost, program.lower, program.upper
        lp.row_lower_, lp.row_upper_ = program.row_lower, program.row_upper
        lp.a_matrix_.start_, lp.a_matrix_.index_ = matrix.indptr, matrix.indices
        lp.a_matrix_.value_ = matrix.data
        if self.has_integers:
            integer, continuous = highspy.HighsVarType.kInteger, highspy.HighsVarType.kContinuous
            lp.integrality_ = [integer if it else continuous for it in program.declared.tolist()]
        finite = np.isfinite(program.cost).all() and np.isfinite(matrix.data).all()
        return bool(finite) and self.highs.passModel(lp) != _ERROR

    def _run_in_thread(self, deadline: float, watch: Watch | None) -> bool:
        """False if HiGHS did not end in time, and was left behind."""
        ended = threading.Event()

        def work() -> None:
            try:
                self.highs.run()
            finally:
                ended.set()

        thread = threading.Thread(target=work, name="solver", daemon=True)
        thread.start()
        try:
            while not ended.wait(_WATCH_EVERY):
                if time.monotonic() > deadline + _GRACE:
                    return False
                if watch is not None and watch(self.so_far):
                    self.should_stop, deadline = True, min(deadline, time.monotonic())
        except KeyboardInterrupt:
            self.should_stop = True
            ended.wait(_GRACE)
            if watch is not None:
                watch(self.so_far)
            raise
        finally:
            self.should_stop = True
        thread.join()
        return True

    def _on_point(self, event: Any) -> None:
        self.so_far = replace(self.so_far, values=np.array(event.data_out.mip_solution))

    def _on_bound(self, event: Any) -> None:
        if math.isfinite(bound := event.data_out.mip_dual_bound):
            self.so_far = replace(self.so_far, bound=bound)
        event.data_in.user_interrupt = self.should_stop

    def _outcome(self) -> Outcome:
        status, info = self.highs.getModelStatus(), self.highs.getInfo()
        if status == _STATUS.kInfeasible:
            return Outcome("infeasible", bound=math.inf, ray=self._ray())
        if status in (_STATUS.kUnbounded, _STATUS.kUnboundedOrInfeasible):
            return Outcome("unbounded")
        found, solved = self.highs.getSolution(), status == _STATUS.kOptimal
        feasible = info.primal_solution_status == highspy.kSolutionStatusFeasible
        values = np.array(found.col_value) if feasible or solved else self.so_far.values
        duals = np.array(found.row_dual) if found.dual_valid and not self.has_integers else None
        if not solved and status not in _STOPPED:
            reason = f"HiGHS ended with status '{self.highs.modelStatusToString(status)}'"
            return Outcome("failed", values, duals=duals, reason=reason)
        if self.has_integers:
            bound = info.mip_dual_bound if math.isfinite(info.mip_dual_bound) else -math.inf
        else:
            bound = info.objective_function_value if solved else -math.inf
        late = status == _STATUS.kTimeLimit
        return Outcome("optimal" if solved else "stopped", values, bound, duals, timed_out=late)

    def _ray(self) -> Floats | None:
        if self.has_integers:
            return None
        _, exists = self.highs.getDualRayExist()
        if not exists:
            return None
        _, _, ray = self.highs.getDualRay()
        return np.array(ray)


def _configured(options: Mapping[str, OptionValue]) -> Any:
    """A fresh HiGHS object, since options would persist on one that is used again."""
    highs = highspy.Highs()
    for name, value in {**_ALWAYS, **options}.items():
        status, _ = highs.getOptionType(name)
        if status != _OK:
            known = [name for name in dir(highspy.HighsOptions) if not name.startswith("_")]
            raise unknown_option("HiGHS", name, known)
        if highs.setOptionValue(name, str(value)) != _OK:
            _, default = highs.getOptionValue(name)
            raise InputError(
                f"Solver option {name} is {shown(value)}, which HiGHS refuses. Give a value of "
                f"the kind of its default, {shown(default)}."
            )
    if options.get("output_flag"):
        highs.cbLogging.subscribe(lambda event: sys.stderr.write(event.message))
    return highs
