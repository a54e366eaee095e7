"""A log's times: read each as seconds since the first row, and find the time that the log covers.

Each file has a ``Clock``, which learns how its times are written from the first few. The files
share a ``Timeline``, so that all count from one origin. A ``Span`` gives the duration. That divides
every count, so one stray time would ruin every rate, and it looks for the signs of one.
"""

import re
import time
from contextlib import suppress
from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np
import polars as pl

from freshopt.core.errors import InputError
from freshopt.core.notes import notify
from freshopt.core.validate import Floats
from freshopt.io.logs.options import SECONDS, LogOptions

#: ISO 8601 with and without a zone, then other forms in which day and month cannot be confused.
_FORMATS = (
    *(
        f"%Y-%m-%d{gap}{clock}{zone}"
        for clock in ("%H:%M:%S%.f", "%H:%M")
        for gap in "T "
        for zone in ("", "%#z", " UTC")
    ),
    "%Y%m%dT%H%M%S%.f%#z",
    "%Y%m%dT%H%M%S%.f",
    "%Y-%m-%d",
    "%Y/%m/%d %H:%M:%S%.f",
    "%d.%m.%Y %H:%M:%S%.f",
    "%d %b %Y %H:%M:%S%.f",
    "%d/%b/%Y:%H:%M:%S %z",
    "%d/%b/%Y:%H:%M:%S%.f %z",
    "%d/%b/%Y:%H:%M:%S%.f",
    "%Y-%m-%d %H:%M:%S%.f %z",
    "%a, %d %b %Y %H:%M:%S GMT",
    "%a %b %d %H:%M:%S%.f %Y",
)
#: Forms that leave a doubt, and so are only offered to the user: each day with each time of day.
_DAYS = ("%d/%m/%y ", "%m/%d/%y ", "%d/%m/%Y ", "%m/%d/%Y ", "%d-%m-%Y ", "%m-%d-%Y ", "%b %d ", "")
_HOURS = ("%H:%M:%S", "%H:%M:%S.%f", "%H:%M", "%I:%M:%S %p", "%I:%M %p", "")
#: For times that have no year: a leap year that no log is from.
_NO_YEAR = "1904"
_EXAMPLE = "2024-01-31T12:00:00Z"
_ISO = re.compile(
    r"[\d-]{10}([T ])[\d:]{8}([.,](?:\d{3}){1,3})?(Z|([+-])(\d\d):?(\d\d))?", re.ASCII
)
#: A date, and perhaps an hour, written as one number.
_DIGITS = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])([01]\d|2[0-3])?", re.ASCII)
#: Seconds since 1970 of the years 2001 to 2096.
_EPOCH = (1e9, 4e9)
#: The numbers that a spreadsheet keeps for the days of the same years.
_SERIAL_DAYS = (36_892, 71_955)
#: How many times are kept, besides the earliest and the latest, to look for one long pause.
_SAMPLE = 1000
#: Among this many times, a pause of a quarter of the whole does not come by chance.
_BUSY = 100


@dataclass
class Timeline:
    """What the files of a log share.

    Attributes:
        origin: the first time that was read, in seconds, from which all others are counted.
        whole_days: whether every time so far is a date with no time of day.
        doubts: those about units that have been voiced, so that each file does not repeat them.
    """

    origin: Fraction | None = None
    whole_days: bool = True
    doubts: set[str] = field(default_factory=set)


def typical(cells: pl.Series) -> str:
    """One of a column's first cells that is written like most of them, so not a damaged one."""
    texts = list(map(str, cells.head(5)))
    shapes = [re.sub(r"\d+", "0", text) for text in texts]
    ranks = [
        (shapes.count(s), sum(map(str.isdigit, t))) for s, t in zip(shapes, texts, strict=True)
    ]
    return texts[ranks.index(max(ranks))]


def titled_unit(title: str) -> str | None:
    """The unit that ends a title such as ``time_ms`` or ``Time (ms)``."""
    match = re.search(rf"[\s_(\[]({'|'.join(SECONDS)})[)\]]?$", title.strip().lower())
    return match and match[1]


