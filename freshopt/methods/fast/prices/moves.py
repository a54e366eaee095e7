"""The integer program over a core: how many items of each group move away from its best set.

Solvers find cuts for this form, with its knapsack rows, that they miss where every set is a column.
"""

import time
from dataclasses import replace

import numpy as np
from scipy import sparse

from freshopt.core.validate import Floats
from freshopt.methods.fast.presolve import ROUNDING
from freshopt.methods.fast.prices.fixing import Core
from freshopt.solvers.milp.program import Outcome, Program, Request
from freshopt.solvers.milp.solve import MilpSolve, run_solver

#: The part of the time left in which the solver searches, before its claim is confirmed.
_SEARCH_TIME = 0.7
#: If an answer breaks a limit within the solver's tolerance, it is asked again with less room.
_MARGINS = (0.0, 1e-6, 1e-4)


class Moves:
    """The program, and the solver's runs on it."""

    def __init__(self, core: Core) -> None:
        self.core, self.search, groups = core, core.relaxation.search, core.relaxation.groups
        self.best = np.lexsort((core.reduced, core.owner))[core.first]
        self.other = np.delete(np.arange(len(core.owner)), self.best)
        self.owner, size = core.owner[self.other], len(self.other)
        change = core.use[self.other] - core.use[self.best[self.owner]]
        total = core.fixed + core.count @ core.use[self.best]
        #: How far rounding may have moved each row, and last the cost.
        self.error = ROUNDING * (np.abs(core.fixed) + core.count @ np.abs(core.use[self.best]))
        each = sparse.csr_array(
            (np.ones(size), (self.owner, np.arange(size))), (len(self.best), size)
        )
        self.program = Program(
            cost=change[:, -1],
            matrix=sparse.vstack([sparse.csr_array(change[:, :-1].T), each]),
            row_lower=np.full(len(groups.room) + len(self.best), -np.inf),
            row_upper=np.append(groups.room - total[:-1], core.count),
            lower=np.zeros(size),
            upper=core.count[self.owner],
            integer=np.ones(size, bool),
            constant=groups.other_cost + total[-1],
            slack=np.append(self.error[:-1] + ROUNDING * groups.stated, 0 * core.count),
        )
        self._run: MilpSolve | None = None

    def offer(self, moved: Floats) -> bool:
        """Offer the policy in which so many items make each move."""
        amounts = np.zeros(len(self.core.owner))
        amounts[self.other] = moved
        amounts[self.best] = self.core.count - np.bincount(self.owner, moved, len(self.best))
        return bool(amounts.min() >= 0) and self.core.offer(amounts)

    def improve(self, seconds: float) -> None:
        """Look for a better policy, and believe nothing else that the solver says."""
        search, program, rows = self.search, self.program, len(self.core.prices)
        request = self._request(min(seconds, search.remaining), 0.25)

        def record(outcome: Outcome) -> bool:
            return outcome.values is None or self.offer(program.rounded(outcome.values))

        for margin in _MARGINS:
            upper = program.row_upper.copy()
            upper[:rows] -= margin * np.abs(self.core.use[:, :-1]).max(axis=0)
            tighter = replace(program, row_upper=upper)
            if record(
                run_solver(tighter, request, watch=lambda at: record(at) and search.finished)
            ):
                return

    def solve(self) -> None:
        """Let the solver find its best policy, and keep some time for :meth:`prove`."""
        search, request = self.search, self._request(_SEARCH_TIME * self.search.remaining, 0.5)
        self._run = MilpSolve(
            self.program, request, self.offer, cutoff=search.cost, watch=lambda _: search.finished
        )
        self._run.search()
        self._run.request = replace(request, deadline=search.deadline)

    def prove(self) -> None:
        """Take the solver's bound, as far as it is supported and better than ours."""
        search, run, core = self.search, self._run, self.core
        if run is not None:
            run.confirm(search.cost)
            bound = min(min(run.bound, run.best.cutoff) - self.error[-1], core.beyond)
            if search.gap > search.target_gap and bound > search.bound + core.error:
                search.prove(bound, "solver")

    def _request(self, seconds: float, part: float) -> Request:
        search = self.search
        unit = self.core.relaxation.unit if search.policy is None else abs(search.cost)
        enough = search.bound + search.target_gap * abs(search.bound)
        gap = part * search.target_gap
        return Request(unit or 1.0, time.monotonic() + seconds, gap, good_enough=enough)
