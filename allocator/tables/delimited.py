"""Text files of separated values."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import BinaryIO

from allocator.errors import InputError
from allocator.files import detect_encoding
from allocator.tables.sheet import Sheet

# Of two that split a file equally well, the earlier is the less likely to be there by chance.
_SEPARATORS = "\t;|,"
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t ]*', re.IGNORECASE)


def delimited_sheets(reopen: Callable[[], BinaryIO], file: str) -> list[Sheet]:
    """The file as split by each separator that it might use, the likeliest first."""
    with reopen() as stream:
        encoding = detect_encoding(stream, file)
    with io.TextIOWrapper(reopen(), encoding) as text:
        declared = _DECLARATION.fullmatch(text.readline(100).rstrip("\n"))

    def rows(separator: str) -> Iterator[list[str]]:
        with io.TextIOWrapper(reopen(), encoding, newline="") as text:
            if declared:
                text.readline()  # A spreadsheet does not show this line, so it has no row number.
            number = 0
            try:
                # Strict, because a stray quote would otherwise swallow the rows after it without a word.
                for cells in csv.reader(text, delimiter=separator, skipinitialspace=True, strict=True):
                    number += 1
                    yield cells
            except csv.Error as error:
                cause = 'a quotation mark (") is not closed, or has text straight after it'
                if "limit" in str(error):
                    cause = f"a cell is over {csv.field_size_limit():,} characters, or {cause}"
                raise InputError(cause, file=file, row=number + 1) from None

    sheets = [Sheet(file, partial(rows, each), each) for each in (declared[1] if declared else _SEPARATORS)]
    return sorted(sheets, key=_regularity, reverse=True)


def _regularity(sheet: Sheet) -> tuple[int, int]:
    """How many of the first rows split into the same number of cells, and that number."""
    widths: Counter[int] = Counter()
    with suppress(InputError):
        for cells in islice(sheet.rows(), 100):
            if len(cells) > 1:
                widths[len(cells)] += 1
    return max(((count, width) for width, count in widths.items()), default=(0, sheet.separator == ","))
