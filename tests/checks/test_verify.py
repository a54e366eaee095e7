"""``verify`` must be able to fail."""

import numpy as np
import pytest
from support import ROOT

import freshopt as fo
from freshopt.core.paper_cost import PaperCost
from freshopt.theory import proposition4, theorem1

SMALL = ("--set", "items.count=300", "--set", "items.update_rate=1")


def verdicts(ran):
    return [{check["method"]: check["verdict"] for check in entry["checks"]} for entry in ran.json]


def test_the_three_problems_agree_and_proposition_1_is_refuted(cli):
    ran = cli("verify", *SMALL, "--json")
    assert ran.status == 0
    assert verdicts(ran) == [
        {"closed-form": "agrees", "convex": "agrees"},
        {"closed-form": "agrees", "mip": "agrees"},
        {
            "subset-sums": "agrees",
            "mip": "agrees",
            "knapsack": "agrees",
            "proposition-1": "refuted",
        },
    ]


def test_it_shows_an_item_on_which_proposition_1_is_beaten(cli):
    ran = cli("verify", ROOT / "models" / "proposition-1-counterexample.toml")
    assert "For item 1, its choice of cache 1 (y = 0.25) costs 0.78" in ran.out
    assert "cache 2 (y = 0.75) costs 0.52" in ran.out


@pytest.mark.parametrize(
    ("module", "name", "change"),
    [
        (PaperCost, "best_miss", lambda miss: np.minimum(miss * 1.01, 1)),
        (PaperCost, "best_miss", lambda miss: miss * np.where(miss < 1, 1 - 2e-5, 1)),  # y alone
        (theorem1, "optimal_cost", lambda cost: cost * (1 + 1e-5)),
        (theorem1, "optimal_cost", lambda cost: cost * (1 - 1e-5)),
        (proposition4, "replicas", lambda counts: np.maximum(counts - 1, 0)),
    ],
)
def test_a_perturbed_closed_form_gives_exit_1(cli, monkeypatch, module, name, change):
    honest = getattr(module, name)
    monkeypatch.setattr(module, name, lambda *args: change(honest(*args)))
    ran = cli("verify", *SMALL, "--json")
    assert ran.status == 1
    assert any("disagrees" in entry.values() for entry in verdicts(ran))


def test_a_method_that_ran_out_of_time_is_inconclusive(cli):
    ran = cli("verify", *SMALL, "--time-limit", "1e-9", "--json")
    assert ran.status == 0
    for entry in ran.json:
        for check in entry["checks"]:
            if check["method"] in ("convex", "mip", "knapsack"):
                assert check["verdict"] == "inconclusive"
                assert "Time ran out" in check["reason"]
            assert check["verdict"] != "agrees"


def test_a_model_too_large_to_build_is_inconclusive(cli, monkeypatch):
    monkeypatch.setattr("freshopt.formulations.presolve.MAX_MODEL_VARIABLES", 10)
    ran = cli("verify", *SMALL, "--set", "caches.split=equal", "--set", "caches.count=30", "--json")
    assert verdicts(ran) == [{"closed-form": "inconclusive", "mip": "inconclusive"}]


def test_a_model_that_left_infeasibility_to_a_fast_method_does_not_agree(monkeypatch):
    caches, limits = fo.Caches([0.6, 0.4], capacity=1), fo.Limits(origin_rate=0.5)
    problem = fo.Problem(fo.Items([3, 2, 1], 1), caches=caches, limits=limits)
    assert {check.verdict for check in fo.verify(problem).checks} == {"agrees"}
    monkeypatch.setattr("freshopt.methods.explicit.mip.method.solve", lambda search: None)
    assert {check.verdict for check in fo.verify(problem).checks} == {"inconclusive"}
    solution = fo.solve(problem, method="mip")
    assert (solution.status, solution.method) == ("infeasible", "prices")
