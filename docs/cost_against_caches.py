"""Draw the README's picture: cost against the number of caches, on the paper's workload.

Usage: python docs/cost_against_caches.py [PICTURE]
"""

import sys
from pathlib import Path

import polars as pl
from matplotlib.figure import Figure

import freshopt as fo

SPLITS = {"optimal": "best split", "equal": "equal split"}


def draw(path: Path) -> None:
    problem = fo.read_problem()
    ideal = fo.solve(problem)
    table = fo.sweep(problem, {"caches.count": range(1, 9), "caches.split": list(SPLITS)})
    if set(table["status"]) != {"optimal"}:
        sys.exit(f"Not every point is proven, so nothing was drawn:\n{table}")
    table = table.with_columns(
        pl.col("caches.split").replace(SPLITS), excess=100 * (pl.col("cost") / ideal.cost - 1)
    )

    figure = Figure((9, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    fo.plot_sweep(table, ax=left)
    floor = f"C*, which takes {len(ideal.policy.split):,} caches"
    left.axhline(ideal.cost, color="grey", linestyle="--", linewidth=1, label=floor)
    left.legend(frameon=False)
    left.set(xlabel="number of caches", ylabel="cost per unit time")

    fo.plot_sweep(table, y="excess", ax=right).get_legend().remove()
    right.set(xlabel="number of caches", ylabel="cost above C*")
    right.yaxis.set_major_formatter("{x:g}%")
    right.minorticks_off()
    for excess in table.filter(pl.col("caches.count") == 6)["excess"]:
        right.annotate(f"{excess:#.2g}%", (6, excess), (4, 6), textcoords="offset points")
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    draw(Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).with_name("cost-against-caches.png"))
