"""Read numbers as people write them: 1,234.5 and 1.234,5 and 1 234, $0.10 and 5%."""

from collections.abc import Callable, Mapping

import polars as pl

from freshopt.core.errors import InputError
from freshopt.core.notes import notify
from freshopt.io.tables.options import CATALOGUE, Terms

#: Words for a cell that has no value.
NOTHING = ["", "-", "–", "—", "na", "n/a", "#n/a", "nan", "null", "none"]
_NAMES = {".": "point", ",": "comma"}

#: Where a role's n-th cell is and what it holds, as the start of a message.
Describe = Callable[[str, int], str]


def parse_numerals(
    texts: Mapping[str, pl.Series],
    decimal: str | None,
    separator: str | None,
    describe: Describe,
    terms: Terms = CATALOGUE,
) -> dict[str, pl.Series]:
    """Columns of text as numbers, with nulls for empty cells.

    Whether 1,234 is a thousand is settled by ``decimal``; or by a cell of its column that can be
    read only one way, such as 0,5; or by such cells of the other columns. It is never guessed.
    """
    plain = pl.DataFrame(texts).cast(pl.Float64, strict=False).to_dict()
    all_plain = all(plain[role].null_count() == text.null_count() for role, text in texts.items())
    if all_plain and (decimal == "." or (decimal is None and separator in (",", None))):
        return plain
    readings = {role: _readings(text) for role, text in texts.items()}
    for role, reading in readings.items():
        if (index := _first(_unread(reading))) is not None:
            raise InputError(
                f"{describe(role, index)}, which is not a number. Correct it, or delete the row."
            )
    everywhere = {mark for reading in readings.values() for mark in _evidence(reading)}
    option, numbers = terms.option("decimal"), {}
    for role, reading in readings.items():
        marks = list(_evidence(reading) or everywhere)
        mark = decimal or (marks[0] if len(marks) == 1 else None)
        mark = mark or _without_evidence(role, reading, separator, describe, option)
        if (index := _first(reading["filled"] & reading[mark].is_null())) is not None:
            raise InputError(
                f"{describe(role, index)}, which is not a number with a decimal {_NAMES[mark]}. "
                f"Write every number of the column one way, and check {option}."
            )
        numbers[role] = reading[mark]
    return numbers


def not_numerals(texts: pl.Series) -> pl.Series:
    """Which cells hold something that is not a number, with either decimal mark."""
    return _unread(_readings(texts))


def _unread(reading: pl.DataFrame) -> pl.Series:
    return reading["filled"] & reading["."].is_null() & reading[","].is_null()


def _readings(texts: pl.Series) -> pl.DataFrame:
    """Each cell read with a decimal point, and with a decimal comma."""
    text = pl.col("text")
    frame = pl.DataFrame({"text": texts})
    if texts.str.contains(r"[^0-9.,]").any():
        # Wide digits become plain ones, but 10² must not become 102.
        bare = (
            pl.when(text.str.contains(r"\p{No}")).then(text).otherwise(text.str.normalize("NFKC"))
        )
        bare = bare.str.replace_all(r"^[\s'\p{Sc}\p{Cf}]+|[\s\p{Sc}\p{Cf}]+$", "")
        bare = bare.str.replace("−", "-", literal=True).str.replace(r"\s*%$", "e-2")
        frame = frame.select(bare.str.to_lowercase())
    return frame.select(
        filled=~text.is_in(NOTHING).fill_null(True),
        **{".": _reading(text, r"\.", ","), ",": _reading(text, ",", r"\.")},
    )


def _reading(text: pl.Expr, decimal: str, other: str) -> pl.Expr:
    """Text as a number with this decimal mark, or null. The ``other`` mark may group digits."""
    gap = rf"[{other}\s'’_]"
    # Digits go in threes, or as in India: 12,34,567.
    grouped = (
        rf"[1-9][0-9]{{0,2}}(?:{gap}[0-9]{{3}})+|[1-9][0-9]?(?:{gap}[0-9]{{2}})+{gap}[0-9]{{3}}"
    )
    number = rf"^[+-]?(?:(?:[0-9]*|{grouped})(?:{decimal}[0-9]*)?(?:e[+-]?[0-9]+)?|inf|infinity)$"
    digits = text.str.replace_all(gap, "").str.replace(",", ".", literal=True)
    return pl.when(text.str.contains(number)).then(digits.cast(pl.Float64, strict=False))


def _evidence(reading: pl.DataFrame) -> dict[str, int]:
    """The decimal marks that some cell needs, each with the first such cell."""
    needs = {
        mark: _first(reading[mark].is_not_null() & reading[other].is_null())
        for mark, other in (".,", ",.")
    }
    return {mark: index for mark, index in needs.items() if index is not None}


def _without_evidence(
    role: str, reading: pl.DataFrame, separator: str | None, describe: Describe, option: str
) -> str:
    """The decimal mark where no cell settles it: a point, unless a cell is like 1,234."""
    if len(needs := _evidence(reading)) == 2:
        return min(needs, key=needs.__getitem__)  # the later cell is then refused
    point, comma = reading["."], reading[","]
    # Semicolons are a sign of a locale in which 1.234 is a thousand.
    index = _first(point != comma if separator == ";" else point > comma)
    if index is not None:
        raise InputError(
            f"{describe(role, index)}. Is that {point[index]:.15g} or {comma[index]:.15g}? "
            f"Set {option} to 'point' for the first, or to 'comma' for the second."
        )
    if separator not in (",", None) and (index := _first(point != comma)) is not None:
        notify(
            f"{describe(role, index)}, read with a decimal point. If it is {comma[index]:.15g}, "
            f"set {option} to 'comma'."
        )
    return "."


def _first(where: pl.Series) -> int | None:
    return where.arg_true()[0] if where.any() else None
