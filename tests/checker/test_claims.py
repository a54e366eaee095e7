import json
import re
import subprocess
import sys
from dataclasses import make_dataclass, replace

import numpy as np
import pytest
from support import SHARED, brute_force, needs_shared, random_items, random_split, random_variant

import freshopt as fo
from freshopt.checker import branching
from freshopt.core.ageing import Quadratic
from freshopt.core.limits import Limit
from freshopt.core.parts import Charge
from freshopt.core.search import Search

ITEMS = fo.Items([4, 3, 2, 1], [0.25, 0.5, 0.02, 3])
SPLIT = [0.5, 0.3, 0.2]


def problem(caches=None, **limits):
    return fo.Problem(ITEMS, 1, 1, caches or fo.Caches(SPLIT), fo.Limits(**limits))


def claimed(problem, placement, bound=0.0, proof="certificate", split=SPLIT, **fields):
    """A solution that is consistent in itself, whether or not its bound and limits hold."""
    policy = fo.Policy(split, placement)
    cost = fo.evaluate(problem, policy).cost + fields.get("extra_cost", 0)
    bound = cost if bound is None else bound
    gap = (cost - bound) / abs(cost)
    status = "optimal" if gap <= 1e-6 else "feasible"
    return fo.Solution(problem, policy, status, "hand", cost, bound, gap, 1e-6, 0, proof, **fields)


def verdicts(solution, kind):
    return {f.claim for f in fo.check(solution).findings if f.verdict == kind}


@pytest.fixture
def priced():
    """One slot in all. Its price of 1 proves that the first item belongs there."""
    caches = fo.Caches([0.5, 0.5], capacity=[1, 0])
    tight = fo.Problem(fo.Items([4, 3], [0.25, 0.5]), 1, 1, caches)
    return claimed(tight, [[0], []], None, split=[0.5, 0.5], prices={"capacity": [1.0, 2.0]})


@pytest.fixture
def altered(priced, tmp_path):
    def write(**fields):
        path = tmp_path / "solution.json"
        fo.write_solution(priced, path)
        path.write_text(json.dumps(json.loads(path.read_text()) | fields))
        return path

    return write


def test_a_true_file_is_proven(altered):
    report = fo.check(altered())
    assert report.verdict == "proven"
    assert 5.25 * (1 - 1e-13) < report.lower_bound < 5.25


@pytest.mark.parametrize(
    ("fields", "failed"),
    [
        ({"cost": 5.25 * (1 + 1e-10)}, "cost"),
        ({"cost": 5.25 * (1 - 1e-10)}, "cost"),
        ({"cost": None}, "cost"),
        ({"lower_bound": 5.25 * (1 + 1e-10)}, "lower_bound"),
        ({"lower_bound": 5.0}, "gap"),
        ({"gap": 0.01}, "gap"),
        ({"occupancy": 2}, "occupancy"),
        ({"occupancy": "one"}, "occupancy"),
        ({"fetch_cost": 4.0}, "fetch_cost"),
        ({"age_cost": 0.0}, "age_cost"),
        ({"hit_ratio": 0.5}, "hit_ratio"),
        ({"origin_rate": 1.0}, "origin_rate"),
        ({"extra_cost": -1.0, "cost": 4.25}, "extra_cost"),
        ({"placement": {"2": "1"}}, "cost"),
        ({"placement": {"1": "2"}}, "capacity limit"),
        ({"placement": {"1": "1 2"}}, "cost"),
        ({"placement": None, "split": None}, "status"),
        ({"split": [0.6, 0.4]}, "split"),
        ({"split": [1.0]}, "split"),
        ({"prices": {}}, "lower_bound"),
        ({"prices": {"capacity": [0.99, 2.0]}}, "lower_bound"),
        ({"prices": {"capacity": [1e300, 1e300]}}, "lower_bound"),
        ({"prices": {"capacity": [1.0, -2.0]}}, "prices"),
        ({"prices": {"capacity": [1.0, 2.0, 3.0]}}, "prices"),
        ({"prices": {"capacity": [1.0, 2.0], "storage": 1.0}}, "prices"),
        ({"status": "infeasible"}, "status"),
    ],
)
def test_an_altered_file_fails_and_names_the_claim(altered, fields, failed):
    report = fo.check(altered(**fields))
    assert not report
    assert failed in verdicts(altered(**fields), "failed")
    assert failed in repr(report).splitlines()[-1]


def test_another_price_that_proves_the_same_bound_passes(altered):
    assert fo.check(altered(prices={"capacity": [1.5, 9.0]})).verdict == "proven"


