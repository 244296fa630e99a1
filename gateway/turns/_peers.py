"""One window for a cluster. No I/O; the time is passed in.

Gateways that each learnt for themselves would take one another's queue for the DSP's distance. So each posts
a Report several times a second, and one of them, the leader, learns for all. Each may then have in flight
what it has now, plus its part of what the cluster has to spare. No request waits for any of this, and a
gateway that hears from nobody leads itself.
"""

from collections.abc import Iterable
from math import inf
from typing import Final, NamedTuple

_STALE_SECONDS: Final = 1.0  # several reports, even in an idle cluster
_GONE_SECONDS: Final = 10.0
_LEADERS_PART: Final = 0.2  # of the busiest gateway's traffic, which the leader needs to learn from


class Learnt(NamedTuple):
    """For the whole cluster."""

    window: float = inf
    lending: float = inf
    queue_is_confirmed: bool = False  # so the DSP is weak, or outrun
    capacity: float = 0.0
    large: float = inf


class Report(NamedTuple):
    node: str
    number: int  # rises with each report, so that no clocks need agree
    rate: float  # admitted, a second
    owed: float  # of those, with the first or second turn
    in_flight: float
    sent: int  # since it started, leaving out floods of the third turn
    answers: int  # likewise since it started
    pressed_ago: float
    lent_ago: float
    flooded: bool
    crowded: bool
    learnt: Learnt | None  # from the leader alone


class Peers:
    """What the other gateways add up to."""

    def __init__(self) -> None:
        self.count = 0
        self.rate = self.owed = self.in_flight = 0.0
        self.pressed_at = self.lent_at = -inf
        self.flooded = self.crowded = False
        self.leads = True
        self.learnt = Learnt()
        self._heard: dict[str, tuple[Report, float]] = {}
        self._heard_at = -inf

    def hear(self, own: Report, reports: Iterable[Report], now: float) -> tuple[int, int]:
        """How many requests the others have sent, and had answered, since they were last heard."""
        sent = answers = 0
        known, self._heard, self._heard_at = self._heard, {}, now
        for report in reports:
            if report.node != own.node:
                last, at = known.get(report.node, (report, now))
                if now - at <= _STALE_SECONDS:
                    sent, answers = sent + report.sent - last.sent, answers + report.answers - last.answers
                self._heard[report.node] = (report, at if report.number == last.number else now)
        others = [report for report, at in self._heard.values() if now - at <= _STALE_SECONDS]
        self._add_up(others, now)
        enough = _LEADERS_PART * max(report.rate for report in (own, *others))
        leader = max((own, *others), key=lambda r: (r.rate >= enough, r.learnt is not None, r.node))
        self.leads, self.learnt = leader is own, leader.learnt or self.learnt
        return sent, answers

    def gone(self, now: float) -> list[str]:
        return [node for node, (_, at) in self._heard.items() if now - at > _GONE_SECONDS]

    def expire(self, now: float) -> None:
        if self.count and now - self._heard_at > _STALE_SECONDS:
            self._add_up([], now)
            self.leads = True

    def _add_up(self, others: list[Report], now: float) -> None:
        self.count = len(others)
        self.rate, self.in_flight = sum(r.rate for r in others), sum(r.in_flight for r in others)
        self.owed = sum(r.owed for r in others)
        self.pressed_at = now - min((r.pressed_ago for r in others), default=inf)
        self.lent_at = now - min((r.lent_ago for r in others), default=inf)
        self.flooded, self.crowded = any(r.flooded for r in others), any(r.crowded for r in others)
