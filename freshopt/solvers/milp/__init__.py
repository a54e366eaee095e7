"""Linear and mixed-integer solvers, and the tests of what they claim."""
