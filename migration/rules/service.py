"""The two ways in: an event arrives, or a site's time comes."""

from collections.abc import Callable

from migration.rules import alignment, flows, forward, switching
from migration.rules.model import Event, Point, Site
from migration.rules.tables import GATES, LOGGED_ANSWERS
from migration.rules.transfers import FLOWS
from migration.rules.turn import Turn, find
from migration.rules.uktime import DAY, day_of, instant, next_night

HANDLERS: dict[str, Callable[[Turn, Point, Event], None]] = {
    "IF-031": forward.request,
    "IF-034": forward.answer,
    "CSS-PENDING": switching.pending,
    "CSS-SECURED": switching.secured,
    "CSS-CANCELLED": switching.cancelled,
    "TERMINATED": switching.terminated,
    **dict.fromkeys(GATES, flows.gated),
    **dict.fromkeys(FLOWS, flows.transfer),
    **dict.fromkeys(LOGGED_ANSWERS, flows.logged),
}


def receive(turn: Turn, event: Event) -> None:
    """Apply the event. A handler raises `Unexpected` before it changes anything, or not at all."""
    point = find(turn.site, event.mpan)
    had_requests = bool(turn.primary.requests)
    HANDLERS.get(event.type, flows._noted)(turn, point, event)
    # A late answer takes effect at once, and a late switch lapses a migration at once.
    forward.run_due(turn)
    if had_requests and not turn.primary.requests:
        for each in turn.site:
            alignment.book_scan(turn, each)


def can_come_late(event: Event) -> bool:
    """Whether the event changes no MPAN's state, so that it can be played after later ones."""
    return HANDLERS.get(event.type, flows.transfer) is flows.transfer


def wake(turn: Turn) -> None:
    forward.run_due(turn)
    alignment.run_due(turn)


def quiet_until(now: int) -> int:
    """Nothing that happens from now on can make a site due before this: the next 23:00 or midnight."""
    return min(next_night(now), instant(day_of(now) + DAY))


def next_due(site: Site) -> int | None:
    times = []
    for asked in site[0].requests.values():
        if (time := forward.due_time(asked)) is not None:
            times.append(time)
    for point in site:
        if point.scan_at is not None:
            times.append(point.scan_at)
        for move in point.moves:
            for batch, _ in move.d0170_due.values():
                times.append(batch)
    return min(times) if times else None
