"""Lower linear sums to parts of the general form.

A constraint on one item is a restriction, one on several is a row, and a term is a charge. Every
range is widened by what rounding may have cost it, so that a bound for the parts is a bound for
the constraints as they were meant. A policy is checked against the constraints themselves.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from freshopt.core.parts import Charge, CopyRange, MissRange, Part, Row
from freshopt.core.problem import Problem
from freshopt.core.validate import Floats, Ints
from freshopt.own_models.linear import Linear
from freshopt.solvers.milp.from_pyomo import ROUNDING

#: A number such as a hit ratio near 1 is written only to this fraction of itself.
_LAST_DIGITS = 2.0**-51


class Lowering:
    """The parts that state some constraints. Like restrictions on many items become one part."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.width = problem, problem.caches.count or 0
        self.rows: list[Row] = []
        self.copy_ranges: dict[tuple[tuple[float, ...], float, float], list[int]] = {}
        self.miss_ranges: dict[int, tuple[float, float]] = {}

    def __len__(self) -> int:
        return len(self.rows) + len(self.copy_ranges) + bool(self.miss_ranges)

    def add(self, name: str, low: float, body: Linear, high: float) -> bool:
        """Take low ≤ body ≤ high, whose ends may be infinite. False if no part can state it."""
        if body.copies and body.misses:
            body = by_copies(self.problem, body)
        if not body.whole or body.cost or math.isnan(low) or math.isnan(high):
            return False
        size = abs(body.constant) + sum(abs(end) for end in (low, high) if math.isfinite(end))
        low, high = low - body.constant, high - body.constant
        items = body.misses.keys() or {n for n, _ in body.copies}
        if len(items) > 1:
            self.rows += _rows(self.problem, name, low, body, high, size)
        elif body.misses:
            return self._restrict_miss(low, body, high, size)
        elif body.copies:
            self._restrict_copies(low, body, high, size)
        return bool(items) or low <= 0 <= high

    def parts(self) -> Iterator[Part]:
        """What has been taken."""
        yield from self.rows
        for (factors, least, most), items in self.copy_ranges.items():
            caches = _plain(np.array(factors))
            yield CopyRange(items=np.unique(items), caches=caches, least=least, most=most)
        if items := sorted(self.miss_ranges):
            lows, highs = np.array([self.miss_ranges[n] for n in items]).T
            yield MissRange(items=np.array(items), least=lows, most=highs)

    def _restrict_miss(self, low: float, body: Linear, high: float, size: float) -> bool:
        ((n, coefficient),) = body.misses.items()
        least, most = (low / coefficient, high / coefficient)[:: 1 if coefficient > 0 else -1]
        slack = _LAST_DIGITS * size / abs(coefficient)
        least, most = (least if least == 1 else least - slack), (most and most + slack)
        before = self.miss_ranges.get(n, (0.0, 1.0))
        self.miss_ranges[n] = least, most = max(least, before[0]), min(most, before[1])
        return least <= 1 and most >= 0

    def _restrict_copies(self, low: float, body: Linear, high: float, size: float) -> None:
        n, given = next(iter(body.copies))[0], body.copies.values()
        unit = math.copysign(min(map(abs, given)), max(given))
        factors = tuple(body.copies.get((n, k), 0.0) / unit + 0.0 for k in range(self.width))
        least, most = (low / unit, high / unit)[:: 1 if unit > 0 else -1]
        slack = ROUNDING * (size / abs(unit) + sum(map(abs, factors)))
        least, most = least - slack, most + slack
        if not any(factor % 1 for factor in factors):
            least, most = float(np.ceil(least)), float(np.floor(most))
        least = least if least > sum(min(factor, 0) for factor in factors) else -math.inf
        most = most if most < sum(max(factor, 0) for factor in factors) else math.inf
        if (least, most) != (-math.inf, math.inf):
            self.copy_ranges.setdefault((factors, least, most), []).append(n)


def charges(problem: Problem, terms: Linear) -> list[Charge]:
    """The charge that states some terms' copies, if they have any."""
    return [Charge(**_term(problem, terms))] if terms.copies else []


def by_copies(problem: Problem, body: Linear) -> Linear:
    """The sum with miss[n] = 1 − Σ_k s[n,k]·x[n,k] put in, which needs fixed shares."""
    if problem.kind not in ("equal", "given"):
        return body._replace(misses={}, whole=False)
    copies, own, split = dict(body.copies), problem.form.item_shares, problem.caches.shares
    for n, coefficient in body.misses.items():
        for k, share in enumerate((split if own is None else own[n]).tolist()):
            copies[n, k] = copies.get((n, k), 0.0) - coefficient * share
    copies = {pair: coefficient for pair, coefficient in copies.items() if coefficient}
    constant = math.fsum([body.constant, *body.misses.values()])
    return body._replace(copies=copies, misses={}, constant=constant)


def _rows(
    problem: Problem, name: str, low: float, body: Linear, high: float, size: float
) -> Iterator[Row]:
    fields: dict[str, Any]
    if body.misses:
        items = np.array(sorted(body.misses))
        weight = np.array([body.misses[n] for n in items.tolist()])
        fields = {"items": _or_all(problem, items), "weight": weight, "counts": "misses"}
    else:
        fields = _term(problem, body)
    given = (body.misses or body.copies).values()
    if min(given) < 0 < max(given):  # terms that cancel leave their rounding behind
        size += 2 * min(sum(max(c, 0) for c in given), -sum(min(c, 0) for c in given))
    for side, sign, allowed in (("at most", 1, high), ("at least", -1, -low)):
        if allowed < math.inf:
            signed = fields | {"weight": sign * fields["weight"]}
            yield Row(name=f"{name} {side}", allowed=allowed + ROUNDING * size, **signed)


def _term(problem: Problem, body: Linear) -> dict[str, Any]:
    """A :class:`Term`'s fields, with one factor for each cache if that is enough."""
    item, cache = np.array(list(body.copies)).T
    items, place = np.unique(item, return_inverse=True)
    matrix = np.zeros((len(items), problem.caches.count or 0))
    matrix[place, cache] = list(body.copies.values())
    weight = matrix[np.arange(len(items)), np.abs(matrix).argmax(axis=1)]
    factors = matrix / weight[:, None] + 0.0
    caches = _plain(factors[0] if (factors == factors[0]).all() else factors)
    return {"items": _or_all(problem, items), "weight": weight, "caches": caches}


def _plain(factors: Floats) -> np.ndarray | None:
    """Factors in the simplest shape, by which the fast methods know their special cases."""
    if (factors == 1).all():
        return None
    return factors == 1 if np.isin(factors, (0, 1)).all() else factors


def _or_all(problem: Problem, items: Ints) -> Ints | slice:
    return slice(None) if len(items) == len(problem.items) else items
