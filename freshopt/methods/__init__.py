"""Which method applies to which problem, and ``solve``."""
