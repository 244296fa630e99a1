"""Reading a DC file (section 9): what was committed for each day, and the demand that it answers."""

from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path

from allocator.errors import InputError
from allocator.smets1.capacity import Capacity
from allocator.smets1.fields import DAYS
from allocator.smets1.submission import InvalidFile, _checked_records

COMMITMENT_COLUMNS = ("file", "date", "day", "demand", "commitment", "reduction")


@dataclass(frozen=True)
class CommitmentFile:
    path: Path
    week: date
    demand: tuple[int, ...]
    commitment: tuple[int, ...]

    def rows(self) -> list[tuple[object, ...]]:
        days = enumerate(zip(DAYS, self.demand, self.commitment, strict=True))
        return [
            (str(self.path), self.week + timedelta(offset), day, asked, given, asked - given)
            for offset, (day, asked, given) in days
        ]

    @property
    def days_over_demand(self) -> list[str]:
        days = zip(DAYS, self.demand, self.commitment, strict=True)
        return [day for day, asked, given in days if given > asked]


def is_commitment_file(path: Path) -> bool:
    return path.name.upper().startswith("DC_")


def read_commitment_file(path: Path, capacity: Capacity | None = None) -> CommitmentFile:
    """One with any fault raises InvalidFile. Rows for separate distributors are added up."""
    _, week, records = _checked_records(path, capacity, "DC")
    totals = {}
    for kind, meaning in (("DT", "demand"), ("DC", "commitment")):
        rows = [record for record in records if record["File type"] == kind]
        if not rows:
            raise InvalidFile([InputError(f"has no {kind} row, which gives the {meaning}", file=path)])
        if rows[1:] and not all(row["Distributor"] for row in rows):
            cause = f"has a {kind} row for all distributors beside one for a single distributor"
            raise InvalidFile([InputError(cause, file=path)])
        totals[meaning] = tuple(sum(row[day] for row in rows) for day in DAYS)
    return CommitmentFile(path, week, **totals)
