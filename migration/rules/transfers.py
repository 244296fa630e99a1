"""Who must send which meter details and readings to whom, and by when (sections 6 to 8 and 11)."""

from collections.abc import Iterator, Mapping
from datetime import date, timedelta
from typing import Literal, NamedTuple

from migration.rules import _receipts
from migration.rules.model import Arrival, Move, Point
from migration.rules.regions import region_of
from migration.rules.turn import Participants
from migration.rules.uktime import add_working_days, day_of


class Deadline(NamedTuple):
    days: int
    after: Literal["the MOP's D0170", "the effective date", "the IF-003"]
    working: bool = True

    def __str__(self) -> str:
        return f"{self.days} {'working ' if self.working else ''}days after {self.after}"


class Transfer(NamedTuple):
    section: str
    what: str
    flows: str  # any one of them settles it, except that D0149 and D0150 are a pair
    sender: str
    recipients: str
    deadline: Deadline | None = None


DETAILS, OPENING, CLOSING = "meter details", "opening reading", "closing reading"
HISTORY, DATA, INVENTORY = "three months' half-hourly data", "half-hourly data to the last day", "inventory"
MTD, PROFILE = "D0149/D0150", "D0036/D0275"

_MOP_5, _MOP_2 = Deadline(5, "the MOP's D0170"), Deadline(2, "the MOP's D0170")
# 11.1.2(5): with no reading by then, the collector deems one.
_DEEM = Deadline(5, "the effective date")
# 8.1.2(8): 2 days for the MOP to ask and 5 for the MS to answer, if the supplier prompts its MOP at once.
_MANUAL = Deadline(7, "the IF-003")


def _handover(section: str, flows: str, deadline: Deadline) -> list[Transfer]:
    return [
        Transfer(section, DETAILS, flows, "MOP", "MS", deadline),
        Transfer(section, DETAILS, flows, "MS", "supplier,DS"),
    ]


def _smart_details(section: str) -> list[Transfer]:
    return [Transfer(section, DETAILS, "IF-036", "Registration Service", "MS")]


def _advanced_return(flows: str) -> list[Transfer]:
    return [
        Transfer("8.2.2(11)", DETAILS, "D0268", "MS", "MOP"),
        Transfer("8.2.2(11)", DETAILS, flows, "MOP", "supplier,DC"),
    ]


_SMART_RETURN = [
    Transfer("8.3.2(12)", DETAILS, "D0150", "MS", "MOP,supplier"),
    Transfer("8.3.2(13)", "tariff configuration", "D0367", "supplier", "MOP"),
    Transfer("8.3.2(14)", DETAILS, MTD, "MOP", "supplier,DC"),
    Transfer("8.3.3(10)", "midnight reading", "IF-041", "DS", "old supplier,LDSO"),
    Transfer("8.3.3(12)", CLOSING, "D0010", "old supplier", "supplier"),
    Transfer("8.3.3(15)", OPENING, "D0010", "supplier", "DC"),
]

