"""The method ``mip``: the direct Pyomo model of a problem."""

import time
from dataclasses import replace

import numpy as np

from freshopt.core.caches import Caches
from freshopt.core.items import Items
from freshopt.core.limits import Lowered
from freshopt.core.policy import Policy
from freshopt.core.problem import Problem
from freshopt.core.search import Search
from freshopt.core.validate import Floats
from freshopt.formulations import choose, presolve
from freshopt.formulations.presolve import FIRST_EXTRA, Presolved
from freshopt.formulations.structure import tidied

#: With more items, the model of a chosen split may find no good policy in time.
_FEW_ITEMS = 20
#: The most caches in the split that is tried first; their sets are still quick to list.
_MOST_HALVED = 6


def solve(search: Search) -> None:
    """Build the model and solve it, with more items for as long as a row on misses needs them."""
    problem = search.problem
    if problem.kind == "given" and not problem.form.rows:
        presolved = presolve.reduce(problem, 2 + len(problem.caches.shares), merge=True)
        if len(presolved.item) > 1 and not choose.lists_sets(problem, len(presolved.item)):
            _item_by_item(search, presolved)
            return
    shares, extra = _first_split(problem.caches), FIRST_EXTRA
    while True:
        build = choose.reduced(problem, extra)
        _offer(search, Policy.empty(shares, len(problem.items)))
        try:
            # Handing a model to a solver takes about as long as building it.
            formulation = build(time.monotonic() + search.remaining / 2)
        except TimeoutError:
            search.notes.append("There was no time to build the model. Raise --time-limit.")
            return
        from freshopt.methods.explicit.mip.cut_loop import CutLoop

        large = len(formulation.presolved.item) > _FEW_ITEMS
        if problem.kind == "few" and extra == FIRST_EXTRA and large:
            _solve_at(search, shares)
        CutLoop(search, formulation).run()
        if search.finished or not formulation.spills():
            return
        extra *= 4


def _offer(search: Search, policy: Policy) -> None:
    problem = search.problem
    search.offer(tidied(problem.form, policy) if problem.kind == "few" else policy)


def _first_split(caches: Caches) -> Floats:
    """For a chosen split: halving shares, whose sums are evenly spread, or else equal ones."""
    if caches.kind != "few":
        return np.ones(1) if caches.count is None else caches.shares
    count, (low, high) = caches.usable_counts[-1], caches.share_bounds
    shares = 0.5 ** np.arange(min(count, _MOST_HALVED))
    shares /= shares.sum()
    if not low <= shares[-1] <= shares[0] <= high:
        shares = np.full(count, 1 / count)
    return np.pad(shares, (0, (caches.count or 0) - len(shares)))


def _solve_at(search: Search, shares: Floats) -> None:
    """Offer the best policy for one split, whose model is far easier than that of all splits."""
    problem = search.problem
    caches = replace(problem.caches, split=shares, min_share=None, max_share=None)
    inner = search.inner(replace(problem, caches=caches), gap=1e-3, time_limit=search.remaining / 3)
    try:
        solve(inner)
    finally:
        if inner.policy is not None:
            _offer(search, inner.policy)


def _item_by_item(search: Search, presolved: Presolved) -> None:
    """One model for each item: a solver would multiply their search trees, not add them."""
    problem, form, count = search.problem, presolved.form, presolved.count
    shares = problem.caches.shares
    sets, bounds = np.zeros((len(form), len(shares)), bool), np.zeros(len(form))
    for charge in form.charges:  # until an item is solved, all that is known is what it can earn
        bounds += np.minimum(charge.matrix(*sets.shape), 0).sum(axis=1)
    constant = presolved.left_out_cost
    try:
        for i in np.lexsort((-count * form.paper_cost(1.0), ~form.required)):
            if search.remaining == 0 or search.infeasible:
                break
            inner = search.inner(_alone(problem, presolved.item[i]), gap=search.target_gap)
            solve(inner)
            if inner.policy is not None:
                sets[i, inner.policy.caches_of(0)] = True
            bounds[i] = max(bounds[i], inner.bound)
            search.prove(constant + float(count @ bounds), "solver")
    finally:
        search.offer(Policy.from_matrix(shares, sets, presolved.place))


def _alone(problem: Problem, n: int) -> Problem:
    """The problem of one item, where no row ties it to the others."""
    items, one = problem.items, np.array([n])
    form = problem.form.take(one)
    return Problem(
        Items(
            items.request_rate[one],
            items.update_rate[one],
            fetch_cost=None if items.fetch_cost is None else items.fetch_cost[one],
            age_cost=None if items.age_cost is None else items.age_cost[one],
        ),
        problem.fetch_cost,
        problem.age_cost,
        problem.caches if form.item_shares is None else Caches(form.item_shares[0]),
        ageing=problem.ageing,
        rules=[Lowered("its own", [part for part in form.parts if one[part.items].size])],
    )
