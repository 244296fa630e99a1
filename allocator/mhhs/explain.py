"""Envelopes in words: each step of the calculation, and warnings where the method overshoots."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from fractions import Fraction

from allocator.mhhs.method import Central, Region, Supplier, nearest
from allocator.mhhs.periods import Period, Selection


def explain(period: Period, selection: Selection) -> Iterator[str]:
    """The working, a line at a time. The numbers in brackets are the method statement's sections."""
    central = period.central
    yield f"{period}, sprint {period.sprint}" if period.sprint else str(period)
    yield f"  Central threshold (2.5): {central.threshold:,}"
    for ldso in (region.ldso for region in period.regions):
        if ldso.de_minimis:
            yield f"  {ldso.name} is de minimis (2.6: {ldso.flag_reason}): {ldso.daily_volume:,} a day"
    yield (
        f"  Adjusted central threshold (2.8): "
        f"{central.threshold:,} - {central.de_minimis_volume:,} = {central.adjusted:,}"
    )
    for region in selection.regions(period):
        if region.envelopes:
            yield f"  {region.ldso.name}"
            yield from (f"    {line}" for line in _region_steps(central, region, selection))


def _region_steps(central: Central, region: Region, selection: Selection) -> Iterator[str]:
    ldso, sharers = region.ldso, region.sharers
    volumes = sum(sharers.volumes.values())
    if ldso.de_minimis:
        working = f"its daily volume of {ldso.daily_volume:,}"
    else:
        yield f"Not de minimis (2.6: {ldso.flag_reason})"
        yield (
            f"Reserved capacity (2.9): "
            f"{ldso.threshold:,} x ({_factor(ldso.reserve_factor)} - 1) = {_figure(region.reserved)}"
        )
        working = (
            f"{central.adjusted:,} x {ldso.metering_points:,} / {central.metering_points:,} "
            f"+ {_figure(region.reserved)}"
        )
    yield f"Daily volumes of de minimis suppliers: {volumes:,}"
    yield f"Adjusted LDSO threshold (2.10): {working} - {volumes:,} = {_rounded(region.adjusted)}"
    scaled_total = sum(sharers.scaled_portfolios.values(), Fraction(0))
    yield f"Total scaled portfolio (2.11): {_figure(scaled_total)}"
    for supplier in ldso.suppliers:
        if selection.shows(supplier.name):
            yield f"{supplier.name}{_supplier_step(region, supplier, scaled_total)}"
    yield f"All envelopes: {region.total:,}"


def _supplier_step(region: Region, supplier: Supplier, scaled_total: Fraction) -> str:
    sharers, name = region.sharers, supplier.name
    if name in sharers.volumes:
        return f" is de minimis (2.7: {supplier.flag_reason}): {supplier.daily_volume:,}"
    if name not in sharers.factors:
        return f" qualifies on {supplier.qualified_from}: 0"
    if region.adjusted <= 0 or not scaled_total:
        return f" has {'nothing left to share' if region.adjusted <= 0 else 'no scaled portfolio'}: 0"
    exact = region.adjusted * sharers.scaled_portfolios[name] / scaled_total
    return (
        f": {_figure(region.adjusted)} x {supplier.portfolio:,} x {_factor(sharers.factors[name])} "
        f"/ {_figure(scaled_total)} = {_rounded(exact)}"
    )


def _factor(value: Fraction) -> str:
    return f"{float(value):.10g}"


def _figure(value: Fraction) -> str:
    return f"{float(value):,.{0 if value.denominator == 1 else 2}f}"


def _rounded(value: Fraction) -> str:
    return _figure(value) if value.denominator == 1 else f"{_figure(value)}, or {nearest(value):,}"


def warnings(periods: Sequence[Period], selection: Selection) -> list[str]:
    """One line for each way in which a region, or the whole market, goes past a figure on any day."""
    found: defaultdict[str, list[tuple[Period, int]]] = defaultdict(list)
    for period in periods:
        excesses = {
            "all envelopes together pass the central threshold": period.total - period.central.threshold
        }
        for region in selection.regions(period):
            name, threshold = region.ldso.name, region.ldso.threshold
            excesses |= {
                f"{name}: rounding takes the envelopes past the adjusted threshold": region.rounding_excess,
                f"{name}: the envelopes pass the region's own threshold of {threshold:,}": (
                    region.total - threshold
                ),
                f"{name}: de minimis suppliers leave nothing for the others, and pass the region's share": (
                    nearest(-region.adjusted)
                ),
            }
        for text, excess in excesses.items():
            if excess > 0:
                found[text].append((period, excess))
    return [f"{text} {_extent(cases)}" for text, cases in found.items()]


def _extent(cases: Sequence[tuple[Period, int]]) -> str:
    excesses = {excess for _, excess in cases}
    days, first = sum(len(period.days) for period, _ in cases), cases[0][0].first
    when = f"on {first}" if days == 1 else f"on {days:,} days, first on {first}"
    return f"by {'up to ' if len(excesses) > 1 else ''}{max(excesses):,} {when}"
