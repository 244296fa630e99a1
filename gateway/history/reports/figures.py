"""A report's figures, as plain rows that every format shows.

For one user's section each digest is cut down to that user as it is read, so nothing after that point
has anyone else's figures to give away.
"""

import time
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from datetime import date
from typing import Any, Final

from gateway.admission.terms import ALLOCATION_EXCEEDED, OUTCOMES, THROTTLED
from gateway.control import spells
from gateway.control.changes import Order
from gateway.history._reasons import causes, in_words, meaning, reasons_in, rejection_rows
from gateway.history.digest import Digest, Totals, merged, totals_of
from gateway.history.reports._coverage import Coverage
from gateway.history.reports._outlook import Outlook
from gateway.history.reports.period import Period, uk
from gateway.history.store import HOUR, MINUTE, SECOND, Event, History
from gateway.proxy import OTHERS, largest

MOST_EVENTS_IN_DETAIL: Final = 50
REPEAT_BREACH_DAYS: Final = 3
_MOSTLY: Final = 0.99  # a few answers always fall just outside a period

Row = dict[str, Any]
_Days = defaultdict[str, set[date]]

_COUNTS: Final = ("requests", "within_allocation", *OUTCOMES[1:], "would_throttle")
USER_COLUMNS: Final = (
    "user",
    "allocation",
    "peak",
    "seconds_over",
    *_COUNTS,
    "days_refused",
    "breaches",
    "days_breached",
    "rejected",
    "why",
)
SRV_COLUMNS: Final = ("srv", *_COUNTS, "why")
DAY_COLUMNS: Final = (
    "date",
    "capacity",
    "peak_demand",
    "peak_percent",
    "admitted",
    "throttled",
    "would_throttle",
)
EVENT_COLUMNS: Final = (
    "start",
    "end",
    "seconds",
    "peak_demand",
    "capacity",
    "throttled",
    "would_throttle",
    "cause",
    "why",
)


@dataclass(frozen=True)
class Point:
    at: int
    capacity: int
    peak: int
    totals: Totals
    rejected: int = 0
    dsp_capacity: int = 0


@dataclass(frozen=True)
class Report:
    period: Period
    user: str | None
    summary: Row
    users: list[Row]
    srvs: list[Row]
    days: list[Row]
    events: list[Row]
    span: int  # of each point
    points: list[Point]
    reasons: list[Row] = field(default_factory=list)
    rejections: list[Row] = field(default_factory=list)
    overrides: list[Row] = field(default_factory=list)
    response_codes: list[Row] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # on what the figures leave out
    outlook: Outlook | None = None
    made_up: bool = False

    @property
    def repeat_breachers(self) -> list[Row]:
        return [row for row in self.users if row["days_breached"] >= REPEAT_BREACH_DAYS]

    def as_json(self) -> Row:
        return {
            "from": uk(self.period.start),
            "to": uk(self.period.end),
            "summary": self.summary,
            "users": self.users,
            "srvs": self.srvs,
            "days": self.days,
            "events": self.events,
            "repeat_breachers": [row["user"] for row in self.repeat_breachers],
            "reasons": self.reasons,
            "rejections": self.rejections,
            "overrides": self.overrides,
            "response_codes": self.response_codes,
            "notes": self.notes,
            "outlook": self.outlook and self.outlook.as_json(),
            "made_up": self.made_up,
        }


def _counts_by(digest: Digest, part: int) -> dict[str, Row]:
    rows: defaultdict[str, Row] = defaultdict(lambda: dict.fromkeys((*_COUNTS, "breaches"), 0) | {"why": ""})
    reasons: defaultdict[str, Counter[str]] = defaultdict(Counter)
    for key, count in digest.counts.items():
        row, outcome, reason = rows[key[part]], key[2], key[3]
        row["requests"] += count
        row[outcome if outcome in row else "within_allocation"] += count
        if reason:
            reasons[key[part]][reason] += count
            row["would_throttle"] += count * (outcome != THROTTLED)
    for name, counted in reasons.items():
        rows[name] |= {"breaches": counted[ALLOCATION_EXCEEDED], "why": in_words(counted)}
    return rows


def _worst_first(rows: Iterable[Row]) -> list[Row]:
    return sorted(
        rows, key=lambda row: [-row[n] for n in ("breaches", "throttled", "would_throttle", "requests")]
    )


