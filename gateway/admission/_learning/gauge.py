"""What the latest readings add up to: the DSP's rate, its round trip, and how its delay is moving."""

from collections import deque
from math import inf
from typing import Final

from gateway.admission._learning.latency import Latency, Reading

_SHORTEST_QUEUE_SECONDS, _LONGEST_QUEUE_SECONDS = 0.06, 0.25
_CAPACITY_FROM: Final = 200  # answers


def _rise(before: Reading, after: Reading) -> float:
    return min(after.delay - before.delay, after.unexplained - before.unexplained)


class Gauge:
    def __init__(self, latency: Latency) -> None:
        self.rate = 0.0  # answers a second, just now
        self.capacity = 0.0  # likewise, for longer, and under a window only while the DSP had a queue
        self.delay = self.round_trip_seconds = 0.0
        self.queue_seconds = _SHORTEST_QUEUE_SECONDS  # the length of queue to aim for
        self.recent: deque[Reading] = deque(maxlen=65)
        self._latency = latency
        self._counted = self._most_capacity = 0.0
        self._shed_queue_seconds = inf

    @property
    def knows_capacity(self) -> bool:
        return self._counted >= _CAPACITY_FROM

    @property
    def capacity_has_fallen(self) -> bool:
        return self.capacity < 0.92 * self._most_capacity and self._counted >= _CAPACITY_FROM / 2

    def accept_capacity(self) -> None:
        self._most_capacity = self.capacity

    def forget_capacity(self) -> None:
        self._counted = self._most_capacity = 0.0

    def note_shedding(self) -> None:
        """The DSP sheds at the present delay, so the queue must be kept well short of it."""
        self._shed_queue_seconds = max(self.delay / 3, 0.7 * self.queue_seconds, _SHORTEST_QUEUE_SECONDS / 2)

    def reset(self) -> None:
        self._shed_queue_seconds = inf
        self.recent.clear()

    def take(self, reading: Reading, expected_rate: float, *, limited: bool, distant: bool) -> None:
        """`distant` says that the round trip is known to be no queue."""
        self.delay = reading.delay
        self.recent.append(reading)
        if reading.stalled:
            self.rate = self.capacity = 0.0
            return
        rate, scatter = max(1.0, reading.rate), self._latency.scatter
        if not limited or reading.delay > self.queue_seconds / 2 or rate > self.capacity:
            self._counted = min(_CAPACITY_FROM, self._counted + reading.answers) or 1
            self.capacity += (rate - self.capacity) * min(1, reading.answers / self._counted)
        if self._counted >= _CAPACITY_FROM / 4:
            self._most_capacity = max(self._most_capacity, self.capacity)
        self.rate = (self.rate + rate) / 2 if limited else rate
        if reading.delay < 3 * self.queue_seconds:
            round_trip = max(0.0, reading.in_flight / rate - max(0.0, reading.delay))
            # The mean is far above the quickest only where some SRVs are slow, and those are not waited for.
            round_trip = min(round_trip, max(reading.latency, 0.01) + 2 * scatter)
            self.round_trip_seconds += (round_trip - self.round_trip_seconds) / 2
        # Long enough to hold a few requests, to stand out from the scatter, and to even out a long way back.
        few = 4 / max(1.0, self.capacity if limited else expected_rate)
        wanted = max(_SHORTEST_QUEUE_SECONDS, few, 0.45 * scatter, 0.12 * self.round_trip_seconds * distant)
        self.queue_seconds = min(_LONGEST_QUEUE_SECONDS, wanted, self._shed_queue_seconds)
        self._latency.aim_for(self.queue_seconds / 3, 0.15 if limited else 0.05)

    def growth(self) -> float:
        """How fast the delay has been rising. A single step up is not growth: that is what distance does."""
        recent = self.recent
        for back in (1, 2, 4, 8, 16, 32):
            if len(recent) > 2 * back:
                first, middle, last = recent[-1 - 2 * back], recent[-1 - back], recent[-1]
                rise = min(_rise(first, middle), _rise(middle, last))
                if rise > self.queue_seconds * 0.75 and last.in_flight > first.in_flight:
                    return 2 * rise / max(last.opened_at - first.opened_at, 0.001)
        return 0

    def lasting(self) -> Reading:
        """The better of the last two, since one alone may be a hiccup."""
        return min(self.recent[-1], self.recent[-2 % len(self.recent)], key=lambda each: each.unexplained)
