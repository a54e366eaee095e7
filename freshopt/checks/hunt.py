"""Hunt for a small problem on which a rule is not optimal."""

import itertools
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal, get_args

import numpy as np

from freshopt.checks import rational
from freshopt.checks.shrinking import simpler
from freshopt.checks.small_problems import (
    LIMITS,
    describe,
    listed,
    placement,
    random_ageing,
    random_problem,
    random_rule,
    rules_of,
)
from freshopt.core import validate
from freshopt.core.ageing import Stated, checked
from freshopt.core.caches import Kind
from freshopt.core.display import Block, Report, Table
from freshopt.core.errors import InputError, suggestion
from freshopt.core.evaluate import evaluate
from freshopt.core.policy import Policy
from freshopt.core.problem import Problem
from freshopt.core.solution import Solution
from freshopt.solving.solve import solve

Heuristic = Callable[[Problem], Policy | Solution]
Fault = Literal["not optimal", "breaks a limit", "raises"]

#: Shrinking ends after this many simpler problems, if not before.
_MOST_STEPS = 2000
#: A better policy is all that is needed of each solve, not a proof.
_SECONDS = 5.0
#: Costs that are closer than this, relatively, may differ only by rounding.
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False, repr=False)
class Hunt(Report):
    """What a hunt found. If the rule never failed it is false, and has only ``tried``.

    Attributes:
        tried: how many problems the rule was given, up to the first on which it failed.
        fault: ``not optimal``, ``breaks a limit`` or ``raises``.
        problem: the counterexample, shrunk. ``write_problem`` saves it.
        policy: the rule's policy for it.
        best: a policy that keeps the limits, and costs less if the rule's is not optimal.
        error: the exception that the rule, or pricing its policy, raised.
    """

    tried: int
    fault: Fault | None = None
    problem: Problem | None = None
    policy: Policy | None = None
    best: Policy | None = None
    error: Exception | None = None

    @property
    def found(self) -> bool:
        """Whether there is a counterexample."""
        return self.fault is not None

    def __bool__(self) -> bool:
        return self.found

    def blocks(self) -> list[Block]:
        if self.problem is None:
            return [f"No counterexample in {self.tried:,} problems. That is not a proof."]
        rows = [
            (who, listed(policy.split), placement(policy), _cost(self.problem, policy))
            for who, policy in (("the rule", self.policy), ("freshopt", self.best))
            if policy is not None
        ]
        faults = [] if self.policy is None else evaluate(self.problem, self.policy).broken
        return [
            f"Counterexample ({self.fault}), shrunk from problem {self.tried:,}: "
            f"{describe(self.problem)}.",
            Table(("policy", "split", "caches of each item, from 1", "exact cost"), rows),
            *map(str, faults),
            *([f"The rule, or pricing its policy, raises {self.error!r}."] if self.error else []),
        ]


def hunt(
    rule: Heuristic,
    *,
    kind: Kind = "given",
    limits: Collection[str] = (),
    ageing: Stated = "linear",
    rules: int = 0,
    problems: Problem | Iterable[Problem] | None = None,
    gap: float = 1e-6,
    tries: int = 200,
    seed: int = 0,
) -> Hunt:
    """Look for a problem on which a rule is beaten, breaks a limit or raises; then shrink it.

    Args:
        rule: a function from a problem to a policy, or to a solution.
        kind: the split of the random problems: ``given``, ``equal``, ``free`` (any number of
            caches) or ``few`` (the rule chooses it for a count).
        limits: which of ``capacity``, ``storage``, ``origin_rate`` and ``mean_age`` they have.
        ageing: their ageing cost, as for :class:`Problem`; or ``random``, for any.
        rules: how many random :class:`Rule` each has.
        problems: your own, in place of random ones.
        gap: the fraction of the rule's cost that a policy must save to count as better.
        tries: the most problems to try.
    """
    if not callable(rule):
        raise InputError(
            f"The rule is {validate.shown(rule)}. Give a function from a problem to a policy."
        )
    gap, tries = validate.number("gap", gap), validate.whole("tries", tries, 10**9)
    if problems is None:
        limits = [limits] if isinstance(limits, str) else limits
        problems = _random_problems(kind, limits, ageing, rules, seed)
    elif rules or checked(ageing) != "linear":
        raise InputError("ageing and rules are for random problems. Give them to your own instead.")
    tried = 0
    for problem in itertools.islice(
        [problems] if isinstance(problems, Problem) else problems, tries
    ):
        result = _attempt(rule, problem, gap)
        tried += result.tried
        if result.found and _confirmed(result := _shrunk(rule, result, gap)):
            return replace(result, tried=tried)
    return Hunt(tried)


