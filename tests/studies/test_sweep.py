import subprocess
import sys
from pathlib import Path

import polars as pl
import pytest
from support import brute_force

import freshopt as fo
from freshopt.studies.results import read_table, summary


def test_rows_match_brute_force_and_come_in_the_order_of_the_grid():
    items = fo.Items([5, 3, 2, 1], [0.5, 0, 1, 2])
    splits, capacities = [[0.7, 0.3], [0.5, 0.3, 0.2]], [1, 2, None]
    table = fo.sweep(
        fo.Problem(items, age_cost=0.5), {"caches.split": splits, "caches.capacity": capacities}
    )
    caches = [fo.Caches(split, capacity=capacity) for split in splits for capacity in capacities]
    expected = [brute_force(fo.Problem(items, age_cost=0.5, caches=each)) for each in caches]
    assert table["cost"].to_list() == pytest.approx(expected, rel=1e-6)
    assert table["caches.split"].to_list() == ["[0.7, 0.3]"] * 3 + ["[0.5, 0.3, 0.2]"] * 3
    assert table["caches.capacity"].to_list() == capacities * 2


def test_a_row_has_the_fields_of_solve(small):
    settings = {"caches.split": [0.6, 0.4], "caches.capacity": 10}
    row = fo.sweep("small.toml", ["costs.age=0.02"], overrides=settings).row(0, named=True)
    fields = fo.solve(fo.read_problem("small.toml", settings | {"costs.age": 0.02})).to_dict()
    for name in ("status", "method", "cost", "lower_bound", "gap", "occupancy", "hit_ratio"):
        assert row[name] == fields[name]
    assert row["capacity_price"] == sum(fields["prices"]["capacity"]) > 0
    assert (row["caches"], row["shares"], row["binding"]) == (2, "[0.6, 0.4]", "capacity")


def test_a_point_may_supply_what_the_problem_lacks(small):
    Path("a.csv").write_text("item,requests\nx,4\ny,1\n")
    Path("b.csv").write_text("item,requests\nx,9\n")
    settings = {"caches.split": "equal", "items.request_rate": 10}
    over = ["items.file=a.csv,b.csv,absent.csv", "items.update_rate=1,20", "caches.count=3"]
    table = fo.sweep("small.toml", over, overrides=settings, jobs=1)
    for row in table.head(4).iter_rows(named=True):
        point = {key: row[key] for key in table.columns[:3]}
        assert row["cost"] == fo.solve(fo.read_problem("small.toml", settings | point)).cost
    assert table["status"].to_list()[4:] == ["invalid"] * 2
    assert "absent.csv" in table["error"][-1]


def test_a_bad_point_costs_only_its_own_row(small, sabotage):
    costs = [1, sabotage.RAISES, 2, sabotage.IS_KILLED, 3, sabotage.EXITS, -1, 4]
    table = fo.sweep(small, {"costs.fetch": costs}, jobs=2)
    assert table["status"].to_list() == [*["optimal", "failed"] * 3, "invalid", "optimal"]
    words = ["ZeroDivisionError: a bug", "signal 9", "status 7", "costs.fetch is -1"]
    assert all(
        word in error for word, error in zip(words, table["error"].drop_nulls(), strict=True)
    )
    assert sabotage.solved() == sorted(set(costs) - {-1})


def test_an_infeasible_point_says_what_is_attainable(small):
    caches = {"caches.split": [0.6, 0.4], "caches.capacity": 5}
    table = fo.sweep(small, ["limits.origin_rate=0.1,5"], overrides=caches, jobs=1)
    assert table["status"].to_list() == ["infeasible", "optimal"]
    assert 0.1 < table["attainable"][0] <= table["origin_rate"][1]


@pytest.mark.parametrize("name", ["r.csv", "r.parquet", "r.tsv.gz"])
def test_a_wider_grid_solves_only_what_is_new_or_failed(small, sabotage, name):
    first = fo.sweep(small, {"costs.fetch": [1, 3, sabotage.RAISES]}, output=name, jobs=1)
    second = fo.sweep("small.toml", ["costs.fetch=1,2,3,101,2.0"], output=name, jobs=1)
    assert sabotage.solved() == [1, 2, 3, 101, 101]
    assert second[[0, 2]].equals(first[:2])
    assert read_table(name).equals(second)
    assert not list(Path().glob("*old*"))


