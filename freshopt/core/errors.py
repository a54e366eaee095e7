"""The errors that freshopt raises on purpose."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class FreshoptError(Exception):
    """Base of every error that freshopt raises on purpose."""


class InputError(FreshoptError, ValueError):
    """Bad input. The message names the place, the value and the remedy.

    Attributes:
        keys: the keys whose values are at fault, such as ``caches.count``, where they are known.
        file: the file that the message names, if it names one.
    """

    def __init__(self, message: str = "", *, key: str | Iterable[str] = ()) -> None:
        super().__init__(message)
        self.keys = (key,) if isinstance(key, str) else tuple(key)
        self.file: str | None = None

    def concerns(self, key: str) -> bool:
        """Whether a key's value is at fault, or a part of it, such as ``items.size (item 2)``."""
        return any(own == key or own.startswith((f"{key} (", f"{key},")) for own in self.keys)


class SolverError(FreshoptError, RuntimeError):
    """A solver failed, or claimed something that a recomputation contradicts."""


class FalseBound(SolverError):
    """A method's lower bound is above the cost of a policy that keeps every limit."""


@contextmanager
def about_file(path: object) -> Iterator[None]:
    """Record that the block's errors name a file, so that no caller need name it again."""
    try:
        yield
    except InputError as error:
        error.file = str(path)
        raise


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The remedy for a word that is not one of ``choices``."""
    known = list(choices)
    close = difflib.get_close_matches(word.lower(), known, n=1)
    listing = f"The choices are: {', '.join(known)}."
    return f"Did you mean '{close[0]}'? {listing}" if close else listing
