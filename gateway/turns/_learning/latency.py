"""Reads the length of the DSP's queue from its latency.

Requests are taken in cohorts, by when they left. A queue delays every request of a cohort, while a slow SRV,
a slow meter or a long tail delays only some. So the measure is how late the *quickest tenth* were, each
against the normal latency of its own SRV. That is known as soon as those few have been answered.
"""

from collections import Counter, defaultdict, deque
from collections.abc import Iterator
from itertools import pairwise
from math import inf
from operator import itemgetter
from statistics import fmean, median
from typing import Final, NamedTuple

from gateway.admission.terms import EXEMPT
from gateway.turns._ticket import Ticket

_TENTH: Final = 10
_READABLE: Final = 3  # requests, without which a cohort says nothing
_FEWEST: Final = 12  # timed in a cohort, so that its quickest tenth is more than one
_MOST: Final = 100  # likewise, and the answers after which the scatter is known
_TIMED_EVERY_SECONDS: Final = 0.001  # at the most, so that a high rate costs no more
_BATCH_SECONDS: Final = 0.008  # of that allowance may be saved, since requests often leave together
_SCARCE_SECONDS: Final = 0.03  # with no request timed, after which a flood's will do
_BLOCK: Final = 20  # answers from which an SRV's normal latency is taken
_SMOOTHING: Final = 0.25  # the weight of the latest block
_CHANCE: Final = 0.125  # of the scatter, by which a few blocks may be quicker with nothing changed
_FIRST_SCATTER: Final = 0.6  # of the mean latency, as with a long tail
_STALL_SECONDS: Final = 3.0  # longer than a pause that is best waited out
_OWN_PAUSE_SECONDS: Final = 0.5  # between ticks, after which the gateway's timings are worthless
_SPREAD_SECONDS: Final = 0.1  # below the rest of the tenth, a request met a different DSP


class _Cohort:
    def __init__(self, now: float, answers: int, failing: float) -> None:
        self.opened_at = self.closed_at = now
        self.answers_before, self.failing_before = answers, failing
        self.tickets: list[Ticket] = []


class Reading(NamedTuple):
    opened_at: float
    delay: float  # seconds over normal
    unexplained: float  # the part of it that a DSP of the configured capacity would not have had
    latency: float  # of the quickest tenth, less what such a DSP would have added
    in_flight: float  # as the quickest left
    answers: int  # since the cohort opened
    seconds: float  # likewise
    timed: int  # requests of the cohort
    failed: int  # likewise
    stalled: bool  # nothing has come back, so the delay is at least this

    @property
    def rate(self) -> float:
        return self.answers / self.seconds

    @property
    def normal(self) -> float:
        """The normal latency that `delay` is measured from."""
        return max(0.0, self.latency - self.unexplained)

    @property
    def unqueued(self) -> float:
        """How many of those in flight were not in the queue."""
        return max(0.0, self.in_flight - self.rate * max(0.0, self.delay))


def _lowest_tenth(ordered: list[float], spread: float = inf) -> float:
    """Their mean, leaving out any that lie more than `spread` below the rest."""
    last = len(ordered) // _TENTH
    return fmean([value for value in ordered[: last + 1] if value >= ordered[last] - spread])


def _taken(ticket: Ticket, now: float) -> float:
    """For a request not yet answered, the least that it can be."""
    return now - ticket.sent_at if ticket.seconds == inf else ticket.seconds


