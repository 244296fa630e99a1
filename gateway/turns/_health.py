"""The one model of the DSP's health. No I/O; the time is passed in.

Every answer and failure comes here. Three things are learnt from them, from the gravest down:

    nothing is answered      Recovery   down, then recovering: capacity is cut and ramps back
    answers come late        Window     slow: requests in flight are limited
    some are shed            Pace       slow: their rate is limited

In each, what happens to one user alone is held against that user alone.
"""

import math
from collections.abc import Callable
from math import inf
from typing import Final

from gateway.admission import Admission, Limits
from gateway.admission.terms import EXEMPT, PRIORITY
from gateway.config import RecoverySettings
from gateway.turns._learning.gauge import Gauge, Load
from gateway.turns._learning.latency import Latency
from gateway.turns._learning.pace import Pace
from gateway.turns._learning.window import Window
from gateway.turns._peers import Learnt
from gateway.turns._ticket import FEW_LARGE, Room, Ticket
from gateway.turns.recovery import OUTAGE_STATUSES, DspState, Recovery

SHED_STATUSES: Final = OUTAGE_STATUSES | {429}
UNREACHED: Final = 0  # in place of a status: no connection, which no user's request can have caused

_OVERDUE_SECONDS: Final = 0.1
_SEEN_QUEUE_SECONDS: Final = 0.08
_CLOCK_STEP_SECONDS: Final = 1.0


