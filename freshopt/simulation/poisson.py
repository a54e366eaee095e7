"""Measure a policy on Poisson requests and updates, with confidence intervals.

**Intervals.** The requests are shared among independent runs (the method of independent
replications). Batches of one long run would not do, as they stay correlated for as long as the
slowest copy waits for a refresh.

**The start.** Each run begins in a system that has been going for ever, so it is unbiased however
short it is, and no warm-up is thrown away. All that this takes is the time of each copy's last
fetch before the start, which :func:`time_since_fetch` draws; the item has been updated ever since.
A copy that nothing refreshes is infinitely old. If that would cost infinitely much there is no
steady state, and it starts fresh.

**Updates** are drawn only when they come to matter. At each request, the item's version rises by a
Poisson count for the time since its previous request. That is the Poisson process exactly, and it
takes no longer when updates outnumber requests by thousands.

Time is counted in *ticks*: a tick is the mean time between two requests.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from freshopt.core.ageing import ageing_of
from freshopt.core.errors import InputError
from freshopt.core.policy import Policy
from freshopt.core.problem import Problem
from freshopt.core.validate import Floats, Ints, shown
from freshopt.simulation.system import (
    CHUNK,
    Copies,
    Events,
    SeparateCopies,
    System,
    Tally,
    by_item,
    cumulative_shares,
    firsts,
)

#: Enough for Student's t to hold when a run's cost is as skewed as an exponential.
RUNS = 64
#: The most updates between two requests, so that ages fit in 64 bits.
_MOST_UPDATES = 1e17

#: A value and its 95% interval.
Figure = tuple[float, tuple[float, float]]
#: Called now and then with the number of events so far.
Progress = Callable[[int], None]
#: Makes a new run of so many requests. It yields it in parts: the ticks that a part took, and the
#: totals of each policy that served it.
Runner = Callable[[int], Iterable[tuple[float, Sequence[Tally]]]]


class Measured(NamedTuple):
    """What some requests showed, and the time that they took."""

    figures: dict[str, Figure]
    requests: int
    duration: float


def measure(
    problem: Problem, policy: Policy, requests: int, seed: int, progress: Progress | None
) -> Measured:
    """Run a policy on so many random requests."""
    traffic = Traffic(problem, policy, np.random.default_rng(seed))
    return replicate(traffic.run, 1, requests, RUNS, traffic.arrivals.total_rate, progress)[0]


def replicate(
    runner: Runner, policies: int, requests: int, runs: int, rate: float, progress: Progress | None
) -> list[Measured]:
    """Share the requests among the runs, and estimate each policy's figures from their totals."""
    if rate == 0:
        nothing = dict.fromkeys(Tally().figures(1.0), (0.0, (0.0, 0.0)))
        return [Measured(nothing, 0, 0.0)] * policies
    runs, done = min(runs, requests), 0
    ticks, totals = np.zeros(runs), np.zeros((policies, runs, len(Tally._fields)))
    for run in range(runs):
        for elapsed, tallies in runner((requests + run) // runs):
            ticks[run] += elapsed
            totals[:, run] += tallies
            done += int(tallies[0].requests)
            if progress:
                progress(done)
    duration = float(ticks.sum()) / rate
    return [Measured(_estimated(each, ticks, rate), done, duration) for each in totals]


def _estimated(totals: Floats, ticks: Floats, rate: float) -> dict[str, Figure]:
    """Each figure, from a row of a :class:`Tally` for each run and the ticks that each took."""
    asked, hits, age, fetch_cost, age_cost, fetches = totals.T
    return {
        "cost": _quotient(rate * (fetch_cost + age_cost), ticks),
        "fetch_cost": _quotient(rate * fetch_cost, ticks),
        "age_cost": _quotient(rate * age_cost, ticks),
        "hit_ratio": _quotient(hits, asked, most=1.0),
        "mean_age": _quotient(age, hits),
        "origin_rate": _quotient(rate * fetches, ticks),
    }


def _quotient(top: Floats, bottom: Floats, most: float = np.inf) -> Figure:
    """Σ top / Σ bottom over the runs (a ratio estimator), with the delta method's interval."""
    from scipy.special import stdtrit

    if not top.any():
        return 0.0, (0.0, 0.0)
    value = float(top.sum() / bottom.sum())
    if value == np.inf:
        return value, (value, value)
    spread = np.std(top / top.mean() - bottom / bottom.mean(), ddof=1)
    margin = value * float(stdtrit(len(top) - 1, 0.975) * spread / np.sqrt(len(top)))
    return value, (max(value - margin, 0.0), min(value + margin, most))


class Arrivals:
    """Draws requests and updates."""

    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        self._items, self._rng = problem.items, rng
        rates = problem.items.request_rate
        self.total_rate = float(rates.sum())
        self._popularity = cumulative_shares(rates if self.total_rate else np.ones(len(rates)))

    def requests(self, count: int, now: float) -> tuple[Ints, Ints, Floats]:
        """Draw the next requests, of which the first comes at ``now``.

        Returns:
            Their items, sorted; each one's position in the order of time; and the tick of each
            position, followed by that of the request after them all.
        """
        # A run opens on a request, so that the first sees what any other would.
        clock = now + np.append(0, np.cumsum(self._rng.standard_exponential(count)))
        # Items are drawn in order, which is quicker to look up, and then dealt out over time.
        drawn = np.searchsorted(self._popularity, np.sort(self._rng.random(count)), "right")
        return *by_item(drawn, self._rng.permutation(count)), clock

    def updates(self, item: Ints, ticks: Floats) -> Ints:
        """How often each item changes in its length of time."""
        with np.errstate(over="ignore"):
            expected = self._items.update_rate[item] * ticks / self.total_rate
        if expected.max(initial=0) > _MOST_UPDATES:
            raise InputError(
                f"Item {shown(self._items.name(item[expected.argmax()]))} changes about "
                f"{expected.max():.2g} times between refreshes, and the simulator counts to "
                f"{_MOST_UPDATES:g}. Give it a lower update rate and a higher age cost."
            )
        return self._rng.poisson(expected)


class Traffic:
    """Random traffic through a policy, in chunks, so that memory does not grow with a run."""

    def __init__(self, problem: Problem, policy: Policy, rng: np.random.Generator) -> None:
        self._items, self._policy, self._rng = problem.items, policy, rng
        self.arrivals = Arrivals(problem, rng)
        self._system = System(problem, policy, rng)
        self._endless = np.zeros(0, np.int64)  # the items that start infinitely old
        if ageing_of(problem.ageing).bounded:
            never_missed = policy.miss_ratio == 0
            self._endless = np.flatnonzero(never_missed & (problem.items.update_rate > 0))

    def run(self, requests: int) -> Iterator[tuple[float, list[Tally]]]:
        """A new run, chunk by chunk: the ticks that each chunk took, and its totals."""
        copies = self._system.copies
        copies.restart()
        if isinstance(copies, Copies):
            copies.behind[self._endless] = np.inf
        asked_at = np.full(len(self._items), np.nan)  # each item's latest request in this run
        now = 0.0
        for done in range(0, requests, CHUNK):
            count = min(CHUNK, requests - done)
            item, position, clock = self.arrivals.requests(count, now)
            time = clock[position]
            updates = self._updates(item, time, asked_at)
            events = Events(item, time / self.arrivals.total_rate, updates, np.ones(count, bool))
            if isinstance(copies, SeparateCopies):
                events = self._system.routed(events)
                self._start_copies(copies, events)
            yield clock[-1] - now, [self._system.serve(events)]
            now = clock[-1]

    def _updates(self, item: Ints, time: Floats, asked_at: Floats) -> Ints:
        """How often each request's item has changed since its previous request.

        For an item's first request in the run, that is since the time that ``_start_items``
        gives. Items that no cache holds have no copy to go stale, and are passed over. ``asked_at``
        is moved on.
        """
        updates = np.zeros(len(item), np.int64)
        tracked = self._system.kept[item]
        item, time = item[tracked], time[tracked]
        first = firsts(item)
        since = np.where(first, asked_at[item], np.roll(time, 1))
        new = np.isnan(since)
        since[new] = self._start_items(item[new])
        last = np.roll(first, -1)
        asked_at[item[last]] = time[last]
        updates[tracked] = self.arrivals.updates(item, time - since)
        return updates

    def _start_items(self, item: Ints) -> Floats | float:
        """Take up items that are new to the run. Returns the tick at which they were fresh."""
        copies, total = self._system.copies, self.arrivals.total_rate
        if isinstance(copies, SeparateCopies):
            return 0.0  # the origin counts from the start, and each copy has its own past
        rate, miss = self._items.request_rate[item] / total, self._policy.miss_ratio[item]
        since = time_since_fetch(rate, miss, copies.ttl[item] * total, self._rng)
        copies.fetched_at[item] = -since / total
        return -since

    def _start_copies(self, copies: SeparateCopies, events: Events) -> None:
        """Without multicast, take up the copies that the run has not yet seen."""
        found = events.take(self._system.placement.finds(events, self._rng))
        item, cache = found.item, found.cache
        assert cache is not None
        number, first = np.unique(copies.numbers(item, cache), return_index=True)
        new = np.isnan(copies.each.fetched_at[number])
        number, item, cache = number[new], item[first[new]], cache[first[new]]
        shares, total = self._items.shares, self.arrivals.total_rate
        share = self._policy.split[cache] if shares is None else shares[item, cache]
        rate = self._items.request_rate[item] / total * share
        since = time_since_fetch(rate, 0.0, copies.each.ttl[number] * total, self._rng)
        copies.each.fetched_at[number] = -since / total
        copies.each.behind[number] = self.arrivals.updates(item, since)


@np.errstate(all="ignore")
def time_since_fetch(
    rate: Floats, miss: Floats | float, ttl: Floats, rng: np.random.Generator
) -> Floats:
    """Draw how long ago some copies were fetched, in the steady state; 0 if they never are.

    That time is t in proportion to the chance that a fetch is followed by none for so long (the
    age of a renewal process). Misses are requests thinned by routing, so with their rate μ that
    chance is e^(−μt) until the timer runs out. From then on any request fetches. With no timer,
    the time is simply exponential.
    """
    missing = rate * miss
    misses = missing > 1e-300
    live = np.where(misses, -np.expm1(-missing * ttl) / missing, ttl)
    expired = np.where(misses, np.exp(-missing * ttl), 1.0) / rate
    point = -np.expm1(-rng.standard_exponential(len(rate))) * (live + expired)
    since = np.where(misses, -np.log1p(-missing * point) / missing, point)
    # It makes no difference how long ago a timer ran out.
    return np.where(np.isfinite(live), np.where(point < live, since, 2 * ttl), 0.0)
