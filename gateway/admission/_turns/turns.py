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

from gateway.admission._ticket import DROPPED, ENDED, FEW_LARGE, REFUSED, SENT, WAITING, Room, Ticket
from gateway.admission._turns.line import Line
from gateway.admission._turns.shares import Shares
from gateway.admission.backlog import Backlog
from gateway.admission.terms import ALLOCATION, BORROWED, EXEMPT, PRIORITY, Limits

KINDS: Final = (PRIORITY, ALLOCATION, EXEMPT, BORROWED)
_ORDINARY: Final = (ALLOCATION, BORROWED)

# Turn 3 would starve behind allocations that the DSP cannot meet, and no critical command could be signed.
_THIRD_TURN_ONE_IN: Final = 12
# Requests that hang keep their places. One more goes now and then, to find out whether the DSP is back.
_TRICKLE_SECONDS: Final = 0.25
# Past a few, large requests in flight rise one by one, so that harm shows before they have every worker.
_LARGE_GAP_SECONDS: Final = 0.25
_NOTICED_WAIT_SECONDS: Final = 0.1
_OWN_PLACES: Final = 4
_MOST_TAKEN_ALONG: Final = 8
_LENT_SECONDS: Final = 0.5


class Turns:
    """`leaving` is called with each ticket as it is given its place."""

    def __init__(self, leaving: Callable[[Ticket, float], None]) -> None:
        self.room, self.wait_seconds = Room(), 0.5
        self.in_flight = self.large_in_flight = 0
        self.waiting = dict.fromkeys(KINDS, 0)
        self.any_waiting = 0
        self.reserve = 0.0  # priority requests a second that have the first turn
        self.pressed_at = -inf  # when a request was last refused, or kept waiting long enough to notice
        self.lent_at = -inf
        self._leaving = leaving
        self._allocations: Mapping[str, int] = {}
        self._longest_retry_after = 30
        self._in_flight_by_turn = [0] * 4
        self._lines = {
            1: Line(lambda _: 1),
            2: Line(lambda user: self._allocations.get(user, 1)),
            3: Line(lambda _: 1),
        }
        self._by_meter: dict[str, deque[Ticket]] = {}
        self._ordinary: dict[Ticket, None] = {}  # those waiting that can be refused, oldest first
        self._reserve, self._spare = Shares(1, least_rate=1), Shares(0.25, least_rate=0)
        self._lent: deque[float] = deque()
        self._backlogs: defaultdict[str, Backlog] = defaultdict(Backlog)
        self._tokens, self._filled_at = 0.0, -inf
        self._left_at = self._large_next_at = self._third_left_at = -inf
        self._refusing_since = self._refused_at = -inf
        self._since_third = self._large_waiting = 0
        self._large_reached = FEW_LARGE

    def configure(self, limits: Limits) -> None:
        self._allocations = self._reserve.weights = self._spare.weights = limits.allocations
        self._longest_retry_after = limits.max_retry_after_seconds

    @property
    def flooded(self) -> bool:
        return self._lines[3].waiting > 0

    @property
    def crowded(self) -> bool:
        """Whether a flood, of the third turn or of large requests, is being kept waiting."""
        return self.flooded or self._large_waiting > 0

    def ask(self, ticket: Ticket, now: float) -> None:
        """The ticket is then sent, refused or waiting."""
        room, kind = self.room, ticket.kind
        if room.window == room.pace == inf and kind in _ORDINARY and not (self.any_waiting or ticket.large):
            ticket.turn = 2
            self._send(ticket, now)
            return
        earlier: deque[Ticket] | tuple[()] = ()
        if self.any_waiting:
            earlier = self._by_meter.get(ticket.meter, ())
        turn = ticket.turn = self._turn_of(ticket, earlier, now)
        if kind == BORROWED and BORROWED in room.refuses and self._is_limited(ticket):
            if earlier or not self._lend(ticket, now):
                self._refuse(ticket, now)
            return
        if not self.any_waiting and self._may_go(ticket, now):
            self._send(ticket, now)
            return
        self._count_waiting(ticket, 1)
        self._by_meter.setdefault(ticket.meter, deque()).append(ticket)
        if kind in _ORDINARY:
            self._ordinary[ticket] = None
        # In turn 3 each SRV is a flow, so that a user's top-ups are not stuck behind its own supply checks.
        self._lines[turn].join(ticket, "large" if ticket.large else kind + ticket.srv if turn == 3 else "")
        self._give_places(now)

    def send_anyway(self, ticket: Ticket, now: float) -> None:
        ticket.turn = self._turn_of(ticket, (), now)
        self._send(ticket, now)

    def end(self, ticket: Ticket, now: float) -> None:
        """It has been answered, or its client has gone."""
        if ticket.state is SENT:
            ticket.state = ENDED
            self.in_flight -= 1
            self.large_in_flight -= ticket.large
            self._in_flight_by_turn[ticket.turn] -= 1
        elif ticket.state is WAITING:
            self._stop_waiting(ticket)
            ticket.state = DROPPED
            _wake(ticket)
        if self.any_waiting:
            self._give_places(now)

    def tick(self, now: float) -> None:
        """Call often while anything waits, and when the Room has changed."""
        self._give_places(now)
        # In a standing queue everyone would wait the whole time. Half serves as many, and sooner.
        standing = now - self._refused_at < 1 < self._refused_at - self._refusing_since
        due, overdue = now - self.wait_seconds / (2 if standing else 1), []
        for ticket in self._ordinary:
            if ticket.asked_at > due:
                break
            overdue.append(ticket)
        for ticket in overdue:
            if ticket.kind in self.room.refuses:
                if now - self._refused_at >= 1:
                    self._refusing_since = now
                self._refused_at = now
                self._stop_waiting(ticket)
                self._refuse(ticket, now)
            elif not ticket.large and self._by_meter[ticket.meter][0] is ticket:
                self._stop_waiting(ticket)
                self._send(ticket, now)

    def _turn_of(self, ticket: Ticket, earlier: deque[Ticket] | tuple[()], now: float) -> int:
        if ticket.kind == EXEMPT:
            return 3
        # What it would take along from turn 3, so that a flood to one meter cannot be hurried through.
        along = 0
        for other in earlier:
            along += other.turn == 3
            if along > _MOST_TAKEN_ALONG:
                return 3
        if ticket.kind == PRIORITY:
            self._reserve.rate = self.reserve
            return 1 if self._reserve.take(ticket.user, now, 1 + along) else 3
        return 2

    def _is_limited(self, ticket: Ticket) -> bool:
        return self.room.window < inf or self._is_paced(ticket)

    def _is_paced(self, ticket: Ticket) -> bool:
        return self.room.pace < inf and self.room.paced_user in (None, ticket.user)

    def _fill(self, now: float) -> float:
        """How full the pace's bucket is, from 0 to 1."""
        depth = 3 + 0.03 * self.room.pace
        self._tokens = min(depth, self._tokens + self.room.pace * (now - self._filled_at))
        self._filled_at = now
        return self._tokens / depth

    def _lend(self, ticket: Ticket, now: float) -> bool:
        lent = self._lent
        while lent and lent[0] <= now - _LENT_SECONDS:
            lent.popleft()
        self._spare.rate = len(lent) / _LENT_SECONDS
        in_share = self._spare.take(ticket.user, now)
        if not self._has_spare(ticket, now, in_share and not self.flooded):
            if in_share:
                self._spare.give_back(ticket.user)
            return False
        lent.append(now)
        self._send(ticket, now)
        return True

    def _has_spare(self, ticket: Ticket, now: float, in_share: bool) -> bool:
        if self._is_paced(ticket) and (self._lines[2].waiting or (not in_share and self._fill(now) < 0.75)):
            return False
        window, lending = self.room[:2]
        if window < inf and not in_share:
            lending -= min(window - lending, lending / 2) / 2
        elif self._spare.is_modest(ticket.user):  # it asks too seldom to win the last place from a flood
            lending = window
        return self.in_flight < lending and self._may_go(ticket, now)

    def _may_go(self, ticket: Ticket, now: float) -> bool:
        room, turn, large = self.room, ticket.turn, self.large_in_flight
        if ticket.large and turn != 1:
            too_soon = large >= self._large_reached and now < self._large_next_at
            if large >= room.large or (too_soon and not room.fixed):
                return False
        if turn == 3 and self._in_flight_by_turn[3] >= room.flood:
            return False
        if room.pace < inf and turn != 1 and self._is_paced(ticket):
            self._fill(now)
            if self._tokens < 1 and (room.paces_owed or ticket.kind == BORROWED):
                return False
        if self.in_flight < (room.lending if turn == 3 and not self._third_is_due(now) else room.window):
            return True
        if room.fixed:
            return False
        # Turn 1 has places of its own, which slow requests cannot take.
        own_place = turn == 1 and self._in_flight_by_turn[1] < max(_OWN_PLACES, room.window)
        return own_place or now - self._left_at >= _TRICKLE_SECONDS

    def _third_is_due(self, now: float) -> bool:
        return self._since_third >= _THIRD_TURN_ONE_IN - 1 and now - self._third_left_at >= self.wait_seconds

    def _give_places(self, now: float) -> None:
        def may_go(ticket: Ticket) -> bool:
            return self._may_go(ticket, now)

        while self.any_waiting:
            room = self.room
            full = self.in_flight >= room.window and now - self._left_at < _TRICKLE_SECONDS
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
            first = self._by_meter[ticket.meter][0]
            self._stop_waiting(first)
            first.turn = turn
            self._send(first, now)

    def _count_waiting(self, ticket: Ticket, count: int) -> None:
        self.waiting[ticket.kind] += count
        self.any_waiting += count
        self._lines[ticket.turn].waiting += count
        self._large_waiting += count * ticket.large

    def _stop_waiting(self, ticket: Ticket) -> None:
        self._count_waiting(ticket, -1)
        self._ordinary.pop(ticket, None)
        same_meter = self._by_meter[ticket.meter]
        same_meter.remove(ticket)
        if not same_meter:
            del self._by_meter[ticket.meter]

    def _send(self, ticket: Ticket, now: float) -> None:
        ticket.state, ticket.sent_at, self._left_at = SENT, now, now
        self.in_flight += 1
        self._in_flight_by_turn[ticket.turn] += 1
        if ticket.kind == BORROWED:
            self.lent_at = now
        if ticket.large:
            self.large_in_flight += 1
            if self.large_in_flight >= self._large_reached:
                self._large_reached = self.large_in_flight
                self._large_next_at = now + min(_LARGE_GAP_SECONDS, 3 / self.large_in_flight)
            elif self.large_in_flight == 1:
                self._large_reached = FEW_LARGE
        if self.room.pace < inf and self._is_paced(ticket):
            self._tokens = max(-1, self._tokens - 1)
        if now - ticket.asked_at > _NOTICED_WAIT_SECONDS:
            self.pressed_at = now
        self._leaving(ticket, now)
        if ticket.wake:
            _wake(ticket)

    def _refuse(self, ticket: Ticket, now: float) -> None:
        ticket.state, self.pressed_at, longest = REFUSED, now, self._longest_retry_after
        booked = self._backlogs[ticket.user].book(now, self._allocations.get(ticket.user, 1), longest)
        ticket.retry_after = min(longest, booked + self.room.retry_after - 1)
        _wake(ticket)


def _wake(ticket: Ticket) -> None:
    if wake := ticket.wake:
        ticket.wake = None
        wake()
