"""Problem files, catalogues, request logs, solutions and plans.

Each layer imports only from those below it:

1. ``solution_file``, then ``problem_file``, which builds a problem and reads the files it names.
2. ``overrides`` (``--set``), ``plans``, ``logs``, and what a saved file holds: ``solution_record``,
   ``sections`` and ``placement``.
3. ``catalogue``, then ``tables``, which gives any table as a grid of cells.
4. ``text``, ``encoding`` and ``atomic``, which read and write bytes.
"""
