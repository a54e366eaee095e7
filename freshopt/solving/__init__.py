"""``solve``: choose a method, run it, explain the answer, and have it checked."""
