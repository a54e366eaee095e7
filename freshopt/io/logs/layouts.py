r"""Lines with a fixed layout, in nginx's notation: ``$client [$time] "$request" $status``.

``$name`` is a column with that title, and ``$_`` one to skip. A space matches any run of spaces,
and the rest of a line is ignored. The user gives such a layout with ``--log-format``, and the
formats that need no option are written in the same way.

A layout becomes a regular expression in which each column ends at the character that follows it in
the layout. That never has to go back on a choice, so it is quick. The few lines that fail it, such
as one with ``]`` between its brackets, get a second, lenient try.
"""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import polars as pl

from freshopt.core.errors import InputError
from freshopt.core.validate import shown
from freshopt.io.logs.columns import DOMAIN, HTTP_STATUS, INSTANT
from freshopt.io.logs.operations import REQUEST_LINE, operation_kind
from freshopt.io.logs.options import LogOptions

_VARIABLE = re.compile(r"\$(\{[^}]+\}|\w+)")
#: A field of a line whose layout is not known: text in brackets or quotes, or a word.
FIELD = r'\[[^\]]*\]|(?:\w+=)?"(?:[^"\\]|\\.)*"|\{[^}]*\}|[^ \t]+'
#: A field's value, and what stands around it, as in ``path="/a"``.
_PARTS = re.compile(r'(?s)^((?:\w+=)?(["\[{])?)(.*?)((?(2)["\]}]?))$')
#: Variables that have spaces in them, where no quotes or brackets show their end.
_SPACED = {"time_local": r"[^ ]+(?: [+-][0-9]{4})?", "request": r"[^ ]+ [^ ]+(?: HTTP/[0-9.]+)?"}
#: Variables that may run into the next, as in ``$host$uri$is_args$args``.
_JOINED = {"host": "[^/ ]*", "http_host": "[^/ ]*", "server_name": "[^/ ]*", "uri": "[^? ]*"}
_NUMBER = "[-0-9]+"


class LineFormat(NamedTuple):
    """A format whose lines have one of a few layouts.

    Attributes:
        name: what messages call it.
        layouts: in the order in which they are tried.
        shapes: for some variables, the pattern that a value must match.
        titles: the columns, in the order that gives them their numbers. Beside the variables,
            there may be ``method`` and ``url``, which are the parts of ``$request``.
        built_in: whether a line may have any text before it, as syslog and Docker add.
    """

    name: str
    layouts: Sequence[str]
    shapes: Mapping[str, str]
    titles: Sequence[str]
    built_in: bool = True

    def patterns(self) -> list[str]:
        """The regular expressions to try on a line, in order."""
        quick = [_pattern(layout, self.shapes) for layout in self.layouts]
        if self.built_in:
            return [start + pattern for start in ("^", r"^(?:.*?[ \t])") for pattern in quick]
        lenient = [_pattern(layout, self.shapes, lenient=True) for layout in self.layouts]
        # A short layout fits the start of any line, so there must be nothing after it.
        ends = ["", *["$"] * (len(quick) - 1)]
        return [f"^{p}{end}" for *both, end in zip(quick, lenient, ends, strict=True) for p in both]

    def fits(self, lines: pl.Series) -> pl.Series:
        """Which lines are in this format."""
        either = (pl.lit(lines).str.contains(pattern) for pattern in self.patterns())
        return pl.select(pl.any_horizontal(either)).to_series()

    def cut(self, lines: pl.Series) -> pl.DataFrame:
        """For each line that is in this format, its ``@row`` from 0, ``@text`` and variables."""
        left = lines.to_frame("@text").with_row_index("@row")
        parts: list[pl.DataFrame] = []
        for pattern in self.patterns():
            if not (fits := left["@text"].str.contains(pattern)).any() and parts:
                continue
            fields = pl.col("@text").str.extract_groups(pattern).struct.unnest()
            parts.append(left.filter(fits).with_columns(fields))
            left = left.filter(~fits)
        frame = pl.concat(parts, how="diagonal").sort("@row")
        return frame.rename({k: bytes.fromhex(k[1:]).decode() for k in frame.columns[2:]})


_CLF = '[$time] "$request" $status $bytes'
_BALANCER = '$time $elb $client $target $_t $_t $_t $status $_n $_n $bytes "$request"'
COMMON = LineFormat(
    "the Common Log Format",
    [
        f"$vhost $client $ident $user {_CLF}",
        f"$client $ident $user {_CLF}",
        f"$vhost $client $more {_CLF}",
    ],
    {
        "vhost": r"[-.0-9A-Za-z_]+(?::[0-9]+|\.[A-Za-z][-0-9A-Za-z]*)",
        "more": r"[^\[]+",
        "time": r"[0-9]{2}/[A-Za-z]{3}/[^\]]+",
        "status": "[0-9]{3}|-",
        "bytes": "[0-9]+|-",
    },
    ["client", "time", "method", "url", "status", "bytes", "vhost", "ident", "user"],
)
BUILT_IN = (
    COMMON,
    LineFormat(
        "the format of AWS's load balancers",
        [f"$_ {_BALANCER}", _BALANCER],
        {"time": "[0-9]{4}-[^ ]+", "_t": "[-.0-9]+", "status": _NUMBER, "_n": _NUMBER},
        ["time", "elb", "client", "target", "status", "bytes", "method", "url"],
    ),
    LineFormat(
        "the format of S3's access logs",
        ["$_ $s3_bucket [$time] $client $_ $_ $operation $key $_uri $status $_ $_n $object_size"],
        {"operation": r"[A-Z0-9]+\.[^ ]+", "_uri": '-|".*?"', "status": "[0-9]{3}|-"}
        | {"_n": _NUMBER, "object_size": _NUMBER},
        ["s3_bucket", "time", "client", "operation", "key", "status", "object_size"],
    ),
    LineFormat(
        "Squid's format",
        ["$time $_n $client $result/$status $bytes $method $url $_"],
        {"time": r"[0-9]{9,10}\.[0-9]+", "result": "[A-Z_]+", "status": "[0-9]{1,3}"}
        | {"_n": _NUMBER, "bytes": _NUMBER},
        ["time", "client", "result", "status", "bytes", "method", "url"],
    ),
)


