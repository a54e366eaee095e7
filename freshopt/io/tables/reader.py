"""The one way into a table: a frame, or a file whose kind is told by its contents.

A catalogue or a plan is read whole, and a log as a stream of grids. Text goes on to ``delimited``
and a workbook to ``workbook``. Frames and Parquet files, whose columns have types, are read here.
"""

import io
import itertools
import os
import re
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from typing import Any

import polars as pl

from freshopt.core.errors import InputError
from freshopt.core.validate import shown
from freshopt.io.atomic import PathLike
from freshopt.io.encoding import as_utf8
from freshopt.io.tables.delimited import delimited_grid
from freshopt.io.tables.grid import Cells, Grid, HeaderScore, check_size
from freshopt.io.tables.options import TableOptions, Terms
from freshopt.io.tables.workbook import workbook_grid
from freshopt.io.text import byte_chunks, joined, read_bytes

#: Rows of a frame or a Parquet file at a time: tens of megabytes.
_ROWS = 1 << 19
#: How files that are not tables start, and what they are.
_ARCHIVES = {
    rb".{257}ustar[\0 ]": "a tar archive",
    rb"PK(\x05\x06|\x07\x08)": "a zip archive",
    rb"7z\xbc\xaf": "a 7z archive",
    rb"Rar!\x1a": "a RAR archive",
    rb"\x04\x22\x4d\x18": "compressed with LZ4",
    rb"\x1f[\x8b\x9d]": "compressed in a way that cannot be undone here, or twice",
}
_BINARIES = {
    rb"\xd0\xcf\x11\xe0": "an xls workbook, or one with a password",
    rb"SQLite format 3\0": "an SQLite database",
    rb"ARROW1\0": "an Arrow file",
    rb"\xd4\xc3\xb2\xa1|\xa1\xb2\xc3\xd4|\n\r\r\n.{4}M<\+\x1a": "a binary capture of packets",
}
#: The name that stands for standard input.
STDIN = "-"
_FRAME = "The frame"


def read_table(source: Any, score: HeaderScore, options: TableOptions) -> Grid:
    """A whole table. Its header is the row that ``score`` rates best."""
    return replace(_whole_table(source, score, options), terms=options.terms)


def _whole_table(source: Any, score: HeaderScore, options: TableOptions) -> Grid:
    if not isinstance(source, str | os.PathLike):
        return _frame_grid(source, options.terms)
    data, place = read_bytes(source), str(source)
    kind = _kind(data, place, options)
    if kind == "workbook":
        return workbook_grid(data, place, score, options)
    if kind == "parquet":
        with collecting(place):  # only the columns that are asked for get unpacked
            return _polars_grid(pl.scan_parquet(io.BytesIO(data)), place)
    text = b"".join(as_utf8([data], place, options.encoding, options.terms.option("encoding")))
    return delimited_grid(text, place, score, options)


def stream_table(
    source: Any,
    place: str,
    score: HeaderScore,
    options: TableOptions,
    text_grids: Callable[[Iterator[bytes]], Iterator[Grid]],
    size: int | None = None,
) -> Generator[Grid, None, None]:
    """A table of any length, a part at a time.

    If it is text, ``text_grids`` makes grids from chunks of about ``size`` bytes of UTF-8, in which
    a byte that is no character has been marked, not refused.
    """
    terms = options.terms
    with ExitStack() as stack:
        grids: Iterable[Grid]
        if isinstance(source, pl.DataFrame | pl.LazyFrame):
            grids = _slices(source.lazy(), place)
        elif not isinstance(source, str | os.PathLike):
            grids = [replace(_frame_grid(source, terms), place=place)]
        else:
            stdin = str(source) == STDIN
            rest = byte_chunks(place if stdin else source, size, stdin=stdin)
            first = next(stack.enter_context(closing(rest)), b"")
            kind, chunks = _kind(first, place, options), itertools.chain([first], rest)
            if kind == "text":
                text = as_utf8(
                    chunks, place, options.encoding, terms.option("encoding"), strays=True
                )
                grids = text_grids(text)
            elif kind == "workbook":
                grids = [workbook_grid(joined(chunks, place), place, score, options)]
            else:
                stored = not stdin and os.path.isfile(source) and _is_parquet(source)
                file = os.path.abspath(source) if stored else io.BytesIO(joined(chunks, place))
                grids = _slices(pl.scan_parquet(file, glob=False), place)
        for grid in grids:
            yield replace(grid, terms=terms)


