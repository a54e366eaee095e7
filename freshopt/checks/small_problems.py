"""Small problems: drawn at random, and described in a line."""

from collections.abc import Collection
from typing import Any

import numpy as np

from freshopt.core.ageing import Stated
from freshopt.core.caches import Caches, Kind
from freshopt.core.errors import InputError
from freshopt.core.items import Items
from freshopt.core.limits import Limits
from freshopt.core.policy import Policy
from freshopt.core.problem import Problem
from freshopt.core.rules import ON_COPIES, ON_HITS, Rule

LIMITS = ("capacity", "storage", "origin_rate", "mean_age")

#: Numbers shown of a list: all of a random problem's, and the start of a large one's.
_MOST_LISTED = 8


def rounded(values: Any, digits: int = 2) -> Any:
    """Numbers cut to a few significant digits."""
    return np.vectorize(lambda value: float(f"{value:.{digits}g}"))(values)[()]


def random_split(rng: np.random.Generator, count: int) -> list[float]:
    """Shares in whole per cent, none of them zero."""
    cuts = np.sort(rng.choice(np.arange(1, 100), count - 1, replace=False))
    return (np.diff(cuts, prepend=0, append=100) / 100).tolist()


def random_problem(rng: np.random.Generator, kind: Kind, limits: Collection[str]) -> Problem:
    """Up to five items and caches. Static, unrequested, tied and worthless items are common."""
    count, width = int(rng.integers(1, 6)), int(rng.integers(1, 4 if kind == "few" else 6))
    requests = rng.integers(1, 10, count).astype(float)
    updates = rounded(requests * rng.uniform(0, 1.1, count) ** 2)
    corner = rng.integers(12, size=count)
    updates[corner == 0], requests[corner == 1] = 0, 0
    updates[corner == 2], requests[corner == 2] = updates[0], requests[0]
    sizes = np.ones(count)
    if {"capacity", "storage"} & set(limits):
        sizes = rng.choice([1.0, 1.0, 2.0, 3.0], count)
    drawn = {
        "capacity": rng.integers(0, sizes.sum() + 1, width),
        "storage": rng.integers(0, sizes.sum() * width),
        "origin_rate": rounded(requests.sum() * rng.uniform(0.2, 1)),
        "mean_age": rounded(rng.uniform(0.1, 2)),
    }
    chosen: dict[str, Any] = {name: drawn[name] for name in limits}
    split: Any = {"given": random_split(rng, width), "equal": "equal"}.get(kind, "optimal")
    caches = Caches(split, None if kind == "free" else width, chosen.pop("capacity", None))
    fetch, age = rng.choice([1.0, 1.0, 0.5, 2.0], 2)
    return Problem(Items(requests, updates, size=sizes), fetch, age, caches, Limits(**chosen))


def random_ageing(rng: np.random.Generator) -> Stated:
    """One of the named ageing costs, or a short list."""
    rising = np.cumsum(rng.integers(0, 3, rng.integers(1, 5))).tolist()
    choices: list[Stated] = ["linear", "quadratic", "stale", rising]
    return choices[rng.integers(len(choices))]


def random_rule(rng: np.random.Generator, problem: Problem) -> Rule:
    """A rule with one key, on some of a problem's items and caches."""

    def some(count: int) -> list[int]:
        return sorted(rng.choice(count, rng.integers(1, count + 1), replace=False).tolist())

    items, width = some(len(problem.items)), problem.caches.count
    caches = some(width or 1)
    drawn: dict[str, Any] = {
        "min_copies": 1,
        "max_copies": int(rng.integers(len(caches))),
        "storage": int(rng.integers(problem.items.size[items].sum() * len(caches))),
        "charge": rounded(rng.uniform(0, 1)),
        "min_hit_ratio": int(rng.integers(1, 8)) / 10,
        "max_hit_ratio": int(rng.integers(8)) / 10,
        "origin_rate": rounded(problem.items.request_rate[items].sum() * rng.uniform(0.3, 1)),
    }
    key = str(rng.choice([*ON_HITS, *(ON_COPIES if width else ())]))
    return Rule(items, caches if key in ON_COPIES else None, **{key: drawn[key]})


