"""The fast route for a Pyomo model that a user has added to."""
