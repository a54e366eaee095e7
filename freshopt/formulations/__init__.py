"""The problem as CVXPY and Pyomo models. Nothing here calls a solver or uses a closed form.

    the split       the model
    free            ``relaxation`` in CVXPY, and ``hit_ratios`` in Pyomo
    equal           ``equal_split``, if only the number of an item's copies matters
    given           ``given_split``; and ``knapsack``, for one item at a time
    chosen          ``few_caches``

``choose`` picks the Pyomo model, and ``presolve`` its items. ``base`` states the limits for all of
them, ``outer_approximation`` the convex age term, and ``fetch_prices`` the cost of timers under a
limit on origin rate.
"""
