"""Keep out the rows of a table that are not items: remarks, and above all totals.

A total that was taken for an item would be the most popular one. A label alone proves nothing, as
a page may be called "Total Recall"; nor does a sum alone, as counts that fall by halves start with
the sum of the rest. So a row that is both labelled and a sum is left out, and a row that is only
one of those gets a note or a refusal.
"""

import re

import numpy as np
import polars as pl

from freshopt.core.errors import InputError
from freshopt.core.notes import notify
from freshopt.core.validate import Bools, Floats, Ints, shown

_AVERAGES = "average|avg|mean|median|mittelwert|durchschnitt|moyenne"
_WORDS = (
    rf"(?:grand|sub)?[ -]?totals?|sum|overall|{_AVERAGES}|all(?: items)?|σ|∑|totale?|totaal|totalt"
    r"|(?:gesamt|zwischen)?summe|(?:ins)?gesamt|(?:gesamt)?ergebnis|somme|suma|summa|razem"
    r"|итого|всего|合计|合計|总计|総計"
)
#: Such as "Total", "TOTAL:", "Total (12 items)", "Total général" and "Images subtotal".
_STARTS = rf"(?i)^[\s*=-]*(?:{_WORDS})(?:[\s*=:-]*$|:|\s)"
_ENDS = r"(?i)\s(?:sub)?total\s*$"
_ASK = "Set items.totals to 'skip' if it is a total, or to 'keep' if it is an item."
#: With fewer items above it, a row that merely equals their sum is likely a coincidence.
_FEWEST_ADDED = 3


def without_remarks(
    rows: pl.DataFrame, blank: pl.Expr, remark: pl.Expr, place: str
) -> pl.DataFrame:
    """The other rows. The remarks are listed in a note, by their numbers in ``row``."""
    if len(dropped := rows.filter(remark & ~blank)["row"]):
        listed = ", ".join(map(str, dropped[:5])) + (", ..." if len(dropped) > 5 else "")
        notify(f"{place} has remarks, which were left out, in row {listed}.")
    return rows.filter(~(blank | remark))


def is_labelled_total(label: pl.Expr) -> pl.Expr:
    """Whether a label is only a word such as "Total"."""
    return label.str.contains(rf"(?i)^[\s*=-]*(?:{_WORDS})[\s*=:-]*(?:\(.*\))?$").fill_null(False)


def without_totals(rows: pl.DataFrame, place: str, skip: bool) -> pl.DataFrame:
    """The rows that are items. With ``skip``, a row that may well be a total is taken for one.

    ``rows`` has the columns ``row``, ``label``, ``request_rate`` and perhaps ``update_rate``.
    """
    label = pl.col("label")
    suspect = label.str.contains(_STARTS) | label.str.contains(_ENDS)
    suspects = rows.select(suspect).to_series().arg_true().to_numpy()
    if len(suspects):
        rows = _without_labelled(rows, suspects, place, skip)
    return _without_unlabelled(rows, place, skip) if len(rows) > 2 else rows


def _without_unlabelled(rows: pl.DataFrame, place: str, skip: bool) -> pl.DataFrame:
    """Look for a last or a first row that is the sum of the others, whatever its name."""
    rates = _rates(rows)
    for index in (len(rows) - 1, 0):
        is_sum = all(_adds_up(r[index], np.nansum(r) - r[index], 1e-9) for r in rates)
        if not (is_sum and rates[0][index] > 0):
            continue
        only_unnamed = rows["label"][index] is None and rows["label"].null_count() == 1
        likely = int(np.count_nonzero(rates[0])) - 1 >= _FEWEST_ADDED
        if index == 0:  # less sure, so every column must show it
            likely = likely and all(r[0] > 0 for r in rates)
        described = f"{_row(rows, index, place)} is the sum of the other rows"
        if only_unnamed or (likely and skip):
            notify(f"{described}, and was left out.")
            return rows.filter(pl.col("row") != rows["row"][index])
        if likely and index > 0:
            raise InputError(f"{described}. {_ASK}")
        if likely:
            notify(f"{described}, but was taken for an item. {_ASK}")
    return rows


def _without_labelled(rows: pl.DataFrame, suspects: Ints, place: str, skip: bool) -> pl.DataFrame:
    """Judge the ``suspects``: the rows whose labels have a word such as "Total" in them."""
    only_word = rows[suspects].select(is_labelled_total(pl.col("label"))).to_series().to_numpy()
    sums = [_is_sum(rates, suspects, only_word) for rates in _rates(rows)]
    requests = rows["request_rate"].to_numpy()
    requests_add_up = sums[0] & (requests[suspects] > 0)
    # An export of the top pages may end with a total over all pages, which is no sum of its rows.
    largest = requests[suspects] > np.nanmax(np.delete(requests, suspects), initial=0)
    if skip:
        at_an_end = np.isin(suspects, [0, len(rows) - 1]) & (len(rows) > len(suspects))
        is_total = requests_add_up | (largest & at_an_end)
    else:
        is_total = requests_add_up & np.all(sums, axis=0)
    doubtful = suspects[(only_word | requests_add_up | largest) & ~is_total]
    for index in doubtful[::-1][:3].tolist():
        is_average = re.search(_AVERAGES, rows["label"][index].lower())
        too_small = (requests > requests[index]).any() and not is_average
        if 0 < index == len(rows) - 1 and not too_small:
            raise InputError(
                f"{_row(rows, index, place)} looks like a total, but is not the sum of the "
                f"other rows. {_ASK}"
            )
        notify(f"{_row(rows, index, place)} is not a sum, and was taken for an item. {_ASK}")
    if not is_total.any():
        return rows
    totals = suspects[is_total]
    more = f", as were {len(totals) - 1:,} more such rows" if len(totals) > 1 else ""
    notify(
        f"{_row(rows, int(totals[0]), place)} is a total and was left out{more}. "
        "If it is an item, set items.totals to 'keep'."
    )
    return rows.filter(~pl.int_range(pl.len()).is_in(totals.tolist()))


def _rates(rows: pl.DataFrame) -> list[Floats]:
    return [rows[role].to_numpy() for role in ("request_rate", "update_rate") if role in rows]


def _is_sum(rates: Floats, suspects: Ints, only_word: Bools) -> Bools:
    """Whether each suspect is the sum of all items, as rounded for show, or of its section.

    A section is the two or more rows since the suspect before. A suspect such as "Total Recall"
    may be an item, so the sum is tried both without and with the other suspects of that kind.
    """
    own, items = rates[suspects], np.nan_to_num(rates)
    may_be_items = np.where(only_word, 0, items[suspects])
    items[suspects] = 0
    running = np.cumsum(items)
    section = np.diff(running[suspects], prepend=0)
    return (
        _adds_up(own, running[-1], 5e-3)
        | _adds_up(own, running[-1] + may_be_items.sum() - may_be_items, 5e-3)
        | (_adds_up(own, section, 1e-9) & (np.diff(suspects, prepend=-1) > 2))
    )


def _adds_up(value: Floats, total: Floats, tolerance: float) -> Bools:
    """An empty cell passes, as people total only some columns."""
    return np.isnan(value) | (np.abs(value - total) <= tolerance * np.abs(total))


def _row(rows: pl.DataFrame, index: int, place: str) -> str:
    label = rows["label"][index]
    return f"{place}, row {rows['row'][index]}{'' if label is None else f' ({shown(label)})'},"
