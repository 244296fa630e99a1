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

_OVERDUE_SECONDS: Final = 0.2
_FLOOD_SECONDS: Final = 0.35
_CALM_SECONDS: Final = 3.0


class Window:
    def __init__(self, latency: Latency, gauge: Gauge) -> None:
        self.large = 1.0  # how many large requests may be in flight
        self.ceiling = Ceiling()
        self._latency, self._gauge, self._onset = latency, gauge, Onset(latency, gauge)
        self._highest = (inf, inf)
        self._brake = inf
        self._knee: Knee | None = None
        self._aim = Aim(gauge, 0.0)
        self._began_at = -inf

    @property
    def sure(self) -> bool:
        """That there is a queue. Until then requests are only delayed, and never refused."""
        return self._knee is not None

    def limits(self) -> tuple[float, float]:
        """The window, and where lending stops."""
        if not self.sure:
            level = self._brake if self._onset.trial is None else self._onset.trial.level
            return level, level
        return min(self._aim.window, self._highest[0]), min(self._aim.lending, self._highest[1])

    def flood(self, load: Load) -> float:
        """With no window, the most that a flood may have in flight, so that it cannot queue all at once."""
        seconds = _FLOOD_SECONDS + self._gauge.round_trip_seconds
        return FEWEST_TO_BLAME + 1.25 * self._gauge.last_calm + load.expected_rate * seconds

    def note_shedding(self, now: float) -> None:
        self._onset.shed_at = now

    def review(self, now: float, load: Load, *, holding: bool) -> None:
        """Unless `holding`, nothing obeys the window, so nothing can be learnt by changing it."""
        for reading in self._latency.readings(now):
            self._measure(reading, load)
            if reading.stalled:
                self._begin(now, load.expected_rate)
                continue
            if not self.sure and self._onset.is_queue(now, load, holding=holding, braking=self._brake < inf):
                self._begin(now, load.expected_rate)
            elif self.sure and not holding and self._onset.has_passed(reading, now):
                self.lift()
            if self._knee is not None and holding:
                self._steer(self._knee, self._gauge.recent[-1])
        if not self.sure:
            self._onset.advance(now, load)
            if self._onset.is_collapse(now, load):
                self._begin(now, load.expected_rate)
        if self.sure:
            self._aim.move(now, lean=now - load.refused_at <= 1 and not load.crowded)
        if not self.sure or self._onset.shed_at < self._began_at - 1:  # a few failures, or one user's
            self.ceiling.forget()
        self._highest = self.ceiling.review(now, self._gauge.capacity, self._aim.low)
        if self.sure and self._is_over(now, load, holding):
            self.lift()
        self._latency.may_lower = not self._is_limited
        # Readings come too late for a sudden collapse. This only delays, and ends with the next answers.
        overdue = self._latency.overdue(now) > max(_OVERDUE_SECONDS, 2 * self._gauge.queue_seconds)
        self._brake = min(self._brake, load.in_flight + FEWEST_TO_BLAME) if overdue else inf

    def stand_by(self, now: float, load: Load) -> None:
        """Keeps up with the readings while another gateway leads."""
        self.lift()
        for reading in self._latency.readings(now):
            self._measure(reading, load)

    def take_over(self, lending: float, now: float) -> None:
        """Carries on from the limit of the gateway that led until now."""
        self._begin(now, self._gauge.rate)
        level = max(1.0, lending - self._gauge.rate * self._gauge.queue_seconds)
        self._knee, self._aim = self._afresh(level), Aim(self._gauge, level)

    def lift(self) -> None:
        self._knee, self._onset.trial, self._brake = None, None, inf
        self._gauge.reset()

    @property
    def _is_limited(self) -> bool:
        return self.sure or self._onset.trial is not None

    def _begin(self, now: float, expected_rate: float) -> None:
        if self.sure:
            return
        gauge = self._gauge
        self._onset.trial, self._began_at = None, now
        self.large = min(float(FEW_LARGE), max(1.0, gauge.last_calm / 4))
        self._aim = Aim(gauge, gauge.last_calm)
        rate = max(gauge.calm_rate, gauge.capacity) or expected_rate
        normal = gauge.recent[-1].normal if gauge.recent else 0.0
        if self._onset.vouched:
            self._knee = Knee.of_sound_dsp(gauge.calm_in_flight, rate, normal, self._latency.scatter)
        else:  # any part of normal latency may be a queue that is older than the gateway
            level = max(gauge.last_calm, gauge.recent[-1].unqueued if gauge.recent else 0.0)
            self._latency.start_afresh()
            gauge.take_as_normal(-normal / 2)
            self._knee = Knee.of_unknown_dsp(level / 2, 2.0, rate, 0.01 + normal / 2)
        gauge.forget_capacity()

    def _afresh(self, level: float) -> Knee:
        return Knee.of_unknown_dsp(level, 0.2, self._gauge.rate, 0.1 + abs(self._gauge.delay) / 2)

    def _is_over(self, now: float, load: Load, holding: bool) -> bool:
        if not holding:
            return not load.in_flight
        gauge = self._gauge
        # Few answers say little, so a small DSP must be calm for longer.
        calm = max(_CALM_SECONDS, 3 * gauge.round_trip_seconds, min(10.0, 400 / max(1.0, gauge.rate)))
        if load.crowded or self._began_at > now - calm:
            return False
        # Bursts go on pressing, but a DSP that does all that it should is owed them.
        return load.pressed_at < now - calm or (gauge.knows_capacity and gauge.capacity >= load.expected_rate)

    def _measure(self, reading: Reading, load: Load) -> None:
        if not (self._is_limited or reading.stalled):
            self._onset.vouch_by(reading)
        distant = self.sure and self._onset.vouched
        self._gauge.take(reading, load.expected_rate, limited=self._is_limited, distant=distant)

    def _steer(self, knee: Knee, reading: Reading) -> None:
        gauge, scatter = self._gauge, self._latency.scatter
        if knee.is_lost(reading):
            knee = self._knee = self._afresh(reading.unqueued)
        shed = reading.failed > 0 and self._highest[0] < inf
        gauge.take_as_normal(knee.take(reading, gauge, scatter, shed=shed))
        if not self._onset.vouched and knee.doubt_seconds < gauge.queue_seconds:
            self._onset.vouched = True
            self._latency.start_afresh()
        if gauge.lasting().delay > 2 * gauge.queue_seconds:
            self.large = max(1.0, self.large / 2)
        elif gauge.delay < gauge.queue_seconds / 2:
            self.large += self._latency.cohort_seconds / _CALM_SECONDS
        self._aim.follow(knee, reading, scatter)
