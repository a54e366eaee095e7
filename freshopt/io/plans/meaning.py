"""What the cells of a plan's table mean for a problem.

The names are matched with the problem's items, and each cell such as ``1 3 5..9``, ``[1, 3]`` or
``eu us`` is read as runs of caches. If the problem leaves the split to be chosen, the plan's hit
ratios say which split it was made for.
"""

import re
from collections.abc import Callable, Sequence

import numpy as np
import polars as pl

from freshopt.core.ceilings import MAX_CACHES
from freshopt.core.errors import InputError, suggestion
from freshopt.core.evaluate import TTL_IGNORED
from freshopt.core.frames import text_series
from freshopt.core.items import Items
from freshopt.core.matching import Matched, match, named
from freshopt.core.policy import Policy
from freshopt.core.previous import Placement
from freshopt.core.problem import Problem
from freshopt.core.runs import Runs, cells_of
from freshopt.core.validate import Bools, Floats, Ints, shown
from freshopt.io.ceilings import MAX_RUNS
from freshopt.io.plans import PlanTable
from freshopt.io.plans.shares import EXACT, ROUNDED, split_from_hit_ratios
from freshopt.io.plans.ttl import read_ttl, ttl_titles, with_row_ttl
from freshopt.io.tables.numerals import NOTHING, parse_numerals
from freshopt.io.tables.remarks import is_labelled_total

_ASK = "Give the shares that it was made for, as in --set caches.split=0.6,0.4."
#: What may stand between and around the caches of one cell, as a regular expression's class.
_GAP = r"""\s,;|+&\[\](){}'"，；、"""
_RUN = r"^([0-9]{1,10})(?:\.0+|(?:\.\.|[-–…])([0-9]{1,10}))?$"
_MONTHS = "jan|feb|m[aä]r|apr|ma[yi]|jun|jul|aug|sep|o[ck]t|nov|de[cz]"
#: What a spreadsheet makes of 1,3 or 1-3: a fraction, a date or a time.
_MANGLED = re.compile(rf"(?i)\d[./:]\d|\d-\d+-\d|\d[-. ]+({_MONTHS})|({_MONTHS})\w*[-. ]+\d")
#: Where a row's cell is and what it holds, as the start of a message.
Describe = Callable[[int], str]


def table_policy(table: PlanTable, problem: Problem, previous: bool = False) -> Matched:
    """The plan, ready to be matched with the problem's items.

    A ``previous`` plan need not show its split. If it does not, it is a :class:`Placement`.
    """
    called = "previous plan" if previous else "plan"
    items, caches = problem.items, problem.caches
    rows, notes = _item_rows(table, items)
    names = rows["item"].unique(maintain_order=True)
    item = rows["item"].replace_strict(names, range(len(names)), return_dtype=pl.Int64)
    index = item.cast(pl.Int64).to_numpy()

    def describe(at: int) -> str:
        return f"{table.place}, row {rows['row'][at]}, has the caches {shown(rows['caches'][at])}"

    runs = _cache_runs(rows["caches"], index, caches.count, items.cache_names or (), describe)
    width = len(items.cache_names or ()) or int(runs.stop.max(initial=1))
    policy: Policy = Placement.from_runs(np.full(width, 1 / width), len(names), *runs)
    if problem.kind in ("free", "few"):
        try:
            policy, found = _with_split(table, rows, index, policy, problem, called)
            notes += found
        except InputError:
            if not previous:
                raise
    if not previous and (titles := ttl_titles(rows)):
        if problem.refresh.timers:
            # Listed by row, and not by item, as the rows of one item may have their own TTLs.
            every = np.arange(len(rows))
            by_row = _cache_runs(rows["caches"], every, width, items.cache_names or (), describe)
            copies = cells_of(by_row)
            ttl = read_ttl(table, rows, copies, _ttl_columns(table, titles, problem))
            policy = with_row_ttl(policy, table, rows, index, copies, ttl)
        else:
            notes += (TTL_IGNORED,)
    if names.is_empty():
        empty = type(policy).empty(policy.split, len(items))
        return Matched(named(empty, items.names, items.cache_names), notes)
    policy = named(policy, names.to_list(), items.cache_names)
    if not items.named:
        policy, missing = match(policy, items, numbers_are_names=True, called=called)
        notes += missing
    return Matched(policy, notes)


