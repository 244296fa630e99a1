"""A grid of text from a file, and what the grid as a whole shows of how it writes numbers and dates."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice

from allocator.errors import InputError
from allocator.tables.dates import DATE_ORDER_VARIABLE, order_shown_by
from allocator.tables.numbers import decimal_marks

UNCALCULATED = "#UNCALCULATED!"
"""Stands in a workbook's cell for a formula that was saved without its result."""

_EVIDENCE_ROWS = 2_000


@dataclass
class Sheet:
    """A worksheet, or a text file split on one separator."""

    file: str
    rows: Callable[[], Iterator[list[str]]]
    """Starts again from the top each time. Empty rows are kept, so that counting gives row numbers."""
    separator: str | None = None
    name: str | None = None

    @cached_property
    def decimal_mark(self) -> str | None:
        if self.separator is None:
            return "."  # A workbook's numbers are written out here, with a point.
        marks = decimal_marks(chain.from_iterable(islice(self.rows(), _EVIDENCE_ROWS)))
        if marks:
            return marks.pop() if len(marks) == 1 else None
        # Spreadsheets separate with semicolons where the decimal mark is a comma, but so do other programs.
        return None if self.separator == ";" else "."

    @cached_property
    def date_order(self) -> str | None:
        if stated := os.environ.get(DATE_ORDER_VARIABLE, "").lower():
            if stated not in ("dmy", "mdy"):
                raise InputError(f"{DATE_ORDER_VARIABLE} must be dmy or mdy")
            return stated
        orders: set[str] = set()
        for number, cells in enumerate(self.rows()):
            orders.update(filter(None, map(order_shown_by, cells)))
            if orders and number >= _EVIDENCE_ROWS:
                break
        return orders.pop() if len(orders) == 1 else None
