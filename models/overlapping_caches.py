"""Users who can each reach several caches, as in small cells whose coverage overlaps.

A request is a hit if any cache within its user's reach holds the item. That is no split, but each
item's cost still depends only on its own set of caches, so ``set_charges`` can state it. With the
costs of fetches and age at 0, the table is the whole cost.
"""

import numpy as np

import freshopt as fo

CACHES = 4
#: The caches that each group of users can reach, and its share of all requests.
GROUPS = {(0,): 0.1, (0, 1): 0.25, (1, 2): 0.3, (2, 3): 0.25, (3,): 0.1}

items = fo.Items.zipf(count=200, exponent=0.8, request_rate=100.0, update_rate=0.0)
# Bit k of a set's number says whether cache k is in it.
unserved = [
    sum(share for reach, share in GROUPS.items() if not any(number >> k & 1 for k in reach))
    for number in range(2**CACHES)
]
fetches = fo.Rule(set_charges=np.outer(items.request_rate, unserved), name="fetches")
caches = fo.Caches("equal", CACHES, capacity=20)
solution = fo.solve(fo.Problem(items, fetch_cost=0, age_cost=0, caches=caches, rules=[fetches]))

print(f"{solution.status}: {solution.cost:.2f} of 100 requests go to the origin.")
print(f"With the top 20 items in every cache, {items.request_rate[20:].sum():.2f} would.")
