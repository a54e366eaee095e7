import math
from collections import OrderedDict

import numpy as np
import polars as pl
import pytest
from traffic import unsolved

import freshopt as fo
from freshopt.simulation import replay
from freshopt.simulation.lru import RivalTraffic, Run
from freshopt.simulation.room import fair_room
from freshopt.simulation.system import Scheme


@pytest.mark.parametrize("seed", range(4))
def test_lru_against_a_loop_over_ordered_dictionaries(seed, monkeypatch):
    monkeypatch.setattr(replay, "CHUNK", 100)
    rng = np.random.default_rng(seed)
    rates, size = rng.uniform(0.1, 2, (12, 3)), rng.choice([0, 1, 2, 3, 9], 12)
    items, room = fo.Items.by_cache(rates, 1.0, size=size), [4, 7, 12]
    problem = fo.Problem(items, 2, 0.5, fo.Caches(capacity=room), ageing="quadratic")
    keys, sites = rng.integers(15, size=2000), rng.integers(3, size=2000)
    log = pl.DataFrame({"time": np.arange(2000) / 20, "key": keys + 1, "site": sites + 1})
    log = log.with_columns(op=pl.Series(rng.choice(["get", "get", "set"], 2000)))
    report = fo.compare(unsolved(problem), trace=log, cache="site", duration=100)

    size = np.append(size, [size.mean()] * 3)
    caches, version, cost = [OrderedDict() for _ in room], np.zeros(15), 0

    def touch(k, n, copy):
        if size[n] <= room[k]:
            caches[k][n] = copy
            caches[k].move_to_end(n)
            while size[list(caches[k])].sum() > room[k]:
                caches[k].popitem(last=False)

    for k in range(3):
        for n in np.argsort(rates[:, k]):
            touch(k, n, (0, 0))
    for time, n, k, op in zip(log["time"], keys, sites, log["op"], strict=True):
        if op == "set":
            version[n] += 1
        elif n in caches[k] and time - caches[k][n][1] < report["lru"].ttl:
            cost += 0.5 * (version[n] - caches[k][n][0]) ** 2
            touch(k, n, caches[k][n])
        else:
            cost += 2
            touch(k, n, None)
            for cache in caches:
                if n in cache:
                    cache[n] = version[n], time
    assert report["lru"].cost == pytest.approx(cost / 100)
    assert report["lru"].occupancy == sum(map(len, caches))


def test_lru_with_room_for_one_hits_when_a_request_repeats():
    problem = fo.Problem(fo.Items([5, 3, 2], 0), caches=fo.Caches(count=1, capacity=1))
    lru = fo.compare(unsolved(problem), requests=200_000)["lru"]
    assert (lru.hit_ratio, lru.ttl) == (pytest.approx(0.25 + 0.09 + 0.04, abs=0.005), math.inf)


@pytest.mark.parametrize(
    ("count", "capacity", "multicast"), [(1, 2000, True), (4, 1000, True), (4, 1000, False)]
)
def test_lru_runs_far_shorter_than_the_caches_memory_cost_what_long_ones_do(
    count, capacity, multicast
):
    problem = fo.Problem(
        fo.Items.zipf(5000, 0.8, 5.0, 0.01),
        caches=fo.Caches("equal", count, capacity),
        refresh=fo.Refresh(True, multicast),
    )
    room, lru = fair_room(unsolved(problem)), Scheme("lru", ttl=3000.0)
    traffic = RivalTraffic(problem, room, 0)
    assert (traffic.rests_on_start(16 * 1000), traffic.rests_on_start(16 * 300_000)) == (
        True,
        False,
    )

    def cost(requests):
        tally = traffic.meter.tally(Run(traffic, requests).through(lru))
        return tally.figures(requests)["cost"]

    assert np.mean([cost(1000) for _ in range(150)]) == pytest.approx(cost(300_000), rel=0.02)
