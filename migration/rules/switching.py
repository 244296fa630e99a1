"""What the CSS says, and the reverse migration that a switch can cause (5.2, 5.3.2, 8.1)."""

from migration.rules import alignment, forward
from migration.rules.model import Event, Move, Point, Switch, Unexpected
from migration.rules.tables import DEFAULT_DETAILS, MAY_GO_BACK, SWITCH_CASES
from migration.rules.turn import Turn


def pending(turn: Turn, point: Point, event: Event) -> None:
    qualified = turn.participants.is_qualified(event.supplier, turn.today)
    case = SWITCH_CASES[point.arrangements == "mhhs", qualified]
    if point.pending:
        raise Unexpected(f"a switch to {point.pending.supplier} is already pending")
    if event.supplier == point.supplier:
        raise Unexpected(f"{event.supplier} is already the supplier")
    if point.status == "terminated" or (case.reverses and point.status not in MAY_GO_BACK):
        raise Unexpected(f"the MPAN is {point.status}, so it cannot make this switch (section 13.2.1(4f))")
    effective = event.effective.isoformat()
    turn.received(event, "pending", supplier=event.supplier, effective=effective)
    point.pending = Switch(event.supplier, point.supplier, event.effective)

    details = DEFAULT_DETAILS if point.legacy is None else point.legacy
    for flow in case.messages:
        data = {} if flow == "IF-002" else details
        turn.send(
            point, flow, event.supplier, case.rule, old_supplier=point.supplier, effective=effective, **data
        )

    requests = turn.primary.requests
    if case.reverses:
        forward.lapse(turn, requests, "overtaken")
        move = Move("reverse", event.supplier, point.supplier, turn.now, event.effective)
        move.providers = dict(point.providers)
        move.defaults = tuple(
            name for name, value in DEFAULT_DETAILS.items() if _is_default(point, name, value)
        )
        point.moves.append(move)
        point.arrangements = "reverse"
        turn.note(point, "reverse-started")
    elif point.arrangements == "forward" and any(
        each.supplier != event.supplier for each in requests.values()
    ):
        for asked in requests.values():
            asked.overtaken = True
        turn.note(turn.primary, "will-lapse")


def secured(turn: Turn, point: Point, event: Event) -> None:
    if point.pending is None and point.secured and point.secured.assumed:
        turn.received(event, "secured", supplier=point.supplier)
        point.secured.assumed = False
        return
    switch = _pending_switch(point, event)
    turn.received(event, "secured", supplier=switch.supplier)
    point.supplier, point.secured, point.pending = switch.supplier, switch, None
    requests = turn.primary.requests
    if point.arrangements == "reverse":
        _complete_reverse(turn, point, switch)
    elif point.arrangements == "legacy":
        point.legacy = (point.legacy or {}) | switch.details
    else:
        lost = [service for service, asked in requests.items() if asked.supplier != switch.supplier]
        forward.lapse(turn, lost, "overtaken")


def cancelled(turn: Turn, point: Point, event: Event) -> None:
    switch = _pending_switch(point, event)
    turn.received(event, "cancelled", supplier=switch.supplier)
    if point.arrangements in ("forward", "mhhs"):
        lost = [
            service for service, asked in turn.primary.requests.items() if asked.supplier == switch.supplier
        ]
        forward.lapse(turn, lost, "switch-cancelled")
    _drop_switch(turn, point)


def terminated(turn: Turn, point: Point, event: Event) -> None:
    turn.received(event, "termination")
    if point.primary is None:
        forward.lapse(turn, point.requests, "terminated")
    elif point.status != "terminated" and point.arrangements in ("forward", "mhhs"):
        forward.drop_secondary(turn, point)
    point.status = "terminated"
    _drop_switch(turn, point)


def _is_default(point: Point, name: str, value: str) -> bool:
    """Never legacy, or sent back once before and never given the real value."""
    if point.legacy is None:
        return True
    reverses = [move for move in point.moves if move.route == "reverse" and move.outcome == "completed"]
    return bool(reverses) and name in reverses[-1].defaults and point.legacy.get(name) == value


def _pending_switch(point: Point, event: Event) -> Switch:
    if point.pending is None:
        raise Unexpected(f"no switch is pending for this {event.type}")
    return point.pending


def _drop_switch(turn: Turn, point: Point) -> None:
    point.pending = None
    if point.arrangements == "reverse":
        move = point.moves[-1]
        point.arrangements, move.outcome, move.ended = "mhhs", "cancelled", turn.now
        turn.note(point, "reverse-cancelled")
        alignment.book_scan(turn, point)


def _complete_reverse(turn: Turn, point: Point, switch: Switch) -> None:
    move = point.moves[-1]
    # 13.2.4: blank rather than default agents, and the gaining supplier for a smart meter only.
    notice: dict[str, object] = {agent: switch.last_d0205.get(agent, "") for agent in ("mop", "dc")}
    if point.segment == "smart":
        notice |= {"supplier": switch.supplier, "effective": switch.effective.isoformat()}
    to = turn.everyone(
        point, switch.previous, *(point.providers.get(service, service) for service in ("MS", "DS"))
    )
    turn.send(point, "IF-003", to, "reverse-notice", **notice)
    point.legacy = (DEFAULT_DETAILS if point.legacy is None else point.legacy) | switch.details
    point.arrangements, point.providers = "legacy", {}
    move.outcome, move.ended, move.manual = "completed", turn.now, not notice["mop"]
    turn.note(point, "reverse-completed")
