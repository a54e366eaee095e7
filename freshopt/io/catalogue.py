"""Catalogues: a table with a row for each item, from a file or a frame.

Reading one has three steps. The table is read as a grid of raw cells. The titles say which column
has the names, the requests and so on. Then the rows are checked: remarks and totals go, numbers
are parsed, and empty cells and repeated names are settled as the options say, or refused.
"""

import difflib
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from freshopt.core import validate
from freshopt.core.ceilings import MAX_MAGNITUDE
from freshopt.core.errors import InputError, about_file
from freshopt.core.items import Items
from freshopt.core.notes import notify
from freshopt.core.validate import shown
from freshopt.io.tables.grid import Grid
from freshopt.io.tables.numerals import parse_numerals
from freshopt.io.tables.options import CATALOGUE, TableOptions, table_options
from freshopt.io.tables.output import unguarded
from freshopt.io.tables.reader import read_table
from freshopt.io.tables.remarks import is_labelled_total, without_remarks, without_totals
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
    "names": Role("name_column", NAMES),
    "request_rate": Role(
        "request_column",
        Titles("request_rate"),
        Titles("requests reads views popularity", tied=True),
    ),
    "update_rate": Role(
        "update_column", Titles("update_rate"), Titles("updates writes edits", tied=True)
    ),
    "size": Role("size_column", Titles("size")),
    "fetch_cost": Role("fetch_cost_column", Titles("fetch_cost")),
    "age_cost": Role("age_cost_column", Titles("age_cost")),
}
_NEEDED = ("request_rate", "update_rate")
#: The start of the role, and of the title, of a column of requests at one cache.
_AT_CACHE = "request_rate@"
#: The period in a title such as "reads per day", "reads/s", "daily reads" or "reads (Hz)".
_PERIOD = re.compile(r"(?i)(?:/|\bper\b)\s*([a-z]+)|\b(hour|da|week|month|year)i?ly\b|\b(hz)\b")
_LABEL = pl.col("label")


def read_catalogue(
    source: TableSource,
    *,
    request_rate: float | None = None,
    update_rate: ArrayLike | None = None,
    size: ArrayLike | None = None,
    fetch_cost: ArrayLike | None = None,
    age_cost: ArrayLike | None = None,
    **options: str | float | None,
) -> Items:
    """The items in a CSV, TSV, Parquet or xlsx file, or in a pandas or Polars frame.

    Every keyword is also a key of ``[items]`` in a problem file. Whatever is left out of the
    table or guessed about it is logged as a warning. Columns titled ``request_rate@NAME`` give the
    demand at each cache.

    Args:
        source: a path or a frame. A file may be compressed with gzip, bzip2, xz or zstd.
        request_rate: the total to which the requests are rescaled.
        update_rate: replaces the column, which may then be absent; as do the next three.
        size: see :class:`Items`, as for ``fetch_cost`` and ``age_cost``.

    Keyword Args:
        name_column: a column's title, or its number from 1; ``False`` for none. Likewise
            ``request_column``, ``update_column``, ``size_column``, ``fetch_cost_column`` and
            ``age_cost_column``.
        sheet: a sheet's name, or its number from 1.
        encoding: such as ``"cp1251"``.
        separator: the character between cells, or ``"tab"``.
        decimal: ``"point"`` or ``"comma"``.
        empty: the number that an empty cell stands for, or ``"skip"`` to leave out its row.
        totals: ``"skip"`` or ``"keep"``, for rows that look like totals.
        duplicates: ``"sum"`` merges rows of one name, adding rates and keeping the largest size
            and costs.
    """
    settings = table_options(options, CATALOGUE)
    given = {
        "update_rate": update_rate,
        "size": size,
        "fetch_cost": fetch_cost,
        "age_cost": age_cost,
    }
    replaced = {role: values for role, values in given.items() if values is not None}

    def score(row: Sequence[str]) -> int:
        titles = [*row, *(cell.partition("@")[0] for cell in row)]
        return roles_named(titles, _ROLES.values(), settings)

    with about_file(source):
        grid = read_table(source, score, settings)
        columns = _find_columns(grid, settings, replaced)
        rows = _RowReader(grid, columns, settings).read()
    values: dict[str, Any] = {role: rows[role].to_numpy() for role in _ROLES if role in rows}
    rates, values = values.pop("request_rate"), values | replaced
    if at_caches := [role for role in columns if role.startswith(_AT_CACHE)]:
        values["cache_names"] = [role.removeprefix(_AT_CACHE) for role in at_caches]
        items = Items.by_cache(rows.select(at_caches), request_rate=request_rate, **values)
    else:
        items = Items.from_popularity(rates, request_rate, **values)
    return items.named_later(rows["label"].to_list) if "names" in columns else items


