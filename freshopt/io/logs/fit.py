"""Estimate a catalogue of rates from a request log.

One pass counts each key's reads and writes, and a rate is a count over the log's duration. A key
that was not seen to change may still do so, so a prior is added to its writes.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from freshopt.core import validate
from freshopt.core.ceilings import MAX_CELLS, MAX_ITEMS
from freshopt.core.display import Block, Report, Table, figure
from freshopt.core.errors import InputError
from freshopt.core.items import Items
from freshopt.core.validate import Ints
from freshopt.io.atomic import PathLike, check_outputs
from freshopt.io.ceilings import MAX_NAMED_CACHES
from freshopt.io.logs.log import Log
from freshopt.io.logs.operations import FAILED
from freshopt.io.logs.options import log_options
from freshopt.io.tables.output import write_table
from freshopt.io.text import LogSource

#: Jeffreys' prior for a Poisson rate: w writes in time T have the posterior mean (w + ½)/T.
DEFAULT_PRIOR = 0.5
#: If this share of the keys, with most of the reads, is never written, the prior decides the plan.
_UNSEEN_KEYS = 0.9
#: Fewer keys than this may each come once by chance.
_FEWEST_UNIQUE = 6
#: Below this many reads, a key's rank says more about luck than about its popularity.
_WELL_SEEN = 10


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Report):
    """A log's keys and their rates. It prints as a summary.

    Attributes:
        counts: ``item``, ``reads``, ``writes`` and perhaps ``size``, in order of first appearance.
        duration: the seconds that the log covers. If None, the rates are counts for the whole log.
        prior: what is added to each key's writes.
        columns: the title of the column that was read for each role.
        operations: the events of each operation, under ``reads``, ``writes`` or ``ignore``.
        paths: the files that were read.
        cache_reads: with ``cache``, each key's reads in a column for each cache.
        updates: how many of each key's writes are from the log of updates.
        update_duration: the seconds that those cover, which are at least ``duration``.
        bad_lines: how many lines were passed over as cut or damaged.
        first_event: the ``key``, ``op``, ``kind``, ``time``, ``status``, ``size`` and ``cache`` of
            the first read or write, as they were understood.
    """

    counts: pl.DataFrame
    duration: float | None
    prior: float
    columns: Mapping[str, str]
    operations: Mapping[str, Mapping[str, int]]
    notes: tuple[str, ...]
    paths: tuple[str, ...]
    cache_reads: pl.DataFrame | None
    updates: pl.Series
    update_duration: float | None
    bad_lines: int
    first_event: Mapping[str, Any]

    @property
    def path(self) -> str | None:
        """The log's first file, if it has one."""
        return self.paths[0] if self.paths else None

    @cached_property
    def items(self) -> Items:
        """The catalogue, for a :class:`Problem`."""
        frame = self.to_frame()
        rest = frame.select(pl.selectors.by_name("update_rate", "size", require_all=False))
        values: dict[str, Any] = {column.name: column.to_numpy() for column in rest.iter_columns()}
        values["names"] = frame["item"].to_list()
        rates = frame.select(pl.selectors.starts_with("request_rate")).to_numpy()
        if self.cache_reads is None:
            return Items(rates[:, 0], **values)
        return Items.by_cache(rates, cache_names=self.cache_reads.columns, **values)

    @cached_property
    def zipf_exponent(self) -> float | None:
        """The likeliest z for which the n-th most read key has p ∝ 1/n^z."""
        return zipf_exponent(self.counts["reads"].to_numpy())

    def to_frame(self) -> pl.DataFrame:
        """The catalogue: ``item``, the rates (of requests, perhaps by cache) and any ``size``."""
        seconds, longer = self.duration or 1.0, self.update_duration or 1.0
        reads = {"": self.counts["reads"]}
        if self.cache_reads is not None:
            reads = {f"@{column.name}": column for column in self.cache_reads.iter_columns()}
        writes, updates = self.counts["writes"].to_numpy(), self.updates.to_numpy()
        # The log's own writes are over its duration; the updates and the prior may be over longer.
        own = 0 if longer == seconds else writes - updates
        return self.counts.select(
            "item",
            *(pl.Series(f"request_rate{at}", n.to_numpy() / seconds) for at, n in reads.items()),
            pl.Series("update_rate", own / seconds + (writes - own + self.prior) / longer),
            pl.exclude("item", "reads", "writes"),
        )

    def save(self, path: PathLike) -> None:
        """Write the catalogue as CSV, TSV or Parquet."""
        check_outputs([path], self.paths)
        write_table(self.to_frame(), path)

    def to_dict(self) -> dict[str, Any]:
        """The fields of ``fit --json``."""
        reads, writes, by_cache = self.counts["reads"], self.counts["writes"], self.cache_reads
        return {
            "keys": len(self.counts),
            "reads": reads.sum(),
            "writes": writes.sum(),
            "ignored": sum(self.operations["ignore"].values()),
            "failed": self.operations["ignore"].get(FAILED, 0),
            "bad_lines": self.bad_lines,
            "duration": self.duration,
            "update_duration": self.update_duration,
            "zipf_exponent": self.zipf_exponent,
            "prior": self.prior,
            "never_read": (reads == 0).sum(),
            "never_written": (writes == 0).sum(),
            "caches": None if by_cache is None else by_cache.sum().row(0, named=True),
            "columns": dict(self.columns),
            "first_event": dict(self.first_event),
            "operations": dict(self.operations),
            "notes": list(self.notes),
        }

    def blocks(self) -> list[Block]:
        facts = self.to_dict()
        never = f"{facts['never_read']:,} never read, {facts['never_written']:,} never written"
        rows = [("keys", f"{facts['keys']:,} ({never})")]
        for label, kind in (("reads", "reads"), ("writes", "writes"), ("ignored", "ignore")):
            seen = self.operations[kind]
            if seen or kind != "ignore":
                rows.append((label, f"{facts[label]:,} ({', '.join(sorted(seen)) or 'none'})"))
        if caches := facts["caches"]:
            names = ", ".join(list(caches)[:8]) + (", ..." if len(caches) > 8 else "")
            rows.append(("caches", f"{len(caches):,} ({names})"))
        rows += [
            ("duration", "unknown" if self.duration is None else f"{self.duration:,.9g} s"),
            ("Zipf exponent", figure(self.zipf_exponent, 3)),
            ("prior", f"{self.prior:g} added to each key's writes"),
            ("columns", ", ".join(f"{role} = {title}" for role, title in self.columns.items())),
            ("first event", _in_words(self.first_event)),
        ]
        return [Table((), rows), *self.notes]


