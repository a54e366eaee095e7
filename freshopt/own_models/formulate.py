"""``formulate``: models for users to add to, and the way back from one to its problem."""

import sys
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from freshopt.core import picks
from freshopt.core.errors import InputError, suggestion
from freshopt.core.problem import Problem
from freshopt.core.search import Search
from freshopt.core.validate import Bools, shown
from freshopt.formulations import choose
from freshopt.formulations.presolve import FIRST_EXTRA, ModelTooLarge, check_size, miss_rows
from freshopt.methods.auto import run_auto
from freshopt.methods.registry import METHODS

#: With ``keep``, a model has this many items more than the problem needs, for a user's additions
#: to draw on. They take under a second to build.
_SPARE_ITEMS = 2000
#: The most seconds, and the gap, for finding out about how many items such rows need.
_QUICK_SOLVE, _ROUGH_GAP = 10.0, 1e-4
_STILL_BARRED = (
    "model.objective does not include model.cost, but the model still has only the placements at "
    "which that cost is finite: some requests must miss for each item that changes. The bound is "
    "for those placements. To allow all of them, formulate with age_cost=0."
)


def formulate(
    problem: Problem, method: str = "mip", *, keep: str | Sequence[str] | ArrayLike | None = None
) -> Any:
    """A problem as a model that you can add constraints and objective terms to, and ``solve``.

    The model has the placements that keep the problem's limits at a finite cost. So in the paper's
    model no item that changes can be in every cache that has a share, whatever the objective.
    With timers, it decides the placement, and each item gets the best timers for that.

    Args:
        method: ``"mip"`` for a Pyomo ``ConcreteModel`` with ``x[n, k]``, ``y[n]``, ``copies[n]``,
            ``share[k]``, ``cost`` and ``objective`` (with any number of caches, only ``y`` is
            decided). ``"convex"`` for the CVXPY relaxation, with ``y``, ``cost``, ``objective``
            and ``constraints``; it is for any number of caches.
        keep: hold only these items and those that the problem's own optimum could need.
            Give indexes, a boolean mask or names, as for a :class:`Rule`; ``[]`` names none.
            ``x[n, k]`` keeps the problem's n, and the other items stay uncached.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"formulate got {shown(problem)}. Give it a freshopt.Problem.")
    if method == "mip":
        return _pyomo_model(choose.modelled(problem), keep)
    if method == "convex":
        return _cvxpy_model(problem, keep)
    raise InputError(f"method is {shown(method)}. {suggestion(str(method), ['mip', 'convex'])}")


def _cvxpy_model(problem: Problem, keep: Any) -> Any:
    if keep is not None:
        raise InputError(
            "keep is set, but the CVXPY model's y has an entry for every item. Drop it, bound hit "
            "ratios with a Rule, or use method='mip'."
        )
    if reason := METHODS["convex"].refusal(problem):
        raise InputError(f"The convex model cannot state this problem: {reason}. Use method='mip'.")
    check_size(len(problem.items))
    from freshopt.own_models.cvxpy_model import ConvexModel

    return ConvexModel(problem)


def _pyomo_model(problem: Problem, keep: Any) -> Any:
    try:
        named = np.ones(len(problem.items), bool) if keep is None else _named(problem, keep)
        many_left_out = len(named) > _SPARE_ITEMS and not named.all()
        needed = extra_items(problem, _QUICK_SOLVE) if many_left_out else 0
        formulation = choose.keeping(problem, named, _SPARE_ITEMS + needed)
    except ModelTooLarge as error:
        remedy = "fewer items or caches, or state your additions as rules, which need no model."
        if keep is not None:
            raise ModelTooLarge(error.variables, f"Use {remedy}") from None
        raise ModelTooLarge(
            error.variables,
            "In Python, formulate(problem, keep=[...]) holds only the items worth caching and "
            f"those named. Or use {remedy}",
        ) from None
    from freshopt.own_models.pyomo_model import Record

    formulation.model._freshopt = Record(formulation)
    return formulation.model


def _named(problem: Problem, keep: Any) -> Bools:
    named, pick = np.zeros(len(problem.items), bool), picks.checked("keep", keep)
    if isinstance(pick, np.ndarray) and pick.dtype == bool and pick.shape == named.shape:
        return pick
    if len(pick):
        named[picks.pick_items("keep", pick, problem.items, instead="give []")] = True
    return named


def extra_items(problem: Problem, seconds: float) -> int:
    """How many items a model needs beyond those that it is sure to, judged by a quick solve."""
    form = problem.form
    if len(form) <= FIRST_EXTRA or not miss_rows(form) or form.cost.tunable:
        return FIRST_EXTRA
    run_auto(quick := Search(problem, gap=_ROUGH_GAP, time_limit=seconds))
    if quick.policy is None:
        return FIRST_EXTRA
    return FIRST_EXTRA + 2 * int(np.count_nonzero(quick.policy.hit_ratio[~form.cost.worth_caching]))


def recognise(model: Any, fast: bool) -> tuple[Problem, str, Callable[[Search], None]]:
    """For a model from :func:`formulate`: its problem, its method's name, and how to solve it.

    Args:
        fast: whether the fast methods may stand in for the model's solver.
    """
    if (record := getattr(model, "_freshopt", None)) is not None:
        from freshopt.own_models import fast_route, solver_route

        problem, notes = record.restate()
        run = partial(fast_route.solve if fast else solver_route.solve, record=record)
        replaced = not record.objective_has_cost()
        if replaced and problem.caches.count is not None and problem.form.cost.must_miss.any():
            notes.append(_STILL_BARRED)
        return problem, "mip", partial(_run_and_note, run, notes, replaced)
    # CVXPY is slow to import, and no such model can exist unless it has been.
    cvxpy_model = sys.modules.get("freshopt.own_models.cvxpy_model")
    if cvxpy_model is not None and isinstance(model, cvxpy_model.ConvexModel):
        (problem, notes), run = cvxpy_model.read(model)
        replaced = not cvxpy_model.objective_has_cost(model)
        return problem, "convex", partial(_run_and_note, run, notes, replaced)
    raise InputError(
        f"solve got {shown(model)}. Give it a freshopt.Problem, such as one from read_problem, or "
        "a model from formulate."
    )


def _run_and_note(
    run: Callable[[Search], None], notes: list[str], objective_replaced: bool, search: Search
) -> None:
    """Notes about the model come after those about the answer."""
    search.objective_replaced = objective_replaced
    try:
        run(search)
    finally:
        search.notes += notes
