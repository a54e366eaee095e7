"""The options that settle how a log is read. Each is both a keyword and a command's flag."""

import re
from collections.abc import Generator, Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any

from freshopt.core import validate
from freshopt.core.errors import InputError, suggestion
from freshopt.io.tables.options import Terms, checked_option

SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
LOG = Terms("log", "--", "time,key,op")
_OPERATION_LISTS = ("reads", "writes", "ignore")


@dataclass(frozen=True)
class LogOptions:
    """See :func:`freshopt.fit`. Make one with :func:`log_options`."""

    time: str | None = None
    key: str | None = None
    op: str | None = None
    count: str | None = None
    size: str | None = None
    host: str | None = None
    query: str | None = None
    cache: str | None = None
    status_column: str | None = None
    #: The statuses to keep, such as 200 or 2xx; empty for all, and None for those of success.
    status: frozenset[str] | None = None
    #: For each of some columns, the values of the rows to keep.
    where: dict[str, list[str]] | None = None
    log_format: str | None = None
    updates: Any = None
    skip_bad: bool | None = None
    reads: frozenset[str] | None = None
    writes: frozenset[str] | None = None
    ignore: frozenset[str] | None = None
    time_unit: float | None = None
    time_format: str | None = None
    duration: float | None = None
    sheet: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None


def log_options(given: dict[str, Any]) -> LogOptions:
    """Checked options from a user's keywords."""
    known = [field.name for field in fields(LogOptions)]
    if unknown := [key for key in given if key not in known]:
        raise InputError(f"{unknown[0]!r} is not an option. {suggestion(unknown[0], known)}")
    checked = {key: _checked(key, value) for key, value in given.items() if value is not None}
    seen: dict[str, str] = {}
    for kind in _OPERATION_LISTS:
        for operation in sorted(checked.get(kind, ())):
            if seen.setdefault(operation, kind) != kind:
                raise InputError(
                    f"The operation {operation!r} is in both --{seen[operation]} and --{kind}. "
                    "Keep it in one."
                )
    if checked.get("cache", "").lower() == "none":
        del checked["cache"]
    if checked.get("status") and checked.get("status_column", "").lower() == "none":
        raise InputError("--status lists statuses, but --status-column is none. Drop one of them.")
    if checked.keys() >= {"log_format", "separator"}:
        raise InputError("--log-format says what parts the cells. Drop --separator.")
    return LogOptions(**checked)


def flag(option: str) -> str:
    """An option as the command line spells it."""
    return LOG.option(option)


def seconds(place: str, value: Any) -> float:
    """A length of time, which divides counts and so must not be zero."""
    if validate.number(place, value) < 1e-18:
        raise InputError(f"{place} is {validate.shown(value)}. Give a positive number of seconds.")
    return float(value)


def _checked(key: str, value: Any) -> Any:
    if key == "updates":
        return list(value) if isinstance(value, Generator) else value
    if key == "skip_bad":
        if not isinstance(value, bool):
            raise InputError(f"skip_bad is {validate.shown(value)}. Give True or False.")
        return value
    if key in (*_OPERATION_LISTS, "status"):
        is_list = isinstance(value, Iterable) and not isinstance(value, str)
        listed = map(str, value) if is_list else str(value).split(",")
        words = frozenset(word.strip().lower() for word in listed) - {""}
        return _statuses(words, value) if key == "status" else words
    if key == "where":
        return _conditions(value)
    if key == "log_format" and not isinstance(value, str):
        raise InputError(f"--log-format is {validate.shown(value)}. Give it as text.")
    if key == "duration":
        return seconds(flag(key), value)
    if key == "time_unit":
        return _time_unit(value)
    if key in ("separator", "decimal"):
        return checked_option(key, value, LOG)
    if not isinstance(value, str | int) or value is True:
        raise InputError(f"{flag(key)} is {validate.shown(value)}. Give it as text.")
    return "none" if value is False else str(value)


def _conditions(where: Any) -> dict[str, list[str]]:
    """From ``"a=1"``, from a list such as ``["a=1", "a=2"]``, or from ``{"a": [1, 2]}``."""
    if isinstance(where, Mapping):
        return {str(column): list(map(str, _listed(values))) for column, values in where.items()}
    wanted: dict[str, list[str]] = {}
    for condition in _listed(where):
        column, equals, value = str(condition).partition("=")
        if not (equals and column.strip()) or column.endswith(("!", "<", ">")):
            raise InputError(
                f"--where is {validate.shown(condition)}. Give COLUMN=VALUE, such as is_edge=true, "
                "and repeat the option for each value to keep."
            )
        wanted.setdefault(column.strip(), []).append(value.strip())
    return wanted


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _statuses(words: frozenset[str], value: Any) -> frozenset[str] | None:
    if words in ({"all"}, {"ok"}):
        return frozenset() if "all" in words else None
    if not words or not all(re.fullmatch("[0-9][0-9x]{2}", word) for word in words):
        raise InputError(
            f"--status is {validate.shown(value)}. Give ok, all, or the statuses to keep, such as "
            "2xx,304. To name their column, use --status-column."
        )
    return words


def _time_unit(value: Any) -> float:
    if isinstance(value, str):
        word = value.strip().lower()
        try:
            value = SECONDS.get(word) or float(word)
        except ValueError:
            raise InputError(
                f"--time-unit is {validate.shown(value)}. {suggestion(word, SECONDS)}"
            ) from None
    return seconds("--time-unit", value)
