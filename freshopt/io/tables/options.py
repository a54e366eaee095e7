"""The options that settle how a table is read, and what messages call them."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Literal, NamedTuple

from freshopt.core import validate
from freshopt.core.errors import InputError, suggestion

#: The options that take one of a few words, and what each word stands for.
_WORDS = {
    "decimal": {".": ".", ",": ",", "point": ".", "comma": ","},
    "totals": {"skip": "skip", "keep": "keep"},
    "duplicates": {"sum": "sum"},
}
_SEPARATORS = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "space": " "}


class Terms(NamedTuple):
    """How messages speak of one kind of table.

    Attributes:
        noun: such as ``catalogue``.
        prefix: what the user types before an option's name, such as ``items.`` or ``--``.
        header: an example of a header.
    """

    noun: str
    prefix: str
    header: str

    def option(self, name: str) -> str:
        """An option as the user types it: ``items.name_column`` or ``--name-column``."""
        return self.prefix + (name.replace("_", "-") if self.prefix == "--" else name)


CATALOGUE = Terms("catalogue", "items.", "item,requests,updates")


@dataclass(frozen=True)
class TableOptions:
    """See :func:`freshopt.read_catalogue`. Make one with :func:`table_options`."""

    terms: Terms
    name_column: str | int | None = None
    request_column: str | int | None = None
    update_column: str | int | None = None
    size_column: str | int | None = None
    fetch_cost_column: str | int | None = None
    age_cost_column: str | int | None = None
    sheet: str | int | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    empty: float | Literal["skip"] | None = None
    totals: str | None = None
    duplicates: str | None = None


#: A catalogue takes them all, as keywords or as keys of ``[items]``.
CATALOGUE_OPTIONS = tuple(field.name for field in fields(TableOptions) if field.name != "terms")
PLAN_OPTIONS = ("name_column", "sheet", "encoding", "separator")


def table_options(given: Mapping[str, Any], terms: Terms) -> TableOptions:
    """Checked options from a user's keywords."""
    if unknown := [key for key in given if key not in CATALOGUE_OPTIONS]:
        remedy = suggestion(unknown[0], CATALOGUE_OPTIONS)
        raise InputError(f"{validate.shown(unknown[0])} is not an option. {remedy}")
    stated = {key: value for key, value in given.items() if value is not None}
    return TableOptions(terms, **{k: checked_option(k, x, terms) for k, x in stated.items()})


def checked_option(key: str, value: object, terms: Terms) -> Any:
    """An option's value in the form that the readers use: ``","`` for ``"Comma"``."""
    option = terms.option(key)

    def refusal(remedy: str) -> InputError:
        return InputError(f"{option} is {validate.shown(value)}. {remedy}", key=option)

    word = value.strip().lower() if isinstance(value, str) else ""
    if key in _WORDS:
        if word not in _WORDS[key]:
            raise refusal(suggestion(word, filter(str.isalpha, _WORDS[key])))
        return _WORDS[key][word]
    if key == "empty":
        if isinstance(value, str) and word != "skip":
            raise refusal("Give the number that an empty cell stands for, or 'skip'.")
        return word or validate.number(option, value)
    if key == "separator":
        mark = _SEPARATORS.get(word, value)
        if not (isinstance(mark, str) and len(mark) == 1 and mark.isascii()) or mark in '"\r\n\0':
            raise refusal("Give one character, such as ';', or 'tab'.")
        return mark
    if not (isinstance(value, str) or (isinstance(value, int) and 0 <= value < 2**31)):
        raise refusal("Give a name, in quotes.")
    return str(value) if key == "encoding" else value
