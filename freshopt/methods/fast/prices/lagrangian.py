"""The Lagrangian relaxation: prices in, bounds out; choices in, policies out."""

import math

import numpy as np

from freshopt.core.policy import Policy
from freshopt.core.search import Search
from freshopt.core.validate import Bools, Floats, Ints
from freshopt.methods.fast.prices.pricing import Choices, Priced, Pricing

#: Seconds past the time limit in which a step that is under way may still finish.
GRACE = 0.2


class Lagrangian:
    """It keeps the best ``prices`` so far, and their ``value``."""

    def __init__(self, search: Search, pricing: Pricing) -> None:
        self.search, self.pricing, self.groups = search, pricing, pricing.groups
        self.prices, self.value = np.zeros(len(self.groups.room)), -math.inf
        pricing.deadline = search.deadline + GRACE
        #: Roughly the size of the least cost.
        self.unit = self.groups.other_cost + float(self.groups.count @ self.groups.form.cost.b)

    @property
    def slack(self) -> float:
        """How much of the gap pricing may use up."""
        known = abs(self.value) if self.value > -math.inf else self.unit / 10
        return min(self.search.target_gap, 1e-4) / 10 * known

    def price(self, prices: Floats) -> Priced:
        """Let every item choose, and prove the bound."""
        groups, priced = self.groups, self.pricing.best(prices, slack=self.slack)
        if (stuck := priced.bound == math.inf).any():
            self.search.witness = int(groups.members[int(groups.count[: stuck.argmax()].sum())])
            self.search.prove(math.inf, "certificate")
            return priced
        bound = groups.bound(float((groups.count * priced.bound).sum()), prices)
        self.search.prove(bound, "certificate", groups.form.named(prices))
        if bound >= self.value:
            self.prices, self.value = prices, bound
        return priced

    def refute(self, prices: Floats) -> Priced:
        """Let every item use as little as it can, and prove infeasibility if that is too much."""
        groups, scale = self.groups, float(prices @ np.abs(self.groups.room))
        priced = self.pricing.best(prices, weight=0.0, slack=1e-9 * scale)
        if groups.bound(float((groups.count * priced.bound).sum()), prices, weight=0.0) > 0:
            self.search.prove(math.inf, "certificate", groups.form.named(prices))
        return priced

    def offer(self, choices: Choices, amounts: Ints | None = None) -> bool:
        """Offer a policy. With ``amounts``, a group's items may go to several sets."""
        groups, problem = self.groups, self.search.problem
        amounts = groups.count[choices.group].astype(int) if amounts is None else amounts
        first = (np.cumsum(groups.count) - groups.count).astype(int)[choices.group]
        before = np.cumsum(amounts) - amounts
        new = np.diff(choices.group, prepend=-1) > 0
        shift = first - np.maximum.accumulate(np.where(new, before, 0))
        choice = np.repeat(np.arange(len(amounts)), amounts)
        row = np.full(len(problem.items), -1)
        row[groups.members[np.arange(len(choice)) + shift[choice]]] = choice
        return self.search.offer(
            Policy.from_matrix(self.pricing.shares, *_merged(choices.held, row))
        )


def _merged(held: Bools, row: Ints) -> tuple[Bools, Ints]:
    """The same placement from fewer sets, where that is quick: a million groups share a few."""
    width = held.shape[1]
    if 2**width >= len(held):
        return held, row
    codes = np.einsum("ij,j->i", held, 1 << np.arange(width))
    return np.arange(2**width)[:, None] >> np.arange(width) & 1 == 1, np.append(codes, -1)[row]
