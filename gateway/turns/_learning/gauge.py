"""What the latest readings add up to: the DSP's rate, its round trip, and how its delay is moving."""

from collections import deque
from typing import Final, NamedTuple

from gateway.turns._learning.latency import Latency, Reading

_SHORTEST_QUEUE_SECONDS: Final = 0.08  # that keeps the DSP's workers fed
_LONGEST_QUEUE_SECONDS: Final = 0.2  # that leaves a top-up most of its second
_FEWEST_QUEUED: Final = 4  # requests, so that one late arrival does not empty it
_QUEUE_OF_SCATTER: Final = 0.6  # so that it stands out
_QUEUE_OF_DISTANCE: Final = 0.12  # so that it evens out a long way back
LONG: Final = 3  # times that queue, or a reading's error, or a round trip: well beyond chance
_COHORT_SECONDS: Final = 0.05  # to see a collapse soon. Under a window they are `LONG` times that
_EVEN: Final = 0.22  # of a rise, that each half must have for it to be growth
_SPANS: Final = (1, 2, 4, 8, 16, 32)  # readings in each half, to see both fast and slow growth
_CAPACITY_FROM: Final = 200.0  # answers, which give a rate to within a tenth


class Load(NamedTuple):
    """What the limiter needs to know of the traffic."""

    in_flight: float
    pressed_at: float  # when anything was last refused or kept waiting
    refused_at: float  # when a request last waited in vain
    lent_at: float
    crowded: bool  # a flood is being kept waiting
    expected_rate: float  # the configured capacity


class Gauge:
    def __init__(self, latency: Latency) -> None:
        self.rate = 0.0  # answers a second, just now
        self.capacity = 0.0  # likewise, for longer, and under a window only while the DSP had a queue
        self.counted = 0.0  # the answers that `capacity` rests on
        self.last_calm = 0.0  # in flight, when there was last no window and no queue
        self.calm_in_flight = self.calm_rate = 0.0  # likewise, over the last hundred or more answers
        self.delay = self.round_trip_seconds = 0.0
        self.lag_seconds = 0.0  # from a cohort's first request to its reading, less any queue
        self.spacing_seconds = 0.0  # between cohorts
        self.queue_seconds = _SHORTEST_QUEUE_SECONDS  # the length of queue to aim for
        self.recent: deque[Reading] = deque(maxlen=2 * _SPANS[-1] + 1)
        self._latency = latency

    def has_capacity(self, rate: float) -> bool:
        """Only a DSP with a queue shows all that it can do."""
        is_known = self.counted >= _CAPACITY_FROM and self.delay > self.queue_seconds / 2
        return is_known and min(self.rate, self.capacity) >= rate

    def take(self, reading: Reading, expected_rate: float, *, limited: bool, distant: bool) -> None:
        """`distant` says that the round trip is known to be no queue."""
        self.delay, queued = reading.delay, max(0.0, reading.delay)
        self.spacing_seconds = reading.opened_at - self.recent[-1].opened_at if self.recent else 0.0
        self.lag_seconds = max(2 * _COHORT_SECONDS, reading.seconds - queued)
        self.recent.append(reading)
        if reading.stalled:
            self.rate = self.capacity = 0.0
            return
        rate, scatter = max(1.0, reading.rate), self._latency.scatter
        if not limited or queued > self.queue_seconds / 2 or rate > self.capacity:
            self.counted = min(_CAPACITY_FROM, self.counted + reading.answers) or 1.0
            self.capacity += (rate - self.capacity) * min(1.0, reading.answers / self.counted)
        if not limited and reading.unexplained < self.queue_seconds:
            self.last_calm, self.calm_rate = reading.unqueued, self.capacity
            weight = min(1.0, 2 * reading.answers / _CAPACITY_FROM)
            self.calm_in_flight += (reading.unqueued - self.calm_in_flight) * weight
        self.rate = (self.rate + rate) / 2 if limited else rate
        if queued < LONG * self.queue_seconds:
            # The mean is far above the quickest only where some SRVs are slow, and those are not waited for.
            round_trip = max(0.0, min(reading.in_flight / rate - queued, reading.latency + 2 * scatter))
            self.round_trip_seconds += (round_trip - self.round_trip_seconds) / 2
        few = _FEWEST_QUEUED / max(1.0, self.capacity if limited else expected_rate)
        far = _QUEUE_OF_DISTANCE * self.round_trip_seconds if distant else 0.0
        wanted = max(_SHORTEST_QUEUE_SECONDS, few, _QUEUE_OF_SCATTER * scatter, far)
        self.queue_seconds = min(_LONGEST_QUEUE_SECONDS, wanted)
        self._latency.error_seconds = self.queue_seconds / LONG
        self._latency.cohort_seconds = _COHORT_SECONDS * (LONG if limited else 1)

    def growth(self) -> float:
        """How fast the delay has been rising. A single step up is not growth: that is what distance does."""
        for back in _SPANS:
            if len(self.recent) > 2 * back:
                first, middle, last = self.recent[-1 - 2 * back], self.recent[-1 - back], self.recent[-1]
                # What a burst has caused is no sign of a weak DSP.
                expected = min(each.delay - each.unexplained for each in (first, middle, last))
                rise = expected + min(middle.unexplained - first.delay, last.unexplained - middle.delay)
                least = max(self.queue_seconds * (1 - _EVEN), _EVEN * (last.delay - first.delay))
                if rise > least and last.in_flight > first.in_flight and last.opened_at > first.opened_at:
                    return 2 * rise / (last.opened_at - first.opened_at)
        return 0.0

    def take_as_normal(self, seconds: float) -> None:
        """Normal latency has risen by this much."""
        self._latency.take_as_normal(seconds)
        self.delay -= seconds
        for at, old in enumerate(list(self.recent)):
            self.recent[at] = old._replace(delay=old.delay - seconds, unexplained=old.unexplained - seconds)

    def most_unqueued(self) -> float:
        """In the last few round trips."""
        since = self.recent[-1].opened_at - LONG * self.lag_seconds
        return max(reading.unqueued for reading in self.recent if reading.opened_at >= since)

    def lasting(self) -> Reading:
        """The better of the last two, since one alone may be a hiccup."""
        return min(self.recent[-1], self.recent[-2 % len(self.recent)], key=lambda each: each.unexplained)
