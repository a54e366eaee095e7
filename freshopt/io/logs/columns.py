"""Which column of a log is which.

The user's choices come first. Each other role gets the column with the likeliest of its usual
titles, or else one whose title has the right words and whose cells look right. Many titles have two
meanings: a ``time`` may be a delay, and a ``host`` may be the client.

To pass over a column can do as much harm as to take the wrong one: without the status, every 404
is an item. So a column that is not used, but looks as if it should be, gets a note.
"""

import re
import shlex
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from freshopt.core.errors import InputError
from freshopt.core.validate import shown
from freshopt.io.logs.operations import REQUEST_LINE
from freshopt.io.logs.options import LogOptions, flag
from freshopt.io.logs.sizes import RANGE, RANGES, SIZES
from freshopt.io.tables.grid import Grid
from freshopt.io.tables.titles import (
    ANY,
    Evidence,
    Match,
    Role,
    Titles,
    last_part,
    likeliest,
    matches,
    named_column,
    no_column,
    plain_title,
    roles_named,
    title_words,
)

#: What cells look like. An instant is a date with a time of day, or a time since 1970.
_DATED = r"[0-9]{4}.*[0-9]:[0-9]{2}"
INSTANT = _DATED + r"|^[0-9]{10}"
HTTP_STATUS = r"^(?:000|10[0-3]|20[0-8]|30[0-8]|4[0-69][0-9]|5[0-3][0-9])$"
DOMAIN = r"^(?:[-0-9A-Za-z]+\.)+[A-Za-z]{2,}\.?(?::[0-9]+)?$"
_CLOCK = r"^[0-9]{1,2}:[0-9]{2}"
_NUMBER = r"^-?[0-9]+$"
_THREE_DIGITS = r"^[0-9]{3}(?:[^0-9]|$)|^[.0-9]+[eE]\+?0?2$"
_METHOD = "^(?:GET|HEAD|POST|PUT|PATCH|DELETE|OPTIONS|PURGE|BAN)$"
_QUERY = r"^\?|^[^ /]*=\S*$"

#: Words in titles. A proxy logs its own request to the origin beside the client's to it.
_BEHIND = "upstream|origin|backend|target"
_SIZE = r"(?:size|bytes|len|length)\b"
_SENT = r"(?:\b(?:res|resp|response|rsp|reply|sent|served|sc|out|tx|body|downstream|transferred)\b)"
_NOT_SIZES = "req|request|received|recv|in|rx|cs|read|headers? (?:size|bytes|len\\w*)|key|overhead"


def _role(option: str | None, *groups: Titles, unless: str = "") -> Role:
    return Role(option, *groups, nested=True, unless=unless)


