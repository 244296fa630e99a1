"""Decides whether the DSP has a queue that calls for a window.

A delay that keeps growing is a queue. One that steps up and stays, or was there from the start, may only be
distance. A *hold* tells them apart: requests are kept back for a moment, and only a queue then shrinks.
Nobody is refused in a hold.
"""

from math import inf
from typing import Final

from gateway.turns._learning.gauge import LONG, Gauge, Load
from gateway.turns._learning.latency import Latency, Reading

FEWEST_TO_BLAME: Final = 8.0  # with fewer in flight, the queue is not of our making
_SUSPECT_DELAY_SECONDS: Final = 0.3  # a top-up could not bear much more
_SUSPECT_LATENCY_SECONDS: Final = 0.7  # at first sight, when the queue may be older than the gateway
_FAST_GROWTH: Final = 0.1  # seconds of delay gained in a second, as when the DSP is a tenth short
_HELD_SECONDS: Final = 0.35  # of traffic. Less than a request may wait
_MOST_HELD: Final = 0.4  # of those in flight, so that a hold does not starve a DSP that is near
_TELLING_SECONDS: Final = 0.2  # of traffic held back, before an unchanged delay means distance
_LONGEST_HOLD_SECONDS: Final = 2.5  # time for a cohort to gather, even at a small DSP
_VERDICT_SECONDS: Final = 20  # for which new growth shows that a hold's verdict was wrong
_STEPS: Final = 4  # in a collapse, the delay rises in this many separate steps, which distance does not
_STEP_SECONDS: Final = 0.2  # at the most
_COLLAPSE_GROWTH: Final = 0.25  # seconds a second, too fast to wait for readings


class Hold:
    """It keeps the number in flight down to `level`, so that a cohort that left there can be read."""

    def __init__(self, before: Reading, level: float, now: float) -> None:
        self.readings, self.level, self.lowest, self.lowest_at = [before], level, inf, now
        self.bottom_at = inf  # when it reached the level, or the number in flight stopped falling


