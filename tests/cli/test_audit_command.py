from pathlib import Path

import freshopt as fo


def test_json_has_an_object_for_each_claim_asked_for(cli):
    ran = cli("audit", "Lemma 2", "remark-2", "--json", "--seed", 3)
    assert ran.status == 0
    verdicts = {finding["claim"]: finding["verdict"] for finding in ran.json}
    assert verdicts == {"lemma-2": "holds", "remark-2": "holds-as-corrected"}
    assert "not a proof" in ran.json[0]["evidence"]
    assert ran.json[1]["counterexample"]["items"]["zipf"] == 2


def test_a_saved_counterexample_beats_the_printed_rule(cli):
    ran = cli("audit", "proposition-1", "--save", "found/here")
    assert ran.status == 0
    assert "refuted" in ran.out
    problem = fo.read_problem("found/here/proposition-1.toml")
    assert (len(problem.items), problem.caches.count) == (1, 2)
    assert fo.solve(problem, method="proposition-1").cost > fo.solve(problem).cost


def test_bad_input_exits_2(cli):
    Path("taken").touch()
    for arguments, words in [
        (["propositon-1"], "Did you mean 'proposition-1'?"),
        (["--seed", -1], "seed"),
        (["remark-2", "--save", "taken"], "taken"),
    ]:
        ran = cli("audit", *arguments)
        assert ran.status == 2
        assert words in ran.err
