import csv
import resource
import signal
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import freshopt as fo
from freshopt.io.tables.output import write_table

FORMULAS = ["=1+1", "+x", "-5", "@SUM(A1)", "\t=x", "\r=y", " =z"]
NAMES = [
    *FORMULAS,
    "'=1+1",
    "'tis",
    "007",
    "7",
    "NA",
    "Zürich",
    "東京",
    'a,"b"\r\nc',
    "a;=b",
    " z ",
]


def dictionaries(path):
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def plan(path, items, policy):
    solution = fo.Solution(fo.Problem(items), policy, "feasible", "", 1.0, 0.0, 1.0, 1e-6, 0.0)
    fo.write_plan(solution, path)
    return dictionaries(path)


def test_a_plan_has_a_row_for_each_cached_item(tmp_path):
    policy = fo.Policy([1 / 16] * 16, [[], [0, 2, 4, 5, 6, 7, 8, 15], range(16)])
    assert plan(tmp_path / "p.csv", fo.Items([1, 4, 1], [1, 3, 0]), policy) == [
        {"item": "2", "caches": "1 3 5..9 16", "hit_ratio": "0.5", "mean_age": "1.5"},
        {"item": "3", "caches": "1..16", "hit_ratio": "1.0", "mean_age": "0.0"},
    ]


def test_a_plan_of_nothing_has_a_header_and_no_policy_has_no_plan(tmp_path):
    plan(tmp_path / "p.csv", fo.Items([1], 1, names=["a"]), fo.Policy.empty([1], 1))
    with pytest.raises(fo.InputError, match="no plan"):
        plan(tmp_path / "p.csv", fo.Items([1], 1), None)
    assert (tmp_path / "p.csv").read_text() == "item,caches,hit_ratio,mean_age\n"


def test_names_stay_text_in_a_spreadsheet(tmp_path):
    items = fo.Items(np.ones(len(NAMES)), 0, names=NAMES)
    written = plan(tmp_path / "p.csv", items, fo.Policy([1], [[0]] * len(NAMES)))
    guarded = len(FORMULAS) + 1
    assert [row["item"] for row in written] == ["'" + n for n in NAMES[:guarded]] + NAMES[guarded:]
    assert b'"a;=b"' in (tmp_path / "p.csv").read_bytes()


def test_titles_are_guarded_and_numbers_are_not(tmp_path):
    write_table(pl.DataFrame({"=a": [-1.5], "b": [None], "c": [True]}), tmp_path / "t.csv")
    assert dictionaries(tmp_path / "t.csv") == [{"'=a": "-1.5", "b": "", "c": "true"}]


@pytest.mark.parametrize("name", ["c.csv", "c.TSV", "c.csv.gz", "c.tsv.zst", "c.parquet"])
def test_a_written_catalogue_reads_back(tmp_path, name, caplog):
    rates = np.random.default_rng(1).random(len(NAMES)) ** 20
    frame = pl.DataFrame({"item": NAMES, "request_rate": rates, "update_rate": 1.125})
    write_table(frame, tmp_path / name)
    items = fo.read_catalogue(tmp_path / name)
    assert (
        list(zip(items.names, items.request_rate, items.update_rate, strict=True)) == frame.rows()
    )
    assert all("line break" in note for note in caplog.messages)


def test_a_name_that_promises_another_format_is_refused(tmp_path):
    with pytest.raises(fo.InputError, match="End the name in"):
        write_table(pl.DataFrame({"a": [1]}), tmp_path / "t.xlsx")


@pytest.mark.parametrize("name", ["t.csv", "t.csv.gz", "t.parquet"])
def test_a_failed_write_leaves_the_old_file(tmp_path, name):
    (tmp_path / name).write_text("old")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, limits[1]))
    try:
        with pytest.raises(fo.InputError, match="Cannot write"):
            write_table(pl.DataFrame({"a": np.sqrt(np.arange(10**4))}), tmp_path / name)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("name", ["out.tex", "out.HTML", "out.md.gz", "out.7z", "out.csv.bz2"])
def test_nothing_is_written_under_the_ending_of_another_format(cli, name):
    Path("log").write_text("time,key,op\n0,a,get\n1,a,get\n")
    small = "--set", "items.count=5"
    for command in (
        ("fit", "log", "-o"),
        ("solve", *small, "-o"),
        ("solve", *small, "--plan"),
        ("sweep", *small, "--over", "costs.age=1,2", "-o"),
    ):
        ran = cli(*command, name)
        assert (ran.status, ran.out, "End the name in" in ran.err) == (2, "", True)
    with pytest.raises(fo.InputError, match=r"End the name in \.toml"):
        fo.write_problem(fo.read_problem(), name)
    assert not Path(name).exists()


@pytest.mark.parametrize("name", ["out", "out.txt", "out.2024-03-01", "out.v2", "gap-0.5"])
def test_a_name_that_promises_no_format_is_written(cli, name):
    assert cli("solve", "--set", "items.count=5", "-o", name, "--plan", f"p{name}").status == 0
    assert fo.read_plan(f"p{name}", fo.read_solution(name).problem).item_count == 5
