"""``freshopt fit``: estimate a catalogue from a request log."""

from pathlib import Path
from typing import Annotated, Any

import typer

from freshopt.cli.common import AsJson, print_blocks, print_json, status_line
from freshopt.cli.log_options import takes_log_options

EXAMPLE = (
    "freshopt fit access.log* --updates purges.csv -o catalogue.csv\n"
    "  freshopt fit events.csv.gz --key page --reads look --writes change"
)


@takes_log_options
def command(
    trace: Annotated[
        list[Path],
        typer.Argument(metavar="LOG", help="Files in any order, or - for standard input."),
    ],
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="The catalogue: CSV, TSV or Parquet."),
    ] = None,
    prior: Annotated[
        float | None,
        typer.Option(metavar="X", help="Added to each key's writes: 0.5, or 0 for raw counts."),
    ] = None,
    as_json: AsJson = False,
    **log: Any,
) -> None:
    """Estimate each key's request and update rates, per second, from a log.

    The logs of the usual web servers and CDNs need no options, nor does a table with columns such
    as time, key and op. Describe any other with --log-format. Check the first event and the notes
    that are printed: they show how the log was understood.
    """
    from freshopt.io.atomic import check_outputs
    from freshopt.io.logs.fit import DEFAULT_PRIOR, fit
    from freshopt.io.logs.log import log_paths
    from freshopt.io.tables.output import table_format

    if output is not None:
        check_outputs([output], log_paths(trace, log.get("updates")))
        table_format(output)
    with status_line("reading") as update:
        report = fit(
            trace,
            prior=DEFAULT_PRIOR if prior is None else prior,
            progress=lambda done: update(f"{done:,} events"),
            **log,
        )
    if output is not None:
        report.save(output)
    if as_json:
        print_json(report.to_dict())
    else:
        saved = f"Wrote {output}." if output else "To save the catalogue, add -o catalogue.csv."
        print_blocks([*report.blocks(), saved])
