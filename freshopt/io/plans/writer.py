"""Write a solution's plan: a table of the cached items and the caches that hold them."""

import re
from collections.abc import Sequence

import polars as pl

from freshopt.core.errors import InputError
from freshopt.core.policy import Policy
from freshopt.core.solution import Solution
from freshopt.core.validate import shown
from freshopt.io.atomic import PathLike
from freshopt.io.placement import cached_items
from freshopt.io.tables.output import write_table


def write_plan(solution: Solution, path: PathLike) -> None:
    """Save ``item``, ``caches``, ``hit_ratio`` and ``mean_age`` for each cached item.

    The name's ending chooses CSV, TSV or Parquet. Caches that have names go by those. The mean age
    of a copy that is never refreshed is left empty.
    """
    if not isinstance(solution, Solution):
        raise InputError(f"{shown(solution)} is not a solution. Give what freshopt.solve returns.")
    policy, items, cost = solution.policy, solution.problem.items, solution.problem.form.cost
    if policy is None:
        raise InputError(
            f"There is no plan to write to {path}: the status is {solution.status}, with no "
            "policy. Loosen the limits, or allow more time."
        )
    cached = cached_items(policy)
    if items.cache_names is not None:
        cached = _with_cache_names(policy, items.cache_names)
    held = cached["index"].to_numpy()
    names = cached["index"] + 1
    if items.names is not None:
        names = text_series([items.names[n] for n in held.tolist()])
    ages = cost.mean_age(policy, items)[held]
    plan = pl.DataFrame(
        {
            "item": names.cast(pl.String),
            "caches": cached["caches"],
            "hit_ratio": cost.under(policy).served[held],
            "mean_age": pl.Series(ages).replace(float("inf"), None),
        }
    )
    write_table(plan, path)


def text_series(names: Sequence[str]) -> pl.Series:
    """Names as a plan has them: with any bytes that are not text spelt out."""
    texts = [name.encode(errors="backslashreplace") for name in names]
    return pl.Series(texts, dtype=pl.Binary).cast(pl.String)


def _with_cache_names(policy: Policy, names: Sequence[str]) -> pl.DataFrame:
    """As :func:`cached_items`, with spaces between the names unless some have those within."""
    gap = "; " if any(re.search(r"\s", name) for name in names) else " "
    item, cache = policy.matrix().nonzero()
    copies = pl.DataFrame({"index": item, "caches": text_series(names).gather(cache)})
    return copies.group_by("index", maintain_order=True).agg(pl.col("caches").str.join(gap))
