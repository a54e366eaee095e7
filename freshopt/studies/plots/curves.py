"""A sweep's table as curves: one column against a varied key, with a line for each of the rest."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from freshopt.core.errors import InputError, suggestion
from freshopt.core.validate import Floats, shown
from freshopt.io.text import TableSource
from freshopt.studies.frontier import floor
from freshopt.studies.limit_key import COUNT
from freshopt.studies.plots.style import COLOURS, GREY, LITERAL, MARKERS, SLANTED
from freshopt.studies.results import is_key, label, varied_keys

if TYPE_CHECKING:
    import polars as pl

SIZE = (7.5, 4.6)
#: More lines or words than this are not each named.
_MOST_NAMED = 12
#: A line with more points than this has no markers.
_MOST_MARKED = 40


def plot_sweep(
    table: TableSource,
    x: str | None = None,
    y: str = "cost",
    by: str | Sequence[str] | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw one column of a sweep against another.

    A hollow marker is a policy whose gap is still open; for cost, a bar goes down to its bound.
    A cross on the axis is a point with no policy. A frontier, from ``auto``, has its proven bound
    dashed beneath it.

    Args:
        table: what :func:`sweep` returns, the same as a pandas frame, or the file that it saved.
        x: by default, the numeric varied key that has the most values.
        y: any numeric column, also one that you have added.
        by: the columns whose values each get a line; by default, the other varied keys.
        ax: the Matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes that were drawn on.
    """
    frame = _frame(table)
    x, by = _roles(frame, x, y, by)
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=SIZE, layout="constrained")[1]
    elif not isinstance(ax, Axes):
        raise InputError(f"ax is {shown(ax)}. Give one Matplotlib axes.")
    frontier = y == "cost" and "frontier" in frame and x in frame["frontier"].to_list()
    if frontier and frame[x].null_count() < len(frame):
        frame = frame.drop_nulls(x)  # an end that no policy has is at no value
    # A frontier's points were chosen for linear axes.
    places, ordered = _lay_out_x(ax, frame[x], linear=frontier)
    values, bounds = frame[y].cast(float).to_numpy(), _numbers(frame, "lower_bound")
    status = frame["status"].to_numpy() if "status" in frame else np.full(len(frame), "")
    unproven = (status == "feasible") & np.isfinite(values)
    no_policy = np.isin(status, ["infeasible", "unknown", "invalid", "failed"])
    lines: dict[tuple[Any, ...], list[int]] = {}
    for index, group in enumerate(frame.select(by).iter_rows() if by else [()] * len(frame)):
        lines.setdefault(group, []).append(index)
    taken = len({str(line.get_color()) for line in ax.lines})  # by an earlier sweep, perhaps
    named = np.linspace(0, len(lines) - 1, _MOST_NAMED).round() + taken if by else ()
    for number, (group, members) in enumerate(lines.items(), taken):
        rows = np.array(members)[np.argsort(places[members], kind="stable")]
        colour, marker = _colour(number, taken + len(lines)), MARKERS[number % len(MARKERS)]
        ax.plot(
            places[rows],
            values[rows],
            color=colour,
            marker=marker if len(rows) <= _MOST_MARKED or not ordered else "",
            markersize=5,
            linestyle="-" if ordered else "",
            label=", ".join(map(label, group)) if number in named else None,
        )
        if frontier:
            _draw_floor(ax, frame[rows], x, colour)
        if len(open_ := rows[unproven[rows]]):
            ax.plot(places[open_], values[open_], marker, color=colour, markerfacecolor="white")
            if y == "cost":
                ax.vlines(places[open_], bounds[open_], values[open_], color=colour, linewidth=1)
        if len(absent := rows[no_policy[rows]]):
            foot = np.full(len(absent), 0.02 * (1 + number % 4))
            ax.plot(places[absent], foot, "x", color=colour, transform=ax.get_xaxis_transform())
    if no_policy.any():
        ax.update_datalim([(p, 0) for p in places[no_policy]], updatey=False)
        ax.margins(y=0.12)
    if not frontier and _spans_decades(values[np.isfinite(values)], 1000):
        ax.set_yscale("log")
    ax.set_xlabel(x, **LITERAL)
    ax.set_ylabel(y, **LITERAL)
    ax.grid(alpha=0.25)
    _legend(ax, by, bool(unproven.any()), bool(no_policy.any()), frontier)
    return ax


def _draw_floor(ax: Axes, line: "pl.DataFrame", key: str, colour: Any) -> None:
    """Dash the bound that a frontier's rows prove, and shade what lies between it and the curve."""
    line = line.drop_nulls([key, "cost"])
    if line.is_empty() or any(line[other].n_unique() > 1 for other in {*varied_keys(line)} - {key}):
        return  # rows of different problems prove nothing about each other
    solved, costs = _numbers(line, key), _numbers(line, "cost")
    values = np.interp(np.arange(0, len(solved) - 0.99, 1 / 32), np.arange(len(solved)), solved)
    if step := line["step"][0]:
        values = solved if key == COUNT else np.unique(np.round(values / step) * step)
    bound = floor(line.to_dicts(), key, values)
    ax.plot(values, bound, "--", color=colour, linewidth=1)
    chord = np.interp(values, solved, costs)
    ax.fill_between(values, bound, np.fmax(chord, bound), color=colour, alpha=0.15, linewidth=0)


