"""Find a plan in a table from any tool: its columns, and the rows that are not remarks."""

import re

import polars as pl

from freshopt.core.errors import InputError
from freshopt.core.notes import notify
from freshopt.core.validate import shown
from freshopt.io.plans import PlanTable
from freshopt.io.tables.grid import Grid
from freshopt.io.tables.options import TableOptions
from freshopt.io.tables.output import unguarded
from freshopt.io.tables.reader import read_table
from freshopt.io.tables.remarks import without_remarks
from freshopt.io.tables.titles import (
    NAMES,
    Role,
    Titles,
    chosen,
    likeliest,
    matches,
    named_column,
    no_column,
    plain_title,
    roles_named,
)
from freshopt.io.text import TableSource

_ROLES = {
    "item": Role("name_column", NAMES, Titles("items item_id object")),
    "caches": Role(None, Titles("caches cache cache_id cache_name sites site placement")),
    "hit_ratio": Role(None, Titles("hit_ratio")),
    "ttl": Role(None, Titles("ttl")),
}
#: The title of one cache's TTLs, such as ``ttl@2`` or ``TTL @ east``.
_CACHE_TTL = re.compile(r"\s*ttl\s*@\s*(.*?)\s*", re.IGNORECASE | re.DOTALL)
#: Titles of a column that says whether a row's copy is held, as in a solver's dump of x[n,k].
_HELD = ("value", "val", "x", "held", "stored", "cached", "selected", "chosen", "placed")


def read_plan_table(source: TableSource, options: TableOptions) -> PlanTable:
    """The cells of the plan in a file or a frame."""
    needed = _ROLES["item"], _ROLES["caches"]
    grid = read_table(source, lambda row: roles_named(row, needed, options), options)
    columns = _columns(grid, options)
    rows = pl.DataFrame({role: grid.column(k).as_text() for role, k in columns.items()})
    if grid.separator is not None:
        rows = rows.with_columns(map(unguarded, rows.iter_columns()))
    rows = _without_zeros(rows, grid, columns).with_row_index("row", grid.first_row)
    item, caches = (pl.col(role).fill_null("").str.strip_chars() for role in ("item", "caches"))
    no_caches = caches == ""
    blank = (item == "") & no_caches
    titles = {role: grid.header[k].strip() for role, k in columns.items()}
    header_again = (item == titles["item"]) & (caches == titles["caches"])
    comment = item.str.starts_with("#") & no_caches
    below_last_copy = no_caches.cum_min(reverse=True)
    footnote = (below_last_copy & blank).cum_max()  # from a blank row there to the end
    rows = without_remarks(rows, blank, header_again | comment | footnote, grid.place)
    return PlanTable(grid.place, rows, grid.separator)


def _columns(grid: Grid, options: TableOptions) -> dict[str, int]:
    found, every = {}, range(len(grid.header))
    for name, role in _ROLES.items():
        if choice := chosen(role, options):
            found[name] = named_column(grid, role, choice)
        elif candidates := matches(grid, role, every):
            found[name] = likeliest(grid, role, candidates)
    for k in every:
        cache = _CACHE_TTL.fullmatch(grid.header[k])
        if cache and found.setdefault(f"ttl@{cache[1]}", k) != k:
            raise InputError(f"{grid.place} has two columns {shown(grid.header[k])}. Keep one.")
    # A frame's index is saved as a first or a last column with no title.
    untitled = [k for k in (*every[:1], *every[-1:]) if not plain_title(grid.header[k])]
    if "item" not in found and "caches" in found and untitled:
        found["item"] = untitled[0]
    if missing := [role for role in ("item", "caches") if role not in found]:
        raise no_column(
            grid,
            missing,
            "A plan has a column item, and a column caches with cells such as 1 3, or a row for "
            "each copy.",
        )
    return found


def _without_zeros(rows: pl.DataFrame, grid: Grid, columns: dict[str, int]) -> pl.DataFrame:
    """Leave out the copies that have a 0 in a column such as ``held``.

    A solver may list every item in every cache, with 0 or 1 beside each. If a column of 0 and 1 has
    some other title, it may mean that too, so it gets a note.
    """
    listed = rows["caches"].fill_null("").str.strip_chars() != ""
    for k, title in enumerate(grid.header):
        if k in columns.values() or not plain_title(title):
            continue
        words = grid.column(k).as_text().str.strip_chars().str.to_lowercase()
        words = words.replace({"true": "1", "false": "0", "yes": "1", "no": "0"})
        values = words.str.replace(",", ".").cast(pl.Float64, strict=False)
        zero, one = (((values - x).abs() < 1e-5).fill_null(False) for x in (0, 1))
        where, known = f"{grid.place}, column {shown(title)},", plain_title(title) in _HELD
        if not (zero & listed).any():
            continue
        if (neither := listed & ~zero & ~one).any():
            if known:
                raise InputError(
                    f"{where} has both 0 and {shown(words.filter(neither)[0])}. A copy is held or "
                    "not: give 0 or 1 in each row, or remove the column."
                )
        elif known:
            notify(f"{where} says which copies are held; {(zero & listed).sum():,} rows have none.")
            return rows.with_columns(caches=pl.when(~zero).then("caches"))
        else:
            notify(f"{where} is ignored. If its 0 means that a copy is not held, title it held.")
    return rows
