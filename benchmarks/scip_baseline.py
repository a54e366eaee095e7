"""What a user would do without freshopt: hand the direct nonlinear model to SCIP."""

import math
import multiprocessing
import time
from multiprocessing.connection import Connection

import numpy as np

import freshopt as fo


def scip_seconds(problem: fo.Problem, gap: float, time_limit: float) -> tuple[float, float]:
    """SCIP's solving time and the gap that it reached, for a given split or a count of caches.

    It runs in a child process, because SCIP can abort on these models. That counts as reaching
    no gap within the time limit.
    """
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe(duplex=False)
    child = context.Process(target=_solve, args=(problem, gap, time_limit, theirs))
    child.start()
    theirs.close()
    try:
        return ours.recv() if ours.poll(2 * time_limit + 60) else (time_limit, math.inf)
    except EOFError:
        return time_limit, math.inf
    finally:
        child.kill()
        child.join()


def _solve(problem: fo.Problem, gap: float, time_limit: float, answer: Connection) -> None:
    from pyscipopt import Model, quicksum

    model, caches = Model(), range(problem.caches.count or 0)
    if problem.kind == "few":
        share = [model.addVar(ub=1) for _ in caches]
        model.addCons(quicksum(share) == 1)
        for k in caches[1:]:
            model.addCons(share[k] <= share[k - 1])
    else:
        share = problem.caches.shares.tolist()
    # To be fair, SCIP is spared the items that are not worth caching, as freshopt is.
    live = np.flatnonzero(problem.a < problem.b)
    x = {(n, k): model.addVar(vtype="B") for n in live for k in caches}
    cost = float(np.delete(problem.b, live).sum())
    for n in live:
        miss, ageing = model.addVar(lb=1e-6, ub=1), model.addVar()
        model.addCons(miss == 1 - quicksum(share[k] * x[n, k] for k in caches))
        model.addCons(ageing >= miss**-1 - 1)
        cost += float(problem.b[n]) * miss + float(problem.a[n]) * ageing
    for k in caches if problem.caches.capacities is not None else ():
        load = quicksum(problem.items.size[n] * x[n, k] for n in live)
        model.addCons(load <= problem.caches.capacities[k])
    model.setObjective(cost)
    model.hideOutput()
    model.setParams({"limits/gap": gap, "limits/time": time_limit})
    started = time.perf_counter()
    model.optimize()
    found, bound = model.getPrimalbound(), model.getDualbound()
    reached = (found - bound) / found if model.getNSols() else math.inf
    answer.send((time.perf_counter() - started, reached))