def _find_columns(grid: Grid, options: TableOptions, replaced: Collection[str]) -> dict[str, int]:
    """The index of each role's column. A role in ``replaced`` has its values from elsewhere."""
    choices = {role: chosen(_ROLES[role], options) for role in _ROLES if role not in replaced}
    found = {role: _named(grid, role, choice) for role, choice in choices.items() if choice}
    at_caches = {} if options.request_column else _at_caches(grid)
    if at_caches:
        found |= at_caches
        del choices["request_rate"]
    free = [k for k in range(len(grid.header)) if k not in found.values()]
    for role, choice in choices.items():
        # False says that there is no such column, which only an optional one may be.
        if choice is None or (role in _NEEDED and not choice):
            if candidates := matches(grid, _ROLES[role], free):
                found[role] = likeliest(grid, _ROLES[role], candidates)
            elif role != "names":
                _report_absent(grid, role, free)
    if "update_rate" in found and not (options.request_column or options.update_column):
        for index in at_caches.values() or [found["request_rate"]]:
            requests = grid.header[index].partition("@")[0] if at_caches else grid.header[index]
            _check_periods(grid, requests, grid.header[found["update_rate"]])
    if "names" not in found and options.name_column is None:
        found |= _untitled_names(grid, found)
    return found


def _at_caches(grid: Grid) -> dict[str, int]:
    """The columns of requests at each cache, with titles such as ``views@eu``.

    If there is also a plain column of requests, only titles such as ``request_rate@eu`` count.
    """
    usual = list(_ROLES["request_rate"].ranks)
    parts = [title.partition("@") for title in grid.header]
    plain = [title for title, at, _ in parts if not at and plain_title(title) in usual]
    found: dict[str, int] = {}
    for index, (title, at, name) in enumerate(parts):
        if not at or plain_title(title) not in (usual[:1] if plain else usual):
            continue
        if not name.strip() or found.setdefault(_AT_CACHE + name.strip(), index) != index:
            raise InputError(
                f"{grid.place} has {shown(grid.header[index])} as the title of column {index + 1}. "
                "Give each cache a name of its own after the @."
            )
    if found and plain:
        notify(
            f"{grid.place} has a rate at each cache, so its column {shown(plain[0])} is ignored. "
            "To use that instead, name it with items.request_column."
        )
    return found


def _named(grid: Grid, role: str, choice: str | int) -> int:
    """The column that the user chose. A number above a column of numbers is no title."""
    index = named_column(grid, _ROLES[role], choice)
    title = grid.header[index]
    by_number = plain_title(title) != plain_title(str(choice))
    if by_number and role != "names" and re.fullmatch(r"\s*[\d.,]+([eE][+-]?\d+)?\s*", title):
        raise InputError(
            f"{grid.place} has the number {shown(title)} as the title of column {choice}. Add a "
            f"header; or, if that is one, set items.{_ROLES[role].option} to the title."
        )
    return index


def _report_absent(grid: Grid, name: str, free: list[int]) -> None:
    """Refuse a table that lacks a needed column. Point out a title that may be misspelt."""
    role = _ROLES[name]
    known = {title for other in _ROLES.values() for title in other.ranks}
    titles = {plain_title(grid.header[k]): grid.header[k] for k in free}
    unknown = [title for title in titles if title not in known]
    close = [title for title in unknown if difflib.get_close_matches(title, role.ranks, 1, 0.8)]
    close += [title for title in unknown if title.startswith(tuple(role.ranks))]
    hint = f"Did you mean {shown(titles[close[0]])}? " if close else ""
    if name in _NEEDED:
        instead = ", or give every item one items.update_rate" if name == "update_rate" else ""
        if grid.separator and len(grid.header) == 1:
            instead += ", or say what parts the cells with items.separator"
        remedy = f"{hint}Name the column with items.{role.option}{instead}."
        raise no_column(grid, role.titles, remedy)
    if close:
        notify(f"{grid.place} has no column {name!r}. {hint}Then set items.{role.option}.")


