"""The user's choice of a solver and its options, for the Pyomo and the CVXPY models alike.

A solver is found by its name, or refused with the way to install it. Options are checked here only
for their form: whether the solver knows them is for its adapter to say.
"""

import difflib
import logging
import math
import re
import shutil
from collections.abc import Iterable, Mapping
from contextlib import suppress
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np

from freshopt.core.errors import InputError
from freshopt.core.search import OptionValue
from freshopt.core.validate import shown


class Dialect(NamedTuple):
    """A solver's names for the options that we set.

    Attributes:
        gap, seconds: the relative gap and the time limit, on Pyomo's older interface.
        no_presolve: what to set to turn its presolve off; empty if we cannot.
        always: what to set so that its tolerances and its clock are like ours.
    """

    gap: str = ""
    seconds: str = ""
    no_presolve: Mapping[str, OptionValue] = {}
    always: Mapping[str, OptionValue] = {}


_DIALECTS = {
    "cbc": Dialect("ratioGap", "seconds", always={"timeMode": "elapsed"}),
    "glpk": Dialect("mipgap", "tmlim"),
    "cplex": Dialect("mip_tolerances_mipgap", "timelimit", {"preprocessing_presolve": 0}),
    "gurobi": Dialect("MIPGap", "TimeLimit", {"Presolve": 0}),
    "xpress": Dialect("miprelstop", "timelimit"),
    "scip": Dialect(
        "limits/gap", "limits/time", {"presolving/maxrounds": 0}, {"numerics/feastol": 1e-8}
    ),
}
#: The solvers that docs/solvers.md lists as tried.
_TRIED = {"highs", "scip", "cbc", "glpk", "cplex", "gurobi", "clarabel", "scs"}
#: Solvers that take no integers.
CONTINUOUS = {"ipopt", "cyipopt", "conopt", "clarabel", "scs", "ecos", "osqp", "cvxopt"}
_INSTALL = {
    "scip": "pip install pyscipopt (the scip extra)",
    "gurobi": "pip install gurobipy",
    "cplex": "pip install cplex",
    "xpress": "pip install xpress",
    "mosek": "pip install mosek",
    "ecos": "pip install ecos",
    "scs": "pip install scs",
    "cvxopt": "pip install cvxopt",
    "cbc": "apt install coinor-cbc, or conda install coincbc",
    "glpk": "apt install glpk-utils, or conda install glpk",
    "ipopt": "conda install ipopt",
}
#: Solvers that come as a Python package, and Pyomo's interface to that package.
_PACKAGES = {
    "scip": ("pyscipopt", "scip_direct"),
    "gurobi": ("gurobipy", "gurobi_direct"),
    "cplex": ("cplex", "cplex_direct"),
    "xpress": ("xpress", "xpress_direct"),
}
#: Solvers that only CVXPY drives on our models.
_CONIC = {"clarabel", "scs", "ecos", "osqp", "cvxopt"}
#: Solvers that only Pyomo drives, and the name of each one's executable.
_NOT_CONIC = {"cbc": "cbc", "glpk": "glpsol", "ipopt": "ipopt"}


def family(name: str) -> str:
    """The solver behind the name of an interface, such as ``cbc`` for ``appsi_cbc``."""
    return re.split("[_:]", name.lower().removeprefix("appsi_"))[0]


def dialect(name: str) -> Dialect:
    """A solver's option names; empty where they are not known."""
    return _DIALECTS.get(family(name), Dialect())


def untried_note(name: str | None) -> str | None:
    """What to tell the user of a solver that freshopt has not been tried with."""
    if name is None or family(name) in _TRIED:
        return None
    return (
        f"freshopt has not been tried with {name}, which may ignore the gap and the time limit. "
        "Its answers are rechecked, and its claims count only where they are confirmed."
    )