class Health:
    """`now` never goes back. The wall clock is read for the ramp, since maintenance windows are dated."""

    def __init__(self, settings: RecoverySettings, limits: Limits, wall_clock: Callable[[], float]) -> None:
        self.recovery, self.limits, self._wall_clock = Recovery(settings), limits, wall_clock
        self._total = float(limits.total)
        self._latency, self.pace = Latency(), Pace()
        self._gauge = Gauge(self._latency)
        self.window, self._was_led = Window(self._latency, self._gauge), False
        self.suspect: str | None = None  # a user whose requests alone have been failing
        self._own = Recovery(settings)
        self._own_ramp: Admission | None = None
        self._own_limits = (limits, 1.0)
        self._clear_at = -inf  # when a DSP of exactly the configured capacity would have no queue
        self.learnt = Learnt()
        self.sent = self.answers = 0
        self._read_at: tuple[float, float] | None = None
        self._flooded, self._large_only, self._queue_seen_at = False, False, -inf

    def configure(self, settings: RecoverySettings, limits: Limits) -> None:
        self.recovery.settings, self.limits, self._total = settings, limits, float(limits.total)

    def _add_load(self, count: int, now: float) -> float:
        """Seconds of queue that a DSP of exactly the configured capacity would now have, up to one."""
        seconds = min(1.0, max(0.0, self._clear_at - now) + count / self._total)
        self._clear_at = now + seconds
        return seconds

    def left(self, ticket: Ticket, now: float, in_flight: float) -> None:
        count = 0 if ticket.turn == 3 else 1
        ticket.forgiven = self._add_load(count, now)  # bursts that the six promises allow
        self.sent += count
        if not ticket.large:
            self._latency.left(ticket, now, in_flight)

    def heard(self, ticket: Ticket, now: float, status: int, retry_after: float) -> None:
        if status == UNREACHED or status >= 400:  # an error may be given without joining the queue
            self._latency.failed(ticket, now)
            shed = status == UNREACHED or status in SHED_STATUSES
            self.pace.heard(ticket, now, shed, retry_after)
            if shed and ticket.in_flight > 0:
                self.window.ceiling.shed(ticket.in_flight)
            return
        if not ticket.large:
            self.answers += 1
            self._latency.answered(ticket, now)
        self.pace.heard(ticket, now, False, retry_after)

    def watch_for_outage(self, ticket: Ticket, status: int) -> None:
        if status == UNREACHED or (status > 500 and status in OUTAGE_STATUSES):
            self._failed(None if status == UNREACHED else ticket.user or None, self._wall_clock())
        elif self.recovery._troubled or self.suspect is not None:
            self._succeeded(self._wall_clock())

    def _failed(self, user: str | None, wall: float) -> None:
        self.recovery.failed(wall, user)
        if self.recovery.state(wall) == "down":
            self.suspect = None
        elif user and (user != self.suspect and (not self.suspect or self._own.state(wall) == "healthy")):
            self.suspect, self._own, self._own_ramp = user, Recovery(self.recovery.settings), None
        if user and user == self.suspect:
            self._own.failed(wall)

    def _succeeded(self, wall: float) -> None:
        self.recovery.succeeded(wall)
        self._own.succeeded(wall)
        if self._own.state(wall) == "healthy":
            self.suspect = None

    def ramp_wait(self, user: str, lane: str, now: float) -> int:
        """The Retry-After, if this request is held back by an outage of its user's own. Otherwise 0."""
        wall = self._wall_clock()
        if (share := self._own.share(wall)) >= self.recovery.share(wall):
            return 0
        if self._own_ramp is None or self._own_limits != (self.limits, share):
            self._own_ramp, self._own_limits = self._own_ramp or Admission(self.limits), (self.limits, share)
            self._own_ramp.configure(self.limits.during_recovery(share))
        if lane == PRIORITY:
            self._own_ramp.priority(user, now)
        elif lane != EXEMPT and user == self.suspect:
            return self._own_ramp.ordinary(user, now).retry_after
        return 0

    def follow_clock(self, now: float, *, forward_too: bool) -> None:
        """A step of the wall clock neither restarts a ramp nor hurries it."""
        wall = self._wall_clock()
        if self._read_at:
            step = wall - self._read_at[1] - (now - self._read_at[0])
            if wall < self._read_at[1] or (forward_too and abs(step) > _CLOCK_STEP_SECONDS):
                for recovery in (self.recovery, self._own):
                    recovery._follow_step(wall - step, step)
        self._read_at = (now, wall)

    def hear_others(self, sent: int, answers: int, now: float) -> None:
        self._add_load(sent, now)
        self._latency.answers += answers

    def review(self, now: float, load: Load, led: Learnt | None, *, flooded: bool, holding: bool) -> Room:
        """`led` is what another gateway has learnt for the cluster. The window is the cluster's too."""
        window, pace, gauge = self.window, self.pace, self._gauge
        if led:
            window.stand_by(now, load)
        else:
            if self._was_led and self.learnt.sure:
                window.take_over(self.learnt.lending, now)
            window.review(now, load, holding=holding)
        self._was_led = led is not None
        if gauge.delay > _SEEN_QUEUE_SECONDS:
            self._queue_seen_at = now
        queueing = now - self._queue_seen_at < 0.5 + gauge.round_trip_seconds
        if pace.review(
            now,
            gauge.round_trip_seconds,
            load.pressed_at,
            holding=holding,
            queueing=queueing,
            read_to=self._latency.read_to,
        ):
            window.note_shedding(now)
        most, lending = window.limits()
        learnt = self.learnt = led or Learnt(most, lending, window.sure, gauge.capacity, window.large)
        self._large_only = load.crowded and not flooded and not queueing
        self._flooded, limited = flooded, learnt.window < inf
        troubled = self._latency.overdue(now) > _OVERDUE_SECONDS or gauge.delay > gauge.queue_seconds
        room = Room(learnt.window, learnt.lending)
        room.flood = inf if limited else window.flood(load)
        room.large = learnt.large if learnt.sure else float(FEW_LARGE) if troubled or limited else inf
        room.pace, room.paced_user = pace.rate, pace.only
        room.refuses_owed = learnt.sure or pace.sure
        room.refuses_borrowed = room.refuses_owed or pace.rate < inf
        room.retry_after = math.ceil(max(1.0, pace.quiet_until - now))
        return room

    def note_window_full(self) -> None:
        """A window that an operator fixed leaves no queue to be seen, so the DSP is judged by its rate."""
        if 0 < self._gauge.capacity < 0.9 * self.limits.total:
            self.learnt = Learnt(sure=True, capacity=self._gauge.capacity)

    def start_afresh(self) -> None:
        self._latency, self.pace, self.learnt = Latency(), Pace(), Learnt()
        self._gauge = Gauge(self._latency)
        self.window = Window(self._latency, self._gauge)

    def forget_weakness(self) -> None:
        self.window.lift()
        self.pace.lift()
        self.learnt = Learnt()

    def capacity(self, part: float = 1.0) -> float | None:
        """Answers a second that a weak DSP can give a gateway with this part of the traffic."""
        queued = self.learnt.capacity * part if self.learnt.sure else inf
        paced = self.pace.capacity if self.pace.sure and self.pace.only is None else inf
        return min(queued, paced) if min(queued, paced) < inf else None

    def state(self) -> DspState:
        wall, allocations = self._wall_clock(), self.limits.allocations
        if (state := self.recovery.state(wall)) != "healthy":
            return state
        # With most of the traffic failing and no word from anyone else, operators should know.
        own_outage = self.suspect is not None and self._own.state(wall) == "down"
        if own_outage and 2 * allocations.get(self.suspect or "", 0) > sum(allocations.values()):
            return "down"
        return "slow" if self.is_slow else "healthy"

    @property
    def is_slow(self) -> bool:
        """Not if it is only outrun: by a flood, while doing all that it should, or by large requests."""
        outrun = self._flooded and self.learnt.capacity > 0.9 * self.limits.total
        return self.capacity() is not None and not outrun and not self._large_only