class Onset:
    def __init__(self, latency: Latency, gauge: Gauge) -> None:
        self.hold: Hold | None = None
        self.baseline_is_trusted = False  # whether normal latency is known to hold no long queue
        self.shed_at = -inf  # when the DSP last refused requests while others were delayed
        self._latency, self._gauge, self._held_at = latency, gauge, inf
        self._steps: list[tuple[float, float]] = [(-inf, 0.0)]  # when the delay stood where

    def judge_baseline(self, reading: Reading) -> None:
        """With no window a queue either grows or drains, so a latency that stays after a hold has none."""
        stays = reading.opened_at > self._held_at + 2 and reading.delay < _SUSPECT_DELAY_SECONDS
        if not self.baseline_is_trusted and (stays or reading.latency <= _SUSPECT_LATENCY_SECONDS):
            if stays or reading.delay < -self._gauge.queue_seconds:
                self._latency.start_afresh()  # the first answers may have met a queue
            self.baseline_is_trusted = True

    def is_queue(self, now: float, load: Load, *, holding: bool, braking: bool) -> bool:
        """By the gauge's latest reading. If it cannot tell, it may begin a hold."""
        gauge, hold, trusted = self._gauge, self.hold, self.baseline_is_trusted
        queue = gauge.queue_seconds
        if not trusted and gauge.delay < -queue:  # the first answers had met a queue
            gauge.take_as_normal(gauge.delay)
            if hold is not None:
                hold.readings = [gauge.recent[-1]]
        reading, lasting = gauge.recent[-1], gauge.lasting()
        if hold is not None:
            return self._is_evident(reading, now) or self._judge(hold, reading, now, load)
        if reading.in_flight < FEWEST_TO_BLAME or len(gauge.recent) < 2:
            return False
        is_outrun = load.crowded and not braking and lasting.unexplained > 2 * queue
        if is_outrun or self._is_evident(reading, now):
            return True
        is_late = lasting.unexplained > max(_SUSPECT_DELAY_SECONDS, LONG * queue)
        if self._held_at == inf:
            is_late = is_late or (not trusted and lasting.latency > _SUSPECT_LATENCY_SECONDS)
        elif is_late and (not trusted or (now < self._held_at + _VERDICT_SECONDS and gauge.growth() > 0)):
            return True
        if holding and is_late:
            held = min(_MOST_HELD * load.in_flight, self._flow(reading, load) * _HELD_SECONDS)
            self.hold = Hold(reading, max(1.0, load.in_flight - held), now)
        return False

    def is_collapse(self, now: float, load: Load) -> bool:
        """Answers keep coming, each much later than the last. That shows long before the next reading."""
        steps, delay, scatter = self._steps, self._latency.front_delay, self._latency.scatter
        was_late = self._gauge.recent[-1].unexplained if self._gauge.recent else 0.0
        if min(was_late, self._latency.overdue(now)) - scatter > _SUSPECT_DELAY_SECONDS:
            return True
        step = min(_STEP_SECONDS, _STEP_SECONDS / 2 + scatter)
        if delay < max(0.0, steps[-1][1] - max(step, scatter) / 2):
            self._steps = [(now, max(0.0, delay))]
        elif delay > steps[-1][1] + step:
            steps.append((now, delay))
            del steps[: -_STEPS - 1]
            if len(steps) > _STEPS and load.in_flight > FEWEST_TO_BLAME and delay > scatter:
                return delay - steps[1][1] > _COLLAPSE_GROWTH * (now - steps[1][0])
        return False

    def has_passed(self, reading: Reading, now: float) -> bool:
        """For when nothing is held back, so that only the DSP can have ended the queue."""
        return reading.unexplained < _SUSPECT_DELAY_SECONDS and not self._is_evident(reading, now)

    def advance(self, now: float, in_flight: float) -> None:
        if (hold := self.hold) and hold.bottom_at == inf:
            if in_flight < hold.lowest:
                hold.lowest, hold.lowest_at = in_flight, now
            if in_flight <= hold.level + 1 or now - hold.lowest_at > _TELLING_SECONDS:
                hold.bottom_at = now
                self._latency.start_cohort()
        elif hold and not in_flight and now > hold.bottom_at + _LONGEST_HOLD_SECONDS:  # traffic has stopped
            self.hold = None
        elif hold and self.baseline_is_trusted and self._latency.closed_to >= hold.bottom_at:
            hold.level = inf  # a cohort has left, and holding on until it is read would only make others late

    def _flow(self, reading: Reading, load: Load) -> float:
        """Answers a second. Counting them gives too few when they have paused, or only just begun to come."""
        by_latency = min(load.expected_rate, reading.in_flight / max(_TELLING_SECONDS, reading.latency))
        return max(1.0, reading.rate, self._gauge.calm_rate if self.baseline_is_trusted else by_latency)

    def _is_evident(self, reading: Reading, now: float) -> bool:
        gauge, late, growth = self._gauge, reading.unexplained, self._gauge.growth()
        sheds = now - self.shed_at < 1 and late < _SUSPECT_DELAY_SECONDS  # a hold can test a longer delay
        is_long = gauge.lasting().unexplained > 2 * max(_SUSPECT_DELAY_SECONDS, 2 * gauge.queue_seconds)
        is_fast = late > max(_TELLING_SECONDS, 2 * gauge.queue_seconds) and growth > _FAST_GROWTH
        return is_fast or (is_long and growth > 0) or sheds

    def _furthest_apart(self, hold: Hold, since: float, load: Load) -> tuple[Reading, Reading, float]:
        """The last reading and another, the fuller first, and the seconds of traffic between them."""
        last, others = hold.readings[-1], [each for each in hold.readings if each.opened_at > since]
        other = max([last, *others], key=lambda each: abs(each.in_flight - last.in_flight))
        high, low = (other, last) if other.in_flight > last.in_flight else (last, other)
        return high, low, (high.in_flight - low.in_flight) / self._flow(last, load)

    def _judge(self, hold: Hold, reading: Reading, now: float, load: Load) -> bool:
        hold.readings.append(reading)
        if reading.opened_at < hold.bottom_at:
            return False
        queue, (high, low, withheld) = self._gauge.queue_seconds, self._furthest_apart(hold, -inf, load)
        if withheld > queue and high.unexplained - low.delay > max(withheld / 2, queue):
            return True
        # Until the first answer, requests that this gateway did not send may have kept the delay up.
        high, low, withheld = self._furthest_apart(hold, self._latency.first_answer_at, load)
        is_distance = withheld > _TELLING_SECONDS and high.delay - low.delay < withheld / 2
        if is_distance or reading.opened_at > hold.bottom_at + _LONGEST_HOLD_SECONDS:
            self._latency.take_as_normal(reading.unexplained)
            self.hold, self._held_at = None, now
            self._gauge.recent.clear()
        return False
