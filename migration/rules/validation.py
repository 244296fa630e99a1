"""Whether an IF-031 is accepted: the checks in order, each under the rule that rejects it."""

from collections.abc import Callable

from migration.rules.model import Event, Point
from migration.rules.tables import LEAD_DAYS, MAY_GO_FORWARD, MIGRATION_SCENARIOS
from migration.rules.turn import Turn

Check = Callable[[Turn, Point, Event], bool]


def _migrates(event: Event) -> bool:
    return event.scenario in MIGRATION_SCENARIOS


def _gaining(point: Point, event: Event) -> bool:
    return point.pending is not None and point.pending.supplier == event.supplier


def _third_party_switch(turn: Turn, point: Point, event: Event) -> bool:
    for each in turn.site:
        if each.arrangements == "reverse":
            return True
        # A supplier's own switch does not bar its MCS, or 7.1.1 could never happen.
        if each.pending and _migrates(event) and (event.scenario == "MCA" or not _gaining(each, event)):
            return True
    return False


def _no_switch(turn: Turn, point: Point, event: Event) -> bool:
    just_secured = point.secured is not None and turn.today <= point.secured.effective
    return event.scenario == "MCS" and not point.pending and not just_secured


def _misses_switch_date(turn: Turn, point: Point, event: Event) -> bool:
    switch = point.pending if _gaining(point, event) else point.secured
    if switch is None:
        return False
    if event.scenario == "MCS" or switch is point.pending:
        return event.effective != switch.effective
    return event.effective < switch.effective


REJECTIONS: dict[str, Check] = {
    "secondary-barred": lambda turn, point, event: point.primary is not None,
    "not-a-migration": lambda turn, point, event: point.arrangements != "mhhs" and not _migrates(event),
    "wrong-status": lambda turn, point, event: point.status not in MAY_GO_FORWARD,
    "switch-in-progress": _third_party_switch,
    "already-mhhs": lambda turn, point, event: point.arrangements == "mhhs" and _migrates(event),
    "no-switch": _no_switch,
    "not-the-supplier": lambda turn, point, event: (
        event.supplier != point.supplier and not _gaining(point, event)
    ),
    "unqualified": lambda turn, point, event: not turn.participants.is_qualified(event.supplier, turn.today),
    "lead-time": lambda turn, point, event: (
        event.scenario == "MCA" and (event.effective - turn.today).days not in LEAD_DAYS
    ),
    "not-the-switch-date": _misses_switch_date,
}


def rejection(turn: Turn, point: Point, event: Event) -> str | None:
    for rule, applies in REJECTIONS.items():
        if applies(turn, point, event):
            return rule
    return None
