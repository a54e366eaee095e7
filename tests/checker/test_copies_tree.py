import math
from dataclasses import replace

import numpy as np
import pytest
from support import brute_force, random_variant

import freshopt as fo
from freshopt.checker import copies_tree
from freshopt.checker.statement import Statement
from freshopt.core.search import Search


def replayed(problem, tree, claim):
    return copies_tree.replay(Statement(problem), tree, claim)


def tree_of(problem, root, nodes):
    rows = [row.name for row in problem.form.rows]
    return {"kind": "copies", "rows": rows, "root": root, "nodes": nodes}


def exhaustive(problem, decided=()):
    """A leaf for every placement, with a weight of 1 on a row that it breaks."""
    count = problem.caches.count
    if len(decided) < len(problem.items) * count:
        item, cache = divmod(len(decided), count)
        sides = (exhaustive(problem, (*decided, held)) for held in (False, True))
        return [f"{item + 1}:{cache + 1}", *next(sides), *next(sides)]
    policy = fo.Policy(problem.caches.shares, np.reshape(decided, (-1, count)))
    policy = policy.made_for(problem.items)
    serving = problem.form.cost.under(policy)
    broken = [bool(x) for row in problem.form.rows for x in row.readings(policy, serving)[0].broken]
    return [[float(x) for x in broken]]


def at_random(rng, problem, depth):
    if depth and rng.random() < 0.8:
        place = f"{rng.integers(len(problem.items)) + 1}:{rng.integers(problem.caches.count) + 1}"
        return [place, *at_random(rng, problem, depth - 1), *at_random(rng, problem, depth - 1)]
    count = sum(np.size(row.allowed) for row in problem.form.rows)
    return [(rng.random(count) ** 3 * rng.integers(2, size=count)).tolist()]


@pytest.mark.parametrize("kind", ["given", "equal", "by-cache"])
def test_a_whole_tree_proves_the_optimum_and_no_tree_proves_more(kind):
    rng, infeasible = np.random.default_rng(1), 0
    for _ in range(50):
        problem = random_variant(rng, kind, items=3, caches=2)
        best, root = brute_force(problem), at_random(rng, problem, 0)[0]
        whole = replayed(problem, tree_of(problem, root, exhaustive(problem)), best)
        assert best * (1 - 1e-11) <= whole <= best
        for claim in (best / 2, best * 1.5 + 0.1, math.inf):
            tree = tree_of(problem, root, at_random(rng, problem, 4))
            assert replayed(problem, tree, claim) <= best
        assert replayed(problem, tree_of(problem, root, exhaustive(problem)), best * 1.01) <= best
        infeasible += best == math.inf
    assert 3 < infeasible < 30


@pytest.fixture
def knapsack():
    """Two items of size 2 and one of 3 in a cache of 4: the price of 2 leaves a gap of 1."""
    items = fo.Items([4, 3, 7], 0, size=[2, 2, 3])
    problem = fo.Problem(items, caches=fo.Caches([1.0], capacity=4))
    search = Search(problem)
    search.offer(fo.Policy([1.0], [[0], [0], []]))
    nodes = ["3:1", [], "1:1", "2:1", [], [1.0], [1.0]]
    search.prove(7.0, "search-tree", {"capacity": [2.0]}, tree_of(problem, [2.0], nodes))
    return search.solution()


def altered(solution, **fields):
    return fo.check(replace(solution, tree={**solution.tree, **fields}))


def test_a_saved_tree_proves_what_the_prices_cannot(knapsack, tmp_path):
    fo.write_solution(knapsack, tmp_path / "tree.json")
    assert fo.check(tmp_path / "tree.json").verdict == "proven"
    without = fo.check(replace(knapsack, tree=None))
    assert (without.verdict, without.lower_bound) == ("unproven", pytest.approx(5))


@pytest.mark.parametrize(
    "fields",
    [
        {"nodes": ["3:1", [], "1:1", "2:1", [], [1.0]]},  # a leaf cut out
        {"nodes": ["3:1", [], "1:1", [], [1.0]]},  # a subtree made a leaf
        {"nodes": ["3:1", [], "1:1", "2:1", [], [1.0], []]},  # a price changed
        {"nodes": ["3:1", [], "1:1", "2:1", [], [1.0], [1.0], []]},
        {"nodes": ["3:1", [], "1:1", "2:1", [], [1.0], [-1.0]]},
        {"nodes": ["3:1", [], "1:1", "2:1", [], [1.0], [1.0, 1.0]]},
        {"nodes": ["3:1", [], "1:1", "2:1", [], [1.0], [math.nan]]},
        {"nodes": ["3:1", [1e308], [10**400]]},
        {"nodes": ["3:1", [1e308], [1e308]]},
        {"nodes": ["3:1", {}, [[1.0]]]},
        {"nodes": ["3:1"] * 100_000},
        *({"nodes": [place, [], []]} for place in ("4:1", "1:2", "0:1", "1", "9" * 5000 + ":1")),
        *({key: value} for key in ("kind", "rows", "root", "nodes") for value in (None, 3, "x")),
        {"nodes": []},
        {"kind": []},
        {"rows": ["storage"]},
        {"rows": [["capacity"]]},
    ],
)
def test_a_tree_that_does_not_prove_its_claim_fails(knapsack, fields):
    # At a price of 0 the root's bound sets no copy aside, so that every leaf is needed.
    report = altered(knapsack, **{"root": [], **fields})
    assert [x.claim for x in report.findings if x.verdict == "failed"] == ["lower_bound"]
    assert report.lower_bound <= 7


def test_a_tree_over_the_budget_is_not_replayed(knapsack):
    half = copies_tree.MOST_NODES // 2
    report = altered(knapsack, nodes=["1:1"] * half + [None] * (half + 1))
    assert report.verdict == "unproven"
    assert f"{copies_tree.MOST_NODES:,} nodes" in repr(report)


def test_a_deep_tree_needs_no_recursion(knapsack):
    nodes = ["1:1"] * 3000 + knapsack.tree["nodes"] + [None] * 2999 + knapsack.tree["nodes"]
    assert altered(knapsack, nodes=nodes).verdict == "proven"


def test_a_tree_proves_infeasibility_one_byte_over():
    def checked(spare):
        items = fo.Items([1, 1, 1], 0, size=[5e9, 5e9 + 1, 5e9 + 2])
        caches = fo.Caches("equal", 2, capacity=1e10 + spare)
        problem = fo.Problem(items, caches=caches, rules=[fo.Rule(min_copies=1)])
        search = Search(problem)
        search.prove(math.inf, "search-tree", None, tree_of(problem, [], exhaustive(problem)))
        return fo.check(search.solution()).verdict

    assert (checked(0), checked(1)) == ("proven", "failed")
