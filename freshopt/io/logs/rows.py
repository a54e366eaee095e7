"""The cells of a log that matter, a block at a time, and the lines that cannot be read.

A damaged line stops the read, unless the user asks for such lines to be skipped. The exceptions
are a file's first and last lines, which a rotation or a copy often cuts.
"""

from collections.abc import Callable, Sequence

import polars as pl

from freshopt.core.errors import InputError
from freshopt.core.validate import shown
from freshopt.io.encoding import STRAY
from freshopt.io.logs.columns import ColumnRoles
from freshopt.io.logs.operations import split_requests
from freshopt.io.logs.options import LOG
from freshopt.io.logs.sizes import RANGES, SIZES
from freshopt.io.tables.grid import Cells, Grid
from freshopt.io.tables.numerals import not_numerals, parse_numerals

#: The events that one row may stand for.
MAX_COUNT = 10**9

_MOST = {"time": 1e30, "count": MAX_COUNT, **dict.fromkeys(SIZES, 1e30)}
_REMEDIES = {
    "time": "Give a finite time.",
    "count": f"Give a whole number from 0 to {MAX_COUNT:,}; or --count none if a row is one event.",
    **dict.fromkeys(SIZES, "Give a size that is not negative, or --size none."),
}
#: The roles for which a - means that the log has no value.
_DASHED = (*SIZES, *RANGES, "host", "query")


def where(grid: Grid, number: int) -> str:
    """A line of text, or a row of any other table, as messages name it."""
    return f"{grid.place}, {'line' if grid.lines else 'row'} {number}"


def may_be_cut(grid: Grid) -> list[int]:
    """The lines that a rotation or a copy may have cut: a file's first, and a last with no end."""
    if grid.lines is None:
        return []
    data, line = grid.lines.block
    ends = [1] * (line == 1) + ([] if data.endswith(b"\n") else [line + data.count(b"\n")])
    return [end for end in ends if end in grid.lines.faults or not grid.lines.closed]


class Damage:
    """The damage met so far. Unless it is to be skipped, any but a cut line is an error."""

    def __init__(self, skip: bool) -> None:
        self._skip = skip
        #: For each kind, how many lines have it, and the first.
        self._seen: dict[str, tuple[int, str]] = {}

    @property
    def lines(self) -> int:
        """How many lines were passed over."""
        return sum(count for kind, (count, _) in self._seen.items() if kind != "stray")

    def check(self, grid: Grid) -> None:
        """Take in what was found while a grid was cut from its text."""
        if grid.lines is None:
            return
        (data, line), faults = grid.lines.block, grid.lines.faults
        numbers = sorted(faults)
        self.add(grid, numbers, lambda k: f"{where(grid, numbers[k])}, {faults[numbers[k]]}")
        mark = STRAY.encode()
        if mark[:1] in data and (at := data.find(mark)) >= 0:  # one byte is far quicker to find
            self._seen.setdefault("stray", (1, where(grid, line + data.count(b"\n", 0, at))))

    def add(self, grid: Grid, numbers: Sequence[int], message: Callable[[int], str]) -> None:
        """Take in some bad lines. ``message(k)`` says what is wrong with the k-th."""
        if not numbers:
            return
        data, top = grid.lines.block if grid.lines else (b"", 0)
        comments = {k for k, text in enumerate(data.split(b"\n"), top) if text.startswith(b"#")}
        ends = may_be_cut(grid)
        for index, number in enumerate(numbers):
            if number in comments:
                continue
            kind = "cut" if number in ends else "bad"
            count, first = self._seen.get(kind) or (0, where(grid, number))
            if kind == "bad" and not count:
                first = message(index).replace(ascii(STRAY)[1:-1], "\ufffd")
                if not self._skip:
                    lines = grid.lines
                    if lines and 1 < len(lines.numbers) == len(numbers) and not lines.faults:
                        raise InputError(first)  # to skip them would leave nothing
                    raise InputError(f"{first} To pass over such lines, give --skip-bad.")
            self._seen[kind] = count + 1, first

    def notes(self) -> list[str]:
        """What was passed over, for the user."""
        forms = {
            "bad": "Damaged lines were passed over: {:,}. The first: {}",
            "cut": "First or last lines that seem cut short were passed over: {:,} ({}).",
            "stray": "There are bytes that are not text, first in {1}. No event counted uses them.",
        }
        return [
            form.format(*self._seen[kind]) for kind, form in forms.items() if kind in self._seen
        ]


