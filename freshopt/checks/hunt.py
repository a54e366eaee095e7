"""Hunt for a small problem on which a rule is not optimal (property-based testing, with shrinking).

The rule and ``solve`` are given random small problems until the rule is beaten, breaks a limit or
raises. That problem is then shrunk: any simpler one with the same fault takes its place, until
there is none. Simpler means with fewer items, caches, limits, rules or digits. Last, a rule that
was beaten in floating point must be beaten in exact fractions too.
"""

import itertools
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any, Literal, get_args

import numpy as np

from freshopt.checks import rational
from freshopt.checks.small_problems import (
    LIMITS,
    describe,
    listed,
    placement,
    random_ageing,
    random_problem,
    random_rule,
    rounded,
    rules_of,
)
from freshopt.core import validate
from freshopt.core.ageing import Stated, checked
from freshopt.core.caches import Caches, Kind
from freshopt.core.display import Block, Report, Table
from freshopt.core.errors import InputError, suggestion
from freshopt.core.evaluate import evaluate
from freshopt.core.items import Items
from freshopt.core.policy import Policy
from freshopt.core.problem import Problem
from freshopt.core.rules import ON_COPIES, ON_HITS, Rule
from freshopt.core.solution import Solution
from freshopt.core.validate import Ints
from freshopt.solving.solve import solve

Heuristic = Callable[[Problem], Policy | Solution]
Fault = Literal["not optimal", "breaks a limit", "raises"]

#: Shrinking ends after this many simpler problems, if not before.
_MOST_STEPS = 2000
#: A better policy is all that is needed of each solve, not a proof.
_SECONDS = 5.0
#: Costs that are closer than this, relatively, may differ only by rounding.
_ROUNDING = 1e-12
_COLUMNS = ("update_rate", "size", "fetch_cost", "age_cost")

#: Makes a problem, or raises InputError if the change leaves none.
Change = Callable[[], Problem]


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
    if problem.refresh.timers or any(own.set_charges is not None for own in rules_of(problem)):
        raise InputError(
            "A problem has timers or set_charges, whose costs hunt cannot confirm in rational "
            "arithmetic. Leave them out, or price your rule's policy with freshopt.evaluate."
        )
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


def simpler(problem: Problem) -> Iterator[Problem]:
    """Problems that are one step simpler, the boldest changes first."""
    problem = _by_position(problem)
    for changes in (_fewer_items, _fewer_caches, _plainer_rules, _plainer_numbers):
        for change in changes(problem):
            try:
                yield change()
            except InputError:
                continue  # such as too few caches for the bounds on their shares


def _by_position(problem: Problem) -> Problem:
    """The same problem with no names: rules pick by masks, and weights are for every item."""
    rules, count = [], len(problem.items)
    for rule in rules_of(problem):
        picked, mask, weights = rule.picked_items(problem.items), np.zeros(count, bool), None
        mask[picked] = True
        if rule.weights is not None:
            own = rule.picked_weights(problem)
            weights = np.zeros((count, *own.shape[1:]))
            weights[picked] = own
        rules.append(replace(rule, items=mask, caches=rule.picked_caches(problem), weights=weights))
    previous = problem.previous and _holding(problem, problem.previous.held(problem))
    return replace(problem, items=_items(_columns(problem.items)), rules=rules, previous=previous)


def _holding(problem: Problem, held: Any) -> Any:
    """The problem's previous plan, with a matrix of items by caches as its placement."""
    plan = Policy.from_matrix(np.full(held.shape[1], 1 / held.shape[1]), held)
    return problem.previous and replace(problem.previous, plan=plan)


def _columns(items: Items) -> dict[str, Any]:
    rates = items.request_rate if items.cache_rates is None else items.cache_rates
    columns = {"rates": rates} | {key: getattr(items, key) for key in _COLUMNS}
    return {key: values for key, values in columns.items() if values is not None}


def _items(columns: dict[str, Any]) -> Items:
    rates, rest = columns["rates"], {key: x for key, x in columns.items() if key != "rates"}
    return Items.by_cache(rates, **rest) if rates.ndim == 2 else Items(rates, **rest)


def _part(problem: Problem, items: Ints, caches: Ints | slice, **changes: Any) -> Problem:
    """The problem on some items and caches, less the rules that concern only others."""

    def cut(values: Any) -> Any:
        return values[items][:, caches] if np.ndim(values) == 2 else values[items]

    rules = []
    for rule in rules_of(problem):
        mask, own = cut(rule.items), None if rule.caches is None else np.array(rule.caches)[caches]
        if mask.any() and (own is None or own.any()):
            weights = None if rule.weights is None else cut(rule.weights)
            rules.append(replace(rule, items=mask, caches=own, weights=weights))
    kept = _items({key: cut(values) for key, values in _columns(problem.items).items()})
    if (room := problem.caches.capacities) is not None:
        changes["capacity"] = room[caches]
    by_cache = kept.cache_rates is not None
    return replace(
        problem,
        items=kept,
        caches=Caches(capacity=changes.get("capacity"))
        if by_cache
        else replace(problem.caches, **changes),
        rules=rules,
        previous=problem.previous and _holding(problem, cut(problem.previous.held(problem))),
    )


