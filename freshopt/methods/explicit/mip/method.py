"""The method ``mip``: state the problem as a Pyomo model, and hand that to a solver.

``formulations`` builds the smallest model that has the problem's optimum, and ``cut_loop`` solves
it. This file decides which models to solve:

- Items that are not worth caching, or not worth their room, are left out. If some turn out to be
  needed, the model is built again with four times as many to spare.
- Where no row ties the items together and one model of them all could not list their sets, each
  item gets a model of its own.
- Where the split is chosen and the items are many, one likely split is solved first, so that
  there is a good policy however little the larger model achieves.
"""

import time
from dataclasses import replace

import numpy as np

from freshopt.core.caches import Caches
from freshopt.core.items import Items
from freshopt.core.limits import Limits, Lowered
from freshopt.core.paper_cost import PaperCost
from freshopt.core.policy import Policy
from freshopt.core.problem import Problem
from freshopt.core.search import Search
from freshopt.core.validate import Floats
from freshopt.formulations import choose, presolve
from freshopt.formulations.presolve import FIRST_EXTRA, ModelTooLarge, Presolved, tidied

#: With more items, the model of a chosen split may find no good policy in time.
_FEW_ITEMS = 20
#: The most caches in the split that is tried first; their sets are still quick to list.
_MOST_HALVED = 6


def solve(search: Search) -> None:
    """Build the model and solve it, with more items for as long as the gap needs them."""
    problem = choose.modelled(search.problem)
    if (presolved := _separable(problem)) is not None:
        _solve_item_by_item(search, presolved)
        return
    shares, extra = _first_split(problem.caches), FIRST_EXTRA
    while True:
        try:
            build = choose.reduced(problem, extra)
        except ModelTooLarge:
            if extra == FIRST_EXTRA:
                raise
            search.notes.append("A model with enough items to close the gap would be too large.")
            return
        _offer_tidied(search, Policy.empty(shares, len(problem.items)))
        try:
            # Handing a model to a solver takes about as long as building it.
            formulation = build(time.monotonic() + search.remaining / 2)
        except TimeoutError:
            if search.gap > search.target_gap:  # caching nothing may have closed it
                search.notes.append("There was no time to build the model. Raise --time-limit.")
            return
        from freshopt.methods.explicit.mip.cut_loop import CutLoop  # which loads Pyomo

        large = len(formulation.presolved.item) > _FEW_ITEMS
        if problem.kind == "few" and extra == FIRST_EXTRA and large:
            _solve_for_split(search, shares)
        CutLoop(search, formulation).run()
        crowded = formulation.presolved.crowd is not None
        if search.finished or not (formulation.spills() or crowded):
            return
        extra *= 4


def _offer_tidied(search: Search, policy: Policy) -> None:
    """Offer a policy; for a chosen split, without its caches that have no share."""
    problem = search.problem
    search.offer(tidied(problem.form, policy) if problem.kind == "few" else policy)


def _first_split(caches: Caches) -> Floats:
    """The split of the first policy.

    Where it is ours to choose, each share is half of the one before, since the sums of such shares
    are evenly spread. If the bounds on shares forbid that, they are equal.
    """
    if caches.kind != "few":
        return np.ones(1) if caches.count is None else caches.shares
    count, (low, high) = caches.usable_counts[-1], caches.share_bounds
    shares = 0.5 ** np.arange(min(count, _MOST_HALVED))
    shares /= shares.sum()
    if not low <= shares[-1] <= shares[0] <= high:
        shares = np.full(count, 1 / count)
    return np.pad(shares, (0, (caches.count or 0) - len(shares)))


def _solve_for_split(search: Search, shares: Floats) -> None:
    """Offer the best policy for one split, whose model is far easier than that of all splits."""
    problem = search.problem
    caches = replace(problem.caches, split=shares, min_share=None, max_share=None)
    inner = search.inner(replace(problem, caches=caches), gap=1e-3, time_limit=search.remaining / 3)
    try:
        solve(inner)
    finally:
        if inner.policy is not None:
            _offer_tidied(search, inner.policy)


def _separable(problem: Problem) -> Presolved | None:
    """The distinct items that matter, if they are best solved one at a time."""
    if problem.kind != "given" or problem.form.rows:
        return None
    if not isinstance(problem.form.cost, PaperCost):  # only that is rebuilt from an item's rates
        return None
    presolved = presolve.reduce(problem, 2 + len(problem.caches.shares), merge=True)
    count = len(presolved.item)
    return presolved if count > 1 and not choose.lists_sets(problem, count) else None


def _solve_item_by_item(search: Search, presolved: Presolved) -> None:
    """One model for each item: a solver would multiply their search trees, not add them."""
    problem, form, count = search.problem, presolved.form, presolved.count
    shares = problem.caches.shares
    sets, bounds = np.zeros((len(form), len(shares)), bool), np.zeros(len(form))
    for charge in form.charges:  # until an item is solved, all that is known is what it can earn
        bounds += np.minimum(charge.matrix(*sets.shape), 0).sum(axis=1)
    left_out_cost = presolved.left_out_cost
    # In case time runs out: first the items that must be cached, and then the dearest.
    order = np.lexsort((-count * form.cost.uncached, ~form.required))
    try:
        for i in order:
            if search.remaining == 0 or search.infeasible:
                break
            inner = search.inner(_alone(problem, presolved.item[i]), gap=search.target_gap)
            solve(inner)
            if inner.policy is not None:
                sets[i, inner.policy.caches_of(0)] = True
            bounds[i] = max(bounds[i], inner.bound)
            search.prove(left_out_cost + float(count @ bounds), "solver")
    finally:
        search.offer(Policy.from_matrix(shares, sets, presolved.place))


def _alone(problem: Problem, n: int) -> Problem:
    """The problem of one item. Its own shares, if it has any, become the split."""
    items, one = problem.items, np.array([n])
    form = problem.form.take(one)
    its_parts = [part for part in form.parts if len(one[part.items]) > 0]
    item = Items(
        items.request_rate[one],
        items.update_rate[one],
        fetch_cost=None if items.fetch_cost is None else items.fetch_cost[one],
        age_cost=None if items.age_cost is None else items.age_cost[one],
    )
    caches = problem.caches if form.item_shares is None else Caches(form.item_shares[0])
    rules = [Lowered("its own", its_parts)]
    return replace(problem, items=item, caches=caches, limits=Limits(), rules=rules, previous=None)
