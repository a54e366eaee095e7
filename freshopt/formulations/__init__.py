"""CVXPY and Pyomo models, one to a file. Nothing here calls a solver or uses a closed form."""
