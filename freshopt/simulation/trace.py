"""Read a log (a trace) as events in the order of their times.

Keys and the names of caches become a problem's indexes. Logs are nearly in order, so rows are
sorted within a moving window, and memory does not grow with the log. If a row turns out to be
further out of place than that, the log is read again and sorted whole.

Times count from the log's first event, in the unit of the problem's rates. If the log has none,
its reads come evenly, at the problem's total request rate.

A *stranger* is a key that is not one of the problem's items.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import numpy as np
import polars as pl

from freshopt.core.errors import InputError
from freshopt.core.items import Items
from freshopt.core.validate import shown
from freshopt.io.logs.log import Log, sources
from freshopt.io.logs.options import log_options, seconds
from freshopt.simulation.system import CHUNK, Events

#: Rows held back to be sorted. A log that is further out of order is sorted whole, in memory.
SORT_WINDOW = 1 << 19

Result = TypeVar("Result")


class _OutOfOrderError(Exception):
    """A row belongs before one that has been served already."""


class Trace:
    """A log to be replayed on some items and caches.

    Attributes:
        period: the seconds in the unit of time of the items' rates.
        log: the latest pass. Its totals are complete once its rows have ended.
        timed, routed: whether it has times, and whether it names each read's cache.
        strangers: if ``every_key`` is set, an index for each, which follows those of the items.
        stranger_sizes: their sizes in the order of those indexes; NaN where the log has none.
    """

    def __init__(
        self,
        source: Any,
        period: float | None,
        options: dict[str, Any],
        progress: Callable[[int], None] | None,
    ) -> None:
        self.period = 1.0 if period is None else seconds("--period", period)
        self._source, self._options = sources(source), log_options(options)
        self._progress = progress
        self._start()

    def replay(
        self,
        serve: Callable[[Iterator[pl.DataFrame]], Result],
        items: Items,
        cache_count: int,
        every_key: bool = False,
    ) -> Result:
        """Give the rows to ``serve`` in order, and return its result.

        It is called a second time if the log has to be read again. Strangers all have the index
        after the last item's, unless ``every_key`` gives each its own.
        """

        def in_order(window: float) -> Iterator[pl.DataFrame]:
            rows = _in_time_order(self._rows(items, cache_count, every_key), window)
            return self._from_start(rows, float(items.request_rate.sum()) or 1.0)

        # A log of updates is read after all the requests, and files may overlap in time. So these
        # are sorted whole from the start, the latter only if there can be no second reading.
        whole = self._options.updates is not None
        whole |= len(self._source) > 1 and not self.log.rereadable
        window = math.inf if whole else SORT_WINDOW
        try:
            return serve(in_order(window))
        except _OutOfOrderError:
            if not self.log.rereadable:
                raise InputError(
                    f"{self.log.place} is out of order and cannot be read twice. Sort it by time, "
                    "or save it."
                ) from None
        self._start()
        return serve(in_order(math.inf))

    @property
    def duration(self) -> float:
        """The time that the log covers, in periods; 1 if it does not say."""
        span = self.log.duration()
        return 1.0 if span is None else span / self.period

    def notes(self, items: Items) -> Iterator[str]:
        """What a reader should know of how the log was read and routed."""
        yield from self.log.notes()
        if self.log.duration() is None:
            yield "The log has no times, so it counts as one unit of time. See --duration."
        if self._elsewhere:
            yield (
                f"{sum(self._elsewhere.values()):,} of the reads reached caches that the problem "
                f"does not have, such as {shown(min(self._elsewhere))}, and were all fetched."
            )
        if items.cache_rates is not None and not self.routed:
            yield (
                "Each read was routed at random, by its item's shares. If the log names the cache "
                "that it reached, give that column with --cache."
            )

    def _start(self) -> None:
        self.log = Log(self._source, self._options, self._progress)
        self.strangers: dict[str, int] = {}
        self.stranger_sizes: list[float] = []
        self.timed = self.routed = False
        self._elsewhere: dict[str, int] = {}

    def _rows(self, items: Items, cache_count: int, every_key: bool) -> Iterator[pl.DataFrame]:
        item = _index("key", items.names, len(items))
        cache = _index("cache", items.cache_names, cache_count)
        names = items.names or ()
        if not names and self._options.updates is not None:
            names = tuple(map(items.name, range(len(items))))
        for events in self.log.batches(names):
            self.timed, self.routed = "time" in events, "cache" in events
            time = pl.col("time") / self.period if self.timed else pl.lit(0.0)
            events = events.with_columns(time=time, item=item)
            if every_key and events["item"].has_nulls():
                events = self._with_strangers(events, len(items))
            if self.routed:
                events = self._with_caches(events, cache)
            wanted = ["time", "item", "write", "count", *(["cache"] if self.routed else [])]
            events = events.with_columns(pl.col("item").fill_null(len(items)))
            yield events.select(wanted).drop_nulls()
        if self._elsewhere and sum(self._elsewhere.values()) == self.log.total("reads"):
            known = ", ".join(items.cache_name(k) for k in range(min(cache_count, 8)))
            more = ", ..." if cache_count > 8 else ""
            raise InputError(
                f"{self.log.place} has caches such as {shown(min(self._elsewhere))}, but the "
                f"problem's are {known}{more}. Name them alike, as "
                "'fit --cache' does, or drop --cache to route the reads by share."
            )

    def _from_start(self, batches: Iterable[pl.DataFrame], rate: float) -> Iterator[pl.DataFrame]:
        """Sorted rows, with the time since the log began."""
        start, reads = None, 0
        for rows in batches:
            if self.timed:
                start = rows["time"][0] if start is None else start
                yield rows.with_columns(pl.col("time") - start)
            else:
                so_far = reads + np.cumsum(np.where(rows["write"], 0, rows["count"]))
                reads = int(so_far[-1])
                yield rows.with_columns(time=so_far / rate)

    def _with_strangers(self, events: pl.DataFrame, first: int) -> pl.DataFrame:
        """Give each stranger an index, from ``first`` on, and note a new one's size."""
        size = pl.col("size") if "size" in events else pl.lit(None, pl.Float64)
        others = events.filter(pl.col("item").is_null()).select(
            "key", size=pl.when(size >= 0).then(size)
        )
        others = others.group_by("key", maintain_order=True).max().fill_null(math.nan)
        index, known = [], self.strangers
        for key, largest in others.iter_rows():
            if key not in known:
                known[key] = first + len(known)
                self.stranger_sizes.append(largest)
            index.append(known[key])
        found = pl.col("key").replace_strict(others["key"], index, default=None)
        return events.with_columns(pl.col("item").fill_null(found))

    def _with_caches(self, events: pl.DataFrame, index: pl.Expr) -> pl.DataFrame:
        """Put indexes for the caches' names, and count the reads at caches that have none."""
        lost = events.filter(index.is_null() & ~pl.col("write"))
        for name, count in lost.group_by("cache").agg(pl.col("count").sum()).iter_rows():
            self._elsewhere[name] = self._elsewhere.get(name, 0) + count
        return events.with_columns(cache=index.fill_null(-1))


