"""``compare``: a whole process, and the speed of a replay."""

import os
from collections import OrderedDict
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl
from harness import command_seconds, report, timed

import freshopt as fo
from freshopt.simulation.system import Copies, Events, LruCaches, Scheme

READS = 4_000_000


def zipf_log(items: fo.Items) -> pl.DataFrame:
    """Poisson reads of the items, and a tenth as many writes."""
    rng, rate = np.random.default_rng(1), items.request_rate.sum()
    events = READS + READS // 10
    return pl.DataFrame(
        {
            "time": np.cumsum(rng.exponential(READS / events / rate, events)),
            "key": rng.choice(len(items), events, p=items.request_rate / rate) + 1,
            "op": np.where(rng.permutation(events) < READS, "get", "set"),
        }
    )


def plain_lru(item: np.ndarray, time: np.ndarray, capacity: int, ttl: float) -> int:
    """The fetches of one LRU cache with a TTL, as anyone would write it in Python."""
    fetched_at, fetches = OrderedDict(), 0
    for key, now in zip(item.tolist(), time.tolist(), strict=True):
        if key not in fetched_at or now - fetched_at[key] >= ttl:
            fetched_at[key], fetches = now, fetches + 1
        fetched_at.move_to_end(key)
        if len(fetched_at) > capacity:
            fetched_at.popitem(last=False)
    return fetches


def lru_alone(items: fo.Items, log: pl.DataFrame, capacity: int = 500, ttl: float = 600.0) -> None:
    reads = log.filter(op="get")
    item, time = reads["key"].to_numpy() - 1, reads["time"].to_numpy()

    def compiled() -> int:
        cache = LruCaches(np.array([np.inf]), np.array([float(capacity)]))
        found, _ = cache.request(item, np.zeros_like(item), items.size)
        events = Events(item, time, np.zeros(READS), np.ones(READS, bool))
        copies = Copies(Scheme("lru", ttl=ttl), np.arange(len(items)))
        return int(copies.serve(events, found).fetches.sum())

    expected, plain = timed(plain_lru, item, time, capacity, ttl)
    assert compiled() == expected
    seconds = timed(compiled)[1]
    measured = f"{READS / seconds / 1e6:.1f} million a second, {plain / seconds:.1f}× plain Python"
    report(
        "LRU alone, on arrays", "0.5 million requests a second", measured, READS / seconds >= 5e5
    )


def main() -> None:
    work = "`freshopt compare`, the paper's workload, six caches, whole process"
    with TemporaryDirectory() as folder:
        os.environ["NUMBA_CACHE_DIR"] = folder  # empty, as after an install
        for when in ("first run after an install", "later runs"):
            seconds = command_seconds("compare", "--set", "caches.count=6")
            report(f"{work}, {when}", "20 s", f"{seconds:.1f} s", seconds <= 20)

        items = fo.Items.zipf(10**6, exponent=1.0, request_rate=5.0, update_rate=0.01)
        events = zipf_log(items)
        events.write_csv(log := Path(folder, "log.csv"))
        lru_alone(items, events)
        for caches in fo.Caches("equal", 6, 500), fo.Caches("equal", 6, 100_000), fo.Caches():
            solution = fo.solve(fo.Problem(items, caches=caches))
            fo.compare(solution, requests=2)  # imports
            compared, seconds = timed(fo.compare, solution, trace=log)
            rate = compared.requests / seconds
            report(
                f"Plan and replay all seven policies, LRU holding {compared['lru'].occupancy:,} "
                f"copies, on a CSV of {READS:,} reads",
                "0.5 million requests a second",
                f"{rate / 1e6:.2f} million a second",
                rate >= 5e5,
            )


if __name__ == "__main__":
    main()
