"""A solution as a table with a row for each item. This is the one file here that needs Polars."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from freshopt.core.cost import Cost
from freshopt.core.items import Items
from freshopt.core.parts import SetCharge
from freshopt.core.policy import Policy
from freshopt.core.problem import Problem
from freshopt.core.validate import Floats, Ints

#: The relative step of a central difference, whose error is then about 1e-10.
_STEP = 1e-5


def plan_frame(problem: Problem, policy: Policy, every_item: bool = False) -> pl.DataFrame:
    """The columns of a plan, for the cached items or for every item."""
    items, cost = problem.items, problem.form.cost
    cached = cached_items(policy, items.cache_names)
    held = cached["index"].to_numpy()
    rows = np.arange(len(items)) if every_item else held
    names = pl.Series(rows + 1)
    if items.names is not None:
        names = text_series([items.names[n] for n in rows.tolist()])
    ages = cost.mean_age(policy, items)
    ages = np.where(np.isfinite(ages) & (policy.copies > 0), ages, np.nan)
    caches = pl.repeat("", len(rows), eager=True)
    columns = {
        "item": names.cast(pl.String),
        "caches": caches.scatter(np.searchsorted(rows, held), cached["caches"]),
        "hit_ratio": cost.under(policy).served[rows],
        "mean_age": ages[rows],
    }
    return pl.DataFrame(columns | _ttl_columns(policy, items, rows), nan_to_null=True)


def item_frame(problem: Problem, policy: Policy) -> pl.DataFrame:
    """See :meth:`Solution.to_frame`."""
    form, items = problem.form, problem.items
    cost = _fetches_and_age(form.cost, policy)
    for charge in form.charges:
        cost[charge.items] += charge.each(policy)
    for table in form.of_type(SetCharge):
        cost[table.items] += table.each(policy)
    frame = plan_frame(problem, policy, every_item=True)
    if policy.copy_ttl is None:
        frame = frame.with_columns(ttl=pl.lit(None, pl.Float64))
    figures = {
        "request_rate": items.request_rate,
        "update_rate": items.update_rate,
        "cost": cost,
        "saving": form.cost.uncached - cost,
        "cost_per_request_rate": _derivative(problem, policy, "request_rate"),
        "cost_per_update_rate": _derivative(problem, policy, "update_rate"),
    }
    return frame.hstack(pl.DataFrame(figures, nan_to_null=True))


def _ttl_columns(policy: Policy, items: Items, rows: Ints) -> dict[str, Any]:
    if policy.copy_ttl is None:
        return {}
    width = len(policy.split) if policy.ttl_by_cache else 1
    item, cache = policy.cells
    table = np.full((width, len(rows)), np.nan)
    table[cache if policy.ttl_by_cache else 0, np.searchsorted(rows, item)] = policy.copy_ttl
    if not policy.ttl_by_cache:
        return {"ttl": table[0]}
    names = text_series([items.cache_name(k) for k in range(width)])
    return {f"ttl@{name}": column for name, column in zip(names, table, strict=True)}


def _fetches_and_age(cost: Cost, policy: Policy) -> Floats:
    serving = cost.under(policy)
    return cost.b * serving.fetched + serving.age_cost


def _derivative(problem: Problem, policy: Policy, key: str) -> Floats:
    """How each item's cost moves with one of its rates, at this placement and these TTLs.

    No item's cost depends on another's rates, so all can be moved at once.
    """
    items = problem.items
    rate = getattr(items, key)
    # A rate of 0 can only rise, and takes its step from the item's other rate.
    scale = np.where(rate > 0, rate, _STEP**2 * (items.request_rate + items.update_rate))
    step = _STEP * np.where(scale > 0, scale, 1.0)
    low, high = np.maximum(rate - step, 0), rate + step

    def cost_at(moved: Floats) -> Floats:
        rates = {"request_rate": items.request_rate, "update_rate": items.update_rate, key: moved}
        own: dict[str, Any] = {"fetch_cost": items.fetch_cost, "age_cost": items.age_cost}
        if items.shares is None:
            varied = Items(rates["request_rate"], rates["update_rate"], **own)
        else:
            table = items.shares * rates["request_rate"][:, None]
            varied = Items.by_cache(table, rates["update_rate"], **own)
        bare = replace(problem, items=varied, rules=(), previous=None)
        return _fetches_and_age(bare.form.cost, policy)

    with np.errstate(invalid="ignore"):
        slope = (cost_at(high) - cost_at(low)) / (high - low)
    # The first requests for a copy that changes can make its cost jump.
    jumps = (rate == 0) & (key == "request_rate") & (policy.hit_ratio > 0) & (items.update_rate > 0)
    return np.where(jumps, np.nan, slope)


def cached_items(policy: Policy, cache_names: Sequence[str] | None = None) -> pl.DataFrame:
    """A row for each cached item: its ``index`` from 0, and its ``caches`` in words.

    Those are numbers and runs from 1, such as ``1 3 5..9``; or names, if the caches have any.
    """
    if cache_names is None:
        item, start, stop = policy.runs
        runs = pl.DataFrame({"index": item, "first": start + 1, "last": stop})
        words, gap = runs.select("index", caches=in_words(pl.col("first"), pl.col("last"))), " "
    else:
        item, cache = policy.cells
        words = pl.DataFrame({"index": item, "caches": text_series(cache_names).gather(cache)})
        gap = "; " if any(re.search(r"\s", name) for name in cache_names) else " "
    by_item = words.set_sorted("index").group_by("index", maintain_order=True)
    return by_item.agg(pl.col("caches").str.join(gap))


def in_words(first: pl.Expr, last: pl.Expr) -> pl.Expr:
    """A run such as ``5..9``, or one number."""
    run = pl.format("{}..{}", first, last)
    return pl.when(first == last).then(first.cast(pl.String)).otherwise(run)


def text_series(names: Sequence[str]) -> pl.Series:
    """Names as a table has them: with any bytes that are not text spelt out."""
    texts = [name.encode(errors="backslashreplace") for name in names]
    return pl.Series(texts, dtype=pl.Binary).cast(pl.String)
