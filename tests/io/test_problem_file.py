import os
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
from support import SHARED, needs_shared, random_items, random_split

import freshopt as fo
from freshopt.io.overrides import overridden, parse_overrides, parse_value
from freshopt.io.problem_file import build_problem, input_files, sections_of
from freshopt.io.sections import check_key

ZIPF = "[items]\ncount = 1000\nzipf = 1.0\nrequest_rate = 5.0\nupdate_rate = 0.01\n"
GIVEN = ZIPF + "[caches]\nsplit = [0.5, 0.3, 0.2]\n"
FEW = ZIPF + "[caches]\ncount = 4\nmin_share = 0.1\n"


def with_overrides(problem, overrides):
    """As a sweep changes a problem that is in memory."""
    return build_problem(overridden(sections_of(problem), parse_overrides(overrides)))


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("c.csv").write_text("item,requests,updates\na,3,1\nb,1,2\n")

    def call(text, *overrides, name="p.toml", encoding="utf-8"):
        Path(name).write_bytes(text.encode(encoding))
        return fo.read_problem(name, overrides)

    return call


def described(problem):
    keys = ["names", *(field.name for field in fields(fo.Items) if field.name[0] != "_")]
    items = {key: np.asarray(getattr(problem.items, key)).tolist() for key in keys}
    return items, problem.fetch_cost, problem.age_cost, problem.caches, problem.limits


def test_a_format_1_file_still_opens():
    problem = fo.read_problem(Path(__file__).parent / "format1" / "problem.toml")
    assert problem.items.names == ("Zürich", "007", "=A1", "unread")
    assert (problem.a.tolist(), problem.b.tolist()) == ([0.25, 0.125, 0, 0], [20, 12, 8, 0])
    assert problem.caches == fo.Caches([0.5, 0.25, 0.25], capacity=[4, 4, 1])
    assert problem.limits == fo.Limits(storage=100, origin_rate=19, mean_age=50)


def test_no_file_is_the_papers_workload():
    problem = fo.read_problem()
    assert (len(problem.items), problem.items.law, problem.kind) == (10**6, (1, 5), "free")
    assert (problem.items.update_rate[0], problem.fetch_cost, problem.age_cost) == (0.01, 1, 0.01)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("name", ["p.toml", "P.TOML", "p.toml.txt"])
def test_a_file_as_people_type_it(read, name, encoding):
    typed = '# Größe\n[Items]\nCOUNT =\xa01e3\nZipf = 1\nrequest-rate = 5\n"Update rate" = 1e-2\n'
    problem = read(typed.replace("\n", "\r\n"), name=name, encoding=encoding)
    assert described(problem) == described(read(ZIPF))


def test_a_catalogue_is_found_beside_its_problem_file(read):
    Path("models/data").mkdir(parents=True)
    Path("models/data/c.csv").write_text("item;hits\na;1,500\n")
    text = "[items]\nfile = 'data\\c.csv'\nrequest_column = 'hits'\nupdate_rate = 2"
    problem = read(text, "items.decimal=,", name="models/p.toml")
    assert (problem.items.request_rate[0], problem.items.update_rate[0]) == (1.5, 2)
    files = input_files("models/p.toml", ["items.file=c.csv"])
    assert set(map(str, files)) == {"models/p.toml", "models/data/c.csv", "c.csv"}


def test_a_bare_catalogue_is_the_same_however_it_is_named(read):
    bare = described(fo.read_problem("c.csv"))
    assert bare == described(fo.Problem(fo.Items([3, 1], [1, 2], names=["a", "b"])))
    assert bare == described(fo.read_problem(None, ["items.file=c.csv"]))
    assert bare == described(read(ZIPF, "items.file=c.csv"))
    assert bare == described(read(Path("c.csv").read_text(), name="export.txt"))
    assert (input_files("c.csv"), input_files()) == ([Path("c.csv")], [])


