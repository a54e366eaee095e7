"""``least``: the least value of a limit at which some policy costs no more than a target.

The least cost never rises as a limit is eased, so this is a root search. It narrows a *bracket*,
which runs from a proven bound up to the least value found so far. A solve at some value

    reaches the target      if its policy costs no more; the answer is at most what that policy uses
    refutes the value       if its bound is higher; that refutes every lower value too
    leaves it in doubt      if the target lies within its gap

A solve's price π for the limit suggests a line beneath the cost at any other value d: its lower
bound + π·(value − d). Where the line meets the target is a good value to try next, as in Newton's
method. But it is only a guess: a bound may come from a tree, or from rounding the room down, and
then the prices prove less. So the answer rests on two solves alone, the last to reach and the last
to refute, and the checker confirms both.

Under an equal split, one more cache may cost more. There each count is solved in turn.
"""

import math
import numbers
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from freshopt.checker.claims import confirm
from freshopt.core import validate
from freshopt.core.display import Block, Report, Table, figure, finite
from freshopt.core.errors import InputError, SolverError
from freshopt.core.policy import Policy
from freshopt.core.problem import Problem
from freshopt.core.solution import Checked, Solution, Status
from freshopt.solving.confirm import LEAST_SECONDS, confirmed
from freshopt.solving.solve import checked_gap, solve
from freshopt.studies.limit_key import Amount, Count, limit_key

#: A value and a bound this close, relatively, have met. Whole values are still searched to the end.
_CLOSE = 1e-6
#: A bracket this narrow gets only a tenth of the time limit more, or as long again as it has taken.
_NARROW = 1e-4
#: An origin rate this small beside the unlimited optimum's is not told apart from 0.
_NEGLIGIBLE = 1e-9
#: Two sums of one cost may differ by this fraction. The checker allows a bound ten times as much.
_ROUNDING = 1e-12
#: Far from the root, a solve decides its value at a gap as wide as this.
_ROUGH_GAP = 1e-2
#: A gap finer than the usual one may be out of reach, and gets at least these seconds.
_FINE_SECONDS = 5.0

_Finding = Literal["reached", "refuted", "in doubt", "out of time"]


@dataclass(frozen=True, eq=False, repr=False)
class Least(Report):
    """The answer of :func:`least`. It prints as a summary.

    Attributes:
        status: ``optimal`` if ``value`` and ``bound`` have met, and ``feasible`` if they have not;
            ``infeasible`` if no value reaches the target, and ``unknown`` if none was found.
        value: the least value found at which a policy costs at most ``target``.
        bound: below this value, no policy does.
        cost: that of the policy; if there is none, the least that was found at any value.
        optimum: the cost without the limit.
        solution: the policy, as a solution of the problem with the limit at ``value``.
        checked: ``proven`` if the checker confirmed all that the answer rests on.
    """

    key: str
    status: Status
    value: float | None
    bound: float | None
    target: float | None
    cost: float | None
    optimum: float | None
    solution: Solution | None
    checked: Checked
    solves: int
    seconds: float
    notes: tuple[str, ...]
    interrupted: bool

    @property
    def policy(self) -> Policy | None:
        """The policy that attains ``value``."""
        return None if self.solution is None else self.solution.policy

    def to_dict(self) -> dict[str, Any]:
        """The fields of ``least --json``."""
        fields = {name: x for name, x in vars(self).items() if name != "solution"}
        return fields | {"notes": list(self.notes)}

    def blocks(self) -> list[Block]:
        rows = [("status", self.status + (" (interrupted)" if self.interrupted else ""))]
        if self.value is not None:
            rows.append((self.key, _shown(self.value, up=True)))
        if self.bound is not None:
            rows.append(("bound", f"{_shown(self.bound, up=False)} (no less reaches the target)"))
        costs = {"target": self.target, "cost": self.cost, "without the limit": self.optimum}
        rows += [(name, figure(cost)) for name, cost in costs.items() if cost is not None]
        rows += [("checked", self.checked), ("solves", f"{self.solves:,}, {self.seconds:.2f} s")]
        return [Table((), rows), *self.notes]


