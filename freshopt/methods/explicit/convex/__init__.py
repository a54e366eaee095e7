"""The method ``convex``, and users' additions to its CVXPY model. It uses no closed form."""
