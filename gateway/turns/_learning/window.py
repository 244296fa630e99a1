"""Sets and lifts the window: how many requests may be in flight.

While the DSP keeps up there is no window, and `Onset` watches for the need of one. Otherwise each reading
goes to the `Knee`, and the `Aim` follows that.
"""

from math import inf
from typing import Final

from gateway.turns._learning.aim import Aim
from gateway.turns._learning.ceiling import Ceiling
from gateway.turns._learning.gauge import Gauge, Load
from gateway.turns._learning.knee import Knee
from gateway.turns._learning.latency import Latency, Reading
from gateway.turns._learning.onset import FEWEST_TO_BLAME, Onset
from gateway.turns._ticket import FEW_LARGE

_OVERDUE_SECONDS: Final = 0.2  # with no answer for so long, the number in flight may not rise
_FLOOD_SECONDS: Final = 0.35  # of capacity, that a flood may put ahead of a top-up
_CALM_SECONDS: Final = 3.0  # or as many round trips, with nothing held back, after which the window is lifted
_CALM_ANSWERS: Final = 400.0  # since few say little, a small DSP must be calm for this many
_LONGEST_CALM_SECONDS: Final = 10.0
_LIKELY_BLUR: Final = 0.2  # of a level that has been seen to work, by which it may miss the knee


