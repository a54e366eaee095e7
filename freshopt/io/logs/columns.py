"""Which column of a log is which.

The user's choices come first. Each other role gets the column with the likeliest of its usual
titles. Many titles have two meanings: a ``time`` may be a delay, and a ``host`` may be the client.
So the first cells of such a column must look right too.
"""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress

from freshopt.core.errors import InputError
from freshopt.core.validate import shown
from freshopt.io.logs.options import LogOptions, flag
from freshopt.io.tables.grid import Grid
from freshopt.io.tables.titles import (
    Match,
    Role,
    Titles,
    last_part,
    likeliest,
    matches,
    mostly,
    named_column,
    no_column,
    plain_title,
    roles_named,
    sample,
)

#: A date with a time of day; or that, or a time since 1970.
DATED = r"[0-9]{4}.*[0-9]:[0-9]{2}"
INSTANT = DATED + r"|^[0-9]{10}"
REQUEST_LINE = r"^([A-Z_-]+) +([^ ]+)(?: .*HTTP/[0-9.]+| HTTP/[0-9.]+)?$"
_NUMBER = r"^-?[0-9]+$"
_THREE_DIGITS = r"^[0-9]{3}(?:[^0-9]|$)|^[.0-9]+[eE]\+?0?2$"
_HTTP_STATUS = r"^(?:000|10[0-3]|20[0-8]|30[0-8]|4[0-69][0-9]|5[0-3][0-9])$"

#: Beside plain words, the titles are nginx's variables and the fields of W3C, CloudFront, Caddy
#: (whose request.uri is request_uri here) and Cloudflare.
_TITLES = {
    "time": (
        Titles("time timestamp op_time ts datetime date when"),
        Titles("time_iso8601 time_local msec EdgeStartTimestamp EdgeEndTimestamp", INSTANT),
    ),
    "key": (
        Titles("key item lbn obj_id object_id object url"),
        # As the client asked for it; nginx's uri is what that was rewritten to.
        Titles("request_uri request_url ClientRequestURI cs-uri"),
        Titles("request request_line", REQUEST_LINE + r"|^/|^https?://"),
        Titles("uri path cs-uri-stem request_path ClientRequestPath id"),
    ),
    "op": (
        Titles("op operation method"),
        Titles("request_method http_method cs-method ClientRequestMethod"),
        Titles("command cmd action verb"),
        Titles("request request_line", REQUEST_LINE),
    ),
    "count": (Titles("op_count count"),),
    "size": (
        Titles("size value_size obj_size object_size bytes"),
        Titles("body_bytes_sent bytes_sent response_size sc-bytes", _NUMBER),
        Titles("EdgeResponseBodyBytes EdgeResponseBytes", _NUMBER),
    ),
    "status_column": (
        Titles("sc-status EdgeResponseStatus DownstreamStatus http_status elb_status_code"),
        Titles("status status_code response_status response_code", _THREE_DIGITS),
        Titles("response code", _HTTP_STATUS),
    ),
    "host": (
        Titles("x-host-header ClientRequestHost request_host http_host vhost cs-host cs(Host)"),
        Titles("host server_name authority s-sitename s3_bucket"),
    ),
    "cache": (),
}
_ROLES = {name: Role(name, *groups, nested=True) for name, groups in _TITLES.items()}
_IF_ABSENT = {
    "time": " If the log has no times, give --duration.",
    "op": " If every row is a read, give --op none.",
}


def header_score(row: Sequence[str], options: LogOptions) -> int:
    """How many of the main roles the cells of a row would fill as titles."""
    return roles_named(
        row, map(_ROLES.__getitem__, ("time", "key", "op", "count", "size")), options
    )


