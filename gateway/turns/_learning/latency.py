"""Reads the length of the DSP's queue from its latency.

Requests are taken in cohorts, by when they left. A queue delays every request of a cohort, while a slow SRV,
a slow meter or a long tail delays only some. So the measure is how late the *quickest tenth* were, each
against the normal latency of its own SRV. That is known as soon as those few have been answered.
"""

from bisect import bisect_left
from collections import Counter, defaultdict, deque
from collections.abc import Iterator
from itertools import pairwise
from math import inf
from operator import itemgetter
from statistics import fmean, median
from typing import Final, NamedTuple

from gateway.turns._ticket import Ticket

_FEWEST: Final = 12  # requests timed in a cohort
_MOST: Final = 100
_TIMED_EVERY_SECONDS: Final = 0.001  # at the most, so that a high rate costs no more
_BLOCK: Final = 20  # answers from which an SRV's normal latency is taken
_SETTLED_AFTER: Final = 100  # answers
_STALL_SECONDS: Final = 3.0
_OWN_PAUSE_SECONDS: Final = 0.5
_SPREAD_SECONDS: Final = 0.1


class _Cohort:
    def __init__(self, now: float, answers: int, failing: float) -> None:
        self.opened_at = self.closed_at = now
        self.answers_before = answers
        self.failing_before = failing
        self.tickets: list[Ticket] = []
        self.cut_short = False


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
    def forgiven(self) -> float:
        return self.delay - self.unexplained

    @property
    def normal(self) -> float:
        """The normal latency that `delay` is measured from."""
        return max(0.0, self.latency - self.unexplained)

    def shifted(self, seconds: float) -> "Reading":
        """As it would read if normal latency were this much higher."""
        return self._replace(delay=self.delay - seconds, unexplained=self.unexplained - seconds)

    @property
    def unqueued(self) -> float:
        """How many of those in flight were not in the queue."""
        return max(0.0, self.in_flight - self.rate * max(0.0, self.delay))


def _lowest_tenth(ordered: list[float], spread: float = inf) -> float:
    """Their mean, leaving out any that lie more than `spread` below the rest: those met a different DSP."""
    last = len(ordered) // 10
    tenth = [value for value in ordered[: last + 1] if value >= ordered[last] - spread]
    return sum(tenth) / len(tenth)


def _taken(ticket: Ticket, now: float) -> float:
    """For a request not yet answered, the least that it can be."""
    return now - ticket.sent_at if ticket.seconds == inf else ticket.seconds


