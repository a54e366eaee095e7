"""HiGHS, on a program that is already scaled."""

import math
import sys
import threading
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import highspy
import numpy as np

from freshopt.core.errors import InputError
from freshopt.core.search import OptionValue
from freshopt.core.validate import Floats, shown
from freshopt.solvers.milp.program import Outcome, Program, Request, Watch
from freshopt.solvers.options import unknown_option

#: Tolerances on rows and integers.
USUAL, FINE = 1e-7, 1e-9
#: Seconds that HiGHS is given to notice that it should stop, before it is left behind.
_GRACE = 1.0
_OK, _STATUS = highspy.HighsStatus.kOk, highspy.HighsModelStatus
_STOPS = (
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
    """One run of a fresh solver."""
    # Tight tolerances can give false infeasibility, so a run that checks another has the usual.
    fine = FINE if request.presolve else USUAL
    ours: dict[str, OptionValue] = {
        "output_flag": request.verbose,
        "solver": "ipm" if request.interior else "choose",
        "time_limit": request.seconds,
        "mip_rel_gap": 0.0,
        "mip_abs_gap": request.gap * request.unit,
        "objective_target": request.good_enough,
        "mip_feasibility_tolerance": FINE if request.delicate else USUAL,
        "primal_feasibility_tolerance": USUAL if program.declared.any() else fine,
    }
    off = {} if request.presolve else {"presolve": "off"}
    solver = Solver(program, {**ours, **request.options, **off})
    return solver.solve(request.deadline, start, watch)


def check_options(options: Mapping[str, OptionValue]) -> None:
    """Refuse options that HiGHS does not have, or values that it does not take."""
    _configured({name: value for name, value in options.items() if name != "output_flag"})


def _configured(options: Mapping[str, OptionValue]) -> Any:
    highs = highspy.Highs()
    ours = {"output_flag": False, "log_to_console": False, "threads": 1}
    for name, value in {**ours, "small_matrix_value": 1e-12, **options}.items():
        if highs.getOptionType(name)[0] != _OK:
            known = [name for name in dir(highspy.HighsOptions) if not name.startswith("_")]
            raise unknown_option("HiGHS", name, known)
        if highs.setOptionValue(name, str(value)) != _OK:
            raise InputError(
                f"Solver option {name} is {shown(value)}, which HiGHS refuses. Give a value of "
                f"the kind of its default, {shown(highs.getOptionValue(name)[1])}."
            )
    if options.get("output_flag"):
        highs.cbLogging.subscribe(lambda event: sys.stderr.write(event.message))
    return highs


class Solver:
    """A HiGHS object with a program in it. It runs in a thread, so that Ctrl-C is heard at once."""

    def __init__(self, program: Program, options: Mapping[str, OptionValue]) -> None:
        self.highs, self.integral = _configured(options), bool(program.declared.any())
        self.so_far, self.stop = Outcome("stopped"), False
        #: False if HiGHS refused the program, or is still at work on it.
        self.usable = self._load(program)

    def solve(
        self, deadline: float, start: Floats | None = None, watch: Watch | None = None
    ) -> Outcome:
        """Run until the deadline."""
        if not self.usable:
            return Outcome("failed", reason="HiGHS refused the model's numbers")
        self.stop = False
        if self.integral:
            self.highs.cbMipImprovingSolution.subscribe(self._on_point)
            self.highs.cbMipInterrupt.subscribe(self._on_bound)
            if start is not None:
                self.highs.setSolution(len(start), np.arange(len(start)), start)
        self.usable = False
        self.usable = self._wait(self.highs.run, deadline, watch)
        return self._outcome() if self.usable else self.so_far

    def _wait(self, work: Callable[[], object], deadline: float, watch: Watch | None) -> bool:
        done = threading.Event()

        def finish() -> None:
            try:
                work()
            finally:
                done.set()

        thread = threading.Thread(target=finish, name="solver", daemon=True)
        thread.start()
        try:
            while not done.wait(0.5):
                if time.monotonic() > deadline + _GRACE:
                    return False
                if watch is not None and watch(self.so_far):
                    self.stop, deadline = True, min(deadline, time.monotonic())
        except KeyboardInterrupt:
            self.stop = True
            done.wait(_GRACE)
            if watch is not None:
                watch(self.so_far)
            raise
        finally:
            self.stop = True
        thread.join()
        return True

    def _load(self, program: Program) -> bool:
        matrix, lp = program.rows.tocsc(), highspy.HighsLp()
        lp.num_row_, lp.num_col_ = matrix.shape
        lp.col_cost_, lp.col_lower_, lp.col_upper_ = program.cost, program.lower, program.upper
        lp.row_lower_, lp.row_upper_ = program.row_lower, program.row_upper
        lp.a_matrix_.start_, lp.a_matrix_.index_ = matrix.indptr, matrix.indices
        lp.a_matrix_.value_ = matrix.data
        if self.integral:
            kinds = highspy.HighsVarType.kContinuous, highspy.HighsVarType.kInteger
            lp.integrality_ = [kinds[whole] for whole in program.declared.tolist()]
        finite = np.isfinite(program.cost).all() and np.isfinite(matrix.data).all()
        return bool(finite) and self.highs.passModel(lp) != highspy.HighsStatus.kError

    def _on_point(self, event: Any) -> None:
        self.so_far = replace(self.so_far, values=np.array(event.data_out.mip_solution))

    def _on_bound(self, event: Any) -> None:
        if math.isfinite(bound := event.data_out.mip_dual_bound):
            self.so_far = replace(self.so_far, bound=bound)
        event.data_in.user_interrupt = self.stop

    def _outcome(self) -> Outcome:
        status, info = self.highs.getModelStatus(), self.highs.getInfo()
        if status == _STATUS.kInfeasible:
            ray = None
            if not self.integral and self.highs.getDualRayExist()[1]:
                ray = np.array(self.highs.getDualRay()[2])
            return Outcome("infeasible", bound=math.inf, ray=ray)
        if status in (_STATUS.kUnbounded, _STATUS.kUnboundedOrInfeasible):
            return Outcome("unbounded")
        found, solved = self.highs.getSolution(), status == _STATUS.kOptimal
        feasible = info.primal_solution_status == highspy.kSolutionStatusFeasible
        values = np.array(found.col_value) if feasible or solved else self.so_far.values
        duals = np.array(found.row_dual) if found.dual_valid and not self.integral else None
        if not solved and status not in _STOPS:
            reason = f"HiGHS ended with status '{self.highs.modelStatusToString(status)}'"
            return Outcome("failed", values, duals=duals, reason=reason)
        bound = info.objective_function_value if solved else -math.inf
        if self.integral:
            bound = info.mip_dual_bound if math.isfinite(info.mip_dual_bound) else -math.inf
        late = status == _STATUS.kTimeLimit
        return Outcome("optimal" if solved else "stopped", values, bound, duals, timed_out=late)
