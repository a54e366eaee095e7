import json
from pathlib import Path

import pytest
from support import ROOT

import freshopt as fo


@pytest.fixture
def saved(cli):
    problem = fo.Problem(fo.Items.zipf(100, 1, 5, 1), caches=fo.Caches([0.7, 0.3]))
    fo.write_solution(fo.solve(problem), "solution.json")
    return Path("solution.json")


def test_a_true_solution_exits_0(cli, saved):
    assert "Every claim is proven" in cli("check", saved).out
    ran = cli("check", saved, "--json")
    assert (ran.status, ran.json["verdict"]) == (0, "proven")
    assert ran.json["lower_bound"] == pytest.approx(fo.read_solution(saved).cost, rel=1e-12)


def test_an_altered_cost_exits_1_and_is_named(cli, saved):
    record = json.loads(saved.read_text())
    saved.write_text(json.dumps(record | {"cost": record["cost"] * 1.000001}))
    assert "Failed: cost" in cli("check", saved).out
    ran = cli("check", saved, "--json")
    assert (ran.status, ran.json["verdict"]) == (1, "failed")


def test_strict_leaves_nothing_on_trust(cli, saved):
    assert cli("check", saved, "--strict").status == 0
    saved.write_text(json.dumps(json.loads(saved.read_text()) | {"custom": True}))
    assert (cli("check", saved).status, cli("check", saved, "--strict").status) == (0, 1)


def test_a_missing_file_exits_2(cli):
    ran = cli("check", "absent.json")
    assert ran.status == 2
    assert "absent.json" in ran.err


@pytest.mark.parametrize("claim", ["optimal", "infeasible"])
def test_neither_a_price_that_underflows_nor_the_files_own_word_is_a_proof(cli, claim):
    record = json.loads((ROOT / f"tests/checker/forged/{claim}.json").read_text())
    Path("forged.json").write_text(json.dumps(record | {"checked": "proven"}))
    ran = cli("check", "--strict", "--json", "forged.json")
    assert (ran.status, ran.json["verdict"]) == (1, "failed")
    assert ran.json["lower_bound"] <= 19.2
