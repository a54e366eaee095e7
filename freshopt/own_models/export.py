"""``export``: a problem's Pyomo model as an LP, MPS or NL file."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from freshopt.core import validate
from freshopt.core.display import Block, Report
from freshopt.core.errors import InputError
from freshopt.core.problem import Problem
from freshopt.core.search import Search
from freshopt.core.validate import shown
from freshopt.formulations import choose
from freshopt.io.atomic import PathLike, replacing
from freshopt.io.text import file_name
from freshopt.own_models.formulate import extra_items, restate
from freshopt.solving.solve import solve

_FORMATS = (".lp", ".mps", ".nl")
#: The most secants that are written out to make an equal split's file exact.
_MOST_LINES = 100_000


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
        formulation = choose.reduced(problem, extra_items(problem, time_limit))(math.inf)
    elif hasattr(problem, "_freshopt"):
        formulation = _plain_copy(problem)
    else:
        raise InputError(f"export got {shown(problem)}. Give it a Problem or a Pyomo model.")
    notes = []
    if formulation.outer is not None and suffix == ".nl":
        formulation.outer.make_nonlinear()
    elif formulation.outer is not None and not formulation.outer.complete(_MOST_LINES):
        notes.append(_tighten(formulation, time_limit))
    if formulation.presolved.spills:
        notes.append(
            "It is an outer approximation in that a variable, spill, stands for the items that "
            "were left out; the answer is exact if every spill comes out 0."
        )
    exact, model = not notes, formulation.model
    if formulation.outer is not None:
        formulation.outer.add_chords()
    _write(formulation, path, suffix)
    size = f"{model.nvariables():,} variables and {model.nconstraints():,} constraints"
    notes.insert(0, f"Wrote {path}: {size}." + " Its optimum is the problem's." * exact)
    if (held := len(formulation.presolved.item)) < (total := len(formulation.problem.items)):
        why = "those not worth caching are in the constant."
        if formulation.presolved.reduced:
            why = f"identical ones are counted together, and {why} --all-items keeps each."
        notes.append(f"It names {held:,} of the {total:,} items: {why}")
    weights = formulation.presolved.form.paper_cost(1.0) * formulation.presolved.count
    if (faint := weights[weights > 0].min(initial=1.0)) < 1e-3:
        notes.append(
            f"Some items cost only {faint:.0e}, so for full precision have the solver scale the "
            f"objective (in HiGHS, user_objective_scale = {int(-np.log2(faint))})."
        )
    return Exported(str(path), exact, tuple(notes))


def _plain_copy(model: Any) -> Any:
    """The formulation of a copy of a user's model, in variables and rows that a file can hold."""
    from freshopt.solvers.milp import from_pyomo
    from freshopt.solvers.milp.from_pyomo import Compiled

    restate(model._freshopt)
    copy = model.clone()
    if not from_pyomo.is_plain(copy):
        from_pyomo.make_plain(copy)
    Compiled(copy).program()  # which refuses NaN by name, where a writer would print it
    return copy._freshopt


def _tighten(formulation: Any, seconds: float) -> str:
    """Add the lines that matter at the optimum, and say how near the file's optimum then is."""
    from freshopt.methods.explicit.mip import custom, cut_loop

    search = Search(formulation.problem, gap=1e-7, time_limit=seconds)
    policy = solve(formulation.problem, time_limit=seconds / 2, check=False).policy
    if policy is not None:
        formulation.outer.touch_around(policy.miss_ratio)
    if formulation.presolved.reduced:
        if policy is not None:
            search.offer(policy)
        cut_loop.CutLoop(search, formulation).run()
    else:
        search.bound = -np.inf
        custom.solve(search, formulation)
    note = "It is an outer approximation: lines stand for the convex age term, so its optimum is "
    note += "a lower bound"
    if search.gap <= 1e-2:
        note += f", proven within {max(search.gap, 1e-12):.1g} of the true one"
    return note + ". An .nl file states that term exactly."


def _write(formulation: Any, path: PathLike, suffix: str) -> None:
    from freshopt.solvers.milp import model_file

    with replacing(path) as draft:
        try:
            model_file.write(formulation.model, str(draft), suffix, formulation.numbered_indexes)
        except (ValueError, RuntimeError) as error:
            raise InputError(
                f"Cannot write {path}: {' '.join(str(error).split())} Try an .nl file."
            ) from None
