"""The method ``prices``: a given or equal split, under anything that the general form can state.

Only the rows, such as the capacities, tie the items together. With a price on each row, every item
can pick its set of caches alone, which gives a lower bound: this is Lagrangian relaxation. At the
best prices nearly every pick is also right for the best policy, and few are left to search over.

The steps are these, and each is taken only while the gap is open.

1. The items pick at some prices (``relaxation``). With few caches they try every set (``listing``).
   With many, each runs a small compiled search (``searching`` and ``kernel``).
2. With many caches, the method of multipliers finds good prices quickly (``multipliers``), and a
   greedy repair makes its picks into policies (``refill``). An equal split starts it from the
   prices of the method ``greedy``. The later steps go back to listing if they can afford it.
3. Column generation finds the best prices (``column_generation``). It leaves a few items divided
   between sets, and rounding those down gives a policy.
4. The prices rule out most sets of most items. What remains is a small integer program, in which a
   solver looks for better policies (``core_problem``).
5. Branch and bound on that program proves the rest of the gap (``branching``). The solver's own
   bound is the last resort, as the checker cannot replay it.

With hundreds of quotas or more, each is kept within step 1 and needs no price (``quotas``).

Step 5 needs every set listed, and with over 100 caches the method ends at step 2 once it has a
policy. So with many caches the gap can stay open while time is left.

Listing asks the cost only what ``core.cost.Cost`` answers. The compiled search has its own algebra,
for the paper's cost and for timers.
"""

import math
from contextlib import suppress

import numpy as np

from freshopt.core.cost import ratio
from freshopt.core.errors import InputError
from freshopt.core.minimiser import blocks
from freshopt.core.policy import Policy
from freshopt.core.search import Search
from freshopt.core.timers import MulticastTimers, Timers
from freshopt.methods.fast import greedy, one_cache
from freshopt.methods.fast.presolve import Groups
from freshopt.methods.fast.prices import listing, searching
from freshopt.methods.fast.prices.branching import branch
from freshopt.methods.fast.prices.column_generation import MOST_QUOTAS, Vertex, generate_columns
from freshopt.methods.fast.prices.core_problem import CoreProblem, MoveProgram
from freshopt.methods.fast.prices.listing import Listing
from freshopt.methods.fast.prices.multipliers import balance
from freshopt.methods.fast.prices.quotas import (
    MarginProblem,
    QuotaListing,
    doubtful_items,
    separate_quotas,
)
from freshopt.methods.fast.prices.refill import refilled
from freshopt.methods.fast.prices.relaxation import Choices, Lagrangian
from freshopt.methods.fast.prices.searching import Searching

#: Listing is quicker than loading the compiled search for this many caches, or for this many cells.
#: A cell is one group in one set.
_ALWAYS_LISTED, _QUICK_CELLS = 6, 5_000_000
#: This many cells can still be listed the few times that closing a gap takes.
_MOST_CELLS = 300_000_000
#: What a cell counts for with multicast timers, whose cost is slow; and if it is not kept.
_TIMER_CELLS, _RETUNED_CELLS = 5, 100
#: Merging identical items seldom shrinks a catalogue by more than this factor.
_BEST_MERGING = 250
#: Items that might be cached times caches, for the compiled search: a byte each, a few times over.
MAX_SEARCHED = 2_000_000_000
#: With more caches than this, column generation is too slow to help: each column has all of them.
_MOST_CACHES_FOR_COLUMNS = 100
#: The part of the time left that is spent in waiting for the compiled search, before doing without.
_WAITING_TIME = 0.6
#: Up to this many items, rounding one down frees enough of a cache to be worth a refill.
_MOST_REFILLED = 1000
#: Refills in a row. Each starts from the last, as a cache is filled to suit the others.
_REFILLS = 3
#: Up to this many quotas are priced like any other row.
_FEW_QUOTAS = 100
#: The numbers of options in the core problems that are tried in turn.
_OPTIONS = (200, 800, 3200, 12_800, 51_200, 204_800)
#: The solver gets a second for so many options, while they are too few to prove the gap.
_OPTIONS_A_SECOND = 200
#: Up to this many options, branching is tried before the solver.
_FEW_OPTIONS = 60


