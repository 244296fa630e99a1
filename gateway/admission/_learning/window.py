"""Turns readings of the DSP's queue into a window: how many requests may be in flight.

While the DSP keeps up there is no window, and `Onset` watches for the need of one. Otherwise the window is
what the DSP holds with no queue (`busy`), plus a short queue to keep its workers fed. By Little's law, `busy`
is what was in flight when a cohort left, less the rate of answers times that cohort's delay. Every reading
moves it towards that.

A delay is measured from normal latency, which itself changes when the DSP slows or moves away. A wrong normal
shows as a drift in `busy`, so whenever `busy` has drifted, a `Dip` measures normal latency again.
"""

from math import inf
from typing import Final

from gateway.admission._learning.ceiling import Ceiling
from gateway.admission._learning.dip import Dip
from gateway.admission._learning.gauge import Gauge, Load
from gateway.admission._learning.latency import Latency, Reading
from gateway.admission._learning.onset import FEWEST_TO_BLAME, Onset
from gateway.admission._ticket import FEW_LARGE

_OVERDUE_SECONDS: Final = 0.2
_TRUSTED_LATENCY_SECONDS: Final = 0.25  # too short to be hiding a queue that matters
_FLOOD_SECONDS: Final = 0.35
_CALM_SECONDS: Final = 3.0
_SHORT_SECONDS: Final = 0.1  # a queue not worth shortening, and the least gap from lending to the window
_LEAN: Final = 0.7  # of the usual queue, when requests that are owed always stand ready to fill a place
_STEEPEST_FALL: Final = 0.4  # to this share of what a dip last confirmed, since one reading may be a hiccup
# The share of `busy` that a dip withholds.
_SHALLOWEST: Final = 0.12
_DEEPEST: Final = 0.5
_FROM_THE_START: Final = 0.75  # when the queue may be older than the gateway
_DIP_EVERY_SECONDS: Final = 30.0


def _may_hide(reading: Reading) -> bool:
    """Whether normal latency is long enough to have a queue hidden in it."""
    return reading.latency - reading.delay > _TRUSTED_LATENCY_SECONDS