class Limiter:
    def __init__(self, latency: Latency, gauge: Gauge) -> None:
        self.large = 1.0  # how many large requests may be in flight
        self.ceiling, self.onset = Ceiling(), Onset(latency, gauge)
        self._latency, self._gauge, self._highest, self.brake = latency, gauge, (inf, inf), inf
        self._knee: Knee | None = None
        self._aim, self._began_at = Aim(gauge, 0.0), -inf

    @property
    def queue_is_confirmed(self) -> bool:
        """Until then requests are only delayed, and never refused."""
        return self._knee is not None

    def limits(self) -> tuple[float, float]:
        """The window, and where lending stops."""
        if self._knee is None:
            level = self.brake if self.onset.hold is None else self.onset.hold.level
            return level, level
        return min(self._aim.window, self._highest[0]), min(self._aim.lending, self._highest[1])

    def flood(self, load: Load) -> float:
        """With no window, the most that a flood may have in flight, so that it cannot queue all at once."""
        seconds = _FLOOD_SECONDS + self._gauge.round_trip_seconds
        return FEWEST_TO_BLAME + (1 + _LIKELY_BLUR) * self._gauge.last_calm + load.expected_rate * seconds

    def review(self, now: float, load: Load, *, holding: bool) -> None:
        """Unless `holding`, nothing obeys the window, so nothing can be learnt by changing it."""
        onset, gauge = self.onset, self._gauge
        for reading in self._latency.readings(now):
            self._measure(reading, load)
            if self._knee is None:
                if reading.stalled or onset.is_queue(now, load, holding=holding, braking=self.brake < inf):
                    self._begin(now, load.expected_rate)
            elif not holding and onset.has_passed(reading, now):
                self.lift()
            if self._knee is not None and holding and not reading.stalled:
                self._steer(self._knee, gauge.recent[-1])
        if self._knee is None:
            onset.advance(now, load.in_flight)
            if onset.is_collapse(now, load):
                self._begin(now, load.expected_rate)
        if self._knee is None or onset.shed_at < self._began_at - 1:  # a few failures, or one user's
            self.ceiling = Ceiling()
        self._highest = self.ceiling.review(now, gauge.capacity, self._aim.low, self._aim.most_held)
        if self._knee is not None:
            self._aim.move(now, lean=load.lent_at < now - 1 <= load.refused_at and not load.crowded)
            if self._is_over(now, load) if holding else not load.in_flight:
                self.lift()
        self._latency.may_lower = self._knee is None and onset.hold is None
        # Readings come too late for a sudden collapse. This only delays, and ends with the next answers.
        overdue = self._latency.overdue(now) > max(_OVERDUE_SECONDS, 2 * gauge.queue_seconds)
        self.brake = min(self.brake, load.in_flight + FEWEST_TO_BLAME) if overdue else inf

    def stand_by(self, now: float, load: Load) -> None:
        """Keeps up with the readings while another gateway leads."""
        self.lift()
        for reading in self._latency.readings(now):
            self._measure(reading, load)

    def take_over(self, lending: float, now: float) -> None:
        """Starts afresh from a limit that the check has found, or another gateway."""
        self._begin(now, self._gauge.rate)
        level = max(1.0, lending - self._gauge.rate * self._gauge.queue_seconds)
        self._knee, self._aim, self.ceiling = self._afresh(level), Aim(self._gauge, level), Ceiling()

    def lift(self) -> None:
        self._knee, self.onset.hold, self.brake = None, None, inf
        self._gauge.recent.clear()

    def _begin(self, now: float, expected_rate: float) -> None:
        gauge = self._gauge
        self.onset.hold, self._began_at, gauge.counted = None, now, 0.0
        self.large = min(float(FEW_LARGE), max(1.0, gauge.last_calm / FEW_LARGE))
        self._aim = Aim(gauge, gauge.last_calm)
        rate = max(gauge.calm_rate, gauge.capacity) or expected_rate
        normal = gauge.recent[-1].normal if gauge.recent else 0.0
        if self.onset.baseline_is_trusted:
            self._knee = Knee.of_sound_dsp(gauge.calm_in_flight, rate, normal, self._latency.scatter)
        else:  # any part of normal latency may be a queue that is older than the gateway
            level = max(gauge.last_calm, gauge.recent[-1].unqueued if gauge.recent else 0.0)
            self._latency.start_afresh()
            gauge.take_as_normal(-normal / 2)
            self._knee = Knee.of_unknown_dsp(level / 2, 2.0, rate, normal / 2)

    def _afresh(self, level: float) -> Knee:
        doubt = self._gauge.queue_seconds + abs(self._gauge.delay) / 2
        return Knee.of_unknown_dsp(level, _LIKELY_BLUR, self._gauge.rate, doubt)

    def _is_over(self, now: float, load: Load) -> bool:
        gauge = self._gauge
        to_hear = min(_LONGEST_CALM_SECONDS, _CALM_ANSWERS / max(1.0, gauge.rate))
        since = now - max(to_hear, _CALM_SECONDS * max(1.0, gauge.round_trip_seconds))
        # Bursts go on pressing, but a DSP that does all that it should is owed them.
        keeps_up = load.pressed_at < since or gauge.has_capacity(load.expected_rate)
        return keeps_up and self._began_at <= since and not load.crowded

    def _measure(self, reading: Reading, load: Load) -> None:
        limited = self._knee is not None or self.onset.hold is not None
        if not (limited or reading.stalled):
            self.onset.judge_baseline(reading)
        distant = self._knee is not None and self.onset.baseline_is_trusted
        self._gauge.take(reading, load.expected_rate, limited=limited, distant=distant)

    def _steer(self, knee: Knee, reading: Reading) -> None:
        gauge, scatter = self._gauge, self._latency.scatter
        if knee.is_lost(reading):
            knee = self._knee = self._afresh(reading.unqueued)
        shed = reading.failed > 0 and self._highest[0] < inf
        gauge.take_as_normal(knee.take(reading, gauge, scatter, shed=shed))
        if not self.onset.baseline_is_trusted and knee.doubt_seconds < gauge.queue_seconds:
            self.onset.baseline_is_trusted = True
            self._latency.start_afresh()
        if gauge.lasting().delay > 2 * gauge.queue_seconds:
            self.large = max(1.0, self.large / 2)
        elif gauge.delay < gauge.queue_seconds / 2:
            self.large += self._latency.cohort_seconds / _CALM_SECONDS
        self._aim.follow(knee, reading, scatter)
