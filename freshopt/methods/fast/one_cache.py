"""The method ``one-cache``: timers, with any number of caches. One cache that holds all is best.

With multicast, an item's cost rises with its miss share. Without, a copy's cost is concave in its
rate, so two copies cost more than one that takes both their requests. Either way, every item is
best off in a cache that takes all its requests, at any price on fetches. So the price at which
that one cache just keeps a limit on origin rate proves it optimal.

Every copy helps, so under a fixed split and no other limit the same holds for every item in every
cache. The method ``prices`` hands such a problem on to this.
"""

import math

import numpy as np

from freshopt.core.bisection import HIGHEST
from freshopt.core.policy import Policy
from freshopt.core.search import Search
from freshopt.core.timers import Timers
from freshopt.methods.fast.presolve import ROUNDING


def solve(search: Search) -> None:
    """Cache every item that is requested."""
    form = search.problem.form
    cost = form.cost
    assert isinstance(cost, Timers)
    caches = search.problem.caches
    shares = caches.shares if caches.count else np.ones(1)
    policy = Policy.from_matrix(shares, shares[None] > 0, np.where(cost.rate > 0, 0, -1))
    search.offer(policy)
    price = room = 0.0
    if form.origin_row is not None:
        (room,) = form.origin_row.room.tolist()
        price = min(cost.fetch_price(policy, float(form.origin_row.allowed)), HIGHEST)
    if search.policy is None:  # not even the longest timers keep the limit
        search.prove(math.inf, "certificate", form.named(np.ones(len(form.rows))))
        return
    priced = cost.plus(price * cost.rate)
    serving = priced.under(policy)
    paid = float((priced.b * serving.fetched + serving.age_cost).sum())
    bound = paid - price * room - ROUNDING * price * room
    search.prove(bound, "certificate", form.named(np.full(len(form.rows), price)))