def _ttl_columns(table: PlanTable, titles: Sequence[str], problem: Problem) -> dict[int, str]:
    """The title of each cache's own TTLs, by the cache's index."""
    names, count = problem.items.cache_names or (), problem.caches.count or MAX_CACHES
    words = [title.removeprefix("ttl@") for title in titles if title != "ttl"]
    known, columns = _by_name(pl.Series(words, dtype=pl.String), text_series(names).to_list()), {}
    for word in words:
        number = known.get(word, int(word) if word.isdecimal() and len(word) < 10 else 0)
        if not 1 <= number <= count or number - 1 in columns:
            remedy = suggestion(word, names[:30]) if names else f"They are 1 to {count:,}."
            raise InputError(
                f"{table.place} has the column {shown(f'ttl@{word}')}, which is for no cache of "
                f"the problem, or for one that has a column already. {remedy}"
            )
        columns[number - 1] = f"ttl@{word}"
    return columns


def _item_rows(table: PlanTable, items: Items) -> tuple[pl.DataFrame, tuple[str, ...]]:
    """The rows of items, spelt as the problem spells them. A name that it lacks may be a remark."""
    item, rows = pl.col("item"), table.rows.with_columns(pl.col("item").fill_null(""))
    tidy = item.str.strip_chars()
    if items.names is None:
        number = tidy.str.replace(r"^0*([0-9]+?)(?:\.0+)?$", "${1}")
        rows = rows.with_columns(number, known=False)
    else:
        names = text_series(items.names).implode()
        rows = rows.with_columns(known=item.is_in(names))
        if not rows["known"].all():  # some systems save an accent apart from its letter
            spellings = item, tidy, tidy.str.normalize("NFC"), tidy.str.normalize("NFD")
            found = pl.coalesce(pl.when(name.is_in(names)).then(name) for name in spellings)
            rows = rows.with_columns(item=found.fill_null(tidy), known=found.is_not_null())
    remark = ~pl.col("known") & (item.str.starts_with("# ") | is_labelled_total(item))
    if len(unnamed := rows.filter(~pl.col("known") & (item == ""))):
        raise InputError(
            f"{table.place}, row {unnamed['row'][0]}, has caches but no item. Fill in its name, "
            "or delete the row."
        )
    notes = tuple(
        f"{table.place}, row {row} ({shown(name)}), is a remark or a total, and was left out."
        for row, name in rows.filter(remark).select("row", "item").head(3).iter_rows()
    )
    return rows.filter(~remark), notes


def _with_split(
    table: PlanTable,
    rows: pl.DataFrame,
    item: Ints,
    placement: Policy,
    problem: Problem,
    called: str,
) -> Matched:
    """Where the problem leaves the split to be chosen, the plan's hit ratios say what it chose."""
    caches, cached = problem.caches, placement.copies > 0
    one_cache = problem.refresh.timers and len(placement.split) == 1
    if caches.count == 1 or one_cache or not cached.any():
        count = caches.usable_counts[0] if caches.count else 1
        split = np.full(count, 1 / count)
        return Matched(Policy.from_runs(split, placement.item_count, *placement.runs))
    start = f"The problem leaves the split to be chosen, and {table.place}"
    if problem.refresh.timers:
        raise InputError(f"{start} does not say it: with timers, hit ratios are no guide. {_ASK}")
    if "hit_ratio" not in rows:
        raise InputError(f"{start} has neither shares nor a column hit_ratio. {_ASK}")
    hit = np.zeros(placement.item_count)
    hit[item] = stated = _hit_ratios(table, rows, cached[item])
    found = split_from_hit_ratios(placement, hit, caches)
    if found is None:
        raise InputError(f"{start} has too many caches to work out their shares. {_ASK}")
    policy = Policy.from_runs(found, placement.item_count, *placement.runs)
    errors = np.abs(policy.hit_ratio[item] - stated)
    if errors.max() > ROUNDED:
        row = rows["row"][int(errors.argmax())]
        raise InputError(f"{start} has hit ratios that no split gives, as in row {row}. {_ASK}")
    off = errors.max()
    note = f"The split was fitted to the {called}'s hit ratios, and is {off:.1g} off at most."
    return Matched(policy, (note,) if off > EXACT else ())


def _hit_ratios(table: PlanTable, rows: pl.DataFrame, cached: Bools) -> Floats:
    texts = rows["hit_ratio"]

    def describe(_: str, at: int) -> str:
        return f"{table.place}, row {rows['row'][at]}, column 'hit_ratio', is {shown(texts[at])}"

    # No hit ratio is in the thousands, so a comma in one is a decimal mark.
    plain = {"hit_ratio": texts.str.replace(",", ".", literal=True)}
    hit = parse_numerals(plain, ".", table.separator, describe)["hit_ratio"].to_numpy()
    if len(bad := np.flatnonzero(cached & ~((hit >= 0) & (hit <= 1 + EXACT)))):
        raise InputError(f"{describe('', int(bad[0]))}, not a fraction from 0 to 1. {_ASK}")
    return np.where(cached, hit.clip(0, 1), 0.0)


