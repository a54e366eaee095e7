"""Ageing costs: what a hit pays for a copy that is Δ versions behind (the paper's footnote 2).

A hit costs c_a·h(Δ), where h(0) = 0 and h never falls. Write δ = λ/r for an item's *churn*, its
updates for each request, and m for its miss share. Δ is geometric: P(Δ ≥ j) = q^j with
q = δ/(δ + m). An ageing cost is h, and the mean of h over δ as a function of m and δ.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from freshopt.core import validate
from freshopt.core.errors import InputError, suggestion
from freshopt.core.minimiser import least_point
from freshopt.core.validate import Floats

#: Every entry of a list is a term of every cost that is computed.
MAX_LISTED = 10_000
#: Every entry is also several cones for each item in the convex model.
MAX_POWERS = 100
#: From this many entries on, a list is summed by a matrix product, for so many items at a time.
_LONG_LIST, _BLOCK = 48, 2048


class PowerSeries(NamedTuple):
    """(1 − m)·value as Σ_p coefficients[p − 1]·(unit·t)^p, where t = (1 − m)/(m + shift).

    No coefficient is negative, so a conic solver can take it.
    """

    coefficients: Sequence[Floats | float]
    shift: Floats | float = 0.0
    unit: Floats | float = 1.0


class Coefficients(NamedTuple):
    """``value`` as 1/m + square·δ/m²; or, if there are ``steps``, as a :class:`Listed` has it."""

    square: float = 0.0
    steps: tuple[float, ...] = ()


class Ageing(ABC):
    """Base of the ageing costs. Define the four abstract methods, and pass ``ageing=Yours()``.

    A hit on a copy that is Δ versions behind costs c_a·h(Δ), where h never falls. The methods take
    arrays of an item's miss share m and of its churn δ, its updates for each request. At a hit,
    Δ is geometric with the mean δ/m. Every bound rests on the derivatives, so get them right.
    Write ``value`` in plain arithmetic, so that it takes Pyomo's expressions as well as arrays.
    """

    #: Whether ``value`` is 1/m, which the paper's closed forms and some shortcuts need.
    linear: ClassVar[bool] = False

    @abstractmethod
    def penalty(self, versions: Floats) -> Floats:
        """h(Δ)."""

    @abstractmethod
    def value(self, miss: Any, churn: Any) -> Any:
        """E[h(Δ)]/δ."""

    @abstractmethod
    def slope(self, miss: Floats, churn: Floats) -> Floats:
        """The derivative of ``value`` in m."""

    @abstractmethod
    def curvature(self, miss: Floats, churn: Floats) -> Floats:
        """The second derivative of ``value`` in m."""

    @cached_property
    def bounded(self) -> bool:
        """Whether a copy that is never refreshed has a finite cost."""
        with np.errstate(all="ignore"):
            return bool(np.isfinite(self.value(np.zeros(1), np.ones(1))).all())

    def minimiser(self, a: Floats, b: Floats, churn: Floats) -> Floats:
        """The m from 0 to 1 at which b·m + a·(1 − m)·value is least; 1 where all m tie."""
        return least_point(self, a, b, churn)

    @property
    def coefficients(self) -> Coefficients | None:
        """The form that the compiled search for many caches needs, if there is one."""
        return None

    def power_series(self, churn: Floats) -> PowerSeries | None:
        """The form that the CVXPY model needs, if there is one."""
        return None


@dataclass(frozen=True)
class Linear(Ageing):
    """h(Δ) = Δ, the paper's. E[h] is the mean age, μ = δ/m."""

    linear = True
    coefficients = Coefficients()

    def penalty(self, versions: Floats) -> Floats:
        return versions

    def value(self, miss: Any, churn: Any) -> Any:
        return 1 / miss

    def slope(self, miss: Floats, churn: Floats) -> Floats:
        return -1 / miss / miss

    def curvature(self, miss: Floats, churn: Floats) -> Floats:
        return 2 / miss / miss / miss

    def power_series(self, churn: Floats) -> PowerSeries:
        return PowerSeries([1.0])

    def minimiser(self, a: Floats, b: Floats, churn: Floats) -> Floats:
        best = np.ones(np.broadcast_shapes(np.shape(a), np.shape(b)))
        return np.divide(np.sqrt(a), np.sqrt(np.maximum(b, 0)), out=best, where=a < b)


@dataclass(frozen=True)
class Quadratic(Ageing):
    """h(Δ) = Δ². E[h] is μ + 2μ²."""

    coefficients = Coefficients(square=2.0)

    def penalty(self, versions: Floats) -> Floats:
        return versions * versions

    def value(self, miss: Any, churn: Any) -> Any:
        return (1 + 2 * churn / miss) / miss

    def slope(self, miss: Floats, churn: Floats) -> Floats:
        return -(1 + 4 * churn / miss) / miss / miss

    def curvature(self, miss: Floats, churn: Floats) -> Floats:
        return (2 + 12 * churn / miss) / miss / miss / miss

    def power_series(self, churn: Floats) -> PowerSeries:
        return PowerSeries([1 + 2 * churn, 2 * churn])  # (1 − m)/m² = t + t²


