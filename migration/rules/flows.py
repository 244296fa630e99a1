"""Flows that move no MPAN: those let through or rejected by state (13), and transfers (11)."""

from migration.rules.model import Event, Move, Point
from migration.rules.tables import CODES, GATES, WINDOWS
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
    given = {name: value for name in ("reading", "role", "to") if (value := getattr(event, name))}
    move = current_move(point)
    if move is None:
        turn.received(event, "no-migration", **given)
        return
    turn.received(event, "reading" if event.reading else "transfer", **given)
    if event.reading:
        # A later reading corrects an earlier one (11.1.5).
        move.readings[event.role] = event.reading
    if (event.type, event.role, event.to) not in move.seen:
        move.seen += ((event.type, event.role, event.to),)


def logged(turn: Turn, point: Point, event: Event) -> None:
    turn.received(event, "logged")
    if event.type in WINDOWS and any(asked.scenario == "MCA" for asked in point.requests.values()):
        turn.check_window(event, "Registration Service")


def current_move(point: Point) -> Move | None:
    return next((move for move in reversed(point.moves) if move.outcome in ("under way", "completed")), None)


def _update_details(turn: Turn, point: Point, event: Event) -> None:
    details = event.details or {}
    gaining = point.pending is not None and event.supplier == point.pending.supplier
    if not gaining and (event.supplier != point.supplier or point.arrangements == "reverse"):
        turn.send(point, "D0203", event.supplier, "d0205-stranger", CODES["not-the-supplier"], response="R")
        return
    turn.send(point, "D0172", event.supplier, "d0205-accepted", response="A")
    if point.pending and gaining:
        # These hold only if the switch goes through.
        point.pending.last_d0205 = details
        point.pending.details |= details
    else:
        point.legacy = (point.legacy or {}) | details
    move = current_move(point)
    if move and move.route == "reverse":
        move.legacy |= details
        move.defaults = tuple(name for name in move.defaults if details.get(name, "MHHS") == "MHHS")
