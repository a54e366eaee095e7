"""Reports as paragraphs and tables, which print as text and display as HTML in a notebook."""

import html
import math
from collections.abc import Sequence
from typing import NamedTuple


class Table(NamedTuple):
    """Rows of text under ``header``; with no header, each row is a label and its value."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]


Block = str | Table


class Report:
    """Base of the results that users read. A subclass says what it has to say in ``blocks``."""

    def blocks(self) -> list[Block]:
        """The paragraphs and tables of the report, as plain text with no markup."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return "\n\n".join(map(_text, self.blocks()))

    def _repr_html_(self) -> str:
        # The class names keep a notebook from typesetting dollar signs in users' text.
        body = "".join(map(_html, self.blocks()))
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def printable(text: str) -> str:
    """Text with control characters spelt out, so that a name cannot steer a terminal."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def figure(value: float | None, digits: int = 9) -> str:
    """A number for people to read; a dash if there is none."""
    return "-" if value is None or math.isnan(value) else f"{value:.{digits}g}"


def plural(count: int, one: str, many: str = "") -> str:
    """Such as ``1 item`` or ``2,000 items``. Give ``many`` where adding an s will not do."""
    return f"{count:,} {one if count == 1 else many or one + 's'}"


def finite(value: float | None) -> float | None:
    """A number for JSON, which has neither NaN nor infinity."""
    return float(value) if value is not None and math.isfinite(value) else None


def _text(block: Block) -> str:
    if isinstance(block, str):
        return printable(block)
    rows = [[printable(cell) for cell in row] for row in (block.header, *block.rows) if row]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _html(block: Block) -> str:
    if isinstance(block, str):
        return f"<p>{html.escape(printable(block))}</p>"

    def line(tag: str, row: Sequence[str]) -> str:
        cells = (f'<{tag} style="text-align:left">{html.escape(printable(c))}</{tag}>' for c in row)
        return f"<tr>{''.join(cells)}</tr>"

    head = f"<thead>{line('th', block.header)}</thead>" if block.header else ""
    return f"<table>{head}<tbody>{''.join(line('td', row) for row in block.rows)}</tbody></table>"
