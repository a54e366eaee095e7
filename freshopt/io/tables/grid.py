"""A table as it was found: a header, and columns of cells that are not yet interpreted."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import polars as pl

from freshopt.core.ceilings import MAX_ITEMS
from freshopt.core.errors import InputError
from freshopt.io.ceilings import MAX_COLUMNS
from freshopt.io.tables.options import CATALOGUE, Terms

#: How many of the wanted columns a row would name if it were the header.
HeaderScore = Callable[[Sequence[str]], int]
#: A column is judged by at most this many of its cells.
_SAMPLE = 1000


class Cells(NamedTuple):
    """One column. A cell has text, or a number that the source itself typed, or neither."""

    text: pl.Series
    number: pl.Series

    @classmethod
    def of(cls, values: pl.Series) -> "Cells":
        """The cells of a series of text or of numbers."""
        if values.dtype == pl.String:
            return cls(values, pl.Series(dtype=pl.Float64).clear(len(values)))
        return cls(pl.Series(dtype=pl.String).clear(len(values)), values)

    def as_text(self) -> pl.Series:
        """Text as it is, and numbers as a spreadsheet shows them: 7, not 7.0."""
        text, number = self
        if number.null_count() == len(number):
            return text
        number = number.fill_nan(None) if number.dtype.is_float() else number
        return text.fill_null(number.cast(pl.String).str.strip_suffix(".0"))


class Block(NamedTuple):
    """Whole lines of UTF-8, of which the first has the number ``line``.

    Only a file's last block may lack a line end, and it is then one line.
    """

    data: bytes
    line: int


class Lines(NamedTuple):
    """Where in a stream of text a grid's rows came from.

    Attributes:
        block: the text.
        numbers: the line on which each row starts.
        faults: for each line that gave no row, what is wrong with it and the remedy.
        others: how many lines were sound records of something else.
        closed: whether a row shows where it starts and ends, so that none can have been cut.
    """

    block: Block
    numbers: pl.Series
    faults: Mapping[int, str]
    others: int = 0
    closed: bool = False


@dataclass(frozen=True)
class Grid:
    """A table from any source.

    Attributes:
        place: what messages call it.
        header: the titles of its columns.
        first_row: the number of the row below the header, as a spreadsheet would show it.
        column: the cells below a title, by its index.
        separator: what parts the cells, if the source is delimited text.
        lines: where the rows are, if the source is a stream of text.
        terms: how messages speak of the table and its options. ``reader`` sets them.
    """

    place: str
    header: Sequence[str]
    first_row: int
    column: Callable[[int], Cells]
    separator: str | None = None
    lines: Lines | None = None
    terms: Terms = CATALOGUE
    _samples: dict[int, pl.Series] = field(default_factory=dict, init=False)

    def sample(self, index: int) -> pl.Series:
        """Some values from all along a column, as text. An empty cell or a - is no value."""
        if index not in self._samples:
            text, number = self.column(index)
            if number.count():
                values = number.cast(pl.Int64, strict=False).drop_nulls()
            else:
                values = text.filter((text != "-") & (text != ""))
            values = values.gather_every(len(values) // _SAMPLE + 1)
            values = values.cast(pl.String).str.strip_chars()
            self._samples[index] = values.filter(~values.is_in(["", "-"]))
        return self._samples[index]

    def mostly(self, index: int, pattern: str) -> bool:
        """Whether a column has values, and at least half of them match a pattern."""
        values = self.sample(index)
        return 2 * values.str.contains(pattern).sum() >= len(values) > 0

    @property
    def of_records(self) -> bool:
        """Whether each row was matched as a whole record, so an empty one is not a blank line."""
        return self.lines is not None and self.separator is None

    @classmethod
    def of(
        cls,
        frame: pl.DataFrame,
        place: str,
        header: Sequence[str],
        first_row: int,
        separator: str | None = None,
        lines: Lines | None = None,
    ) -> "Grid":
        """The grid whose cells are a frame's."""
        return cls(
            place, header, first_row, lambda k: Cells.of(frame.to_series(k)), separator, lines
        )


def header_rank(row: Sequence[str], score: HeaderScore) -> tuple[int, int]:
    """The first row with the highest rank is the header. What is above it is a title."""
    return score(row), min(sum(bool(cell.strip()) for cell in row), 2)


def check_size(place: str, rows: int, columns: int) -> None:
    """Refuse a table beyond the ceilings."""
    if rows > MAX_ITEMS or columns > MAX_COLUMNS:
        raise InputError(
            f"{place} has {rows:,} rows and {columns:,} columns, and a table may have "
            f"{MAX_ITEMS:,} and {MAX_COLUMNS:,}. Leave out other columns and the rarest items."
        )
