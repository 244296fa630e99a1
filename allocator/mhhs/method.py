"""One day of the MHHS Migration Capacity Calculations, in exact fractions, rounded once at the end.

adjusted central = central threshold - daily volumes of de minimis LDSOs
reserved(R)      = threshold(R) x (reserve factor - 1)
adjusted(R)      = adjusted central x points(R) / all points + reserved(R)
                   - daily volumes of de minimis suppliers
envelope(X, R)   = adjusted(R) x X's scaled portfolio / the scaled portfolios of all who share
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from fractions import Fraction
from functools import cached_property
from math import lcm

from allocator.errors import InputError


@dataclass(frozen=True)
class Supplier:
    """A supplier in one region. `daily_volume` counts only if it is de minimis, `scaling_factor` if not."""

    name: str
    portfolio: int
    de_minimis: bool = False
    daily_volume: int = 0
    scaling_factor: Fraction = Fraction(1)
    qualified_from: date = date.min
    flag_reason: str = "given"


@dataclass(frozen=True)
class Ldso:
    """A region. `daily_volume` counts only if it is de minimis, `reserve_factor` if not."""

    name: str
    metering_points: int
    threshold: int
    de_minimis: bool = False
    daily_volume: int = 0
    reserve_factor: Fraction = Fraction(1)
    suppliers: tuple[Supplier, ...] = ()
    flag_reason: str = "given"


@dataclass(frozen=True)
class Central:
    """The figures that all regions share on a day."""

    threshold: int
    de_minimis_volume: int
    metering_points: int

    @property
    def adjusted(self) -> int:
        return self.threshold - self.de_minimis_volume


@dataclass(frozen=True)
class Sharers:
    """A region's qualified suppliers: the de minimis with their volumes, the rest with their factors."""

    ldso: Ldso
    volumes: Mapping[str, int]
    factors: Mapping[str, Fraction]

    @cached_property
    def scaled_portfolios(self) -> dict[str, Fraction]:
        return {
            supplier.name: supplier.portfolio * self.factors[supplier.name]
            for supplier in self.ldso.suppliers
            if supplier.name in self.factors
        }

    @cached_property
    def whole_weights(self) -> dict[str, int]:
        """The scaled portfolios over a common denominator: as exact as fractions, and far quicker."""
        denominator = lcm(*(scaled.denominator for scaled in self.scaled_portfolios.values()))
        return {name: int(scaled * denominator) for name, scaled in self.scaled_portfolios.items()}


@dataclass(frozen=True)
class Region:
    """A region's day, with every figure on the way to its envelopes."""

    sharers: Sharers
    central_share: Fraction
    reserved: Fraction
    adjusted: Fraction
    envelopes: Mapping[str, int]

    @property
    def ldso(self) -> Ldso:
        return self.sharers.ldso

    @property
    def total(self) -> int:
        return sum(self.envelopes.values())

    @property
    def rounding_excess(self) -> int:
        """How far rounding to nearest has taken the scaled envelopes past the adjusted threshold."""
        scaled = self.total - sum(self.sharers.volumes.values())
        return max(0, scaled - nearest(max(self.adjusted, Fraction(0))))


def nearest(value: Fraction) -> int:
    """Halves go up, as in a spreadsheet; round() would send them to the even number."""
    return (2 * value.numerator + value.denominator) // (2 * value.denominator)


def central_figures(ldsos: Sequence[Ldso], threshold: int) -> Central:
    central = Central(
        threshold,
        de_minimis_volume=sum(ldso.daily_volume for ldso in ldsos if ldso.de_minimis),
        metering_points=sum(ldso.metering_points for ldso in ldsos),
    )
    if central.adjusted < 0:
        raise InputError(
            f"the de minimis LDSOs take {central.de_minimis_volume:,} a day, "
            f"more than the central threshold of {threshold:,}"
        )
    if not central.metering_points:
        raise InputError("the LDSOs have no metering points to share the central threshold by")
    return central


def sharers_on(day: date, ldso: Ldso, sprint_factors: Mapping[str, Fraction]) -> Sharers:
    qualified = [supplier for supplier in ldso.suppliers if supplier.qualified_from <= day]
    return Sharers(
        ldso,
        volumes={each.name: each.daily_volume for each in qualified if each.de_minimis},
        factors={
            each.name: sprint_factors.get(each.name, each.scaling_factor)
            for each in qualified
            if not each.de_minimis
        },
    )


def share_region(central: Central, sharers: Sharers) -> Region:
    """Every supplier's envelope in a region. One that has not qualified gets 0."""
    ldso = sharers.ldso
    if ldso.de_minimis:
        central_share, reserved = Fraction(ldso.daily_volume), Fraction(0)
    else:
        central_share = Fraction(central.adjusted * ldso.metering_points, central.metering_points)
        reserved = ldso.threshold * (ldso.reserve_factor - 1)
    adjusted = central_share + reserved - sum(sharers.volumes.values())

    envelopes = {supplier.name: sharers.volumes.get(supplier.name, 0) for supplier in ldso.suppliers}
    divisor = adjusted.denominator * sum(sharers.whole_weights.values())
    if adjusted > 0 and divisor:
        doubled = 2 * adjusted.numerator
        for name, weight in sharers.whole_weights.items():
            envelopes[name] = (doubled * weight + divisor) // (2 * divisor)
    return Region(sharers, central_share, reserved, adjusted, envelopes)