def _frame(table: Any) -> "pl.DataFrame":
    import polars as pl

    from freshopt.studies.results import read_table

    if isinstance(table, str | os.PathLike):
        table = read_table(table)
    elif type(table).__module__.partition(".")[0] == "pandas" and table.ndim == 2:
        cells = table.astype(object).where(table.notna(), None)
        table = pl.DataFrame({str(name): cells[name].tolist() for name in cells}, strict=False)
    if not isinstance(table, pl.DataFrame):
        raise InputError(f"plot_sweep got {shown(table)}. Give it the table that sweep returns.")
    if table.is_empty():
        raise InputError("The table has no rows to draw. Give one that has.")
    return table


def _roles(frame: "pl.DataFrame", x: str | None, y: str, by: Any) -> tuple[str, list[str]]:
    """The column to put along the axis, and the columns that tell lines apart."""
    keys = [key for key in varied_keys(frame) if key != y]
    if by is not None:
        by = [by] if isinstance(by, str) else list(by)
    if x is None:
        if not (free := [key for key in keys if key not in (by or ())]):
            raise InputError("The table has no varied key to draw against. Name a column as x.")
        if "frontier" in frame:
            free = [key for key in free if key in frame["frontier"].to_list()] or free
        counts = {key: frame[key].n_unique() for key in free}
        x = max(free, key=lambda k: (counts[k] > 1 and frame[k].dtype.is_numeric(), counts[k]))
    for role, name in (("x", x), ("y", y), *(("by", name) for name in by or ())):
        if name not in frame.columns:
            raise InputError(f"{role} is {shown(name)}. {suggestion(str(name), frame.columns)}")
    if not frame[y].dtype.is_numeric() and frame[y].null_count() < len(frame):
        raise InputError(f"y is {y!r}, which is not a column of numbers. Give one such as 'cost'.")
    if by is None:
        by = [key for key in keys if key != x and frame[key].n_unique() > 1]
        # Against a result, such as occupancy, the longest key is what traces each line out.
        if x not in keys and by:
            by.remove(max(by, key=lambda key: frame[key].n_unique()))
    return x, by


def _numbers(frame: "pl.DataFrame", name: str) -> Floats:
    return frame[name].cast(float).to_numpy() if name in frame else np.full(len(frame), np.nan)


def _lay_out_x(ax: Axes, column: "pl.Series", linear: bool) -> tuple[Floats, bool]:
    """Each row's place along the axis, and whether the places have an order."""
    unset = column.has_nulls() and is_key(column.name)  # such as no limit, beside some limits
    if column.dtype.is_numeric() and not unset:
        places = column.cast(float).to_numpy()
        distinct = np.unique(places[np.isfinite(places)])
        crowded = not linear and len(distinct) > 2 and np.median(distinct) < distinct[-1] / 4
        if crowded and _spans_decades(distinct, 30):
            ax.set_xscale("log")
        elif crowded and distinct[0] == 0 and _spans_decades(distinct[1:], 100):
            ax.set_xscale("symlog", linthresh=distinct[1])
        elif column.dtype.is_integer():
            ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
        return places, True
    ordered = column.dtype.is_numeric()
    words = (column.sort(nulls_last=True) if ordered else column).unique(maintain_order=True)
    place = {word: index for index, word in enumerate(words)}
    ticks = np.unique(np.linspace(0, len(words) - 1, 2 * _MOST_NAMED).round()).astype(int)
    names = [label(words[tick]) for tick in ticks.tolist()]
    crowded = len(names) * max(map(len, names)) > 60
    ax.set_xticks(ticks, names, **LITERAL, **(SLANTED if crowded else {}))
    ax.set_xlim(-0.5, len(words) - 0.5)
    return np.array([place[word] for word in column], float), ordered


def _spans_decades(values: Floats, factor: float) -> bool:
    return len(values) > 2 and 0 < factor * values.min() <= values.max()


def _colour(number: int, count: int) -> Any:
    if count <= len(COLOURS):
        return COLOURS[number]
    return colormaps["viridis"](0.9 * number / (count - 1))


def _legend(ax: Axes, by: list[str], unproven: bool, no_policy: bool, frontier: bool) -> None:
    # Matplotlib's own search for labels would drop a name that starts with an underscore.
    handles = [line for line in ax.lines if not str(line.get_label()).startswith("_child")]
    for wanted, marker, words in ((unproven, "o", "gap still open"), (no_policy, "x", "no policy")):
        if wanted:
            key = Line2D([], [], color=GREY, linestyle="", marker=marker, markerfacecolor="white")
            key.set_label(words)
            handles.append(key)
    if frontier:
        handles.append(Line2D([], [], color=GREY, linestyle="--", label="proven lower bound"))
    if not handles:
        return
    beside: Any = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if len(handles) > 5 else {}
    legend = ax.legend(handles, [""] * len(handles), title=", ".join(by), frameon=False, **beside)
    legend.get_title().set(**LITERAL)
    for text, handle in zip(legend.get_texts(), handles, strict=True):
        text.set(text=handle.get_label(), **LITERAL)
