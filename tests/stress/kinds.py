"""The kinds of instance. A new one is a function with ``@kind``, which gives its trial a solve."""

import sys
import time
import traceback
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

import freshopt as fo
from freshopt.methods.registry import applicable
from stress.models import CvxpyModel, PyomoModel
from stress.paths import MAY_STAY_OPEN, forced
from stress.problems import (
    draw,
    one_of,
    shares,
    with_fewer_fetches,
    with_quotas,
    with_set_charges,
    with_timers,
)
from stress.trial import Trial, warm_up
from stress.truth import at_splits, by_listing, by_scip, policy_cost

FIXED = ("given", "given", "equal", "by-cache")
LISTING = (
    "small blocks",
    "coarse master",
    "cores of options",
    "no tree",
    "quotas apart",
    "quotas alone",
    "checker sorts",
)
SEARCHING = ("never listed", "multipliers alone", "sampled prices", "few nodes", "small blocks")
MIP = (
    "outer approximation",
    "few first lines",
    "items left out",
    "cores of variables",
    "second run",
)
SPLITS = ("aggregation", "too many caches to branch", "full tree", "quick trees")


class Kind(NamedTuple):
    """How an instance is made, how often, and which paths are forced on it."""

    make: Callable
    weight: float
    always: tuple[str, ...]
    sometimes: tuple[str, ...]


KINDS = {}


def kind(weight, always=(), sometimes=()):
    """Register a kind. Weights are in per cent, and are low for kinds that take long."""

    def register(make):
        KINDS[make.__name__.replace("_", "-")] = Kind(make, weight, always, sometimes)

    return register


def kind_of(seed):
    """The kind that a run gives to a seed."""
    weights = np.array([own.weight for own in KINDS.values()])
    return str(np.random.default_rng([seed, 1]).choice(list(KINDS), p=weights / weights.sum()))


def run(name, seed, paths=None):
    """Raise if an instance shows a fault; return its status and the checker's verdict.

    The instance depends on its kind and seed alone, and so by default do the paths forced on it.
    """
    own, chance = KINDS[name], np.random.default_rng([seed, 2])
    drawn = [path for path in own.sometimes if chance.random() < 0.3]
    paths = [*own.always, *(drawn if paths is None else paths)]
    trial = Trial(may_stay_open=bool(MAY_STAY_OPEN & set(paths)), twice=chance.random() < 0.03)
    try:
        with forced(paths):
            own.make(np.random.default_rng(seed), trial)
    except Exception as error:
        error.add_note(f"Paths forced: {', '.join(paths) or 'none'}.")
        raise
    return trial.outcome


class Result(NamedTuple):
    kind: str
    status: str
    verdict: str
    seconds: float


def attempt(instance):
    """Run an instance, given as its kind and seed. A fault is printed, not raised."""
    (name, seed), started = instance, time.process_time()
    try:
        outcome = run(name, seed)
    except Exception:
        story = traceback.format_exc(limit=-3)
        print(f"--kind {name} --seed {seed}\n{story}", file=sys.stderr, flush=True)
        outcome = "fault", ""
    return Result(name, *outcome, time.process_time() - started)


