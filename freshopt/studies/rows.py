"""What a sweep records of each point."""

import itertools
from typing import Any

from freshopt.core.display import finite
from freshopt.core.limits import Limits
from freshopt.core.solution import Solution
from freshopt.io.sections import Sections

Row = dict[str, Any]

#: The columns that follow the varied keys in every table. A row holds those that have a value.
COLUMNS: dict[str, type] = {
    "status": str,
    "method": str,
    **dict.fromkeys(["cost", "lower_bound", "gap"], float),
    "occupancy": int,
    "seconds": float,
    "target_gap": float,
    "proof": str,
    "checked": str,
    **dict.fromkeys(["fetch_cost", "age_cost", "hit_ratio", "origin_rate"], float),
    "caches": int,
    "shares": str,
    **dict.fromkeys(["ideal_cost", "equal_split_cost"], float),
    **dict.fromkeys([f"{limit}_price" for limit in ("capacity", *vars(Limits()))], float),
    "binding": str,
    "attainable": float,
    "notes": str,
    "error": str,
    "fingerprint": str,
    "checksum": str,
}
#: Theorem 1's thousands of shares would not fit in a spreadsheet's cell.
_MOST_SHARES = 64


def extra_columns(sections: Sections) -> dict[str, type]:
    """The further columns that a problem's rules, previous plan and demand by cache fill."""
    rules, previous = sections["rules"], sections["previous"]
    names = ["extra_cost"] if rules or previous else []
    for label, keys in rules.items():
        quotas = [key for key in ("storage", "origin_rate") if key in keys]
        name = str(keys.get("name", label)).encode(errors="backslashreplace").decode()
        names += [f"{name}.{key}_price" if len(quotas) > 1 else f"{name}_price" for key in quotas]
    if previous:
        names += ["previous_price"] * ("added" in previous)
        names += ["unchanged_cost", "added_size", "dropped_size"]
    if "cache_rates" in sections["items"]:
        names.append("same_popularity_cost")
    return dict.fromkeys(names, float)


def with_extras(extra: dict[str, type]) -> dict[str, type]:
    """Every column, with the further ones after the prices of the limits."""
    before = itertools.takewhile(lambda pair: pair[0] != "binding", COLUMNS.items())
    return dict(before) | extra | COLUMNS


def solved_row(solution: Solution) -> Row:
    """The row of a point that ``solve`` answered, if only with ``infeasible``."""
    fields = solution.to_dict()
    figures = {f"{name}_cost": cost for name, cost in solution.references.items()}
    if solution.policy is not None:  # an infeasible problem's weights are no prices
        figures |= {"extra_cost": solution.extra_cost, **fields.get("changes", {})}
        for limit, price in solution.prices.items():
            figures[f"{limit}_price"] = sum(price) if isinstance(price, list) else price
    if split := fields["split"]:
        fields["caches"] = len(split)
        fields["shares"] = str(split) if len(split) <= _MOST_SHARES else None
    fields["binding"] = " ".join(fields["binding"]) or None
    fields["notes"] = " ".join(solution.notes) or None
    fields["attainable"] = solution.conflict and solution.conflict.attainable
    row = {
        name: kind(fields[name]) for name, kind in COLUMNS.items() if fields.get(name) is not None
    }
    return row | {name: float(x) for name, x in figures.items() if finite(x) is not None}


def invalid_row(reason: str) -> Row:
    """The row of a point that is bad input."""
    return {"status": "invalid", "error": reason}


def failed_row(reason: str) -> Row:
    """The row of a point whose solve raised an error or killed its worker."""
    return {"status": "failed", "error": reason}
