"""The errors that freshopt raises on purpose."""

import difflib
from collections.abc import Iterable


class FreshoptError(Exception):
    """Base of every error that freshopt raises on purpose."""


class InputError(FreshoptError, ValueError):
    """Bad input. The message names the place, the value and the remedy."""


class SolverError(FreshoptError, RuntimeError):
    """A solver failed, or claimed something that a recomputation contradicts."""


class FalseBound(SolverError):
    """A method's lower bound is above the cost of a policy that keeps every limit."""


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The remedy for a word that is not one of ``choices``."""
    known = list(choices)
    close = difflib.get_close_matches(word.lower(), known, n=1)
    listing = f"The choices are: {', '.join(known)}."
    return f"Did you mean '{close[0]}'? {listing}" if close else listing