#: Beside plain words, the titles that are listed are nginx's variables and the fields of W3C,
#: CloudFront, Caddy (whose request.uri is request_uri here) and Cloudflare.
_ROLES = {
    "time": _role(
        "time",
        Titles("time timestamp op_time ts datetime date when"),
        Titles("time_iso8601 time_local msec EdgeStartTimestamp EdgeEndTimestamp", INSTANT),
        Titles(words=r"time|\b(?:ts|start|epoch)\b", cells=f"{INSTANT}|{_CLOCK}"),
        unless=f"{_BEHIND}|modified|expires?|expiry|taken",
    ),
    "key": _role(
        "key",
        Titles("key item lbn obj_id object_id object url"),
        # As the client asked for it; nginx's uri is what that was rewritten to.
        Titles("request_uri request_url ClientRequestURI cs-uri"),
        Titles("request request_line", REQUEST_LINE + r"|^/|^https?://"),
        Titles("uri path cs-uri-stem request_path ClientRequestPath id"),
        Titles(words=r"ur[il]\b", cells="[/.]"),
        Titles(words=r"path\b", cells=r"^\S*[^\s0-9]\S*$"),
        Titles(words=ANY, cells=REQUEST_LINE),
        unless=f"{_BEHIND}|referr?er|redirect|(?<!and )query|args|host|domain|file|log",
    ),
    "op": _role(
        "op",
        Titles("op operation method"),
        Titles("request_method http_method cs-method ClientRequestMethod"),
        Titles("command cmd action verb"),
        Titles("request request_line", REQUEST_LINE),
        Titles(words="method|verb", cells=f"(?i){_METHOD}"),
        Titles(words=ANY, cells=f"{_METHOD}|{REQUEST_LINE}"),
        unless=_BEHIND,
    ),
    "count": _role("count", Titles("op_count count")),
    "object_size": _role(
        None,
        Titles("value_size obj_size object_size"),
        Titles(words=rf"\b(?:obj|object|file|blob|asset|resource) ?{_SIZE}", cells=_NUMBER),
        unless=_NOT_SIZES,
    ),
    "content_length": _role(
        None, Titles(words=r"content ?len(?:gth)?\b", cells=_NUMBER), unless=_NOT_SIZES
    ),
    "size": _role(
        "size",
        Titles("size bytes"),
        Titles("body_bytes_sent bytes_sent response_size sc-bytes", _NUMBER),
        Titles("EdgeResponseBodyBytes EdgeResponseBytes", _NUMBER),
        Titles(
            words=rf"{_SENT}.*{_SIZE}|{_SIZE}.*{_SENT}|^(?:response|sent){_SIZE}", cells=_NUMBER
        ),
        # In httpRequest.responseSize, the request is only the name of the record.
        unless=f"{_BEHIND}|cache|fill|(?:{_NOT_SIZES})(?! (?:response|resp)\\b)",
    ),
    "range": _role(
        None,
        Titles(words="content range$", cells=RANGE),
        Titles(words="range$", cells=RANGE),
        unless="if",
    ),
    "range_end": _role(None, Titles(words="range (?:end|last)", cells=_NUMBER)),
    "status_column": _role(
        "status_column",
        Titles("sc-status EdgeResponseStatus DownstreamStatus http_status elb_status_code"),
        Titles("status status_code response_status response_code", _THREE_DIGITS),
        Titles("response code", HTTP_STATUS),
        Titles(
            words=r"status|\b(?:http|res|resp|response|rsp|return|result) ?code", cells=HTTP_STATUS
        ),
        unless=f"{_BEHIND}|cache|sub|substatus|win|details|waf|tls|ssl|grpc",
    ),
    "host": _role(
        "host",
        Titles("x-host-header host_header ClientRequestHost request_host http_host vhost"),
        Titles("cs-host cs(Host) host server_name authority s-sitename s3_bucket"),
        # A plain hostname is as likely to be the machine that wrote the log.
        Titles(
            words=r"\b(?:req|request|http|headers?|virtual|url) ?host|domain|authority|^site",
            cells=DOMAIN,
        ),
        unless=f"{_BEHIND}|client(?! request)|remote|peer|referr?er|user|cookie|logger|file|ip",
    ),
    "query": _role(
        "query",
        Titles("cs-uri-query"),
        Titles(words=r"query|\b(?:args|qs|params|search)\b", cells=_QUERY),
        unless=f"{_BEHIND}|referr?er|is|time|count|cookies?|cache|range",
    ),
    "cache": _role("cache"),
}
_WHERE = _role("where")
_IF_ABSENT = {
    "time": " If the log has no times, give --duration.",
    "op": " If every row is a read, give --op none.",
}


class ColumnRoles(NamedTuple):
    """What a log's columns hold.

    Attributes:
        columns: the index of each role's column, and of any ``date`` that goes with the time.
        requests: those of ``key`` and ``op`` whose column holds request lines.
        where: for some columns, the values of the rows to keep.
        notes: on columns that may matter, and are not used.
        where_values: what the columns of ``where`` hold, in words, in case no row is kept.
    """

    columns: dict[str, int]
    requests: Sequence[str]
    where: list[tuple[int, list[str]]]
    notes: list[str]
    where_values: str = ""


def header_score(row: Sequence[str], options: LogOptions) -> int:
    """How many of the main roles the cells of a row would fill as titles."""
    main = ("time", "key", "op", "count", "size", "object_size")
    return roles_named(row, map(_ROLES.__getitem__, main), options)