class Rows:
    """A grid's rows, less empty ones and the headers of logs that were joined.

    Attributes:
        frame: a column for each role, and ``line``, the number of each row in messages.
        titles: the title of the column for each role.
        unwanted: how many rows ``--where`` left out.
    """

    def __init__(self, grid: Grid, roles: ColumnRoles, damage: Damage) -> None:
        self.grid, self._damage = grid, damage
        self.titles = {role: grid.header[k].strip() for role, k in roles.columns.items()}
        bare = grid.lines is not None and _is_bare(grid.lines.block.data)
        cells = {role: _values(grid.column(k), role, bare) for role, k in roles.columns.items()}
        texts = [role for role in cells if cells[role].dtype == pl.String]
        empty = pl.all_horizontal(pl.col(*cells).is_null()) & (not grid.of_records)
        header = pl.all_horizontal(
            len(texts) == len(cells) > 1,
            *(pl.col(role).eq_missing(self.titles[role]) for role in texts),
        )
        line = grid.lines.numbers if grid.lines else pl.int_range(pl.len()) + grid.first_row
        frame, self.unwanted = pl.DataFrame(cells).with_columns(line=line), 0
        if roles.where:
            wanted = pl.all_horizontal(_among(grid.column(k), kept) for k, kept in roles.where)
            self.unwanted = len(frame.filter(~(wanted | empty | header)))
            frame = frame.filter(wanted)
        frame = frame.filter(~(empty | header))
        if "date" in frame:
            frame = frame.with_columns(time=pl.concat_str("date", "time", separator=" "))
        if roles.requests:
            frame = _with_requests_split(frame, roles)
        if "query" in frame:
            key, query = pl.col("key"), pl.col("query").str.strip_prefix("?")
            joins = (query != "") & ~key.str.contains("?", literal=True)
            frame = frame.with_columns(key=pl.when(joins).then(key + "?" + query).otherwise(key))
        self.frame = frame.drop("date", "query", strict=False)

    def describe(self, role: str, index: int) -> str:
        """Where a cell is and what it holds, as the start of a message."""
        value, line = self.frame[role][index], self.frame["line"][index]
        holds = "empty" if value is None else shown(value)
        return f"{where(self.grid, line)}, column {shown(self.titles[role])}, is {holds}"

    def reject(self, bad: pl.Series | pl.Expr, role: str, why: str) -> None:
        """Drop rows as damaged. ``why`` ends the message about such a cell."""
        bad = self.frame.select(bad).to_series() if isinstance(bad, pl.Expr) else bad
        if bad.any():
            at = bad.arg_true()
            lines = self.frame["line"].gather(at).to_list()
            self._damage.add(self.grid, lines, lambda k: self.describe(role, at[k]) + why)
            self.frame = self.frame.filter(~bad.fill_null(False))

    def require(self, role: str, among: pl.Expr | bool = True) -> None:
        """Reject the rows that have nothing for a role, if the log has a column for it."""
        if role in self.frame and self.frame[role].has_nulls():
            self.reject(pl.col(role).is_null() & among, role, ". Fill it in, or delete the row.")

    def put(self, role: str, values: pl.Series, bad: pl.Series, why: str) -> None:
        """Replace a role's cells with what they mean, and reject the rows that are ``bad``."""
        self.frame = self.frame.with_columns(meaning=values)
        self.reject(bad, role, why)
        self.frame = self.frame.drop(role).rename({"meaning": role})

    def read_numbers(self, role: str, decimal: str | None) -> None:
        """Make a column numbers within its role's range. Only a size may be missing."""
        cells, regional = self.frame[role], self.grid.separator == ";"
        numbers = cells.cast(pl.Float64, strict=False)
        if cells.dtype == pl.String and (
            numbers.null_count() > cells.null_count()
            or ((decimal == "," or regional) and cells.str.contains(".", literal=True).any())
        ):
            why = ", which is not a number. Correct it, or delete the row."
            self.reject(not_numerals(cells), role, why)
            texts = {role: self.frame[role]}
            numbers = parse_numerals(texts, decimal, ";" if regional else None, self.describe, LOG)[
                role
            ]
        if role in SIZES:
            numbers = numbers.fill_nan(None)
        valid = numbers.is_between(-_MOST[role] if role == "time" else 0, _MOST[role])
        if role == "count":
            valid &= numbers == numbers.floor()
        elif role in SIZES:
            valid |= numbers == -1  # unknown, like 0
        self.put(role, numbers, ~valid.fill_null(role in SIZES), f". {_REMEDIES[role]}")


def _with_requests_split(frame: pl.DataFrame, roles: ColumnRoles) -> pl.DataFrame:
    """Rows with the URL of a request line as their key, and its method as their operation."""
    method, url = split_requests(frame[roles.requests[0]])
    if "key" in roles.requests:
        frame = frame.with_columns(key=url)
    if "op" not in frame:
        return frame
    if "op" in roles.requests:
        return frame.with_columns(op=method)
    return frame.with_columns(op=pl.when(method == "-").then(method).otherwise("op"))


def _among(cells: Cells, values: list[str]) -> pl.Series:
    """Which cells have one of some values, in any letter case. A - is the same as nothing."""
    text = _values(cells, "query", bare=False).fill_null("").str.to_lowercase()
    return text.is_in(["" if value == "-" else value.lower() for value in values])


def _is_bare(data: bytes) -> bool:
    """Whether no cell of some text can need trimming, which takes a fifth of the time to read."""
    return data.isascii() and not any(code in data for code in b' "\t\r\v\f')


def _values(cells: Cells, role: str, bare: bool) -> pl.Series:
    """A column as trimmed text, with null for nothing; or as numbers, if that is all it has."""
    text, number = cells
    if number.count():
        if role in _MOST and not text.count():
            return number
        whole = number.cast(pl.Int64, strict=False)
        written = whole.cast(pl.String).zip_with(whole.eq_missing(number), number.cast(pl.String))
        text = text.fill_null(written)
    if bare and role not in _DASHED:
        return text
    text = text if bare else text.str.strip_chars()
    blank = (text == "") | (text == "-") if role in _DASHED else text == ""
    return text.scatter(blank.arg_true(), None) if blank.any() else text