def _small(rng, split, items=5, caches=4, **options):
    """A problem with at most 2¹⁶ placements, and the split that its limits come from."""
    count = int(rng.integers(1, items + 1))
    width = int(rng.integers(1, min(caches, 16 // count) + 1))
    return draw(rng, split, count, width, **options)


def _medium(rng):
    return draw(rng, one_of(rng, *FIXED), rng.integers(10, 50), rng.integers(2, 5), decades=[1])[0]


def _any_cost(rng, problem):
    """The problem as it is, or with timers, or with a cost by set."""
    return one_of(rng, lambda rng, same: same, with_timers, with_set_charges)(rng, problem)


def _some_splits(rng, split):
    return [split, *(shares(rng, len(split)) for _ in range(3))]


def _methods(problem):
    return [method.name for method in applicable(problem)]


def _by_prices(problem):
    """Options that keep ``auto`` from handing a gap to ``mip``, which would hide it."""
    return {"method": "prices"} if "prices" in _methods(problem) else {}


@kind(16)
def small(rng, trial):
    """Fixed shares, by ``auto`` with every threshold as it is."""
    problem, _ = _small(rng, one_of(rng, *FIXED))
    trial.solve(problem, by_listing(problem))


@kind(10, sometimes=LISTING)
def listed(rng, trial):
    """The method ``prices``, where it lists the sets of caches."""
    problem, _ = _small(rng, one_of(rng, *FIXED), items=7)
    trial.solve(problem, by_listing(problem), **_by_prices(problem))


@kind(4, always=("compiled search",), sometimes=SEARCHING)
def multipliers(rng, trial):
    """The compiled search under shared limits, whose prices the method of multipliers finds."""
    warm_up()
    problem, _ = _small(rng, one_of(rng, *FIXED))
    trial.solve(problem, by_listing(problem), **_by_prices(problem))


@kind(18, always=("compiled search",), sometimes=("few nodes", "small blocks", "checker sorts"))
def searched(rng, trial):
    """The compiled search with no shared limit, so that its every answer counts."""
    warm_up()
    count, width = rng.integers(1, 7), rng.integers(2, 11)
    problem, _ = draw(rng, one_of(rng, *FIXED), count, width, limits="own")
    trial.solve(problem, by_listing(problem), **_by_prices(problem))


@kind(0.5)
def wide(rng, trial):
    """Enough caches for the compiled search with every threshold as it is."""
    warm_up()
    problem, _ = draw(rng, one_of(rng, *FIXED), rng.integers(1, 3), 17, limits="own")
    trial.solve(problem, by_listing(problem))


@kind(8, sometimes=("short table of sums", "small blocks", "checker sorts"))
def unlimited(rng, trial):
    """Fixed shares and at most a limit on age: by subset sums, or by any method that applies."""
    count, width = rng.integers(1, 9), rng.integers(1, 10)
    problem, _ = draw(rng, one_of(rng, "given", "given", "equal"), count, width, limits="none")
    if rng.random() < 0.3:
        problem = replace(problem, limits=fo.Limits(mean_age=10 ** rng.uniform(-2, 2)))
    method = one_of(rng, *_methods(problem)) if width < 7 and rng.random() < 0.2 else "auto"
    trial.solve(problem, by_listing(problem), method=method, closes=method == "auto")


@kind(0.7, sometimes=("compiled search", "sampled prices", *LISTING))
def medium(rng, trial):
    """Dozens of items under shared limits, against SCIP."""
    warm_up()
    problem = _medium(rng)
    trial.solve(problem, by_scip(problem), closes=False, gap=one_of(rng, 1e-3, 1e-4), time_limit=1)


@kind(2)
def replanned(rng, trial):
    """A second solve, of other rates, that starts from the first one's plan."""
    problem, _ = _small(rng, "given", items=4)
    first = trial.solve(problem, by_listing(problem))
    if first.policy is not None:
        items = problem.items
        moved = fo.Items(rng.permutation(items.request_rate), items.update_rate, size=items.size)
        previous = fo.Previous(first, added=items.size @ rng.integers(2, size=len(items)))
        problem = replace(problem, items=moved, previous=previous)
        trial.solve(problem, by_listing(problem))


@kind(8, sometimes=("compiled search", *LISTING))
def timers(rng, trial):
    """Timers, with multicast and without."""
    warm_up()
    problem = with_timers(rng, _small(rng, one_of(rng, *FIXED))[0])
    trial.solve(problem, by_listing(problem))


@kind(3, sometimes=("compiled search", "small blocks", "coarse master"))
def timers_origin(rng, trial):
    """Timers under a limit on origin rate, which they have to be tuned to."""
    warm_up()
    problem, _ = _small(rng, one_of(rng, *FIXED), items=3, caches=3, decades=[0.5, 0.5, 3, 12])
    problem = with_fewer_fetches(rng, with_timers(rng, problem), problem.caches.shares)
    method = one_of(rng, *["auto"] * 5, "mip")
    trial.solve(problem, by_listing(problem), method=method, closes=method == "auto")


@kind(2)
def timers_free(rng, trial):
    """Timers with any number of caches, where no split may beat one cache."""
    problem, split = draw(rng, "free", rng.integers(1, 4), 2)
    problem = with_timers(rng, problem)
    if rng.random() < 0.4:
        problem = with_fewer_fetches(rng, problem, [1.0])
    at = (replace(problem, caches=fo.Caches(own)) for own in ([1.0], split))
    trial.solve(problem, min(map(by_listing, at)))


@kind(0.3, sometimes=("compiled search", "sampled prices", "cores of options"))
def timers_medium(rng, trial):
    """Timers for dozens of items under shared limits, against SCIP."""
    warm_up()
    problem = with_timers(rng, _medium(rng))
    trial.solve(problem, by_scip(problem), closes=False, gap=1e-4, time_limit=1)


@kind(6, sometimes=("compiled search", *LISTING))
def set_charges(rng, trial):
    """Any cost by set, alone or on top of the paper's cost or of timers."""
    problem, _ = _small(rng, one_of(rng, *FIXED))
    problem = with_set_charges(rng, with_timers(rng, problem) if rng.random() < 0.2 else problem)
    trial.solve(problem, by_listing(problem))


@kind(4, sometimes=("compiled search", *LISTING))
def quotas(rng, trial):
    """A quota of storage for every few items."""
    warm_up()
    problem = with_quotas(rng, _small(rng, one_of(rng, *FIXED), items=8)[0])
    trial.solve(problem, by_listing(problem), **_by_prices(problem))


@kind(0.3, sometimes=("compiled search", "coarse master", "cores of options"))
def quotas_medium(rng, trial):
    """Up to two dozen quotas, against SCIP."""
    warm_up()
    problem = with_quotas(rng, _medium(rng))
    trial.solve(problem, by_scip(problem), closes=False, gap=1e-4, time_limit=1)


@kind(8)
def free(rng, trial):
    """Any number of caches."""
    problem, split = _small(rng, "free")
    trial.solve(problem, at_splits(problem, _some_splits(rng, split)))


@kind(1.5, sometimes=("blocks of cones", "prices alone"))
def convex(rng, trial):
    """Any number of caches, by the CVXPY model."""
    problem, split = _small(rng, "free")
    known, solver = at_splits(problem, _some_splits(rng, split)), one_of(rng, *[None] * 9, "scip")
    trial.solve(problem, known, method="convex", solver=solver, closes=False)


@kind(3.5, sometimes=MIP)
def mip(rng, trial):
    """Fixed shares, by the Pyomo models."""
    problem = _any_cost(rng, _small(rng, one_of(rng, *FIXED))[0])
    solver = "scip" if rng.random() < 0.1 else None
    trial.solve(problem, by_listing(problem), method="mip", solver=solver, closes=False)


@kind(0.3, sometimes=MIP)
def few_by_mip(rng, trial):
    """A split chosen for a count of caches, by the Pyomo model."""
    problem, split = _small(rng, "few", items=3, caches=3)
    known = at_splits(problem, _some_splits(rng, split))
    trial.solve(problem, known, method="mip", closes=False, time_limit=1)


@kind(1.2, sometimes=("shares before copies", "too many caches to branch", "full tree"))
def few(rng, trial):
    """A split chosen for a count of caches, under limits."""
    problem, split = _small(rng, "few", items=3, caches=3)
    trial.solve(problem, at_splits(problem, _some_splits(rng, split)), closes=False, time_limit=1)


@kind(1, sometimes=("no corner bound", *SPLITS))
def few_unlimited(rng, trial):
    """A split chosen for a count of caches, with only the shares bounded."""
    problem, split = draw(rng, "few", rng.integers(1, 30), rng.integers(1, 5), limits="none")
    known = at_splits(problem, _some_splits(rng, split))
    trial.solve(problem, known, method="split-search", closes=False, gap=1e-3, time_limit=1)


@kind(0.2, always=("aggregation",), sometimes=SPLITS[1:])
def few_medium(rng, trial):
    """A split chosen for dozens of similar items under limits, against SCIP at two splits."""
    problem, split = draw(rng, "few", rng.integers(20, 80), 2, decades=[0.3])
    known = at_splits(problem, [split, np.array([0.62, 0.38])], by_scip)
    trial.solve(problem, known, method="split-search", closes=False, gap=1e-2, time_limit=1)


@kind(0.3, sometimes=SPLITS)
def few_growing(rng, trial):
    """One limit, and ever more caches. A policy for fewer is one for more, so it caps the bound."""
    base, _ = draw(rng, "free", rng.integers(2, 40), 1, limits="none", decades=[0.5, 1])
    size, rates = base.items.size.sum(), base.items.request_rate.sum()
    capacities, limits = one_of(
        rng,
        (None, fo.Limits(storage=size * rng.uniform(0.2, 2))),
        (None, fo.Limits(origin_rate=rates * rng.uniform(0.1, 0.8))),
        (np.full(9, size * rng.uniform(0.1, 0.6)), fo.Limits()),
        (size * rng.random(9) ** 2, fo.Limits()),
    )
    known = np.inf
    for count in int(rng.integers(2, 4)), int(rng.integers(4, 10)):
        caches = fo.Caches(count=count, capacity=None if capacities is None else capacities[:count])
        problem = replace(base, caches=caches, limits=limits)
        policy = trial.solve(problem, known, closes=False, gap=3e-3, time_limit=1).policy
        known = np.inf if policy is None else policy_cost(problem, policy)


def _add_and_solve(rng, trial, mine, **options):
    """Add to a model and solve it. Half are then added to and solved again, from that answer."""
    for _ in range(rng.integers(1, 3)):
        names = [mine.add() for _ in range(rng.integers(1, 3))]
        if rng.random() < 0.15:
            mine.remove_limit()
            names.append("a limit's removal")
        try:
            trial.solve(mine.model, mine.optimum(), cost=mine.cost, closes=False, **options)
        except Exception as error:
            error.add_note(f"The last changes to the model were {', '.join(names)}.")
            raise


@kind(2, sometimes=("outer approximation", "many additions", "cores of variables", "second run"))
def pyomo(rng, trial):
    """A user's Pyomo model."""
    problem = _any_cost(rng, _small(rng, one_of(rng, *FIXED), items=3, caches=3)[0])
    mine = PyomoModel(rng, problem, [problem.caches.shares])
    _add_and_solve(rng, trial, mine, method=one_of(rng, "auto", "mip"))


@kind(0.3, sometimes=("few first lines",))
def pyomo_split(rng, trial):
    """A user's Pyomo model in which the split is chosen."""
    problem, split = _small(rng, one_of(rng, "few", "free"), items=3, caches=2)
    mine = PyomoModel(rng, problem, _some_splits(rng, split))
    _add_and_solve(rng, trial, mine, method=one_of(rng, "auto", "mip"), time_limit=1)


@kind(0.2, sometimes=("outer approximation",))
def nonlinear(rng, trial):
    """A user's Pyomo model with squares in it, which SCIP solves."""
    problem, split = _small(rng, one_of(rng, *FIXED, "free"), items=3, caches=2, decades=[0.5, 3])
    splits = _some_splits(rng, split) if problem.kind == "free" else [problem.caches.shares]
    mine = PyomoModel(rng, problem, splits, nonlinear=True)
    _add_and_solve(rng, trial, mine, solver="scip", time_limit=1)


@kind(0.8, always=("items left out",), sometimes=("outer approximation",))
def keep(rng, trial):
    """A user's Pyomo model that holds only the items that matter."""
    problem = _any_cost(rng, draw(rng, one_of(rng, *FIXED), 5, rng.integers(1, 3))[0])
    mine = PyomoModel(rng, problem, [problem.caches.shares], keep=[int(rng.integers(5))])
    _add_and_solve(rng, trial, mine, method=one_of(rng, "auto", "mip"))


@kind(0.5, sometimes=("dense moves", "solver's tree"))
def cvxpy(rng, trial):
    """A user's CVXPY model."""
    problem, _ = draw(rng, "free", rng.integers(1, 5), 1, limits="none", decades=[0.5, 3])
    if rng.random() < 0.5:
        allowed = rng.uniform(0.2, 1) * problem.items.request_rate.sum()
        problem = replace(problem, limits=fo.Limits(origin_rate=allowed))
    _add_and_solve(rng, trial, CvxpyModel(rng, problem))