def fit(
    trace: LogSource,
    *,
    prior: float = DEFAULT_PRIOR,
    progress: Callable[[int], None] | None = None,
    **options: object,
) -> Fit:
    """Count a log's reads and writes of each key, as rates per second.

    Memory grows with the keys, not with the events. The logs of the usual web servers, CDNs and
    public traces need no options, nor does a table with columns such as ``time``, ``key`` and
    ``op``.

    Args:
        trace: a path (text, perhaps compressed; Parquet; xlsx; or ``"-"`` for standard input), a
            pandas or Polars frame, or a list of them in any order.
        prior: added to each key's writes. With 0, a key that was not seen to change is static,
            and will be cached everywhere and never refreshed.
        progress: called now and then with the number of events read.

    Keyword Args:
        time: a column's title, or its number from 1; ``"none"`` for none. Likewise ``key``,
            ``op``, ``count`` (the events that a row stands for), ``size``, ``host`` (the web site
            that a path is on) and ``status_column``.
        query: the column of URLs' queries; ``"none"`` drops the queries from the keys.
        where: the rows to keep, as ``"is_edge=true"``, a list of such, or ``{"pop": ["a", "b"]}``.
        log_format: the layout of a line in nginx's notation, as ``'[$time] "$request" $status'``.
        cache: the column that names the cache which a request reached, for demand by cache.
        updates: a log of purges or publications, or a list of them, whose rows are writes.
        status: the statuses to keep: ``"ok"`` (the default), ``"all"``, or such as ``"2xx,304"``.
        skip_bad: count damaged lines and pass over them, in place of an error.
        reads: operations, as a list or with commas between; likewise ``writes`` and ``ignore``.
            They add to the usual ones, unless both ``reads`` and ``writes`` are given.
        time_unit: of numeric times: ``ns``, ``us``, ``ms``, ``s``, ``min``, ``h``, ``d``, or a
            number of seconds.
        time_format: of times that are not ISO 8601, such as ``"%d/%m/%Y %H:%M"``.
        duration: the seconds that the log covers; by default, from its first time to its last.
        sheet: as for :func:`read_catalogue`, as are ``encoding``, ``separator`` and ``decimal``.
    """
    prior = validate.number("--prior", prior)
    settings = log_options(options)
    log = Log(trace, settings, progress)
    totals = _KeyCounts(log.place)
    for events in log.requests():
        totals.add(events)
    if settings.updates is not None:
        for events in log.updates(totals.frame()["item"]):
            totals.add(events, updates=True)
    counts, notes = _with_sizes(totals.frame(min(log.sites) if len(log.sites) == 1 else ""))
    if settings.cache is not None and not log.total("reads"):
        raise InputError(f"{log.place} has no reads, so it has no demand by cache. Drop --cache.")
    if (duration := log.duration()) is None:
        notes.append(
            "The log has no times, so the rates are counts for all of it. "
            "For rates per second, give --duration."
        )
    if unique_queries := _unique_queries(counts):
        notes.append(unique_queries)
    elif len(counts) == log.total("reads") + log.total("writes") >= _WELL_SEEN:
        notes.append(
            f"No key comes twice. If column {validate.shown(log.columns['key'])} only numbers the "
            "rows, name the items' column with --key."
        )
    update_duration = duration and max(duration, log.update_span())
    if update_duration != duration:
        notes.append(
            f"The updates span {update_duration:,.9g} s, longer than the requests, so they and "
            "the prior are divided by that."
        )
    by_cache = counts.select(pl.selectors.starts_with("@").name.map(lambda title: title[1:]))
    return Fit(
        counts.select(pl.selectors.by_name("item", "reads", "writes", "size", require_all=False)),
        duration,
        prior,
        log.columns,
        log.operations,
        (*log.notes(), *notes, *_prior_warning(counts, prior)),
        tuple(log.paths),
        by_cache if by_cache.width else None,
        counts["updates"],
        update_duration,
        log.damage.lines,
        {"key": counts["item"][0], **log.first_event},
    )


