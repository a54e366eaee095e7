"""CSV and its kin: find the separator and the header, then cut the rows into cells.

The first rows are cut at each usual separator in turn, and the row that then has the most wanted
titles is the header. Polars cuts the text below it if that keeps to RFC 4180. Any other text, such
as padded cells or rows of several lengths, goes to Python's slower and more forgiving reader.

A stray quote can swallow every row up to the next one. Programs that write tabs or spaces seldom
escape their quotes, so there a quote is a character unless it encloses a whole cell. With any
separator, a cell that takes in a line break gets a note.
"""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import accumulate, chain, islice, zip_longest
from typing import NamedTuple

import numpy as np
import polars as pl

from freshopt.core.ceilings import MAX_ITEMS
from freshopt.core.errors import InputError
from freshopt.core.notes import notify
from freshopt.core.validate import shown
from freshopt.io.ceilings import MAX_TITLE_ROWS
from freshopt.io.tables.grid import Block, Grid, HeaderScore, Lines, check_size, header_rank
from freshopt.io.tables.options import TableOptions, Terms

SEPARATORS = ",;\t| "
_QUOTED = re.compile(r'"(?:[^"]++|"")*+"')
#: The header is sought in this much, so that a long file is not cut at every separator in turn.
_HEAD_BYTES = 1 << 20


class Header(NamedTuple):
    """A row that may be the header.

    Attributes:
        titles: its cells, when it is cut at ``separator``.
        row: its number from 1.
        start, end: the indexes of its first line and of the line below it.
        spill: the index of a column whose cells may hold the separator without quotes.
    """

    titles: list[str]
    separator: str
    row: int
    start: int
    end: int
    spill: int | None = None


class _Cut(NamedTuple):
    """Text that has been cut into rows.

    Attributes:
        starts: the number of lines above each row, and then above ``rest``.
        faults: what is wrong with some rows, by their indexes.
        rest: the text of a last row that has not ended.
    """

    frame: pl.DataFrame
    starts: pl.Series
    faults: dict[int, str]
    rest: bytes


def delimited_grid(data: bytes, place: str, score: HeaderScore, options: TableOptions) -> Grid:
    """The whole table in UTF-8 text."""
    data = data.removesuffix(b"\x1a")  # the end-of-file mark of DOS
    lines = data[:_HEAD_BYTES].splitlines(keepends=True)
    header = best_header(first_rows(lines, options.separator), score)
    if header is None:
        raise InputError(
            f"{place} has no header. Start it with one such as {options.terms.header}."
        )
    # Only a file of more bytes than a catalogue may have rows is worth counting.
    rows = line_count(data) - header.end if len(data) > MAX_ITEMS else 0
    check_size(place, rows, len(header.titles))
    frame = _regular_rows(data, header)
    if frame is None:
        body = data[sum(map(len, lines[: header.end])) :]
        frame, _, faults, _ = _irregular_rows(body, header, options.terms, whole=True)
        if faults:
            raise InputError(f"{place}, row {header.row + 1 + min(faults)}, {faults[min(faults)]}")
    if b'"' in data:
        numbers = range(header.row + 1, header.row + 1 + len(frame))
        _note_line_breaks(frame, header, f"{place}, row", numbers, set())
    return Grid.of(frame, place, header.titles, header.row + 1, header.separator)


def delimited_grids(
    blocks: Iterable[Block], place: str, header: Header, terms: Terms
) -> Iterator[Grid]:
    """The rows in blocks of text that follow a header."""
    check_size(place, 0, len(header.titles))
    # Each block gets a header, so that Polars does not judge its width by the first row.
    top = header.separator.join("x" for _ in header.titles).encode() + b"\n"
    rest = Block(b"", 0)  # a row whose quoted cell goes on in the next block
    ragged = False  # whether some row so far has left out its last cell
    noted: set[int] = set()
    for data, line in chain(blocks, [Block(b"", header.end + 1)]):
        block = Block(rest.data + data, rest.line if rest.data else line)
        frame = _regular_rows(top + block.data, header._replace(start=0, end=1))
        faults: dict[int, str] = {}
        if frame is None:
            frame, starts, faults, left = _irregular_rows(
                block.data, header, terms, more=bool(data)
            )
            numbers, rest = starts[:-1] + block.line, Block(left, block.line + starts[-1])
        else:
            numbers, rest = _first_lines(frame, block), Block(b"", 0)
        faults = {numbers[row]: fault for row, fault in faults.items()}
        # A last line that has no end, and fewer cells than every row before it, was cut short.
        unended = len(frame) == 1 and not data.endswith(b"\n")
        if unended and not ragged and 0 < data.count(header.separator.encode()) < frame.width - 1:
            frame, faults = frame.clear(1), {line: "has too few cells."}
        ragged = ragged or frame.to_series(-1).has_nulls()
        if b'"' in block.data and len(frame) < len(block.data.splitlines()):
            _note_line_breaks(frame, header, f"{place}, line", numbers, noted)
        lines = Lines(block, numbers, faults)
        yield Grid.of(frame, place, header.titles, block.line, header.separator, lines)


