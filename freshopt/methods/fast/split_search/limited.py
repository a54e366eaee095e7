"""The best split for a count of caches, under limits and rules."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from freshopt.core.caches import Caches
from freshopt.core.items import Items
from freshopt.core.parts import Charge, Part, Term
from freshopt.core.search import Search
from freshopt.core.validate import Floats
from freshopt.methods.fast.presolve import Groups
from freshopt.methods.fast.split_search import pooled, starts, unlimited
from freshopt.methods.fast.split_search.coefficients import Coefficients
from freshopt.methods.fast.split_search.copies import CopyTree
from freshopt.methods.fast.split_search.deadline import OutOfTime
from freshopt.methods.fast.split_search.fixed_split import attempt, on_misses
from freshopt.methods.fast.split_search.layout import Layout
from freshopt.methods.fast.split_search.priced import Priced
from freshopt.methods.fast.split_search.priced_tree import PricedTree, typical_cost
from freshopt.methods.registry import run_fastest
from freshopt.methods.related import restated

#: The most caches for which the tree can hope to close, and for which it is given a short try:
#: a box's table of choices grows as 4^K.
_MOST_BRANCHED, _MOST_TRIED = 6, 8
#: The most entries in one box's table, at eight bytes each in several arrays.
_MOST_CELLS = 2**24
#: The most items worth caching whose copies are branched on.
_SMALL_ITEMS = 100
#: With this few possible copies, the tree branches on them from the start.
_TINY_COPIES = 32
#: Some seconds' work, in entries of tables. A tiny problem that takes more goes better as a MILP.
_BRIEF = 1e7


def solve(search: Search) -> None:
    """Try the problem's two relaxations, then some likely splits, and then all splits."""
    layout, groups = Layout(search.problem), Groups.of(search.problem)
    _relax_count(search, layout, groups)
    if search.finished:
        return
    unlimited_best = _relax_limits(search, layout)
    if search.finished:
        return
    baselines = starts.try_baselines(search, layout, unlimited_best)
    if not search.finished:
        _search(search, layout, groups, unlimited_best)
    if search.policy is None:
        _relax_misses(search, layout)
    for split, bound in baselines:
        # They were solved only roughly, so a close one could still be a little better.
        close = search.cost - bound > 1e-9 * abs(bound)
        if close and search.remaining and not search.infeasible:
            attempt(search, split, gap=1e-9, part=1 / 12, to_win=True)


def _search(search: Search, layout: Layout, groups: Groups, unlimited_best: Floats) -> None:
    pooled.prove(search, groups, typical_cost(search))
    if not search.finished:
        starts.search_locally(search, layout, groups, unlimited_best)
    if len(layout) > _MOST_TRIED or search.finished:
        return
    coefficients = Coefficients(groups, layout.caches)
    rough = coefficients.items.rough(starts.FIRST_AGGREGATES, search)
    if rough.size * 2 ** (2 * len(layout) - 1) <= _MOST_CELLS:
        _branch(search, layout, Priced(search, coefficients, rough, typical_cost(search)))


def _branch(search: Search, layout: Layout, priced: Priced) -> None:
    """Branch on the split; for a small catalogue, on the copies too."""
    groups = priced.coefficients.groups
    items = len(groups.members)
    tiny = items * len(layout) <= _TINY_COPIES
    effort = _BRIEF if tiny or len(layout) > _MOST_BRANCHED else math.inf
    by_copies = 0 < items <= _SMALL_ITEMS and bool(search.problem.form.rows)
    if search.policy is None and not tiny:
        PricedTree(search, layout, priced).explore_for(_BRIEF)
        if search.finished:
            return
    if not (by_copies and (tiny or search.policy is None)):
        PricedTree(search, layout, priced).explore_for(effort)
    if by_copies and not search.finished:
        CopyTree(search, layout).explore_for(effort)


def _signed(part: Part) -> bool:
    return isinstance(part, Term) and part.signed


def _refunds(search: Search) -> bool:
    """Whether leaving out the charges could raise the cost."""
    return any(charge.signed for charge in search.problem.form.charges)


def _relax_count(search: Search, layout: Layout, groups: Groups) -> None:
    """Solve with any number of caches and no limits on copies; that policy may fit after all."""
    problem = search.problem
    if not (parts := [p for p in problem.form.parts if on_misses(p) and not _signed(p)]):
        return
    any_count = restated(problem, parts, caches=Caches())
    inner = search.inner(any_count, gap=0.0, time_limit=search.remaining / 2)
    run_fastest(inner)
    policy, prices = inner.policy, {**_free_of_charge(search), **inner.prices}
    if policy is not None and len(policy.split) <= problem.caches.usable_counts[-1]:
        search.offer(policy if layout.movable else layout.widened(policy))
    if not inner.infeasible:
        pooled.prove(search, groups, known=inner.prices)
    reached = search.cost <= inner.bound * (1 + search.target_gap) and not _refunds(search)
    if reached and search.finished:
        search.prices, search.proof = prices, "certificate"
    elif reached or inner.infeasible:
        search.prove(inner.bound, inner.proof, prices)
        search.witness = inner.witness


def _relax_limits(search: Search, layout: Layout) -> Floats:
    """The best split without the limits. While its policy keeps them, it gets all the time."""
    caches = search.problem.caches
    bounded = Caches(count=caches.count, min_share=caches.min_share, max_share=caches.max_share)
    inner = search.inner(restated(search.problem, (), caches=bounded), gap=search.target_gap)
    brief, seen = inner.started + search.remaining / 10, None

    def relay(_: object) -> None:
        nonlocal seen
        if inner.policy is not None and inner.policy is not seen:
            seen, before = inner.policy, search.cost
            policy = seen if layout.movable else layout.widened(seen)
            free = search.offer(policy) and search.cost <= inner.cost * (1 + search.target_gap / 10)
            inner.deadline = search.deadline if free else brief
            search.prices = _free_of_charge(search) if search.cost < before else search.prices
        if not _refunds(search):
            search.prove(inner.bound, inner.proof, tree=inner.tree)
        search.report()

    inner.progress = relay
    with suppress(OutOfTime):
        unlimited.solve(inner)
    relay(None)
    return np.ones(1) if inner.policy is None else inner.policy.split


def _relax_misses(search: Search, layout: Layout) -> None:
    """Prove that no policy exists, if the limits on copies conflict whatever the split."""
    problem = search.problem
    parts = [p for p in problem.form.parts if not (on_misses(p) or isinstance(p, Charge))]
    if len(layout) <= _MOST_BRANCHED or layout.idle_empty or search.finished:
        return  # the tree settles it, or caching nothing keeps them
    equal = restated(problem, parts, caches=Caches("equal", layout.count))
    ageless = replace(equal, items=Items(np.ones(len(problem.items)), 0.0))
    inner = search.inner(ageless, gap=0.5, time_limit=search.remaining / 6)
    run_fastest(inner)
    if inner.infeasible:
        search.prove(math.inf, "solver" if inner.proof == "solver" else "search-tree", inner.prices)


def _free_of_charge(search: Search) -> dict:
    form = search.problem.form
    return form.named(form.vector({}))
