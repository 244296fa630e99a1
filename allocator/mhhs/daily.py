"""Reading tables that hold a count for each date, LDSO and supplier: envelopes, and suppliers' schedules."""

import sys
from collections.abc import Iterator
from datetime import date

from allocator.errors import InputError
from allocator.files import MIB, AnyPath
from allocator.mhhs.market import ALIASES, MAX_COUNT, Market
from allocator.tables import Row, read_table

ENVELOPE_COLUMNS = ("date", "ldso", "supplier", "envelope")
# Five years of 30 regions and 100 suppliers come to about 140 MiB.
MAX_BYTES = 256 * MIB

_ALIASES = ALIASES | {
    "date": ["migration date", "day"],
    "migrations": ["volume", "count", "planned", "scheduled", "planned migrations", "MPANs"],
}

Daily = dict[tuple[date, str, str], int]
"""A count by date, LDSO and supplier."""


def read_envelopes(path: AnyPath) -> Daily:
    """The CSV that `fairgate mhhs envelopes` prints."""
    envelopes: Daily = {}
    for day, row in _dated(read_table(path, ENVELOPE_COLUMNS, aliases=ALIASES, max_bytes=MAX_BYTES)):
        key = day, sys.intern(row.text("ldso")), sys.intern(row.text("supplier"))
        _add(envelopes, key, row.integer("envelope", minimum=0), row)
    if not envelopes:
        raise InputError("has no envelopes under its header", file=path)
    return envelopes


def read_schedule(path: AnyPath, market: Market, supplier: str | None = None) -> Daily:
    """Planned migrations. `supplier` picks out that supplier's rows, or owns them all if none is named."""
    ldsos, suppliers = market.ldso_codes(), market.supplier_codes()
    wanted = None if supplier is None else suppliers.find(supplier)
    portfolios = {(ldso.name, each.name) for ldso in market.ldsos for each in ldso.suppliers}
    rows = read_table(path, ("date", "ldso", "migrations"), ("supplier",), _ALIASES, max_bytes=MAX_BYTES)
    schedule: Daily = {}
    for day, row in _dated(rows):
        owner = row.text("supplier") if row.has("supplier") else wanted
        if owner is None:
            raise InputError("has no supplier column; add one, or name it with --supplier", file=path)
        ldso, owner = ldsos.find(row.text("ldso"), row), suppliers.find(owner, row)
        if wanted in (None, owner):
            if (ldso, owner) not in portfolios:
                raise row.error("ldso", f"the supplier table gives {owner} no portfolio in {ldso}")
            _add(
                schedule, (day, ldso, owner), row.integer("migrations", 0, minimum=0, maximum=MAX_COUNT), row
            )
    if not schedule:
        raise InputError(f"has no rows for {wanted}" if wanted else "has no rows under its header", file=path)
    return schedule


def _dated(rows: Iterator[Row]) -> Iterator[tuple[date, Row]]:
    """Thousands of rows share each date, so each spelling is parsed once."""
    days: dict[str, date] = {}
    for row in rows:
        if (text := row.text("date")) not in days:
            days[text] = row.date("date")
        yield days[text], row


def _add(counts: Daily, key: tuple[date, str, str], count: int, row: Row) -> None:
    if key in counts:
        day, ldso, supplier = key
        raise row.error(None, f"is a second row for {supplier} in {ldso} on {day}")
    counts[key] = count