@pytest.mark.parametrize("text", [ZIPF, "item,requests,updates\na,3,1\n"])
def test_a_pipe_is_read_once(text):
    reader, writer = os.pipe()
    os.write(writer, text.encode())
    os.close(writer)
    path = f"/dev/fd/{reader}"
    assert input_files(path) == [Path(path)]
    if text == ZIPF:
        assert len(fo.read_problem(path).items) == 1000
    else:
        assert fo.read_problem(None, [f"items.file={path}"]).items.names == ("a",)
    os.close(reader)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("4", 4),
        ("1e6", 1e6),
        ("1_000", 1000),
        (".5", 0.5),
        ("equal", "equal"),
        ('"none"', "none"),
        ("[5, 3]", [5, 3]),
        ("0.5, .5", [0.5, 0.5]),
        ("[a,007]", ["a", "007"]),
        ("False", False),
        ("None", None),
        ("", None),
    ],
)
def test_values_of_set(text, value):
    assert parse_value(text) == value


@pytest.mark.parametrize(
    ("text", "overrides", "caches"),
    [
        (ZIPF, ["Caches.Split = equal", "caches.count=2"], fo.Caches("equal", 2)),
        (GIVEN, ["caches.split=equal"], fo.Caches("equal", 3)),
        (GIVEN, ["caches.split=equal", "caches.count=5"], fo.Caches("equal", 5)),
        (GIVEN, ["caches.split=optimal"], fo.Caches()),
        (GIVEN + "capacity = 9", ["caches.split=optimal"], fo.Caches(count=3, capacity=9)),
        (FEW, ["caches.split=60,40"], fo.Caches([0.6, 0.4])),
        (FEW, ["caches.split=equal"], fo.Caches("equal", 4)),
        (FEW, ["caches.min_share=", "caches.count=none"], fo.Caches()),
    ],
)
def test_set_can_switch_the_split(read, text, overrides, caches):
    assert read(text, *overrides).caches == caches
    assert with_overrides(read(text), overrides).caches == caches


def test_set_can_switch_the_source_of_items(read):
    listed = fo.read_problem(None, ["items.popularity=[5,3,2]"]).items
    assert (listed.request_rate.tolist(), listed.update_rate[0]) == ([2.5, 1.5, 1], 0.01)
    law = {"items.count": 2, "items.zipf": 0, "items.request_rate": 4, "items.update_rate": 1}
    assert fo.read_problem("c.csv", law).items.request_rate.tolist() == [2, 2]


def test_overrides_of_a_problem_in_memory(read):
    problem = read(ZIPF)
    assert build_problem(sections_of(problem), problem.items).items is problem.items
    assert with_overrides(problem, {"items.zipf": 2}).items.law == (2, 5)
    rescaled = with_overrides(fo.read_problem("c.csv"), {"items.request_rate": 8}).items
    assert (rescaled.request_rate.tolist(), rescaled.names) == ([6, 2], ("a", "b"))


def test_every_field_of_the_caches_and_limits_is_a_key():
    for section, kind in (("caches", fo.Caches), ("limits", fo.Limits)):
        for field in fields(kind):
            assert check_key(f"{section}.{field.name}".upper()) == f"{section}.{field.name}"


