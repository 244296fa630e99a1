"""Which of the flows in a log belong to which transfer, and what a reading is for."""

import re
from collections.abc import Iterator, Mapping, Sequence
from datetime import date

from migration.rules.model import Arrival, Event, Move
from migration.rules.uktime import add_working_days

# The roles that a D-flow header's code can stand for.
_ROLE_CODES = {
    "X": ("supplier", "old supplier"),
    "M": ("MOP",),
    "C": ("DC",),
    "D": ("DC",),
    "R": ("LDSO",),
    **dict.fromkeys("ST", ("MS",)),
    **dict.fromkeys("NOQ", ("DS",)),
}
_ROLES = ("supplier", "old supplier", "LDSO", "MOP", "DC", "MS", "DS")

# Reading types (J0171). 13.1.3 adds the first three for migration. Initial and final also mark a new meter.
_MIGRATION_TYPES, _WITHDRAWN = ("U", "V", "Y"), "W"
_INITIAL_OR_FINAL = {"I": "opening", "F": "closing"}
# 6.1.3(1) takes a reading up to 8 days old, and 11.1.2(4) one within 5 working days of the date.
_DAYS_OLD, _WORKING_DAYS_AFTER = 8, 5

_NAMED_REGISTER = re.compile(r"(.*?)=([\d.]+)(?: |$)")


def parties(move: Move, ldso: str) -> dict[str, str | None]:
    """Who has each role in this migration, where that is known."""
    agents = {"MOP": move.legacy.get("mop"), "DC": move.legacy.get("dc")}
    known = {"supplier": move.supplier, "old supplier": move.old_supplier, "LDSO": ldso}
    return dict.fromkeys(_ROLES) | known | agents | move.providers


def roles_of(party: str, code: str, mpids: Mapping[str, str | None]) -> set[str]:
    """The roles that an MPID or a role's name stands for. One company often has two, which its code parts."""
    named = {role for role, mpid in mpids.items() if party in (mpid, role.upper())}
    if code not in _ROLE_CODES:
        return named
    coded = set(_ROLE_CODES[code])
    return named & coded or named or {role for role in coded if not mpids[role]}


def arrivals(move: Move) -> Iterator[Arrival]:
    yield from (Arrival(flow, role, to) for flow, role, to in move.seen)
    yield from _not_withdrawn(move)


def _not_withdrawn(move: Move) -> list[Arrival]:
    """In the order that they were last sent, whatever the order in which they were read."""
    left: list[Arrival] = []
    for arrival in sorted(move.arrivals, key=lambda each: each.latest):
        if arrival.reading_type == _WITHDRAWN:
            left = [each for each in left if not _withdraws(arrival, each)]
        else:
            left.append(arrival)
    return left


def _withdraws(withdrawal: Arrival, other: Arrival) -> bool:
    same_day = other.read_on in (None, withdrawal.read_on)
    return other.role == withdrawal.role and same_day and same_reading(other.reading, withdrawal.reading)


def _rank(arrival: Arrival) -> int:
    """How surely a reading is the migration's. One with no type has its role from the log itself."""
    if arrival.reading_type in ("", *_MIGRATION_TYPES):
        return 2
    return int(arrival.reading_type in _INITIAL_OR_FINAL or arrival.flow == "D0086")


def standing(move: Move) -> dict[str, Arrival]:
    """The opening and closing readings. A later one corrects an earlier (11.1.5), unless it ranks lower."""
    return {each.role: each for each in sorted(_not_withdrawn(move), key=_rank) if each.reading}


def is_guess(arrival: Arrival) -> bool:
    """Only its date and its parties suggest that it is the migration's reading."""
    return _rank(arrival) == 0


def went_between(arrival: Arrival, sender: str, recipients: str, mpids: Mapping[str, str | None]) -> bool:
    """A party that the log does not name could be anyone."""
    return (not arrival.sender or sender in roles_of(arrival.sender, arrival.sender_code, mpids)) and (
        not arrival.to or not roles_of(arrival.to, arrival.to_code, mpids).isdisjoint(recipients.split(","))
    )


def reading_role(event: Event, move: Move, mpids: Mapping[str, str | None]) -> str:
    """Whether a D-flow's reading opens or closes. Most readings are routine, and do neither."""
    senders = roles_of(event.sender, event.sender_code, mpids)
    recipients = roles_of(event.to, event.to_code, mpids)
    if "DC" in senders | recipients:
        role = "opening" if move.route == "reverse" else "closing"
    elif "DS" in recipients:
        role = "closing" if move.route == "reverse" else "opening"
    elif move.route == "cos" and "supplier" in senders and "old supplier" in recipients:
        role = "opening"
    elif move.route == "reverse" and "old supplier" in senders and "supplier" in recipients:
        role = "closing"
    else:
        return ""
    kind = event.reading_type
    if kind in _MIGRATION_TYPES:
        return role
    if not _is_near(event.read_on, move.effective):
        return ""
    if kind in _INITIAL_OR_FINAL:
        # One reading is final for one party and initial for the next, so between suppliers either will do.
        is_for_agent = not {"DC", "DS"}.isdisjoint(senders | recipients)
        return "" if is_for_agent and _INITIAL_OR_FINAL[kind] != role and event.type != "D0086" else role
    by_supplier = not senders.isdisjoint(_ROLE_CODES["X"])
    return role if kind == _WITHDRAWN or event.type == "D0086" or by_supplier else ""


def is_withdrawal(event: Event) -> bool:
    return event.reading_type == _WITHDRAWN


def _is_near(day: date | None, effective: date) -> bool:
    latest = add_working_days(effective, _WORKING_DAYS_AFTER)
    return day is not None and (effective - day).days <= _DAYS_OLD and day <= latest


def same_reading(one: str, other: str, *, may_be_part: bool = False) -> bool:
    """Parties name registers as they please, so names count only where both sides use the same ones.

    A smart meter's reading has 48 registers and a total, of which a collector is sent those in use (7.4.3).
    """
    (names, values), (other_names, other_values) = _registers(one), _registers(other)
    if not (names and other_names):
        return values == other_values
    mine, theirs = dict(zip(names, values, strict=True)), dict(zip(other_names, other_values, strict=True))
    if mine.keys().isdisjoint(theirs):
        return sorted(values) == sorted(other_values)
    if may_be_part:
        return mine.items() <= theirs.items() or theirs.items() <= mine.items()
    return mine == theirs


def _registers(reading: str) -> tuple[Sequence[str], Sequence[str]]:
    if "=" not in reading:
        return (), tuple(reading.split())
    pairs = [(name.upper().lstrip("0"), value) for name, value in _NAMED_REGISTER.findall(reading)]
    # Register 2 comes before register 10.
    pairs.sort(key=lambda pair: pair[0].zfill(4) if pair[0].isdigit() else pair[0])
    return tuple(name for name, _ in pairs), tuple(value for _, value in pairs)
