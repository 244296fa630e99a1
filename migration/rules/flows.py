"""Flows that move no MPAN: those let through or rejected by state (13), and transfers (11)."""

from collections.abc import Iterator
from dataclasses import replace

from migration.rules import _receipts
from migration.rules._audit import logged as logged
from migration.rules.model import Arrival, Event, Move, Point
from migration.rules.regions import region_of
from migration.rules.tables import CODES, GATES, READINGS
from migration.rules.turn import Turn


def gated(turn: Turn, point: Point, event: Event) -> None:
    gate = GATES[event.type]
    given: dict[str, object] = {"supplier": event.supplier} if event.supplier else {}
    given |= event.details or {}
    if point.arrangements not in gate.open_in:
        turn.received(event, "stopped", **given)
        parties = (point.legacy or {}) | point.providers | {"supplier": event.supplier or point.supplier}
        to = event.provider or parties.get(gate.sender, gate.sender.upper())
        turn.send(point, gate.reply, to, gate.rule, gate.code, response="R")
        return
    turn.received(event, "let-through", **given)
    if event.type == "D0205":
        _update_details(turn, point, event)


def transfer(turn: Turn, point: Point, event: Event) -> None:
    """It may be played after later events, so it goes by its own time and not by the MPAN's present state."""
    move = next((move for move in _live_moves(point) if move.started <= event.at), None)
    role, rule = event.role, "reading" if event.reading else "transfer"
    if move is None:
        rule = "no-migration"
    elif event.type in READINGS and not role:
        if event.reading and not event.suspect:
            mpids = _receipts.parties(move, turn.participants.ldso(region_of(point.mpan)))
            role = _receipts.reading_role(event, move, mpids)
        rule = (
            "other-reading" if not role else "withdrawn-reading" if _receipts.is_withdrawal(event) else rule
        )
    given = {"reading": event.reading, "role": role, "to": event.to, "from": event.sender}
    given |= {"reading_type": event.reading_type, "read_on": str(event.read_on or ""), "meter": event.meter}
    given["flag"] = "suspect" * event.suspect
    turn.received(event, rule, **{name: value for name, value in given.items() if value})
    if move is None or rule == "other-reading":
        return
    parties = event.to, event.to_code, event.sender, event.sender_code
    arrival = Arrival(event.type, role, *parties, None, 0, event.reading, event.reading_type, event.read_on)
    # Repeats are kept as one, but not those of a reading, which may have been withdrawn in between.
    same = [
        each for each in move.arrivals if not each.reading and replace(each, at=None, latest=0) == arrival
    ]
    times = [event.at, *(time for each in same for time in (each.at or each.latest, each.latest))]
    others = (each for each in move.arrivals if each not in same)
    move.arrivals = (*others, replace(arrival, at=min(times), latest=max(times)))
    if event.reading:
        move.readings = {role: each.reading for role, each in _receipts.standing(move).items()}


def _noted(turn: Turn, point: Point, event: Event) -> None:
    turn.received(event, "not-modelled")


def current_move(point: Point) -> Move | None:
    return next(_live_moves(point), None)


def _live_moves(point: Point) -> Iterator[Move]:
    """The latest first."""
    return (move for move in reversed(point.moves) if move.outcome in ("under way", "completed"))


def _update_details(turn: Turn, point: Point, event: Event) -> None:
    details = event.details or {}
    gaining = point.pending is not None and event.supplier == point.pending.supplier
    if not gaining and (event.supplier != point.supplier or point.arrangements == "reverse"):
        turn.send(point, "D0203", event.supplier, "d0205-stranger", CODES["not-the-supplier"], response="R")
        return
    turn.send(point, "D0172", event.supplier, "d0205-accepted", response="A")
    if point.pending and gaining:
        # These hold only if the switch goes through.
        if event.details is not None:
            point.pending.last_d0205 = details
        point.pending.details |= details
    else:
        point.legacy = (point.legacy or {}) | details
    move = current_move(point)
    if move and move.route == "reverse":
        move.legacy |= details
        move.defaults = tuple(name for name in move.defaults if details.get(name, "MHHS") == "MHHS")