def find_roles(grid: Grid, options: LogOptions, updates: bool = False) -> ColumnRoles:
    """What each column of a log holds. A log that lacks one which is needed is refused.

    The options were given for the requests. A log of ``updates`` takes those that suit it.
    """
    choices = {name: role.option and getattr(options, name) for name, role in _ROLES.items()}
    if updates:
        choices = _for_updates(grid, choices)
    open_roles = [role for role, choice in choices.items() if choice is None]
    if choices["size"] is not None:  # then no other column gives a size
        open_roles = [role for role in open_roles if role not in SIZES]
    # Meta's first traces have no times at all.
    timeless = {"opcount", "keysize"} <= set(map(plain_title, grid.header))
    timeless |= options.duration is not None

    found = _with_defaults(grid, _named(grid, choices), open_roles)
    found |= _dates(grid, found, seek="time" in open_roles and (updates or not timeless))
    needed = {"key": True, "op": True, "time": not timeless, "status_column": options.status}
    for role in ["key"] if updates else filter(needed.get, needed):
        if role in open_roles and role not in found:
            raise no_column(grid, [role.removesuffix("_column")], _remedy(grid, role, options))

    columns = {role: found[role] for role in ("date", *_ROLES) if role in found}
    requests = [r for r in ("key", "op") if r in found and grid.mostly(found[r], REQUEST_LINE)]
    if updates:
        return ColumnRoles(columns, requests, [], [])
    conditions = (options.where or {}).items()
    where = [(named_column(grid, _WHERE, column), values) for column, values in conditions]
    unused = [k for k in _free(grid, found) if k not in dict(where)]
    notes = [*_passed_over(grid, found, open_roles, unused), *_shields(grid, unused)]
    values = " ".join(
        f"Column {_called(grid, k)} has {shown(sorted(set(grid.sample(k))))}." for k, _ in where
    )
    return ColumnRoles(columns, requests, where, notes, values)


def _free(grid: Grid, found: dict[str, int]) -> list[int]:
    return [k for k in range(len(grid.header)) if k not in found.values()]


def _with_defaults(grid: Grid, named: dict[str, int], open_roles: list[str]) -> dict[str, int]:
    """The columns that the user named, and the likeliest for each role that was left open."""
    found = dict(named)
    for role in open_roles:
        if candidates := _candidates(grid, role, _free(grid, found), found.get("key")):
            found[role] = _best(grid, role, candidates)
        elif role in ("key", "op"):  # one request line is both
            lines = [k for k in found.values() if grid.mostly(k, REQUEST_LINE)]
            if lines:
                found[role] = lines[0]
    # A key that the user chose is taken as it is.
    if "query" in open_roles and ("key" in named or not _lacks_query(grid, found.get("key"))):
        found.pop("query", None)
    has_sizes = found.keys() & SIZES
    return {role: k for role, k in found.items() if has_sizes or role not in RANGES}


def _dates(grid: Grid, found: dict[str, int], seek: bool) -> dict[str, int]:
    """The ``date`` for a time of day. If no title is for the time, ``seek`` it by the cells."""
    free = _free(grid, found)
    if "time" not in found:
        dated = [k for k in free if seek and grid.mostly(k, _DATED)]
        return {"time": dated[0]} if len(dated) == 1 else {}
    dates = [k for k in free if _has_words(grid, k, r"\b(date|day)\b")]
    if not (dates and grid.mostly(found["time"], _CLOCK)):
        return {}
    return {"date": min(dates, key=lambda k: plain_title(grid.header[k]) != "date")}


def _named(grid: Grid, choices: dict[str, str | None]) -> dict[str, int]:
    """The columns that the user chose. Any role but the key may have none."""
    found: dict[str, int] = {}
    for role, choice in choices.items():
        if choice is None or (choice.lower() == "none" and role != "key"):
            continue
        index = named_column(grid, _ROLES[role], choice)
        for other in (other for other in found if found[other] == index):
            if (other, role) != ("key", "op") or not grid.mostly(index, REQUEST_LINE):
                raise InputError(
                    f"{flag(other)} and {flag(role)} name one column. Give each its own."
                )
        found[role] = index
    if "size" in found:  # its title tells which kind of size it is
        index = found.pop("size")
        found[next((r for r in SIZES if matches(grid, _ROLES[r], [index])), "size")] = index
    return found


def _for_updates(grid: Grid, chosen: dict[str, str | None]) -> dict[str, str | None]:
    """The user's choices that also suit a log of updates.

    A title does if this log has it too. A number does only if this log has no title for its keys.
    """
    untitled = set(map(plain_title, grid.header)).isdisjoint(_ROLES["key"].ranks)
    kept: dict[str, str | None] = {"size": "none", "cache": "none"}
    for role, choice in chosen.items():
        if role in ("host", "query") and (choice or "").lower() == "none":
            kept[role] = choice
        elif choice and role not in kept and (untitled or not choice.isdigit()):
            with suppress(InputError):
                kept[role] = str(named_column(grid, _ROLES[role], choice) + 1)
    return {role: kept.get(role) for role in chosen}