@pytest.mark.parametrize(
    ("make", "used", "claim"),
    [
        (lambda x: problem(fo.Caches(SPLIT, capacity=[x, 1, 0])), 2, "capacity limit"),
        (lambda x: problem(storage=x), 3, "storage limit"),
        (lambda x: problem(origin_rate=x), 0.8 + 1.5 + 2 + 1, "origin_rate limit"),
        (lambda x: problem(mean_age=x), 0.5 / 1.5, "mean_age limit"),
        (lambda x: problem(fo.Caches(count=4, max_share=x)), 0.5, "max_share limit"),
        (lambda x: problem(fo.Caches(count=4, min_share=1 / x)), 5, "min_share limit"),
    ],
)
def test_a_limit_may_be_met_but_not_passed(make, used, claim):
    placement = [[0, 1], [0], [], []]
    assert verdicts(claimed(make(used), placement), "failed") == set()
    assert verdicts(claimed(make(used * (1 - 1e-11)), placement), "failed") == {claim}


def test_a_tiny_miss_share_keeps_its_precision():
    tiny = fo.Problem(fo.Items([1.0], [1e-40]), 1, 1)
    solution = claimed(tiny, [[0]], None, split=[1.0, 1e-20])
    assert fo.check(solution).verdict == "proven"
    assert verdicts(replace(solution, cost=1e-20), "failed") >= {"cost"}


@pytest.mark.parametrize("proof", ["certificate", "search-tree", "solver"])
def test_without_shared_limits_a_false_bound_fails_whatever_it_rests_on(proof):
    assert verdicts(claimed(problem(), [[0], [], [], []], None, proof), "failed") == {"lower_bound"}


@pytest.mark.parametrize(("proof", "words"), [("search-tree", "search tree"), ("solver", "solver")])
def test_a_bound_on_trust_is_unproven_and_the_weaker_one_is_reported(priced, proof, words):
    report = fo.check(replace(priced, proof=proof, prices={}))
    assert report
    assert {f.claim for f in report.findings if f.verdict != "proven"} == {"lower_bound", "status"}
    assert report.lower_bound == pytest.approx(4.25, rel=1e-12)
    assert words in repr(report)
    assert fo.check(replace(priced, proof=proof)).verdict == "proven"


@pytest.mark.parametrize("proof", ["search-tree", "solver"])
@pytest.mark.parametrize("caches", [fo.Caches(SPLIT, capacity=2), fo.Caches(count=3)])
@pytest.mark.parametrize("placement", [[[], [], [], []], [[0], [], [], []], [[0], [0], [1], [1]]])
def test_a_bound_on_trust_fails_if_changing_one_copy_beats_it(proof, caches, placement):
    forged = claimed(problem(caches), placement, None, proof)
    assert verdicts(forged, "failed") == {"lower_bound"}
    assert "Another policy" in repr(fo.check(forged))


def test_a_bound_with_no_policy_keeps_its_prices(priced):
    search = Search(priced.problem)
    search.prove(priced.lower_bound, "certificate", priced.prices)
    assert fo.check(search.solution()).verdict == "proven"


def test_a_bound_with_no_policy_fails_if_caching_nothing_beats_it():
    search = Search(problem(fo.Caches(count=3)))
    search.prove(10.1, "solver")
    assert verdicts(search.solution(), "failed") == {"lower_bound"}


def test_optimal_fails_where_even_the_stored_bound_leaves_too_wide_a_gap():
    solution = claimed(problem(), [[0], [], [], []], bound=1.0)
    assert fo.check(solution).verdict == "proven"
    assert verdicts(replace(solution, status="optimal"), "failed") == {"status"}


def test_many_caches_are_priced_exactly_unless_the_nodes_run_out(monkeypatch):
    weights = np.append(1000, np.arange(1.0, 30))
    split = weights / weights.sum()
    wide = fo.Problem(fo.Items([1.0], [0.25]), 1, 1, fo.Caches(split))
    solution, lines = claimed(wide, [range(1, len(split))], None, split=split), []
    assert fo.check(solution, progress=lines.append).verdict == "proven"
    assert any("nodes" in line for line in lines)
    monkeypatch.setattr(branching, "MOST_NODES", 1)
    report = fo.check(solution)
    assert report.verdict == "unproven"
    assert report.lower_bound == pytest.approx(0.75)
    assert "nodes" in repr(report)


def test_a_custom_solution_has_its_cost_checked_but_not_its_bound():
    solution = claimed(problem(), [[0], [], [], []], None, "solver", custom=True, extra_cost=-20.0)
    assert verdicts(solution, "unproven") == {"extra_cost", "lower_bound", "status"}
    assert verdicts(solution, "failed") == set()
    assert fo.check(solution).lower_bound is None
    assert "cost" in verdicts(replace(solution, extra_cost=-19.0), "failed")


