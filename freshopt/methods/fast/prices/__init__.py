"""The method ``prices``: a given or equal split, under anything that the general form can state.

At any prices of the rows, each item chooses alone (``pricing``), and the total is a lower bound
(``lagrangian``). With few caches the choice is made from a list of every set (``listing``), and
with many by a compiled search (``searching``, ``kernel``). Prices come from ``column_generation``
and its ``master``; with many caches, first from ``multipliers``, whose choices ``refill`` makes
into a policy. ``fixing`` finds the choices still in doubt, for ``branching``, ``enumeration`` and
``moves`` to close the gap.
"""

from freshopt.methods.fast.prices.method import solve

__all__ = ["solve"]