def _candidates(grid: Grid, role: str, free: Iterable[int], key: int | None) -> list[Match]:
    """The columns that may fill a role, the likeliest first."""
    beside = "" if key is None else grid.header[key].rpartition(".")[0]
    found, last_resorts = [], []
    for match in matches(grid, _ROLES[role], free):
        title = grid.header[match.column]
        name = plain_title(last_part(title))
        if match.evidence == Evidence.LAST_PART and not _may_be_nested(role, title, beside):
            continue
        if role == "host" and name == "host" and not _names_sites(grid, match.column):
            continue
        doubtful = role == "host" or match.evidence == Evidence.WORDS
        if name == "id" or (doubtful and not len(grid.sample(match.column))):
            last_resorts.append(match)
        else:
            found.append(match)
    return found + last_resorts


def _best(grid: Grid, role: str, candidates: list[Match]) -> int:
    """The likeliest column. Between two that could be the key, say, the user must choose."""
    listed = [match for match in candidates if match.evidence != Evidence.WORDS]
    if role == "time" and listed:
        return _time(grid, [match.column for match in listed])
    if role in ("key", "op", "count") or (role == "size" and listed):
        return likeliest(grid, _ROLES[role], candidates)
    return candidates[0].column


def _may_be_nested(role: str, title: str, beside: str) -> bool:
    """A nested size or status may be anything's, so it must be the key's or the response's."""
    parent = title.rpartition(".")[0]
    if role in ("time", "key", "op"):
        return last_part(title) != "id"
    if role in SIZES and re.search(r"(?i)\breq(uest)?\b", parent):
        return False
    return parent == beside or bool(re.match(r"(?i)(http\w*|req(uest)?|res(p|ponse)?)\b", parent))


def _names_sites(grid: Grid, index: int) -> bool:
    """A plain ``host`` may be the client, as many addresses show; or a machine, such as web1."""
    values = grid.sample(index).unique()
    addresses = values.str.contains(r"^[0-9.]+$|:.*:")
    named = values.filter(~addresses).str.contains(r"\.|^localhost").any()
    remote = {"logname", "ident", "rfc931"} & set(map(plain_title, grid.header))
    return named and addresses.sum() <= 2 and not remote  # scanners ask for a site by its address


def _time(grid: Grid, columns: list[int]) -> int:
    """Of several titles for time, one whose cells are instants; the others may be delays."""
    top = [k for k in columns if last_part(grid.header[k]) == grid.header[k]] or columns
    dates = any(plain_title(grid.header[k]) == "date" for k in top)
    no_rows = not any(len(grid.sample(k)) for k in top)
    if len(top) == 1 or no_rows or (dates and grid.mostly(top[0], _CLOCK)):
        return top[0]
    for index in top:
        if grid.mostly(index, INSTANT):
            return index
    one, other = (shown(grid.header[k]) for k in top[:2])
    raise InputError(
        f"{grid.place} has both {one} and {other}. Say which tells when each event happened, by "
        "its title or its number, with --time."
    )


def _has_words(grid: Grid, index: int, words: str) -> bool:
    return bool(re.search(words, title_words(grid.header[index])))


def _is_address(grid: Grid, key: int) -> bool:
    """Whether the keys are URLs or paths."""
    titled = _has_words(grid, key, r"(ur[il]|path)\b")
    return titled or grid.mostly(key, f"^/|^https?://|{REQUEST_LINE}")


def _lacks_query(grid: Grid, key: int | None) -> bool:
    """Whether the keys are URLs, none of which has a query."""
    if key is None or not _is_address(grid, key):
        return False
    return not grid.sample(key).str.contains(rf"\?|{REQUEST_LINE}").any()


def _remedy(grid: Grid, role: str, options: LogOptions) -> str:
    """What to do about a log that has no column for a role."""
    if options.log_format:
        name = f"${role.removesuffix('_column')}"
        return f"Call one {name} in --log-format.{_IF_ABSENT.get(role, '')}"
    for index, title in enumerate(grid.header if grid.of_records else ()):
        if grid.mostly(index, r'^\{\s*"|"[A-Z]+ \S+ HTTP/'):
            path = "".join(f'."{part}"' for part in title.split("."))
            command = jq_command(f"-r {shlex.quote(path)}", grid.place, "lines.log")
            return f"Its field {shown(title)} holds whole lines of a log. Take them out: {command}"
    remedy = f"Name the column, by its title or its number, with {flag(role)}"
    headerless = any(re.fullmatch("column [0-9]+", title) for title in grid.header)
    remedy += ", or describe the lines with --log-format." if headerless else "."
    return remedy + _IF_ABSENT.get(role, "")