@pytest.mark.parametrize(
    ("text", "overrides", "message"),
    [
        (ZIPF.replace("5.0", "-5.0"), [], "p.toml: items.request_rate is -5.0"),
        (ZIPF.replace("0.01", "nan"), [], "items.update_rate is nan"),
        (ZIPF.replace("0.01", "[1, 2]"), [], "2 values for 1,000 items"),
        (ZIPF.replace("1000", "1e12"), [], "items.count is 1000000000000.0"),
        (ZIPF.replace("zipf = 1.0", ""), [], "lacks items.zipf"),
        (ZIPF.replace("update_rate", "updat_rate"), [], "Did you mean 'update_rate'"),
        (ZIPF + "capacity = 5", [], "Did you mean 'caches.capacity'"),
        (ZIPF + "Count = 5", [], "items.count is set twice"),
        (ZIPF + "popularity = [1]", [], "exactly one source"),
        (ZIPF + "sheet = 1", [], "only applies to items.file"),
        (ZIPF + "[cache]", [], "Did you mean 'caches'"),
        (ZIPF + "[[caches]]", [], r"Write \[caches\] once"),
        (ZIPF + "[caches]\nsplit = equal", [], "line 7.*'split = equal'"),
        (ZIPF + "[caches]\nsplit = [0.5, 0.4]", [], "adds up to 0.9"),
        (ZIPF + "size = " + "[" * 10**5, [], "nested more than 16"),
        (ZIPF + "a." * 10**5 + "a = 1", [], "nested more than 16"),
        ("age = 1\n" + ZIPF, [], "Did you mean 'costs.age'"),
        ("format = 4\n" + ZIPF, [], "Upgrade"),
        ("", [], "no source of items"),
        ('[items]\nfile = "absent.csv"', [], "p.toml: Cannot read absent.csv"),
        ('[items]\nfile = "data\\new.csv"', [], "with / between"),
        (ZIPF, ["costs.age=-1"], "p.toml with --set: costs.age is -1"),
        (ZIPF, ["costs.age"], "section.key=VALUE"),
        (ZIPF, ["cost.age=1"], "Did you mean 'costs.age'"),
        (ZIPF, ["caches.count=2", "caches.capacity=1,000"], "'000', which is not a number"),
        (ZIPF, ["items.file=c.csv", "items.count=3"], "exactly one source"),
        (GIVEN, ["caches.count=4"], "has 3 shares"),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_bad_input_names_the_place_and_the_value(read, text, overrides, message):
    with pytest.raises(fo.InputError, match=message):
        read(text, *overrides)


@pytest.mark.parametrize("seed", range(20))
def test_a_written_problem_reads_back_exactly(seed, tmp_path):
    rng = np.random.default_rng(seed)
    names = [f'{n}"\\\n\x7f\0\xa0😀{"[" * 20}#' for n in range(20)] if seed % 3 else None
    items = random_items(rng, 20, sizes=seed % 2, own_costs=seed % 5 == 0)
    columns = {key: getattr(items, key) for key in ("size", "fetch_cost", "age_cost")}
    items = fo.Items(items.request_rate, items.update_rate, names=names, **columns)
    if seed % 7 == 0:
        items = fo.Items.zipf(20, rng.random(), 3.3, items.update_rate, names=names)
    caches = [
        fo.Caches(),
        fo.Caches(random_split(rng, 11), capacity=rng.random(11)),
        fo.Caches("equal", 3, 7),
        fo.Caches(count=4, min_share=0.1, max_share=0.6),
    ][seed % 4]
    problem = fo.Problem(items, rng.random(), 1e-9, caches, fo.Limits(mean_age=rng.random()))
    fo.write_problem(problem, tmp_path / "p.toml")
    assert described(fo.read_problem(tmp_path / "p.toml")) == described(problem)


@needs_shared
def test_the_reference_cases_open():
    kinds = {fo.read_problem(path).kind for path in (SHARED / "cases").glob("*.toml")}
    assert kinds == {"free", "equal", "given", "few"}


@pytest.mark.parametrize("ragged", ["[1.0, [2.0, 2.0]]", "[[1.0, 1.0], 2.0]", "[[1], [2, 2]]"])
@pytest.mark.parametrize(
    "key",
    [
        *(f"items.{key}" for key in ("popularity", "cache_rates", "update_rate", "size", "names")),
        *("costs.ageing", "costs.fetch", "caches.split", "caches.capacity", "limits.storage"),
        *(f"rules.one.{key}" for key in ("weights", "items", "caches", "charge", "min_copies")),
    ],
)
def test_a_ragged_list_is_bad_input_wherever_it_stands(key, ragged, tmp_path):
    path = tmp_path / "ragged.toml"
    path.write_text(
        "[items]\npopularity = [1.0, 2.0]\nupdate_rate = 0.1\n[caches]\nsplit = [0.5, 0.5]\n"
        '[[rules]]\nname = "one"\ncharge = 0.5\n'
    )
    with pytest.raises(fo.InputError, match=key.rpartition(".")[2]):
        fo.read_problem(path, [f"{key}={ragged}"])


@pytest.mark.parametrize(
    ("overrides", "start"),
    [
        (["items.size=1,-2", "items.count=2"], "p.toml with --set: items.size (item 2) is -2"),
        (["caches.split=equal"], "p.toml with --set: caches.split is 'equal'"),
        (["items.request_rate=none"], "p.toml: [items] lacks"),
        (["items.file=c.csv", "items.size_column=bytes"], "p.toml with --set: items.size_column"),
    ],
)
def test_an_error_names_the_override_only_if_its_key_is_at_fault(read, overrides, start):
    with pytest.raises(fo.InputError) as raised:
        read(ZIPF, *overrides)
    assert str(raised.value).startswith(start)
