"""Find a solver by name, or say how to install it."""

import logging
import re
from importlib.util import find_spec
from typing import Any

from freshopt.core.errors import InputError
from freshopt.core.validate import shown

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


def for_pyomo(name: str) -> Any:
    """A fresh solver object: of Pyomo's current interface where it has one, else of the older."""
    import pyomo.environ as pyo
    from pyomo.contrib.solver.common.factory import SolverFactory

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

    if name.upper() not in cp.installed_solvers():
        raise _missing(name, "CVXPY", "clarabel")
    return name.upper()


def _missing(name: str, library: str, default: str) -> InputError:
    how = _INSTALL.get(re.split("[_:]", name)[0])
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
