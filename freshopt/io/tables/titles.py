"""Find which column of a table is which, for catalogues, plans and logs alike.

A *role* is something that a reader wants from a table, such as the items' names. The user may
choose its column, by title or by number. Otherwise the column is the one with the likeliest of the
role's usual titles. Titles are compared in a plain spelling, so ``Size (bytes)`` is ``size``.
Where a title is no proof, the column's first cells must look right too.
"""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

import polars as pl

from freshopt.core.errors import InputError, suggestion
from freshopt.core.validate import shown
from freshopt.io.tables.grid import Grid

#: A column is judged by this many of its first cells.
_SAMPLE = 1000
#: A unit in brackets, as in ``Size (bytes)``.
_UNIT = re.compile(r"[(\[][^()\[\]]*[)\]]\s*$")
#: A title for time and its unit, as in ``time_ms``.
_TIME_UNIT = re.compile(
    r"(?i)^(\W*(?:(?:op|date)?[\W_]*time(?:[\W_]*stamp)?|ts|date|when))[\s_]+(?:[num]?s|min|h|d)\s*$"
)


class Titles(NamedTuple):
    """Some titles that a role's column may have.

    Attributes:
        names: the titles, with spaces between, the likeliest first.
        cells: a pattern that most of the cells must match, if the title is no proof.
        tied: whether the titles are equally likely, so that a table with two of them is refused.
    """

    names: str
    cells: str = ""
    tied: bool = False


#: The titles of a column of items' names, in a catalogue or a plan.
NAMES = Titles("item key id name url")


class Role:
    """Something that a reader wants from a table.

    Args:
        option: the option with which the user chooses its column, if there is one.
        groups: its usual titles, the likeliest first.
        nested: whether the last part of a title such as ``http.method`` may stand for the whole.
    """

    def __init__(self, option: str | None, *groups: Titles, nested: bool = False) -> None:
        self.option, self.nested = option, nested
        self.titles = [name for group in groups for name in group.names.split()]
        #: For each title in its plain spelling, its rank from 0 and the pattern for its cells.
        self.ranks: dict[str, tuple[int, str]] = {}
        for group in groups:
            first = len(self.ranks)
            for k, name in enumerate(group.names.split()):
                self.ranks[plain_title(name)] = first + (0 if group.tied else k), group.cells


class Match(NamedTuple):
    """A column that may fill a role. Matches sort with the likeliest first."""

    by_last_part: bool
    rank: int
    column: int


@lru_cache(maxsize=1024)
def plain_title(title: str) -> str:
    """A title without its letter case, spacing, punctuation or unit."""
    title = unicodedata.normalize("NFKC", title[:200]).replace("İ", "i").replace("ı", "i")
    title = re.sub(r"^(cs|sc)\((.*)\)$", r"\1 header \2", title)  # in cs(Host), Host is no unit
    bare = _TIME_UNIT.sub(r"\1", _UNIT.sub("", title).strip() or title)
    return re.sub(r"[\W_]+", "", bare.casefold())


def last_part(title: str) -> str:
    """``method`` for a nested field's title such as ``http.method``; any other title as it is."""
    is_nested = re.fullmatch(r"[A-Za-z_@][\w@-]*(\.[\w@-]+)+", title)
    return title.rpartition(".")[2] if is_nested else title


def roles_named(row: Iterable[str], roles: Iterable[Role], options: object) -> int:
    """How many roles the cells of a row would fill as titles. The header has the most."""
    cells = list(row)
    whole = set(map(plain_title, cells)) - {""}
    parts = whole | {plain_title(last_part(cell)) for cell in cells} - {""}
    count = 0
    for role in roles:
        titles, choice = parts if role.nested else whole, str(chosen(role, options) or "")
        # A column's number is no title, and any cell might equal it. A year may be one.
        is_number = choice.isdigit() and len(choice) < 4
        is_chosen = plain_title(choice) in titles and not is_number
        count += is_chosen or not titles.isdisjoint(role.ranks)
    return count


def chosen(role: Role, options: object) -> str | int | None:
    """The user's choice of a column for a role."""
    return None if role.option is None else getattr(options, role.option)


def named_column(grid: Grid, role: Role, choice: str | int) -> int:
    """The column that the user chose, by its title or by its number from 1."""
    word, titles = str(choice), list(grid.header)
    for spellings, wanted in (
        (map(str.strip, titles), word.strip()),
        (map(plain_title, titles), plain_title(word)),
        (map(plain_title, map(last_part, titles)), plain_title(word)),
    ):
        if found := [k for k, title in enumerate(spellings) if wanted and title == wanted]:
            return likeliest(grid, role, [Match(False, 0, k) for k in found])
    if word not in map(str, range(1, len(titles) + 1)):
        option = grid.terms.option(role.option or "")
        remedy = suggestion(word, [title[:40] for title in titles[:30]])
        raise InputError(
            f"{option} is {shown(choice)}, but {grid.place} has no such column. {remedy}",
            key=option,
        )
    return int(word) - 1


def matches(grid: Grid, role: Role, free: Iterable[int]) -> list[Match]:
    """Those of the ``free`` columns that have one of a role's usual titles, the likeliest first."""
    found = []
    for index in free:
        title = plain_title(grid.header[index])
        by_last_part = role.nested and title not in role.ranks
        if by_last_part:
            title = plain_title(last_part(grid.header[index]))
        if title in role.ranks:
            rank, cells = role.ranks[title]
            if not cells or mostly(grid, index, cells):
                found.append(Match(by_last_part, rank, index))
    return sorted(found)


def likeliest(grid: Grid, role: Role, found: Sequence[Match]) -> int:
    """The column of the first match. If the second is just as likely, the user must choose."""
    first, *others = found
    if others and others[0].rank == first.rank:
        one, other = (grid.header[match.column] for match in found[:2])
        # Nested fields that only end alike, such as a.path and b.path, go by their order.
        nested = last_part(one) != one or last_part(other) != other
        if not nested or plain_title(one) == plain_title(other):
            remedy = "Keep one."
            if role.option:
                option = grid.terms.option(role.option)
                remedy = f"Choose one, by its title or its number, with {option}."
            raise InputError(
                f"{grid.place} has two columns for one purpose: both {shown(one)} (column "
                f"{first.column + 1}) and {shown(other)} (column {others[0].column + 1}). {remedy}"
            )
    return first.column


def no_column(grid: Grid, titles: Iterable[str], remedy: str) -> InputError:
    """The refusal of a table that has none of some titles."""
    return InputError(
        f"{grid.place} has no column titled {' or '.join(titles)}; its titles are "
        f"{', '.join(map(shown, grid.header[:30]))}. {remedy}"
    )


def sample(grid: Grid, index: int) -> pl.Series:
    """The first values of a column, as text."""
    text, number = grid.column(index)
    values = number.cast(pl.Int64, strict=False).cast(pl.String) if number.count() else text
    values = values.drop_nulls().head(_SAMPLE).str.strip_chars()
    return values.filter(~values.is_in(["", "-"]))


def mostly(grid: Grid, index: int, pattern: str) -> bool:
    """Whether at least half of a column's first values match a pattern, or it has none."""
    values = sample(grid, index)
    return 2 * values.str.contains(pattern).sum() >= len(values)
