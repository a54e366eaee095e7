"""A sweep's table: the row of each point, the file that holds the rows, and a summary for people.

The file is all that a sweep needs to resume. Each row has the *fingerprint* of its problem, which
tells whether it answers a point of this sweep, and a checksum, which tells whether it was edited.
"""

import itertools
import json
import os
import re
import shutil
import time
import zlib
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import polars as pl

from freshopt.core.display import Block, Table, figure, finite, printable
from freshopt.core.errors import InputError
from freshopt.core.limits import Limits
from freshopt.core.notes import notify
from freshopt.core.solution import Solution
from freshopt.io.atomic import PathLike, replacing
from freshopt.io.sections import Sections
from freshopt.io.tables.output import table_format, unguarded, write_table
from freshopt.io.text import read_bytes
from freshopt.studies.grid import Point

Row = dict[str, Any]

#: The columns that follow the varied keys in every table. A row holds those that have a value.
COLUMNS: dict[str, type] = {
    "status": str,
    "method": str,
    **dict.fromkeys(["cost", "lower_bound", "gap"], float),
    "occupancy": int,
    "seconds": float,
    "target_gap": float,
    "proof": str,
    "checked": str,
    **dict.fromkeys(["fetch_cost", "age_cost", "hit_ratio", "origin_rate"], float),
    "caches": int,
    "shares": str,
    **dict.fromkeys(["ideal_cost", "equal_split_cost"], float),
    **dict.fromkeys([f"{limit}_price" for limit in ("capacity", *vars(Limits()))], float),
    "binding": str,
    "attainable": float,
    "notes": str,
    "error": str,
    "fingerprint": str,
    "checksum": str,
}
#: The further columns of a sweep with ``auto``; see ``frontier.py``.
FRONTIER_COLUMNS = {"frontier": str} | dict.fromkeys(
    ["used", "step", "line_cost", "line_price"], float
)
#: Theorem 1's thousands of shares would not fit in a spreadsheet's cell.
_MOST_SHARES = 64
#: Saving takes at most about this fraction of the time, however quick the points are.
_SAVING_SHARE = 0.1
#: What a terminal shows, about a screenful. The saved table has everything.
_MOST_ROWS = 40
_MOST_ERRORS = 5


def extra_columns(sections: Sections) -> dict[str, type]:
    """The further columns that a problem's rules, previous plan and demand by cache fill."""
    rules, previous = sections["rules"], sections["previous"]
    names = ["extra_cost"] if rules or previous else []
    for label, keys in rules.items():
        quotas = [key for key in ("storage", "origin_rate") if key in keys]
        name = str(keys.get("name", label)).encode(errors="backslashreplace").decode()
        names += [f"{name}.{key}_price" if len(quotas) > 1 else f"{name}_price" for key in quotas]
    if previous:
        names += ["previous_price"] * ("added" in previous)
        names += ["unchanged_cost", "added_size", "dropped_size"]
    if "cache_rates" in sections["items"]:
        names.append("same_popularity_cost")
    return dict.fromkeys(names, float)


def with_extras(extra: dict[str, type]) -> dict[str, type]:
    """Every column, with the further ones after the prices of the limits."""
    before = itertools.takewhile(lambda pair: pair[0] != "binding", COLUMNS.items())
    return dict(before) | extra | COLUMNS


def solved_row(solution: Solution) -> Row:
    """The row of a point that ``solve`` answered, if only with ``infeasible``."""
    fields = solution.to_dict()
    figures = {f"{name}_cost": cost for name, cost in solution.references.items()}
    if solution.policy is not None:  # an infeasible problem's weights are no prices
        figures |= {"extra_cost": solution.extra_cost, **fields.get("changes", {})}
        for limit, price in solution.prices.items():
            figures[f"{limit}_price"] = sum(price) if isinstance(price, list) else price
    if split := fields["split"]:
        fields["caches"] = len(split)
        fields["shares"] = str(split) if len(split) <= _MOST_SHARES else None
    fields["binding"] = " ".join(fields["binding"]) or None
    fields["notes"] = " ".join(solution.notes) or None
    fields["attainable"] = solution.conflict and solution.conflict.attainable
    row = {
        name: kind(fields[name]) for name, kind in COLUMNS.items() if fields.get(name) is not None
    }
    return row | {name: float(x) for name, x in figures.items() if finite(x) is not None}


def invalid_row(reason: str) -> Row:
    """The row of a point that is bad input."""
    return {"status": "invalid", "error": reason}


def failed_row(reason: str) -> Row:
    """The row of a point whose solve raised an error or killed its worker."""
    return {"status": "failed", "error": reason}