def _random_problems(
    kind: Kind, limits: Collection[str], ageing: Stated, rules: int, seed: int
) -> Iterator[Problem]:
    for place, words, known in (("kind", [kind], get_args(Kind)), ("limits", limits, LIMITS)):
        for word in words:
            if word not in known:
                hint = suggestion(str(word), known)
                raise InputError(f"{place} has {validate.shown(word)}. {hint}")
    if kind == "free" and (sized := sorted({"capacity", "storage"} & set(limits))):
        raise InputError(
            f"limits has {sized[0]!r}, but the number of caches is free. Use another kind."
        )
    rng = np.random.default_rng(validate.seed("The seed", seed))
    count = validate.whole("rules", int(rules) if isinstance(rules, bool) else rules, 100, least=0)
    fixed = None if isinstance(ageing, str) and ageing == "random" else checked(ageing)

    def drawn() -> Problem:
        problem = random_problem(rng, kind, limits)
        own = [random_rule(rng, problem) for _ in range(count)]
        return replace(problem, ageing=fixed or random_ageing(rng), rules=own)

    return (drawn() for _ in itertools.count())


def _attempt(rule: Heuristic, problem: Any, gap: float) -> Hunt:
    """The rule on one problem, which does not count as tried if it has no policy."""
    if not isinstance(problem, Problem):
        raise InputError(f"problems has {validate.shown(problem)}. Give only freshopt.Problem.")
    rules_of(problem)
    best = solve(problem, time_limit=_SECONDS, check=False)
    if best.interrupted:
        raise KeyboardInterrupt
    if best.policy is None or best.cost is None:
        return Hunt(0)
    try:
        answer = rule(problem)
    except Exception as error:
        return Hunt(1, "raises", problem, best=best.policy, error=error)
    if isinstance(answer, Solution) and answer.interrupted:
        raise KeyboardInterrupt
    policy = answer.policy if isinstance(answer, Solution) else answer
    if not isinstance(policy, Policy):
        raise InputError(
            f"The rule returned {validate.shown(policy)} for {describe(problem)}. "
            "Return a freshopt.Policy(split, placement)."
        )
    try:
        evaluation = evaluate(problem, policy)
    except InputError as error:
        return Hunt(1, "raises", problem, best=best.policy, error=error)
    if evaluation.broken:
        return Hunt(1, "breaks a limit", problem, policy, best.policy)
    if best.cost < evaluation.cost * (1 - max(gap, _ROUNDING)):
        return Hunt(1, "not optimal", problem, policy, best.policy)
    return Hunt(1)


def _shrunk(rule: Heuristic, found: Hunt, gap: float) -> Hunt:
    """Take any simpler problem with the same fault, until there is none."""
    steps = iter(range(_MOST_STEPS))
    while found.problem is not None:
        for _, problem in zip(steps, simpler(found.problem), strict=False):
            result = _attempt(rule, problem, gap)
            if result.fault == found.fault and type(result.error) is type(found.error):
                found = result
                break
        else:
            break
    return found


def _confirmed(found: Hunt) -> bool:
    """Whether a rule that was beaten in floating point is beaten in fractions too."""
    if found.fault != "not optimal" or not (found.problem and found.policy and found.best):
        return True
    cost, least = (rational.policy_cost(found.problem, p) for p in (found.policy, found.best))
    return least < cost


def _cost(problem: Problem, policy: Policy) -> str:
    return rational.shown(rational.policy_cost(problem, policy))
