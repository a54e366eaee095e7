"""``check``: hand a solution, or a saved one, to the checker."""

import os
from collections.abc import Callable

from freshopt.checker.claims import examine
from freshopt.checker.report import Check
from freshopt.core.errors import InputError
from freshopt.core.solution import Solution
from freshopt.core.validate import shown
from freshopt.io.solution_file import read_solution_record


def check(
    solution: Solution | str | os.PathLike[str], *, progress: Callable[[str], None] | None = None
) -> Check:
    """Recheck the limits, cost, lower bound and status of a solution, or of a saved one.

    It uses no solver. The report's ``verdict`` is ``proven``, ``unproven`` or ``failed``, and it
    has a finding for each claim in ``findings``. Only a failed report is false in an ``if``.

    ``progress`` is called now and then with a line that says where the check stands.
    """
    if isinstance(solution, str | os.PathLike):
        return examine(*read_solution_record(solution), progress)
    if not isinstance(solution, Solution):
        raise InputError(
            f"check got {shown(solution)}. Give it a freshopt.Solution, or a file's path."
        )
    return examine(solution, None, progress)