@pytest.mark.parametrize(
    ("impossible", "verdict"),
    [
        (problem(origin_rate=1.5), "proven"),
        (problem(fo.Caches(), origin_rate=1.7, mean_age=1), "proven"),
        (problem(origin_rate=9, storage=0), "proven"),
        (problem(origin_rate=7, storage=1), "unproven"),
        (problem(origin_rate=10, storage=0), "failed"),
        (problem(storage=0), "failed"),
    ],
)
def test_infeasibility(impossible, verdict):
    search = Search(impossible)
    assert fo.check(search.solution()).verdict == "proven"  # "unknown" claims nothing
    search.prove(np.inf, "solver")
    assert fo.check(search.solution()).verdict == verdict


@pytest.mark.parametrize("seed", range(40))
def test_what_auto_claims_passes_and_the_proven_bound_is_below_brute_force(seed):
    rng = np.random.default_rng(seed)
    items, has = random_items(rng, 4, sizes=True, own_costs=seed % 2), rng.random(4) < 0.4
    split = "equal" if seed % 3 == 0 else random_split(rng, 3)
    caches = fo.Caches(split, 3, rng.integers(0, 4, 3) if has[0] else None)
    values = [rng.integers(0, 6), items.request_rate.sum() * rng.uniform(0.4, 1), rng.uniform(0, 2)]
    mixed = fo.Problem(items, 1, 1, caches, fo.Limits(*np.where(has[1:], values, None)))
    report = fo.check(fo.solve(mixed))
    assert report, report
    assert report.lower_bound <= brute_force(mixed)


@needs_shared
@pytest.mark.parametrize(
    "case", ["zipf-free", "zipf-equal", "zipf-origin-age", "storage-fixed", "zipf-rules"]
)
def test_known_optima_are_proven(case):
    expected = json.loads((SHARED / "cases/expected.json").read_text())[case]["cost"]
    report = fo.check(fo.solve(fo.read_problem(SHARED / f"cases/{case}.toml")))
    assert report.verdict == "proven"
    assert expected * (1 - 1e-6) <= report.lower_bound <= expected


def test_checking_a_file_loads_no_solver_and_no_method(altered):
    script = f"import sys, freshopt; assert freshopt.check({str(altered())!r}); print(*sys.modules)"
    run = subprocess.run([sys.executable, "-c", script], check=True, capture_output=True, text=True)
    ours = ("solvers", "algorithms", "theory", "formulations", "methods")
    barred = ("pyomo", "cvxpy", "highspy", "scipy", *(f"freshopt.{name}" for name in ours))
    assert [name for name in run.stdout.split() if name.startswith(barred)] == []


def test_anything_but_a_solution_is_refused():
    with pytest.raises(fo.InputError, match="Solution"):
        fo.check(problem())


@pytest.mark.parametrize("kind", ["free", "equal", "given", "by-cache", "few"])
def test_the_figures_and_limits_of_any_policy_agree_with_evaluate(kind):
    rng, broken = np.random.default_rng(0), 0
    for _ in range(80):
        variant = random_variant(rng, kind)
        chosen = random_split(rng, rng.integers(variant.caches.count or 3) + 1)
        split = chosen if kind in ("free", "few") else variant.caches.shares
        policy = fo.Policy(split, rng.random((len(variant.items), len(split))) < 0.4)
        priced = fo.evaluate(variant, policy)
        if priced.cost < np.inf:
            fields = variant, policy, "feasible", "hand", priced.cost, None, None, 1e-6, 0
            failed = verdicts(fo.Solution(*fields, extra_cost=priced.extra_cost), "failed")
            assert {re.split("[ .]", x)[0] for x in failed} == {x.limit for x in priced.broken}
            broken += bool(failed)
    assert 10 < broken < 70


def test_charges_are_part_of_the_cost_and_cannot_be_left_out():
    charged = replace(problem(), rules=[fo.Rule(caches=[0], charge=0.25)])
    solution = claimed(charged, [[0], [0], [], []])
    solution = replace(solution, extra_cost=0.5)
    assert fo.check(solution).verdict == "proven"
    cheaper = replace(solution, cost=solution.cost - 0.5, extra_cost=0.0)
    assert verdicts(cheaper, "failed") == {"cost", "extra_cost"}


@pytest.mark.parametrize(("capacity", "kept"), [(6e11, False), (9.9e11, False), (1.1e12, True)])
def test_one_byte_over_is_allowed_only_within_the_tolerance(capacity, kept):
    tight = fo.Problem(
        fo.Items([1, 1], 0, size=capacity + 1), caches=fo.Caches([1], capacity=capacity)
    )
    assert bool(fo.check(claimed(tight, [[0], []], split=[1]))) == kept


