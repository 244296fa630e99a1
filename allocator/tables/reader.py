"""From a path to its rows."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice, pairwise

from allocator._warnings import warn
from allocator.errors import InputError
from allocator.files import MIB, AnyPath, opener
from allocator.tables._merges import unspread
from allocator.tables.delimited import delimited_sheets
from allocator.tables.header import Columns, Header
from allocator.tables.row import Layout, Row, clean, quoted
from allocator.tables.sheet import Sheet

MAX_BYTES = 32 * MIB

_ZIP = b"PK\x03\x04"
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "is an old .xls workbook, or has a password; save it as plain .xlsx or CSV",
    b"\x1f\x8b": "is compressed with gzip; unpack it first",
    b"%PDF": "is a PDF; save the table as .xlsx or CSV",
}
_WITH_SHEET = re.compile(r"(.+\.xls[xm])#(.+)", re.IGNORECASE)


def read_table(
    path: AnyPath,
    required: Sequence[str],
    optional: Sequence[str] = (),
    aliases: Mapping[str, Iterable[str]] | None = None,
    *,
    max_bytes: int = MAX_BYTES,
) -> Iterator[Row]:
    """The rows under the header that has the required columns, read as they are asked for.

    `aliases` gives a column's other names, as in {"meters": ["meter count"]}. Case, spacing and punctuation
    in headings never matter. Other columns are ignored with a warning, but one that looks like a misspelt
    optional column is an error.
    """
    columns = Columns(required, optional, aliases or {})
    header = columns.find_header(_sheets(path, max_bytes), os.fspath(path))
    yield from _rows_under(header, columns.layout(header))


def read_rows(path: AnyPath, columns: Sequence[str] = (), *, max_bytes: int = MAX_BYTES) -> Iterator[Row]:
    """Every row that is not empty, for a file with no header: see `Row.cells`.

    `columns` names the cells from the left, for the accessors. Of a workbook, this reads the first sheet
    that holds anything, and warns of any other.
    """
    found = False
    for sheet in _sheets(path, max_bytes):
        if found:
            if not all(map(_is_empty, sheet.rows())):
                warn("is ignored, as only the first sheet is read", file=sheet.file)
            continue
        layout = Layout(sheet, {column: index for index, column in enumerate(columns)})
        for number, cells in enumerate(sheet.rows(), 1):
            if not _is_empty(cells):
                found = True
                yield Row(layout, number, cells)
        if sheet.separator:
            return


def _sheets(path: AnyPath, max_bytes: int) -> list[Sheet]:
    file, wanted = os.fspath(path), None
    if not os.path.exists(file) and (found := _WITH_SHEET.fullmatch(file)):
        file, wanted = found[1], found[2]
    reopen = opener(file, max_bytes)
    with reopen() as stream:
        start = stream.read(4)
    for magic, cause in _OTHER_FORMATS.items():
        if start.startswith(magic):
            raise InputError(cause, file=file)
    if start != _ZIP:
        return delimited_sheets(reopen, file)
    from allocator.tables.workbook import workbook_sheets  # openpyxl is slow to import.

    return workbook_sheets(reopen, file, wanted, max_bytes)


def _is_empty(cells: list[str]) -> bool:
    # Old Windows programs end a file with Ctrl-Z.
    return all(clean(cell) in ("", "\x1a") for cell in cells)


def _rows_under(header: Header, layout: Layout) -> Iterator[Row]:
    sheet, width, first_heading = header.sheet, len(header.headings), header.headings[0]
    previous_width = None
    unnamed = [index for index, heading in enumerate(header.headings) if not heading]
    watching = bool(unnamed) or not sheet.separator
    for number, cells in islice(enumerate(sheet.rows(), 1), header.number, None):
        # Nearly every row is cleared by this one test of its first cell.
        first = cells[0] if cells else ""
        if not first[:1].isalnum() or first == first_heading:
            own = unspread(cells)
            if _is_empty(own) or [clean(cell) for cell in own] == header.headings:
                continue
            if first.startswith("# ") and _is_empty(own[1:]):
                continue
        row = Row(layout, number, cells)
        if len(cells) > width and sheet.separator and _has_overflowed(cells, width, previous_width):
            raise row.error(
                None,
                f"has {len(cells)} cells but the header has {width}; "
                f"put quotes around a value that holds {sheet.separator!r}",
            )
        previous_width = len(cells)
        if watching and (stray := _under_no_heading(unspread(cells), unnamed, width)):
            watching = False
            warn(f"{quoted(stray)} is ignored, as its column has no heading", file=sheet.file, row=number)
        yield row


def _under_no_heading(cells: list[str], unnamed: list[int], width: int) -> str | None:
    strays = (*(cells[index] for index in unnamed if index < len(cells)), *cells[width:])
    return next(filter(None, map(clean, strays)), None)


def _has_overflowed(cells: list[str], width: int, previous_width: int | None) -> bool:
    """Spare empty cells are harmless, unless a number such as 5,000 has split and pushed them out."""
    if not _is_empty(cells[width:]):
        return True
    return previous_width != len(cells) and any(
        re.fullmatch(r"\d{1,3},\d{3}", f"{left},{right}") and (previous_width or right[0] == "0")
        for left, right in pairwise(cells)
    )
