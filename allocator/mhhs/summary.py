"""Envelopes and schedule checks as tables and as pages."""

from collections import Counter
from collections.abc import Sequence
from datetime import date

from allocator.mhhs.method import nearest
from allocator.mhhs.periods import Period, Selection
from allocator.mhhs.schedule import Progress
from allocator.pages import Block, Chart, Note, Page, Series, Table, Tile, Tiles

PERIOD_COLUMNS = ("from", "to", "ldso", "supplier", "envelope")
DAYS_OVER_COLUMNS = ("date", "ldso", "supplier", "scheduled", "envelope", "over")
PROGRESS_COLUMNS = (
    *("ldso", "supplier", "portfolio", "scheduled", "days_over"),
    *("finishes", "earliest_finish", "left", "on_time"),
)

# As many as the palette has colours for, with one kept for the rest.
_NAMED_SERIES = 7
_MOST_BARS = 20
_MOST_NOTES = 5


def period_rows(periods: Sequence[Period], selection: Selection) -> list[tuple[date, date, str, str, int]]:
    """One row for each run of days over which a supplier's envelope in a region stays the same."""
    runs: dict[tuple[str, str], list[tuple[date, date, str, str, int]]] = {}
    for period in periods:
        for ldso, supplier, envelope in selection.envelopes(period):
            own = runs.setdefault((ldso, supplier), [])
            first = own.pop()[0] if own and own[-1][-1] == envelope else period.first
            own.append((first, period.last, ldso, supplier, envelope))
    return [run for own in runs.values() for run in own]


def progress_rows(checked: Sequence[Progress]) -> list[tuple[object, ...]]:
    return [
        (
            *(each.ldso, each.supplier, each.portfolio, each.scheduled, len(each.days_over)),
            *(each.finishes, each.earliest_finish, each.left, each.on_time),
        )
        for each in checked
    ]


def days_over_rows(checked: Sequence[Progress]) -> list[tuple[date, str, str, int, int, int]]:
    return sorted(
        (day.date, each.ldso, each.supplier, day.scheduled, day.envelope, day.over)
        for each in checked
        for day in each.days_over
    )


def envelopes_page(periods: Sequence[Period], selection: Selection, warnings: Sequence[str]) -> Page:
    first, last = periods[0].first, periods[-1].last
    daily: list[Counter[str]] = []
    by_supplier: Counter[str] = Counter()
    sums: Counter[tuple[str, str]] = Counter()
    for period in periods:
        daily.append(Counter())
        length = len(period.days)
        for ldso, supplier, envelope in selection.envelopes(period):
            daily[-1][supplier] += envelope
            by_supplier[supplier] += envelope * length
            sums[ldso, supplier] += envelope * length
    tiles = [
        Tile("Days", (last - first).days + 1),
        Tile("Suppliers", len(by_supplier), f"in {len({ldso for ldso, _ in sums})} of the regions"),
        Tile("Most in a day", max(day.total() for day in daily), "metering points"),
        Tile("Central threshold", max(period.central.threshold for period in periods), "at its highest"),
        Tile("Warnings", len(warnings), tone="warning" if warnings else "good"),
    ]
    blocks: list[Block] = [Tiles(tiles)]
    if len(warnings) <= _MOST_NOTES:
        blocks += [Note(text, "warning") for text in warnings]
    blocks += [
        _by_supplier_chart(by_supplier) if first == last else _by_date_chart(periods, daily, by_supplier),
        _regions_table(periods, selection),
    ]
    if len(warnings) > _MOST_NOTES:
        blocks.append(Table(["Warning"], [[text] for text in warnings], "Warnings"))
    blocks.append(_suppliers_table(periods, selection, sums))
    dates = str(first) if first == last else f"{first} to {last}"
    return Page("MHHS supplier capacity envelopes", blocks, subtitle=dates)


def _by_supplier_chart(by_supplier: Counter[str]) -> Chart:
    largest = dict(by_supplier.most_common(_MOST_BARS))
    return Chart(
        "Envelope by supplier",
        [Series("Envelope", list(largest), list(largest.values()))],
        kind="bar",
        horizontal=True,
        y_title="Metering points a day",
        caption="Summed over regions"
        + (f"; the largest {_MOST_BARS}" if len(by_supplier) > _MOST_BARS else ""),
    )