def _user_rows(digest: Digest, refused_on: _Days, breached_on: _Days) -> list[Row]:
    counts, rejected = _counts_by(digest, 0), Counter[str]()
    for (_, sender, _), count in digest.rejections.items():
        rejected[sender] += count
    return _worst_first(
        {
            "user": user,
            **standing._asdict(),
            **counts[user],
            "days_refused": len(refused_on[user]),
            "days_breached": len(breached_on[user]),
            "rejected": rejected[user],
        }
        for user, standing in sorted(digest.users.items())
    )


def _reason_rows(digest: Digest) -> list[Row]:
    rows: dict[tuple[str, str], Row] = {}
    for (user, _, outcome, reason), count in digest.counts.items():
        if reason:
            blank = {
                "user": user,
                "reason": reason,
                "meaning": meaning(reason),
                "throttled": 0,
                "would_throttle": 0,
            }
            rows.setdefault((user, reason), blank)[
                "throttled" if outcome == THROTTLED else "would_throttle"
            ] += count
    return sorted(rows.values(), key=lambda row: (-row["throttled"], -row["would_throttle"], row["user"]))


def _override_rows(orders: Iterable[Order], period: Period, user: str | None) -> list[Row]:
    """A user is not told who set its override or why, as the reason may speak of other users."""
    return [
        {"user": order.user, "allocation": order.value, "start": uk(int(order.set_at)), "end": uk(int(until))}
        | ({"by": order.actor, "reason": order.reason} if user is None else {})
        for order, until in spells(orders, period.start, period.end)
        if user in (None, order.user)
    ]


def _summary(digest: Digest, user: str | None) -> Row:
    reasons = reasons_in({key: count for key, count in digest.counts.items() if key[2] == THROTTLED})
    row = {"peak_demand": digest.peak_demand, "capacity": digest.total, **totals_of(digest.counts)._asdict()}
    row |= {"reasons": dict(reasons), "why": in_words(reasons_in(digest.counts))}
    row["rejected"] = sum(digest.rejections.values())
    if user is None:
        row |= {"reserve": digest.total - digest.available, "dsp": digest.dsp.figures()}
        row |= {name: getattr(digest, name) for name in ("peak_priority", "past_reserve", "dsp_errors")}
    else:
        row["allocation"] = digest.total
    return row


def _event_row(event: Event, reasons: Mapping[str, int], digest: Digest | None, user: str | None) -> Row:
    row = event._asdict() | {
        "start": uk(event.start),
        "end": uk(event.end),
        "seconds": event.end - event.start,
        "why": in_words(reasons),
        **causes(reasons),
    }
    if digest is None:
        return row
    refused: list[Row] = [
        {"user": u, "srv": srv, "reason": why, "meaning": meaning(why), "count": n}
        for (u, srv, _, why), n in digest.counts.items()
        if why
    ]
    over = [
        {"user": name, **standing._asdict()}
        for name, standing in digest.users.items()
        if standing.seconds_over
    ]
    return (
        row
        | _summary(digest, user)
        | {
            "over_allocation": sorted(over, key=lambda each: -each["peak"]),
            "refused": sorted(refused, key=lambda each: -each["count"]),
        }
    )


