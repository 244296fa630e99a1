"""Whose turn it is at the DSP, given the Room there. No I/O, and the time is passed in.

A request leaves at once if there is a place for it. If not:

    turn 1     priority, within its user's share of the reserve     waits
    turn 2     inside an allocation, in proportion to allocations   waits a short time, then is refused
    turn 3     further priority requests, and transforms, by user   waits
    borrowed   is refused at once. The last places go to those who have had less than their share

Requests for one meter leave in the order in which they came: a turn goes to the earliest that is waiting.
"""

from collections import defaultdict, deque
from collections.abc import Callable, Mapping
from math import inf
from typing import Final

from gateway.admission.backlog import Backlog
from gateway.admission.terms import ALLOCATION, BORROWED, EXEMPT, PRIORITY, Limits
from gateway.turns._queueing.bucket import PaceBucket
from gateway.turns._queueing.large import LargeRamp
from gateway.turns._queueing.lending import Lending
from gateway.turns._queueing.line import FairQueue
from gateway.turns._queueing.shares import Shares
from gateway.turns._ticket import (
    APART,
    DROPPED,
    ENDED,
    FIRST,
    REFUSED,
    SECOND,
    SENT,
    THIRD,
    WAITING,
    Room,
    Ticket,
)

# Turn 3 would starve behind what the DSP cannot meet of the others, and no critical command could be signed.
_THIRD_TURN_ONE_IN: Final = 12
# Requests that hang keep their places. While nothing moves, one goes now and then, in case the DSP is back.
_TRICKLE_SECONDS: Final = 0.25
_NOTICED_WAIT_SECONDS: Final = 0.1  # a shorter one is no reason to keep a limit
_OWN_PLACES: Final = 4.0  # of turn 1, however small the window is
_MOST_TAKEN_ALONG: Final = 8  # more than any one job sends to a meter
_STANDING_WAIT: Final = 0.25  # of the whole. In a standing queue that serves as many, and sooner
_DRAIN_SAVED_SECONDS: Final = 0.015  # a few ticks' worth, or a late tick would slow the drain
_SPARE_TOKENS: Final = 0.75  # of a full bucket, before a pace lends to a user who is over its share


