"""Decides whether the DSP has a queue that calls for a window.

A delay that keeps growing is a queue. One that steps up and stays, or was there from the start, may only be
distance. A *trial* tells them apart: requests are held back for a moment, and only a queue then shrinks.
Nobody is refused in a trial.
"""

from math import inf
from typing import Final

from gateway.turns._learning.gauge import Gauge, Load
from gateway.turns._learning.latency import Latency, Reading

FEWEST_TO_BLAME: Final = 8.0  # with fewer in flight, the queue is not of our making
_SUSPECT_DELAY_SECONDS: Final = 0.3
_SUSPECT_LATENCY_SECONDS: Final = 0.7  # at first sight, when the queue may be older than the gateway
_FAST_GROWTH: Final = 0.1  # seconds of delay gained in a second
_TRIAL_SECONDS: Final = 0.35  # of traffic held back. Less than a request may wait
_TELLING_SECONDS: Final = 0.2  # of traffic held back, before an unchanged delay means distance
_LONGEST_TRIAL_SECONDS: Final = 2.5
# A collapse: the delay rises in this many separate steps, at this many seconds a second.
_STEPS: Final = 4
_STEP_SECONDS: Final = 0.2
_COLLAPSE_GROWTH: Final = 0.25


def _flow(reading: Reading, load: Load) -> float:
    """Answers a second. Counting them gives too few when they have only just begun to come."""
    return max(1.0, reading.rate, min(load.expected_rate, reading.in_flight / max(0.1, reading.latency)))


def _furthest_apart(readings: list[Reading], last: Reading) -> tuple[Reading, Reading]:
    """The one with more in flight comes first. If that is the last, it tests the DSP just as well."""
    other = max([last, *readings], key=lambda each: abs(each.in_flight - last.in_flight))
    return (other, last) if other.in_flight > last.in_flight else (last, other)


class Trial:
    """It holds the number in flight down to `level`, until a cohort that left there has been read."""

    def __init__(self, before: Reading, level: float, now: float) -> None:
        self.readings = [before]
        self.level = level
        self.began_at = now
        self.bottom_at = inf
        self._lowest, self._lowest_at = inf, now

    def descend(self, in_flight: float, now: float) -> bool:
        """True at the bottom, which is the level, or wherever the number in flight stops falling."""
        if in_flight < self._lowest:
            self._lowest, self._lowest_at = in_flight, now
        if in_flight <= self.level + 1 or now - self._lowest_at > 0.25:
            self.bottom_at = now
        return self.bottom_at < inf