def find_columns(grid: Grid, options: LogOptions, updates: bool = False) -> dict[str, int]:
    """The column for each role that the log has, with any ``date`` and ``query`` to be joined.

    The options were given for the log of requests. A log of ``updates`` takes those that suit it.
    """
    choices = {role: getattr(options, role) for role in _ROLES}
    if updates:
        choices = _for_updates(grid, choices)
    if options.status == frozenset():  # every status is kept
        choices["status_column"] = "none"
    found = _named(grid, choices)
    open_roles = [role for role, choice in choices.items() if choice is None]
    free = [k for k in range(len(grid.header)) if k not in found.values()]
    for role in open_roles:
        if candidates := _candidates(grid, role, free, found.get("key")):
            found[role] = _best(grid, role, candidates)

    titled = {plain_title(grid.header[k]): k for k in free}
    # Meta's first traces have no times at all.
    timeless = options.duration is not None or {"opcount", "keysize"} <= set(titled)
    if "time" in open_roles and "time" not in found and (updates or not timeless):
        dated = [k for k in free if len(sample(grid, k)) and mostly(grid, k, DATED)]
        if len(dated) == 1:
            found["time"] = dated[0]
    if "time" in found and "date" in titled and _is_clock(grid, found["time"]):
        found["date"] = titled["date"]

    needed = {"key": True, "op": True, "time": not timeless, "status_column": options.status}
    for role in ["key"] if updates else filter(needed.get, needed):
        if role in open_roles and role not in found:
            remedy = f"Name the column, by its title or its number, with {flag(role)}."
            raise no_column(grid, [role.removesuffix("_column")], remedy + _IF_ABSENT.get(role, ""))
    if found["key"] == titled.get("csuristem") and "csuriquery" in titled:
        found["query"] = titled["csuriquery"]
    return {role: found[role] for role in ("date", *_ROLES, "query") if role in found}


def _named(grid: Grid, choices: dict[str, str | None]) -> dict[str, int]:
    """The columns that the user chose. Any role but the key may have none."""
    roles: dict[int, str] = {}
    for role, choice in choices.items():
        if choice is None or (choice.lower() == "none" and role != "key"):
            continue
        other = roles.setdefault(named_column(grid, _ROLES[role], choice), role)
        if other != role:
            raise InputError(f"{flag(other)} and {flag(role)} name one column. Give each its own.")
    return {role: index for index, role in roles.items()}


def _for_updates(grid: Grid, chosen: dict[str, str | None]) -> dict[str, str | None]:
    """The user's choices that also suit a log of updates.

    A title does if this log has it too. A number does only if this log has no title for its keys.
    """
    untitled = set(map(plain_title, grid.header)).isdisjoint(_ROLES["key"].ranks)
    kept: dict[str, str | None] = {"size": "none", "cache": "none"}
    for role, choice in chosen.items():
        if role == "host" and (choice or "").lower() == "none":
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
        name = plain_title(last_part(title) if match.by_last_part else title)
        if match.by_last_part and not _may_be_nested(role, title, beside):
            continue
        if name == "host" and not _names_sites(grid, match.column):
            continue
        if name == "id" or (role == "host" and not len(sample(grid, match.column))):
            last_resorts.append(match)
        else:
            found.append(match)
    return found + last_resorts


def _best(grid: Grid, role: str, candidates: list[Match]) -> int:
    if role == "time":
        return _time(grid, [match.column for match in candidates])
    if role in ("host", "status_column"):  # a log may well repeat these
        return candidates[0].column
    return likeliest(grid, _ROLES[role], candidates)


def _may_be_nested(role: str, title: str, beside: str) -> bool:
    """A nested size or status may be anything's, so it must be the key's or the response's."""
    parent = title.rpartition(".")[0]
    if role in ("time", "key", "op"):
        return last_part(title) != "id"
    if role == "size" and re.search(r"(?i)\breq(uest)?\b", parent):
        return False
    return parent == beside or bool(re.match(r"(?i)(http\w*|req(uest)?|res(p|ponse)?)\b", parent))


def _names_sites(grid: Grid, index: int) -> bool:
    """A plain ``host`` may be the client, as many addresses show; or a machine, such as web1."""
    values = sample(grid, index).unique()
    addresses = values.str.contains(r"^[0-9.]+$|:.*:")
    named = values.filter(~addresses).str.contains(r"\.|^localhost").any()
    remote = {"logname", "ident", "rfc931"} & set(map(plain_title, grid.header))
    return named and addresses.sum() <= 2 and not remote  # scanners ask for a site by its address


def _is_clock(grid: Grid, index: int) -> bool:
    return sample(grid, index).head(3).str.contains(r"^[0-9]{1,2}:[0-9]{2}").any()


def _time(grid: Grid, columns: list[int]) -> int:
    """Of several titles for time, one whose cells are instants; the others may be delays."""
    top = [k for k in columns if last_part(grid.header[k]) == grid.header[k]] or columns
    dates = any(plain_title(grid.header[k]) == "date" for k in top)
    if len(top) == 1 or (dates and _is_clock(grid, top[0])):
        return top[0]
    for index in top:
        if len(sample(grid, index)) and mostly(grid, index, INSTANT):
            return index
    one, other = (shown(grid.header[k]) for k in top[:2])
    raise InputError(
        f"{grid.place} has both {one} and {other}. Say which tells when each event happened, by "
        "its title or its number, with --time."
    )
