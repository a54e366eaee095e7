"""Run a method to the end: ``auto``'s choice of one, and what is tried if it falls short."""

from contextlib import suppress

import numpy as np

from freshopt.core.problem import Problem
from freshopt.core.search import Search
from freshopt.formulations.choose import counts_suffice
from freshopt.formulations.presolve import ModelTooLarge
from freshopt.methods.conflicts import decide_feasibility
from freshopt.methods.registry import METHODS, Method, applicable

#: ``auto`` hands a gap that its method left open to ``mip``, up to this many items worth caching
#: times caches; ten times as many items where only replicas are counted.
_SMALL_MODEL = 2000


def run_auto(search: Search) -> None:
    """Solve the search's problem as ``--method auto`` does, with the default solvers."""
    run(search, applicable(search.problem)[0], hand_over=True)


def run(search: Search, method: Method, *, hand_over: bool) -> None:
    """Run a method. If it finds no policy, find one in another way, or say why there is none.

    With ``hand_over``, a gap that it leaves open on a small problem goes on to ``mip``.
    """
    problem, search.method = search.problem, method.name
    if problem.previous and (start := problem.previous.unchanged(problem)):
        search.offer(start)
    method.run(search)
    if hand_over and method.name != "mip" and not search.finished and _suits_mip(problem):
        search.notes.append(f"The gap that {method.name} left open went on to mip.")
        search.solver = None  # which can only have been a default, perhaps the conic one
        with suppress(ModelTooLarge):
            METHODS["mip"].run(search)
    if search.policy is None:
        decide_feasibility(search)
        if search.policy is not None and not search.finished:
            method.run(search)


def _suits_mip(problem: Problem) -> bool:
    if problem.caches.count is None or METHODS["mip"].refusal(problem):
        return False
    worth_caching = int(np.count_nonzero(problem.form.cost.worth_caching | problem.form.required))
    if counts_suffice(problem):
        return worth_caching <= 10 * _SMALL_MODEL
    return worth_caching * problem.caches.count <= _SMALL_MODEL
