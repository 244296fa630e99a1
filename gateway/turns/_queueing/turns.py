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
from gateway.turns._queueing.line import Line
from gateway.turns._queueing.shares import Shares
from gateway.turns._ticket import DROPPED, ENDED, REFUSED, SENT, WAITING, Room, Ticket

# Turn 3 would starve behind allocations that the DSP cannot meet, and no critical command could be signed.
_THIRD_TURN_ONE_IN: Final = 12
# Requests that hang keep their places. While nothing moves, one goes now and then, in case the DSP is back.
_TRICKLE_SECONDS: Final = 0.25
_NOTICED_WAIT_SECONDS: Final = 0.1
_OWN_PLACES: Final = 4.0
_MOST_TAKEN_ALONG: Final = 8


class Turns:
    """`released` is called with each ticket that is given its place from a line."""

    def __init__(self, released: Callable[[Ticket, float], None]) -> None:
        self.room = Room()
        self.wait_seconds = 0.5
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
        self._lines = {1: Line(), 2: Line(), 3: Line()}
        self._by_meter: dict[str, deque[Ticket]] = {}
        self._ordinary: dict[Ticket, None] = {}  # those waiting that can be refused, oldest first
        self._bucket, self._large, self._lending = PaceBucket(), LargeRamp(), Lending()
        self._backlogs: defaultdict[str, Backlog] = defaultdict(Backlog)
        self._moved_at = self._third_left_at = -inf
        self._refusing_since = self.refused_at = -inf
        self._since_third = 0

    def configure(self, limits: Limits) -> None:
        self._allocations = self._lines[2].weights = limits.allocations
        self.reserve.weigh(limits.allocations)
        self._lending.shares.weigh(limits.allocations)
        self._longest_retry_after = limits.max_retry_after_seconds

    @property
    def flooded(self) -> bool:
        return self._lines[3].waiting > 0

    @property
    def crowded(self) -> bool:
        """Whether a flood, of the third turn or of large requests, is being kept waiting."""
        return self.flooded or self._large.waiting > 0

    def ask(self, ticket: Ticket, now: float) -> bool:
        """True if it leaves at once. Otherwise it is refused, or joins a line and may soon be released."""
        room = self.room
        if ticket.ordinary and room.window == inf and room.pace == inf and not (self.waiting or ticket.large):
            ticket.turn = 2
            self._send(ticket, now)
            return True
        earlier = self._by_meter.get(ticket.meter) if self.waiting else None
        turn = ticket.turn = self._turn_of(ticket, earlier, now)
        if ticket.borrowed and room.refuses_borrowed and (room.window < inf or room.paces(ticket)):
            if earlier is None and self._lend(ticket, now):
                return True
            self._refuse(ticket, now)
            return False
        if not self.waiting and self._may_go(ticket, now):
            self._send(ticket, now)
            return True
        self._count_waiting(ticket, 1)
        self._by_meter.setdefault(ticket.meter, deque()).append(ticket)
        if ticket.ordinary:
            self._ordinary[ticket] = None
        # In turn 3 each SRV is a flow, so that a user's top-ups are not stuck behind its own supply checks.
        flow = "large" if ticket.large else ticket.kind + ticket.srv if turn == 3 else ""
        self._lines[turn].join(ticket, flow)
        self._give_places(now)
        return False

    def send_anyway(self, ticket: Ticket, now: float) -> None:
        ticket.turn = self._turn_of(ticket, None, now)
        self._send(ticket, now)

    def end(self, ticket: Ticket, now: float) -> None:
        """It has been answered, or its client has gone."""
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
        # In a standing queue everyone would wait the whole time. A quarter serves as many, and sooner.
        standing = now - self.refused_at < 1 < self.refused_at - self._refusing_since
        due, overdue = now - self.wait_seconds / (4 if standing else 1), []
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
                if other.turn == 3:
                    along += 1
                    if along > _MOST_TAKEN_ALONG:
                        return 3
        if ticket.ordinary:
            return 2
        return 1 if ticket.kind == PRIORITY and self.reserve.take(ticket.user, now, 1 + along) else 3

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
            self._lines[2].waiting or (not in_share and self._bucket.fullness(room, now) < 0.75)
        ):
            return False
        return self.in_flight < self._lending.stops_at(room, ticket.user, in_share) and self._may_go(
            ticket, now
        )

    def _may_go(self, ticket: Ticket, now: float) -> bool:
        room, turn = self.room, ticket.turn
        if turn != 1:
            if ticket.large and not self._large.allows(room, now):
                return False
            if turn == 3 and self._third_in_flight >= room.flood:
                return False
            if (
                room.paces(ticket)
                and self._bucket.is_empty(room, now)
                and (room.paces_owed or ticket.borrowed)
            ):
                return False
        if self.in_flight < (room.lending if turn == 3 and not self._third_is_due(now) else room.window):
            return True
        if room.fixed:
            return False
        # Turn 1 has places of its own, which slow requests cannot take, even while the window is halved.
        own_place = turn == 1 and self._first_in_flight < max(_OWN_PLACES, 2 * room.window)
        return own_place or now - self._moved_at >= _TRICKLE_SECONDS

    def _third_is_due(self, now: float) -> bool:
        return self._since_third >= _THIRD_TURN_ONE_IN - 1 and now - self._third_left_at >= self.wait_seconds

    def _give_places(self, now: float) -> None:
        def may_go(ticket: Ticket) -> bool:
            return self._may_go(ticket, now)

        while self.waiting:
            room = self.room
            full = self.in_flight >= room.window and now - self._moved_at < _TRICKLE_SECONDS
            for turn in (1,) if full else (1, 3, 2) if self._third_is_due(now) else (1, 2, 3):
                if self._lines[turn].waiting and (ticket := self._lines[turn].next(may_go)):
                    break
            else:
                return
            if turn == 2 and self.flooded:
                self._since_third += 1
            elif turn == 3:
                self._since_third = 0
                if not self._lines[2].waiting:
                    self._third_left_at = now
            self._release(self._by_meter[ticket.meter][0], turn, now)

    def _count_waiting(self, ticket: Ticket, count: int) -> None:
        self.waiting += count
        self.waiting_by_kind[ticket.kind] += count
        self._lines[ticket.turn].waiting += count
        if ticket.large:
            self._large.waiting += count

    def _count_in_flight(self, ticket: Ticket, count: int) -> None:
        self.in_flight += count
        if ticket.turn == 1:
            self._first_in_flight += count
        elif ticket.turn == 3:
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
