"""Reduced-cost fixing: the few choices that the prices leave in doubt.

A policy costs at least the Lagrangian bound plus each item's reduced cost: how much more than its
best set it pays at the prices. So only sets of small reduced cost can matter, and any policy with
another costs at least the bound plus the least reduced cost that was left out.
"""

import math
from collections.abc import Sequence

import numpy as np

from freshopt.core.validate import Floats
from freshopt.methods.fast.prices.lagrangian import Lagrangian
from freshopt.methods.fast.prices.pricing import Choices


class Core:
    """Options for some groups, beside the one set that each of the others keeps.

    Attributes:
        options: by group; ``owner`` numbers their groups from 0, and each starts at ``first``.
        use, reduced: each option's use of the rows and last its cost; and its reduced cost.
        fixed: the same total for the other groups.
        bound: the Lagrangian bound at ``prices``.
        beyond: no policy that is not made of these options costs less.
    """

    def __init__(self, relaxation: Lagrangian, base: Choices, extra: Choices, most: int) -> None:
        self.relaxation, self.prices, pricing = relaxation, relaxation.prices, relaxation.pricing
        groups, best = relaxation.groups, relaxation.price(self.prices)
        others, left_out = pricing.alternatives(self.prices, best, most)
        held = np.zeros_like(base.held)
        held[best.choices.group] = best.choices.held
        # A group whose base set ties with its best has that among the alternatives, or beyond.
        doubtful = np.unique(np.concatenate([[0], others.group, extra.group]))  # never none
        worse = np.flatnonzero((held != base.held).any(axis=1))
        worse = worse[self._reduced(base.take(worse), best.value) > (left_out or np.inf)]
        doubtful = np.union1d(doubtful, worse).astype(int)
        parts = base.take(doubtful), Choices(doubtful, held[doubtful]), others, extra
        self.options = options = _distinct(parts)
        _, self.first, self.owner = np.unique(options.group, return_index=True, return_inverse=True)
        self.use = pricing.each_use(options)
        self.reduced = self.use @ np.append(self.prices, 1.0) - best.value[options.group]
        self.count = groups.count[doubtful]
        settled = np.ones(len(groups), bool)
        settled[doubtful] = False
        self.settled = base.take(settled)
        amounts, edges = groups.count[settled], np.array([0, np.count_nonzero(settled)])
        self.fixed = pricing.use(self.settled, amounts, edges)[0]
        self.bound = groups.bound(float((groups.count * best.bound).sum()), self.prices)
        # Reduced costs are differences of totals this large.
        self.error = 1e-11 * (abs(self.bound) + float(self.prices @ groups.stated))
        tied = (held[settled] != self.settled.held).any()
        self.beyond = self.bound + max(left_out - self.error, 0.0) * (not tied)

    @property
    def goal(self) -> float:
        """The bound that proves the gap."""
        search = self.relaxation.search
        if search.policy is None:
            return math.inf
        return search.cost - max(0.99 * search.target_gap, 5e-14) * abs(search.cost)

    @property
    def suffices(self) -> bool:
        """Whether no option that is left out could keep the gap open."""
        return self.beyond >= self.goal

    def offer(self, amounts: Floats) -> bool:
        """Offer the policy in which so many items take each option."""
        settled, taken = self.settled, np.flatnonzero(amounts > 0.5)
        at = np.searchsorted(settled.group, self.options.group[taken])
        pairs = zip(settled, self.options.take(taken), strict=True)
        choices = Choices(*(np.insert(old, at, new, axis=0) for old, new in pairs))
        counts = np.insert(self.relaxation.groups.count[settled.group], at, amounts[taken].round())
        return self.relaxation.offer(choices, counts.astype(int))

    def _reduced(self, choices: Choices, least: Floats) -> Floats:
        use = self.relaxation.pricing.each_use(choices)
        return use @ np.append(self.prices, 1.0) - least[choices.group]


def _distinct(parts: Sequence[Choices]) -> Choices:
    choices = Choices(np.concatenate([p.group for p in parts]), np.vstack([p.held for p in parts]))
    keys = np.column_stack([choices.group, np.packbits(choices.held, axis=1)])
    return choices.take(np.unique(keys, axis=0, return_index=True)[1])
