"""A policy in three panels: the shares, what each cache holds, and hit ratios against y*.

y* is the hit ratio that an item would have with any number of unlimited caches. Items are ranked
by it, so the paper's optimum is a staircase, and a policy's departures from that stand out. Under
a cost that has no y*, the request rate takes its place. With timers y* is 1 for every item, and the
last panel shows the TTLs.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from matplotlib import font_manager, rcParams
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, to_rgba
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator
from matplotlib.transforms import Bbox

from freshopt.core.display import figure as number
from freshopt.core.display import plural
from freshopt.core.errors import InputError
from freshopt.core.items import Items
from freshopt.core.policy import Policy
from freshopt.core.problem import Problem
from freshopt.core.solution import Solution
from freshopt.core.validate import Bools, Floats, Ints, shown
from freshopt.studies.plots.style import (
    BLUE,
    CELLS,
    COLOURS,
    FEW,
    GREY,
    LITERAL,
    MARKERS,
    ORANGE,
    SLANTED,
    VERMILION,
)
from freshopt.studies.results import label

SIZE = (12.5, 4.2)
#: More bars than this would be a few pixels each, and are drawn as points.
_MOST_BARS = 100
_LONGEST_NAME = 20
#: About the width of a letter and the height of a line in an item's name, as fractions of a panel.
_LETTER, _LINE = 0.019, 0.04


def plot_policy(solution: Solution, axes: Sequence[Axes] | None = None) -> Figure:
    """Draw each cache's share, the items that it holds, and each item's hit ratio against y*.

    With timers, the last panel has each item's TTL against its request rate.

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
    cost, rate = problem.form.cost, problem.items.request_rate
    ideal = cost.convex and policy.copy_ttl is None  # whether the items have a y* to rank by
    if ideal:
        merit, words = 1 - problem.form.convex_cost.best_miss(), "y*"
    else:
        merit, words = rate, "request rate"
    relevant = np.flatnonzero((merit > 0) | (policy.copies > 0) | (len(merit) <= FEW))
    ranked = relevant[np.argsort(-merit[relevant], kind="stable")]
    if not ideal and len(ranked) > FEW:  # the long tail that no cache holds would be blank
        ranked = ranked[: np.flatnonzero(policy.copies[ranked]).max(initial=FEW) + 1]
    _draw_shares(three[0], policy.split, problem.items)
    _draw_contents(three[1], policy, problem, ranked, words)
    if policy.copy_ttl is None:
        hit = cost.under(policy).served[ranked]
        _draw_hit_ratios(three[2], merit[ranked], hit, _ruled(problem)[ranked], ideal)
        _name_points(three[2], problem.items, ranked, merit[ranked], hit)
    else:
        _draw_ttls(three[2], policy, policy.copy_ttl, problem.items)
    return three[0].figure