def for_pyomo(name: str) -> Any:
    """A fresh solver object: of Pyomo's current interface where it has one, else of the older."""
    import pyomo.environ as pyo
    from pyomo.contrib.solver.common.factory import SolverFactory

    if name in _CONIC:
        raise InputError(
            f"--solver is '{name}', which is of the wrong kind: it solves conic models, and "
            "this one is in Pyomo. Use highs, scip, cbc or glpk."
        )
    if family(name) in _DIALECTS:  # its usual interface takes the options that we know
        name = name.removeprefix("appsi_")
    package, interface = _PACKAGES.get(name, ("", name))
    if package and find_spec(package) is None:
        interface = name
    if interface in SolverFactory:
        solver = SolverFactory(interface)
        if solver.available():
            return solver
    elif interface in pyo.SolverFactory:
        logging.disable(logging.WARNING)  # Pyomo logs a traceback for a missing executable
        try:
            solver = pyo.SolverFactory(interface)
            if solver.available(exception_flag=False):
                return solver
        finally:
            logging.disable(logging.NOTSET)
    raise _missing(name, "Pyomo", "highs")


def for_cvxpy(name: str) -> str:
    """CVXPY's name for an installed solver."""
    import cvxpy as cp

    if name.upper() in cp.installed_solvers():
        return name.upper()
    if shutil.which(_NOT_CONIC.get(family(name), "")) or name.startswith("appsi_"):
        raise InputError(
            f"--solver is '{name}', which is of the wrong kind: this method's model is a conic "
            "one in CVXPY. Use clarabel, scs or scip; or give a count of caches and --method mip."
        )
    raise _missing(name, "CVXPY", "clarabel")


def _missing(name: str, library: str, default: str) -> InputError:
    how = _INSTALL.get(family(name))
    remedy = (
        f"Install it with: {how}."
        if how
        else f"Check the name, or install it as {library}'s manual describes; SCIP, for one, "
        "comes with: pip install pyscipopt."
    )
    return InputError(
        f"--solver is {shown(name)}, but this method's model is in {library}, which finds no such "
        f"solver installed. {remedy} Or leave the option out to use {default}."
    )


def checked_options(options: Mapping[str, OptionValue] | None) -> dict[str, OptionValue]:
    """A private copy of ``solver_options``, in plain Python values."""
    if options is None:
        return {}
    if not isinstance(options, Mapping):
        raise InputError(
            f"solver_options is {shown(options)}. Give a dict, such as {{'presolve': 'off'}}."
        )
    checked: dict[str, OptionValue] = {}
    for name, given in options.items():
        value = given.item() if isinstance(given, np.generic) else given
        if not (isinstance(name, str) and name.strip()):
            raise InputError(f"A solver option is named {shown(name)}. Name it with text.")
        is_nan = isinstance(value, float) and math.isnan(value)
        if is_nan or not isinstance(value, str | int | float):
            raise InputError(
                f"Solver option {shown(name)} is {shown(value)}. Give a number, text or a boolean."
            )
        checked[name.strip()] = value
    return checked


def parse_options(settings: Iterable[str] | None) -> dict[str, OptionValue]:
    """The options that ``--solver-option NAME=VALUE`` gives."""
    options = {}
    for setting in settings or ():
        name, equals, text = (part.strip() for part in setting.partition("="))
        if not (name and equals):
            raise InputError(
                f"--solver-option is {shown(setting)}. Write NAME=VALUE, such as presolve=off."
            )
        options[name] = _typed(text)
    return options


def unknown_option(solver: str, name: str, known: Iterable[str] = ()) -> InputError:
    """The error for an option that a solver does not have."""
    close = difflib.get_close_matches(name, list(known), n=1)
    remedy = f"Did you mean '{close[0]}'?" if close else "Look up its name in the solver's manual."
    return InputError(f"{solver} has no option {shown(name)}. {remedy}")


def _typed(text: str) -> OptionValue:
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    with suppress(ValueError):
        return int(text)
    with suppress(ValueError):
        if not math.isnan(number := float(text)):
            return number
    return text