def _is_parquet(path: PathLike) -> bool:
    """Whether it is that as it lies, with no compression around it."""
    with open(path, "rb") as file:
        return file.read(4) == b"PAR1"


def _kind(start: bytes, place: str, options: TableOptions) -> str:
    """``workbook``, ``parquet`` or ``text``, by a file's first bytes."""
    if start.startswith(b"PK\x03\x04"):
        return "workbook"
    if options.sheet is not None:
        key = options.terms.option("sheet")
        raise InputError(
            f"{key} is {shown(options.sheet)}, but {place} is not a workbook. Remove it.", key=key
        )
    if start.startswith(b"PAR1") and b"\0" in start:
        return "parquet"
    for mark, kind in (_ARCHIVES | _BINARIES).items():
        if re.match(mark, start, re.DOTALL):
            remedy = "Unpack it" if mark in _ARCHIVES else "Save it as CSV, Parquet or plain xlsx"
            raise InputError(f"{place} is {kind}. {remedy}.")
    return "text"


def _slices(table: pl.LazyFrame, place: str) -> Iterator[Grid]:
    for start in itertools.count(0, _ROWS):
        with collecting(place):
            frame = table.slice(start, _ROWS).collect()
        yield replace(_polars_grid(frame.lazy(), place), first_row=start + 1)
        if len(frame) < _ROWS:
            return


def _frame_grid(frame: Any, terms: Terms) -> Grid:
    if isinstance(frame, pl.DataFrame | pl.LazyFrame):
        with collecting(_FRAME):
            return _polars_grid(frame.lazy().collect().lazy(), _FRAME)
    if hasattr(frame, "iloc") and hasattr(frame, "columns"):
        return _pandas_grid(frame)
    raise InputError(
        f"The {terms.noun} is {shown(frame)}. Give a path, or a pandas or Polars frame."
    )


def _polars_grid(frame: pl.LazyFrame, place: str) -> Grid:
    header = frame.collect_schema().names()
    check_size(place, frame.select(pl.len()).collect().item(), len(header))

    def column(index: int) -> Cells:
        with collecting(f"{place}, column {shown(header[index])},"):
            return _cells(frame.select(pl.nth(index)).collect().to_series())

    # This is how pandas saves an index that has no name.
    titles = ["" if title == "__index_level_0__" else title for title in header]
    return Grid(place, titles, 1, column)


def _pandas_grid(frame: Any) -> Grid:
    """Column by column, so that neither pyarrow nor the types of other columns matter."""
    header = [str(title) for title in frame.columns]
    check_size(_FRAME, len(frame), len(header))
    # The levels of the index count as further columns, after the frame's own.
    levels = [k for k, name in enumerate(frame.index.names) if str(name) not in header]
    titles = ["" if (name := frame.index.names[k]) is None else str(name) for k in levels]

    def column(index: int) -> Cells:
        if index < len(header):
            values = frame.iloc[:, index]
        else:
            values = frame.index.get_level_values(levels[index - len(header)])
        if (array := values.to_numpy()).dtype.kind in "iuf" and not values.isna().any():
            return _cells(pl.Series(array))
        pairs = zip(values.astype(object).tolist(), values.isna().tolist(), strict=True)
        cells = [None if missing else value for value, missing in pairs]
        texts = [None if v is None or isinstance(v, float) else str(v) for v in cells]
        numbers = [v if isinstance(v, float) else None for v in cells]
        with collecting(f"{_FRAME}, column {index + 1},"):
            return Cells(pl.Series(texts, dtype=pl.String), pl.Series(numbers, dtype=pl.Float64))

    return Grid(_FRAME, header + titles, 1, column)


def _cells(values: pl.Series) -> Cells:
    if values.dtype.is_numeric():
        return Cells.of(values)
    if values.dtype in (pl.String, pl.Categorical, pl.Enum, pl.Binary, pl.Date, pl.Datetime):
        return Cells.of(values.cast(pl.String, strict=False))
    texts = [None if value is None else str(value) for value in values.to_list()]
    return Cells.of(pl.Series(texts, dtype=pl.String))


@contextmanager
def collecting(place: str) -> Iterator[None]:
    """Report a table that Polars cannot read as bad input."""
    try:
        yield
    except (
        pl.exceptions.PolarsError,
        pl.exceptions.PanicException,
        OSError,
        UnicodeError,
    ) as error:
        reason = str(error).partition("\n")[0][:200]
        raise InputError(
            f"{place} cannot be read ({reason}). Give an undamaged table of numbers and text."
        ) from None
