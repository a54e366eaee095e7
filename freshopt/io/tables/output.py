"""Write a table as CSV, TSV or Parquet, with text that a spreadsheet will not run."""

from pathlib import Path
from typing import Any

import polars as pl

from freshopt.io.atomic import PathLike, check_ending, replacing
from freshopt.io.text import file_name

#: Text that a spreadsheet would take for a formula. It is written after an apostrophe, and so is
#: such text that has apostrophes before it already, so that reading can always take one off.
_FORMULA = r"'*(?:[\t\r]|\s*[=+\-@])"
_TEXT = (".csv", ".tsv")
_COMPRESSIONS: dict[str, Any] = {".gz": "gzip", ".zst": "zstd"}


def table_format(path: PathLike) -> str:
    """``csv``, ``tsv`` or ``parquet``, by the name. Call it early to refuse any other kind."""
    name = file_name(path).lower()
    packed = next(filter(name.endswith, _COMPRESSIONS), "")
    check_ending(path, "a table", _TEXT if packed else (*_TEXT, ".parquet"), less=packed)
    return {".tsv": "tsv", ".parquet": "parquet"}.get(Path(name.removesuffix(packed)).suffix, "csv")


def write_table(frame: pl.DataFrame, path: PathLike) -> None:
    """Save a frame whole or not at all. Text files are UTF-8, and their numbers are exact."""
    kind = table_format(path)
    with replacing(path) as draft, draft.open("wb") as file:
        try:
            if kind == "parquet":
                frame.write_parquet(file)
                return
            header = pl.select(_cell(pl.lit(pl.Series(frame.columns)))).to_series()
            texts = pl.col(pl.String, pl.Categorical, pl.Enum).cast(pl.String)
            cells = frame.with_columns(_cell(texts).name.keep())
            cells.columns = header.to_list()
            cells.write_csv(
                file,
                separator="\t" if kind == "tsv" else ",",
                quote_style="never",
                compression=_COMPRESSIONS.get(Path(path).suffix.lower(), "uncompressed"),
                check_extension=False,
            )
        except pl.exceptions.ComputeError as error:  # how Polars reports a full disk
            raise OSError(str(error)) from None


def unguarded(texts: pl.Series) -> pl.Series:
    """Text read from a table, less the apostrophes that :func:`write_table` put before it."""
    if not texts.str.starts_with("'").any():
        return texts
    return texts.str.replace(f"^'({_FORMULA})", "${1}")


def _cell(text: pl.Expr) -> pl.Expr:
    """Guarded, and quoted if some reader would trim it, or some locale's spreadsheet split it."""
    text = text.str.replace(f"^({_FORMULA})", "'${1}")
    quoted = '"' + text.str.replace_all('"', '""', literal=True) + '"'
    return pl.when(text.str.contains(r'[",;\t\r\n]|^$|^ | $')).then(quoted).otherwise(text)
