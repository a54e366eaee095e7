"""The cost of timers, from one cycle between fetches, with no code of freshopt's.

Time is counted in requests: a TTL is ``span`` of them. Arguments are arrays that broadcast.
"""

import math

import numpy as np
from scipy.special import exprel, gammainc


def _late(u):
    """(1 − (1 + u)·e^−u)/u², without cancellation."""
    return np.where(u > 1e-30, gammainc(2, u) / u / u, 0.5)


def _cycle(span, miss, hit):
    """The part of the requests that fetch, and the mean of the requests since the last fetch."""
    u = miss * span
    length, waiting = span * exprel(-u) + np.exp(-u), hit * span * span * _late(u)
    never = span == math.inf
    return np.where(never, miss, 1 / length), np.where(never, hit / miss, waiting / length)


def _best_span(worth, miss, hit):
    """Where waiting longer stops paying, by bisection of its logarithm. ``worth`` is b/a."""
    low, high = np.minimum(worth, np.sqrt(worth)) / 2 + 0 * miss, worth + 0 * miss
    for _ in range(32):
        span = np.sqrt(low * high)
        short = span + hit * span * span * (exprel(-miss * span) - _late(miss * span)) < worth
        low, high = np.where(short, span, low), np.where(short, high, span)
    return high


def _system(problem, n, rate, miss, hit, price, ttl):
    """The cost and the fetches of copies that are refreshed together, at a request rate."""
    items = problem.items
    fetch = problem.fetch_cost if items.fetch_cost is None else items.fetch_cost[n]
    a = items.update_rate[n] * (problem.age_cost if items.age_cost is None else items.age_cost[n])
    if ttl is None:
        ttl = _best_span((fetch + price) * rate / a, miss, hit) / rate if a else math.inf + price
        if problem.refresh.max_ttl is not None:
            ttl = np.minimum(ttl, problem.refresh.max_ttl)
    fetching, waiting = _cycle(rate * ttl, miss, hit)
    served = (hit > 0) & (rate > 0)
    fetches = rate * np.where(served, fetching, 1.0)
    return fetch * fetches + np.where(served & (a > 0), a * waiting, 0.0), fetches


@np.errstate(all="ignore")
def with_timers(problem, n, shares, sets, price=0.0, ttl=None):
    """Item n's cost and fetches in each set of caches.

    The timers are ``ttl``, or else the best ones if each fetch cost ``price`` more.
    """
    rate, price = problem.items.request_rate[n], np.asarray(price)
    if problem.refresh.multicast:
        return _system(problem, n, rate, (1 - sets) @ shares, sets @ shares, price, ttl)
    cost, fetches = _system(problem, n, rate * shares, 1 - sets, sets, price[..., None], ttl)
    return cost.sum(axis=-1), fetches.sum(axis=-1)