def solve(search: Search) -> None:
    """Find the best prices, and then the best policy near the choices that they lead to."""
    problem, shares, cost = search.problem, search.problem.caches.shares, search.problem.form.cost
    unlimited = all(part is problem.form.origin_row for part in problem.form.parts)
    if isinstance(cost, Timers) and unlimited and problem.form.item_shares is None:
        one_cache.solve(search)
        return
    if not problem.form.required.any():
        search.offer(Policy.empty(shares, len(problem.items)))
    if len(problem.form.rows) > _FEW_QUOTAS:
        quotas = separate_quotas(problem.form)
        if len(quotas) > _FEW_QUOTAS:
            _by_quotas(search, QuotaListing(problem, quotas))
            # Pricing every quota can close the last of a gap, but is too slow for very many.
            if search.finished or (len(quotas) > MOST_QUOTAS and search.policy is not None):
                return
    sets = 2 ** len(shares) if len(shares) <= listing.MOST_CACHES else math.inf
    # Only listing gains by merging items, so they are not merged where it is out of reach.
    groups = Groups.of(problem, merge=len(problem.items) * sets < _BEST_MERGING * _MOST_CELLS)
    if not len(groups):
        _nothing_to_choose(search, groups)
        return
    cells = len(groups) * sets
    if isinstance(cost, MulticastTimers):
        cells *= _TIMER_CELLS if problem.form.origin_row is None else _RETUNED_CELLS
    if len(shares) <= _ALWAYS_LISTED or cells <= _QUICK_CELLS or not searching.can_search(cost):
        _by_listing(search, groups)
    else:
        _by_searching(search, groups, can_list=cells <= _MOST_CELLS)


def _nothing_to_choose(search: Search, groups: Groups) -> None:
    """No copy is of any use. So caching nothing is best; if it breaks a row, every policy does."""
    if search.policy is None:
        search.prove(
            math.inf, "certificate", groups.form.named(np.where(groups.room < 0, 1.0, 0.0))
        )
    else:
        search.prove(
            groups.other_cost, "certificate", groups.form.named(np.zeros_like(groups.room))
        )


def _by_listing(search: Search, groups: Groups) -> None:
    """The way for few caches."""
    relaxation = Lagrangian(search, Listing(groups, search.problem.caches.shares))
    if known := _first_choices(relaxation):
        _close_gap(relaxation, known)


def _by_quotas(search: Search, pricing: QuotaListing) -> None:
    """The way for many quotas. A core problem would need them all as rows, so none is built."""
    if (row := pricing.overfull_quota()) is not None:
        form = search.problem.form
        search.prove(math.inf, "certificate", form.named(form.vector({row.name: 1.0})))
        return
    relaxation = Lagrangian(search, pricing)
    if not (len(pricing.groups) and (known := _first_choices(relaxation))):
        return
    vertex = generate_columns(relaxation, known)
    if not search.infeasible:
        _round_down(relaxation, vertex)
    if search.finished or not len(doubtful := doubtful_items(relaxation, vertex)):
        return
    margin = MarginProblem(relaxation, vertex, doubtful)
    # That small problem may use up a third of the gap, which is a larger part of its own cost.
    groups = Groups.of(margin.problem)
    gap = min(search.target_gap / 3 * float(ratio(relaxation.unit, groups.stake.sum())), 0.01)
    inner = search.inner(margin.problem, gap=gap, time_limit=min(search.remaining / 2, 10.0))
    with suppress(TimeoutError):
        _by_listing(inner, groups)
    if inner.policy is not None:
        margin.offer(inner.policy)


def _first_choices(relaxation: Lagrangian) -> list[Choices]:
    """Choices for column generation to start from; none, if the best with no prices settle it."""
    search, pricing, groups = relaxation.search, relaxation.pricing, relaxation.groups
    unpriced = relaxation.price(relaxation.prices).choices
    if not search.infeasible:
        use = pricing.total_use(unpriced)
        fits = use <= groups.room + 1e-13 * np.abs(use)
        if pricing.origin is not None:
            fits[pricing.origin] = True  # longer timers may yet keep it
        if fits.all():
            relaxation.offer(unpriced)
    if search.infeasible or search.gap <= search.target_gap:
        return []
    # Column generation also gets the choices with the fewest copies. Mixed with the first ones,
    # they usually keep the rows.
    frugal = unpriced.take(slice(0))  # no copies at all
    if groups.form.required.any():  # ignore the cost, and price only the copies
        on_copies = np.zeros(len(groups.room))
        for row, at in groups.form.row_slices():
            on_copies[at] = row.counts != "misses"
        frugal = pricing.best(on_copies, cost_weight=0.0).choices
    return [unpriced, frugal]