def _quickest(timed: list[tuple[float, Ticket]], spread: float = inf) -> float | None:
    """The figure for the quickest tenth, if those have been answered. It sorts the list."""
    timed.sort(key=itemgetter(0))
    if not timed or any(ticket.seconds == inf for _, ticket in timed[: len(timed) // _TENTH + 1]):
        return None
    return _lowest_tenth([value for value, _ in timed], spread)


class Latency:
    def __init__(self) -> None:
        self.cohort_seconds, self.error_seconds = 0.0, inf  # by which chance may move a reading
        self.may_lower = True  # not under a window, where readings must stay comparable
        self.answers = self._left = 0
        self.first_answer_at = self._first_left_at = inf
        self.scatter = 0.0  # how much two answers to the same SRV usually differ
        self.front_delay = 0.0  # of the latest request to leave that has been answered
        self.read_to = self.closed_to = -inf  # when the last cohort to be read, or closed, began to leave
        self._failing_seconds = 0.0  # that failed requests have been in flight, in all
        self._normal: dict[str, float] = {}
        self._usual: dict[str, float] = {}  # the quickest tenth, over the last few blocks
        self._blocks: defaultdict[str, list[float]] = defaultdict(list)
        self._open: _Cohort | None = None
        self._closed: deque[_Cohort] = deque()
        self._last_read: list[Ticket] = []
        self._behind: deque[Ticket] = deque()  # those that no later request has overtaken
        self._delay = self._stalled_for = 0.0
        self._read_at = self._overtaken_at = self._time_next_at = -inf

    def left(self, ticket: Ticket, now: float, *, protected: bool) -> None:
        """A flood may not meet the queue that top-ups meet, so it is timed only for want of anything else."""
        if self.answers < _MOST:
            # The first answers are the quickest, so at first the scatter is guessed from the mean latency.
            self._first_left_at, self._left = min(self._first_left_at, now), self._left + 1
            mean = ticket.in_flight * min(2.0, now - self._first_left_at) / self._left
            self.scatter = max(self.scatter, _FIRST_SCATTER * mean)
        if ticket.srv in self._normal:
            self._behind.append(ticket)
        if now < self._time_next_at + (0.0 if protected else _SCARCE_SECONDS):
            return
        self._time_next_at = max(self._time_next_at, now - _BATCH_SECONDS) + _TIMED_EVERY_SECONDS
        cohort = self._open = self._open or _Cohort(now, self.answers, self._failing_seconds)
        if len(cohort.tickets) < _MOST:
            cohort.tickets.append(ticket)
            cohort.closed_at, ticket.timed = now, True

    def answered(self, ticket: Ticket, now: float) -> None:
        self.answers, self.first_answer_at = self.answers + 1, min(self.first_answer_at, now)
        ticket.seconds = now - ticket.sent_at
        if ticket.sent_at > self._overtaken_at and ticket.kind != EXEMPT:
            self._overtaken_at = ticket.sent_at
            if ticket.srv in self._normal:
                self.front_delay = _net(ticket, now) - self._normal[ticket.srv]
        if ticket.timed and self._normal:
            self._learn(ticket.srv, ticket.seconds)

    def failed(self, ticket: Ticket, now: float) -> None:
        ticket.failed = True
        self._failing_seconds += now - ticket.sent_at

    def overdue(self, now: float) -> float:
        """How much later than the last reading the DSP is already known to be. It is the earliest warning."""
        while self._behind:
            first = self._behind[0]
            if not first.failed and first.sent_at > self._overtaken_at:
                allowed = self._normal[first.srv] + max(first.expected_queue_seconds, self._delay)
                return now - first.sent_at - allowed
            self._behind.popleft()
        return 0.0

    def _learn(self, srv: str, seconds: float) -> None:
        """Normal latency is only ever lowered here. Raising it takes evidence, so that it cannot creep."""
        block, normal = self._blocks[srv], self._normal.get(srv)
        # A new SRV is taken without the delay that known ones meet, which is no part of its normal latency.
        block.append(seconds - self._delay if normal is None else seconds)
        if len(block) == _BLOCK:
            # From one answer to the next, so that a queue that is growing or draining is not taken for it.
            self.scatter += _SMOOTHING * (median(abs(a - b) for a, b in pairwise(block)) - self.scatter)
            low = _lowest_tenth(sorted(self._blocks.pop(srv)))
            usual = self._usual.get(srv, self._normal.setdefault(srv, low))
            usual = self._usual[srv] = usual + _SMOOTHING * (low - usual)
            if self.may_lower:
                self._normal[srv] = min(self._normal[srv], usual + _CHANCE * self.scatter)

    def _learn_commonest(self, tickets: list[Ticket], now: float, delay: float) -> None:
        """With no known SRV to compare it with, it is taken to have met this delay."""
        for srv, _ in Counter(t.srv for t in tickets if t.srv not in self._normal).most_common(1):
            if (low := _quickest([(_taken(t, now), t) for t in tickets if t.srv == srv])) is not None:
                self._normal[srv] = low - delay

    def take_as_normal(self, delay: float) -> None:
        self._normal = {srv: normal + delay for srv, normal in self._normal.items()}
        self._delay -= delay
        self._usual.clear()

    def start_afresh(self) -> None:
        """Forgets all SRVs but one, since those first timed behind a changing queue cannot be compared."""
        self._normal, self._usual, self._blocks, self._behind = {}, {}, defaultdict(list), deque()
        self._learn_commonest(self._last_read, self._read_at, self._delay)

    def _has_enough(self, cohort: _Cohort) -> bool:
        ratio = self.scatter / self.error_seconds
        return len(cohort.tickets) >= min(_MOST, max(_FEWEST, int(ratio * ratio / 2)))

    def start_cohort(self) -> None:
        """So that requests from before and after a change are not mixed."""
        if self._open and self._has_enough(self._open):
            self._closed.append(self._open)
        self._open = None

    def readings(self, now: float) -> Iterator[Reading]:
        if now - self._read_at > _OWN_PAUSE_SECONDS:
            self._open, self._closed, self._behind = None, deque(), deque()
        self._read_at = now
        if cohort := self._open:
            longest = self.cohort_seconds if self._has_enough(cohort) else 1 + min(1.0, self.scatter)
            if now - cohort.opened_at >= longest:
                self._closed.append(cohort)
                self._open, self.closed_to = None, cohort.opened_at
        while self._closed:
            ready, reading = self._read(self._closed[0], now)
            if not ready:
                return
            self.read_to = self._closed.popleft().opened_at
            if reading:
                yield reading

    def _read(self, cohort: _Cohort, now: float) -> tuple[bool, Reading | None]:
        """Whether the cohort is done with, and what it showed."""
        live = [ticket for ticket in cohort.tickets if not ticket.failed]
        if len(live) < _READABLE:
            return True, None
        known = sum(ticket.srv in self._normal for ticket in live)
        if known < max(_READABLE, len(live) / _TENTH):
            self._learn_commonest(live, now, max(0.0, self._delay))
        # SRVs that are not yet due are left out, so that slow ones do not hold up the reading.
        seen, elapsed = {t.srv for t in live if t.seconds < inf}, now - cohort.closed_at
        due = {srv: normal for srv, normal in self._normal.items() if normal <= elapsed or srv in seen}
        found = [(_taken(t, now) - due[t.srv], t) for t in live if t.srv in due]
        spread = _SPREAD_SECONDS + self.scatter
        low = _quickest(found, spread) if len(found) >= max(_READABLE, min(known / 2, _FEWEST)) else None
        delay = elapsed - max(self._normal.values(), default=0) if low is None else low
        if low is None:
            if self._overtaken_at > cohort.closed_at + _STALL_SECONDS:  # they are lost, and the DSP is not
                return True, None
            if delay < max(self._delay, self._stalled_for) + _STALL_SECONDS:
                return False, None
            if len({ticket.user for ticket in live}) < 2:  # one user's requests may hang for its own reasons
                return True, None
            self._stalled_for, unexplained, latency, in_flight = delay, delay, delay, live[-1].in_flight
        else:
            self._delay, self._stalled_for, self._last_read = delay, 0.0, live
            unexplained = _lowest_tenth(sorted(_net(t, now) - due[t.srv] for _, t in found), spread)
            latency = _lowest_tenth(sorted(_net(t, now) for _, t in found), spread)
            in_flight = fmean(ticket.in_flight for _, ticket in found[: 2 * len(found) // _TENTH + 1])
        answers, seconds = self.answers - cohort.answers_before, max(now - cohort.opened_at, _BATCH_SECONDS)
        # Requests that the DSP turned away were in flight, but were never in its queue.
        in_flight = max(in_flight / 2, in_flight - (self._failing_seconds - cohort.failing_before) / seconds)
        counts = (answers, seconds, len(live), len(cohort.tickets) - len(live))
        return True, Reading(cohort.opened_at, delay, unexplained, latency, in_flight, *counts, low is None)


def _net(ticket: Ticket, now: float) -> float:
    return _taken(ticket, now) - ticket.expected_queue_seconds