def _in_words(event: Mapping[str, Any]) -> str:
    """Such as ``a read (GET) of '/a' at 2024-03-01T10:00:00Z, status 200, size 900``."""
    key, time = event["key"], event["time"]
    words = f"a {event['kind']}" + (f" ({event['op']})" if event["op"] else "")
    words += f" of {key if len(key) <= 120 else key[:117] + '...'!r}"
    if time is not None:
        words += f" at {time}" if isinstance(time, str) else f" at {time:.15g} s"
    if event["status"] is not None:
        words += f", status {event['status']}"
    if event["size"] is not None:
        words += f", size {event['size']:,.15g}"
    return words if event["cache"] is None else f"{words}, cache {event['cache']}"


def _unique_queries(counts: pl.DataFrame) -> str | None:
    """A note if most reads are of keys that come once, only because their queries differ."""
    queried = counts.filter(pl.col("item").str.contains("?", literal=True))
    once = queried.filter(pl.col("reads") == 1)["item"]
    if len(once) < max(_FEWEST_UNIQUE, 0.8 * len(queried), int(counts["reads"].sum()) / 2):
        return None
    paths = once.str.splitn("?", 2).struct[0].n_unique()
    if 2 * paths > len(once):
        return None
    return (
        f"Queries make {len(once):,} keys unique that have only {paths:,} paths among them, such "
        f"as {once[0][:120]!r}. If the queries do not change the content, give --query none."
    )


def _prior_warning(counts: pl.DataFrame, prior: float) -> list[str]:
    """A warning if the log says next to nothing of how often the keys in demand change."""
    read = counts.filter(pl.col("reads") > 0)
    unseen = read.filter(pl.col("writes") == 0)
    if len(unseen) < _UNSEEN_KEYS * len(read) or 2 * unseen["reads"].sum() <= read["reads"].sum():
        return []
    if read["updates"].sum():  # in a log of the changes, a key's absence is evidence
        return []
    which = f"{len(unseen):,} of the {len(read):,} keys read have no write, so each one's"
    if not counts["writes"].sum():
        which = "the log has no writes, so every"
    source = "comes from the prior alone" if prior else "is 0, as there is no prior"
    return [
        f"Warning: {which} update rate {source}. That is a guess, and a plan that is optimal for "
        "it may serve stale content. Give a log of purges or publications with --updates, or set "
        "items.update_rate when you solve."
    ]


