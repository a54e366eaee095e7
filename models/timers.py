"""Timers in Pyomo: choose each item's set of caches S, and the best TTL for it there.

    minimise    Σ_n Σ_S cost(n, S)·w[n,S]           w[n,S] = 1 puts item n in just the set S
    such that   Σ_S w[n,S] = 1
                Σ_n Σ_(S∋k) size_n·w[n,S] ≤ capacity_k

With a = c_a·λ and b = c_f·r, the best timer lasts θ = r·TTL requests, and the item costs a·θ. If a
share m of its requests miss, and each fetch refreshes every copy, θ is the root of

    θ + (1 − m)·(mθ − 1 + exp(−mθ))/m² = b/a         or, at m = 0, of  θ + θ²/2 = b/a

Without multicast, each copy is an item of its own, with its cache's requests and m = 0. Every item
is taken to change.
"""

import itertools
import math

import pyomo.environ as pyo
from scipy.optimize import brentq

REQUEST_RATE = [9.0, 5.0, 3.0, 2.0, 1.0]
UPDATE_RATE = [0.5, 2.0, 0.1, 0.7, 3.0]
SIZE = [3, 2, 2, 1, 1]
FETCH_COST, AGE_COST = 1.0, 0.5
SPLIT, CAPACITY = [0.5, 0.3, 0.2], [6, 4, 3]


def at_best_timer(a, b, miss):
    def excess(theta):
        waiting = (miss * theta + math.expm1(-miss * theta)) / miss**2 if miss else theta**2 / 2
        return theta + (1 - miss) * waiting - b / a

    return a * brentq(excess, 0, 2 * b / a)


def cost(a, b, s, held, multicast):
    miss = sum(share for k, share in enumerate(s) if k not in held)
    if multicast:
        return at_best_timer(a, b, miss)
    return b * miss + sum(at_best_timer(a, b * s[k], 0) for k in held)


def build(a, b, size, s, capacity, multicast):
    caches = range(len(s))
    sets = [held for j in range(len(s) + 1) for held in itertools.combinations(caches, j)]
    m = pyo.ConcreteModel()
    m.N, m.S = pyo.RangeSet(0, len(a) - 1), pyo.RangeSet(0, len(sets) - 1)
    m.w = pyo.Var(m.N, m.S, domain=pyo.Binary)
    m.x = pyo.Expression(
        m.N, caches, rule=lambda m, n, k: sum(m.w[n, S] for S in m.S if k in sets[S])
    )

    m.cost = pyo.Objective(
        expr=sum(cost(a[n], b[n], s, sets[S], multicast) * m.w[n, S] for n, S in m.w)
    )
    m.one_set = pyo.Constraint(m.N, rule=lambda m, n: sum(m.w[n, :]) == 1)
    m.fits = pyo.Constraint(
        caches, rule=lambda m, k: sum(size[n] * m.x[n, k] for n in m.N) <= capacity[k]
    )
    return m


if __name__ == "__main__":
    a, b = [AGE_COST * u for u in UPDATE_RATE], [FETCH_COST * r for r in REQUEST_RATE]
    for multicast in (True, False):
        m = build(a, b, SIZE, SPLIT, CAPACITY, multicast)
        pyo.SolverFactory("highs").solve(m, options={"mip_rel_gap": 0})
        print(f"cost {pyo.value(m.cost):.6f} {'with' if multicast else 'without'} multicast")
        print(
            "caches of each item",
            [[k for k in range(len(SPLIT)) if m.x[n, k]() > 0.5] for n in m.N],
        )
