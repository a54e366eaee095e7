"""The options that say how to read a log, declared once for every command that reads one."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

#: Each option's type, the word for its value, and its help.
_OPTIONS: dict[str, tuple[Any, str, str]] = {
    "updates": (list[Path], "LOG", "A log of purges or publications. May be repeated."),
    "cache": (str, "COL", "The column that names the cache which each request reached."),
    "status": (str, "WHICH", "The requests to keep: ok (the default), all, or such as 2xx,304."),
    "where": (list[str], "COL=VALUE", "Keep only the rows with this value. May be repeated."),
    "log_format": (
        str,
        "TEXT",
        "The layout of a line, as nginx writes it: '$_ [$time] \"$request\" $status $bytes'.",
    ),
    "skip_bad": (bool, "", "Count damaged lines and pass over them."),
    "time": (str, "COL", "The log's column of times: a title or a number."),
    "key": (str, "COL", "Its column of keys."),
    "op": (str, "COL", "Its column of operations; 'none' if all are reads."),
    "reads": (str, "OPS", "The operations that read, with commas between."),
    "writes": (str, "OPS", "The operations that write."),
    "ignore": (str, "OPS", "The operations to leave out."),
    "count": (str, "COL", "Its column of the events that a row stands for."),
    "size": (str, "COL", "Its column of sizes, or 'none'."),
    "host": (str, "COL", "Its column of the web sites that paths are on, or 'none'."),
    "query": (str, "COL", "Its column of URLs' queries; 'none' drops queries from the keys."),
    "status_column": (str, "COL", "Its column of HTTP statuses, or 'none'."),
    "time_unit": (str, "UNIT", "Of numeric times: ns, us, ms, s, min, h or d."),
    "time_format": (str, "FORMAT", "Of times that are not ISO: '%d/%m/%Y %H:%M'."),
    "duration": (float, "SECONDS", "What the log covers. By default, first time to last."),
    "sheet": (str, "NAME", "The sheet, if the log is a workbook."),
    "encoding": (str, "NAME", "The log's encoding, such as cp1251."),
    "separator": (str, "CHAR", "The character between cells, or 'tab'."),
    "decimal": (str, "MARK", "'point' or 'comma'."),
}


def takes_log_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command these options. Those that the user sets arrive in its ``**keywords``."""

    @functools.wraps(command)
    def run(**given: Any) -> None:
        command(**{k: v for k, v in given.items() if k not in _OPTIONS or v is not None})

    own = inspect.signature(command).parameters.values()
    parameters = [parameter for parameter in own if parameter.kind != parameter.VAR_KEYWORD]
    for name, (kind, word, text) in _OPTIONS.items():
        option = typer.Option("--" + name.replace("_", "-"), metavar=word, help=text)
        hint = Annotated[kind | None, option]  # type: ignore[valid-type]
        parameters.append(
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=hint)
        )
    vars(run)["__signature__"] = inspect.Signature(parameters)
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run