class _Reader:
    def __init__(self, history: History, user: str | None) -> None:
        self._history, self._user = history, user

    def digests(self, start: int, end: int, span: int) -> Iterator[Digest]:
        for digest in self._history.digests(start, end, span):
            if self._user is None:
                yield digest
            elif self._user in digest.users:
                yield digest.only(self._user)

    def events(self, period: Period, refused_in_hours: set[int]) -> list[Row]:
        """The largest get detail. A user sees only those in which it was refused, and only its own part."""
        events = self._history.events(period.start, period.end)
        if self._user is not None:
            events = [
                e
                for e in events
                if not refused_in_hours.isdisjoint(range(e.start // HOUR, e.end // HOUR + 1))
            ]
        by_size = sorted(events, key=lambda event: -event.throttled - event.would_throttle)
        detailed = set(
            by_size[: 0 if period.is_month else MOST_EVENTS_IN_DETAIL] if self._user is None else events
        )
        rows = []
        for event in events:
            digest = None
            if event in detailed:
                digest = merged(
                    0, self.digests(max(event.start, period.start), min(event.end, period.end), HOUR)
                )
            reasons = reasons_in(digest.counts) if digest else self._history.reasons(event)
            row = _event_row(event, reasons, digest, self._user)
            if self._user is None or row["refused"]:
                rows.append(row)
        return rows

    def timeline(self, period: Period, hours: list[Point]) -> tuple[int, list[Point]]:
        """The finest points that make a chart of sensible size."""
        span, points = HOUR, hours
        for finer, longest in ((MINUTE, 26 * HOUR), (SECOND, 20 * MINUTE)):
            busy = [point.at for point in points if _size(point)]
            if not busy or period.is_month or busy[-1] + span - busy[0] > longest:
                break
            start, end = max(busy[0], period.start), min(busy[-1] + span, period.end)
            found = [_point(digest) for digest in self.digests(start, end, finer)]
            if sum(map(_size, found)) < sum(map(_size, points)):
                break  # some of the finer records have been let go
            span, points = finer, found
        return span, points


def _point(digest: Digest) -> Point:
    totals, rejected = totals_of(digest.counts), sum(digest.rejections.values())
    return Point(digest.at, digest.total, digest.peak_demand, totals, rejected, digest.dsp.capacity)


def _size(point: Point) -> int:
    return point.totals.demand + point.rejected


def _day_rows(hours: list[Point], user: str | None) -> list[Row]:
    by_day: defaultdict[date, list[Point]] = defaultdict(list)
    for point in hours:
        if point.capacity:
            by_day[uk(point.at).date()].append(point)
    rows = []
    for day, points in by_day.items():
        top = max(points, key=lambda point: point.peak)
        sums = [sum(getattr(point.totals, name) for point in points) for name in DAY_COLUMNS[4:]]
        values = (day, top.capacity, top.peak, round(100 * top.peak / top.capacity), *sums)
        allocation = {} if user is None else {"allocation": top.capacity}
        rows.append(dict(zip(DAY_COLUMNS, values, strict=True)) | allocation)
    return rows


def _notes(
    history: History, period: Period, whole: Digest, events: list[Row], user: str | None
) -> Iterator[str]:
    coverage = Coverage(history, period, time.time())
    yield from coverage.of_its_edges()
    if user is not None:
        return  # the rest are made from everyone's records
    yield from coverage.of_its_gaps(whole.minutes_off)
    if any(event["start"] < uk(period.start) or event["end"] > uk(period.end) for event in events):
        yield "An event runs past an end of the period, so its times and totals may cover more."
    if len(events) > MOST_EVENTS_IN_DETAIL and not period.is_month:
        yield f"Only the {MOST_EVENTS_IN_DETAIL} largest of the {len(events):,} events are given in detail."
    if any(sender == OTHERS for _, sender, _ in largest(whole.rejections, whole.users)):
        yield f"Some rejected senders are counted only as {OTHERS}, so a named one's count may be low."
    if ALLOCATION_EXCEEDED in reasons_in(whole.counts) and whole.peak_demand <= whole.available:
        yield (
            "There were refusals though no second of the clock was over available capacity. Admission counts "
            "any stretch of one second, which can hold more, and it lends nothing if borrowing is off."
        )
    passed = sum(count for key, count in whole.counts.items() if key[2] != THROTTLED)
    if 0 < (coded := sum(whole.response_codes.values())) < passed * _MOSTLY:
        yield f"A ResponseCode was recorded for only {coded:,} of the {passed:,} requests that passed."


def make_report(
    history: History, period: Period, user: str | None = None, orders: Iterable[Order] = ()
) -> Report:
    """`orders` are those of the audit log, from which the overrides in force are worked out."""
    reader, whole, hours = _Reader(history, user), Digest(period.start), []
    refused_on, breached_on, refused_in_hours = _Days(set), _Days(set), set()
    for digest in reader.digests(period.start, period.end, HOUR):
        whole.add(digest)
        hours.append(_point(digest))
        day = uk(digest.at).date()
        for name, reason in {(key[0], key[3]) for key in digest.counts if key[3]}:
            refused_on[name].add(day)
            refused_in_hours.add(digest.at // HOUR)
            if reason == ALLOCATION_EXCEEDED:
                breached_on[name].add(day)
    events = reader.events(period, refused_in_hours)
    return Report(
        period,
        user,
        _summary(whole, user),
        _user_rows(whole, refused_on, breached_on),
        _worst_first({"srv": srv, **row} for srv, row in _counts_by(whole, 1).items()),
        _day_rows(hours, user),
        events,
        *reader.timeline(period, hours),
        _reason_rows(whole),
        rejection_rows(largest(whole.rejections, whole.users)),
        _override_rows(orders, period, user),
        [{"code": code, "count": count} for code, count in Counter(whole.response_codes).most_common()],
        list(_notes(history, period, whole, events, user)),
        Outlook(history, period.end) if period.is_month and user is None else None,
        history.is_made_up,
    )
