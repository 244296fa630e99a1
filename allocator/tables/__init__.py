"""The one reader of users' tables: CSV and .xlsx, as spreadsheets really save them."""

from allocator.tables.reader import MAX_BYTES, read_rows, read_table
from allocator.tables.row import Row
from allocator.tables.writer import printable, spreadsheet_safe, write_csv

__all__ = ["MAX_BYTES", "Row", "printable", "read_rows", "read_table", "spreadsheet_safe", "write_csv"]
