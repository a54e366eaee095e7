"""Mixed-integer linear programs (MILPs), solved with a bound that does not rest on a solver's word.

Begin with ``solve``, which is the whole flow. Nothing here knows of caches.

    program             what a solver is given, and what it gives back
    from_pyomo          a Pyomo model as such a program
    solve               find the best point, and confirm the solver's bound
    presolve            narrow the bounds and tighten the rows, safely
    safe_bound          a bound from any duals
    branch_and_bound    a small search with such bounds
    scaling             bring the numbers to the size that solvers expect
    highs               the default solver
    other_solvers       any other, through Pyomo
    nonlinear           what takes the place of ``solve`` for a nonlinear model
    model_file          LP, MPS and NL files
"""
