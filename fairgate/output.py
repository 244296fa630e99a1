"""Printing results as a table, CSV or JSON, with users' text kept as text."""

import json
import sys
from enum import StrEnum
from typing import Annotated

import typer

from allocator.tables import printable
from allocator.tables.printing import Record as Record
from allocator.tables.printing import jsonable
from allocator.tables.printing import print_rows as print_rows


class Format(StrEnum):
    TABLE = "table"
    CSV = "csv"
    JSON = "json"


FormatOption = Annotated[Format, typer.Option("--format", case_sensitive=False, help="How to print results.")]


def print_json(document: object) -> None:
    print(json.dumps(document, indent=2, default=jsonable))


def note(message: str) -> None:
    """Tell the person something that is not a result, on one line of standard error."""
    sys.stdout.flush()
    print(printable(message), file=sys.stderr)
