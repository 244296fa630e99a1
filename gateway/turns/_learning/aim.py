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
_LENT: Final = 0.7  # of the queue that is aimed for, may be borrowed. As much again is kept for those owed
_RISE_SECONDS: Final = 0.2  # of answers, by which the knee may be put above any level that has been tried
_RISE: Final = 0.3  # of that level, likewise, on the way to one that the DSP has held or when well past it
_LOW: Final = 0.2  # the chance that the knee is below a dip
_HIGH: Final = 0.67  # and that it is below the usual aim
_CYCLE_SECONDS: Final = 3.0  # or as many round trips
_DIP_SHARE: Final = 0.35  # of a cycle
_LONG_QUEUE_SECONDS: Final = 0.6  # with such a queue it dips throughout, and falls at once
_DEEPEST: Final = 0.75  # of the knee, when only borrowers are held back
_GLIDE: Final = 0.6  # of the distance, over which a limit rises. It falls in half that time


class Aim:
    def __init__(self, gauge: Gauge, level: float) -> None:
        self.low = self._middle = self._high = level  # the likeliest knee, and one to each side
        self.window = self.lending = self.most_held = level  # the last with no queue, lately
        self._gauge, self._cycles, self._moved_at = gauge, 0.0, -inf
        self._error = 0.0  # requests, by which chance moves a reading
        self._distance = 0.0  # seconds of latency that are unlikely to be work

    def follow(self, knee: Knee, reading: Reading, scatter: float) -> None:
        gauge = self._gauge
        most = self.most_held = gauge.most_unqueued()
        self._cycles += gauge.spacing_seconds / _CYCLE_SECONDS / max(1.0, gauge.lag_seconds)
        if reading.delay > _LONG_QUEUE_SECONDS:
            self._cycles = 0.0
        self._distance = max(0.0, reading.normal - 2 * scatter)
        self._error = gauge.rate * min(_RISE_SECONDS, scatter / sqrt(reading.timed))
        beyond = most - gauge.calm_in_flight
        most += max(gauge.rate * _RISE_SECONDS, min(_RISE * most, max(-beyond, _RISE * beyond)))
        self.low, self._middle, self._high = [min(most, knee.quantile(at)) for at in (_LOW, 1 / 2, _HIGH)]

    def move(self, now: float, *, lean: bool) -> None:
        """A step would leave gaps and bunches on the way to a distant DSP, so the limits glide."""
        (window, lending), seconds, self._moved_at = self._target(lean), now - self._moved_at, now
        self.window = self._ease(self.window, window, seconds)
        self.lending = self._ease(self.lending, lending, seconds)

    def _ease(self, level: float, target: float, seconds: float) -> float:
        is_long = self._gauge.delay > _LONG_QUEUE_SECONDS
        over = self._distance * _GLIDE * (1.0 if target > level else 0.0 if is_long else 1 / 2)
        return target if seconds >= over else level + (target - level) * seconds / over

    def _target(self, lean: bool) -> tuple[float, float]:
        """The window, and where lending stops. It is `lean` if the DSP cannot even take what is owed."""
        gauge, middle, dips = self._gauge, self._middle, self._cycles % 1 < _DIP_SHARE
        low, high = self.low - _LENT * self._error, self._high + self._error / 2
        if lean:
            window = max(1.0, (low if dips else middle) + gauge.rate * _LEAN_SECONDS)
            return window, window
        rate = max(gauge.rate, gauge.capacity)
        queued = rate * gauge.queue_seconds + 1
        lending = (max(low, _DEEPEST * middle) if dips else high) + _LENT * queued
        return max(lending, middle + queued) + max(_LENT * queued, rate * _LEAN_SECONDS + 1), lending
