"""The method ``convex``: the paper's relaxation (14), solved by a conic solver, not by a formula.

``decomposition`` is the method itself, which solves the items one by one. ``whole_model`` solves
them as one program, which is what a user's additions need. ``answers`` turns a solver's point into
a policy that keeps every constraint.
"""
