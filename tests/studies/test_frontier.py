import math
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from limit_cases import KEYS, SPLIT, at, drawn
from matplotlib.figure import Figure
from support import brute_force

import freshopt as fo
from freshopt.studies import frontier
from freshopt.studies.limit_key import limit_key

OPTIONS = {"gap": None, "time_limit": 60.0, "check": False}


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("key", KEYS)
def test_the_ends_and_the_floor_against_brute_force(key, seed):
    problem, _ = drawn(key, seed)
    limit, optimum = limit_key(problem, key), brute_force(at(problem, key, None))
    first, last = (frontier.frontier_row(limit, end, OPTIONS) for end in frontier.ENDS)
    if optimum == math.inf:
        assert first["status"] == last["status"] == "infeasible"
        return
    assert last["cost"] == pytest.approx(optimum, rel=1e-3 if key.endswith("_age") else 1e-6)
    assert not first["used"] or brute_force(at(problem, key, first["used"] * 0.9999)) == math.inf
    values = np.linspace(first["used"], last["used"], 8)
    rows = [frontier.frontier_row(limit, value, OPTIONS) | {key: value} for value in values[::3]]
    true = np.array([brute_force(at(problem, key, value)) for value in values])
    assert not (frontier.floor(rows, key, values) > true * (1 + 1e-9)).any()


def test_a_line_allows_for_an_item_that_does_not_fit_yet():
    items = fo.Items([100.0, 1.0, 0.9], 0.0, size=[5, 1, 1])
    limit = limit_key(fo.Problem(items, caches=fo.Caches([1.0])), "limits.storage")
    row = frontier.frontier_row(limit, 1, OPTIONS)
    assert row["lower_bound"] - 4 * row["storage_price"] > 90
    assert row["line_cost"] - 5 * row["line_price"] <= 1.9


def test_a_frontier_is_denser_where_it_bends_and_resumes(small):
    problem, over = replace(small, caches=SPLIT), {"limits.storage": "auto"}
    table = fo.sweep(problem, over, output="r.csv", jobs=1)
    values, costs = table["limits.storage"].to_numpy(), table["cost"].to_numpy()
    best = fo.solve(problem)
    assert (values[0], costs[-1]) == (0, pytest.approx(best.cost, rel=1e-9))
    assert fo.solve(at(problem, "limits.storage", values[-1] - 1)).lower_bound > best.cost
    assert 0 < 3 * np.diff(values)[:5].max() < np.diff(values)[-1]
    assert (len(table), set(table["checked"])) == (frontier.MOST_POINTS, {"proven"})

    # Every row is kept; and those that are lost are chosen again.
    assert fo.sweep(problem, ["limits.storage=auto"], output="r.csv").equals(table)
    lines = Path("r.csv").read_text().splitlines(keepends=True)
    Path("r.csv").write_text("".join(lines[:2] + lines[-1:]))
    again = fo.sweep(problem, over, output="r.csv", jobs=2)
    assert again.drop("seconds").equals(table.drop("seconds"))
    assert again[[0, -1]].equals(table[[0, -1]])
    assert sorted(os.listdir()) == ["r.csv", "small.toml"]

    ax = fo.plot_sweep("r.csv", ax=Figure().subplots())
    x, floor = ax.lines[1].get_data()
    assert (np.interp(x, values, costs) >= floor - 1e-9).all()
    assert (np.interp(x, values, costs) <= floor + 0.02).all()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["proven lower bound"]


def test_each_value_of_another_key_gets_its_own_frontier(cli, small):
    ran = cli(
        *("sweep", "small.toml", "--over", "caches.capacity=auto", "--jobs", 1, "--json"),
        *("--over", "limits.origin_rate=none,4.5,0.01", "--set", "costs.age=0.1"),
        *("--set", "caches.split=0.5,0.3,0.2", "--plot", "r.png"),
    )
    table = pl.DataFrame(ran.json).select("limits.origin_rate", "caches.capacity", "status")
    assert ran.status == 0
    assert table.rows() == [
        *((None, capacity, "optimal") for capacity in range(6)),
        *((4.5, capacity, "optimal") for capacity in range(1, 6)),
        (0.01, None, "infeasible"),
    ]


def test_an_age_that_always_binds_ends_at_its_last_saving():
    problem = fo.Problem(fo.Items([4.0], 1.0), 1.0, 0.1, fo.Caches([0.5, 0.5]), ageing="stale")
    limit = limit_key(problem, "limits.mean_age")
    assert frontier.frontier_row(limit, frontier.ENDS[1], OPTIONS)["used"] == 0.5


def test_a_frontier_of_counts(small):
    table = fo.sweep(small, {"caches.count": "auto"}, jobs=1)
    assert table["caches.count"].to_list() == [1, 2, 3, 4, 5]
    assert table["cost"][-1] <= 1.001 * fo.solve(small).cost < table["cost"][-2]


@pytest.mark.parametrize(
    ("over", "message"),
    [
        (["costs.age=auto"], "not a limit that can be searched"),
        (["limits.mean_age=auto,5"], "Give it alone"),
        (["limits.mean_age=auto", "limits.origin_rate=auto"], "all but one"),
        (["limits.storage=auto"], "needs a count of caches"),
    ],
)
def test_refusals(small, over, message):
    with pytest.raises(fo.InputError, match=message):
        fo.sweep(small, over, output="r.csv", jobs=1)
    assert os.listdir() == ["small.toml"]
