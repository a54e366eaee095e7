"""Leave a long computation when time is up. The search keeps what was offered and proven."""

from freshopt.core.search import Search


class OutOfTime(Exception):
    """The search's deadline has passed."""


def check_time(search: Search) -> None:
    """Raise :class:`OutOfTime` once the search has no time left."""
    if not search.remaining:
        raise OutOfTime
