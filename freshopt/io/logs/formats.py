"""Tell the format of a log's text, and cut it into grids of a few megabytes.

The format is the one that ``--log-format`` gives, or else the one that most of the first lines are
in:

- one of the fixed ``layouts``, such as the Common Log Format;
- W3C's extended format, in which a ``#Fields:`` line names the columns;
- JSON lines, in which a nested field has a title such as ``request.uri``;
- or else delimited text, with or without a header.

Syslog and Docker put text of their own before each line. It is dropped from the lines of JSON and
of the built-in layouts.
"""

import itertools
import json
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import polars as pl

from freshopt.core.errors import InputError
from freshopt.core.validate import shown
from freshopt.io.ceilings import MAX_LINE_BYTES, MAX_TITLE_ROWS
from freshopt.io.logs.columns import INSTANT, header_score, jq_command
from freshopt.io.logs.layouts import (
    BUILT_IN,
    COMMON,
    FIELD,
    LineFormat,
    given_format,
    misfit,
    suggested_layout,
)
from freshopt.io.logs.operations import REQUEST_LINE, operation_kind, split_requests
from freshopt.io.logs.options import LOG, LogOptions
from freshopt.io.tables.delimited import (
    Header,
    best_header,
    delimited_grids,
    first_rows,
    line_count,
)
from freshopt.io.tables.grid import Block, Cells, Grid, HeaderScore, Lines, check_size
from freshopt.io.tables.reader import collecting

#: The format is told from this much.
_HEAD_BYTES = 1 << 18
#: Twitter's traces have no header. These are their columns.
_TWITTER = ("timestamp", "key", "key size", "value size", "client id", "operation", "TTL")
#: What servers write among their requests: nginx's and Apache's errors, the mark of a rotation,
#: and Caddy's records of its own affairs, some of which have a method and a URI.
_OTHER_RECORDS = (
    r'^[^"]*(?:[0-9]{4}/[0-9]{2}/[0-9]{2} [0-9:]{8} \[[a-z]+\] '
    r"|\[[A-Z][a-z]{2} [A-Z][a-z]{2} [^\]]+\] \[|logfile turned over)"
)
_CADDYS_OWN = r'"logger": *"(?:admin(?:\.api)?"|(?:tls|pki|http\.log\.error|http\.handlers)[."])'
_W3C_FIELDS = "#Fields:"
_JSON_LINE = r'^\s*\{\s*"'
_PREFIXED_JSON = r'^[^{]*\{\s*".*\}$'
#: How JSON starts if it does not have an object on each line, and the filter that makes it so.
_OTHER_JSON = {
    rb'\s*\[\s*\{\s*"': ".[]",
    rb'\s*\{\s*"((?i:records|events|entries|logs|results?))"\s*:\s*\[\s*\{': ".{}[]",
    rb'\s*\{\s*\n\s*"': ".",
}
#: The most fields after the Common Log Format's own that become columns.
_MOST_EXTRAS = 16
#: Fields are looked for in this many of a block's first lines, in as many spread over it, and
#: in the first line with each number of quotes, which finds a field that few records have.
_SAMPLE = 50
#: Bounds on the fields, as some records have names that are data.
_MOST_FIELDS, _MOST_DEPTH = 500, 4
#: Lists are no columns, but for these headers, which some servers log as lists of one.
_SIZE_HEADER = re.compile("(?i)content-length|(content-)?range")
#: What nginx writes that is not JSON: \x22 without escape=json, and nothing, - or 000 for a number.
_ESCAPE = re.compile(r"\\\\|\\(?=x)")
_NUMBER = re.compile(r'(?<=[^\\]":) *(-?|0\d+) *(?=[,}])')
_Field = tuple[str, ...]


