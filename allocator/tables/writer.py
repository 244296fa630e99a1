"""Writing users' text so that it stays text in a terminal and in a spreadsheet."""

import csv
import re
from collections.abc import Iterable, Sequence
from decimal import Decimal
from fractions import Fraction
from typing import TextIO

FORMULA_STARTS = ("=", "+", "-", "@")

# Controls, line separators, lone surrogates, and the marks that reverse the direction of what follows.
_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_SIGNED_NUMBER = re.compile(r"[-+](\d[\d,]*(\.\d+)?%?)?")
_PERCENTAGE = re.compile(r"[\d,.]+%")


def printable(text: str) -> str:
    r"""The text on one line, with each control character spelt out, as in \x1b."""
    if text.isprintable():
        return text
    return _CONTROLS.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def spreadsheet_safe(text: str) -> str:
    """The text, behind an apostrophe if a spreadsheet would run it as a formula. The reader undoes this."""
    text = printable(text)
    if text.lstrip().startswith(FORMULA_STARTS) and not _SIGNED_NUMBER.fullmatch(text):
        return "'" + text
    return text


def is_numeric(value: object) -> bool:
    """Whether the value lines up on the right of a column: a number, or text such as 84.33% or +12."""
    if isinstance(value, str):
        return bool(_SIGNED_NUMBER.fullmatch(value) or _PERCENTAGE.fullmatch(value))
    return isinstance(value, int | float | Decimal | Fraction) and not isinstance(value, bool)


def shown(value: object) -> str:
    """A value as people read it in a table."""
    if value is None:
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float | Fraction):
        return f"{float(value):,.12g}"
    return f"{value:,}" if isinstance(value, int | Decimal) else printable(str(value))


def _cell(value: object) -> object:
    if isinstance(value, str):
        return spreadsheet_safe(value)
    return str(value).lower() if isinstance(value, bool) else value


def write_csv(stream: TextIO, columns: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    """Write a header and the rows, one at a time. None is an empty cell."""
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(map(_cell, columns))
    writer.writerows(map(_cell, row) for row in rows)
