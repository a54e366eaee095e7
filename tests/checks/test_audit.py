from fractions import Fraction

import numpy as np
import pytest
from support import brute_force

import freshopt as fo
from freshopt.checks import rational
from freshopt.checks.audit import CLAIMS, other_ageing, printed, workload
from freshopt.checks.audit.claim import Claim
from freshopt.checks.audit.instances import given
from freshopt.theory.proposition1 import printed_policy

SECTION_V = [claim.name for claim in vars(workload).values() if isinstance(claim, Claim)]
REFUTED = {"proposition-1", "proposition-1-proof", "load-and-items"}
CORRECTED = {
    "global-minimum",
    "theorem-1",
    "unequal-split",
    "proposition-3",
    "remark-2",
    "proposition-5-proof",
    "proposition-5-occupancy",
    "more-caches-cost",
    "gain-above-2",
    "storage-above-2",
    "storage-and-updates",
}
MORE = Fraction(101, 100)


def verdict(name):
    return fo.audit(name)[name].verdict


@pytest.mark.parametrize("name", CLAIMS)
def test_verdict(name, tmp_path):
    report = fo.audit(name, seed=1)
    expected = (
        "refuted" if name in REFUTED else "holds-as-corrected" if name in CORRECTED else "holds"
    )
    assert report[name].verdict == expected
    assert (report[name].correction is not None) == bool(CLAIMS[name].amendment)
    assert len(report.save(tmp_path)) == (expected != "holds")
    if expected != "holds":
        saved = fo.read_problem(tmp_path / f"{name}.toml")
        assert np.array_equal(saved.a, report[name].counterexample.a)


@pytest.mark.parametrize(
    ("name", "equation", "perturb"),
    [
        ("lemma-1", "cost", lambda cost: cost * MORE**3),
        ("lemma-1-age", "mean_age", lambda age: age * MORE),
        ("theorem-1", "best_hit", lambda y: y / MORE),
        ("theorem-1-cost", "optimal_cost", lambda cost: cost * Fraction(100_001, 100_000)),
        ("global-minimum", "optimal_cost", lambda cost: cost * MORE),
        ("theorem-1-occupancy", "occupancy_bound", lambda copies: copies - 1),
        ("theorem-1-hit-ratio", "best_hit", lambda y: y / MORE),
        ("remark-1", "nested_split", lambda split: split[::-1]),
        ("proposition-2", "two_caches", lambda split: split[::-1]),
        ("proposition-3", "zipf_split", lambda split: split[::-1]),
        ("remark-2", "best_hit", lambda y: y / MORE),
        ("lemma-2", "equal_cost", lambda cost: cost + Fraction(1, 10**20)),
        ("proposition-4", "unrounded_replicas", lambda copies: copies / MORE),
        ("proposition-5", "cost_gap_bound", lambda bound: bound / 20),
        ("proposition-5-proof", "taylor_bounds", lambda pair: (pair[0], pair[1] / 2)),
        ("proposition-5-occupancy", "occupancy_bound", lambda copies: copies - 1),
    ],
)
def test_a_perturbed_equation_is_refuted(monkeypatch, name, equation, perturb):
    true = getattr(printed, equation)
    monkeypatch.setattr(printed, equation, lambda *arguments: perturb(true(*arguments)))
    assert verdict(name) == "refuted"


@pytest.mark.parametrize("name", ["footnote-2", "footnote-2-monotone"])
@pytest.mark.parametrize(
    ("equation", "perturb"),
    [
        ("said_miss", lambda true: lambda *arguments: true(*arguments) * 0.99),
        ("said_cost", lambda true: lambda problem, h, miss: true(problem, h[:2], miss)),
    ],
)
def test_footnote_2_is_refuted_by_a_perturbed_equation(monkeypatch, name, equation, perturb):
    monkeypatch.setattr(other_ageing, equation, perturb(getattr(other_ageing, equation)))
    assert verdict(name) == "refuted"


def test_an_ageing_cost_that_falls_is_not_convex(monkeypatch):
    monkeypatch.setattr(other_ageing, "OTHER_COSTS", {"a spike": np.array([9.0, 0])})
    finding = fo.audit("footnote-2-monotone")["footnote-2-monotone"]
    assert finding.verdict == "refuted"
    assert "a spike" in finding.details["counterexample"]


def test_a_repaired_statement_holds(monkeypatch):
    def best_set(a, b, split):
        def cost(held):
            return rational.item_cost(a, b, rational.hit_ratio(split, held))

        return set(min(rational.subsets(len(split)), key=cost))

    monkeypatch.setattr(printed, "knapsack_rule", best_set)
    monkeypatch.setattr(printed, "nested_sets", lambda n, k: [range(i, k - 1) for i in range(n)])
    assert verdict("proposition-1") == verdict("theorem-1") == "holds"


def test_occupancy_grows_faster_than_a_root_of_k(monkeypatch):
    monkeypatch.setattr(printed, "GROWTH", 0.9)
    assert verdict("occupancy-growth") == "refuted"


@pytest.mark.parametrize("name", SECTION_V)
def test_section_v_is_refuted_by_figures_that_run_the_other_way(monkeypatch, name):
    points = workload.grid()
    mirrored = [
        seen._replace(z=point.z, update_rate=point.update_rate, gain=seen.gain + 9 * (point.z == 2))
        for point, seen in zip(points, points[::-1], strict=True)
    ]
    monkeypatch.setattr(workload, "grid", lambda: mirrored)
    assert verdict(name) == "refuted"


def test_the_grid_has_the_known_figures():
    at = {point.z: point for point in workload.grid() if point.update_rate == 0.01}
    assert float(at[2].gain) == pytest.approx(0.0007, abs=5e-5)
    assert float(at[3].gain) == pytest.approx(94.3, abs=0.05)
    assert float(at[1].loss) == pytest.approx(33.3, abs=0.05)
    assert at[3].copies == fo.solve(at[3].problem()).occupancy


@pytest.mark.parametrize("seed", range(4))
def test_the_counterexample_to_proposition_1_is_smallest_and_real(seed):
    problem = fo.audit("proposition-1", seed=seed)["proposition-1"].counterexample
    assert (len(problem.items), problem.caches.count) == (1, 2)
    assert fo.evaluate(problem, printed_policy(problem)).cost > brute_force(problem) * (1 + 1e-7)


def test_the_rule_in_fractions_is_the_method_of_that_name():
    rng = np.random.default_rng(0)
    for _ in range(100):
        problem = given(rng, items=1, caches=3)
        split = rational.shares(problem.caches.shares)
        y = rational.hit_ratio(split, printed.knapsack_rule(*rational.weights(problem)[0], split))
        assert printed_policy(problem).hit_ratio[0] == pytest.approx(y)


def test_a_finding_depends_on_its_seed_and_not_on_the_other_claims():
    alone = fo.audit("proposition-5", seed=5)["proposition-5"]
    assert fo.audit(["lemma-2", "proposition-5"], seed=5)["proposition-5"] == alone
    assert fo.audit("proposition-5", seed=6)["proposition-5"] != alone
