import os
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from support import item_cost, random_items, random_split

import freshopt as fo
from freshopt.studies import plots
from freshopt.studies.plots import policy as contents_panel

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TABLE = pl.DataFrame(
    {
        "caches.split": ["_a $x^$"] * 3 + ["equal"] * 3,
        "caches.count": [3, 1, 2] * 2,
        "status": ["optimal", "infeasible", "feasible", "optimal", "optimal", "optimal"],
        "cost": [1.0, None, 2.0, 4.0, 6.0, 5.0],
        "lower_bound": [1.0, None, 1.5, 4.0, 6.0, 5.0],
    }
)


def drawn(solution):
    figure = Figure((9, 3), dpi=30)
    assert fo.plot_policy(solution, figure.subplots(1, 3)) is figure
    figure.draw_without_rendering()
    return figure.axes


def test_the_panels_show_the_policy():
    items = fo.Items([1, 9, 0, 4], [0.5, 0.1, 1, 1])
    solution = fo.solve(fo.Problem(items, age_cost=0.3, caches=fo.Caches([0.5, 0.3, 0.2])))
    shares, contents, ratios = drawn(solution)
    ranked = [1, 3, 0, 2]
    assert [bar.get_width() for bar in shares.patches] == [0.5, 0.3, 0.2]
    assert [text.get_text() for text in contents.get_xticklabels()] == ["2", "4", "1", "3"]
    held = [[k in solution.policy.caches_of(n) for n in ranked] for k in range(3)]
    assert contents.images[0].get_array().tolist() == held
    ideal, hit = ratios.lines[-1].get_data()
    assert ideal == pytest.approx([*(1 - np.sqrt([0.03 / 9, 0.3 / 4, 0.15])), 0])
    assert hit == pytest.approx(solution.policy.hit_ratio[ranked])


@pytest.mark.parametrize("seed", range(10))
def test_shared_cells_hold_the_mean_of_the_placement(seed, monkeypatch):
    monkeypatch.setattr(contents_panel, "CELLS", 4)
    rng = np.random.default_rng(seed)
    matrix, ranked = rng.random((20, 12)) < rng.random(), rng.permutation(20)
    cells = contents_panel._fraction_held(fo.Policy(random_split(rng, 12), matrix), ranked)
    assert cells == pytest.approx(matrix[ranked].T.reshape(4, 3, 4, 5).mean(axis=(1, 3)))


def test_what_is_drawn_does_not_grow_with_the_problem():
    solution = fo.solve(fo.Problem(fo.Items.zipf(100_000, 1.0, 5.0, 1e-7)))
    shares, contents, ratios = drawn(solution)
    assert len(solution.split) > 100_000
    assert contents.images[0].get_array().mean() == pytest.approx(0.5, abs=1e-3)
    assert contents.images[0].get_array().size <= 400**2
    assert max(len(line.get_xdata()) for line in (*shares.lines, *ratios.lines)) < 1000


@pytest.mark.parametrize(
    ("items", "caches"),
    [
        (fo.Items([1], [0]), fo.Caches()),
        (fo.Items([0] * 30, 1), fo.Caches()),
        (fo.Items.zipf(500, 1, 5, 1), fo.Caches("equal", 500)),
        (fo.Items.zipf(500, 1, 5, 1), fo.Caches("equal", 50, capacity=0)),
        (random_items(np.random.default_rng(0), 40), fo.Caches([1, 0])),
    ],
)
def test_corners_are_drawn_without_a_warning(items, caches):
    solution = fo.solve(fo.Problem(items, caches=caches))
    contents = drawn(solution)[1]
    assert bool(contents.texts) == (solution.occupancy == 0)


def test_names_are_drawn_as_they_are_written():
    names = [r"$\frac{a$", "Zürich", "two\nlines", "\U0010fffd" * 30, "x" * 500]
    contents = drawn(fo.solve(fo.Problem(fo.Items([5, 4, 3, 2, 1], 1, names=names))))[1]
    labels = [text.get_text() for text in contents.get_xticklabels()]
    assert labels[:3] == [r"$\frac{a$", "Zürich", r"two\nlines"]
    assert max(map(len, labels)) == 20


