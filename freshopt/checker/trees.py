"""How the replay of a search tree can end, other than with the bound that the tree proves."""


class Malformed(Exception):
    """The record is not a tree of its kind, so it proves nothing."""


class OutOfReach(Exception):
    """The tree may be right, but it is over the budget, or rounding hides what it proves."""