def _shown(value: float, up: bool) -> str:
    """Nine digits, rounded so that the limit can be set to the figure that is shown."""
    if value == int(value):
        return f"{value:.0f}"
    unit = 10.0 ** (math.floor(math.log10(value)) - 8)
    steps = math.ceil(value / unit - 1e-4) if up else math.floor(value / unit + 1e-4)
    return figure(steps * unit)


class Standing(NamedTuple):
    """Where a search stands. ``value`` is infinite until a policy reaches the target."""

    solves: int
    bound: float
    value: float


def least(
    problem: Problem,
    key: str,
    *,
    within: float | str | None = None,
    cost: float | None = None,
    gap: float | None = None,
    time_limit: float = 60.0,
    progress: Callable[[Standing], None] | None = None,
    check: bool = True,
) -> Least:
    """The least value of a limit at which some policy costs no more than a target.

    The answer has a ``value``, a policy that attains it, and a proven ``bound`` below which none
    can. The time limit or Ctrl-C ends the search with the two as they stand.

    Args:
        problem: its own value of the limit, if it has one, is set aside.
        key: ``caches.count``, ``caches.capacity``, ``limits.storage``, ``limits.origin_rate``,
            ``limits.mean_age``, ``previous.added``, or a quota such as ``rules.news.storage``.
        within: the target, as a fraction above the optimum without that limit: 0.01 or ``"1%"``.
        cost: the target itself. Infinity asks for the least value that any policy keeps.
        gap: for every solve. By default, each is solved as finely as it takes to decide its value.
        time_limit: in seconds, for the whole search. The checks come after it.
        progress: called with the number of solves, the bound and the value, after each solve.
        check: False skips the checks.
    """
    limit = limit_key(problem, key)
    if (within is None) == (cost is None):
        raise InputError("Give one target: either --within, such as 1%, or --cost.")
    if cost is not None and (not isinstance(cost, numbers.Real) or not cost > -math.inf):
        raise InputError(f"--cost is {validate.shown(cost)}. Give a number, such as 3.2.")
    if not (progress is None or callable(progress)):
        raise InputError(f"progress is {validate.shown(progress)}. Give a function, such as print.")
    fraction = None if within is None else _fraction(within)
    gap = None if gap is None else checked_gap(gap, problem)
    search = _RootSearch(limit, gap, validate.time_limit(time_limit), validate.flag("check", check))
    search.progress = progress
    try:
        search.run(fraction, cost)
    except KeyboardInterrupt:
        search.interrupted = True
    return search.answer()


def _fraction(within: float | str) -> float:
    if isinstance(within, str):
        text = within.strip()
        try:
            within = float(text[:-1]) / 100 if text.endswith("%") else float(text)
        except ValueError:
            raise InputError(f"--within is {validate.shown(text)}. Give 1% or 0.01.") from None
    return validate.number("--within", within)


class _Trial(NamedTuple):
    """What is kept of the solve at one value."""

    outcome: _Finding
    cost: float = math.inf
    #: Where its line meets the target, or else the least value that its conflict calls attainable.
    root: float = -math.inf


