"""The fair-share formula's working as tables, in the order in which SECMP0067 sets it out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from math import floor

from allocator.fairshare import Formula, grown_meters, unrounded_shares, weigh, weigh_rows
from allocator.portfolio import Party

Record = dict[str, object]


@dataclass(frozen=True)
class Step:
    name: str
    title: str
    rows: list[Record]
    total: Record | None = None


def rounded(number: Fraction | int, places: int = 0) -> Decimal:
    """For display only. A half goes up, as it does in a spreadsheet."""
    return Decimal(floor(number * 10**places + Fraction(1, 2))).scaleb(-places)


def _figure(number: Fraction, at_least: int = 0) -> Decimal:
    """A parameter to as many places as it needs, up to six."""
    return rounded(number, next((n for n in range(at_least, 6) if (number * 10**n).denominator == 1), 6))


def allocation_rows(
    parties: Sequence[Party], allocations: Mapping[str, int], before: Mapping[str, int] | None = None
) -> list[Record]:
    """Each user's allocation, its percentage of all that is allocated, and any change from `before`."""
    party_ids: dict[str, dict[str, None]] = {user: {} for user in allocations}
    for party in parties:
        party_ids[party.user][party.party_id] = None
    allocated = sum(allocations.values())
    return [
        {
            "user": user,
            "party_ids": " ".join(filter(None, party_ids[user])),
            "allocation": allocation,
            "percentage": rounded(Fraction(100 * allocation, allocated), 2),
            "previous": None if before is None else before.get(user),
            "change": None if before is None else allocation - before.get(user, 0),
        }
        for user, allocation in allocations.items()
    ]


def _party_working(party: Party, formula: Formula) -> Record:
    charging, split = formula.charging_weights.get(party.role), formula.uncharged_split.get(party.role)
    return {
        "user": party.user,
        "party_id": party.party_id,
        "role": party.role,
        "meters": party.meters,
        "monthly_growth": _figure(party.monthly_growth, 3),
        "grown_meters": rounded(grown_meters(party)),
        "charging_weight": None if charging is None else _figure(charging, 3),
        "uncharged_split": None if split is None else _figure(split, 3),
        "weight": _figure(formula.role_weight(party.role), 4),
        "prepay_share": _figure(party.prepay_share, 2),
        "prepay_multiplier": _figure(formula.prepay_multiplier),
        "adjusted_meters": rounded(formula.adjusted_meters(party)),
        "weighted_meters": rounded(formula.weighted_meters(party)),
    }


def _rows_working(parties: Sequence[Party], formula: Formula) -> list[Record]:
    rows = [_party_working(party, formula) for party in parties]
    if any(party.dcc_charges for party in parties):
        for row, party, weight in zip(rows, parties, weigh_rows(parties, formula), strict=True):
            row["dcc_charges"] = None if party.dcc_charges is None else rounded(party.dcc_charges, 2)
            row["weighted_by_charges"] = rounded(weight)
    return rows


def _user_working(weights: Mapping[str, Fraction], available: int) -> list[Record]:
    shares, weighted = unrounded_shares(weights, available), sum(weights.values())
    rows: list[Record] = []
    for user, weight in weights.items():
        first = available * weight / weighted if weighted else Fraction(available, len(weights))
        share = shares[user]
        if share == first:
            rule = "raised to the minimum" if share < 1 else "rounded down"
        else:
            rule = "overflow: fixed at 1" if share <= 1 else f"overflow: shared again as {rounded(share, 3)}"
        rows.append(
            {
                "user": user,
                "user_weighted_meters": rounded(weight),
                "exact_share": rounded(first, 3),
                "rule": rule,
                "allocation": max(1, int(share)),
            }
        )
    return rows


def flat_working(parties: Sequence[Party], formula: Formula, available: int) -> list[Record]:
    """Every step in one table: a row for each portfolio row, with its user's result repeated."""
    users = {row["user"]: row for row in _user_working(weigh(parties, formula), available)}
    return [row | users[row["user"]] for row in _rows_working(parties, formula)]


def explain(parties: Sequence[Party], formula: Formula, total: int, available: int) -> list[Step]:
    """The steps that lead to the allocation. Each total is of the exact figures, not of those shown."""
    working = _rows_working(parties, formula)
    weights = weigh(parties, formula)
    weighted = rounded(sum(weights.values()))
    adjusted = rounded(sum(map(formula.adjusted_meters, parties)))
    grown = rounded(sum(map(grown_meters, parties)))
    shares = _user_working(weights, available)
    uncharged = _figure(formula.uncharged_share)

    def by_party(*columns: str) -> list[Record]:
        return [{name: row[name] for name in ("user", "party_id", "role", *columns)} for row in working]

    steps = [
        Step(
            "growth",
            "Next month's meters: meters x (1 + growth)",
            by_party("meters", "monthly_growth", "grown_meters"),
            {"meters": sum(party.meters for party in parties), "grown_meters": grown},
        ),
        Step(
            "weights",
            f"Role weights: charging weight x {1 - uncharged}, or uncharged split x {uncharged}",
            by_party("charging_weight", "uncharged_split", "weight"),
        ),
        Step(
            "prepayment",
            "Prepayment: grown meters x (1 + share x multiplier)",
            by_party("grown_meters", "prepay_share", "prepay_multiplier", "adjusted_meters"),
            {"grown_meters": grown, "adjusted_meters": adjusted},
        ),
        Step(
            "capacity",
            "Capacity, in requests a second: total less the reserve",
            [{"total": total, "reserve": total - available, "available": available}],
        ),
        Step(
            "weighted_meters",
            "Weighted meters: weight x adjusted meters",
            by_party("weight", "adjusted_meters", "weighted_meters"),
            {"adjusted_meters": adjusted, "weighted_meters": weighted},
        ),
        Step(
            "shares",
            f"Shares: {available:,} x the user's weighted meters / {weighted:,}",
            shares,
            {"user_weighted_meters": weighted, "exact_share": rounded(available, 3)},
        ),
    ]
    if any(party.dcc_charges for party in parties):
        by_charges = Step(
            "charges",
            "Charges: the paying rows' weighted meters, shared in proportion to what they pay",
            by_party("weighted_meters", "dcc_charges", "weighted_by_charges"),
            {"weighted_meters": weighted, "weighted_by_charges": weighted},
        )
        steps.insert(-1, by_charges)
    return steps
