"""Excel workbooks, with each cell as the text that reads back to its value."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import datetime, time
from decimal import Decimal
from functools import cache, partial
from typing import Any, BinaryIO

import openpyxl
from openpyxl.cell.read_only import EMPTY_CELL

from allocator.errors import InputError
from allocator.files import MIB, did_you_mean
from allocator.tables._merges import Merge, filled, merges_in
from allocator.tables.sheet import UNCALCULATED, Sheet

# Sheets are zipped XML, which is about ten times the size of the same table as CSV.
_UNPACKED_FACTOR = 10
_MAX_ROWS = 1_048_576
_PADDED = re.compile(r"0{2,}")

# openpyxl warns of each feature that it would lose on saving. Nothing is saved here.
warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")


def workbook_sheets(
    reopen: Callable[[], BinaryIO], file: str, wanted: str | None, max_bytes: int
) -> list[Sheet]:
    """The sheet that is wanted, or else the visible ones."""
    with _damage_reported(file), reopen() as stream, zipfile.ZipFile(stream) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError("is not an .xlsx workbook; save it as .xlsx or CSV", file=file)
        if sum(member.file_size for member in archive.infolist()) > max_bytes * _UNPACKED_FACTOR:
            limit = max_bytes * _UNPACKED_FACTOR / MIB
            raise InputError(f"unpacks to more than the limit of {limit:,.0f} MiB", file=file)
    # Held in memory, because a row may ask its sheet about dates long after the last row was read.
    with reopen() as stream:
        packed = stream.read()
    books: dict[bool, Any] = {}

    def book(*, results: bool) -> Any:
        if results not in books:
            books[results] = openpyxl.load_workbook(
                io.BytesIO(packed), read_only=True, data_only=results, keep_links=False
            )
        return books[results]

    def cells_of(name: str, *, results: bool) -> Iterator[tuple[int, Any]]:
        sheet = book(results=results)[name]
        sheet.reset_dimensions()  # Some programs record a size that leaves rows out.
        yield from enumerate(sheet.iter_rows())

    @cache
    def merges(name: str) -> list[Merge]:
        with _damage_reported(file), book(results=True)[name]._get_source() as sheet_xml:  # not ours
            return merges_in(sheet_xml)

    def rows(name: str) -> Iterator[list[str]]:
        return filled(stored_rows(name), merges(name))

    def stored_rows(name: str) -> Iterator[list[str]]:
        # A formula with no result looks like an empty cell. Only a second reading tells them apart,
        # so that one goes no further than the last empty cell needs.
        formulas = cells_of(name, results=False)
        with _damage_reported(file):
            for number, cells in cells_of(name, results=True):
                if number >= _MAX_ROWS:
                    raise InputError(f"has more than Excel's {_MAX_ROWS:,} rows", file=file)
                texts = [_text(cell) for cell in cells]
                if any(map(_may_be_uncalculated, cells)):
                    written = next(row for at, row in formulas if at == number)
                    for index, cell in enumerate(cells):
                        if _may_be_uncalculated(cell) and written[index].data_type == "f":
                            texts[index] = UNCALCULATED
                yield texts

    with _damage_reported(file):
        states = {sheet.title: sheet.sheet_state for sheet in book(results=True).worksheets}
    if wanted is not None and wanted not in states:
        hint = did_you_mean(wanted, states) or f"; its sheets are {', '.join(map(repr, states))}"
        raise InputError(f"has no sheet named {wanted!r}{hint}", file=file)
    names = [wanted] if wanted else [name for name, state in states.items() if state == "visible"]
    return [
        Sheet(f"{file}, sheet {name!r}" if len(states) > 1 else file, partial(rows, name), name=name)
        for name in names
    ]


@contextmanager
def _damage_reported(file: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever its zip and XML readers raise.
        raise InputError(f"is a damaged workbook ({error}); save it again", file=file) from None


def _may_be_uncalculated(cell: Any) -> bool:
    return cell.value is None and cell is not EMPTY_CELL and cell.data_type != "str"


def _text(cell: Any) -> str:
    value = cell.value
    if value is None or isinstance(value, str):
        return value or ""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, datetime):
        return value.date().isoformat() if value.time() == time() else value.isoformat()
    if not isinstance(value, int | float):
        return str(value)
    # Excel works to 15 digits. The rest is binary noise, as in 0.30000000000000004.
    number = Decimal(value if isinstance(value, int) else f"{value:.15g}")
    shown_as = cell.number_format or ""
    if shown_as.endswith("%"):
        return f"{number.scaleb(2):f}%"
    return f"{number:f}".zfill(len(shown_as) if _PADDED.fullmatch(shown_as) else 0)
