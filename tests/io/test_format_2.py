"""Ageing costs, rules, previous plans and demand by cache, in problem and solution files."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from support import random_variant

import freshopt as fo
from freshopt.core.ageing import Quadratic
from freshopt.core.limits import Storage
from freshopt.core.solution import Conflict

FIXTURES = Path(__file__).parent / "format2"
BY_CACHE = "[items]\ncache_rates = [[5, 3]]\nupdate_rate = 1"
FOUR = """
[items]
popularity = [4, 3, 2, 1]
update_rate = 0.1
names = ["news/a", "news/b", "7", "/"]
[caches]
split = [0.5, 0.3, 0.2]
"""
TWO_RULES = FOUR + '[[rules]]\nname = "News"\nstorage = 5\n[[rules]]\nitems = 2\nmax_copies = 1\n'


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(text, *settings):
    Path("p.toml").write_text(text, encoding="utf-8")
    return fo.read_problem("p.toml", settings)


def unsolved(problem, policy=None, **claims):
    cost = policy and fo.evaluate(problem, policy).cost
    status = "feasible" if policy else "infeasible"
    return fo.Solution(problem, policy, status, "test", cost, None, None, 1e-6, 0.0, **claims)


def assert_same(one, other):
    """The same general form, to the last bit."""
    for key in ("a", "b", "churn", "ageing"):
        assert np.array_equal(getattr(one.form.cost, key), getattr(other.form.cost, key))
    assert np.array_equal(one.items.shares, other.items.shares)
    assert (one.caches, one.items.cache_names) == (other.caches, other.items.cache_names)
    assert [rule.name for rule in one.rules] == [rule.name for rule in other.rules]
    for ours, theirs in zip(one.form.parts, other.form.parts, strict=True):
        assert all(np.array_equal(value, vars(theirs)[key]) for key, value in vars(ours).items())


def test_the_format_2_files_still_open():
    problem, solution = (
        fo.read_problem(FIXTURES / "problem.toml"),
        fo.read_solution(FIXTURES / "solution.json"),
    )
    assert_same(problem, solution.problem)
    assert problem.previous.held(problem).tolist() == [[1, 0], [0, 0], [0, 1]]
    assert solution.policy.matrix().tolist() == [[1, 0], [0, 1], [1, 1]]
    priced = fo.evaluate(problem, solution.policy)
    # Each news item misses a quarter of the time, and half of its hits are stale, a quarter twice.
    assert (priced.fetch_cost, priced.age_cost) == (2 + 1, 0.5 * (6 + 3) / 4)
    assert priced.extra_cost == solution.extra_cost == 0.25 * 2 + 0.125 * 3
    assert (solution.cost, priced.broken) == (priced.cost, ())
    assert {"news.storage", "news.origin_rate", "previous"} < solution.prices.keys()


@pytest.mark.parametrize("kind", ["free", "equal", "given", "few", "by-cache"])
def test_random_problems_read_back_exactly(kind):
    rng = np.random.default_rng(3)
    for _ in range(25):
        problem = random_variant(rng, kind)
        fo.write_problem(problem, "p.toml")
        fo.write_solution(unsolved(problem), "s.json")
        assert_same(problem, fo.read_problem("p.toml"))
        assert_same(problem, fo.read_solution("s.json").problem)


@pytest.mark.parametrize(
    "items",
    [
        range(1, 3),
        range(3, 0, -2),
        [3, 0],
        np.array([0, 1, 0, 1], bool),
        ["/", "7"],
        "news/*",
        "4 2",
    ],
)
@pytest.mark.parametrize("weights", [[5, 7], [1, 2, 3, 4], [[1, 2, 3], [4, 5, 6.1]]])
def test_rules_made_in_python_read_back_exactly(items, weights):
    rule = fo.Rule(items, np.array([True, False, True]), storage=9, charge=0.1, weights=weights)
    problem = replace(read(FOUR), rules=[rule, replace(rule, name='a "b".c', caches=range(2))])
    fo.write_problem(problem, "saved.toml")
    assert_same(problem, fo.read_problem("saved.toml"))


@pytest.mark.parametrize(
    ("changes", "version"),
    [
        ({}, 1),
        ({"ageing": "LINEAR"}, 1),
        ({"ageing": Quadratic()}, 2),
        ({"rules": [fo.Rule(max_copies=1)]}, 2),
        ({"previous": fo.Previous(fo.Policy([1], [[0]] * 4))}, 2),
        ({"items": fo.Items.by_cache([[5, 3, 2]], 1)}, 2),
    ],
)
def test_a_file_has_the_oldest_format_that_holds_it(changes, version):
    problem = replace(read(FOUR), **changes)
    fo.write_problem(problem, "saved.toml")
    fo.write_solution(unsolved(problem), "s.json")
    assert Path("saved.toml").read_text().startswith(f"format = {version}\n")
    assert json.loads(Path("s.json").read_text())["format"] == version


def test_a_format_1_solution_is_written_as_it_always_was():
    fixture = FIXTURES.with_name("format1") / "solution.json"
    fo.write_solution(fo.read_solution(fixture), "s.json")
    lines = Path("s.json").read_text("utf-8").splitlines(keepends=True)
    for newer in ('  "checked": "skipped",\n', '  "objective_replaced": false,\n'):
        lines.remove(newer)
    assert "".join(lines) == fixture.read_text("utf-8")


@pytest.mark.parametrize("item", [None, "7"])
def test_a_proof_of_infeasibility_is_saved(item):
    claims = {
        "conflict": Conflict(("News", "rule-2"), "News", 6.0, 6.0, item),
        "prices": {"News": 1.0},
        "tree": {"kind": "copies", "nodes": ["1:2", None, [0.1, 1e-300]]},
    }
    fo.write_solution(unsolved(read(TWO_RULES), **claims), "s.json")
    text, back = Path("s.json").read_text(), fo.read_solution("s.json")
    assert {key: getattr(back, key) for key in claims} == claims
    assert '"nodes":["1:2",null,' in text
    assert ('"item":' in text) == (item is not None)
    Path("s.json").write_text(text.replace('"News": 1.0', '"News": [1.0]'))
    with pytest.raises(fo.InputError, match=r"prices\.News"):
        fo.read_solution("s.json")


@pytest.mark.parametrize(
    "changes",
    [{"ageing": type("Mine", (Quadratic,), {})()}, {"rules": [type("Mine", (Storage,), {})(1)]}],
)
def test_code_cannot_be_saved(changes):
    with pytest.raises(fo.InputError, match="your own class, Mine"):
        fo.write_problem(replace(read(FOUR), **changes), "saved.toml")
    assert not Path("saved.toml").exists()


@pytest.mark.parametrize(
    ("typed", "picked"),
    [
        ("2", [1]),
        ("[1, 4.0]", [0, 3]),
        ('"1..2 4"', [0, 1, 3]),
        ('[1, "3..4"]', [0, 2, 3]),
        ('["1..2", "/"]', [0, 1, 3]),
        ('["7"]', [2]),
        ('"news/*"', [0, 1]),
    ],
)
def test_files_count_from_1(typed, picked):
    in_file = read(FOUR + f"[[rules]]\nitems = {typed}\ncaches = [1, 3]\nmin_copies = 1")
    overridden = read(FOUR, f"rules.x.items={typed}", "rules.x.caches=1,3", "rules.x.min_copies=1")
    for problem in (in_file, overridden):
        (part,) = problem.form.parts
        assert (part.items.tolist(), part.caches.tolist()) == (picked, [1, 0, 1])


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        (["rules.News.storage=2"], {"News": 2, "rule-2": None}),
        (["RULES.news.Storage=2"], {"News": 2, "rule-2": None}),
        (["rules.1.storage=2", "rules.rule-2.storage=1"], {"News": 2, "rule-2": 1}),
        (["rules.3.storage=1"], {"News": 5, "rule-2": None, "rule-3": 1}),
        (["rules.a.com (x.storage=1"], {"News": 5, "rule-2": None, "a.com (x": 1}),
        (["rules.News.storage=none"], {"rule-2": None}),
        (["rules.2.name=2024"], {"News": 5, "2024": None}),
    ],
)
def test_overriding_a_rule(settings, expected):
    limits = read(TWO_RULES, *settings).named_limits
    assert {name: rule.storage for name, rule in limits.items()} == expected


def test_a_misspelt_rule_is_noted(caplog):
    read(TWO_RULES, "rules.nwes.storage=2")
    assert "no rule 'nwes' among ['News', 'rule-2']" in caplog.text


@pytest.mark.parametrize(
    ("text", "settings", "words"),
    [
        (TWO_RULES + "charge = -1", [], r"p.toml: rules.rule-2.charge is -1"),
        (TWO_RULES + "storge = 1", [], r"rules.rule-2.storge.*Did you mean 'storage'"),
        (TWO_RULES + "caches = [0]", [], r"rules.rule-2.caches has cache 0"),
        (TWO_RULES + "caches = [1.5]", [], r"rules.rule-2.caches is \[1.5\]"),
        (TWO_RULES + "Max-Copies = 1", [], "Give each key once"),
        (TWO_RULES + 'name = "News"', [], "Two rules are named"),
        (TWO_RULES + "name = 3", [], "rules.rule-2.name is 3"),
        (TWO_RULES + "[[rules]]\nitems = 1", [], "rules.rule-3 asks for nothing"),
        (TWO_RULES, ["rules.News.items=sport/*"], "with --set: rules.News.items .* no item"),
        (TWO_RULES, ["rules.9.storage=1"], "no rules.9: the problem has 2"),
        (TWO_RULES, ["rules.storage=1"], r"Did you mean 'rules.NAME.storage'\?"),
        (FOUR + "[rules]\nstorage = 1", [], r"\[\[rules\]\]"),
        (FOUR + "[[rule]]\nstorage = 1", [], "Did you mean 'rules'"),
        (FOUR, ["costs.ageing=2,1"], "falls"),
        (FOUR, ["costs.aging=stale"], "Did you mean 'ageing'"),
        (FOUR, ["previous.added=1"], "no previous.plan"),
        (FOUR + "[previous]\nplan = 3", [], "previous.plan is 3"),
        (FOUR + '[previous]\nplan = "absent.csv"', [], "absent.csv"),
        (FOUR + "[previous.plan]\nplacement = {}", [], "In previous.plan: item_count"),
        (FOUR, ["items.cache_rates=[[1,2],[3]]"], "1 values for item 2"),
        (FOUR, ["items.cache_rates=[[5,3,2]]"], "caches.split .* follows"),
        (FOUR, ["items.cache_rates=[[5,3]]", "caches.split=optimal"], "caches.split .* follows"),
        (BY_CACHE, ["caches.split=equal"], "caches.split .* follows"),
        (FOUR, ["items.cache_names=a,b,c"], "without items.cache_rates"),
    ],
)
def test_bad_input(text, settings, words):
    with pytest.raises(fo.InputError, match=words):
        read(text, *settings)


def test_a_previous_plan_lies_beside_its_problem_and_is_never_overwritten(cli):
    Path("in").mkdir()
    Path("in/monday.csv").write_text("item,caches\n/,1 3\nold,2\n")
    Path("in/p.toml").write_text(FOUR + '[previous]\nplan = "monday.csv"\nadded = 1')
    for command in (["solve", "--plan"], ["sweep", "--over", "previous.added=1,2", "-o"]):
        ran = cli(*command, "in/monday.csv", "in/p.toml")
        assert (ran.status, "would overwrite" in ran.err) == (2, True)
    problem = fo.read_problem("in/p.toml")
    assert fo.read_problem("in/p.toml", "previous.plan=none").previous is None
    fo.write_problem(problem, "alone.toml")
    Path("in/monday.csv").unlink()
    alone = fo.read_problem("alone.toml")
    assert alone.previous.held(alone).tolist() == [[0, 0, 0]] * 3 + [[1, 0, 1]]
    assert alone.previous.notes(alone) == problem.previous.notes(problem) != ()


def test_a_solution_names_no_other_file():
    record = json.loads((FIXTURES / "solution.json").read_text("utf-8"))
    record["problem"]["previous"]["plan"] = "s.json"
    Path("s.json").write_text(json.dumps(record))
    with pytest.raises(fo.InputError, match="holds its own"):
        fo.read_solution("s.json")


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("item,request_rate@US East,request_rate@^1$,updates\na,1,2,1\nb,3,0,1\n", {}),
        ("May\nitem;Requests @ US East;Requests@^1$;updates\na;1,0;2;1\nb;3;0;1\nTotal;4;2;2", {}),
        (
            "item,requests,request_rate@US East,request_rate@^1$,updates\na,3,1,2,1\nb,3,3,,1",
            {"empty": 0},
        ),
        ("item,reads@US East,reads@^1$,updates\na,1,0,1\nb,3,0,1\na,0,2,0", {"duplicates": "sum"}),
    ],
)
def test_a_catalogue_with_a_rate_at_each_cache(text, options):
    Path("c.csv").write_text(text)
    items = fo.read_catalogue("c.csv", **options)
    assert (items.names, items.cache_names) == (("a", "b"), ("US East", "^1$"))
    assert items.cache_rates.tolist() == [[1, 2], [3, 0]]
    assert fo.read_catalogue("c.csv", request_rate=12, **options).cache_rates[1, 0] == 6


def test_a_named_column_of_requests_is_taken_alone():
    frame = pl.DataFrame({"request_rate@a": [1.0], "request_rate@b": [2.0], "updates": [1.0]})
    items = fo.read_catalogue(frame, request_column="request_rate@b")
    assert (items.cache_rates, items.request_rate.tolist()) == (None, [2])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("request_rate@a,request_rate@ a,updates\n1,1,1", "name of its own"),
        ("request_rate@,updates\n1,1", "name of its own"),
        ("request_rate@a,request_rate@b,updates\n1,-1,1", "row 2, column 'request_rate@b', is -1"),
        ("request_rate@a,request_rate@b,updates\n1,,1", "'request_rate@b', is empty"),
        ("request_rate (1/s)@a,updates (per day)\n1,1", "one period"),
    ],
)
def test_bad_rates_at_caches(text, words):
    Path("c.csv").write_text(text)
    with pytest.raises(fo.InputError, match=words):
        fo.read_catalogue("c.csv")


def test_a_rule_answers_to_its_new_name():
    (rule,) = read(
        BY_CACHE + "\n[[rules]]\nstorage = 1", "rules.1.name=x", "rules.x.storage=2"
    ).rules
    assert (rule.name, rule.storage) == ("x", 2)
