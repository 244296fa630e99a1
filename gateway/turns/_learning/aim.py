"""Where to put the window, given what is known of the DSP's knee.

It is the knee, plus a short queue to keep the DSP's workers fed. Readings at one level cannot show where the
knee is, so for a third of the time the gateway *dips*: it aims lower, by as much as the knee is in doubt.
"""

from math import inf, sqrt
from typing import Final

from gateway.turns._learning.gauge import Gauge
from gateway.turns._learning.knee import Knee
from gateway.turns._learning.latency import Reading

_LEAN_SECONDS: Final = 0.09  # of queue, when requests that are owed always stand ready to fill a place
_LEAST_GAP_SECONDS: Final = 0.1  # from lending to the window
_RISE_SECONDS: Final = 0.2  # of answers, by which the knee may be put above any level that has been tried
_CYCLE_SECONDS: Final = 3.0  # or three round trips
_DIP_SHARE: Final = 0.35  # of a cycle
_LONG_QUEUE_SECONDS: Final = 0.6  # with such a queue it dips throughout, and falls at once
_DEEPEST: Final = 0.75  # of the knee, when only borrowers are held back
_CHECK_EVERY: Final = 6  # cycles. That one goes further each way, in case the knee is wrong beyond its doubt
_TRUSTED_LATENCY_SECONDS: Final = 0.25  # too short to be hiding a queue that matters


class Aim:
    def __init__(self, gauge: Gauge, level: float) -> None:
        self.low = self._middle = self._high = level  # the likeliest knee, and one to each side
        self._gauge = gauge
        self._error = 0.0  # requests, by which chance moves a reading
        self._cycles = 0.0
        self.window = self.lending = level
        self._distance = 0.0  # seconds of latency that are unlikely to be work
        self._moved_at = -inf

    def follow(self, knee: Knee, reading: Reading, scatter: float) -> None:
        gauge = self._gauge
        self._cycles += gauge.spacing_seconds / max(_CYCLE_SECONDS, 3 * gauge.lag_seconds)
        if reading.delay > _LONG_QUEUE_SECONDS:
            self._cycles = 0.0
        self._distance = max(0.0, reading.normal - 2 * scatter)
        self._error = gauge.rate * min(0.2, scatter / sqrt(reading.timed))
        # The steps up are longer towards a level that the DSP has held, and once it has gone well past it.
        most = gauge.most_unqueued()
        beyond = most - gauge.calm_in_flight
        most += max(gauge.rate * _RISE_SECONDS, min(0.3 * most, max(-beyond, 0.3 * beyond)))
        self.low = min(most, knee.quantile(0.2))
        self._middle = min(most, knee.quantile(0.5))
        self._high = min(most, knee.quantile(0.67))
        if self._checks and reading.normal > _TRUSTED_LATENCY_SECONDS:
            self.low = min(self.low, 0.95 * self._middle - gauge.rate * gauge.queue_seconds)

    def move(self, now: float, *, lean: bool) -> None:
        """A step would leave gaps and bunches on the way to a distant DSP, so the limits glide."""
        window, lending = self._target(lean)
        self.window = self._ease(self.window, window, now - self._moved_at)
        self.lending = self._ease(self.lending, lending, now - self._moved_at)
        self._moved_at = now

    def _ease(self, level: float, target: float, seconds: float) -> float:
        is_long = self._gauge.delay > _LONG_QUEUE_SECONDS
        over = self._distance * (0.6 if target > level else 0.0 if is_long else 0.3)
        return target if seconds >= over else level + (target - level) * seconds / over

    def _target(self, lean: bool) -> tuple[float, float]:
        """The window, and where lending stops. It is `lean` if the DSP cannot even take what is owed."""
        gauge, middle, dips = self._gauge, self._middle, self._cycles % 1 < _DIP_SHARE
        low, high = self.low - 0.7 * self._error, self._high + 0.4 * self._error
        if lean:
            level = low if dips else high if self._checks else middle
            window = max(1.0, level + gauge.rate * _LEAN_SECONDS)
            return window, window
        rate = max(gauge.rate, gauge.capacity)
        queued = rate * gauge.queue_seconds + 1
        lending = (max(low, _DEEPEST * middle) if dips else high) + 0.7 * queued
        return max(lending, middle + queued) + max(0.7 * queued, rate * _LEAST_GAP_SECONDS + 1), lending

    @property
    def _checks(self) -> bool:
        return self._cycles % _CHECK_EVERY > _CHECK_EVERY - 1
