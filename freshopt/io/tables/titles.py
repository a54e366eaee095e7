"""Find which column of a table is which, for catalogues, plans and logs alike.

A *role* is something that a reader wants from a table, such as the items' names. The user may
choose its column, by title or by number. Otherwise the column is the one with the likeliest of the
role's usual titles. Titles are compared in a plain spelling, so ``Size (bytes)`` is ``size``.

No list has every title, so a role may also be known by a title's words: ``httpStatusCode`` has the
word "status". Words are weak evidence, and some listed titles are too, so the column's cells must
then look right as well.
"""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

from freshopt.core.errors import InputError, suggestion
from freshopt.core.validate import shown
from freshopt.io.tables.grid import Grid

#: A unit in brackets, as in ``Size (bytes)``.
_UNIT = re.compile(r"[(\[][^()\[\]]*[)\]]\s*$")
#: A title for time and its unit, as in ``time_ms``.
_TIME_UNIT = re.compile(
    r"(?i)^(\W*(?:(?:op|date)?[\W_]*time(?:[\W_]*stamp)?|ts|date|when))[\s_]+(?:[num]?s|min|h|d)\s*$"
)


class Titles(NamedTuple):
    """Some titles that a role's column may have: those listed, or any with certain words.

    Attributes:
        names: the titles, with spaces between, the likeliest first.
        cells: a pattern that most of the cells must match, if the title is no proof.
        tied: whether the titles are equally likely, so that a table with two of them is refused.
        words: a pattern to look for in :func:`title_words`; or ``ANY``, to go by the cells alone.
    """

    names: str = ""
    cells: str = ""
    tied: bool = False
    words: str = ""


ANY = "^"


#: The titles of a column of items' names, in a catalogue or a plan.
NAMES = Titles("item key id name url")


class Role:
    """Something that a reader wants from a table.

    Args:
        option: the option with which the user chooses its column, if there is one.
        groups: its usual titles, the likeliest first.
        nested: whether the last part of a title such as ``http.method`` may stand for the whole.
        unless: words that rule out a title that is not listed, as "cache" does ``cacheStatus``.
    """

    def __init__(
        self, option: str | None, *groups: Titles, nested: bool = False, unless: str = ""
    ) -> None:
        self.option, self.nested = option, nested
        self._unless = re.compile(rf"\b(?:{unless})\b") if unless else None
        self.by_words = [group for group in groups if group.words]
        self.titles = [name for group in groups for name in group.names.split()]
        #: For each title in its plain spelling, its rank from 0 and the pattern for its cells.
        self.ranks: dict[str, tuple[int, str]] = {}
        for group in groups:
            first = len(self.ranks)
            for k, name in enumerate(group.names.split()):
                self.ranks[plain_title(name)] = first + (0 if group.tied else k), group.cells

    def rules_out(self, title: str) -> bool:
        """Whether a title's words show that it is about something else."""
        return bool(self._unless and self._unless.search(title_words(title)))

    def has_words(self, title: str) -> list[Titles]:
        """The groups whose words a title has."""
        groups = [group for group in self.by_words if re.search(group.words, title_words(title))]
        return [] if self.rules_out(title) else groups


class Evidence(IntEnum):
    """What in a title suggests a role, the strongest first."""

    TITLE = 0
    LAST_PART = 1
    WORDS = 2


class Match(NamedTuple):
    """A column that may fill a role. Matches sort with the likeliest first."""

    evidence: Evidence
    rank: int
    column: int


@lru_cache(maxsize=1024)
def plain_title(title: str) -> str:
    """A title without its letter case, spacing, punctuation or unit."""
    title = unicodedata.normalize("NFKC", title[:200]).replace("İ", "i").replace("ı", "i")
    title = re.sub(r"^(cs|sc)\((.*)\)$", r"\1 header \2", title)  # in cs(Host), Host is no unit
    bare = _TIME_UNIT.sub(r"\1", _UNIT.sub("", title).strip() or title)
    return re.sub(r"[\W_]+", "", bare.casefold())


@lru_cache(maxsize=1024)
def title_words(title: str) -> str:
    """``http status code`` for ``httpStatusCode``, ``HTTP_STATUS_CODE`` or ``http.status-code``."""
    return " ".join(re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|[0-9]+", title[:200])).lower()


def last_part(title: str) -> str:
    """``method`` for a nested field's title such as ``http.method``; any other title as it is."""
    is_nested = re.fullmatch(r"[A-Za-z_@][\w@-]*(\.[\w@-]+)+", title)
    return title.rpartition(".")[2] if is_nested else title


def roles_named(row: Iterable[str], roles: Iterable[Role], options: object) -> int:
    """How many roles the cells of a row would fill as titles. The header has the most."""
    cells = list(row)
    whole = set(map(plain_title, cells)) - {""}
    parts = whole | {plain_title(last_part(cell)) for cell in cells} - {""}
    # A sentence above the header, or a URL below it, may have any word in it.
    names = [cell for cell in cells if len(cells) > 2 and re.fullmatch(r"[A-Za-z][\w.()-]*", cell)]
    count = 0
    for role in roles:
        titles, choice = parts if role.nested else whole, str(chosen(role, options) or "")
        # A column's number is no title, and any cell might equal it. A year may be one.
        is_number = choice.isdigit() and len(choice) < 4
        is_chosen = plain_title(choice) in titles and not is_number
        by_words = (group.words != ANY for name in names for group in role.has_words(name))
        count += is_chosen or not titles.isdisjoint(role.ranks) or any(by_words)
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
            return likeliest(grid, role, [Match(Evidence.TITLE, 0, k) for k in found])
    if word not in map(str, range(1, len(titles) + 1)):
        option = grid.terms.option(role.option or "")
        remedy = suggestion(word, [title[:40] for title in titles[:30]])
        raise InputError(
            f"{option} is {shown(choice)}, but {grid.place} has no such column. {remedy}",
            key=option,
        )
    return int(word) - 1


def matches(grid: Grid, role: Role, free: Iterable[int]) -> list[Match]:
    """Each way in which one of the ``free`` columns may fill a role, the likeliest first."""

    def looks_right(index: int, cells: str) -> bool:
        """A column that is empty so far may yet have the right values further on."""
        return not cells or not len(grid.sample(index)) or grid.mostly(index, cells)

    found = []
    for index in free:
        title = grid.header[index]
        name, evidence = plain_title(title), Evidence.TITLE
        if role.nested and name not in role.ranks:
            name, evidence = plain_title(last_part(title)), Evidence.LAST_PART
        if name in role.ranks and looks_right(index, role.ranks[name][1]):
            found.append(Match(evidence, role.ranks[name][0], index))
        for group in role.has_words(title):
            confirms = grid.mostly if group.words == ANY else looks_right
            if confirms(index, group.cells):
                found.append(Match(Evidence.WORDS, role.by_words.index(group), index))
    return sorted(found)


def likeliest(grid: Grid, role: Role, found: Sequence[Match]) -> int:
    """The column of the first match. If the second is just as likely, the user must choose."""
    first, *others = found
    if others and (others[0].evidence, others[0].rank) == (first.evidence, first.rank):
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