def _first_lines(frame: pl.DataFrame, block: Block) -> pl.Series:
    """The line on which each row starts."""
    numbers = pl.int_range(block.line, block.line + len(frame), eager=True)
    if b'"' not in block.data or line_count(block.data) == len(frame):
        return numbers
    within = pl.sum_horizontal(pl.all().str.count_matches("\n", literal=True))
    return numbers + frame.select(within.cum_sum() - within).to_series()


def _note_line_breaks(
    frame: pl.DataFrame, header: Header, place: str, numbers: range | pl.Series, noted: set[int]
) -> None:
    """Point out the first cell with a line break in each column that is not yet ``noted``."""
    for index, cells in enumerate(frame.iter_columns()):
        if index not in noted and len(broken := cells.str.contains("[\r\n]").arg_true()):
            noted.add(index)
            notify(
                f"{place} {numbers[broken[0]]}, column {shown(header.titles[index])}, has a line "
                f"break between quotes: {shown(cells[broken[0]])}. If a stray quote has joined "
                'several rows, write that cell in quotes, with its own quote doubled: "12"" disk".'
            )


def line_count(data: bytes) -> int:
    """The line ends in text, several times quicker than ``bytes.count``."""
    codes = np.frombuffer(data, np.uint8)
    parts = np.array_split(codes, len(data) // _HEAD_BYTES + 1)
    return sum(int(np.count_nonzero(part == ord("\n"))) for part in parts)


def first_rows(lines: list[bytes], separator: str | None) -> list[Header]:
    """The rows that could be the header, cut at ``separator`` or else at each usual one."""
    rows = []
    for mark in separator or SEPARATORS:
        texts: Iterable[str] = (line.decode(errors="replace") for line in lines)
        if mark in "\t ":
            top = "".join(islice(texts, 10 * MAX_TITLE_ROWS))
            texts = io.StringIO(_with_strays_escaped(top, mark), newline="")
        reader, start = csv.reader(texts, delimiter=mark, skipinitialspace=True), 0
        with suppress(csv.Error):
            for row, titles in enumerate(islice(reader, MAX_TITLE_ROWS + 1), start=1):
                rows.append(Header(titles, mark, row, start, reader.line_num))
                start = reader.line_num
    return [found for found in rows if "".join(found.titles).strip()]


def best_header(rows: list[Header], score: HeaderScore) -> Header | None:
    """The likeliest of :func:`first_rows`."""
    return max(rows, key=lambda found: header_rank(found.titles, score), default=None)


def _regular_rows(data: bytes, header: Header) -> pl.DataFrame | None:
    """The cells, quickly, if the text keeps RFC 4180; on other text Polars may misread."""
    if header.separator == " " or not _quotes_are_regular(data, header.separator):
        return None
    if b"\r" in data and data.count(b"\r") != data.count(b"\r\n"):
        return None
    schema = {str(k): pl.String for k in range(len(header.titles))}
    try:
        frame = pl.read_csv(
            data,
            has_header=False,
            skip_lines=header.start,
            separator=header.separator,
            schema=schema,
        ).slice(1)
    except pl.exceptions.PolarsError:
        return None
    # Two stray quotes can pass for a pair, but then there is a tab or a line break between them.
    in_doubt = header.separator == "\t" and b'"' in data
    if in_doubt and any(cells.str.contains("[\t\n]").any() for cells in frame.iter_columns()):
        return None
    return frame


def _quotes_are_regular(data: bytes, separator: str) -> bool:
    """Whether each quote starts a cell, ends one, or is doubled within one."""
    if b'"' not in data:
        return True
    codes = np.frombuffer(b"\n" + data + b"\n", np.uint8)
    quotes = np.flatnonzero(codes == ord('"'))
    edge = np.isin(np.arange(256), list(f'"\r\n{separator}'.encode()))
    before, after = codes[quotes[::2] - 1], codes[quotes[1::2] + 1]
    return bool(len(quotes) % 2 == 0 and edge[before].all() and edge[after].all())


def _irregular_rows(
    data: bytes, header: Header, terms: Terms, *, whole: bool = False, more: bool = False
) -> _Cut:
    """The cells of text with stray quotes, padding, old line ends or rows of other lengths.

    Args:
        whole: whether the text is a whole table, which may have remarks and ends at a fault.
        more: whether it is a block of a stream with more to come, so that a quote may be open.
    """
    text, mark, width = data.decode(errors="replace"), header.separator, len(header.titles)
    if mark in "\t ":
        titled = width if header.titles[-1] else width - 1  # a header may end with a separator
        text = _with_strays_escaped(text, mark, titled, more)
    if mark != " " and '"' in text:  # spaces around a quoted cell are only padding
        quoted_cell = rf'(?<![^{re.escape(mark)}\r\n]) *+("(?:[^"]++|"")*+") *'
        text = re.sub(quoted_cell, r"\1", text)
    lines = io.StringIO(text, newline="").readlines()
    rows, starts, faults = _csv_rows(lines, mark, whole, more)
    for index, fault in _mend_long_rows(rows, header, whole):
        faults[index] = (
            f"{fault}. Put quotes around a name or a number that has {mark!r} in it, or set "
            f"{terms.option('separator')}."
        )
    columns = islice(zip_longest(range(width), *rows), width)
    frame = pl.DataFrame(pl.Series(str(cells[0]), cells[1:], pl.String) for cells in columns)
    above = pl.Series([0, *accumulate(line[-1] == "\n" for line in lines)], dtype=pl.Int64)
    rest = "".join(lines[starts[-1] :]).encode()
    return _Cut(frame.select(pl.all().replace("", None)), above[starts], faults, rest)


def _with_strays_escaped(text: str, mark: str, width: int = 0, more: bool = False) -> str:
    """Text in which each cell that starts with a stray quote is written as CSV would have it.

    ``width`` is the number of cells in a row, if that is known. With ``more`` to come, a quote
    that is still open on the last line is left for the next block to settle.
    """
    # Text with no quotes but those around simple cells is passed over in one step.
    simple = rf'(?<![^{mark}\r\n])"[^"\t\r\n]*+"(?![^{mark}\r\n])'
    in_order = re.compile(rf'(?:[^" ]++| ++(?!")| *+{simple})*+')
    opening = re.compile(rf'(?<![^{mark}\r\n]) *+"')
    cell_end = re.compile(rf" *(?:[{mark}\r\n]|$)")

    parts, copied, at = [], 0, 0
    while found := opening.search(text, next(in_order.finditer(text, at)).end()):
        start = found.end() - 1
        if quoted := _QUOTED.match(text, start):
            at = quoted.end()
            if cell_end.match(text, at) and not _spans_cells(text, start, at, mark, width):
                continue
        elif more and not _spans_cells(text, start, len(text) - 1, mark, width):
            break
        at = next(cell_end.finditer(text, start)).start()
        parts += [text[copied:start], '"', text[start:at].replace('"', '""'), '"']
        copied = at
    return "".join([*parts, text[copied:]])


def _spans_cells(text: str, start: int, end: int, mark: str, width: int) -> bool:
    """Whether two quotes are in cells of their own: their lines are whole rows if read plainly."""
    within = text[start:end]
    one_line = "\n" not in within and "\r" not in within
    closes_no_text = within[-2:-1] in (mark, "\r", "\n")  # a cell that is only a quote is unlikely
    if mark not in within or closes_no_text or (one_line and mark == " "):
        return False
    counts, line_end = [], "\n" if "\n" in text else "\r"
    for at in (start, end - 1):
        stop = text.find(line_end, at)
        line = text[text.rfind(line_end, 0, at) + 1 : stop if stop >= 0 else None]
        counts.append(len(line.split(None if mark == " " else mark)))
    return counts[0] == width if one_line else min(counts) >= (width or max(counts))


def _csv_rows(
    lines: list[str], mark: str, whole: bool, more: bool
) -> tuple[list[list[str]], list[int], dict[int, str]]:
    """The rows; the index of the line at which each starts, and then of the next; and faults.

    A line that cannot be cut gives an empty row, and reading starts again at the line after it.
    """
    rows: list[list[str]] = []
    starts = [0]
    faults: dict[int, str] = {}
    while (skipped := starts[-1]) < len(lines) and not (whole and faults):
        coming = map(lines.__getitem__, range(skipped, len(lines)))
        reader = csv.reader(coming, delimiter=mark, skipinitialspace=True, strict=True)
        try:
            for row in reader:
                rows.append(row)
                starts.append(skipped + reader.line_num)
        except csv.Error as error:
            if more and "end of data" in str(error):
                break
            faults[len(rows)] = (
                f"cannot be cut into cells: {error}. A cell that starts with a quote must end "
                'with one, and a quote within it is written "".'
            )
            rows.append([])
            starts.append(starts[-1] + 1)
    return rows, starts, faults


def _mend_long_rows(rows: list[list[str]], header: Header, whole: bool) -> list[tuple[int, str]]:
    """Settle the rows that have more cells than the header. Those at fault are emptied, and listed.

    Extra cells that are empty are harmless, as many programs end each row with a separator. But if
    some row leaves the last column empty, then ``b,1,234,5,`` may be such a row with a stray comma.
    """
    width, faults = len(header.titles), []
    last_may_be_empty = whole and any(len(row) == width and row[0] and not row[-1] for row in rows)
    for index, row in enumerate(rows):
        if len(row) <= width or (whole and row[0].startswith("# ")):
            continue
        if (at := header.spill) is not None:
            end = at + 1 + len(row) - width
            row[at:end] = [header.separator.join(row[at:end])]
        elif "".join(row[width:]).strip() or (last_may_be_empty and any(row)):
            faults.append(
                (index, f"has {len(row):,} cells under a header of {width:,}: {shown(row)}")
            )
            rows[index] = []
    return faults
