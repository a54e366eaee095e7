"""Turn the rows of a log into checked reads and writes, and count what is left out.

Each row has an operation, such as GET. A row that is to be left out, such as a request that
failed, gets the reason in place of its operation. So one count of the operations accounts for
every row.
"""

import re
from collections import Counter
from dataclasses import replace
from typing import Any

import polars as pl

from freshopt.core.errors import InputError
from freshopt.core.validate import shown
from freshopt.io.encoding import STRAY
from freshopt.io.logs import operations
from freshopt.io.logs.columns import ColumnRoles, find_roles, header_score
from freshopt.io.logs.keys import with_sites
from freshopt.io.logs.options import LogOptions
from freshopt.io.logs.rows import Damage, Rows, may_be_cut
from freshopt.io.logs.sizes import SIZES, with_sizes
from freshopt.io.logs.times import Clock, Span, Timeline, typical
from freshopt.io.tables.grid import Grid
from freshopt.io.tables.titles import plain_title

_OP = pl.col("op")
#: The operation where a log has no column for it.
_EVERY_ROW = "every row"
_REDIRECTS = [301, 302, 303, 307, 308]


class EventReader:
    """Reads the files of one log, of requests or else of ``updates``, in two steps.

    Attributes:
        columns: the title of the column that was first read for each role.
        operations: the events of each operation, under ``reads``, ``writes`` or ``ignore``.
        span: the times that were seen.
        window: if set, the times outside which rows are left out.
        first: the first read or write, with its ``op``, ``write`` and any other roles.
        roles_by_header: what the columns hold, for each header that was met.
        redirects: how many of the reads were redirects.
        unread: why some records, which look nothing like events, could not be read as such.
    """

    def __init__(
        self, options: LogOptions, timeline: Timeline, damage: Damage, updates: bool = False
    ) -> None:
        self.columns: dict[str, str] = {}
        self.operations = {kind: Counter[str]() for kind in ("reads", "writes", "ignore")}
        self.span = Span()
        self.window: tuple[float, float] | None = None
        self.first: dict[str, Any] = {}
        self.redirects = 0
        self.unread: InputError | None = None
        self._has_statuses = False
        self._options, self._timeline, self._damage = options, timeline, damage
        self._updates = updates
        self.roles_by_header: dict[tuple[str, ...], ColumnRoles] = {}
        self._clocks: dict[tuple[str, str], Clock] = {}

    def rows(self, grid: Grid) -> Rows | Grid:
        """The first step: the cells that matter; or the grid itself, if it holds no events.

        It shares nothing with the second step, so it can run ahead of it on another thread.
        """
        header = tuple(grid.header)
        empty = grid.lines is not None and not len(grid.lines.numbers)
        if not header or (empty and grid.of_records):
            return grid
        if (roles := self.roles_by_header.get(header)) is None:
            try:
                roles = find_roles(grid, self._options, self._updates)
            except InputError as error:
                if not grid.of_records or header_score(header, self._options) > 1:
                    raise
                self.unread = self.unread or error  # a server may log its start before any request
                return grid
            if not empty:
                self.roles_by_header[header] = roles
        return Rows(grid, roles, self._damage)

    def events(self, rows: Rows | Grid) -> pl.DataFrame:
        """The second step: ``key``, ``write``, ``count`` and the log's other roles."""
        grid = rows if isinstance(rows, Grid) else rows.grid
        self._damage.check(grid)
        others = grid.lines.others if grid.lines else 0
        if isinstance(rows, Grid):
            others += len(grid.lines.numbers) if grid.lines else 0
        elif grid.of_records:
            web = plain_title(rows.titles.get("op", "")).endswith("method")  # any request has one
            absent = pl.col("op" if web else "^(key|op)$").is_null()
            blank = rows.frame.select(pl.all_horizontal(absent)).to_series()
            rows.frame, others = rows.frame.filter(~blank), others + int(blank.sum())
        self.operations["ignore"] += {operations.NOT_A_REQUEST: others}
        if isinstance(rows, Rows):
            self.operations["ignore"] += {operations.UNWANTED: rows.unwanted}
        if isinstance(rows, Grid) or not len(rows.frame):
            return pl.DataFrame()
        self.columns = self.columns | {
            k: v for k, v in rows.titles.items() if k not in self.columns
        }
        rows.require("time")
        if "time" in rows.frame and len(rows.frame):
            self._read_times(rows)
        rows.require("count")
        if "count" in rows.frame:
            rows.read_numbers("count", self._options.decimal)
        if "status_column" in rows.frame:
            self._read_statuses(rows)
        if (self._options.query or "").lower() == "none":
            path = pl.col("key").str.splitn("?", 2).struct[0]
            rows.frame = rows.frame.with_columns(key=path)
        rows.frame = rows.frame.with_columns(
            op=self._operation(rows.frame),
            count=pl.col("count").cast(pl.Int64) if "count" in rows.frame else pl.lit(1, pl.Int64),
        )
        rows.require("op")
        return self._sorted_out(rows)

    def _operation(self, frame: pl.DataFrame) -> pl.Expr:
        """Each row's operation, or the reason to leave it out."""
        op = _OP if "op" in frame else pl.lit(_EVERY_ROW)
        if "status_column" in frame and self._options.status != frozenset():
            failed = operations.failed(pl.col("status_column"), self._options.status)
            op = pl.when(failed).then(pl.lit(operations.FAILED)).otherwise(op)
        if self.window and "time" in frame:
            within = pl.col("time").is_between(*self.window)
            op = pl.when(within).then(op).otherwise(pl.lit(operations.OUTSIDE))
        return op

    def _sorted_out(self, rows: Rows) -> pl.DataFrame:
        """The reads and the writes, checked, and added to :attr:`operations`."""
        seen, before = _by_operation(rows.frame), len(rows.frame)
        kinds = {op: self._kind(op.lower(), rows) for op in seen["op"]}
        self._reject_unknown(rows, [op for op, kind in kinds.items() if kind is None])
        write, ignored = (
            _OP.is_in(
                pl.Series([op for op in kinds if kinds[op] == kind], dtype=pl.String).implode()
            )
            for kind in ("writes", "ignore")
        )
        rows.require("key", ~ignored)
        rows.require("cache", ~(ignored | write))
        if rows.grid.lines and not rows.grid.lines.block.data.isascii():
            for role in {"key", "host", "cache"} & set(rows.frame.columns):
                why = ", with a byte that is not text. Correct it, or give --encoding."
                rows.reject(pl.col(role).str.contains(STRAY, literal=True) & ~ignored, role, why)
        sizes = [role for role in SIZES if role in rows.frame]
        for role in sizes:
            rows.read_numbers(role, self._options.decimal)
        for op, count in (seen if len(rows.frame) == before else _by_operation(rows.frame)).rows():
            self.operations[kinds[op] or "ignore"][op.lower()] += count
        if "time" in rows.frame and len(rows.frame):
            self.span.add(rows.frame["time"].to_numpy())
        events = rows.frame.filter(~ignored) if "ignore" in kinds.values() else rows.frame
        events = events.with_columns(write=write)
        if sizes:
            events = with_sizes(events)
        if "status_column" in events:
            redirected = pl.col("status_column").is_in(_REDIRECTS) & ~pl.col("write")
            self.redirects += events.select(pl.col("count").filter(redirected).sum()).item()
        if len(events) and not self.first:
            self.first = events.row(0, named=True)
        events = events.drop("op", "line", "status_column", strict=False)
        if "host" not in events or not events["host"].count():
            return events.drop("host", strict=False)
        # An object's key in a bucket has no / before it, and nor has the path in some CDNs' logs.
        in_bucket = rows.titles["host"] == "s3_bucket"
        slashless = in_bucket or "reqpath" in plain_title(rows.titles["key"])
        return with_sites(events, bool(self._options.host) or slashless)

    def _read_statuses(self, rows: Rows) -> None:
        """Make the statuses numbers. A - is a request that got no answer, such as a piped one."""
        cells = rows.frame["status_column"]
        self._has_statuses = self._has_statuses or bool((cells != "-").any())
        # But not if no row has a status, nor for what a store does of its own accord (S3.EXPIRE).
        excused = pl.lit(self._updates or not self._has_statuses)
        if "op" in rows.frame and (cells == "-").any():
            excused |= _OP.str.contains(".", literal=True)
        status = pl.when(~(excused & (cells == "-"))).then(operations.status_codes(cells))
        rows.frame = rows.frame.with_columns(status_column=status)

    def _kind(self, op: str, rows: Rows) -> str | None:
        kind = operations.operation_kind(
            op, self._options, plain_title(rows.titles["key"]) == "lbn"
        )
        if self._updates:  # whatever it is called, such as publish, unless it is known not to write
            kind = kind or operations.operation_kind(op, LogOptions())
            return "writes" if kind in ("writes", None) else "ignore"
        return "reads" if op == _EVERY_ROW else kind

    def _reject_unknown(self, rows: Rows, unknown: list[str]) -> None:
        """Text that is no word is damage. A word is a question, unless it was cut short."""
        if not unknown:
            return
        garbled = [op for op in unknown if not re.fullmatch(r"[\w .:/-]+", op)]
        stubs = [op for op in unknown if operations.within_an_operation(op.lower(), self._options)]
        cut = pl.col("line").is_in(may_be_cut(rows.grid)) & _OP.is_in(stubs)
        rows.reject(_OP.is_in(garbled) | cut, "op", ", which is no operation. Correct it.")
        left = rows.frame.filter(_OP.is_in(unknown)).unique("op", keep="first", maintain_order=True)
        if len(left):
            unit = "line" if rows.grid.lines else "row"
            named = [
                f"{shown(op)} (first at {unit} {at})" for op, at in left["op", "line"][:8].rows()
            ]
            more = f" and {len(left) - 8:,} more" if len(left) > 8 else ""
            replaced = self._options.reads is not None and self._options.writes is not None
            usual = (
                " Given together, --reads and --writes replace the usual ones." if replaced else ""
            )
            raise InputError(
                f"{rows.grid.place} has operations that are neither reads nor writes in column "
                f"{shown(rows.titles['op'])}: {', '.join(named)}{more}. List each in --reads, "
                f"--writes or --ignore, with commas between.{usual}"
            )

    def _read_times(self, rows: Rows) -> None:
        """Make the column of times seconds on the timeline. Each file has a clock of its own."""
        place, title = rows.grid.place, rows.titles["time"]
        # A field between spaces may have its brackets still, or syslog's priority before it.
        if str(rows.frame["time"][-1]).startswith(("[", "<")) and not self._options.time_format:
            bare = pl.col("time").str.replace_all(r"^\[|\]$|^<[0-9]+>", "")
            rows.frame = rows.frame.with_columns(bare)
        if (clock := self._clocks.get((place, title))) is None:
            example, options = typical(rows.frame["time"]), self._options
            if self._updates and Clock.needs_no_options(example):
                options = replace(options, time_unit=None, time_format=None)
            clock = self._clocks[place, title] = Clock(
                example, title, place, options, self._timeline
            )
        if ends := may_be_cut(rows.grid):
            partial = ~pl.col("time").str.contains(clock.whole)
            rows.reject(pl.col("line").is_in(ends) & partial, "time", ".")
        if clock.numeric:
            rows.read_numbers("time", self._options.decimal)
            rows.frame = rows.frame.with_columns(time=clock.from_numbers(rows.frame["time"]))
        else:
            times = clock.from_dates(rows.frame["time"].cast(pl.String))
            why = clock.complaint() if times.has_nulls() else ""
            rows.put("time", times, times.is_null(), why)


def _by_operation(frame: pl.DataFrame) -> pl.DataFrame:
    return frame.group_by("op").agg(pl.col("count").sum()).sort("op")