def text_grids(
    chunks: Iterable[bytes], place: str, options: LogOptions, updates: bool = False
) -> Iterator[Grid]:
    """The rows of UTF-8 text, a block at a time; none if it is blank."""
    blocks = _whole_lines(chunks, place)
    first, head = [], b""
    while len(head) < _HEAD_BYTES and (block := next(blocks, None)):
        first.append(block)
        head += block.data[:_HEAD_BYTES]
    blocks, lines = itertools.chain(first, blocks), head.splitlines(keepends=True)
    form = _given_format(lines, place, options, updates) or _format(lines, options)
    if isinstance(form, LineFormat):
        yield from _fixed_grids(blocks, place, form)
    elif form == "W3C":
        yield from _w3c_grids(blocks, place)
    elif form is not None:
        score = partial(header_score, options=options)
        yield from _json_grids(blocks, place, score, prefixed=form != "JSON")
    elif header := _find_header(lines, place, options):
        body = _after(blocks, sum(map(len, lines[: header.end])))
        yield from delimited_grids(body, place, header, LOG)


def _whole_lines(chunks: Iterable[bytes], place: str) -> Iterator[Block]:
    rest, line = b"", 1
    for chunk in chunks:
        for start, picker in _OTHER_JSON.items() if line == 1 and not rest else ():
            if found := re.match(start, chunk):
                picker = picker.format(*map(bytes.decode, found.groups()))
                command = jq_command(f"-c '{picker}'", place, "events.jsonl")
                raise InputError(
                    f"{place} is JSON, but not with one object on each line. Rewrite it: {command}"
                )
        text = rest + chunk
        if b"\n" not in text:  # old line ends, unless the last is half of a new one
            text = text[:-1].replace(b"\r", b"\n") + text[-1:]
        cut = text.rfind(b"\n") + 1
        rest = text[cut:]
        if len(rest) > MAX_LINE_BYTES:
            raise InputError(
                f"{place} has a line of over {MAX_LINE_BYTES:,} bytes. Give a line for each event."
            )
        if cut:
            yield Block(text[:cut], line)
            line += line_count(text)
    if rest := rest.removesuffix(b"\x1a"):
        yield Block(rest + b"\n" * rest.endswith(b"\r"), line)


def _after(blocks: Iterable[Block], skip: int) -> Iterator[Block]:
    """The text that follows some bytes."""
    for data, line in blocks:
        if skip < len(data):
            yield Block(data[skip:], line + data.count(b"\n", 0, skip))
        skip = max(skip - len(data), 0)


def _texts(lines: list[bytes]) -> pl.Series:
    """The first lines that are not blank."""
    texts = [line.decode(errors="replace").strip(" \r\n") for line in lines[:1000] if line.strip()]
    return pl.Series(texts[:MAX_TITLE_ROWS], dtype=pl.String)