class _KeyCounts:
    """Each key's totals. Polars numbers the keys as they come, and the numbers index arrays.

    Its numbers may come in any order, so a key's ``earliness`` records where it first appeared: the
    higher, the earlier. It is 0 for a number that no key has.
    """

    def __init__(self, place: str) -> None:
        self._place, self._done, self._sized = place, 0, False
        # The numbers last only as long as some series uses them.
        self._numbering = pl.Series(dtype=pl.Categorical(pl.Categories.random()))
        self._totals: dict[str, Any] = {
            name: np.zeros(0, np.int64) for name in ("reads", "writes", "updates", "earliness")
        }
        self._totals |= {"size": np.zeros(0), "whole": np.zeros(0, bool)}
        self._by_cache: dict[str, Ints] = {}

    def add(self, events: pl.DataFrame, updates: bool = False) -> None:
        """Take in some events, which may be from a log of ``updates``."""
        key = events["key"].cast(self._numbering.dtype).to_physical().to_numpy().astype(np.intp)
        if (needed := key.max() + 1) > MAX_ITEMS:
            raise InputError(
                f"{self._place} has over {MAX_ITEMS:,} keys. Fit a sample of the keys."
            )
        totals = self._totals
        if needed > len(totals["reads"]):
            for arrays in (totals, self._by_cache):
                arrays |= {name: _grown(old, 2 * needed) for name, old in arrays.items()}
        count, write = events["count"].to_numpy(), events["write"].to_numpy()
        np.add.at(totals["reads"], key, count * ~write)
        np.add.at(totals["writes"], key, count * write)
        np.maximum.at(totals["earliness"], key, 2**62 - self._done - np.arange(len(key)))
        self._done += len(key)
        if updates:
            np.add.at(totals["updates"], key, count)
        if "size" in events:
            np.maximum.at(totals["size"], key, events["size"].fill_null(0).to_numpy())
            totals["whole"][key[events["whole"].to_numpy()]] = True
            self._sized = True
        if "cache" in events:
            reads = events.select("cache", "count", key=key).filter(~write)
            self._add_by_cache(reads, int(needed))

    def frame(self, less: str = "") -> pl.DataFrame:
        """``item``, ``reads``, ``writes``, ``updates``, any ``size`` and ``whole``, and ``@CACHE``.

        The keys are in order of first appearance, and lose the start ``less``.
        """
        caches = sorted(self._by_cache, key=lambda name: name.zfill(20) if name.isdigit() else name)
        counts = pl.DataFrame(self._totals | {f"@{name}": self._by_cache[name] for name in caches})
        counts = counts.with_row_index("item").filter(pl.col("earliness") > 0)
        counts = counts.sort("earliness", descending=True).drop(
            "earliness", *([] if self._sized else ["size", "whole"])
        )
        item = pl.col("item").cat.to(self._numbering.dtype).cast(pl.String)
        counts = counts.with_columns(item.str.strip_prefix(less) if less else item)
        if less and counts["item"].n_unique() < len(counts):  # some rows named no site
            merged, largest = counts.group_by("item", maintain_order=True), "^(size|whole)$"
            return merged.agg(pl.exclude(largest).sum(), pl.col(largest).max()).select(
                counts.columns
            )
        return counts

    def _add_by_cache(self, reads: pl.DataFrame, keys: int) -> None:
        caches = len(self._by_cache.keys() | set(reads["cache"].unique()))
        if caches > MAX_NAMED_CACHES or caches * keys > MAX_CELLS:
            raise InputError(
                f"--cache finds {caches:,} caches for {keys:,} keys in {self._place}, and the most "
                f"are {MAX_NAMED_CACHES:,} caches and {MAX_CELLS:,} rates. Name a column "
                "with fewer values, or fit a sample of the keys."
            )
        for (name,), part in reads.group_by("cache"):
            if name not in self._by_cache:
                self._by_cache[name] = np.zeros_like(self._totals["reads"])
            np.add.at(self._by_cache[name], part["key"].to_numpy(), part["count"].to_numpy())


def _grown(old: Any, length: int) -> Any:
    """Zeros that are never written take no memory, which np.pad's would."""
    new = np.zeros(length, old.dtype)
    new[: len(old)] = old
    return new


def _with_sizes(counts: pl.DataFrame) -> tuple[pl.DataFrame, list[str]]:
    """A size for every key, with a note of those guessed. With none, a key is free to store."""
    if "size" not in counts:
        return counts, []
    known = counts["size"] > 0
    if not known.any():
        return counts.drop("size"), ["No event shows an item's size, so the catalogue has none."]
    median = np.median(counts["size"].filter(known).to_numpy())
    guesses = []
    if parts := int((known & ~counts["whole"]).sum()):
        guesses.append(f"{parts:,} served only in ranges, at the furthest byte seen")
    if unknown := int((~known).sum()):
        guesses.append(f"{unknown:,} with no size in the log, at the median of {median:,.9g}")
    note = (
        f"Sizes that were guessed: {parts + unknown:,} of {len(counts):,} ({'; '.join(guesses)})."
    )
    counts = counts.with_columns(size=pl.when(known).then("size").otherwise(median))
    return counts, [note] if guesses else []


def zipf_exponent(reads: Ints) -> float | None:
    """Maximum likelihood over the well-seen keys, or over all that were read if those are few."""
    counts = reads[reads >= _WELL_SEEN]
    if len(counts) < _WELL_SEEN:
        counts = reads[reads > 0]
    if len(counts) < 2:
        return None
    log_rank = np.log(np.arange(1, len(counts) + 1))
    observed = np.average(log_rank, weights=np.sort(counts)[::-1])
    low, high = 0.0, 64.0
    for _ in range(32):  # the law's mean log rank falls as z rises
        middle = (low + high) / 2
        expected = np.average(log_rank, weights=np.exp(-middle * log_rank))
        low, high = (middle, high) if expected > observed else (low, middle)
    return round(low, 6)
