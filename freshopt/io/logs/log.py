"""A log of requests, and any log of updates beside it, as a stream of checked events.

A log may be in several parts, each a file or a frame. A glance at each tells when it starts, and
they are then read in that order.
"""

import itertools
import math
import os
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import closing, suppress
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from typing import Any, TypeVar

import polars as pl

from freshopt.core.errors import InputError
from freshopt.core.notes import muted
from freshopt.core.validate import shown
from freshopt.io.logs import keys
from freshopt.io.logs.columns import header_score
from freshopt.io.logs.events import EventReader
from freshopt.io.logs.formats import text_grids
from freshopt.io.logs.operations import FAILED, NOT_A_REQUEST, UNWANTED
from freshopt.io.logs.options import LOG, LogOptions
from freshopt.io.logs.rows import Damage
from freshopt.io.logs.sizes import SIZES
from freshopt.io.logs.times import Timeline
from freshopt.io.tables.delimited import SEPARATORS
from freshopt.io.tables.grid import Grid
from freshopt.io.tables.options import TableOptions
from freshopt.io.tables.reader import STDIN, stream_table
from freshopt.io.text import byte_chunks, file_name

#: The bytes that are read to find when a file starts.
_GLANCE = 1 << 16
_Block = TypeVar("_Block")
#: Files that agree in this many first bytes are taken for copies.
_COMPARED = 1 << 16


