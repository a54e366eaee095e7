"""A placement in words: numbers and runs from 1, such as ``1 3 5..9``."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from freshopt.core.errors import InputError
from freshopt.core.frames import cached_items, in_words
from freshopt.core.policy import Policy
from freshopt.core.runs import Runs
from freshopt.core.validate import Ints, shown
from freshopt.io.ceilings import MAX_RUNS

_RUN = r"[0-9]{1,10}(?:\.\.[0-9]{1,10})?"


def placement_words(policy: Policy) -> dict[str, str]:
    """The caches of each run of neighbouring items that share them: ``{"1..20": "1 3"}``."""
    number, caches = pl.col("index") + 1, pl.col("caches")
    new = ((number.diff() != 1) | (caches != caches.shift())).fill_null(True)
    first, last = number.filter(new), number.filter(new.shift(-1, fill_value=True))
    rows = cached_items(policy).select(in_words(first, last).alias("items"), caches.filter(new))
    return dict(zip(rows["items"].to_list(), rows["caches"].to_list(), strict=True))


def placement_runs(words: Mapping[str, Any], item_count: int, cache_count: int) -> Runs:
    """The inverse of :func:`placement_words`. Entries and runs may come in any order."""
    keys, values = list(words), list(words.values())
    if not (set(map(type, values)) <= {str} and "".join(keys + values).isascii()):
        key = next(k for k, v in words.items() if not (isinstance(v, str) and (k + v).isascii()))
        raise _malformed(key, words[key], item_count, cache_count)
    entry, first, last, items_ok = _parsed(keys, _RUN, item_count)
    owner, start, stop, caches_ok = _parsed(values, f"{_RUN}(?: {_RUN})*", cache_count)
    if not (items_ok.all() and caches_ok.all()):
        key = keys[min([*entry[~items_ok][:1], *owner[~caches_ok][:1]])]
        raise _malformed(key, words[key], item_count, cache_count)
    repeats = (last - first)[owner]
    if repeats.sum() > MAX_RUNS:
        raise InputError(
            f"placement has {repeats.sum():,} runs of caches, and at most {MAX_RUNS:,} are read. "
            "Solve with fewer items or caches."
        )
    run = np.repeat(np.arange(len(owner)), repeats)
    item = np.arange(len(run)) + (first[owner] - (np.cumsum(repeats) - repeats))[run]
    order = np.argsort(item * cache_count + start[run], kind="stable")
    return Runs(item[order], start[run[order]], stop[run[order]])


def _parsed(texts: list[str], pattern: str, most: int) -> tuple[Ints, Ints, Ints, Any]:
    """For each run: the text that it is in, its start and stop from 0, and whether it is valid."""
    text = pl.col("text")
    checked = pl.when(text.str.contains(f"^{pattern}$")).then(text).otherwise(pl.lit("0"))
    runs = (
        pl.DataFrame({"text": pl.Series(texts, dtype=pl.String)})
        .select(checked.str.split(" "))
        .with_row_index()
        .explode("text")
        .select("index", text.str.split_exact("..", 1).struct.unnest())
        .cast(pl.Int64)
    )
    first = runs["field_0"].to_numpy()
    last = runs["field_1"].fill_null(runs["field_0"]).to_numpy()
    return runs["index"].to_numpy(), first - 1, last, (first > 0) & (first <= last) & (last <= most)


def _malformed(key: str, value: object, item_count: int, cache_count: int) -> InputError:
    return InputError(
        f"placement has {shown(key)}: {shown(value)}. Give items from 1 to {item_count:,} and "
        f'caches from 1 to {cache_count:,}, such as "1..20": "1 3 5..9".'
    )