class Clock:
    """Reads a column of times. A typical cell, ``first``, decides between numbers and dates.

    Attributes:
        numeric: whether the times are numbers, for :meth:`from_numbers`, or else for
            :meth:`from_dates`.
        whole: a pattern for the start of a time that has not been cut.
    """

    def __init__(
        self, first: str, title: str, place: str, options: LogOptions, timeline: Timeline
    ) -> None:
        self._timeline = timeline
        number = re.fullmatch(r"[+-]?[\d\s.,'’]+(?:[eE][+-]?\d+)?", first)
        self.numeric = bool(number) and first.count(".") != 2 and options.time_format is None
        self._place = place
        # Python writes a fraction of a second as .%f, which Polars would take for nanoseconds.
        self._format = options.time_format and options.time_format.replace(".%f", "%.f")
        if self.numeric and options.time_unit is None and _DIGITS.fullmatch(first):
            if len(first) == 8 and "date" in title.lower():
                self.numeric, self._format = False, "%Y%m%d"
            elif len(first) == 8 or "date" in title.lower():
                form = "%Y%m%d%H"[: len(first) - 2]
                self._doubt(first, f"seconds. If they are dates, give --time-format {form}.")
        timeline.whole_days &= (
            not self.numeric
            and ":" not in first
            and len(first) <= 10
            and "%H" not in (self._format or "")
        )
        # A whole time has digits wherever the typical one has them, up to its seconds.
        start = re.match(r"[0-9]{10,}|[0-9-]{10}[T ][0-9:]{8}", first)
        self.whole = "^" + re.sub("[T ]", ".", re.sub("[0-9]", "[0-9]", start[0] if start else ""))
        self._first = first
        self._formats = list(_FORMATS) if self._format is None else [self._format]
        self._unit = options.time_unit or SECONDS.get(titled_unit(title) or "")
        self._origin: float | None = None

    def complaint(self) -> str:
        """The end of a message about a cell that is no time, with any format that would read it."""
        like = f", which is not a time like {repr(self._format) if self._format else _EXAMPLE}."
        fitting = []
        for form in (f"{day}{hour}".strip() for day in _DAYS for hour in _HOURS):
            with suppress(ValueError):
                time.strptime(self._first, form)
                fitting.append(f"--time-format '{form}'")
        if not fitting:
            example = "'%d/%m/%Y %H:%M:%S'"
            return f"{like} Correct it, or describe the times with --time-format, as in {example}."
        if len(fitting) == 1:
            return f"{like} For times such as {self._first}, give {fitting[0]}."
        return f"{like} If the day comes first, give {fitting[0]}. If not, give {fitting[1]}."

    @staticmethod
    def needs_no_options(first: str) -> bool:
        """Whether a time is in ISO 8601, in a web server's form or counted from 1970."""
        return bool(_ISO.fullmatch(first) or re.match(r"1\d{9}(\d{3})*(\.|$)|\d\d/[A-Z]", first))

    def from_numbers(self, numbers: pl.Series) -> pl.Series:
        """Seconds, from numbers in the unit given, or else in that which their size shows."""
        if not len(numbers):
            return numbers
        self._unit = self._unit or self._unit_by_size(
            numbers.head(5).sort()[min(len(numbers), 5) // 2]
        )
        lead = self._lead(numbers[0], Fraction(repr(self._unit)))
        return (numbers - self._origin) * self._unit + lead

    def from_dates(self, texts: pl.Series) -> pl.Series:
        """Seconds, or null, from dates and times. Those without a zone are taken to be in UTC."""
        if not len(texts):
            return texts.cast(pl.Float64)
        micros = self._in_first_form(texts)
        for form in list(self._formats):
            if not len(unread := micros.is_null().arg_true()):
                break
            parsed = self._micros(texts[unread], form)
            if form.startswith("%Y"):  # which would take the 01 of 01/02/24 for a year
                parsed.scatter((~texts[unread].str.contains(r"^\d{4}")).arg_true(), None)
            micros.scatter(unread, parsed)
            if 2 * parsed.count() > len(texts):  # most of the next batch will be in this form too
                self._formats.remove(form)
                self._formats.insert(0, form)
        if not micros.count():
            return micros.cast(pl.Float64)
        lead = self._lead(micros.drop_nulls()[0], Fraction(1, 10**6))
        return (micros - self._origin) / 1e6 + lead

    def _lead(self, first: float, unit: Fraction) -> float:
        """The seconds from the timeline's origin to this clock's, which is its first time."""
        self._origin = first if self._origin is None else self._origin
        start = Fraction(self._origin) * unit
        if self._timeline.origin is None:
            self._timeline.origin = start
        return float(start - self._timeline.origin)

    def _doubt(self, example: str, reading: str) -> None:
        if reading not in self._timeline.doubts:
            self._timeline.doubts.add(reading)
            notify(f"The times of {self._place}, such as {example}, were read as {reading}")

    def _in_first_form(self, texts: pl.Series) -> pl.Series:
        """The ISO times that are laid out like the first: a fixed layout is many times quicker."""
        match = _ISO.fullmatch(texts[0])
        if match is None or self._format is not None:
            return pl.repeat(None, len(texts), dtype=pl.Int64, eager=True)
        gap, fraction, zone, sign, hours, minutes = match.groups("")
        clock = "%H:%M:%S" + (fraction and f"{fraction[0]}%{len(fraction) - 1}f")
        ahead = (60 * int(sign + hours) + int(sign + minutes)) * 60_000_000 if sign else 0
        return self._micros(texts, f"%Y-%m-%d{gap}{clock}{zone}") - ahead

    def _micros(self, texts: pl.Series, form: str) -> pl.Series:
        if self._format and re.search("%[bBm]", form) and not re.search("%[yYCG]", form):
            texts, form = f"{_NO_YEAR} " + texts, f"%Y {form}"
        try:
            return texts.str.to_datetime(form, time_unit="us", strict=False).to_physical()
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException, UnicodeError) as error:
            reason = str(error).partition("\n")[0]
            raise InputError(
                f"The times of {self._place} cannot be read as {form!r} ({reason}). "
                "Give a --time-format such as '%d/%m/%Y %H:%M:%S'."
            ) from None

    def _unit_by_size(self, first: float) -> float:
        if _SERIAL_DAYS[0] <= first <= _SERIAL_DAYS[1]:
            advice = "If they are a spreadsheet's dates, give --time-unit d."
            self._doubt(f"{first:.10g}", f"seconds. {advice}")
        if abs(first) < 1e11:
            return 1.0
        for unit in ("ms", "us", "ns"):
            if _EPOCH[0] <= first * SECONDS[unit] <= _EPOCH[1]:
                self._doubt(
                    f"{first:.0f}", f"{unit} since 1970. If that is wrong, give --time-unit."
                )
                return SECONDS[unit]
        raise InputError(
            f"The times of {self._place}, such as {first:.0f}, are too large to be seconds. "
            "If they are dates, give --time-format '%Y%m%d%H%M%S'. If not, give --time-unit."
        )


