"""The limit that ``least`` or a frontier varies: how to set it, and how much a policy uses."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from freshopt.core.caches import Caches
from freshopt.core.ceilings import MAX_MAGNITUDE
from freshopt.core.errors import InputError, suggestion
from freshopt.core.evaluate import evaluate
from freshopt.core.limits import Limits
from freshopt.core.parts import Row, SetCharge
from freshopt.core.problem import Problem
from freshopt.core.rules import Rule
from freshopt.core.solution import Solution
from freshopt.core.validate import is_list, shown
from freshopt.io.overrides import find_rule
from freshopt.io.sections import check_key

COUNT = "caches.count"
_KEYS = (COUNT, "caches.capacity", *(f"limits.{key}" for key in vars(Limits())), "previous.added")
_QUOTAS = ("storage", "origin_rate")


def checked_limit(key: str) -> str:
    """The canonical spelling of a key, which must be a limit."""
    key = check_key(key)
    if key not in _KEYS and not (key.startswith("rules.") and key.rpartition(".")[2] in _QUOTAS):
        choices = ", ".join([*_KEYS, *(f"rules.NAME.{quota}" for quota in _QUOTAS)])
        raise InputError(f"{key} is not a limit that can be searched. Give one of {choices}.")
    return key


def problem_for(key: str, build: Callable[[dict[str, Any]], Problem]) -> Problem:
    """The problem as it stands; or with the key at 1, if it needs one, as an equal split does.

    ``build`` makes the problem with some further overrides.
    """
    try:
        return build({})
    except InputError:
        with suppress(InputError):
            return build({key: 1})
        raise


def limit_key(problem: Problem, key: str) -> "Amount | Count":
    """The limit that a key names in a problem."""
    if not isinstance(problem, Problem):
        raise InputError(f"{shown(problem)} is not a problem. Give a freshopt.Problem.")
    key = checked_limit(key)
    return Count(problem) if key == COUNT else Amount(problem, key)


class Amount:
    """Any limit but the count of caches. The least cost never rises as it is eased.

    Attributes:
        name: what a solution calls the limit, in its prices and its usage.
        step: every policy uses a multiple of this. It is 0 if the values are not whole.
        ample: a value that no policy can exceed; None for the mean age, which has none.
        lowest, highest: the first and the last value worth trying.
        monotone: whether a higher value never costs more.
        on_fetches: whether it is a limit or a quota on origin rate.
        unlimited: the problem without the limit.
    """

    lowest, monotone = 0, True

    def __init__(self, problem: Problem, key: str) -> None:
        self.problem, self.key = problem, key
        self._section, self._field = key.partition(".")[0], key.rpartition(".")[2]
        self.name, self.step, self.ample = self._limit_name(), 0, None
        self.on_fetches = self._field == "origin_rate"
        self.notes: list[str] = []
        if self._field == "capacity" and is_list(problem.caches.capacity):
            self.notes.append("One capacity for every cache takes the place of the problem's list.")
        self._tightest = self.at(0)
        rows = [row for row in self._tightest.form.rows if row.limit == self.name]
        for row in rows:  # a rule may have a quota of each kind
            if (row.counts == "misses") == self.on_fetches:
                self.name, self.step = row.name, 0 if self.on_fetches else _step(row)
                each = 1 if row.caches is None else row.caches.max()
                total = float(row.weight.sum() * each * (problem.caches.count or 1))
                self.ample = min(total, MAX_MAGNITUDE)
        self.highest = MAX_MAGNITUDE if self.ample is None else self.ample
        # A rule must ask for something, so its quota is eased and not removed.
        self.unlimited = self.at(self.ample if self._section == "rules" else None)

    def at(self, value: float | None) -> Problem:
        """The problem with the limit at a value."""
        problem, change = self.problem, {self._field: value}
        if self._section == "rules":
            rules: list[Any] = list(problem.rules)
            rules[self._rule] = replace(rules[self._rule], **change)
            return replace(problem, rules=rules)
        section: Any = {self._section: replace(getattr(problem, self._section), **change)}
        return replace(problem, **section)

    def used(self, solution: Solution) -> float:
        """The least value that a solution's policy keeps."""
        assert solution.policy is not None
        usage = solution.evaluation.usage if solution.evaluation else {}
        if self.name not in usage:
            usage = evaluate(self._tightest, solution.policy).usage
        return float(np.max(usage[self.name]))

    def _limit_name(self) -> str:
        problem, key = self.problem, self.key
        if self._field in ("storage", "capacity") and problem.caches.count is None:
            raise InputError(f"{key} needs a count of caches. Set caches.count or caches.split.")
        if self._section == "previous" and problem.previous is None:
            raise InputError(f"{key} needs previous.plan. Name the deployed plan.")
        if self._section != "rules":
            return "previous" if self._section == "previous" else self._field
        typed = key.partition(".")[2].rpartition(".")[0]
        names = [rule.numbered(number).name for number, rule in enumerate(problem.rules, 1)]
        name = find_rule({name: {} for name in names}, typed)
        if name is None or not isinstance(problem.rules[names.index(name)], Rule):
            remedy = (
                suggestion(typed, names) if names else "Add one, with the items that it is for."
            )
            raise InputError(f"{key} names no rule of the problem. {remedy}")
        self._rule = names.index(name)
        return name