def _cache_runs(
    cells: pl.Series, item: Ints, count: int | None, names: Sequence[str], describe: Describe
) -> Runs:
    """The copies in some cells, each of an ``item``. One that is listed twice counts once."""
    words = _words(cells, names)
    ends = pl.col("word").str.extract_groups(_RUN).struct
    first, last = ends[0].cast(pl.Int64), ends[1].fill_null(ends[0]).cast(pl.Int64)
    if names:
        named = words["word"].replace_strict(
            _by_name(words["word"].unique(), names), default=None, return_dtype=pl.Int64
        )
        # Where some cache is named by a number, a number cannot be a position too.
        by_position = pl.lit(not any(name.strip().isdecimal() for name in names))
        first, last = (
            pl.lit(named).fill_null(pl.when(by_position).then(end)) for end in (first, last)
        )
    words = words.with_columns(first=first, last=last)
    valid = pl.col("first").is_between(1, "last") & (pl.col("last") <= (count or MAX_CACHES))
    if len(bad := words.filter(~valid.fill_null(False))):
        row, word, number, _ = bad.row(0)
        raise InputError(f"{describe(row)}. {_fault(cells[row], word, number, count, names)}")
    if len(words) > MAX_RUNS:
        raise InputError(f"The plan has {len(words):,} runs of caches; {MAX_RUNS:,} are read.")
    row, start, stop = (words[column].to_numpy() for column in ("row", "first", "last"))
    return _merged(item[row].astype(np.int64), start - 1, stop)


def _words(cells: pl.Series, names: Sequence[str]) -> pl.DataFrame:
    """Each ``word`` and its ``row``. A cache's name is one word, whatever it has in it."""
    spaced = sorted((name for name in names if re.search(f"[{_GAP}]", name)), key=len, reverse=True)
    known = "".join(f"(?i:{pl.escape_regex(name)})(?:[{_GAP}]|$)|" for name in spaced)
    cell = pl.col("word")
    if not spaced:
        cell = cell.str.replace_all(r"(\d)\s*(\.\.|[-–…])\s+(\d)", "${1}${2}${3}")
    empty = cell.str.strip_chars().str.to_lowercase().is_in(NOTHING)
    if nothing_named := [name for name in names if name.lower() in NOTHING]:
        empty &= ~cell.str.strip_chars().is_in(nothing_named)
    return (
        pl.DataFrame({"word": cells})
        .with_row_index("row")
        .filter(~empty)
        .with_columns(cell.str.extract_all(f"{known}[^{_GAP}]+"))
        .explode("word")
        .drop_nulls()
    )


def _by_name(words: pl.Series, names: Sequence[str]) -> dict[str, int]:
    """The number of each word that is a cache's name, perhaps with the gap that follows it."""
    known = {name.strip().casefold(): k for k, name in enumerate(names, 1)}
    known |= {name: k for k, name in enumerate(names, 1)}

    def number(word: str) -> int | None:
        bare = re.sub(rf"[{_GAP}]$|\.0+$", "", word)
        spellings = word, bare, word.casefold(), bare.casefold()
        return next((known[name] for name in spellings if name in known), None)

    return known | {word: found for word in words if (found := number(word))}


def _fault(
    cell: str, word: str, number: int | None, count: int | None, names: Sequence[str]
) -> str:
    """Why a word of a cell, which was read as ``number``, names no cache; and the remedy."""
    if _MANGLED.search(cell):
        return (
            "A spreadsheet may have made that of a list such as 1,3 or 1-3. Format the column as "
            "text and enter the lists again, or give each copy a row of its own."
        )
    if number == 0:
        return "Files number the caches from 1: add 1 to each, or leave the cell empty for none."
    if number is None and names:
        return f"{shown(word)} is no cache. {suggestion(word, names[:30])}"
    if number is None:
        return "The problem's caches have numbers, not names. List them like 1 3 5..9."
    if not word.isdecimal():
        return f"The caches are 1 to {count or MAX_CACHES:,}, and a run has its lower end first."
    joined = ""
    if word == cell.strip() and number > 10:
        joined = " Did a spreadsheet run a list together?"
    return f"The caches are 1 to {count or MAX_CACHES:,}.{joined} Correct the plan or the problem."


def _merged(item: Ints, start: Ints, stop: Ints) -> Runs:
    """Runs in order, with what overlaps cut away."""
    offset = item * (MAX_CACHES + 1)  # lays the items' caches end to end on one line
    order = np.argsort(offset + start, kind="stable")
    item, offset = item[order], offset[order]
    reach = np.maximum.accumulate(offset + stop[order])
    start = np.maximum(offset + start[order], np.append(0, reach)[:-1])
    return Runs(item, start - offset, reach - offset)
