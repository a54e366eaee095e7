"""Column generation: the master sets prices, the items answer with columns, until both agree."""

import time
from contextlib import suppress

import numpy as np

from freshopt.methods.fast.prices.lagrangian import GRACE, Lagrangian
from freshopt.methods.fast.prices.master import Master, Mixture
from freshopt.methods.fast.prices.pricing import Choices

#: The part of the time that goes to finding prices; the rest is kept for finding a policy.
_PRICING_TIME = 0.6
#: The relative excess over the rows that is put down to the solver's tolerance.
_KEPT = 1e-13


def generate(relaxation: Lagrangian, known: list[Choices]) -> tuple[Choices, Choices]:
    """Find the best prices, from some allowed choices; return :meth:`Master.whole_choices`."""
    search, master = relaxation.search, Master(relaxation.pricing, known[0])
    deadline = time.monotonic() + _PRICING_TIME * search.remaining
    for choices in known[1:]:
        master.add(choices)
    mixture = _find_prices(relaxation, master, deadline)
    if mixture is None:
        least = _reach_rows(relaxation, master, deadline)
        mixture = None if search.finished else _find_prices(relaxation, master, deadline) or least
    if mixture is None:
        held = np.zeros((len(relaxation.groups), known[0].held.shape[1]), bool)
        held[known[0].group] = known[0].held
        return Choices(np.arange(len(held)), held), known[0].take(slice(0))
    return master.whole_choices(mixture, relaxation.unit, search.deadline + GRACE)


def _find_prices(relaxation: Lagrangian, master: Master, deadline: float) -> Mixture | None:
    """Each step goes only half way from the best prices to the master's, to keep them steady."""
    search, groups, mixture = relaxation.search, relaxation.groups, None
    centre, best = relaxation.prices, -np.inf

    def answers(prices: np.ndarray) -> bool:
        nonlocal centre, best
        try:
            priced = relaxation.price(prices)
        except TimeoutError:
            return False  # the last mixture is still worth making into a policy
        value = float((groups.count * priced.value).sum() - prices @ master.room)
        if best <= value < np.inf:
            centre, best = prices, value
        return value < np.inf and master.add(priced.choices)

    if relaxation.value > -np.inf:
        best = relaxation.value - groups.other_cost - float(centre @ (master.room - groups.room))
    while fresh := master.mix(relaxation.unit, search.deadline + GRACE):
        mixture, unit = fresh, relaxation.unit
        relaxation.unit = abs(groups.other_cost) + abs(fresh.value) or unit
        if not unit / 10 <= relaxation.unit <= 10 * unit and time.monotonic() < deadline:
            if answers(fresh.prices):
                continue
            mixture = fresh = master.mix(relaxation.unit, search.deadline) or fresh
        tolerance = max(1e-3 * search.target_gap, 1e-13) * relaxation.unit
        if fresh.value - best <= tolerance or time.monotonic() > deadline:
            break
        if not (answers((centre + fresh.prices) / 2) or answers(fresh.prices)) or search.finished:
            break
    if mixture is not None and search.remaining:
        relaxation.value -= 1e-12 * abs(relaxation.value)  # the vertex's own prices win a tie
        with suppress(TimeoutError):
            relaxation.price(mixture.prices)
    return mixture


def _reach_rows(relaxation: Lagrangian, master: Master, deadline: float) -> Mixture | None:
    """Add columns until a mixture keeps every row, or prove that none can."""
    while mixture := master.mix_least_excess(relaxation.search.deadline + GRACE):
        if mixture.value <= _KEPT or time.monotonic() > deadline:
            break
        priced = relaxation.refute(mixture.prices)
        if relaxation.search.infeasible or priced.value.max() == np.inf:
            break
        if not master.add(priced.choices):
            break
    return mixture
