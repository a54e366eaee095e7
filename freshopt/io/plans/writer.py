"""Write a solution's plan: a table of the cached items and the caches that hold them."""

from freshopt.core.errors import InputError
from freshopt.core.frames import plan_frame
from freshopt.core.solution import Solution
from freshopt.core.validate import shown
from freshopt.io.atomic import PathLike
from freshopt.io.tables.output import write_table


def write_plan(solution: Solution, path: PathLike) -> None:
    """Save ``item``, ``caches``, ``hit_ratio`` and ``mean_age`` for each cached item.

    With timers there is also ``ttl``; or without multicast ``ttl@1``, ``ttl@2`` and so on. Caches
    that have names go by those. The mean age of a copy that is never refreshed is left empty. The
    name's ending chooses CSV, TSV or Parquet.
    """
    if not isinstance(solution, Solution):
        raise InputError(f"{shown(solution)} is not a solution. Give what freshopt.solve returns.")
    if solution.policy is None:
        raise InputError(
            f"There is no plan to write to {path}: the status is {solution.status}, with no "
            "policy. Loosen the limits, or allow more time."
        )
    write_table(plan_frame(solution.problem, solution.policy), path)
