"""Tell the format of a log's text, and cut it into grids of a few megabytes.

The format is the one that most of the first lines are in:

- one of the fixed layouts in ``FORMATS``, such as the Common Log Format;
- W3C's extended format, in which a ``#Fields:`` line names the columns;
- JSON lines, in which a nested field has a title such as ``request.uri``;
- or else delimited text, with or without a header.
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
from freshopt.io.logs.columns import INSTANT, header_score
from freshopt.io.logs.operations import operation_kind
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
_REQUEST = r'"(?P<method>(?:[^ "\\]|\\.)*) ?(?P<url>(?:[^ "\\]|\\.)*)(?:[^"\\]|\\.)*"'
_BYTES = r"(?:(?P<bytes>[0-9]+)|-)"
_COMMON = "the Common Log Format"
#: The start of a line in each format. The groups are its columns.
FORMATS = {
    _COMMON: (
        r"^(?:(?P<vhost>[-.0-9A-Za-z_]+(?::[0-9]+|\.[A-Za-z][-0-9A-Za-z]*)) |[^ ]+ )?"
        r"(?P<client>[^ ]+) [^ ]+ [^\[]+ \[(?P<time>[0-9]{2}/[A-Za-z]{3}/[^\]]+)\] "
        rf"{_REQUEST} (?P<status>[0-9]{{3}}) {_BYTES}"
    ),
    # An application load balancer puts the protocol before a classic one's fields.
    "the format of AWS's load balancers": (
        r"^(?:[a-z0-9]+ )?(?P<time>[0-9]{4}-[^ ]+) (?P<elb>[^ ]+) (?P<client>[^ ]+) "
        r"(?P<target>[^ ]+) (?:[-.0-9]+ ){3}(?P<status>[0-9]+|-) [-0-9]+ [-0-9]+ "
        rf"{_BYTES}[0-9]* {_REQUEST}"
    ),
    "the format of S3's access logs": (
        r"^[^ ]+ (?P<s3_bucket>[^ ]+) \[(?P<time>[^\]]+)\] (?P<client>[^ ]+) [^ ]+ [^ ]+ "
        r'(?P<operation>[A-Z0-9]+\.[^ ]+) (?:-|(?P<key>[^ ]+)) (?:-|".*?") '
        r"(?P<status>[0-9]{3}|-) [^ ]+ [-0-9]+ (?P<object_size>[-0-9]+)"
    ),
    "Squid's format": (
        r"^(?P<time>[0-9]{9,10}\.[0-9]+) +[-0-9]+ +(?P<client>[^ ]+) +"
        r"(?P<result>[A-Z_]+)/(?P<status>[0-9]{1,3}) +(?P<bytes>[-0-9]+) +(?P<method>[^ ]+) +"
        r"(?P<url>[^ ]+) +[^ ]"
    ),
}
#: What servers write among their requests: nginx's and Apache's errors, the mark of a rotation,
#: and Caddy's records of its own affairs, some of which have a method and a URI.
_OTHER_RECORDS = (
    r"^[0-9]{4}/[0-9]{2}/[0-9]{2} [0-9:]{8} \[[a-z]+\] |^\[[A-Z][a-z]{2} [A-Z][a-z]{2} [^\]]+\] \["
    r"|^[^\"]*logfile turned over"
)
_CADDYS_OWN = r'"logger": *"(?:admin(?:\.api)?"|(?:tls|pki|http\.log\.error|http\.handlers)[."])'
_W3C_FIELDS = "#Fields:"
_JSON_LINE = r'^\s*\{\s*"'
#: Fields are looked for in this many of a block's first lines, in as many spread over it, and
#: in the first line with each number of quotes, which finds a field that few records have.
_SAMPLE = 50
#: Bounds on the fields, as some records have names that are data.
_MOST_FIELDS, _MOST_DEPTH = 500, 4
#: What nginx writes that is not JSON: \x22 without escape=json, and nothing, - or 000 for a number.
_ESCAPE = re.compile(r"\\\\|\\(?=x)")
_NUMBER = re.compile(r'(?<=[^\\]":) *(-?|0\d+) *(?=[,}])')
_Field = tuple[str, ...]


def text_grids(chunks: Iterable[bytes], place: str, options: LogOptions) -> Iterator[Grid]:
    """The rows of UTF-8 text, a block at a time; none if it is blank."""
    blocks = _whole_lines(chunks, place)
    first, head = [], b""
    while len(head) < _HEAD_BYTES and (block := next(blocks, None)):
        first.append(block)
        head += block.data[:_HEAD_BYTES]
    blocks, lines = itertools.chain(first, blocks), head.splitlines(keepends=True)
    name = _format(lines, options)
    if name == "JSON":
        yield from _json_grids(blocks, place, partial(header_score, options=options))
    elif name == "W3C":
        yield from _w3c_grids(blocks, place)
    elif name is not None:
        yield from _fixed_grids(blocks, place, name)
    elif header := _find_header(lines, options):
        yield from delimited_grids(
            _after(blocks, sum(map(len, lines[: header.end]))), place, header, LOG
        )


def _whole_lines(chunks: Iterable[bytes], place: str) -> Iterator[Block]:
    rest, line = b"", 1
    for chunk in chunks:
        if re.match(rb'\s*(\[\s*\{\s*"|\{\s*\n\s*")', chunk) and line == 1:
            raise InputError(
                f"{place} is JSON, but not with one object on each line. Rewrite it so, as "
                "jq -c does."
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


def _format(lines: list[bytes], options: LogOptions) -> str | None:
    """The name of the format that most of the first lines are in; None for delimited text."""
    lines = [line for line in lines if line.strip()][:MAX_TITLE_ROWS]
    texts = pl.Series([line.strip().decode(errors="replace") for line in lines], dtype=pl.String)
    patterns = {"W3C": f"^{_W3C_FIELDS}", "JSON": _JSON_LINE, **FORMATS}
    if (options.key or "").isdigit():  # the user has counted the cells between spaces
        patterns = {name: patterns[name] for name in ("W3C", "JSON", _COMMON)}
    matches = {name: texts.str.contains(pattern) for name, pattern in patterns.items()}
    name = "W3C" if matches["W3C"].any() else max(matches, key=lambda name: matches[name].sum())
    if not matches[name].any():
        return None
    # A table with a header may have such lines in its cells, or a remark that starts like one.
    above = lines[: matches[name].arg_true()[0] + (3 if name == "W3C" else 0)]
    rows = first_rows([line for line in above if not line.startswith(b"#")], ",;\t|")
    return None if any(header_score(row.titles, options) >= 2 for row in rows) else name


def _find_header(lines: list[bytes], options: LogOptions) -> Header | None:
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
        return best if score(best.titles) else _by_contents(plain, options) or best
    cells, top = events[0].titles, min(row.start for row in plain)
    if _is_twitter(cells) and (len(cells) == len(_TWITTER) or not _is_event(cells, options)):
        return Header(list(_TWITTER), events[0].separator, 0, top, top, spill=1)
    return Header([f"column {k + 1}" for k in range(len(cells))], events[0].separator, 0, top, top)


def _by_contents(rows: list[Header], options: LogOptions) -> Header | None:
    """Titles for a list of URLs that has none, with perhaps a time and an operation beside each."""

    def title(cell: str) -> str:
        patterns = {"url": r"^(/|https?://)\S*$", "time": INSTANT}
        found = (name for name, pattern in patterns.items() if re.search(pattern, cell))
        return next(found, "op" if operation_kind(cell.lower(), options) else "")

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
        role: row[int(number) - 1].strip().lower()
        for role, number in numbers.items()
        if number in map(str, range(1, len(row) + 1))
    }
    if "key" not in cells:
        return False
    if "time" in cells:
        return bool(re.match(r"\W*\d|.*\d:\d", cells["time"]))
    if "op" in cells:
        return operation_kind(cells["op"], options) is not None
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


def faults(lines: pl.DataFrame, why: str) -> dict[int, str]:
    """The same complaint about each of some lines."""
    return {line: f"is {shown(text)}, {why}" for text, line in lines["text", "line"].iter_rows()}


def _fixed_grids(blocks: Iterable[Block], place: str, name: str) -> Iterator[Grid]:
    """The fields of one of :data:`FORMATS`. A request that names nothing has the operation -."""
    for block in blocks:
        lines = _numbered_lines(block)
        frame = lines["text"].str.strip_chars().str.extract_groups(FORMATS[name]).struct.unnest()
        sound = frame["time"].is_not_null()
        bad, others = _without_other_records(lines.filter(~sound))
        op, key = ("method", "url") if "url" in frame else ("operation", "key")
        named = (pl.col(key) != "") & pl.col(op).str.contains("^[A-Z_-][A-Z0-9._-]*$")
        frame = frame.filter(sound).with_columns(pl.when(named).then(op).otherwise(pl.lit("-")))
        # With the virtual host last, the other columns have the same numbers whether it is there.
        frame = frame.select(pl.exclude("vhost"), pl.col("^vhost$"))
        why = f"which is not in {name}, as other lines are. Correct it, or delete it."
        found = Lines(block, lines["line"].filter(sound), faults(bad, why), others)
        yield Grid.of(frame, place, frame.columns, block.line, lines=found)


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
    found = Lines(block, lines["line"].filter(sound), faults(lines.filter(~sound), why))
    cells, width = cells.filter(sound), len(titles)

    def column(index: int) -> Cells:
        if index == width:
            clock = column(titles.index("time")).text
            return Cells.of(_dates(lines["date"].filter(sound), clock))
        values = cells.list.get(index)
        if values.str.starts_with('"').any():
            values = values.str.replace(r'^"(.*)"$', "${1}")
        return Cells.of(values.replace("-", None))

    dateless = "time" in titles and "date" not in titles and lines["date"][0]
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


def _json_grids(blocks: Iterable[Block], place: str, score: HeaderScore) -> Iterator[Grid]:
    """One object a line. The columns are the fields of the records that look most like events."""
    fields: dict[_Field, None] = {}
    needed = 0
    for block in blocks:
        lines, others = _without_other_records(_numbered_lines(block))
        text = lines["text"]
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
        bad = faults(lines.filter(text.is_null()), why)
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
        if isinstance(value, list) or not name.isprintable():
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
        columns[str(number)] = column
    return pl.DataFrame(columns)
