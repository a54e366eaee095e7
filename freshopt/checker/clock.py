"""The time that a check may take, and who is told how it is going.

Every loop of the checker calls :func:`tick`. The deadline is kept here, and not handed down through
each formula, because it can only cut a proof short: it never changes what a finished step proves.
"""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Progress = Callable[[str], None]

#: Arrays of about this many numbers stay in the processor's cache.
PIECE = 2**16

_DEADLINE: ContextVar[float] = ContextVar("deadline", default=math.inf)
_PROGRESS: ContextVar[Progress | None] = ContextVar("progress", default=None)


class OutOfTime(Exception):
    """The deadline has passed."""


@contextmanager
def running(deadline: float, progress: Progress | None) -> Iterator[None]:
    """Within this block, :func:`tick` keeps to a deadline on ``time.monotonic``."""
    deadline_before, progress_before = _DEADLINE.set(deadline), _PROGRESS.set(progress)
    try:
        yield
    finally:
        _DEADLINE.reset(deadline_before)
        _PROGRESS.reset(progress_before)


def tick(news: str = "") -> None:
    """Pass on any news of where the check stands, and raise :class:`OutOfTime` if it must stop."""
    if news and (progress := _PROGRESS.get()) is not None:
        progress(news)
    if time.monotonic() >= _DEADLINE.get():
        raise OutOfTime


def pieces(count: int, width: int = 1) -> Iterator[slice]:
    """Slices that cover ``count`` rows of ``width`` numbers, with a tick before each."""
    step = max(PIECE // max(width, 1), 1)
    for start in range(0, count, step):
        tick()
        yield slice(start, start + step)
