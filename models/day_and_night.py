"""One placement for demand that varies over the day.

By day, requests come mostly to the offices' cache, and by night to the homes', for other items. An
item's cost is the mean of its costs by Lemma 1 in each period. That depends only on its own set of
caches, so ``set_charges`` can state it. Each period is taken to be long beside the time between
misses.
"""

import numpy as np

import freshopt as fo

FETCH_COST, AGE_COST, UPDATE_RATE = 1.0, 0.5, 0.05
popularity = 1 / np.arange(1, 101)
#: For each period: its part of the day, each item's request rate, and the caches' shares.
PERIODS = [
    (0.4, 20 * popularity, np.array([0.7, 0.2, 0.1])),
    (0.6, 4 * popularity[::-1], np.array([0.1, 0.3, 0.6])),
]

# Bit k of a set's number says whether cache k is in it.
absent = 1 - (np.arange(8)[:, None] >> np.arange(3) & 1)
table = np.zeros((100, 8))
with np.errstate(divide="ignore"):  # a copy that is never refreshed costs inf, which bars its set
    for part, rates, shares in PERIODS:
        miss = absent @ shares
        table += part * (
            FETCH_COST * np.outer(rates, miss) + AGE_COST * UPDATE_RATE * (1 / miss - 1)
        )

mean_rates = sum(part * np.outer(rates, shares) for part, rates, shares in PERIODS)
items, caches = fo.Items.by_cache(mean_rates, UPDATE_RATE), fo.Caches(capacity=15)
problem = fo.Problem(items, 0, 0, caches, rules=[fo.Rule(set_charges=table, name="periods")])
solution = fo.solve(problem)

for_the_mean = fo.solve(fo.Problem(items, FETCH_COST, AGE_COST, caches)).policy
print(f"{solution.status}: it costs {solution.cost:.4f} over the day.")
print(f"The best plan for the mean demand costs {fo.evaluate(problem, for_the_mean).cost:.4f}.")