class Results:
    """The rows so far, by fingerprint. Those that ``path`` already has are not solved again."""

    def __init__(self, keys: list[str], path: PathLike | None, columns: dict[str, type]) -> None:
        self._columns = [*keys, *columns]
        self._schema = pl.Schema(columns)
        self.rows: dict[str, Row] = {}
        self.path = path
        self._grid = pl.DataFrame(schema=dict.fromkeys([*keys, "fingerprint"], pl.String))
        #: The intact rows of the file that no point has claimed yet.
        self._unclaimed: dict[str, Row] = {}
        self._table = pl.DataFrame(schema=self._schema)
        self._tabled = self._saved = 0
        self._next_save = 0.0
        self._must_keep_old = False
        if path is not None and os.path.isfile(path) and os.path.getsize(path):
            self._resume(path)

    def lay_out(self, points: list[Point], fingerprints: list[str]) -> None:
        """Set the table's points, in their order, and take the rows that the file has for them."""
        keys = [_key_column(key, [point[key] for point in points]) for key in points[0]]
        self._grid = pl.DataFrame([*keys, pl.Series("fingerprint", fingerprints)])
        self.claim(fingerprints)

    def claim(self, fingerprints: Iterable[str]) -> None:
        """Take the rows that the file has for some points."""
        for key in fingerprints:
            if key in self._unclaimed:
                self.rows[key] = self._unclaimed.pop(key)

    def table(self) -> pl.DataFrame:
        """The finished rows, in the order of the grid."""
        rows = itertools.islice(self.rows.items(), self._tabled, None)
        new = pl.DataFrame([_sealed(row, key, self._schema) for key, row in rows], self._schema)
        self._table, self._tabled = pl.concat([self._table, new], rechunk=True), len(self.rows)
        joined = self._grid.join(self._table, on="fingerprint", maintain_order="left")
        return joined.select(self._columns)

    def checkpoint(self) -> None:
        """Save new rows, unless that was done a moment ago or the output is a pipe."""
        started = time.monotonic()
        if self.path is None or self._saved == len(self.rows) or started < self._next_save:
            return
        if os.path.isfile(self.path) or not os.path.exists(self.path):
            self.save()
            self._next_save = started + (time.monotonic() - started) / _SAVING_SHARE

    def save(self) -> None:
        """Write the table. Until some point is more than bad input, the old file stays as it is."""
        if self.path is None or self.all_invalid:
            return
        if not self._saved and (self._must_keep_old or self._unclaimed):
            _keep_copy(Path(self.path))
        write_table(self.table(), self.path)
        self._saved = len(self.rows)

    @property
    def all_invalid(self) -> bool:
        """Whether every row so far, if there is any, is bad input."""
        return all(row["status"] == "invalid" for row in self.rows.values())

    def _resume(self, path: PathLike) -> None:
        """Read the unaltered rows. Those that gave an error are tried again."""
        try:
            old = read_table(path)
            known = {k: kind for k, kind in self._schema.items() if k in COLUMNS or k in old}
            rows = old.select(list(known)).cast(pl.Schema(known))
        except (InputError, pl.exceptions.PolarsError):
            self._must_keep_old = True
            return
        answers = rows.filter(pl.col("error").is_null())
        intact = [row for row in answers.iter_rows(named=True) if row["checksum"] == _checksum(row)]
        self._unclaimed = {row["fingerprint"]: row for row in intact}
        self._must_keep_old = len(intact) < len(answers) or old.columns != self._columns


def read_table(path: PathLike) -> pl.DataFrame:
    """A sweep's table, from the file that it was saved in."""
    kind, data = table_format(path), read_bytes(path)
    try:
        if kind == "parquet":
            return pl.read_parquet(data)
        table = pl.read_csv(
            data,
            separator="\t" if kind == "tsv" else ",",
            schema_overrides=pl.Schema(COLUMNS),
            infer_schema_length=None,
        )
    except (pl.exceptions.PolarsError, OSError) as error:
        reason = str(error).partition("\n")[0]
        raise InputError(f"{path} is not a sweep's table: {reason}. Give one that is.") from None
    table.columns = unguarded(pl.Series(table.columns)).to_list()
    return table.with_columns(unguarded(c) for c in table.iter_columns() if c.dtype == pl.String)


def _key_column(key: str, values: list[Any]) -> pl.Series:
    """Numbers if every value is one, and otherwise text that ``--set`` would read."""
    given = [value for value in values if value is not None]
    if all(type(value) is int and abs(value) < 2**63 for value in given):
        return pl.Series(key, values, pl.Int64)
    if all(type(value) in (int, float) and abs(value) < 1e308 for value in given):
        return pl.Series(key, [None if v is None else float(v) for v in values], pl.Float64)
    texts = (v if v is None or isinstance(v, str) else json.dumps(v) for v in values)
    return pl.Series(key, list(map(_encodable, texts)), pl.String)


def _sealed(row: Row, fingerprint: str, columns: Iterable[str]) -> Row:
    cells = {name: _encodable(row.get(name)) for name in columns} | {"fingerprint": fingerprint}
    return cells | {"checksum": _checksum(cells)}


def _checksum(row: Row) -> str:
    """It shows if a row was edited, or rounded by a spreadsheet, so that its bound may be false."""
    claims = [row[name] for name in COLUMNS if name not in ("seconds", "checksum")]
    # Which further columns a table has depends on its other rows, so only their figures count.
    claims += sorted((name, x) for name, x in row.items() if name not in COLUMNS and x)
    return f"c{zlib.crc32(json.dumps(claims).encode()):08x}"


def _encodable(value: Any) -> Any:
    """A file's name may hold bytes that are not text."""
    return value.encode(errors="backslashreplace").decode() if isinstance(value, str) else value


def _keep_copy(path: Path) -> None:
    """Copy results.csv to results.old1.csv, or to the next such name that is free."""
    stem = re.sub(r"(?i)(\.(csv|tsv|parquet))?(\.(gz|zst))?$", "", path.name)
    names = (f"{stem}.old{n}{path.name[len(stem) :]}" for n in itertools.count(1))
    copy = next(other for other in map(path.with_name, names) if not os.path.lexists(other))
    with replacing(copy) as draft:
        shutil.copy(path, draft)
    notify(f"{path} held something other than this sweep's rows. That is kept as {copy}.")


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