@pytest.mark.parametrize(("name", "start"), [("p.PNG", b"\x89PNG"), ("p.pdf", b"%PDF")])
def test_solve_saves_a_picture_and_opens_no_window(cli, small, name, start):
    before = pyplot.get_fignums()
    assert cli("solve", "small.toml", "--plot", name).status == 0
    assert Path(name).read_bytes().startswith(start)
    assert pyplot.get_fignums() == before


def test_a_failed_save_leaves_the_old_picture(small, monkeypatch):
    def full_disk(self, file, **options):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Figure, "savefig", full_disk)
    Path("p.png").write_text("old")
    with pytest.raises(fo.InputError, match="No space"):
        plots.save_policy(fo.solve(small), "p.png")
    assert Path("p.png").read_text() == "old"
    assert sorted(os.listdir()) == ["p.png", "small.toml"]


def test_plot_policy_refuses_what_it_cannot_draw(small):
    with pytest.raises(fo.InputError, match="not a solution"):
        fo.plot_policy(small)
    with pytest.raises(fo.InputError, match="Give three"):
        fo.plot_policy(fo.solve(small), Figure().subplots())
    caches, limits = fo.Caches("equal", 2), fo.Limits(origin_rate=0)
    with pytest.raises(fo.InputError, match="infeasible"):
        fo.plot_policy(fo.solve(fo.Problem(small.items, caches=caches, limits=limits)))


@pytest.mark.parametrize("kind", ["polars", "pandas", "file"])
def test_a_sweep_has_a_line_for_each_other_key_and_marks_what_is_unproven(kind, tmp_path):
    TABLE.write_csv(path := tmp_path / "r.csv")
    ax = Figure().subplots()
    table = {"polars": TABLE, "pandas": pd.read_csv(path), "file": path}[kind]
    assert fo.plot_sweep(table, ax=ax) is ax
    ax.figure.draw_without_rendering()
    first, unproven, absent, second = ax.lines
    np.testing.assert_array_equal(first.get_data(), [[1, 2, 3], [np.nan, 2, 1]])
    np.testing.assert_array_equal(second.get_data(), [[1, 2, 3], [6, 5, 4]])
    assert (list(unproven.get_xdata()), list(absent.get_xdata())) == ([2], [1])
    assert ax.collections[0].get_segments()[0].tolist() == [[2, 1.5], [2, 2]]
    legend = [text.get_text() for text in ax.get_legend().get_texts()]
    assert legend == ["_a $x^$", "equal", "gap still open", "no policy"]


def test_words_go_along_the_axis_unjoined():
    ax = fo.plot_sweep(TABLE, "caches.split", ax=Figure().subplots())
    ax.figure.draw_without_rendering()
    assert [text.get_text() for text in ax.get_xticklabels()] == ["_a $x^$", "equal"]
    assert {line.get_linestyle() for line in ax.lines} == {"None"}


@pytest.mark.parametrize(("values", "scale"), [([1, 10, 100], "log"), ([1, 50, 100], "linear")])
def test_the_axis_follows_the_spacing_of_the_grid(values, scale):
    table = pl.DataFrame({"costs.age": values, "cost": [1, 2, 3]})
    assert fo.plot_sweep(table, ax=Figure().subplots()).get_xscale() == scale


def test_a_second_sweep_on_the_same_axes_gets_another_colour():
    ax = Figure().subplots()
    for _ in range(2):
        fo.plot_sweep(TABLE.tail(3), ax=ax)
    assert ax.lines[0].get_color() != ax.lines[1].get_color()


