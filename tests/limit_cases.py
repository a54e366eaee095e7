"""Small seeded problems for each limit that `least` and a frontier can vary."""

from dataclasses import replace

import numpy as np
from support import random_variant

import freshopt as fo

SPLIT = fo.Caches([0.5, 0.3, 0.2])
KEYS = (
    *("caches.capacity", "limits.storage", "limits.origin_rate", "limits.mean_age"),
    *("previous.added", "rules.quota.storage", "rules.quota.origin_rate"),
)


def at(problem, key, value):
    """The problem with a limit at a value, or without it."""
    section, field = key.split(".")[0], key.split(".")[-1]
    if section != "rules":
        return replace(problem, **{section: replace(getattr(problem, section), **{field: value})})
    *others, quota = problem.rules
    quota = replace(quota, **{field: 1e9 if value is None else value})
    return replace(problem, rules=[*others, quota])


def drawn(key, seed):
    rng = np.random.default_rng([seed, KEYS.index(key)])
    problem = random_variant(rng, ("given", "equal", "by-cache")[seed % 3])
    count, width = len(problem.items), problem.caches.count
    if key == "previous.added":
        plan = fo.Policy(np.full(width, 1 / width), rng.random((count, width)) < 0.3)
        problem = replace(problem, previous=fo.Previous(plan))
    if key.startswith("rules"):
        own = {"storage": 3} if seed % 2 else {"origin_rate": 100}
        quota = fo.Rule(np.arange(0, count, 1 + seed % 2), name="quota", **own)
        problem = replace(problem, rules=[*problem.rules, quota])
    return problem, rng.choice([0, 0.01, 0.1, 0.5, 1e6])
