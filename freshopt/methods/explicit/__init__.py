"""The explicit methods, which hand a model to a solver. They share no code with the fast ones."""