TRANSFERS: dict[tuple[str, str], list[Transfer]] = {
    ("coa", "traditional"): [
        *_handover("6.1.2", MTD, _MOP_5),
        Transfer("6.1.3(1)", CLOSING, "D0010", "supplier", "DC", _DEEM),
        Transfer("6.1.3(4)", CLOSING, "D0010/D0019", "DC", "supplier,LDSO"),
        Transfer("6.1.3(6)", OPENING, "D0010", "supplier", "DS"),
    ],
    ("coa", "advanced NHH"): [
        *_handover("6.2.2", "D0268", _MOP_5),
        Transfer("6.2.3", CLOSING, "D0010/D0019", "DC", "supplier,LDSO"),
    ],
    ("coa", "advanced HH"): [
        *_handover("6.3.2", "D0268", _MOP_5),
        Transfer("6.3.3", HISTORY, "D0036", "DC", "DS"),
        Transfer("6.3.3", DATA, PROFILE, "DC", "supplier,LDSO"),
    ],
    ("coa", "smart NHH"): [
        *_smart_details("6.4.2"),
        Transfer("6.4.3(1)", "midnight reading", "IF-041", "DS", "supplier"),
        Transfer("6.4.3(2)", CLOSING, "D0010", "supplier", "DC", _DEEM),
        Transfer("6.4.3(5)", CLOSING, "D0010/D0019", "DC", "supplier"),
    ],
    ("coa", "smart HH"): _smart_details("6.5.2"),
    ("coa", "unmetered"): [
        Transfer("6.6.2", INVENTORY, "D0388", "MS", "DS"),
        Transfer("6.6.3", DATA, PROFILE, "DC", "supplier,LDSO"),
    ],
    ("cos", "traditional"): [
        *_handover("7.1.2(3)", MTD, _MOP_5),
        Transfer("7.1.3(1)", OPENING, "D0010", "supplier", "old supplier"),
        Transfer("7.1.3(3)", CLOSING, "D0010", "old supplier", "DC", _DEEM),
        Transfer("7.1.3(7)", CLOSING, "D0086/D0019", "DC", "old supplier,LDSO"),
        Transfer("7.1.3(8)", OPENING, "D0010", "supplier", "DS"),
    ],
    ("cos", "advanced HH"): [
        *_handover("7.2.2", "D0268", _MOP_2),
        Transfer("7.2.3", HISTORY, "D0036", "DC", "DS"),
        Transfer("7.2.3", DATA, PROFILE, "DC", "old supplier,LDSO"),
    ],
    ("cos", "advanced NHH"): [
        *_handover("7.3.2", "D0268", _MOP_5),
        Transfer("7.3.3(2)", CLOSING, "D0086/D0019", "DC", "old supplier,LDSO"),
    ],
    ("cos", "smart NHH"): [
        *_smart_details("7.4.2"),
        Transfer("7.4.3(1)", "midnight reading", "IF-041", "DS", "supplier"),
        Transfer("7.4.3(3)", OPENING, "D0010", "supplier", "old supplier"),
        Transfer("7.4.3(6)", CLOSING, "D0010", "old supplier", "DC", _DEEM),
        Transfer("7.4.3(9)", CLOSING, "D0086/D0019", "DC", "old supplier,LDSO"),
    ],
    ("cos", "smart HH"): _smart_details("7.5.2"),
    ("cos", "unmetered"): [Transfer("7.6.2", INVENTORY, "D0388", "MS", "DS")],
    ("reverse", "traditional"): [
        Transfer("8.1.2(9)", DETAILS, MTD, "MS", "MOP", Deadline(5, "the IF-003")),
        Transfer("8.1.2(9)", DETAILS, MTD, "MOP", "supplier,DC"),
        Transfer(
            "8.1.3(12)",
            CLOSING,
            "D0010",
            "old supplier",
            "supplier,DS",
            Deadline(5, "the effective date", working=False),
        ),
        Transfer("8.1.3(15)", OPENING, "D0010", "supplier", "DC"),
        Transfer("8.1.3(18)", OPENING, "D0086", "DC", "LDSO"),
    ],
    ("reverse", "advanced NHH"): [
        *_advanced_return(MTD),
        Transfer("8.2.3(10)", OPENING, "D0010/D0019", "DC", "supplier,LDSO"),
    ],
    ("reverse", "advanced HH"): _advanced_return("D0268"),
    ("reverse", "smart NHH"): _SMART_RETURN,
    ("reverse", "smart HH"): _SMART_RETURN,
    ("reverse", "unmetered"): [Transfer("8.4.2", INVENTORY, "D0388", "MS", "MOP")],
}

FLOWS = sorted(
    {flow for rows in TRANSFERS.values() for row in rows for flow in row.flows.split("/")} - {"IF-036"}
)

_NHH_MEASUREMENT_CLASSES = ("A", "B")
_USUAL_SETTLEMENT = {"smart": "NHH", "advanced": "HH"}


class Duty(NamedTuple):
    transfer: Transfer
    sender: str
    recipients: str
    due: date | None
    state: Literal["done", "late", "waiting", "overdue"]


class _Receipt(NamedTuple):
    done: bool
    on: date | None  # when what has come was sent, if the register has that
    missing: str = ""  # the other half of a pair


