"""Models that a user adds to, and model files.

``formulate`` hands out a model, and knows it again when it comes back to ``solve``.
``cvxpy_model`` and ``pyomo_model`` tell the user's additions from what was built, and
``removed_limits`` takes out of the problem what the user took out of the model.

A CVXPY model then goes to the method ``convex``. A Pyomo model has two routes. The ``fast_route``
turns linear additions into limits of the problem, by ``lowering`` them, and solves that without the
model. The ``solver_route`` hands the model to a solver, and takes anything.
"""