def _by_date_chart(periods: Sequence[Period], daily: Sequence[Counter[str]], sums: Counter[str]) -> Chart:
    days = [(day, totals) for period, totals in zip(periods, daily, strict=True) for day in period.days]
    dates = [day for day, _ in days]
    named = [name for name, _ in sums.most_common(_NAMED_SERIES)]
    series = [Series(name, dates, [totals[name] for _, totals in days], stepped=True) for name in named]
    if len(sums) > len(named):
        rest = [totals.total() - sum(totals[name] for name in named) for _, totals in days]
        series.append(Series("All others", dates, rest, colour="grey", stepped=True))
    return Chart(
        "Envelopes by date",
        series,
        kind="area",
        stacked=True,
        y_title="Metering points a day",
        caption="Summed over regions",
    )


def _regions_table(periods: Sequence[Period], selection: Selection) -> Table:
    rows = []
    for history in zip(*map(selection.regions, periods), strict=True):
        ldso = history[0].ldso
        adjusted = max(nearest(region.adjusted) for region in history)
        total = max(region.total for region in history)
        rows.append((ldso.name, ldso.metering_points, ldso.de_minimis, ldso.threshold, adjusted, total))
    columns = (
        "LDSO",
        "Metering points",
        "De minimis",
        "Own threshold",
        "Adjusted threshold",
        "All envelopes",
    )
    return Table(columns, rows, "Regions", caption="The highest of any day" if periods[1:] else "")


def _suppliers_table(
    periods: Sequence[Period], selection: Selection, sums: Counter[tuple[str, str]]
) -> Table:
    rows = []
    for history in zip(*map(selection.regions, periods), strict=True):
        ldso = history[0].ldso
        for each in (supplier for supplier in ldso.suppliers if selection.shows(supplier.name)):
            envelopes = [region.envelopes[each.name] for region in history]
            figures = (min(envelopes), max(envelopes), sums[ldso.name, each.name])
            rows.append((ldso.name, each.name, each.portfolio, each.de_minimis, *figures))
    columns = ("LDSO", "Supplier", "Portfolio", "De minimis")
    if periods[0].first == periods[-1].last:
        return Table((*columns, "Envelope"), [row[:-2] for row in rows], "Suppliers")
    return Table((*columns, "Lowest envelope", "Highest envelope", "Sum over all days"), rows, "Suppliers")


def schedule_page(checked: Sequence[Progress], finish_by: date | None) -> Page:
    over = days_over_rows(checked)
    envelope: Counter[date] = Counter()
    allowed: Counter[date] = Counter()
    excess: Counter[date] = Counter()
    for day in (day for each in checked for day in each.days):
        envelope[day.date] += day.envelope
        allowed[day.date] += day.allowed
        excess[day.date] += day.over
    dates = sorted(envelope)
    left = sum(each.left for each in checked)
    tiles = [
        Tile("Portfolio", sum(each.portfolio for each in checked), "metering points"),
        Tile("Scheduled", sum(each.scheduled for each in checked), "metering points"),
        Tile(
            "Days over",
            len({row[0] for row in over}),
            f"by {excess.total():,} in all",
            "bad" if over else "good",
        ),
        Tile(
            "Left",
            left,
            f"after {finish_by or 'the schedule ends'}",
            "bad" if left and finish_by else "plain",
        ),
    ]
    series = [
        Series("Within the envelope", dates, [allowed[day] for day in dates], colour="blue"),
        Series("Over", dates, [excess[day] for day in dates], colour="red"),
        Series("Envelope", dates, [envelope[day] for day in dates], kind="line", colour="black"),
    ]
    chart = Chart(
        "Schedule and envelope",
        series,
        kind="bar",
        stacked=True,
        y_title="Metering points a day",
        caption="Summed over regions. Room in one region does not make up for being over in another.",
    )
    return Page(
        "MHHS schedule check",
        [
            Tiles(tiles),
            chart,
            Table(_headings(PROGRESS_COLUMNS), progress_rows(checked), "Portfolios"),
            Table(_headings(DAYS_OVER_COLUMNS), over, "Days over"),
        ],
        subtitle=", ".join(dict.fromkeys(each.supplier for each in checked)),
    )


def _headings(columns: Sequence[str]) -> list[str]:
    return ["LDSO" if name == "ldso" else name.replace("_", " ").capitalize() for name in columns]