def meter_kind(point: Point, move: Move) -> str:
    if point.segment not in _USUAL_SETTLEMENT:
        return point.segment
    # Going back, what the gaining supplier has said outranks what the MPAN last had.
    for details in (move.legacy, point.legacy or {}) if move.route == "reverse" else (move.legacy,):
        if "settlement" in details:
            return f"{point.segment} {details['settlement']}"
        if "measurement_class" in details:
            is_nhh = details["measurement_class"] in _NHH_MEASUREMENT_CLASSES
            return f"{point.segment} {'NHH' if is_nhh else 'HH'}"
        # Only what is not settled half-hourly has a profile class or a configuration, other than zeros.
        if code := details.get("profile_class") or details.get("ssc"):
            return f"{point.segment} {'NHH' if code.strip('0') else 'HH'}"
    return f"{point.segment} {_USUAL_SETTLEMENT[point.segment]}"


def duties(point: Point, move: Move, participants: Participants, today: date) -> Iterator[Duty]:
    return (duty for duty, _ in duties_and_receipts(point, move, participants, today))


def duties_and_receipts(
    point: Point, move: Move, participants: Participants, today: date
) -> Iterator[tuple[Duty, _Receipt]]:
    if move.outcome not in ("under way", "completed"):
        return
    mpids = _receipts.parties(move, participants.ldso(region_of(point.mpan)))

    def named(roles: str) -> str:
        return ", ".join(f"{role} {mpids[role]}" if mpids.get(role) else role for role in roles.split(","))

    for transfer in TRANSFERS[move.route, meter_kind(point, move)]:
        if move.manual and transfer.what == DETAILS and transfer.sender == "MS":
            transfer = transfer._replace(section="8.1.2(8)", deadline=_MANUAL)
        due, receipt = _due(transfer.deadline, move), _receipt(transfer, move, mpids)
        state: Literal["done", "late", "waiting", "overdue"] = "overdue" if due and due < today else "waiting"
        if receipt.done:
            state = "late" if due and receipt.on and receipt.on > due else "done"
        yield Duty(transfer, named(transfer.sender), named(transfer.recipients), due, state), receipt


def _due(deadline: Deadline | None, move: Move) -> date | None:
    """None until what starts the count has happened."""
    if deadline is None:
        return None
    if deadline.after == "the MOP's D0170":
        start = move.d0170_sent.get("MS")
    elif move.ended is None:
        start = None
    else:
        start = day_of(move.ended) if deadline.after == "the IF-003" else move.effective
    if start is None:
        return None
    return add_working_days(start, deadline.days) if deadline.working else start + timedelta(deadline.days)


def _receipt(transfer: Transfer, move: Move, mpids: Mapping[str, str | None]) -> _Receipt:
    if transfer.flows == "IF-036":
        sent = move.if036_sent.get("MS")
        return _Receipt(sent is not None, day_of(sent) if sent else None)
    came = [each for each in _receipts.arrivals(move) if _settles(each, transfer, mpids)]
    came.sort(key=lambda each: each.at or 0)
    if not came:
        return _Receipt(False, None)
    done, last, missing = True, came[0], ""
    if transfer.flows == MTD:
        first = {each.flow: each for each in reversed(came)}
        missing = "".join({"D0149", "D0150"} - first.keys())
        # A log that names no sender is a summary, in which the D0150, with the details, stands for the pair.
        if "D0150" in first and not first["D0150"].sender:
            last = first["D0150"]
        else:
            done, last = not missing, max(first.values(), key=lambda each: each.at or 0)
    return _Receipt(done, day_of(last.at) if last.at else None, missing)


def _settles(arrival: Arrival, transfer: Transfer, mpids: Mapping[str, str | None]) -> bool:
    if transfer.deadline is _DEEM:
        # The collector's own closing reading, actual or deemed, also ends the wait.
        return arrival.role == "closing" and (
            _receipts.went_between(arrival, transfer.sender, transfer.recipients, mpids)
            or _receipts.went_between(arrival, "DC", f"{transfer.sender},LDSO", mpids)
        )
    return (
        arrival.flow in transfer.flows.split("/")
        and arrival.role != {OPENING: "closing", CLOSING: "opening"}.get(transfer.what)
        and _receipts.went_between(arrival, transfer.sender, transfer.recipients, mpids)
    )