@pytest.mark.parametrize(
    ("rules", "prices", "verdict"),
    [
        ([fo.Rule(min_copies=1, storage=3.5, name="a")], {"a": 1.0}, "proven"),
        ([fo.Rule(min_copies=1, storage=3.5, name="a")], {}, "unproven"),
        ([fo.Rule(min_copies=1, storage=4, name="a")], {"a": 1e9}, "unproven"),
        ([fo.Rule([2], min_hit_ratio=0.6, max_hit_ratio=0.65)], {}, "proven"),
        ([fo.Rule([2], min_hit_ratio=0.7, max_hit_ratio=0.7)], {}, "unproven"),
        ([fo.Rule([2], min_copies=3)], {}, "proven"),
        ([fo.Rule([2], [0, 1], min_copies=2), fo.Rule([2], [1, 2], max_copies=0)], {}, "proven"),
        ([fo.Rule(max_copies=1)], {}, "failed"),
    ],
)
def test_infeasibility_under_rules(rules, prices, verdict):
    search = Search(replace(problem(), rules=rules))
    search.prove(np.inf, "certificate", prices)
    assert fo.check(search.solution()).verdict == verdict


def test_a_tenth_and_two_tenths_are_not_proven_to_exceed_three():
    items, rule = fo.Items([1, 1], 0, size=[0.1, 0.2]), fo.Rule(min_copies=1)
    search = Search(fo.Problem(items, caches=fo.Caches([1], capacity=0.3), rules=[rule]))
    search.prove(np.inf, "certificate", {"capacity": [1e30]})
    assert fo.check(search.solution()).verdict == "unproven"


class Rebate(Limit):
    name = "rebate"

    def lower(self, problem):
        yield Charge(weight=-problem.items.size)


class Free(Quadratic):
    def value(self, miss, churn):
        return 0 * miss


@pytest.mark.parametrize("own", [{"rules": [Rebate()]}, {"ageing": Free()}])
def test_a_class_that_it_does_not_know_is_neither_proven_nor_failed(own):
    search = Search(replace(problem(), **own))
    search.offer(fo.Policy(SPLIT, [[0], [0], [], []]))
    search.prove(search.cost, "certificate")
    assert verdicts(search.solution(), "failed") == set()
    assert verdicts(search.solution(), "unproven") >= {"cost", "lower_bound", "status"}
    assert fo.check(search.solution()).lower_bound is None


def test_a_bound_for_the_limits_as_stated_is_proven_where_their_tolerance_is_worth_a_little():
    stale = fo.Problem(fo.Items([1.0], [1e6]), 1, 1, rules=[fo.Rule(min_hit_ratio=0.01)])
    solution = claimed(stale, [[0]], None, split=[0.01, 0.99])
    report = fo.check(solution)
    assert report.verdict == "proven"
    assert report.lower_bound < solution.cost * (1 - 5e-11)


def test_the_evidence_calls_items_and_caches_by_their_names():
    items = fo.Items.by_cache([[9, 1], [1, 6]], 0.5, names=["a", "b"], cache_names=["us", "eu"])
    rules = [fo.Rule(["b"], caches=["eu"], min_copies=1)]
    report = fo.check(fo.solve(fo.Problem(items, caches=fo.Caches(capacity=[2, 1]), rules=rules)))
    evidence = {finding.claim: finding.evidence for finding in report.findings}
    assert evidence["capacity limit"].startswith("1 at cache eu,")
    assert evidence["rule-1 copies"].startswith("1 at item b,")


def test_a_key_of_limits_that_the_checker_has_not_learnt_is_not_passed_over():
    more = make_dataclass("More", [("writes", float, None)], bases=(fo.Limits,), frozen=True)
    problem = fo.Problem(fo.Items([2.0], 0.1), limits=more(writes=1))
    verdicts = {finding.claim: finding.verdict for finding in fo.check(fo.solve(problem)).findings}
    assert verdicts["writes limit"] == "unproven"


@pytest.mark.parametrize("items", [[2, 0], "3 1"])
@pytest.mark.parametrize("weights", [[5, 1], [[5, 5, 5], [1, 1, 1]]])
def test_a_rules_own_weights_follow_the_order_in_which_it_lists_its_items(items, weights):
    ruled = replace(problem(), rules=[fo.Rule(items, weights=weights, storage=3)])
    assert verdicts(claimed(ruled, [[0, 1], [], [], []]), "failed") == set()
    assert verdicts(claimed(ruled, [[], [], [0], []]), "failed") == {"rule-1 limit"}
    assert fo.check(fo.solve(ruled)).verdict == "proven"


def test_a_price_that_makes_the_cost_nearly_flat_still_proves_the_bound():
    limits = fo.Limits(origin_rate=0.2, mean_age=5e8)
    solution = fo.solve(fo.Problem(fo.Items([1], 1e8), 1, 1, limits=limits, ageing=[0.5, 2]))
    assert fo.check(solution).verdict == "proven"