@dataclass(frozen=True)
class Listed(Ageing):
    """h(1), h(2), …, whose last value holds from there on. ``stale`` is the list (1).

    E[h] = Σ_j steps[j]·q^j, where steps[j] = h(j) − h(j − 1).
    """

    penalties: tuple[float, ...]

    @cached_property
    def steps(self) -> tuple[float, ...]:
        """The rises of h, from the first to the last that is not 0."""
        return tuple(np.trim_zeros(np.diff(self.penalties, prepend=0.0), "b").tolist()) or (0.0,)

    @property
    def coefficients(self) -> Coefficients:
        return Coefficients(steps=self.steps)

    def penalty(self, versions: Floats) -> Floats:
        return np.append(0.0, self.penalties)[np.minimum(versions, len(self.penalties)).astype(int)]

    def value(self, miss: Any, churn: Any) -> Any:
        return self._derivative(0, miss, churn)

    def slope(self, miss: Floats, churn: Floats) -> Floats:
        return -self._derivative(1, miss, churn)

    def curvature(self, miss: Floats, churn: Floats) -> Floats:
        return self._derivative(2, miss, churn)

    def minimiser(self, a: Floats, b: Floats, churn: Floats) -> Floats:
        if len(self.steps) > 1:
            return super().minimiser(a, b, churn)
        with np.errstate(all="ignore"):
            level = a * self.steps[0] / b
            best = np.clip(np.sqrt(level * (1 + churn)) - churn, 0, 1)
            return np.where((b > 0) & (level < 1 + churn), best, 1.0)

    def power_series(self, churn: Floats) -> PowerSeries | None:
        if len(self.steps) > MAX_POWERS:
            return None
        # (1 − m)·q^j = δt·q^(j−1), and q = (δ + δt)/(1 + δ). Expand by Horner's rule.
        series = np.zeros((len(self.steps), *churn.shape))
        for step in reversed(self.steps):
            series = (churn * series + np.roll(series, 1, axis=0)) / (1 + churn)
            series[0] += step
        return PowerSeries(list(series / churn), churn, churn)

    @cached_property
    def _terms(self) -> Floats:
        """The steps times the factors that they get in the value, the slope and the curvature."""
        j = np.arange(1.0, len(self.steps) + 1)
        return np.array([np.ones_like(j), j, j * (j + 1)]) * self.steps

    def _derivative(self, order: int, miss: Any, churn: Any) -> Any:
        """The size of a derivative of Σ_j steps[j]·δ^(j−1)/(m + δ)^j."""
        terms, inverse = self._terms[order], 1 / (miss + churn)
        stale = churn * inverse if len(terms) > 1 else 0.0
        if len(terms) >= _LONG_LIST and isinstance(stale, np.ndarray) and stale.dtype == float:
            total = _long_polynomial(terms, stale)
        else:
            total = _polynomial(terms.tolist(), stale)
        for _ in range(order + 1):
            total *= inverse
        return total


def _polynomial(terms: list[float], x: Any) -> Any:
    """Σ_j terms[j]·x^j by Horner's rule, in plain arithmetic."""
    total = terms[-1]
    for term in reversed(terms[:-1]):
        total *= x
        if term:
            total += term
    return total


def _long_polynomial(terms: Floats, x: Floats) -> Floats:
    """The same sum for J terms in about 3·√J passes over x, after Paterson and Stockmeyer.

    It is a polynomial in x^w, with w about √J, whose coefficients are polynomials of w terms each.
    One matrix product gives all of those.
    """
    width = math.isqrt(len(terms))
    table = np.append(terms, np.zeros(-len(terms) % width)).reshape(-1, width)
    points, total = x.ravel(), np.zeros(x.size)
    for start in range(0, x.size, _BLOCK):
        some, sums = points[start : start + _BLOCK], total[start : start + _BLOCK]
        powers = np.ones((width + 1, len(some)))
        for j in range(width):
            np.multiply(powers[j], some, out=powers[j + 1])
        for coefficient in (table @ powers[:width])[::-1]:
            sums *= powers[width]
            sums += coefficient
    return total.reshape(x.shape)


_NAMED: dict[str, Ageing] = {"linear": Linear(), "quadratic": Quadratic(), "stale": Listed((1.0,))}

#: An ageing cost as a problem states it.
Stated = str | Sequence[float] | Ageing


def checked(stated: Stated) -> Stated:
    """A name in lower case, a tuple, or the user's own class."""
    if isinstance(stated, Ageing):
        return stated
    if not validate.is_list(stated):
        if (word := str(stated).strip().lower()) not in _NAMED:
            raise InputError(
                f"costs.ageing is {validate.shown(stated)}. {suggestion(word, _NAMED)} Or give a "
                "list of h(1), h(2), ..., such as [0, 0, 1].",
                key="costs.ageing",
            )
        return word
    listed = validate.vector("costs.ageing", stated, "version")
    if len(falls := np.flatnonzero(np.diff(listed) < 0)):
        at = int(falls[0]) + 1
        raise InputError(
            f"costs.ageing is {validate.shown(stated)}, which falls from h({at}) = "
            f"{listed[at - 1]:g} to h({at + 1}) = {listed[at]:g}. Give a list that never falls.",
            key="costs.ageing",
        )
    if len(listed) > MAX_LISTED:
        raise InputError(
            f"costs.ageing has {len(listed):,} values. Give at most {MAX_LISTED:,}; the last holds "
            "from there on.",
            key="costs.ageing",
        )
    return tuple(listed.tolist())


def ageing_of(stated: Stated) -> Ageing:
    """The class for what :func:`checked` returns."""
    if isinstance(stated, Ageing):
        return stated
    return _NAMED[stated] if isinstance(stated, str) else Listed(tuple(stated))
