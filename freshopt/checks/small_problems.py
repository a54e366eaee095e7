"""Small problems: drawn at random, made simpler, and described in a line."""

from collections.abc import Collection, Iterator
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from freshopt.core.caches import Caches, Kind
from freshopt.core.errors import InputError
from freshopt.core.items import Items
from freshopt.core.problem import Limits, Problem

LIMITS = ("capacity", "storage", "origin_rate", "mean_age")

_COLUMNS = ("request_rate", "update_rate", "size", "fetch_cost", "age_cost")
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
    split = {"given": random_split(rng, width), "equal": "equal"}.get(kind, "optimal")
    caches = Caches(split, None if kind == "free" else width, chosen.pop("capacity", None))
    fetch, age = rng.choice([1.0, 1.0, 0.5, 2.0], 2)
    return Problem(Items(requests, updates, size=sizes), fetch, age, caches, Limits(**chosen))


def simpler(problem: Problem) -> Iterator[Problem]:
    """Problems with fewer items, caches, limits or digits, the boldest changes first."""
    columns = {key: getattr(problem.items, key) for key in _COLUMNS}
    columns = {key: values for key, values in columns.items() if values is not None}
    count = run = len(problem.items)
    while run > 1:
        run = (run + 1) // 2
        for start in range(0, count, run):
            gone = slice(start, start + run)
            kept: dict[str, Any] = {key: np.delete(v, gone) for key, v in columns.items()}
            yield replace(problem, items=Items(**kept))
    for changes in _simpler_caches(problem.caches):
        try:
            yield replace(problem, caches=replace(problem.caches, **changes))
        except InputError:
            continue  # too few caches for the bounds on their shares
    for key, limit in asdict(problem.limits).items():
        for value in () if limit is None else (None, *_plainer(limit)):
            yield replace(problem, limits=replace(problem.limits, **{key: value}))
    for value in _plainer(problem.fetch_cost):
        yield replace(problem, fetch_cost=value)
    for value in _plainer(problem.age_cost):
        yield replace(problem, age_cost=value)
    for key, values in columns.items():
        for plain in _plainer_lists(values):
            yield replace(problem, items=Items(**columns | {key: plain}))


def _simpler_caches(caches: Caches) -> Iterator[dict[str, Any]]:
    count, room = caches.count or 1, caches.capacities
    if caches.kind == "given":
        for k in range(count if count > 1 else 0):
            for heir in range(count - 1):
                split = np.delete(caches.shares, k)
                split[heir] += caches.shares[k]
                rest = None if room is None else np.delete(room, k)
                yield {"split": rounded(split, 15), "count": count - 1, "capacity": rest}
        for digits in (1, 2, 3):
            split = caches.shares.round(digits)
            split[-1] = round(1 - split[:-1].sum(), digits)
            if split[-1] >= 0 and _length(split) < _length(caches.shares):
                yield {"split": split}
    elif count > 1:
        for fewer in (count // 2, count - 1):
            yield {"count": fewer, "capacity": None if room is None else room[:fewer]}
    if room is not None:
        yield from ({"capacity": plain} for plain in (None, *_plainer_lists(room)))


def _length(values: Any) -> int:
    """How much there is to read in some numbers; 0 and 1 count for nothing."""
    digits = (f"{value:.14e}".split("e")[0].rstrip("0") for value in np.ravel(values))
    return sum(
        len(text) for text, v in zip(digits, np.ravel(values), strict=True) if v not in (0, 1)
    )


def _plainer(value: float) -> list[float]:
    choices = dict.fromkeys([1.0, *(float(rounded(value, digits)) for digits in (1, 2, 3))])
    return [choice for choice in choices if _length(choice) < _length(value)]


def _plainer_lists(values: Any) -> Iterator[Any]:
    for index, value in enumerate(values):
        for plain in _plainer(value):
            yield np.where(np.arange(len(values)) == index, plain, values)


def listed(values: Any) -> str:
    """A number, or the first few of a list."""
    texts = [f"{value:.9g}" for value in np.ravel(values)[: _MOST_LISTED + 1]]
    texts[_MOST_LISTED:] = ["..."] * (len(texts) > _MOST_LISTED)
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
    if (items.size != 1).any():
        parts.append(f"size {listed(items.size)}")
    for key in ("fetch_cost", "age_cost"):
        own = getattr(items, key)
        parts.append(f"{key} {listed(getattr(problem, key) if own is None else own)}")
    if caches.kind == "given":
        parts.append(f"split {listed(caches.shares)}")
    elif caches.count is not None:
        parts.append(f"{'an equal' if caches.kind == 'equal' else 'any'} split of {caches.count}")
    bounds = {"min_share": caches.min_share, "max_share": caches.max_share}
    for key, limit in (problem.active_limits | bounds).items():
        if limit is not None:
            parts.append(f"{key} {listed(limit)}")
    return ", ".join(parts).replace("_", " ")