def _by_searching(search: Search, groups: Groups, can_list: bool) -> None:
    """The way for many caches. If it ``can_list``, it does that for the last of the gap."""
    problem, shares = search.problem, search.problem.caches.shares
    start = None
    if greedy.applies(problem):
        start = greedy.price_equal_split(search, groups)
        if search.finished:
            return
    # Identical items must be free to choose differently, or the caches could not be balanced.
    unmerged = groups if groups.are_single else Groups.of(problem, merge=False)
    pricing = Searching(unmerged, shares)
    relaxation = Lagrangian(search, pricing)
    choosing = len(pricing.might_cache(relaxation.prices if start is None else start))
    if choosing * len(shares) > MAX_SEARCHED:
        if start is not None:
            return  # with the bound that the greedy prices proved
        raise InputError(
            f"{choosing:,} items worth caching times {len(shares):,} caches is over the ceiling of "
            f"{MAX_SEARCHED:,}. Use fewer caches, or an equal split with no rules."
        )
    if pricing.needs_kernel and not _wait_for_kernel(relaxation):
        return
    if not len(groups.room):  # with no rows, each item's best set is the answer
        relaxation.price(relaxation.prices)  # its bound tells the next round how exact to be
        if not search.infeasible:
            relaxation.offer(relaxation.price(relaxation.prices).choices)
        return
    very_many = len(shares) > _MOST_CACHES_FOR_COLUMNS
    known = balance(relaxation, pricing, start, patience=7 if very_many else 2)
    if search.finished or (very_many and search.policy is not None):
        return
    if can_list:
        prices, relaxation = relaxation.prices, Lagrangian(search, Listing(groups, shares))
        known = [relaxation.price(prices).choices, *(known if unmerged is groups else [])]
    _close_gap(relaxation, known)


def _wait_for_kernel(relaxation: Lagrangian) -> bool:
    """Whether the compiled search is ready in time. If it is late, answer roughly meanwhile."""
    search, thread = relaxation.search, searching.loading()
    thread.join(min(_WAITING_TIME * search.remaining, 3600))
    if thread.is_alive():
        search.notes.append(
            "Time went on loading the routine for many caches. Its first use compiles it, which "
            "takes several seconds and is kept if the time limit lets it finish."
        )
        _answer_roughly(relaxation)
        thread.join(search.remaining)
    return not thread.is_alive()


def _answer_roughly(relaxation: Lagrangian) -> None:
    """Bound the cost with every item at its ideal hit ratio, and fill the caches greedily."""
    search, pricing, form = relaxation.search, relaxation.pricing, relaxation.groups.form
    if form.cost.convex and not form.signed:
        bound = relaxation.groups.other_cost
        for block in blocks(len(form), search.deadline):
            cost = form.convex_cost[block]
            bound += float(cost(np.clip(cost.best_miss(), form.least_miss[block], 1)).sum())
        search.prove(bound, "certificate")
    group = pricing.might_cache(relaxation.prices)
    choices = Choices(group, np.zeros((len(group), len(pricing.shares)), bool))
    for _ in range(_REFILLS):
        choices = refilled(pricing, choices, relaxation.prices)
        relaxation.offer(choices)


def _close_gap(relaxation: Lagrangian, known: list[Choices]) -> None:
    """Steps 3 to 5, from some ``known`` choices. The core problem grows until it can be proven."""
    search = relaxation.search
    vertex = generate_columns(relaxation, known)
    if not search.infeasible and search.gap > search.target_gap:
        _round_down(relaxation, vertex)
    can_prove = relaxation.pricing.knows_every_set
    for size in _OPTIONS:
        if search.finished:
            return
        core, largest = CoreProblem(relaxation, vertex, size), size == _OPTIONS[-1]
        if not (can_prove and (core.suffices or largest)):  # too early, or never, for a proof
            MoveProgram(core).improve(search.remaining if largest else size / _OPTIONS_A_SECOND)
        # A better policy lowers the bound that is needed, so the core may suffice now. If even the
        # largest does not, the solver can still raise the bound as far as ``core.outside``.
        if can_prove and (core.suffices or largest):
            _prove(core)
            return


def _round_down(relaxation: Lagrangian, vertex: Vertex) -> None:
    """Offer a policy in which a divided group keeps only the copies that all its sets have.

    That nearly always fits the caches, and the search refuses it if not. If the items are few, the
    room that it frees is then filled.
    """
    groups, choices = relaxation.groups, Choices(vertex.main.group, vertex.main.held.copy())
    np.logical_and.at(choices.held, vertex.divided.group, vertex.divided.held)
    relaxation.offer(choices)
    if groups.are_single and len(groups) <= _MOST_REFILLED and not relaxation.search.finished:
        for _ in range(_REFILLS):
            choices = refilled(relaxation.pricing, choices, relaxation.prices)
            relaxation.offer(choices)


def _prove(core: CoreProblem) -> None:
    """Close the gap by a tree that the checker can replay, or else by the solver's bound."""
    program = MoveProgram(core)
    # The solver's best policy spares the tree most of its nodes, unless it has few anyway.
    branch_first = len(core.owner) <= _FEW_OPTIONS
    if branch_first and not core.search.finished:
        branch(core)
    if not core.search.finished:
        program.solve()
    if not branch_first and not core.search.finished:
        branch(core)
    if not core.search.finished:
        program.prove()