def _untitled_names(grid: Grid, columns: dict[str, int]) -> dict[str, int]:
    """A first or last column of words with no title, which is how a frame's index is saved."""
    ends = {0, len(grid.header) - 1} - set(columns.values())
    for index in sorted(ends, key=lambda k: bool(grid.header[k].strip())):  # untitled first
        title, text = grid.header[index].strip(), grid.column(index).text
        all_numbers = text.cast(pl.Float64, strict=False).null_count() == text.null_count()
        if all_numbers:
            continue
        if title:
            notify(
                f"{grid.place} has no column titled item, so its items are numbered. "
                f"To name them, set items.name_column, perhaps to {shown(title)}."
            )
            break
        if index == 0 or not text.has_nulls():
            return {"names": index}
    return {}


def _check_periods(grid: Grid, *titles: str) -> None:
    """Refuse requests per second beside updates per day."""
    stated = filter(None, map(_PERIOD.search, titles))
    words = [next(filter(None, match.groups())).lower() for match in stated]
    # One letter tells the periods apart, but for minute, month and millisecond.
    periods = ["s" if word == "hz" else word[: 3 if word[0] == "m" else 1] for word in words]
    if len(periods) == 2 and not max(periods).startswith(min(periods)):
        raise InputError(
            f"{grid.place} has {' and '.join(map(shown, titles))}, but rates must be over one "
            "period. Convert one; or, if they are, confirm it with items.request_column."
        )