@pytest.mark.parametrize(
    "change",
    [{"gap": 1e-3}, {"time_limit": 5}, {"overrides": ["costs.age=0.5"]}, {"catalogue": "x,5,2"}],
    ids=str,
)
def test_rows_of_another_problem_are_neither_used_nor_lost(small, sabotage, caplog, change):
    def run(catalogue="x,5,1", **options):
        Path("items.csv").write_text(f"item,reads,writes\n{catalogue}\n")
        fo.sweep("items.csv", ["costs.fetch=1"], output="r.csv", **options)

    run()
    before = Path("r.csv").read_bytes()
    run(**change)
    assert sabotage.solved() == [1, 1]
    assert Path("r.old1.csv").read_bytes() == before != Path("r.csv").read_bytes()
    assert "r.old1.csv" in caplog.text


def test_long_lists_count_in_a_fingerprint(small):
    over = {"items.size": [[1.0] * 200, [1.0] * 199 + [2.0], [1.0] * 200]}
    first, second, third = fo.sweep(small, over, jobs=1)["fingerprint"]
    assert first == third != second


def test_a_file_that_is_not_a_sweep_is_kept_under_a_free_name(small):
    Path("r.csv").write_bytes(b'\xff"notes')
    Path("r.old1.csv").write_text("older")
    fo.sweep(small, ["costs.fetch=1"], output="r.csv")
    assert Path("r.old2.csv").read_bytes() == b'\xff"notes'
    assert Path("r.old1.csv").read_text() == "older"


def test_a_row_that_is_cut_short_is_solved_again(small, sabotage):
    whole = fo.sweep(small, ["costs.fetch=1,2"], output="r.csv", jobs=1)
    Path("r.csv").write_bytes(Path("r.csv").read_bytes()[:-60])
    again = fo.sweep(small, ["costs.fetch=1,2"], output="r.csv", jobs=1)
    assert sabotage.solved() == [1, 2, 2]
    assert again["cost"].equals(whole["cost"])


def test_a_row_that_was_rounded_is_solved_again(small, sabotage):
    whole = fo.sweep(small, ["costs.fetch=1,2"], output="r.csv", jobs=1)
    rounded = whole.with_columns(whole["lower_bound"].round(6).scatter(0, whole["lower_bound"][0]))
    rounded.write_csv("r.csv")
    again = fo.sweep(small, ["costs.fetch=1,2"], output="r.csv", jobs=1)
    assert sabotage.solved() == [1, 2, 2]
    assert again["lower_bound"].equals(whole["lower_bound"])
    assert read_table("r.old1.csv").equals(rounded)


def test_a_sweep_of_only_bad_points_raises_and_leaves_the_output_alone(small):
    Path("r.csv").write_text("mine")
    with pytest.raises(fo.InputError, match="fetch is -1"):
        fo.sweep(small, ["costs.fetch=-1,nan,inf"], output="r.csv", jobs=1)
    assert [path.read_text() for path in Path().glob("*.csv")] == ["mine"]


def test_a_script_needs_no_main_guard(small):
    Path("script.py").write_text(
        "import freshopt as fo\n"
        "print('start')\n"
        "print(*fo.sweep('small.toml', {'costs.age': [1, 2]}, jobs=2)['status'])\n"
    )
    ran = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True, check=True)
    assert (ran.stdout, ran.stderr) == ("start\noptimal optimal\n", "")


def test_a_long_summary_shows_its_ends_and_counts_every_row(small):
    table = fo.sweep(small, ["costs.fetch=1..60,-1"], jobs=1)
    rows, error, counts = summary(table)
    assert [row[0] for row in rows.rows[19:22]] == ["20", "(21 more)", "42"]
    assert error.startswith("At costs.fetch = -1: ")
    assert counts == "60 optimal, 1 invalid."
    assert table.schema["costs.fetch"] == pl.Int64


def test_a_worker_loads_scipy_before_it_waits_on_its_pipe():
    """The other way round, Windows can deadlock."""
    script = (
        "import sys, threading; from freshopt.studies import worker; "
        "threading.Thread.start = lambda self: sys.exit('scipy.linalg' not in sys.modules); "
        "worker.main()"
    )
    assert subprocess.run([sys.executable, "-c", script], timeout=120).returncode == 0