def _given_format(
    lines: list[bytes], place: str, options: LogOptions, updates: bool
) -> LineFormat | None:
    """The format of ``--log-format``. A log of updates has it only if most of its lines fit."""
    if options.log_format is None:
        return None
    form = given_format(options.log_format)
    texts = _texts([line for line in lines if not line.startswith(b"#")])
    fitting = form.fits(texts).sum()
    if updates:
        return form if 2 * fitting > len(texts) else None
    if len(texts) and not fitting:
        why = misfit(form, texts[len(texts) // 2])
        raise InputError(f"The lines of {place} do not fit --log-format. {why}")
    return form


def _format(lines: list[bytes], options: LogOptions) -> LineFormat | str | None:
    """The format that most of the first lines are in; None for delimited text."""
    texts = _texts(lines)
    counted = (options.key or "").isdigit()  # then the user has counted the cells between spaces
    fits: list[tuple[LineFormat | str, pl.Series]] = [("JSON", texts.str.contains(_JSON_LINE))]
    fits += [(form, form.fits(texts)) for form in ([COMMON] if counted else BUILT_IN)]
    if not counted:
        fits.append(("JSON after a prefix", texts.str.contains(_PREFIXED_JSON)))
    form, fitting = max(fits, key=lambda pair: pair[1].sum())
    if (fields := texts.str.starts_with(_W3C_FIELDS)).any():
        form, fitting = "W3C", fields
    if not fitting.any():
        return None
    # A table with a header may have such lines in its cells, or a remark that starts like one.
    above = texts[: fitting.arg_true()[0] + (3 if form == "W3C" else 0)]
    rows = first_rows([f"{text}\n".encode() for text in above if text[0] != "#"], ",;\t|")
    return None if any(header_score(row.titles, options) >= 2 for row in rows) else form


def _find_header(lines: list[bytes], place: str, options: LogOptions) -> Header | None:
    """The row of titles; or, if there is none, titles of our own that stand above the events."""
    score = partial(header_score, options=options)
    rows = first_rows(lines, options.separator)
    plain = [row for row in rows if not lines[row.start].startswith(b"#")]
    candidates = (row if row in plain else _commented(row, plain) for row in rows)
    best = best_header([row for row in candidates if row], score)
    if best is None or score(best.titles) >= 2:
        return best
    # The titles say little. Find the first event: a row of its shape above it is the header.
    events = [row for row in plain if _is_twitter(row.titles) or _is_event(row.titles, options)]
    events = [row for row in events if row.start == min(event.start for event in events)]
    for event, row in itertools.product(events, reversed(plain)):
        if row.start < event.start and _shape(row) == _shape(event):
            return row
    if not events:
        if not any(re.search(INSTANT, text) for text in (*best.titles, " ".join(best.titles))):
            return best if score(best.titles) else _by_contents(plain, options) or best
        return _without_header(lines, plain, place, options)  # a row with a time is an event
    cells, top = events[0].titles, min(row.start for row in plain)
    if _is_twitter(cells) and (len(cells) == len(_TWITTER) or not _is_event(cells, options)):
        return Header(list(_TWITTER), events[0].separator, 0, top, top, spill=1)
    return Header([f"column {k + 1}" for k in range(len(cells))], events[0].separator, 0, top, top)


def _without_header(
    lines: list[bytes], rows: list[Header], place: str, options: LogOptions
) -> Header:
    """Titles for events whose cells show what they are; or a refusal that offers a layout."""
    layout = None if options.separator else suggested_layout(_texts(lines), options)
    listing = _by_contents(rows, options)
    if listing and "$request" not in (layout or ""):  # beside a request line, a URL is a referrer
        return listing
    remedy = "Give its columns by number, as in --time 1 --key 2 --op 3, or use --log-format."
    if layout:
        remedy = (
            "Describe its lines, with $name for a column and $_ for one to skip. They seem to fit "
            f"--log-format '{layout}'"
        )
    raise InputError(f"{place} has no header, and is in no format that freshopt knows. {remedy}")


def _by_contents(rows: list[Header], options: LogOptions) -> Header | None:
    """Titles for a list of URLs that has none, with perhaps a time and an operation beside each."""

    def title(cell: str) -> str:
        patterns = {"url": r"^(/|https?://)\S*$", "time": INSTANT}
        found = (name for name, pattern in patterns.items() if re.search(pattern, cell))
        return next(found, "op" if cell != "-" and operation_kind(cell.lower(), options) else "")

    tops = [row for row in rows if row.start == rows[0].start]
    for top in sorted(tops, key=lambda row: len(row.titles) == 1):
        titles = [title(cell.strip()) or f"column {k + 1}" for k, cell in enumerate(top.titles)]
        if "url" in titles:
            return Header(titles, top.separator, 0, top.start, top.start)
    return None


def _shape(row: Header) -> tuple[str, int]:
    return row.separator, len(row.titles)


def _commented(row: Header, plain: list[Header]) -> Header | None:
    """A comment as a header, if it has a title for each cell of the row below."""
    below = (r for r in plain if r.separator == row.separator and r.start > row.start)
    width = len(next(below, row).titles)
    if row.separator != " ":
        return row if 1 < width <= len(row.titles) else None
    marks = len(row.titles) - width  # such as the # of "# time key op"
    return row._replace(titles=row.titles[marks:]) if marks in (0, 1) else None


def _is_twitter(row: list[str]) -> bool:
    """Whether a row has the shape of Twitter's, whose keys may hold unquoted commas."""
    cells = "\n".join(cell.strip() for cell in (*row[:1], *row[-5:]))
    return len(row) >= len(_TWITTER) and bool(
        re.fullmatch(r"[\d.]+\n\d+\n\d+\n.*\n[A-Za-z_]+\n-?\d+", cells)
    )


def _is_event(row: list[str], options: LogOptions) -> bool:
    """Whether a row is data, where the options give columns by number."""
    numbers = {role: getattr(options, role) or "" for role in ("time", "key", "op")}
    cells = {
        role: row[int(number) - 1].strip()
        for role, number in numbers.items()
        if number in map(str, range(1, len(row) + 1))
    }
    if any(re.search(REQUEST_LINE, cell) for cell in cells.values()):
        return True
    if "key" not in cells:
        return False
    if "time" in cells:
        return bool(re.match(r"\W*\d|.*\d:\d", cells["time"]))
    if "op" in cells:
        return operation_kind(cells["op"].lower(), options) is not None
    return not header_score(row, options)


def _numbered_lines(block: Block) -> pl.DataFrame:
    """The ``line`` and the trimmed ``text`` of each line that is not blank."""
    texts = pl.Series("text", block.data.decode().split("\n")).str.strip_chars(" \r\ufeff")
    lines = texts.to_frame().with_columns(line=pl.int_range(pl.len()) + block.line)
    return lines.filter(pl.col("text").str.contains(r"\S"))


def _without_other_records(lines: pl.DataFrame) -> tuple[pl.DataFrame, int]:
    """The lines that may be requests, and how many are known to be something else."""
    other = lines["text"].str.contains(_OTHER_RECORDS) | lines["text"].str.contains(_CADDYS_OWN)
    return lines.filter(~other), int(other.sum())


def _faults(lines: pl.DataFrame, why: str) -> dict[int, str]:
    """The same complaint about each of some lines."""
    return {line: f"is {shown(text)}, {why}" for text, line in lines["text", "line"].iter_rows()}


def _fixed_grids(blocks: Iterable[Block], place: str, form: LineFormat) -> Iterator[Grid]:
    """The columns of a fixed layout, and then any further fields that its lines end with."""
    why = f"which is not in {form.name}, as other lines are. Correct it, or delete it."
    why = why if form.built_in else "which does not fit --log-format."
    titles = list(form.titles)
    for block in blocks:
        lines = _numbered_lines(block)
        frame = form.cut(lines["text"])
        unfit = lines.filter(~pl.int_range(pl.len()).is_in(frame["@row"].cast(pl.Int64).implode()))
        bad, others = _without_other_records(unfit)
        if form.built_in and "request" in frame:
            method, url = split_requests(frame["request"])
            frame = frame.with_columns(method=method, url=url)
        if form.built_in and "operation" in frame:  # an operation on no object has the key -
            frame = frame.with_columns(
                operation=pl.when(pl.col("key") == "-").then("key").otherwise("operation")
            )
        if form is COMMON and len(titles) == len(form.titles):
            extras = _extra_fields(frame.head(_SAMPLE)).list.len().drop_nulls().to_list()
            last = len(titles) + min(max(extras, default=0), _MOST_EXTRAS)
            titles += [f"column {number}" for number in range(len(titles) + 1, last + 1)]
        found = Lines(block, lines["line"].gather(frame["@row"]), _faults(bad, why), others)
        yield Grid(place, [*titles], block.line, partial(_fixed_column, frame, form), lines=found)


def _fixed_column(frame: pl.DataFrame, form: LineFormat, index: int) -> Cells:
    if index >= len(form.titles):
        values = _extra_fields(frame).list.get(index - len(form.titles), null_on_oob=True)
        return Cells.of(values.str.replace(r"^\w+=", "").str.strip_chars('"[]'))
    nothing = pl.Series(dtype=pl.String).clear(len(frame))
    return Cells.of(frame.get_column(form.titles[index], default=nothing))


def _extra_fields(frame: pl.DataFrame) -> pl.Series:
    """What follows the status and the size in the Common Log Format, such as a site's name."""
    rest = frame["@text"].str.replace(r'^.*?" +(?:[0-9]{3}|-) +[-0-9]+', "")
    return rest.str.extract_all(FIELD)


def _w3c_grids(blocks: Iterable[Block], place: str) -> Iterator[Grid]:
    """The extended format, in which each ``#Fields:`` line names the columns of those below."""
    text, above = pl.col("text"), {"fields": "", "date": ""}
    for block in blocks:
        lines = _numbered_lines(block).with_columns(
            pl.when(text.str.starts_with(mark))
            .then(text.str.slice(len(mark)).str.strip_chars())
            .forward_fill()
            .fill_null(pl.lit(above[name]))
            .alias(name)
            for name, mark in (("fields", _W3C_FIELDS), ("date", "#Date:"))
        )
        above = lines.row(-1, named=True) if len(lines) else above
        rows = lines.filter(~text.str.starts_with("#")).with_columns(run=pl.col("fields").rle_id())
        for part in rows.partition_by("run") if len(rows) else ():
            yield _w3c_grid(part, block, place)


def _w3c_grid(lines: pl.DataFrame, block: Block, place: str) -> Grid:
    fields, text = lines["fields"][0], lines["text"]
    titles = fields.replace(",", " ").split()
    check_size(place, 0, len(titles))
    mark = "," if "," in fields else "\t" if 2 * text.str.contains("\t").sum() > len(text) else " "
    cells = text.str.split(mark)
    if (odd := cells.list.len() != len(titles)).any():  # quoted strings, or padding
        cells = text.str.extract_all(rf'(?:"[^"]*")+|[^\t{mark}]+').zip_with(odd, cells)
    sound = cells.list.len() == len(titles)
    why = (
        f"which lacks the {len(titles)} fields that {_W3C_FIELDS} names. Correct it, or delete it."
    )
    why = why if titles else f"but no {_W3C_FIELDS} line is above it. Put one there."
    found = Lines(block, lines["line"].filter(sound), _faults(lines.filter(~sound), why))
    cells, width = cells.filter(sound), len(titles)

    def column(index: int) -> Cells:
        if index == width:
            clock = column(titles.index("time")).text
            return Cells.of(_dates(lines["date"].filter(sound), clock))
        values = cells.list.get(index)
        if values.str.starts_with('"').any():
            values = values.str.replace(r'^"(.*)"$', "${1}")
        return Cells.of(values if "status" in titles[index].lower() else values.replace("-", None))

    dateless = (
        "time" in titles and not any(t.startswith("date") for t in titles) and lines["date"][0]
    )
    header = [*titles, "date"] if dateless else titles
    return Grid(place, header, block.line, column, lines=found)


def _dates(starts: pl.Series, clock: pl.Series) -> pl.Series:
    """The days of times that follow ``#Date:`` lines. One well before its line's is a day on."""
    start = pl.coalesce(
        pl.lit(starts).str.to_datetime(f"{day} %H:%M:%S", strict=False)
        for day in ("%Y-%m-%d", "%d-%b-%Y")
    )
    hour = pl.lit(clock).str.extract("^([0-9]+):").cast(pl.Int64, strict=False)
    day = start + pl.duration(days=(hour + 1 < start.dt.hour()).cast(pl.Int64))
    return pl.select(day.dt.to_string("%Y-%m-%d")).to_series()


def _json_grids(
    blocks: Iterable[Block], place: str, score: HeaderScore, prefixed: bool
) -> Iterator[Grid]:
    """One object a line. The columns are the fields of the records that look most like events."""
    fields: dict[_Field, None] = {}
    needed = 0
    for block in blocks:
        lines, others = _without_other_records(_numbered_lines(block))
        text = lines["text"].str.replace(r"^[^{]+\{", "{") if prefixed else lines["text"]
        novel = text.filter(text.str.count_matches('"', literal=True).is_first_distinct())
        spread = text.gather_every(len(text) // _SAMPLE + 1)
        sample = (*text.head(_SAMPLE), *spread, *text.tail(1), *novel.head(4 * _SAMPLE))
        shapes = dict.fromkeys(tuple(_fields(_record(line) or {})) for line in sample)
        scores = {shape: score([".".join(field) for field in shape]) for shape in shapes}
        needed = min(max([needed, *scores.values()]), 3)  # a time, a key and an operation
        for shape in (shape for shape in shapes if scores[shape] >= needed):
            fields |= dict.fromkeys(sorted(shape, key=len)[: _MOST_FIELDS - len(fields)])
        parents = {field[:k] for field in fields for k in range(1, len(field))}
        columns = [field for field in fields if field not in parents]
        frame = None
        if text.str.starts_with("{").all():
            with suppress(pl.exceptions.PolarsError):
                frame = _read(text, columns)
        if frame is None:
            records = (_record(line) for line in text)
            text = pl.Series([r if r is None else json.dumps(r) for r in records], dtype=pl.String)
            with collecting(f"{place}, from line {block.line},"):
                frame = _read(text.drop_nulls(), columns)
        why = "which is not a JSON object. Give one whole object on each line."
        bad = _faults(lines.filter(text.is_null()), why)
        found = Lines(block, lines["line"].filter(text.is_not_null()), bad, others, closed=True)
        yield Grid.of(frame, place, [".".join(field) for field in columns], block.line, lines=found)


def _record(line: str) -> dict[str, Any] | None:
    """The object on a line, with its numbers as text; or None."""
    for _ in range(2):
        with suppress(ValueError, RecursionError):
            record = json.loads(
                line, strict=False, parse_int=str, parse_float=str, parse_constant=str
            )
            return record if isinstance(record, dict) else None
        line = _NUMBER.sub(r'"\1"', _ESCAPE.sub(r"\\\\", line))
    return None


def _fields(record: dict[str, Any], above: _Field = ()) -> Iterator[_Field]:
    for name, value in record.items():
        if (isinstance(value, list) and not _SIZE_HEADER.fullmatch(name)) or not name.isprintable():
            continue
        if not isinstance(value, dict):
            yield (*above, name)
        elif len(above) + 1 < _MOST_DEPTH:
            yield from _fields(value, (*above, name))


def _schema(fields: list[_Field]) -> dict[str, Any]:
    within: dict[str, list[_Field]] = {}
    for name, *rest in fields:
        within.setdefault(name, []).append(tuple(rest))
    return {k: pl.Struct(_schema(rest)) if rest[0] else pl.String for k, rest in within.items()}


def _read(lines: pl.Series, fields: list[_Field]) -> pl.DataFrame:
    """A column of text for each field, with null where a record lacks it."""
    data = b"\n" + lines.str.join("\n").item().encode()
    frame = pl.read_ndjson(data, schema=_schema(fields) or {"": pl.String}, ignore_errors=True)
    columns = {}
    for number, (name, *rest) in enumerate(fields):
        column = frame.get_column(name)
        for inner in rest:
            column = column.struct.unnest().get_column(inner)
        if _SIZE_HEADER.fullmatch([name, *rest][-1]):
            column = column.str.strip_chars('[ "]')
        columns[str(number)] = column
    return pl.DataFrame(columns)