class Span:
    """A log's earliest and latest times, and a sorted sample of those between."""

    def __init__(self) -> None:
        self._times = np.zeros(0)

    @property
    def ends(self) -> tuple[float, float] | None:
        """The earliest time and the latest, if there are any."""
        return (float(self._times[0]), float(self._times[-1])) if len(self._times) else None

    def add(self, times: Floats) -> None:
        """Take in some more times, in seconds."""
        some = times[:: len(times) // _SAMPLE + 1]
        known = np.unique(np.concatenate([self._times, some, [times.min(), times.max()]]))
        if len(known) > 2 * _SAMPLE:  # thinned by time, which keeps both ends and any long pause
            cell = np.floor((known - known[0]) / (known[-1] - known[0]) * _SAMPLE)
            known = known[np.unique(cell, return_index=True)[1]]
        self._times = known

    def duration(self, place: str, given: float | None, whole_days: bool, files: int) -> float:
        """The seconds to divide by, with a note if they are in doubt."""
        pause = np.diff(self._times).max(initial=0)
        span = float(self._times[-1] - self._times[0])
        remedy = "Give the seconds that it covers with --duration."
        if given is not None:
            if given < 0.99 * span:
                notify(f"--duration is {given:.9g}, but {place} spans {span:,.9g} seconds.")
            return given
        if span < 1e-18:
            raise InputError(f"Every event of {place} is at one time, so it has no rates. {remedy}")
        if whole_days:
            notify(f"{place} has only dates, so its last day adds no time. {remedy}")
        elif len(self._times) > 2 and pause > 0.99 * span:
            notify(
                f"{place} spans {span:,.9g} seconds, and over 99% of that is one pause. "
                "If its earliest or its latest time is wrong, correct that or give --duration."
            )
        elif files > 1 and len(self._times) > _BUSY and pause > span / 4:
            notify(
                f"{place} has no event for {pause:,.9g} of its {span:,.9g} seconds. "
                f"Is a file missing? {remedy}"
            )
        return span
