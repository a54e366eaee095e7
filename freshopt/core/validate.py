"""Turn a user's numbers into checked floats and read-only arrays."""

import math
import numbers
import reprlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from freshopt.core.ceilings import MAX_CELLS, MAX_MAGNITUDE
from freshopt.core.errors import InputError

Floats = NDArray[np.float64]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]


def shown(value: object) -> str:
    """A value as an error message quotes it: short, and free of NumPy's wrappers."""
    if isinstance(value, int) and abs(value) > 10**300:
        return "a number of over 300 digits"
    return reprlib.repr(value.tolist() if isinstance(value, np.generic) else value)


def number(place: str, value: Any) -> float:
    """A finite number that is not negative."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(
            f"{place} is {shown(value)}, which is not a number. Give one such as 0.5.", key=place
        )
    if not 0 <= value <= MAX_MAGNITUDE:  # type: ignore[operator]
        raise InputError(
            f"{place} is {shown(value)}. Give a finite number from 0 to {MAX_MAGNITUDE:g}.",
            key=place,
        )
    return float(value) + 0.0  # adding zero turns -0.0 into 0.0


def whole(place: str, value: Any, most: int, least: int = 1) -> int:
    """A whole number within bounds; ``1e6`` counts as one."""
    is_real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_real and least <= value <= most and value == int(value)):
        raise InputError(
            f"{place} is {shown(value)}. Give a whole number from {least} to {most:,}.", key=place
        )
    return int(value)


def flag(place: str, value: Any) -> bool:
    """True or false."""
    if not isinstance(value, int | np.bool_):
        raise InputError(f"{place} is {shown(value)}. Give True or False.", key=place)
    return bool(value)


def time_limit(seconds: Any) -> float:
    """A time limit that a solver will accept."""
    if seconds != math.inf and number("--time-limit", seconds) == 0:
        raise InputError("--time-limit is 0. Give a positive number of seconds.")
    return min(float(seconds), 1e9)


def seed(place: str, value: Any) -> int:
    """A seed of up to 64 bits."""
    return whole(place, value, 2**64 - 1, least=0)


def is_list(value: object) -> bool:
    """Whether a value is several things rather than one."""
    if isinstance(value, str | bytes | dict | set):
        return False
    return hasattr(value, "__len__") and getattr(value, "ndim", 1) > 0


def vector(place: str, values: Any, unit: str = "item") -> Floats:
    """A private, read-only copy of a non-empty list of finite numbers, none negative."""
    if not is_list(values) or len(values) == 0:
        raise InputError(
            f"{place} is {shown(values)}. Give a list with a number for each {unit}.", key=place
        )
    if hasattr(values, "dtype"):
        values = np.asarray(values)
        plain = values.dtype.kind in "iuf" and values.ndim == 1
    else:
        plain = set(map(type, values)) <= {float}
    if not plain:
        values = [number(f"{place} ({unit} {n + 1})", value) for n, value in enumerate(values)]
    array: Floats = np.add(values, 0.0, dtype=np.float64)
    if not (array.min() >= 0 and array.max() <= MAX_MAGNITUDE):
        first = int(np.argmin((array >= 0) & (array <= MAX_MAGNITUDE)))
        number(f"{place} ({unit} {first + 1})", array[first])
    return read_only(array)


def one_or_each(place: str, values: Any, count: int, unit: str = "item") -> Floats:
    """``count`` numbers from a list of that length, or from one number, which takes no memory."""
    if not is_list(values):
        return np.broadcast_to(number(place, values), count)
    if len(values) != count:
        raise InputError(
            f"{place} has {len(values):,} values for {count:,} {unit}s: {shown(values)}. "
            f"Give one number, or one for each {unit}.",
            key=place,
        )
    if isinstance(values, np.ndarray) and values.strides == (0,):
        return np.broadcast_to(number(place, values[0]), count)
    return vector(place, values, unit)


def table(place: str, values: Any) -> Floats:
    """A private, read-only matrix of such numbers, with a row an item and a column a cache."""
    if hasattr(values, "to_numpy"):
        values = values.to_numpy()
    if not (is_list(values) and len(values) and is_list(values[0]) and len(values[0])):
        raise InputError(
            f"{place} is {shown(values)}. Give a row for each item, with a number for each cache.",
            key=place,
        )
    width = len(values[0])
    check_cells(place, len(values), width)
    if isinstance(values, np.ndarray) and values.dtype.kind in "iuf" and values.ndim == 2:
        array = np.add(values, 0.0, dtype=np.float64, order="C")
        if array.min() >= 0 and array.max() <= MAX_MAGNITUDE:
            return read_only(array)
    elif all(type(r) is list and len(r) == width and set(map(type, r)) <= {float} for r in values):
        return table(place, np.array(values))
    rows = [vector(f"{place}, item {n + 1}", row, "cache") for n, row in enumerate(values)]
    for n, row in enumerate(rows):
        if len(row) != width:
            raise InputError(
                f"{place} has {len(row)} values for item {n + 1}, but {width} for item 1. "
                "Give every item a number for each cache.",
                key=place,
            )
    return read_only(np.array(rows))


def labels(values: Any, axis: str = "index") -> tuple[str, ...] | None:
    """The ``index`` or the ``columns`` of a series or a data frame, if they are text."""
    found = getattr(values, axis, None)
    if found is None or callable(found) or not all(isinstance(label, str) for label in found):
        return None
    return tuple(found)


def check_cells(place: str, items: int, caches: int) -> None:
    """Refuse a table of items by caches that is too large to hold."""
    if items * caches > MAX_CELLS:
        raise InputError(
            f"{place} takes {items:,} items times {caches:,} caches, and the ceiling is "
            f"{MAX_CELLS:,}. Use fewer of either."
        )


def shares(place: str, values: Any) -> Floats:
    """Shares scaled to sum to 1, from a list that sums to 1 or to 100 up to typed rounding."""
    array = vector(place, values, "cache")
    total = float(array.sum())
    if abs(total - 1) <= 1e-14:
        return array  # so that saving and loading a split never changes it
    if not any(abs(total - full) <= _rounding(array, full) for full in (1, 100)):
        raise InputError(
            f"{place} is {shown(array.tolist())}, which adds up to {total:.10g}. "
            "Give shares that add up to 1 or to 100.",
            key=place,
        )
    return read_only(array / total)


def _rounding(array: Floats, full: int) -> float:
    """How far from ``full`` the typed digits can explain a sum to be: at most 2%."""
    coarsest = 2 if full == 1 else 0
    for digits in range(coarsest, 8):
        if np.allclose(array, np.round(array, digits), rtol=1e-12, atol=0):
            # Two thirds of a digit each allows for cutting 0.1666 off at 0.166.
            return min(len(array) * 10.0**-digits * 2 / 3, 0.02 * full) * (1 + 1e-9)
    return 1e-6 * full


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    """The same array, locked against writes."""
    array.flags.writeable = False
    return array