def events_of(rows: pl.DataFrame, most: int) -> Iterator[Events]:
    """Rows as events, ``most`` at a time. A row's writes act as one; each read is routed alone."""
    item, time, write, count = (rows[key].to_numpy() for key in ("item", "time", "write", "count"))
    cache = rows["cache"].to_numpy() if "cache" in rows else None
    ends = np.cumsum(np.where(write, 1, count))
    total, plain = int(ends[-1]) if len(ends) else 0, bool((count == 1).all())
    for start in range(0, total, most):
        row = np.arange(start, min(start + most, total))
        row = row if plain else np.searchsorted(ends, row, "right")
        reached = None if cache is None else cache[row]
        yield Events(item[row], time[row], count[row] * write[row], ~write[row], reached)


def _index(column: str, names: tuple[str, ...] | None, count: int) -> pl.Expr:
    """The index of a column's text among some names, or among the numbers from 1; else null."""
    text = pl.col(column)
    if names is not None:
        return text.cast(pl.Enum(names), strict=False).to_physical().cast(pl.Int64)
    number = text.cast(pl.Int64, strict=False)
    return pl.when(number.is_between(1, count) & (number.cast(pl.String) == text)).then(number - 1)


def _in_time_order(batches: Iterable[pl.DataFrame], window: float) -> Iterator[pl.DataFrame]:
    """Rows sorted by time, with ties in the log's order, ``CHUNK`` at a time.

    Equal chunks make the result the same in whatever form the log was saved.
    """
    waiting: list[pl.DataFrame] = []
    held, served_until = 0, -math.inf
    for batch in batches:
        if (batch["time"] < served_until).any():
            raise _OutOfOrderError
        waiting.append(batch)
        held += len(batch)
        if held >= 2 * window + CHUNK:
            rows = _sorted(waiting)
            ready = int(held - window) // CHUNK * CHUNK
            yield from rows[:ready].iter_slices(CHUNK)
            waiting, held, served_until = [rows[ready:]], held - ready, rows["time"][ready - 1]
    yield from _sorted(waiting).iter_slices(CHUNK)


def _sorted(parts: list[pl.DataFrame]) -> pl.DataFrame:
    rows = pl.concat(parts)
    if rows["time"].is_sorted():
        return rows
    if rows["time"].is_sorted(descending=True):  # newest first, within a second too
        return rows.reverse()
    return rows.sort("time", maintain_order=True)
