"""The problems and the files that are measured. All are seeded."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import zstandard
from harness import SHARED

import freshopt as fo

SIX = [0.3, 0.22, 0.17, 0.13, 0.11, 0.07]
CLOUDPHYSICS = SHARED / "cases" / "storage-fixed-capacity.toml"
#: The events of a log that are drawn at once.
BATCH = 10**6


def paper(ageing: Any = "linear", limits: dict | None = None, **caches: Any) -> fo.Problem:
    """The paper's workload."""
    stated = fo.Limits(**limits or {})
    return replace(fo.read_problem(), caches=fo.Caches(**caches), limits=stated, ageing=ageing)


def short_tail(items: int, storage: int | None = None, **caches: Any) -> fo.Problem:
    """The paper's workload, with fewer items."""
    catalogue = fo.Items.zipf(items, exponent=1.0, request_rate=5.0, update_rate=0.01)
    return fo.Problem(catalogue, caches=fo.Caches(**caches), limits=fo.Limits(storage=storage))


def live(items: int, ageing: Any = "linear", **caches: Any) -> fo.Problem:
    """The paper's Zipf law, updated slowly enough that every item is worth caching."""
    updates = (25 if ageing == "linear" else 0.1) / items  # a steeper cost needs slower updates
    catalogue = fo.Items.zipf(items, exponent=1.0, request_rate=5.0, update_rate=updates)
    return fo.Problem(catalogue, caches=fo.Caches(**caches), ageing=ageing)


def shuffled(items: int) -> fo.Problem:
    """Those items, in no order."""
    ranked = live(items).items
    rates = np.random.default_rng(0).permutation(ranked.request_rate)
    return fo.Problem(fo.Items(rates, ranked.update_rate))


def unequal(items: int, caches: int, capacity: int | None = None) -> fo.Problem:
    """Those items, with the CDN workload's shares."""
    return live(items, split=cdn(10, caches).caches.shares, capacity=capacity)


def six_caches(items: int, ageing: Any = "linear") -> fo.Problem:
    """Those items, in six caches that each hold 15% of them."""
    return live(items, ageing, split=SIX, capacity=0.15 * items)


def cdn(items: int, caches: int, by_cache: bool = False) -> fo.Problem:
    """Unequal caches that each hold 2% of a catalogue whose sizes and update rates vary widely.

    With ``by_cache``, each rate at each cache is multiplied by a lognormal factor of its own.
    """
    rng = np.random.default_rng(5)
    rates = np.arange(1, items + 1) ** -0.9
    rates *= 1000 / rates.sum()
    updates, size = np.exp(rng.normal(-7, 2, items)), np.exp(rng.normal(10, 1.5, items)).round()
    shares = np.random.default_rng(caches).lognormal(0, 0.6, caches)
    shares /= shares.sum()
    room = 0.02 * size.sum()
    if by_cache:
        own = np.outer(rates, shares) * rng.lognormal(0, 1, (items, caches))
        return fo.Problem(
            fo.Items.by_cache(own, updates, size=size), caches=fo.Caches(capacity=room)
        )
    return fo.Problem(fo.Items(rates, updates, size=size), caches=fo.Caches(shares, capacity=room))


def cloudphysics() -> fo.Problem:
    """A real catalogue of disk blocks, in four caches of 128 MiB."""
    return fo.read_problem(CLOUDPHYSICS)


def five_rules() -> fo.Problem:
    """The paper's workload, with capacities and a rule of each kind."""
    rules = [
        fo.Rule("999991..1000000", caches=[3], min_copies=1),
        fo.Rule("11..1000000", max_copies=2),
        fo.Rule("101..400", storage=250),
        fo.Rule("1001..1020", min_hit_ratio=0.5),
        fo.Rule(caches=[0], charge=5e-5),
    ]
    return replace(paper(split=[0.37, 0.29, 0.21, 0.13], capacity=500), rules=rules)


def tenants() -> fo.Problem:
    """Every item belongs to one of 100 tenants, about half of whose quotas bind."""
    rng = np.random.default_rng(0)
    owner, room = rng.integers(100, size=10**5), rng.integers(400, 1800, 100)
    rules = [fo.Rule(np.flatnonzero(owner == k), storage=room[k]) for k in range(100)]
    return replace(six_caches(10**5), rules=rules)


def small_quotas(count: int) -> fo.Problem:
    """Rules that each let five random items have four copies between them."""
    groups = np.random.default_rng(0).permutation(10**5)[: 5 * count].reshape(count, 5)
    base = live(10**5, split=[0.4, 0.3, 0.2, 0.1], capacity=15_000)
    return replace(base, rules=[fo.Rule(own, storage=4) for own in groups])