def _step(row: Row) -> int:
    """The greatest common divisor of what a copy may count for, if all of those are whole."""
    by_table = row.caches is not None and row.caches.dtype != bool
    weights: Any = row.caches if by_table else row.weight
    if weights.max() > 2**53 or (weights != np.floor(weights)).any():
        return 0
    return int(np.gcd.reduce(weights.astype(np.int64), axis=None)) or 1


class Count:
    """The count of caches, with the attributes of an :class:`Amount`.

    A chosen split need not use every cache, so more never cost more. Equal caches all take
    requests, and there they may.

    Attributes:
        relaxed: a problem with any number of caches, whose optimum no count can beat.
        unlimited: the same; or, if some limit needs a count, the problem with its own count.
    """

    key = COUNT
    name = ""  # a count has no price
    step = 1
    lowest, highest = 1, 1024
    on_fetches = False

    def __init__(self, problem: Problem) -> None:
        caches = problem.caches
        if problem.items.cache_rates is not None:
            raise _fixed_count("the items' rates at each cache", "Ask for another limit")
        if problem.form.of_type(SetCharge):
            raise _fixed_count("the columns of a rule's set_charges", "Ask for another limit")
        if problem.kind == "given" and caches.count != 1:
            splits = "equal" if problem.refresh.timers else "optimal or equal"
            raise _fixed_count("the list in caches.split", f"Set that to {splits}")
        if is_list(caches.capacity):
            raise _fixed_count("the list in caches.capacity", "Give one capacity for every cache")
        self.problem, self.monotone = problem, problem.kind != "equal"
        self.notes: list[str] = []
        try:
            self.relaxed = replace(problem, caches=Caches(capacity=caches.capacity))
            self.unlimited = problem if caches.min_share else self.relaxed
        except InputError:  # some limit is on copies
            _check_limits_on_copies(problem)
            limits, self.unlimited = replace(problem.limits, storage=None), problem
            self.relaxed = replace(problem, caches=Caches(), limits=limits, rules=(), previous=None)

    def at(self, value: float) -> Problem | None:
        """The problem with so many caches; None if ``max_share`` or a rule needs more."""
        try:
            split = "optimal" if self.monotone else "equal"
            caches = replace(self.problem.caches, split=split, count=int(value))
            return replace(self.problem, caches=caches)
        except InputError as error:
            too_few = any(key.endswith((".max_share", ".caches")) for key in error.keys)
            if too_few:
                return None
            raise

    def used(self, solution: Solution) -> float:
        """The count of a solution's problem. Where that was free, any that has room for it."""
        if solution.problem.caches.count is not None:
            return solution.problem.caches.count
        fits = self.monotone and self.problem.caches.max_share is None
        return len(solution.split) if fits and solution.split else math.inf


def _check_limits_on_copies(problem: Problem) -> None:
    """Refuse a search for the count that such limits would make false or impossible."""
    if problem.form.signed:  # the optimum without the rules would then be no bound
        raise InputError(
            f"{COUNT} cannot be searched, as a charge is negative. Sweep over the counts instead."
        )
    if problem.refresh.timers and problem.kind != "equal":
        raise InputError(
            f"With refresh.timers and these limits, {COUNT} can be searched only under an equal "
            "split. Set caches.split to equal, and caches.count to the most you would consider."
        )


def _fixed_count(by: str, remedy: str) -> InputError:
    return InputError(f"{COUNT} cannot be searched, as it is fixed by {by}. {remedy}.")
