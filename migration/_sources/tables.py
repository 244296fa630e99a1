"""An event log kept as a CSV file or a workbook, with a row for each event and a column for each field."""

import hashlib
import json
import re
from collections.abc import Iterator
from dataclasses import fields as fields_of
from decimal import Decimal
from typing import Any

from allocator.errors import InputError
from allocator.files import AnyPath
from allocator.tables import YEAR_LAST, Row, read_table
from allocator.tables.dates import parse_date, parse_moment
from migration._sources import Found, fields
from migration.rules.model import Event

_NAMED_REGISTER = re.compile(r"([^\s,;=]+) *= *([^\s,;=]+)[\s,;]*")


def records(path: AnyPath, max_bytes: int) -> Iterator[Found]:
    columns = None
    for row in read_table(path, fields.REQUIRED, fields.OPTIONAL, fields.ALIASES, max_bytes=max_bytes):
        columns = columns or [column for column in (*fields.REQUIRED, *fields.OPTIONAL) if row.has(column)]
        written = {column: text for column in columns if (text := row.written(column))}
        text = json.dumps(written, ensure_ascii=False)
        try:
            record = {column: value for column in written if (value := _value(row, column))}
        except InputError as error:
            yield Found(row.number, text, written, f"{error.column} {error.cause}")
            continue
        yield Found(row.number, text, record)


def id_from_content(event: Event) -> str:
    """For a row with no id. It is then the same event wherever it is met, and however it was saved."""
    said = [
        (each.name, str(value))
        for each in fields_of(event)
        if (value := getattr(event, each.name)) != each.default
    ]
    return f"row:{event.mpan}:{hashlib.sha256(json.dumps(said).encode()).hexdigest()[:16]}"


def _value(row: Row, column: str) -> Any:
    """The cell's text, with what only the whole table can settle put beyond doubt."""
    text = row.text(column, "")
    if column in ("at", "effective") and YEAR_LAST.search(text):
        try:
            parse = parse_moment if column == "at" else parse_date
            return parse(text, row.date_order(column)).isoformat()
        except ValueError:
            return text  # It is refused with its cause when the event is read.
    if column == "reading" and text:
        if "=" in text:
            return text if _NAMED_REGISTER.sub("", text) else dict(_NAMED_REGISTER.findall(text))
        value = row.fraction(column, minimum=0)
        return f"{Decimal(value.numerator) / value.denominator:f}"
    return text
