"""The TTLs in a plan's table: a column ``ttl``, or a column such as ``ttl@2`` for each cache."""

from collections.abc import Mapping

import numpy as np
import polars as pl

from freshopt.core.errors import InputError
from freshopt.core.policy import Policy
from freshopt.core.runs import CopyList
from freshopt.core.validate import Floats, Ints, shown
from freshopt.io.plans import PlanTable
from freshopt.io.tables.numerals import parse_numerals

_REMEDY = "Give a time from 0 up, in the unit of the rates, or inf for a copy that never expires."


def ttl_titles(rows: pl.DataFrame) -> list[str]:
    """The columns of TTLs. One that is empty from top to bottom says nothing, and is left out."""
    titles = [title for title in rows.columns if title.partition("@")[0] == "ttl"]
    return [title for title in titles if (rows[title].str.strip_chars() != "").any()]


def read_ttl(
    table: PlanTable, rows: pl.DataFrame, copies: CopyList, by_cache: Mapping[int, str]
) -> Floats:
    """The TTL of each copy, whose ``item`` is here its row. A cache's own column goes first."""
    columns = _numbers(table, rows)
    row, cache = copies
    ttl = columns["ttl"][row] if "ttl" in columns else np.full(len(row), np.nan)
    for k, title in by_cache.items():
        held, own = np.flatnonzero(cache == k), columns[title].copy()
        ttl[held] = np.where(np.isnan(own[row[held]]), ttl[held], own[row[held]])
        own[row[held]] = np.nan
        if len(stray := np.flatnonzero(~np.isnan(own))):
            raise InputError(
                f"{_cell(table, rows, title, int(stray[0]))}, but that cache is not among the "
                "row's. Empty the cell, or add the cache."
            )
    if len(missing := np.flatnonzero(np.isnan(ttl))):
        at = missing[0]
        raise InputError(
            f"{table.place}, row {rows['row'][int(row[at])]}, has no TTL for its copy in cache "
            f"{cache[at] + 1}. {_REMEDY}"
        )
    return ttl


def with_row_ttl(
    policy: Policy, table: PlanTable, rows: pl.DataFrame, item: Ints, copies: CopyList, ttl: Floats
) -> Policy:
    """The policy with those TTLs. ``item`` is the item of each row; a copy may be listed twice."""
    key = item[copies.item].astype(np.int64) * len(policy.split) + copies.cache
    _, first, copy = np.unique(key, return_index=True, return_inverse=True)
    if len(clash := np.flatnonzero(ttl != ttl[first][copy])):
        earlier, later = (int(copies.item[at]) for at in (first[copy[clash[0]]], clash[0]))
        raise InputError(
            f"{table.place}, rows {rows['row'][earlier]} and {rows['row'][later]}, give one copy "
            "two TTLs. Keep one."
        )
    ttl, owner = ttl[first], policy.cells.item
    differ = ((owner[1:] == owner[:-1]) & (ttl[1:] != ttl[:-1])).any()
    return policy.timed(ttl, by_cache=bool(differ) or ttl_titles(rows) != ["ttl"])


def _numbers(table: PlanTable, rows: pl.DataFrame) -> dict[str, Floats]:
    """Each column of TTLs, with NaN for an empty cell."""

    def describe(title: str, at: int) -> str:
        return _cell(table, rows, title, at)

    texts = {title: rows[title] for title in ttl_titles(rows)}
    parsed = parse_numerals(texts, None, table.separator, describe)
    columns = {title: column.to_numpy() for title, column in parsed.items()}
    for title, column in columns.items():
        if len(bad := np.flatnonzero(column < 0)):
            raise InputError(f"{describe(title, int(bad[0]))}. {_REMEDY}")
    return columns


def _cell(table: PlanTable, rows: pl.DataFrame, title: str, at: int) -> str:
    where = f"{table.place}, row {rows['row'][at]}, column {shown(title)}"
    return f"{where}, is {shown(rows[title][at])}"
