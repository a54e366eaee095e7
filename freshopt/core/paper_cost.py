"""The paper's cost, its Lemma 1, for any ageing cost.

Only a miss fetches, and that fetch is multicast to refresh every copy. With a = c_a·λ, b = c_f·r
and the miss share m, an item costs

    f(m) = b·m + a·(1 − m)·ageing.value(m)

per unit time, which is convex in m. Everything takes m, as it stays precise where 1 − m nears 1.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from freshopt.core.ageing import Ageing
from freshopt.core.cost import ConvexCost, Serving, Sets, ratio
from freshopt.core.items import Items
from freshopt.core.policy import Policy
from freshopt.core.validate import Bools, Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class PaperCost(ConvexCost):
    """f for some items.

    Attributes:
        a: 0 for an item whose copies cost nothing as they age.
        churn: λ/r; a single number where the ageing cost does not depend on it.
    """

    a: Floats
    ageing: Ageing
    churn: Floats

    def __getitem__(self, index: Any) -> Self:
        churn = self.churn[index] if self.churn.ndim else self.churn
        return type(self)(b=self.b[index], a=self.a[index], ageing=self.ageing, churn=churn)

    def __call__(self, miss: Floats | float, hit: Floats | None = None) -> Floats:
        return self.b * miss + self.age(miss, hit)

    def fetches(self, sets: Sets) -> Floats:
        return sets.miss

    def under(self, policy: Policy) -> Serving:
        miss, hit = policy.miss_ratio, policy.hit_ratio
        if self.linear:
            return Serving(fetched=miss, served=hit, age_cost=self.age(miss, hit))
        # Other ageing costs can be slow to work out, and most items are not cached.
        cached, age_cost = np.flatnonzero(hit), np.zeros(len(self))
        age_cost[cached] = self[cached].age(miss[cached], hit[cached])
        return Serving(fetched=miss, served=hit, age_cost=age_cost)

    def mean_age(self, policy: Policy, items: Items) -> Floats:
        return mean_age(items.request_rate, items.update_rate, policy.miss_ratio)

    @np.errstate(all="ignore")
    def age(self, miss: Floats | float, hit: Floats | None = None) -> Floats:
        """The age term. It is infinite if an unbounded cost's copies are never refreshed."""
        miss = np.asarray(miss, float)
        hit = 1 - miss if hit is None else hit
        return self._times_a(hit * self.ageing.value(miss, self.churn))

    @np.errstate(all="ignore")
    def slope(self, miss: Floats | float) -> Floats:
        miss, ageing = np.asarray(miss, float), self.ageing
        rise = (1 - miss) * ageing.slope(miss, self.churn) - ageing.value(miss, self.churn)
        return self.b + self._times_a(rise)

    @np.errstate(all="ignore")
    def curvature(self, miss: Floats | float) -> Floats:
        """f″(m)."""
        miss, ageing = np.asarray(miss, float), self.ageing
        bend = (1 - miss) * ageing.curvature(miss, self.churn) - 2 * ageing.slope(miss, self.churn)
        return self._times_a(bend)

    def best_miss(self) -> Floats:
        return self.ageing.minimiser(self.a, self.b, self.churn)

    def plus(self, fetch: Floats | float) -> Self:
        return replace(self, b=self.b + fetch)

    def times(self, weight: Floats | float) -> Self:
        return replace(self, a=weight * self.a, b=weight * self.b)

    def columns(self) -> list[Floats]:
        return [self.a, self.b, np.broadcast_to(self.churn, len(self))]

    @property
    def linear(self) -> bool:
        return self.ageing.linear

    @cached_property
    @np.errstate(all="ignore")
    def threshold(self) -> Floats:
        if self.linear:
            return self.a
        return self._times_a(self.ageing.value(np.ones(()), self.churn))

    @property
    def must_miss(self) -> Bools:
        return (self.a > 0) & (not self.ageing.bounded)

    def _times_a(self, values: Floats) -> Floats:
        product = np.asarray(self.a * values)
        if not self.a.all():
            np.copyto(product, 0.0, where=self.a == 0)  # 0·∞
        return product


def mean_age(request_rate: ArrayLike, update_rate: ArrayLike, miss: ArrayLike) -> Floats:
    """Equation (2): the mean age of a copy, in versions."""
    return ratio(update_rate, np.multiply(request_rate, miss))