class _RootSearch:
    """The bracket around the answer, and the solves that narrow it."""

    def __init__(self, limit: Amount | Count, gap: float | None, seconds: float, check: bool):
        self.limit, self.gap, self.check = limit, gap, check
        self.progress: Callable[[Standing], None] | None = None
        self.started = time.monotonic()
        self.deadline = self.started + seconds
        self.target, self.optimum, self.cheapest = math.nan, math.inf, math.inf
        self.value, self.bound = math.inf, float(limit.lowest)
        #: The solves that the value and the bound rest on.
        self.reaching: Solution | None = None
        self.refuting: Solution | None = None
        #: The best bound that does not rest on a solver's word, and its solve.
        self.checkable_bound = self.bound
        self.checkable: Solution | None = None
        self.trials: dict[float, _Trial] = {}
        #: The bracket's width at each guess, which shows when guessing has stalled.
        self.widths: list[float] = []
        self.negligible, self.longest_solve, self.solves = 0.0, 0.0, 0
        self.fine_gaps_close, self.target_is_proven = True, True
        self.all_proven, self.interrupted = True, False
        self.notes = list(limit.notes)

    def run(self, within: float | None, cost: float | None) -> None:
        """Set the target, narrow the bracket, and solve in full at the value that is found."""
        allowed = self._remaining
        self._start(within, cost)
        for share in (0.25, 1.0):  # of the time that is left, for each value
            while self._remaining and (value := self._next_value()) is not None:
                self._try(value, share)
                if self.bound >= self.value * (1 - _NARROW):
                    now = time.monotonic()
                    self.deadline = min(self.deadline, now + max(now - self.started, allowed / 10))
            self.trials = {d: t for d, t in self.trials.items() if t.outcome != "out of time"}
        if self.reaching is not None and self._remaining:
            problem, gap = self.reaching.problem, self.reaching.gap
            if gap is None or gap > checked_gap(self.gap, problem):
                self._record(self.value, self._solve(problem, self.gap, self._remaining / 4))

    def _start(self, within: float | None, cost: float | None) -> None:
        """Solve without the limit. That ``top`` solve sets the target and the first value."""
        limit, problem = self.limit, self.limit.unlimited
        if isinstance(limit, Count) and problem is not limit.relaxed:
            if cost is not None:
                problem = limit.relaxed
            elif problem.caches.count == 1:
                raise InputError(
                    "With these limits there is no optimum for any number of caches to compare "
                    "with. Set caches.count to the most that you would consider."
                )
            else:
                count = problem.caches.count
                self.notes.append(f"These limits need a count, so the optimum is that for {count}.")
        relaxed = problem is not limit.unlimited
        top = self._solve(problem, self.gap, self._remaining / 2)
        if not relaxed and top.cost is not None:
            self.optimum = self.cheapest = top.cost
        if cost is not None:
            self.target = float(cost)
        elif within is not None and top.cost is not None:
            self.target = top.cost + within * abs(top.cost)
            top = self._confirmed(top) if top.status == "optimal" else top
            if top.status != "optimal":
                self.target_is_proven = False
                self.notes.append(
                    f"The optimum is not proven: it may be as low as {figure(top.lower_bound)}, "
                    "and the target lower with it. Raise --time-limit, or give --cost."
                )
        if self._refutes(top) and isinstance(limit, Count) and problem.kind != "free":
            self.notes.append("No policy keeps the limits with that count. Try another, or --cost.")
        elif self._refutes(top):
            self.bound, self.refuting = math.inf, top
        elif not relaxed and self._reaches(top):
            self._record(used := limit.used(top), top)
            self.negligible = _NEGLIGIBLE * used if limit.on_fetches else 0.0

    # Solving at one value

    def _try(self, value: float, share: float) -> None:
        """Solve at a value, to finer and finer gaps until that decides it."""
        if (problem := self.limit.at(value)) is None:
            self._record(value, None)
            return
        allowed = max(share * self._remaining, 2 * self.longest_solve, 1.0)
        ends = time.monotonic() + min(allowed, self._remaining)
        usual = checked_gap(None, problem)
        gap = max(self._rough_gap(), usual) if self.gap is None else self.gap
        while True:
            seconds = ends - time.monotonic()
            if gap < usual and self.gap is None:
                seconds = min(seconds, max(_FINE_SECONDS, 3 * self.longest_solve))
            solution = self._solve(problem, gap, seconds)
            self._record(value, solution)
            if self.trials[value].outcome != "in doubt" or self.gap is not None:
                return
            if solution.status != "optimal":
                if gap < usual and not self._is_last_doubt(value):
                    self.fine_gaps_close = False
                else:
                    self.trials[value] = self.trials[value]._replace(outcome="out of time")
                return
            # At this gap, either the bound passes the target or a cheaper policy is found.
            cost = self.trials[value].cost
            gap = min(gap, (cost - self.target) / (abs(cost) or 1)) / 2
            if gap < _ROUNDING or (gap < usual and not self.fine_gaps_close):
                return

    def _is_last_doubt(self, value: float) -> bool:
        """Whether the bracket cannot close unless this very value is decided."""
        return isinstance(self.limit, Count) or value == self.bound == self.value - self.limit.step

    def _rough_gap(self) -> float:
        """A small part of the fall in cost across the bracket."""
        if self.refuting is None or self.reaching is None or not self.refuting.cost:
            return _ROUGH_GAP
        return min(abs(1 - (self.reaching.cost or 0) / self.refuting.cost) / 16, _ROUGH_GAP)

    def _solve(self, problem: Problem, gap: float | None, seconds: float) -> Solution:
        if self.interrupted:
            raise KeyboardInterrupt
        solution = solve(problem, gap=gap, time_limit=max(seconds, 1e-3), check=False)
        self.solves += 1
        if solution.status == "optimal":
            self.longest_solve = max(self.longest_solve, solution.seconds)
        self.interrupted = solution.interrupted
        return solution

    def _record(self, value: float, solution: Solution | None) -> None:
        """Narrow the bracket by the solve at a value. With no solution, no policy can exist."""
        limit = self.limit
        if solution is not None and not limit.monotone and self._refutes(solution):
            solution = self._confirmed(solution)  # here the bound rests on every count below it
        trial = _Trial("refuted") if solution is None else self._trial(value, solution)
        self.trials[value], self.cheapest = trial, min(self.cheapest, trial.cost)
        if solution is not None and trial.outcome == "reached":
            used = min(limit.used(solution), value)
            cheaper = self.reaching is not None and trial.cost < (self.reaching.cost or 0)
            if used < self.value or (used == self.value and cheaper):
                self.value, self.reaching = used, solution
        elif trial.outcome == "refuted" and limit.monotone:
            at_any = isinstance(limit, Amount) and value >= limit.highest
            self.bound, self.refuting = math.inf if at_any else value + limit.step, solution
            if solution is None or solution.proof != "solver":
                self.checkable_bound, self.checkable = self.bound, solution
        if not limit.monotone:
            while self.bound in self.trials and self.trials[self.bound].outcome == "refuted":
                self.bound += 1
        if self.progress is not None:
            self.progress(Standing(self.solves, self.bound, self.value))

    def _trial(self, value: float, solution: Solution) -> _Trial:
        outcome: _Finding = "refuted" if self._refutes(solution) else "in doubt"
        if solution.cost is None:
            conflict, root = solution.conflict, None
            if conflict and conflict.limit == self.limit.name:
                root = conflict.attainable
            return _Trial(outcome, root=-math.inf if root is None else root)
        outcome = "reached" if self._reaches(solution) else outcome
        price = float(np.sum(solution.prices.get(self.limit.name, 0.0)))
        if not price or not value or solution.lower_bound is None:  # at 0 it is far too steep
            return _Trial(outcome, solution.cost)
        return _Trial(outcome, solution.cost, value + (solution.lower_bound - self.target) / price)

    def _reaches(self, solution: Solution) -> bool:
        cost = solution.cost
        return cost is not None and cost <= self.target + _ROUNDING * abs(self.target)

    def _refutes(self, solution: Solution) -> bool:
        if solution.status == "infeasible":
            return True
        bound = solution.lower_bound
        return bound is not None and bound > self.target + 20 * _ROUNDING * abs(self.target)

    @property
    def _remaining(self) -> float:
        return 0.0 if self.interrupted else max(self.deadline - time.monotonic(), 0.0)

    # Choosing the next value

    def _next_value(self) -> float | None:
        """None if no further solve is likely to narrow the bracket."""
        limit, low, high = self.limit, self.bound, self.value
        if low >= high or math.isnan(self.target) or self._has_met(exactly=True):
            return None
        if low == limit.lowest and low not in self.trials:
            # Few fetches need many copies, which are slow to solve for. So come down in steps.
            lower = high * (1 - 0.05 * 2 ** len(self.trials))
            in_steps = limit.on_fetches and 0 < lower < math.inf and self.target < math.inf
            return lower if in_steps else low
        if not limit.monotone:
            counts = range(int(low), int(min(high, limit.highest + 1)))
            return next((count for count in counts if count not in self.trials), None)
        doubts = [d for d, trial in self.trials.items() if trial.outcome != "refuted"]
        doubts = [d for d in doubts if low <= d < high]
        last = max([low - limit.step, *doubts])
        if isinstance(limit, Count) and 2 * last < high:  # more caches take longer to solve
            return 2 * last if last < limit.highest else None
        if high == math.inf:
            further = max(2 * last, last * last, limit.step or 1)
            return min(further, limit.highest) if last < limit.highest else None
        if not doubts:
            return self._inside(self._guess(), low - limit.step, high)
        # Close in on the doubtful values from both sides, until those are most of the bracket.
        sides = [(low - limit.step, min(doubts)), (max(doubts), high)]
        start, end = max(sides, key=lambda side: side[1] - side[0])
        if end - start <= max(limit.step or _CLOSE * high, (max(doubts) - min(doubts)) / 4):
            return None
        return self._inside((start + end) / 2, start, end)

    def _guess(self) -> float:
        """Where the root seems to be. Guesses from below and from above take turns."""
        low, high = self.bound, self.value
        self.widths.append(high - low)
        stalled = len(self.widths) > 2 and self.widths[-1] > self.widths[-3] / 2
        last, trial = next(reversed(self.trials.items()))
        root = max(trial.root for trial in self.trials.values())
        middle = math.sqrt(low * high) if 0 < 1000 * low < high else (low + high) / 2
        if stalled:
            return middle
        if trial.outcome == "reached" or trial.cost == math.inf:
            if low <= root < high:
                return root
            if high < last * (1 - _CLOSE) or (self.target == math.inf and len(self.widths) > 1):
                return high  # the cost falls in steps, and this may be the foot of the last
        elif self.reaching is not None and len(self.widths) > 1:
            # The chord across the bracket lies above a convex curve.
            fall = trial.cost - (self.reaching.cost or 0)
            return last + (high - last) * (trial.cost - self.target) / fall
        return middle

    def _inside(self, guess: float, start: float, end: float) -> float:
        """The nearest value to a guess that is strictly between two that are known."""
        if step := self.limit.step:
            return min(max(round(guess / step) * step, start + step), end - step)
        margin = min(0.9 * _CLOSE * end, (end - start) / 2)
        lowest = start + min(margin, _CLOSE * max(guess, self.negligible))
        return min(max(guess, lowest), end - margin)

    def _has_met(self, exactly: bool) -> bool:
        """Whether the bound is close to the value. With ``exactly``, whole values must be equal."""
        if exactly and self.limit.step and self.value < 1 / _ROUNDING:
            return self.bound >= self.value
        next_to_zero = self.bound == 0 and self.value <= self.negligible
        return next_to_zero or self.bound >= self.value * (1 - _CLOSE)

    # The answer

    def answer(self) -> Least:
        """Check what the two ends of the bracket rest on, and report them."""
        if self.check and self.checkable is not None and not self._has_met(exactly=False):
            # The bracket is open anyway, so let it be a little wider and have a proof.
            self.bound, self.refuting = self.checkable_bound, self.checkable
        solution = self._attaining()
        top = self.refuting if self.bound == math.inf else None  # a solve that refutes every value
        withdrawn = self.refuting is not None and not self._refutes(self._confirmed(self.refuting))
        if withdrawn:
            self.bound, top = self.limit.lowest, None
        if top is not None and isinstance(self.limit, Amount):
            self.cheapest = math.inf if top.cost is None else top.cost
        status: Status = "infeasible" if top else "unknown"
        if solution is not None:
            met = self._has_met(exactly=False) and self.target_is_proven
            status = "optimal" if met else "feasible"
        if not withdrawn and (note := self._why_not_optimal(top)):
            self.notes.append(note)
        checked: Checked = "proven" if self.all_proven else "unproven"
        whole: Callable[[float], float] = int if self.limit.step else float
        return Least(
            key=self.limit.key,
            status=status,
            value=None if solution is None else whole(self.value),
            bound=None if top else whole(min(self.bound, self.value)),
            target=finite(self.target),
            cost=finite(self.cheapest) if solution is None else solution.cost,
            optimum=finite(self.optimum),
            solution=solution,
            checked=checked if self.check and not self.interrupted else "skipped",
            solves=self.solves,
            seconds=time.monotonic() - self.started,
            notes=tuple(dict.fromkeys(self.notes)),
            interrupted=self.interrupted,
        )

    def _attaining(self) -> Solution | None:
        """The solve that reached the target, as one of the problem with the limit at the value."""
        if self.reaching is None or (problem := self.limit.at(self.value)) is None:
            return None
        # Tightening a limit to what the policy uses leaves the policy allowed, and the bound true.
        solution = replace(self.reaching, problem=problem, checked="skipped", interrupted=False)
        if not self.check or self.interrupted:
            return solution
        solution = confirmed(solution)
        self.interrupted = solution.interrupted
        if solution.checked != "proven" and not self.interrupted:
            # The value rests on the policy alone, so check that without the bound.
            policy = replace(solution, status="feasible", lower_bound=None, gap=None, tree=None)
            verdict = confirm(policy, max(solution.seconds, LEAST_SECONDS))
            if not verdict.policy_holds:
                raise SolverError(f"{verdict.reason} Please report this fault, with the problem.")
            if verdict.outcome != "proven":
                self.all_proven = False
                self.notes.append(f"The check could not confirm the policy. {verdict.reason}")
        return solution

    def _confirmed(self, solution: Solution) -> Solution:
        """A solve with its bound checked, and withdrawn if it fails; even if its gap is open."""
        if not self.check or self.interrupted or solution.checked != "skipped":
            return solution
        claim = solution
        if solution.status == "feasible" and solution.gap is not None:
            claim = replace(solution, status="optimal", target_gap=solution.gap)
        answer = confirmed(claim)
        self.interrupted = answer.interrupted
        if answer.checked != "proven":
            self.all_proven = False
            self.notes += [note for note in answer.notes if note not in solution.notes]
        return answer

    def _why_not_optimal(self, top: Solution | None) -> str:
        """A note, or "" if none is needed. ``top`` is a solve that refutes every value."""
        key = self.limit.key
        if top is not None and top.cost is None:
            return " ".join([f"No policy keeps the other limits, whatever {key} is.", *top.notes])
        if top is not None:
            lowest = _shown(top.cost, up=True) if top.cost and top.cost > 0 else figure(top.cost)
            if top.status == "optimal" and self.optimum < math.inf:
                return f"No {key} reaches the target. The least cost at any is {lowest}."
            return f"No {key} reaches the target: no policy costs below {figure(top.lower_bound)}."
        if self.reaching is not None and self._has_met(exactly=False):
            tiny = self.bound == 0 < self.value
            return "A value next to 0 reaches the target, but 0 itself does not." if tiny else ""
        if self.interrupted or (self._remaining and math.isnan(self.target) and self.notes):
            return ""
        if not self._remaining and self.bound >= self.value * (1 - _NARROW):
            return f"The value is within {_NARROW:.2%} of the bound. Raise --time-limit to go on."
        if not self._remaining or math.isnan(self.target):
            return "Time ran out before the value and the bound met. Raise --time-limit to go on."
        if self.bound > self.limit.highest:
            return f"The search for {key} ends at {self.limit.highest:,g}."
        remedy = "Raise --time-limit" if self.gap is None else "Lower --gap, or leave it out"
        return f"From the bound up, the target lies within the gaps of the solves. {remedy}."
