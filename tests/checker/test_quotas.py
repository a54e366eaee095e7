"""Many small rules: merged to be priced at once, or kept exactly."""

import math
from dataclasses import replace

import numpy as np
import pytest
from support import brute_force, random_items, random_split

import freshopt as fo
from freshopt.checker import certificate, quotas, statement
from freshopt.checker.prices import priced
from freshopt.checker.statement import Statement

TREE = {"kind": "quotas", "rows": ["a", "b"]}


def two_quotas(rng):
    """Five items on two caches. One is in no quota, and weights may differ by cache."""
    weights = rng.choice([0, 1, 2.5], (5, 2)) if rng.random() < 0.5 else None
    rules = [
        fo.Rule([0, 2, 4], storage=rng.choice([0, 1, 2, 3.5]), weights=weights, name="a"),
        fo.Rule([1], [0], storage=rng.choice([0.5, 2]), charge=0.1, name="b"),
        *(fo.Rule([n], min_copies=1) for n in range(5) if rng.random() < 0.3),
    ]
    caches = fo.Caches(random_split(rng, 2))
    return fo.Problem(random_items(rng, 5, sizes=True), 1, 0.3, caches, rules=rules)


def test_with_no_other_row_the_bound_is_the_optimum():
    rng, infeasible = np.random.default_rng(0), 0
    for _ in range(60):
        best = brute_force(problem := two_quotas(rng))
        assert best * (1 - 1e-12) <= quotas.replay(Statement(problem), TREE, {}, best) <= best
        infeasible += best == math.inf
    assert 2 < infeasible < 30


def test_no_prices_on_the_other_rows_prove_a_false_claim():
    rng = np.random.default_rng(1)
    for price in [0, 5e-324, 1e-300, 0.1, 1, 1e200, 1.7e308] * 4:
        problem = replace(two_quotas(rng), limits=fo.Limits(storage=3))
        if (best := brute_force(problem)) < math.inf:
            proof = {"prices": {"storage": price, "a": price}, "tree": TREE}
            for status, bound in (("unknown", best * 1.000001 + 1e-9), ("infeasible", None)):
                claim = fo.Solution(problem, None, status, "", None, bound, None, 0, 0, **proof)
                assert fo.check(claim).verdict == "failed"


@pytest.mark.parametrize(
    "rows", [["a", "a"], ["a", "storage"], ["capacity"], ["c"], "a", None, [["a"]]]
)
def test_rows_that_are_not_quotas_apart_are_malformed(rows):
    caches, rules = fo.Caches([1.0], capacity=2), [fo.Rule([0], storage=1, name="a")]
    problem = fo.Problem(fo.Items([1, 2], 0), 1, 1, caches, fo.Limits(storage=3), rules=rules)
    claim = fo.Solution(problem, None, "unknown", "", None, 99.0, None, 0, 0)
    assert "malformed" in str(fo.check(replace(claim, tree=TREE | {"rows": rows})))


@pytest.mark.parametrize("listed", [0, 7])
def test_merging_small_rules_changes_no_bound(monkeypatch, listed):
    monkeypatch.setattr(certificate, "MOST_LISTED", listed)
    rng = np.random.default_rng(3)
    for _ in range(30):
        problem, bounds = two_quotas(rng), []
        prices = {"a": rng.random(1), "b": rng.random(1)}
        for most_apart in (100, 0):
            monkeypatch.setattr(statement, "MOST_APART", most_apart)
            bounds.append(certificate.lower_bound(priced(Statement(problem), prices)).value)
        assert bounds[0] == pytest.approx(bounds[1], rel=1e-12, abs=1e-12)
