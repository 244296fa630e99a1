"""Where each MPAN stands, and how one of them got there."""

import textwrap
from collections.abc import Iterator, Mapping
from datetime import date
from typing import NamedTuple

from allocator.errors import InputError
from allocator.tables.row import quoted
from migration.rules.citations import RULES
from migration.rules.model import Point
from migration.rules.regions import region_of
from migration.rules.transfers import duties_and_receipts
from migration.rules.turn import Participants, find
from migration.rules.uktime import day_of, stamp
from migration.store import Register
from migration.values import parse_mpan

Record = dict[str, object]

STATUS_COLUMNS = (
    *("mpan", "arrangements", "supplier", "segment", "region", "status", "direction"),
    *("primary_mpan", "linked_mpan", "ms", "ds", "switching_to"),
)
STEP_COLUMNS = ("at", "step", "type", "to", "code", "section", "rule", "detail")
BRIEF_STEP_COLUMNS = ("at", "step", "section", "rule")
TRANSFER_COLUMNS = (
    "route",
    "what",
    "flow",
    "from",
    "to",
    "due",
    "state",
    "deadline",
    "section",
    "received",
    "days_late",
    "missing",
)


class Story(NamedTuple):
    status: Record
    steps: list[Record]
    waiting_for: list[str]
    transfers: list[Record]


def status(point: Point) -> Record:
    values = (
        *(str(point.mpan), point.arrangements, point.supplier, point.segment, region_of(point.mpan)),
        *(
            point.status,
            point.direction,
            point.primary and str(point.primary),
            point.linked and str(point.linked),
        ),
        *(point.providers.get("MS"), point.providers.get("DS"), point.pending and point.pending.supplier),
    )
    return dict(zip(STATUS_COLUMNS, values, strict=True))


def today(register: Register) -> date:
    """The register's date. Once a day's last second has come, the day is over."""
    return day_of((register.clock or 0) + 1)


def spelt_out(detail: Mapping[str, object]) -> str:
    return " ".join(
        f"{name}={str(value).lower() if isinstance(value, bool) else value}" for name, value in detail.items()
    )


def in_brief(steps: list[Record]) -> Iterator[Record]:
    """The steps in few enough columns for a terminal, each with its particulars on the lines below."""
    for step in steps:
        words = (step["step"], step["type"], step["code"] and f"({step['code']})")
        at = str(step["at"] or "")[:19].replace("T", " ")
        yield step | {"at": at, "step": " ".join(str(word) for word in words if word)}
        detail = f"to={step['to']} {step['detail']}" if step["to"] else str(step["detail"])
        for line in textwrap.wrap(detail, 64, break_on_hyphens=False):
            yield {"rule": f"  {line}"}


def transfers(point: Point, participants: Participants, day: date) -> Iterator[Record]:
    for move in point.moves:
        for (transfer, sender, recipients, due, state), receipt in duties_and_receipts(
            point, move, participants, day
        ):
            deadline = transfer.deadline and str(transfer.deadline)
            values = (move.route, transfer.what, transfer.flows, sender, recipients, due, state, deadline)
            late = (receipt.on - due).days if receipt.on and due and receipt.on > due else None
            came = (receipt.on, late, receipt.missing or None)
            yield dict(zip(TRANSFER_COLUMNS, (*values, transfer.section, *came), strict=True))


def story(register: Register, text: str) -> Story:
    try:
        mpan = parse_mpan(text.strip())
    except ValueError as error:
        raise InputError(f"{quoted(text)} {error}") from None
    site = register.site(mpan)
    if site is None:
        raise InputError(f"MPAN {mpan} is not in the register")
    point = find(site, mpan)
    due = list(transfers(point, register.participants(), today(register)))
    return Story(status(point), list(_steps(register, point)), list(_waiting_for(site[0], point)), due)


def _steps(register: Register, point: Point) -> Iterator[Record]:
    def row(
        at: int | None, kind: str, flow: object, to: object, code: object, rule: str, detail: str
    ) -> Record:
        values = (at and stamp(at), kind, flow or None, to or None, code or None, *RULES[rule], detail)
        return dict(zip(STEP_COLUMNS, values, strict=True))

    first = (
        point.arrangements if not point.moves else "mhhs" if point.moves[0].route == "reverse" else "legacy"
    )
    yield row(None, "note", None, None, None, "loaded", f"arrangements={first}")
    # A secondary's appointments are asked for and answered through its primary.
    where = "mpan = ?1 OR (mpan = ?2 AND (type BETWEEN 'IF-031' AND 'IF-035' OR rule = 'will-lapse'))"
    # A transfer may have been played after later events.
    for step in sorted(register.steps(where, point.mpan, point.primary), key=lambda step: step.at):
        detail = step.detail if step.mpan == point.mpan else {"primary": step.mpan, **step.detail}
        yield row(step.at, step.kind, step.type, step.to, step.code, step.rule, spelt_out(detail))


def _waiting_for(primary: Point, point: Point) -> Iterator[str]:
    for service, asked in primary.requests.items():
        if asked.overtaken:
            yield f"the {service} appointment to lapse, by the day before {asked.effective}"
        elif asked.accepted:
            yield f"{asked.provider}'s {service} appointment to take effect on {asked.effective}"
        else:
            yield f"{asked.provider} to answer the {service} request with an IF-034"
    for move in point.moves:
        for service, (batch, _) in move.d0170_due.items():
            yield f"the batch at {stamp(batch)} to send the D0170 for the {service} appointment"
    if point.pending:
        switch = point.pending
        yield f"the CSS to secure or cancel the switch to {switch.supplier} on {switch.effective}"
    if point.moves and point.arrangements in ("forward", "mhhs") and point.moves[-1].route != "reverse":
        for service in ("MS", "DS"):
            if service not in point.providers and service not in primary.requests:
                yield f"the supplier to ask for the {service} appointment with an IF-031"
