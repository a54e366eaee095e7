"""The record of a search: its options, its best policy and its best bound.

A method is a function of one :class:`Search`. It offers policies and proves bounds as it goes, so
a time limit or Ctrl-C loses nothing, and no method can report a cost of its own making.
"""

import math
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from freshopt.core.errors import FalseBound
from freshopt.core.evaluate import Evaluation, evaluate
from freshopt.core.matching import match
from freshopt.core.policy import Policy
from freshopt.core.problem import Problem
from freshopt.core.solution import Conflict, Prices, Proof, Solution, Status

#: A cost and a bound this close, relatively, differ only in how their sums were rounded.
_SAME = 1e-13
#: A bound further than this above a policy's cost is false, and an error.
_CONTRADICTION = 1e-9

OptionValue = bool | int | float | str


def relative_gap(cost: float, bound: float) -> float:
    """(cost − bound)/cost; 0 if the two differ only by rounding."""
    if cost - bound <= _SAME * abs(cost):
        return 0.0
    return (cost - bound) / abs(cost) if cost else math.inf


class Progress(NamedTuple):
    """Where a search stands; ``cost`` and ``gap`` are infinite until there is a policy."""

    method: str
    seconds: float
    cost: float
    lower_bound: float
    gap: float


class Search:
    """What one method has found for one problem so far."""

    def __init__(
        self,
        problem: Problem,
        *,
        method: str = "",
        gap: float = 1e-6,
        time_limit: float = 60.0,
        solver: str | None = None,
        solver_options: Mapping[str, OptionValue] | None = None,
        verbose: bool = False,
        progress: Callable[[Progress], None] | None = None,
    ) -> None:
        self.problem = problem
        self.method = method
        self.target_gap = gap
        self.solver = solver
        #: The user's options for an explicit model's solver, and whether to show its log.
        self.solver_options = dict(solver_options or {})
        self.verbose = verbose
        self.progress = progress
        self.started = time.monotonic()
        self.deadline = self.started + time_limit
        self.policy: Policy | None = None
        self.evaluation: Evaluation | None = None
        self.cost = math.inf
        self.extra_cost = 0.0
        self.bound = -math.inf if problem.form.signed else 0.0
        self.proof: Proof = "certificate"
        self.prices: Prices = {}
        self.tree: Mapping[str, Any] | None = None
        self.references: dict[str, float] = {}
        self.conflict: Conflict | None = None
        #: An item that has no allowed set of caches, if a method came across one.
        self.witness: int | None = None
        self.notes: list[str] = []
        self.custom = self.objective_replaced = False
        self.interrupted = False
        self._priced_bound = -math.inf

    def inner(self, problem: Problem, *, gap: float, time_limit: float = math.inf) -> "Search":
        """A separate search on a related problem, which ends no later than this one."""
        return Search(
            problem,
            method=self.method,
            gap=gap,
            time_limit=min(time_limit, self.remaining),
            solver=self.solver,
            solver_options=self.solver_options,
            verbose=self.verbose,
        )

    def offer(self, policy: Policy, extra_cost: float = 0.0) -> bool:
        """Price a policy and keep it if it is the best yet. False if it is not allowed.

        Where the problem has timers, the policy gets the best ones for its placement.
        """
        if self.problem.items.cache_rates is not None:
            # Whoever reads the policy's hit ratios must get them from the items' own shares.
            policy = match(policy, self.problem.items).policy
        policy = self.problem.form.timed(policy)
        evaluation = evaluate(self.problem, policy)
        cost, extra_cost = evaluation.cost + extra_cost, evaluation.extra_cost + extra_cost
        if evaluation.broken or not math.isfinite(cost):
            return False
        if cost < self.cost:
            vars(self).update(
                policy=policy, evaluation=evaluation, cost=cost, extra_cost=extra_cost
            )
            self.report()
        return True

    def prove(
        self,
        bound: float,
        proof: Proof,
        prices: Prices | None = None,
        tree: Mapping[str, Any] | None = None,
    ) -> None:
        """Record that no policy costs less than ``bound``; infinity means that none exists.

        The prices that are kept are those which came with the highest bound. A tree is kept for
        as long as its bound is the highest.
        """
        # Prices of a finite bound would be mistaken for the weights that prove infeasibility.
        newly_infeasible = bound == math.inf and not self.infeasible
        if (prices is not None or newly_infeasible) and bound >= self._priced_bound:
            self.prices, self._priced_bound = prices or {}, bound
        if bound > self.bound or (bound == self.bound and tree is not None):
            self.bound, self.proof, self.tree = float(bound), proof, tree
            self.report()

    def stop(self) -> None:
        """End the search as if its time were up. What it has found is kept."""
        self.deadline = min(self.deadline, self.started)

    def check_time(self) -> None:
        """Leave a long computation, by raising ``TimeoutError``, if no time is left."""
        if not self.remaining:
            raise TimeoutError

    def report(self) -> None:
        """Tell whoever is watching where the search stands."""
        if self.progress is not None:
            seconds = time.monotonic() - self.started
            self.progress(Progress(self.method, seconds, self.cost, self.bound, self.gap))

    def contradicts(self, bound: float) -> bool:
        """Whether the best policy shows ``bound`` to be false."""
        return bound > self.cost + _CONTRADICTION * (abs(self.cost) + abs(self.extra_cost))

    @property
    def gap(self) -> float:
        """(cost − bound)/cost, or infinity while there is no policy."""
        return math.inf if self.policy is None else relative_gap(self.cost, self.bound)

    @property
    def remaining(self) -> float:
        """Seconds left."""
        return max(0.0, self.deadline - time.monotonic())

    @property
    def infeasible(self) -> bool:
        """Whether it is proven that no policy keeps the limits."""
        return self.bound == math.inf

    @property
    def finished(self) -> bool:
        """Whether to stop: the gap is proven, no policy exists, or time is up."""
        return self.gap <= self.target_gap or self.infeasible or self.remaining == 0

    def solution(self) -> Solution:
        """The solution as it stands."""
        if self.contradicts(self.bound):
            raise FalseBound(
                f"Method {self.method} claims that no policy costs less than {self.bound!r}, but "
                f"one costs {self.cost!r}. Trust neither; try another --method or --solver."
            )
        status: Status = "optimal" if self.gap <= self.target_gap else "feasible"
        if self.policy is None:
            status = "infeasible" if self.infeasible else "unknown"
        bound = self.cost if self.gap == 0 else self.bound
        solution = Solution(
            problem=self.problem,
            policy=self.policy,
            status=status,
            method=self.method,
            cost=None if self.policy is None else self.cost,
            lower_bound=bound if math.isfinite(bound) else None,
            gap=self.gap if math.isfinite(self.gap) else None,
            target_gap=self.target_gap,
            seconds=time.monotonic() - self.started,
            proof=self.proof if bound > -math.inf else None,
            prices=self.prices,
            references=dict(self.references),
            conflict=self.conflict,
            notes=tuple(dict.fromkeys(self.notes)),
            custom=self.custom,
            objective_replaced=self.objective_replaced,
            extra_cost=self.extra_cost,
            interrupted=self.interrupted,
            tree=self.tree,
        )
        vars(solution)["evaluation"] = self.evaluation  # spares a second pass over the items
        return solution