def given_format(layout: str) -> LineFormat:
    """The format that ``--log-format`` describes."""
    layout = layout.strip(" \r\n").replace(r"\t", "\t")
    variables = list(_VARIABLE.finditer(layout))
    titles = list(dict.fromkeys(name for name in map(_name, variables) if name != "_"))
    if not titles:
        raise InputError(
            f"--log-format is {shown(layout)}, which names no column. Write each as $name, and put "
            "it all in single quotes to keep it from the shell: '$_ [$time] \"$request\" $status'."
        )
    layouts = [layout]
    # A command such as PING has no key, so its line may end with the operation.
    if short := re.match(r".*\$(?:op|operation|command|cmd)\b[^ $]*(?= .*\$)", layout):
        layouts.append(short[0])
    # A status must be one, or a layout that is off by a field would let every failure in.
    return LineFormat(
        "--log-format", layouts, {"status": "[1-9][0-9]{2}|0+|-1?"}, titles, built_in=False
    )


def misfit(form: LineFormat, line: str) -> str:
    """Where a line parts from a layout, as a sentence."""
    layout = form.layouts[0]
    for start in reversed([gap.end() for gap in re.finditer(r"[ \t|,;]+", layout)]):
        if found := re.match(_pattern(layout[:start], form.shapes), line):
            return f"One has {line[found.end() :][:50]!r} where the layout has {layout[start:]!r}."
    return f"One starts {line[:50]!r}."


def suggested_layout(lines: pl.Series, options: LogOptions) -> str | None:
    """A layout that most of some lines fit, if their fields show a time, an operation and a key."""
    layouts = dict.fromkeys(filter(None, (_guess(line, options) for line in lines.head(20))))
    fitting = {layout: given_format(layout).fits(lines).sum() for layout in layouts}
    best = max(fitting, key=fitting.__getitem__, default=None)
    return best if best and 2 * fitting[best] >= len(lines) else None


def _guess(line: str, options: LogOptions) -> str | None:
    """A layout in which each field of a line is named for what it looks like."""
    names: list[str] = []
    words = []
    on_the_web = False  # in a store's log, what follows the key is any value at all
    for field in re.findall(FIELD, line):
        opening, _, value, closing = _PARTS.findall(field)[0]
        before = names[-1] if names else ""
        on_the_web |= bool(re.search(f"^/|^https?://|{REQUEST_LINE}", value))
        past_key = "request" in names or "key" in names
        looks_like = {
            "request": re.search(REQUEST_LINE, value),
            "key": before == "op",
            "time": re.search(INSTANT, value),
            "status": re.search(HTTP_STATUS, value) and (on_the_web or not past_key),
            "bytes": before == "status" and value.isdigit(),
            "op": not past_key and operation_kind(value.lower(), options) in ("reads", "writes"),
            "host": past_key and on_the_web and re.search(DOMAIN, value),
        }
        names.append(next((k for k, yes in looks_like.items() if yes and k not in names), "_"))
        words.append(f"{opening}${names[-1]}{closing}")
    if "time" not in names or not {"request", "key"} & set(names):
        return None
    last = max(k for k, name in enumerate(names) if name != "_")
    return " ".join(words[: last + 1])


def _name(variable: re.Match[str]) -> str:
    return variable[1].strip("{}")


def _pattern(layout: str, shapes: Mapping[str, str], lenient: bool = False) -> str:
    """A layout as a regular expression. A group's name is v and its title in hexadecimal."""
    names = list(map(_name, _VARIABLE.finditer(layout)))
    texts = _VARIABLE.split(layout)[::2]  # the text before each variable, and after the last
    pattern = _literal(texts[0])
    for k, name in enumerate(names):
        before, after = texts[k][-1:], texts[k + 1][:1]
        if name in shapes:
            value = shapes[name]
        elif not after and k + 1 < len(names):
            if name not in (*_JOINED, "is_args"):
                raise InputError(
                    f"--log-format has nothing between ${name} and ${names[k + 1]}, so where one "
                    "ends is not known. Put there what the lines have, or make them one column."
                )
            value = _JOINED.get(name, r"\??")
        elif not after and before and before in "\t|,;":
            value = f"[^{before}]*"
        elif after in ("", " "):
            value = _SPACED.get(name) or (r"[^ \t]+" if before == " " else r"[^ \t]*")
        elif lenient:
            value = ".*?"
        else:
            value = r'(?:[^"\\]|\\.)*' if after == '"' else f"[^{_literal(after)}]*"
        is_column = name != "_" and name not in names[:k]
        group = f"?P<v{name.encode(errors='replace').hex()}>" if is_column else "?:"
        pattern += f"({group}{value}){_literal(texts[k + 1])}"
    if names[-1:] == ["status"] and not texts[-1]:  # or the start of 2001 would pass for one
        pattern += "(?:[^.0-9]|$)"
    return pattern


def _literal(text: str) -> str:
    return re.sub(
        " +", lambda _: r"[ \t]+", pl.escape_regex(text.encode(errors="replace").decode())
    )
