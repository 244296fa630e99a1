"""Reading the LDSO and supplier tables, and setting each de minimis flag that they leave open."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import date
from fractions import Fraction

from allocator._warnings import warn
from allocator.errors import InputError
from allocator.files import AnyPath, did_you_mean
from allocator.mhhs.method import Ldso, Supplier
from allocator.mhhs.plan import EVERY_REGION, MAX_SCALING_FACTOR, UPPER_THRESHOLD, DeMinimis, Plan, read_plan
from allocator.tables import Row, read_table

MAX_COUNT = 1_000_000_000

ALIASES = {
    "ldso": ["LDSO MPID", "region"],
    "supplier": ["supplier MPID"],
    "metering_points": ["LDSO metering point count", "metering point count", "LMPC"],
    "threshold": ["unadjusted LDSO migration threshold", "ULMT"],
    "de_minimis": ["de minimis LDSO threshold flag", "de minimis supplier threshold flag", "DLTF", "DSTF"],
    "daily_volume": [
        *("de minimis LDSO threshold daily volume", "de minimis supplier portfolio daily volume"),
        *("DLTDV", "DSPDV"),
    ],
    "reserve_factor": ["reserved capacity factor", "RCF"],
    "portfolio": ["initial supplier portfolio", "ISP"],
    "scaling_factor": ["supplier scaling factor", "SSF"],
    "qualified_from": [
        *("qualified", "qualifies", "qualification date", "qualified on", "date qualified"),
        *("effective from", "effective date", "EFD", "start date", "go live", "go live date"),
    ],
}
_DE_MINIMIS_COLUMNS = ("de_minimis", "de_minimis_threshold", "daily_volume")


class Codes:
    """The LDSOs or the suppliers, which users may name in any letter case."""

    def __init__(self, kind: str, names: Iterable[str]) -> None:
        self._kind, self._names = kind, {name.casefold(): name for name in names}

    def find(self, written: str, row: Row | None = None) -> str:
        """The name as its own table spells it."""
        if name := self._names.get(written.casefold()):
            return name
        hint = did_you_mean(written, list(self._names.values()))
        cause = f"{written!r} is not in the {self._kind} table{hint}"
        raise row.error(self._kind.lower(), cause) if row else InputError(cause)


@dataclass(frozen=True)
class Market:
    """All that envelopes are worked out from."""

    ldsos: tuple[Ldso, ...]
    plan: Plan

    def ldso_codes(self) -> Codes:
        return Codes("LDSO", (ldso.name for ldso in self.ldsos))

    def supplier_codes(self) -> Codes:
        return Codes("supplier", (supplier.name for ldso in self.ldsos for supplier in ldso.suppliers))


def read_market(
    ldsos: AnyPath, suppliers: AnyPath, plan: AnyPath | None = None, central_threshold: int | None = None
) -> Market:
    """`central_threshold` replaces the plan's own on the days that the plan does not flex."""
    settings = read_plan(plan)
    if central_threshold is not None:
        if not 0 < central_threshold <= UPPER_THRESHOLD:
            raise InputError(f"the central threshold must be from 1 to {UPPER_THRESHOLD:,}")
        settings = settings.model_copy(update={"central_threshold": central_threshold})
    regions = _read_ldsos(ldsos, settings.de_minimis)
    members = _read_suppliers(suppliers, Codes("LDSO", (each.name for each in regions)), settings.de_minimis)
    market = Market(tuple(replace(each, suppliers=tuple(members[each.name])) for each in regions), settings)
    for ldso in market.ldsos:
        if 0 < (listed := sum(each.portfolio for each in ldso.suppliers)) < ldso.metering_points / 2:
            cause = f"has only {listed:,} of {ldso.name}'s {ldso.metering_points:,} metering points"
            warn(
                f"{cause}; if a supplier that is migrating is missing, envelopes are too high", file=suppliers
            )
    try:
        return replace(market, plan=_spelt_as_in_tables(market))
    except InputError as error:
        raise InputError(f"scaling_factors: {error.cause}", file=plan) from None


