"""Conic programs, which is what CVXPY makes of a convex model.

``from_cvxpy`` compiles a model to a ``program``. ``solve`` scales that and hands it to a solver,
and ``safe_bound`` proves from the solver's duals whatever can be proven.
"""
