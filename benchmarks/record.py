"""Record the answers to a few hundred varied problems, and hold later code to that record.

    python benchmarks/record.py save before.json
    python benchmarks/record.py compare before.json --only prices split

A change that should alter no behaviour must leave each status, method and ``checked`` as it was,
and each cost and bound to nine digits. The problems use the public interface alone, are seeded, and
end well before their time limit. Times are of the processor, so other work distorts them little.
"""

import argparse
import json
import math
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import freshopt as fo
from freshopt import Caches, Items, Problem, Rule

#: A name, the problem or model, and the options of ``solve``.
Case = tuple[str, Any, dict[str, Any]]
Answer = dict[str, Any]

AGEINGS = ("linear", "quadratic", "linear", "stale", "linear", (0, 1, 1, 4))
ON_HITS = ("origin", "age", "hits", "quota")
ON_COPIES = ("capacity", "storage", "copies", "tenant", "charge", "previous")
TIME_LIMIT = 300
SAME = 1e-9


def catalogue(rng: np.random.Generator, count: int, sizes: bool) -> Items:
    """Zipf's law with noise. About a third of the items are not worth caching."""
    rates = 20 * np.arange(1, count + 1) ** -0.8 * rng.lognormal(0, 0.3, count)
    updates = rates * rng.lognormal(0, 1.5, count) * (rng.random(count) > 0.03)
    return Items(rates, updates, size=np.ceil(rng.lognormal(2, 1, count)) if sizes else 1.0)


def problem(seed: int, split: str, count: int, width: int | None, *limits: str) -> Problem:
    """A problem with the named limits. Its seed also picks the ageing cost, and whether sizes vary.

    ``split`` is ``given``, ``equal``, ``optimal``, ``by-cache``, or ``sparse`` for demand that
    most items have at only some caches.
    """
    rng = np.random.default_rng([seed, count, width or 0])
    items, caches = catalogue(rng, count, sizes=seed % 4 == 2), Caches(count=width)
    if split == "equal":
        caches = Caches("equal", width)
    elif split != "optimal":
        shares = rng.dirichlet(np.full(width, 3.0))
        caches = Caches(shares)
    if split in ("by-cache", "sparse"):
        rates = np.outer(items.request_rate, shares) * rng.lognormal(0, 1, (count, width))
        rates[:, 1:] *= rng.random((count, width - 1)) < (0.4 if split == "sparse" else 1)
        items, caches = Items.by_cache(rates, items.update_rate, size=items.size), Caches()
    made = Problem(items, 1.0, 0.4, caches, ageing=AGEINGS[seed % len(AGEINGS)])
    for name in limits:
        made = limited(rng, made, name)
    return made