def _quickest(timed: list[tuple[float, Ticket]], spread: float = inf) -> float | None:
    """The figure for the quickest tenth, if those have been answered. It sorts the list."""
    timed.sort(key=itemgetter(0))
    if not timed or any(ticket.seconds == inf for _, ticket in timed[: len(timed) // 10 + 1]):
        return None
    return _lowest_tenth([value for value, _ in timed], spread)


class Latency:
    def __init__(self) -> None:
        self.cohort_seconds = 0.0
        self.may_lower = True  # not under a window, where readings must stay comparable
        self.answers = 0
        self._failing_seconds = 0.0  # that failed requests have been in flight, in all
        self.first_answer_at = inf
        self.scatter = 0.0  # how much two answers to the same SRV usually differ
        self.front_delay = 0.0  # of the latest request to leave that has been answered
        self._normal: dict[str, float] = {}
        self._usual: dict[str, float] = {}  # the quickest tenth, over the last few blocks
        self._blocks: dict[str, list[float]] = {}
        self._first: defaultdict[str, list[tuple[Ticket, float]]] = defaultdict(list)  # of each new SRV
        self.read_to = -inf  # when the last cohort that was read began to leave
        self._error_seconds, self._left, self._first_left_at = 0.08, 0, inf
        self._open: _Cohort | None = None
        self._closed: deque[_Cohort] = deque()
        self._last_read: list[Ticket] = []
        self._behind: deque[Ticket] = deque()  # those that no later request has overtaken
        self._delay = self._stalled_for = 0.0
        self._read_at = self._overtaken_at = self._time_next_at = -inf

    def left(self, ticket: Ticket, now: float, in_flight: float) -> None:
        if self.answers < _SETTLED_AFTER:
            # The first answers are the quickest, so at first the scatter is guessed from the mean latency.
            self._first_left_at, self._left = min(self._first_left_at, now), self._left + 1
            self.scatter = max(
                self.scatter, 0.6 * in_flight * min(2.0, now - self._first_left_at) / self._left
            )
        if now >= self._time_next_at:
            self._time(ticket, now, in_flight)

    def _time(self, ticket: Ticket, now: float, in_flight: float) -> None:
        # A few may be timed together, since requests often leave in batches.
        self._time_next_at = max(self._time_next_at, now - 8 * _TIMED_EVERY_SECONDS) + _TIMED_EVERY_SECONDS
        if (cohort := self._open) is None:
            cohort = self._open = _Cohort(now, self.answers, self._failing_seconds)
        if len(cohort.tickets) < _MOST:
            cohort.tickets.append(ticket)
            cohort.closed_at, ticket.in_flight = now, in_flight
            if ticket.group in self._normal:
                self._behind.append(ticket)

    def answered(self, ticket: Ticket, now: float) -> None:
        self.answers += 1
        if now < self.first_answer_at:
            self.first_answer_at = now
        if is_front := ticket.sent_at > self._overtaken_at:
            self._overtaken_at = ticket.sent_at
        if ticket.in_flight > 0:
            ticket.seconds = now - ticket.sent_at
            if ticket.group in self._normal:
                if is_front:
                    self.front_delay = ticket.seconds - self._normal[ticket.group] - ticket.forgiven
                self._learn(ticket.group, ticket.seconds)

    def failed(self, ticket: Ticket, now: float) -> None:
        ticket.failed = True
        self._failing_seconds += now - ticket.sent_at

    def overdue(self, now: float) -> float:
        """How much later than the last reading the DSP is already known to be. It is the earliest warning."""
        behind = self._behind
        while behind and (behind[0].failed or behind[0].sent_at <= self._overtaken_at):
            behind.popleft()
        if not behind:
            return 0.0
        first = behind[0]
        return now - first.sent_at - self._normal[first.group] - max(first.forgiven, self._delay)

    def _learn(self, group: str, seconds: float) -> None:
        """Normal latency is only ever lowered here. Raising it takes evidence, so that it cannot creep."""
        block = self._blocks.setdefault(group, [])
        block.append(seconds)
        if len(block) == _BLOCK:
            # From one answer to the next, so that a queue that is growing or draining is not taken for it.
            scatter = median(abs(one - other) for one, other in pairwise(block))
            low = _lowest_tenth(sorted(block))
            self.scatter += (scatter - self.scatter) / 4
            usual = self._usual[group] = (low + 4 * self._usual.get(group, self._normal[group])) / 5
            if self.may_lower:  # by more than chance would give, for one block or for several
                if low + max(scatter, self.scatter) / 2 < self._normal[group]:
                    self._normal[group] = low
                self._normal[group] = min(self._normal[group], usual + self.scatter / 8)
            block.clear()

    def _learn_alone(self, live: list[Ticket], now: float) -> None:
        """With no known SRV to compare them with, the commonest is taken to have met the latest delay."""
        ((group, _),) = Counter(t.group for t in live if t.group not in self._normal).most_common(1)
        if (low := _quickest([(_taken(t, now), t) for t in live if t.group == group])) is not None:
            self._normal[group] = low - max(0.0, self._delay)

    def _note_newcomers(self, live: list[Ticket], now: float) -> None:
        """Each with the delay that known SRVs met just then, which is no part of its normal latency."""
        known = [(t.sent_at, _taken(t, now) - self._normal[t.group]) for t in live if t.group in self._normal]
        for ticket in live:
            if ticket.group not in self._normal and len(first := self._first[ticket.group]) < _BLOCK:
                at = bisect_left(known, (ticket.sent_at,))
                near = (excess for _, excess in known[max(0, at - 5) : at + 5])
                first.append((ticket, max(self._delay, min(near))))

    def _learn_newcomers(self, now: float) -> None:
        for group, first in list(self._first.items()):
            timed = [(_taken(ticket, now) - delay, ticket) for ticket, delay in first if not ticket.failed]
            if group in self._normal or not timed:
                del self._first[group]
            elif len(first) < _BLOCK and self.read_to < first[0][0].sent_at + 0.5:
                continue
            elif (low := _quickest(timed)) is not None:
                self._normal[group] = low

    def aim_for(self, error_seconds: float, cohort_seconds: float) -> None:
        """Makes cohorts large enough that chance moves a reading by about this much."""
        self._error_seconds, self.cohort_seconds = error_seconds, cohort_seconds

    @property
    def _wanted(self) -> int:
        return min(_MOST, max(_FEWEST, int((0.7 * self.scatter / self._error_seconds) ** 2)))

    def take_as_normal(self, delay: float) -> None:
        self._normal = {group: normal + delay for group, normal in self._normal.items()}
        self._delay -= delay
        self._usual.clear()

    def start_afresh(self) -> None:
        """Forgets all SRVs but one, since those first timed behind a changing queue cannot be compared."""
        if answered := [ticket for ticket in self._last_read if ticket.seconds < inf]:
            ((group, _),) = Counter(ticket.group for ticket in answered).most_common(1)
            same = [_taken(ticket, self._read_at) for ticket in self._last_read if ticket.group == group]
            self._normal = {group: _lowest_tenth(sorted(same)) - self._delay}
            self._usual.clear()
            self._behind.clear()
            self._first.clear()

    def start_cohort(self) -> None:
        """So that requests from before and after a change are not mixed."""
        if self._open and len(self._open.tickets) >= self._wanted:
            self._closed.append(self._open)
        if self._closed:
            self._closed[-1].cut_short = True
        self._open = None

    def readings(self, now: float) -> Iterator[Reading]:
        if now - self._read_at > _OWN_PAUSE_SECONDS:  # the gateway was held up, so its timings are worthless
            self._open, self._closed, self._behind = None, deque(), deque()
            self._first.clear()
        self._read_at = now
        self._learn_newcomers(now)
        cohort, longest = self._open, 1 + min(1.0, self.scatter)
        if cohort and now - cohort.opened_at >= (
            self.cohort_seconds if len(cohort.tickets) >= self._wanted else longest
        ):
            self._closed.append(cohort)
            self._open = None
        while self._closed:
            self._merge_small()
            ready, reading = self._read(self._closed[0], now)
            if not ready:
                return
            self.read_to = self._closed.popleft().opened_at
            if reading:
                yield reading

    def _merge_small(self) -> None:
        """Cohorts that were closed before the scatter was known."""
        closed = self._closed
        while len(closed) > 1 and 2 * len(closed[0].tickets) < self._wanted and not closed[0].cut_short:
            if closed[1].closed_at - closed[0].opened_at > 1:
                return
            first = closed.popleft()
            closed[0].opened_at, closed[0].answers_before = first.opened_at, first.answers_before
            closed[0].failing_before = first.failing_before
            closed[0].tickets[:0] = first.tickets

    def _read(self, cohort: _Cohort, now: float) -> tuple[bool, Reading | None]:
        """Whether the cohort is done with, and what it showed."""
        live = [ticket for ticket in cohort.tickets if not ticket.failed]
        if len(live) < 3:
            return True, None
        known = sum(ticket.group in self._normal for ticket in live)
        if known < min(len(live), max(3, len(live) / 10)):
            self._learn_alone(live, now)
        # SRVs that are not yet due are left out, so that slow ones do not hold up the reading.
        seen, elapsed = {t.group for t in live if t.seconds < inf}, now - cohort.closed_at
        due = {group: normal for group, normal in self._normal.items() if normal <= elapsed or group in seen}
        found = [(_taken(t, now) - due[t.group], t) for t in live if t.group in due]
        spread = _SPREAD_SECONDS + self.scatter
        low = _quickest(found, spread) if len(found) >= max(3, min(known / 2, _FEWEST)) else None
        stalled = low is None
        delay = now - cohort.closed_at - max(self._normal.values(), default=0) if low is None else low
        if stalled:
            if self._overtaken_at > cohort.closed_at + _STALL_SECONDS:  # they are lost, and the DSP is not
                return True, None
            if delay < max(self._delay, self._stalled_for) + _STALL_SECONDS:
                return False, None
            if len({ticket.user for ticket in live}) < 2:  # one user's requests may hang for its own reasons
                return True, None
            self._stalled_for, unexplained, latency, in_flight = delay, delay, delay, live[-1].in_flight
        else:
            self._delay, self._stalled_for, self._last_read = delay, 0.0, live
            if known < len(live):
                self._note_newcomers(live, now)
            unexplained = _lowest_tenth(sorted(excess - t.forgiven for excess, t in found), spread)
            latency = _lowest_tenth(sorted(_taken(t, now) - t.forgiven for _, t in found), spread)
            in_flight = fmean(ticket.in_flight for _, ticket in found[: len(found) // 4 + 1])
        answers = self.answers - cohort.answers_before
        seconds = max(now - cohort.opened_at, 0.001)
        # Requests that the DSP turned away were in flight, but were never in its queue.
        in_flight = max(in_flight / 2, in_flight - (self._failing_seconds - cohort.failing_before) / seconds)
        return True, Reading(
            cohort.opened_at,
            delay,
            unexplained,
            latency,
            in_flight,
            answers,
            seconds,
            len(live),
            len(cohort.tickets) - len(live),
            stalled,
        )