def panels(figure: Figure, solution: Solution) -> list[Axes]:
    """Title a figure of our own, and give it the three axes."""
    occupancy = _policy_of(solution).occupancy
    name = "Your objective" if solution.objective_replaced else "Cost"
    figure.suptitle(
        f"{name} {number(solution.cost, 7)} ({solution.status}, gap {number(solution.gap, 2)}), "
        f"with {plural(occupancy, 'copy', 'copies')} stored"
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
    """The items that some rule singles out. A rule on over half of them singles out none."""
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
    _label_caches(ax, len(split), items)


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%"


def _draw_hit_ratios(ax: Axes, merit: Floats, hit: Floats, ruled: Bools, ideal: bool) -> None:
    """Each item's hit ratio against its merit, which is y* if ``ideal`` is set."""
    if ideal:
        low = min(merit.min(initial=0.99), hit.min(initial=0.99))
        low = low if low > 0.5 and len(hit) else 0.0
        limits = low - 0.03 * (1 - low), 1 + 0.03 * (1 - low)
        ax.plot([low, 1], [low, 1], "--", color=GREY, linewidth=1, label="y = y*")
        ax.set(xlim=limits, ylim=limits, xlabel="y*, the best with any split")
    else:
        ax.set(xscale=_scale(merit), xlabel="request rate")
    groups = [(~ruled, "o", VERMILION, "other items" if ruled.any() else "items")]
    groups += [(ruled, "s", BLUE, "singled out by a rule")] if ruled.any() else []
    size = 6 if len(_one_per_cell(merit, hit)) <= 50 else 2.5
    for members, marker, colour, words in groups:
        x, y = merit[members], hit[members]
        keep = _one_per_cell(x, y)
        ax.plot(x[keep], y[keep], marker, color=colour, markersize=size, label=words)
    ax.set(title="Hit ratios", ylabel="y, under this policy")
    ax.legend(loc="best", frameon=False)


def _draw_ttls(ax: Axes, policy: Policy, ttl: Floats, items: Items) -> None:
    """Each copy's TTL against its item's request rate. One that never expires goes on top."""
    item, cache = policy.cells
    rate, expires = items.request_rate[item], np.isfinite(ttl)
    longest = ttl[expires].max(initial=0) or 1.0
    height = np.where(expires, ttl, 3 * longest)
    ax.set(title="TTLs", xlabel="request rate", ylabel="TTL")
    ax.set(xscale=_scale(rate), yscale=_scale(height))
    groups = [(expires, "o", VERMILION, "items")]
    if policy.ttl_by_cache and 1 < len(policy.split) <= len(COLOURS):
        names = (f"cache {_name(items.cache_name(k), k)}" for k in range(len(policy.split)))
        styles = enumerate(zip(MARKERS, COLOURS, names, strict=False))
        groups = [(expires & (cache == k), *style) for k, style in styles]
    size = 6 if len(ttl) <= 4 * FEW else 2.5
    for members, marker, colour, words in [*groups, (~expires, "*", GREY, "never expires")]:
        if members.any():
            x, y = rate[members], height[members]
            keep = _one_per_cell(*(np.log(v) if v.min() > 0 else v for v in (x, y)))
            ax.plot(x[keep], y[keep], marker, color=colour, markersize=size, label=words)
    if len(ttl) and (len(groups) > 1 or not expires.all()):
        legend = ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, handletextpad=0)
        for text in legend.get_texts():
            text.set(**LITERAL)
    cached, first = np.unique(item, return_index=True)
    _name_points(ax, items, cached, rate[first], height[first])


def _scale(values: Floats) -> str:
    return "log" if len(values) and 0 < 100 * values.min() <= values.max() else "linear"


def _name_points(ax: Axes, items: Items, which: Ints, x: Floats, y: Floats) -> None:
    """If the items are few, name each in the nearest free place, with a line to its point."""
    if not 0 < len(which) <= FEW:
        return
    ax.autoscale_view()
    points = (ax.transScale + ax.transLimits).transform(np.column_stack([x, y]))
    # Boxes are in fractions of the panel. Those of the points keep names off them.
    taken = [Bbox([point - 0.012, point + 0.012]) for point in points]
    for index, (across, up), at in zip(which.tolist(), points, zip(x, y, strict=True), strict=True):
        name = _name(items.name(index), index)
        width = _LETTER * len(name)
        places = [
            Bbox.from_bounds(left, up + (rise - 0.5) * _LINE, width, 0.9 * _LINE)
            for rise in sorted(range(-FEW, FEW), key=abs)
            for left in (across + 0.03, across - 0.03 - width)
        ]
        inside = [box for box in places if min(box.min) >= 0 and max(box.max) <= 1] or places
        taken.append(box := min(inside, key=lambda box: box.count_overlaps(taken)))
        side = int(box.x0 < across)
        line = {"arrowstyle": "-", "color": GREY, "linewidth": 0.4, "relpos": (side, 0.5)}
        ax.annotate(
            name,
            at,
            (box.intervalx[side], box.intervaly.mean()),
            textcoords="axes fraction",
            arrowprops=line | {"shrinkA": 0, "patchA": None},
            ha=("left", "right")[side],
            va="center",
            fontsize="x-small",
            **LITERAL,
        ).set_in_layout(False)