class Onset:
    def __init__(self, latency: Latency, gauge: Gauge) -> None:
        self.trial: Trial | None = None
        self.vouched = False  # whether normal latency is known to hold no long queue
        self.shed_at = -inf  # when the DSP last refused requests while others were delayed
        self._latency, self._gauge = latency, gauge
        self._tried_at = inf
        self._steps: list[tuple[float, float]] = [(-inf, 0.0)]  # when the delay stood where

    def vouch_by(self, reading: Reading) -> None:
        """With no window a queue either grows or drains, so a latency that stays after a trial holds none."""
        stays = reading.opened_at > self._tried_at + 2 and reading.delay < _SUSPECT_DELAY_SECONDS
        if stays or reading.latency <= _SUSPECT_LATENCY_SECONDS:
            if not self.vouched and (stays or reading.delay < -self._gauge.queue_seconds):
                self._latency.start_afresh()  # the first answers may have met a queue
            self.vouched = True

    def is_queue(self, now: float, load: Load, *, holding: bool, braking: bool) -> bool:
        """By the gauge's latest reading. If it cannot tell, it may begin a trial."""
        gauge, queue, trial = self._gauge, self._gauge.queue_seconds, self.trial
        if not self.vouched and (shift := gauge.delay) < -queue:  # the first answers had met a queue
            gauge.take_as_normal(shift)
            if trial is not None:
                trial.readings = [gauge.recent[-1]]
        reading, lasting = gauge.recent[-1], gauge.lasting()
        if trial is None and (reading.in_flight < FEWEST_TO_BLAME or len(gauge.recent) < 2):
            return False
        if self._is_evident(reading, now):
            return True
        if trial is not None:
            return self._judge(trial, reading, now, load)
        if load.crowded and not braking and lasting.unexplained > 2 * queue:
            return True
        return self._suspect(reading, lasting, now, load, holding)

    def _suspect(self, reading: Reading, lasting: Reading, now: float, load: Load, holding: bool) -> bool:
        """Begins a trial of a long latency. True if it has outlived the verdict of one, so needs no other."""
        is_late = lasting.unexplained > max(_SUSPECT_DELAY_SECONDS, 3 * self._gauge.queue_seconds)
        if self._tried_at == inf:
            is_late = is_late or (not self.vouched and lasting.latency > _SUSPECT_LATENCY_SECONDS)
        elif is_late and (not self.vouched or (now < self._tried_at + 20 and self._gauge.growth() > 0)):
            return True
        if holding and is_late:
            level = max(0.6 * load.in_flight, load.in_flight - _flow(reading, load) * _TRIAL_SECONDS, 1.0)
            self.trial = Trial(reading, level, now)
        return False

    def is_collapse(self, now: float, load: Load) -> bool:
        """Answers keep coming, and each is much later than the last. That shows long before a reading."""
        steps, delay = self._steps, self._latency.front_delay
        step = min(_STEP_SECONDS, _STEP_SECONDS / 2 + self._latency.scatter)
        if delay < max(0.0, steps[-1][1] - max(step, self._latency.scatter) / 2):
            self._steps = [(now, max(0.0, delay))]
        elif delay > steps[-1][1] + step:
            steps.append((now, delay))
            del steps[: -_STEPS - 1]
            if len(steps) > _STEPS and load.in_flight > FEWEST_TO_BLAME and delay > self._latency.scatter:
                return delay - steps[1][1] > _COLLAPSE_GROWTH * (now - steps[1][0])
        return False

    def has_passed(self, reading: Reading, now: float) -> bool:
        """For when nothing is held back, so that only the DSP can have ended the queue."""
        return reading.unexplained < _SUSPECT_DELAY_SECONDS and not self._is_evident(reading, now)

    def advance(self, now: float, load: Load) -> None:
        trial = self.trial
        if trial is None:
            return
        if trial.bottom_at == inf and trial.descend(load.in_flight, now):
            self._latency.start_cohort()
        elif not load.in_flight and now > trial.began_at + _LONGEST_TRIAL_SECONDS:  # the traffic has stopped
            self.trial = None

    def _is_evident(self, reading: Reading, now: float) -> bool:
        gauge, queue = self._gauge, self._gauge.queue_seconds
        suspect = max(_SUSPECT_DELAY_SECONDS, 1.8 * queue)
        return (
            now - self.shed_at < 1
            or (reading.unexplained > max(0.18, 2 * queue) and gauge.growth() > _FAST_GROWTH)
            or (gauge.lasting().unexplained > 2 * suspect and gauge.growth() > 0)
            # Those that have left since are already known to be later still.
            or (
                reading.unexplained > suspect
                and self._latency.overdue(now) > _SUSPECT_DELAY_SECONDS + self._latency.scatter
            )
        )

    def _judge(self, trial: Trial, reading: Reading, now: float, load: Load) -> bool:
        trial.readings.append(reading)
        if reading.opened_at < trial.bottom_at:
            return False
        queue, readings = self._gauge.queue_seconds, trial.readings
        high, low = _furthest_apart(readings, reading)
        withheld = (high.in_flight - low.in_flight) / _flow(reading, load)
        if withheld > queue and high.unexplained - low.delay > max(withheld / 2, 1.2 * queue):
            return True
        # Until the first answer, requests that this gateway did not send may have kept the delay up.
        since = self._latency.first_answer_at
        high, low = _furthest_apart([each for each in readings if each.opened_at > since], reading)
        withheld = (high.in_flight - low.in_flight) / _flow(reading, load)
        is_distance = withheld > max(queue, _TELLING_SECONDS) and high.delay - low.delay < withheld / 2
        if is_distance or reading.opened_at > trial.bottom_at + _LONGEST_TRIAL_SECONDS:
            self._latency.take_as_normal(reading.unexplained)
            self.trial, self._tried_at = None, now
            self._gauge.reset()
        return False