def limited(rng: np.random.Generator, base: Problem, name: str) -> Problem:
    """A problem with one more limit, which as a rule binds."""
    rates, size, width = base.items.request_rate, base.items.size, base.caches.count or 1
    some, room = np.arange(0, len(rates), 3), math.ceil(0.15 * size.sum())
    if name == "capacity":
        return replace(base, caches=replace(base.caches, capacity=room))
    if name == "shares":
        return replace(base, caches=replace(base.caches, min_share=0.3 / width, max_share=0.6))
    if name == "previous":
        plan = fo.Policy(np.full(width, 1 / width), rng.random((len(rates), width)) < 0.2)
        return replace(base, previous=fo.Previous(plan, added=room, charge=0.001))
    limits = {
        "storage": {"storage": room * width},
        "origin": {"origin_rate": 0.55 * rates.sum()},
        "tight": {"origin_rate": 0.02 * rates.sum()},
        "age": {"mean_age": 1.5},
    }
    if name in limits:
        return replace(base, limits=replace(base.limits, **limits[name]))
    rules = {
        "hits": Rule(some[:4], min_hit_ratio=0.3, max_hit_ratio=0.9),
        "quota": Rule(some, origin_rate=0.5 * rates[some].sum()),
        "copies": Rule(some[: 1 + len(some) // 4], min_copies=1, max_copies=2),
        "everywhere": Rule(min_copies=1),
        "barred": Rule(some[:1], max_copies=0),
        "tenant": Rule(some, storage=math.ceil(0.2 * size[some].sum())),
        "charge": Rule(caches=[0], charge=0.2 * float(np.median(rates / size))),
    }
    return replace(base, rules=[*base.rules, rules[name]])


def case(
    seed: int, split: str, count: int, width: int | None, *limits: str, **options: Any
) -> Case:
    """A problem, named after all that it is made from."""
    words = [split, f"{count}x{width or 'any'}", *limits, *map(str, options.values()), f"#{seed}"]
    return " ".join(words), problem(seed, split, count, width, *limits), options


def fast() -> Iterator[Case]:
    """The closed form, the price on origin rate, the greedy method and subset sums."""
    for seed in range(4):
        yield case(seed, "optimal", 20_000, None)
        yield case(seed, "equal", 100_000, 8)
        yield case(seed, "given", 5000, 3 + 3 * seed)
        yield case(seed, "given", 500, 24, "age")
        yield case(seed, "equal", 20_000, 6, "capacity")
        yield case(seed, "equal", 2000, 50, "storage", "age")
        yield case(seed, "optimal", 2000, None, "origin", "quota", "hits")
        for limit in ON_HITS:
            yield case(seed, "optimal", 3000, None, limit)
    yield case(0, "given", 40, 5, method="proposition-1")


def prices() -> Iterator[Case]:
    """Fixed shares under limits, with few enough caches to list their sets."""
    for seed, limit in enumerate((*ON_COPIES, *ON_HITS)):
        yield case(seed, "given", 8, 3, limit, "storage")
        yield case(seed + 1, "given", 2000, 4, limit, "copies", gap=1e-5)
        yield case(seed + 2, "equal", 300, 5, limit, "tenant", gap=1e-4)
        yield case(seed + 3, "by-cache", 200, 3, limit, gap=1e-4)
        yield case(seed + 4, "sparse", 20, 4, limit, "copies")
    yield case(0, "given", 100_000, 4, "capacity")
    yield case(2, "given", 50_000, 3, "capacity", "origin")
    yield case(1, "given", 20_000, 6, "storage", "quota", gap=1e-4)


def many() -> Iterator[Case]:
    """The compiled search, and the method of multipliers."""
    for seed in range(4):
        yield case(seed, "given", 300, 18, "copies", "charge")
        yield case(seed, "sparse", 300, 17, "everywhere")
        yield case(seed, "equal", 500, 40, "copies", "charge")
        yield case(seed, "by-cache", 1000, 20, "capacity", gap=1e-2)
    yield case(0, "sparse", 6000, 10, "everywhere")
    yield case(0, "given", 3000, 24, "capacity", gap=1e-3)
    yield case(2, "given", 4000, 12, "capacity", gap=1e-3)
    yield case(4, "given", 1000, 120, "capacity", gap=1e-2)


def split() -> Iterator[Case]:
    """A split that is chosen for a count of caches."""
    for seed in range(4):
        yield case(seed, "optimal", 30, 2)
        yield case(seed, "optimal", 1000, 3)
        yield case(seed, "optimal", 200, 3, "shares")
        yield case(seed, "optimal", 300, 30)
    yield case(0, "optimal", 20_000, 4)
    yield case(0, "optimal", 100, 5, gap=1e-3)
    for seed, limit in enumerate((*ON_COPIES, *ON_HITS)):
        yield case(seed, "optimal", 5, 2, limit)
        yield case(seed + 2, "optimal", 400, 2, limit, gap=1e-3)
    yield case(0, "optimal", 5000, 3, "capacity", gap=1e-3)
    yield case(0, "optimal", 500, 3, "origin", gap=1e-3)
    yield case(0, "optimal", 500, 12, "storage", gap=0.05)


def mip() -> Iterator[Case]:
    """The Pyomo models."""
    for seed, limit in enumerate((*ON_COPIES, *ON_HITS)):
        yield case(seed, "given", 12, 3, limit, method="mip")
        yield case(seed + 1, "equal", 60, 4, limit, method="mip", gap=1e-4)
        yield case(seed + 2, "by-cache", 6, 3, limit, "storage", method="mip")
    for seed in range(3):
        yield case(seed, "optimal", 3, 2, "storage", method="mip")
        yield case(seed, "given", 3, 11, method="mip", gap=1e-3)
        yield case(seed, "given", 50, 4, method="knapsack")
        yield case(seed, "given", 10, 3, "capacity", method="mip", solver="scip")
    yield case(0, "given", 600, 3, "capacity", method="mip", gap=1e-5)
    yield case(0, "given", 1200, 2, "origin", method="mip", gap=1e-5)


def convex() -> Iterator[Case]:
    """The CVXPY model."""
    for seed in range(4):
        yield case(seed, "optimal", 1000, None, method="convex")
        yield case(seed, "optimal", 30, None, "origin", "quota", method="convex")
        for limit in ON_HITS[:3]:
            yield case(seed, "optimal", 200, None, limit, method="convex")
    yield case(0, "optimal", 12_000, None, "origin", method="convex")


def own() -> Iterator[Case]:
    """Users' additions to both kinds of model."""
    import cvxpy as cp
    import pyomo.environ as pyo

    for seed in range(4):
        for method in ("auto", "mip"):
            name, made, options = case(seed, "given", 15, 3, "capacity", method=method)
            model = fo.formulate(made)
            model.pin = pyo.Constraint(expr=model.x[14, 0] == 1)
            model.objective.expr += 0.02 * sum(model.copies[n] for n in model.N)
            yield f"pinned {name}", model, options
            model.cap = pyo.Constraint(expr=model.y[0] + model.y[1] <= 0.6)
            yield f"solved again {name}", model, options

        name, made, options = case(seed, "by-cache", 8, 3)
        model = fo.formulate(made)
        model.open = pyo.Var(model.K, domain=pyo.Binary)
        model.link = pyo.Constraint(model.N, model.K, rule=lambda m, n, k: m.x[n, k] <= m.open[k])
        model.objective.expr += 0.5 * sum(model.open.values())
        yield f"fees {name}", model, options

        name, made, options = case(seed, "optimal", 40, None, "origin")
        model = fo.formulate(made, "convex")
        model.constraints.append(model.y[0] <= 0.3)
        model.objective += 0.1 * cp.sum_squares(model.y[1:] - model.y[:-1])
        yield f"smoothed {name}", model, options

        name, made, options = case(seed, "optimal", 5, None)
        model, cached = fo.formulate(made, "convex"), cp.Variable(5, boolean=True)
        model.constraints += [model.y <= cached, cp.sum(cached) <= 2]
        yield f"two cached {name}", model, options

    items = Items.zipf(count=100_000, exponent=1.0, request_rate=5.0, update_rate=0.05)
    model = fo.formulate(Problem(items, caches=Caches([0.6, 0.4], capacity=100)), keep=[99_999])
    model.pin = pyo.Constraint(expr=model.x[99_999, 0] == 1)
    yield "keep", model, {}


def infeasible() -> Iterator[Case]:
    """Limits that conflict, and the search for which do."""
    for seed in range(3):
        yield case(seed, "given", 200, 3, "tight", "capacity")
        yield case(seed, "equal", 200, 4, "everywhere", "capacity")
        yield case(seed, "optimal", 500, None, "tight", "age")
        yield case(seed, "sparse", 30, 4, "copies", "barred", "storage")
        yield case(seed, "optimal", 6, 2, "hits", "barred")
        yield case(seed, "given", 8, 3, "tight", "storage", method="mip")


GROUPS: dict[str, Callable[[], Iterator[Case]]] = {
    group.__name__: group for group in (fast, prices, many, split, mip, convex, own, infeasible)
}


def answers(group: str) -> dict[str, Answer]:
    """Solve a group's problems. The first is solved twice, so that imports are not timed."""
    _, subject, options = next(GROUPS[group]())
    fo.solve(subject, time_limit=TIME_LIMIT, **options)
    found = {}
    for name, subject, options in GROUPS[group]():
        started = time.process_time()
        try:
            solution = fo.solve(subject, time_limit=TIME_LIMIT, **options)
        except Exception as error:
            found[name] = {"status": f"{type(error).__name__}: {error}"}
        else:
            keys = "status", "method", "checked", "cost", "lower_bound", "target_gap"
            found[name] = {key: getattr(solution, key) for key in keys}
        found[name]["seconds"] = time.process_time() - started
    return found


def differences(old: Answer, new: Answer) -> Iterator[str]:
    """How an answer has changed."""
    for key in ("status", "method", "checked", "cost", "lower_bound"):
        before, after = old.get(key), new.get(key)
        if isinstance(before, float) and isinstance(after, float):
            if not math.isclose(before, after, rel_tol=SAME):
                change = (after - before) / max(abs(before), abs(after))
                within = "within" if abs(change) <= old["target_gap"] else "BEYOND"
                yield f"{key} {change:+.1e}, {within} the gap"
        elif before != after:
            yield f"{key} was {before}, is {after}"


def compare(group: str, old: dict[str, Answer], new: dict[str, Answer]) -> int:
    """Print what has changed in a group, and return the number of answers that have."""
    changed = 0
    for name in old | new:
        was, now = old.get(name, {}), new.get(name, {})
        found = list(differences(was, now))
        changed += bool(found)
        if was and now and now["seconds"] > 2 * was["seconds"] + 0.2:
            found.append(f"took {was['seconds']:.2f} s, takes {now['seconds']:.2f} s")
        if found:
            print(f"  {name}: {'; '.join(found)}")
    before, after = (sum(answer["seconds"] for answer in each.values()) for each in (old, new))
    times = f"{after:.1f} s, {after / before:.2f} times the record"
    print(f"{group}: {changed} of {len(new)} answers differ; {times}", flush=True)
    return changed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("action", choices=("save", "compare"))
    parser.add_argument("file", type=Path)
    parser.add_argument("--only", nargs="+", choices=GROUPS, default=list(GROUPS))
    arguments = parser.parse_args()
    file, groups = arguments.file, arguments.only
    record = json.loads(file.read_text()) if file.exists() else {}
    if arguments.action == "compare":
        if missing := [group for group in groups if group not in record]:
            sys.exit(f"{file} has no record of {', '.join(missing)}. Save one first.")
        sys.exit(sum(compare(group, record[group], answers(group)) for group in groups) > 0)
    for group in groups:
        record[group] = found = answers(group)
        seconds = sum(answer["seconds"] for answer in found.values())
        print(f"{group}: {len(found)} answers in {seconds:.1f} s", flush=True)
        partial = file.with_name(f"{file.name}.partial")
        partial.write_text(json.dumps(record, indent=1))
        partial.replace(file)


if __name__ == "__main__":
    main()
