"""The problem that a model states once its user has taken out the constraints of some limits.

Every policy is checked against the problem, so the problem has to lose what the model lost. Where
it can, it does so in the terms in which it was stated: without ``limits.storage``, say, or with a
rule that has one key less. It can then still be saved, and read by the checker. What cannot be said
so, such as a limit on age for all items but one, stays as parts of the general form.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from freshopt.core.limits import Capacity, Limit, Lowered
from freshopt.core.parts import Part, Row
from freshopt.core.previous import Previous
from freshopt.core.problem import Problem
from freshopt.core.rules import Rule

#: What is left of some parts of the general form, by their places in it; None for nothing.
Remains = Mapping[int, Part | None]


class Restated(NamedTuple):
    """The problem that a model states now, and what to tell its user of that."""

    problem: Problem
    notes: list[str]


def restated(problem: Problem, remains: Remains) -> Restated:
    """The problem in which some parts of the general form are gone, or ask for less."""
    if not remains:
        return Restated(problem, [])
    parts = problem.form.parts
    names = (
        parts[i].name if rest is None else f"part of {parts[i].name}" for i, rest in remains.items()
    )
    note = (  # since a constraint is easily removed by mistake
        f"Solved without {', '.join(dict.fromkeys(names))}, which you took out of the model. "
        "The solution's problem lacks it too."
    )
    return Restated(_without(problem, remains), [note])


def _without(problem: Problem, remains: Remains) -> Problem:
    caches, limits, previous = problem.caches, problem.limits, problem.previous
    rules: list[Limit] = []
    for name, limit in problem.named_limits.items():
        own = {i: part for i, part in enumerate(problem.form.parts) if part.limit == name}
        changed = [(part, remains[i]) for i, part in own.items() if i in remains]
        left = [part for i in own if (part := remains.get(i, own[i])) is not None]
        if not changed:
            if name not in problem.active_limits and limit is not problem.previous:
                rules.append(limit)
        elif isinstance(limit, Capacity):
            capacity = next((part.allowed for part in left if isinstance(part, Row)), None)
            caches = replace(caches, capacity=capacity)
        elif isinstance(limit, Previous):
            previous = replace(limit, added=None)
        else:
            if name in problem.active_limits:
                limits = replace(limits, **{name: None})
            if left and isinstance(limit, Rule) and all(rest is None for _, rest in changed):
                rules.append(_rule_without(limit, [part for part, _ in changed]))
            elif left:
                rules.append(Lowered(name, left))
    if caches is not problem.caches and problem.items.cache_rates is not None:
        caches = replace(caches, split="optimal")  # which then follows from the demand again
    return replace(problem, caches=caches, limits=limits, rules=rules, previous=previous)


def less_rows(problem: Problem, part: Part, places: list[int]) -> Part:
    """A part that has a constraint for each cache or each item, less those at some places."""
    if isinstance(part, Row):
        allowed = np.array(part.allowed, float)
        allowed[places] = 2 * np.abs(part.weight).sum()  # room for everything, and to spare
        return replace(part, allowed=allowed)
    items = np.arange(len(problem.items))[part.items]
    kept = ~np.isin(items, places)
    columns = {key: values[kept] for key, values in part.columns().items()}
    return replace(part, items=items[kept], **columns)  # type: ignore[arg-type]


def _rule_without(rule: Rule, parts: list[Part]) -> Rule:
    """The rule less the keys that were lowered to these parts."""
    keys = {_key(part) for part in parts}
    if (rule.storage is None or "storage" in keys) and rule.charge is None:
        keys.add("weights")
    return replace(rule, **dict.fromkeys(keys))


def _key(part: Part) -> str:
    if isinstance(part, Row):
        return "origin_rate" if part.counts == "misses" else "storage"
    return part.name.rpartition(".")[2]  # as in pins.min_copies
