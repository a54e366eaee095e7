"""Catalogues: a table with a row for each item."""

from typing import Any

import polars as pl

from freshopt.core.items import Items
from freshopt.io.table_output import unguarded
from freshopt.io.text import read_bytes


def read_catalogue(source: Any) -> Items:
    """The items in a clean CSV or Parquet file, or in a Polars frame."""
    if not isinstance(frame := source, pl.DataFrame):
        data = read_bytes(source)
        parquet = data.startswith(b"PAR1")
        frame = pl.read_parquet(data) if parquet else pl.read_csv(data, infer_schema=False)

    def column(*names: str) -> Any:
        return next((frame[name] for name in names if name in frame.columns), None)

    names, size = column("item", "key", "id", "name", "url"), column("size")
    return Items(
        column("request_rate", "requests", "reads").cast(pl.Float64).to_numpy(),
        column("update_rate", "updates", "writes").cast(pl.Float64).to_numpy(),
        size=1.0 if size is None else size.cast(pl.Float64).to_numpy(),
        names=None if names is None else unguarded(names.cast(pl.String)).to_list(),
    )
