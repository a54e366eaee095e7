"""How the method ``prices`` starts: by listing the sets of caches, or by searching them."""

import math
from contextlib import suppress

import numpy as np

from freshopt.core.errors import InputError
from freshopt.core.minimiser import blocks
from freshopt.core.policy import Policy
from freshopt.core.search import Search
from freshopt.methods.fast import greedy
from freshopt.methods.fast.presolve import Groups
from freshopt.methods.fast.prices import listing, searching
from freshopt.methods.fast.prices.closing import close
from freshopt.methods.fast.prices.lagrangian import Lagrangian
from freshopt.methods.fast.prices.listing import Listing
from freshopt.methods.fast.prices.multipliers import balance
from freshopt.methods.fast.prices.pricing import Choices
from freshopt.methods.fast.prices.refill import refilled
from freshopt.methods.fast.prices.searching import Searching

#: Groups times sets: up to the first, listing beats loading the compiled search, as it always does
#: for six caches. Up to the second, it can still be done the few times that closing a gap takes.
_QUICK_CELLS, _MOST_CELLS = 5_000_000, 300_000_000
_ALWAYS_LISTED = 6
#: Items that might be cached times caches, for the compiled search: a byte each, a few times over.
MAX_SEARCHED = 2_000_000_000
#: With more rows than this, the master's dense columns make it too slow to help.
_MOST_DENSE_ROWS = 100


def solve(search: Search) -> None:
    """Find the best prices, then the best policy near the choices that they lead to."""
    problem, shares = search.problem, search.problem.caches.shares
    if not problem.form.required.any():
        search.offer(Policy.empty(shares, len(problem.items)))
    few = len(shares) <= listing.MOST_CACHES
    # Only a list gains by merging items, and merging seldom leaves under one in 250.
    groups = Groups.of(problem, merge=few and len(problem.items) << len(shares) < 250 * _MOST_CELLS)
    cells = len(groups) << len(shares) if few else math.inf
    quick = len(shares) <= _ALWAYS_LISTED or cells <= _QUICK_CELLS
    with suppress(TimeoutError):
        if not len(groups):
            _nothing_to_choose(search, groups)
        elif quick or problem.form.paper_cost.ageing.coefficients is None:
            _by_listing(Lagrangian(search, Listing(groups, shares)))
        else:
            _by_searching(search, groups, cells <= _MOST_CELLS)


def _nothing_to_choose(search: Search, groups: Groups) -> None:
    short = (groups.room < 0) * 1.0
    bound = groups.other_cost if search.policy else math.inf
    search.prove(bound, "certificate", groups.form.named(short * (search.policy is None)))


def _by_listing(relaxation: Lagrangian) -> None:
    search, pricing = relaxation.search, relaxation.pricing
    first = relaxation.price(relaxation.prices).choices
    if not search.infeasible and _fits(relaxation, first):
        relaxation.offer(first)
    if search.infeasible or search.gap <= search.target_gap:
        return
    # The least use of the rows on copies makes the first mixture a feasible one, as a rule.
    frugal, least = np.zeros(len(relaxation.prices)), first.take(slice(0))
    for row, at in pricing.form.row_slices():
        frugal[at] = row.counts != "misses"
    if pricing.form.required.any():
        least = pricing.best(frugal, 0.0).choices
    close(relaxation, [first, least])


def _by_searching(search: Search, groups: Groups, listable: bool) -> None:
    problem, shares, start = search.problem, search.problem.caches.shares, None
    if greedy.applies(problem):
        start = greedy.price_equal_split(search, groups)
        if search.finished:
            return
    single = groups if len(groups) == len(groups.members) else Groups.of(problem, merge=False)
    pricing = Searching(single, shares)
    relaxation = Lagrangian(search, pricing)
    tempted = len(pricing.tempted(relaxation.prices if start is None else start))
    if tempted * len(shares) > MAX_SEARCHED:
        if start is not None:
            return
        raise InputError(
            f"{tempted:,} items worth caching times {len(shares):,} caches is over the ceiling of "
            f"{MAX_SEARCHED:,}. Use fewer caches, or an equal split with no rules."
        )
    if not _loaded(relaxation):
        return
    if not len(single.room):
        relaxation.price(relaxation.prices)  # which tells the second how much slack it has
        if not search.infeasible:
            relaxation.offer(relaxation.price(relaxation.prices).choices)
        return
    dense = len(shares) > _MOST_DENSE_ROWS
    known = balance(relaxation, pricing, start, patience=7 if dense else 2)
    if search.finished or (dense and search.policy is not None):
        return
    if listable:
        prices, relaxation = relaxation.prices, Lagrangian(search, Listing(groups, shares))
        known = [relaxation.price(prices).choices, *(known if single is groups else [])]
    close(relaxation, known)


def _loaded(relaxation: Lagrangian) -> bool:
    """Wait for the kernel. If most of the time goes on that, offer what can be had without it."""
    search, pricing, thread = relaxation.search, relaxation.pricing, searching.loading()
    thread.join(min(0.6 * search.remaining, 3600))
    if not thread.is_alive():
        return True
    least = 0.0
    for block in blocks(len(pricing.groups), search.deadline):
        cost = pricing.form.paper_cost[block]
        least += cost(np.clip(cost.best_miss(), pricing.form.least_miss[block], 1)).sum()
    if not any(charge.signed for charge in pricing.form.charges):
        search.prove(relaxation.groups.other_cost + float(least), "certificate")
    search.notes.append(
        "Time went on loading the routine for many caches. Its first use compiles it, which takes "
        "several seconds and is kept if the time limit lets it finish."
    )
    group = pricing.tempted(relaxation.prices)
    choices = Choices(group, np.zeros((len(group), len(pricing.shares)), bool))
    for _ in range(3):
        relaxation.offer(choices := refilled(pricing, choices, relaxation.prices))
    thread.join(search.remaining)
    return not thread.is_alive()


def _fits(relaxation: Lagrangian, choices: Choices) -> bool:
    use = relaxation.pricing.total_use(choices, np.array([0, len(relaxation.groups)]))[0, :-1]
    return bool((use <= relaxation.groups.room + 1e-13 * np.abs(use)).all())
