"""Holding a supplier's schedule against its envelopes."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date
from typing import NamedTuple

from allocator.mhhs.daily import Daily
from allocator.mhhs.market import Market
from allocator.mhhs.periods import envelope_periods


class Day(NamedTuple):
    date: date
    scheduled: int
    envelope: int

    @property
    def over(self) -> int:
        return max(0, self.scheduled - self.envelope)

    @property
    def allowed(self) -> int:
        return min(self.scheduled, self.envelope)


@dataclass(frozen=True)
class Progress:
    """A supplier's schedule in one region. What is over the envelope does not count towards finishing."""

    ldso: str
    supplier: str
    portfolio: int
    days: tuple[Day, ...]
    finish_by: date | None
    days_off: frozenset[date] = frozenset()
    """Days that `earliest_finish` does not count."""

    @property
    def scheduled(self) -> int:
        return sum(day.scheduled for day in self.days)

    @property
    def days_over(self) -> list[Day]:
        return [day for day in self.days if day.over]

    @property
    def finishes(self) -> date | None:
        return self._reached((day.date, day.allowed) for day in self.days)

    @property
    def earliest_finish(self) -> date | None:
        """When it would finish by filling the envelope on all but days off, if within the days checked."""
        return self._reached((day.date, day.envelope) for day in self.days if day.date not in self.days_off)

    @property
    def left(self) -> int:
        """The metering points still to migrate after `finish_by`, or after the schedule ends."""
        done = sum(day.allowed for day in self.days if day.date <= (self.finish_by or date.max))
        return max(0, self.portfolio - done)

    @property
    def on_time(self) -> bool | None:
        return None if self.finish_by is None else not self.left

    def _reached(self, volumes: Iterable[tuple[date, int]]) -> date | None:
        left = self.portfolio
        for day, volume in volumes:
            left -= volume
            if left <= 0:
                return day
        return None


def progress_of(
    schedule: Daily, market: Market, finish_by: date | None = None, *, working_days: bool = False
) -> list[Progress]:
    """Each supplier in the schedule, in every region where it has a portfolio, scheduled or not.

    A supplier's days run from its first row to its last, or on to `finish_by`.
    """
    dates = defaultdict(set)
    for day, _, supplier in schedule:
        dates[supplier].add(day)
    spans = {name: (min(days), max(*days, finish_by or date.min)) for name, days in dates.items()}
    starts, ends = zip(*spans.values(), strict=True)
    periods = envelope_periods(market, min(starts), max(ends))
    calendar = [(day, period.regions) for period in periods for day in period.days]
    days_off: frozenset[date] = frozenset()
    if working_days:
        from allocator.working_days import is_working_day  # The list of holidays is slow to import.

        days_off = frozenset(day for day, _ in calendar if not is_working_day(day))

    checked = []
    for at, ldso in enumerate(market.ldsos):
        for each in ldso.suppliers:
            if each.name in spans:
                first, last = spans[each.name]
                days = tuple(
                    Day(day, schedule.get((day, ldso.name, each.name), 0), regions[at].envelopes[each.name])
                    for day, regions in calendar
                    if first <= day <= last
                )
                checked.append(Progress(ldso.name, each.name, each.portfolio, days, finish_by, days_off))
    return checked