def _read_ldsos(path: AnyPath, rules: DeMinimis) -> list[Ldso]:
    ldsos = []
    seen: dict[str, int] = {}
    optional = (*_DE_MINIMIS_COLUMNS, "reserve_factor")
    for row in read_table(path, ("ldso", "metering_points", "threshold"), optional, ALIASES):
        name = _name(row, "ldso")
        if (earlier := seen.setdefault(name.casefold(), row.number)) != row.number:
            raise row.error("ldso", f"{name!r} is also on row {earlier}")
        points = _count(row, "metering_points")
        de_minimis, reason = _flag(row, "ldso", points, rules.ldso_threshold)
        ldso = Ldso(name, points, _count(row, "threshold"), de_minimis, flag_reason=reason)
        if de_minimis:
            ldsos.append(replace(ldso, daily_volume=_volume(row, "ldso", rules.ldso_daily_volume)))
        else:
            factor = row.fraction("reserve_factor", Fraction(1))
            if not 1 <= factor <= 2:
                raise row.error("reserve_factor", "must be from 1 to 2; write 1.02 for a reserve of 2%")
            ldsos.append(replace(ldso, reserve_factor=factor))
    if not ldsos:
        raise InputError("has no LDSOs under its header", file=path)
    return ldsos


def _read_suppliers(path: AnyPath, ldsos: Codes, rules: DeMinimis) -> defaultdict[str, list[Supplier]]:
    spellings: dict[str, str] = {}
    rows: dict[tuple[str, str], Row] = {}
    national: Counter[str] = Counter()
    optional = (*_DE_MINIMIS_COLUMNS, "scaling_factor", "qualified_from")
    for row in read_table(path, ("ldso", "supplier", "portfolio"), optional, ALIASES):
        ldso, name = ldsos.find(_name(row, "ldso"), row), _name(row, "supplier")
        name = spellings.setdefault(name.casefold(), name)
        if (earlier := rows.setdefault((ldso, name), row)) is not row:
            raise row.error("supplier", f"{name!r} in {ldso} is also on row {earlier.number}")
        national[name] += _count(row, "portfolio")
    if not rows:
        raise InputError("has no suppliers under its header", file=path)

    members = defaultdict(list)
    for (ldso, name), row in rows.items():
        portfolio = _count(row, "portfolio")
        size = national[name] if rules.supplier_portfolio == "national" else portfolio
        de_minimis, reason = _flag(row, "supplier", size, rules.supplier_threshold)
        qualified = row.date("qualified_from", date.min)
        supplier = Supplier(name, portfolio, de_minimis, qualified_from=qualified, flag_reason=reason)
        if de_minimis:
            supplier = replace(supplier, daily_volume=_volume(row, "supplier", rules.supplier_daily_volume))
        else:
            factor = row.fraction("scaling_factor", Fraction(1), minimum=0, maximum=MAX_SCALING_FACTOR)
            supplier = replace(supplier, scaling_factor=factor)
        members[ldso].append(supplier)
    return members


def _name(row: Row, column: str) -> str:
    name = row.text(column)
    # Counted as a region or a supplier, a spreadsheet's total would quietly halve everyone's share.
    if name.casefold().rstrip(":") in ("total", "totals", "grand total"):
        raise row.error(column, f"{name!r} looks like a row of totals; delete the row")
    return name


def _count(row: Row, column: str) -> int:
    return row.integer(column, minimum=0, maximum=MAX_COUNT)


def _flag(row: Row, kind: str, size: int, planned_threshold: int | None) -> tuple[bool, str]:
    """Sections 2.6 and 2.7: whether the row is de minimis, and how that is known."""
    if (given := row.flag("de_minimis", None)) is not None:
        return given, "given"
    threshold = row.integer("de_minimis_threshold", planned_threshold, minimum=0)
    if threshold is not None:
        return size < threshold, f"{size:,} is {'' if size < threshold else 'not '}under {threshold:,}"
    if not any(map(row.has, _DE_MINIMIS_COLUMNS)):
        return False, "no flag or threshold"
    cause = f"is empty; write T or F, or give a de_minimis_threshold, or {kind}_threshold in the plan"
    raise row.error("de_minimis", cause)


def _volume(row: Row, kind: str, planned_volume: int | None) -> int:
    volume = row.integer("daily_volume", planned_volume, minimum=0, maximum=MAX_COUNT)
    if volume is None:
        cause = f"is empty, but the row is de minimis; fill it in, or give {kind}_daily_volume in the plan"
        raise row.error("daily_volume", cause)
    return volume


def _spelt_as_in_tables(market: Market) -> Plan:
    """The plan with its names checked, so that a misspelt one cannot leave a factor unused."""
    ldsos, suppliers = market.ldso_codes(), market.supplier_codes()
    sprints = []
    for sprint in market.plan.sprint:
        factors = {
            suppliers.find(supplier): {
                ldso if ldso == EVERY_REGION else ldsos.find(ldso): factor
                for ldso, factor in by_region.items()
            }
            for supplier, by_region in sprint.scaling_factors.items()
        }
        sprints.append(sprint.model_copy(update={"scaling_factors": factors}))
    return market.plan.model_copy(update={"sprint": sprints})
