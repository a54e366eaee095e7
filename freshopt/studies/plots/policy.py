"""A policy in three panels: the shares, what each cache holds, and hit ratios against y*."""

from collections.abc import Sequence

import numpy as np
from matplotlib import font_manager, rcParams
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator

from freshopt.core.display import figure as number
from freshopt.core.errors import InputError
from freshopt.core.items import Items
from freshopt.core.policy import Policy
from freshopt.core.solution import Solution
from freshopt.core.validate import Floats, Ints, shown
from freshopt.studies.plots.style import BLUE, GREY, LITERAL, SLANTED, VERMILION
from freshopt.studies.summary import label
from freshopt.theory import theorem1

SIZE = (12.5, 4.2)
#: Up to this many caches or items, each is labelled.
_FEW = 24
#: Cells along each side of a panel. More caches or items than this share cells.
_CELLS = 400
_MOST_BARS = 100
_LONGEST_NAME = 20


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
    ideal = 1 - theorem1.best_miss(problem.a, problem.b)
    relevant = np.flatnonzero((ideal > 0) | (policy.copies > 0) | (len(ideal) <= _FEW))
    ranked = relevant[np.argsort(-ideal[relevant], kind="stable")]
    _draw_shares(three[0], policy.split)
    _draw_contents(three[1], policy, problem.items, ranked)
    _draw_hit_ratios(three[2], ideal[ranked], policy.hit_ratio[ranked])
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


def _draw_shares(ax: Axes, split: Floats) -> None:
    caches, used = np.arange(1, len(split) + 1), split > 0
    logarithmic = len(split) > _MOST_BARS and split.max() > 100 * split[used].min()
    if len(split) <= _MOST_BARS:
        bars = ax.barh(caches, split, color=BLUE)
        if len(split) <= _FEW:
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
    _number_caches(ax, len(split))


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%"


def _draw_contents(ax: Axes, policy: Policy, items: Items, ranked: Ints) -> None:
    count, width = len(ranked), len(policy.split)
    ax.set_title("What each cache holds")
    if count:
        shades = LinearSegmentedColormap.from_list("held", ["white", BLUE])
        held, extent = _fraction_held(policy, ranked), (0.5, count + 0.5, width + 0.5, 0.5)
        ax.imshow(
            held, shades, vmin=0, vmax=1, extent=extent, aspect="auto", interpolation="nearest"
        )
    if not policy.occupancy:
        ax.text(0.5, 0.5, "Nothing is cached", ha="center", color=GREY, transform=ax.transAxes)
    if count <= _FEW:
        names = [_name(items, index) for index in ranked.tolist()]
        crowded = count * max(map(len, names), default=0) > 48
        ax.set_xticks(np.arange(1, count + 1), names, **LITERAL, **(SLANTED if crowded else {}))
        ax.vlines(np.arange(1.5, count), 0.5, width + 0.5, color="white")
        ax.set_xlabel("item, from the highest y* down")
    else:
        ax.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
        ax.xaxis.set_major_formatter("{x:,.0f}")
        paler = "; paler is partly held" if max(count, width) > _CELLS else ""
        ax.set_xlabel(f"rank by y* ({count:,} of {len(items):,} items){paler}")
    if width <= _FEW:
        ax.hlines(np.arange(1.5, width), 0.5, count + 0.5, color="white", linewidth=2)
        totals = ax.secondary_yaxis("right")
        totals.set_yticks(np.arange(1, width + 1), [f"{n:,.0f}" for n in policy.stored()])
        totals.set_ylabel("items held")
    _number_caches(ax, width)


def _draw_hit_ratios(ax: Axes, ideal: Floats, hit: Floats) -> None:
    keep = _one_per_cell(ideal, hit)
    low = min(ideal.min(initial=0.99), hit.min(initial=0.99))
    low = low if low > 0.5 and len(hit) else 0.0
    limits = low - 0.03 * (1 - low), 1 + 0.03 * (1 - low)
    ax.plot([low, 1], [low, 1], "--", color=GREY, linewidth=1, label="y = y*")
    size = 6 if len(keep) <= 50 else 2.5
    ax.plot(ideal[keep], hit[keep], "o", color=VERMILION, markersize=size, label="items")
    ax.set(xlim=limits, ylim=limits, title="Hit ratios")
    ax.set(xlabel="y*, the best with any split", ylabel="y, under this policy")
    ax.legend(loc="best", frameon=False)


def _number_caches(ax: Axes, width: int) -> None:
    margin = 0.5 if width <= _FEW else max(0.5, width / 60)
    ax.set(ylim=(width + margin, 1 - margin), ylabel="cache")
    if width <= _FEW:
        ax.set_yticks(range(1, width + 1))
    else:
        ticks = MaxNLocator(7, integer=True, steps=[1, 2, 5, 10]).tick_values(1, width)
        ax.set_yticks([1, *(tick for tick in ticks if 1 < tick <= width)])
        ax.yaxis.set_major_formatter("{x:,.0f}")


def _fraction_held(policy: Policy, ranked: Ints) -> Floats:
    """For each block of caches and block of ranked items, the fraction of the pairs that is held.

    It works from the runs, so the placement is never spelt out.
    """
    down, across = (
        np.linspace(0, count, min(count, _CELLS) + 1).round().astype(np.int64)
        for count in (len(policy.split), len(ranked))
    )
    block = np.zeros(policy.item_count, np.int64)
    block[ranked] = np.repeat(np.arange(len(across) - 1), np.diff(across))
    shape = (len(down), len(across) - 1)

    def from_cache_on(cache: Ints) -> Floats:
        """The copies in each cell if every run went from ``cache`` to the last cache."""
        row = np.searchsorted(down, cache, side="right") - 1
        cell = row * shape[1] + block[policy.runs.item]
        begun = np.bincount(cell, None, shape[0] * shape[1]).reshape(shape).cumsum(axis=0)
        skipped = np.bincount(cell, cache - down[row], shape[0] * shape[1]).reshape(shape)
        return begun[:-1] * np.diff(down)[:, None] - skipped[:-1]

    copies = from_cache_on(policy.runs.start) - from_cache_on(policy.runs.stop)
    return copies / np.outer(np.diff(down), np.diff(across))


def _one_per_cell(x: Floats, y: Floats | Ints) -> Ints:
    """The indexes of enough points to look like all of them."""
    if len(x) <= _CELLS:
        return np.arange(len(x))
    column, row = (np.rint((v - v.min()) / (np.ptp(v) or 1) * _CELLS).astype(int) for v in (x, y))
    return np.unique(column * (_CELLS + 1) + row, return_index=True)[1]


def _name(items: Items, index: int) -> str:
    """An item's name, or its number if the chosen fonts would draw boxes for it."""
    name = label(items.name(index), _LONGEST_NAME)
    paths = (
        font_manager.findfont(font_manager.FontProperties(family=[f]))
        for f in rcParams["font.family"]
    )
    fonts = [font_manager.get_font(path) for path in paths]
    drawable = all(any(font.get_char_index(ord(c)) for font in fonts) for c in name)
    return name if drawable else f"#{index + 1}"