def test_a_sweep_with_no_policy_at_all_is_still_drawn():
    table = TABLE.with_columns(status=pl.lit("infeasible"), cost=None)
    ax = fo.plot_sweep(table, ax=Figure().subplots())
    ax.figure.draw_without_rendering()
    low, high = ax.get_xlim()
    assert low < 1 < 3 < high


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (TABLE, {"y": "cots"}, "Did you mean 'cost'"),
        (TABLE, {"y": "status"}, "not a column of numbers"),
        (TABLE, {"by": "split"}, "by is 'split'"),
        (TABLE, {"ax": 3}, "ax is 3"),
        (TABLE.select("cost"), {}, "Name a column as x"),
        (TABLE.clear(), {}, "no rows"),
        ([1, 2], {}, "table that sweep returns"),
    ],
)
def test_plot_sweep_refuses_what_it_cannot_draw(table, options, message):
    with pytest.raises(fo.InputError, match=message):
        fo.plot_sweep(table, **options)


def test_ageing_rules_previous_plans_and_cache_names_are_drawn():
    items = fo.Items.by_cache([[3, 1], [1, 8]], 1, cache_names=["$x^$", "eu"])
    rules, shares = [fo.Rule([0], min_copies=1)], items.overall_shares
    previous = fo.Previous(fo.Policy(shares, [[0], []]))
    problem = fo.Problem(items, 1, 2, ageing="stale", rules=rules, previous=previous)
    policy = fo.Policy(shares, [[0], [1]])
    bars, contents, ratios = drawn(fo.Solution(problem, policy, "feasible", "", 1, 0, 1, 0, 0))
    for ax in (bars, contents):
        assert [text.get_text() for text in ax.get_yticklabels()] == ["$x^$", "eu"]
    assert contents.images[1].get_array().tolist() == [[0, 0], [1, 0]]
    grid = np.linspace(0, 1, 10_001)
    for line, n, hit in zip(ratios.lines[1:], (1, 0), (8 / 9, 3 / 4), strict=True):
        best = grid[np.argmin([item_cost(problem, n, 1 - y) for y in grid])]
        assert line.get_xydata()[0] == pytest.approx([best, hit], abs=1e-4)


def test_a_cost_with_no_best_hit_ratio_ranks_the_items_by_request_rate(monkeypatch):
    items = fo.Items([1, 9, 4], [0, 8, 0.1], names=["low", "high", "middle"])
    solution = fo.solve(fo.Problem(items, caches=fo.Caches([0.7, 0.3])))
    monkeypatch.setattr(type(solution.problem.form.cost), "convex", False)
    _, contents, ratios = axes = Figure().subplots(1, 3)
    fo.plot_policy(solution, axes)
    assert [tick.get_text() for tick in contents.get_xticklabels()] == ["high", "middle", "low"]
    assert ratios.lines[0].get_xdata().tolist() == [9, 4, 1]


def test_few_items_are_named_beside_their_points_and_no_name_covers_another():
    names = [f"$page_{n}$" for n in range(12)]
    solution = fo.solve(fo.Problem(fo.Items(np.linspace(5, 6, 12), 0.1, names=names)))
    figure = Figure((12.5, 4.2), layout="constrained")
    fo.plot_policy(solution, axes := figure.subplots(1, 3))
    figure.draw_without_rendering()
    assert sorted(text.get_text() for text in axes[2].texts) == sorted(names)
    assert len({text.xyann for text in axes[2].texts}) == 12
    for text in axes[2].texts:
        assert text.xy[1] == pytest.approx(solution.policy.hit_ratio[names.index(text.get_text())])


@pytest.mark.parametrize("multicast", [True, False])
@pytest.mark.parametrize("capacity", [0, 3])
def test_with_timers_the_last_panel_has_the_ttls(multicast, capacity):
    items, refresh = fo.Items([9.0, 4.0, 2.0], [1, 0.5, 0]), fo.Refresh(True, multicast)
    problem = fo.Problem(items, caches=fo.Caches([0.7, 0.3], capacity=capacity), refresh=refresh)
    solution = fo.solve(problem, check=False)
    fo.plot_policy(solution, axes := Figure().subplots(1, 3))
    drawn = {line.get_label(): set(line.get_ydata()) for line in axes[2].lines}
    assert (drawn.pop("never expires", None) is not None) == bool(capacity)
    ttl = solution.policy.ttl
    assert set().union(*drawn.values()) == set(ttl[np.isfinite(ttl)])
    assert axes[2].get_title() == "TTLs"