@dataclass(frozen=True)
class _RowReader:
    """Reads the ``columns`` of a grid, by role, into a frame.

    The frame has each row's number in ``row``, a column for each numeric role, and ``label``: the
    name or, in a table without names, whatever text would mark a row as a total.
    """

    grid: Grid
    columns: dict[str, int]
    options: TableOptions

    def read(self) -> pl.DataFrame:
        """The rows that are items, with every number present and in range."""
        rows = self._without_remarks(self._cells())
        if self.options.totals == "skip":
            rows = rows.filter(~is_labelled_total(_LABEL))
        rows = self._numbers(rows)
        self._check_range(rows)
        if "request_rate" not in rows:  # totals are told by the requests at all caches
            rows = rows.with_columns(request_rate=pl.sum_horizontal(self._requests))
        if self.options.totals != "keep":
            rows = without_totals(rows, self.grid.place, self.options.totals == "skip")
        rows = self._without_gaps(rows)
        if rows.is_empty():
            raise InputError(
                f"{self.grid.place} has no items below its header. Add a row for each."
            )
        return self._without_duplicates(rows) if "names" in self.columns else rows

    def _without_duplicates(self, rows: pl.DataFrame) -> pl.DataFrame:
        """One row for each name, if the options allow rows to be merged."""
        trimmed = rows["label"].str.strip_chars()
        hashes = np.sort(trimmed.hash().to_numpy())  # the quickest way to find none
        if (hashes[1:] != hashes[:-1]).all():
            return rows
        if len(twins := rows.filter(_LABEL.is_first_distinct() & ~trimmed.is_first_distinct())):
            notify(
                f"{self._at('names', twins['row'][0])} is {shown(twins['label'][0])}, which "
                "differs from an earlier name only by spaces. They were taken for two items."
            )
        if self.options.duplicates == "sum":
            roles = rows.drop("row", "label").columns
            merged = (pl.sum(role) if _is_rate(role) else pl.max(role) for role in roles)
            return rows.group_by("label", maintain_order=True).agg(pl.first("row"), *merged)
        if len(repeats := rows.filter(~_LABEL.is_first_distinct())):
            name = repeats["label"][0]
            raise InputError(
                f"{self._at('names', repeats['row'][0])} is {shown(name)}, as it is in row "
                f"{rows.filter(_LABEL.eq(name))['row'][0]}. Rename one, choose another "
                "items.name_column, or set items.duplicates to 'sum' to add up their rates."
            )
        return rows

    @property
    def _roles(self) -> list[str]:
        return [role for role in self.columns if role != "names"]

    @property
    def _requests(self) -> list[str]:
        return [role for role in self.columns if role.startswith("request_rate")]

    def _at(self, role: str, row: int) -> str:
        index = self.columns[role]
        title = self.grid.header[index].strip()
        return f"{self.grid.place}, row {row}, column {shown(title) if title else index + 1},"

    def _cells(self) -> pl.DataFrame:
        """``row``, ``label``, and for each role its typed numbers and its ``ROLE text``."""
        columns: dict[str, pl.Series] = {}
        for role in self._roles:
            text, number = self.grid.column(self.columns[role])
            columns |= {role: number.cast(pl.Float64), f"{role} text": text}
        rows = pl.DataFrame(columns).with_row_index("row", self.grid.first_row)
        if "names" in self.columns:
            labels = self.grid.column(self.columns["names"]).as_text()
        elif ends := {0, len(self.grid.header) - 1} - set(self.columns.values()):
            labels = self.grid.column(min(ends)).text
        else:
            return rows.with_columns(label=pl.lit(None, pl.String))
        # Spaces belong to a name, unless the file pads its numbers too.
        if any(_is_padded(columns[f"{role} text"].head(100)) for role in self._roles):
            labels = labels.str.strip_chars()
        if self.grid.separator is not None:
            labels = unguarded(labels)
        return rows.with_columns(label=labels.replace("", None))

    def _without_remarks(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Drop blank rows, comments, repeats of the header and notes set apart at the foot."""
        first = self._requests[0]
        starts_with_digit = pl.col(f"{first} text").is_between(pl.lit("0"), pl.lit(":"), "left")
        sound = pl.col(first).is_not_null() | starts_with_digit.fill_null(False)
        if rows.select(sound.all()).item():  # the usual case, told quickly
            return rows
        texts = {r: pl.col(f"{r} text").str.strip_chars().fill_null("") for r in self._roles}
        no_number = pl.all_horizontal(
            pl.col(role).is_null() & ~text.str.contains(r"^\PL*\d\PL*([eE].?\d+)?$")
            for role, text in texts.items()
        )
        label = _LABEL.fill_null("").str.strip_chars()
        blank = no_number & pl.all_horizontal(text == "" for text in (label, *texts.values()))
        titles = (text == self.grid.header[self.columns[r]].strip() for r, text in texts.items())
        below_last_number = no_number.cum_min(reverse=True)
        footnote = (below_last_number & blank).cum_max()  # from a blank row there to the end
        remark = no_number & (label.str.starts_with("#") | pl.all_horizontal(titles) | footnote)
        return without_remarks(rows, blank, remark, self.grid.place)

    def _numbers(self, rows: pl.DataFrame) -> pl.DataFrame:
        texts = {role: rows[f"{role} text"] for role in self._roles}

        def describe(role: str, index: int) -> str:
            return f"{self._at(role, rows['row'][index])} is {shown(texts[role][index])}"

        parsed = parse_numerals(texts, self.options.decimal, self.grid.separator, describe)
        numbers = {role: pl.coalesce(role, pl.lit(parsed[role])).fill_nan(None) for role in parsed}
        return rows.select("row", "label", **numbers)

    def _check_range(self, rows: pl.DataFrame) -> None:
        for role in self._roles:
            if (bad := ~rows[role].is_between(0, MAX_MAGNITUDE)).any():
                first = rows.filter(bad).row(0, named=True)
                validate.number(self._at(role, first["row"]), first[role])

    def _without_gaps(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Settle empty cells. An optional column that is empty throughout counts as absent."""
        empty = self.options.empty
        for role in self._roles:
            if not _is_rate(role) and rows[role].null_count() == len(rows) > 0:
                notify(f"{self.grid.place} has nothing in its column of {role}, which is ignored.")
                rows = rows.drop(role)
        for role in self.columns:
            column = "label" if role == "names" else role
            if column not in rows or not rows[column].has_nulls():
                continue
            if empty == "skip":
                rows = rows.drop_nulls(column)
            elif empty is not None and role != "names":
                rows = rows.with_columns(pl.col(role).fill_null(empty))
            else:
                at = self._at(role, rows.filter(pl.col(column).is_null())["row"][0])
                other = "to the number that such cells stand for"
                if role == "names":
                    other = "items.name_column to false to number the items"
                raise InputError(
                    f"{at} is empty. Fill it in; or set items.empty to 'skip' to leave out such "
                    f"rows, or {other}."
                )
        return rows


def _is_rate(role: str) -> bool:
    return role in _NEEDED or role.startswith(_AT_CACHE)


def _is_padded(texts: pl.Series) -> bool:
    return bool(texts.str.contains(r"^\s+\S|\S\s+$").any())
