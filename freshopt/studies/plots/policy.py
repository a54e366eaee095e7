"""A policy in three panels: the shares, what each cache holds, and hit ratios against y*."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator

from freshopt.core.display import figure as number
from freshopt.core.errors import InputError
from freshopt.core.items import Items
from freshopt.core.policy import Policy
from freshopt.core.problem import Problem
from freshopt.core.solution import Solution
from freshopt.core.validate import Bools, Floats, Ints, shown
from freshopt.studies.plots.contents import draw_contents, label_caches
from freshopt.studies.plots.style import BLUE, CELLS, FEW, GREY, VERMILION

SIZE = (12.5, 4.2)
#: More bars than this would be a few pixels each, and are drawn as points.
_MOST_BARS = 100


def plot_policy(solution: Solution, axes: Sequence[Axes] | None = None) -> Figure:
    """Draw each cache's share, the items that it holds, and each item's hit ratio against y*.

    Args:
        solution: one that has a policy.
        axes: three Matplotlib axes, one for each panel. By default, those of a new figure.

    Returns:
        The figure that was drawn on.
    """
    policy = _policy_of(solution)
    if axes is None:
        from matplotlib import pyplot

        axes = panels(pyplot.figure(figsize=SIZE, layout="constrained"), solution)
    three = np.ravel(np.array(axes, object))
    if len(three) != 3 or not all(isinstance(ax, Axes) for ax in three):
        raise InputError(f"axes is {shown(axes)}. Give three, as from pyplot.subplots(1, 3).")
    problem = solution.problem
    ideal = 1 - problem.form.paper_cost.best_miss()
    relevant = np.flatnonzero((ideal > 0) | (policy.copies > 0) | (len(ideal) <= FEW))
    ranked = relevant[np.argsort(-ideal[relevant], kind="stable")]
    _draw_shares(three[0], policy.split, problem.items)
    draw_contents(three[1], policy, problem, ranked)
    _draw_hit_ratios(three[2], ideal[ranked], policy.hit_ratio[ranked], _ruled(problem)[ranked])
    return three[0].figure


def panels(figure: Figure, solution: Solution) -> list[Axes]:
    """Title a figure of our own, and give it the three axes."""
    occupancy = _policy_of(solution).occupancy
    figure.suptitle(
        f"Cost {number(solution.cost, 7)} ({solution.status}, gap {number(solution.gap, 2)}), "
        f"with {occupancy:,} {'copy' if occupancy == 1 else 'copies'} stored"
    )
    return list(figure.subplots(1, 3, width_ratios=[3, 5, 3.6], gridspec_kw={"wspace": 0.07}))


def _policy_of(solution: Solution) -> Policy:
    if not isinstance(solution, Solution):
        raise InputError(f"{shown(solution)} is not a solution. Give what freshopt.solve returns.")
    if solution.policy is None:
        raise InputError(
            f"There is no policy to draw: the status is {solution.status}. "
            "Loosen the limits, or allow more time."
        )
    return solution.policy


def _ruled(problem: Problem) -> Bools:
    """The items that some rule singles out, as one on most of them does not."""
    ruled = np.zeros(len(problem.items), bool)
    for part in problem.form.parts:
        if not isinstance(part.items, slice) and 2 * len(part.items) <= len(ruled):
            ruled[part.items] = True
    return ruled


def _draw_shares(ax: Axes, split: Floats, items: Items) -> None:
    caches, used = np.arange(1, len(split) + 1), split > 0
    logarithmic = len(split) > _MOST_BARS and split.max() > 100 * split[used].min()
    if len(split) <= _MOST_BARS:
        bars = ax.barh(caches, split, color=BLUE)
        if len(split) <= FEW:
            ax.bar_label(bars, list(map(_percent, split)), padding=3, fontsize="small")
    else:
        x, y = split[used], caches[used]
        keep = _one_per_cell(np.log(x) if logarithmic else x, y)
        ax.plot(x[keep], y[keep], "o", color=BLUE, markersize=2)
    if logarithmic:
        ax.set_xscale("log")
        ax.xaxis.set_major_locator(LogLocator(numticks=3))
    else:
        ticks = MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(0, split.max())
        ax.set_xticks([tick for tick in ticks if tick <= 1])
        ax.set_xlim(0, split.max() * 1.3)
    ax.xaxis.set_major_formatter(lambda share, _: _percent(share))
    ax.set(title="Shares", xlabel="share of the requests")
    label_caches(ax, len(split), items)


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%"


def _draw_hit_ratios(ax: Axes, ideal: Floats, hit: Floats, ruled: Bools) -> None:
    low = min(ideal.min(initial=0.99), hit.min(initial=0.99))
    low = low if low > 0.5 and len(hit) else 0.0
    limits = low - 0.03 * (1 - low), 1 + 0.03 * (1 - low)
    ax.plot([low, 1], [low, 1], "--", color=GREY, linewidth=1, label="y = y*")
    groups = [(~ruled, "o", VERMILION, "other items" if ruled.any() else "items")]
    groups += [(ruled, "s", BLUE, "singled out by a rule")] if ruled.any() else []
    size = 6 if len(_one_per_cell(ideal, hit)) <= 50 else 2.5
    for members, marker, colour, words in groups:
        x, y = ideal[members], hit[members]
        keep = _one_per_cell(x, y)
        ax.plot(x[keep], y[keep], marker, color=colour, markersize=size, label=words)
    ax.set(xlim=limits, ylim=limits, title="Hit ratios")
    ax.set(xlabel="y*, the best with any split", ylabel="y, under this policy")
    ax.legend(loc="best", frameon=False)


def _one_per_cell(x: Floats, y: Floats | Ints) -> Ints:
    """The indexes of enough points to look like all of them."""
    if len(x) <= CELLS:
        return np.arange(len(x))
    column, row = (np.rint((v - v.min()) / (np.ptp(v) or 1) * CELLS).astype(int) for v in (x, y))
    return np.unique(column * (CELLS + 1) + row, return_index=True)[1]
