"""The one reader of users' tables: CSV and .xlsx, as spreadsheets really save them."""

from allocator.tables._date_order import YEAR_LAST, agreed, orders_on
from allocator.tables._placeholders import PLACEHOLDERS
from allocator.tables.reader import MAX_BYTES, read_rows, read_table
from allocator.tables.row import Row
from allocator.tables.writer import printable, spreadsheet_safe, write_csv

__all__ = [
    "MAX_BYTES",
    "PLACEHOLDERS",
    "YEAR_LAST",
    "Row",
    "agreed",
    "orders_on",
    "printable",
    "read_rows",
    "read_table",
    "spreadsheet_safe",
    "write_csv",
]
