"""Envelopes over a range of dates, worked out once for each run of days on which nothing changes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from itertools import groupby

from allocator.errors import InputError
from allocator.mhhs.market import Market
from allocator.mhhs.method import Central, Ldso, Region, Sharers, central_figures, share_region, sharers_on
from allocator.mhhs.plan import Sprint

MAX_DAYS = 1_827


@dataclass(frozen=True)
class Period:
    first: date
    last: date
    sprint: str | None
    central: Central
    regions: tuple[Region, ...]

    @property
    def days(self) -> list[date]:
        return _days(self.first, self.last)

    @property
    def total(self) -> int:
        return sum(region.total for region in self.regions)

    def __str__(self) -> str:
        return str(self.first) if self.first == self.last else f"{self.first} to {self.last}"


@dataclass(frozen=True)
class Selection:
    """The LDSOs and suppliers to show; none means all. Those left out still count in the sums."""

    ldsos: frozenset[str] = frozenset()
    suppliers: frozenset[str] = frozenset()

    def regions(self, period: Period) -> list[Region]:
        return [
            region
            for region in period.regions
            if (not self.ldsos or region.ldso.name in self.ldsos)
            and (not self.suppliers or not self.suppliers.isdisjoint(region.envelopes))
        ]

    def shows(self, supplier: str) -> bool:
        return not self.suppliers or supplier in self.suppliers

    def envelopes(self, period: Period) -> list[tuple[str, str, int]]:
        return [
            (region.ldso.name, supplier, envelope)
            for region in self.regions(period)
            for supplier, envelope in region.envelopes.items()
            if self.shows(supplier)
        ]


def select(market: Market, ldsos: Sequence[str] = (), suppliers: Sequence[str] = ()) -> Selection:
    return Selection(
        frozenset(map(market.ldso_codes().find, ldsos)),
        frozenset(map(market.supplier_codes().find, suppliers)),
    )


def envelope_periods(market: Market, first: date, last: date) -> list[Period]:
    """The envelopes from `first` to `last`, both included."""
    if last < first:
        raise InputError(f"the range ends on {last}, before it starts on {first}")
    if (last - first).days >= MAX_DAYS:
        raise InputError(f"{first} to {last} is more than the limit of {MAX_DAYS:,} days")
    joining = [{supplier.qualified_from for supplier in ldso.suppliers} for ldso in market.ldsos]
    all_joining = set().union(*joining)

    def conditions(day: date) -> tuple[int, Sprint | None, int]:
        joined = sum(start <= day for start in all_joining)
        return market.plan.threshold_on(day), market.plan.sprint_on(day), joined

    periods: list[Period] = []
    previous_sprint = None
    for (threshold, sprint, _), run in groupby(_days(first, last), conditions):
        days = list(run)
        central = central_figures(market.ldsos, threshold)
        regions = []
        for at, ldso in enumerate(market.ldsos):
            # Weighing the portfolios is the slow part, and a flexed threshold does not change it.
            unchanged = periods and sprint is previous_sprint and days[0] not in joining[at]
            sharers = periods[-1].regions[at].sharers if unchanged else _sharers(days[0], ldso, sprint)
            regions.append(share_region(central, sharers))
        periods.append(Period(days[0], days[-1], sprint.name if sprint else None, central, tuple(regions)))
        previous_sprint = sprint
    return periods


def daily_envelopes(periods: Sequence[Period], selection: Selection) -> Iterator[tuple[date, str, str, int]]:
    """The date, LDSO, supplier and envelope, for every day."""
    for period in periods:
        envelopes = selection.envelopes(period)
        for day in period.days:
            for ldso, supplier, envelope in envelopes:
                yield day, ldso, supplier, envelope


def _sharers(day: date, ldso: Ldso, sprint: Sprint | None) -> Sharers:
    factors = {each.name: sprint.factor(each.name, ldso.name) for each in ldso.suppliers} if sprint else {}
    return sharers_on(day, ldso, {name: factor for name, factor in factors.items() if factor is not None})


def _days(first: date, last: date) -> list[date]:
    return [first + timedelta(days=offset) for offset in range((last - first).days + 1)]