def _one_per_cell(x: Floats, y: Floats | Ints) -> Ints:
    """The indexes of enough points to look like all of them."""
    if len(x) <= CELLS:
        return np.arange(len(x))
    column, row = (np.rint((v - v.min()) / (np.ptp(v) or 1) * CELLS).astype(int) for v in (x, y))
    return np.unique(column * (CELLS + 1) + row, return_index=True)[1]


def _draw_contents(ax: Axes, policy: Policy, problem: Problem, ranked: Ints, by: str) -> None:
    """A grid with a row for each cache and a column for each of the ``ranked`` items."""
    items, count, width = problem.items, len(ranked), len(policy.split)
    ax.set_title("What each cache holds")
    if count:
        extent = 0.5, count + 0.5, width + 0.5, 0.5
        paint = partial(
            ax.imshow, vmin=0, vmax=1, extent=extent, aspect="auto", interpolation="nearest"
        )
        paint(_fraction_held(policy, ranked), _shades("white", BLUE))
        if problem.previous is not None:
            new = policy.matrix() & ~problem.previous.held(problem)[:, :width]
            added = _fraction_held(Policy.from_matrix(policy.split, new), ranked)
            paint(added, _shades((ORANGE, 0), ORANGE))
            ax.set_title("What each cache holds; orange is new")
    if not policy.occupancy:
        ax.text(0.5, 0.5, "Nothing is cached", ha="center", color=GREY, transform=ax.transAxes)
    if count <= FEW:
        names = [_name(items.name(index), index) for index in ranked.tolist()]
        crowded = count * max(map(len, names), default=0) > 48
        ax.set_xticks(np.arange(1, count + 1), names, **LITERAL, **(SLANTED if crowded else {}))
        ax.vlines(np.arange(1.5, count), 0.5, width + 0.5, color="white")
        ax.set_xlabel(f"item, from the highest {by} down")
    else:
        ax.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
        ax.xaxis.set_major_formatter("{x:,.0f}")
        paler = "; paler is partly held" if max(count, width) > CELLS else ""
        ax.set_xlabel(f"rank by {by} ({count:,} of {len(items):,} items){paler}")
    if width <= FEW:
        ax.hlines(np.arange(1.5, width), 0.5, count + 0.5, color="white", linewidth=2)
        totals = ax.secondary_yaxis("right")
        totals.set_yticks(np.arange(1, width + 1), [f"{n:,.0f}" for n in policy.stored()])
        totals.set_ylabel("items held")
    _label_caches(ax, width, items)


def _label_caches(ax: Axes, width: int, items: Items) -> None:
    """Put the caches down the side, by name if they are few and have names."""
    margin = 0.5 if width <= FEW else max(0.5, width / 60)
    ax.set(ylim=(width + margin, 1 - margin), ylabel="cache")
    if width <= FEW:
        names = [_name(items.cache_name(k), k) for k in range(width)]
        ax.set_yticks(range(1, width + 1), names, **LITERAL)
    else:
        ticks = MaxNLocator(7, integer=True, steps=[1, 2, 5, 10]).tick_values(1, width)
        ax.set_yticks([1, *(tick for tick in ticks if 1 < tick <= width)])
        ax.yaxis.set_major_formatter("{x:,.0f}")


def _fraction_held(policy: Policy, ranked: Ints) -> Floats:
    """For each block of caches and block of ranked items, the fraction of the pairs that is held.

    It works from the runs, so the placement is never spelt out.
    """
    down, across = (
        np.linspace(0, count, min(count, CELLS) + 1).round().astype(np.int64)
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


def _shades(none: str | tuple[str, float], full: str) -> LinearSegmentedColormap:
    return LinearSegmentedColormap.from_list("held", [to_rgba(none), to_rgba(full)])


def _name(name: str, index: int) -> str:
    """A name, or the number if the chosen fonts would draw boxes for it."""
    name = label(name, _LONGEST_NAME)
    paths = (
        font_manager.findfont(font_manager.FontProperties(family=[f]))
        for f in rcParams["font.family"]
    )
    fonts = [font_manager.get_font(path) for path in paths]
    drawable = all(any(font.get_char_index(ord(c)) for font in fonts) for c in name)
    return name if drawable else f"#{index + 1}"