def rules_of(problem: Problem) -> list[Rule]:
    """A problem's rules. A limit of the user's own class cannot be shrunk or priced exactly."""
    rules = [rule for rule in problem.rules if isinstance(rule, Rule) and type(rule) is Rule]
    if len(rules) < len(problem.rules):
        raise InputError(
            "The problem has a limit of your own class, which cannot be shrunk or priced in "
            "fractions. State it with freshopt.Rule."
        )
    return rules


def listed(values: Any) -> str:
    """A number, or the first few of a list."""
    texts = [f"{value:.9g}" for value in np.ravel(values)[:_MOST_LISTED]]
    if np.size(values) > _MOST_LISTED:
        texts.append("...")
    return texts[0] if len(texts) == 1 else f"({', '.join(texts)})"


def describe(problem: Problem) -> str:
    """All the numbers of a small problem."""
    items, caches = problem.items, problem.caches
    parts = [
        f"request rate {listed(items.request_rate)}",
        f"update rate {listed(items.update_rate)}",
    ]
    if law := items.law:
        parts = [
            f"{len(items):,} Zipf items, z = {law.exponent:g}, request rate {law.request_rate:g}",
            f"update rate {listed(np.unique(items.update_rate))}",
        ]
    if items.cache_rates is not None:
        parts[0] = f"request rate by cache {_rows(items.cache_rates)}"
    if (items.size != 1).any():
        parts.append(f"size {listed(items.size)}")
    for key in ("fetch_cost", "age_cost"):
        own = getattr(items, key)
        parts.append(f"{key} {listed(getattr(problem, key) if own is None else own)}")
    if (ageing := problem.ageing) != "linear":
        parts.append(f"ageing {listed(ageing) if isinstance(ageing, tuple) else ageing}")
    if caches.kind == "given":
        parts += [f"split {listed(caches.shares)}"] if items.cache_rates is None else []
    elif caches.count is not None:
        parts.append(f"{'an equal' if caches.kind == 'equal' else 'any'} split of {caches.count}")
    bounds = {"min_share": caches.min_share, "max_share": caches.max_share}
    for key, limit in (problem.active_limits | bounds).items():
        if limit is not None:
            parts.append(f"{key} {listed(limit)}")
    rules = (_rule(rule.numbered(n), problem) for n, rule in enumerate(rules_of(problem), 1))
    sentences = [", ".join(parts).replace("_", " "), *rules]
    if (previous := problem.previous) is not None:
        held = previous.held(problem)
        plan = placement(Policy.from_matrix(np.full(held.shape[1], 1 / held.shape[1]), held))
        sentences.append(", ".join([f"previous plan {plan}", *_keys(previous, "added", "charge")]))
    return "; ".join(sentences)


def placement(policy: Policy) -> str:
    """The caches of the first few items, from 1."""
    sets = (np.add(policy.caches_of(n), 1) for n in range(min(policy.item_count, _MOST_LISTED)))
    more = " ..." if policy.item_count > _MOST_LISTED else ""
    return " ".join("{" + listed(held).strip("()") + "}" for held in sets) + more


def _rows(table: Any) -> str:
    more = " ..." if len(table) > _MOST_LISTED else ""
    return " ".join(map(listed, table[:_MOST_LISTED])) + more


def _keys(limit: object, *keys: str) -> list[str]:
    values = {key.replace("_", " "): getattr(limit, key) for key in keys}
    return [f"{key} {listed(value)}" for key, value in values.items() if value is not None]


def _rule(rule: Rule, problem: Problem) -> str:
    items, caches = rule.picked_items(problem.items), rule.picked_caches(problem)
    parts = _keys(rule, *ON_COPIES, *ON_HITS)
    if rule.weights is not None:
        parts.append(f"weights {_rows(rule.picked_weights(problem))}")
    on = "all items" if isinstance(items, slice) else f"items {listed(items + 1)}"
    on += "" if caches is None else f" in caches {listed(np.flatnonzero(caches) + 1)}"
    return f"{rule.name}: {', '.join(parts)} for {on}"