class Turns:
    """`released` is called with each ticket that is given its place from a queue."""

    def __init__(self, released: Callable[[Ticket, float], None]) -> None:
        self.room = Room()
        self.wait_seconds = 0.5  # until it is configured
        self.reserve = Shares(1.0, least_rate=1.0)  # of the priority requests that have the first turn
        self.in_flight = 0
        self.waiting = 0
        self.waiting_by_kind = dict.fromkeys((PRIORITY, ALLOCATION, EXEMPT, BORROWED), 0)
        self.pressed_at = -inf  # when a request was last refused, or kept waiting long enough to notice
        self.lent_at = -inf
        self._released = released
        self._allocations: Mapping[str, int] = {}
        self._longest_retry_after = 30
        self._first_in_flight = self._third_in_flight = 0
        self._queues = {turn: FairQueue() for turn in (FIRST, SECOND, THIRD)}
        self._by_meter: dict[str, deque[Ticket]] = {}
        self._ordinary: dict[Ticket, None] = {}  # those waiting that can be refused, oldest first
        self._bucket, self._large, self._lending = PaceBucket(), LargeRamp(), Lending()
        self._backlogs: defaultdict[str, Backlog] = defaultdict(Backlog)
        self._moved_at = self._third_moved_at = -inf  # the latter is also when turn 3 began to wait
        self._third_left_at = -inf  # in a place that turn 2 did not want
        self._refusing_since = self.refused_at = self._drained_to = -inf
        self._since_third = 0

    def configure(self, limits: Limits) -> None:
        self._allocations = self._queues[SECOND].weights = limits.allocations
        self.reserve.weigh(limits.allocations)
        self._lending.shares.weigh(limits.allocations)
        self._longest_retry_after = limits.max_retry_after_seconds

    @property
    def flooded(self) -> bool:
        return self._queues[THIRD].waiting > 0

    @property
    def crowded(self) -> bool:
        """Whether a flood, of the third turn or of large requests, is being kept waiting."""
        return self.flooded or self._large.waiting > 0

    def ask(self, ticket: Ticket, now: float) -> bool:
        """True if it leaves at once. Otherwise it is refused, or joins a queue and may soon be released."""
        room = self.room
        if ticket.ordinary and room.window == inf and room.pace == inf and not (self.waiting or ticket.large):
            self._send(ticket, now)
            return True
        earlier = self._by_meter.get(ticket.meter) if self.waiting else None
        if room.transforms_are_apart and ticket.kind == EXEMPT and earlier is None and not ticket.large:
            ticket.turn, ticket.state = APART, SENT
            return True
        turn = ticket.turn = self._turn_of(ticket, earlier, now)
        if ticket.borrowed and room.refuses_borrowed and (room.window < inf or room.paces(ticket)):
            if earlier is None and self._lend(ticket, now):
                return True
            self._refuse(ticket, now)
            return False
        if not self.waiting and self._may_go(ticket, now):
            self._send(ticket, now)
            return True
        if turn == THIRD and not self.flooded:
            self._third_moved_at = now
        self._count_waiting(ticket, 1)
        self._by_meter.setdefault(ticket.meter, deque()).append(ticket)
        if ticket.ordinary:
            self._ordinary[ticket] = None
        # In turn 3 each SRV is a flow, so that a user's top-ups are not stuck behind its own supply checks.
        flow = "large" if ticket.large else ticket.kind + ticket.srv if turn == THIRD else ""
        self._queues[turn].join(ticket, flow)
        self._give_places(now)
        return False

    def send_anyway(self, ticket: Ticket, now: float) -> None:
        ticket.turn = self._turn_of(ticket, None, now)
        self._send(ticket, now)

    def end(self, ticket: Ticket, now: float) -> None:
        """It has been answered, or its client has gone."""
        if ticket.turn == APART:
            ticket.state = ENDED
            return
        if ticket.state is SENT:
            ticket.state = ENDED
            self._count_in_flight(ticket, -1)
            if ticket.large:
                self._large.in_flight -= 1
        elif ticket.state is WAITING:
            self._stop_waiting(ticket)
            ticket.state = DROPPED
            _wake(ticket)
        if self.waiting:
            if ticket.state is ENDED:
                self._moved_at = now
            self._give_places(now)

    def tick(self, now: float) -> None:
        """Call often while anything waits, and when the Room has changed."""
        self._give_places(now)
        standing = now - self.refused_at < 1 < self.refused_at - self._refusing_since
        due, overdue = now - self.wait_seconds * (_STANDING_WAIT if standing else 1), []
        for ticket in self._ordinary:
            if ticket.asked_at > due:
                break
            overdue.append(ticket)
        for ticket in overdue:
            if self.room.refuses(ticket):
                if now - self.refused_at >= 1:
                    self._refusing_since = now
                self.refused_at = now
                self._stop_waiting(ticket)
                self._refuse(ticket, now)
            elif not ticket.large and self._by_meter[ticket.meter][0] is ticket:
                self._release(ticket, ticket.turn, now)

    def _turn_of(self, ticket: Ticket, earlier: deque[Ticket] | None, now: float) -> int:
        # What it would take along from turn 3, so that a flood to one meter cannot be hurried through.
        along = 0
        if earlier is not None:
            for other in earlier:
                if other.turn == THIRD:
                    along += 1
                    if along > _MOST_TAKEN_ALONG:
                        return THIRD
        if ticket.ordinary:
            return SECOND
        return FIRST if ticket.kind == PRIORITY and self.reserve.take(ticket.user, now, 1 + along) else THIRD

    def _lend(self, ticket: Ticket, now: float) -> bool:
        claimed = self._lending.claim(ticket.user, now)
        if self._has_spare(ticket, now, claimed and not self.flooded):
            self._lending.lent(now)
            self._send(ticket, now)
            return True
        if claimed:
            self._lending.shares.give_back(ticket.user)
        return False

    def _has_spare(self, ticket: Ticket, now: float, in_share: bool) -> bool:
        room = self.room
        if room.paces(ticket) and (
            self._queues[SECOND].waiting
            or (not in_share and self._bucket.fullness(room, now) < _SPARE_TOKENS)
        ):
            return False
        return self.in_flight < self._lending.stops_at(room, ticket.user, in_share) and self._may_go(
            ticket, now
        )

    def _may_go(self, ticket: Ticket, now: float) -> bool:
        room, turn = self.room, ticket.turn
        if turn != FIRST:
            if turn == SECOND and ticket.asked_at < now < self._drained_to:
                return False
            if ticket.large and not self._large.allows(room, now):
                return False
            if turn == THIRD and self._third_in_flight >= room.flood:
                return False
            if turn == THIRD and self._third_is_due(now):
                return self.in_flight < room.window or not room.fixed
            if (
                room.paces(ticket)
                and self._bucket.is_empty(room, now)
                and (room.paces_owed or ticket.borrowed)
            ):
                return False
        if self.in_flight < (room.lending if turn == THIRD else room.window):
            return True
        if room.fixed:
            return False
        # Turn 1 has places of its own, which slow requests cannot take, even while the window is halved.
        own_place = turn == FIRST and self._first_in_flight < max(_OWN_PLACES, 2 * room.window)
        return own_place or now - self._moved_at >= _TRICKLE_SECONDS

    def _third_is_due(self, now: float) -> bool:
        return self._since_third >= _THIRD_TURN_ONE_IN - 1 and now - self._third_left_at >= self.wait_seconds

    def _give_places(self, now: float) -> None:
        def may_go(ticket: Ticket) -> bool:
            return self._may_go(ticket, now)

        while self.waiting:
            room = self.room
            full = self.in_flight >= room.window and now - self._moved_at < _TRICKLE_SECONDS
            turns = [FIRST] if full else [FIRST, SECOND, THIRD]
            for turn in [THIRD, *turns] if self._third_is_due(now) else turns:
                if self._queues[turn].waiting and (ticket := self._queues[turn].next(may_go)):
                    break
            else:
                return
            self._release(self._by_meter[ticket.meter][0], turn, now)

    def _count_waiting(self, ticket: Ticket, count: int) -> None:
        self.waiting += count
        self.waiting_by_kind[ticket.kind] += count
        self._queues[ticket.turn].waiting += count
        if ticket.large:
            self._large.waiting += count

    def _count_in_flight(self, ticket: Ticket, count: int) -> None:
        self.in_flight += count
        if ticket.turn == FIRST:
            self._first_in_flight += count
        elif ticket.turn == THIRD:
            self._third_in_flight += count

    def _stop_waiting(self, ticket: Ticket) -> None:
        self._count_waiting(ticket, -1)
        self._ordinary.pop(ticket, None)
        same_meter = self._by_meter[ticket.meter]
        same_meter.remove(ticket)
        if not same_meter:
            del self._by_meter[ticket.meter]

    def _release(self, ticket: Ticket, turn: int, now: float) -> None:
        self._stop_waiting(ticket)
        if turn == THIRD:
            self._since_third, self._third_moved_at = 0, now
            if not self._queues[SECOND].waiting:
                self._third_left_at = now
        elif self.flooded and (turn == SECOND or now - self._third_moved_at >= self.wait_seconds):
            self._since_third += 1
        if turn == SECOND and ticket.asked_at < now:
            self._drained_to = max(self._drained_to, now - _DRAIN_SAVED_SECONDS) + 1 / self.room.drain
        ticket.turn = turn
        self._send(ticket, now)
        if now - ticket.asked_at > _NOTICED_WAIT_SECONDS:
            self.pressed_at = now
        self._released(ticket, now)
        _wake(ticket)

    def _send(self, ticket: Ticket, now: float) -> None:
        ticket.state = SENT
        ticket.sent_at = self._moved_at = now
        self._count_in_flight(ticket, 1)
        if ticket.borrowed:
            self.lent_at = now
        if ticket.large:
            self._large.sent(now)
        if self.room.paces(ticket):
            self._bucket.spend()

    def _refuse(self, ticket: Ticket, now: float) -> None:
        ticket.state, self.pressed_at, longest = REFUSED, now, self._longest_retry_after
        booked = self._backlogs[ticket.user].book(now, self._allocations.get(ticket.user, 1), longest)
        ticket.retry_after = min(longest, booked + self.room.retry_after - 1)
        _wake(ticket)


def _wake(ticket: Ticket) -> None:
    if wake := ticket.wake:
        ticket.wake = None
        wake()
