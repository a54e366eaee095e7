"""Optimisation models, with proven bounds, for caching content that goes stale.

The names below are the public interface. Each is imported when it is first used, so a
closed-form answer never waits for a solver's library to load.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from freshopt.checks.audit import audit as audit
    from freshopt.checks.check import check as check
    from freshopt.checks.hunt import hunt as hunt
    from freshopt.checks.verify import verify as verify
    from freshopt.core.ageing import Ageing as Ageing
    from freshopt.core.caches import Caches as Caches
    from freshopt.core.errors import FreshoptError as FreshoptError
    from freshopt.core.errors import InputError as InputError
    from freshopt.core.errors import SolverError as SolverError
    from freshopt.core.evaluate import evaluate as evaluate
    from freshopt.core.items import Items as Items
    from freshopt.core.limits import Limit as Limit
    from freshopt.core.limits import Limits as Limits
    from freshopt.core.parts import Charge as Charge
    from freshopt.core.parts import CopyRange as CopyRange
    from freshopt.core.parts import MissRange as MissRange
    from freshopt.core.parts import Row as Row
    from freshopt.core.policy import Policy as Policy
    from freshopt.core.problem import Problem as Problem
    from freshopt.core.refresh import Refresh as Refresh
    from freshopt.core.rules import Rule as Rule
    from freshopt.core.solution import Solution as Solution
    from freshopt.io.catalogue import read_catalogue as read_catalogue
    from freshopt.io.logs.fit import fit as fit
    from freshopt.io.plans.reader import Previous as Previous
    from freshopt.io.plans.reader import read_plan as read_plan
    from freshopt.io.plans.writer import write_plan as write_plan
    from freshopt.io.problem_file import read_problem as read_problem
    from freshopt.io.problem_file import write_problem as write_problem
    from freshopt.io.solution_file import read_solution as read_solution
    from freshopt.io.solution_file import write_solution as write_solution
    from freshopt.own_models.export import export as export
    from freshopt.own_models.formulate import formulate as formulate
    from freshopt.simulation.compare import compare as compare
    from freshopt.simulation.simulate import simulate as simulate
    from freshopt.solving.solve import solve as solve
    from freshopt.studies.least import least as least
    from freshopt.studies.plots import plot_comparison as plot_comparison
    from freshopt.studies.plots import plot_policy as plot_policy
    from freshopt.studies.plots import plot_sweep as plot_sweep
    from freshopt.studies.sweep import sweep as sweep

__version__ = "0.3.0"

_HOMES = {
    "Items": "core.items",
    "Caches": "core.caches",
    "Limits": "core.limits",
    "Refresh": "core.refresh",
    "Rule": "core.rules",
    "Previous": "io.plans.reader",
    "Problem": "core.problem",
    "Policy": "core.policy",
    "Solution": "core.solution",
    "Ageing": "core.ageing",
    "Limit": "core.limits",
    "MissRange": "core.parts",
    "CopyRange": "core.parts",
    "Row": "core.parts",
    "Charge": "core.parts",
    "FreshoptError": "core.errors",
    "InputError": "core.errors",
    "SolverError": "core.errors",
    "evaluate": "core.evaluate",
    "solve": "solving.solve",
    "formulate": "own_models.formulate",
    "verify": "checks.verify",
    "simulate": "simulation.simulate",
    "check": "checks.check",
    "compare": "simulation.compare",
    "audit": "checks.audit",
    "hunt": "checks.hunt",
    "sweep": "studies.sweep",
    "least": "studies.least",
    "plot_policy": "studies.plots",
    "plot_comparison": "studies.plots",
    "plot_sweep": "studies.plots",
    "export": "own_models.export",
    "fit": "io.logs.fit",
    "read_catalogue": "io.catalogue",
    "read_problem": "io.problem_file",
    "write_problem": "io.problem_file",
    "read_solution": "io.solution_file",
    "write_solution": "io.solution_file",
    "read_plan": "io.plans.reader",
    "write_plan": "io.plans.writer",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'freshopt' has no attribute {name!r}")
    return getattr(import_module(f"freshopt.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