def replanned() -> fo.Problem:
    """Each rate has drifted by a lognormal factor, and 1% of yesterday's copies may be added."""
    yesterday = six_caches(10**5)
    plan, factors = fo.solve(yesterday).policy, np.random.default_rng(0).lognormal(0, 0.5, 10**5)
    items = fo.Items(yesterday.items.request_rate * factors, yesterday.items.update_rate)
    return replace(yesterday, items=items, previous=fo.Previous(plan, added=plan.occupancy // 100))


def costs_by_set() -> fo.Problem:
    """An item costs its rate times the square of its miss share, given as a table by set."""
    base = six_caches(10**5)
    absent = 1 - (np.arange(64)[:, None] >> np.arange(6) & 1)
    table = np.outer(base.items.request_rate, (absent @ SIX) ** 2)
    return replace(base, fetch_cost=0, age_cost=0, rules=[fo.Rule(set_charges=table)])


def paper_timers(multicast: bool) -> fo.Problem:
    """The paper's workload with timers, in three caches of unequal capacities."""
    base = paper(split=[0.5, 0.3, 0.2], capacity=[1000, 500, 100])
    return replace(base, refresh=fo.Refresh(timers=True, multicast=multicast))


def cdn_timers(caches: int, multicast: bool, origin: float | None = None) -> fo.Problem:
    """The CDN workload with timers. ``origin`` limits fetches to that part of their best rate."""
    problem = replace(cdn(10**5, caches), refresh=fo.Refresh(timers=True, multicast=multicast))
    if origin is None:
        return problem
    best = fo.solve(problem, gap=1e-3, check=False).evaluation.origin_rate
    return replace(problem, limits=fo.Limits(origin_rate=origin * best))


def pinned(count: int, keep: bool) -> Any:
    """A Pyomo model of four caches, with a user's constraint that pins the last item."""
    import pyomo.environ as pyo

    problem = short_tail(count, split=[0.4, 0.3, 0.2, 0.1], capacity=500)
    model = fo.formulate(problem, keep=[count - 1]) if keep else fo.formulate(problem)
    model.pin = pyo.Constraint(expr=model.x[count - 1, 0] == 1)
    return model


def write_catalogue(path: Path, rows: int) -> Path:
    """A CSV catalogue of named items."""
    rng = np.random.default_rng(1)
    columns = {
        "item": "/pages/" + pl.Series(rng.permutation(rows)).cast(pl.String),
        "request_rate": rng.pareto(1.0, rows),
        "update_rate": rng.uniform(0, 1, rows),
        "size": rng.integers(1, 10**6, rows),
    }
    pl.DataFrame(columns).write_csv(path)
    return path


def write_log(path: Path, events: int, keys: int, *, twitter: bool = False) -> Path:
    """A log in Twitter's format, with zstd; or else a plain one with ISO times."""
    rng = np.random.default_rng(0)
    popularity = 1 / np.arange(1, keys + 1)
    popularity /= popularity.sum()
    with zstandard.open(path, "wb") if twitter else path.open("wb") as file:
        for start in range(0, events, BATCH):
            draws = pl.DataFrame(
                {
                    "n": rng.choice(keys, BATCH, p=popularity),
                    "write": rng.random(BATCH) < 0.05,
                    "ms": 1_700_000_000_000 + start + np.arange(BATCH),
                }
            )
            key = pl.format("profile:{}", pl.col("n").cast(pl.String).str.zfill(16)).alias("key")
            op = pl.when("write").then(pl.lit("set")).otherwise(pl.lit("get")).alias("op")
            if twitter:
                size = (pl.col("n") % 900 + 100).alias("size")
                rows = draws.select(
                    pl.col("ms") // 1000, key, pl.lit(24), size, pl.col("n") % 50, op, ttl=0
                )
            else:
                rows = draws.select(pl.from_epoch("ms", "ms").alias("time"), key, op)
            file.write(rows.write_csv(include_header=not (twitter or start)).encode())
    return path


def write_web_log(path: Path, lines: int, *, as_json: bool) -> Path:
    """nginx's Combined Log Format, or its JSON lines, for 10⁵ paths."""
    n = np.arange(lines)
    rows = pl.DataFrame({"n": np.random.default_rng(0).zipf(1.2, lines) % 10**5, "ms": n}).select(
        time_local=pl.from_epoch(pl.col("ms") + 17 * 10**11, "ms").dt.to_string(
            "%d/%b/%Y:%H:%M:%S +0000"
        ),
        request=pl.format("GET /articles/{}.html HTTP/1.1", "n"),
        status=pl.when(pl.col("ms") % 50 == 0).then(404).otherwise(200),
        body_bytes_sent=pl.col("n") + 100,
        http_user_agent=pl.lit("Mozilla/5.0 (X11; Linux x86_64) Gecko/20100101 Firefox/128.0"),
    )
    if as_json:
        rows.write_ndjson(path)
    else:
        line = pl.format('192.0.2.1 - - [{}] "{}" {} {} "-" "{}"', *rows.columns)
        rows.select(line).write_csv(path, include_header=False, quote_style="never")
    return path
