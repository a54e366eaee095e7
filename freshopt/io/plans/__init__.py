"""Plans: tables of the cached items and their caches, written for and read from any tool.

A plan is read in two steps, as it may be read before the problem that it is for. ``table`` finds
its cells. Once there is a problem, ``meaning`` turns those into a policy, with ``shares`` to work
out a split and ``ttl`` to read timers. ``reader`` has the ways in: ``read_plan``, ``Previous`` and
the keys of ``[previous]``.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import polars as pl


@dataclass(frozen=True, eq=False)
class PlanTable:
    """The cells of a plan, which only a problem gives a meaning.

    Attributes:
        place: what messages call it.
        rows: ``row``, its number; ``item`` and ``caches``; and perhaps ``hit_ratio``, ``ttl`` and
            ``ttl@CACHE``. All but the first are text.
        separator: what parts the cells, if the source is text.
    """

    place: str
    rows: "pl.DataFrame"
    separator: str | None