class Window:
    def __init__(self, latency: Latency, gauge: Gauge) -> None:
        self.sure = False  # that there is a queue. Until then requests are only delayed, and never refused
        self.large = 1.0  # how many large requests may be in flight
        self.ceiling = Ceiling()
        self._latency, self._gauge, self._onset = latency, gauge, Onset(latency, gauge)
        self._highest = (inf, inf)
        self._brake = inf
        self._lean = False
        self._busy = 0.0
        self._checked = 0.0  # `busy`, when normal latency was last seen to be right
        self._doubt = 0.0  # seconds by which normal latency has been raised since then
        self._dip: Dip | None = None
        self._depth = _SHALLOWEST
        self._searching = False  # for the bottom of a queue that was taken as normal
        self._began_at = self._dipped_at = self._dip_at = self._queued_at = -inf

    def limits(self) -> tuple[float, float]:
        """The window, and where lending stops."""
        if not self.sure:
            level = self._brake if self._onset.trial is None else self._onset.trial.level
            return level, level
        dip = self._dip
        window, lending = self._limits_at_rest()
        if dip is None or dip.over:
            return window, lending
        return window if dip.gentle else dip.level, min(lending, dip.level)

    def _limits_at_rest(self) -> tuple[float, float]:
        gauge = self._gauge
        rate = max(gauge.rate, gauge.capacity)
        queued, least = rate * gauge.queue_seconds + 1, rate * _SHORT_SECONDS + 1
        if self._lean:
            window = lending = self._busy + min(queued, max(least, queued * _LEAN))
        else:
            lending = self._busy + queued
            window = lending + max(queued, least)
        return min(window, self._highest[0]), min(lending, self._highest[1])

    def flood(self, load: Load) -> float:
        """With no window, the most that a flood may have in flight, so that it cannot queue all at once."""
        seconds = _FLOOD_SECONDS + self._gauge.round_trip_seconds
        return FEWEST_TO_BLAME + 1.25 * self._busy + load.expected_rate * seconds

    def note_shedding(self, now: float) -> None:
        self._onset.shed_at = now

    def review(self, now: float, load: Load, *, holding: bool) -> None:
        """Unless `holding`, nothing obeys the window, so nothing can be learnt by changing it."""
        self._lean = now - load.refused_at <= 1 and not load.crowded
        for reading in self._latency.readings(now):
            self._measure(reading, load)
            if reading.stalled:
                self._begin(now)
            elif not self.sure:
                self._watch(reading, now, load, holding)
            elif holding:
                self._steer(reading, now, load)
            elif self._onset.has_passed(reading, now):
                self.lift()
        if not self.sure:
            self._onset.advance(now, load)
        if not self.sure or self._onset.shed_at < self._began_at - 1:  # a few failures, or one user's
            self.ceiling.forget()
        self._highest = self.ceiling.review(now, self._gauge.capacity, min(self._busy, self._checked))
        if self._dip is not None:
            self._advance(self._dip, now, load)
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
        self._begin(now)
        self._busy = self._checked = max(0.0, lending - self._gauge.rate * self._gauge.queue_seconds)

    def lift(self) -> None:
        self.sure = False
        self._dip, self._onset.trial, self._brake = None, None, inf
        self._gauge.reset()

    @property
    def _is_limited(self) -> bool:
        return self.sure or self._onset.trial is not None

    def _begin(self, now: float) -> None:
        if not self.sure:
            self._began_at = self._queued_at = self._dip_at = now
            self._checked, self._dipped_at, self._doubt = self._busy, -inf, 0.0
            self._gauge.forget_capacity()
            self.large = min(float(FEW_LARGE), max(1.0, self._busy / 4))
        self.sure, self._dip, self._onset.trial = True, None, None

    def _is_over(self, now: float, load: Load, holding: bool) -> bool:
        if not holding:
            return not load.in_flight
        gauge = self._gauge
        # Few answers say little, so a small DSP must be calm for longer.
        calm = max(_CALM_SECONDS, 3 * gauge.round_trip_seconds, min(10.0, 400 / max(1.0, gauge.rate)))
        if load.crowded or self._began_at > now - calm:
            return False
        if load.pressed_at < now - calm:
            return self._dip is None or load.in_flight < self.limits()[0]
        # Bursts go on pressing, but a DSP that does all that it should is owed them.
        return self._dip is None and gauge.knows_capacity and gauge.capacity >= load.expected_rate

    def _measure(self, reading: Reading, load: Load) -> None:
        if not (self._is_limited or reading.stalled):
            self._onset.vouch_by(reading)
        distant = self.sure and self._onset.vouched
        self._gauge.take(reading, load.expected_rate, limited=self._is_limited, distant=distant)

    def _watch(self, reading: Reading, now: float, load: Load, holding: bool) -> None:
        if reading.unexplained < self._gauge.queue_seconds and not self._is_limited:
            self._busy = reading.unqueued
        if not self._onset.is_queue(now, load, holding=holding, braking=self._brake < inf):
            return
        reading, vouched = self._gauge.recent[-1], self._onset.vouched
        self._begin(now)
        self._searching, self._depth = not vouched, _SHALLOWEST if vouched else _FROM_THE_START
        if not vouched:
            self._checked = 0.0
        if holding:
            self._busy = max(reading.unqueued, _STEEPEST_FALL * self._checked)
            if not vouched or _may_hide(reading):
                self._start_dip(reading, now, load)

    def _steer(self, reading: Reading, now: float, load: Load) -> None:
        dip, gauge = self._dip, self._gauge
        if dip is None:
            if reading.opened_at >= self._dipped_at or reading.delay > gauge.queue_seconds:
                self._follow(reading, now, load)
            elif reading.delay < -2 * gauge.queue_seconds:  # the dip had further to go than it seemed
                gauge.take_as_normal(reading.delay)
                self._checked = self._busy = max(reading.in_flight, gauge.knee())
            if self._wants_dip(reading, now, load):
                self._start_dip(reading, now, load)
        elif reading.opened_at >= dip.bottom_at:
            self._judge(dip, reading, now, load)
        elif reading.opened_at < dip.began_at:
            self._follow(reading, now, load)
            dip.before, dip.level = reading, self._dip_level()
            if dip.lowest > dip.level + gauge.rate * gauge.queue_seconds and not dip.unloaded:
                dip.bottom_at, dip.over = inf, False
        elif dip.has_levelled(reading, gauge.queue_seconds, self._latency.scatter):
            dip.unloaded = True
            self._judge(dip, reading, now, load)
        elif reading.delay < gauge.queue_seconds / 3 and self._onset.vouched and not _may_hide(reading):
            self._judge(dip, reading, now, load)
        else:
            dip.on_the_way.append(reading)

    def _follow(self, reading: Reading, now: float, load: Load) -> None:
        gauge = self._gauge
        queue, error = gauge.queue_seconds, reading.unqueued - self._busy
        lasting, highest = gauge.last_delays()
        if lasting > 2 * queue:
            self.large = max(1.0, self.large / 2)
        if highest < -queue / 3:  # the DSP has come nearer, or a queue was taken as normal
            gauge.take_as_normal(highest)
        if reading.delay >= queue / 2:
            self._queued_at = now
        else:
            self.large += self._latency.cohort_seconds / _CALM_SECONDS
            self._checked = min(self._checked, self._busy)
            error = max(0.0, error)
            idle = now - self._queued_at - 2 * gauge.lag_seconds
            if idle > 0 and now - load.pressed_at < 1:
                # A distant DSP would take many round trips to fill by a short queue at a time.
                self._busy = max(self._busy, reading.unqueued + gauge.rate * min(0.2, 0.1 * idle))
                error = 0.0
        # Chance moves a reading a little, so small errors are averaged. Large ones are acted on at once.
        band = 2 * queue * gauge.rate
        small = max(-band, min(band, error))
        gain = min(0.5, gauge.spacing_seconds / max(0.001, gauge.round_trip_seconds))
        self._busy = max(self._busy + error - (1 - gain) * small, _STEEPEST_FALL * self._checked)

    def _wants_dip(self, reading: Reading, now: float, load: Load) -> bool:
        gauge, queue = self._gauge, self._gauge.queue_seconds
        if now - load.pressed_at > 1 or reading.opened_at < self._dipped_at + gauge.lag_seconds:
            return False
        drift, is_due = (self._busy - self._checked) / max(1.0, gauge.rate), now >= self._dip_at
        if drift < -0.6 * queue:
            return True
        obeyed = reading.opened_at > self._began_at and reading.in_flight <= self._limits_at_rest()[0] + 1
        if is_due and obeyed and gauge.last_delays()[0] > 1.5 * queue:  # the window is not shortening it
            return True
        return (
            _may_hide(reading) and reading.delay > queue / 2 and (is_due or drift > _TRUSTED_LATENCY_SECONDS)
        )

    def _dip_level(self) -> float:
        return max(1.0, self._busy * (1 - self._depth))

    def _start_dip(self, reading: Reading, now: float, load: Load) -> None:
        gauge = self._gauge
        if self._busy < self._checked:  # a DSP that slows during a dip looks distant, so go below that rise
            self._depth = max(self._depth, min(_DEEPEST, self._doubt * gauge.rate / max(1.0, self._busy)))
        can_spare = load.crowded or (now - load.lent_at < 1 + 2 * gauge.lag_seconds and not self._lean)
        self._dip = Dip(reading, self._dip_level(), now, gentle=self._onset.vouched and can_spare)

    def _advance(self, dip: Dip, now: float, load: Load) -> None:
        gauge = self._gauge
        if dip.gentle and self._lean and not dip.over:  # there are no borrowers left to hold back
            dip.gentle, dip.bottom_at, dip.lowest = False, inf, inf
        if dip.bottom_at < inf:
            # One that is likely to find a queue stays down until it knows.
            dip.over = not self._searching and self._latency.closed_to >= dip.bottom_at
            return
        patience = max(0.5, min(1.0, 25 / max(1.0, gauge.rate)), 0.4 * gauge.lag_seconds)
        if dip.descend(load.in_flight, self._limits_at_rest()[1], now, patience):
            self._latency.start_cohort(2.0)

    def _judge(self, dip: Dip, bottom: Reading, now: float, load: Load) -> None:
        gauge, queue, scatter = self._gauge, self._gauge.queue_seconds, self._latency.scatter
        self._dip, self._dipped_at = None, now
        self._dip_at = now + max(_DIP_EVERY_SECONDS, 10 * gauge.lag_seconds)
        shift, below = (
            dip.shift(bottom, queue, scatter),
            (self._busy - bottom.in_flight) / max(1.0, gauge.rate),
        )
        hidden = shift < -max(below / 2, queue / 2, scatter / 4) and bottom.latency > _TRUSTED_LATENCY_SECONDS
        gauge.take_as_normal(shift)
        self._doubt = max(0.0, shift + (self._doubt if abs(shift) > queue / 2 else 0.0))
        if not self._onset.vouched:
            self._latency.start_afresh()
        bottom = bottom.shifted(shift)
        if hidden or bottom.delay > max(queue, scatter / 4):  # the queue goes on below
            lowest = _STEEPEST_FALL * min(self._checked, bottom.in_flight)
            self._checked = self._busy = max(min(self._busy, bottom.unqueued), lowest)
            self._searching = hidden or not self._onset.vouched
            self._depth = min(_DEEPEST, 2.5 * self._depth) if self._searching else _SHALLOWEST
            self._start_dip(bottom, now, load)
            return
        self._onset.vouched, self._searching, self._depth, self._queued_at = True, False, _SHALLOWEST, now
        if abs(shift) <= queue / 2:
            self._busy += gauge.rate * shift
        elif self._onset.shed_at < dip.began_at:  # or it may be a queue that is as long as it can be
            self._busy = gauge.knee()
        self._checked = self._busy = max(bottom.in_flight, self._busy)
        if shift > queue:  # it may have been a DSP that slowed further during the dip
            self._dip_at = now
