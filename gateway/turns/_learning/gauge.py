"""What the latest readings add up to: the DSP's rate, its round trip, and how its delay is moving."""

from collections import deque
from typing import Final, NamedTuple

from gateway.turns._learning.latency import Latency, Reading

_SHORTEST_QUEUE_SECONDS: Final = 0.08
_LONGEST_QUEUE_SECONDS: Final = 0.2
_EVEN: Final = 0.22  # of a rise, that each half must have for it to be growth
_KEPT: Final = 65  # readings
_CAPACITY_FROM: Final = 200.0  # answers


class Load(NamedTuple):
    """What the window needs to know of the traffic."""

    in_flight: float
    pressed_at: float  # when anything was last refused or kept waiting
    lent_at: float
    refused_at: float  # when a request last waited in vain
    crowded: bool  # a flood is being kept waiting
    expected_rate: float  # the configured capacity


class Gauge:
    def __init__(self, latency: Latency) -> None:
        self.rate = 0.0  # answers a second, just now
        self.capacity = 0.0  # likewise, for longer, and under a window only while the DSP had a queue
        self.last_calm = 0.0  # in flight, when there was last no window and no queue
        self.calm_in_flight = self.calm_rate = 0.0  # likewise, over the last hundred or more answers
        self.delay = self.round_trip_seconds = 0.0
        self.lag_seconds = 0.0  # from a cohort's first request to its reading, less any queue
        self.spacing_seconds = 0.0  # between cohorts
        self.queue_seconds = _SHORTEST_QUEUE_SECONDS  # the length of queue to aim for
        self.recent: deque[Reading] = deque(maxlen=_KEPT)
        self._latency = latency
        self._counted = 0.0

    @property
    def knows_capacity(self) -> bool:
        return self._counted >= _CAPACITY_FROM

    def forget_capacity(self) -> None:
        self._counted = 0.0

    def reset(self) -> None:
        self.recent.clear()

    def take(self, reading: Reading, expected_rate: float, *, limited: bool, distant: bool) -> None:
        """`distant` says that the round trip is known to be no queue."""
        self.delay = reading.delay
        self.spacing_seconds = reading.opened_at - self.recent[-1].opened_at if self.recent else 0.0
        self.lag_seconds = max(0.1, reading.seconds - max(0.0, reading.delay))
        self.recent.append(reading)
        if reading.stalled:
            self.rate = self.capacity = 0.0
            return
        rate, scatter = max(1.0, reading.rate), self._latency.scatter
        if not limited or reading.delay > self.queue_seconds / 2 or rate > self.capacity:
            self._counted = min(_CAPACITY_FROM, self._counted + reading.answers) or 1.0
            self.capacity += (rate - self.capacity) * min(1.0, reading.answers / self._counted)
        if not limited and reading.unexplained < self.queue_seconds:
            self.last_calm = reading.unqueued
            self.calm_in_flight += (reading.unqueued - self.calm_in_flight) * min(1.0, reading.answers / 100)
            self.calm_rate = self.capacity
        self.rate = (self.rate + rate) / 2 if limited else rate
        if reading.delay < 3 * self.queue_seconds:
            round_trip = max(0.0, reading.in_flight / rate - max(0.0, reading.delay))
            # The mean is far above the quickest only where some SRVs are slow, and those are not waited for.
            round_trip = min(round_trip, max(reading.latency, 0.01) + 2 * scatter)
            self.round_trip_seconds += (round_trip - self.round_trip_seconds) / 2
        # Long enough to hold a few requests, to stand out from the scatter, and to even out a long way back.
        few = 4 / max(1.0, self.capacity if limited else expected_rate)
        wanted = max(few, 0.6 * scatter, 0.12 * self.round_trip_seconds if distant else 0.0)
        self.queue_seconds = max(_SHORTEST_QUEUE_SECONDS, min(_LONGEST_QUEUE_SECONDS, wanted))
        self._latency.aim_for(self.queue_seconds / 3, 0.15 if limited else 0.05)

    def growth(self) -> float:
        """How fast the delay has been rising. A single step up is not growth: that is what distance does."""
        recent = self.recent
        for back in (1, 2, 4, 8, 16, 32):
            if len(recent) > 2 * back:
                first, middle, last = recent[-1 - 2 * back], recent[-1 - back], recent[-1]
                # What a burst has caused is no sign of a weak DSP.
                least = min(first.forgiven, middle.forgiven, last.forgiven)
                rise = least + min(middle.unexplained - first.delay, last.unexplained - middle.delay)
                if (
                    rise > max(self.queue_seconds * 0.75, _EVEN * (last.delay - first.delay))
                    and last.in_flight > first.in_flight
                ):
                    return 2 * rise / max(last.opened_at - first.opened_at, 0.001)
        return 0.0

    def take_as_normal(self, seconds: float) -> None:
        """Normal latency has risen by this much."""
        self._latency.take_as_normal(seconds)
        self.recent = deque([reading.shifted(seconds) for reading in self.recent], _KEPT)
        self.delay -= seconds

    def most_unqueued(self) -> float:
        """In the last three round trips."""
        since = self.recent[-1].opened_at - 3 * self.lag_seconds
        return max(reading.unqueued for reading in self.recent if reading.opened_at >= since)

    def lasting(self) -> Reading:
        """The better of the last two, since one alone may be a hiccup."""
        return min(self.recent[-1], self.recent[-2 % len(self.recent)], key=lambda each: each.unexplained)
