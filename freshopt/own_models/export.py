"""``export``: a problem's Pyomo model as an LP, MPS or NL file.

Nobody will add lines to a file between solves. So where the model holds the age term up by lines,
an NL file gets the curve itself. A linear file gets every line, if they are few, and otherwise the
lines that matter at the optimum, which takes a solve. The notes say which it is.
"""

import math
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from freshopt.core import validate
from freshopt.core.display import Block, Report
from freshopt.core.errors import InputError
from freshopt.core.problem import Problem
from freshopt.core.search import Search
from freshopt.formulations import choose
from freshopt.formulations.presolve import Presolved
from freshopt.io.atomic import PathLike, replacing
from freshopt.io.text import file_name
from freshopt.methods.auto import run_auto
from freshopt.own_models.formulate import extra_items

if TYPE_CHECKING:
    from freshopt.formulations.base import Formulation

_FORMATS = (".lp", ".mps", ".nl")
#: The most secants that are written out to make an equal split's file exact.
_MOST_LINES = 100_000
#: An item that costs less than this may be blurred by a solver's default tolerances.
_FAINT = 1e-3


@dataclass(frozen=True, repr=False)
class Exported(Report):
    """A written model. If it is not ``exact``, its optimum is only a lower bound."""

    path: str
    exact: bool
    notes: tuple[str, ...]

    def blocks(self) -> list[Block]:
        return list(self.notes)


def export(problem: Problem | Any, path: PathLike, time_limit: float = 10.0) -> Exported:
    """Write a problem, or a Pyomo model from :func:`formulate`, as ``.lp``, ``.mps`` or ``.nl``.

    The objective is the cost, constant included. Where a linear file can only be an outer
    approximation, up to ``time_limit`` seconds go to making it tight at the optimum.
    """
    suffix, time_limit = Path(file_name(path)).suffix.lower(), validate.time_limit(time_limit)
    if suffix not in _FORMATS:
        raise InputError(f"Cannot export to {path}. End the name with {', '.join(_FORMATS)}.")
    if isinstance(problem, Problem):
        problem = choose.modelled(problem)
        formulation = choose.reduced(problem, extra_items(problem, time_limit))(math.inf)
    elif hasattr(problem, "_freshopt"):
        formulation = _plain_copy(problem)
    else:
        raise InputError(
            f"export got {validate.shown(problem)}. Give it a Problem or a Pyomo model."
        )

    why_inexact = []
    if (outer := formulation.outer) is not None:
        if suffix == ".nl" and not formulation.problem.refresh.timers:
            outer.make_nonlinear()
        elif not outer.complete(_MOST_LINES):
            why_inexact.append(_tighten(formulation, time_limit))
        outer.add_chords()
    elif formulation.fetch_prices is not None:
        why_inexact.append(_tighten(formulation, time_limit))
    if formulation.presolved.spills or formulation.presolved.crowd is not None:
        name = "spill" if formulation.presolved.spills else "crowd"
        why_inexact.append(
            f"It is an outer approximation in that a variable, {name}, stands for the items that "
            f"were left out; the answer is exact if every {name} comes out 0."
        )
    _write(formulation, path, suffix)

    model = formulation.model
    wrote = f"Wrote {path}: {model.nvariables():,} variables"
    wrote += f" and {model.nconstraints():,} constraints."
    if not why_inexact:
        wrote += " Its optimum is the problem's."
    notes = wrote, *why_inexact, *_notes_on_items(formulation.presolved)
    return Exported(str(path), not why_inexact, notes)


def _plain_copy(model: Any) -> "Formulation":
    """The formulation of a copy of a user's model, in variables and rows that a file can hold."""
    from freshopt.solvers.milp.from_pyomo import Compiled, is_plain, make_plain

    model._freshopt.restate()
    copy = model.clone()
    if not is_plain(copy):
        make_plain(copy)
    Compiled(copy).program()  # which refuses NaN by name, where a writer would print it
    return copy._freshopt.formulation


def _tighten(formulation: "Formulation", seconds: float) -> str:
    """Add the lines that matter at the optimum, and say how near the file's optimum then is."""
    from freshopt.methods.explicit.mip.cut_loop import CutLoop
    from freshopt.own_models import solver_route

    problem = formulation.problem
    search = Search(problem, gap=1e-7, time_limit=seconds)
    gap = 1e-4 if problem.kind == "few" else 1e-6  # as solve asks for by default
    run_auto(fast := Search(problem, gap=gap, time_limit=seconds / 2))
    if fast.policy is not None and formulation.outer is not None:
        formulation.outer.touch_around(fast.policy.miss_ratio)
    if formulation.presolved.reduced:
        if fast.policy is not None:
            search.offer(fast.policy)
        CutLoop(search, formulation).run()
    else:
        search.bound = -math.inf  # a user's terms may be negative
        solver_route.solve(search, formulation.model._freshopt)
    note = "It is an outer approximation: lines stand for the convex age term, so its optimum is "
    note += "a lower bound"
    if search.gap <= 1e-2:
        note += f", proven within {max(search.gap, 1e-12):.1g} of the true one"
    return note + ("." if problem.refresh.timers else ". An .nl file states that term exactly.")


def _write(formulation: "Formulation", path: PathLike, suffix: str) -> None:
    from freshopt.solvers.milp import model_file

    with replacing(path) as draft:
        try:
            model_file.write(formulation.model, str(draft), suffix, partial(_numbered, formulation))
        except (ValueError, RuntimeError) as error:
            raise InputError(
                f"Cannot write {path}: {' '.join(str(error).split())} Try an .nl file."
            ) from None


def _numbered(formulation: "Formulation", entry: Any) -> int:
    """How many of an entry's first indexes are an item or a cache, which files count from 1."""
    from pyomo.environ import ConstraintList

    model, component = formulation.model, entry.parent_component()
    ours = formulation.presolved.reduced or model._freshopt.owns(component)
    if not ours or component is formulation.internal.spill or isinstance(component, ConstraintList):
        return 0
    by_cache = any(axis is model.component("K") for axis in component.index_set().subsets())
    return component.dim() if by_cache else 1


def _notes_on_items(presolved: Presolved) -> list[str]:
    notes = []
    if (held := len(presolved.item)) < (total := len(presolved.problem.items)):
        why = "those not worth caching are in the constant."
        if presolved.reduced:
            why = f"identical ones are counted together, and {why} --all-items keeps each."
        notes.append(f"It names {held:,} of the {total:,} items: {why}")
    costs = presolved.form.cost.uncached * presolved.count
    if (least := costs[costs > 0].min(initial=1.0)) < _FAINT:
        notes.append(
            f"Some items cost only {least:.0e}, so for full precision have the solver scale the "
            f"objective (in HiGHS, user_objective_scale = {int(-np.log2(least))})."
        )
    return notes