class Log:
    """One pass over a log: a path, a frame or a list of them. Its totals are complete at the end.

    Events are frames of ``key``, ``write`` and ``count``; and, where the log has them, ``time``
    (in seconds from the first row), ``cache``, and ``size`` with ``whole`` (see ``sizes``). Files
    come in the order of their first times, and the rows of each in their own.

    Attributes:
        place: what messages call it.
        paths: its files, and those of the updates.
        rereadable: whether another pass is possible.
        sites: what was put before the keys to tell sites apart.
        damage: the lines that were passed over.
    """

    def __init__(
        self, source: Any, options: LogOptions, progress: Callable[[int], None] | None = None
    ) -> None:
        self._sources = sources(source)
        self._update_sources = [] if options.updates is None else sources(options.updates)
        more = len(self._sources) - 1
        self.place = _source_name(self._sources[0]) + (f" (and {more:,} more)" if more else "")
        self.paths = log_paths(self._sources, self._update_sources or None)
        self.rereadable = not any(map(_is_stream, self._sources + self._update_sources))
        self.sites: set[str] = set()
        self.damage, self._timeline = Damage(bool(options.skip_bad)), Timeline()
        self._requests = EventReader(options, self._timeline, self.damage)
        self._updates = EventReader(options, self._timeline, self.damage, updates=True)
        self._options, self._progress, self._given = options, progress, 0
        #: In a replay, the sites that the items' names start with.
        self._named: set[str] | None = None
        #: How many updates match no item, and the first one's key.
        self._strange: tuple[int, str] = 0, ""
        #: Whether some key has a query; and a key that ends in ?, as if it had lost one.
        self._has_queries, self._stripped = False, ""

    @property
    def columns(self) -> dict[str, str]:
        """The title of the column read for each role. The best column of sizes is ``size``."""
        columns = dict(self._requests.columns)
        if not self.sites:
            columns.pop("host", None)
        sizes = [role for role in SIZES if role in columns]
        names = {"status_column": "status", "size": "bytes_sent"} | dict.fromkeys(sizes[:1], "size")
        return {names.get(role, role): title for role, title in columns.items()}

    @property
    def first_event(self) -> dict[str, Any]:
        """The first request as it was read, but for its key. A date is in ISO 8601 and UTC."""
        first, time = self._requests.first, None
        if "time" in first:
            time = float(self._timeline.origin or 0) + first["time"]
            if time < -1e9:  # the log gives no year
                time = None
            elif 1e8 < time < 1e10:
                time = datetime.fromtimestamp(time, UTC).isoformat().replace("+00:00", "Z")
        return {
            "op": first["op"] if "op" in self._requests.columns else None,
            "kind": "write" if first["write"] else "read",
            "time": time,
            "status": first.get("status_column"),
            "size": first.get("size"),
            "cache": first.get("cache"),
        }

    @property
    def operations(self) -> dict[str, dict[str, int]]:
        """The events of each operation, under ``reads``, ``writes`` or ``ignore``."""
        both = {kind: seen.copy() for kind, seen in self._requests.operations.items()}
        for kind, seen in both.items():
            seen.update(self._updates.operations[kind])
        return {kind: dict(seen) for kind, seen in both.items()}

    def total(self, kind: str) -> int:
        """The number of events of a kind."""
        return sum(self.operations[kind].values())

    def duration(self) -> float | None:
        """The seconds that the requests cover: as given, or from their first time to their last."""
        span, given = self._requests.span, self._options.duration
        if span.ends is None:
            return given
        return span.duration(self.place, given, self._timeline.whole_days, len(self._sources))

    def update_span(self) -> float:
        """The seconds from the first row of the updates to their last."""
        first, last = self._updates.span.ends or (0.0, 0.0)
        return last - first

    def batches(self, names: Sequence[str] = ()) -> Iterator[pl.DataFrame]:
        """The events of a replay, with keys spelt as items' ``names``.

        They are the requests, and then the updates that fall within their time.
        """
        known = pl.Series(names, dtype=pl.String)
        yield from self.requests(known)
        self._updates.window = self._requests.span.ends
        for events in self.updates(known):
            if "time" not in events or not self._updates.window:
                raise InputError(
                    "--updates can be replayed only if both logs have times. Add a column titled "
                    "time."
                )
            yield events

    def requests(self, names: pl.Series | None = None) -> Iterator[pl.DataFrame]:
        """The log's own events. A key starts with its site, unless ``names`` lack that site."""
        for events in self._read(self._sources, self._requests, self._options):
            if "site" in events:
                self.sites.update(events["site"].drop_nulls().unique())
                site = pl.col("site")
                if names is not None:
                    self._named = keys.sites_of(names) if self._named is None else self._named
                    site = pl.when(site.is_in(list(self._named & self.sites))).then(site)
                events = events.with_columns(key=site.fill_null("") + pl.col("key")).drop("site")
            if not self._has_queries:
                marked = events["key"].filter(events["key"].str.contains("?", literal=True))
                self._has_queries = not marked.str.ends_with("?").all()
                self._stripped = self._stripped or next(iter(marked), "")
            yield events
        if not self.total("reads") + self.total("writes"):
            ignored = ", ".join(self.operations["ignore"])
            why = f"Its rows are all ignored ({ignored}). See --op and --reads." if ignored else ""
            why = " ".join(self.notes()) or why or "Give a row for each event, such as time,key,op."
            raise InputError(f"{self.place} has no reads or writes. {why}")

    def updates(self, names: pl.Series) -> Iterator[pl.DataFrame]:
        """The writes in the log of updates, under the ``names`` of the items that they change."""
        marks = (self._options.separator or "") + SEPARATORS
        options = replace(self._options, sheet=None, encoding=None, separator=marks)
        known = keys.Names(names, self.sites, self._requests.columns.get("host") == "s3_bucket")
        for events in self._read(self._update_sources, self._updates, options):
            if "site" in events:
                key = pl.col("site").fill_null("") + pl.col("key")
                events = events.with_columns(key=key).drop("site")
            events = known.respelt(events)
            if len(strange := events.filter(~pl.col("known"))):
                count, first = self._strange
                self._strange = count + int(strange["count"].sum()), first or strange["key"][0]
            cache = {"cache": pl.lit(None, pl.String)} if self._options.cache else {}
            yield events.drop("known").with_columns(**cache)

    def notes(self) -> list[str]:
        """What was left out, and what else the user should know of how the log was read."""
        ignored, notes = self.operations["ignore"], self.damage.notes()
        headers = list(self._requests.roles_by_header.values())
        notes += dict.fromkeys(note for roles in headers for note in roles.notes)
        if (count := ignored.get(UNWANTED)) and not self._requests.first:
            notes.append(f"Rows that --where left out: {count:,}. {headers[0].where_values}")
        if count := ignored.get(FAILED):
            kind = "with another status" if self._options.status else "that failed"
            notes.append(f"Requests {kind} were left out: {count:,}. --status all keeps them.")
        if count := ignored.get(NOT_A_REQUEST):
            notes.append(f"Records that are not requests were passed over: {count:,}.")
        if self._requests.redirects and not self._options.status:
            notes.append(
                f"Reads that were redirects: {self._requests.redirects:,}. A redirect and the "
                "request that follows it are one visit. To leave them out, give --status 2xx,304."
            )
        if {"get", "select"} <= self.operations["reads"].keys() and not self._options.reads:
            notes.append(
                "SELECT was taken for a read. If it picks a database, give --ignore select."
            )
        if self._stripped and not self._has_queries:
            notes.append(
                f"The log has stripped the queries from URLs such as {shown(self._stripped)}, so "
                "one key may stand for many items. Have the server log them (in Squid, with "
                "strip_query_terms off)."
            )
        for one, other in _lookalikes(self.paths):
            notes.append(f"{one} and {other} begin alike. If one is a copy, events count twice.")
        if len(self.sites) > 1:
            then = "one path on two of them is two items. If they are one site, give --host none"
            if self._named is not None and not self._named & self.sites:
                then = "one path on two of them is one item, as the items' names have no site"
            column = shown(self.columns["host"])
            notes.append(f"Column {column} names {len(self.sites):,} sites, and {then}.")
        if self._strange[0]:
            notes.append(
                f"Updates that match no known item: {self._strange[0]:,}, such as "
                f"{shown(self._strange[1])}. Do the logs spell keys alike? "
                "Patterns such as /news/* are not expanded."
            )
        ours, theirs = self._requests.span.ends, self._updates.span.ends
        if ours and theirs and (theirs[1] < ours[0] or ours[1] < theirs[0]):
            notes.append("The updates are from another time than the requests. Is that intended?")
        return notes

    def _read(
        self, parts: list[Any], reader: EventReader, options: LogOptions
    ) -> Iterator[pl.DataFrame]:
        """Three threads: one cuts the text, one checks the rows, and the caller's uses them."""
        updates = reader is self._updates
        if len(parts) > 1:
            parts = sorted(parts, key=lambda part: _start(part, options, updates))

        def cut() -> Generator[Any, None, None]:
            for part in parts:
                with closing(_grids(part, options, updates)) as source:
                    yield from map(reader.rows, source)

        def checked() -> Generator[pl.DataFrame, None, None]:
            with closing(_read_ahead(cut())) as source:
                yield from map(reader.events, source)

        with closing(_read_ahead(checked())) as source:
            for events in source:
                if len(events):
                    yield events
                    self._given += int(events["count"].sum())
                if self._progress:
                    self._progress(self._given)
        if reader.unread and not reader.columns:
            raise reader.unread


