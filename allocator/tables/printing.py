"""Rows on standard output as a table, CSV or JSON, with users' text kept as text."""

import io
import json
import sys
from collections.abc import Iterable, Mapping, Sequence
from datetime import date
from decimal import Decimal
from fractions import Fraction
from os import PathLike

import typer
from rich.cells import cell_len

from allocator.tables import printable, write_csv
from allocator.tables.writer import is_numeric, shown

Record = Sequence[object] | Mapping[str, object]
"""A row's values in the order of the columns, or by column name."""


def print_rows(
    columns: Sequence[str], rows: Iterable[Record], format: str = "table", *, title: str | None = None
) -> None:
    """Print rows to standard output. CSV and JSON (a list of objects) are streamed, and have no title.

    Values are text, numbers, dates, booleans or None. Round them first: a Decimal keeps its trailing zeros.
    """
    values = ([row.get(name) for name in columns] if isinstance(row, Mapping) else row for row in rows)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # CSV is UTF-8 whatever the locale. A terminal keeps its own encoding, and spells out what that lacks.
        sys.stdout.reconfigure(encoding="utf-8" if format == "csv" else None, errors="backslashreplace")
    if format == "csv":
        write_csv(sys.stdout, columns, values)
    elif format == "json":
        sys.stdout.write("[")
        for index, row in enumerate(values):
            record = json.dumps(dict(zip(columns, row, strict=True)), default=jsonable)
            sys.stdout.write(f"{',' if index else ''}\n  {record}")
        sys.stdout.write("\n]\n")
    else:
        _print_table(columns, list(values), title)


def jsonable(value: object) -> object:
    if isinstance(value, Decimal | Fraction):
        return float(value)
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, PathLike):
        return str(value)
    raise TypeError(f"{type(value).__name__} has no JSON form")


def _print_table(columns: Sequence[str], rows: list[Sequence[object]], title: str | None) -> None:
    # Padded here rather than by rich.table, which cuts or folds cells to fit and takes seconds over
    # thousands of rows. Nothing reads the text as markup.
    headings = [printable(name) for name in columns]
    body = [[shown(value) for value in row] for row in rows]
    widths = [max(map(cell_len, cells)) for cells in zip(headings, *body, strict=True)]
    to_right = [any(is_numeric(row[index]) for row in rows) for index in range(len(columns))]

    def line(cells: Sequence[str]) -> str:
        gaps = (" " * (width - cell_len(cell)) for cell, width in zip(cells, widths, strict=True))
        padded = zip(cells, gaps, to_right, strict=True)
        return "  ".join(gap + cell if right else cell + gap for cell, gap, right in padded).rstrip()

    if title:
        typer.secho(printable(title), bold=True)
    typer.secho(line(headings), bold=True)
    typer.secho(line(["-" * width for width in widths]), dim=True)
    sys.stdout.writelines(line(cells) + "\n" for cells in body)