def jq_command(arguments: str, place: str, output: str) -> str:
    """A shell command that has jq rewrite a file, which may be compressed."""
    if place == "standard input":
        return f"pipe it through jq {arguments}"
    tool = {"gz": "gzip", "bz2": "bzip2", "xz": "xz", "zst": "zstd"}.get(place.rpartition(".")[2])
    if tool:
        return f"{tool} -dc {shlex.quote(place)} | jq {arguments} > {output}"
    return f"jq {arguments} {shlex.quote(place)} > {output}"


def _passed_over(
    grid: Grid, found: dict[str, int], open_roles: list[str], unused: list[int]
) -> Iterator[str]:
    """A note for each role that an unused column seems to fill, with the option that takes it."""
    key, host = found["key"], found.get("host")
    on_the_web = _is_address(grid, key)

    def is_time(index: int) -> bool:
        if "time" not in found or "date" in found or grid.mostly(found["time"], INSTANT):
            return False
        return bool(matches(grid, _ROLES["time"], [index])) and grid.mostly(index, INSTANT)

    def is_status(index: int) -> bool:
        if "status_column" in found or not grid.mostly(index, HTTP_STATUS):
            return False
        values = grid.sample(index)
        plainly = on_the_web and values.str.contains(HTTP_STATUS).all() and "200" in values
        return plainly or _has_words(grid, index, r"stat|code|result|\b(sc|rc)\b")

    def is_size(index: int) -> bool:
        if found.keys() & SIZES or _has_words(grid, index, rf"\b(?:{_NOT_SIZES})\b"):
            return False
        return _has_words(grid, index, _SIZE) and grid.mostly(index, r"^[0-9.]+$")

    def is_host(index: int) -> bool:
        title = grid.header[index]
        if not on_the_web or grid.mostly(key, "://") or _ROLES["host"].rules_out(title):
            return False
        # The column in use may be a CDN's one name for all its sites. A hostname is a machine's.
        if host is not None and (grid.sample(host).n_unique() > 1 or title.lower() == "hostname"):
            return False
        return grid.mostly(index, DOMAIN) and grid.sample(index).n_unique() > 1

    def is_query(index: int) -> bool:
        if "query" in found or not _lacks_query(grid, key):
            return False
        if _ROLES["query"].rules_out(grid.header[index]):
            return False
        titled = _has_words(grid, index, "query") and grid.mostly(index, r"^\S+$")
        return titled or grid.mostly(index, r"^\??[\w.\[\]%-]+=[^ ;=][^ ;]*$")

    doubts = {
        "time": (is_time, "the times of the events", "the log's duration may be wrong"),
        "status_column": (is_status, "HTTP statuses", "requests that failed are counted"),
        "size": (is_size, "sizes", "the items have none"),
        "host": (is_host, "the names of sites", "one path on two sites is one item"),
        "query": (is_query, "the queries of URLs", "URLs that differ only in those are one item"),
    }
    for role, (looks_like, what, harm) in doubts.items():
        index = next(filter(looks_like, unused), None) if role in open_roles else None
        if index is not None:
            yield (
                f"Column {_called(grid, index)} looks like {what}, such as "
                f"{shown(grid.sample(index)[0])}, but was not used, so {harm}. If it is that, give "
                f"{flag(role)} {_typed(grid, index)}."
            )
    no_queries = not any(_has_words(grid, index, "query") for index in range(len(grid.header)))
    if "query" in open_roles and no_queries and _has_words(grid, key, "uri stem$"):
        yield "The log leaves out the queries, so URLs that differ only in those are one item."


def _shields(grid: Grid, unused: list[int]) -> Iterator[str]:
    """A note on a column such as ``is_edge``, if it tells clients' requests from other caches'."""
    for index in unused:
        for words, keep in (("edge|from client", "true"), ("shield|subrequest", "false")):
            if not _has_words(grid, index, words):
                continue
            if set(grid.sample(index).str.to_lowercase()) == {"true", "false"}:
                yield (
                    f"Column {_called(grid, index)} suggests that some rows are one cache's "
                    "requests to another, which count a miss twice. To leave them out, give "
                    f"--where {_typed(grid, index)}={keep}."
                )


def _typed(grid: Grid, index: int) -> str:
    """How the user can choose a column in a shell: by its title, or else by its number."""
    title = grid.header[index].strip()
    plain = re.fullmatch(r"[A-Za-z_@][\w.@-]*", title) and list(grid.header).count(title) == 1
    return title if plain else str(index + 1)


def _called(grid: Grid, index: int) -> str:
    title = grid.header[index]
    return str(index + 1) if title == f"column {index + 1}" else shown(title)