def _start(source: Any, options: LogOptions, updates: bool) -> tuple[float, str]:
    """When a part of a log starts, if a glance tells; and its name, to settle ties."""
    timeline = Timeline()
    if not _is_stream(source):
        reader = EventReader(options, timeline, Damage(skip=True), updates)
        with (
            muted(),
            suppress(InputError),
            closing(_grids(source, options, updates, _GLANCE)) as parts,
        ):
            for grid in itertools.islice(parts, 2):
                if timeline.origin is None:
                    reader.events(reader.rows(grid))
    return math.inf if timeline.origin is None else float(timeline.origin), _source_name(source)


def sources(log: Any) -> list[Any]:
    """The parts of a log: one path or frame, or a list of them."""
    parts = list(log) if isinstance(log, list | tuple | Generator) else [log]
    for part in parts or [log]:
        if not (isinstance(part, str | os.PathLike | pl.LazyFrame) or hasattr(part, "columns")):
            raise InputError(
                f"The log is {shown(part)}. Give a path, a pandas or Polars frame, or a list."
            )
    return parts


def log_paths(*logs: Any) -> list[str]:
    """The files of some logs, each of which may be None. None may come twice."""
    parts = [part for log in logs if log is not None for part in sources(log)]
    names = [file_name(part) for part in parts if isinstance(part, str | os.PathLike)]
    seen = set()
    for name in names:
        if (real := name if name == STDIN else os.path.realpath(name)) in seen:
            raise InputError(f"{name} is given twice, so its events would be. Give it once.")
        seen.add(real)
    return [os.path.abspath(name) for name in names if name != STDIN]


def _lookalikes(paths: list[str]) -> Iterator[tuple[str, str]]:
    """Pairs of files that begin with the same bytes, as a log and its compressed copy do."""
    first: dict[bytes, str] = {}
    for path in filter(os.path.isfile, paths if len(paths) > 1 else ()):
        start = b""
        with closing(byte_chunks(path, _COMPARED)) as chunks:
            while len(start) < _COMPARED and (chunk := next(chunks, b"")):
                start += chunk
        if start.count(b"\n") > 1 and first.setdefault(start[:_COMPARED], path) != path:
            yield first[start[:_COMPARED]], path


def _is_stream(source: Any) -> bool:
    """Whether a part of a log can be read only once."""
    if not isinstance(source, str | os.PathLike):
        return False
    return str(source) == STDIN or (os.path.exists(source) and not os.path.isfile(source))


def _source_name(source: Any) -> str:
    """What messages call a part of a log."""
    if not isinstance(source, str | os.PathLike):
        return "the frame"
    return "standard input" if str(source) == STDIN else str(source)


def _grids(
    source: Any, options: LogOptions, updates: bool, size: int | None = None
) -> Generator[Grid, None, None]:
    """The rows of a part of a log, from about ``size`` bytes at a time."""
    place, score = _source_name(source), partial(header_score, options=options)
    text = partial(text_grids, place=place, options=options, updates=updates)
    table = TableOptions(LOG, sheet=options.sheet, encoding=options.encoding)
    with closing(stream_table(source, place, score, table, text, size)) as grids:
        for grid in grids:
            if options.log_format and not updates and grid.lines is None:
                raise InputError(f"--log-format is for lines of text, but {place} is not. Drop it.")
            yield grid


def _read_ahead(source: Generator[_Block, None, None]) -> Generator[_Block, None, None]:
    """The same blocks, each made on another thread while the last is in use."""
    reader = ThreadPoolExecutor(1, thread_name_prefix="reader")
    coming = reader.submit(next, source, None)
    try:
        while True:
            while not wait([coming], timeout=0.1).done:  # with Polars, Ctrl-C ends no untimed wait
                pass
            if (block := coming.result()) is None:
                return
            coming = reader.submit(next, source, None)
            yield block
    finally:
        # The thread may be waiting on an idle pipe, which must not hold up Ctrl-C or an error.
        closed = reader.submit(source.close)
        reader.shutdown(wait=False)
        wait([closed], timeout=1)
