"""Find a table in an xlsx workbook: on the sheet that is named, or whose titles fit best."""

import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import polars as pl
from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from freshopt.core.errors import InputError, suggestion
from freshopt.core.validate import shown
from freshopt.io.ceilings import MAX_FILE_BYTES, MAX_SHEET_CELLS, MAX_TITLE_ROWS
from freshopt.io.tables.grid import Cells, Grid, HeaderScore, header_rank
from freshopt.io.tables.options import TableOptions

_WIDE_COLUMN = re.compile(rb' r="([A-Z]{2,9})\d')
_HIGH_ROW = re.compile(rb' r="[A-Z]*+(\d{4,12})"')


class _Sheet(NamedTuple):
    name: str
    rows: list[list[Any]]
    header: int
    score: int


def workbook_grid(data: bytes, place: str, score: HeaderScore, options: TableOptions) -> Grid:
    """The table. If several sheets have the titles that ``score`` looks for, one must be named."""
    option = options.terms.option("sheet")
    with _opening(place):
        _check_extent(data, place)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        names = _sheet_names(book, place, options.sheet, option)
        contents = [book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in names]
    sheets = [_with_header(*pair, score) for pair in zip(names, contents, strict=True) if pair[1]]
    if not sheets:
        raise InputError(f"{place} has no cells in {shown(names)}. Set {option} to another.")
    best = max(sheets, key=lambda found: found.score)
    enough = 2 if best.score >= 2 else 1
    alike = [found.name for found in sheets if found.score >= enough]
    if len(alike) > 1:
        raise InputError(
            f"{place} has a {options.terms.noun} on each of the sheets {shown(alike)}. "
            f"Choose one with {option}."
        )
    body = best.rows[best.header + 1 :]
    return Grid(
        f"{place}, sheet {shown(best.name)}",
        _titles(best.rows[best.header]),
        best.header + 2,
        lambda k: _cells([row[k] for row in body]),
    )


@contextmanager
def _opening(place: str) -> Iterator[None]:
    try:
        yield
    except (InputError, KeyboardInterrupt, MemoryError):
        raise
    except BaseException as error:  # a panic in the reader's Rust is not an Exception
        raise InputError(
            f"{place} cannot be opened as a workbook ({str(error)[:200]}). Save it again as xlsx "
            "with no password, or as CSV."
        ) from None


def _check_extent(data: bytes, place: str) -> None:
    """Refuse what the reader would die allocating, such as a stray cell in the far corner."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError(
                f"{place} is a zip archive, not an xlsx workbook. Unpack it, or save it as xlsx."
            )
        if sum(part.file_size for part in archive.infolist()) > MAX_FILE_BYTES:
            raise InputError(f"{place} unpacks to over {MAX_FILE_BYTES:,} bytes. Save it as CSV.")
        for part in archive.namelist():
            xml = archive.read(part) if part.endswith(".xml") else b""
            height = max((int(match[1]) for match in _HIGH_ROW.finditer(xml)), default=1)
            width = max(map(_column_number, set(_WIDE_COLUMN.findall(xml))), default=26)
            if height * width > MAX_SHEET_CELLS:
                raise InputError(
                    f"{place} has a sheet that spans {height:,} rows and {width:,} columns, over "
                    f"{MAX_SHEET_CELLS:,} cells. Delete any stray cells, or save it as CSV."
                )


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**k for k, letter in enumerate(reversed(letters)))


def _sheet_names(
    book: CalamineWorkbook, place: str, sheet: str | int | None, option: str
) -> list[str]:
    tabs = [tab for tab in book.sheets_metadata if tab.typ == SheetTypeEnum.WorkSheet]
    if sheet is None:
        return [tab.name for tab in tabs if tab.visible == SheetVisibleEnum.Visible]
    known = {str(number): tab.name for number, tab in enumerate(tabs, start=1)}
    known |= {tab.name.strip().casefold(): tab.name for tab in tabs}
    if (name := known.get(str(sheet).strip().casefold())) is None:
        remedy = suggestion(str(sheet), [tab.name for tab in tabs])
        raise InputError(
            f"{option} is {shown(sheet)}, but {place} has no such sheet. {remedy}", key=option
        )
    return [name]


def _with_header(name: str, rows: list[list[Any]], score: HeaderScore) -> _Sheet:
    ranks = [header_rank(_titles(row), score) for row in rows[: MAX_TITLE_ROWS + 1]]
    return _Sheet(name, rows, ranks.index(max(ranks)), max(ranks)[0])


def _titles(row: list[Any]) -> list[str]:
    return [f"{cell:.15g}" if isinstance(cell, float) else str(cell) for cell in row]


def _cells(values: list[Any]) -> Cells:
    numeric = (int, float)  # compared by type, so that TRUE is text
    return Cells(
        pl.Series(
            [None if type(v) in numeric else str(v) or None for v in values], dtype=pl.String
        ),
        pl.Series([float(v) if type(v) in numeric else None for v in values], dtype=pl.Float64),
    )