def _fewer_items(problem: Problem) -> Iterator[Change]:
    """Drop each half of the items, then each quarter, and so on (as in delta debugging)."""
    count = run = len(problem.items)
    while run > 1:
        run = (run + 1) // 2
        for start in range(0, count, run):
            kept = np.delete(np.arange(count), slice(start, start + run))
            yield partial(_part, problem, kept, slice(None))


def _fewer_caches(problem: Problem) -> Iterator[Change]:
    """Drop a cache, whose share another inherits; or round the shares."""
    caches, count = problem.caches, problem.caches.count or 1
    part = partial(_part, problem, np.arange(len(problem.items)))
    if caches.kind != "given":
        for fewer in (count // 2, count - 1) if count > 1 else ():
            yield partial(part, slice(fewer), count=fewer)
        return
    free_shares = problem.items.cache_rates is None
    for k in range(count):
        # Where the shares follow from the demand, it makes no difference which cache inherits.
        for heir in range(count - 1 if free_shares else min(count - 1, 1)):
            split, kept = np.delete(caches.shares, k), np.delete(np.arange(count), k)
            split[heir] += caches.shares[k]
            yield partial(part, kept, split=rounded(split, 15), count=count - 1)
    for digits in (1, 2, 3) if free_shares else ():
        split = caches.shares.round(digits)
        split[-1] = round(1 - split[:-1].sum(), digits)
        if split[-1] >= 0 and _length(split) < _length(caches.shares):
            yield partial(part, slice(None), split=split)


def _plainer_rules(problem: Problem) -> Iterator[Change]:
    rules, previous = rules_of(problem), problem.previous
    for at, rule in enumerate(rules):
        for instead in ([], *([other] for other in _plainer_rule(rule))):
            yield partial(replace, problem, rules=[*rules[:at], *instead, *rules[at + 1 :]])
    if previous is not None:
        yield partial(replace, problem, previous=None)
        for change in _plainer_fields({"added": previous.added, "charge": previous.charge}):
            yield partial(replace, problem, previous=replace(previous, **change))


def _plainer_rule(rule: Rule) -> Iterator[Rule]:
    changes = [{key: None} for key in ("weights", "caches") if getattr(rule, key) is not None]
    changes += _plainer_fields({key: getattr(rule, key) for key in (*ON_COPIES, *ON_HITS)})
    for change in changes:
        with suppress(InputError):
            yield replace(rule, **change)


def _plainer_numbers(problem: Problem) -> Iterator[Change]:
    def change(**fields: Any) -> Change:
        return partial(replace, problem, **fields)

    room = problem.caches.capacities
    for plain in () if room is None else (None, *_plainer_lists(room)):
        yield change(caches=replace(problem.caches, capacity=plain))
    for limits in _plainer_fields(asdict(problem.limits)):
        yield change(limits=replace(problem.limits, **limits))
    if problem.ageing != "linear":
        yield change(ageing="linear")
    if isinstance(listed := problem.ageing, tuple):
        shorter = [listed[: len(listed) // 2], listed[:-1]] if len(listed) > 1 else []
        yield from (change(ageing=plain) for plain in (*shorter, *_plainer_lists(listed)))
    for key in ("fetch_cost", "age_cost"):
        yield from (change(**{key: value}) for value in _plainer(getattr(problem, key)))
    for key, values in (columns := _columns(problem.items)).items():
        yield from (change(items=_items(columns | {key: x})) for x in _plainer_lists(values))


def _length(values: Any) -> int:
    """How much there is to read in some numbers; 0 and 1 count for nothing."""
    digits = (f"{value:.14e}".split("e")[0].rstrip("0") for value in np.ravel(values))
    return sum(
        len(text) for text, v in zip(digits, np.ravel(values), strict=True) if v not in (0, 1)
    )


def _plainer(value: float) -> list[float]:
    choices = dict.fromkeys([1.0, *(float(rounded(value, digits)) for digits in (1, 2, 3))])
    return [choice for choice in choices if _length(choice) < _length(value)]


def _plainer_fields(fields: dict[str, float | None]) -> Iterator[dict[str, Any]]:
    """Each field that is set: unset, or with fewer digits."""
    for key, value in fields.items():
        yield from ({key: plain} for plain in (() if value is None else (None, *_plainer(value))))


def _plainer_lists(values: Any) -> Iterator[Any]:
    for index, value in np.ndenumerate(values):
        for plain in _plainer(value):
            changed = np.array(values)
            changed[index] = plain
            yield changed
