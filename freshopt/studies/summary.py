"""A sweep's table, cut down for people to read."""

from collections import Counter
from typing import Any

import polars as pl

from freshopt.core.display import Block, Table, figure, printable

#: What a terminal shows, about a screenful. The saved table has everything.
_MOST_ROWS = 40
_MOST_ERRORS = 5


def varied_keys(table: pl.DataFrame) -> list[str]:
    """The columns that are keys of a problem."""
    return list(filter(is_key, table.columns))


def is_key(column: str) -> bool:
    """Only keys, and some rules' prices, have a dot in their names."""
    return "." in column and not column.endswith("_price")


def label(value: Any, longest: int = 32) -> str:
    """A varied key's value or an item's name, short and on one line."""
    text = "none" if value is None else f"{value:.7g}" if isinstance(value, float) else str(value)
    text, half = printable(text), longest // 2
    return text if len(text) <= longest else f"{text[: half - 1]}…{text[-half:]}"


def summary(table: pl.DataFrame) -> list[Block]:
    """The main columns of the first and last rows, the errors, and a count of each status."""
    keys = varied_keys(table)

    def line(row: dict[str, Any]) -> list[str]:
        numbers = figure(row["cost"]), figure(row["lower_bound"]), figure(row["gap"], 2)
        seconds = "-" if row["seconds"] is None else f"{row['seconds']:.2f}"
        verdicts = row["status"], row["checked"] or "-"
        return [*(label(row[key]) for key in keys), *verdicts, *numbers, seconds]

    def place(row: dict[str, Any]) -> str:
        return ", ".join(f"{key} = {label(row[key])}" for key in keys)

    header = [*keys, "status", "checked", "cost", "lower bound", "gap", "seconds"]
    if (hidden := len(table) - _MOST_ROWS) > 0:
        ends = table.head(_MOST_ROWS // 2), table.tail(_MOST_ROWS // 2)
        rows = list(map(line, pl.concat(ends).to_dicts()))
        rows.insert(_MOST_ROWS // 2, [f"({hidden:,} more)", *[""] * (len(header) - 1)])
    else:
        rows = list(map(line, table.to_dicts()))
    errors = table.drop_nulls("error").unique("error", keep="first", maintain_order=True)
    reasons = [f"At {place(row)}: {row['error']}" for row in errors.head(_MOST_ERRORS).to_dicts()]
    counts = ", ".join(f"{count:,} {status}" for status, count in Counter(table["status"]).items())
    return [Table(header, rows), *reasons, f"{counts}."]
