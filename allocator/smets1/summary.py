"""The week's summary: demand, commitment, reduction and the limit that bound, as tables and as a page."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from decimal import ROUND_HALF_UP, Decimal
from typing import Any

from allocator.pages import Chart, Note, Page, Series, Table, Tile, Tiles
from allocator.smets1.capacity import Capacity
from allocator.smets1.inbox import Inbox, Verdict
from allocator.smets1.week import Commitment

_OUTCOME = ("demand", "commitment", "reduction", "reduction_percent", "bound_by")
_SENDER = ("party", "eui64", "smso")
_HEADINGS = {"eui64": "EUI-64", "smso": "SMSO", "reduction_percent": "Reduction %"}

Rows = tuple[Sequence[str], list[Sequence[Any]]]
"""The columns, and the rows under them."""


def _outcome(demand: int, committed: int, limits: Iterable[str | None]) -> tuple[int, int, int, Decimal, str]:
    percent = (Decimal(100 * (demand - committed)) / (demand or 1)).quantize(Decimal("0.1"), ROUND_HALF_UP)
    return demand, committed, demand - committed, percent, "; ".join(sorted(filter(None, set(limits))))


@dataclass(frozen=True)
class Summary:
    inbox: Inbox
    capacity: Capacity
    commitments: Sequence[Commitment]

    @property
    def dates(self) -> list[date]:
        return [self.inbox.week + timedelta(days=day) for day in range(7)]

    def by_submission(self) -> Rows:
        return (*_SENDER, *_OUTCOME), [
            (
                *each.submission.sender,
                *_outcome(sum(each.demand), sum(each.committed), (share.bound_by for share in each.shares)),
            )
            for each in self.commitments
        ]

    def by_day(self) -> Rows:
        rows: list[Sequence[Any]] = []
        for day, when in enumerate(self.dates):
            shares = [each.shares[day] for each in self.commitments]
            demand = sum(each.demand[day] for each in self.commitments)
            outcome = _outcome(demand, sum(s.commitment for s in shares), (s.bound_by for s in shares))
            rows.append((when, self.capacity.limits(day).capacity, *outcome))
        return ("date", "capacity", *_OUTCOME), rows

    def by_submission_day(self) -> Rows:
        dates = self.dates
        return ("date", *_SENDER, *_OUTCOME), [
            (when, *each.submission.sender, *_outcome(demand, share.commitment, [share.bound_by]))
            for each in self.commitments
            for when, demand, share in zip(dates, each.demand, each.shares, strict=True)
        ]

    def by_file(self) -> Rows:
        return Verdict._fields, [(str(verdict.file), *verdict[1:]) for verdict in self.inbox.verdicts]

    def page(self, warnings: Sequence[str] = ()) -> Page:
        days = self.by_day()
        _, capacities, demands, committed, *_ = zip(*days[1], strict=True)
        demand, commitment, reduction, percent, _ = _outcome(sum(demands), sum(committed), ())
        columns, files = self.by_file()
        exceptions = [row for row in files if row[1] != "accepted"]
        unused = sum(verdict.outcome in ("rejected", "late") for verdict in self.inbox.verdicts)
        tiles = [
            Tile("Demand", demand, "installations"),
            Tile("Commitment", commitment, "installations"),
            Tile("Reduction", f"{percent}%", f"{reduction:,} installations"),
            Tile("Submissions", len(self.commitments), "each with a DC file"),
            Tile("Rejected or late", unused, "DR files", "warning" if unused else "good"),
        ]
        series = [
            Series("Demand", self.dates, demands, colour="grey"),
            Series("Commitment", self.dates, committed, colour="blue"),
            Series("Capacity net of dormant meters", self.dates, capacities, colour="sky"),
        ]
        deadline = (
            f"deadline {self.inbox.deadline:%a %d %b %Y, %H:%M}" if self.inbox.deadline else "no deadline"
        )
        return Page(
            "SMETS1 migration commitments",
            [
                Tiles(tiles),
                *(Note(text, "warning") for text in warnings),
                Chart("Demand and commitment", series, kind="bar", y_title="Installations"),
                _table("By day", days),
                _table("Files that need a look", (columns, exceptions)),
                _table("By submission", self.by_submission()),
            ],
            subtitle=f"Week starting {self.inbox.week}; minimum {self.capacity.minimum:,} a day; "
            f"{deadline}; fall-back {self.capacity.fallback}",
        )


def _table(title: str, rows: Rows) -> Table:
    headings = [_HEADINGS.get(name, name.replace("_", " ").capitalize()) for name in rows[0]]
    return Table(headings, rows[1], title)
