"""Tells a queue from normal latency, by having fewer requests in flight for a moment.

A queue shrinks by exactly what is withheld from it. Whatever is withheld beyond that leaves workers idle, and
latency then falls no further. So the latency at the bottom of a deep enough dip is the DSP's normal one.
"""

from math import inf
from typing import Final

from gateway.admission._learning.latency import Reading

_RATE_ERROR: Final = 0.15  # of a measured rate, and so of the queue that is worked out from it


class Dip:
    """It goes down to `level`, stays there while one cohort leaves, and then waits for its reading."""

    def __init__(self, before: Reading, level: float, now: float, *, gentle: bool) -> None:
        self.before = before  # the last reading from before it began
        self.level = level
        self.gentle = gentle  # only borrowers and floods are held to the level
        self.began_at = now
        self.bottom_at = inf
        self.over = False
        self.unloaded = False  # it ran out of borrowers to hold back, and the DSP kept up with all the rest
        self.on_the_way: list[Reading] = []
        self.lowest = inf
        self._lowest_at = now

    def descend(self, in_flight: float, lending: float, now: float, patience_seconds: float) -> bool:
        """True at the bottom, which is the level, or wherever the number in flight stops falling."""
        if in_flight < self.lowest:
            self.lowest, self._lowest_at = in_flight, now
        if in_flight <= self.level + 1:
            self.bottom_at = now
        elif now - self._lowest_at > patience_seconds:
            self.bottom_at, self.unloaded = now, self.gentle and self.lowest < lending
        return self.bottom_at < inf

    def has_levelled(self, reading: Reading, queue_seconds: float, scatter: float) -> bool:
        """Whether the delay has stopped falling already, on the way down."""
        before = self.before
        is_plain = reading.in_flight < before.in_flight / 2 and reading.delay > 0.75 * before.delay
        return min(reading.delay, self._idle(reading) / 1.5) > queue_seconds and (
            is_plain or reading.delay < 2 * scatter
        )

    def shift(self, bottom: Reading, queue_seconds: float, scatter: float) -> float:
        """By how much normal latency is shown to have changed."""
        if bottom.delay > self.before.delay + 2 * queue_seconds:  # the DSP has changed again
            return min(bottom.delay, 0.0)
        idle = self._idle(bottom)
        if self.unloaded or idle > max(queue_seconds, bottom.delay / 2 - scatter):
            return bottom.delay
        return min(bottom.delay, max(0.0, idle))

    def _idle(self, reading: Reading) -> float:
        """How much more was withheld than came out of a queue, in seconds of the DSP's time."""
        return max(
            _withheld(earlier, reading) - (1 + _RATE_ERROR) * max(0.0, earlier.delay - reading.delay)
            for earlier in [self.before, *self.on_the_way]
        )


def _withheld(earlier: Reading, later: Reading) -> float:
    return (earlier.in_flight - later.in_flight) / max(1.0, earlier.rate, later.rate)
